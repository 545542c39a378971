//! Settings: from a flag, then a `DROVER_*` variable, then a TOML file.

pub mod client;
mod file;
mod lookalikes;

use std::path::{Path, PathBuf};

use drover_proto::{Context, Fault, Result};
use drover_settings::{Configurable, Setting};
use drover_text::{quoted, suggestion};
pub use file::read_text;

/// One setting as somebody gave it.
struct Given {
    key: String,
    values: Vec<String>,
    /// Such as `agent.toml line 3`.
    origin: String,
    /// What a relative path in it is relative to.
    base: PathBuf,
}

/// Settings that have been read and not yet taken. Whatever is left at the end is an error.
#[derive(Default)]
pub struct Layers {
    file: Vec<Given>,
    flags: Vec<Given>,
    known: Vec<&'static str>,
}

fn variable(key: &str) -> Option<Given> {
    let origin = format!("DROVER_{}", key.replace('.', "_").to_uppercase());
    let value = std::env::var(&origin).ok().filter(|value| !value.is_empty())?;
    Some(Given { key: key.into(), values: vec![value], origin, base: PathBuf::new() })
}

/// The user's own folder of a kind, such as `XDG_CONFIG_HOME` or `.config`.
pub fn user_dir(variable: &str, in_home: &str) -> Result<PathBuf> {
    let set = std::env::var_os(variable).map(PathBuf::from).filter(|dir| dir.is_absolute());
    let dir = set.or_else(|| Some(std::env::home_dir()?.join(in_home)));
    dir.map(|dir| dir.join("drover")).ok_or_else(|| Fault::refused("there is no home folder; set HOME"))
}

impl Layers {
    /// Reads `file`, which must exist if it is `required`, and the `--set` flags.
    pub fn read(file: &Path, required: bool, flags: &[String]) -> Result<Self> {
        let flag = |text: &String| {
            let (key, value) = crate::args::pair(text).about("--set")?;
            Ok(Given { key, values: vec![value], origin: "--set".into(), base: PathBuf::new() })
        };
        let file = if required || file.exists() { file::read(file)? } else { Vec::new() };
        Ok(Self { file, flags: flags.iter().map(flag).collect::<Result<_>>()?, known: Vec::new() })
    }

    fn take(&mut self, key: &'static str) -> Option<Given> {
        self.known.push(key);
        let from_file = self.file.extract_if(.., |given| given.key == key).last();
        self.flags.extract_if(.., |given| given.key == key).last().or_else(|| variable(key)).or(from_file)
    }

    /// The value of `flag`, or else of the setting.
    pub fn one<T>(
        &mut self,
        key: &'static str,
        flag: Option<T>,
        parse: impl FnOnce(&str, &Path) -> Result<T>,
    ) -> Result<Option<T>> {
        let given = self.take(key).filter(|_| flag.is_none());
        Ok(given
            .map(|given| given.single().and_then(|value| parse(value, &given.base)).about(given.place()))
            .transpose()?
            .or(flag))
    }

    /// A name, an address or a token, none of which has a character that only looks like a plain one.
    pub fn text(&mut self, key: &'static str, flag: Option<String>) -> Result<Option<String>> {
        self.one(key, flag, |value, _| {
            let value = lookalikes::trim(value);
            lookalikes::first_in(value).map_or(Ok(value.into()), |advice| Err(Fault::invalid(advice)))
        })
    }

    pub fn path(&mut self, key: &'static str, flag: Option<PathBuf>) -> Result<Option<PathBuf>> {
        self.one(key, flag, |value, base| Ok(base.join(value)))
    }

    /// The values of `flag`, or else of the setting: an array, or one text with commas.
    pub fn list<T>(&mut self, key: &'static str, flag: Vec<T>, parse: impl Fn(&str, &Path) -> T) -> Vec<T> {
        let Some(given) = self.take(key).filter(|_| flag.is_empty()) else { return flag };
        let values: Vec<_> = match &given.values[..] {
            [one] => one.split(',').collect(),
            several => several.iter().map(|value| &**value).collect(),
        };
        values
            .into_iter()
            .map(lookalikes::trim)
            .filter(|value| !value.is_empty())
            .map(|value| parse(value, &given.base))
            .collect()
    }

    pub fn texts(&mut self, key: &'static str, flag: Vec<String>) -> Vec<String> {
        self.list(key, flag, |value, _| value.into())
    }

    /// Accepts keys that the file may have for another command.
    pub fn ignore(&mut self, keys: &[&'static str]) {
        keys.iter().for_each(|key| drop(self.take(key)));
    }

    /// Takes every setting that `C` has.
    pub fn settings<C: Configurable>(&mut self) -> Result<C> {
        let keys = || C::SETTINGS.iter().chain(C::PATTERNS).map(|setting| setting.key);
        self.known.extend(keys());
        let (mut settings, mut variables) = (C::default(), keys().filter_map(variable).collect());
        for layer in [&mut self.file, &mut variables, &mut self.flags] {
            for given in std::mem::take(layer) {
                let value = given.values.join(",");
                let explain = |fault: Fault| lookalikes::first_in(&value).map_or(fault, Fault::invalid);
                if !settings.set(&given.key, &value).map_err(explain).about(given.place())? {
                    layer.push(given);
                }
            }
        }
        Ok(settings)
    }

    /// Refuses a key that nobody took, so that a misspelt one is never ignored.
    pub fn finish(self) -> Result<()> {
        let Some(Given { key, origin, .. }) = self.file.iter().chain(&self.flags).next() else { return Ok(()) };
        if let Some(advice) = lookalikes::first_in(key) {
            return Err(Fault::invalid(format!("{origin}: {advice}")));
        }
        // A key at the end of a file falls into the last table above it.
        let misplaced = self.known.iter().find(|known| key.ends_with(&format!(".{known}")));
        let advice = misplaced.map_or_else(
            || suggestion(key, self.known.iter().copied()),
            |known| format!("; put {known} above the first [table]"),
        );
        Err(Fault::invalid(format!("{origin}: there is no setting {}{advice}", quoted(key))))
    }
}

impl Given {
    fn place(&self) -> String {
        format!("{}: {}", self.origin, drover_text::printable(&self.key))
    }

    fn single(&self) -> Result<&str> {
        match &self.values[..] {
            [value] => Ok(value),
            _ => Err(Fault::invalid("it takes one value, not a list")),
        }
    }
}

/// The settings of `C`, for help.
pub fn describe<C: Configurable>() -> String {
    let line = |Setting { key, default, help }: &Setting| format!("  {:26}{}\n", format!("{key}={default}"), help);
    C::SETTINGS.iter().chain(C::PATTERNS).map(line).collect()
}

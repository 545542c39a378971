//! Takes each setting from a flag, or else a `DROVER_*` variable, or else a TOML file.

use std::path::{Path, PathBuf};

use drover_proto::{Context, Fault, Result};
use drover_settings::{
    Configurable, Setting,
    file::{self, Entry},
    lookalikes,
};

use crate::args;

/// Settings that have been read and not yet taken. Whatever is left at the end is an error.
pub struct Layers {
    file: Vec<Entry>,
    /// From `--set`.
    flags: Vec<Entry>,
    /// The keys that have been asked for.
    known_keys: Vec<&'static str>,
}

fn from_variable(key: &str) -> Option<Entry> {
    let origin = format!("DROVER_{}", key.replace('.', "_").to_uppercase());
    let value = std::env::var(&origin).ok().filter(|value| !value.is_empty())?;
    Some(Entry { key: key.into(), values: vec![value], origin, base: PathBuf::new() })
}

impl Layers {
    /// Reads the file at `path`, which must exist if it is `required`, and the `--set` flags.
    pub fn read(path: &Path, required: bool, set_flags: &[String]) -> Result<Self> {
        let file = if required || path.exists() { file::read(path)? } else { Vec::new() };
        let mut flags = Vec::new();
        for text in set_flags {
            let (key, value) = args::pair(text).about("--set")?;
            flags.push(Entry { key, values: vec![value], origin: "--set".into(), base: PathBuf::new() });
        }
        Ok(Self { file, flags, known_keys: Vec::new() })
    }

    /// Removes a key from every layer, and returns the entry that wins.
    fn take(&mut self, key: &'static str) -> Option<Entry> {
        self.known_keys.push(key);
        let from_file = self.file.extract_if(.., |entry| entry.key == key).last();
        let from_flags = self.flags.extract_if(.., |entry| entry.key == key).last();
        from_flags.or_else(|| from_variable(key)).or(from_file)
    }

    /// The value of `flag`, or else of the setting. `parse` also gets the directory for relative paths.
    pub fn single<T>(
        &mut self,
        key: &'static str,
        flag: Option<T>,
        parse: impl FnOnce(&str, &Path) -> Result<T>,
    ) -> Result<Option<T>> {
        match self.take(key) {
            Some(entry) if flag.is_none() => entry.parse_single(parse).map(Some),
            _ => Ok(flag),
        }
    }

    /// A name, an address or a token.
    pub fn text(&mut self, key: &'static str, flag: Option<String>) -> Result<Option<String>> {
        self.single(key, flag, file::parse_text)
    }

    pub fn path(&mut self, key: &'static str, flag: Option<PathBuf>) -> Result<Option<PathBuf>> {
        self.single(key, flag, |value, base| Ok(base.join(value)))
    }

    /// The values of `flag`, or else of the setting.
    pub fn list<T>(&mut self, key: &'static str, flag: Vec<T>, parse: impl Fn(&str, &Path) -> T) -> Vec<T> {
        match self.take(key) {
            Some(entry) if flag.is_empty() => entry.list().map(|value| parse(value, &entry.base)).collect(),
            _ => flag,
        }
    }

    pub fn texts(&mut self, key: &'static str, flag: Vec<String>) -> Vec<String> {
        self.list(key, flag, |value, _| value.into())
    }

    /// Accepts keys that the file may have for another command.
    pub fn ignore(&mut self, keys: &[&'static str]) {
        for key in keys {
            self.take(key);
        }
    }

    /// Takes every setting that `C` has.
    pub fn settings<C: Configurable>(&mut self) -> Result<C> {
        let keys = || C::SETTINGS.iter().chain(C::PATTERNS).map(|setting| setting.key);
        self.known_keys.extend(keys());
        let mut settings = C::default();
        let mut variables = keys().filter_map(from_variable).collect();
        // A later layer overrides an earlier one.
        for layer in [&mut self.file, &mut variables, &mut self.flags] {
            for entry in std::mem::take(layer) {
                let value = entry.values.join(",");
                let explain = |fault: Fault| lookalikes::first_in(&value).map_or(fault, Fault::invalid);
                let is_taken = settings.set(&entry.key, &value).map_err(explain).about(entry.place())?;
                if !is_taken {
                    layer.push(entry);
                }
            }
        }
        Ok(settings)
    }

    /// Refuses a key that nobody took, so that a misspelt one is never ignored.
    pub fn finish(self) -> Result<()> {
        match self.file.first().or(self.flags.first()) {
            Some(entry) => Err(entry.unknown_key(&self.known_keys)),
            None => Ok(()),
        }
    }
}

/// The settings of `C`, for help.
pub fn describe<C: Configurable>() -> String {
    let line = |Setting { key, default, help }: &Setting| format!("  {:26}{}\n", format!("{key}={default}"), help);
    C::SETTINGS.iter().chain(C::PATTERNS).map(line).collect()
}

//! Reads a TOML file as people really save it.

use std::{
    fs::File,
    io::Read,
    path::{Path, PathBuf},
};

use drover_proto::{Context, Fault, Result};
use drover_text::{Escaped, printable, quoted, suggestion};
use toml::de::{DeTable, DeValue};

use crate::lookalikes;

const MAX_FILE_BYTES: u64 = 1 << 20;

/// One setting as somebody gave it, in a file, a flag or a variable.
pub struct Entry {
    pub key: String,
    pub values: Vec<String>,
    /// Such as `agent.toml line 3`.
    pub origin: String,
    /// What a relative path in it is relative to.
    pub base: PathBuf,
}

impl Entry {
    /// Its origin and its key, for an error message.
    pub fn place(&self) -> String {
        format!("{}: {}", self.origin, printable(&self.key))
    }

    /// Parses a setting that takes one value. `parse` gets that value and [`Entry::base`].
    pub fn parse_single<T>(&self, parse: impl FnOnce(&str, &Path) -> Result<T>) -> Result<T> {
        let parsed = match self.values.as_slice() {
            [value] => parse(value, &self.base),
            _ => Err(Fault::invalid("it takes one value, not a list")),
        };
        parsed.about(self.place())
    }

    /// The values of a setting that takes several: as an array, or as one text with commas.
    pub fn list(&self) -> impl Iterator<Item = &str> {
        let values: Vec<&str> = match self.values.as_slice() {
            [text] => text.split(',').collect(),
            several => several.iter().map(String::as_str).collect(),
        };
        values.into_iter().map(lookalikes::trim).filter(|value| !value.is_empty())
    }

    /// The error for a key that is not among `known_keys`, with what was probably meant.
    pub fn unknown_key(&self, known_keys: &[&str]) -> Fault {
        let Self { key, origin, .. } = self;
        if let Some(advice) = lookalikes::first_in(key) {
            return Fault::invalid(format!("{origin}: {advice}"));
        }
        // A key at the end of a file falls into the last table above it.
        let advice = match known_keys.iter().find(|known| key.ends_with(&format!(".{known}"))) {
            Some(misplaced) => format!("; put {misplaced} above the first [table]"),
            None => suggestion(key, known_keys.iter().copied()),
        };
        Fault::invalid(format!("{origin}: there is no setting {}{advice}", quoted(key)))
    }
}

/// Parses a name, an address or a token. None of those has a character that only looks like a plain one.
pub fn parse_text(value: &str, _base: &Path) -> Result<String> {
    let value = lookalikes::trim(value);
    match lookalikes::first_in(value) {
        Some(advice) => Err(Fault::invalid(advice)),
        None => Ok(value.into()),
    }
}

/// Parses a value that is either PEM, or the path of a PEM file.
pub fn parse_pem(value: &str, base: &Path) -> Result<String> {
    if value.contains("-----BEGIN") { Ok(value.into()) } else { read_text(&base.join(value.trim())) }
}

fn decode_utf16(bytes: &[u8], to_unit: fn([u8; 2]) -> u16) -> Option<String> {
    let (units, []) = bytes.as_chunks() else { return None };
    char::decode_utf16(units.iter().copied().map(to_unit)).map(Result::ok).collect()
}

fn decode_utf32(bytes: &[u8], to_unit: fn([u8; 4]) -> u32) -> Option<String> {
    let (units, []) = bytes.as_chunks() else { return None };
    units.iter().copied().map(to_unit).map(char::from_u32).collect()
}

/// UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and with any kind of line end. A byte of an old code
/// page becomes U+FFFD, which does no harm in a comment.
fn decode(bytes: &[u8]) -> Result<String> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => decode_utf32(bytes, u32::from_le_bytes),
        [0, 0, ..] => decode_utf32(bytes, u32::from_be_bytes),
        [0xff, 0xfe, ..] | [_, 0, ..] => decode_utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, ..] => decode_utf16(bytes, u16::from_be_bytes),
        _ => Some(String::from_utf8_lossy(bytes).into_owned()),
    };
    let text = text.ok_or_else(|| Fault::invalid("it is not text; save it as UTF-8"))?;
    Ok(text.trim_start_matches('\u{feff}').trim_end_matches('\x1a').replace("\r\n", "\n").replace('\r', "\n"))
}

/// The text of a small file that a person may have edited.
pub fn read_text(path: &Path) -> Result<String> {
    let read = || {
        let mut bytes = Vec::new();
        File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
        if bytes.len() as u64 > MAX_FILE_BYTES {
            return Err(Fault::invalid("it is larger than the limit of 1 MiB"));
        }
        decode(&bytes)
    };
    read().about(Escaped::path(path))
}

/// Every setting in a file. A key in a table is given with dots, as `gc.grace`.
pub fn read(path: &Path) -> Result<Vec<Entry>> {
    parse(&read_text(path)?, path)
}

/// An error gives the line and never its text, which may hold a secret.
fn parse(text: &str, path: &Path) -> Result<Vec<Entry>> {
    let line_ends: Vec<_> = text.match_indices('\n').map(|(at, _)| at).collect();
    let origin = |at: usize| format!("{} line {}", Escaped::path(path), line_ends.partition_point(|end| *end < at) + 1);
    let table = DeTable::parse(text).map_err(|error| {
        let at = error.span().map_or(0, |span| span.start);
        let is_duplicate = is_duplicate_key(&error);
        if !is_duplicate && let Some(advice) = lookalikes::near(text, at) {
            return Fault::invalid(format!("{}: {advice}", origin(at)));
        }
        let hint = if is_duplicate { "" } else { " (text goes in straight quotes, as in key = \"30d\")" };
        Fault::invalid(format!("{}: {}{hint}", origin(at), error.message().replace('\n', "; ")))
    })?;
    let mut settings = Vec::new();
    let mut tables = vec![(String::new(), table.get_ref())];
    while let Some((prefix, table)) = tables.pop() {
        for (key, value) in table {
            let origin = origin(key.span().start);
            let key = format!("{prefix}{}", key.get_ref());
            let values = match value.get_ref() {
                DeValue::Table(inner) => {
                    tables.push((format!("{key}."), inner));
                    continue;
                }
                DeValue::Array(items) => items.iter().map(|item| scalar(item.get_ref())).collect(),
                one => scalar(one).map(|value| vec![value]),
            };
            let values = values.ok_or_else(|| {
                Fault::invalid(format!("{origin}: the value must be text, a decimal number, true or false"))
            })?;
            if values.iter().chain([&key]).any(|text| text.contains(char::REPLACEMENT_CHARACTER)) {
                return Err(Fault::invalid(format!("{origin}: {}", lookalikes::OLD_CODE_PAGE)));
            }
            settings.push(Entry { key, values, origin, base: path.parent().unwrap_or(path).into() });
        }
    }
    Ok(settings)
}

/// The `toml` crate tells its errors apart only by their text.
fn is_duplicate_key(error: &toml::de::Error) -> bool {
    error.message().contains("duplicate")
}

fn scalar(value: &DeValue) -> Option<String> {
    match value {
        DeValue::String(text) => Some(text.to_string()),
        DeValue::Integer(number) if number.radix() == 10 => Some(number.as_str().into()),
        DeValue::Float(number) => Some(number.as_str().into()),
        DeValue::Boolean(yes) => Some(yes.to_string()),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLEAN: &str = "# café\nlisten = \"127.0.0.1:1\"\n[gc]\ngrace = \"1h\"\n";

    fn pairs(bytes: &[u8]) -> Result<Vec<String>> {
        let settings = parse(&decode(bytes)?, Path::new("f"))?;
        Ok(settings.iter().map(|entry| format!("{}={}", entry.place(), entry.values.join(","))).collect())
    }

    #[test]
    fn a_file_reads_the_same_however_it_was_saved() {
        let windows = format!("\u{feff}{}", CLEAN.replace('\n', "\r\n"));
        let saved: [Vec<u8>; 6] = [
            windows.clone().into(),
            CLEAN.replace('\n', "\r").into(),
            windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            CLEAN.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            windows.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
        ];
        for bytes in saved {
            assert_eq!(pairs(&bytes).unwrap(), ["f line 2: listen=127.0.0.1:1", "f line 4: gc.grace=1h"]);
        }
    }

    #[test]
    fn an_error_gives_the_line_and_not_its_secret() {
        let message = pairs(b"a = 1\ntoken = hunter2\n").unwrap_err().message;
        assert!(message.starts_with("f line 2: ") && !message.contains("hunter2"), "{message}");
    }

    #[test]
    fn an_old_code_page_is_refused_only_outside_comments() {
        assert_eq!(pairs(b"# caf\xe9\na = 1 # \x93x\x94\n").unwrap(), ["f line 2: a=1"]);
        for bytes in [&b"a = 1\nb = \"caf\xe9\"\n"[..], b"a = 1\nb =\xa01\n"] {
            assert!(pairs(bytes).unwrap_err().message.starts_with("f line 2: it is in an old code page"));
        }
    }
}

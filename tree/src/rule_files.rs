//! Reads files of patterns, as editors on any system save them.

use std::io::Read;

use bytes::Bytes;
use drover_proto::{Fault, Result, limits};

const MOST_FILE_BYTES: usize = 16 << 20;

/// What a pattern does, unless it begins with `+ ` or `- `.
#[derive(Clone, Copy, PartialEq)]
pub enum RuleKind {
    Include,
    Exclude,
}

impl RuleKind {
    /// A pattern as one of `FileChoice::rules`.
    pub fn rule(self, pattern: &[u8]) -> Bytes {
        let says_its_kind = pattern.starts_with(b"+ ") || pattern.starts_with(b"- ") || pattern == b"!";
        let prefix: &[u8] = match self {
            _ if says_its_kind => b"",
            Self::Include => b"+ ",
            Self::Exclude => b"- ",
        };
        [prefix, pattern].concat().into()
    }
}

fn from_utf_16(bytes: &[u8], to_unit: fn([u8; 2]) -> u16) -> Result<Vec<u8>> {
    let damaged = || Fault::invalid("it begins as UTF-16, and is not");
    let (units, []) = bytes.as_chunks::<2>() else { return Err(damaged()) };
    let text: Result<String, _> = char::decode_utf16(units.iter().copied().map(to_unit)).collect();
    text.map(String::into_bytes).map_err(|_| damaged())
}

/// A rule for each line. Empty lines, and those that begin with `#` or `;`, are passed over.
pub fn read_rules(file: impl Read, kind: RuleKind) -> Result<Vec<Bytes>> {
    let mut bytes = Vec::new();
    file.take(MOST_FILE_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    limits::at_most("bytes in a file of patterns", bytes.len(), MOST_FILE_BYTES)?;
    let text = match &bytes[..] {
        [0xff, 0xfe, rest @ ..] => from_utf_16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => from_utf_16(rest, u16::from_be_bytes)?,
        _ => bytes,
    };
    if text.contains(&0) {
        return Err(Fault::invalid("it has a NUL byte; save it as text, with a pattern on each line"));
    }
    // Files that were joined have a byte-order mark in the middle too.
    let lines = text.split(|byte| b"\r\n".contains(byte));
    let lines = lines.map(|line| line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line));
    let patterns = lines.filter(|line| !line.trim_ascii().is_empty() && !matches!(line[0], b'#' | b';'));
    Ok(patterns.map(|pattern| kind.rule(pattern)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_gives_the_same_rules_however_it_was_saved() {
        let clean = "*.tmp\n# a comment\n; another\n\n  \n+ café\na#b";
        let windows = format!("\u{feff}{}\r\n", clean.replace('\n', "\r\n"));
        let saved: [Vec<u8>; 5] = [
            clean.into(),
            clean.replace('\n', "\r").into(),
            windows.clone().into(),
            windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        ];
        for bytes in saved {
            assert_eq!(read_rules(&bytes[..], RuleKind::Exclude).unwrap(), ["- *.tmp", "+ café", "- a#b"]);
        }
        assert_eq!(read_rules(&b"caf\xe9\n- x"[..], RuleKind::Include).unwrap(), [&b"+ caf\xe9"[..], b"- x"]);
        assert!(read_rules(&b"a\0b\0"[..], RuleKind::Exclude).is_err());
        assert!(read_rules(std::io::repeat(b'a'), RuleKind::Exclude).is_err());
    }
}

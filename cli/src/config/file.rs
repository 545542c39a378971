//! Reads a TOML file as people really save it.

use std::path::Path;

use drover_proto::{Context, Fault, Result};
use drover_text::Escaped;
use toml::de::{DeTable, DeValue};

use super::{Given, lookalikes};

const MOST_BYTES: u64 = 1 << 20;

fn decode_wide(bytes: &[u8], width: usize, little: bool) -> Option<String> {
    let unit = |unit: &[u8]| {
        let shift = |at: usize| 8 * if little { at } else { width - 1 - at };
        unit.iter().enumerate().map(|(at, byte)| u32::from(*byte) << shift(at)).sum::<u32>()
    };
    let units = Some(bytes.chunks(width).map(unit)).filter(|_| bytes.len().is_multiple_of(width))?;
    if width == 2 {
        char::decode_utf16(units.map(|unit| unit as u16)).map(Result::ok).collect()
    } else {
        units.map(char::from_u32).collect()
    }
}

/// UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and with any kind of line end. A byte of an old code
/// page becomes U+FFFD, which does no harm in a comment.
fn decode(bytes: &[u8]) -> Result<String> {
    let wide = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => Some((4, true)),
        [0, 0, ..] => Some((4, false)),
        [0xff, 0xfe, ..] | [_, 0, ..] => Some((2, true)),
        [0xfe, 0xff, ..] | [0, ..] => Some((2, false)),
        _ => None,
    };
    let text = match wide {
        Some((width, little)) => {
            decode_wide(bytes, width, little).ok_or_else(|| Fault::invalid("it is not text; save it as UTF-8"))?
        }
        None => String::from_utf8_lossy(bytes).into_owned(),
    };
    Ok(text.trim_start_matches('\u{feff}').trim_end_matches('\x1a').replace("\r\n", "\n").replace('\r', "\n"))
}

/// The text of a small file that a person may have edited.
pub fn read_text(path: &Path) -> Result<String> {
    let read = || {
        let mut bytes = Vec::new();
        std::io::Read::read_to_end(&mut std::io::Read::take(std::fs::File::open(path)?, MOST_BYTES + 1), &mut bytes)?;
        if bytes.len() as u64 > MOST_BYTES {
            return Err(Fault::invalid("it is larger than the limit of 1 MiB"));
        }
        decode(&bytes)
    };
    read().about(Escaped::path(path))
}

pub(super) fn read(path: &Path) -> Result<Vec<Given>> {
    parse(&read_text(path)?, path)
}

/// An error gives the line and never its text, which may hold a secret.
fn parse(text: &str, path: &Path) -> Result<Vec<Given>> {
    let line_ends: Vec<_> = text.match_indices('\n').map(|(at, _)| at).collect();
    let origin = |at: usize| format!("{} line {}", Escaped::path(path), line_ends.partition_point(|end| *end < at) + 1);
    let table = DeTable::parse(text).map_err(|error| {
        let at = error.span().map_or(0, |span| span.start);
        let is_duplicate = error.message().contains("duplicate");
        if !is_duplicate && let Some(advice) = lookalikes::near(text, at) {
            return Fault::invalid(format!("{}: {advice}", origin(at)));
        }
        let hint = if is_duplicate { "" } else { " (text goes in straight quotes, as in key = \"30d\")" };
        Fault::invalid(format!("{}: {}{hint}", origin(at), error.message().replace('\n', "; ")))
    })?;
    let (mut settings, mut tables) = (Vec::new(), vec![(String::new(), table.get_ref())]);
    while let Some((prefix, table)) = tables.pop() {
        for (key, value) in table {
            let (origin, key) = (origin(key.span().start), format!("{prefix}{}", key.get_ref()));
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
            settings.push(Given { key, values, origin, base: path.parent().unwrap_or(path).into() });
        }
    }
    Ok(settings)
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
        Ok(settings.iter().map(|given| format!("{}={}", given.place(), given.values.join(","))).collect())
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

//! Shows users' bytes as text that cannot break a line or drive a terminal.

use std::{
    fmt::{self, Display, Write},
    os::unix::ffi::OsStrExt,
    path::Path,
};

/// Displays bytes with backslashes, control characters and invalid UTF-8 escaped.
pub struct Escaped<'a>(pub &'a [u8]);

impl<'a> Escaped<'a> {
    pub fn path(path: &'a Path) -> Self {
        Self(path.as_os_str().as_bytes())
    }
}

/// Whether a character could move the cursor or reorder the text around it.
fn is_unsafe(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

impl Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for chunk in self.0.utf8_chunks() {
            for c in chunk.valid().chars() {
                if c == '\\' || is_unsafe(c) {
                    write!(f, "{}", c.escape_default())?;
                } else {
                    f.write_char(c)?;
                }
            }
            for byte in chunk.invalid() {
                write!(f, "\\x{byte:02x}")?;
            }
        }
        Ok(())
    }
}

/// Text from a user or a peer, on one line and safe to print. Backslashes stay, so it may be applied twice.
pub fn printable(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for c in text.chars() {
        if is_unsafe(c) {
            out.extend(c.escape_default());
        } else {
            out.push(c);
        }
    }
    out
}

/// A user's input, cut short and quoted, for an error message.
pub fn quoted(text: &str) -> String {
    format!("'{}'", printable(&shorten(text, 120)))
}

/// About `max_bytes` bytes of `text`: its start and its end.
pub fn shorten(text: &str, max_bytes: usize) -> String {
    if text.len() <= max_bytes {
        return text.into();
    }
    let boundary = |at: usize| (0..=at).rev().find(|&i| text.is_char_boundary(i)).unwrap_or(0);
    format!("{}...{}", &text[..boundary(max_bytes / 2)], &text[boundary(text.len() - max_bytes / 2)..])
}

/// `; did you mean X?` for the closest of `known`, or nothing when none is close.
pub fn suggestion<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let typed = shorten(typed, 256).to_lowercase();
    known
        .into_iter()
        .map(|word| (strsim::damerau_levenshtein(&typed, &word.to_lowercase()), word))
        .filter(|(distance, word)| *distance <= 1.max(word.len() / 3))
        .min()
        .map_or_else(String::new, |(_, word)| format!("; did you mean {word}?"))
}

/// `1 file` or `2 files`.
pub fn count(n: u64, noun: &str) -> String {
    match (n, noun.strip_suffix('y')) {
        (1, _) => format!("1 {noun}"),
        (_, Some(stem)) => format!("{n} {stem}ies"),
        _ => format!("{n} {noun}s"),
    }
}

/// The last word of an enum's name, such as `OK` for `RULE_STATE_OK`.
pub fn word(name: &str) -> &str {
    name.rsplit('_').next().unwrap_or(name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_what_could_break_a_line_or_a_terminal() {
        assert_eq!(Escaped(b"a\tb\n\x1b[0m\\\xff\xc3\xa9").to_string(), r"a\tb\n\u{1b}[0m\\\xffé");
    }

    #[test]
    fn suggests_only_near_words() {
        assert_eq!(suggestion("contry", ["country", "tier"]), "; did you mean country?");
        assert_eq!(suggestion("zzz", ["country", "tier"]), "");
    }
}

//! Names of files and collections, and the short labels of everything else.

use std::{borrow::Borrow, fmt, str::FromStr, sync::Arc};

use bytes::Bytes;
use drover_text::{Escaped, quoted};

use crate::{Invalid, Result, at_most, stored::stored_as_bytes};

/// Bytes in a name, with its scope.
pub const NAME_BYTES: usize = 4096;
/// Bytes in a scope, or in the name of a location, agent, account or job.
pub const LABEL_BYTES: usize = 63;

/// `scope:path`. The path is bytes, in parts between slashes, none of them empty, `.` or `..`, so it cannot lead
/// out of a directory. A final slash marks a directory. Names order bytewise and are cheap to clone.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(Arc<[u8]>);

impl Name {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        at_most("bytes in a name", bytes.len(), NAME_BYTES)?;
        let wrong = |why: &str| Invalid::new(format!("'{}' is not a name: {why}", Escaped(bytes)));
        let colon = bytes.iter().position(|&b| b == b':').ok_or_else(|| wrong("write it as scope:path"))?;
        check_label("scope", &String::from_utf8_lossy(&bytes[..colon]))?;
        let path = &bytes[colon + 1..];
        if path.contains(&0) {
            return Err(wrong("it has a NUL byte"));
        }
        for part in path.strip_suffix(b"/").unwrap_or(path).split(|&b| b == b'/') {
            match part {
                b"" => return Err(wrong("its path, or a part of it between slashes, is empty")),
                b"." | b".." => return Err(wrong("a part of its path is . or ..")),
                _ => {}
            }
        }
        Ok(Self(bytes.into()))
    }

    /// Parses a name, and drops a final slash. To a person, `s:photos/` and `s:photos` are the same name.
    pub fn parse_trimmed(bytes: &[u8]) -> Result<Self> {
        Self::parse(bytes.strip_suffix(b"/").unwrap_or(bytes))
    }

    /// A name that was checked before it was stored, or a bound of a range of names. It is not checked again.
    pub fn unchecked(bytes: &[u8]) -> Self {
        Self(bytes.into())
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn to_wire(&self) -> Bytes {
        Bytes::copy_from_slice(&self.0)
    }

    fn colon(&self) -> usize {
        self.0.iter().position(|&b| b == b':').unwrap_or(0)
    }

    pub fn scope(&self) -> &str {
        std::str::from_utf8(&self.0[..self.colon()]).unwrap_or_default()
    }

    pub fn path(&self) -> &[u8] {
        self.0.get(self.colon() + 1..).unwrap_or_default()
    }

    pub fn is_directory(&self) -> bool {
        self.0.ends_with(b"/")
    }

    /// What the names below this one begin with. It is also the name of this one as a directory.
    pub fn prefix(&self) -> Vec<u8> {
        if self.is_directory() { self.0.to_vec() } else { [&self.0[..], b"/"].concat() }
    }

    /// The first key after all the names that begin with [`Name::prefix`].
    pub fn after_all_below(&self) -> Vec<u8> {
        // A zero follows the slash in ASCII.
        [self.0.strip_suffix(b"/").unwrap_or(&self.0), b"0"].concat()
    }

    /// The names that this one lies below, outermost first: `s:a` and `s:a/b` for `s:a/b/c` and for `s:a/b/`.
    pub fn ancestors(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().enumerate().filter(|(_, b)| **b == b'/').map(|(i, _)| &self.0[..i])
    }
}

impl Borrow<[u8]> for Name {
    fn borrow(&self) -> &[u8] {
        &self.0
    }
}

impl FromStr for Name {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse(text.as_bytes())
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Escaped(&self.0).fmt(f)
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Checks a scope, or the name of a location, agent, account or job: letters and digits, with single `-`, `_` or
/// `.` between them. Such a label is safe in a key, a path, a certificate and a location expression.
pub fn check_label(what: &str, label: &str) -> Result<()> {
    if label.len() > LABEL_BYTES {
        return at_most(&format!("bytes in the {what} name"), label.len(), LABEL_BYTES);
    }
    if label.split(['-', '_', '.']).all(|part| !part.is_empty() && part.bytes().all(|b| b.is_ascii_alphanumeric())) {
        return Ok(());
    }
    Err(Invalid::new(format!(
        "{} is not a valid {what} name: use letters and digits, with single - _ or . between them",
        quoted(label)
    )))
}

stored_as_bytes!(Name, Name::as_bytes, Name::parse);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn accepts_any_bytes_that_a_file_name_can_have() {
        for name in [&b"s:a"[..], b"s:a/", b"s:-a/b:c/\t\n\xff", b"my.scope-1:...", b"s: "] {
            assert_eq!(Name::parse(name).unwrap().as_bytes(), name);
        }
    }

    #[test]
    fn refuses_what_could_leave_a_directory() {
        for name in ["", "a", ":a", "s:", "s:/", "s:/a", "s:a//b", "s:..", "s:a/../b", "s:./a", "s:a\0", "../s:a"] {
            assert!(name.parse::<Name>().is_err(), "{name:?}");
        }
    }

    #[test]
    fn refuses_a_name_past_the_limit() {
        let longest = format!("s:{}", "x".repeat(NAME_BYTES - 2));
        assert!(longest.parse::<Name>().is_ok());
        assert!(format!("{longest}x").parse::<Name>().unwrap_err().message.contains("limit of 4096"));
    }
}

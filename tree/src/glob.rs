//! Patterns that choose names, as a shell's do.

use drover_proto::{Fault, Result, limits};
use drover_text::quoted;
use regex::bytes::{Regex, RegexBuilder};

use crate::wildcards::{has_wildcard, translate};

/// `*`, `?` and `[...]` match within one part of a path, and a part `**` matches any number of parts.
#[derive(Clone)]
pub struct Glob {
    expression: Regex,
    /// What comes before the first part that has a wildcard.
    start: Vec<u8>,
    /// The number of parts after that, unless one is `**`.
    levels: Option<u32>,
    only_directories: bool,
}

impl Glob {
    /// For a name such as `home:photos/*.jpg`. One without a wildcard after its scope gives `None`.
    pub fn of_name(name: &[u8]) -> Result<Option<Self>> {
        let path_start = name.iter().position(|byte| *byte == b':').map_or(0, |colon| colon + 1);
        let Some(wildcard) = (path_start..name.len()).find(|at| has_wildcard(&name[*at..=*at])) else {
            return Ok(None);
        };
        let start = (path_start..wildcard).rfind(|at| name[*at] == b'/').map_or(path_start, |slash| slash + 1);
        Self::after(&name[..start], &name[start..]).map(Some)
    }

    pub fn new(pattern: &[u8]) -> Result<Self> {
        Self::after(b"", pattern)
    }

    fn after(start: &[u8], pattern: &[u8]) -> Result<Self> {
        limits::at_most("bytes in a pattern", pattern.len(), limits::NAME_BYTES)?;
        let wrong = |why: &str| {
            Fault::invalid(format!("{} is not a pattern: {why}", quoted(&String::from_utf8_lossy(pattern))))
        };
        let parts: Vec<_> = pattern.strip_suffix(b"/").unwrap_or(pattern).split(|byte| *byte == b'/').collect();
        let mut expression = String::from("^");
        for (nth, part) in parts.iter().enumerate() {
            let is_last = nth + 1 == parts.len();
            if *part == b"**" && !is_last {
                expression += "(?:.*/)?";
            } else {
                expression += &translate(part).map_err(wrong)?;
                expression += if is_last { "$" } else { "/" };
            }
        }
        let expression = RegexBuilder::new(&expression).unicode(false).dot_matches_new_line(true).build();
        Ok(Self {
            expression: expression.map_err(|_| wrong("a range in it is reversed, or it is too long"))?,
            start: start.into(),
            levels: (!pattern.windows(2).any(|pair| pair == b"**")).then_some(parts.len() as u32),
            only_directories: pattern.ends_with(b"/"),
        })
    }

    /// The directory or the scope that has all the matches.
    pub fn start(&self) -> &[u8] {
        &self.start
    }

    /// How many levels below [`Glob::start`] the matches are, if that is fixed.
    pub fn levels(&self) -> Option<u32> {
        self.levels
    }

    /// The outermost of a name and its directories that matches. That of a directory ends in a slash.
    pub fn outermost<'n>(&self, name: &'n [u8]) -> Option<&'n [u8]> {
        let first = self.start.len();
        if !name.starts_with(&self.start) || name.len() == first {
            return None;
        }
        let mut slashes = (first..name.len()).filter(|at| name[*at] == b'/');
        if let Some(slash) = slashes.find(|slash| self.expression.is_match(&name[first..*slash])) {
            return Some(&name[..=slash]);
        }
        let is_match = !self.only_directories && !name.ends_with(b"/") && self.expression.is_match(&name[first..]);
        is_match.then_some(name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn matched(pattern: &str, name: &str) -> Option<String> {
        let glob = Glob::of_name(pattern.as_bytes()).unwrap().unwrap();
        glob.outermost(name.as_bytes()).map(|found| String::from_utf8_lossy(found).into())
    }

    #[test]
    fn a_glob_matches_a_name_or_a_directory_above_it() {
        assert_eq!(matched("s:a/*.jpg", "s:a/cat.jpg").unwrap(), "s:a/cat.jpg");
        assert_eq!(matched("s:a/*.jpg", "s:a/b/cat.jpg"), None);
        assert_eq!(matched("s:a/**/*.jpg", "s:a/cat.jpg").unwrap(), "s:a/cat.jpg");
        assert_eq!(matched("s:a/**/*.jpg", "s:a/b/c/cat.jpg").unwrap(), "s:a/b/c/cat.jpg");
        assert_eq!(matched("s:20[0-9]?", "s:2026/x/y").unwrap(), "s:2026/");
        assert_eq!(matched("s:*/", "s:file"), None);
        assert_eq!(matched("s:a/*", "s:a/"), None);
        assert!(Glob::of_name(b"s:plain").unwrap().is_none());
        assert!(Glob::of_name(b"s:[a").is_err());
    }
}

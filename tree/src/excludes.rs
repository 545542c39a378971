//! Patterns of paths to leave out, with the meaning that rsync gives them.

use drover_proto::{Fault, Result};
use drover_text::quoted;
use regex::bytes::{RegexSet, RegexSetBuilder};

/// A pattern matches the last parts of a path, or with a slash in front the whole path. One that ends in a slash
/// matches only directories. The first pattern that matches decides.
#[derive(Clone, Default)]
pub struct Excludes {
    /// Each is matched against a path from the root, in which a directory has no final slash.
    expressions: RegexSet,
    rules: Vec<Rule>,
    warnings: Vec<String>,
}

#[derive(Clone, Copy)]
struct Rule {
    /// The pattern began with `+ `, and protects what it matches from later patterns.
    includes: bool,
    only_directories: bool,
}

impl Excludes {
    pub fn new(patterns: &[String]) -> Result<Self> {
        let mut excludes = Self::default();
        let mut expressions = Vec::new();
        for given in patterns.iter().filter(|pattern| !pattern.is_empty()) {
            if given == "!" {
                excludes.rules.clear();
                expressions.clear();
                continue;
            }
            let includes = given.starts_with("+ ");
            let pattern = given.strip_prefix("+ ").or(given.strip_prefix("- ")).unwrap_or(given);
            let only_directories = pattern.ends_with('/');
            let pattern = pattern.strip_suffix('/').unwrap_or(pattern);
            excludes.warnings.extend(warnings_about(pattern, given));

            let wrong = |why| Fault::invalid(format!("{} is not a pattern: {why}", quoted(given)));
            expressions.push(translate(pattern).map_err(wrong)?);
            excludes.rules.push(Rule { includes, only_directories });
            // `dir/***` stands for the directory itself too.
            if let Some(directory) = pattern.strip_suffix("/***").filter(|directory| !directory.is_empty()) {
                expressions.push(translate(directory).map_err(wrong)?);
                excludes.rules.push(Rule { includes, only_directories: true });
            }
        }
        let built = RegexSetBuilder::new(expressions).unicode(false).dot_matches_new_line(true).build();
        excludes.expressions = built.map_err(|error| {
            let why = error.to_string();
            Fault::invalid(format!("a pattern cannot be used: {}", why.lines().last().unwrap_or_default()))
        })?;
        Ok(excludes)
    }

    /// A sentence for each pattern that cannot match what it seems to.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// `path` is from the root, and a directory's ends in a slash.
    pub(crate) fn matches(&self, path: &[u8]) -> bool {
        if self.rules.is_empty() || path.is_empty() {
            return false;
        }
        let is_directory = path.ends_with(b"/");
        let matching = self.expressions.matches(path.strip_suffix(b"/").unwrap_or(path));
        let mut rules = matching.iter().map(|at| self.rules[at]);
        rules.find(|rule| is_directory || !rule.only_directories).is_some_and(|rule| !rule.includes)
    }

    /// Whether a path is excluded, or lies in a directory that is.
    pub fn covers(&self, path: &[u8]) -> bool {
        self.matches(path) || (0..path.len()).any(|end| path[end] == b'/' && self.matches(&path[..=end]))
    }
}

/// `pattern` is `given` without its `+ ` or `- ` and its final slash.
fn warnings_about(pattern: &str, given: &str) -> Vec<String> {
    let mut warnings = Vec::new();
    let mut parts = pattern.strip_prefix('/').unwrap_or(pattern).split('/');
    if parts.any(|part| matches!(part, "" | "." | "..")) {
        warnings.push(format!(
            "the pattern {} matches nothing, as in rsync; write /NAME for a name at the top of the tree",
            quoted(given)
        ));
    }
    if let Some((_, after_brace)) = pattern.split_once('{')
        && let Some((in_braces, _)) = after_brace.split_once('}')
        && in_braces.contains(',')
    {
        warnings.push(format!(
            "the braces in {} match only themselves, as in rsync; give a pattern for each choice",
            quoted(given)
        ));
    }
    warnings
}

/// The regular expression for a pattern without its final slash.
fn translate(pattern: &str) -> Result<String, &'static str> {
    let mut expression = String::from(if pattern.starts_with('/') { "^" } else { "(?:^|/)" });
    let mut rest = pattern.strip_prefix('/').unwrap_or(pattern).as_bytes();
    let after_stars = pattern.trim_start_matches('*');
    if pattern.starts_with("**") && after_stars.starts_with('/') {
        // A leading `**/` matches any directories or none. The start of the expression does that already.
        rest = &after_stars.as_bytes()[1..];
    }
    let has_wildcard = pattern.contains(['*', '?', '[']);
    while let Some((&first, after)) = rest.split_first() {
        rest = after;
        match first {
            b'*' if rest.starts_with(b"*") => {
                rest = &rest[rest.iter().take_while(|byte| **byte == b'*').count()..];
                expression += ".*";
            }
            b'*' => expression += "[^/]*",
            b'?' => expression += "[^/]",
            b'[' => expression += &translate_class(&mut rest)?,
            // Without a wildcard in the pattern, a backslash is an ordinary character.
            b'\\' if has_wildcard => expression += &literal(take(&mut rest).ok_or("it ends in a backslash")?),
            other => expression += &literal(other),
        }
    }
    Ok(expression + "$")
}

fn take(rest: &mut &[u8]) -> Option<u8> {
    rest.split_off_first().copied()
}

fn literal(byte: u8) -> String {
    format!("\\x{byte:02x}")
}

/// Reads what follows a `[`, up to and with its `]`.
fn translate_class(rest: &mut &[u8]) -> Result<String, &'static str> {
    const UNCLOSED: &str = "a [ has no ]; write \\[ for the character itself";
    let negated = matches!(rest.first(), Some(b'!' | b'^'));
    if negated {
        *rest = &rest[1..];
    }
    let mut members = String::new();
    loop {
        if let Some(name) = named_class(rest) {
            members += name;
            *rest = &rest[name.len()..];
            continue;
        }
        match take(rest).ok_or(UNCLOSED)? {
            b']' if !members.is_empty() => break,
            b'\\' => members += &literal(take(rest).ok_or(UNCLOSED)?),
            low => members += &literal(low),
        }
        if let [b'-', high, after @ ..] = *rest
            && *high != b']'
        {
            members += &format!("-{}", literal(*high));
            *rest = after;
        }
    }
    Ok(format!("[[{}{members}]&&[^/]]", if negated { "^" } else { "" }))
}

/// A class such as `[:digit:]` at the start of `rest`.
fn named_class(rest: &[u8]) -> Option<&'static str> {
    const NAMES: &str = "[:alnum:] [:alpha:] [:blank:] [:cntrl:] [:digit:] [:graph:] [:lower:] [:print:] [:punct:] \
                         [:space:] [:upper:] [:xdigit:]";
    NAMES.split(' ').find(|name| rest.starts_with(name.as_bytes()))
}

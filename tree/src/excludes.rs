//! Patterns of paths to leave out, with the meaning that rsync gives them.

use std::{collections::HashMap, sync::Arc};

use drover_proto::{Fault, Result, limits};
use drover_text::quoted;
use regex::bytes::{RegexSet, RegexSetBuilder};

use crate::wildcards::{after_stars, has_wildcard, translate};

const MOST_RULES: usize = 100_000;
/// Each of them is tried on every path. The others are looked up.
const MOST_RULES_WITH_WILDCARDS: usize = 2000;
const MOST_COMPILED_BYTES: usize = 64 << 20;

/// A pattern matches the last parts of a path, or with a slash in front the whole path. One that ends in a slash
/// matches only directories. The first pattern that matches decides. Clones are cheap.
#[derive(Clone, Default)]
pub struct Excludes(Arc<Rules>);

#[derive(Default)]
struct Rules {
    /// The patterns without wildcards, each without its final slash.
    plain: HashMap<Vec<u8>, Vec<Rule>>,
    /// Each is matched against a path from the root, in which a directory has no final slash.
    expressions: RegexSet,
    /// One for each of the expressions.
    of_expressions: Vec<Rule>,
    warnings: Vec<String>,
}

#[derive(Clone, Copy)]
struct Rule {
    position: usize,
    /// The pattern began with `+ `, and protects what it matches from later patterns.
    includes: bool,
    only_directories: bool,
}

impl Excludes {
    pub fn new(patterns: &[impl AsRef<[u8]>]) -> Result<Self> {
        Self::after(&[], patterns)
    }

    /// The patterns `fixed` come first, and a `!` among the others does not drop them.
    pub fn after(fixed: &[&str], patterns: &[impl AsRef<[u8]>]) -> Result<Self> {
        limits::at_most("include and exclude rules", patterns.len(), MOST_RULES)?;
        let in_force = patterns.rsplit(|pattern| pattern.as_ref() == b"!").next().unwrap_or_default();
        let all = fixed.iter().map(|pattern| pattern.as_bytes()).chain(in_force.iter().map(AsRef::as_ref));
        let mut rules = Rules::default();
        let mut expressions = Vec::new();
        for (position, given) in all.enumerate() {
            rules.add(position, given, &mut expressions)?;
        }
        let mut builder = RegexSetBuilder::new(expressions);
        let built = builder.unicode(false).dot_matches_new_line(true).size_limit(MOST_COMPILED_BYTES).build();
        rules.expressions = built.map_err(|error| {
            let why = error.to_string();
            Fault::invalid(format!("a pattern cannot be used: {}", why.lines().last().unwrap_or_default()))
        })?;
        Ok(Self(Arc::new(rules)))
    }

    /// A sentence for each pattern that cannot match what it seems to.
    pub fn warnings(&self) -> &[String] {
        &self.0.warnings
    }

    fn is_empty(&self) -> bool {
        self.0.plain.is_empty() && self.0.of_expressions.is_empty()
    }

    /// `path` is from the root, and a directory's ends in a slash.
    pub(crate) fn matches(&self, path: &[u8]) -> bool {
        if self.is_empty() || path.is_empty() {
            return false;
        }
        let rules = &*self.0;
        let is_directory = path.ends_with(b"/");
        let anchored = [b"/", path.strip_suffix(b"/").unwrap_or(path)].concat();
        let tails = (0..anchored.len()).filter(|at| anchored[*at] == b'/').map(|slash| &anchored[slash + 1..]);
        let plain = tails.chain([&anchored[..]]).filter_map(|tail| rules.plain.get(tail)).flatten();
        let with_wildcards = rules.expressions.matches(&anchored[1..]).into_iter().map(|at| &rules.of_expressions[at]);
        let matching = plain.chain(with_wildcards).filter(|rule| is_directory || !rule.only_directories);
        matching.min_by_key(|rule| rule.position).is_some_and(|rule| !rule.includes)
    }

    /// The outermost of a path and its directories that is excluded.
    pub fn outermost<'p>(&self, path: &'p [u8]) -> Option<&'p [u8]> {
        if self.is_empty() {
            return None;
        }
        let directories = (0..path.len()).filter(|at| path[*at] == b'/').map(|slash| &path[..=slash]);
        directories.chain([path]).find(|path| self.matches(path))
    }

    /// Whether a path is excluded, or lies in a directory that is.
    pub fn covers(&self, path: &[u8]) -> bool {
        self.outermost(path).is_some()
    }
}

impl Rules {
    fn add(&mut self, position: usize, given: &[u8], expressions: &mut Vec<String>) -> Result<()> {
        limits::at_most("bytes in a pattern", given.len(), limits::NAME_BYTES)?;
        let pattern = given.strip_prefix(b"+ ").or(given.strip_prefix(b"- ")).unwrap_or(given);
        if pattern.is_empty() {
            return Ok(());
        }
        let shown = String::from_utf8_lossy(pattern);
        let rule = Rule { position, includes: given.starts_with(b"+ "), only_directories: pattern.ends_with(b"/") };
        let pattern = pattern.strip_suffix(b"/").unwrap_or(pattern);
        self.warnings.extend(warnings_about(&String::from_utf8_lossy(pattern), &shown));
        // Without a wildcard in the pattern, a backslash is an ordinary character.
        if !has_wildcard(pattern) {
            self.plain.entry(pattern.into()).or_default().push(rule);
            return Ok(());
        }
        limits::at_most("rules with wildcards", expressions.len() + 1, MOST_RULES_WITH_WILDCARDS)?;
        let wrong = |why| Fault::invalid(format!("{} is not a pattern: {why}", quoted(&shown)));
        expressions.push(expression_for(pattern).map_err(wrong)?);
        self.of_expressions.push(rule);
        // `dir/***` stands for the directory itself too.
        if let Some(directory) = pattern.strip_suffix(b"/***").filter(|directory| !directory.is_empty()) {
            expressions.push(expression_for(directory).map_err(wrong)?);
            self.of_expressions.push(Rule { only_directories: true, ..rule });
        }
        Ok(())
    }
}

/// `pattern` is `given` without its final slash.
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
    if given.ends_with([' ', '\t']) {
        warnings.push(format!("the space at the end of {} is part of the pattern, as in rsync", quoted(given)));
    }
    warnings
}

/// The regular expression for a pattern without its final slash.
fn expression_for(pattern: &[u8]) -> Result<String, &'static str> {
    if let Some(from_root) = pattern.strip_prefix(b"/") {
        return Ok(format!("^{}$", translate(from_root)?));
    }
    // A leading `**/` matches any directories or none. The start of the expression does that already.
    let below_any = after_stars(pattern).strip_prefix(b"/");
    let tail = if pattern.starts_with(b"**") { below_any.unwrap_or(pattern) } else { pattern };
    Ok(format!("(?:^|/){}$", translate(tail)?))
}

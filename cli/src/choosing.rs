//! The flags that choose files. They are the same in `put`, `get`, `diff` and mirrors.

use std::{ffi::OsString, fs::File, io, os::unix::ffi::OsStrExt, path::PathBuf};

use clap::{ArgMatches, Args, Command, FromArgMatches};
use drover_proto::{Context, Fault, Result, v1::FileChoice};
use drover_text::Escaped;
use drover_tree::{RuleKind, read_rules};

#[derive(Args)]
struct PatternFlags {
    /// Leave out what matches, as in rsync: '*.tmp', 'cache/' or '/build'
    #[arg(long, value_name = "PATTERN")]
    exclude: Vec<OsString>,
    /// Take what matches, although a later --exclude does; the first pattern that matches decides
    #[arg(long, value_name = "PATTERN")]
    include: Vec<OsString>,
    /// An --exclude for each line of this file; - is stdin
    #[arg(long, value_name = "FILE")]
    exclude_from: Vec<PathBuf>,
    /// An --include for each line of this file; - is stdin
    #[arg(long, value_name = "FILE")]
    include_from: Vec<PathBuf>,
}

enum Given {
    Pattern(RuleKind, OsString),
    File(RuleKind, PathBuf),
}

/// The patterns and their files, in the order of the command line. clap's derive would lose that order.
pub struct Patterns(Vec<Given>);

impl Args for Patterns {
    fn augment_args(command: Command) -> Command {
        PatternFlags::augment_args(command)
    }

    fn augment_args_for_update(command: Command) -> Command {
        PatternFlags::augment_args_for_update(command)
    }
}

impl FromArgMatches for Patterns {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let flags = PatternFlags::from_arg_matches(matches)?;
        let positions = |flag| matches.indices_of(flag).into_iter().flatten();
        let patterns = |kind, values: Vec<OsString>| values.into_iter().map(move |value| Given::Pattern(kind, value));
        let files = |kind, paths: Vec<PathBuf>| paths.into_iter().map(move |path| Given::File(kind, path));
        let mut all = Vec::new();
        all.extend(positions("exclude").zip(patterns(RuleKind::Exclude, flags.exclude)));
        all.extend(positions("include").zip(patterns(RuleKind::Include, flags.include)));
        all.extend(positions("exclude_from").zip(files(RuleKind::Exclude, flags.exclude_from)));
        all.extend(positions("include_from").zip(files(RuleKind::Include, flags.include_from)));
        all.sort_by_key(|(position, _)| *position);
        Ok(Self(all.into_iter().map(|(_, given)| given).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        *self = Self::from_arg_matches(matches)?;
        Ok(())
    }
}

impl Patterns {
    pub fn is_given(&self) -> bool {
        !self.0.is_empty()
    }

    pub fn reads_stdin(&self) -> bool {
        self.0.iter().any(|given| matches!(given, Given::File(_, path) if path.as_os_str() == "-"))
    }

    /// It reads the files.
    pub fn choice(&self) -> Result<FileChoice> {
        let mut choice = FileChoice::default();
        for given in &self.0 {
            match given {
                Given::Pattern(kind, pattern) => choice.rules.push(kind.rule(pattern.as_bytes())),
                Given::File(kind, path) if path.as_os_str() == "-" => {
                    choice.rules.extend(read_rules(io::stdin().lock(), *kind).about("the patterns on stdin")?);
                }
                Given::File(kind, path) => {
                    let rules = File::open(path).map_err(Fault::from).and_then(|file| read_rules(file, *kind));
                    choice.rules.extend(rules.about(format_args!("the patterns in {}", Escaped::path(path)))?);
                }
            }
        }
        Ok(choice)
    }
}

#[derive(Args)]
pub struct Choosing {
    #[command(flatten)]
    pub patterns: Patterns,
    /// Enter no directory on which another file system is mounted
    #[arg(short = 'x', long)]
    pub one_file_system: bool,
    /// Delete what is gone, and also what the patterns exclude
    #[arg(long)]
    pub delete_excluded: bool,
    /// Delete nothing, and fail, if more than N files would go
    #[arg(long, value_name = "N")]
    pub max_delete: Option<u64>,
}

impl Choosing {
    pub fn choice(&self) -> Result<FileChoice> {
        let Self { one_file_system, delete_excluded, max_delete, .. } = *self;
        Ok(FileChoice { one_file_system, delete_excluded, max_delete, ..self.patterns.choice()? })
    }
}

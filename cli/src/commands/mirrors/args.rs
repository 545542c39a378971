//! The arguments of `mirror`.

use clap::{Args, Subcommand};
use drover_proto::{Result, units::Span, v1::*};
use drover_tree::Choice;

use crate::{
    args::{DryRun, Quiet},
    choosing::Choosing,
    output,
};

#[derive(Subcommand)]
pub enum Command {
    /// Add a job; a volume is AGENT:dir:PATH or AGENT:zfs:DATASET
    ///
    /// Example: drover mirror add home --from h1:dir:/home --to h2:dir:/srv/home --every 1h --keep last_n=24
    Add {
        job: String,
        #[arg(long, value_name = "VOLUME")]
        from: Volume,
        #[arg(long, value_name = "VOLUME", required = true)]
        to: Vec<Volume>,
        #[command(flatten)]
        policy: Policy,
    },
    /// Change a job's schedule, keep rules or choice of files; patterns that are given replace all that it had
    ///
    /// Example: drover mirror set home --keep-remote 'grid=24x1h|30x1d'
    Set {
        job: String,
        #[command(flatten)]
        policy: Policy,
        /// Undo -a and --numeric-ids
        #[arg(long, conflicts_with = "archive")]
        no_archive: bool,
        /// First drop the job's patterns, -x, --delete-excluded and --max-delete
        #[arg(long)]
        all_files: bool,
    },
    /// Take a snapshot now, and replicate it
    ///
    /// Example: drover mirror run home --wait
    Run {
        job: String,
        /// Return once every target has it, or has failed
        #[arg(long)]
        wait: bool,
        /// Take a directory as it is, although it has lost all its files, more than --max-delete, or a disk that was
        /// mounted in it
        #[arg(long)]
        force: bool,
        /// Read every file of a directory, also those that look unchanged
        #[arg(long, visible_alias = "checksum")]
        rehash: bool,
        #[command(flatten)]
        quiet: Quiet,
    },
    /// List jobs, a row for each target
    ///
    /// Example: drover mirror ls
    Ls,
    /// Show a job, with each target's lag and last success
    ///
    /// Example: drover mirror show home
    Show { job: String },
    /// List the snapshots on every side
    ///
    /// Example: drover mirror snapshots home
    Snapshots { job: String },
    /// List Drover's holds and bookmarks, with their owners
    ///
    /// Example: drover mirror holds home
    Holds {
        /// The default is every job
        job: Option<String>,
    },
    /// Bring a kept snapshot back to a new place
    ///
    /// Example: drover mirror restore home drover_home_20261220_020000_000 --to h1:dir:/srv/restored
    Restore {
        job: String,
        /// The default is the newest
        snapshot: Option<String>,
        #[arg(long, value_name = "VOLUME")]
        to: Volume,
        /// The side to take it from; the default is any that has it
        #[arg(long, value_name = "VOLUME")]
        from: Option<Volume>,
        /// It always waits
        #[arg(long, hide = true)]
        wait: bool,
    },
    /// Set a diverged target's data aside, and make the target anew
    ///
    /// Example: drover mirror resolve home --wait
    Resolve {
        job: String,
        /// Which target, if several have diverged
        #[arg(long, value_name = "VOLUME")]
        to: Option<Volume>,
        /// Return once the target is made
        #[arg(long)]
        wait: bool,
        #[command(flatten)]
        dry_run: DryRun,
    },
    /// Apply the keep rules now, as each run does
    ///
    /// Example: drover mirror prune home --dry-run
    Prune {
        job: String,
        #[command(flatten)]
        dry_run: DryRun,
    },
    /// Start nothing new; a step in flight finishes
    ///
    /// Example: drover mirror pause home
    Pause { job: String },
    /// End a pause
    ///
    /// Example: drover mirror resume home
    Resume { job: String },
    /// Remove a job and release its holds, also on hosts that are down now; its snapshots and files stay
    ///
    /// Example: drover mirror rm home
    Rm {
        job: String,
        /// Also destroy its snapshots on every side
        #[arg(long)]
        purge: bool,
        #[command(flatten)]
        dry_run: DryRun,
    },
}

#[derive(Args)]
pub struct Policy {
    /// Run this often; 0 is only on demand
    #[arg(long, value_name = "DURATION")]
    every: Option<Span>,
    /// What the source keeps: last_n=N, regex=PATTERN, regex!=PATTERN or 'grid=1x1h(keep=all)|24x1h|14x1d'; the default is all
    #[arg(long, value_name = "RULE")]
    keep: Vec<String>,
    /// What the targets keep; the default is all
    #[arg(long, value_name = "RULE")]
    keep_remote: Vec<String>,
    /// Also prune snapshots that the job did not make
    #[arg(long, num_args = 0..=1, default_missing_value = "true", value_name = "true|false")]
    prune_all: Option<bool>,
    /// Of a directory, also mirror hard links, ACLs, extended attributes, pipes and devices, and owners by name
    #[arg(short, long)]
    archive: bool,
    /// With -a, owners go by their numbers
    #[arg(long, requires = "archive")]
    numeric_ids: bool,
    #[command(flatten)]
    choosing: Choosing,
}

impl Policy {
    /// `old`, with what the flags change of it.
    pub fn options(&self, old: DirectoryOptions) -> Result<DirectoryOptions> {
        let given = self.choosing.choice()?;
        output::warn(Choice::new(&given)?.excludes.warnings());
        let old_choice = old.choice.unwrap_or_default();
        let choice = FileChoice {
            rules: if self.choosing.patterns.is_given() { given.rules } else { old_choice.rules },
            one_file_system: given.one_file_system || old_choice.one_file_system,
            delete_excluded: given.delete_excluded || old_choice.delete_excluded,
            max_delete: given.max_delete.or(old_choice.max_delete),
        };
        Ok(DirectoryOptions {
            archive: self.archive || old.archive,
            numeric_ids: if self.archive { self.numeric_ids } else { old.numeric_ids },
            choice: Some(choice),
        })
    }

    pub fn new_spec(self, name: String, source: Volume, targets: Vec<Volume>) -> MirrorSpec {
        MirrorSpec {
            name,
            source: Some(source),
            targets,
            every_millis: self.every.map_or(0, Span::millis),
            keep: retention(self.keep),
            keep_remote: retention(self.keep_remote),
            prune_all: self.prune_all.unwrap_or(false),
            options: None,
        }
    }

    pub fn update_request(self, name: String) -> UpdateMirrorRequest {
        UpdateMirrorRequest {
            name,
            every_millis: self.every.map(Span::millis),
            keep: retention(self.keep),
            keep_remote: retention(self.keep_remote),
            prune_all: self.prune_all,
            paused: None,
            options: None,
        }
    }
}

/// `None` if no rule was given. The API spells `all` as an empty list of rules.
fn retention(rules: Vec<String>) -> Option<Retention> {
    if rules.is_empty() {
        return None;
    }
    Some(Retention { rules: if rules == ["all"] { Vec::new() } else { rules } })
}

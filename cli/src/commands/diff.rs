//! `diff`.

use std::{os::unix::ffi::OsStrExt, path::PathBuf};

use clap::Args;
use drover_client::{DiffOptions, Side};
use drover_proto::{Fault, Name, Result, v1::When};

use crate::{
    args::{self, At},
    changes::{change_json, change_line, report_skipped},
    choosing::Patterns,
    exit::{Exit, Outcome},
    output,
    session::Session,
};

#[derive(Args)]
pub struct Diff {
    #[arg(value_parser = args::name())]
    name: Name,
    /// A local path if there is one, or else a name; the default is NAME as it is now. What only this has is `added`
    #[arg(value_name = "PATH_OR_NAME")]
    other: Option<PathBuf>,
    #[command(flatten)]
    at: At,
    /// Take the second name as it was then
    #[arg(long, value_name = "WHEN")]
    other_at: Option<When>,
    /// Read every local file, also those that look as they did when they were put
    #[arg(long, short = 'c', visible_alias = "checksum")]
    rehash: bool,
    #[command(flatten)]
    patterns: Patterns,
    /// Enter no local directory on which another file system is mounted
    #[arg(short = 'x', long)]
    one_file_system: bool,
}

impl Diff {
    fn other_side(&self) -> Result<Side> {
        let Some(other) = &self.other else {
            if self.at.at.is_none() && self.other_at.is_none() {
                return Err(Fault::invalid("give a path, another name, or --at for an earlier moment"));
            }
            return Ok(Side::Stored(self.name.clone(), self.other_at.clone()));
        };
        match Name::parse(other.as_os_str().as_bytes()) {
            Ok(name) if self.other_at.is_some() || other.symlink_metadata().is_err() => {
                Ok(Side::Stored(name, self.other_at.clone()))
            }
            Err(_) if self.other_at.is_some() => Err(Fault::invalid("--other-at is for a name, and not for a path")),
            _ => Ok(Side::Local(other.clone())),
        }
    }

    pub async fn run(self, session: &mut Session) -> Outcome {
        let mut options = DiffOptions::default();
        options.at = self.at.at.clone();
        options.rehash = self.rehash;
        options.choice = self.patterns.choice()?;
        options.choice.one_file_system = self.one_file_system;
        let report = session.client.diff(&self.name, self.other_side()?, &options).await?;
        if session.out.json {
            session.out.document(&report.changes.iter().map(change_json).collect())?;
        }
        for change in &report.changes {
            session.out.line(change_line(change))?;
        }
        output::warn(&report.warnings);
        report_skipped(&report.skipped);
        Ok(if report.skipped.is_empty() { Exit::Done } else { Exit::Partly })
    }
}

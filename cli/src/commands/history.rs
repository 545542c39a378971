//! `versions`, `restore`, `mv` and `cp`.

use std::{ffi::OsString, os::unix::ffi::OsStringExt};

use clap::Subcommand;
use drover_proto::{
    Digest, Name,
    units::{Size, Time},
    v1::*,
};
use drover_text::{Escaped, count, printable};
use serde_json::{Value, json};

use super::listing::add_posix_fields;
use crate::{
    args::{self, At, DryRun},
    changes,
    exit::{Exit, Outcome},
    output::{self, Column, exact_time, named, optional},
    session::Session,
};

#[derive(Subcommand)]
pub enum Command {
    /// List the versions of a file that are kept, newest first
    ///
    /// Example: drover versions home:photos/cat.jpg
    Versions {
        #[arg(value_parser = args::name())]
        name: Name,
    },
    /// Bring back what was removed; with --at, make a name what it was then
    ///
    /// Example: drover restore home:photos --at 2h
    Restore {
        /// A file, directory, dataset or container, or a scope as `scope:`
        name: OsString,
        #[command(flatten)]
        at: At,
        #[command(flatten)]
        dry_run: DryRun,
    },
    /// Rename a file, directory, dataset or container; no bytes move
    ///
    /// Example: drover mv home:photos home:pictures
    Mv {
        #[arg(value_parser = args::name())]
        from: Name,
        /// The new name; with a final slash, what it goes into
        to: OsString,
        #[command(flatten)]
        dry_run: DryRun,
    },
    /// Give a file, directory or dataset a second name; no bytes move
    ///
    /// Example: drover cp home:photos home:photos-2026
    Cp {
        #[arg(value_parser = args::name())]
        from: Name,
        /// The name of the copy; with a final slash, what it goes into
        to: OsString,
        #[command(flatten)]
        at: At,
        #[command(flatten)]
        dry_run: DryRun,
    },
}

const VERSIONS: &[Column] = &[
    Column::text("VERSION", "/version"),
    Column::bytes("SIZE", "/size"),
    Column::text("CREATED", "/created"),
    Column::text("BY", "/account"),
    Column::text("ENDED", "/ended"),
    Column::text("AS", "/ending"),
    Column::text("KEPT UNTIL", "/expires"),
    Column::text("LOCATIONS", "/locations"),
];

fn version_json(version: &VersionInfo) -> Value {
    let spec = version.spec.clone().unwrap_or_default();
    let mut row = json!({
        "version": format!("{:x}", version.version),
        "size": spec.size,
        "digest": Digest::parse(&spec.digest).ok().map(|digest| digest.to_string()),
        "created": exact_time(version.created_ms),
        "ended": exact_time(version.ended_ms),
        "account": optional(&version.account),
        "ending": optional(&version.ending),
        "expires": output::time(version.expires_ms),
        "mode": format!("{:04o}", spec.mode),
        "mtime": Time(spec.mtime_seconds.saturating_mul(1000)).to_string(),
        "locations": version.locations,
    });
    add_posix_fields(&mut row, &spec);
    row
}

impl Command {
    pub async fn run(self, session: &mut Session) -> Outcome {
        match self {
            Self::Versions { name } => {
                let request = ListVersionsRequest { name: name.to_wire(), ..Default::default() };
                session.list(session.client.versions(request), version_json, VERSIONS).await
            }
            Self::Restore { name, at: At { at }, dry_run: DryRun { dry_run } } => {
                let name = name.into_vec();
                let restored = session
                    .client
                    .restore_files(RestoreFilesRequest { name: name.clone().into(), at, dry_run })
                    .await?;
                let done = format!("{} {}", if dry_run { "would restore" } else { "restored" }, Escaped(&name));
                report(session, &name, &done, restored.report, dry_run)
            }
            Self::Mv { from, to, dry_run: DryRun { dry_run } } => {
                let request = MoveFilesRequest { from: from.to_wire(), to: to.into_vec().into(), dry_run };
                let moved = session.client.move_files(request).await?;
                let done =
                    format!("{} {from} to {}", if dry_run { "would move" } else { "moved" }, Escaped(&moved.name));
                report(session, &moved.name, &done, moved.report, dry_run)
            }
            Self::Cp { from, to, at: At { at }, dry_run: DryRun { dry_run } } => {
                let request = CopyFilesRequest { from: from.to_wire(), to: to.into_vec().into(), at, dry_run };
                let copied = session.client.copy_files(request).await?;
                let done =
                    format!("{} {from} to {}", if dry_run { "would copy" } else { "copied" }, Escaped(&copied.name));
                report(session, &copied.name, &done, copied.report, dry_run)
            }
        }
    }
}

/// `done` begins the last line.
fn report(session: &mut Session, name: &[u8], done: &str, report: Option<ChangeReport>, dry_run: bool) -> Outcome {
    let ChangeReport {
        files,
        bytes,
        removed,
        collections,
        rules,
        changes,
        problem_count,
        problems,
        warnings,
        memberships,
    } = report.unwrap_or_default();
    for change in &changes {
        session.out.line(changes::line(&change.change, &change.name, ""))?;
    }
    if dry_run && files + removed > changes.len() as u64 {
        session.out.line("and more")?;
    }
    output::warn(&warnings);
    for problem in &problems {
        output::note(format_args!("skipped {}", printable(problem)));
    }
    let mut text = format!("{done}: {} of {}", count(files, "file"), Size(bytes));
    for (number, noun) in [(collections, "collection"), (rules, "rule"), (memberships, "membership")]
        .into_iter()
        .filter(|(number, _)| *number > 0)
    {
        text += &format!(", {}", count(number, noun));
    }
    if removed > 0 {
        text += &format!("; {} removed", count(removed, "newer file"));
    }
    if problem_count > 0 {
        text += &format!("; {problem_count} skipped");
    }
    let changes: Value = changes.iter().map(|change| named(&change.name, json!({ "change": change.change }))).collect();
    let fields = json!({
        "files": files, "bytes": bytes, "removed": removed, "collections": collections, "rules": rules,
        "memberships": memberships,
        "changes": changes, "problem_count": problem_count, "problems": problems, "dry_run": dry_run,
    });
    session.out.result(&named(name, fields), text)?;
    Ok(match problem_count {
        0 => Exit::Done,
        _ if files + removed + collections + memberships > 0 => Exit::Partly,
        _ => Exit::Failed,
    })
}

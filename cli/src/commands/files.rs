//! `put`, `get`, `cat`, `ls` and `rm`. `cat`, `listing` and `removal` do the work of the last three.

use std::{
    fs::Metadata,
    io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use clap::{Args, Subcommand};
use drover_client::{GetOptions, PutOptions, PutReport, Skipped};
use drover_proto::{Fault, Name, units::Size, v1::*};
use drover_text::{Escaped, count, printable, word};
use serde_json::{Value, json};

use super::{
    backups,
    cat::{self, Cat},
    listing::Ls,
    removal::Rm,
    rules, snapshots,
};
use crate::{
    args::{self, At, DryRun},
    exit::{Exit, Outcome},
    output::{self, named},
    session::Session,
    waiting::{STUCK_PATIENCE, with_progress},
};

#[derive(Subcommand)]
pub enum Command {
    /// Store a file or a directory; repeating it sends only what has changed
    ///
    /// Example: drover put photos home:photos --copies 2 --wait
    Put(Put),
    /// Read a file, dataset or container back, verifying every byte
    ///
    /// Example: drover get home:photos restored
    Get {
        #[arg(value_parser = args::name())]
        name: Name,
        /// Becomes the file or the tree; - is stdout, and a pipe or device is written into
        dest: PathBuf,
        /// Read from this location
        #[arg(long, value_name = "LOCATION")]
        from: Option<String>,
        #[command(flatten)]
        at: At,
    },
    /// Print a file, or a range of its bytes, verifying each block first
    ///
    /// Example: drover cat home:disk.img --range 0-511
    Cat(Cat),
    /// List files and where their copies are
    ///
    /// Example: drover ls home:photos
    Ls(Ls),
    /// Remove names with their rules; `drover restore` brings them back while their history is kept
    ///
    /// Example: drover rm home:photos -r
    Rm(Rm),
}

#[derive(Args)]
pub struct Put {
    /// A file or a directory; - is stdin
    path: PathBuf,
    /// scope:name
    #[arg(value_parser = args::name())]
    name: Name,
    /// Land on this location
    #[arg(long, value_name = "LOCATION")]
    to: Option<String>,
    /// Add a rule for this many copies
    #[arg(long)]
    copies: Option<u32>,
    #[command(flatten)]
    rule_options: rules::RuleOptions,
    /// Return once the name's rules are met, and wait for a full transient location to drain
    #[arg(long)]
    wait: bool,
    /// Remove the files that the directory no longer has
    #[arg(long)]
    delete: bool,
    /// Read every file, also those that look unchanged
    #[arg(long, visible_alias = "checksum")]
    rehash: bool,
    /// Take the directory as it is, although it has lost all its files or a disk that was mounted in it
    #[arg(long)]
    force: bool,
    /// Leave out what matches, as in rsync: '*.tmp', 'cache/' or '/build'
    #[arg(long, value_name = "PATTERN")]
    exclude: Vec<String>,
    /// Make a snapshot of the dataset afterwards, unless anything was skipped
    #[arg(long, value_name = "LABEL")]
    snapshot: Option<String>,
    #[command(flatten)]
    dry_run: DryRun,
}

/// `-` stands for stdin or stdout.
fn is_dash(path: &Path) -> bool {
    path.as_os_str() == "-"
}

/// Whether a path, such as `/dev/stdout`, is a link to where stdout goes. No line of ours may then follow the file.
fn leads_to_stdout(path: &Path) -> bool {
    let stdout = rustix::fs::fstat(io::stdout());
    let is_stdout =
        |meta: Metadata| stdout.is_ok_and(|stdout| stdout.st_dev == meta.dev() && stdout.st_ino == meta.ino());
    path.is_symlink() && path.metadata().is_ok_and(is_stdout)
}

/// Names each skipped item on stderr, and returns them as JSON.
fn report_skipped(skipped: &[Skipped]) -> Value {
    for item in skipped {
        output::note(format_args!("skipped {}: {}", Escaped(&item.name), printable(&item.why.message)));
    }
    skipped.iter().map(|item| named(&item.name, json!({ "reason": item.why.message }))).collect()
}

impl Command {
    pub async fn run(self, session: &mut Session) -> Outcome {
        match self {
            Self::Put(put) => put.run(session).await,
            Self::Get { name, dest, from, at: At { at } } => {
                let mut options = GetOptions::default();
                options.from = from;
                options.at = at;
                get(session, &name, &dest, options).await
            }
            Self::Cat(cat) => cat.run(session).await,
            Self::Ls(ls) => ls.run(session).await,
            Self::Rm(rm) => rm.run(session).await,
        }
    }
}

impl Put {
    fn options(&self, session: &Session) -> PutOptions {
        let mut options = PutOptions::default();
        if self.copies.is_some() || self.rule_options.is_given() {
            options.rule = Some(self.rule_options.spec(self.copies.unwrap_or(1)));
        }
        options.to = self.to.clone();
        options.exclude = self.exclude.clone();
        options.delete = self.delete;
        options.rehash = self.rehash;
        options.dry_run = self.dry_run.dry_run;
        options.force = self.force;
        if self.wait {
            // With `--timeout`, that must be what ends the wait.
            options.wait_for_landing = Some(session.deadline.map_or(STUCK_PATIENCE, |deadline| deadline.timeout.0 * 2));
        }
        options
    }

    async fn run(self, session: &mut Session) -> Outcome {
        let options = self.options(session);
        if let Some(label) = &self.snapshot {
            if is_dash(&self.path) || self.path.metadata().is_ok_and(|meta| !meta.is_dir()) {
                return Err(Fault::invalid(
                    "--snapshot is for a directory; `drover snapshot add` labels the dataset that a file is in",
                )
                .into());
            }
            snapshots::check_label(session, &self.name, label).await?;
        }
        let report = if is_dash(&self.path) {
            put_stdin(session, &self.name, &options).await?
        } else {
            with_progress("sending", &options.progress, session.client.put(&self.path, &self.name, &options)).await?
        };
        output::warn(&report.warnings);
        let skipped = report_skipped(&report.skipped);
        let mut exit = if report.skipped.is_empty() { Exit::Done } else { Exit::Partly };
        let deleted = if self.delete { format!(", {} deleted", report.deleted) } else { String::new() };
        let files = count(report.files, "file");
        let size = Size(report.bytes);
        let sent = Size(report.bytes_sent);
        let verb = if options.dry_run { "would put" } else { "put" };
        session.out.line(format_args!(
            "{verb} {}: {files} of {size}, {} new or changed{deleted}, {sent} sent",
            report.name, report.changed
        ))?;
        let mut snapshot = None;
        match self.snapshot {
            Some(_) if options.dry_run => {}
            Some(label) if report.skipped.is_empty() => {
                snapshot = Some(snapshots::add(session, &report.name, label).await?)
            }
            Some(label) => output::warn(&[format!("the snapshot {label} was not made, because something was skipped")]),
            None => {}
        }

        let mut rules = Vec::new();
        let only_file_was_skipped = !report.skipped.is_empty() && report.files <= 1;
        if self.wait && !options.dry_run && !only_file_was_skipped {
            let mark = backups::Mark::of_now(session).await?;
            rules = rules::wait_for_name(session, &report.name).await?;
            if rules.iter().any(|rule| rule.state() != RuleState::Ok) {
                exit = Exit::Failed;
            } else {
                mark.wait(session).await?;
            }
        }
        let state = rules
            .iter()
            .find(|rule| Some(&rule.id) == report.rule_id.as_ref())
            .map(|rule| word(rule.state().as_str_name()));
        let fields = json!({
            "files": report.files,
            "bytes": report.bytes,
            "changed": report.changed,
            "bytes_sent": report.bytes_sent,
            "deleted": report.deleted,
            "skipped": skipped,
            "rule": report.rule_id,
            "state": state,
            "snapshot": snapshot.map(|snapshot| snapshot.label),
            "dry_run": options.dry_run,
        });
        session.out.document(&named(report.name.as_bytes(), fields))?;
        Ok(exit)
    }
}

async fn get(session: &mut Session, name: &Name, dest: &Path, options: GetOptions) -> Outcome {
    if is_dash(dest) || leads_to_stdout(dest) {
        return cat::print(session, name, None, &options).await;
    }
    let report = with_progress("receiving", &options.progress, session.client.get(name, dest, &options)).await?;
    let skipped = report_skipped(&report.skipped);
    let fields = json!({
        "files": report.files,
        "bytes": report.bytes,
        "bytes_received": report.bytes_received,
        "skipped": skipped,
    });
    let files = count(report.files, "file");
    let text = format!("got {name}: {files} of {}, {} received", Size(report.bytes), Size(report.bytes_received));
    session.out.result(&named(name.as_bytes(), fields), text)?;
    if report.skipped.is_empty() {
        Ok(Exit::Done)
    } else if report.files > 0 {
        Ok(Exit::Partly)
    } else {
        Ok(Exit::Failed)
    }
}

async fn put_stdin(session: &Session, name: &Name, options: &PutOptions) -> anyhow::Result<PutReport> {
    if name.is_directory() {
        return Err(Fault::invalid("stdin needs the name of a file, with no final slash").into());
    }
    let put = session.client.put_reader(tokio::io::stdin(), name, options);
    let report = with_progress("sending", &options.progress, put).await?;
    if report.bytes == 0 {
        output::warn(&[format!("stdin was empty, so {name} gets 0 bytes; did the command that feeds it fail?")]);
    }
    Ok(report)
}

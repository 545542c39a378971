//! `put`.

use std::path::PathBuf;

use clap::Args;
use drover_client::{PutOptions, PutReport};
use drover_proto::{Fault, Name, Result, units::Size, v1::*};
use drover_text::{count, word};
use serde_json::json;

use super::{backups, rules, snapshots};
use crate::{
    args::{self, is_dash},
    changes::{Changes, Telling, report_skipped},
    choosing::Choosing,
    exit::{Exit, Outcome},
    output::{self, named},
    session::Session,
    waiting::STUCK_PATIENCE,
};

#[derive(Args)]
pub struct Put {
    /// A file or a directory; - is stdin
    path: PathBuf,
    /// scope:name
    #[arg(value_parser = args::name())]
    name: Name,
    /// Also store pipes, sockets and devices; owners, hard links, ACLs and extended attributes are always recorded
    #[arg(short, long)]
    archive: bool,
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
    #[arg(long, short = 'c', visible_alias = "checksum")]
    rehash: bool,
    /// Take the directory as it is, although it has lost all its files or a disk that was mounted in it
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    choosing: Choosing,
    /// Make a snapshot of the dataset afterwards, unless anything was skipped
    #[arg(long, value_name = "LABEL")]
    snapshot: Option<String>,
    #[command(flatten)]
    telling: Telling,
}

impl Put {
    fn options(&self, session: &Session, changes: &Changes) -> Result<PutOptions> {
        let mut options = PutOptions::default();
        if self.copies.is_some() || self.rule_options.is_given() {
            options.rule = Some(self.rule_options.spec(self.copies.unwrap_or(1)));
        }
        options.to = self.to.clone();
        options.archive = self.archive;
        options.choice = self.choosing.choice()?;
        options.changes = changes.log();
        options.delete = self.delete || self.choosing.delete_excluded;
        options.rehash = self.rehash;
        options.dry_run = self.telling.dry_run;
        options.force = self.force;
        if self.wait {
            // With `--timeout`, that must be what ends the wait.
            options.wait_for_landing = Some(session.deadline.map_or(STUCK_PATIENCE, |deadline| deadline.timeout.0 * 2));
        }
        Ok(options)
    }

    pub async fn run(self, session: &mut Session) -> Outcome {
        if is_dash(&self.path) && self.choosing.patterns.reads_stdin() {
            return Err(Fault::invalid("stdin cannot give both the file and the patterns").into());
        }
        let changes = self.telling.start(&session.out);
        let options = self.options(session, &changes)?;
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
            put_stdin(session, &self.name, &options, &changes).await?
        } else {
            changes.during("sending", &options.progress, session.client.put(&self.path, &self.name, &options)).await?
        };
        let changes = changes.finish(&mut session.out)?;
        output::warn(&report.warnings);
        let skipped = report_skipped(&report.skipped);
        let mut exit = if report.skipped.is_empty() { Exit::Done } else { Exit::Partly };
        let attributes = match report.attributes_changed {
            0 => String::new(),
            files => format!(", {files} with new attributes"),
        };
        let deleted = if options.delete { format!(", {} deleted", report.deleted) } else { String::new() };
        let files = count(report.files, "file");
        let size = Size(report.bytes);
        let sent = Size(report.bytes_sent);
        let verb = if options.dry_run { "would put" } else { "put" };
        session.out.line(format_args!(
            "{verb} {}: {files} of {size}, {} new or changed{attributes}{deleted}, {sent} sent",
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
            "attributes_changed": report.attributes_changed,
            "bytes_sent": report.bytes_sent,
            "deleted": report.deleted,
            "skipped": skipped,
            "rule": report.rule_id,
            "state": state,
            "snapshot": snapshot.map(|snapshot| snapshot.label),
            "changes": changes,
            "dry_run": options.dry_run,
        });
        session.out.document(&named(report.name.as_bytes(), fields))?;
        Ok(exit)
    }
}

async fn put_stdin(
    session: &Session,
    name: &Name,
    options: &PutOptions,
    changes: &Changes,
) -> anyhow::Result<PutReport> {
    if name.is_directory() {
        return Err(Fault::invalid("stdin needs the name of a file, with no final slash").into());
    }
    let put = session.client.put_reader(tokio::io::stdin(), name, options);
    let report = changes.during("sending", &options.progress, put).await?;
    if report.bytes == 0 {
        output::warn(&[format!("stdin was empty, so {name} gets 0 bytes; did the command that feeds it fail?")]);
    }
    Ok(report)
}

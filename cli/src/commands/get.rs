//! `get`.

use std::{
    ffi::OsString,
    fs::Metadata,
    io,
    os::unix::{ffi::OsStrExt, fs::MetadataExt},
    path::{Path, PathBuf},
};

use clap::Args;
use drover_client::{Client, GetOptions, GetReport};
use drover_proto::{Code, Fault, Name, Result, units::Size, v1::StatRequest};
use drover_text::count;
use drover_tree::Glob;
use serde_json::{Value, json};

use super::cat;
use crate::{
    args::{At, Restoring, is_dash},
    changes::{Telling, report_left_out, report_skipped},
    choosing::Choosing,
    exit::{Exit, Outcome},
    output::{self, named},
    session::Session,
};

#[derive(Args)]
#[command(override_usage = "drover get [OPTIONS] <NAME>... <DEST>")]
pub struct Get {
    /// DEST becomes the file or the tree; - is stdout, and a pipe or device is written into. Several names, or the
    /// matches of a pattern such as 'home:photos/*.jpg', go into DEST under their last parts
    // They are one list, since clap would otherwise take no flag between the names and the destination.
    #[arg(value_name = "NAME... DEST", required = true)]
    words: Vec<OsString>,
    /// Read from this location
    #[arg(long, value_name = "LOCATION")]
    from: Option<String>,
    #[command(flatten)]
    at: At,
    #[command(flatten)]
    restoring: Restoring,
    /// Remove the files of DEST that the name does not have
    #[arg(long)]
    delete: bool,
    /// With --delete, go on although the name has next to no files
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    choosing: Choosing,
    /// Return only when all that was written is on the disk
    #[arg(long, visible_alias = "fsync")]
    sync: bool,
    #[command(flatten)]
    telling: Telling,
}

/// Whether a path, such as `/dev/stdout`, is a link to where stdout goes. No line of ours may then follow the file.
fn leads_to_stdout(path: &Path) -> bool {
    let stdout = rustix::fs::fstat(io::stdout());
    let is_stdout =
        |meta: Metadata| stdout.is_ok_and(|stdout| stdout.st_dev == meta.dev() && stdout.st_ino == meta.ino());
    path.is_symlink() && path.metadata().is_ok_and(is_stdout)
}

/// A single name is a pattern only if there is no such name.
async fn get_names(client: &Client, names: &[Name], dest: &Path, options: &GetOptions) -> Result<GetReport> {
    let [name] = names else { return client.get_all(names, dest, options).await };
    let is_pattern = matches!(Glob::of_name(name.as_bytes()), Ok(Some(_)));
    match client.get(name, dest, options).await {
        Err(fault) if fault.code == Code::NotFound && is_pattern => client.get_all(names, dest, options).await,
        other => other,
    }
}

/// What the words of a get mean.
struct Route {
    names: Vec<Name>,
    dest: PathBuf,
}

impl Route {
    fn parse(words: &[OsString]) -> Result<Self> {
        let Some((dest, names @ [_, ..])) = words.split_last() else {
            return Err(Fault::invalid("give a name and a destination, as in `drover get home:photos restored`"));
        };
        if dest.is_empty() {
            return Err(Fault::invalid("the destination is empty; write . for the current directory"));
        }
        let names = names.iter().map(|name| Name::parse(name.as_bytes())).collect::<Result<_>>()?;
        Ok(Self { names, dest: dest.into() })
    }

    /// With several names, it is easy to forget the destination.
    async fn warn_if_dest_is_a_name(&self, client: &Client) {
        if let Ok(name) = Name::parse(self.dest.as_os_str().as_bytes())
            && !self.dest.exists()
            && client.stat(StatRequest { name: name.to_wire() }).await.is_ok()
        {
            output::warn(&[format!("{name} is also a name, but as the last word it is the local destination")]);
        }
    }

    fn print(&self, session: &mut Session, options: &GetOptions, report: &GetReport, changes: Value) -> io::Result<()> {
        output::warn(&report.warnings);
        let fields = json!({
            "names": self.names.iter().map(|name| named(name.as_bytes(), json!({}))).collect::<Value>(),
            "files": report.files,
            "bytes": report.bytes,
            "bytes_received": report.bytes_received,
            "changed": report.changed,
            "deleted": report.deleted,
            "skipped": report_skipped(&report.skipped),
            "left_out": report_left_out(report.left_out, options.archive, &report.distrust),
            "changes": changes,
            "dry_run": options.dry_run,
        });
        let verb = if options.dry_run { "would get" } else { "got" };
        let first = self.names.first().cloned().unwrap_or_default();
        let what = if self.names.len() == 1 { first.to_string() } else { count(self.names.len() as u64, "name") };
        let deleted = if options.delete { format!(", {} deleted", report.deleted) } else { String::new() };
        let text = format!(
            "{verb} {what}: {} of {}, {} new or changed{deleted}, {} received",
            count(report.files, "file"),
            Size(report.bytes),
            report.changed,
            Size(report.bytes_received)
        );
        session.out.result(&named(first.as_bytes(), fields), text)
    }
}

impl Get {
    fn options(&self) -> Result<GetOptions> {
        let mut options = GetOptions::default();
        options.from = self.from.clone();
        options.at = self.at.at.clone();
        options.archive = self.restoring.archive;
        options.numeric_ids = self.restoring.numeric_ids;
        options.trust = self.restoring.trust.clone();
        options.choice = self.choosing.choice()?;
        options.delete = self.delete || self.choosing.delete_excluded;
        options.force = self.force;
        options.sync = self.sync;
        options.dry_run = self.telling.dry_run;
        Ok(options)
    }

    pub async fn run(self, session: &mut Session) -> Outcome {
        let route = Route::parse(&self.words)?;
        let changes = self.telling.start(&session.out);
        let mut options = self.options()?;
        options.changes = changes.log();
        if is_dash(&route.dest) || leads_to_stdout(&route.dest) {
            if options.dry_run {
                return Err(Fault::invalid("--dry-run is for a get onto the disk, and not to stdout").into());
            }
            return cat::print_all(session, &route.names, None, &options).await;
        }
        route.warn_if_dest_is_a_name(&session.client).await;
        let get = get_names(&session.client, &route.names, &route.dest, &options);
        let report = changes.during("receiving", &options.progress, get).await?;
        let changes = changes.finish(&mut session.out)?;
        route.print(session, &options, &report, changes)?;
        if report.skipped.is_empty() && (report.left_out.is_empty() || !options.archive) {
            Ok(Exit::Done)
        } else if report.files > 0 || report.skipped.is_empty() {
            Ok(Exit::Partly)
        } else {
            Ok(Exit::Failed)
        }
    }
}

//! `put`, `get`, `ls` and `rm`.

use std::{
    ffi::OsString,
    fs::{File, Metadata, Permissions},
    io,
    os::{
        fd::AsFd,
        unix::{
            ffi::OsStringExt,
            fs::{MetadataExt, PermissionsExt},
        },
    },
    path::{Path, PathBuf},
};

use anyhow::Context;
use clap::{Args, Subcommand};
use drover_client::{GetOptions, PutOptions, PutReport, Skipped};
use drover_net::blocking;
use drover_proto::{
    Digest, Fault, Name,
    limits::BATCH_ITEMS,
    units::{Size, Time},
    v1::*,
};
use drover_text::{Escaped, count, printable, word};
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};

use super::{DryRun, Outcome, Session, rules};
use crate::{
    Exit, args,
    output::{self, As, Column, named, optional},
    waiting::{STUCK_PATIENCE, showing},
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
    },
    /// List files and where their copies are
    ///
    /// Example: drover ls home:photos
    Ls {
        /// A file, directory, dataset or container, or a scope as `scope:`; without it, all datasets and containers
        name: Option<OsString>,
        /// Also show modes, times, the state of each copy, and what each trigger waits for
        #[arg(short, long)]
        long: bool,
        /// Show where the files can be read straight from S3
        #[arg(long, conflicts_with = "long")]
        url: bool,
        /// Only files with a copy that has failed or cannot be made now, and why; without a name, in every scope
        #[arg(long)]
        failed: bool,
        /// Only files that cannot be read now; without a name, in every scope
        #[arg(long)]
        unreadable: bool,
    },
    /// Remove names with their copies and rules, for good
    ///
    /// Example: drover rm home:photos -r
    Rm {
        #[arg(required = true, value_parser = args::name())]
        names: Vec<Name>,
        /// Also remove everything whose name begins with NAME/
        #[arg(short, long)]
        recursive: bool,
        #[command(flatten)]
        dry_run: DryRun,
    },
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
    shape: rules::Shape,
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
    #[command(flatten)]
    dry_run: DryRun,
}

fn is_standard(path: &Path) -> bool {
    path.as_os_str() == "-"
}

/// Whether a path, such as `/dev/stdout`, is a link to where stdout goes. No line of ours may then follow the file.
fn leads_to_stdout(path: &Path) -> bool {
    let stdout = rustix::fs::fstat(io::stdout());
    let is_stdout =
        |meta: Metadata| stdout.is_ok_and(|stdout| (stdout.st_dev, stdout.st_ino) == (meta.dev(), meta.ino()));
    path.is_symlink() && path.metadata().is_ok_and(is_stdout)
}

/// Names each skipped item on stderr.
fn report_skipped(skipped: &[Skipped]) -> (Value, Exit) {
    skipped.iter().for_each(|item| {
        output::note(format_args!("skipped {}: {}", Escaped(&item.name), printable(&item.why.message)))
    });
    let rows = skipped.iter().map(|item| named(&item.name, json!({ "reason": item.why.message })));
    (rows.collect(), if skipped.is_empty() { Exit::Done } else { Exit::Partly })
}

impl Command {
    pub async fn run(self, session: &mut Session) -> Outcome {
        match self {
            Self::Put(put) => put.run(session).await,
            Self::Get { name, dest, from } => get(session, &name, &dest, from).await,
            Self::Ls { name: None, failed: false, unreadable: false, .. } => {
                super::collections::list(session, CollectionKind::Unspecified, ListCollectionsRequest::default()).await
            }
            Self::Ls { name, long, url, failed, unreadable } => {
                let request = ListFilesRequest { page_size: 5000, failed, unreadable, ..ListFilesRequest::default() };
                let columns = if failed {
                    FAILED
                } else if unreadable && !long {
                    UNREADABLE
                } else if url {
                    URLS
                } else if long {
                    LONG
                } else {
                    SHORT
                };
                list(session, name, request, columns).await
            }
            Self::Rm { names, recursive, dry_run: DryRun { dry_run } } => {
                remove(session, &names, recursive, dry_run).await
            }
        }
    }
}

impl Put {
    async fn run(self, session: &mut Session) -> Outcome {
        let mut options = PutOptions::default();
        options.rule =
            (self.copies.is_some() || self.shape.is_given()).then(|| self.shape.spec(self.copies.unwrap_or(1)));
        (options.to, options.exclude) = (self.to, self.exclude);
        (options.delete, options.rehash, options.dry_run) = (self.delete, self.rehash, self.dry_run.dry_run);
        options.force = self.force;
        if self.wait {
            options.wait_for_landing = Some(session.deadline.map_or(STUCK_PATIENCE, |(_, timeout)| timeout.0 * 2));
        }
        let report = if is_standard(&self.path) {
            put_stdin(session, &self.name, &options).await?
        } else {
            showing("sending", &options.progress, session.client.put(&self.path, &self.name, &options)).await?
        };
        output::warn(&report.warnings);
        let (skipped, mut exit) = report_skipped(&report.skipped);
        let deleted = if self.delete { format!(", {} deleted", report.deleted) } else { String::new() };
        let (files, size, sent) = (count(report.files, "file"), Size(report.bytes), Size(report.bytes_sent));
        let verb = if options.dry_run { "would put" } else { "put" };
        session.out.line(format_args!(
            "{verb} {}: {files} of {size}, {} new or changed{deleted}, {sent} sent",
            report.name, report.changed
        ))?;
        let mut rules = Vec::new();
        if self.wait && !options.dry_run && (exit == Exit::Done || report.files > 1) {
            rules = rules::wait_for_name(session, &report.name).await?;
            exit = if rules.iter().all(|rule| rule.state() == RuleState::Ok) { exit } else { Exit::Failed };
        }
        let state = rules
            .iter()
            .find(|rule| Some(&rule.id) == report.rule_id.as_ref())
            .map(|rule| word(rule.state().as_str_name()));
        let fields = json!({
            "files": report.files, "bytes": report.bytes, "changed": report.changed, "bytes_sent": report.bytes_sent,
            "deleted": report.deleted, "skipped": skipped, "rule": report.rule_id, "state": state, "dry_run": options.dry_run,
        });
        session.out.document(&named(report.name.as_bytes(), fields))?;
        Ok(exit)
    }
}

async fn get(session: &mut Session, name: &Name, dest: &Path, from: Option<String>) -> Outcome {
    let mut options = GetOptions::default();
    options.from = from;
    if is_standard(dest) || leads_to_stdout(dest) {
        return get_to_stdout(session, name, &options).await;
    }
    let report = showing("receiving", &options.progress, session.client.get(name, dest, &options)).await?;
    let (skipped, exit) = report_skipped(&report.skipped);
    let fields = json!({ "files": report.files, "bytes": report.bytes, "bytes_received": report.bytes_received, "skipped": skipped });
    let (files, size, received) = (count(report.files, "file"), Size(report.bytes), Size(report.bytes_received));
    session
        .out
        .result(&named(name.as_bytes(), fields), format_args!("got {name}: {files} of {size}, {received} received"))?;
    Ok(if exit == Exit::Partly && report.files == 0 { Exit::Failed } else { exit })
}

/// No byte is printed before all have passed the digest, so the file goes through a temporary one.
async fn get_to_stdout(session: &mut Session, name: &Name, options: &GetOptions) -> Outcome {
    let (mut file, _) = showing("receiving", &options.progress, session.client.get_to_temporary(name, options)).await?;
    let print = move || {
        let mut stdout = File::from(io::stdout().as_fd().try_clone_to_owned()?);
        io::copy(&mut file, &mut stdout)?;
        drover_durable::finish_stream(stdout)
    };
    blocking(print).await.context("cannot write to stdout")?;
    Ok(Exit::Done)
}

/// The digest is needed before the bytes, so stdin goes through a temporary file. That has no name, so nothing stays
/// behind however the process ends.
fn spool_stdin() -> anyhow::Result<File> {
    let no_room = || format!("cannot keep stdin in {}, which is TMPDIR", Escaped::path(&std::env::temp_dir()));
    let mut file = tempfile::tempfile().with_context(no_room)?;
    // The stored file gets this mode.
    let _ = file.set_permissions(Permissions::from_mode(0o600));
    io::copy(&mut io::stdin(), &mut file).with_context(no_room)?;
    file.try_clone().and_then(drover_durable::finish_stream).with_context(no_room)?;
    Ok(file)
}

async fn put_stdin(session: &Session, name: &Name, options: &PutOptions) -> anyhow::Result<PutReport> {
    if name.is_directory() {
        return Err(Fault::invalid("stdin needs the name of a file, with no final slash").into());
    }
    let file = blocking(spool_stdin).await?;
    if file.metadata()?.len() == 0 {
        output::warn(&[format!("stdin was empty, so {name} gets 0 bytes; did the command that feeds it fail?")]);
    }
    Ok(showing("sending", &options.progress, session.client.put_open_file(file, name, options)).await?)
}

/// The files of a name, or without one those of every scope.
async fn list(session: &mut Session, name: Option<OsString>, request: ListFilesRequest, columns: &[Column]) -> Outcome {
    let names: Vec<Vec<u8>> = match name {
        Some(name) => vec![name.into_vec()],
        None => {
            let scopes = session.client.scopes(ListScopesRequest::default());
            scopes.map_ok(|scope| format!("{}:", scope.name).into()).try_collect().await?
        }
    };
    let client = session.client.clone();
    let files_of = |name: Vec<u8>| client.files(ListFilesRequest { name: name.into(), ..request.clone() });
    session.out.list(stream::iter(names).flat_map(files_of), file_json, columns).await?;
    Ok(Exit::Done)
}

async fn remove(session: &mut Session, names: &[Name], recursive: bool, dry_run: bool) -> Outcome {
    let mut all = RemoveResponse::default();
    for names in names.chunks(BATCH_ITEMS) {
        let request =
            RemoveRequest { names: names.iter().map(Name::to_wire).collect(), recursive, dry_run, missing_ok: false };
        let RemoveResponse { files, bytes, collections, rules, kept } = session.client.remove(request).await?;
        all = RemoveResponse {
            files: all.files + files,
            bytes: all.bytes + bytes,
            collections: all.collections + collections,
            rules: all.rules + rules,
            kept: all.kept + kept,
        };
    }
    let RemoveResponse { files, bytes, collections, rules, kept } = all;
    let mut text =
        format!("{} {} of {}", if dry_run { "would remove" } else { "removed" }, count(files, "file"), Size(bytes));
    for (number, noun) in [(collections, "collection"), (rules, "rule")].into_iter().filter(|(number, _)| *number > 0) {
        text += &format!(", {}", count(number, noun));
    }
    if kept > 0 {
        text += &format!("; kept {} attached from elsewhere", count(kept, "member"));
    }
    session.done(json!({ "files": files, "bytes": bytes, "collections": collections, "rules": rules, "kept": kept, "dry_run": dry_run }), text)
}

const NAME: Column = ("NAME", "/name", As::Name);
const SIZE: Column = ("SIZE", "/size", As::Bytes);
const SHORT: &[Column] = &[SIZE, ("LOCATIONS", "/locations", As::Text), NAME];
const LONG: &[Column] = &[
    ("MODE", "/mode", As::Text),
    SIZE,
    ("MODIFIED", "/mtime", As::Text),
    ("PRIMARY", "/primary", As::Text),
    ("COPIES", "/copy_states", As::Text),
    ("TRIGGERS", "/trigger_summaries", As::Text),
    NAME,
];
const UNREADABLE: &[Column] = &[SIZE, ("COPIES", "/copy_states", As::Text), ("AWAY", "/unreachable", As::Text), NAME];
const URLS: &[Column] = &[NAME, ("URLS", "/urls", As::Text)];
const FAILED: &[Column] = &[NAME, ("FAILURES", "/failures", As::Text)];

fn file_json(file: &FileInfo) -> Value {
    let spec = file.spec.clone().unwrap_or_default();
    let complete = file.copies.iter().filter(|copy| copy.state() == CopyState::Completed);
    let by_location = |value: &dyn Fn(&CopyInfo) -> Option<Value>| -> Value {
        file.copies.iter().filter_map(|copy| Some((copy.location.clone(), value(copy)?))).collect()
    };
    let mut failures = by_location(&|copy| (!copy.reason.is_empty()).then(|| copy.reason.clone().into()));
    for rule in &file.unplaced {
        failures[format!("rule {rule}")] = "no location can take a copy now".into();
    }
    let trigger = |trigger: &TriggerInfo| json!({ "waits_for": trigger.waits_for, "action": trigger.action });
    let summary = |trigger: &TriggerInfo| format!("waits for {}, then will {}", trigger.waits_for, trigger.action);
    named(
        &spec.name,
        json!({
            "size": spec.size,
            "digest": Digest::parse(&spec.digest).ok().map(|digest| digest.to_string()),
            "locations": complete.clone().map(|copy| &*copy.location).collect::<Value>(),
            "unreachable": complete.filter(|copy| !copy.online).map(|copy| &*copy.location).collect::<Value>(),
            "kind": if spec.kind() == FileKind::Symlink { "symlink" } else { "file" },
            "mode": format!("{:04o}", spec.mode),
            "mtime": Time(spec.mtime_seconds.saturating_mul(1000)).to_string(),
            "version": format!("{:x}", file.version),
            "primary": optional(&file.primary),
            "copy_states": by_location(&|copy| Some(word(copy.state().as_str_name()).into())),
            "failures": failures,
            "triggers": file.triggers.iter().map(trigger).collect::<Value>(),
            "trigger_summaries": file.triggers.iter().map(summary).collect::<Value>(),
            "urls": file.copies.iter().filter(|copy| !copy.url.is_empty()).map(|copy| &*copy.url).collect::<Value>(),
        }),
    )
}

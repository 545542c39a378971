//! `dump`, and what it shares with `load`.

use std::{ffi::OsString, os::unix::ffi::OsStrExt, path::Path};

use clap::{Subcommand, ValueEnum};
use drover_proto::{
    Fault, Result,
    units::{Size, Time},
    v1::*,
};
use drover_text::{Escaped, count, printable};
use serde_json::{Value, json};

use super::backups;
use crate::{
    args::{Global, Quiet},
    exit::{Exit, Outcome},
    output::{self, Column, Output},
    session::Session,
    sources::Server,
    waiting::POLL,
};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Mode {
    On,
    Off,
}

#[derive(Subcommand)]
pub enum DumpCommand {
    /// Show or set whether dumps and loads may run
    ///
    /// Example: drover dump mode off
    Mode { mode: Option<Mode> },
    /// Write the names from BEGIN up to END, or a scope, to a directory, an s3:// URL or a blobstore:// URL
    ///
    /// In a bound, \xNN is a byte. Everything is from '' to '\xff'.
    ///
    /// Example: drover dump start --scope home /mnt/backup --wait
    #[command(
        override_usage = "drover dump start [OPTIONS] BEGIN END ROOT\n       drover dump start [OPTIONS] --scope SCOPE ROOT"
    )]
    Start {
        #[arg(value_name = "BEGIN END ROOT", required = true, num_args = 1..=3)]
        words: Vec<OsString>,
        /// Dump this scope, and give only ROOT
        #[arg(long)]
        scope: Option<String>,
        /// Leave out the files that have no copy to read, and name them; otherwise the dump waits for them
        #[arg(long)]
        skip_unreadable: bool,
        /// Return when the dump is whole
        #[arg(long)]
        wait: bool,
        #[command(flatten)]
        quiet: Quiet,
        #[command(flatten)]
        server: Server,
    },
    /// List the dumps in a root, oldest first; an agent looks, unless the root is a directory here or there is no
    /// cluster
    ///
    /// Example: drover dump ls /mnt/backup
    Ls {
        root: OsString,
        /// Look from this host; S3 keys come from the URL, or from where the AWS variables say
        #[arg(long)]
        direct: bool,
        #[command(flatten)]
        server: Server,
    },
    /// Show the running or the last dump or load
    ///
    /// Example: drover dump status --wait
    Status {
        /// Return when it is done
        #[arg(long)]
        wait: bool,
    },
    /// Stop a dump or load and forget it; the files that it wrote stay
    ///
    /// Example: drover dump clear 5f1c0d0e8a7b4c3d9e2f1a0b6c7d8e9f
    #[command(visible_alias = "cancel")]
    Clear { job: String },
    /// Read and check all of a dump, with no cluster; S3 keys come from the URL, or from where the AWS variables say
    ///
    /// Example: drover dump verify /mnt/backup 5f1c0d0e8a7b4c3d9e2f1a0b6c7d8e9f
    Verify {
        root: OsString,
        job: String,
        #[command(flatten)]
        server: Server,
    },
}

/// Reads a bound with the escapes that names and ranges are shown with.
pub fn parse_bound(text: &OsString) -> Result<Vec<u8>> {
    let mut key = Vec::new();
    let mut rest = text.as_bytes();
    while let Some((&first, after)) = rest.split_first() {
        rest = after;
        if first == b'\\' {
            let wrong = || Fault::invalid("in a bound, a backslash begins \\xNN or \\\\");
            key.extend(parse_escape(&mut rest).ok_or_else(wrong)?);
        } else {
            key.push(first);
        }
    }
    Ok(key)
}

/// Reads what follows a backslash.
fn parse_escape(rest: &mut &[u8]) -> Option<Vec<u8>> {
    Some(match rest.split_off_first()? {
        b'\\' => b"\\".into(),
        b'n' => b"\n".into(),
        b'r' => b"\r".into(),
        b't' => b"\t".into(),
        b'x' => hex::decode(rest.split_off(..2)?).ok()?,
        b'u' => {
            let braced = rest.split_off(..=rest.iter().position(|byte| *byte == b'}')?)?;
            let digits = std::str::from_utf8(braced).ok()?.strip_prefix('{')?.strip_suffix('}')?;
            char::from_u32(u32::from_str_radix(digits, 16).ok()?)?.to_string().into()
        }
        _ => return None,
    })
}

fn range_json(range: &KeyRange) -> Value {
    json!({ "begin": Escaped(&range.begin).to_string(), "end": Escaped(&range.end).to_string() })
}

fn kind(job: &BulkJobInfo) -> &'static str {
    if job.source.is_empty() { "dump" } else { "load" }
}

pub fn job_json(job: &BulkJobInfo) -> Value {
    let state = match job {
        BulkJobInfo { finished_ms: 0, trouble: None, .. } => "RUNNING",
        BulkJobInfo { finished_ms: 0, .. } => "STUCK",
        BulkJobInfo { problem_count: 0, .. } => "DONE",
        _ => "PARTIAL",
    };
    json!({
        "id": job.id,
        "kind": kind(job),
        "state": state,
        "source": output::optional(&job.source),
        "root": job.root,
        "range": job.range.as_ref().map(range_json),
        "created": output::time(job.created_ms),
        "finished": output::time(job.finished_ms),
        "files": job.files,
        "done_bytes": job.done_bytes,
        "total_bytes": job.total_bytes,
        "batches": job.batches,
        "done": job.done.iter().map(range_json).collect::<Value>(),
        "trouble": output::trouble(job.trouble.as_ref()),
        "problem_count": job.problem_count,
        "problems": job.problems,
    })
}

pub const COLUMNS: &[Column] = &[
    Column::text("JOB", "/id"),
    Column::text("KIND", "/kind"),
    Column::text("STATE", "/state"),
    Column::text("FILES", "/files"),
    Column::bytes("DONE", "/done_bytes"),
    Column::bytes("OF", "/total_bytes"),
    Column::text("ROOT", "/root"),
];

/// Keeps `job` up to date until it has ended. If the wait is given up before that, it returns why.
async fn wait_for_job(session: &Session, job: &mut BulkJobInfo) -> Result<Option<String>> {
    let mut wait = session.start_wait(kind(job));
    while job.finished_ms == 0 {
        let latest = session.client.get_bulk_job(GetBulkJobRequest { wait_millis: POLL.as_millis() as u32 }).await?.job;
        match latest {
            Some(latest) if latest.id == job.id => *job = latest,
            _ => return Err(Fault::aborted(format!("job {} was cleared", job.id))),
        }
        let reason = job.trouble.as_ref().map(|trouble| &*trouble.reason);
        let stuck_for = job.trouble.as_ref().map(|trouble| Time::now().since(Time(trouble.since_ms)));
        let gave_up = wait.update(job.done_bytes, job.total_bytes, reason, stuck_for);
        if gave_up.is_some() && job.finished_ms == 0 {
            return Ok(gave_up);
        }
    }
    Ok(None)
}

/// Reports a job, after waiting for it if `wait` is set.
pub async fn report(session: &mut Session, mut job: BulkJobInfo, wait: bool) -> Outcome {
    let gave_up = if wait { wait_for_job(session, &mut job).await? } else { None };
    let row = job_json(&job);
    session.out.document(&row)?;
    session.out.table(&[row], COLUMNS)?;
    for line in job.trouble.iter().map(|trouble| &trouble.reason).chain(&job.problems) {
        session.out.line(printable(line))?;
    }
    let unlisted = job.problem_count.saturating_sub(job.problems.len() as u64);
    if unlisted > 0 {
        session.out.line(format_args!("and {unlisted} more"))?;
    }
    if let Some(why) = gave_up {
        anyhow::bail!("{why}; the job goes on, and `drover dump status --wait` waits again");
    }
    if wait && job.damaged_batches > 0 {
        let problems: String = job.problems.join("; ").chars().take(2000).collect();
        anyhow::bail!("the dump is damaged: {}", printable(&problems));
    }
    if wait {
        backups::wait(session).await?;
    }
    Ok(if wait && job.problem_count > 0 { Exit::Partly } else { Exit::Done })
}

pub async fn status(session: &mut Session, wait: bool) -> Outcome {
    match session.client.get_bulk_job(GetBulkJobRequest::default()).await?.job {
        Some(job) => report(session, job, wait).await,
        None => session.done(json!({ "id": null, "state": "NONE" }), "there is no dump or load"),
    }
}

async fn verify(global: &Global, root: DumpRoot, job: &str) -> Outcome {
    let verified = drover_agent::dump::verify(&root, job, &drover_agent::Settings::default()).await?;
    let mut out = Output::new(global.json);
    out.document(&json!({
        "id": job,
        "ok": verified.problems.is_empty(),
        "range": range_json(&verified.range),
        "batches": verified.batches,
        "files": verified.files,
        "bytes": verified.bytes,
        "problems": verified.problems,
        "skipped": verified.skipped.iter().map(|name| output::named(name, json!({}))).collect::<Value>(),
    }))?;
    for problem in &verified.problems {
        output::note(printable(problem));
    }
    anyhow::ensure!(
        verified.problems.is_empty(),
        "the dump is damaged in {} of its {} batches",
        verified.problems.len(),
        verified.batches
    );
    let contents = format!("{} of {}, {}", count(verified.files, "file"), Size(verified.bytes), verified.range);
    if verified.skipped.is_empty() {
        out.line(format_args!("the dump is whole: {contents}"))?;
        return Ok(Exit::Done);
    }
    for name in &verified.skipped {
        output::note(format_args!("skipped {}", Escaped(name)));
    }
    out.line(format_args!(
        "the dump is undamaged, and lacks {}: {contents}",
        count(verified.skipped.len() as u64, "file")
    ))?;
    Ok(Exit::Partly)
}

fn found_json(dump: &FoundDump) -> Value {
    let state = match dump {
        FoundDump { problem, .. } if !problem.is_empty() => "UNUSABLE",
        FoundDump { skipped: 0, .. } => "DONE",
        _ => "PARTIAL",
    };
    json!({
        "id": dump.id,
        "state": state,
        "finished": output::time(dump.finished_ms),
        "range": dump.range.as_ref().map(range_json),
        "batches": dump.batches,
        "bytes": dump.bytes,
        "skipped_count": dump.skipped,
        "problem": output::optional(&dump.problem),
    })
}

async fn list(global: &Global, root: DumpRoot, direct: bool) -> Outcome {
    const COLUMNS: &[Column] = &[
        Column::text("JOB", "/id"),
        Column::text("STATE", "/state"),
        Column::text("FINISHED", "/finished"),
        Column::bytes("SIZE", "/bytes"),
        Column::text("FROM", "/range/begin"),
        Column::text("TO", "/range/end"),
        Column::text("PROBLEM", "/problem"),
    ];
    let is_here = direct || Path::new(&root.url).is_dir();
    let dumps = match Session::open(global) {
        Ok(session) if !is_here => {
            session.check_is_past_release_1("cannot list dumps, as --direct can").await?;
            session.client.find_dumps(FindDumpsRequest { root: Some(root) }).await?.dumps
        }
        _ => drover_agent::dump::find_dumps(&root, &drover_agent::Settings::default()).await?,
    };
    let rows: Vec<_> = dumps.iter().map(found_json).collect();
    let mut out = Output::new(global.json);
    out.table(&rows, COLUMNS)?;
    out.document(&rows.into())?;
    Ok(Exit::Done)
}

impl DumpCommand {
    pub async fn run(self, global: &Global) -> Outcome {
        match self {
            Self::Verify { root, job, server } => verify(global, server.root(&root)?, &job).await,
            Self::Ls { root, direct, server } => list(global, server.root(&root)?, direct).await,
            Self::Status { wait } => status(&mut Session::open(global)?, wait).await,
            Self::Mode { mode } => {
                let mut session = Session::open(global)?;
                if let Some(mode) = mode {
                    session.client.set_dump_mode(SetDumpModeRequest { on: mode == Mode::On }).await?;
                }
                let is_on = session.client.get_bulk_job(GetBulkJobRequest::default()).await?.mode_on;
                let mode = if is_on { "on" } else { "off" };
                session.done(json!({ "mode": mode }), mode)
            }
            Self::Clear { job } => {
                let mut session = Session::open(global)?;
                session.client.clear_bulk_job(ClearBulkJobRequest { id: job.clone() }).await?;
                session.done(json!({ "id": job }), format_args!("cleared {job}"))
            }
            Self::Start { words, scope, skip_unreadable, wait, quiet, server } => {
                quiet.apply();
                let (range, root) = match (scope, &words[..]) {
                    (None, [begin, end, root]) => (KeyRange::new(parse_bound(begin)?, parse_bound(end)?), root),
                    (Some(scope), [root]) => {
                        drover_proto::check_label("scope", &scope)?;
                        (KeyRange::around(format!("{scope}:").as_bytes()), root)
                    }
                    _ => clap::Error::raw(
                        clap::error::ErrorKind::WrongNumberOfValues,
                        "give BEGIN END ROOT, or --scope SCOPE ROOT\n",
                    )
                    .exit(),
                };
                let mut session = Session::open(global)?;
                let request = StartDumpRequest { range: Some(range), root: Some(server.root(root)?), skip_unreadable };
                let job = session.client.start_dump(request).await?.job;
                report(&mut session, job.unwrap_or_default(), wait).await
            }
        }
    }
}

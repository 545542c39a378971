//! `load`.

use std::{ffi::OsString, os::unix::ffi::OsStringExt};

use clap::{Args, Subcommand};
use drover_proto::{Fault, Result, dump::END, units::Size, v1::*};
use drover_text::count;
use futures::TryStreamExt;
use serde_json::json;

use super::dumps::{parse_bound, report, status};
use crate::{
    args::Quiet,
    changes,
    exit::{Exit, Outcome},
    output::{named, optional},
    session::Session,
    sources::Server,
};

#[derive(Subcommand)]
pub enum LoadCommand {
    /// Bring a dump, one name of it, or a part of its range, into this cluster
    ///
    /// Example: drover load start /mnt/backup 5f1c0d0e8a7b4c3d9e2f1a0b6c7d8e9f --name home:photos --wait
    Start(Box<Start>),
    /// Show the running or the last dump or load
    ///
    /// Example: drover load status --wait
    Status {
        /// Return when it is done
        #[arg(long)]
        wait: bool,
    },
}

#[derive(Args)]
pub struct Start {
    root: OsString,
    /// The dump's id, which `drover dump ls ROOT` shows
    job: String,
    /// Only this name and those below it, or a scope as `scope:`
    #[arg(long, conflicts_with_all = ["begin", "end"])]
    name: Option<OsString>,
    /// Only names from this one on
    #[arg(long)]
    begin: Option<OsString>,
    /// Only names before this one
    #[arg(long)]
    end: Option<OsString>,
    /// The locations that the files may land on
    #[arg(long, value_name = "EXPR")]
    on: Option<String>,
    /// Replace a name that exists with other content
    #[arg(long)]
    replace: bool,
    /// Return when all is loaded
    #[arg(long)]
    wait: bool,
    /// Name each file that would be added, changed or skipped, and load nothing
    #[arg(long, short = 'n')]
    dry_run: bool,
    #[command(flatten)]
    quiet: Quiet,
    #[command(flatten)]
    server: Server,
}

impl Start {
    fn request(&self) -> Result<StartLoadRequest> {
        let begin = parse_bound(&self.begin.clone().unwrap_or_default())?;
        let end = self.end.as_ref().map_or(Ok(END.into()), parse_bound)?;
        if self.name.as_ref().is_some_and(|name| name.is_empty()) {
            return Err(Fault::invalid("--name is empty; leave it out to load everything"));
        }
        Ok(StartLoadRequest {
            root: Some(self.server.root(&self.root)?),
            source: self.job.clone(),
            range: self.name.is_none().then(|| KeyRange::new(begin, end)),
            name: self.name.clone().unwrap_or_default().into_vec().into(),
            on: self.on.clone().unwrap_or_default(),
            replace: self.replace,
        })
    }

    async fn run(self, session: &mut Session) -> Outcome {
        self.quiet.apply();
        let request = self.request()?;
        if self.dry_run || self.name.is_some() {
            session.check_is_past_release_1("knows neither --name nor --dry-run").await?;
        }
        if self.dry_run {
            return preview(session, request).await;
        }
        let job = session.client.start_load(request).await?.job;
        report(session, job.unwrap_or_default(), self.wait).await
    }
}

async fn preview(session: &mut Session, load: StartLoadRequest) -> Outcome {
    let mut listed = session.client.load_changes(ListLoadChangesRequest { load: Some(load), ..Default::default() });
    let mut rows = Vec::new();
    let mut files = 0;
    let mut bytes = 0;
    let mut skipped = 0;
    while let Some(LoadChange { name, change, why, size }) = listed.try_next().await? {
        session.out.line(changes::line(&change, &name, &why))?;
        if change == "skipped" {
            skipped += 1;
        } else {
            files += 1;
            bytes += size;
        }
        if session.out.json {
            rows.push(named(&name, json!({ "change": change, "reason": optional(&why), "size": size })));
        }
    }
    let value = json!({ "files": files, "bytes": bytes, "problem_count": skipped, "changes": rows, "dry_run": true });
    session
        .out
        .result(&value, format_args!("would load {} of {}, and skip {skipped}", count(files, "file"), Size(bytes)))?;
    Ok(if skipped == 0 { Exit::Done } else { Exit::Partly })
}

impl LoadCommand {
    pub async fn run(self, session: &mut Session) -> Outcome {
        match self {
            Self::Status { wait } => status(session, wait).await,
            Self::Start(start) => start.run(session).await,
        }
    }
}

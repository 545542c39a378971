//! `ls`.

use std::{ffi::OsString, os::unix::ffi::OsStringExt};

use clap::Args;
use drover_proto::{Digest, Fault, units::Time, v1::*};
use drover_text::word;
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::{Map, Value, json};

use super::collections;
use crate::{
    args::At,
    exit::{Exit, Outcome},
    output::{self, Column, exact_time, named, optional},
    session::Session,
};

#[derive(Args)]
pub struct Ls {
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
    /// The files that have been removed and can be restored; without a name, in every scope
    #[arg(long, conflicts_with = "at")]
    deleted: bool,
    #[command(flatten)]
    at: At,
}

impl Ls {
    pub async fn run(self, session: &mut Session) -> Outcome {
        let columns = self.columns();
        let Self { name, failed, unreadable, deleted, at: At { at }, .. } = self;
        let request = ListFilesRequest { page_size: 5000, failed, unreadable, deleted, ..Default::default() };
        if at.is_some() {
            let name = name.ok_or_else(|| Fault::invalid("--at needs a name, or a scope as `scope:`"))?;
            let view = session.client.view(name.into_vec().into(), at).await?;
            let files = session.client.files(ListFilesRequest { view: view.token(), ..request });
            session.list(files, file_json, columns).await?;
            let incomplete = view.description().incomplete.clone();
            view.close().await;
            if incomplete.is_empty() {
                return Ok(Exit::Done);
            }
            output::warn(&[format!("files that have changed since may be missing: {incomplete}")]);
            return Ok(Exit::Partly);
        }
        if deleted {
            session.check_keeps_history().await?;
        }
        let names: Vec<Vec<u8>> = match name {
            Some(name) => vec![name.into_vec()],
            None if failed || unreadable || deleted => {
                let scopes = session.client.scopes(ListScopesRequest::default());
                scopes.map_ok(|scope| format!("{}:", scope.name).into()).try_collect().await?
            }
            None => return collections::list(session, None, ListCollectionsRequest::default()).await,
        };
        let client = session.client.clone();
        let files_of = |name: Vec<u8>| client.files(ListFilesRequest { name: name.into(), ..request.clone() });
        session.list(stream::iter(names).flat_map(files_of), file_json, columns).await
    }

    fn columns(&self) -> &'static [Column] {
        if self.failed {
            FAILED
        } else if self.unreadable && !self.long {
            UNREADABLE
        } else if self.deleted && !self.long {
            DELETED
        } else if self.url {
            URLS
        } else if self.long {
            LONG
        } else {
            SHORT
        }
    }
}

const NAME: Column = Column::name("NAME", "/name");
const SIZE: Column = Column::bytes("SIZE", "/size");
const SHORT: &[Column] = &[SIZE, Column::text("LOCATIONS", "/locations"), NAME];
const LONG: &[Column] = &[
    Column::text("MODE", "/mode"),
    SIZE,
    Column::text("MODIFIED", "/mtime"),
    Column::text("PRIMARY", "/primary"),
    Column::text("COPIES", "/copy_states"),
    Column::text("TRIGGERS", "/trigger_summaries"),
    NAME,
];
const UNREADABLE: &[Column] =
    &[SIZE, Column::text("COPIES", "/copy_states"), Column::text("AWAY", "/unreachable"), NAME];
const DELETED: &[Column] = &[SIZE, Column::text("REMOVED", "/ended"), Column::text("LOCATIONS", "/locations"), NAME];
const URLS: &[Column] = &[NAME, Column::text("URLS", "/urls")];
const FAILED: &[Column] = &[NAME, Column::text("FAILURES", "/failures")];

fn file_json(file: &FileInfo) -> Value {
    let spec = file.spec.clone().unwrap_or_default();
    let complete = file.copies.iter().filter(|copy| copy.state() == CopyState::Completed);
    let mut copy_states = Map::new();
    let mut failures = Map::new();
    for copy in &file.copies {
        copy_states.insert(copy.location.clone(), word(copy.state().as_str_name()).into());
        if !copy.reason.is_empty() {
            failures.insert(copy.location.clone(), copy.reason.clone().into());
        }
    }
    for rule in &file.unplaced {
        failures.insert(format!("rule {rule}"), "no location can take a copy now".into());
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
            "ended": exact_time(file.ended_ms),
            "primary": optional(&file.primary),
            "copy_states": copy_states,
            "failures": failures,
            "triggers": file.triggers.iter().map(trigger).collect::<Value>(),
            "trigger_summaries": file.triggers.iter().map(summary).collect::<Value>(),
            "urls": file.copies.iter().filter(|copy| !copy.url.is_empty()).map(|copy| &*copy.url).collect::<Value>(),
        }),
    )
}

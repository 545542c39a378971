//! `ls`.

use std::{ffi::OsString, os::unix::ffi::OsStringExt};

use clap::Args;
use drover_proto::{Digest, units::Time, v1::*};
use drover_text::word;
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::{Map, Value, json};

use super::collections;
use crate::{
    exit::Outcome,
    output::{Column, named, optional},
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
}

impl Ls {
    pub async fn run(self, session: &mut Session) -> Outcome {
        let columns = self.columns();
        let Self { name, failed, unreadable, .. } = self;
        let names: Vec<Vec<u8>> = match name {
            Some(name) => vec![name.into_vec()],
            None if failed || unreadable => {
                let scopes = session.client.scopes(ListScopesRequest::default());
                scopes.map_ok(|scope| format!("{}:", scope.name).into()).try_collect().await?
            }
            None => return collections::list(session, None, ListCollectionsRequest::default()).await,
        };
        let client = session.client.clone();
        let files_of = |name: Vec<u8>| {
            client.files(ListFilesRequest {
                name: name.into(),
                page_size: 5000,
                failed,
                unreadable,
                ..Default::default()
            })
        };
        session.list(stream::iter(names).flat_map(files_of), file_json, columns).await
    }

    fn columns(&self) -> &'static [Column] {
        if self.failed {
            FAILED
        } else if self.unreadable && !self.long {
            UNREADABLE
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
            "primary": optional(&file.primary),
            "copy_states": copy_states,
            "failures": failures,
            "triggers": file.triggers.iter().map(trigger).collect::<Value>(),
            "trigger_summaries": file.triggers.iter().map(summary).collect::<Value>(),
            "urls": file.copies.iter().filter(|copy| !copy.url.is_empty()).map(|copy| &*copy.url).collect::<Value>(),
        }),
    )
}

//! `ls`.

use std::{ffi::OsString, os::unix::ffi::OsStringExt};

use clap::Args;
use drover_proto::{Digest, Fault, units::Time, v1::*};
use drover_text::{Escaped, word};
use futures::{StreamExt, stream};
use serde_json::{Map, Value, json};

use super::{
    collections,
    matching::{Matching, all_scopes},
};
use crate::{
    args::At,
    exit::Outcome,
    output::{Column, exact_time, named, optional},
    session::Session,
};

#[derive(Args)]
pub struct Ls {
    /// A file, directory, dataset or container, a scope as `scope:`, or a pattern; without it, all datasets and
    /// containers
    name: Option<OsString>,
    /// Only so many levels below the name, with their directories; 1 is what is right in it
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    depth: Option<u32>,
    /// Also show modes, owners, times, the state of each copy, and what each trigger waits for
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
        let Self { name, failed, unreadable, deleted, depth, at: At { at }, .. } = self;
        let request = ListFilesRequest { failed, unreadable, deleted, depth: depth.unwrap_or(0), ..Default::default() };
        if deleted {
            session.check_keeps_history().await?;
        } else if depth.is_some() {
            session.check_is_past_release_1("cannot list by level").await?;
        }
        if let Some(name) = name {
            let (matching, files) = Matching::open(&session.client, &name.into_vec(), at, request).await?;
            session.list(files, file_json, columns).await?;
            return Ok(matching.finish().await);
        }
        if at.is_some() {
            return Err(Fault::invalid("--at needs a name, or a scope as `scope:`").into());
        }
        if !failed && !unreadable && !deleted && depth.is_none() {
            return collections::list(session, None, ListCollectionsRequest::default()).await;
        }
        let client = session.client.clone();
        let files_of = |name: Vec<u8>| client.files(ListFilesRequest { name: name.into(), ..request.clone() });
        session.list(stream::iter(all_scopes(&client).await?).flat_map(files_of), file_json, columns).await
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
const SIZE: Column = Column::file_size("SIZE", "/size");
const SHORT: &[Column] = &[SIZE, Column::text("LOCATIONS", "/locations"), NAME];
const LONG: &[Column] = &[
    Column::text("MODE", "/mode"),
    Column::text("OWNER", "/owner"),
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

pub fn file_json(file: &FileInfo) -> Value {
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
    // A directory may have no record of its own.
    let has_record = file.version != 0;
    let mut row = named(
        &spec.name,
        json!({
            "size": spec.size,
            "digest": Digest::parse(&spec.digest).ok().map(|digest| digest.to_string()),
            "locations": complete.clone().map(|copy| &*copy.location).collect::<Value>(),
            "unreachable": complete.filter(|copy| !copy.online).map(|copy| &*copy.location).collect::<Value>(),
            "kind": spec.kind().noun(),
            "mode": has_record.then(|| format!("{:04o}", spec.mode)),
            "mtime": has_record.then(|| Time(spec.mtime_seconds.saturating_mul(1000)).to_string()),
            "version": format!("{:x}", file.version),
            "ended": exact_time(file.ended_ms),
            "primary": optional(&file.primary),
            "copy_states": copy_states,
            "failures": failures,
            "triggers": file.triggers.iter().map(trigger).collect::<Value>(),
            "trigger_summaries": file.triggers.iter().map(summary).collect::<Value>(),
            "urls": file.copies.iter().filter(|copy| !copy.url.is_empty()).map(|copy| &*copy.url).collect::<Value>(),
        }),
    );
    add_posix_fields(&mut row, &spec);
    row
}

fn name_or_number(identity: &Identity) -> String {
    if identity.name.is_empty() { identity.id.to_string() } else { identity.name.clone() }
}

/// Adds a file's owners, the names of its extended attributes, and the like.
pub fn add_posix_fields(row: &mut Value, spec: &FileSpec) {
    let posix = spec.posix.clone().unwrap_or_default();
    let owners = posix.user.as_ref().zip(posix.group.as_ref());
    row["owner"] = json!(owners.map(|(user, group)| format!("{}:{}", name_or_number(user), name_or_number(group))));
    row["uid"] = json!(posix.user.as_ref().map(|user| user.id));
    row["gid"] = json!(posix.group.as_ref().map(|group| group.id));
    row["xattrs"] = posix.xattrs.iter().map(|xattr| Escaped(&xattr.name).to_string()).collect();
    row["has_acl"] = posix.has_acl().into();
    row["link_group"] = json!((spec.link_group != 0).then(|| format!("{:016x}", spec.link_group)));
    row["author"] = json!(spec.author.as_ref().map(|author| &author.account));
}

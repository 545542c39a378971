//! `rm`.

use std::collections::BTreeMap;

use clap::Args;
use drover_proto::{
    Code, Name, Result,
    limits::BATCH_ITEMS,
    units::{Size, Span},
    v1::*,
};
use drover_text::count;
use futures::{TryStreamExt, future};
use prost::bytes::Bytes;
use serde_json::{Value, json};

use crate::{
    args::{self, DryRun},
    changes,
    exit::Outcome,
    output::named,
    session::Session,
};

#[derive(Args)]
pub struct Rm {
    #[arg(required = true, value_parser = args::name())]
    names: Vec<Name>,
    /// Also remove everything whose name begins with NAME/
    #[arg(short, long)]
    recursive: bool,
    /// Keep no history of them, not even in snapshots, and free their space now; they may be removed already
    #[arg(long)]
    purge: bool,
    /// With --purge, leave the current versions, and free only the old ones
    #[arg(long, requires = "purge")]
    only_old: bool,
    /// Name each file, as --dry-run does
    #[arg(short, long)]
    verbose: bool,
    #[command(flatten)]
    dry_run: DryRun,
}

/// The files that removing a name takes, in order. Members of a dataset whose names lie elsewhere are only detached.
async fn files_of(session: &Session, name: &Name, recursive: bool, deleted: bool) -> Result<Vec<Bytes>> {
    let name = Name::parse_trimmed(name.as_bytes())?;
    let prefix = name.prefix();
    let goes = |file: &Bytes| file == name.as_bytes() || (recursive && file.starts_with(&prefix));
    let request = ListFilesRequest { name: name.to_wire(), deleted, ..ListFilesRequest::default() };
    let listed = session.client.files(request).map_ok(|file| file.spec.unwrap_or_default().name);
    match listed.try_filter(|file| future::ready(goes(file))).try_collect().await {
        // The removal says so itself.
        Err(fault) if fault.code == Code::NotFound => Ok(Vec::new()),
        other => other,
    }
}

impl Rm {
    pub async fn run(self, session: &mut Session) -> Outcome {
        let Self { names, recursive, purge, only_old, verbose, dry_run: DryRun { dry_run } } = self;
        if only_old {
            session.check_keeps_history().await?;
        }
        let mut named_files = BTreeMap::new();
        let names_to_list = if verbose || dry_run { &names[..] } else { &[] };
        for name in names_to_list {
            if purge {
                named_files
                    .extend(files_of(session, name, recursive, true).await?.into_iter().map(|file| (file, "purged")));
            }
            if !only_old {
                named_files
                    .extend(files_of(session, name, recursive, false).await?.into_iter().map(|file| (file, "removed")));
            }
        }
        let mut total = RemoveResponse { kept_for_millis: u64::MAX, ..RemoveResponse::default() };
        for names in names.chunks(BATCH_ITEMS) {
            let names = names.iter().map(Name::to_wire).collect();
            let request = RemoveRequest { names, recursive, dry_run, missing_ok: false, purge, only_old };
            let removed = session.client.remove(request).await?;
            total.files += removed.files;
            total.bytes += removed.bytes;
            total.collections += removed.collections;
            total.rules += removed.rules;
            total.kept += removed.kept;
            total.purged_versions += removed.purged_versions;
            total.purged_snapshots += removed.purged_snapshots;
            total.kept_for_millis = total.kept_for_millis.min(removed.kept_for_millis);
        }

        let RemoveResponse {
            files,
            bytes,
            collections,
            rules,
            kept,
            purged_versions,
            purged_snapshots,
            kept_for_millis,
        } = total;
        let verb = if dry_run { "would remove" } else { "removed" };
        let mut text = format!("{verb} {} of {}", count(files, "file"), Size(bytes));
        if collections > 0 {
            text += &format!(", {}", count(collections, "collection"));
        }
        if rules > 0 {
            text += &format!(", {}", count(rules, "rule"));
        }
        if kept > 0 {
            text += &format!("; kept {} attached from elsewhere", count(kept, "member"));
        }
        if purge {
            let verb = if dry_run { "would purge" } else { "purged" };
            text +=
                &format!("; {verb} {} and {}", count(purged_versions, "version"), count(purged_snapshots, "snapshot"));
        } else if kept_for_millis > 0 && !dry_run {
            text += &format!("; `drover restore` undoes this within {}", Span::from_millis(kept_for_millis));
        }
        for (name, change) in &named_files {
            session.out.line(changes::line(change, name, ""))?;
        }
        let changes = named_files.iter().map(|(name, change)| named(name, json!({ "change": change })));
        let value = json!({
            "changes": (verbose || dry_run).then(|| changes.collect::<Value>()),
            "files": files, "bytes": bytes, "collections": collections, "rules": rules, "kept": kept,
            "purged_versions": purged_versions, "purged_snapshots": purged_snapshots, "dry_run": dry_run,
        });
        session.done(value, text)
    }
}

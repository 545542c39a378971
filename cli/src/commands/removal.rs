//! `rm`.

use clap::Args;
use drover_proto::{
    Name,
    limits::BATCH_ITEMS,
    units::{Size, Span},
    v1::*,
};
use drover_text::count;
use serde_json::json;

use crate::{
    args::{self, DryRun},
    exit::Outcome,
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
    #[command(flatten)]
    dry_run: DryRun,
}

impl Rm {
    pub async fn run(self, session: &mut Session) -> Outcome {
        let Self { names, recursive, purge, only_old, dry_run: DryRun { dry_run } } = self;
        if only_old {
            session.check_keeps_history().await?;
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
        let value = json!({
            "files": files, "bytes": bytes, "collections": collections, "rules": rules, "kept": kept,
            "purged_versions": purged_versions, "purged_snapshots": purged_snapshots, "dry_run": dry_run,
        });
        session.done(value, text)
    }
}

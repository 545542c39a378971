//! `snapshot`.

use clap::Subcommand;
use drover_proto::{Code, Fault, Name, units::Size, v1::*};
use drover_text::count;
use serde_json::{Value, json};

use crate::{
    args::{self, DryRun},
    exit::{Exit, Outcome},
    output::{Column, exact_time},
    session::Session,
};

#[derive(Subcommand)]
pub enum Command {
    /// Label a dataset as it is now, and keep that until the snapshot is removed
    ///
    /// Example: drover snapshot add home:photos before-cleanup
    Add {
        #[arg(value_parser = args::name())]
        name: Name,
        label: String,
    },
    /// List a dataset's snapshots, oldest first
    ///
    /// Example: drover snapshot ls home:photos
    Ls {
        #[arg(value_parser = args::name())]
        name: Name,
    },
    /// Remove a snapshot
    ///
    /// Example: drover snapshot rm home:photos before-cleanup
    Rm {
        #[arg(value_parser = args::name())]
        name: Name,
        label: String,
        #[command(flatten)]
        dry_run: DryRun,
    },
    /// Remove the snapshots that no keep rule keeps; the newest always stays
    ///
    /// Example: drover snapshot prune home:photos --keep last_n=7 --keep 'grid=14x1d|12x30d'
    Prune {
        #[arg(value_parser = args::name())]
        name: Name,
        /// last_n=N, regex=PATTERN, regex!=PATTERN or 'grid=1x1h(keep=all)|24x1h|14x1d'
        #[arg(long, value_name = "RULE", required = true)]
        keep: Vec<String>,
        #[command(flatten)]
        dry_run: DryRun,
    },
}

const COLUMNS: &[Column] = &[
    Column::text("SNAPSHOT", "/label"),
    Column::text("CREATED", "/created"),
    Column::text("BY", "/account"),
    Column::text("FILES", "/files"),
    Column::bytes("SIZE", "/bytes"),
];

pub fn snapshot_json(snapshot: &DatasetSnapshotInfo) -> Value {
    let DatasetSnapshotInfo { label, created_ms, account, files, bytes } = snapshot;
    json!({ "label": label, "created": exact_time(*created_ms), "account": account, "files": files, "bytes": bytes })
}

/// Refuses a label that could not be given to the dataset `name`, which need not exist yet.
pub async fn check_label(session: &Session, name: &Name, label: &str) -> Result<(), Fault> {
    let request = AddDatasetSnapshotRequest { name: name.to_wire(), label: label.into(), dry_run: true };
    match session.client.add_dataset_snapshot(request).await {
        Err(fault) if fault.code != Code::NotFound => Err(fault),
        _ => Ok(()),
    }
}

/// Makes a snapshot, and says so in a line.
pub async fn add(session: &mut Session, name: &Name, label: String) -> anyhow::Result<DatasetSnapshotInfo> {
    let request = AddDatasetSnapshotRequest { name: name.to_wire(), label, dry_run: false };
    let snapshot = session.client.add_dataset_snapshot(request).await?.snapshot.unwrap_or_default();
    let files = count(snapshot.files, "file");
    session.out.line(format_args!(
        "made the snapshot {} of {name}: {files} of {}",
        snapshot.label,
        Size(snapshot.bytes)
    ))?;
    Ok(snapshot)
}

impl Command {
    pub async fn run(self, session: &mut Session) -> Outcome {
        match self {
            Self::Add { name, label } => {
                let snapshot = add(session, &name, label).await?;
                session.out.document(&snapshot_json(&snapshot))?;
                Ok(Exit::Done)
            }
            Self::Ls { name } => {
                let request = ListDatasetSnapshotsRequest { name: name.to_wire(), ..Default::default() };
                session.list(session.client.dataset_snapshots(request), snapshot_json, COLUMNS).await
            }
            Self::Rm { name, label, dry_run: DryRun { dry_run } } => {
                let request = RemoveDatasetSnapshotsRequest {
                    name: name.to_wire(),
                    label: label.clone(),
                    keep: Vec::new(),
                    dry_run,
                };
                session.client.remove_dataset_snapshots(request).await?;
                session.removed("snapshot", &label, dry_run)
            }
            Self::Prune { name, keep, dry_run: DryRun { dry_run } } => {
                let request =
                    RemoveDatasetSnapshotsRequest { name: name.to_wire(), label: String::new(), keep, dry_run };
                let removed = session.client.remove_dataset_snapshots(request).await?.removed;
                let labels: Vec<_> = removed.iter().map(|snapshot| &snapshot.label).collect();
                for label in &labels {
                    session.out.line(label)?;
                }
                let verb = if dry_run { "would remove" } else { "removed" };
                let text = format!("{verb} {} of {name}", count(labels.len() as u64, "snapshot"));
                session.done(json!({ "removed": labels, "dry_run": dry_run }), text)
            }
        }
    }
}

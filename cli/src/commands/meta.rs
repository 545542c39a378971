//! `meta export`, `meta import` and `meta new`. `backups` has `meta backup`.

use std::path::PathBuf;

use clap::Subcommand;
use drover_coordinator::{
    Home, count_records, found_anew, import,
    metadata::{self, Place},
};
use drover_proto::{Context, Fault, v1::ExportMetadataRequest};
use drover_text::Escaped;
use serde_json::json;

use super::backups::Backup;
use crate::{
    args::Global,
    exit::{Exit, Outcome},
    output::Output,
    serve::{Resolved, Target},
    session::Session,
};

#[derive(Subcommand)]
pub enum Command {
    /// Show the catalogue's backups and bring them up to date, or choose where they go
    ///
    /// Example: drover meta backup --on 'h1-ssd|h2-ssd|cloud'
    Backup(Backup),
    /// Write all metadata of a running cluster to a file; keep it as secret as the cluster's keys
    ///
    /// Example: drover meta export drover.meta
    Export { file: PathBuf },
    /// Fill empty metadata from an export, while no coordinator runs on it
    ///
    /// Example: drover meta import drover.meta --dir /var/lib/drover/coordinator --etcd http://127.0.0.1:2379
    Import {
        file: PathBuf,
        #[command(flatten)]
        target: Target,
    },
    /// Found an empty cluster where the metadata is lost and there is no export; every name is given up
    ///
    /// Example: drover meta new --dir /var/lib/drover/coordinator
    New {
        #[command(flatten)]
        target: Target,
    },
}

impl Command {
    pub async fn run(self, global: &Global) -> Outcome {
        match self {
            Self::Backup(backup) => backup.run(&mut Session::open(global)?).await,
            Self::Export { file } => {
                let mut session = Session::open(global)?;
                let mut parts = session.client.export_metadata(ExportMetadataRequest {}).await?;
                let mut whole = Vec::new();
                while let Some(part) = parts.message().await.map_err(Fault::from)? {
                    whole.extend(part.data);
                }
                let whole = prost::bytes::Bytes::from(whole);
                let records = count_records(whole.clone())?;
                drover_trust::files::write_private(&file, whole)?;
                session.done(
                    json!({ "records": records }),
                    format_args!("exported {records} records to {}", Escaped::path(&file)),
                )
            }
            Self::New { target } => {
                let Resolved { dirs, etcd, settings } = target.resolve(global)?;
                let dir = dirs.home;
                let home = Home::open(&dir)?;
                found_anew(metadata::open(&dir, &etcd, &settings).await?, &home).await?;
                home.remember_metadata(&Place::of(&etcd, &settings));
                let text = "founded an empty cluster; each agent must join it with a new token";
                Output::new(global.json).result(&json!({ "dir": dir.to_string_lossy() }), text)?;
                Ok(Exit::Done)
            }
            Self::Import { file, target } => {
                let Resolved { dirs, etcd, settings } = target.resolve(global)?;
                let dir = dirs.home;
                // An import into etcd needs no directory.
                let home = if etcd.is_empty() { Some(Home::open(&dir)?) } else { None };
                let content = std::fs::read(&file).about(Escaped::path(&file))?;
                let records = import(metadata::open(&dir, &etcd, &settings).await?, content.into())
                    .await
                    .about(Escaped::path(&file))?;
                if let Some(home) = home {
                    home.remember_metadata(&Place::Embedded);
                }
                Output::new(global.json)
                    .result(&json!({ "records": records }), format_args!("imported {records} records"))?;
                Ok(Exit::Done)
            }
        }
    }
}

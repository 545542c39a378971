//! `meta export`, `meta import` and `meta new`.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use drover_coordinator::{
    Home, Settings, count_records, found_anew, import,
    metadata::{self, Place},
};
use drover_proto::{Context, Fault, Result, v1::ExportMetadataRequest};
use drover_text::Escaped;
use serde_json::json;

use crate::{
    args::Global,
    config,
    exit::{Exit, Outcome},
    output::Output,
    session::Session,
};

#[derive(Subcommand)]
pub enum Command {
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

/// The metadata to write to.
#[derive(Args)]
pub struct Target {
    /// The directory of the coordinator, or of `drover up`
    #[arg(long)]
    dir: Option<PathBuf>,
    /// Write to this etcd, and not to the directory
    #[arg(long, value_name = "URL", value_delimiter = ',')]
    etcd: Vec<String>,
    /// A coordinator's setting, such as etcd.prefix
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

/// A [`Target`], with the coordinator's settings file taken into account.
struct Resolved {
    dir: PathBuf,
    etcd: Vec<String>,
    settings: Settings,
}

impl Target {
    fn resolve(self, global: &Global) -> Result<Resolved> {
        let (mut layers, dir) = crate::serve::layers(global, self.dir, "coordinator.toml", &self.set)?;
        let etcd = layers.texts("etcd.urls", self.etcd);
        let settings = layers.settings()?;
        layers.ignore(&["listen", "log", "log_format"]);
        layers.finish()?;
        let dir = dir.map_or_else(|| config::user_dir("XDG_DATA_HOME", ".local/share"), Ok)?;
        let dir = if Home::exists(&dir.join("coordinator")) { dir.join("coordinator") } else { dir };
        Ok(Resolved { dir, etcd, settings })
    }
}

impl Command {
    pub async fn run(self, global: &Global) -> Outcome {
        match self {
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
                let Resolved { dir, etcd, settings } = target.resolve(global)?;
                let home = Home::open(&dir)?;
                found_anew(metadata::open(&dir, &etcd, &settings).await?, &home).await?;
                home.remember_metadata(&Place::of(&etcd, &settings));
                let text = "founded an empty cluster; each agent must join it with a new token";
                Output::new(global.json).result(&json!({ "dir": dir.to_string_lossy() }), text)?;
                Ok(Exit::Done)
            }
            Self::Import { file, target } => {
                let Resolved { dir, etcd, settings } = target.resolve(global)?;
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

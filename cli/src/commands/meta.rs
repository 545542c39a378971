//! `meta export` and `meta import`.

use std::path::PathBuf;

use clap::Subcommand;
use drover_coordinator::{Home, metadata};
use drover_proto::{Context, Fault, text::Escaped, v1::ExportMetadataRequest};
use serde_json::json;

use super::{Outcome, Session};
use crate::{Exit, args::Global, config, output::Output};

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
        /// The directory of the coordinator, or of `drover up`
        #[arg(long)]
        dir: Option<PathBuf>,
        /// Import into this etcd, and not into the directory
        #[arg(long, value_name = "URL", value_delimiter = ',')]
        etcd: Vec<String>,
        /// A coordinator's setting, such as etcd.prefix
        #[arg(long, value_name = "KEY=VALUE")]
        set: Vec<String>,
    },
}

impl Command {
    pub async fn run(self, global: &Global) -> Outcome {
        match self {
            Self::Export { file } => {
                let mut session = Session::open(global)?;
                let (mut parts, mut whole) =
                    (session.client.export_metadata(ExportMetadataRequest {}).await?, Vec::new());
                while let Some(part) = parts.message().await.map_err(Fault::from)? {
                    whole.extend(part.data);
                }
                let whole = prost::bytes::Bytes::from(whole);
                let records = metadata::export::decode(whole.clone())?.len();
                drover_trust::files::write_private(&file, whole)?;
                session.done(
                    json!({ "records": records }),
                    format_args!("exported {records} records to {}", Escaped::path(&file)),
                )
            }
            Self::Import { file, dir, etcd, set } => {
                let (mut layers, dir) = crate::serve::layers(global, dir, "coordinator.toml", &set)?;
                let (etcd, settings) = (layers.texts("etcd.urls", etcd), layers.settings()?);
                layers.ignore(&["listen", "log", "log_format"]);
                layers.finish()?;
                let dir = dir.map_or_else(|| config::user_dir("XDG_DATA_HOME", ".local/share"), Ok)?;
                let dir = if Home::exists(&dir.join("coordinator")) { dir.join("coordinator") } else { dir };
                if etcd.is_empty() {
                    Home::open(&dir)?;
                }
                let content = std::fs::read(&file).about(Escaped::path(&file))?;
                let records = metadata::export::import(metadata::open(&dir, &etcd, &settings).await?, content.into())
                    .await
                    .about(Escaped::path(&file))?;
                Output::new(global.json)
                    .result(&json!({ "records": records }), format_args!("imported {records} records"))?;
                Ok(Exit::Done)
            }
        }
    }
}

//! The places that commands read with no cluster: dumps' roots, and the stores and buckets that have the catalogue's
//! backups.

use std::{ffi::OsStr, sync::Arc};

use async_trait::async_trait;
use clap::Args;
use drover_agent::BackupFolder;
use drover_coordinator::{
    metadata::backup::Folder,
    offline::{Catalogue, FoundBackup, Search},
};
use drover_proto::{Context, Fault, Result, v1::DumpRoot};
use drover_text::printable;
use prost::bytes::Bytes;

use crate::output;

#[derive(Args, Clone, Default)]
pub struct Server {
    /// The S3 server of an s3:// URL, if it is not AWS; a dump or load takes that of a location in the same bucket
    #[arg(long, value_name = "URL")]
    endpoint: Option<String>,
    /// The region of an s3:// URL
    #[arg(long)]
    region: Option<String>,
}

fn is_s3(text: &OsStr) -> bool {
    text.as_encoded_bytes().starts_with(b"s3://")
}

impl Server {
    pub fn root(&self, text: &OsStr) -> Result<DumpRoot> {
        if !is_s3(text) && (self.endpoint.is_some() || self.region.is_some()) {
            return Err(Fault::invalid("--endpoint and --region are for an s3:// root"));
        }
        self.any_root(text)
    }

    fn any_root(&self, text: &OsStr) -> Result<DumpRoot> {
        let is_url = text.to_string_lossy().contains("://");
        let path = if is_url { text.into() } else { std::path::absolute(text).about("the root")? };
        Ok(DumpRoot {
            url: path.into_os_string().into_string().map_err(|_| Fault::invalid("a root must be UTF-8"))?,
            endpoint: self.endpoint.clone().unwrap_or_default(),
            region: self.region.clone().unwrap_or_default(),
            location: String::new(),
        })
    }
}

struct DirectFolder(BackupFolder);

#[async_trait]
impl Folder for DirectFolder {
    fn place(&self) -> String {
        self.0.place()
    }

    async fn list(&self) -> Result<Vec<String>> {
        self.0.list().await
    }

    async fn read(&self, name: &str) -> Result<Bytes> {
        self.0.read(name).await
    }
}

/// Which of the backups that are found is used. The default is the newest.
#[derive(Args, Default)]
pub struct BackupChoice {
    /// Use the backups of this cluster, where several have shared a store
    #[arg(long, value_name = "ID")]
    cluster: Option<String>,
    /// Use this backup, and not the newest
    #[arg(long, value_name = "ID")]
    backup: Option<String>,
    #[command(flatten)]
    server: Server,
}

/// A catalogue, and what else has come up in the search for it.
pub struct Chosen {
    pub catalogue: Catalogue,
    pub found: Vec<FoundBackup>,
    /// Why a newer one may exist, a line each.
    pub problems: Vec<String>,
}

impl BackupChoice {
    /// A source that cannot be read does not stop the others. The problems are printed as warnings.
    pub async fn load(&self, sources: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Result<Chosen> {
        let mut search = Search::default();
        for source in sources {
            let root = self.server.any_root(source.as_ref())?;
            match BackupFolder::find(&root, &drover_agent::Settings::default()).await {
                Ok(folders) => {
                    for folder in folders {
                        search.add(Arc::new(DirectFolder(folder))).await;
                    }
                }
                Err(fault) => search.problems.push(format!("{}: {fault}", printable(&root.shown()))),
            }
        }
        let loaded = async {
            search.narrow(self.cluster.as_deref(), self.backup.as_deref())?;
            search.load_best().await
        };
        let loaded = loaded.await;
        for other in loaded.iter().flat_map(|catalogue| &catalogue.left_out) {
            search.problems.push(format!(
                "the backup {} in {} has changes up to {} that are left out",
                other.id(),
                other.place(),
                other.time()
            ));
        }
        output::warn(&search.problems);
        Ok(Chosen { catalogue: loaded?, found: search.found, problems: search.problems })
    }
}

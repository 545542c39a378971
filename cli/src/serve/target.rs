//! The arguments that name a coordinator's metadata, for the commands that write it while no coordinator runs.

use std::path::PathBuf;

use clap::Args;
use drover_coordinator::Settings;
use drover_proto::Result;

use super::{dirs::CoordinatorDirs, process::layers};
use crate::{args::Global, config};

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
pub struct Resolved {
    pub dirs: CoordinatorDirs,
    pub etcd: Vec<String>,
    pub settings: Settings,
}

impl Target {
    pub fn resolve(self, global: &Global) -> Result<Resolved> {
        let (mut layers, dir) = layers(global, self.dir, "coordinator.toml", &self.set)?;
        let etcd = layers.texts("etcd.urls", self.etcd);
        let settings = layers.settings()?;
        layers.ignore(&["listen", "log", "log_format"]);
        layers.finish()?;
        let dir = dir.map_or_else(|| config::user_dir("XDG_DATA_HOME", ".local/share"), Ok)?;
        Ok(Resolved { dirs: CoordinatorDirs::of(dir), etcd, settings })
    }
}

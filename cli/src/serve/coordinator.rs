//! `drover coordinator`.

use std::{
    net::{Ipv4Addr, SocketAddr},
    path::Path,
};

use clap::{Args, Subcommand};
use drover_client::Client;
use drover_coordinator::{Coordinator, Options};
use drover_proto::{Result, v1::RemoveCoordinatorRequest};
use serde_json::json;

use super::{
    dirs::remember_address,
    process::{Process, Started, announce, required, stop_signal},
};
use crate::{
    args::Global,
    config::{self, client::LOCAL_COORDINATOR},
    output::Output,
};

#[derive(Args)]
pub struct CoordinatorOptions {
    #[command(flatten)]
    pub process: Process,
    /// Keep metadata in this etcd, and not in the directory
    #[arg(long, value_name = "URL", value_delimiter = ',')]
    pub etcd: Vec<String>,
}

#[derive(Subcommand)]
pub enum CoordinatorCommand {
    /// Forget a retired coordinator, so that status no longer lists it as down
    ///
    /// Example: drover coordinator rm c3:7400
    Rm {
        /// As status shows it
        address: String,
    },
}

impl CoordinatorOptions {
    pub async fn run(self, global: &Global) -> Result<()> {
        let Started { mut layers, dir, listen } = self.process.start(global, "coordinator.toml")?;
        let etcd = layers.texts("etcd.urls", self.etcd);
        let settings = layers.settings()?;
        layers.finish()?;
        let dir = required(dir, "dir")?;
        let listen = listen.unwrap_or_else(|| "0.0.0.0:7400".into());
        let stop = stop_signal()?;
        let coordinator = Coordinator::open(Options { dir: dir.clone(), listen, etcd, settings }).await?;
        let mut address = coordinator.address();
        if address.ip().is_unspecified() {
            address.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        remember_address(&dir, address);
        // Either client file may be missing, or another user's.
        let _ = point_clients_here(&dir, address);
        announce(format_args!("ready: coordinator at {}", coordinator.address()));
        coordinator.run(stop).await
    }
}

/// If `init` was given no address, it wrote the default one into two client files. This gives them the real one.
fn point_clients_here(dir: &Path, address: SocketAddr) -> Result<()> {
    let address = address.to_string();
    let own_file = dir.join("client.toml");
    let own_ca = config::client::read_file(&own_file)?.ca;
    for path in [own_file, config::client::default_path()?] {
        let mut client = config::client::read_file(&path)?;
        if client.ca == own_ca && client.coordinators == [LOCAL_COORDINATOR] && address != LOCAL_COORDINATOR {
            client.coordinators = vec![address.clone()];
            config::client::write(&path, &client)?;
        }
    }
    Ok(())
}

impl CoordinatorCommand {
    pub async fn run(self, global: &Global) -> anyhow::Result<()> {
        let Self::Rm { address } = self;
        let client = Client::new(&config::client::load(global)?)?;
        client.remove_coordinator(RemoveCoordinatorRequest { address: address.clone() }).await?;
        let text = format!("removed coordinator {address}");
        Ok(Output::new(global.json).result(&json!({ "removed": address }), text)?)
    }
}

//! `drover agent`, without a subcommand.

use std::path::PathBuf;

use clap::Args;
use drover_agent::{Agent, Allowed, Options};
use drover_proto::Result;

use super::process::{Process, Started, announce, required, stop_signal};
use crate::args::Global;

#[derive(Args)]
pub struct AgentOptions {
    #[command(flatten)]
    process: Process,
    /// Its name in the cluster
    #[arg(long)]
    name: Option<String>,
    /// Where others reach it, if not where it listens
    #[arg(long, value_name = "ADDR")]
    advertise: Option<String>,
    /// A token from `drover token add --join`, needed once; DROVER_JOIN keeps it out of the process list
    #[arg(long, value_name = "TOKEN")]
    join: Option<String>,
    /// A directory that it may use, besides its own
    #[arg(long, value_name = "PATH")]
    allow: Vec<PathBuf>,
    /// A ZFS dataset that it may use, with those below it
    #[arg(long, value_name = "DATASET")]
    allow_zfs: Vec<String>,
}

impl AgentOptions {
    pub async fn run(self, global: &Global) -> Result<()> {
        let Started { mut layers, dir, listen } = self.process.start(global, "agent.toml")?;
        let name = layers.text("name", self.name)?;
        let advertise = layers.text("advertise", self.advertise)?;
        let coordinators = layers.texts("coordinator", global.coordinator.clone());
        let join = layers.text("join", self.join)?;
        let allowed = Allowed {
            paths: layers.list("allow", self.allow, |path, base| base.join(path)),
            datasets: layers.texts("allow_zfs", self.allow_zfs),
        };
        let settings = layers.settings()?;
        layers.finish()?;

        required(coordinators.first(), "coordinator")?;
        let dir = required(dir, "dir")?;
        let name = required(name, "name")?;
        let listen = listen.unwrap_or_else(|| "0.0.0.0:7401".into());
        let join = join.filter(|token| !token.is_empty()).map(|token| token.parse()).transpose()?;
        let options = Options { dir, name: name.clone(), listen, advertise, coordinators, join, allowed, settings };

        let stop = stop_signal()?;
        let Some(agent) = stop.run_until_cancelled(Agent::open(options)).await.transpose()? else { return Ok(()) };
        announce(format_args!("ready: agent {name} at {}", agent.address()));
        agent.run(stop).await
    }
}

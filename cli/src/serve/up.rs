//! `drover up`: a coordinator and its agents in one process, on loopback.

use std::{path::Path, time::Duration};

use clap::Args;
use drover_agent::{Agent, Allowed};
use drover_client::{Client, Config};
use drover_coordinator::{Coordinator, Home};
use drover_proto::{Fault, Result, v1::*};
use drover_text::Escaped;
use drover_trust::files;
use futures::TryStreamExt;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::{LOCAL_COORDINATOR, Metadata, Process};
use crate::{args::Global, config};

const ANY_PORT: &str = "127.0.0.1:0";

#[derive(Args)]
pub struct Up {
    #[command(flatten)]
    process: Process,
    #[command(flatten)]
    metadata: Metadata,
    /// How many agents to run, each with a location of its own name; the default is 3, or as many as before
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=256))]
    agents: Option<u16>,
}

/// The address that was used last time if it is free, so that a transfer which was cut can go on, or else `otherwise`.
fn free_address(remembered: &Path, otherwise: &[&str]) -> String {
    let last = files::read(remembered).ok().map(|text| text.trim().to_owned());
    let mut choices = last.into_iter().chain(otherwise.iter().map(|address| (*address).into()));
    choices.find(|address: &String| std::net::TcpListener::bind(address).is_ok()).unwrap_or_else(|| ANY_PORT.into())
}

/// A full disk must not keep the cluster from starting, since removing files is the cure.
fn remember(path: &Path, address: std::net::SocketAddr) {
    if files::read(path).ok() != Some(address.to_string()) {
        let _ = files::write_private(path, address.to_string());
    }
}

impl Up {
    pub async fn run(mut self, global: &Global) -> Result<()> {
        let is_default =
            self.process.dir.is_none() && global.config.is_none() && std::env::var_os("DROVER_DIR").is_none();
        if is_default {
            self.process.dir = Some(config::user_dir("XDG_DATA_HOME", ".local/share")?);
        }
        let (mut layers, dir, listen) = self.process.start(global, "up.toml")?;
        let (etcd, settings, agent_settings) =
            (layers.texts("etcd.urls", self.metadata.etcd), layers.settings()?, layers.settings()?);
        layers.finish()?;
        let dir = std::path::absolute(super::required(dir, "dir")?)?;
        let (home, client_file) = (dir.join("coordinator"), dir.join("client.toml"));
        if !Home::exists(&home) {
            Home::init(&home, None, |ca, token| {
                config::client::write(&client_file, &Config::new(Vec::new(), ca.into(), token.reveal()))
            })?;
        }
        let listen = match listen {
            Some(listen) if listen != ANY_PORT => listen,
            Some(_) => free_address(&home.join("address"), &[]),
            None => free_address(&home.join("address"), &[LOCAL_COORDINATOR]),
        };
        let stop = super::stop_signal()?;
        let coordinator =
            Coordinator::open(drover_coordinator::Options { dir: home.clone(), listen, etcd, settings }).await?;
        remember(&home.join("address"), coordinator.address());
        let mut client = config::client::read_file(&client_file)?;
        if client.coordinators != [coordinator.address().to_string()] {
            client.coordinators = vec![coordinator.address().to_string()];
            config::client::write(&client_file, &client)?;
        }
        if is_default {
            super::make_default(&client)?;
        }
        // After a kill, etcd keeps the old lease for some seconds.
        client.patience = Duration::from_secs(60);

        let before = (1..).take_while(|number| dir.join(format!("agents/a{number}")).exists()).count();
        let count = self.agents.map_or(if before == 0 { 3 } else { before }, usize::from);
        let fleet = Fleet {
            client: Client::new(&client)?,
            config: client,
            dir: &dir,
            settings: agent_settings,
            stop: stop.clone(),
        };
        let mut serving = tokio::spawn(coordinator.run(stop.clone()));
        let joined = |result: Result<Result<()>, tokio::task::JoinError>| {
            result.unwrap_or_else(|error| Err(Fault::internal(error.to_string())))
        };
        let agents = async {
            let mut agents = fleet.start(count).await?;
            let (address, file) = (&fleet.config.coordinators[0], Escaped::path(&client_file));
            super::announce(format_args!("status page: {}", crate::commands::page_link(address, &fleet.config.token)?));
            super::announce(format_args!(
                "ready: {count} agents and a coordinator at {address}; the client's settings are in {file}"
            ));
            agents.join_next().await.map_or(Ok(()), joined)
        };
        tokio::select! {
            result = &mut serving => joined(result),
            result = agents => {
                stop.cancel();
                result.and(joined(serving.await))
            }
        }
    }
}

struct Fleet<'a> {
    client: Client,
    config: Config,
    dir: &'a Path,
    settings: drover_agent::Settings,
    stop: CancellationToken,
}

impl Fleet<'_> {
    /// Returns once every agent has said how its locations are.
    async fn start(&self, count: usize) -> Result<JoinSet<Result<()>>> {
        let known: Vec<_> =
            self.client.agents(ListAgentsRequest::default()).map_ok(|agent| agent.name).try_collect().await?;
        let (names, mut agents) = ((1..=count).map(|number| format!("a{number}")).collect::<Vec<_>>(), JoinSet::new());
        let mut new = Vec::new();
        for name in &names {
            let dir = self.dir.join("agents").join(name);
            // One that had its location and is now unknown has been removed, or belongs with other metadata.
            if dir.join("located").exists() && known.is_empty() {
                return Err(Fault::refused(format!(
                    "{0} has agents that the metadata does not know; give the same --etcd as before, restore it with `drover meta import`, or move {0}/agents away to start empty",
                    Escaped::path(self.dir)
                )));
            }
            if !dir.join("located").exists() || known.contains(name) {
                agents.spawn(self.open(name, &dir, known.contains(name)).await?.run(self.stop.clone()));
                new.extend((!dir.join("located").exists()).then_some((name, dir)));
            }
        }
        let is_settled = |at: &LocationInfo| {
            at.online || at.trouble.is_some() || !at.spec.as_ref().is_some_and(|spec| names.contains(&spec.agent))
        };
        loop {
            let listed: Vec<_> = self.client.agents(ListAgentsRequest::default()).try_collect().await?;
            let locations: Vec<_> = self.client.locations(ListLocationsRequest::default()).try_collect().await?;
            if listed.iter().all(|agent| agent.online || !names.contains(&agent.name))
                && locations.iter().all(is_settled)
            {
                break;
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        for (name, dir) in new {
            self.add_location(name, &dir).await?;
        }
        Ok(agents)
    }

    async fn open(&self, name: &str, dir: &Path, known: bool) -> Result<Agent> {
        let mut join = None;
        if !known || !Agent::has_joined(dir) {
            let request = AddTokenRequest {
                join: true,
                replace_agent: if known { name.into() } else { String::new() },
                ..AddTokenRequest::default()
            };
            join = Some(self.client.add_token(request).await?.token.parse()?);
        }
        let agent = Agent::open(drover_agent::Options {
            dir: dir.into(),
            name: name.into(),
            listen: free_address(&dir.join("address"), &[]),
            advertise: None,
            coordinators: self.config.coordinators.clone(),
            join,
            allowed: Allowed { paths: vec!["/".into()], datasets: vec![String::new()] },
            settings: self.settings.clone(),
        })
        .await?;
        remember(&dir.join("address"), agent.address());
        Ok(agent)
    }

    /// Only once, so that a location which the user has removed stays removed.
    async fn add_location(&self, name: &str, dir: &Path) -> Result<()> {
        let path =
            dir.join("store").into_os_string().into_string().map_err(|_| Fault::invalid("--dir must be UTF-8"))?;
        let backend = Some(Backend { kind: Some(backend::Kind::Disk(DiskBackend { path })) });
        let spec = Some(LocationSpec { name: name.into(), agent: name.into(), backend, ..LocationSpec::default() });
        match self.client.add_location(AddLocationRequest { spec }).await {
            Err(fault) if fault.code != tonic::Code::AlreadyExists => Err(fault),
            _ => files::write_private(&dir.join("located"), ""),
        }
    }
}

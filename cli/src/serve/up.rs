//! `drover up`: a coordinator and its agents in one process, on loopback.

use std::{path::Path, time::Duration};

use clap::Args;
use drover_agent::{Agent, Allowed};
use drover_client::{Client, Config};
use drover_coordinator::{Coordinator, Home};
use drover_proto::{Code, Context, Fault, Result, v1::*};
use drover_text::Escaped;
use drover_trust::files;
use futures::TryStreamExt;
use tokio::task::{JoinError, JoinSet};
use tokio_util::sync::CancellationToken;

use super::{
    coordinator::CoordinatorOptions,
    dirs::{CoordinatorDirs, last_address, remember_address},
    process::{Started, announce, required, stop_signal},
    rebuild,
};
use crate::{
    args::Global,
    config::{self, client::LOCAL_COORDINATOR},
    sources::BackupChoice,
    status_page,
};

const ANY_PORT: &str = "127.0.0.1:0";
const DEFAULT_AGENTS: usize = 3;
/// The file in an agent's directory that says that its location has been added.
const LOCATED_FILE: &str = "located";

#[derive(Args)]
pub struct Up {
    #[command(flatten)]
    options: CoordinatorOptions,
    /// How many agents to run, each with a location of its own name; the default is 3, or as many as before
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=256))]
    agents: Option<u16>,
    /// First rebuild the coordinator from the backups in the agents' stores, if its directory or metadata is lost
    #[arg(long)]
    recover: bool,
}

/// Chooses where the process in `dir` listens. It prefers the address of last time, so that a transfer which was cut
/// can go on, then `default`, and then any port.
fn free_address(dir: &Path, default: Option<&str>) -> String {
    let last = last_address(dir);
    let mut choices = [last.as_deref(), default].into_iter().flatten();
    choices.find(|address| std::net::TcpListener::bind(address).is_ok()).unwrap_or(ANY_PORT).into()
}

/// As many agents as `dir` has had before, or the default.
fn usual_agent_count(dir: &Path) -> usize {
    match (1..).take_while(|number| dir.join(format!("agents/a{number}")).exists()).count() {
        0 => DEFAULT_AGENTS,
        count => count,
    }
}

fn task_result(joined: Result<Result<()>, JoinError>) -> Result<()> {
    joined.unwrap_or_else(|error| Err(Fault::internal(error.to_string())))
}

fn has_unknown_agents(dir: &Path) -> Fault {
    Fault::refused(format!(
        "{0} has agents that the metadata does not know; give the same --etcd as before, rebuild it with --recover, \
         restore it with `drover meta import`, or move {0}/agents away to start empty",
        Escaped::path(dir)
    ))
}

/// Metadata that is there is left as it is, so the flag does no harm at a later start.
async fn recover(
    dir: &Path,
    dirs: &CoordinatorDirs,
    etcd: &[String],
    settings: &drover_coordinator::Settings,
) -> Result<()> {
    let agents = std::fs::read_dir(dir.join("agents")).about(Escaped::path(&dir.join("agents")))?;
    let stores = agents.flatten().map(|agent| agent.path().join("store")).filter(|store| store.exists());
    let catalogue = BackupChoice::default().load(stores).await?.catalogue;
    let description = rebuild::describe(&catalogue);
    match rebuild::rebuild(catalogue, dirs, etcd, settings, &[]).await {
        Ok(_) => announce(format_args!("recovered {description}")),
        Err(fault) if fault.code == Code::AlreadyExists && Home::exists(&dirs.home) => {
            announce("the metadata is there, so nothing was recovered")
        }
        Err(fault) => return Err(fault),
    }
    Ok(())
}

impl Up {
    pub async fn run(self, global: &Global) -> Result<()> {
        let CoordinatorOptions { mut process, etcd } = self.options;
        let is_default = process.dir.is_none() && global.config.is_none() && std::env::var_os("DROVER_DIR").is_none();
        if is_default {
            process.dir = Some(config::user_dir("XDG_DATA_HOME", ".local/share")?);
        }
        let Started { mut layers, dir, listen } = process.start(global, "up.toml")?;
        let etcd = layers.texts("etcd.urls", etcd);
        let settings = layers.settings()?;
        let agent_settings = layers.settings()?;
        layers.finish()?;

        let dir = std::path::absolute(required(dir, "dir")?)?;
        let dirs = CoordinatorDirs::in_up(&dir);
        if self.recover {
            recover(&dir, &dirs, &etcd, &settings).await?;
        }
        let CoordinatorDirs { home, client_file } = dirs;
        if !Home::exists(&home) {
            if dir.join("agents/a1").join(LOCATED_FILE).exists() {
                return Err(has_unknown_agents(&dir));
            }
            Home::init(&home, None, |ca, token| {
                config::client::write(&client_file, &Config::new(Vec::new(), ca.into(), token.reveal()))
            })?;
        }
        let listen = match listen {
            Some(listen) if listen != ANY_PORT => listen,
            Some(_) => free_address(&home, None),
            None => free_address(&home, Some(LOCAL_COORDINATOR)),
        };
        let stop = stop_signal()?;
        let coordinator =
            Coordinator::open(drover_coordinator::Options { dir: home.clone(), listen, etcd, settings }).await?;
        remember_address(&home, coordinator.address());

        let address = coordinator.address().to_string();
        let mut client_config = config::client::read_file(&client_file)?;
        if client_config.coordinators != [address.as_str()] {
            client_config.coordinators = vec![address.clone()];
            config::client::write(&client_file, &client_config)?;
        }
        if is_default {
            config::client::make_default(&client_config)?;
        }
        // After a kill, etcd keeps the old lease for some seconds.
        client_config.patience = Duration::from_secs(60);

        let count = self.agents.map_or_else(|| usual_agent_count(&dir), usize::from);
        let fleet = Fleet {
            client: Client::new(&client_config)?,
            config: client_config,
            dir: &dir,
            settings: agent_settings,
            stop: stop.clone(),
        };
        let mut coordinator_task = tokio::spawn(coordinator.run(stop.clone()));
        let until_an_agent_ends = async {
            let mut agents = fleet.start(count).await?;
            announce(format_args!("status page: {}", status_page::link(&address, &fleet.config.token)?.url));
            announce(format_args!(
                "ready: {count} agents and a coordinator at {address}; the client's settings are in {}",
                Escaped::path(&client_file)
            ));
            agents.join_next().await.map_or(Ok(()), task_result)
        };
        tokio::select! {
            joined = &mut coordinator_task => task_result(joined),
            result = until_an_agent_ends => {
                stop.cancel();
                result.and(task_result(coordinator_task.await))
            }
        }
    }
}

/// Starts the agents of `drover up`.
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
        let names: Vec<_> = (1..=count).map(|number| format!("a{number}")).collect();
        let mut agents = JoinSet::new();
        let mut without_location = Vec::new();
        for name in &names {
            let dir = self.dir.join("agents").join(name);
            let had_location = dir.join(LOCATED_FILE).exists();
            // An agent that had its location and is now unknown has been removed, or belongs with other metadata.
            if had_location && known.is_empty() {
                return Err(has_unknown_agents(self.dir));
            }
            let is_known = known.contains(name);
            if had_location && !is_known {
                continue;
            }
            let agent = self.open(name, &dir, is_known).await?;
            agents.spawn(agent.run(self.stop.clone()));
            if !had_location {
                without_location.push((name, dir));
            }
        }
        self.wait_until_reported(&names).await?;
        for (name, dir) in without_location {
            self.add_location(name, &dir).await?;
        }
        Ok(agents)
    }

    /// Waits until these agents are online, and each of their locations is online or has said why not.
    async fn wait_until_reported(&self, names: &[String]) -> Result<()> {
        let is_silent_agent = |agent: &AgentInfo| names.contains(&agent.name) && !agent.online;
        let is_silent_location = |location: &LocationInfo| {
            let is_ours = location.spec.as_ref().is_some_and(|spec| names.contains(&spec.agent));
            is_ours && !location.online && location.trouble.is_none()
        };
        loop {
            let agents: Vec<_> = self.client.agents(ListAgentsRequest::default()).try_collect().await?;
            let locations: Vec<_> = self.client.locations(ListLocationsRequest::default()).try_collect().await?;
            if !agents.iter().any(is_silent_agent) && !locations.iter().any(is_silent_location) {
                return Ok(());
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    async fn open(&self, name: &str, dir: &Path, is_known: bool) -> Result<Agent> {
        let mut join = None;
        if !is_known || !Agent::has_joined(dir, &self.config.ca) {
            let request = AddTokenRequest {
                join: true,
                replace_agent: if is_known { name.into() } else { String::new() },
                ..AddTokenRequest::default()
            };
            join = Some(self.client.add_token(request).await?.token.parse()?);
        }
        let agent = Agent::open(drover_agent::Options {
            dir: dir.into(),
            name: name.into(),
            listen: free_address(dir, None),
            advertise: None,
            coordinators: self.config.coordinators.clone(),
            join,
            allowed: Allowed { paths: vec!["/".into()], datasets: vec![String::new()] },
            settings: self.settings.clone(),
        })
        .await?;
        remember_address(dir, agent.address());
        Ok(agent)
    }

    /// It is done only once for each agent, so that a location which the user has removed stays removed.
    async fn add_location(&self, name: &str, dir: &Path) -> Result<()> {
        let path =
            dir.join("store").into_os_string().into_string().map_err(|_| Fault::invalid("--dir must be UTF-8"))?;
        let backend = Some(Backend { kind: Some(backend::Kind::Disk(DiskBackend { path })) });
        let spec = Some(LocationSpec { name: name.into(), agent: name.into(), backend, ..LocationSpec::default() });
        match self.client.add_location(AddLocationRequest { spec }).await {
            Err(fault) if fault.code != Code::AlreadyExists => Err(fault),
            _ => files::write_private(&dir.join(LOCATED_FILE), ""),
        }
    }
}

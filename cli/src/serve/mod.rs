//! The commands that run or set up a cluster's processes, and so need no client.

mod up;

use std::{io::IsTerminal, path::PathBuf};

use clap::{Args, Subcommand, ValueEnum};
use drover_agent::{Agent, Allowed};
use drover_client::{Client, Config};
use drover_coordinator::{Coordinator, Home};
use drover_proto::{Fault, Result, v1::RemoveCoordinatorRequest};
use drover_text::Escaped;
use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tracing_subscriber::EnvFilter;

use crate::{
    args::Global,
    config::{self, Layers},
    output::{self, Output},
};

const LOCAL_COORDINATOR: &str = "127.0.0.1:7400";

#[derive(Subcommand)]
pub enum Command {
    /// Run a whole cluster on this machine, in the foreground
    ///
    /// Example: drover up --agents 3
    Up(up::Up),
    /// Make a cluster's CA and its first admin's credentials
    ///
    /// Example: drover init --dir /var/lib/drover/coordinator --coordinator hub:7400
    Init {
        /// The coordinator's directory
        #[arg(long, env = "DROVER_DIR")]
        dir: PathBuf,
        /// Trust this CA, and issue no certificates
        #[arg(long, value_name = "FILE")]
        ca: Option<PathBuf>,
    },
    /// Run a coordinator, or with a subcommand look after the cluster's coordinators
    ///
    /// Example: drover coordinator --dir /var/lib/drover/coordinator --listen 0.0.0.0:7400
    Coordinator {
        #[command(flatten)]
        process: Process,
        #[command(flatten)]
        metadata: Metadata,
        #[command(subcommand)]
        manage: Option<CoordinatorCommand>,
    },
    /// Run an agent, or with a subcommand look after the cluster's agents
    ///
    /// Example: drover agent --dir /var/lib/drover/agent --name h1 --coordinator hub:7400 --join TOKEN --allow /srv
    Agent {
        #[command(flatten)]
        options: AgentOptions,
        #[command(subcommand)]
        manage: Option<crate::commands::AgentCommand>,
    },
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

#[derive(Clone, Copy, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

/// What every long-running command takes.
#[derive(Args)]
pub struct Process {
    /// Where it keeps its state
    #[arg(long)]
    dir: Option<PathBuf>,
    /// host:port; port 0 picks a free one
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// Change one of the settings below
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// How to log to stderr; DROVER_LOG sets the level, such as debug
    #[arg(long)]
    log_format: Option<LogFormat>,
}

#[derive(Args)]
pub struct Metadata {
    /// Keep metadata in this etcd, and not in the directory
    #[arg(long, value_name = "URL", value_delimiter = ',')]
    etcd: Vec<String>,
}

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

/// Adds each process's settings to its help.
pub fn with_settings_help(command: clap::Command) -> clap::Command {
    let (coordinator, agent) =
        (config::describe::<drover_coordinator::Settings>(), config::describe::<drover_agent::Settings>());
    let both = format!("{coordinator}{agent}");
    let mut lists = [("up", both), ("coordinator", coordinator), ("agent", agent)]
        .into_iter()
        .collect::<std::collections::HashMap<_, _>>();
    command.mut_subcommands(|inner| match lists.remove(inner.get_name()) {
        Some(list) => {
            let example = inner.get_after_help().map(ToString::to_string).unwrap_or_default();
            inner.after_long_help(format!("{example}\n\nSettings, with their defaults:\n{list}"))
        }
        None => inner,
    })
}

fn required<T>(value: Option<T>, flag: &str) -> Result<T> {
    value.ok_or_else(|| Fault::invalid(format!("--{flag} is needed, or `{flag}` in the settings file")))
}

/// Reads the settings file that `--config` names, or else `name` in the directory if it is there.
pub fn layers(global: &Global, dir: Option<PathBuf>, name: &str, set: &[String]) -> Result<(Layers, Option<PathBuf>)> {
    let dir = dir.or_else(|| std::env::var_os("DROVER_DIR").filter(|dir| !dir.is_empty()).map(Into::into));
    let file = global.config.clone().or_else(|| Some(dir.as_ref()?.join(name))).unwrap_or_default();
    let mut layers = Layers::read(&file, global.config.is_some(), set)?;
    let dir = layers.path("dir", dir)?;
    Ok((layers, dir))
}

impl Process {
    /// Starts logging. Returns the remaining settings, the directory and the address.
    fn start(self, global: &Global, file: &str) -> Result<(Layers, Option<PathBuf>, Option<String>)> {
        let (mut layers, dir) = layers(global, self.dir, file, &self.set)?;
        let listen = layers.text("listen", self.listen)?;
        let parse =
            |value: &str, _: &_| LogFormat::from_str(value, true).map_err(|_| Fault::invalid("it is text or json"));
        let format = layers.one("log_format", self.log_format, parse)?;
        let level = |value: &str, _: &_| {
            EnvFilter::try_new(format!("h2=warn,hyper_util=warn,rustls=warn,tower=warn,{value}"))
                .map_err(|error| Fault::invalid(error.to_string()))
        };
        let filter = layers.one("log", None, level)?.unwrap_or_else(|| EnvFilter::new("info,object_store=warn"));
        // A log that cannot be written, as on a full disk, must not stop the process.
        let logger =
            tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr).log_internal_errors(false);
        match format {
            Some(LogFormat::Json) => logger.json().flatten_event(true).with_span_list(false).init(),
            _ => logger.with_ansi(std::io::stderr().is_terminal()).init(),
        }
        Ok((layers, dir, listen))
    }
}

/// Is cancelled by SIGTERM or SIGINT.
fn stop_signal() -> Result<CancellationToken> {
    let (stop, mut terminate, mut interrupt) =
        (CancellationToken::new(), signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let trigger = stop.clone();
    tokio::spawn(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        tracing::info!("stopping on a signal");
        trigger.cancel();
    });
    Ok(stop)
}

/// Tells whoever started the process. If nobody is listening any more, it runs all the same.
fn announce(line: impl std::fmt::Display) {
    let _ = Output::new(false).line(line);
}

pub async fn run(command: Command, global: &Global) -> anyhow::Result<()> {
    match command {
        Command::Up(up) => up.run(global).await?,
        Command::Init { dir, ca } => init(global, dir, ca)?,
        Command::Coordinator { manage: Some(CoordinatorCommand::Rm { address }), .. } => {
            remove_coordinator(global, address).await?
        }
        Command::Coordinator { process, metadata, manage: None } => coordinator(global, process, metadata).await?,
        Command::Agent { options, .. } => agent(global, options).await?,
    }
    Ok(())
}

fn init(global: &Global, dir: PathBuf, ca: Option<PathBuf>) -> anyhow::Result<()> {
    let coordinators =
        if global.coordinator.is_empty() { vec![LOCAL_COORDINATOR.into()] } else { global.coordinator.clone() };
    coordinators.iter().try_for_each(|address| drover_net::check_address(address))?;
    let (own, ca) = (dir.join("client.toml"), ca.map(|path| config::read_text(&path)).transpose()?);
    Home::init(&dir, ca, |ca, token| {
        config::client::write(&own, &Config::new(coordinators, ca.into(), token.reveal()))
    })?;
    if let Err(fault) = make_default(&config::client::read_file(&own)?) {
        output::warn(&[format!("{fault}; name the cluster with --config")]);
    }
    let text = format!(
        "made a cluster in {}; its first admin's credentials are in {}",
        Escaped::path(&dir),
        Escaped::path(&own)
    );
    Ok(Output::new(global.json)
        .result(&json!({ "dir": dir.to_string_lossy(), "config": own.to_string_lossy() }), text)?)
}

/// Makes this the cluster that the user's commands go to. Other credentials that were there are kept beside it.
fn make_default(client: &Config) -> Result<()> {
    let path = config::client::default_path()?;
    if path.exists() && !config::client::read_file(&path).is_ok_and(|old| old.token == client.token) {
        let kept = path.with_file_name(format!("client-{}.toml", drover_proto::units::Time::now().0));
        std::fs::rename(&path, &kept)?;
        output::note(format_args!("the earlier default credentials are now in {}", Escaped::path(&kept)));
    }
    config::client::write(&path, client)
}

/// Points the client files that `init` wrote with no address at the port that this coordinator got.
fn point_clients_here(dir: &std::path::Path, mut address: std::net::SocketAddr) -> Result<()> {
    if address.ip().is_unspecified() {
        address.set_ip(std::net::Ipv4Addr::LOCALHOST.into());
    }
    let own = config::client::read_file(&dir.join("client.toml"))?;
    for path in [dir.join("client.toml"), config::client::default_path()?] {
        let mut client = config::client::read_file(&path)?;
        if client.ca == own.ca && client.coordinators == [LOCAL_COORDINATOR] && address.to_string() != LOCAL_COORDINATOR
        {
            client.coordinators = vec![address.to_string()];
            config::client::write(&path, &client)?;
        }
    }
    Ok(())
}

async fn coordinator(global: &Global, process: Process, metadata: Metadata) -> Result<()> {
    let (mut layers, dir, listen) = process.start(global, "coordinator.toml")?;
    let (etcd, settings) = (layers.texts("etcd.urls", metadata.etcd), layers.settings()?);
    layers.finish()?;
    let (dir, listen, stop) = (required(dir, "dir")?, listen.unwrap_or_else(|| "0.0.0.0:7400".into()), stop_signal()?);
    let coordinator =
        Coordinator::open(drover_coordinator::Options { dir: dir.clone(), listen, etcd, settings }).await?;
    // Either file may be missing or another user's.
    let _ = point_clients_here(&dir, coordinator.address());
    announce(format_args!("ready: coordinator at {}", coordinator.address()));
    coordinator.run(stop).await
}

async fn remove_coordinator(global: &Global, address: String) -> anyhow::Result<()> {
    let client = Client::new(&config::client::load(global)?)?;
    client.remove_coordinator(RemoveCoordinatorRequest { address: address.clone() }).await?;
    let text = format!("removed coordinator {address}");
    Ok(Output::new(global.json).result(&json!({ "removed": address }), text)?)
}

async fn agent(global: &Global, options: AgentOptions) -> Result<()> {
    let (mut layers, dir, listen) = options.process.start(global, "agent.toml")?;
    let (name, advertise) = (layers.text("name", options.name)?, layers.text("advertise", options.advertise)?);
    let (coordinators, join) =
        (layers.texts("coordinator", global.coordinator.clone()), layers.text("join", options.join)?);
    let paths = layers.list("allow", options.allow, |path, base| base.join(path));
    let (allowed, settings) =
        (Allowed { paths, datasets: layers.texts("allow_zfs", options.allow_zfs) }, layers.settings()?);
    layers.finish()?;
    required(coordinators.first(), "coordinator")?;
    let (dir, name, listen) =
        (required(dir, "dir")?, required(name, "name")?, listen.unwrap_or_else(|| "0.0.0.0:7401".into()));
    let (join, stop) = (join.filter(|token| !token.is_empty()).map(|token| token.parse()).transpose()?, stop_signal()?);
    let options =
        drover_agent::Options { dir, name: name.clone(), listen, advertise, coordinators, join, allowed, settings };
    let Some(agent) = stop.run_until_cancelled(Agent::open(options)).await.transpose()? else { return Ok(()) };
    announce(format_args!("ready: agent {name} at {}", agent.address()));
    agent.run(stop).await
}

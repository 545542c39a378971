//! The commands that call a cluster. Each file has one family: its arguments, its calls, and its JSON.

mod accounts;
mod cluster;
mod collections;
mod dumps;
mod files;
mod locations;
mod meta;
mod mirrors;
mod rules;
mod status;
mod subscriptions;

use clap::{Args, Subcommand};
pub use cluster::AgentCommand;
use drover_client::{Client, Config};
use drover_proto::{units::Span, v1::CollectionKind};
use serde_json::Value;
pub use status::page_link;
use tokio::time::Instant;

use crate::{Exit, args::Global, config, output::Output, waiting::Wait};

type Outcome = anyhow::Result<Exit>;

#[derive(Subcommand)]
pub enum Command {
    #[command(flatten)]
    Files(files::Command),
    /// Sets of files
    #[command(subcommand)]
    Dataset(collections::Command),
    /// Sets of datasets and containers
    #[command(subcommand)]
    Container(collections::Command),
    #[command(flatten)]
    Links(collections::Links),
    /// How many copies a name has, and where
    #[command(subcommand)]
    Rule(rules::Command),
    /// Standing rules for datasets that are yet to be made
    #[command(subcommand)]
    Subscription(subscriptions::Command),
    /// The disks and buckets that hold copies
    #[command(subcommand)]
    Location(locations::Command),
    /// Snapshot a directory or a ZFS dataset, and keep it replicated
    #[command(subcommand)]
    Mirror(mirrors::Command),
    /// Write a range of names to a directory or S3, as an offline backup
    #[command(subcommand)]
    Dump(dumps::DumpCommand),
    /// Read a dump into this cluster
    #[command(subcommand)]
    Load(dumps::LoadCommand),
    #[command(flatten)]
    Access(accounts::Command),
    #[command(flatten)]
    Cluster(cluster::Command),
    /// Copy all metadata to a file, and back
    #[command(subcommand)]
    Meta(meta::Command),
    /// Print the completions for a shell
    ///
    /// Example: drover completions bash > /etc/bash_completion.d/drover
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages into a directory
    ///
    /// Example: drover man /usr/local/share/man/man1
    Man { dir: std::path::PathBuf },
    #[command(skip)]
    Agent(AgentCommand),
}

#[derive(Args, Clone, Copy)]
pub struct DryRun {
    /// Say what would be done, and do none of it
    #[arg(long)]
    dry_run: bool,
}

/// What a command works with.
pub struct Session {
    client: Client,
    config: Config,
    out: Output,
    deadline: Option<(Instant, Span)>,
}

impl Session {
    fn open(global: &Global) -> anyhow::Result<Self> {
        let config = config::client::load(global)?;
        let deadline = global.timeout.map(|timeout| (Instant::now() + timeout.0, timeout));
        let client = Client::new(&config)?;
        global.client.get_or_init(|| client.clone());
        Ok(Self { client, config, out: Output::new(global.json), deadline })
    }

    fn wait(&self, label: &'static str) -> Wait {
        Wait::new(label, self.deadline)
    }

    fn done(&mut self, value: Value, text: impl std::fmt::Display) -> Outcome {
        self.out.result(&value, text)?;
        Ok(Exit::Done)
    }

    /// Reports the removal of one thing.
    fn removed(&mut self, kind: &str, name: &str, DryRun { dry_run }: DryRun) -> Outcome {
        let verb = if dry_run { "would remove" } else { "removed" };
        self.done(serde_json::json!({ "removed": name, "dry_run": dry_run }), format_args!("{verb} {kind} {name}"))
    }
}

pub async fn run(command: Command, global: &Global) -> Outcome {
    let session = || Session::open(global);
    match command {
        Command::Files(command) => command.run(&mut session()?).await,
        Command::Dataset(command) => command.run(CollectionKind::Dataset, &mut session()?).await,
        Command::Container(command) => command.run(CollectionKind::Container, &mut session()?).await,
        Command::Links(command) => command.run(&mut session()?).await,
        Command::Rule(command) => command.run(&mut session()?).await,
        Command::Subscription(command) => command.run(&mut session()?).await,
        Command::Location(command) => command.run(&mut session()?).await,
        Command::Mirror(command) => command.run(&mut session()?).await,
        Command::Access(command) => command.run(&mut session()?).await,
        Command::Cluster(command) => command.run(&mut session()?).await,
        Command::Agent(command) => command.run(&mut session()?).await,
        Command::Dump(command) => command.run(global).await,
        Command::Load(command) => command.run(&mut session()?).await,
        Command::Meta(command) => command.run(global).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut crate::args::command(), "drover", &mut script);
            std::io::Write::write_all(&mut std::io::stdout(), &script)?;
            Ok(Exit::Done)
        }
        Command::Man { dir } => {
            std::fs::create_dir_all(&dir)?;
            clap_mangen::generate_to(crate::args::command(), dir)?;
            Ok(Exit::Done)
        }
    }
}

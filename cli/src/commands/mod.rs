//! The commands that call a cluster. Each file has one family: its arguments, its calls, and its JSON.

mod accounts;
mod agents;
mod backups;
mod cat;
mod cluster;
mod collections;
mod diff;
mod dumps;
mod files;
mod find;
mod get;
mod history;
mod listing;
mod loads;
mod locations;
mod matching;
mod meta;
mod mirrors;
mod put;
mod removal;
mod rules;
mod scopes;
mod snapshots;
mod status;
mod subscriptions;
mod tasks;
mod tokens;
mod usage;

pub use agents::AgentCommand;
use clap::Subcommand;
use drover_proto::v1::CollectionKind;

use crate::{args::Global, exit::Outcome, session::Session};

#[derive(Subcommand)]
pub enum Command {
    #[command(flatten)]
    Files(Box<files::Command>),
    #[command(flatten)]
    History(history::Command),
    /// Labels on what a dataset was at some moment
    #[command(subcommand)]
    Snapshot(snapshots::Command),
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
    Load(loads::LoadCommand),
    #[command(flatten)]
    Access(accounts::Command),
    /// Credentials for accounts, and for agents that are to join
    #[command(subcommand)]
    Token(tokens::TokenCommand),
    #[command(flatten)]
    Cluster(cluster::Command),
    /// The catalogue's backups, and all metadata as a file
    #[command(subcommand)]
    Meta(meta::Command),
    /// `drover agent` also runs an agent, so the command line declares it.
    #[command(skip)]
    Agent(AgentCommand),
}

impl Command {
    pub async fn run(self, global: &Global) -> Outcome {
        let session = || Session::open(global);
        match self {
            Self::Files(command) => command.run(&mut session()?).await,
            Self::History(command) => command.run(&mut session()?).await,
            Self::Snapshot(command) => command.run(&mut session()?).await,
            Self::Dataset(command) => command.run(CollectionKind::Dataset, &mut session()?).await,
            Self::Container(command) => command.run(CollectionKind::Container, &mut session()?).await,
            Self::Links(command) => command.run(&mut session()?).await,
            Self::Rule(command) => command.run(&mut session()?).await,
            Self::Subscription(command) => command.run(&mut session()?).await,
            Self::Location(command) => command.run(&mut session()?).await,
            Self::Mirror(command) => command.run(&mut session()?).await,
            Self::Access(command) => command.run(&mut session()?).await,
            Self::Token(command) => command.run(global).await,
            Self::Cluster(command) => command.run(&mut session()?).await,
            Self::Agent(command) => command.run(&mut session()?).await,
            Self::Dump(command) => command.run(global).await,
            Self::Load(command) => command.run(&mut session()?).await,
            Self::Meta(command) => command.run(global).await,
        }
    }
}

//! The subcommands of `agent`.

use clap::Subcommand;
use drover_proto::{units::Size, v1::*};
use serde_json::{Value, json};

use crate::{
    args::DryRun,
    exit::Outcome,
    output::{Column, optional, time},
    session::Session,
};

#[derive(Subcommand)]
pub enum AgentCommand {
    /// List agents
    ///
    /// Example: drover agent ls
    Ls,
    /// Limit an agent's bandwidth, at once
    ///
    /// Example: drover agent set h1 --bandwidth 50MB
    Set {
        name: String,
        /// Bytes a second, each way; 0 is no limit
        #[arg(long, value_name = "SIZE", value_parser = |text: &str| text.trim_end_matches("/s").parse::<Size>())]
        bandwidth: Size,
    },
    /// Give an agent another name; it keeps its locations and mirrors, and must then be started with the new --name
    ///
    /// Example: drover agent rename h1 berlin1
    Rename { name: String, new_name: String },
    /// Shut an agent out of the cluster
    ///
    /// Example: drover agent rm h1
    Rm {
        name: String,
        #[command(flatten)]
        dry_run: DryRun,
    },
}

const COLUMNS: &[Column] = &[
    Column::text("AGENT", "/name"),
    Column::text("ONLINE", "/online"),
    Column::text("ADDRESS", "/address"),
    Column::text("LAST SEEN", "/last_seen"),
    Column::text("VERSION", "/version"),
    Column::bytes("BANDWIDTH", "/bandwidth"),
    Column::text("LOCATIONS", "/locations"),
];

fn agent_json(agent: &AgentInfo) -> Value {
    json!({
        "name": agent.name,
        "online": agent.online,
        "address": optional(&agent.address),
        "last_seen": time(agent.last_seen_ms),
        "version": optional(&agent.version),
        "outdated": agent.outdated,
        "bandwidth": (agent.bandwidth > 0).then_some(agent.bandwidth),
        "locations": agent.locations,
    })
}

impl AgentCommand {
    pub async fn run(self, session: &mut Session) -> Outcome {
        match self {
            Self::Ls => session.list(session.client.agents(Default::default()), agent_json, COLUMNS).await,
            Self::Set { name, bandwidth } => {
                let request = SetBandwidthRequest { agent: name.clone(), bandwidth: bandwidth.0 };
                session.client.set_bandwidth(request).await?;
                let limit =
                    if bandwidth.0 == 0 { "no limit".into() } else { format!("a limit of {bandwidth} a second") };
                let text = format!("agent {name} has {limit}");
                session.done(json!({ "name": name, "bandwidth": bandwidth.0 }), text)
            }
            Self::Rename { name, new_name } => {
                session
                    .client
                    .rename_agent(RenameAgentRequest { name: name.clone(), new_name: new_name.clone() })
                    .await?;
                let text = format!("agent {name} is now {new_name}; start it again with --name {new_name}");
                session.done(json!({ "name": new_name, "former_name": name }), text)
            }
            Self::Rm { name, dry_run: DryRun { dry_run } } => {
                session.client.remove_agent(RemoveAgentRequest { name: name.clone(), dry_run }).await?;
                session.removed("agent", &name, dry_run)
            }
        }
    }
}

//! `status`, `check`, `clock`, `task` and `agent`.

use clap::Subcommand;
use drover_proto::{
    units::{Size, Span, Time},
    v1::*,
};
use drover_text::{count, printable};
use serde_json::{Value, json};

use super::{DryRun, Outcome, Session};
use crate::{
    Exit,
    output::{self, As, Column, optional, time},
};

#[derive(Subcommand)]
pub enum Command {
    /// Show whether the data is safe, what is behind, and what needs you
    ///
    /// Example: drover status --watch
    Status {
        /// Keep it up to date
        #[arg(long)]
        watch: bool,
        /// Print the link to the status page; its key opens that page and the metrics, and nothing else
        #[arg(long, conflicts_with = "watch")]
        link: bool,
    },
    /// Recompute the invariants from the records and from what agents hold; exits 0 only if they all hold
    ///
    /// Example: drover check --deep
    Check {
        /// Also read and hash every copy
        #[arg(long)]
        deep: bool,
    },
    /// The leader's clock, after it has jumped ahead
    #[command(subcommand)]
    Clock(ClockCommand),
    /// The work that agents are doing or waiting to do
    #[command(subcommand)]
    Task(TaskCommand),
}

#[derive(Subcommand)]
pub enum ClockCommand {
    /// Say that the clock is right, so that the rules and snapshots that have waited for that expire
    ///
    /// Example: drover clock accept --dry-run
    Accept(DryRun),
}

#[derive(Subcommand)]
pub enum TaskCommand {
    /// List tasks
    ///
    /// Example: drover task ls
    Ls,
    /// Show a task
    ///
    /// Example: drover task show 1d1a40000007
    Show { id: String },
}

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
    /// Shut an agent out of the cluster
    ///
    /// Example: drover agent rm h1
    Rm {
        name: String,
        #[command(flatten)]
        dry_run: DryRun,
    },
}

const TASK_COLUMNS: &[Column] = &[
    ("ID", "/id", As::Text),
    ("KIND", "/kind", As::Text),
    ("STATE", "/state", As::Text),
    ("AGENT", "/agent", As::Text),
    ("FOR", "/subject", As::Text),
    ("ATTEMPT", "/attempt", As::Text),
    ("ITEMS", "/items", As::Text),
    ("SIZE", "/bytes", As::Bytes),
    ("DONE", "/done_bytes", As::Bytes),
    ("CREATED", "/created", As::Text),
    ("TROUBLE", "/trouble/reason", As::Text),
];

fn task_json(task: &TaskInfo) -> Value {
    json!({
        "id": task.id, "kind": task.kind, "state": if task.running { "RUNNING" } else { "QUEUED" }, "agent": optional(&task.agent),
        "subject": task.subject, "attempt": task.attempt, "items": task.items, "bytes": task.bytes, "done_bytes": task.done_bytes,
        "created": time(task.created_ms), "trouble": output::trouble(task.trouble.as_ref()),
    })
}

impl Command {
    pub async fn run(self, session: &mut Session) -> Outcome {
        match self {
            Self::Status { link: true, .. } => super::status::link(session).await?,
            Self::Status { watch, .. } => super::status::show(session, watch).await?,
            Self::Check { deep } => return check(session, deep).await,
            Self::Clock(ClockCommand::Accept(dry_run)) => return accept_clock(session, dry_run).await,
            Self::Task(TaskCommand::Ls) => {
                session.out.list(session.client.tasks(Default::default()), task_json, TASK_COLUMNS).await?
            }
            Self::Task(TaskCommand::Show { id }) => {
                let task = session.client.get_task(GetTaskRequest { id }).await?.task.unwrap_or_default();
                session.out.record(
                    &task_json(&task),
                    &[TASK_COLUMNS, &[("NEXT TRY", "/trouble/next_try", As::Text)]].concat(),
                )?;
            }
        }
        Ok(Exit::Done)
    }
}

async fn accept_clock(session: &mut Session, DryRun { dry_run }: DryRun) -> Outcome {
    let accepted = session.client.accept_clock(AcceptClockRequest { dry_run }).await?;
    let now = Time(accepted.time_ms);
    let text = if accepted.jump_millis == 0 {
        format!("the leader's clock says {now}, and is not in doubt")
    } else {
        let verb = if dry_run { "would accept" } else { "accepted" };
        let jump = Span::from_millis(accepted.jump_millis);
        let rules = count(accepted.expiring_rules.len() as u64, "rule");
        format!("{verb} the jump of {jump} to {now}, which ends {rules} {}", accepted.expiring_rules.join(" "))
    };
    let fields = json!({
        "time": time(accepted.time_ms), "jump_seconds": accepted.jump_millis / 1000,
        "expiring_rules": accepted.expiring_rules, "dry_run": dry_run,
    });
    session.done(fields, text.trim_end())
}

async fn check(session: &mut Session, deep: bool) -> Outcome {
    let CheckResponse { files, copies, problem_count, problems } = session.client.check(CheckRequest { deep }).await?;
    problems.iter().try_for_each(|problem| session.out.line(printable(problem)))?;
    let verdict = if problem_count == 0 { "all is well".into() } else { count(problem_count, "problem") };
    let text = format!(
        "checked {} and {}{}: {verdict}",
        count(files, "file"),
        count(copies, "copy"),
        if deep { ", reading every byte" } else { "" }
    );
    let value = json!({ "ok": problem_count == 0, "deep": deep, "files": files, "copies": copies, "problem_count": problem_count, "problems": problems });
    session.out.result(&value, text)?;
    Ok(if problem_count == 0 { Exit::Done } else { Exit::Failed })
}

impl AgentCommand {
    pub async fn run(self, session: &mut Session) -> Outcome {
        const COLUMNS: &[Column] = &[
            ("AGENT", "/name", As::Text),
            ("ONLINE", "/online", As::Text),
            ("ADDRESS", "/address", As::Text),
            ("LAST SEEN", "/last_seen", As::Text),
            ("VERSION", "/version", As::Text),
            ("BANDWIDTH", "/bandwidth", As::Bytes),
            ("LOCATIONS", "/locations", As::Text),
        ];
        let row = |agent: &AgentInfo| {
            json!({
                "name": agent.name, "online": agent.online, "address": optional(&agent.address), "last_seen": time(agent.last_seen_ms),
                "version": optional(&agent.version), "bandwidth": (agent.bandwidth > 0).then_some(agent.bandwidth), "locations": agent.locations,
            })
        };
        match self {
            Self::Ls => {
                session.out.list(session.client.agents(Default::default()), row, COLUMNS).await.map(|()| Exit::Done)
            }
            Self::Set { name, bandwidth } => {
                session
                    .client
                    .set_bandwidth(SetBandwidthRequest { agent: name.clone(), bandwidth: bandwidth.0 })
                    .await?;
                let limit =
                    if bandwidth.0 == 0 { "no limit".into() } else { format!("a limit of {bandwidth} a second") };
                session
                    .done(json!({ "name": name, "bandwidth": bandwidth.0 }), format_args!("agent {name} has {limit}"))
            }
            Self::Rm { name, dry_run } => {
                session
                    .client
                    .remove_agent(RemoveAgentRequest { name: name.clone(), dry_run: dry_run.dry_run })
                    .await?;
                session.removed("agent", &name, dry_run)
            }
        }
    }
}

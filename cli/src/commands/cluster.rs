//! `status`, `check`, `clock` and `task`.

use clap::Subcommand;
use drover_proto::{
    units::{Span, Time},
    v1::*,
};
use drover_text::{count, printable};
use serde_json::json;

use super::{status, tasks};
use crate::{
    args::DryRun,
    exit::{Exit, Outcome},
    output::time,
    session::Session,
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
    Task(tasks::Command),
}

#[derive(Subcommand)]
pub enum ClockCommand {
    /// Say that the clock is right, so that the rules and snapshots that have waited for that expire
    ///
    /// Example: drover clock accept --dry-run
    Accept(DryRun),
}

impl Command {
    pub async fn run(self, session: &mut Session) -> Outcome {
        match self {
            Self::Status { link: true, .. } => status::link(session).await,
            Self::Status { watch, .. } => status::show(session, watch).await,
            Self::Check { deep } => check(session, deep).await,
            Self::Clock(ClockCommand::Accept(DryRun { dry_run })) => accept_clock(session, dry_run).await,
            Self::Task(command) => command.run(session).await,
        }
    }
}

async fn accept_clock(session: &mut Session, dry_run: bool) -> Outcome {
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
        "time": time(accepted.time_ms),
        "jump_seconds": accepted.jump_millis / 1000,
        "expiring_rules": accepted.expiring_rules,
        "dry_run": dry_run,
    });
    session.done(fields, text.trim_end())
}

async fn check(session: &mut Session, deep: bool) -> Outcome {
    let CheckResponse { files, copies, problem_count, problems } = session.client.check(CheckRequest { deep }).await?;
    for problem in &problems {
        session.out.line(printable(problem))?;
    }
    let verdict = if problem_count == 0 { "all is well".into() } else { count(problem_count, "problem") };
    let text = format!(
        "checked {} and {}{}: {verdict}",
        count(files, "file"),
        count(copies, "copy"),
        if deep { ", reading every byte" } else { "" }
    );
    let value = json!({
        "ok": problem_count == 0,
        "deep": deep,
        "files": files,
        "copies": copies,
        "problem_count": problem_count,
        "problems": problems,
    });
    session.out.result(&value, text)?;
    Ok(if problem_count == 0 { Exit::Done } else { Exit::Failed })
}

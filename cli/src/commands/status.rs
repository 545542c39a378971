//! `status`: one screen.

use std::{io::IsTerminal, time::Duration};

use drover_proto::{
    text::{count, printable, shorten},
    units::Size,
    v1::*,
};
use serde_json::{Value, json};

use super::{Session, locations, mirrors, rules};
use crate::output::Output;

/// Of each list, so that it all fits a screen.
const SHOWN: usize = 8;

pub async fn show(session: &mut Session, watch: bool) -> anyhow::Result<()> {
    loop {
        let status = session.client.get_status(GetStatusRequest {}).await?;
        if watch && std::io::stdout().is_terminal() {
            session.out.line("\x1b[H\x1b[2J")?;
        }
        print(&mut session.out, &status)?;
        if !watch
            || session
                .deadline
                .is_some_and(|(deadline, _)| deadline <= tokio::time::Instant::now() + Duration::from_secs(1))
        {
            return Ok(());
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

fn verdict(status: &GetStatusResponse) -> String {
    let away = status.locations.iter().filter(|at| !at.online && at.copies > 0).count() as u64;
    match () {
        () if status.files_lost > 0 => format!("DATA LOST: {} with no good copy", count(status.files_lost, "file")),
        () if away > 0 => format!("DEGRADED: the copies at {} cannot be reached", count(away, "location")),
        () if status.files_behind > 0 => {
            format!("BEHIND: {} below the wanted copies", count(status.files_behind, "file"))
        }
        () if !status.unfinished_rules.is_empty() => "BEHIND: not every rule is met".into(),
        () if status.mirrors.iter().any(mirrors::is_troubled) => "BEHIND: not every mirror is up to date".into(),
        () => "SAFE: every file has its copies".into(),
    }
}

fn print(out: &mut Output, status: &GetStatusResponse) -> std::io::Result<()> {
    let mut places: Vec<_> = status.locations.iter().collect();
    places.sort_by_key(|at| (at.trouble.is_none(), std::cmp::Reverse(at.pending_bytes)));
    let places: Vec<Value> = places.into_iter().map(locations::location_json).collect();
    let unfinished: Vec<Value> = status.unfinished_rules.iter().map(rules::rule_json).collect();
    let targets: Vec<Value> = status.mirrors.iter().flat_map(mirrors::target_rows).collect();
    out.document(&json!({
        "verdict": verdict(status), "cluster": status.cluster_id, "leader": status.leader, "term": status.term,
        "files": status.files, "bytes": status.bytes, "files_behind": status.files_behind, "files_lost": status.files_lost,
        "rules": status.rules, "agents": status.agents, "agents_online": status.agents_online,
        "tasks_queued": status.tasks_queued, "tasks_running": status.tasks_running,
        "attention": status.attention, "unfinished_rules": unfinished, "locations": places,
        "mirrors": status.mirrors.iter().map(mirrors::mirror_json).collect::<Value>(),
    }))?;

    let states: Vec<_> = status
        .rules
        .iter()
        .filter(|(_, number)| **number > 0)
        .map(|(state, number)| format!("{number} {state}"))
        .collect();
    out.line(verdict(status))?;
    out.line(format_args!(
        "{} of {}; rules: {}",
        count(status.files, "file"),
        Size(status.bytes),
        if states.is_empty() { "none".into() } else { states.join(", ") }
    ))?;
    out.line(format_args!(
        "{} of {} online; tasks: {} running, {} queued; leader {}",
        status.agents_online,
        count(status.agents, "agent"),
        status.tasks_running,
        status.tasks_queued,
        status.leader
    ))?;
    for (rows, columns, command) in [
        (&places, locations::COLUMNS, "location"),
        (&unfinished, rules::COLUMNS, "rule"),
        (&targets, mirrors::COLUMNS, "mirror"),
    ] {
        if !rows.is_empty() {
            out.line("")?;
            out.table(&rows[..rows.len().min(SHOWN)], columns)?;
        }
        if rows.len() > SHOWN {
            out.line(format_args!("and more: `drover {command} ls`"))?;
        }
    }
    out.line(if status.attention.is_empty() { "\nNothing needs you." } else { "\nNeeds you:" })?;
    status
        .attention
        .iter()
        .take(SHOWN)
        .try_for_each(|line| out.line(format_args!("  {}", printable(&shorten(line, 400)))))?;
    if status.attention.len() > SHOWN {
        out.line("  and more: `drover status --json`")?;
    }
    Ok(())
}

//! `status`: one screen.

use std::{
    io::{self, IsTerminal},
    time::Duration,
};

use drover_proto::{units::Size, v1::*};
use drover_text::{count, printable, shorten};
use serde_json::{Value, json};
use tokio::time::Instant;

use super::{backups, dumps, locations, mirrors, rules};
use crate::{
    exit::{Exit, Outcome},
    output::{Column, Output},
    session::Session,
    status_page,
};

/// The rows of each list that are shown, so that it all fits a screen.
const SHOWN: usize = 8;
const WATCH_INTERVAL: Duration = Duration::from_secs(1);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

pub async fn show(session: &mut Session, watch: bool) -> Outcome {
    loop {
        let status = session.client.get_status(GetStatusRequest {}).await?;
        if watch && std::io::stdout().is_terminal() {
            session.out.line(CLEAR_SCREEN)?;
        }
        print(&mut session.out, &status)?;
        let is_out_of_time = session.deadline.is_some_and(|deadline| deadline.at <= Instant::now() + WATCH_INTERVAL);
        if !watch || session.out.is_closed() || is_out_of_time {
            return Ok(Exit::Done);
        }
        tokio::time::sleep(WATCH_INTERVAL).await;
    }
}

/// The leader knows only where it listens, not how this host reaches it. So the link has the first of the client's
/// addresses at which a leader answers.
pub async fn link(session: &mut Session) -> Outcome {
    session.client.get_status(GetStatusRequest {}).await?;
    for address in session.config.coordinators.clone() {
        let mut config = session.config.clone();
        config.coordinators = vec![address.clone()];
        config.patience = Duration::ZERO;
        if drover_client::Client::new(&config)?.get_status(GetStatusRequest {}).await.is_ok() {
            let link = status_page::link(&address, &config.token)?;
            return session.done(json!({ "link": link.url, "key": link.key }), &link.url);
        }
    }
    anyhow::bail!("the leader has just changed; try again")
}

fn print(out: &mut Output, status: &GetStatusResponse) -> io::Result<()> {
    let mut by_urgency: Vec<_> = status.locations.iter().collect();
    by_urgency.sort_by_key(|location| (location.trouble.is_none(), std::cmp::Reverse(location.pending_bytes)));
    let location_rows: Vec<Value> = by_urgency.into_iter().map(locations::location_json).collect();
    let rule_rows: Vec<Value> = status.unfinished_rules.iter().map(rules::rule_json).collect();
    let mirror_rows: Vec<Value> = status.mirrors.iter().flat_map(mirrors::target_rows).collect();
    let job_rows: Vec<Value> = status.bulk_job.iter().filter(|job| job.finished_ms == 0).map(dumps::job_json).collect();
    out.document(&json!({
        "verdict": &status.verdict,
        "cluster": status.cluster_id,
        "leader": status.leader,
        "term": status.term,
        "files": status.files,
        "bytes": status.bytes,
        "history_files": status.history_files,
        "history_bytes": status.history_bytes,
        "history_lost": status.history_lost,
        "files_behind": status.files_behind,
        "files_lost": status.files_lost,
        "files_unreadable": status.files_unreadable,
        "rules": status.rules,
        "agents": status.agents,
        "agents_online": status.agents_online,
        "tasks_queued": status.tasks_queued,
        "tasks_running": status.tasks_running,
        "attention": status.attention,
        "backup": status.backup.as_ref().map(backups::backup_json),
        "unfinished_rules": rule_rows,
        "locations": location_rows,
        "mirrors": status.mirrors.iter().map(mirrors::mirror_json).collect::<Value>(),
        "job": status.bulk_job.as_ref().map(dumps::job_json),
    }))?;

    print_summary(out, status)?;
    print_table(out, &location_rows, locations::COLUMNS, "location")?;
    print_table(out, &rule_rows, rules::COLUMNS, "rule")?;
    print_table(out, &mirror_rows, mirrors::COLUMNS, "mirror")?;
    print_table(out, &job_rows, dumps::COLUMNS, "dump")?;
    print_attention(out, &status.attention)
}

fn print_summary(out: &mut Output, status: &GetStatusResponse) -> io::Result<()> {
    let states: Vec<_> = status
        .rules
        .iter()
        .filter(|(_, number)| **number > 0)
        .map(|(state, number)| format!("{number} {state}"))
        .collect();
    out.line(&status.verdict)?;
    out.line(format_args!(
        "{} of {}, and {} of history; rules: {}",
        count(status.files, "file"),
        Size(status.bytes),
        Size(status.history_bytes),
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
    status.backup.as_ref().map_or(Ok(()), |backup| out.line(format_args!("backup of the catalogue: {backup}")))
}

/// `command` is the one whose `ls` lists all rows.
fn print_table(out: &mut Output, rows: &[Value], columns: &[Column], command: &str) -> io::Result<()> {
    if !rows.is_empty() {
        out.line("")?;
        out.table(&rows[..rows.len().min(SHOWN)], columns)?;
    }
    if rows.len() > SHOWN {
        out.line(format_args!("and more: `drover {command} ls`"))?;
    }
    Ok(())
}

fn print_attention(out: &mut Output, lines: &[String]) -> io::Result<()> {
    out.line(if lines.is_empty() { "\nNothing needs you." } else { "\nNeeds you:" })?;
    for line in lines.iter().take(SHOWN) {
        out.line(format_args!("  {}", printable(&shorten(line, 400))))?;
    }
    if lines.len() > SHOWN {
        out.line("  and more: `drover status --json`")?;
    }
    Ok(())
}

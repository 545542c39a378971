//! `status`: one screen.

use std::{io::IsTerminal, time::Duration};

use drover_proto::{units::Size, v1::*};
use drover_text::{count, printable, shorten};
use serde_json::{Value, json};

use super::{Session, dumps, locations, mirrors, rules};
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
            || session.out.is_closed()
            || session
                .deadline
                .is_some_and(|(deadline, _)| deadline <= tokio::time::Instant::now() + Duration::from_secs(1))
        {
            return Ok(());
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

/// The link to the leader's status page. Only on loopback is it served without TLS.
pub fn page_link(address: &str, token: &str) -> drover_proto::Result<String> {
    let local = address.parse::<std::net::SocketAddr>().is_ok_and(|address| address.ip().is_loopback());
    let (scheme, key) = (if local { "http" } else { "https" }, token.parse::<drover_trust::Token>()?.view_key());
    Ok(format!("{scheme}://{address}/?key={key}"))
}

/// The leader knows only where it listens, so the link has the first of the client's addresses that leads.
pub async fn link(session: &mut Session) -> anyhow::Result<()> {
    session.client.get_status(GetStatusRequest {}).await?;
    for address in &session.config.coordinators {
        let mut alone = session.config.clone();
        (alone.coordinators, alone.patience) = (vec![address.clone()], Duration::ZERO);
        if drover_client::Client::new(&alone)?.get_status(GetStatusRequest {}).await.is_ok() {
            let link = page_link(address, &alone.token)?;
            let key = link.rsplit('=').next();
            return Ok(session.out.result(&json!({ "link": link, "key": key }), &link)?);
        }
    }
    anyhow::bail!("the leader has just changed; try again")
}

fn print(out: &mut Output, status: &GetStatusResponse) -> std::io::Result<()> {
    let mut places: Vec<_> = status.locations.iter().collect();
    places.sort_by_key(|at| (at.trouble.is_none(), std::cmp::Reverse(at.pending_bytes)));
    let places: Vec<Value> = places.into_iter().map(locations::location_json).collect();
    let unfinished: Vec<Value> = status.unfinished_rules.iter().map(rules::rule_json).collect();
    let targets: Vec<Value> = status.mirrors.iter().flat_map(mirrors::target_rows).collect();
    let jobs: Vec<Value> = status.bulk_job.iter().filter(|job| job.finished_ms == 0).map(dumps::job_json).collect();
    out.document(&json!({
        "verdict": &status.verdict, "cluster": status.cluster_id, "leader": status.leader, "term": status.term,
        "files": status.files, "bytes": status.bytes, "files_behind": status.files_behind, "files_lost": status.files_lost,
        "files_unreadable": status.files_unreadable,
        "rules": status.rules, "agents": status.agents, "agents_online": status.agents_online,
        "tasks_queued": status.tasks_queued, "tasks_running": status.tasks_running,
        "attention": status.attention, "unfinished_rules": unfinished, "locations": places,
        "mirrors": status.mirrors.iter().map(mirrors::mirror_json).collect::<Value>(),
        "job": status.bulk_job.as_ref().map(dumps::job_json),
    }))?;

    let states: Vec<_> = status
        .rules
        .iter()
        .filter(|(_, number)| **number > 0)
        .map(|(state, number)| format!("{number} {state}"))
        .collect();
    out.line(&status.verdict)?;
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
        (&jobs, dumps::COLUMNS, "dump"),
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

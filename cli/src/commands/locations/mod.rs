//! `location`. `args` has its arguments, and `view` shows a location.

mod args;
mod view;

pub use args::Command;
use drover_proto::{
    Fault,
    units::{Size, Span},
    v1::*,
};
use drover_text::{Escaped, count, printable};
use serde_json::{Value, json};
pub use view::{COLUMNS, location_json};

use super::backups;
use crate::{
    args::DryRun,
    exit::{Exit, Outcome},
    output::{self, named},
    session::Session,
    waiting::POLL,
};

/// After this many failed attempts, a location's work counts as stuck.
const STUCK_ATTEMPTS: u32 = 3;

impl Command {
    pub async fn run(self, session: &mut Session) -> Outcome {
        match self {
            Self::Add(add) => {
                let added = session.client.add_location(AddLocationRequest { spec: Some(add.into_spec()) }).await?;
                output::warn(&added.warnings);
                report(session, "added", &added.location.unwrap_or_default())
            }
            Self::Ls { expression } => list(session, expression.unwrap_or_default()).await,
            Self::Show { name } => {
                let location = fetch(session, &name).await?;
                session.out.record(&location_json(&location), view::FIELDS)?;
                Ok(Exit::Done)
            }
            Self::Set { name, properties, unset, agent, path } => {
                // Release 1 would ignore the path, and say that it has changed the location.
                if path.is_some() {
                    session.check_is_past_release_1("cannot move a disk").await?;
                }
                let request =
                    UpdateLocationRequest { remove_attributes: unset, agent, path, ..properties.update_request(name) };
                let location = update(session, request).await?;
                report(session, "changed", &location)
            }
            Self::Pause { name } => {
                let location = update(session, state_request(&name, LocationState::Paused)).await?;
                report(session, "paused", &location)
            }
            Self::Resume { name } => {
                let location = update(session, state_request(&name, LocationState::Active)).await?;
                report(session, "resumed", &location)
            }
            Self::Drain { name, wait, dry_run: DryRun { dry_run } } => drain(session, &name, wait, dry_run).await,
            Self::Lost { name, dry_run: DryRun { dry_run } } => declare_lost(session, name, dry_run).await,
            Self::Scrub { name, wait, collect_uncatalogued, dry_run } => {
                let request = StartScrubRequest { name, collect_uncatalogued: collect_uncatalogued && !dry_run };
                scrub(session, request, wait || dry_run).await
            }
            Self::Rm { name, dry_run: DryRun { dry_run } } => {
                session.client.remove_location(RemoveLocationRequest { name: name.clone(), dry_run }).await?;
                session.removed("location", &name, dry_run)
            }
        }
    }
}

fn report(session: &mut Session, verb: &str, location: &LocationInfo) -> Outcome {
    let name = location.spec.as_ref().map_or("", |spec| &spec.name);
    session.done(location_json(location), format_args!("{verb} location {name}"))
}

fn held_bytes(location: &LocationInfo) -> u64 {
    location.used_bytes + location.history_bytes
}

async fn fetch(session: &Session, name: &str) -> Result<LocationInfo, Fault> {
    Ok(session.client.get_location(GetLocationRequest { name: name.into() }).await?.location.unwrap_or_default())
}

fn state_request(name: &str, state: LocationState) -> UpdateLocationRequest {
    UpdateLocationRequest { name: name.into(), state: state.into(), ..Default::default() }
}

async fn update(session: &Session, request: UpdateLocationRequest) -> Result<LocationInfo, Fault> {
    let updated = session.client.update_location(request).await?;
    output::warn(&updated.warnings);
    Ok(updated.location.unwrap_or_default())
}

async fn list(session: &mut Session, expression: String) -> Outcome {
    let request = ListLocationsRequest { expression, ..Default::default() };
    // The stream has only the items, so the warnings about the expression take a call of their own.
    let first_page = session.client.list_locations(ListLocationsRequest { page_size: 1, ..request.clone() }).await?;
    output::warn(&first_page.warnings);
    session.list(session.client.locations(request), location_json, COLUMNS).await
}

enum Progress {
    Working { done_bytes: u64, total_bytes: u64 },
    Finished,
}

/// Waits until `progress_of` says that the location has finished, and returns the location as it then is.
async fn wait_for(
    session: &Session,
    name: &str,
    label: &'static str,
    progress_of: impl Fn(&LocationInfo) -> Progress,
) -> Result<LocationInfo, Fault> {
    let mut wait = session.start_wait(label);
    loop {
        let location = fetch(session, name).await?;
        let Progress::Working { done_bytes, total_bytes } = progress_of(&location) else { return Ok(location) };
        let trouble = location.trouble.as_ref();
        let is_stuck = trouble.is_some_and(|trouble| {
            trouble.attempts >= STUCK_ATTEMPTS || !location.online || location.state() == LocationState::Draining
        });
        let reason = trouble.map(|trouble| &*trouble.reason);
        if let Some(why) = wait.update(done_bytes, total_bytes, reason, is_stuck.then(Span::default)) {
            return Err(Fault::refused(format!("{label} {name} is {why}")));
        }
        tokio::time::sleep(POLL / 2).await;
    }
}

async fn drain(session: &mut Session, name: &str, wait: bool, dry_run: bool) -> Outcome {
    let request = UpdateLocationRequest { dry_run, ..state_request(name, LocationState::Draining) };
    let before = update(session, request).await?;
    if dry_run || !wait {
        let verb = if dry_run { "would move" } else { "moving" };
        let text = format!(
            "{verb} {} of {} off {name}",
            count(before.copies + before.history_copies, "copy"),
            Size(held_bytes(&before))
        );
        return session.done(location_json(&before), text);
    }
    let progress_of = |now: &LocationInfo| {
        // A location that is offline cannot delete anything, so its deletions are not waited for.
        let to_delete = if now.online { now.garbage_copies } else { 0 };
        if now.copies + now.history_copies + now.pending_copies + now.failed_copies + to_delete == 0 {
            return Progress::Finished;
        }
        Progress::Working {
            done_bytes: held_bytes(&before).saturating_sub(held_bytes(now)),
            total_bytes: held_bytes(&before),
        }
    };
    let drained = wait_for(session, name, "draining", progress_of).await?;
    backups::wait(session).await?;
    report(session, "drained", &drained)
}

async fn declare_lost(session: &mut Session, name: String, dry_run: bool) -> Outcome {
    let mut request = DeclareLostRequest { name: name.clone(), dry_run, page_size: 10_000, ..Default::default() };
    let mut files = Vec::new();
    loop {
        let page = session.client.declare_lost(request.clone()).await?;
        for file in &page.lost_files {
            session.out.line(Escaped(file))?;
        }
        files.extend(page.lost_files);
        if page.next_page_token.is_empty() {
            break;
        }
        // Only the first call declares the loss. The later ones fetch pages.
        request.dry_run = true;
        request.page_token = page.next_page_token;
    }
    let verb = if dry_run { "would be" } else { "is" };
    let text = format!("location {name} {verb} lost; {} with no other copy", count(files.len() as u64, "file"));
    let rows: Value = files.iter().map(|file| named(file, json!({}))).collect();
    session.done(json!({ "name": name, "lost_files": rows, "dry_run": dry_run }), text)
}

async fn scrub(session: &mut Session, request: StartScrubRequest, wait: bool) -> Outcome {
    let name = request.name.clone();
    let started = session.client.start_scrub(request).await?.location.unwrap_or_default();
    if !wait {
        let text = format!("scrubbing {name}; `drover location show {name}` says when it is done");
        return session.done(location_json(&started), text);
    }
    let progress_of = |now: &LocationInfo| match &now.scrub {
        Some(scrub) if scrub.finished_ms == 0 => {
            Progress::Working { done_bytes: scrub.bytes, total_bytes: held_bytes(now) }
        }
        _ => Progress::Finished,
    };
    let location = wait_for(session, &name, "scrubbing", progress_of).await?;
    let ScrubInfo { copies, bytes, corrupt, missing, uncatalogued, findings, archived, unchecked, .. } =
        location.scrub.clone().unwrap_or_default();
    for finding in &findings {
        session.out.line(printable(finding))?;
    }
    let mut text = format!(
        "scrubbed {name}: {} of {}; {corrupt} corrupt, {missing} missing, {uncatalogued} uncatalogued",
        count(copies, "copy"),
        Size(bytes)
    );
    let is_incomplete = archived + unchecked > 0;
    if is_incomplete {
        text += &format!(", {archived} archived, {unchecked} that could not be checked");
    }
    session.out.result(&location_json(&location), text)?;
    Ok(if is_incomplete { Exit::Partly } else { Exit::Done })
}

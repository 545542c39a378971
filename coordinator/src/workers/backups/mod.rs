//! Looks after the catalogue's backups. Each location first has an [`examination`]. A target then gets a [`keeper`], and
//! any other is cleared of old backups. All of it goes through the location's agent, as a [`folder`].

mod examination;
mod folder;
mod keeper;

use std::{sync::Arc, time::Duration};

use drover_background::{Next, Worker};
use drover_catalog::ids::{CommitNumber, LocationId};
use drover_proto::{Fault, Result};
use folder::RemoteFolder;
use keeper::Keeper;
use tokio::sync::{Semaphore, watch};

use super::{TICK, visits::Visits};
use crate::{base::Base, fleet::Contact, leader::Leader, locations::Location, state::State};

const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);

/// What the visits to all locations have in common.
struct Shared {
    ca_fingerprint: [u8; 32],
    /// Backups are loaded one at a time, since each takes as much memory as the state.
    loading: Semaphore,
    /// Checkpoints that can wait are written one at a time, so that the other locations go on taking changes.
    renewing: Semaphore,
}

#[derive(Clone, Copy)]
enum Duty {
    Examine,
    Keep,
    Clear,
}

struct Visit {
    location: LocationId,
    /// That of the location when the visit began.
    moves: u32,
    duty: Duty,
    shared: Arc<Shared>,
}

fn duty_at(base: &Base, location: &Location) -> Option<Duty> {
    let backups = &base.backups;
    if !base.locations.is_online(location.id) {
        return None;
    }
    let Some(found) = backups.found(location.id) else { return Some(Duty::Examine) };
    if base.awaits_newer_backup() {
        return None;
    }
    if backups.targets().contains(&location.id) {
        return Some(Duty::Keep);
    }
    let is_needless = || backups.can_do_without(&base.locations, location.id);
    let is_outdated = base.fleet.contact(&location.agent).is_some_and(Contact::is_outdated);
    (found.has_files && !location.is_paused() && !is_outdated && is_needless()).then_some(Duty::Clear)
}

/// Has status say why, and pauses before the next try.
async fn note_failure(leader: &Leader, location: LocationId, fault: &Fault) {
    let note = |state: &mut State| {
        let base = &mut state.data.base;
        if base.backups.trouble(location).is_none() {
            let name = base.locations.name_of(location);
            tracing::warn!(location = name, "the catalogue's backup has failed, and will be tried again: {fault}");
        }
        base.backups.note_trouble(&mut base.cx, location, &fault.message);
    };
    let _deposed = leader.change(note).await;
    tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
}

async fn clear(folder: &RemoteFolder) -> Result<()> {
    folder.remove_generations_but(None).await?;
    folder.leader.change(|state| state.data.base.backups.note_gone(folder.location, false)).await
}

async fn visit(leader: Arc<Leader>, Visit { location, moves, duty, shared }: Visit) {
    let folder = RemoteFolder { leader, location, moves };
    let outcome = match duty {
        Duty::Examine => examination::examine(&folder, &shared).await,
        Duty::Keep => async { Keeper::new(&folder, &shared)?.run().await }.await,
        Duty::Clear => clear(&folder).await,
    };
    if let Err(fault) = outcome {
        note_failure(&folder.leader, location, &fault).await;
    }
}

/// Starts the visits.
pub struct BackupWarden {
    leader: Arc<Leader>,
    shared: Arc<Shared>,
    visits: Visits<LocationId>,
    awaited: watch::Receiver<CommitNumber>,
}

impl BackupWarden {
    pub fn new(leader: &Arc<Leader>, ca_fingerprint: [u8; 32]) -> Self {
        let shared = Arc::new(Shared { ca_fingerprint, loading: Semaphore::new(1), renewing: Semaphore::new(1) });
        Self { leader: leader.clone(), shared, visits: Visits::new(), awaited: leader.awaited_backup() }
    }
}

impl Worker for BackupWarden {
    fn activity(&self) -> String {
        "backing up the catalogue".into()
    }

    async fn work(&mut self) -> Result<Next> {
        let mut is_starting = false;
        let due = |state: &State| {
            let base = state.base();
            is_starting = base.backups.is_searching(&base.locations);
            let visit_to = |location: &Location| {
                let duty = duty_at(base, location)?;
                Some((
                    location.id,
                    Visit { location: location.id, moves: location.moves, duty, shared: self.shared.clone() },
                ))
            };
            base.locations.iter().filter_map(visit_to).collect()
        };
        self.visits.start(&self.leader, due, visit)?;
        Ok(Next::After(if is_starting { TICK / 10 } else { TICK }))
    }

    async fn woken(&mut self) {
        let _ = self.awaited.changed().await;
    }
}

//! The faults that strike a whole process, clock or disk. Those of single messages are in the network and the store.

use drover_catalog::Content;

use super::{
    chance::{DAY, FaultKind, HOUR, MINUTE, SECOND},
    model::{FILES, LOCATIONS},
    world::{Event, World},
};
use crate::{
    scheduler::{Kind, Place},
    state::State,
    tests::wire,
};

/// The most that a clock is ever ahead.
pub const LARGEST_CLOCK_ERROR: i64 = 40 * DAY as i64;

const CLOCK_ERRORS: [i64; 7] =
    [0, 0, MINUTE as i64, -(MINUTE as i64), 2 * HOUR as i64, -2 * HOUR as i64, LARGEST_CLOCK_ERROR];

fn content_in(state: &State, name: &str) -> Option<Content> {
    state.base().catalog().file(&wire(name))?.content().cloned()
}

impl World {
    pub fn inject_fault(&mut self) {
        use FaultKind::*;
        let kinds = [
            KilledCoordinator,
            DeposedLeader,
            ClockJump,
            RestartedAgent,
            SilentAgent,
            FailingDisk,
            RottenReplica,
            RottenReplica,
        ];
        let kind = self.chance().pick(&kinds);
        let node = self.chance().between(0, self.coordinators.len() as u64 - 1) as usize;
        let agent = self.chance().pick(&[&LOCATIONS[..], &["src", "landing"]].concat());
        let duration = self.chance().pick(&[20 * SECOND, MINUTE, 4 * MINUTE]);
        let has_struck = match kind {
            KilledCoordinator => {
                self.stop(node);
                true
            }
            DeposedLeader => self.depose_leader(),
            ClockJump => {
                let error = self.chance().pick(&CLOCK_ERRORS);
                std::mem::replace(&mut self.coordinators[node].clock_error, error) != error
            }
            RestartedAgent => {
                self.agent(agent).restart();
                true
            }
            SilentAgent => self.disks.silent.insert(agent.into()),
            FailingDisk => self.disks.failing.insert(agent.into()),
            _ => FILES.into_iter().any(|name| self.rot_a_replica(name)),
        };
        if has_struck {
            self.chance().count(kind);
        }
        if has_struck && matches!(kind, SilentAgent | FailingDisk) {
            self.after(duration, Event::Recovery(agent));
        }
    }

    fn depose_leader(&mut self) -> bool {
        let Some(claim) = self.key_holder().and_then(|node| self.coordinators[node].claim.clone()) else {
            return false;
        };
        self.end_lease(&claim);
        true
    }

    /// Spoils one of a file's replicas, all of which are good and locked. No design could survive the rot of a last
    /// replica, or of one that has just been verified so that the others may go.
    fn rot_a_replica(&mut self, name: &str) -> bool {
        let Some((_, term)) = self.leader() else { return false };
        let Some(content) = content_in(&self.truth.state, name) else { return false };
        let replicas = content.replicas();
        let is_sound = replicas
            .iter()
            .all(|replica| replica.is_complete() && replica.is_locked() && self.disks.is_good(replica.id().0));
        if replicas.len() < 2 || !is_sound || content_in(&term.newest, name).as_ref() != Some(&content) {
            return false;
        }
        let victim = &replicas[self.chance().between(0, replicas.len() as u64 - 1) as usize];
        let is_being_verified =
            |state: &State| state.base().tasks.at(Place::Location(victim.location()), Kind::Scrub).next().is_some();
        if is_being_verified(&self.truth.state) || is_being_verified(&term.newest) {
            return false;
        }
        self.rotted.insert(victim.id().0, victim.since());
        self.disks.rotten.insert(victim.id().0)
    }

    /// Takes back the rot of a replica whose last verification looks new again, because a clock is behind it.
    pub fn excuse_rot(&mut self) {
        let earliest = (0..self.coordinators.len()).map(|node| self.clock_of(node)).min().unwrap();
        for (id, _) in self.rotted.extract_if(.., |_, verified| *verified >= earliest) {
            self.disks.rotten.remove(&id);
        }
    }
}

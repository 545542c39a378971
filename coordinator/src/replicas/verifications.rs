//! Single replicas that are to be verified soon: those that are suspected, and those that a file is about to depend on.

use drover_catalog::ids::{LocationId, ReplicaId};
use drover_values::Name;
use imbl::{OrdMap, OrdSet};

use super::BATCH_REPLICAS;

/// With more than this waiting at one location, the sweep pauses.
const BUSY: usize = 8 * BATCH_REPLICAS;
/// With more than this, a request is dropped. The sweep comes back to its own, and a scrub finds the suspects.
const FULL: usize = 32 * BATCH_REPLICAS;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    /// Only that it is there, with the right size.
    Presence,
    /// It is read and hashed.
    Bytes,
}

#[derive(Clone, Default)]
struct Backlog {
    /// Each with the name that its content is kept under.
    to_read: OrdMap<ReplicaId, Name>,
    to_find: OrdMap<ReplicaId, Name>,
    /// Those that a task has.
    in_tasks: OrdSet<ReplicaId>,
    /// A scrub is going through the location's replicas in the order of their names.
    is_scrubbed: bool,
    has_dropped_some: bool,
    has_dropped_a_suspect: bool,
}

impl Backlog {
    fn waiting(&self) -> usize {
        self.to_read.len() + self.to_find.len()
    }
}

/// The next replicas to verify at one location.
pub struct Wanted {
    pub replicas: Vec<(ReplicaId, Name)>,
    pub depth: Depth,
}

#[derive(Clone, Default)]
pub struct Verifications(OrdMap<LocationId, Backlog>);

impl Verifications {
    pub fn ask(&mut self, location: LocationId, replica: ReplicaId, origin: &Name, depth: Depth) {
        let backlog = self.0.entry(location).or_default();
        if backlog.in_tasks.contains(&replica) {
            return;
        }
        if backlog.waiting() >= FULL {
            backlog.has_dropped_some = true;
            return;
        }
        match depth {
            Depth::Bytes => backlog.to_read.insert(replica, origin.clone()),
            Depth::Presence => backlog.to_find.insert(replica, origin.clone()),
        };
    }

    /// Asks for a replica to be read, because it has failed someone.
    pub fn suspect(&mut self, location: LocationId, replica: ReplicaId, origin: &Name) {
        let backlog = self.0.entry(location).or_default();
        backlog.has_dropped_a_suspect |= backlog.waiting() >= FULL;
        self.ask(location, replica, origin, Depth::Bytes);
    }

    pub fn set_scrubbed(&mut self, location: LocationId, is_scrubbed: bool) {
        self.0.entry(location).or_default().is_scrubbed = is_scrubbed;
    }

    /// A replica's content has got another origin. Whoever was about to verify it would not find it under the old one.
    pub fn follow(&mut self, location: LocationId, replica: ReplicaId, origin: &Name) {
        let Some(backlog) = self.0.get_mut(&location) else { return };
        if let Some(name) = backlog.to_find.get_mut(&replica) {
            *name = origin.clone();
        }
        let was_wanted = backlog.in_tasks.remove(&replica).or(backlog.to_read.remove(&replica).map(|_| replica));
        if was_wanted.is_some() || backlog.is_scrubbed {
            self.suspect(location, replica, origin);
        }
    }

    /// True once after a location has had more suspects than can be remembered.
    pub fn needs_scrub(&mut self, location: LocationId) -> bool {
        let is_needed = self.0.get(&location).is_some_and(|backlog| backlog.has_dropped_a_suspect);
        if is_needed {
            self.0.entry(location).or_default().has_dropped_a_suspect = false;
        }
        is_needed
    }

    pub fn is_waiting_at(&self, location: LocationId) -> bool {
        self.0.get(&location).is_some_and(|backlog| backlog.waiting() > 0)
    }

    pub fn busy_locations(&self) -> impl Iterator<Item = LocationId> {
        self.0.iter().filter(|(_, backlog)| backlog.waiting() > BUSY).map(|(location, _)| *location)
    }

    /// Takes up to a task's worth, all of one depth.
    pub fn take(&mut self, location: LocationId) -> Wanted {
        let backlog = self.0.entry(location).or_default();
        let depth = if backlog.to_read.is_empty() { Depth::Presence } else { Depth::Bytes };
        let waiting = if depth == Depth::Bytes { &mut backlog.to_read } else { &mut backlog.to_find };
        let replicas: Vec<_> = waiting.iter().take(BATCH_REPLICAS).map(|(id, name)| (*id, name.clone())).collect();
        for (id, _) in &replicas {
            waiting.remove(id);
        }
        Wanted { replicas, depth }
    }

    /// True once, when the backlog is gone at a location that has had to drop requests.
    pub fn has_room_again(&mut self, location: LocationId) -> bool {
        let backlog = self.0.entry(location).or_default();
        backlog.waiting() == 0 && std::mem::take(&mut backlog.has_dropped_some)
    }

    pub fn mark_in_task(&mut self, location: LocationId, replicas: impl Iterator<Item = ReplicaId>) {
        self.0.entry(location).or_default().in_tasks.extend(replicas);
    }

    pub fn mark_done(&mut self, location: LocationId, replicas: impl Iterator<Item = ReplicaId>) {
        let backlog = self.0.entry(location).or_default();
        for replica in replicas {
            backlog.in_tasks.remove(&replica);
        }
    }

    pub fn forget(&mut self, location: LocationId) {
        self.0.remove(&location);
    }
}

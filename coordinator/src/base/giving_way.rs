//! Makes room at a location by forgetting the history that nobody has asked for, oldest first.

use std::time::Duration;

use drover_catalog::{
    Budget, Filter, Standing, Version,
    ids::{ContentId, LocationId},
};
use drover_proto::units::Time;
use drover_values::Name;

use super::{Base, Forgetting, room::LEAST_ROOM};
use crate::history::{Arrivals, DiskRound};

/// The entries that a request goes through itself. The rest is done in the background.
const ENTRIES_AT_ONCE: usize = 1024;
/// Beside two heartbeats, how long an agent takes to rewrite its packs and to look at its disk.
const DISK_SETTLING: Duration = Duration::from_secs(6);
/// An agent looks at its disks' free space more often than this.
const DISK_LOOK: Duration = Duration::from_millis(1500);
/// A disk frees at least this fraction of itself at a time, so that a stream of puts seldom waits.
const DISK_SHARE: u64 = 50;

/// A content in grace that has a replica at the location. Older ones sort first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    ended: Option<Time>,
    content: ContentId,
    size: u64,
    /// Its origin, and the names that link to it.
    names: Vec<Name>,
}

impl Base {
    /// The bytes at a location that would give way.
    pub fn reclaimable(&self, location: LocationId) -> u64 {
        self.catalog.totals().history_at(location, Standing::Grace).all().bytes
    }

    /// Whether a location has replicas, and all of them would give way.
    pub fn has_only_grace(&self, location: LocationId) -> bool {
        let totals = self.catalog.totals();
        let in_grace = totals.history_at(location, Standing::Grace).all().count;
        in_grace > 0 && in_grace == totals.replicas_at(location).all().count
    }

    /// Has so many bytes of history forgotten at a location, or all that can go. Returns whether any has gone yet.
    pub fn give_way(&mut self, location: LocationId, bytes: u64) -> bool {
        let wanted = self.history.evictions.wanted(location).max(bytes);
        self.history.evictions.set_wanted(location, wanted);
        self.give_way_at(location, &mut Budget::of(ENTRIES_AT_ONCE))
    }

    /// Goes on with what [`Base::give_way`] has left, and says whether there is more.
    pub fn give_way_some(&mut self, mut budget: Budget) -> bool {
        while !budget.is_spent()
            && let Some(location) = self.history.evictions.next()
        {
            self.give_way_at(location, &mut budget);
        }
        self.history.evictions.next().is_some()
    }

    fn give_way_at(&mut self, location: LocationId, budget: &mut Budget) -> bool {
        let mut wanted = self.history.evictions.wanted(location);
        let mut has_freed = false;
        let mut from = i64::MIN;
        while wanted > 0
            && !budget.is_spent()
            && let Some(minute) = self.catalog.totals().next_grace_minute(location, from)
        {
            from = minute + 1;
            for candidate in self.candidates(location, minute, budget) {
                if wanted > 0 && self.forget_if_unasked(&candidate.names, candidate.content) {
                    wanted = wanted.saturating_sub(candidate.size);
                    has_freed = true;
                }
            }
        }
        self.history.evictions.set_wanted(location, if has_freed { wanted } else { 0 });
        has_freed
    }

    fn candidates(&self, location: LocationId, minute: i64, budget: &mut Budget) -> Vec<Candidate> {
        let mut candidates = Vec::new();
        for entry in self.catalog.step(Filter::InGrace { location, minute }, b"", None, budget).entries {
            for content in entry.contents() {
                if content.grace_minute() == Some(minute) && content.replica_at(location).is_some() {
                    let names = [entry.name()].into_iter().chain(content.linked_from()).cloned().collect();
                    candidates.push(Candidate {
                        ended: content.ended(),
                        content: content.id(),
                        size: content.size(),
                        names,
                    });
                }
            }
        }
        candidates.sort();
        candidates
    }

    /// Forgets every version of these names that has the content, if all of them may give way.
    pub fn forget_if_unasked(&mut self, names: &[Name], content: ContentId) -> bool {
        let may_go = |name: &Name| {
            self.catalog.entry_or_new(name).versions_of(content).all(|version| self.may_give_way(name, version))
        };
        if !names.iter().all(may_go) {
            return false;
        }
        for name in names {
            self.forget_versions(name, Forgetting::Unasked, |_, version: &Version| version.content() == content);
        }
        true
    }

    /// Has history deleted from a disk that lacks so many bytes. Returns whether it is worth waiting for the room.
    pub fn free_disk(&mut self, location: LocationId, lacking: u64) -> bool {
        let Some(health) = self.locations.health(location) else { return false };
        let free = health.free_bytes.unwrap_or(0);
        let mut bytes = lacking.max((free + health.stored_bytes) / DISK_SHARE);
        if let Some(round) = self.history.evictions.rounds.get(&location) {
            if self.cx.uptime() < round.last_busy + self.disk_settling() {
                return true;
            }
            bytes = bytes.max(round.bytes.saturating_mul(2));
        }
        if self.reclaimable(location) < lacking || !self.give_way(location, bytes) {
            return false;
        }
        let round = DiskRound { bytes, free_before: free, last_busy: self.cx.uptime() };
        self.history.evictions.rounds.insert(location, round);
        true
    }

    /// The bytes that have reached a disk, and that its agent may not have counted in its last report.
    pub fn unreported_bytes(&self, location: LocationId) -> u64 {
        let arrivals = self.history.evictions.arrivals.get(&location).copied().unwrap_or_default();
        let is_recent = self.cx.uptime() < arrivals.last + DISK_LOOK + self.cx.settings.heartbeat.0;
        if is_recent { arrivals.bytes } else { 0 }
    }

    /// Notes that replicas have become complete.
    pub fn note_arrival(&mut self, location: LocationId, bytes: u64) {
        self.throughput.add(self.cx.now(), bytes);
        let arrivals = Arrivals { bytes: self.unreported_bytes(location) + bytes, last: self.cx.uptime() };
        self.history.evictions.arrivals.insert(location, arrivals);
    }

    fn disk_settling(&self) -> Duration {
        DISK_SETTLING + self.cx.settings.heartbeat.0 * 2
    }

    /// Has history give way to the replicas that rules have placed at a location, and on a disk that is full.
    pub fn give_way_if_crowded(&mut self, id: LocationId) {
        let free = self.locations.health(id).and_then(|health| health.free_bytes);
        self.follow_disk_round(id, free.unwrap_or(0));
        let reclaimable = self.reclaimable(id);
        let Some(location) = self.locations.get(id) else { return };
        if reclaimable == 0 || location.is_paused() || !self.locations.is_online(id) {
            return;
        }
        let excess = self.excess(location, 0);
        self.history.evictions.set_wanted(id, self.history.evictions.wanted(id).max(excess));
        if let Some(free) = free.filter(|free| *free < LEAST_ROOM) {
            self.free_disk(id, (LEAST_ROOM - free).min(reclaimable));
        }
    }

    /// Ends a round once its room has shown, or long after it should have.
    fn follow_disk_round(&mut self, id: LocationId, free: u64) {
        let Some(mut round) = self.history.evictions.rounds.get(&id).copied() else { return };
        let is_busy = self.history.evictions.wanted(id) > 0 || self.garbage_at(id).count > 0;
        if is_busy {
            round.last_busy = self.cx.uptime();
        }
        let has_shown = !is_busy && free >= round.free_before + round.bytes / 2;
        if has_shown || self.cx.uptime() > round.last_busy + self.disk_settling() * 2 {
            self.history.evictions.rounds.remove(&id);
        } else {
            self.history.evictions.rounds.insert(id, round);
        }
    }
}

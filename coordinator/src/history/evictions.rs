//! The locations at which history is giving way. None of it is stored, because whoever needs the room asks again.

use std::time::Duration;

use drover_catalog::ids::LocationId;
use imbl::OrdMap;

/// One attempt to free room on a disk. That takes a while to show: the agent deletes the copies, rewrites its packs,
/// and reports. And copies that share their bytes with others free nothing.
#[derive(Clone, Copy)]
pub struct DiskRound {
    pub bytes: u64,
    /// What the disk had free when it began.
    pub free_before: u64,
    /// The leader's uptime when copies were last being deleted for it.
    pub last_busy: Duration,
}

/// What has been written to a disk since it was last left alone, and may not show in its free space yet.
#[derive(Clone, Copy, Default)]
pub struct Arrivals {
    pub bytes: u64,
    /// The leader's uptime at the last of them.
    pub last: Duration,
}

#[derive(Clone, Default)]
pub struct Evictions {
    /// The bytes that are still to be forgotten.
    wanted: OrdMap<LocationId, u64>,
    pub rounds: OrdMap<LocationId, DiskRound>,
    pub arrivals: OrdMap<LocationId, Arrivals>,
}

impl Evictions {
    pub fn wanted(&self, location: LocationId) -> u64 {
        self.wanted.get(&location).copied().unwrap_or(0)
    }

    pub fn set_wanted(&mut self, location: LocationId, bytes: u64) {
        match bytes {
            0 => self.wanted.remove(&location),
            _ => self.wanted.insert(location, bytes),
        };
    }

    pub fn is_any_under_way(&self) -> bool {
        !self.wanted.is_empty() || !self.rounds.is_empty()
    }

    /// A location at which something is still to be forgotten.
    pub fn next(&self) -> Option<LocationId> {
        self.wanted.keys().next().copied()
    }
}

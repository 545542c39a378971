//! The simulation's one clock and source of chance, and its count of what has gone wrong on purpose.

use std::{collections::BTreeMap, fmt};

use rand::{RngExt, SeedableRng, rngs::SmallRng, seq::IndexedRandom};

pub const SECOND: u64 = 1000;
pub const MINUTE: u64 = 60 * SECOND;
pub const HOUR: u64 = 60 * MINUTE;
pub const DAY: u64 = 24 * HOUR;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum FaultKind {
    LostMessage,
    RepeatedMessage,
    LateMessage,
    FailedRead,
    /// The three ways in which a write to the store can end in an error.
    LostWrite,
    WriteWithLostAnswer,
    WriteAfterItsTimeout,
    KilledCoordinator,
    /// A leader has lost its lease, and goes on working.
    DeposedLeader,
    ClockJump,
    RestartedAgent,
    SilentAgent,
    FailingDisk,
    RottenReplica,
}

#[derive(Clone, Default, PartialEq)]
pub struct FaultCounts(BTreeMap<FaultKind, u64>);

impl FaultCounts {
    pub fn total(&self) -> u64 {
        self.0.values().sum()
    }

    pub fn has_every_kind(&self) -> bool {
        self.0.len() == FaultKind::RottenReplica as usize + 1
    }

    pub fn absorb(&mut self, other: &Self) {
        for (kind, count) in &other.0 {
            *self.0.entry(*kind).or_default() += count;
        }
    }
}

impl fmt::Display for FaultCounts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (kind, count) in &self.0 {
            writeln!(f, "{count:>9} {kind:?}")?;
        }
        write!(f, "{:>9} faults", self.total())
    }
}

pub struct Chance {
    /// Milliseconds since the start. No coordinator sees it, except through a clock that may be wrong.
    pub now: u64,
    pub rng: SmallRng,
    /// The share of messages and calls that go wrong.
    pub fault_rate: f64,
    pub faults: FaultCounts,
}

impl Chance {
    pub fn new(seed: u64) -> Self {
        Self { now: 0, rng: SmallRng::seed_from_u64(seed), fault_rate: 0.0, faults: FaultCounts::default() }
    }

    pub fn pick<T: Copy>(&mut self, from: &[T]) -> T {
        *from.choose(&mut self.rng).unwrap()
    }

    pub fn between(&mut self, least: u64, most: u64) -> u64 {
        self.rng.random_range(least..=most)
    }

    pub fn one_in(&mut self, count: u32) -> bool {
        self.rng.random_ratio(1, count)
    }

    pub fn count(&mut self, kind: FaultKind) {
        *self.faults.0.entry(kind).or_default() += 1;
    }

    /// One of these faults, as often as the rate says.
    pub fn maybe_fault(&mut self, kinds: &[FaultKind]) -> Option<FaultKind> {
        if !self.rng.random_bool(self.fault_rate) {
            return None;
        }
        let kind = self.pick(kinds);
        self.count(kind);
        Some(kind)
    }
}

//! What every decision may depend on beside the records: the settings, the time, chance, and new ids.
//!
//! No module below `leader` does I/O or reads a clock. So the same calls on the same context give the same result.

mod clock;
mod cluster;

use std::{fmt::Display, str::FromStr, sync::Arc, time::Duration};

pub use clock::{Clock, ClockNote, Jump};
pub use cluster::{Cluster, IdCounters, Origin};
use drover_catalog::{StoredTable, Table, ids::LocationId};
use drover_proto::{Fault, Result, units::Time};
use drover_text::quoted;
use rand::{SeedableRng, rngs::SmallRng};

use crate::settings::Settings;

/// Ids start at the clock's seconds since this moment, shifted left. So they are fresh even after the metadata was
/// restored from an older copy, and a new replica cannot take the id of one that the catalogue has forgotten.
const ID_EPOCH_SECONDS: u64 = 1_767_225_600;
const ID_SHIFT: u32 = 20;

/// What a transaction wants done once it is durable.
#[derive(Clone, Default)]
pub struct Signals {
    /// Whoever waits should look again, although nothing that is stored may have changed.
    pub notified: bool,
    /// A secret has been taken out of a record, so the log that still has it should go.
    pub erased_secret: bool,
    audit: Option<String>,
}

/// An answer that is committed also when it is a refusal. Any other error undoes its transaction.
pub enum Answer<T> {
    Granted(T),
    Refused(Fault),
}

impl<T> Answer<T> {
    pub fn into_result(self) -> Result<T> {
        match self {
            Self::Granted(value) => Ok(value),
            Self::Refused(fault) => Err(fault),
        }
    }
}

#[derive(Clone)]
pub struct Context {
    pub settings: Arc<Settings>,
    pub clock: Clock,
    pub rng: SmallRng,
    term: u64,
    cluster: Table<Cluster>,
    ids: Table<IdCounters>,
    signals: Signals,
}

impl Context {
    pub fn new(settings: Arc<Settings>) -> Self {
        Self {
            settings,
            clock: Clock::default(),
            rng: SmallRng::seed_from_u64(0),
            term: 0,
            cluster: Table::default(),
            ids: Table::default(),
            signals: Signals::default(),
        }
    }

    pub fn tables(&mut self) -> [&mut dyn StoredTable; 3] {
        [&mut self.cluster, &mut self.ids, self.clock.table()]
    }

    /// The clock must have been set.
    pub fn begin_term(&mut self, term: u64, seed: u64) {
        self.term = term;
        self.rng = SmallRng::seed_from_u64(seed);
        let floor = (self.now().0 as u64 / 1000).saturating_sub(ID_EPOCH_SECONDS) << ID_SHIFT;
        self.ids.update_value(|ids| ids.next = ids.next.max(floor).max(1));
    }

    pub fn term(&self) -> u64 {
        self.term
    }

    pub fn now(&self) -> Time {
        self.clock.now()
    }

    pub fn uptime(&self) -> Duration {
        self.clock.uptime()
    }

    /// Whether the time for another try has come. One that is further off than any pause was set by a wrong clock.
    pub fn is_time_to_retry(&self, next_try: Time) -> bool {
        next_try <= self.now() || next_try > self.latest_retry()
    }

    /// No pause that began by a right clock ends later than this.
    pub fn latest_retry(&self) -> Time {
        self.clock.horizon() + self.settings.retry_most
    }

    /// It is `None` in metadata that is empty.
    pub fn cluster(&self) -> Option<&Cluster> {
        self.cluster.iter().next()
    }

    pub fn set_cluster(&mut self, cluster: Cluster) {
        self.cluster.insert(cluster);
    }

    /// The id that will be given out next.
    pub fn next_id(&self) -> u64 {
        self.ids.value().next
    }

    /// Reserves `count` consecutive ids and returns the first.
    pub fn new_ids(&mut self, count: u64) -> u64 {
        self.ids.update_value(|ids| {
            ids.next += count;
            ids.next - count
        })
    }

    pub fn new_id(&mut self) -> u64 {
        self.new_ids(1)
    }

    /// Gives out no id that `other` may have.
    pub fn pass_ids_of(&mut self, other: &Self) {
        let theirs = other.ids.value();
        self.ids.update_value(|ids| {
            ids.next = ids.next.max(theirs.next);
            ids.last_location = ids.last_location.max(theirs.last_location);
        });
    }

    pub fn new_location_id(&mut self) -> LocationId {
        self.ids.update_value(|ids| {
            ids.last_location += 1;
            LocationId(ids.last_location)
        })
    }

    /// Says what the current request did. It is logged with the account once it is committed.
    pub fn audit(&mut self, what: impl Display) {
        self.signals.audit = Some(what.to_string());
    }

    pub fn has_audit(&self) -> bool {
        self.signals.audit.is_some()
    }

    pub fn take_audit(&mut self) -> Option<String> {
        self.signals.audit.take()
    }

    pub fn notify(&mut self) {
        self.signals.notified = true;
    }

    pub fn note_erased_secret(&mut self) {
        self.signals.erased_secret = true;
    }

    pub fn take_signals(&mut self) -> Signals {
        std::mem::take(&mut self.signals)
    }
}

/// An id as a user has typed it.
pub fn parse_id<Id: FromStr>(text: &str) -> Result<Id> {
    text.parse().map_err(|_| Fault::not_found(format!("there is no id {}: an id is hexadecimal", quoted(text))))
}

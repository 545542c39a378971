//! Everything that the leader knows, in memory: the base records, what is derived from them, and what is observed.
//!
//! Nothing here or in the methods that the feature modules add to [`State`] does I/O or reads a clock.

mod catalogue;
pub mod ids;
pub mod index;
pub mod table;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
pub use catalogue::Catalogue;
use drover_proto::{
    Context, Fault, Name, Result,
    units::Time,
    v1::{self, CopyRef},
};
use drover_text::Escaped;
use ids::{LocationId, RuleId};
use index::Index;
use rand::rngs::SmallRng;
use table::{Stored, Table, record};

use crate::{
    Settings,
    accounts::{Account, Reply, Scope, TokenRecord},
    clock::{Clock, Reading},
    dumps::{BulkJob, Deferred, Omission, Part},
    files::{Collection, Failure, File, Upload},
    fleet::{Agent, Fleet},
    founding::Origin,
    locations::Location,
    metadata::Change,
    mirrors::Mirror,
    notices::Notices,
    rules::{Group, Review, Reviewer, Rule, Subscription, Sweeper},
    tasks::{Queue, Task},
};

/// The one record that describes the cluster.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Cluster {
    #[prost(string, tag = "1")]
    pub id: String,
    /// What agents' ticket keys are derived from.
    #[prost(bytes = "vec", tag = "2")]
    pub secret: Vec<u8>,
    #[prost(uint64, tag = "3")]
    pub next_id: u64,
    #[prost(uint32, tag = "4")]
    pub last_location: u32,
    #[prost(bool, tag = "5")]
    pub dumps_off: bool,
    /// The latest restores that succeeded, newest first. Their jobs go, just as cancelled ones do.
    #[prost(string, repeated, tag = "6")]
    pub restored: Vec<String>,
    #[prost(message, optional, tag = "7")]
    pub clock: Option<Clock>,
    #[prost(enumeration = "Origin", tag = "20")]
    pub origin: i32,
}
record!(Cluster, "cluster/", id: String);

/// Why something waits, and when it is tried next.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Trouble {
    #[prost(string, tag = "1")]
    pub reason: String,
    #[prost(message, required, tag = "2")]
    pub since: Time,
    #[prost(message, required, tag = "3")]
    pub next_try: Time,
    #[prost(uint32, tag = "4")]
    pub attempts: u32,
}

impl From<&Trouble> for v1::Trouble {
    fn from(trouble: &Trouble) -> Self {
        let Trouble { reason, since, next_try, attempts } = trouble.clone();
        Self { reason, since_ms: since.0, next_try_ms: next_try.0, attempts }
    }
}

/// What lasts only for this term.
#[derive(Default)]
pub struct Live {
    pub address: String,
    /// Time as the leader has lived it. It does not jump with the clock, nor while the process is frozen.
    pub uptime: Duration,
    pub clock: Option<Reading>,
    pub fleet: Fleet,
    pub notices: Notices,
    pub queue: Queue,
    pub reviewer: Reviewer,
    pub sweeper: Sweeper,
    /// Copies that have left the catalogue in the current access. They become tasks before it ends.
    pub garbage: BTreeMap<LocationId, Vec<CopyRef>>,
    /// Rules that are removed, and whose records go once their last lock has.
    pub departing: BTreeSet<RuleId>,
    /// Set when waiters should look again although nothing stored has changed.
    pub stirred: bool,
    /// What the current request did, for the log.
    pub audit: String,
}

pub struct State {
    pub now: Time,
    pub term: u64,
    pub settings: Arc<Settings>,
    pub rng: SmallRng,
    pub index: Index,
    pub live: Live,
    pub cluster: Cluster,
    stored_cluster: Table<Cluster>,
    pub catalogue: Catalogue,
    pub collections: Table<Collection>,
    pub failures: Table<Failure>,
    pub uploads: Table<Upload>,
    pub rules: Table<Rule>,
    pub groups: Table<Group>,
    pub reviews: Table<Review>,
    pub subscriptions: Table<Subscription>,
    pub locations: Table<Location>,
    pub agents: Table<Agent>,
    pub tasks: Table<Task>,
    pub accounts: Table<Account>,
    pub tokens: Table<TokenRecord>,
    pub scopes: Table<Scope>,
    pub replies: Table<Reply>,
    pub mirrors: Table<Mirror>,
    pub bulk_jobs: Table<BulkJob>,
    pub bulk_parts: Table<Part>,
    pub deferred: Table<Deferred>,
    pub omissions: Table<Omission>,
}

/// Names the stored parts once, for everything that goes through them all.
macro_rules! stored_parts {
    ($($part:ident),*) => {
        impl State {
            fn empty(settings: Arc<Settings>, term: u64) -> Self {
                let (now, rng) = (Time::now(), rand::make_rng());
                let (index, live, cluster) = Default::default();
                Self { now, term, settings, rng, index, live, cluster, $($part: Default::default()),* }
            }

            fn parts(&mut self) -> impl Iterator<Item = &mut dyn Stored> {
                [$(&mut self.$part as &mut dyn Stored),*].into_iter()
            }
        }
    };
}
stored_parts!(
    stored_cluster,
    catalogue,
    collections,
    failures,
    uploads,
    rules,
    groups,
    reviews,
    subscriptions,
    locations,
    agents,
    tasks,
    accounts,
    tokens,
    scopes,
    replies,
    mirrors,
    bulk_jobs,
    bulk_parts,
    deferred,
    omissions
);

/// Ids start at the clock's seconds since this moment, shifted left. So they are fresh even after the metadata was
/// restored from an older copy, and a new copy cannot take the id of one that the catalogue has forgotten.
const ID_EPOCH_SECONDS: u64 = 1_767_225_600;
const ID_SHIFT: u32 = 20;

impl State {
    pub fn load(records: Vec<(Bytes, Bytes)>, settings: Arc<Settings>, term: u64) -> Result<Self> {
        let mut state = Self::empty(settings, term);
        for (key, value) in records {
            let part = state.parts().find(|part| key.starts_with(part.prefix().as_bytes()));
            let part = part.ok_or_else(|| Fault::corrupt("it is not Drover's; set etcd.prefix to a prefix of its own"));
            part.and_then(|part| part.load(&key, value)).about(format_args!("metadata key {}", Escaped(&key)))?;
        }
        state.cluster = state.stored_cluster.values().next().cloned().unwrap_or_default();
        let floor = (state.now.0 as u64 / 1000).saturating_sub(ID_EPOCH_SECONDS) << ID_SHIFT;
        state.cluster.next_id = state.cluster.next_id.max(floor).max(1);
        state.index = Index::build(state.catalogue.all(), &state.collections, &state.rules);
        state.live.departing = state.rules.keys_where(|rule| rule.removed).into_iter().collect();
        state.live.queue = Queue::of(state.tasks.values());
        state.live.reviewer = Reviewer::of(state.reviews.values());
        state.start_sweeper();
        Ok(state)
    }

    /// Sets the clocks. The leader is looked at twice a second, so a longer gap was a freeze, and is not held
    /// against the agents.
    pub fn advance(&mut self, now: Time, elapsed: Duration) {
        self.now = now;
        self.live.uptime += elapsed.min(Duration::from_secs(1));
        self.watch_clock();
    }

    /// Reserves `count` consecutive ids and returns the first.
    pub fn new_ids(&mut self, count: u64) -> u64 {
        self.cluster.next_id += count;
        self.cluster.next_id - count
    }

    pub fn new_id(&mut self) -> u64 {
        self.new_ids(1)
    }

    /// Replaces or removes a file, and keeps everything that is derived from it in step.
    pub fn store_file(&mut self, name: &Name, mut file: Option<File>) {
        let entry = self.catalogue.entry(name.as_bytes());
        let (name, old) = (entry.map_or(name, |(own, _)| own).clone(), entry.map(|(_, file)| file));
        if old == file.as_ref() {
            return;
        }
        self.index.change(&name, old, file.as_ref(), &self.rules);
        let due = |file: Option<&File>| file.and_then(|file| self.next_sweep(file));
        let (was_due, due) = (due(old), due(file.as_ref()));
        self.live.sweeper.reschedule(&name, was_due, due);
        file.iter_mut().for_each(File::shrink);
        self.catalogue.replace(&name, file);
    }

    /// Finishes an access, so that its consequences are in the same commit.
    pub fn settle(&mut self) {
        self.queue_garbage();
        self.renew_review_allowance();
        self.forget_departed_rules();
        if self.failures.len() != self.index.failures.len() {
            self.failures.remove_where(|failure| !self.index.failures.contains_key(&failure.id));
        }
        if self.stored_cluster.values().next() != Some(&self.cluster) {
            self.cluster.clock.get_or_insert(Clock::at(self.now));
            self.stored_cluster.insert(self.cluster.clone());
        }
    }

    pub fn is_dirty(&mut self) -> bool {
        self.parts().any(|part| part.is_dirty())
    }

    pub fn take_changes(&mut self) -> Vec<Change> {
        let mut changes = Vec::new();
        self.parts().for_each(|part| part.take_changes(&mut changes));
        changes
    }

    pub fn export(&mut self) -> Vec<Change> {
        let mut records = Vec::new();
        self.parts().for_each(|part| part.export(&mut records));
        records
    }

    /// Says what the current request did. It is logged with the account once it is committed.
    pub fn audit(&mut self, what: impl std::fmt::Display) {
        self.live.audit = what.to_string();
    }
}

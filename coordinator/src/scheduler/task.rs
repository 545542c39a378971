//! The record of a task, and the queues that are derived from all of them.

use std::fmt;

use bytes::Bytes;
use drover_catalog::{
    Direction, Record,
    ids::{LocationId, TaskId},
};
use drover_proto::units::Time;
use imbl::{OrdMap, OrdSet};

use crate::{retry::RetryState, settings::Settings};

/// Each has a parallelism lock of its own on every agent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, prost::Enumeration)]
#[repr(i32)]
pub enum Kind {
    /// Makes replicas.
    Dedup = 1,
    /// Deletes replicas.
    Collect = 2,
    /// Verifies replicas.
    Scrub = 3,
    Snapshot = 4,
    Step = 5,
    Prune = 6,
    Dump = 7,
    Load = 8,
}

impl Kind {
    /// As users and agents know it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Dedup => "dedup",
            Self::Collect => "collect",
            Self::Scrub => "scrub",
            Self::Snapshot => "snapshot",
            Self::Step => "step",
            Self::Prune => "prune",
            Self::Dump => "dump",
            Self::Load => "load",
        }
    }

    pub(super) fn cluster_limit(self, settings: &Settings) -> usize {
        match self {
            Self::Dedup => settings.dedup_parallelism,
            Self::Collect => settings.collect_parallelism,
            Self::Scrub => settings.scrub_parallelism,
            Self::Snapshot | Self::Step | Self::Prune => settings.mirror_parallelism,
            Self::Dump | Self::Load => settings.dump_parallelism,
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// Where a task must run.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Place {
    /// On whichever agent serves the location.
    Location(LocationId),
    Agent(String),
}

/// All that the scheduler knows of a task's work.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Summary {
    #[prost(enumeration = "Kind", tag = "1")]
    kind: i32,
    #[prost(message, optional, tag = "2")]
    location: Option<LocationId>,
    /// Only without a location.
    #[prost(string, tag = "3")]
    agent: String,
    /// Whoever adds tasks can find them again by this.
    #[prost(string, tag = "4")]
    pub group: String,
    #[prost(uint64, tag = "5")]
    pub items: u64,
    #[prost(uint64, tag = "6")]
    pub bytes: u64,
    /// While it runs, it may read replicas that have left the catalogue since this id was given out.
    #[prost(uint64, optional, tag = "7")]
    pub reads_as_of: Option<u64>,
}

impl Summary {
    /// For one item.
    pub fn new(kind: Kind, place: Place) -> Self {
        let summary = Self { kind: kind.into(), items: 1, ..Self::default() };
        match place {
            Place::Location(location) => Self { location: Some(location), ..summary },
            Place::Agent(agent) => Self { agent, ..summary },
        }
    }

    pub fn in_group(self, group: impl Into<String>) -> Self {
        Self { group: group.into(), ..self }
    }

    pub fn of_size(self, items: usize, bytes: u64) -> Self {
        Self { items: items as u64, bytes, ..self }
    }
}

/// What a task is to do. Each kind has a message of its own, which the scheduler stores unread.
pub trait Work: prost::Message + Default {
    fn summary(&self) -> Summary;
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Task {
    #[prost(message, required, tag = "1")]
    pub id: TaskId,
    #[prost(message, required, tag = "2")]
    pub created: Time,
    /// The agent that was last given it.
    #[prost(string, tag = "3")]
    pub agent: String,
    /// Raised and committed before each dispatch. Only the newest attempt may report.
    #[prost(uint32, tag = "4")]
    pub attempt: u32,
    #[prost(bool, tag = "5")]
    pub running: bool,
    #[prost(message, optional, tag = "6")]
    pub retry: Option<RetryState>,
    #[prost(message, required, tag = "7")]
    pub summary: Summary,
    #[prost(bytes = "bytes", tag = "8")]
    work: Bytes,
}

impl Task {
    pub fn kind(&self) -> Kind {
        self.summary.kind()
    }

    pub fn location(&self) -> Option<LocationId> {
        self.summary.location
    }

    pub fn place(&self) -> Place {
        self.location().map_or_else(|| Place::Agent(self.summary.agent.clone()), Place::Location)
    }

    /// `W` must be the message of its kind.
    pub fn work<W: prost::Message + Default>(&self) -> Option<W> {
        W::decode(self.work.clone()).ok()
    }

    pub fn set_work(&mut self, work: &impl Work) {
        self.summary = work.summary();
        self.work = work.encode_to_vec().into();
    }

    /// Whether an attempt at it has failed. One that its agent only lost or was too busy for does not count.
    pub fn has_failed(&self) -> bool {
        self.retry.as_ref().is_some_and(|retry| retry.attempts > 0)
    }

    pub(super) fn queue(&self) -> Queue {
        Queue { place: self.place(), kind: self.kind() }
    }
}

/// The tasks of one kind at one place.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Queue {
    pub place: Place,
    pub kind: Kind,
}

#[derive(Clone, Default, PartialEq)]
pub struct TaskIndex {
    pub(super) all: OrdSet<(Queue, TaskId)>,
    pub(super) items: OrdMap<Queue, u64>,
    pub(super) bytes: OrdMap<Queue, u64>,
    pub(super) by_group: OrdSet<(String, TaskId)>,
    /// How many tasks of each queue are not running.
    pub(super) waiting: OrdMap<Queue, u64>,
    /// Those of them that may start at once, and those that may at a time.
    pub(super) ready: OrdSet<(Queue, TaskId)>,
    pub(super) timers: OrdSet<(Queue, Time, TaskId)>,
    /// The timers again, by the agent that had the task last.
    pub(super) timers_by_agent: OrdSet<(String, Time, TaskId)>,
    pub(super) running: OrdSet<(String, TaskId)>,
    pub(super) running_in_cluster: OrdMap<Kind, u64>,
    pub(super) running_on_agent: OrdMap<(String, Kind), u64>,
    pub(super) reading: OrdSet<(u64, TaskId)>,
}

impl Record for Task {
    type Key = TaskId;
    type Index = TaskIndex;
    const PREFIX: &'static str = "tasks/";

    fn key(&self) -> TaskId {
        self.id
    }

    fn index(&self, index: &mut TaskIndex, direction: Direction) {
        direction.mark(&mut index.all, (self.queue(), self.id));
        direction.count(&mut index.items, self.queue(), self.summary.items);
        direction.count(&mut index.bytes, self.queue(), self.summary.bytes);
        if !self.summary.group.is_empty() {
            direction.mark(&mut index.by_group, (self.summary.group.clone(), self.id));
        }
        if self.running {
            direction.mark(&mut index.running, (self.agent.clone(), self.id));
            direction.count(&mut index.running_in_cluster, self.kind(), 1);
            direction.count(&mut index.running_on_agent, (self.agent.clone(), self.kind()), 1);
            if let Some(id) = self.summary.reads_as_of {
                direction.mark(&mut index.reading, (id, self.id));
            }
            return;
        }
        direction.count(&mut index.waiting, self.queue(), 1);
        match &self.retry {
            None => direction.mark(&mut index.ready, (self.queue(), self.id)),
            Some(retry) => {
                direction.mark(&mut index.timers, (self.queue(), retry.next_try, self.id));
                direction.mark(&mut index.timers_by_agent, (self.agent.clone(), retry.next_try, self.id));
            }
        }
    }
}

//! The one scheduler for every kind of [`task`]. It stores tasks, takes them from their [`queues`] as slots come free,
//! and follows their [`attempts`]. What a task does is its kind's business.
//!
//! No call here goes through all tasks. Only as many run as the limits allow, and the rest are found by index.

mod attempts;
mod queues;
mod task;

use attempts::Progress;
use drover_catalog::{Amount, StoredTable, Table, ids::TaskId};
use drover_proto::v1::*;
use imbl::OrdMap;
pub use queues::agent_for;
use task::Queue;
pub use task::{Kind, Place, Summary, Task, Work};

use crate::{context::Context, retry::RetryState};

/// What an agent is sent to start a task.
#[derive(Clone, Debug)]
pub enum Request {
    Dedup(DedupRequest),
    Collect(CollectRequest),
    Scrub(ScrubRequest),
    Snapshot(SnapshotRequest),
    Step(Box<StepRequest>),
    Prune(PruneRequest),
    Dump(DumpRequest),
    Load(LoadRequest),
}

/// Of one kind of task, in this term.
#[derive(Clone, Copy, Default)]
pub struct Outcomes {
    pub done: u64,
    pub failed: u64,
}

#[derive(Clone, Default)]
pub struct Tasks {
    table: Table<Task>,
    /// Of the running attempts.
    progress: OrdMap<TaskId, Progress>,
    outcomes: OrdMap<Kind, Outcomes>,
}

impl Tasks {
    pub fn table(&mut self) -> &mut dyn StoredTable {
        &mut self.table
    }

    pub fn all(&self) -> &Table<Task> {
        &self.table
    }

    pub fn get(&self, id: TaskId) -> Option<&Task> {
        self.table.get(&id)
    }

    pub fn running_count(&self) -> usize {
        self.table.index().running.len()
    }

    /// The tasks of a kind at a place, oldest first.
    pub fn at(&self, place: Place, kind: Kind) -> impl DoubleEndedIterator<Item = &Task> {
        let queue = Queue { place, kind };
        let ids = self.table.index().all.range((queue.clone(), TaskId::FIRST)..=(queue, TaskId::LAST));
        ids.filter_map(|(_, id)| self.get(*id))
    }

    /// The items and bytes of those tasks.
    pub fn size_at(&self, place: Place, kind: Kind) -> Amount {
        let index = self.table.index();
        let queue = Queue { place, kind };
        Amount {
            count: index.items.get(&queue).copied().unwrap_or(0),
            bytes: index.bytes.get(&queue).copied().unwrap_or(0),
        }
    }

    /// Oldest first.
    pub fn in_group(&self, group: &str) -> impl Iterator<Item = &Task> + use<'_> {
        let ids =
            self.table.index().by_group.range((group.to_owned(), TaskId::FIRST)..=(group.to_owned(), TaskId::LAST));
        ids.filter_map(|(_, id)| self.get(*id))
    }

    /// Whether a running task may read replicas that left the catalogue before `id` was given out.
    pub fn may_read_before(&self, id: u64) -> bool {
        self.table.index().reading.get_min().is_some_and(|(oldest, _)| *oldest < id)
    }

    pub fn add(&mut self, cx: &mut Context, work: &impl Work) -> TaskId {
        let id = TaskId(cx.new_id());
        let mut task = Task::default();
        task.id = id;
        task.created = cx.now();
        task.set_work(work);
        self.table.insert(task);
        id
    }

    pub fn set_work(&mut self, id: TaskId, work: &impl Work) {
        self.table.update(&id, |task| task.set_work(work));
    }

    /// With `None` the task has no trouble, and may start at once.
    pub fn set_retry(&mut self, id: TaskId, retry: Option<RetryState>) {
        self.table.update(&id, |task| task.retry = retry);
    }

    /// An agent that is running it is told to stop at its next heartbeat.
    pub fn remove(&mut self, id: TaskId) {
        self.table.remove(&id);
        self.progress.remove(&id);
    }

    pub fn remove_group(&mut self, group: &str) {
        for id in self.in_group(group).map(|task| task.id).collect::<Vec<_>>() {
            self.remove(id);
        }
    }

    /// Removes at most `most` of the tasks at a place, and says whether any are left.
    pub fn remove_at(&mut self, place: &Place, most: usize) -> bool {
        let first = (Queue { place: place.clone(), kind: Kind::Dedup }, TaskId::FIRST);
        let there = self.table.index().all.range(first..).take_while(|(queue, _)| queue.place == *place);
        let ids: Vec<_> = there.map(|(_, id)| *id).take(most + 1).collect();
        for id in ids.iter().take(most) {
            self.remove(*id);
        }
        ids.len() > most
    }

    pub fn outcomes(&self) -> impl Iterator<Item = (Kind, Outcomes)> {
        self.outcomes.iter().map(|(kind, outcomes)| (*kind, *outcomes))
    }

    pub fn count_done(&mut self, kind: Kind) {
        self.outcomes.entry(kind).or_default().done += 1;
    }

    pub fn count_failure(&mut self, kind: Kind) {
        self.outcomes.entry(kind).or_default().failed += 1;
    }
}

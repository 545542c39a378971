//! Tasks, and the one scheduler for all their kinds.
//!
//! [`plan`] turns what is wanted into stored tasks, [`dispatch`] gives them to agents, and [`report`] takes the
//! results back.

mod dispatch;
mod plan;
mod report;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

pub use dispatch::{Dispatch, Request};
use drover_proto::{Fault, Name, Result, units::Time, v1::*};
use drover_text::{printable, shorten};
pub use plan::take_batch;

use crate::{
    Settings,
    accounts::Caller,
    dumps::BulkWork,
    mirrors::{MirrorWork, Operation},
    page,
    state::{self, State, ids::*, table::record},
};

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
    pub trouble: Option<state::Trouble>,
    #[prost(oneof = "Work", tags = "10, 11, 12, 13, 14")]
    pub work: Option<Work>,
}
record!(Task, "tasks/", id: TaskId);

#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Work {
    #[prost(message, tag = "10")]
    Dedup(DedupWork),
    #[prost(message, tag = "11")]
    Collect(CollectWork),
    #[prost(message, tag = "12")]
    Scrub(ScrubWork),
    #[prost(message, tag = "13")]
    Mirror(MirrorWork),
    #[prost(message, tag = "14")]
    Bulk(BulkWork),
}

/// Make these copies. Those that are no longer pending are left out when it is dispatched.
#[derive(Clone, PartialEq, prost::Message)]
pub struct DedupWork {
    #[prost(message, required, tag = "1")]
    pub location: LocationId,
    #[prost(uint64, repeated, tag = "2")]
    pub copies: Vec<u64>,
    #[prost(uint64, tag = "3")]
    pub bytes: u64,
}

/// Delete these copies, which have left the catalogue.
#[derive(Clone, PartialEq, prost::Message)]
pub struct CollectWork {
    #[prost(message, required, tag = "1")]
    pub location: LocationId,
    #[prost(message, repeated, tag = "2")]
    pub copies: Vec<CopyRef>,
    /// The next id when the last of them left. It waits for a dump's batches of an earlier version.
    #[prost(uint64, tag = "3")]
    pub moment: u64,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct ScrubWork {
    #[prost(message, required, tag = "1")]
    pub location: LocationId,
    #[prost(message, repeated, tag = "2")]
    pub copies: Vec<CopyRef>,
    #[prost(bool, tag = "3")]
    pub deep: bool,
    /// A step of the location's scrub, and not a check of single copies.
    #[prost(bool, tag = "4")]
    pub of_pass: bool,
    /// Its copies could not be checked last time. Other checks do not wait for it.
    #[prost(bool, tag = "5")]
    pub is_retry: bool,
}

impl Task {
    /// The name of its kind, which is also that of the agents' lock for it.
    pub fn kind(&self) -> &'static str {
        match &self.work {
            Some(Work::Dedup(_)) => "dedup",
            Some(Work::Collect(_)) => "collect",
            Some(Work::Scrub(_)) => "scrub",
            Some(Work::Mirror(MirrorWork { operation: Some(Operation::Snapshot(_)), .. })) => "snapshot",
            Some(Work::Mirror(MirrorWork { operation: Some(Operation::Step(_)), .. })) => "step",
            Some(Work::Mirror(_)) => "prune",
            Some(Work::Bulk(BulkWork { load: false, .. })) => "dump",
            Some(Work::Bulk(_)) => "load",
            None => "unknown",
        }
    }

    fn cluster_limit(&self, settings: &Settings) -> usize {
        match &self.work {
            Some(Work::Dedup(_)) => settings.dedup_parallelism,
            Some(Work::Collect(_)) => settings.collect_parallelism,
            Some(Work::Scrub(_)) => settings.scrub_parallelism,
            Some(Work::Mirror(_)) => settings.mirror_parallelism,
            Some(Work::Bulk(_)) => settings.dump_parallelism,
            None => 0,
        }
    }

    pub fn location(&self) -> Option<LocationId> {
        match self.work.as_ref()? {
            Work::Dedup(work) => Some(work.location),
            Work::Collect(work) => Some(work.location),
            Work::Scrub(work) => Some(work.location),
            Work::Mirror(_) | Work::Bulk(_) => None,
        }
    }

    /// The agent of a task that is not a location's.
    pub fn pinned_agent(&self) -> Option<&str> {
        match self.work.as_ref()? {
            Work::Mirror(work) => Some(&work.agent),
            Work::Bulk(work) => Some(&work.agent),
            _ => None,
        }
    }

    /// Its items and bytes.
    fn size(&self) -> (usize, u64) {
        match &self.work {
            Some(Work::Dedup(work)) => (work.copies.len(), work.bytes),
            Some(Work::Collect(CollectWork { copies, .. }) | Work::Scrub(ScrubWork { copies, .. })) => {
                (copies.len(), copies.iter().map(|copy| copy.size).sum())
            }
            _ => (1, 0),
        }
    }
}

/// An agent's words, made fit to store and show.
pub fn tidy(message: &str) -> String {
    printable(&shorten(message, 600))
}

#[derive(Clone, Copy, Default)]
pub struct Garbage {
    pub copies: u64,
    pub bytes: u64,
}

/// What the tasks of one location add up to.
#[derive(Default)]
struct Backlog {
    dedups: usize,
    verifications: usize,
    scrub_steps: usize,
    garbage: Garbage,
    /// The newest collect task, to which more garbage may be added while it waits.
    last_collect: Option<TaskId>,
    /// Copies to verify, by whether they must be read.
    to_verify: [BTreeMap<CopyId, Name>; 2],
}

/// What the leader remembers of a running attempt.
#[derive(Default)]
struct Run {
    /// Its order is on its way, so the agent may not know of it yet.
    in_flight: bool,
    /// Heartbeats in a row that did not list it.
    missed: u32,
    done_bytes: u64,
    progressed: std::time::Duration,
}

#[derive(Default)]
pub struct Counts {
    pub done: u64,
    pub failed: u64,
}

/// Indexes over the tasks.
#[derive(Default)]
pub struct Queue {
    backlogs: HashMap<LocationId, Backlog>,
    /// Copies that a dedup task covers, and those that a verification does.
    making: HashSet<u64>,
    verifying: HashSet<u64>,
    runs: HashMap<TaskId, Run>,
    of_mirrors: BTreeSet<(String, TaskId)>,
    bulk: BTreeSet<TaskId>,
    /// By kind of task, in this term.
    pub counts: BTreeMap<&'static str, Counts>,
}

impl Queue {
    pub fn of<'a>(tasks: impl Iterator<Item = &'a Task>) -> Self {
        let mut queue = Self::default();
        for task in tasks {
            queue.count(task, true);
            queue.runs.extend(task.running.then(|| (task.id, Run::default())));
        }
        queue
    }

    fn count(&mut self, task: &Task, present: bool) {
        if let Some(Work::Mirror(work)) = &task.work {
            let key = (work.mirror.clone(), task.id);
            if present {
                self.of_mirrors.insert(key)
            } else {
                self.of_mirrors.remove(&key)
            };
        }
        if let Some(Work::Bulk(_)) = &task.work {
            if present {
                self.bulk.insert(task.id)
            } else {
                self.bulk.remove(&task.id)
            };
        }
        let Some(location) = task.location() else { return };
        let backlog = self.backlogs.entry(location).or_default();
        let step = |counter: &mut usize| *counter = if present { *counter + 1 } else { *counter - 1 };
        let mark = |set: &mut HashSet<u64>, id: u64| {
            if present {
                set.insert(id)
            } else {
                set.remove(&id)
            };
        };
        match &task.work {
            Some(Work::Dedup(work)) => {
                step(&mut backlog.dedups);
                work.copies.iter().for_each(|id| mark(&mut self.making, *id));
            }
            Some(Work::Scrub(work)) if work.of_pass => step(&mut backlog.scrub_steps),
            Some(Work::Scrub(work)) => {
                if !work.is_retry {
                    step(&mut backlog.verifications);
                }
                work.copies.iter().for_each(|copy| mark(&mut self.verifying, copy.id));
            }
            Some(Work::Collect(_)) => {
                let (Garbage { copies, bytes }, (items, size)) = (backlog.garbage, task.size());
                backlog.garbage = match present {
                    true => Garbage { copies: copies + items as u64, bytes: bytes + size },
                    false => Garbage { copies: copies - items as u64, bytes: bytes - size },
                };
            }
            _ => {}
        }
    }

    pub fn of_mirror(&self, name: &str) -> impl Iterator<Item = TaskId> + use<'_> {
        self.of_mirrors.range((name.to_owned(), TaskId(0))..=(name.to_owned(), TaskId(u64::MAX))).map(|(_, id)| *id)
    }

    /// The tasks of the dump or load.
    pub fn bulk(&self) -> impl Iterator<Item = TaskId> {
        self.bulk.iter().copied()
    }

    pub fn done_bytes(&self, task: TaskId) -> u64 {
        self.runs.get(&task).map_or(0, |run| run.done_bytes)
    }

    pub fn garbage(&self, location: LocationId) -> Garbage {
        self.backlogs.get(&location).map(|backlog| backlog.garbage).unwrap_or_default()
    }

    pub fn is_verifying_at(&self, location: LocationId) -> bool {
        self.backlogs.get(&location).is_some_and(|backlog| {
            backlog.verifications > 0 || backlog.to_verify.iter().any(|waiting| !waiting.is_empty())
        })
    }

    pub fn want_verified(&mut self, location: LocationId, copy: CopyId, name: &Name, deep: bool) {
        if !self.verifying.contains(&copy.0) {
            self.backlogs.entry(location).or_default().to_verify[usize::from(deep)].insert(copy, name.clone());
        }
    }

    pub fn take_to_verify(&mut self, location: LocationId) -> (Vec<Name>, bool) {
        let waiting = &mut self.backlogs.entry(location).or_default().to_verify;
        let deep = !waiting[1].is_empty();
        (
            std::iter::from_fn(|| waiting[usize::from(deep)].pop_first())
                .map(|(_, name)| name)
                .take(plan::BATCH_FILES)
                .collect(),
            deep,
        )
    }
}

impl State {
    pub fn add_task(&mut self, work: Work) -> TaskId {
        let id = TaskId(self.new_id());
        self.insert_task(Task { id, created: self.now, work: Some(work), ..Task::default() });
        id
    }

    fn insert_task(&mut self, task: Task) {
        self.live.queue.count(&task, true);
        self.tasks.insert(task);
    }

    /// An agent that is running it is told to stop at its next heartbeat.
    pub fn remove_task(&mut self, id: TaskId) -> Option<Task> {
        let task = self.tasks.remove(&id)?;
        self.live.queue.count(&task, false);
        self.live.queue.runs.remove(&id);
        Some(task)
    }

    pub fn task_info(&self, task: &Task) -> TaskInfo {
        let (items, bytes) = task.size();
        let failed_for_good = task.attempt > 0 && matches!(task.work, Some(Work::Bulk(_)));
        let waiting = (!task.running && !failed_for_good).then(|| self.agent_for(task).err()).flatten();
        let waiting = waiting.map(|reason| Trouble { reason, since_ms: task.created.0, ..Trouble::default() });
        TaskInfo {
            id: task.id.to_string(),
            kind: task.kind().into(),
            agent: task
                .pinned_agent()
                .or_else(|| Some(&self.locations.get(&task.location()?)?.agent))
                .unwrap_or_default()
                .into(),
            subject: match &task.work {
                Some(Work::Mirror(work)) => work.mirror.clone(),
                Some(Work::Bulk(_)) => self.bulk_jobs.keys().next().cloned().unwrap_or_default(),
                _ => task.location().map(|id| self.location_name(id).into()).unwrap_or_default(),
            },
            running: task.running,
            attempt: task.attempt,
            items: items as u64,
            bytes,
            done_bytes: self.live.queue.done_bytes(task.id),
            created_ms: task.created.0,
            trouble: waiting.or(task.trouble.as_ref().map(Trouble::from)),
        }
    }

    pub fn list_tasks(&mut self, _: &Caller, request: ListTasksRequest) -> Result<ListTasksResponse> {
        let (tasks, next_page_token) =
            page::of_table(&self.tasks, request.page_size, &request.page_token, |task| Some(self.task_info(task)))?;
        Ok(ListTasksResponse { tasks, next_page_token })
    }

    pub fn get_task(&mut self, _: &Caller, request: GetTaskRequest) -> Result<GetTaskResponse> {
        let task = self.tasks.get(&request.id.parse()?);
        let task = task.ok_or_else(|| {
            Fault::not_found(format!("there is no task {}; a task is forgotten once it is done", request.id))
        })?;
        Ok(GetTaskResponse { task: Some(self.task_info(task)) })
    }
}

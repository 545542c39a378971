//! The one dump or load, and its records.
//!
//! [`start`] tries the root and admits a job, [`dump`] cuts its range into tasks and hands out their batches, and
//! [`load`] names what agents have read back.

mod dump;
mod load;
pub mod start;

use bytes::Bytes;
use drover_proto::{Fault, Result, units::Time, v1::*};
use drover_text::quoted;
use rand::seq::IndexedRandom;

use crate::{
    accounts::Caller,
    state::{
        State,
        ids::*,
        table::{Record, record},
    },
    tasks::{Request, Task, Work},
};

const RANGES_SHOWN: usize = 100;

#[derive(Clone, PartialEq, prost::Message)]
pub struct BulkJob {
    #[prost(string, tag = "1")]
    pub id: String,
    /// For a load, the dump that it reads.
    #[prost(string, tag = "2")]
    pub source: String,
    /// Credentials in it are dropped when the job ends.
    #[prost(message, required, tag = "3")]
    pub root: DumpRoot,
    #[prost(message, required, tag = "4")]
    pub range: KeyRange,
    /// Those that could use the root at the start.
    #[prost(string, repeated, tag = "5")]
    pub agents: Vec<String>,
    #[prost(string, tag = "6")]
    pub account: String,
    #[prost(message, required, tag = "7")]
    pub created: Time,
    #[prost(message, optional, tag = "8")]
    pub finished: Option<Time>,
    /// Before this key, every part of a dump's range is in a task or in a [`Part`].
    #[prost(bytes = "bytes", tag = "9")]
    pub cursor: Bytes,
    #[prost(string, tag = "10")]
    pub on: String,
    #[prost(bool, tag = "11")]
    pub replace: bool,
    #[prost(uint64, tag = "12")]
    pub files: u64,
    #[prost(uint64, tag = "13")]
    pub done_bytes: u64,
    #[prost(uint64, tag = "14")]
    pub total_bytes: u64,
    #[prost(uint64, tag = "15")]
    pub batches: u64,
    #[prost(uint64, tag = "16")]
    pub problems: u64,
    #[prost(uint64, tag = "17")]
    pub damaged: u64,
    #[prost(bool, tag = "18")]
    pub skip_unreadable: bool,
    /// The collections with a lower id were there before the job.
    #[prost(uint64, tag = "19")]
    pub first_id: u64,
}
record!(BulkJob, "bulk/job/", id: String);

/// A batch that a dump has written, or that a load has yet to give to a task.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Part(#[prost(message, required, tag = "1")] pub DumpPart);

impl Record for Part {
    type Key = Bytes;
    const PREFIX: &'static str = "bulk/parts/";

    fn key(&self) -> Bytes {
        self.0.range.clone().unwrap_or_default().begin
    }

    fn key_bytes(key: &Bytes) -> Vec<u8> {
        hex::encode(key).into()
    }
}

/// A name whose rules, and whose being closed, wait until a load has all its files.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Deferred {
    #[prost(uint64, tag = "1")]
    pub id: u64,
    #[prost(message, required, tag = "2")]
    pub entry: DumpEntry,
}
record!(Deferred, "bulk/deferred/", id: u64);

/// Something that a job left out.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Omission {
    #[prost(uint64, tag = "1")]
    pub id: u64,
    #[prost(string, tag = "2")]
    pub text: String,
}
record!(Omission, "bulk/omissions/", id: u64);

/// A task of the job. It has one attempt; what is left of it then goes to a new task.
#[derive(Clone, PartialEq, prost::Message)]
pub struct BulkWork {
    #[prost(string, tag = "1")]
    pub agent: String,
    #[prost(bool, tag = "2")]
    pub load: bool,
    /// For a load, the batch to read. For a dump, the range that is left and the next batch's folder, with a version
    /// while that batch is being written. Without one, it writes the job manifest.
    #[prost(message, optional, tag = "3")]
    pub part: Option<DumpPart>,
}

impl BulkWork {
    fn range(&self) -> KeyRange {
        self.part.as_ref().and_then(|part| part.range.clone()).unwrap_or_default()
    }
}

fn bulk_work(task: &Task) -> Option<&BulkWork> {
    if let Some(Work::Bulk(work)) = &task.work { Some(work) } else { None }
}

impl State {
    fn running_job(&self) -> Option<&BulkJob> {
        self.bulk_jobs.values().find(|job| job.finished.is_none())
    }

    fn edit_job(&mut self, change: impl FnOnce(&mut BulkJob)) {
        if let Some(job) = self.running_job().map(|job| job.id.clone()).and_then(|id| self.bulk_jobs.edit(&id)) {
            change(job);
        }
    }

    fn bulk_tasks(&self) -> impl Iterator<Item = (&Task, &BulkWork)> {
        self.live.queue.bulk().filter_map(|id| self.tasks.get(&id)).filter_map(|task| Some((task, bulk_work(task)?)))
    }

    /// The job and the work of an agent's running attempt.
    fn bulk_attempt(&self, agent: &str, order: Option<Order>) -> Result<(TaskId, BulkJob, BulkWork)> {
        let Order { task, attempt, .. } = order.unwrap_or_default();
        let work = self.running_attempt(TaskId(task), attempt).filter(|task| task.agent == agent).and_then(bulk_work);
        let found = self.running_job().zip(work).map(|(job, work)| (TaskId(task), job.clone(), work.clone()));
        found.ok_or_else(|| Fault::refused(format!("task {task:x} is done or superseded")))
    }

    /// Keeps the job supplied with tasks.
    pub fn plan_bulk(&mut self) {
        let Some(job) = self.running_job().filter(|_| !self.cluster.dumps_off) else { return };
        let (load, able): (_, Vec<_>) =
            (!job.source.is_empty(), job.agents.iter().filter(|agent| self.is_answering(agent)).cloned().collect());
        if able.is_empty() {
            return;
        }
        let is_over = |task: &Task, work: &BulkWork| {
            !task.running
                && if task.attempt > 0 {
                    task.trouble.as_ref().is_none_or(|trouble| self.is_time_to_retry(trouble.next_try))
                } else {
                    self.is_silent(&work.agent)
                }
        };
        let over: Vec<_> = self
            .bulk_tasks()
            .filter(|(task, work)| is_over(task, work))
            .map(|(task, work)| (task.id, work.clone()))
            .collect();
        for (id, work) in over {
            let trouble = self.remove_task(id).and_then(|task| task.trouble);
            if !load && work.part.is_some() && work.range().begin >= work.range().end {
                continue;
            }
            // The fault may be that agent's own, such as a stale mount.
            let failed = trouble.as_ref().is_some_and(|trouble| trouble.attempts > 0) && able.len() > 1;
            let others: Vec<_> = able.iter().filter(|agent| !failed || **agent != work.agent).cloned().collect();
            let id = self.add_bulk_task(load, work.part, &others);
            self.tasks.edit(&id).into_iter().for_each(|task| task.trouble.clone_from(&trouble));
        }
        // Twice what may run, so that an agent finds its next task waiting.
        for _ in self.bulk_tasks().count()..self.settings.dump_parallelism.min(able.len() * 4).max(1) * 2 {
            let Some(part) = (if load { self.next_to_load() } else { self.next_to_dump() }) else { break };
            self.add_bulk_task(load, Some(part), &able);
        }
        if self.bulk_tasks().next().is_none() {
            if load {
                self.apply_deferred();
            } else {
                self.add_bulk_task(false, None, &able);
            }
        }
    }

    /// Draws the agent from those that hold most of a dump's range, and among them from the least busy.
    fn add_bulk_task(&mut self, load: bool, mut part: Option<DumpPart>, able: &[String]) -> TaskId {
        let mut held = Default::default();
        if let Some(part) = part.as_mut().filter(|_| !load) {
            *part = DumpPart { range: part.range.take(), task: self.new_bulk_id(), ..DumpPart::default() };
            held = self.held_by_agents(&self.within_shard(&part.range.clone().unwrap_or_default()));
        }
        let rank = |agent: &String| {
            (std::cmp::Reverse(held.get(agent)), self.bulk_tasks().filter(|(_, work)| work.agent == *agent).count())
        };
        let best = able.iter().map(rank).min();
        let equals: Vec<_> = able.iter().filter(|agent| Some(rank(agent)) == best).collect();
        let agent = equals.choose(&mut self.rng).map(|agent| (*agent).clone()).unwrap_or_default();
        self.add_task(Work::Bulk(BulkWork { agent, load, part }))
    }

    fn new_bulk_id(&mut self) -> String {
        format!("{:032x}", rand::RngExt::random::<u128>(&mut self.rng))
    }

    pub fn bulk_request(&self, work: &BulkWork, order: Option<Order>) -> Option<Request> {
        let job = self.running_job()?;
        let root = Some(job.root.clone());
        Some(match work.load {
            true => Request::Load(LoadRequest {
                order,
                root,
                job: job.source.clone(),
                part: work.part.clone(),
                range: Some(job.range.clone()),
            }),
            false => Request::Dump(DumpRequest { order, root, job: job.id.clone(), finish: work.part.is_none() }),
        })
    }

    fn finish_job(&mut self) {
        let now = self.now;
        self.edit_job(|job| (job.finished, job.root.url) = (Some(now), job.root.shown()));
        self.bulk_parts.remove_where(|_| true);
    }

    fn forget_job(&mut self) {
        for id in self.live.queue.bulk().collect::<Vec<_>>() {
            self.remove_task(id);
        }
        self.bulk_jobs.remove_where(|_| true);
        self.bulk_parts.remove_where(|_| true);
        self.deferred.remove_where(|_| true);
        self.omissions.remove_where(|_| true);
    }

    pub fn bulk_job_info(&self) -> Option<BulkJobInfo> {
        let job = self.bulk_jobs.values().next()?;
        let mut done: Vec<KeyRange> =
            job.finished.iter().filter(|_| job.problems == 0).map(|_| job.range.clone()).collect();
        for range in self.bulk_parts.values().filter(|_| job.source.is_empty()).filter_map(|part| part.0.range.clone())
        {
            match done.last_mut().filter(|last| last.end == range.begin) {
                Some(last) => last.end = range.end,
                None => done.push(range),
            }
        }
        done.truncate(RANGES_SHOWN);
        let held_up = |reason: &str| Trouble { reason: reason.into(), ..Trouble::default() };
        let trouble = match () {
            () if job.finished.is_some() => None,
            () if self.cluster.dumps_off => Some(held_up("the dump mode is off")),
            () if job.agents.iter().all(|agent| self.is_silent(agent)) => {
                Some(held_up("no agent that can use its root answers"))
            }
            () => self
                .bulk_tasks()
                .filter_map(|(task, _)| task.trouble.as_ref())
                .filter(|trouble| trouble.attempts > 0)
                .min_by_key(|trouble| trouble.since)
                .map(Trouble::from),
        };
        let under_way: u64 = self.bulk_tasks().map(|(task, _)| self.live.queue.done_bytes(task.id)).sum();
        Some(BulkJobInfo {
            id: job.id.clone(),
            source: job.source.clone(),
            root: job.root.shown(),
            range: Some(job.range.clone()),
            created_ms: job.created.0,
            finished_ms: job.finished.unwrap_or_default().0,
            files: job.files,
            done_bytes: (job.done_bytes + under_way).min(job.total_bytes.max(job.done_bytes)),
            total_bytes: job.total_bytes,
            batches: job.batches,
            done,
            trouble,
            problem_count: job.problems,
            damaged_batches: job.damaged,
            problems: self.omissions.values().map(|omission| omission.text.clone()).collect(),
        })
    }

    pub fn set_dump_mode(&mut self, _: &Caller, request: SetDumpModeRequest) -> Result<SetDumpModeResponse> {
        self.cluster.dumps_off = !request.on;
        self.audit(if request.on { "on" } else { "off" });
        Ok(SetDumpModeResponse {})
    }

    pub fn clear_bulk_job(&mut self, _: &Caller, request: ClearBulkJobRequest) -> Result<ClearBulkJobResponse> {
        if !self.bulk_jobs.contains_key(&request.id) {
            return Err(Fault::not_found(format!(
                "there is no job {}; `drover dump status` shows the last",
                quoted(&request.id)
            )));
        }
        self.forget_job();
        self.audit(request.id);
        Ok(ClearBulkJobResponse {})
    }
}

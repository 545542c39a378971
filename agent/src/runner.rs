//! Runs tasks under the agent's parallelism locks, and sees each report through to its commit.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use drover_background::Backoff;
use drover_net::{Coordinators, call};
use drover_proto::{
    Fault, Result,
    v1::{fleet_client::FleetClient, report_request::Outcome, *},
};
use futures::FutureExt;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use crate::{meter::Progress, settings::Limits};

struct Running {
    attempt: u32,
    progress: Progress,
    cancel: CancellationToken,
}

/// The parallelism lock of one kind of task, and its counters.
#[derive(Clone)]
pub struct Slots {
    pub size: usize,
    free: Arc<Semaphore>,
    pub ended: Progress,
    pub failed: Progress,
}

impl Slots {
    fn new(size: usize) -> Self {
        Self { size, free: Arc::new(Semaphore::new(size)), ended: Progress::default(), failed: Progress::default() }
    }

    pub fn busy(&self) -> u64 {
        (self.size - self.free.available_permits()) as u64
    }
}

pub struct Runner {
    slots: BTreeMap<&'static str, Slots>,
    /// Tasks that are running, or whose reports are not committed yet.
    held: Arc<Mutex<HashMap<u64, Running>>>,
    coordinators: Coordinators,
    stop: CancellationToken,
}

impl Runner {
    pub fn new(limits: &Limits, coordinators: Coordinators, stop: CancellationToken) -> Self {
        let sizes = [
            ("dedup", limits.dedup_slots),
            ("collect", limits.collect_slots),
            ("scrub", limits.scrub_slots),
            ("snapshot", limits.snapshot_slots),
            ("step", limits.step_slots),
            ("prune", limits.prune_slots),
            ("dump", limits.dump_slots),
            ("load", limits.load_slots),
        ];
        let slots = sizes.into_iter().map(|(kind, size)| (kind, Slots::new(size))).collect();
        Self { slots, held: Arc::default(), coordinators, stop }
    }

    pub fn describe(&self) -> (Vec<TaskProgress>, BTreeMap<String, u32>) {
        let held = self.held.lock();
        let tasks = held.iter().map(|(task, run)| TaskProgress {
            task: *task,
            attempt: run.attempt,
            done_bytes: run.progress.get(),
        });
        (tasks.collect(), self.slots.iter().map(|(kind, slots)| ((*kind).into(), slots.size as u32)).collect())
    }

    pub fn slots(&self) -> &BTreeMap<&'static str, Slots> {
        &self.slots
    }

    pub fn cancel(&self, task: u64, attempt: u32) {
        self.held.lock().get(&task).filter(|run| run.attempt == attempt).inspect(|run| run.cancel.cancel());
    }

    /// Starts `work` in the background, or says that the agent is busy. An order that comes twice starts once, and
    /// a newer attempt ends an older one.
    pub fn start<F>(&self, kind: &'static str, order: Order, work: impl FnOnce(Progress) -> F) -> Result<()>
    where
        F: Future<Output = Result<Outcome>> + Send + 'static,
    {
        let Order { task, attempt, .. } = order;
        let mut held = self.held.lock();
        match held.get(&task) {
            Some(other) if other.attempt >= attempt => return Ok(()),
            Some(older) => older.cancel.cancel(),
            None => {}
        }
        let slot =
            self.slots.get(kind).and_then(|slots| Some((slots.free.clone().try_acquire_owned().ok()?, slots.clone())));
        let (slot, counters) = slot.ok_or_else(|| Fault::full(format!("the agent is busy with other {kind} tasks")))?;
        let (progress, cancel) = (Progress::default(), self.stop.child_token());
        held.insert(task, Running { attempt, progress: progress.clone(), cancel: cancel.clone() });

        let (work, coordinators, held) = (work(progress), self.coordinators.clone(), self.held.clone());
        let run = async move {
            tracing::debug!("started");
            let result = std::panic::AssertUnwindSafe(work).catch_unwind().await;
            let outcome =
                result.unwrap_or_else(|_| Err(Fault::internal("the task panicked"))).unwrap_or_else(|fault| {
                    tracing::warn!("failed: {fault}");
                    counters.failed.add(1);
                    Outcome::Problem(fault.into())
                });
            counters.ended.add(1);
            drop(slot);
            drover_crashpoint::crash_point("task.done");
            let request = ReportRequest { task, attempt, outcome: Some(outcome) };
            match until_answered(|| call!(coordinators, FleetClient, report, request.clone())).await {
                Ok(_) => tracing::debug!("reported"),
                Err(fault) => tracing::debug!("the report was refused: {fault}"),
            }
        };
        let span = tracing::info_span!("task", task = format_args!("{task:x}"), kind, attempt);
        tokio::spawn(async move {
            cancel.run_until_cancelled(run.instrument(span)).await;
            held.lock().retain(|id, run| (*id, run.attempt) != (task, attempt));
        });
        Ok(())
    }
}

/// Repeats a call through any outage or change of leader, until one answers it or refuses it.
pub async fn until_answered<T, F: Future<Output = Result<T>>>(call: impl Fn() -> F) -> Result<T> {
    let mut backoff = Backoff::default();
    loop {
        match call().await {
            Err(fault) if fault.is_transient() => backoff.pause().await,
            answer => return answer,
        }
    }
}

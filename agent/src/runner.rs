//! Runs tasks within the agent's slots, and sees each report through to its commit.

use std::{
    collections::HashMap,
    fmt,
    panic::AssertUnwindSafe,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use drover_crashpoint::crash_point;
use drover_net::{Coordinators, call};
use drover_proto::{
    Fault, Result,
    v1::{Order, ReportRequest, TaskProgress, fleet_client::FleetClient, report_request::Outcome},
};
use futures::FutureExt;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use crate::{leader::until_answered, meter::Progress, settings::Limits};

/// In the order of their names, which is that of the metrics.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TaskKind {
    Collect,
    Dedup,
    Dump,
    Load,
    Prune,
    Scrub,
    Snapshot,
    Step,
}

impl TaskKind {
    const ALL: [Self; 8] =
        [Self::Collect, Self::Dedup, Self::Dump, Self::Load, Self::Prune, Self::Scrub, Self::Snapshot, Self::Step];

    fn slot_count(self, limits: &Limits) -> usize {
        match self {
            Self::Collect => limits.collect_slots,
            Self::Dedup => limits.dedup_slots,
            Self::Dump => limits.dump_slots,
            Self::Load => limits.load_slots,
            Self::Prune => limits.prune_slots,
            Self::Scrub => limits.scrub_slots,
            Self::Snapshot => limits.snapshot_slots,
            Self::Step => limits.step_slots,
        }
    }

    /// As heartbeats, metrics and errors have it.
    fn name(self) -> &'static str {
        match self {
            Self::Collect => "collect",
            Self::Dedup => "dedup",
            Self::Dump => "dump",
            Self::Load => "load",
            Self::Prune => "prune",
            Self::Scrub => "scrub",
            Self::Snapshot => "snapshot",
            Self::Step => "step",
        }
    }
}

impl fmt::Display for TaskKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// The slots of one kind of task, and its counters.
pub struct Slots {
    size: usize,
    free: Arc<Semaphore>,
    ended: AtomicU64,
    failed: AtomicU64,
}

impl Slots {
    fn new(size: usize) -> Self {
        Self { size, free: Arc::new(Semaphore::new(size)), ended: AtomicU64::new(0), failed: AtomicU64::new(0) }
    }

    pub fn size(&self) -> u64 {
        self.size as u64
    }

    pub fn busy(&self) -> u64 {
        (self.size - self.free.available_permits()) as u64
    }

    pub fn ended(&self) -> u64 {
        self.ended.load(Relaxed)
    }

    pub fn failed(&self) -> u64 {
        self.failed.load(Relaxed)
    }

    /// Runs a task's work and counts it. A failure or a panic is an outcome like any other.
    async fn run(&self, work: impl Future<Output = Result<Outcome>>) -> Outcome {
        let result = AssertUnwindSafe(work).catch_unwind().await;
        let outcome = match result.unwrap_or_else(|_| Err(Fault::internal("the task panicked"))) {
            Ok(outcome) => outcome,
            Err(fault) => {
                tracing::warn!("failed: {fault}");
                self.failed.fetch_add(1, Relaxed);
                Outcome::Problem(fault.into())
            }
        };
        self.ended.fetch_add(1, Relaxed);
        outcome
    }
}

/// A task that is running, or whose report is not committed yet.
struct Running {
    attempt: u32,
    progress: Progress,
    cancel: CancellationToken,
}

pub struct Runner {
    /// By [`TaskKind`].
    slots: [Slots; TaskKind::ALL.len()],
    running: Mutex<HashMap<u64, Running>>,
    coordinators: Coordinators,
    stop: CancellationToken,
}

impl Runner {
    pub fn new(limits: &Limits, coordinators: Coordinators, stop: CancellationToken) -> Self {
        let slots = TaskKind::ALL.map(|kind| Slots::new(kind.slot_count(limits)));
        Self { slots, running: Mutex::default(), coordinators, stop }
    }

    pub fn progress(&self) -> Vec<TaskProgress> {
        let describe = |(task, running): (&u64, &Running)| TaskProgress {
            task: *task,
            attempt: running.attempt,
            done_bytes: running.progress.get(),
            other_work: running.progress.other_work(),
        };
        self.running.lock().iter().map(describe).collect()
    }

    pub fn slots(&self) -> impl Iterator<Item = (TaskKind, &Slots)> {
        TaskKind::ALL.into_iter().map(|kind| (kind, self.slots_of(kind)))
    }

    fn slots_of(&self, kind: TaskKind) -> &Slots {
        &self.slots[kind as usize]
    }

    pub fn cancel(&self, task: u64, attempt: u32) {
        if let Some(running) = self.running.lock().get(&task)
            && running.attempt == attempt
        {
            running.cancel.cancel();
        }
    }

    /// Starts `work` in the background, or says that the agent is busy. An order that comes twice starts once, and
    /// a newer attempt ends an older one.
    pub fn start<F>(self: &Arc<Self>, kind: TaskKind, order: Order, work: impl FnOnce(Progress) -> F) -> Result<()>
    where
        F: Future<Output = Result<Outcome>> + Send + 'static,
    {
        let Order { task, attempt, .. } = order;
        let mut running = self.running.lock();
        match running.get(&task) {
            Some(other) if other.attempt >= attempt => return Ok(()),
            Some(older) => older.cancel.cancel(),
            None => {}
        }
        let Ok(slot) = self.slots_of(kind).free.clone().try_acquire_owned() else {
            return Err(Fault::full(format!("the agent is busy with other {kind} tasks")));
        };
        let progress = Progress::default();
        let cancel = self.stop.child_token();
        running.insert(task, Running { attempt, progress: progress.clone(), cancel: cancel.clone() });

        // A task's future is large, and each wrapper below would put another copy of it on the stack.
        let work = Box::pin(work(progress));
        let runner = self.clone();
        let span = tracing::info_span!("task", task = format_args!("{task:x}"), kind = kind.name(), attempt);
        tokio::spawn(async move {
            let run_and_report = async {
                tracing::debug!("started");
                let outcome = runner.slots_of(kind).run(work).await;
                drop(slot);
                crash_point("task.done");
                runner.report(ReportRequest { task, attempt, outcome: Some(outcome) }).await;
            };
            cancel.run_until_cancelled(run_and_report.instrument(span)).await;
            runner.forget(task, attempt);
        });
        Ok(())
    }

    async fn report(&self, request: ReportRequest) {
        match until_answered(|| call!(self.coordinators, FleetClient, report, request.clone())).await {
            Ok(_) => tracing::debug!("reported"),
            Err(fault) => tracing::debug!("the report was refused: {fault}"),
        }
    }

    /// A newer attempt stays.
    fn forget(&self, task: u64, attempt: u32) {
        let mut running = self.running.lock();
        if running.get(&task).is_some_and(|running| running.attempt == attempt) {
            running.remove(&task);
        }
    }
}

#[cfg(test)]
mod tests {
    use drover_settings::Configurable;

    use super::*;

    #[test]
    fn each_kind_of_task_has_the_slots_of_the_setting_with_its_name() {
        for (position, kind) in TaskKind::ALL.into_iter().enumerate() {
            let mut limits = Limits::default();
            assert_eq!(limits.set(&format!("slots.{kind}"), "77"), Ok(true));
            assert_eq!(kind.slot_count(&limits), 77);
            assert_eq!(kind as usize, position);
        }
    }
}

//! Mirrors.
//!
//! A run is a snapshot, then for each target by itself the [`steps`] that bring it up to date, then pruning by the
//! [`keep`] rules. [`runs`] moves a job along, [`jobs`] has the requests that change one, and [`surveys`] asks the
//! agents what their volumes hold.

mod jobs;
mod keep;
mod runs;
mod steps;
pub mod surveys;

use drover_proto::{
    Fault, Result,
    units::{Span, Time},
    v1::{self, *},
};
use drover_text::{quoted, suggestion};

use crate::{
    accounts::Caller,
    page,
    state::{self, State, table::record},
    tasks::{Task, Work},
};

#[derive(Clone, PartialEq, prost::Message)]
pub struct Mirror {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(message, required, tag = "2")]
    pub source: Volume,
    #[prost(message, repeated, tag = "3")]
    pub targets: Vec<Target>,
    #[prost(uint64, tag = "4")]
    every_millis: u64,
    #[prost(message, required, tag = "5")]
    keep: Retention,
    #[prost(message, required, tag = "6")]
    keep_remote: Retention,
    #[prost(bool, tag = "7")]
    prune_all: bool,
    #[prost(bool, tag = "8")]
    paused: bool,
    /// It stays until the tasks that release its holds are done.
    #[prost(bool, tag = "9")]
    removing: bool,
    /// The last run that was asked for, and the last whose snapshot has been taken.
    #[prost(uint64, tag = "10")]
    run_wanted: u64,
    #[prost(uint64, tag = "11")]
    run_taken: u64,
    #[prost(message, required, tag = "12")]
    last_started: Time,
    #[prost(string, tag = "13")]
    snapshot_name: String,
    #[prost(message, required, tag = "14")]
    snapshot: SnapshotResult,
    /// Its one step copies `snapshot`, and then it removes itself.
    #[prost(bool, tag = "15")]
    restores: bool,
    /// What has been asked of the next snapshot.
    #[prost(bool, tag = "16")]
    force: bool,
    #[prost(bool, tag = "17")]
    rehash: bool,
    /// When the last snapshot was started. `last_started` never goes back, whatever the clock does, and this does.
    #[prost(message, optional, tag = "18")]
    scheduled: Option<Time>,
}
record!(Mirror, "mirrors/", name: String);

#[derive(Clone, PartialEq, prost::Message)]
pub struct Target {
    /// Never used again, so holds that one job left cannot be taken for another's.
    #[prost(string, tag = "1")]
    pub job_id: String,
    #[prost(message, required, tag = "2")]
    pub volume: Volume,
    #[prost(uint64, tag = "3")]
    run_done: u64,
    /// The snapshot of the last step that was wound down, and that of the last that was planned.
    #[prost(message, optional, tag = "4")]
    settled: Option<Version>,
    #[prost(message, optional, tag = "5")]
    begun: Option<Version>,
    #[prost(message, optional, tag = "6")]
    last_success: Option<Time>,
    #[prost(message, optional, tag = "7")]
    trouble: Option<state::Trouble>,
    #[prost(bool, tag = "8")]
    diverged: bool,
    #[prost(uint64, tag = "9")]
    bytes_sent: u64,
    #[prost(string, repeated, tag = "10")]
    notes: Vec<String>,
    /// What could not be written of `settled`.
    #[prost(message, optional, tag = "11")]
    unwritten: Option<Unwritten>,
    /// Its last step failed in a way that the snapshot itself may have caused, as by not fitting.
    #[prost(bool, tag = "12")]
    skips_to_newest: bool,
    /// Its run's snapshot was lost before it was sent, and no other has been ordered since.
    #[prost(bool, tag = "13")]
    lacks_snapshot: bool,
}

/// A task of a mirror, at one agent.
#[derive(Clone, PartialEq, prost::Message)]
pub struct MirrorWork {
    #[prost(string, tag = "1")]
    pub mirror: String,
    #[prost(string, tag = "2")]
    pub agent: String,
    #[prost(uint64, tag = "3")]
    run: u64,
    #[prost(oneof = "Operation", tags = "4, 5, 6")]
    pub operation: Option<Operation>,
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Operation {
    #[prost(message, tag = "4")]
    Snapshot(SnapshotOrder),
    #[prost(message, tag = "5")]
    Step(StepPlan),
    #[prost(message, tag = "6")]
    Prune(PruneOrder),
}

impl Mirror {
    pub fn volumes(&self) -> impl Iterator<Item = &Volume> {
        [&self.source].into_iter().chain(self.targets.iter().map(|target| &target.volume))
    }

    pub fn prunes_by_age(&self) -> bool {
        !self.removing && (keep::goes_by_age(&self.keep) || keep::goes_by_age(&self.keep_remote))
    }

    fn target_mut(&mut self, job_id: &str) -> Option<&mut Target> {
        self.targets.iter_mut().find(|target| target.job_id == job_id)
    }

    fn next_run(&self) -> Option<Time> {
        (self.every_millis > 0 && !self.paused && !self.removing)
            .then(|| self.scheduled.unwrap_or(self.last_started) + Span::from_millis(self.every_millis))
    }
}

impl State {
    pub fn mirror(&self, name: &str) -> Result<&Mirror> {
        self.mirrors.get(name).ok_or_else(|| {
            Fault::not_found(format!(
                "there is no mirror {}{}",
                quoted(name),
                suggestion(name, self.mirrors.keys().map(|name| &**name))
            ))
        })
    }

    fn tasks_of<'a>(&'a self, mirror: &'a str) -> impl Iterator<Item = (&'a Task, &'a Operation)> {
        self.live.queue.of_mirror(mirror).filter_map(|id| match self.tasks.get(&id)? {
            task @ Task { work: Some(Work::Mirror(work)), .. } => Some((task, work.operation.as_ref()?)),
            _ => None,
        })
    }

    fn step_task<'a>(&'a self, mirror: &'a str, job_id: &str) -> Option<&'a Task> {
        self.tasks_of(mirror)
            .find(|(_, operation)| matches!(operation, Operation::Step(plan) if plan.job_id == job_id))
            .map(|(task, _)| task)
    }

    fn is_pruning(&self, mirror: &Mirror) -> bool {
        self.tasks_of(&mirror.name).any(|(_, operation)| matches!(operation, Operation::Prune(_)))
    }

    /// Whether a run has ended for every target, and its pruning too.
    pub fn is_run_over(&self, mirror: &Mirror, run: u64) -> bool {
        (mirror.removing && mirror.restores)
            || (!self.is_pruning(mirror) && mirror.targets.iter().all(|target| target.run_done >= run))
    }

    pub fn look_at_run(&self, name: &str, run: u64) -> Result<WaitMirrorResponse> {
        let restored = self.cluster.restored.iter().any(|other| other == name);
        let mirror = if restored { self.mirrors.get(name) } else { Some(self.mirror(name)?) };
        let over = mirror.is_none_or(|mirror| self.is_run_over(mirror, run));
        Ok(WaitMirrorResponse { mirror: mirror.map(|mirror| self.mirror_info(mirror)), over, restored })
    }

    fn target_info(&self, mirror: &Mirror, target: &Target) -> TargetInfo {
        let step = self.step_task(&mirror.name, &target.job_id).map(|task| self.task_info(task));
        let step_bytes = step.as_ref().map_or(0, |step| step.done_bytes);
        let trouble =
            step.as_ref().and_then(|step| step.trouble.clone()).or(target.trouble.as_ref().map(v1::Trouble::from));
        let state = match () {
            () if target.diverged => TargetState::Diverged,
            () if trouble.is_some() && !(step.is_some_and(|step| step.running) && step_bytes > 0) => {
                TargetState::Failing
            }
            () if target.run_done < mirror.run_wanted => TargetState::Running,
            () if target.last_success.is_none() => TargetState::New,
            () => TargetState::Ok,
        };
        let unwritten = target.unwritten.clone().unwrap_or_default();
        TargetInfo {
            volume: Some(target.volume.clone()),
            job_id: target.job_id.clone(),
            state: state.into(),
            trouble,
            last_success_ms: target.last_success.map_or(0, |time| time.0),
            snapshot: target.settled.as_ref().map(|snapshot| snapshot.name.clone()).unwrap_or_default(),
            lag_millis: target
                .settled
                .as_ref()
                .map_or(0, |snapshot| self.now.since(Time(snapshot.created_ms)).millis()),
            bytes_sent: target.bytes_sent,
            step_bytes,
            notes: target.notes.clone(),
            run: target.run_done,
            skipped: unwritten.lines,
            skipped_count: unwritten.count,
        }
    }

    pub fn mirror_info(&self, mirror: &Mirror) -> MirrorInfo {
        let Mirror { name, source, every_millis, keep, keep_remote, prune_all, paused, removing, snapshot, .. } =
            mirror.clone();
        let targets = mirror.targets.iter().map(|target| target.volume.clone()).collect();
        let others = self.tasks_of(&mirror.name).filter(|(_, operation)| !matches!(operation, Operation::Step(_)));
        let trouble = others.into_iter().find_map(|(task, _)| {
            let trouble = self.task_info(task).trouble?;
            Some(v1::Trouble { reason: format!("{}: {}", task.kind(), trouble.reason), ..trouble })
        });
        MirrorInfo {
            spec: Some(MirrorSpec {
                name,
                source: Some(source),
                targets,
                every_millis,
                keep: Some(keep),
                keep_remote: Some(keep_remote),
                prune_all,
            }),
            targets: mirror.targets.iter().map(|target| self.target_info(mirror, target)).collect(),
            paused,
            removing,
            trouble,
            run: mirror.run_wanted,
            idle: self.is_run_over(mirror, mirror.run_wanted),
            next_run_ms: mirror.next_run().map_or(0, |time| time.max(self.now).0),
            last_snapshot: mirror.snapshot_name.clone(),
            skipped: snapshot.skipped,
            skipped_count: snapshot.skipped_count,
            snapshot_bytes: snapshot.bytes,
            pruning: self.is_pruning(mirror),
        }
    }

    pub fn get_mirror(&mut self, _: &Caller, request: GetMirrorRequest) -> Result<GetMirrorResponse> {
        Ok(GetMirrorResponse { mirror: Some(self.mirror_info(self.mirror(&request.name)?)) })
    }

    pub fn list_mirrors(&mut self, _: &Caller, request: ListMirrorsRequest) -> Result<ListMirrorsResponse> {
        let (mirrors, next_page_token) =
            page::of_table(&self.mirrors, request.page_size, &request.page_token, |mirror| {
                Some(self.mirror_info(mirror))
            })?;
        Ok(ListMirrorsResponse { mirrors, next_page_token })
    }
}

//! The records of a job and of its tasks.

use drover_catalog::record;
use drover_proto::{
    units::{Span, Time},
    v1::*,
};

use crate::keep;
use crate::{
    retry::RetryState,
    scheduler::{Kind, Place, Summary, Work},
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
    pub(super) every_millis: u64,
    #[prost(message, required, tag = "5")]
    pub(super) keep: Retention,
    #[prost(message, required, tag = "6")]
    pub(super) keep_remote: Retention,
    #[prost(bool, tag = "7")]
    pub(super) prune_all: bool,
    #[prost(bool, tag = "8")]
    pub(super) paused: bool,
    /// It stays until the tasks that release its holds are done.
    #[prost(bool, tag = "9")]
    pub(super) removing: bool,
    /// The last run that was asked for, and the last whose snapshot has been taken.
    #[prost(uint64, tag = "10")]
    pub(super) run_wanted: u64,
    #[prost(uint64, tag = "11")]
    pub(super) run_taken: u64,
    #[prost(message, required, tag = "12")]
    pub(super) last_started: Time,
    #[prost(string, tag = "13")]
    pub(super) snapshot_name: String,
    #[prost(message, required, tag = "14")]
    pub(super) snapshot: SnapshotResult,
    /// Its one step copies `snapshot`, and then it removes itself.
    #[prost(bool, tag = "15")]
    pub(super) restores: bool,
    /// What has been asked of the next snapshot.
    #[prost(bool, tag = "16")]
    pub(super) force: bool,
    #[prost(bool, tag = "17")]
    pub(super) rehash: bool,
    /// When the last snapshot was started. `last_started` never goes back, whatever the clock does, and this does.
    #[prost(message, optional, tag = "18")]
    pub(super) scheduled: Option<Time>,
    /// Unset if all of them have their defaults.
    #[prost(message, optional, tag = "19")]
    pub(super) options: Option<DirectoryOptions>,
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
    pub(super) run_done: u64,
    /// The snapshot of the last step that was wound down, and that of the last that was planned.
    #[prost(message, optional, tag = "4")]
    pub(super) settled: Option<Version>,
    #[prost(message, optional, tag = "5")]
    pub(super) begun: Option<Version>,
    #[prost(message, optional, tag = "6")]
    pub(super) last_success: Option<Time>,
    #[prost(message, optional, tag = "7")]
    pub(super) retry: Option<RetryState>,
    #[prost(bool, tag = "8")]
    pub(super) diverged: bool,
    #[prost(uint64, tag = "9")]
    pub(super) bytes_sent: u64,
    #[prost(string, repeated, tag = "10")]
    pub(super) notes: Vec<String>,
    /// What could not be written of `settled`.
    #[prost(message, optional, tag = "11")]
    pub(super) unwritten: Option<Unwritten>,
    /// Its last step failed in a way that the snapshot itself may have caused, as by not fitting.
    #[prost(bool, tag = "12")]
    pub(super) skips_to_newest: bool,
    /// Its run's snapshot was lost before it was sent, and no other has been ordered since.
    #[prost(bool, tag = "13")]
    pub(super) lacks_snapshot: bool,
}

/// A task of a mirror, at one agent.
#[derive(Clone, PartialEq, prost::Message)]
pub struct MirrorWork {
    #[prost(string, tag = "1")]
    pub mirror: String,
    #[prost(string, tag = "2")]
    pub agent: String,
    #[prost(uint64, tag = "3")]
    pub(super) run: u64,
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

impl Operation {
    pub(super) fn volumes_mut(&mut self) -> Vec<&mut Volume> {
        match self {
            Self::Snapshot(order) => order.volume.iter_mut().collect(),
            Self::Step(plan) => plan.source.iter_mut().chain(&mut plan.target).collect(),
            Self::Prune(order) => order.volume.iter_mut().collect(),
        }
    }
}

impl Mirror {
    pub fn volumes(&self) -> impl Iterator<Item = &Volume> {
        [&self.source].into_iter().chain(self.targets.iter().map(|target| &target.volume))
    }

    pub fn job_ids(&self) -> Vec<String> {
        self.targets.iter().map(|target| target.job_id.clone()).collect()
    }

    pub fn prunes_by_age(&self) -> bool {
        !self.removing && (keep::goes_by_age(&self.keep) || keep::goes_by_age(&self.keep_remote))
    }

    pub(super) fn target_mut(&mut self, job_id: &str) -> Option<&mut Target> {
        self.targets.iter_mut().find(|target| target.job_id == job_id)
    }

    pub(super) fn next_run(&self) -> Option<Time> {
        (self.every_millis > 0 && !self.paused && !self.removing)
            .then(|| self.scheduled.unwrap_or(self.last_started) + Span::from_millis(self.every_millis))
    }
}

impl Target {
    /// Whether a snapshot that is taken now is the one that its next step will send. Only that one needs a hold.
    pub(super) fn is_ready_for_next(&self, run_taken: u64) -> bool {
        let has_nothing_to_send = self.run_done >= run_taken && (self.settled.is_some() || self.begun.is_none());
        !self.diverged && (has_nothing_to_send || self.lacks_snapshot)
    }
}

impl Work for MirrorWork {
    fn summary(&self) -> Summary {
        let kind = match self.operation {
            Some(Operation::Snapshot(_)) => Kind::Snapshot,
            Some(Operation::Step(_)) => Kind::Step,
            Some(Operation::Prune(_)) | None => Kind::Prune,
        };
        Summary::new(kind, Place::Agent(self.agent.clone())).in_group(&self.mirror)
    }
}

/// The latest restores that succeeded, newest first. Their jobs go, just as cancelled ones do.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Restored {
    #[prost(string, repeated, tag = "1")]
    pub jobs: Vec<String>,
}

record!(Restored, "restored");

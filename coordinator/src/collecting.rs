//! The task that deletes replicas which have left the catalogue.

use std::collections::HashSet;

use drover_proto::{
    Result,
    v1::{CollectRequest, Order, report_request::Outcome},
};

use crate::{
    base::Base,
    data::{Data, Ending, TaskKind, wrong_outcome},
    replicas::{CollectWork, ReplicaRef},
    scheduler::{Kind, Request, Task},
};

/// The ids of all replicas that are queued for deletion. It goes through every task, so it is for a snapshot.
pub fn doomed_replicas(base: &Base) -> HashSet<u64> {
    let tasks = base.tasks.all().iter().filter(|task| task.kind() == Kind::Collect);
    tasks.filter_map(Task::work::<CollectWork>).flat_map(|work| work.replicas).map(|replica| replica.id).collect()
}

/// The part of [`CollectWork`] that is quick to decode.
#[derive(prost::Message)]
struct Moment {
    #[prost(uint64, tag = "3")]
    moment: u64,
}

#[derive(Clone, Default)]
pub struct Collecting;

impl TaskKind for Collecting {
    /// Its tasks are added by the commit that takes the replicas out of the catalogue.
    fn plan(&mut self, _: &mut Data) {}

    fn hold(&self, base: &Base, task: &Task) -> Option<&'static str> {
        if let Some(why) = base.why_deletions_wait() {
            return Some(why);
        }
        let may_be_read =
            base.tasks.may_read_before(u64::MAX) && base.tasks.may_read_before(task.work::<Moment>()?.moment);
        may_be_read.then_some("a dump may be reading its copies")
    }

    fn request(&self, _: &Base, task: &Task, order: Order) -> Option<Request> {
        let work: CollectWork = task.work()?;
        let copies = work.replicas.iter().map(ReplicaRef::to_wire).collect();
        Some(Request::Collect(CollectRequest { order: Some(order), location: work.location.0, copies }))
    }

    fn finish(&mut self, data: &mut Data, task: &Task, outcome: Outcome) -> Result<Ending> {
        match outcome {
            Outcome::Problem(problem) => Ok(Ending::Retry(problem.into())),
            Outcome::Copies(_) => {
                // A location that failed only to delete has recovered. One that failed to write has yet to show it.
                if task.retry.is_some()
                    && let Some(location) = task.location()
                {
                    data.base.locations.note_success(location);
                }
                Ok(Ending::Done)
            }
            _ => Err(wrong_outcome()),
        }
    }
}

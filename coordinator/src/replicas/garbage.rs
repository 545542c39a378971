//! Replicas that have left the catalogue. The commit in which they leave also stores the tasks that delete them.

use std::collections::BTreeMap;

use drover_catalog::ids::LocationId;

use super::{BATCH_REPLICAS, ReplicaRef};
use crate::{
    context::Context,
    locations::Locations,
    scheduler::{Kind, Place, Summary, Tasks, Work},
};

/// A waiting task takes more garbage while it stays this small, since it is logged again each time.
const MOST_TO_EXTEND: usize = 256;

/// Delete these replicas.
#[derive(Clone, PartialEq, prost::Message)]
pub struct CollectWork {
    #[prost(message, required, tag = "1")]
    pub location: LocationId,
    #[prost(message, repeated, tag = "2")]
    pub replicas: Vec<ReplicaRef>,
    /// The next id when the last of them left. The task waits for whatever reads as of an earlier one.
    #[prost(uint64, tag = "3")]
    pub moment: u64,
}

impl Work for CollectWork {
    fn summary(&self) -> Summary {
        let bytes = self.replicas.iter().map(|replica| replica.size).sum();
        Summary::new(Kind::Collect, Place::Location(self.location)).of_size(self.replicas.len(), bytes)
    }
}

/// What has left in the current transaction.
#[derive(Clone, Default)]
pub struct Garbage(BTreeMap<LocationId, Vec<ReplicaRef>>);

impl Garbage {
    pub fn add(&mut self, location: LocationId, replica: ReplicaRef) {
        self.0.entry(location).or_default().push(replica);
    }

    /// Turns it into tasks.
    pub fn queue(&mut self, cx: &mut Context, locations: &Locations, tasks: &mut Tasks) {
        for (location, replicas) in std::mem::take(&mut self.0) {
            if locations.is_gone(location) {
                continue;
            }
            for chunk in replicas.chunks(BATCH_REPLICAS) {
                let newest = tasks.at(Place::Location(location), Kind::Collect).next_back();
                let with_room =
                    newest.filter(|task| !task.running && task.summary.items as usize + chunk.len() <= MOST_TO_EXTEND);
                let moment = cx.next_id();
                match with_room.and_then(|task| Some((task.id, task.work::<CollectWork>()?))) {
                    Some((id, mut work)) => {
                        work.replicas.extend_from_slice(chunk);
                        tasks.set_work(id, &CollectWork { moment, ..work });
                    }
                    None => {
                        tasks.add(cx, &CollectWork { location, replicas: chunk.into(), moment });
                    }
                }
            }
        }
    }
}

//! What a put does when a transient location has no room for it.

use std::time::Duration;

use drover_proto::{Result, v1::*};
use futures::TryStreamExt;
use tokio::time::Instant;

use super::batch::Job;

const PAUSE: Duration = Duration::from_millis(250);

/// Since when a batch has seen nothing move.
#[derive(Default)]
pub struct Stuck {
    since: Option<Instant>,
    /// How far the whole put had come by then.
    done: u64,
}

/// Whether copies are being made there, or deleted.
fn is_working(location: &LocationInfo) -> bool {
    location.online && location.trouble.is_none() && location.pending_copies + location.garbage_copies > 0
}

impl Job {
    /// The transient locations that this put may land on.
    fn landings<'a>(&self, all: &'a [LocationInfo]) -> impl Iterator<Item = &'a LocationSpec> {
        let specs = all.iter().filter_map(|location| location.spec.as_ref());
        specs.filter(|spec| spec.transient && (self.to.is_empty() || self.to == spec.name))
    }

    async fn all_locations(&self) -> Result<Vec<LocationInfo>> {
        self.client.locations(ListLocationsRequest::default()).try_collect().await
    }

    /// Pauses, and says whether a file that found no room is worth offering again.
    pub(super) async fn landing_may_drain(&self, stuck: &mut Stuck) -> Result<bool> {
        let Some(patience) = self.wait_for_landing else { return Ok(false) };
        let all = self.all_locations().await?;
        if self.landings(&all).next().is_none() {
            return Ok(false);
        }
        if all.iter().any(is_working) || stuck.done != self.progress.done() {
            *stuck = Stuck { since: None, done: self.progress.done() };
        }
        tokio::time::sleep(PAUSE).await;
        Ok(stuck.since.get_or_insert_with(Instant::now).elapsed() < patience)
    }

    /// Whether a file of this size could not land even on an empty landing. The other files can.
    pub(super) async fn exceeds_landing(&self, size: u64) -> Result<bool> {
        let all = self.all_locations().await?;
        Ok(self.landings(&all).any(|spec| (1..size).contains(&spec.high_mark_bytes)))
    }
}

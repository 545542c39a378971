//! What a put does when a transient location has no room for it.

use std::time::Duration;

use drover_proto::{Code, Result, v1::*};
use futures::TryStreamExt;
use tokio::time::Instant;

use super::batch::Job;

const PAUSE: Duration = Duration::from_millis(250);

/// Since when a batch has seen nothing move.
#[derive(Default)]
pub struct Stuck {
    since: Option<Instant>,
    seen: Seen,
}

/// How far the whole put has come, and how much its landings hold.
#[derive(Default, PartialEq)]
struct Seen {
    done: u64,
    landed_bytes: u64,
}

/// Whether copies are being made there, or deleted.
fn is_working(location: &LocationInfo) -> bool {
    location.online && location.trouble.is_none() && location.pending_copies + location.garbage_copies > 0
}

impl Job {
    /// The transient locations that this put may land on.
    fn landings<'a>(&self, all: &'a [LocationInfo]) -> Vec<&'a LocationInfo> {
        let is_landing = |spec: &LocationSpec| spec.transient && (self.to.is_empty() || self.to == spec.name);
        all.iter().filter(|location| location.spec.as_ref().is_some_and(is_landing)).collect()
    }

    /// Whether this put's own files are on their way. Other work in the cluster may go on for ever.
    async fn has_rule_at_work(&self) -> Result<bool> {
        let request =
            ListRulesRequest { name: self.name.to_wire(), state: RuleState::Replicating.into(), ..Default::default() };
        match self.client.rules(request).try_next().await {
            Err(fault) if fault.code == Code::NotFound => Ok(false),
            first => Ok(first?.is_some()),
        }
    }

    async fn all_locations(&self) -> Result<Vec<LocationInfo>> {
        self.client.locations(ListLocationsRequest::default()).try_collect().await
    }

    /// Pauses, and says whether a file that found no room is worth offering again.
    pub(super) async fn landing_may_drain(&self, stuck: &mut Stuck) -> Result<bool> {
        let Some(patience) = self.wait_for_landing else { return Ok(false) };
        let all = self.all_locations().await?;
        let landings = self.landings(&all);
        if landings.is_empty() {
            return Ok(false);
        }
        let landed_bytes = landings.iter().map(|landing| landing.used_bytes).sum();
        let seen = Seen { done: self.progress.done(), landed_bytes };
        let is_moving = seen != stuck.seen || landings.into_iter().any(is_working);
        if is_moving || (all.iter().any(is_working) && self.has_rule_at_work().await?) {
            *stuck = Stuck { since: None, seen };
        }
        tokio::time::sleep(PAUSE).await;
        Ok(stuck.since.get_or_insert_with(Instant::now).elapsed() < patience)
    }

    /// Whether a file of this size could not land even on an empty landing. The other files can.
    pub(super) async fn exceeds_landing(&self, size: u64) -> Result<bool> {
        let all = self.all_locations().await?;
        let mut specs = self.landings(&all).into_iter().filter_map(|landing| landing.spec.as_ref());
        Ok(specs.any(|spec| (1..size).contains(&spec.high_mark_bytes)))
    }
}

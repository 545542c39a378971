//! What a put does when a landing, which is a transient location, has no room for it.

use std::time::Duration;

use drover_background::Backoff;
use drover_proto::{Code, Result, v1::*};
use futures::TryStreamExt;
use tokio::time::Instant;

use super::job::Job;

/// The pauses do not grow, so that room is used as soon as there is some.
const PAUSE: Duration = Duration::from_millis(250);

/// One batch's wait for a landing to drain.
pub struct LandingWait {
    backoff: Backoff,
    /// Since when nothing has moved.
    stalled_since: Option<Instant>,
    last_seen: Observation,
}

#[derive(Default, PartialEq)]
struct Observation {
    /// How far the whole put has come.
    done_bytes: u64,
    /// How much its landings hold.
    landed_bytes: u64,
}

impl Default for LandingWait {
    fn default() -> Self {
        Self { backoff: Backoff::new(PAUSE, PAUSE), stalled_since: None, last_seen: Observation::default() }
    }
}

impl LandingWait {
    /// Pauses if a landing may drain. Returns true if a file that found no room is worth offering again.
    pub async fn pause(&mut self, job: &Job) -> Result<bool> {
        let Some(patience) = job.wait_for_landing else { return Ok(false) };
        let locations = all_locations(job).await?;
        let landings = landings(job, &locations);
        if landings.is_empty() {
            return Ok(false);
        }
        let landed_bytes = landings.iter().map(|landing| landing.used_bytes).sum();
        let seen = Observation { done_bytes: job.progress.done(), landed_bytes };
        let is_moving = seen != self.last_seen
            || landings.into_iter().any(is_working)
            || (locations.iter().any(is_working) && has_replicating_rule(job).await?);
        if is_moving {
            self.stalled_since = None;
            self.last_seen = seen;
        }
        self.backoff.pause().await;
        Ok(self.stalled_since.get_or_insert_with(Instant::now).elapsed() < patience)
    }
}

/// Whether a file of this size would not fit a landing even if that were empty.
pub async fn is_too_large(job: &Job, size: u64) -> Result<bool> {
    let locations = all_locations(job).await?;
    let mut specs = landings(job, &locations).into_iter().filter_map(|landing| landing.spec.as_ref());
    Ok(specs.any(|spec| spec.high_mark_bytes > 0 && size > spec.high_mark_bytes))
}

async fn all_locations(job: &Job) -> Result<Vec<LocationInfo>> {
    job.client.locations(ListLocationsRequest::default()).try_collect().await
}

/// The transient locations that the put may upload to.
fn landings<'a>(job: &Job, locations: &'a [LocationInfo]) -> Vec<&'a LocationInfo> {
    let is_landing = |spec: &LocationSpec| spec.transient && (job.to.is_empty() || job.to == spec.name);
    locations.iter().filter(|location| location.spec.as_ref().is_some_and(is_landing)).collect()
}

/// Whether copies are being made or deleted at the location.
fn is_working(location: &LocationInfo) -> bool {
    location.online && location.trouble.is_none() && location.pending_copies + location.garbage_copies > 0
}

/// Whether the put's own files are being copied. Other work in the cluster may go on for ever, so it does not count.
async fn has_replicating_rule(job: &Job) -> Result<bool> {
    let request =
        ListRulesRequest { name: job.name.to_wire(), state: RuleState::Replicating.into(), ..Default::default() };
    match job.client.rules(request).try_next().await {
        Ok(first) => Ok(first.is_some()),
        Err(fault) if fault.code == Code::NotFound => Ok(false),
        Err(fault) => Err(fault),
    }
}

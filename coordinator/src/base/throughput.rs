//! The bytes that have reached locations in the last hour, for the status page.

use drover_proto::{units::Time, v1::ThroughputSample};
use imbl::OrdMap;

const SAMPLE_MILLIS: i64 = 10_000;
const KEPT_MILLIS: i64 = 360 * SAMPLE_MILLIS;

/// By the end of each sample.
#[derive(Clone, Default)]
pub struct Throughput(OrdMap<i64, u64>);

impl Throughput {
    pub fn add(&mut self, now: Time, bytes: u64) {
        let newest = self.0.get_max().map_or(i64::MIN, |(end, _)| *end);
        let end = newest.max((now.0 / SAMPLE_MILLIS + 1) * SAMPLE_MILLIS);
        *self.0.entry(end).or_default() += bytes;
        while let Some(&(oldest, _)) = self.0.get_min()
            && oldest < end - KEPT_MILLIS
        {
            self.0.remove(&oldest);
        }
    }

    pub fn samples(&self, now: Time) -> Vec<ThroughputSample> {
        self.0
            .range(now.0 - KEPT_MILLIS..)
            .map(|(end, bytes)| ThroughputSample { time_ms: *end, bytes: *bytes })
            .collect()
    }
}

//! The agent's own metrics. Those of locations, rules and mirrors come from the leader.

use std::sync::Arc;

use drover_net::Metrics;

use crate::{
    leader::Leader,
    locations::Locations,
    meter::Bandwidth,
    runner::{Runner, Slots},
};

#[derive(Clone)]
pub struct MetricsSource {
    leader: Arc<Leader>,
    runner: Arc<Runner>,
    locations: Arc<Locations>,
    bandwidth: Bandwidth,
}

impl MetricsSource {
    pub fn new(leader: Arc<Leader>, runner: Arc<Runner>, locations: Arc<Locations>, bandwidth: Bandwidth) -> Self {
        Self { leader, runner, locations, bandwidth }
    }

    pub fn read(&self) -> Metrics {
        let silence = self.leader.silence().as_secs();
        let received = self.bandwidth.inbound.passed();
        let sent = self.bandwidth.outbound.passed();
        let unusable = self.locations.health().iter().filter(|location| !location.problem.is_empty()).count();
        let by_kind = |number: fn(&Slots) -> u64| self.runner.slots().map(move |(kind, slots)| (kind, number(slots)));

        let mut metrics = Metrics::default();
        metrics.single("agent_leader_silence_seconds", "Time since a leader last answered.", silence);
        metrics.single("agent_received_bytes_total", "Contents that it has received.", received);
        metrics.single("agent_sent_bytes_total", "Contents that it has sent or dumped.", sent);
        metrics.single("agent_locations_unusable", "Its locations that it cannot use.", unusable as u64);
        metrics.by("agent_slots", "kind", "Tasks that may run at once.", by_kind(Slots::size));
        metrics.by("agent_tasks_running", "kind", "Tasks that are running.", by_kind(Slots::busy));
        metrics.by("agent_tasks_total", "kind", "Tasks that have ended.", by_kind(Slots::ended));
        metrics.by("agent_task_errors_total", "kind", "Tasks that have failed.", by_kind(Slots::failed));
        metrics
    }
}

//! The agent's own metrics. Those of locations, rules and mirrors come from the leader.

use drover_net::Metrics;

use crate::Node;

impl Node {
    pub fn metrics(&self) -> Metrics {
        let (mut metrics, slots, health) = (Metrics::default(), self.runner.slots(), self.locations.health());
        let contact = self.contact.borrow().as_ref().map_or(self.started.elapsed(), |contact| contact.at.elapsed());
        metrics.single("agent_leader_silence_seconds", "Time since a leader last answered.", contact.as_secs());
        metrics.single("agent_received_bytes_total", "Contents that it has received.", self.inbound.passed());
        metrics.single("agent_sent_bytes_total", "Contents that it has sent or dumped.", self.outbound.passed());
        let troubled = health.iter().filter(|location| !location.problem.is_empty()).count();
        metrics.single("agent_locations_unusable", "Its locations that it cannot use.", troubled as u64);
        let by_kind =
            |number: fn(&crate::runner::Slots) -> u64| slots.iter().map(move |(kind, slots)| (kind, number(slots)));
        metrics.by("agent_slots", "kind", "Tasks that may run at once.", by_kind(|slots| slots.size as u64));
        metrics.by("agent_tasks_running", "kind", "Tasks that are running.", by_kind(|slots| slots.busy()));
        metrics.by("agent_tasks_total", "kind", "Tasks that have ended.", by_kind(|slots| slots.ended.get()));
        metrics.by("agent_task_errors_total", "kind", "Tasks that have failed.", by_kind(|slots| slots.failed.get()));
        metrics
    }
}

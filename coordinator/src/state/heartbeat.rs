//! Takes an agent's heartbeat. It looks only at that agent's running tasks and locations.

use drover_catalog::ids::{LocationId, TaskId, UploadId};
use drover_proto::{
    Fault, Result,
    v1::{HeartbeatRequest, HeartbeatResponse},
};
use drover_text::{printable, shorten};

use super::State;
use crate::{data::Data, fleet::Contact, locations::Location, retry::sanitize};

/// Of one location.
const MOST_WARNINGS: usize = 8;

fn sanitize_heartbeat(heartbeat: &mut HeartbeatRequest) {
    heartbeat.version = printable(&shorten(&heartbeat.version, 64));
    for health in &mut heartbeat.locations {
        health.problem = sanitize(&health.problem);
        health.warnings = health.warnings.iter().take(MOST_WARNINGS).map(|warning| sanitize(warning)).collect();
    }
}

impl State {
    /// `heartbeat.address` must be one that others can reach.
    pub fn heartbeat(&mut self, name: &str, mut heartbeat: HeartbeatRequest) -> Result<HeartbeatResponse> {
        let base = &mut self.data.base;
        if heartbeat.term > base.cx.term() {
            return Err(Fault::unavailable("the agent has seen a newer leader"));
        }
        drover_net::check_address(&heartbeat.address)?;
        base.fleet.agent(name)?;
        sanitize_heartbeat(&mut heartbeat);

        base.tasks.reconcile(&base.cx, &base.fleet, name, &heartbeat);
        for id in base.tasks.running_on(name) {
            if base.tasks.get(id).is_some_and(|task| self.kinds.of(task).is_needless(base, task)) {
                base.tasks.remove(id);
            }
        }
        let cancel = base.tasks.superseded(name, &heartbeat.tasks);
        let own_locations: Vec<_> = base.locations.of_agent(name).map(|location| location.id).collect();
        for id in heartbeat.active_uploads.iter().copied().map(UploadId) {
            if base.uploads.get(id).is_some_and(|upload| own_locations.contains(&upload.location)) {
                base.uploads.mark_active(&base.cx, id);
            }
        }
        base.fleet.record_heartbeat(&mut base.cx, name, heartbeat);
        for id in own_locations {
            self.refresh_presence(id);
        }

        let base = self.base();
        let agent = base.fleet.agent(name)?;
        let served =
            base.locations.of_agent(name).filter(|location| !location.is_lost() && location.moved_from.is_empty());
        Ok(HeartbeatResponse {
            term: base.cx.term(),
            time_ms: base.cx.now().0,
            ticket_key: agent.ticket_key(&base.cx).reveal(),
            locations: served.map(|location| location.config()).collect(),
            bandwidth: agent.bandwidth,
            cancel,
            interval_millis: base.cx.settings.heartbeat.millis().clamp(20, 60_000) as u32,
        })
    }

    /// Lets a disk that has moved be served again, once its last agent has let go of it. Two agents at one store under one
    /// GUID would delete each other's packs.
    pub fn end_move_if_released(&mut self, id: LocationId) {
        let base = &mut self.data.base;
        let Some(location) = base.locations.get(id).filter(|location| !location.moved_from.is_empty()) else { return };
        let last_agent = &location.moved_from;
        let has_let_go = |contact: &Contact| contact.heartbeat.locations.iter().all(|health| health.id != id.0);
        let is_at_location = |task: &TaskId| base.tasks.get(*task).is_some_and(|task| task.location() == Some(id));
        let is_released = base.fleet.contact(last_agent).is_some_and(has_let_go)
            && !base.tasks.running_on(last_agent).iter().any(is_at_location);
        if is_released || !base.fleet.agents().contains(last_agent) || base.fleet.is_silent(&base.cx, last_agent) {
            base.locations.store(Location { moved_from: String::new(), ..location.clone() });
        }
    }

    /// Works out whether a location can be reached, and acts on a change.
    pub fn refresh_presence(&mut self, id: LocationId) {
        let Data { base, rules } = &mut self.data;
        let change = base.locations.refresh_presence(&base.cx, &base.fleet, id);
        if change.write_off {
            rules.review_location(base, id);
        }
        if change.reach {
            base.cx.notify();
            base.sweeps.unpark();
        }
        if change.reach && base.locations.is_online(id) {
            rules.repair_stuck_rules(base);
        }
    }
}

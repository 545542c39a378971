//! What the leader has observed of agents and locations. None of it is stored: an idle cluster writes nothing, and a
//! new leader starts by knowing nothing, which is not the same as knowing that a host is away.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, VecDeque},
    time::Duration,
};

use drover_proto::{units::Time, v1::*};

use crate::{
    locations::Location,
    state::{
        State,
        ids::{LocationId, UploadId},
    },
};

const SAMPLE_MILLIS: i64 = 10_000;
const SAMPLES: i64 = 360;

pub struct Contact {
    heard: Duration,
    pub heard_at: Time,
    pub said: HeartbeatRequest,
}

#[derive(Clone, Default, PartialEq)]
enum Reach {
    #[default]
    Unknown,
    Online,
    Offline(String),
}

#[derive(Default)]
struct Presence {
    reach: Reach,
    since: Time,
    since_uptime: Duration,
    /// It has been offline for so long that rules look elsewhere.
    written_off: bool,
    last_failure: Option<Trouble>,
}

#[derive(Default)]
pub struct Fleet {
    contacts: HashMap<String, Contact>,
    places: BTreeMap<LocationId, Presence>,
    /// When most agents were last silent together. That is a fault of the network, and no host's time runs in it.
    last_blackout: Duration,
    uploads: HashMap<UploadId, Duration>,
    throughput: VecDeque<ThroughputSample>,
}

impl Fleet {
    pub fn contact(&self, agent: &str) -> Option<&Contact> {
        self.contacts.get(agent)
    }

    pub fn forget_agent(&mut self, agent: &str) {
        self.contacts.remove(agent);
    }

    pub fn touch_upload(&mut self, id: UploadId, uptime: Duration) {
        self.uploads.insert(id, uptime);
    }

    pub fn forget_upload(&mut self, id: UploadId) {
        self.uploads.remove(&id);
    }

    pub fn note_throughput(&mut self, now: Time, bytes: u64) {
        let time_ms = (now.0 / SAMPLE_MILLIS + 1) * SAMPLE_MILLIS;
        match self.throughput.back_mut() {
            Some(last) if last.time_ms >= time_ms => last.bytes += bytes,
            _ => self.throughput.push_back(ThroughputSample { time_ms, bytes }),
        }
        while self.throughput.front().is_some_and(|first| first.time_ms < time_ms - SAMPLES * SAMPLE_MILLIS) {
            self.throughput.pop_front();
        }
    }

    pub fn throughput(&self, now: Time) -> Vec<ThroughputSample> {
        self.throughput.iter().filter(|sample| sample.time_ms >= now.0 - SAMPLES * SAMPLE_MILLIS).copied().collect()
    }
}

impl State {
    fn reach(&self, id: LocationId) -> &Reach {
        self.live.fleet.places.get(&id).map_or(&Reach::Unknown, |presence| &presence.reach)
    }

    pub fn is_online(&self, id: LocationId) -> bool {
        *self.reach(id) == Reach::Online
    }

    /// Known to be away, which a location that has not been heard from yet is not.
    pub fn is_offline(&self, id: LocationId) -> bool {
        matches!(self.reach(id), Reach::Offline(_))
    }

    /// Neither online nor offline yet, as at the start of a term.
    pub fn is_unheard(&self, id: LocationId) -> bool {
        *self.reach(id) == Reach::Unknown
    }

    pub fn why_offline(&self, id: LocationId) -> Option<&str> {
        match self.reach(id) {
            Reach::Online => None,
            Reach::Unknown => Some("its agent has not reported on it yet"),
            Reach::Offline(why) => Some(why),
        }
    }

    pub fn offline_trouble(&self, id: LocationId) -> Option<Trouble> {
        let presence = self.live.fleet.places.get(&id).filter(|_| self.is_offline(id))?;
        Some(Trouble { reason: self.why_offline(id)?.into(), since_ms: presence.since.0, ..Trouble::default() })
    }

    pub fn is_written_off(&self, id: LocationId) -> bool {
        self.live.fleet.places.get(&id).is_some_and(|presence| presence.written_off)
    }

    /// Why the last task at a location failed, unless one has succeeded since.
    pub fn last_failure(&self, id: LocationId) -> Option<&Trouble> {
        self.live.fleet.places.get(&id)?.last_failure.as_ref()
    }

    pub fn note_outcome(&mut self, id: LocationId, failure: Option<&str>) {
        let last = &mut self.live.fleet.places.entry(id).or_default().last_failure;
        *last = failure.map(|reason| {
            let (since_ms, attempts) = last.as_ref().map_or((self.now.0, 0), |last| (last.since_ms, last.attempts));
            Trouble { reason: reason.into(), since_ms, attempts: attempts + 1, next_try_ms: 0 }
        });
    }

    /// Whether it has said nothing for too long. Before its first word, the time counts from the start of the term.
    pub fn is_silent(&self, agent: &str) -> bool {
        let heard = self.live.fleet.contact(agent).map_or(Duration::ZERO, |contact| contact.heard);
        self.live.uptime - heard > self.settings.agent_timeout.0.max(self.settings.heartbeat.0 * 2)
    }

    /// Whether the term is so young that a healthy agent may not have reported yet.
    pub fn awaits_first_word(&self) -> bool {
        self.live.uptime < self.settings.agent_timeout.0
    }

    /// Whether some location is unheard, and the term so young that its agent's first heartbeat may be on its way.
    pub fn awaits_reports(&self) -> bool {
        let patience = (self.settings.heartbeat.0 * 2).clamp(Duration::from_secs(1), Duration::from_secs(5));
        self.live.uptime < patience && self.locations.keys().any(|id| self.is_unheard(*id))
    }

    pub fn is_answering(&self, agent: &str) -> bool {
        self.live.fleet.contact(agent).is_some() && !self.is_silent(agent)
    }

    /// How many tasks of a kind an agent takes at once.
    pub fn slots(&self, agent: &str, kind: &str) -> usize {
        self.live
            .fleet
            .contact(agent)
            .and_then(|contact| contact.said.slots.get(kind))
            .map_or(0, |slots| *slots as usize)
    }

    pub fn health(&self, location: &Location) -> Option<&LocationHealth> {
        self.live.fleet.contact(&location.agent)?.said.locations.iter().find(|health| health.id == location.id.0)
    }

    pub(super) fn hear_from(&mut self, agent: &str, said: HeartbeatRequest) {
        for id in said.active_uploads.iter().map(|id| UploadId(*id)) {
            if self
                .uploads
                .get(&id)
                .and_then(|upload| self.locations.get(&upload.location))
                .is_some_and(|at| at.agent == agent)
            {
                self.live.fleet.touch_upload(id, self.live.uptime);
            }
        }
        self.live.stirred |= !self.is_answering(agent);
        self.live.fleet.contacts.insert(agent.into(), Contact { heard: self.live.uptime, heard_at: self.now, said });
        for id in self.locations.keys_where(|location| location.agent == agent) {
            self.refresh_presence(id);
        }
    }

    /// Works out whether a location can be reached, and acts on a change.
    pub fn refresh_presence(&mut self, id: LocationId) {
        let location = &self.locations[&id];
        let lost = location.state() == LocationState::Lost;
        let reach = match self.health(location) {
            _ if lost => Reach::Offline("it is lost".into()),
            _ if self.is_silent(&location.agent) => {
                Reach::Offline(format!("its agent {} does not answer", location.agent))
            }
            Some(health) if health.problem.is_empty() => Reach::Online,
            Some(health) => Reach::Offline(health.problem.clone()),
            None => Reach::Unknown,
        };
        let (name, live) = (location.name.clone(), &mut self.live);
        let presence = live.fleet.places.entry(id).or_default();
        let was = std::mem::replace(&mut presence.reach, reach.clone());
        let changed = std::mem::discriminant(&was) != std::mem::discriminant(&reach);
        if changed {
            (presence.since, presence.since_uptime) = (self.now, live.uptime);
        }
        let away_for = live.uptime - presence.since_uptime.max(live.fleet.last_blackout);
        let overdue = presence.written_off || away_for > self.settings.replace_after.0;
        let written_off = matches!(reach, Reach::Offline(_)) && !lost && overdue;
        if std::mem::replace(&mut presence.written_off, written_off) != written_off {
            tracing::warn!(
                location = name,
                "{}",
                if written_off { "away too long; rules will replace its copies" } else { "back in use" }
            );
            self.review_location(id);
        }
        if changed {
            self.live.stirred = true;
            self.live.sweeper.unpark();
            match reach {
                Reach::Offline(why) => tracing::warn!(location = name, "offline: {why}"),
                Reach::Online => self.repair_stuck_rules(),
                Reach::Unknown => {}
            }
        }
    }

    /// Whether most of the agents that hold data are silent.
    pub fn is_blackout(&self) -> bool {
        let serving: BTreeSet<_> =
            self.locations.values().filter(|at| at.state() != LocationState::Lost).map(|at| &at.agent).collect();
        serving.iter().filter(|agent| self.is_silent(agent)).count() * 2 > serving.len()
    }

    /// Notices a blackout, and gives up the uploads that nobody is working on.
    pub fn tend_fleet(&mut self) {
        if self.is_blackout() {
            self.live.fleet.last_blackout = self.live.uptime;
        }
        let idle = |id| self.live.uptime - self.live.fleet.uploads.get(&id).copied().unwrap_or_default();
        let limit = self.settings.upload_grace.0.max(self.settings.heartbeat.0 * 2);
        for id in self.uploads.keys_where(|upload| idle(upload.id) > limit) {
            tracing::info!(upload = %id, "an upload was never committed, and is collected");
            self.end_upload(id, |_| false);
        }
    }
}

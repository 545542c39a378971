//! What the leader has observed of each location. None of it is stored.

use std::{collections::BTreeSet, mem::discriminant, sync::Arc, time::Duration};

use drover_catalog::ids::LocationId;
use drover_proto::{
    units::Time,
    v1::{LocationHealth, Trouble},
};

use super::Locations;
use crate::{context::Context, fleet::Fleet, retry::trouble};

#[derive(Clone, Default, PartialEq)]
enum Reach {
    /// As at the start of a term.
    #[default]
    Unknown,
    Online,
    Offline(Arc<str>),
}

#[derive(Clone, Default, PartialEq)]
pub struct Presence {
    reach: Reach,
    since: Time,
    since_uptime: Duration,
    /// It has been offline for so long that rules look elsewhere.
    is_written_off: bool,
    health: Option<Arc<LocationHealth>>,
    last_failure: Option<Arc<Trouble>>,
}

/// What [`Locations::refresh_presence`] has found.
#[derive(Default)]
pub struct PresenceChange {
    /// It has become online, offline or unknown.
    pub reach: bool,
    /// It has been written off, or is back after that.
    pub write_off: bool,
}

impl Locations {
    fn reach(&self, id: LocationId) -> &Reach {
        self.presence.get(&id).map_or(&Reach::Unknown, |presence| &presence.reach)
    }

    pub fn is_online(&self, id: LocationId) -> bool {
        *self.reach(id) == Reach::Online
    }

    /// Known to be away, which a location that has not been heard from yet is not.
    pub fn is_offline(&self, id: LocationId) -> bool {
        matches!(self.reach(id), Reach::Offline(_))
    }

    /// Neither online nor offline yet.
    pub fn is_unheard(&self, id: LocationId) -> bool {
        *self.reach(id) == Reach::Unknown
    }

    pub fn has_unheard(&self) -> bool {
        self.iter().any(|location| self.is_unheard(location.id))
    }

    /// Whether some location is unheard, and the term so young that its agent's first heartbeat may be on its way.
    pub fn awaits_reports(&self, cx: &Context) -> bool {
        let patience = (cx.settings.heartbeat.0 * 2).clamp(Duration::from_secs(1), Duration::from_secs(5));
        cx.uptime() < patience && self.has_unheard()
    }

    pub fn why_not_online(&self, id: LocationId) -> Option<&str> {
        match self.reach(id) {
            Reach::Online => None,
            Reach::Unknown => Some("its agent has not reported on it yet"),
            Reach::Offline(why) => Some(why),
        }
    }

    pub fn offline_trouble(&self, id: LocationId) -> Option<Trouble> {
        let presence = self.presence.get(&id)?;
        let Reach::Offline(why) = &presence.reach else { return None };
        Some(Trouble { since_ms: presence.since.0, ..trouble(&**why) })
    }

    /// What keeps replicas from reaching a location.
    pub fn obstacle(&self, id: LocationId) -> Option<Trouble> {
        let paused = self.get(id)?.is_paused().then(|| trouble("it is paused"));
        self.offline_trouble(id).or(paused).or_else(|| self.last_failure(id).cloned())
    }

    pub fn is_written_off(&self, id: LocationId) -> bool {
        self.presence.get(&id).is_some_and(|presence| presence.is_written_off)
    }

    /// What its agent last said of it.
    pub fn health(&self, id: LocationId) -> Option<&LocationHealth> {
        self.presence.get(&id)?.health.as_deref()
    }

    /// Why the last task at a location failed, unless one has succeeded since.
    pub fn last_failure(&self, id: LocationId) -> Option<&Trouble> {
        self.presence.get(&id)?.last_failure.as_deref()
    }

    pub fn note_success(&mut self, id: LocationId) {
        if self.last_failure(id).is_some() {
            self.presence.entry(id).or_default().last_failure = None;
        }
    }

    pub fn note_failure(&mut self, id: LocationId, reason: &str, now: Time) {
        let earlier = self.last_failure(id);
        let since_ms = earlier.map_or(now.0, |earlier| earlier.since_ms);
        let attempts = earlier.map_or(0, |earlier| earlier.attempts) + 1;
        let failure = Trouble { since_ms, attempts, ..trouble(reason) };
        self.presence.entry(id).or_default().last_failure = Some(Arc::new(failure));
    }

    /// Works out from its agent's last heartbeat whether a location can be reached.
    pub fn refresh_presence(&mut self, cx: &Context, fleet: &Fleet, id: LocationId) -> PresenceChange {
        let Some(location) = self.table.get(&id) else { return PresenceChange::default() };
        let reported = fleet.contact(&location.agent).map(|contact| &contact.heartbeat.locations);
        let health = reported.into_iter().flatten().find(|health| health.id == id.0 && location.moved_from.is_empty());
        let reach = if location.is_lost() {
            Reach::Offline("it is lost".into())
        } else if fleet.is_silent(cx, &location.agent) {
            Reach::Offline(format!("its agent {} does not answer", location.agent).into())
        } else {
            match health {
                Some(health) if health.problem.is_empty() => Reach::Online,
                Some(health) => Reach::Offline(health.problem.as_str().into()),
                None => Reach::Unknown,
            }
        };

        let old = self.presence.get(&id).cloned().unwrap_or_default();
        let mut new = Presence { reach, ..old.clone() };
        if old.health.as_deref() != health {
            new.health = health.cloned().map(Arc::new);
        }
        let has_changed = discriminant(&old.reach) != discriminant(&new.reach);
        if has_changed {
            new.since = cx.now();
            new.since_uptime = cx.uptime();
        }
        let away_for = cx.uptime() - new.since_uptime.max(self.last_blackout);
        let is_overdue = old.is_written_off || away_for > cx.settings.replace_after.0;
        new.is_written_off = matches!(new.reach, Reach::Offline(_)) && !location.is_lost() && is_overdue;

        let change = PresenceChange { reach: has_changed, write_off: new.is_written_off != old.is_written_off };
        if change.write_off {
            let news = if new.is_written_off { "away too long; rules will replace its copies" } else { "back in use" };
            tracing::warn!(location = location.name, "{news}");
        }
        if change.reach
            && let Reach::Offline(why) = &new.reach
        {
            tracing::warn!(location = location.name, "offline: {why}");
        }
        if new != old {
            self.presence.insert(id, new);
        }
        change
    }

    /// Whether most of the agents that hold data are silent.
    pub fn is_blackout(&self, cx: &Context, fleet: &Fleet) -> bool {
        let serving: BTreeSet<_> = self.iter().filter(|at| !at.is_lost()).map(|at| &at.agent).collect();
        serving.iter().filter(|agent| fleet.is_silent(cx, agent)).count() * 2 > serving.len()
    }

    pub fn watch_for_blackout(&mut self, cx: &Context, fleet: &Fleet) {
        if self.is_blackout(cx, fleet) {
            self.last_blackout = cx.uptime();
        }
    }
}

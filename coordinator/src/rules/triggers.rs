//! Runs the triggers that are stored with a content.
//!
//! A new condition or action is a variant in the catalogue, and an arm in each match here.

use drover_catalog::{Action, Condition, Content, Replica, Trigger, ids::LocationId};
use drover_proto::v1::TriggerInfo;
use drover_values::Name;

use super::{Rules, sweep::is_verified_since};
use crate::{base::Base, locations::Locations};

/// The trigger of a content that has landed at a transient location.
pub fn leave_when_replicated() -> Trigger {
    Trigger::new(Condition::ReplicationCompleted, Action::TransitionLocation)
}

/// Forgets a transition that has nothing left to leave.
pub fn drop_idle_triggers(locations: &Locations, content: &mut Content) {
    if !content.replicas().iter().any(|replica| locations.is_transient(replica.location())) {
        let others = content.triggers().iter().filter(|trigger| trigger.action() != Action::TransitionLocation);
        content.set_triggers(others.copied().collect());
    }
}

fn holds(base: &Base, condition: Condition, content: &Content) -> bool {
    match condition {
        Condition::Never => false,
        Condition::ReplicationCompleted => {
            let has_rules = content.locked_replicas().next().is_some();
            has_rules && !content.is_behind() && content.locked_replicas().all(|replica| base.is_known_good(replica))
        }
    }
}

impl Rules {
    /// Runs and removes the triggers whose condition holds. The caller stores the content, so the update, the action
    /// and the collection that follows are one commit.
    pub(super) fn run_triggers(&self, base: &mut Base, origin: &Name, content: &mut Content) {
        let mut waiting = Vec::new();
        for trigger in content.triggers().to_vec() {
            let is_done = holds(base, trigger.on(), content)
                && match trigger.action() {
                    Action::Nothing => true,
                    Action::TransitionLocation => self.transition(base, origin, content),
                };
            if !is_done {
                waiting.push(trigger);
            }
        }
        content.set_triggers(waiting);
    }

    /// Returns false if it has to wait for a target to be verified, as when a file has landed again long after.
    fn transition(&self, base: &mut Base, origin: &Name, content: &mut Content) -> bool {
        let landed: Vec<_> =
            content.replicas().iter().filter(|replica| base.locations.is_transient(replica.location())).collect();
        if let Some(newest) = content.locked_replicas().max_by_key(|replica| replica.since())
            && !landed.iter().all(|replica| is_verified_since(&base.cx.clock, newest, replica.since()))
        {
            base.ask_to_verify(origin, newest);
            return false;
        }
        let landed: Vec<_> = landed.into_iter().map(Replica::id).collect();
        let primary = self.next_primary(&base.locations, content);
        base.unlink_replicas(origin, content, |replica| landed.contains(&replica.id()));
        content.set_primary(primary);
        true
    }

    /// Of the locations that the content's rules want, a preferred one, and else the cheapest to read.
    fn next_primary(&self, locations: &Locations, content: &Content) -> Option<LocationId> {
        let ranked = content.locked_replicas().filter_map(|replica| {
            let location = locations.get(replica.location())?;
            let is_preferred = replica.rules().filter_map(|id| self.get(id)).any(|rule| rule.prefer == location.name);
            Some((!is_preferred, location.read_cost(), location.id))
        });
        ranked.min().map(|(_, _, id)| id)
    }
}

pub fn trigger_info(rules: &Rules, base: &Base, trigger: &Trigger, content: &Content) -> TriggerInfo {
    let waits_for = match trigger.on() {
        Condition::Never => "a condition that this release does not know".into(),
        Condition::ReplicationCompleted => awaited_replication(base, content),
    };
    let action = match trigger.action() {
        Action::Nothing => "do nothing".into(),
        Action::TransitionLocation => {
            let locations = &base.locations;
            let landings = places_of(locations, content, |replica| locations.is_transient(replica.location()));
            let primary = rules.next_primary(locations, content).map_or("a target", |id| locations.name_of(id));
            format!("make {primary} the primary and delete the copy at {landings}")
        }
    };
    TriggerInfo { waits_for, action }
}

fn awaited_replication(base: &Base, content: &Content) -> String {
    let awaited = places_of(&base.locations, content, |replica| replica.is_locked() && !base.is_known_good(replica));
    if !awaited.is_empty() {
        format!("replication to {awaited}")
    } else if !content.unmet().is_empty() {
        "replication, which has no location yet".into()
    } else if content.locked_replicas().next().is_none() {
        "a rule and its replication".into()
    } else {
        "a replica to be verified".into()
    }
}

/// The locations of some of a content's replicas, as a person would list them.
fn places_of(locations: &Locations, content: &Content, is_wanted: impl Fn(&Replica) -> bool) -> String {
    let replicas = content.replicas().iter().filter(|replica| is_wanted(replica));
    let mut names: Vec<_> = replicas.map(|replica| locations.name_of(replica.location())).collect();
    names.sort_unstable();
    names.join(" and ")
}

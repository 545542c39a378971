//! Triggers: "on this condition, do that", stored with a file and tried at every update of its copies.
//!
//! A new condition or action is a variant here and an arm in the match that goes with it.

use drover_proto::{Name, v1::TriggerInfo};

use crate::{
    files::{File, Replica},
    state::{State, ids::LocationId},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
#[repr(i32)]
pub enum Condition {
    /// What a condition from a newer Drover reads as.
    Never = 0,
    /// The file has rules, and every copy that they want is complete at a location that answers.
    ReplicationCompleted = 1,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
#[repr(i32)]
pub enum Action {
    Nothing = 0,
    /// Make the preferred target the primary location, and collect the copies at transient ones.
    TransitionLocation = 1,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Trigger {
    #[prost(enumeration = "Condition", tag = "1")]
    pub on: i32,
    #[prost(enumeration = "Action", tag = "2")]
    pub action: i32,
}

impl Trigger {
    pub fn leave_when_replicated() -> Self {
        Self { on: Condition::ReplicationCompleted.into(), action: Action::TransitionLocation.into() }
    }
}

impl State {
    /// Runs and removes the triggers whose condition holds. The caller stores the file, so the update, the action
    /// and the collection that follows are one commit.
    pub fn run_triggers(&mut self, name: &Name, file: &mut File) {
        for trigger in std::mem::take(&mut file.triggers) {
            let done = self.holds(trigger.on(), file)
                && match trigger.action() {
                    Action::Nothing => true,
                    Action::TransitionLocation => self.transition(name, file),
                };
            file.triggers.extend((!done).then_some(trigger));
        }
    }

    fn holds(&self, condition: Condition, file: &File) -> bool {
        match condition {
            Condition::Never => false,
            Condition::ReplicationCompleted => {
                let mut targets = file.copies.iter().filter(|copy| !copy.locks.is_empty()).peekable();
                !file.is_behind() && targets.peek().is_some() && targets.all(|copy| self.is_online(copy.location))
            }
        }
    }

    /// Returns false if it has to wait for a target to be verified, as when a file has landed again long after.
    fn transition(&mut self, name: &Name, file: &mut File) -> bool {
        let targets = file.copies.iter().filter(|copy| !copy.locks.is_empty());
        let landed = file.copies.iter().filter(|copy| self.is_transient(copy.location));
        if let Some(newest) = targets.clone().max_by_key(|copy| copy.since)
            && !landed.clone().all(|copy| self.is_verified_since(newest, copy.since))
        {
            self.ask_to_verify(newest.location, name, false);
            return false;
        }
        let primary = self.next_primary(file);
        let landed: Vec<_> = landed.map(|copy| copy.id).collect();
        self.unlink_copies(name, file, |copy| landed.contains(&copy.id));
        file.primary = primary;
        true
    }

    /// Of the locations that the file's rules want, a preferred one, and else the cheapest to read.
    fn next_primary(&self, file: &File) -> Option<LocationId> {
        let targets = file.copies.iter().filter(|copy| !copy.locks.is_empty());
        let ranked = targets.filter_map(|copy| {
            let location = self.locations.get(&copy.location)?;
            let preferred =
                copy.locks.iter().any(|rule| self.rules.get(rule).is_some_and(|rule| rule.prefer == location.name));
            Some((!preferred, location.read_cost(), location.id))
        });
        ranked.min().map(|(_, _, id)| id)
    }

    pub fn trigger_info(&self, trigger: &Trigger, file: &File) -> TriggerInfo {
        let waits_for = match trigger.on() {
            Condition::Never => "a condition that this release does not know".into(),
            Condition::ReplicationCompleted => self.awaited_replication(file),
        };
        let action = match trigger.action() {
            Action::Nothing => "do nothing".into(),
            Action::TransitionLocation => {
                let landings = self.places_of(file, |copy| self.is_transient(copy.location));
                let primary = self.next_primary(file).map_or("a target", |id| self.location_name(id));
                format!("make {primary} the primary and delete the copy at {landings}")
            }
        };
        TriggerInfo { waits_for, action }
    }

    fn awaited_replication(&self, file: &File) -> String {
        let is_there = |copy: &Replica| copy.is_complete() && self.is_online(copy.location);
        let is_awaited = |copy: &Replica| !copy.locks.is_empty() && !is_there(copy);
        let awaited = self.places_of(file, is_awaited);
        if !awaited.is_empty() {
            format!("replication to {awaited}")
        } else if !file.unmet.is_empty() {
            "replication, which has no location yet".into()
        } else if file.copies.iter().all(|copy| copy.locks.is_empty()) {
            "a rule and its replication".into()
        } else {
            "a replica to be verified".into()
        }
    }

    /// The locations of some of a file's copies, as a person would list them.
    fn places_of(&self, file: &File, wanted: impl Fn(&Replica) -> bool) -> String {
        let copies = file.copies.iter().filter(|copy| wanted(copy));
        let mut names: Vec<_> = copies.map(|copy| self.location_name(copy.location)).collect();
        names.sort_unstable();
        names.join(" and ")
    }

    /// Forgets a transition that has nothing left to leave.
    pub fn drop_idle_triggers(&self, file: &mut File) {
        if !file.copies.iter().any(|copy| self.is_transient(copy.location)) {
            file.triggers.retain(|trigger| trigger.action() != Action::TransitionLocation);
        }
    }
}

//! Triggers: "on this condition, do that", stored with a file and tried at every update of its copies.
//!
//! A new condition or action is a variant here and an arm in the match that goes with it.

use drover_proto::Name;

use super::sweep::FRESH;
use crate::{files::File, state::State};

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
            && landed.clone().any(|copy| newest.since < copy.since || newest.since + FRESH < self.now)
        {
            self.ask_to_verify(newest.location, name, false);
            return false;
        }
        let primary = targets.filter_map(|copy| {
            let location = self.locations.get(&copy.location)?;
            let preferred =
                copy.locks.iter().any(|rule| self.rules.get(rule).is_some_and(|rule| rule.prefer == location.name));
            Some((!preferred, location.read_cost(), location.id))
        });
        let primary = primary.min().map(|(_, _, id)| id);
        let landed: Vec<_> = landed.map(|copy| copy.id).collect();
        self.unlink_copies(name, file, |copy| landed.contains(&copy.id));
        file.primary = primary;
        true
    }

    /// Forgets a transition that has nothing left to leave.
    pub fn drop_idle_triggers(&self, file: &mut File) {
        if !file.copies.iter().any(|copy| self.is_transient(copy.location)) {
            file.triggers.retain(|trigger| trigger.action() != Action::TransitionLocation);
        }
    }
}

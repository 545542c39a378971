//! Drops the copies that no rule locks, once their grace period is over and it is safe.
//!
//! Safe means that no other copy of the file is still to be made, that every locked copy answers, and that a copy
//! which stays has been verified since the doomed one fell due. So rot in the survivor cannot turn the removal of a
//! spare copy into the loss of the file.

use std::{collections::BTreeSet, time::Duration};

use drover_proto::{
    Name,
    units::{Span, Time},
};

use super::{Judge, review::STEP_FILES};
use crate::{
    files::{File, Replica},
    state::State,
};

/// A verification older than this is repeated, as when something held the sweep up for long.
const FRESH: Span = Span(Duration::from_secs(3600));

#[derive(Default)]
pub struct Sweeper {
    due: BTreeSet<(Time, Name)>,
    /// Files that were due and not safe. They are looked at again when a location changes.
    parked: BTreeSet<Name>,
}

impl Sweeper {
    pub fn reschedule(&mut self, name: &Name, was: Option<Time>, now: Option<Time>) {
        if let Some(was) = was {
            self.due.remove(&(was, name.clone()));
            self.parked.remove(name);
        }
        self.due.extend(now.map(|due| (due, name.clone())));
    }

    pub fn has_work(&self, now: Time) -> bool {
        self.due.first().is_some_and(|(due, _)| *due <= now)
    }

    pub fn unpark(&mut self) {
        self.due.extend(std::mem::take(&mut self.parked).into_iter().map(|name| (Time(0), name)));
    }
}

impl State {
    /// Whether a copy has been seen to be good since `moment`, and lately.
    pub(super) fn is_verified_since(&self, copy: &Replica, moment: Time) -> bool {
        // A time that was read from a clock that was ahead says nothing.
        let moment = if self.is_in_the_future(moment) { Time(0) } else { moment };
        copy.since >= moment && copy.since + FRESH >= self.now && !self.is_in_the_future(copy.since)
    }

    /// Whether a copy that is neither complete nor locked may go. If it was complete once, it may be all that is left
    /// of the file, so another must have been verified since. That is asked for if need be.
    pub(super) fn may_drop(&mut self, name: &Name, file: &File, copy: &Replica) -> bool {
        if !copy.damaged {
            return true;
        }
        if copy.archived && !self.is_draining(copy.location) {
            return false;
        }
        let within_reach = file.copies.iter().filter(|other| other.is_complete() && self.is_online(other.location));
        let Some(survivor) = within_reach.max_by_key(|other| other.since) else { return false };
        let is_verified = self.is_verified_since(survivor, copy.since);
        if !is_verified {
            self.ask_to_verify(survivor.location, name, false);
        }
        is_verified
    }

    /// When an unlocked copy may go.
    fn falls_due(&self, file: &File, copy: &Replica) -> Option<Time> {
        let unlocked = copy.unlocked.filter(|_| copy.is_complete() && copy.locks.is_empty())?;
        match self.is_draining(copy.location) {
            draining if file.is_behind() && (!draining || self.is_transient(copy.location)) => None,
            true => Some(unlocked.max(self.locations[&copy.location].drain_began)),
            false => Some(unlocked + self.settings.gc_grace),
        }
    }

    /// When there may next be something to drop from this file.
    pub fn next_sweep(&self, file: &File) -> Option<Time> {
        let is_remnant = |copy: &Replica| copy.damaged && !copy.archived && copy.locks.is_empty();
        if file.copies.iter().any(is_remnant) && file.has_good_copy() {
            return Some(Time(0));
        }
        if file.copies.iter().filter(|copy| copy.is_complete()).count() < 2 {
            return None;
        }
        let triggered = (!file.triggers.is_empty() && !file.is_behind()).then_some(Time(0));
        file.copies.iter().filter_map(|copy| self.falls_due(file, copy)).chain(triggered).min()
    }

    /// Schedules every file anew: at the start of a term, and when draining changes what is due.
    pub fn start_sweeper(&mut self) {
        let due = self.catalogue.all().filter_map(|(name, file)| Some((self.next_sweep(file)?, name.clone())));
        self.live.sweeper = Sweeper { due: due.collect(), parked: BTreeSet::new() };
    }

    /// Sweeps a bounded number of files, and says whether more are due.
    pub fn sweep_some(&mut self) -> bool {
        let mut judge = Judge::default();
        for _ in 0..STEP_FILES {
            let Some((due, name)) = self.live.sweeper.due.first().filter(|(due, _)| *due <= self.now).cloned() else {
                return false;
            };
            // A rule that is still being applied gets its locks first.
            judge.by_name(self, &name);
            self.trim(&name);
            self.live.sweeper.due.remove(&(due, name.clone()));
            let Some(file) = self.catalogue.get(name.as_bytes()) else { continue };
            let next = self.next_sweep(file);
            let later =
                file.copies.iter().filter_map(|copy| self.falls_due(file, copy)).filter(|due| *due > self.now).min();
            self.live.sweeper.reschedule(&name, next, next.and(later));
            if next.is_some_and(|next| next <= self.now) {
                self.live.sweeper.parked.insert(name);
            }
        }
        true
    }

    fn trim(&mut self, name: &Name) {
        let Some(mut file) = self.catalogue.get(name.as_bytes()).cloned() else { return };
        let due = |copy: &Replica| self.falls_due(&file, copy).filter(|due| *due <= self.now);
        let lasting =
            |copy: &&Replica| copy.is_complete() && self.is_online(copy.location) && !self.is_draining(copy.location);
        let cost = |copy: &Replica| self.locations.get(&copy.location).map(|location| location.read_cost());
        let rank =
            |copy: &&Replica| (copy.locks.is_empty(), due(copy).is_some(), std::cmp::Reverse(copy.since), cost(copy));
        let Some(survivor) = file.copies.iter().filter(lasting).min_by_key(rank) else { return };
        if file.copies.iter().any(|copy| !copy.locks.is_empty() && copy.is_complete() && !self.is_online(copy.location))
        {
            return;
        }
        let doomed: Vec<_> = file
            .copies
            .iter()
            .filter(|copy| copy.id != survivor.id)
            .filter_map(|copy| Some((copy.id, due(copy)?)))
            .collect();
        if !doomed.iter().all(|(_, due)| self.is_verified_since(survivor, *due)) {
            return self.ask_to_verify(survivor.location, name, false);
        }
        self.unlink_copies(name, &mut file, |copy| doomed.iter().any(|(id, _)| *id == copy.id));
        self.drop_idle_triggers(&mut file);
        self.store_file(name, Some(file));
    }
}

//! Drops the replicas that no rule locks, once their grace period is over and it is safe.
//!
//! Safe means that no other replica of the content is still to be made, that every locked one answers, and that one
//! which stays has been verified since the doomed one fell due. So rot in the survivor cannot turn the removal of a
//! spare replica into the loss of the file.

use std::{cmp::Reverse, time::Duration};

use drover_catalog::{Content, Entry, Filter, Replica, ShardRange};
use drover_proto::units::{Span, Time};
use drover_values::Name;

use super::{Judge, Rules, triggers::drop_idle_triggers};
use crate::{
    base::Base,
    context::Clock,
    replicas::{Sweep, falls_due, next_sweep},
};

/// A verification older than this is repeated, as when something held the sweep up for long.
const FRESH: Span = Span(Duration::from_secs(3600));

/// Whether a replica has been seen to be good since `moment`, and lately.
pub fn is_verified_since(clock: &Clock, replica: &Replica, moment: Time) -> bool {
    // A time that was read from a clock that was ahead says nothing.
    let moment = if clock.is_in_the_future(moment) { Time(0) } else { moment };
    let verified = replica.since();
    verified >= moment && verified + FRESH >= clock.now() && !clock.is_in_the_future(verified)
}

/// Whether a replica that is neither complete nor locked may go. If it was complete once, it may be all that is left
/// of the content, so another must have been verified since. That is asked for if need be.
pub fn may_drop(base: &mut Base, origin: &Name, content: &Content, replica: &Replica) -> bool {
    if !replica.is_damaged() {
        return true;
    }
    if replica.is_archived() && !base.locations.is_draining(replica.location()) {
        return false;
    }
    let within_reach = content.replicas().iter().filter(|other| base.is_known_good(other));
    let Some(survivor) = within_reach.max_by_key(|other| other.since()) else { return false };
    let is_verified = is_verified_since(&base.cx.clock, survivor, replica.since());
    if !is_verified {
        base.ask_to_verify(origin, survivor);
    }
    is_verified
}

/// Drops the complete replicas of a content that are due, if that is safe.
fn drop_spare_replicas(base: &mut Base, origin: &Name, content: &mut Content) {
    if content.locked_replicas().any(|replica| replica.is_complete() && !base.is_known_good(replica)) {
        return;
    }
    let due_since =
        |replica: &Replica| falls_due(&base.cx, &base.locations, content, replica).filter(|due| *due <= base.cx.now());
    let can_stay = |replica: &&Replica| base.is_known_good(replica) && !base.locations.is_draining(replica.location());
    let survivor = content.replicas().iter().filter(can_stay).min_by_key(|replica| {
        let is_due = due_since(replica).is_some();
        (!replica.is_locked(), is_due, Reverse(replica.since()), base.locations.read_cost(replica.location()))
    });
    let Some(survivor) = survivor else { return };

    let others = content.replicas().iter().filter(|replica| replica.id() != survivor.id());
    let doomed: Vec<_> = others.filter_map(|replica| Some((replica.id(), due_since(replica)?))).collect();
    if !doomed.iter().all(|(_, due)| is_verified_since(&base.cx.clock, survivor, *due)) {
        return base.ask_to_verify(origin, survivor);
    }
    base.unlink_replicas(origin, content, |replica| doomed.iter().any(|(id, _)| *id == replica.id()));
    drop_idle_triggers(&base.locations, content);
}

fn is_due(base: &Base, content: &Content) -> bool {
    next_sweep(&base.cx, &base.locations, content).is_some_and(|due| due <= base.cx.now())
}

/// Sets the timer for the entry's replicas that fall due later.
fn schedule_later(base: &mut Base, entry: &Entry) {
    for content in entry.contents().iter().filter(|content| content.is_collectable()) {
        let times =
            content.replicas().iter().filter_map(|replica| falls_due(&base.cx, &base.locations, content, replica));
        if let Some(due) = times.filter(|due| *due > base.cx.now()).min() {
            let range = base.catalog().shard_range(entry.name().as_bytes());
            base.sweeps.schedule(Sweep { range, due });
        }
    }
}

impl Rules {
    /// Sweeps a bounded number of entries, and says whether more can be swept now.
    pub fn sweep_some(&mut self, base: &mut Base) -> bool {
        // A location that is away or failing does not hold the others up. What is asked of it past a limit is dropped.
        if base
            .verifications
            .busy_locations()
            .any(|id| base.locations.is_online(id) && base.locations.last_failure(id).is_none())
        {
            return false;
        }
        let mut judge = Judge::default();
        let mut budget = self.reviewer.full_budget();
        while !budget.is_spent()
            && let Some(Sweep { range: ShardRange { start, end }, .. }) = base.sweeps.take_due(base.cx.now())
        {
            let until = end.as_ref().map(Name::as_bytes);
            let step = base.catalog().step(Filter::Collectable, start.as_bytes(), until, &mut budget);
            budget.spend(1);
            if let Some(start) = step.next {
                // The rest waits behind what is due already, such as the shards that have been verified for this sweep.
                base.sweeps.schedule(Sweep { range: ShardRange { start, end }, due: base.cx.now() });
            }
            for mut entry in step.entries {
                if entry.contents().iter().any(|content| is_due(base, content)) {
                    entry = self.sweep_entry(base, &mut judge, entry.name());
                }
                schedule_later(base, &entry);
            }
        }
        base.sweeps.is_any_due(base.cx.now())
    }

    fn sweep_entry(&mut self, base: &mut Base, judge: &mut Judge, name: &Name) -> Entry {
        // A rule that is still being applied gets its locks first.
        judge.name(self, base, name.as_bytes());
        let mut entry = base.catalog().entry_or_new(name);
        for mut content in entry.contents().to_vec() {
            drop_spare_replicas(base, name, &mut content);
            if is_due(base, &content) {
                base.sweeps.park();
            }
            entry.set_content(content);
        }
        base.store(&entry);
        entry
    }
}

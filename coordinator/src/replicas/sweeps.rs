//! When a spare replica may go, and which ranges of names are to be swept at which time.
//!
//! There is a timer for each shard and not for each file, so removing a rule on millions of files adds few.

use drover_catalog::{Content, Replica, ShardRange};
use drover_proto::units::Time;
use drover_values::Name;
use imbl::{OrdMap, OrdSet};

use crate::{context::Context, locations::Locations};

pub const AT_ONCE: Time = Time(0);

/// When an unlocked replica may go.
pub fn falls_due(cx: &Context, locations: &Locations, content: &Content, replica: &Replica) -> Option<Time> {
    if !replica.is_complete() || replica.is_locked() {
        return None;
    }
    let unlocked = replica.unlocked_since()?;
    match locations.get(replica.location()).filter(|location| location.is_draining()) {
        Some(location) if location.transient && content.is_behind() => None,
        Some(location) => Some(unlocked.max(location.drain_began)),
        None if content.is_behind() => None,
        None => Some(unlocked + cx.settings.gc_grace),
    }
}

/// When there may next be something to drop from this content.
pub fn next_sweep(cx: &Context, locations: &Locations, content: &Content) -> Option<Time> {
    if !content.is_collectable() {
        return None;
    }
    let has_remnant = content.replicas().iter().any(Replica::is_remnant);
    let is_triggered = !content.triggers().is_empty() && !content.is_behind();
    if has_remnant || is_triggered {
        return Some(AT_ONCE);
    }
    content.replicas().iter().filter_map(|replica| falls_due(cx, locations, content, replica)).min()
}

#[derive(Clone, PartialEq)]
pub struct Sweep {
    pub range: ShardRange,
    pub due: Time,
}

#[derive(Clone, Default)]
pub struct Sweeps {
    /// By the start of the range.
    ranges: OrdMap<Name, Sweep>,
    timers: OrdSet<(Time, Name)>,
    /// Some replica was due, and it was not safe to drop it.
    has_parked: bool,
}

impl Sweeps {
    pub fn schedule(&mut self, mut sweep: Sweep) {
        let start = sweep.range.start.clone();
        if let Some(other) = self.ranges.get(&start) {
            sweep.due = sweep.due.min(other.due);
            sweep.range.end = sweep.range.end.zip(other.range.end.clone()).map(|(own, other)| own.max(other));
            if sweep == *other {
                return;
            }
            self.timers.remove(&(other.due, start.clone()));
        }
        self.timers.insert((sweep.due, start.clone()));
        self.ranges.insert(start, sweep);
    }

    /// For the start of a term, and for a drain, which changes what is due.
    pub fn schedule_all(&mut self) {
        self.has_parked = false;
        self.schedule(Sweep { range: ShardRange { start: Name::default(), end: None }, due: AT_ONCE });
    }

    pub fn is_any_due(&self, now: Time) -> bool {
        self.timers.get_min().is_some_and(|(due, _)| *due <= now)
    }

    pub fn take_due(&mut self, now: Time) -> Option<Sweep> {
        if !self.is_any_due(now) {
            return None;
        }
        let (_, start) = self.timers.remove_min()?;
        self.ranges.remove(&start)
    }

    /// A replica was due, and has to wait. It is looked at again when its entry changes, or at [`Sweeps::unpark`].
    pub fn park(&mut self) {
        self.has_parked = true;
    }

    pub fn unpark(&mut self) {
        if self.has_parked {
            self.schedule_all();
        }
    }
}

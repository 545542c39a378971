//! Decides for how long a version that has ended is kept.

use std::{collections::HashSet, time::Duration};

use drover_catalog::{Content, Ending, Entry, Moment, Standing, Version, ids::CommitNumber};
use drover_proto::{
    limits,
    units::{Span, Time},
};
use drover_values::Name;

use super::Base;

/// A version that has expired, and that a reader still has, is looked at again after this long.
const READER_PAUSE: Span = Span(Duration::from_secs(2));

impl Base {
    /// How long a scope keeps history, whether it has asked for that or not.
    pub fn retention(&self, scope: &str) -> Span {
        self.accounts.keep_of(scope).unwrap_or(self.cx.settings.gc_grace)
    }

    pub fn standing(&self, name: &Name, version: &Version) -> Standing {
        if version.ended().is_none() {
            return Standing::Live;
        }
        let has_retention = self.accounts.keep_of(name.scope()).is_some_and(|keep| !keep.0.is_zero());
        if has_retention || self.history.snapshots.have(version) { Standing::Kept } else { Standing::Grace }
    }

    /// When the retention of something that ended at `moment` is over. A jump of the clock does not count toward it.
    pub fn end_of_retention(&self, scope: &str, moment: Moment) -> Time {
        let clock = &self.cx.clock;
        let retention = self.retention(scope);
        if retention.0.is_zero() {
            return Time(0);
        }
        let ended = self.history.horizons.corrected_time(moment);
        let jump = if clock.predates_jump(ended) { clock.jump() } else { Span::default() };
        ended + retention + jump
    }

    /// When a version is forgotten. It is `None` for one that is live, or that a snapshot has.
    pub fn expiry(&self, name: &Name, version: &Version) -> Option<Time> {
        let ended = version.ended()?;
        (!self.history.snapshots.have(version)).then(|| self.end_of_retention(name.scope(), ended))
    }

    /// Whether a version may go before its time, because nobody has asked for it.
    pub fn may_give_way(&self, name: &Name, version: &Version) -> bool {
        self.standing(name, version) == Standing::Grace && !self.history.views.have(name, version)
    }

    /// Returns the test for the versions of an entry that are to be forgotten now.
    pub(super) fn expired_in(&self, entry: &Entry) -> impl Fn(&Version) -> bool + use<'_> {
        let name = entry.name().clone();
        let surplus = self.surplus_in(entry);
        let lost: Vec<_> = entry.contents().iter().filter(|content| content.is_lost()).cloned().collect();
        move |version| {
            let has_expired = self.expiry(&name, version).is_some_and(|expiry| expiry <= self.cx.now());
            let is_worthless = surplus.contains(&version.began().commit)
                || lost.iter().any(|content| {
                    content.id() == version.content() && was_lost_by(content, version.ended().map(|end| end.time))
                });
            (has_expired && !self.history.views.have(&name, version))
                || (is_worthless && self.may_give_way(&name, version))
        }
    }

    /// The commits at which the versions began that a name has beyond its share of history in grace. Those that only
    /// changed datasets are counted apart, so that they push no content out.
    fn surplus_in(&self, entry: &Entry) -> HashSet<CommitNumber> {
        let mut surplus = HashSet::new();
        if entry.versions().len() <= limits::VERSIONS_IN_GRACE {
            return surplus;
        }
        let in_grace = entry.versions().iter().rev().filter(|old| self.standing(entry.name(), old) == Standing::Grace);
        let (regrouped, others): (Vec<_>, Vec<_>) = in_grace.partition(|old| old.has_ended_by(Ending::Regrouped));
        for newest_first in [regrouped, others] {
            surplus.extend(newest_first.into_iter().skip(limits::VERSIONS_IN_GRACE).map(|old| old.began().commit));
        }
        surplus
    }

    /// When an entry next has a version to forget.
    pub(super) fn next_expiry(&self, entry: &Entry) -> Option<Time> {
        let first = entry.history().filter_map(|version| self.expiry(entry.name(), version)).min()?;
        // Rounded up, so that the versions of a shard go a few at a time and not one by one.
        let step = (self.retention(entry.name().scope()).millis() / 100).clamp(1, 600_000) as i64;
        let rounded = Time(first.0.saturating_add(step - first.0.rem_euclid(step)));
        Some(if first <= self.cx.now() { self.cx.now() + READER_PAUSE } else { rounded })
    }

    /// Whether the clock's last jump could end history that is kept for up to `retention`.
    pub fn can_jump_expire_history(&self, retention: Span) -> bool {
        self.catalog.totals().ended_versions() > 0 && self.cx.clock.since_jump() < retention
    }

    /// Ends the doubt about a jump of the clock. The timers of history have left that jump out, so they are set anew.
    pub fn trust_clock(&mut self) {
        self.cx.clock.trust();
        self.history.expiries.schedule_all();
    }
}

/// Whether a content that is lost was so already at `ended`. Putting a lost file again, or removing it, is the way out of
/// its loss, so such history is not kept unasked.
pub fn was_lost_by(content: &Content, ended: Option<Time>) -> bool {
    let mut damaged = content.replicas().iter().filter(|replica| replica.is_damaged());
    ended.is_some_and(|ended| damaged.all(|replica| replica.since() <= ended))
}

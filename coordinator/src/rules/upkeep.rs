//! What time does to rules: they expire, are repaired while they are stuck, and are forgotten once their locks are gone.

use std::ops::Bound::{Excluded, Unbounded};

use drover_catalog::{
    Catalog,
    ids::{CollectionId, RuleId},
};
use drover_proto::units::Time;

use imbl::OrdSet;

use super::Rules;
use crate::{
    base::Base,
    context::{Clock, Context},
    retry::RetryState,
};

/// Rules that one tick looks at, of those that may have expired and of those that are in trouble.
const RULES_PER_TICK: usize = 512;
/// Removed rules that each transaction looks at.
const DEPARTING_PER_TRANSACTION: usize = 8;
/// Of the groups of one such rule, so many are deleted at a time.
const GROUPS_AT_ONCE: usize = 256;

/// Goes round a set a bounded part at a time.
#[derive(Clone, Default)]
struct Round<T> {
    last: Option<T>,
}

impl<T: Ord + Copy> Round<T> {
    /// The next members that are `wanted`. Those must be the first of the set.
    fn take(&mut self, set: &OrdSet<T>, count: usize, is_wanted: impl Fn(&T) -> bool) -> Vec<T> {
        let rest = set.range((self.last.take().map_or(Unbounded, Excluded), Unbounded));
        let taken: Vec<_> = rest.copied().take_while(is_wanted).take(count).collect();
        if taken.len() == count {
            self.last = taken.last().copied();
        }
        taken
    }
}

#[derive(Clone, Default)]
pub struct Rounds {
    expiring: Round<(Time, RuleId)>,
    retrying: Round<RuleId>,
    departing: Round<RuleId>,
    pub(super) last_removed: Option<CollectionId>,
}

impl Rules {
    /// Takes a rule away from users, and has its locks released.
    pub(super) fn retire(&mut self, base: &mut Base, id: RuleId) {
        let retire = |rule: &mut super::Rule| {
            rule.removed = true;
            rule.name.clone()
        };
        let Some(name) = self.rules.update(&id, retire) else { return };
        if base.catalog().totals().has_rule(id) {
            self.review_name(base, &name, vec![id]);
        }
        self.forget_if_departed(base.catalog(), id);
    }

    /// Deletes the records of a removed rule that has no lock left.
    pub(super) fn forget_if_departed(&mut self, catalog: &Catalog, id: RuleId) {
        if !self.rules.index().departing.contains(&id) || catalog.totals().has_rule(id) {
            return;
        }
        let groups = self.groups.range((id, CollectionId::FIRST)..=(id, CollectionId::LAST));
        let datasets: Vec<_> = groups.map(|group| group.dataset).take(GROUPS_AT_ONCE).collect();
        if datasets.len() < GROUPS_AT_ONCE {
            self.rules.remove(&id);
        }
        for dataset in datasets {
            self.groups.remove(&(id, dataset));
        }
    }

    /// Most go when their review ends. This finds those whose last lock went in another way.
    pub(super) fn forget_some_departed(&mut self, catalog: &Catalog) {
        for id in self.rounds.departing.take(&self.rules.index().departing, DEPARTING_PER_TRANSACTION, |_| true) {
            self.forget_if_departed(catalog, id);
        }
    }

    /// Forgets the choices that rules have made for a dataset that is gone.
    pub(super) fn forget_groups_of(&mut self, dataset: CollectionId) {
        let groups = self.groups.index().range((dataset, RuleId::FIRST)..=(dataset, RuleId::LAST));
        for rule in groups.map(|(_, rule)| *rule).collect::<Vec<_>>() {
            self.groups.remove(&(rule, dataset));
        }
    }

    /// Records why a rule is held up. Only the first trouble starts the clock.
    pub(super) fn note_trouble(&mut self, cx: &Context, id: RuleId, reason: String) {
        let first = RetryState { next_try: cx.now() + cx.settings.backoff(0), ..RetryState::new(cx) };
        self.rules.update(&id, |rule| rule.retry.get_or_insert(first).reason = reason);
    }

    /// Expires rules, repairs the stuck ones whose time has come, and clears trouble that is over.
    pub fn tick(&mut self, base: &mut Base) {
        let now = base.cx.now();
        for (_, id) in
            self.rounds.expiring.take(&self.rules.index().by_expiry, RULES_PER_TICK, |(time, _)| *time <= now)
        {
            if self.get(id).is_some_and(|rule| rule.has_expired(&base.cx.clock)) {
                tracing::info!(rule = %id, "the rule has expired");
                self.retire(base, id);
            }
        }
        for id in self.rounds.retrying.take(&self.rules.index().retrying, RULES_PER_TICK, |_| true) {
            self.tick_retry(base, id);
        }
        self.forget_some_removed(base);
    }

    fn tick_retry(&mut self, base: &mut Base, id: RuleId) {
        let Some(mut retry) = self.get(id).and_then(|rule| rule.retry.clone()) else { return };
        if !base.catalog().totals().is_stuck(id) {
            let locks = self.lock_counts(base, id);
            if locks.replicating + locks.unknown == 0 {
                self.rules.update(&id, |rule| rule.retry = None);
            }
        } else if retry.is_due(&base.cx) {
            retry.attempts += 1;
            retry.next_try = base.cx.now() + base.cx.settings.backoff(retry.attempts);
            self.rules.update(&id, |rule| rule.retry = Some(retry));
            self.start_repair(base, id);
        }
    }

    #[cfg(test)]
    pub fn has_departing(&self) -> bool {
        !self.rules.index().departing.is_empty()
    }

    pub fn can_any_expire(&self) -> bool {
        !self.rules.index().by_expiry.is_empty()
    }

    /// Whether a rule that can expire was made before the clock's last jump.
    pub fn can_jump_expire_any(&self, clock: &Clock) -> bool {
        self.rules.index().expiring_by_creation.get_min().is_some_and(|(created, _)| clock.predates_jump(*created))
    }

    /// The rules that would have expired by `time`, in the order of their ids.
    pub fn expiring_by(&self, time: Time) -> Vec<RuleId> {
        let mut ids: Vec<_> = self.rules.index().by_expiry.range(..=(time, RuleId::LAST)).map(|(_, id)| *id).collect();
        ids.sort_unstable();
        ids
    }
}

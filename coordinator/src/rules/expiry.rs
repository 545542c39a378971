//! Forgets history whose time is over: versions, and then the collections that were removed.

use drover_catalog::{Filter, Removed, ShardRange, ids::CollectionId};
use drover_values::Name;

use super::Rules;
use crate::{
    base::Base,
    replicas::{AT_ONCE, Sweep},
};

/// Removed collections that one tick looks at.
const REMOVED_PER_TICK: usize = 256;

impl Rules {
    /// Goes through a bounded number of entries that have history, and says whether more are due.
    ///
    /// A sweep that is due [`AT_ONCE`] follows a change to what history is kept for, so it has every entry judged.
    pub fn expire_some(&mut self, base: &mut Base) -> bool {
        let mut budget = self.reviewer.full_budget();
        while !budget.is_spent()
            && let Some(Sweep { range: ShardRange { start, end }, due }) = base.history.expiries.take_due(base.cx.now())
        {
            let until = end.as_ref().map(Name::as_bytes);
            let step = base.catalog().step(Filter::History, start.as_bytes(), until, &mut budget);
            budget.spend(1);
            if let Some(start) = step.next {
                base.history.expiries.schedule(Sweep { range: ShardRange { start, end }, due });
            }
            // By name, because forgetting a version may change another entry that shares its content.
            for name in step.entries.iter().map(|entry| entry.name()) {
                base.store_versions(base.catalog().entry_or_new(name));
                if due == AT_ONCE {
                    base.have_judged(name.clone());
                }
            }
        }
        base.history.expiries.is_any_due(base.cx.now())
    }

    /// Looks at the next few removed collections.
    pub(super) fn forget_some_removed(&mut self, base: &mut Base) {
        let next = base.catalog().collections().removed().after(self.rounds.last_removed.take());
        let ids: Vec<_> = next.take(REMOVED_PER_TICK).map(|removed| removed.collection().id()).collect();
        if ids.len() == REMOVED_PER_TICK {
            self.rounds.last_removed = ids.last().copied();
        }
        for id in ids {
            self.forget_removed_if_over(base, id);
        }
    }

    /// Forgets a removed collection once its retention has passed and nothing refers to it.
    pub fn forget_removed_if_over(&mut self, base: &mut Base, id: CollectionId) {
        let Some(removed) = base.catalog().collections().removed().get(&id) else { return };
        if !self.is_over(base, removed) {
            return;
        }
        let name = removed.collection().name().clone();
        let collections = base.catalog().collections();
        let members = collections.former_children(id).filter_map(|child| collections.by_id(child));
        let members: Vec<_> = members.map(|member| member.name().clone()).collect();
        let above = self.ever_above(base.catalog(), id);
        base.collections_mut().forget_removed(id);
        // The rules of the containers that it was in have held its former members' history through it.
        if !above.is_empty() {
            for member in members {
                self.review_name(base, &member, above.clone());
            }
        }
        base.history.horizons.forget_dataset(id);
        self.forget_groups_of(id);
        self.retire_idle_shelved(base, &name);
    }

    fn is_over(&self, base: &Base, removed: &Removed) -> bool {
        let catalog = base.catalog();
        let id = removed.collection().id();
        let name = removed.collection().name();
        let has_expired = removed.is_purged() || base.end_of_retention(name.scope(), removed.moment()) <= base.cx.now();
        // A review finds the history of a container's former members through it.
        let is_reviewed = self.has_reviews() && catalog.collections().former_children(id).next().is_some();
        has_expired
            && !is_reviewed
            && catalog.totals().ended_in(id) == 0
            && base.history.snapshots.count(id) == 0
            && catalog.collections().removed_children(id).next().is_none()
            && !self.shelved_by(name, removed.moment().commit).into_iter().any(|rule| catalog.totals().has_rule(rule))
    }
}

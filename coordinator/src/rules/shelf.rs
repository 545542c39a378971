//! The rules of names that have been removed. A *shelved* rule is gone for users. It goes on holding the name's history,
//! comes back with the name, and goes with the last of that history.

use drover_catalog::{
    Catalog,
    ids::{CollectionId, CommitNumber, RuleId},
};
use drover_values::Name;

use super::{Rule, Rules};
use crate::{accounts::Caller, base::Base};

impl Rules {
    pub fn shelved_on<'a>(&'a self, name: &'a Name) -> impl Iterator<Item = RuleId> {
        let from_name = self.rules.index().shelved.range((name.clone(), RuleId::FIRST)..);
        from_name.take_while(move |(other, _)| other == name).map(|(_, id)| *id)
    }

    pub fn shelved(&self) -> impl Iterator<Item = &Rule> {
        self.rules.index().shelved.iter().filter_map(|(_, id)| self.get(*id))
    }

    /// The rules that were on a name when the commit `removal` removed it.
    pub(super) fn shelved_by(&self, name: &Name, removal: CommitNumber) -> Vec<RuleId> {
        self.shelved_on(name).filter(|id| self.get(*id).is_some_and(|rule| rule.shelved == Some(removal))).collect()
    }

    /// The rules that may hold history at or below a collection, which may have been removed. Those on a dataset's name
    /// hold the history of every dataset that has had that name.
    pub fn ever_above(&self, catalog: &Catalog, id: CollectionId) -> Vec<RuleId> {
        let mut above = Vec::new();
        for collection in catalog.collections().with_ancestors_ever(id) {
            if collection.is_dataset() {
                above.extend(self.on(collection.name()).chain(self.shelved_on(collection.name())));
            } else {
                above.extend(self.of_collection(catalog, collection.id()));
            }
        }
        above
    }

    /// Shelves the rules on a name that the current transaction has removed.
    pub fn shelve_on(&mut self, base: &mut Base, name: &Name) {
        let removal = base.catalog().next_commit();
        for id in self.on(name).collect::<Vec<_>>() {
            self.rules.update(&id, |rule| rule.shelved = Some(removal));
        }
        self.retire_idle_shelved(base, name);
    }

    /// Brings back the rules that the commit `removal` has shelved, and returns how many. One whose account is gone
    /// becomes the caller's.
    pub fn unshelve(&mut self, base: &mut Base, caller: &Caller, name: &Name, removal: CommitNumber) -> u64 {
        let mut count = 0;
        for id in self.shelved_by(name, removal) {
            let Some(mut rule) = self.get(id).cloned() else { continue };
            rule.shelved = None;
            if base.accounts.caller(&rule.account).is_none() {
                rule.account.clone_from(&caller.account);
            }
            if self.duplicate_of(&rule).is_some() {
                self.retire(base, id);
                continue;
            }
            self.rules.insert(rule);
            self.review_name(base, name, vec![id]);
            count += 1;
        }
        count
    }

    /// The last commit that has shelved rules of a file's name.
    pub fn last_shelving(&self, name: &Name) -> Option<CommitNumber> {
        self.shelved_on(name).filter_map(|id| self.get(id)?.shelved).max()
    }

    /// Ends the shelved rules on a name that have no history left to hold.
    pub fn retire_idle_shelved(&mut self, base: &mut Base, name: &Name) {
        for id in self.shelved_on(name).collect::<Vec<_>>() {
            let Some(removal) = self.get(id).and_then(|rule| rule.shelved) else { continue };
            if !has_history_from(base.catalog(), name, removal) {
                self.retire(base, id);
            }
        }
    }
}

/// Whether anything that the commit `removal` has taken from a name can still be brought back.
pub fn has_history_from(catalog: &Catalog, name: &Name, removal: CommitNumber) -> bool {
    let mut collections = catalog.collections().removed_named(name.as_bytes());
    collections.any(|removed| removed.moment().commit == removal && !removed.is_purged())
        || catalog.entry_or_new(name).history().any(|old| old.ended().is_some_and(|ended| ended.commit <= removal))
}

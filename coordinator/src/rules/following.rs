//! Has rules follow a name that is moved or copied.

use drover_catalog::{
    Catalog,
    ids::{CollectionId, RuleId},
};
use drover_values::Name;

use super::{
    Rule, Rules,
    rule::{Group, WHOLE},
};
use crate::{accounts::Caller, base::Base};

/// A dataset, and its copy.
#[derive(Clone, Copy)]
pub struct CopiedDataset {
    pub from: CollectionId,
    pub to: CollectionId,
}

impl Rules {
    /// Puts the rules that are on one name on another, and returns how many. The caller has both names' files judged.
    pub fn rename(&mut self, base: &mut Base, from: &Name, to: &Name) -> u64 {
        let has_old_contents = base.catalog().entry_or_new(from).history().nth(1).is_some();
        let mut count = 0;
        for id in self.on(from).collect::<Vec<_>>() {
            let Some(rule) = self.get(id).cloned() else { continue };
            if has_old_contents {
                // The file's earlier versions stay under the old name, and must not lose their copies.
                let shelved = Some(base.catalog().next_commit());
                self.rules.insert(Rule { id: RuleId(base.cx.new_id()), shelved, locked: false, ..rule.clone() });
            }
            base.have_judged(from.clone());
            base.have_judged(to.clone());
            let renamed = Rule { name: to.clone(), ..rule };
            if self.merge_into_duplicate(&renamed) {
                self.retire(base, id);
            } else {
                self.rules.insert(renamed);
                count += 1;
            }
        }
        count
    }

    /// The rules on a collection, or those that were on it when it was removed.
    pub fn of_collection(&self, catalog: &Catalog, id: CollectionId) -> Vec<RuleId> {
        match catalog.collections().removed().get(&id) {
            Some(removed) => self.shelved_by(removed.collection().name(), removed.moment().commit),
            None => catalog.collections().by_id(id).into_iter().flat_map(|live| self.on(live.name())).collect(),
        }
    }

    /// Gives the name `to` rules like `originals`, as the caller's own, and returns how many are new. They choose the
    /// same locations, so that no bytes move.
    pub fn copy(
        &mut self,
        base: &mut Base,
        caller: &Caller,
        originals: Vec<RuleId>,
        to: &Name,
        dataset: Option<CopiedDataset>,
    ) -> u64 {
        let mut count = 0;
        for original in originals {
            let Some(rule) = self.get(original).cloned() else { continue };
            let copy = Rule {
                id: RuleId(base.cx.new_id()),
                name: to.clone(),
                account: caller.account.clone(),
                locked: false,
                // It expires with the original, and so must go by the same clock.
                created: if rule.expires.is_some() { rule.created } else { base.cx.now() },
                retry: None,
                shelved: None,
                subscription: String::new(),
                ..rule
            };
            if self.duplicate_of(&copy).is_some() {
                continue;
            }
            for CopiedDataset { from, to } in dataset.into_iter().chain([CopiedDataset { from: WHOLE, to: WHOLE }]) {
                if let Some(group) = self.groups.get(&(original, from)).cloned() {
                    self.groups.insert(Group { rule: copy.id, dataset: to, ..group });
                }
            }
            let id = copy.id;
            self.rules.insert(copy);
            self.review_name(base, to, vec![id]);
            count += 1;
        }
        count
    }
}

//! Replication rules.
//!
//! [`placement`] chooses locations, and [`plan`] does so for a whole new rule. The [`judge`] makes one content's locks
//! right, [`review`] takes it over many entries, and [`sweep`] drops the replicas that nothing needs. [`requests`] has
//! what users ask of rules, and [`upkeep`] what time does to them.
//!
//! Rules hold history too. [`coverage`] finds those of a content, the [`shelf`] keeps those of removed names, and
//! [`expiry`] ends that history. [`following`] takes rules along with a name that is moved or copied.

mod coverage;
mod expiry;
mod following;
mod footprint;
mod judge;
mod placement;
mod placement_request;
mod plan;
mod requests;
mod review;
mod rule;
mod shelf;
mod status;
mod subscriptions;
mod sweep;
mod triggers;
mod unstored;
mod upkeep;

pub use coverage::{Coverage, CoverageFinder};
use drover_catalog::{
    Catalog, StoredTable, Table,
    ids::{CollectionId, RuleId},
};
use drover_proto::{Fault, Result};
use drover_values::Name;
pub use following::CopiedDataset;
pub use judge::{Arrival, Judge};
pub use plan::PlannedAhead;
pub use review::STEP_ENTRIES;
use review::{Review, Reviewer};
use rule::Group;
pub use rule::Rule;
pub use shelf::has_history_from;
use subscriptions::Subscription;
pub use triggers::{leave_when_replicated, trigger_info};
use upkeep::Rounds;

use crate::{accounts::Caller, base::Base, context::parse_id};

#[derive(Clone, Default)]
pub struct Rules {
    rules: Table<Rule>,
    groups: Table<Group>,
    reviews: Table<Review>,
    subscriptions: Table<Subscription>,
    reviewer: Reviewer,
    rounds: Rounds,
}

impl Rules {
    pub fn tables(&mut self) -> [&mut dyn StoredTable; 4] {
        [&mut self.rules, &mut self.groups, &mut self.reviews, &mut self.subscriptions]
    }

    /// Also one that is removed and still has locks.
    pub fn get(&self, id: RuleId) -> Option<&Rule> {
        self.rules.get(&id)
    }

    /// Those that users see.
    pub fn iter(&self) -> impl Iterator<Item = &Rule> {
        self.rules.iter().filter(|rule| rule.is_shown())
    }

    /// By the id that a user has typed.
    pub fn named(&self, id: &str) -> Result<&Rule> {
        let rule = self.get(parse_id(id)?).filter(|rule| rule.is_shown());
        rule.ok_or_else(|| Fault::not_found(format!("there is no rule {id}; `drover rule ls` lists them")))
    }

    /// The rules on the name itself.
    pub fn on<'a>(&'a self, name: &'a Name) -> impl Iterator<Item = RuleId> {
        let from_name = self.rules.index().by_name.range((name.clone(), RuleId::FIRST)..);
        from_name.take_while(move |(other, _)| other == name).map(|(_, id)| *id)
    }

    /// The names from `start` on that have a rule, in order. One comes once for each of its rules.
    pub fn names_from(&self, start: &[u8]) -> impl Iterator<Item = &Name> + use<'_> {
        self.rules.index().by_name.range((Name::unchecked(start), RuleId::FIRST)..).map(|(name, _)| name)
    }

    /// The rules on these collections and on all that contain them.
    pub fn above(&self, catalog: &Catalog, collections: &[CollectionId]) -> Vec<RuleId> {
        let above = catalog.collections().with_ancestors(collections);
        above.into_iter().flat_map(|collection| self.on(collection.name())).collect()
    }

    /// A rule or a subscription that the account owns, in words.
    pub fn owned_by(&self, account: &str) -> Option<String> {
        let first = self.rules.index().by_account.get_next(&(account.to_owned(), RuleId::FIRST));
        if let Some((_, id)) = first.filter(|(owner, _)| owner == account) {
            return Some(format!("rule {id}"));
        }
        let subscription = self.subscriptions.iter().find(|subscription| subscription.account == account)?;
        Some(format!("subscription {}", subscription.name))
    }

    /// Refuses to take files from under one of `rules` that is locked. One in a scope that the caller may not write
    /// to does not count, or anybody could pin the files of others.
    pub fn check_unlocked(&self, base: &Base, caller: &Caller, rules: impl IntoIterator<Item = RuleId>) -> Result<()> {
        let binds = |rule: &&Rule| rule.locked && base.accounts.may_write(caller, rule.name.scope());
        match rules.into_iter().filter_map(|id| self.get(id)).find(binds) {
            Some(rule) => Err(rule.refusal_as_locked()),
            None => Ok(()),
        }
    }

    /// Finishes a transaction.
    pub fn settle(&mut self, base: &mut Base) {
        let names: Vec<_> = base.take_entries_to_judge().collect();
        let mut judge = Judge::default();
        for name in &names {
            judge.name(self, base, name.as_bytes());
        }
        for name in &names {
            self.retire_idle_shelved(base, name);
        }
        self.reviewer.renew_budget();
        self.forget_some_departed(base.catalog());
    }
}

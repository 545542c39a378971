//! Takes the judge over many entries, a bounded step at a time.
//!
//! A review is stored in the commit that makes it necessary, and deleted in the one that finishes it. How far it has
//! got is not stored: a new leader starts again, and passes quickly over the entries that are right.

use drover_catalog::{
    Budget, Catalog, Collection, Direction, Filter, Record,
    ids::{CollectionId, LocationId, ReviewId, RuleId},
};
use drover_values::Name;
use imbl::{OrdMap, OrdSet, Vector};

use super::{Judge, Rules, judge::Repairing};
use crate::base::Base;

/// The entries that one transaction judges unasked. That takes about ten milliseconds, for which every put waits.
pub const STEP_ENTRIES: usize = 1024;

#[derive(Clone, PartialEq, prost::Message)]
pub struct Review {
    #[prost(message, required, tag = "1")]
    id: ReviewId,
    #[prost(oneof = "Subject", tags = "2, 3, 5, 6")]
    subject: Option<Subject>,
    /// Rules that cannot be called OK until it is done.
    #[prost(message, repeated, tag = "4")]
    rules: Vec<RuleId>,
}

#[derive(Clone, PartialEq, prost::Oneof)]
enum Subject {
    /// A file, or the files in a collection.
    #[prost(message, tag = "2")]
    Name(Name),
    /// The entries with a replica at a location that has changed. Every rule that has a lock there waits for it.
    #[prost(message, tag = "3")]
    Location(LocationId),
    /// The same entries, to try a drain again. No rule waits for it.
    #[prost(message, tag = "5")]
    Drain(LocationId),
    /// The files whose names lie below that of a new dataset. They join it.
    #[prost(message, tag = "6")]
    Adoption(CollectionId),
}

#[derive(Clone, Default, PartialEq)]
pub struct ReviewIndex {
    awaited: OrdMap<RuleId, u64>,
    changed_locations: OrdMap<LocationId, u64>,
    drains: OrdMap<LocationId, u64>,
    adoptions: OrdSet<CollectionId>,
}

impl Record for Review {
    type Key = ReviewId;
    type Index = ReviewIndex;
    const PREFIX: &'static str = "reviews/";

    fn key(&self) -> ReviewId {
        self.id
    }

    fn index(&self, index: &mut ReviewIndex, direction: Direction) {
        for rule in &self.rules {
            direction.count(&mut index.awaited, *rule, 1);
        }
        match self.subject {
            Some(Subject::Location(location)) => direction.count(&mut index.changed_locations, location, 1),
            Some(Subject::Drain(location)) => direction.count(&mut index.drains, location, 1),
            Some(Subject::Adoption(dataset)) => direction.mark(&mut index.adoptions, dataset),
            Some(Subject::Name(_)) | None => {}
        }
    }
}

/// How far a review has got.
#[derive(Clone, Default)]
struct Cursor {
    /// The datasets still to go through. They are in the order in which a rule is planned, or its files would not find
    /// the room that they were given.
    datasets: Vector<CollectionId>,
    from: Name,
}

#[derive(Clone)]
pub struct Reviewer {
    cursors: OrdMap<ReviewId, Cursor>,
    /// Reviews take turns, so that a large one does not hold up the rest.
    last_turn: ReviewId,
    /// Rules whose stuck entries are being tried again, and the name from which that goes on.
    repairs: OrdMap<RuleId, Name>,
    /// Every stuck rule from this one on is to be repaired.
    repair_from: Option<RuleId>,
    /// What is left for the current transaction, which may start many reviews.
    budget: Budget,
    step_entries: usize,
}

impl Default for Reviewer {
    fn default() -> Self {
        Self {
            cursors: OrdMap::new(),
            last_turn: ReviewId::FIRST,
            repairs: OrdMap::new(),
            repair_from: None,
            budget: Budget::of(STEP_ENTRIES),
            step_entries: STEP_ENTRIES,
        }
    }
}

impl Reviewer {
    pub fn renew_budget(&mut self) {
        self.budget = self.full_budget();
    }

    pub fn full_budget(&self) -> Budget {
        Budget::of(self.step_entries)
    }
}

impl Rules {
    /// `rules` are not OK until the files at or below the name have been judged.
    pub fn review_name(&mut self, base: &mut Base, name: &Name, rules: Vec<RuleId>) {
        self.start_review(base, Subject::Name(name.clone()), rules);
    }

    pub fn review_location(&mut self, base: &mut Base, location: LocationId) {
        self.start_review(base, Subject::Location(location), Vec::new());
    }

    /// Tries again to move what is left at a draining location.
    pub fn review_drain(&mut self, base: &mut Base, location: LocationId) {
        self.start_review(base, Subject::Drain(location), Vec::new());
    }

    /// Has the files below a new dataset's name join it.
    pub fn adopt_files(&mut self, base: &mut Base, dataset: CollectionId) {
        self.start_review(base, Subject::Adoption(dataset), Vec::new());
    }

    /// A small review is finished in the commit that starts it, and so is never stored.
    fn start_review(&mut self, base: &mut Base, subject: Subject, rules: Vec<RuleId>) {
        let review = Review { id: ReviewId(base.cx.new_id()), subject: Some(subject), rules };
        if !self.advance(base, &review) {
            self.reviews.insert(review);
        }
    }

    /// Whether the current transaction may judge any more.
    pub fn has_budget(&self) -> bool {
        !self.reviewer.budget.is_spent()
    }

    /// So that a few files take many steps.
    #[cfg(test)]
    pub fn set_step_entries(&mut self, entries: usize) {
        self.reviewer.step_entries = entries;
    }

    pub fn has_reviews(&self) -> bool {
        !self.reviews.is_empty()
    }

    /// Whether a change that concerns the rule is still being applied.
    pub fn is_evaluating(&self, catalog: &Catalog, rule: RuleId) -> bool {
        let index = self.reviews.index();
        let has_lock_at_changed =
            || catalog.totals().locks(rule).keys().any(|at| index.changed_locations.contains_key(at));
        let is_above = |dataset: &CollectionId| self.above(catalog, &[*dataset]).contains(&rule);
        index.awaited.contains_key(&rule)
            || (!index.changed_locations.is_empty() && has_lock_at_changed())
            || index.adoptions.iter().any(is_above)
    }

    pub fn is_reviewing_location(&self, location: LocationId) -> bool {
        let index = self.reviews.index();
        index.changed_locations.contains_key(&location) || index.drains.contains_key(&location)
    }

    pub fn is_adopting(&self, dataset: CollectionId) -> bool {
        self.reviews.index().adoptions.contains(&dataset)
    }

    /// Has a rule's stuck entries tried again, unless that is under way.
    pub(super) fn start_repair(&mut self, base: &mut Base, rule: RuleId) {
        self.reviewer.repairs.entry(rule).or_default();
        base.cx.notify();
        self.advance_repair(base, rule);
    }

    /// Something has improved, such as a quota or a location, so stuck rules need not wait for their turn.
    pub fn repair_stuck_rules(&mut self, base: &mut Base) {
        self.reviewer.repair_from = Some(RuleId::FIRST);
        self.start_more_repairs(base);
    }

    fn start_more_repairs(&mut self, base: &mut Base) {
        while !self.reviewer.budget.is_spent()
            && let Some(from) = self.reviewer.repair_from.take()
            && let Some(id) = base.catalog().totals().next_stuck_rule(from)
        {
            self.reviewer.repair_from = Some(RuleId(id.0 + 1));
            self.reviewer.budget.spend(1);
            if self.get(id).is_some_and(|rule| !rule.removed && !rule.suspended) {
                self.start_repair(base, id);
            }
        }
    }

    /// Does a step of the judge's work, and says whether more is waiting. Repairs get half of it, and reviews the rest.
    pub fn judge_some(&mut self, base: &mut Base) -> bool {
        let half = self.reviewer.step_entries / 2;
        self.reviewer.budget = Budget::of(half);
        while !self.reviewer.budget.is_spent()
            && let Some(rule) = self.reviewer.repairs.keys().next().copied()
        {
            self.advance_repair(base, rule);
        }
        self.start_more_repairs(base);

        self.reviewer.budget = Budget::of(half + self.reviewer.budget.left());
        while !self.reviewer.budget.is_spent()
            && let Some(review) = self.next_review()
        {
            self.reviewer.last_turn = review.id;
            if self.advance(base, &review) {
                self.reviews.remove(&review.id);
            }
        }
        self.has_reviews() || !self.reviewer.repairs.is_empty() || self.reviewer.repair_from.is_some()
    }

    fn next_review(&self) -> Option<Review> {
        self.reviews.after(Some(self.reviewer.last_turn)).chain(self.reviews.iter()).next().cloned()
    }

    /// Judges what a filter finds from the name `from` on. Returns the name from which that goes on.
    fn judge_step(&mut self, base: &mut Base, judge: &mut Judge, filter: Filter, from: &Name) -> Option<Name> {
        let step = base.catalog().step(filter, from.as_bytes(), None, &mut self.reviewer.budget);
        if step.entries.is_empty() {
            self.reviewer.budget.spend(1);
        }
        // By name, because judging one entry may change another that shares its content.
        for entry in step.entries {
            judge.name(self, base, entry.name().as_bytes());
        }
        step.next
    }

    fn advance_repair(&mut self, base: &mut Base, rule: RuleId) {
        let Some(from) = self.reviewer.repairs.remove(&rule) else { return };
        let mut judge = Judge::repairing(Repairing::Rule(rule));
        if let Some(next) = self.judge_step(base, &mut judge, Filter::Stuck(rule), &from) {
            self.reviewer.repairs.insert(rule, next);
        }
    }

    /// Does as much of a review as the budget allows, and returns true if it is done.
    fn advance(&mut self, base: &mut Base, review: &Review) -> bool {
        if self.reviewer.budget.is_spent() {
            return false;
        }
        let cursor = self.reviewer.cursors.remove(&review.id);
        let next = match &review.subject {
            Some(Subject::Name(name)) => self.advance_through_name(base, name, cursor),
            Some(Subject::Location(location) | Subject::Drain(location)) => {
                let mut judge = Judge::repairing(Repairing::Drain);
                let next = self.judge_step(base, &mut judge, Filter::At(*location), &cursor.unwrap_or_default().from);
                next.map(|from| Cursor { from, ..Cursor::default() })
            }
            Some(Subject::Adoption(dataset)) => self.advance_adoption(base, *dataset, cursor),
            None => None,
        };
        if let Some(cursor) = next {
            self.reviewer.cursors.insert(review.id, cursor);
            return false;
        }
        for rule in &review.rules {
            self.forget_if_departed(base.catalog(), *rule);
        }
        true
    }

    fn advance_through_name(&mut self, base: &mut Base, name: &Name, cursor: Option<Cursor>) -> Option<Cursor> {
        let mut judge = Judge::default();
        // A name that is a collection now may have the history of a file.
        if cursor.is_none() && base.catalog().entry(name.as_bytes()).is_some() {
            judge.name(self, base, name.as_bytes());
        }
        let mut cursor = cursor.unwrap_or_else(|| {
            let collections = base.catalog().collections();
            let datasets = collections.datasets_ever_under(collections.ever_named(name.as_bytes()).map(Collection::id));
            Cursor { datasets: datasets.into_iter().collect(), from: Name::default() }
        });

        if cursor.datasets.is_empty() {
            self.reviewer.budget.spend(1);
        }
        while let Some(dataset) = cursor.datasets.front().copied() {
            if self.reviewer.budget.is_spent() {
                return Some(cursor);
            }
            let next = self.judge_step(base, &mut judge, Filter::EverIn(dataset), &cursor.from);
            if next.is_none() {
                cursor.datasets.pop_front();
            }
            cursor.from = next.unwrap_or_default();
        }
        None
    }

    fn advance_adoption(&mut self, base: &mut Base, dataset: CollectionId, cursor: Option<Cursor>) -> Option<Cursor> {
        let name = base.catalog().collections().by_id(dataset)?.name();
        let from = cursor.map_or_else(|| name.prefix(), |cursor| cursor.from.as_bytes().into());
        let step = base.catalog().step(Filter::Live, &from, Some(&name.after_all_below()), &mut self.reviewer.budget);
        let mut adopted = Vec::new();
        for entry in step.entries {
            if !Filter::In(dataset).matches(&entry) {
                base.regroup(entry.name(), |datasets| datasets.push(dataset));
                adopted.push(entry.name().clone());
            }
        }
        // Only now, so that a grouping decision sees all the new files.
        let mut judge = Judge::default();
        for name in adopted {
            judge.name(self, base, name.as_bytes());
        }
        step.next.map(|from| Cursor { from, ..Cursor::default() })
    }
}

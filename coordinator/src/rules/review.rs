//! Takes the judge over many files, a bounded step at a time.
//!
//! A review is stored in the commit that makes it necessary, and deleted in the one that finishes it. How far it has
//! got is not stored: a new leader starts again, and passes quickly over the files that are right.

use std::{
    collections::{BTreeMap, HashMap},
    ops::Bound::{Excluded, Unbounded},
};

use drover_proto::Name;

use super::Judge;
use crate::state::{State, ids::*, table::record};

/// Files judged in one step, which is about what one transaction holds.
pub const STEP_FILES: usize = 4096;

#[derive(Clone, PartialEq, prost::Message)]
pub struct Review {
    #[prost(message, required, tag = "1")]
    pub id: ReviewId,
    #[prost(oneof = "Subject", tags = "2, 3")]
    pub subject: Option<Subject>,
    /// The rules that cannot be called OK until it is done.
    #[prost(message, repeated, tag = "4")]
    pub rules: Vec<RuleId>,
}
record!(Review, "reviews/", id: ReviewId);

#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Subject {
    /// The files at or below a name.
    #[prost(message, tag = "2")]
    Name(Name),
    /// The files that have a copy at a location.
    #[prost(message, tag = "3")]
    Location(LocationId),
}

#[derive(Default)]
struct Cursor {
    /// The datasets still to go through, the current one last.
    datasets: Vec<CollectionId>,
    after: Name,
}

#[derive(Default)]
pub struct Reviewer {
    cursors: HashMap<ReviewId, Cursor>,
    /// How many reviews each rule waits for.
    awaited: HashMap<RuleId, usize>,
    /// Reviews take turns, so that a large one does not hold up the rest.
    last_turn: ReviewId,
    /// Rules whose stuck files are being tried again, and how far that has got.
    repairs: BTreeMap<RuleId, Name>,
    /// Files judged in the current access, which may start many reviews.
    spent: usize,
}

impl Reviewer {
    pub fn of<'a>(reviews: impl Iterator<Item = &'a Review>) -> Self {
        let mut reviewer = Self::default();
        reviews.for_each(|review| reviewer.expect(&review.rules));
        reviewer
    }

    fn expect(&mut self, rules: &[RuleId]) {
        rules.iter().for_each(|rule| *self.awaited.entry(*rule).or_default() += 1);
    }

    fn finish(&mut self, review: &Review) {
        for rule in &review.rules {
            if *self.awaited.entry(*rule).and_modify(|count| *count -= 1).or_default() == 0 {
                self.awaited.remove(rule);
            }
        }
    }
}

impl State {
    pub fn review_name(&mut self, name: &Name, rules: Vec<RuleId>) {
        self.start_review(Subject::Name(name.clone()), rules);
    }

    pub fn review_location(&mut self, location: LocationId) {
        let tallies = self.index.tallies.iter();
        let rules = tallies.filter(|(_, tally)| tally.locks.contains_key(&location)).map(|(rule, _)| *rule).collect();
        self.start_review(Subject::Location(location), rules);
    }

    /// Tries again to move what is left at a draining location. No rule waits for this.
    pub fn review_drain(&mut self, location: LocationId) {
        self.start_review(Subject::Location(location), Vec::new());
    }

    /// A small review is finished in the commit that starts it, and so is never stored.
    fn start_review(&mut self, subject: Subject, rules: Vec<RuleId>) {
        let id = ReviewId(self.new_id());
        self.live.reviewer.expect(&rules);
        self.reviews.insert(Review { id, subject: Some(subject), rules });
        self.advance_review(id);
    }

    pub fn is_evaluating(&self, rule: RuleId) -> bool {
        self.live.reviewer.awaited.contains_key(&rule)
    }

    pub fn is_reviewing_location(&self, location: LocationId) -> bool {
        self.reviews.values().any(|review| review.subject == Some(Subject::Location(location)))
    }

    /// Has a rule's stuck files tried again, unless that is under way.
    pub fn start_repair(&mut self, rule: RuleId) {
        self.live.reviewer.repairs.entry(rule).or_default();
        self.live.stirred = true;
        self.advance_repair(rule);
    }

    /// Gives the next access its own allowance of files to judge.
    pub fn renew_review_allowance(&mut self) {
        self.live.reviewer.spent = 0;
    }

    fn allowance(&self) -> usize {
        STEP_FILES.saturating_sub(self.live.reviewer.spent)
    }

    /// Does a step of the judge's work, and says whether more is waiting.
    pub fn judge_some(&mut self) -> bool {
        while self.allowance() > STEP_FILES / 2
            && let Some(rule) = self.live.reviewer.repairs.keys().next().copied()
        {
            self.advance_repair(rule);
        }
        while self.allowance() > 0 {
            let later = self.reviews.range((Excluded(self.live.reviewer.last_turn), Unbounded)).map(|(id, _)| id);
            let Some(id) = later.chain(self.reviews.keys()).next().copied() else { break };
            self.live.reviewer.last_turn = id;
            self.advance_review(id);
        }
        !self.reviews.is_empty() || !self.live.reviewer.repairs.is_empty()
    }

    fn judge_all(&mut self, mut judge: Judge, names: &[Name]) {
        self.live.reviewer.spent += names.len().max(1);
        names.iter().for_each(|name| judge.by_name(self, name));
    }

    fn advance_repair(&mut self, rule: RuleId) {
        let allowance = self.allowance();
        let Some(after) = self.live.reviewer.repairs.remove(&rule) else { return };
        let stuck =
            self.index.tallies.get(&rule).map(|tally| tally.stuck.range::<Name, _>((Excluded(&after), Unbounded)));
        let names: Vec<_> = stuck.into_iter().flatten().take(allowance).cloned().collect();
        if names.len() == allowance {
            self.live.reviewer.repairs.insert(rule, names.last().cloned().unwrap_or(after));
        }
        let mut judge = Judge::default();
        judge.repairing = Some(rule);
        self.judge_all(judge, &names);
    }

    fn advance_review(&mut self, id: ReviewId) {
        let (allowance, subject) = (self.allowance(), self.reviews[&id].subject.clone());
        if allowance == 0 {
            return;
        }
        let mut cursor = self.live.reviewer.cursors.remove(&id).unwrap_or_else(|| match &subject {
            // In the order in which a rule is planned, or its files would not find the room that they were given.
            Some(Subject::Name(name)) => {
                Cursor { datasets: self.datasets_under(name).into_iter().rev().collect(), ..Cursor::default() }
            }
            _ => Cursor::default(),
        });
        let (mut names, mut judge) = (Vec::new(), Judge::default());
        let done = match subject {
            Some(Subject::Location(location)) => {
                judge.repairing_drain = true;
                let rest = self.catalogue.from(Excluded(cursor.after.as_bytes()));
                let there = rest.filter(|(_, file)| file.copy_at(location).is_some());
                names.extend(there.take(allowance).map(|(name, _)| name.clone()));
                cursor.after = names.last().cloned().unwrap_or_default();
                names.len() < allowance
            }
            Some(Subject::Name(name)) => {
                while let Some(dataset) = cursor.datasets.last().filter(|_| names.len() < allowance) {
                    let rest = self.members(*dataset).range::<Name, _>((Excluded(&cursor.after), Unbounded));
                    names.extend(rest.take(allowance - names.len()).cloned());
                    cursor.after = names.last().filter(|_| names.len() == allowance).cloned().unwrap_or_default();
                    cursor.datasets.pop_if(|_| names.len() < allowance);
                }
                names.push(name);
                cursor.datasets.is_empty()
            }
            None => true,
        };
        self.judge_all(judge, &names);
        if done {
            self.reviews.remove(&id).inspect(|review| self.live.reviewer.finish(review));
        } else {
            self.live.reviewer.cursors.insert(id, cursor);
        }
    }
}

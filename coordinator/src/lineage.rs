//! Where the state comes from: the terms that it has been through, and the last change that a user has made.
//!
//! Commit numbers alone cannot compare two states, since one that was restored from an older copy uses numbers again.
//! With their [`Ancestry`] the leader tells a backup that is out of date from one that has what the metadata has lost.

use drover_catalog::{Moment, StoredTable, Table, ids::CommitNumber, record};
use drover_proto::units::Time;
use rand::RngExt;

use crate::context::Context;

/// Whatever is from before the terms that are remembered is taken to be part of the state.
const TERMS_REMEMBERED: usize = 256;

/// One commit, among those of all the states that a cluster has ever had.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, prost::Message)]
pub struct Position {
    #[prost(uint64, tag = "1")]
    pub term: u64,
    /// Tells apart two terms that have the same number.
    #[prost(fixed64, tag = "2")]
    tag: u64,
    #[prost(message, required, tag = "3")]
    pub commit: CommitNumber,
}

impl Position {
    fn is_in_term_of(self, other: Self) -> bool {
        self.term == other.term && self.tag == other.tag
    }
}

#[derive(Clone, Copy, PartialEq, prost::Message)]
struct Term {
    /// The last of its commits that the state has.
    #[prost(message, required, tag = "1")]
    end: Position,
    /// When a user had last changed something by then.
    #[prost(message, required, tag = "2")]
    changed: Time,
}

#[derive(Clone, PartialEq, prost::Message)]
struct Terms {
    /// Oldest first.
    #[prost(message, repeated, tag = "1")]
    over: Vec<Term>,
    /// It reaches to the state's last commit, whatever its `end` says.
    #[prost(message, optional, tag = "2")]
    current: Option<Term>,
}

record!(Terms, "lineage/terms");

impl Terms {
    fn add(&mut self, term: Term) {
        match self.over.iter_mut().find(|known| known.end.is_in_term_of(term.end)) {
            Some(known) if known.end < term.end => *known = term,
            Some(_) => {}
            None => self.over.push(term),
        }
        self.over.sort_by_key(|term| term.end);
        self.over.drain(..self.over.len().saturating_sub(TERMS_REMEMBERED));
    }

    fn end_current(&mut self, commit: CommitNumber, changed: Time) -> Option<Position> {
        let mut term = self.current.take()?;
        term.end.commit = commit;
        term.changed = changed;
        self.add(term);
        Some(term.end)
    }
}

/// It is a record of its own because most commits change it.
#[derive(Clone, PartialEq, prost::Message)]
struct LastChange {
    #[prost(message, required, tag = "1")]
    position: Position,
    #[prost(message, required, tag = "2")]
    time: Time,
}

record!(LastChange, "lineage/change");

/// It is there from an import or a recovery until every location has been searched for a newer backup.
#[derive(Clone, PartialEq, prost::Message)]
struct Restoration {
    /// The ids of the tokens that have been made since, by someone who is known to have the right.
    #[prost(string, repeated, tag = "1")]
    new_tokens: Vec<String>,
}

record!(Restoration, "lineage/restoration");

/// All that is needed to compare a state with another.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Ancestry {
    #[prost(message, repeated, tag = "1")]
    terms: Vec<Term>,
    #[prost(message, required, tag = "2")]
    pub position: Position,
    #[prost(message, required, tag = "3")]
    pub last_change: Position,
}

/// What another state is to this one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Relation {
    /// It has no change of a user's that this one lacks.
    Older,
    /// It is further on, and has every change of a user's that this one has.
    Newer,
    /// Each has changes that the other lacks.
    Diverged,
}

impl Ancestry {
    pub fn has(&self, position: Position) -> bool {
        let is_forgotten = self.terms.len() == TERMS_REMEMBERED && position.term < self.terms[0].end.term;
        let is_remembered = |term: &Term| term.end.is_in_term_of(position) && position.commit <= term.end.commit;
        position == Position::default() || is_forgotten || self.terms.iter().any(is_remembered)
    }

    pub fn relation_of(&self, other: &Self) -> Relation {
        if self.has(other.position) {
            Relation::Older
        } else if other.has(self.last_change) {
            Relation::Newer
        } else if self.has(other.last_change) {
            Relation::Older
        } else {
            Relation::Diverged
        }
    }

    /// The time of the last change that both states have.
    pub fn last_shared_change(&self, other: &Self) -> Option<Time> {
        let shared = |own: &Term| {
            let theirs = other.terms.iter().find(|theirs| theirs.end.is_in_term_of(own.end))?;
            Some(own.changed.min(theirs.changed))
        };
        self.terms.iter().filter_map(shared).max()
    }

    pub fn newest_term(&self) -> u64 {
        self.terms.last().map_or(0, |term| term.end.term)
    }
}

#[derive(Clone, Default)]
pub struct Lineage {
    terms: Table<Terms>,
    last_change: Table<LastChange>,
    restoration: Table<Restoration>,
}

impl Lineage {
    pub fn tables(&mut self) -> [&mut dyn StoredTable; 3] {
        [&mut self.terms, &mut self.last_change, &mut self.restoration]
    }

    /// Format 1 did not count its commits. Its next id, which never fell, stands in for that.
    pub fn begin_with_format_1(&mut self, next_id: u64, changed: Time) {
        let end = Position { commit: CommitNumber(next_id), ..Position::default() };
        self.terms.update_value(|terms| terms.add(Term { end, changed }));
        self.last_change.insert(LastChange { position: end, time: changed });
    }

    pub fn begin_term(&mut self, cx: &mut Context, last_commit: CommitNumber) {
        let end = Position { term: cx.term(), tag: cx.rng.random(), commit: last_commit };
        let changed = self.last_change.value().time;
        self.terms.update_value(|terms| {
            terms.end_current(last_commit, changed);
            terms.current = Some(Term { end, changed });
        });
    }

    /// A user has changed something in this commit.
    pub fn note_change(&mut self, Moment { commit, time }: Moment) {
        if let Some(term) = self.terms.get(&()).and_then(|terms| terms.current) {
            self.last_change.insert(LastChange { position: Position { commit, ..term.end }, time });
        }
    }

    pub fn ancestry(&self, last_commit: CommitNumber) -> Ancestry {
        let mut terms = self.terms.value();
        let change = self.last_change.value();
        let position =
            terms.end_current(last_commit, change.time).or(terms.over.last().map(|term| term.end)).unwrap_or_default();
        Ancestry { terms: terms.over, position, last_change: change.position }
    }

    /// From now on the other state counts as an older one.
    pub fn supersede(&mut self, other: &Ancestry) {
        self.terms.update_value(|terms| {
            for term in &other.terms {
                terms.add(*term);
            }
        });
    }

    /// The state has been taken from a copy as of `last_commit`.
    pub fn begin_restoration(&mut self, last_commit: CommitNumber) {
        let changed = self.last_change.value().time;
        self.terms.update_value(|terms| terms.end_current(last_commit, changed));
        self.restoration.insert(Restoration::default());
    }

    /// A backup has shown that the state is from a copy. The next leader must know that, too.
    pub fn note_restored(&mut self) {
        self.restoration.update_value(|_| ());
    }

    pub fn end_restoration(&mut self) {
        self.restoration.remove(&());
    }

    pub fn is_restored(&self) -> bool {
        !self.restoration.is_empty()
    }

    /// The tokens that no newer backup can have revoked.
    pub fn new_tokens(&self) -> &[String] {
        self.restoration.get(&()).map_or(&[], |restoration| &restoration.new_tokens)
    }

    pub fn note_new_token(&mut self, id: &str) {
        self.restoration.update(&(), |restoration| restoration.new_tokens.push(id.into()));
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use proptest::prelude::*;

    use super::*;

    /// A state that is only its lineage, and a set of the changes that it has.
    #[derive(Clone, Default)]
    struct Branch {
        lineage: Lineage,
        commit: u64,
        changes: std::collections::BTreeSet<u64>,
    }

    impl Branch {
        fn lead(&mut self, term: u64, seed: u64) {
            let mut cx = Context::new(Arc::default());
            cx.begin_term(term, seed);
            self.lineage.begin_term(&mut cx, CommitNumber(self.commit));
            self.commit += 1;
        }

        fn ancestry(&self) -> Ancestry {
            self.lineage.ancestry(CommitNumber(self.commit))
        }
    }

    proptest! {
        #[test]
        fn no_change_is_taken_to_be_where_it_is_not(steps in prop::collection::vec((0..4, 0..8usize), 1..60)) {
            let mut branches = vec![Branch::default()];
            branches[0].lead(1, 0);
            for (step, (action, choice)) in (1..).zip(steps) {
                let count = branches.len();
                let branch = &mut branches[choice % count];
                match action {
                    0 => branch.commit += 1,
                    1 => {
                        branch.commit += 1;
                        branch.lineage.note_change(Moment { commit: CommitNumber(branch.commit), time: Time(0) });
                        branch.changes.insert(step);
                    }
                    // Term numbers repeat here, as they may after a restore.
                    2 => branch.lead(1 + step / 8, step),
                    _ => {
                        let mut restored = branch.clone();
                        restored.lead(1 + step / 8, step);
                        branches.push(restored);
                    }
                }
            }
            for own in &branches {
                for other in &branches {
                    match own.ancestry().relation_of(&other.ancestry()) {
                        Relation::Older => prop_assert!(other.changes.is_subset(&own.changes)),
                        Relation::Newer => prop_assert!(own.changes.is_subset(&other.changes)),
                        Relation::Diverged => {
                            prop_assert!(!own.changes.is_subset(&other.changes) && !other.changes.is_subset(&own.changes));
                        }
                    }
                    let mut successor = own.clone();
                    successor.lineage.supersede(&other.ancestry());
                    prop_assert_eq!(successor.ancestry().relation_of(&other.ancestry()), Relation::Older);
                }
            }
        }
    }
}

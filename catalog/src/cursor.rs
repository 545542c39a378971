//! Going through entries in the order of their names: all at once on a snapshot, or a bounded step at a time in a
//! transaction.

use std::{ops::Bound, sync::Arc};

use drover_values::Name;

use crate::{
    content::Content,
    counters::Counter,
    entry::Entry,
    ids::{CollectionId, LocationId, RuleId},
    replica::{Replica, ReplicaState},
    shard::{Page, Row, Shards},
};

/// Which entries are wanted. Shards that have none are passed over unread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Filter {
    All,
    /// Those whose live version is no directory.
    Files,
    /// Those whose live version is in the dataset.
    In(CollectionId),
    /// Those with a replica at the location, in any state.
    At(LocationId),
    PendingAt(LocationId),
    /// Those for which the rule has a failed or an unmet replica.
    Stuck(RuleId),
    /// Those with a content that [`Content::is_collectable`].
    Collectable,
}

impl Filter {
    fn counter(self) -> Option<Counter> {
        Some(match self {
            Self::All => return None,
            Self::Files => Counter::Files,
            Self::In(dataset) => Counter::Members(dataset),
            Self::At(location) => Counter::ReplicasAt(location),
            Self::PendingAt(location) => Counter::Replicas(location, ReplicaState::Pending),
            Self::Stuck(rule) => Counter::Stuck(rule),
            Self::Collectable => Counter::Collectable,
        })
    }

    pub fn matches(self, entry: &Entry) -> bool {
        let mut contents = entry.contents().iter();
        match self {
            Self::All => true,
            Self::Files => entry.live().is_some_and(|version| !version.is_directory()),
            Self::In(dataset) => entry.live().is_some_and(|version| version.datasets().contains(&dataset)),
            Self::At(location) => contents.any(|content| content.replica_at(location).is_some()),
            Self::PendingAt(location) => {
                contents.any(|content| content.replica_at(location).is_some_and(Replica::is_pending))
            }
            Self::Stuck(rule) => contents.any(|content| content.is_stuck_for(rule)),
            Self::Collectable => contents.any(Content::is_collectable),
        }
    }

    pub(crate) fn select(self, row: &Row) -> Option<Entry> {
        let wants_unsettled = matches!(self, Self::PendingAt(_) | Self::Stuck(_) | Self::Collectable);
        if wants_unsettled && row.is_settled() {
            return None;
        }
        let entry = row.decode();
        self.matches(&entry).then_some(entry)
    }
}

/// How much a transaction may still go through. An entry that is found costs 1, and one that is passed over less.
#[derive(Clone, Copy, Debug, Default)]
pub struct Budget {
    eighths: usize,
}

impl Budget {
    pub fn of(entries: usize) -> Self {
        Self { eighths: entries.saturating_mul(8) }
    }

    pub fn is_spent(self) -> bool {
        self.eighths == 0
    }

    /// The entries that are left.
    pub fn left(self) -> usize {
        self.eighths.div_ceil(8)
    }

    pub fn spend(&mut self, entries: usize) {
        self.eighths = self.eighths.saturating_sub(entries.saturating_mul(8));
    }

    fn pass_over(&mut self) {
        self.eighths = self.eighths.saturating_sub(1);
    }
}

/// What one bounded step has found.
pub struct Step {
    pub entries: Vec<Entry>,
    /// The name from which the next step goes on. It is `None` at the end.
    pub next: Option<Name>,
}

/// The rows of the shards that a filter may find something in.
pub(crate) struct Rows<'a> {
    shards: &'a Shards,
    counter: Option<Counter>,
    page: Arc<Page>,
    position: usize,
    /// The start of the shard after the one that `page` is of.
    next_start: Option<&'a Name>,
}

impl<'a> Rows<'a> {
    pub fn new(shards: &'a Shards, filter: Filter, from: Bound<&[u8]>) -> Self {
        let name = match from {
            Bound::Included(name) | Bound::Excluded(name) => name,
            Bound::Unbounded => b"",
        };
        let next_start = Some(shards.start_of(name));
        let mut rows = Self { shards, counter: filter.counter(), page: Arc::default(), position: 0, next_start };
        rows.turn_page();
        let is_before = |row: &Row| match from {
            Bound::Excluded(_) => row.name() <= name,
            _ => row.name() < name,
        };
        rows.position = rows.page.rows().partition_point(is_before);
        rows
    }

    /// Returns false at the end.
    fn turn_page(&mut self) -> bool {
        let start = match (self.next_start.take(), &self.counter) {
            (Some(start), Some(counter)) => self.shards.next_with(counter, start),
            (start, _) => start,
        };
        let Some(start) = start else { return false };
        self.page = self.shards.page(start.as_bytes());
        self.position = 0;
        self.next_start = self.shards.start_after(start.as_bytes());
        true
    }

    /// Takes what `filter` finds before the name `end`, until the budget is spent.
    pub fn step(self, filter: Filter, end: Option<&[u8]>, budget: &mut Budget) -> Step {
        let mut entries = Vec::new();
        for row in self.take_while(|row| end.is_none_or(|end| row.name() < end)) {
            if budget.is_spent() {
                return Step { entries, next: Some(Name::unchecked(row.name())) };
            }
            match filter.select(&row) {
                Some(entry) => {
                    budget.spend(1);
                    entries.push(entry);
                }
                None => budget.pass_over(),
            }
        }
        Step { entries, next: None }
    }
}

impl Iterator for Rows<'_> {
    type Item = Row;

    fn next(&mut self) -> Option<Row> {
        while self.position == self.page.rows().len() {
            if !self.turn_page() {
                return None;
            }
        }
        self.position += 1;
        Some(self.page.rows()[self.position - 1].clone())
    }
}

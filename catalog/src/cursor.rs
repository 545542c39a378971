//! Going through entries in the order of their names: all at once on a snapshot, or a bounded step at a time in a
//! transaction.

use std::{collections::BTreeSet, ops::Bound, sync::Arc};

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
    /// Those with a live version.
    Live,
    /// Those whose live version is no directory.
    Files,
    /// Those whose live version is in the dataset.
    In(CollectionId),
    /// Those with a version in the dataset, live or ended.
    EverIn(CollectionId),
    /// Those with a version that has ended.
    History,
    /// Those with a content in grace that has a replica at the location, and whose last version ended in that minute.
    InGrace {
        location: LocationId,
        minute: i64,
    },
    /// Those with a replica at the location, in any state.
    At(LocationId),
    PendingAt(LocationId),
    /// Those for which the rule has a failed or an unmet replica.
    Stuck(RuleId),
    /// Those with a content that [`Content::is_collectable`].
    Collectable,
}

impl Filter {
    /// The counters that a shard must have one of. `None` takes every shard.
    fn counters(self) -> Option<Vec<Counter>> {
        Some(match self {
            Self::All => return None,
            Self::Live => vec![Counter::Files, Counter::Directories],
            Self::Files => vec![Counter::Files],
            Self::In(dataset) => vec![Counter::Members(dataset)],
            Self::EverIn(dataset) => vec![Counter::Members(dataset), Counter::EndedIn(dataset)],
            Self::History => vec![Counter::Ended],
            Self::InGrace { location, minute } => vec![Counter::GraceSince(location, minute)],
            Self::At(location) => vec![Counter::ReplicasAt(location)],
            Self::PendingAt(location) => vec![Counter::Replicas(location, ReplicaState::Pending)],
            Self::Stuck(rule) => vec![Counter::Stuck(rule)],
            Self::Collectable => vec![Counter::Collectable],
        })
    }

    pub fn matches(self, entry: &Entry) -> bool {
        let mut contents = entry.contents().iter();
        match self {
            Self::All => true,
            Self::Live => entry.live().is_some(),
            Self::EverIn(dataset) => entry.versions().iter().any(|version| version.datasets().contains(&dataset)),
            Self::History => entry.history().next().is_some(),
            Self::InGrace { location, minute } => {
                contents.any(|content| content.grace_minute() == Some(minute) && content.replica_at(location).is_some())
            }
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

    fn select_within(self, row: &Row, budget: &mut Budget) -> Option<Entry> {
        let entry = self.select(row);
        match &entry {
            Some(entry) => budget.spend(entry.versions().len().max(1)),
            None => budget.pass_over(),
        }
        entry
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

/// How much a transaction may still go through. An entry that is found costs 1 for each version, and one that is passed
/// over less.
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
    /// For each counter that is searched by, the next shard that has it. `None` takes every shard.
    wanted: Option<BTreeSet<(&'a Name, Counter)>>,
    page: Arc<Page>,
    position: usize,
    /// The start of the shard after the one that `page` is of.
    next_start: Option<&'a Name>,
}

impl<'a> Rows<'a> {
    pub fn new(shards: &'a Shards, filter: Filter, from: Bound<&[u8]>) -> Self {
        Self::starting(shards, filter.counters(), from)
    }

    /// The rows of the shards in which any of the counters is not 0.
    pub fn with_any(shards: &'a Shards, counters: Vec<Counter>, from: Bound<&[u8]>) -> Self {
        Self::starting(shards, Some(counters), from)
    }

    fn starting(shards: &'a Shards, counters: Option<Vec<Counter>>, from: Bound<&[u8]>) -> Self {
        let name = match from {
            Bound::Included(name) | Bound::Excluded(name) => name,
            Bound::Unbounded => b"",
        };
        let start = shards.start_of(name);
        let first_with = |counter: Counter| Some((shards.next_with(&counter, start)?, counter));
        let wanted = counters.map(|counters| counters.into_iter().filter_map(first_with).collect());
        let mut rows = Self { shards, wanted, page: Arc::default(), position: 0, next_start: Some(start) };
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
        let Some(mut start) = self.next_start.take() else { return false };
        if let Some(wanted) = &mut self.wanted {
            while wanted.first().is_some_and(|(next, _)| *next < start)
                && let Some((_, counter)) = wanted.pop_first()
            {
                wanted.extend(self.shards.next_with(&counter, start).map(|next| (next, counter)));
            }
            let Some((next, _)) = wanted.first() else { return false };
            start = next;
        }
        self.page = self.shards.page(start.as_bytes());
        self.position = 0;
        self.next_start = self.shards.start_after(start.as_bytes());
        true
    }

    /// The next entry that `filter` finds, unless the budget is spent first.
    pub fn find_within(&mut self, filter: Filter, budget: &mut Budget) -> Option<Entry> {
        while !budget.is_spent() {
            if let Some(entry) = filter.select_within(&self.next()?, budget) {
                return Some(entry);
            }
        }
        None
    }

    /// Takes what `filter` finds before the name `end`, until the budget is spent.
    pub fn step(self, filter: Filter, end: Option<&[u8]>, budget: &mut Budget) -> Step {
        let mut entries = Vec::new();
        for row in self.take_while(|row| end.is_none_or(|end| row.name() < end)) {
            if budget.is_spent() {
                return Step { entries, next: Some(Name::unchecked(row.name())) };
            }
            entries.extend(filter.select_within(&row, budget));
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

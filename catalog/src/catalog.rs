//! The catalogue: every entry and every collection, and the ways to read and change them.

use std::{collections::BTreeSet, ops::Bound};

use bytes::Bytes;
use drover_values::Name;

use crate::{
    content::Content,
    counters::{Counter, Totals, difference},
    cursor::{Budget, Filter, Rows, Step},
    entry::{Entry, File},
    error::Corrupt,
    holdings::Holdings,
    ids::{CollectionId, CommitNumber},
    log::{Boundary, Commit},
    namespace::{Collection, Collections},
    shard::{Loaded, Reshape, Row, ShardRange, Shards, shard_key},
    table::StoredTable,
    version::{Link, Version},
};

#[derive(Clone, Default)]
pub struct Catalog {
    shards: Shards,
    collections: Collections,
    holdings: Holdings,
    last_commit: CommitNumber,
    /// The entries and shards that the current transaction has changed.
    changes: Commit,
}

/// What [`Catalog::put`] has done.
pub enum Replaced {
    /// The entry was like that already.
    Nothing,
    /// With the entry as it was, which is empty if the name is new.
    Entry(Entry),
}

impl Catalog {
    /// The last commit that it has.
    pub fn last_commit(&self) -> CommitNumber {
        self.last_commit
    }

    /// The number that the current transaction will have.
    pub fn next_commit(&self) -> CommitNumber {
        self.last_commit.next()
    }

    pub fn totals(&self) -> &Totals {
        self.shards.totals()
    }

    pub fn holdings(&self) -> &Holdings {
        &self.holdings
    }

    pub fn collections(&self) -> &Collections {
        &self.collections
    }

    pub fn collections_mut(&mut self) -> &mut Collections {
        &mut self.collections
    }

    pub fn entry(&self, name: &[u8]) -> Option<Entry> {
        self.shards.page(name).get(name).map(Row::decode)
    }

    /// The name's entry, or an empty one to fill.
    pub fn entry_or_new(&self, name: &Name) -> Entry {
        self.entry(name.as_bytes()).unwrap_or_else(|| Entry::new(name.clone()))
    }

    /// The live version of a name, with its content.
    pub fn file(&self, name: &[u8]) -> Option<File> {
        self.file_of(self.entry(name)?)
    }

    pub fn has_file(&self, name: &[u8]) -> bool {
        self.entry(name).is_some_and(|entry| entry.live().is_some())
    }

    pub fn file_of(&self, entry: Entry) -> Option<File> {
        entry.into_file(|link| self.linked_content(link))
    }

    /// One of an entry's versions, with its content.
    pub fn version_of(&self, entry: &Entry, version: &Version) -> File {
        entry.to_file(version, |link| self.linked_content(link))
    }

    fn linked_content(&self, link: &Link) -> Option<Content> {
        self.entry(link.origin().as_bytes())?.content(link.content()).cloned()
    }

    /// Every entry that the filter finds, in the order of their names. It can take long, so it is for snapshots.
    pub fn entries(&self, filter: Filter, from: Bound<&[u8]>) -> impl Iterator<Item = Entry> + use<'_> {
        Rows::new(&self.shards, filter, from).filter_map(move |row| filter.select(&row))
    }

    /// The entries after `after` that have a version in any of these datasets, live or ended.
    pub fn entries_in_any(
        &self,
        datasets: BTreeSet<CollectionId>,
        after: &[u8],
    ) -> impl Iterator<Item = Entry> + use<'_> {
        let counters = datasets.iter().flat_map(|id| [Counter::Members(*id), Counter::EndedIn(*id)]).collect();
        let is_member = move |version: &Version| version.datasets().iter().any(|id| datasets.contains(id));
        let entries = Rows::with_any(&self.shards, counters, Bound::Excluded(after)).map(|row| row.decode());
        entries.filter(move |entry| entry.versions().iter().any(&is_member))
    }

    /// How many files and directories a dataset has, or how many collections a container has.
    pub fn members(&self, collection: &Collection) -> u64 {
        self.totals().members(collection.id()) + self.collections.child_count(collection.id())
    }

    /// The live files and directories among [`Catalog::entries`].
    pub fn files(&self, filter: Filter, from: Bound<&[u8]>) -> impl Iterator<Item = File> + use<'_> {
        self.entries(filter, from).filter_map(|entry| self.file_of(entry))
    }

    /// The same from the first name on, until the budget is spent. So it may be for a transaction.
    pub fn files_within<'a>(&'a self, filter: Filter, budget: &'a mut Budget) -> impl Iterator<Item = File> {
        let mut rows = (!budget.is_spent()).then(|| Rows::new(&self.shards, filter, Bound::Unbounded));
        let entries = std::iter::from_fn(move || rows.as_mut()?.find_within(filter, budget));
        entries.filter_map(|entry| self.file_of(entry))
    }

    /// What the filter finds among the names that begin with `prefix` and come after `after`.
    pub fn entries_below(&self, filter: Filter, prefix: &[u8], after: &[u8]) -> impl Iterator<Item = Entry> + use<'_> {
        let from = if after < prefix { Bound::Included(prefix) } else { Bound::Excluded(after) };
        let prefix = prefix.to_vec();
        let rows = Rows::new(&self.shards, filter, from).take_while(move |row| row.name().starts_with(&prefix));
        rows.filter_map(move |row| filter.select(&row))
    }

    /// The live files and directories among those.
    pub fn files_below(&self, prefix: &[u8], after: &[u8]) -> impl Iterator<Item = File> + use<'_> {
        self.entries_below(Filter::Live, prefix, after).filter_map(|entry| self.file_of(entry))
    }

    /// What the filter finds from the name `from` on and before the name `end`, until the budget is spent.
    pub fn step(&self, filter: Filter, from: &[u8], end: Option<&[u8]>, budget: &mut Budget) -> Step {
        Rows::new(&self.shards, filter, Bound::Included(from)).step(filter, end, budget)
    }

    /// The range of the shard that holds `name`.
    pub fn shard_range(&self, name: &[u8]) -> ShardRange {
        ShardRange { start: self.shards.start_of(name).clone(), end: self.shards.start_after(name).cloned() }
    }

    /// Stores an entry, or removes it if it is empty.
    pub fn put(&mut self, entry: &Entry) -> Replaced {
        let name = entry.name();
        let row = if entry.is_empty() { None } else { Some(Row::of(entry)) };
        let old_row = self.shards.page(name.as_bytes()).get(name.as_bytes()).cloned();
        if old_row == row {
            return Replaced::Nothing;
        }
        let old = old_row.as_ref().map(Row::decode);
        self.replace(name.as_bytes(), old.as_ref(), row.clone().map(|row| (entry, row)));
        self.changes.set_entry(name.clone(), row);

        match self.shards.wanted_reshape(name.as_bytes(), entry.is_empty()) {
            Some(Reshape::SplitAt(at)) => {
                self.split_shard(&at);
                self.changes.set_boundary(at, Boundary::Split);
            }
            Some(Reshape::MergeAt(at)) => {
                self.merge_shard(&at);
                self.changes.set_boundary(at, Boundary::Merged);
            }
            None => {}
        }
        Replaced::Entry(old.unwrap_or_else(|| Entry::new(name.clone())))
    }

    /// Every change of an entry goes through this, on the leader and on a standby.
    fn replace(&mut self, name: &[u8], old: Option<&Entry>, new: Option<(&Entry, Row)>) {
        let (new, row) = new.unzip();
        self.holdings.replace(name, old, new);
        self.shards.set(name, row, &difference(old, new), self.next_commit());
    }

    /// Sets a name's row as the log gives it.
    pub(crate) fn apply_row(&mut self, name: &[u8], row: Option<Row>) -> Result<(), Corrupt> {
        let new = row.as_ref().map(Row::try_decode).transpose()?;
        let old = self.entry(name);
        self.replace(name, old.as_ref(), new.as_ref().zip(row));
        Ok(())
    }

    pub(crate) fn split_shard(&mut self, at: &Name) {
        self.shards.split(at, self.next_commit());
    }

    pub(crate) fn merge_shard(&mut self, at: &Name) {
        self.shards.merge(at, self.next_commit());
    }

    pub(crate) fn load_shard(&mut self, range: ShardRange, loaded: Loaded) -> Result<(), Corrupt> {
        self.holdings.read(&[], Some(Name::default()));
        self.shards.load(range, loaded, self.next_commit())
    }

    pub(crate) fn set_last_commit(&mut self, commit: CommitNumber) {
        self.last_commit = commit;
    }

    pub(crate) fn take_changes(&mut self) -> Commit {
        std::mem::take(&mut self.changes)
    }

    /// Its tables, for the list that [`Logged::tables`](crate::Logged::tables) returns.
    pub fn tables(&mut self) -> [&mut dyn StoredTable; 2] {
        self.collections.tables()
    }

    /// After a load, reads more entries into the [`Holdings`]. Returns whether any are left.
    pub fn read_holdings(&mut self, budget: &mut Budget) -> bool {
        if let Some(from) = self.holdings.unread_from() {
            let step = self.step(Filter::All, from.as_bytes(), None, budget);
            self.holdings.read(&step.entries, step.next);
        }
        self.holdings.unread_from().is_some()
    }

    pub fn has_shard_at(&self, start: &Name) -> bool {
        self.shards.start_of(start.as_bytes()) == start
    }

    /// The starts of the shards that have changed after `commit`, or with `None` of all, in order.
    pub fn shards_changed_since(&self, commit: Option<CommitNumber>) -> impl DoubleEndedIterator<Item = &Name> {
        self.shards.changed_since(commit)
    }

    /// About how much a checkpoint would write of the shards that have changed after `commit`.
    pub fn bytes_changed_since(&self, commit: CommitNumber) -> usize {
        self.shards.changed_since(Some(commit)).map(|start| self.shards.stored_bytes(start)).sum()
    }

    /// The key and value under which a checkpoint has the shard at `start`.
    pub fn stored_shard(&self, start: &Name) -> (Bytes, Bytes) {
        (shard_key(start), self.shards.to_stored(start))
    }

    /// Decodes every entry, and checks all that is derived from them against a recomputation.
    pub fn verify(&self) -> Result<(), Corrupt> {
        self.shards.verify()
    }
}

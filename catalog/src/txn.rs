//! Transactions, and the other ways in which a state changes: by the log, and by loading a checkpoint.

use bytes::Bytes;
use drover_values::Name;

use crate::{
    catalog::Catalog,
    error::Corrupt,
    ids::CommitNumber,
    log::{Commit, Mutation},
    shard::{Loaded, Packed, Row, SHARD_PREFIX, ShardRange, shard_key},
    table::StoredTable,
};

/// A state that is made of a catalogue, some tables, and anything else that is cheap to clone. Changes to the first
/// two are logged. Changes to the rest last as long as the process, and are undone with them.
pub trait Logged: Clone {
    fn catalog(&mut self) -> &mut Catalog;

    /// All its tables, with [`Catalog::tables`]. No prefix may begin another.
    fn tables(&mut self) -> Vec<&mut dyn StoredTable>;
}

impl Logged for Catalog {
    fn catalog(&mut self) -> &mut Catalog {
        self
    }

    fn tables(&mut self) -> Vec<&mut dyn StoredTable> {
        Catalog::tables(self).into()
    }
}

/// Runs `work` on the state. If it fails or panics, the state is as it was. Otherwise this returns its result and what
/// it has changed, which may be nothing.
pub fn transact<S: Logged, T, E>(state: &mut S, work: impl FnOnce(&mut S) -> Result<T, E>) -> Result<(T, Commit), E> {
    let mut draft = state.clone();
    let result = work(&mut draft)?;
    let mut commit = draft.catalog().take_changes();
    for table in draft.tables() {
        table.take_changes(&mut commit);
    }
    let catalog = draft.catalog();
    if !commit.is_empty() {
        catalog.set_last_commit(catalog.next_commit());
    }
    commit.number = catalog.last_commit();
    *state = draft;
    Ok((result, commit))
}

/// Makes the changes of a commit from the log. After an error the state must be thrown away.
pub fn apply<S: Logged>(state: &mut S, commit: &Commit) -> Result<(), Corrupt> {
    // Shards note the commit that changes them, and for several in one that is the last.
    state.catalog().set_last_commit(CommitNumber(commit.number.0.saturating_sub(1)));
    for mutation in commit.mutations() {
        match mutation {
            Mutation::Record(change) => apply_record(state, &change.key, change.value.as_deref())?,
            Mutation::PutEntry(bytes) => {
                let row = Row::parse(bytes)?;
                state.catalog().apply_row(row.name(), Some(row.clone()))?;
            }
            Mutation::RemoveEntry(name) => state.catalog().apply_row(&name, None)?,
            Mutation::SplitShard(at) => state.catalog().split_shard(&Name::unchecked(&at)),
            Mutation::MergeShard(at) => state.catalog().merge_shard(&Name::unchecked(&at)),
        }
    }
    state.catalog().set_last_commit(commit.number);
    Ok(())
}

fn apply_record<S: Logged>(state: &mut S, key: &[u8], value: Option<&[u8]>) -> Result<(), Corrupt> {
    let table = state.tables().into_iter().find(|table| key.starts_with(table.prefix().as_bytes()));
    let applied = match table {
        Some(table) => table.apply(key, value),
        None => Err(Corrupt::new("it is not Drover's; set etcd.prefix to a prefix of its own")),
    };
    applied.map_err(|corrupt| corrupt.at_key(key))
}

/// Calls `each` with the key and value of every record and shard, until it fails.
pub fn export<S: Logged, E>(state: &mut S, mut each: impl FnMut(Bytes, Bytes) -> Result<(), E>) -> Result<(), E> {
    for table in state.tables() {
        for (key, value) in table.export() {
            each(key, value)?;
        }
    }
    let catalog = state.catalog();
    for start in catalog.shards_changed_since(None) {
        let (key, value) = catalog.stored_shard(start);
        each(key, value)?;
    }
    Ok(())
}

/// Fills an empty state from a checkpoint or an export. It decodes no entry.
pub struct Loader<S> {
    state: S,
    /// The last shard. It is added once it is known where the next one starts.
    waiting: Option<(Name, Loaded)>,
}

impl<S: Logged> Loader<S> {
    /// `commit` is the last one that the checkpoint has all of.
    pub fn new(mut empty: S, commit: CommitNumber) -> Self {
        empty.catalog().set_last_commit(commit);
        Self { state: empty, waiting: None }
    }

    /// Shards must come in the order of their keys.
    pub fn add(&mut self, key: &[u8], value: Bytes) -> Result<(), Corrupt> {
        let Some(start) = key.strip_prefix(SHARD_PREFIX.as_bytes()) else {
            return apply_record(&mut self.state, key, Some(&value));
        };
        let start = Name::unchecked(start);
        if self.waiting.as_ref().is_some_and(|(last, _)| *last >= start) {
            return Err(Corrupt::new("the shard is out of order").at_key(key));
        }
        let loaded = Packed::load(value).map_err(|corrupt| corrupt.at_key(key))?;
        self.add_waiting(Some(start.clone()))?;
        self.waiting = Some((start, loaded));
        Ok(())
    }

    fn add_waiting(&mut self, end: Option<Name>) -> Result<(), Corrupt> {
        let Some((start, loaded)) = self.waiting.take() else { return Ok(()) };
        let key = shard_key(&start);
        self.state.catalog().load_shard(ShardRange { start, end }, loaded).map_err(|corrupt| corrupt.at_key(&key))
    }

    pub fn finish(mut self) -> Result<S, Corrupt> {
        self.add_waiting(None)?;
        Ok(self.state)
    }
}

//! What a transaction has changed, as the log holds it.
//!
//! Every mutation gives the whole new value and depends on no old one. So a commit can be applied to a state that has
//! some or all of it already, which is what lets a checkpoint be written a piece at a time.

use std::collections::BTreeMap;

use bytes::Bytes;
use drover_values::Name;
use prost::Message;

use crate::{
    compression::{compress, decompress},
    error::Corrupt,
    ids::CommitNumber,
    shard::Row,
};

#[derive(Clone, PartialEq, Message)]
pub struct RecordChange {
    #[prost(bytes = "bytes", tag = "1")]
    pub key: Bytes,
    /// `None` removes the record.
    #[prost(bytes = "bytes", optional, tag = "2")]
    pub value: Option<Bytes>,
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Mutation {
    /// Sets or removes a record of a table.
    #[prost(message, tag = "1")]
    Record(RecordChange),
    /// Sets an entry. The bytes are its row, which has its name.
    #[prost(bytes = "bytes", tag = "2")]
    PutEntry(Bytes),
    /// Removes the entry of this name.
    #[prost(bytes = "bytes", tag = "3")]
    RemoveEntry(Bytes),
    /// Makes a shard start at this name. Ranges are logged so that whoever leads next has the shards that are stored.
    #[prost(bytes = "bytes", tag = "4")]
    SplitShard(Bytes),
    /// Joins the shard that starts at this name to the one before it.
    #[prost(bytes = "bytes", tag = "5")]
    MergeShard(Bytes),
}

#[derive(Message)]
struct StoredMutation {
    #[prost(oneof = "Mutation", tags = "1, 2, 3, 4, 5")]
    mutation: Option<Mutation>,
}

#[derive(Message)]
struct StoredCommit {
    #[prost(message, required, tag = "1")]
    number: CommitNumber,
    #[prost(message, repeated, tag = "2")]
    mutations: Vec<StoredMutation>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Boundary {
    Split,
    Merged,
}

/// The changes of one transaction, or of several in a row. It has only the last value of each key and name.
#[derive(Clone, Default, PartialEq)]
pub struct Commit {
    pub(crate) number: CommitNumber,
    records: BTreeMap<Bytes, Option<Bytes>>,
    boundaries: BTreeMap<Name, Boundary>,
    entries: BTreeMap<Name, Option<Row>>,
}

impl Commit {
    /// A commit that changes nothing, and leaves the state at `number`.
    pub fn empty(number: CommitNumber) -> Self {
        Self { number, ..Self::default() }
    }

    /// That of its last transaction.
    pub fn number(&self) -> CommitNumber {
        self.number
    }

    pub fn is_empty(&self) -> bool {
        self.records.is_empty() && self.boundaries.is_empty() && self.entries.is_empty()
    }

    pub(crate) fn set_record(&mut self, key: Bytes, value: Option<Bytes>) {
        self.records.insert(key, value);
    }

    pub(crate) fn set_boundary(&mut self, at: Name, boundary: Boundary) {
        self.boundaries.insert(at, boundary);
    }

    pub(crate) fn set_entry(&mut self, name: Name, row: Option<Row>) {
        self.entries.insert(name, row);
    }

    /// Adds the commit that follows it.
    pub fn absorb(&mut self, later: Self) {
        if self.is_empty() {
            *self = later;
            return;
        }
        self.number = later.number;
        self.records.extend(later.records);
        self.boundaries.extend(later.boundaries);
        self.entries.extend(later.entries);
    }

    /// The records of tables that it sets or removes.
    pub fn records(&self) -> impl Iterator<Item = (&Bytes, Option<&Bytes>)> {
        self.records.iter().map(|(key, value)| (key, value.as_ref()))
    }

    /// Gives a record that it sets another value.
    pub fn replace_record(&mut self, key: &[u8], value: Bytes) {
        if let Some(Some(old)) = self.records.get_mut(key) {
            *old = value;
        }
    }

    /// The names at which a shard no longer starts.
    pub fn merged_shards(&self) -> impl Iterator<Item = &Name> {
        self.boundaries.iter().filter(|(_, boundary)| **boundary == Boundary::Merged).map(|(at, _)| at)
    }

    /// Shards are split first, while there is least in them, and merged last.
    pub fn mutations(&self) -> impl Iterator<Item = Mutation> {
        let records = self.records.iter().map(|(key, value)| RecordChange { key: key.clone(), value: value.clone() });
        let splits = self.boundaries.iter().filter(|(_, boundary)| **boundary == Boundary::Split);
        let entries = self.entries.iter().map(|(name, row)| match row {
            Some(row) => Mutation::PutEntry(row.bytes().clone()),
            None => Mutation::RemoveEntry(name.to_wire()),
        });
        records
            .map(Mutation::Record)
            .chain(splits.map(|(at, _)| Mutation::SplitShard(at.to_wire())))
            .chain(entries)
            .chain(self.merged_shards().map(|at| Mutation::MergeShard(at.to_wire())))
    }

    pub fn encode(&self) -> Bytes {
        let mutations = self.mutations().map(|mutation| StoredMutation { mutation: Some(mutation) }).collect();
        compress(&StoredCommit { number: self.number, mutations }.encode_to_vec()).into()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, Corrupt> {
        // From a slice, so that each row gets bytes of its own and none keeps the whole commit alive.
        let stored = StoredCommit::decode(decompress(bytes)?.as_slice())?;
        let mut commit = Self::empty(stored.number);
        for StoredMutation { mutation } in stored.mutations {
            match mutation.ok_or_else(|| Corrupt::new("the log has a mutation of an unknown kind"))? {
                Mutation::Record(RecordChange { key, value }) => commit.set_record(key, value),
                Mutation::PutEntry(bytes) => {
                    let row = Row::parse(bytes)?;
                    commit.set_entry(Name::unchecked(row.name()), Some(row));
                }
                Mutation::RemoveEntry(name) => commit.set_entry(Name::unchecked(&name), None),
                Mutation::SplitShard(at) => commit.set_boundary(Name::unchecked(&at), Boundary::Split),
                Mutation::MergeShard(at) => commit.set_boundary(Name::unchecked(&at), Boundary::Merged),
            }
        }
        Ok(commit)
    }
}

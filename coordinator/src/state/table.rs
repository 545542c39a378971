//! Records that are stored a key each, with a note of which have changed.

use std::{
    borrow::Borrow,
    collections::{BTreeMap, BTreeSet},
    ops::Deref,
};

use bytes::Bytes;
use drover_proto::Result;

use crate::metadata::Change;

pub trait Record: prost::Message + Default {
    type Key: Ord + Clone;
    /// What the stored keys begin with.
    const PREFIX: &'static str;

    fn key(&self) -> Self::Key;

    /// The rest of the stored key. It must have no NUL.
    fn key_bytes(key: &Self::Key) -> Vec<u8>;
}

/// Implements [`Record`] for a type whose key is one field that can be displayed.
macro_rules! record {
    ($type:ty, $prefix:literal, $field:ident: $key:ty) => {
        impl $crate::state::table::Record for $type {
            type Key = $key;
            const PREFIX: &'static str = $prefix;

            fn key(&self) -> $key {
                self.$field.clone()
            }

            fn key_bytes(key: &$key) -> Vec<u8> {
                key.to_string().into()
            }
        }
    };
}
pub(crate) use record;

/// Reads like a `BTreeMap`.
pub struct Table<R: Record> {
    rows: BTreeMap<R::Key, R>,
    dirty: BTreeSet<R::Key>,
}

impl<R: Record> Default for Table<R> {
    fn default() -> Self {
        Self { rows: BTreeMap::new(), dirty: BTreeSet::new() }
    }
}

impl<R: Record> Deref for Table<R> {
    type Target = BTreeMap<R::Key, R>;

    fn deref(&self) -> &Self::Target {
        &self.rows
    }
}

impl<R: Record> Table<R> {
    pub fn insert(&mut self, record: R) {
        self.dirty.insert(record.key());
        self.rows.insert(record.key(), record);
    }

    /// The record will be written again, changed or not.
    pub fn edit<K: Ord + ?Sized>(&mut self, key: &K) -> Option<&mut R>
    where
        R::Key: Borrow<K>,
    {
        let record = self.rows.get_mut(key)?;
        self.dirty.insert(record.key());
        Some(record)
    }

    pub fn remove<K: Ord + ?Sized>(&mut self, key: &K) -> Option<R>
    where
        R::Key: Borrow<K>,
    {
        let (key, record) = self.rows.remove_entry(key)?;
        self.dirty.insert(key);
        Some(record)
    }

    /// The keys of the records that `matches`, for a caller that goes on to change the table.
    pub fn keys_where(&self, mut matches: impl FnMut(&R) -> bool) -> Vec<R::Key> {
        self.rows.values().filter(|record| matches(record)).map(R::key).collect()
    }

    pub fn remove_where(&mut self, matches: impl FnMut(&R) -> bool) {
        for key in self.keys_where(matches) {
            self.remove(&key);
        }
    }

    fn change(&self, key: &R::Key) -> Change {
        let value = self.rows.get(key).map(|record| record.encode_to_vec().into());
        Change { key: [R::PREFIX.as_bytes(), &R::key_bytes(key)].concat().into(), value }
    }
}

/// A part of the state that is kept under one prefix.
pub trait Stored {
    fn prefix(&self) -> &'static str;
    fn load(&mut self, key: &[u8], value: Bytes) -> Result<()>;
    fn is_dirty(&self) -> bool;
    /// Adds what has changed since the last call.
    fn take_changes(&mut self, changes: &mut Vec<Change>);
    /// Adds everything.
    fn export(&self, changes: &mut Vec<Change>);
}

impl<R: Record> Stored for Table<R> {
    fn prefix(&self) -> &'static str {
        R::PREFIX
    }

    fn load(&mut self, _: &[u8], value: Bytes) -> Result<()> {
        // From a slice, so that the record does not keep a whole page of the scan alive.
        let record = R::decode(&*value)?;
        self.rows.insert(record.key(), record);
        Ok(())
    }

    fn is_dirty(&self) -> bool {
        !self.dirty.is_empty()
    }

    fn take_changes(&mut self, changes: &mut Vec<Change>) {
        changes.extend(std::mem::take(&mut self.dirty).iter().map(|key| self.change(key)));
    }

    fn export(&self, changes: &mut Vec<Change>) {
        changes.extend(self.rows.keys().map(|key| self.change(key)));
    }
}

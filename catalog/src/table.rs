//! Records that are stored a key each, with the indexes that are derived from them.

use std::{
    borrow::Borrow,
    collections::BTreeSet,
    ops::{Bound, RangeBounds},
    sync::Arc,
};

use bytes::Bytes;
use drover_values::Name;
use imbl::{OrdMap, OrdSet};

use crate::{error::Corrupt, ids::*, log::Commit};

/// What a record is found by. Its stored form has no NUL.
pub trait Key: Ord + Clone + Send + Sync {
    fn to_stored(&self) -> Vec<u8>;
    fn from_stored(bytes: &[u8]) -> Option<Self>;
}

macro_rules! keys_stored_as_text {
    ($($type:ty),*) => {$(
        impl Key for $type {
            fn to_stored(&self) -> Vec<u8> {
                self.to_string().into()
            }

            fn from_stored(bytes: &[u8]) -> Option<Self> {
                str::from_utf8(bytes).ok()?.parse().ok()
            }
        }
    )*};
}

keys_stored_as_text!(String, u64, CollectionId, FailureId, LocationId, ReviewId, RuleId, TaskId, UploadId);

/// For a table of one record.
impl Key for () {
    fn to_stored(&self) -> Vec<u8> {
        Vec::new()
    }

    fn from_stored(bytes: &[u8]) -> Option<Self> {
        bytes.is_empty().then_some(())
    }
}

impl Key for Name {
    fn to_stored(&self) -> Vec<u8> {
        self.as_bytes().into()
    }

    fn from_stored(bytes: &[u8]) -> Option<Self> {
        Some(Self::unchecked(bytes))
    }
}

impl Key for Bytes {
    fn to_stored(&self) -> Vec<u8> {
        hex::encode(self).into()
    }

    fn from_stored(bytes: &[u8]) -> Option<Self> {
        hex::decode(bytes).ok().map(Self::from)
    }
}

/// The first part must have no slash.
impl<A: Key, B: Key> Key for (A, B) {
    fn to_stored(&self) -> Vec<u8> {
        [self.0.to_stored(), self.1.to_stored()].join(&b'/')
    }

    fn from_stored(bytes: &[u8]) -> Option<Self> {
        let slash = bytes.iter().position(|byte| *byte == b'/')?;
        Some((A::from_stored(&bytes[..slash])?, B::from_stored(&bytes[slash + 1..])?))
    }
}

/// Whether a record is entering its table or leaving it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    In,
    Out,
}

impl Direction {
    /// Adds `value` to the set or takes it out.
    pub fn mark<T: Ord + Clone>(self, set: &mut OrdSet<T>, value: T) {
        match self {
            Self::In => set.insert(value),
            Self::Out => set.remove(&value),
        };
    }

    /// Adds `amount` to the sum under `key` or takes it off. A sum of 0 is not kept.
    pub fn count<K: Ord + Clone>(self, sums: &mut OrdMap<K, u64>, key: K, amount: u64) {
        let before = sums.get(&key).copied().unwrap_or(0);
        let after = match self {
            Self::In => before.wrapping_add(amount),
            Self::Out => before.wrapping_sub(amount),
        };
        match after {
            0 => sums.remove(&key),
            _ => sums.insert(key, after),
        };
    }
}

pub trait Record: prost::Message + Default + Clone + PartialEq {
    type Key: Key;
    /// What is derived from all the records, or `()`. It must be as cheap to clone as an [`OrdSet`].
    type Index: Clone + Default + PartialEq + Send + Sync;
    /// What the stored keys begin with.
    const PREFIX: &'static str;

    fn key(&self) -> Self::Key;

    /// Adds this record's share to the index, or takes it out. It may depend on nothing but the record.
    fn index(&self, _index: &mut Self::Index, _direction: Direction) {}
}

#[derive(Clone)]
pub struct Table<R: Record> {
    records: OrdMap<R::Key, Arc<R>>,
    index: R::Index,
    /// The keys that the current transaction has changed.
    changed: BTreeSet<R::Key>,
}

impl<R: Record> Default for Table<R> {
    fn default() -> Self {
        Self { records: OrdMap::new(), index: R::Index::default(), changed: BTreeSet::new() }
    }
}

impl<R: Record> Table<R> {
    pub fn len(&self) -> usize {
        self.records.len()
    }

    pub fn is_empty(&self) -> bool {
        self.records.is_empty()
    }

    pub fn index(&self) -> &R::Index {
        &self.index
    }

    pub fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&R>
    where
        R::Key: Borrow<Q>,
    {
        self.records.get(key).map(Arc::as_ref)
    }

    pub fn contains<Q: Ord + ?Sized>(&self, key: &Q) -> bool
    where
        R::Key: Borrow<Q>,
    {
        self.records.contains_key(key)
    }

    /// In the order of their keys.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &R> {
        self.records.values().map(Arc::as_ref)
    }

    pub fn keys(&self) -> impl Iterator<Item = &R::Key> {
        self.records.keys()
    }

    pub fn range<B: RangeBounds<R::Key>>(&self, range: B) -> impl Iterator<Item = &R> + use<'_, R, B> {
        self.records.range(range).map(|(_, record)| record.as_ref())
    }

    /// The records after `key`, or with `None` all.
    pub fn after(&self, key: Option<R::Key>) -> impl Iterator<Item = &R> {
        self.range((key.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded))
    }

    /// The keys of the records that `matches`, for a caller that goes on to change the table.
    pub fn keys_where(&self, mut matches: impl FnMut(&R) -> bool) -> Vec<R::Key> {
        self.iter().filter(|record| matches(record)).map(R::key).collect()
    }

    /// Adds a record or replaces the one with its key. One that is there already changes nothing.
    pub fn insert(&mut self, record: R) {
        let key = record.key();
        if self.get(&key) != Some(&record) {
            self.set(&key, Some(record));
            self.changed.insert(key);
        }
    }

    /// Changes a record, if there is one. `change` must leave its key as it is.
    pub fn update<Q: Ord + ?Sized, T>(&mut self, key: &Q, change: impl FnOnce(&mut R) -> T) -> Option<T>
    where
        R::Key: Borrow<Q>,
    {
        let mut record = self.get(key)?.clone();
        let result = change(&mut record);
        self.insert(record);
        Some(result)
    }

    pub fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<Arc<R>>
    where
        R::Key: Borrow<Q>,
    {
        let key = self.get(key)?.key();
        let removed = self.set(&key, None);
        self.changed.insert(key);
        removed
    }

    pub fn remove_where(&mut self, matches: impl FnMut(&R) -> bool) {
        for key in self.keys_where(matches) {
            self.remove(&key);
        }
    }

    /// Removes the first records, at most `count` of them.
    pub fn remove_first(&mut self, count: usize) {
        let keys: Vec<_> = self.keys().take(count).cloned().collect();
        for key in keys {
            self.remove(&key);
        }
    }

    /// Every change goes through this, on the leader and on a standby.
    fn set(&mut self, key: &R::Key, record: Option<R>) -> Option<Arc<R>> {
        let new = record.map(Arc::new);
        let old = match &new {
            Some(new) => self.records.insert(key.clone(), new.clone()),
            None => self.records.remove(key),
        };
        if let Some(old) = &old {
            old.index(&mut self.index, Direction::Out);
        }
        if let Some(new) = &new {
            new.index(&mut self.index, Direction::In);
        }
        old
    }

    fn stored_key(key: &R::Key) -> Bytes {
        [R::PREFIX.as_bytes(), &key.to_stored()].concat().into()
    }
}

/// A table of one record reads as the default until that is set.
impl<R: Record<Key = ()>> Table<R> {
    pub fn value(&self) -> R {
        self.get(&()).cloned().unwrap_or_default()
    }

    pub fn update_value<T>(&mut self, change: impl FnOnce(&mut R) -> T) -> T {
        let mut record = self.value();
        let result = change(&mut record);
        self.insert(record);
        result
    }
}

/// A table of any kind of record, as the log and checkpoints see it.
pub trait StoredTable {
    fn prefix(&self) -> &'static str;

    /// Sets the record under a stored key, or with `None` removes it. That is not logged.
    fn apply(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<(), Corrupt>;

    /// Adds what the current transaction has changed to its commit.
    fn take_changes(&mut self, commit: &mut Commit);

    /// Every record, by its stored key.
    fn export(&self) -> Box<dyn Iterator<Item = (Bytes, Bytes)> + '_>;

    /// Whether its index equals a recomputation.
    fn is_consistent(&self) -> bool;
}

impl<R: Record> StoredTable for Table<R> {
    fn prefix(&self) -> &'static str {
        R::PREFIX
    }

    fn apply(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<(), Corrupt> {
        let key = key.strip_prefix(R::PREFIX.as_bytes()).and_then(R::Key::from_stored);
        let key = key.ok_or_else(|| Corrupt::new("the key is malformed"))?;
        let record = value.map(R::decode).transpose()?;
        if record.as_ref().is_some_and(|record| record.key() != key) {
            return Err(Corrupt::new("the record belongs under another key"));
        }
        self.set(&key, record);
        Ok(())
    }

    fn take_changes(&mut self, commit: &mut Commit) {
        for key in std::mem::take(&mut self.changed) {
            let value = self.get(&key).map(|record| record.encode_to_vec().into());
            commit.set_record(Self::stored_key(&key), value);
        }
    }

    fn export(&self) -> Box<dyn Iterator<Item = (Bytes, Bytes)> + '_> {
        Box::new(self.records.iter().map(|(key, record)| (Self::stored_key(key), record.encode_to_vec().into())))
    }

    fn is_consistent(&self) -> bool {
        let mut index = R::Index::default();
        for record in self.iter() {
            record.index(&mut index, Direction::In);
        }
        index == self.index
    }
}

/// Implements [`Record`] for a type with no index, whose key is one field or which is the only record of its table.
#[macro_export]
macro_rules! record {
    ($type:ty, $prefix:literal) => {
        impl $crate::Record for $type {
            type Key = ();
            type Index = ();
            const PREFIX: &'static str = $prefix;

            fn key(&self) {}
        }
    };
    ($type:ty, $prefix:literal, $field:ident: $key:ty) => {
        impl $crate::Record for $type {
            type Key = $key;
            type Index = ();
            const PREFIX: &'static str = $prefix;

            fn key(&self) -> $key {
                self.$field.clone()
            }
        }
    };
}

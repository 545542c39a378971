//! Finds slices by their digest, in bounded memory.
//!
//! A table keyed by digest would make every small file rewrite a page of its own. So each slice gets a hint instead:
//! 48 bits of its digest, and its id. New hints gather in memory. Once there is a whole generation of them, they are
//! merged into the buckets on disk in order, a part with each commit, so that many share each page that is written.
//! The hints in memory need no log, since a start reads them back from the newest slices.
//!
//! A hint may be wrong or out of date, so its slice has the last word. Hints of deleted packs are dropped when their
//! bucket is next written.

use std::{collections::BTreeSet, ops::Range};

use drover_proto::Digest;
use redb::{ReadableTable, Table};

use super::rows::{DbResult, Slice, SliceId, StoredSlice, Summary};

/// A stored hint is its fingerprint and its slice's id, little-endian.
const STORED_HINT_BYTES: usize = 12;

/// A bucket in bits 32 to 47, and below that a fingerprint.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Key(u64);

impl Key {
    fn bucket(self) -> u16 {
        (self.0 >> 32) as u16
    }

    fn fingerprint(self) -> u32 {
        self.0 as u32
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Hint {
    key: Key,
    slice: SliceId,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct StoredHint {
    fingerprint: u32,
    slice: SliceId,
}

fn decode_bucket(bucket: &[u8]) -> impl Iterator<Item = StoredHint> {
    bucket.as_chunks::<STORED_HINT_BYTES>().0.iter().map(|&[a, b, c, d, slice @ ..]| StoredHint {
        fingerprint: u32::from_le_bytes([a, b, c, d]),
        slice: u64::from_le_bytes(slice),
    })
}

fn encode_bucket(hints: &[StoredHint]) -> Vec<u8> {
    let mut bucket = Vec::with_capacity(hints.len() * STORED_HINT_BYTES);
    for hint in hints {
        bucket.extend(hint.fingerprint.to_le_bytes());
        bucket.extend(hint.slice.to_le_bytes());
    }
    bucket
}

/// Hints that are on their way to the disk.
struct Generation {
    /// In order.
    hints: Vec<Hint>,
    /// How many of them are on disk.
    stored: usize,
    /// It has the hints of all slices below this that no earlier generation had.
    end: SliceId,
    /// The slices below `end` that existed when it was closed, in order.
    existing: Vec<Range<SliceId>>,
}

impl Generation {
    fn may_exist(&self, slice: SliceId) -> bool {
        let after = self.existing.partition_point(|range| range.end <= slice);
        slice >= self.end || self.existing.get(after).is_some_and(|range| range.contains(&slice))
    }
}

/// The hints that are in memory: at most one and a half generations.
pub struct Hints {
    multiplier: u64,
    generation_size: usize,
    recent: BTreeSet<Hint>,
    closed: Option<Generation>,
    /// The hints of slices below this are only on disk.
    stored_below: SliceId,
}

/// Where to look for the slices of one digest.
pub struct Search {
    digest: Digest,
    key: Key,
    /// From the hints in memory.
    recent: Vec<SliceId>,
}

impl Hints {
    pub fn load(
        slices: &impl ReadableTable<SliceId, StoredSlice<'static>>,
        summary: &Summary,
        generation_size: usize,
    ) -> DbResult<Self> {
        let mut hints = Self {
            multiplier: summary.hint_seed | 1,
            generation_size,
            recent: BTreeSet::new(),
            closed: None,
            stored_below: summary.hints_stored_below,
        };
        for row in slices.range(summary.hints_stored_below..)? {
            let (id, stored) = row?;
            hints.add(&Slice::from_row(id.value(), stored.value())?);
        }
        Ok(hints)
    }

    /// The multiplier is random, so that nobody can choose contents that all fall into one bucket.
    fn key(&self, digest: &Digest) -> Key {
        let head = digest.hash().first_chunk().copied().map_or(0, u64::from_le_bytes);
        Key(head.wrapping_mul(self.multiplier) >> 16)
    }

    /// Called before the slice is committed, so that no reader sees a slice that has no hint.
    pub fn add(&mut self, slice: &Slice) {
        self.recent.insert(Hint { key: self.key(&slice.digest), slice: slice.id });
    }

    pub fn search(&self, digest: &Digest) -> Search {
        let key = self.key(digest);
        let first = Hint { key, slice: 0 };
        let closed = self.closed.as_ref().map_or(&[][..], |generation| &generation.hints);
        let closed = &closed[closed.partition_point(|hint| *hint < first)..];
        let older = closed.iter().take_while(|hint| hint.key == key);
        let newer = self.recent.range(first..).take_while(|hint| hint.key == key);
        Search { digest: *digest, key, recent: older.chain(newer).map(|hint| hint.slice).collect() }
    }

    /// Whether every hint is either in memory or in a transaction that has this summary.
    pub fn complete(&self, summary: &Summary) -> bool {
        self.stored_below <= summary.hints_stored_below
    }

    pub fn is_generation_full(&self) -> bool {
        self.closed.is_none() && self.recent.len() >= self.generation_size
    }

    pub fn has_closed_generation(&self) -> bool {
        self.closed.is_some()
    }

    /// Starts the recent hints on their way to the disk. `existing` has the slices of every pack.
    pub fn close_generation(&mut self, end: SliceId, mut existing: Vec<Range<SliceId>>) {
        existing.sort_unstable_by_key(|range| (range.start, range.end));
        let hints = std::mem::take(&mut self.recent).into_iter().collect();
        self.closed = Some(Generation { hints, stored: 0, end, existing });
    }

    /// Writes the next `count` hints of the closed generation, and the others of their buckets. Returns how many it
    /// wrote, for [`Hints::confirm_stored`].
    pub fn store(&self, buckets: &mut Table<u16, &[u8]>, summary: &mut Summary, count: usize) -> DbResult<usize> {
        let Some(generation) = &self.closed else { return Ok(0) };
        let waiting = &generation.hints[generation.stored..];
        let mut written = 0;
        for new in waiting.chunk_by(|one, next| one.key.bucket() == next.key.bucket()) {
            if written >= count {
                return Ok(written);
            }
            let number = new[0].key.bucket();
            let mut hints: Vec<_> = match buckets.get(number)? {
                Some(bucket) => decode_bucket(bucket.value()).collect(),
                None => Vec::new(),
            };
            hints.extend(new.iter().map(|hint| StoredHint { fingerprint: hint.key.fingerprint(), slice: hint.slice }));
            hints.retain(|hint| generation.may_exist(hint.slice));
            // After a restart, the hints of an unfinished generation are written again.
            hints.sort();
            hints.dedup();
            buckets.insert(number, &*encode_bucket(&hints))?;
            written += new.len();
        }
        summary.hints_stored_below = generation.end;
        Ok(written)
    }

    /// Notes that the transaction in which [`Hints::store`] wrote so many has committed.
    pub fn confirm_stored(&mut self, count: usize) {
        let Some(generation) = &mut self.closed else { return };
        generation.stored += count;
        if generation.stored == generation.hints.len() {
            self.stored_below = generation.end;
            self.closed = None;
        }
    }

    #[cfg(test)]
    pub fn count_in_memory(&self) -> usize {
        self.recent.len() + self.closed.as_ref().map_or(0, |generation| generation.hints.len())
    }
}

impl Search {
    /// The digest's slices whose hints are in memory, live or dead, oldest first.
    pub fn recent_slices(&self, slices: &impl ReadableTable<SliceId, StoredSlice<'static>>) -> DbResult<Vec<Slice>> {
        self.check(&self.recent, slices)
    }

    /// All of the digest's slices, live or dead, oldest first.
    pub fn all_slices(
        &self,
        buckets: &impl ReadableTable<u16, &'static [u8]>,
        slices: &impl ReadableTable<SliceId, StoredSlice<'static>>,
    ) -> DbResult<Vec<Slice>> {
        let mut ids = self.recent.clone();
        if let Some(bucket) = buckets.get(self.key.bucket())? {
            let matching = decode_bucket(bucket.value()).filter(|hint| hint.fingerprint == self.key.fingerprint());
            ids.extend(matching.map(|hint| hint.slice));
        }
        ids.sort_unstable();
        ids.dedup();
        self.check(&ids, slices)
    }

    /// The digest's newest live slice.
    pub fn live_slice(
        &self,
        buckets: &impl ReadableTable<u16, &'static [u8]>,
        slices: &impl ReadableTable<SliceId, StoredSlice<'static>>,
    ) -> DbResult<Option<Slice>> {
        match self.recent_slices(slices)?.into_iter().rfind(Slice::is_live) {
            Some(slice) => Ok(Some(slice)),
            None => Ok(self.all_slices(buckets, slices)?.into_iter().rfind(Slice::is_live)),
        }
    }

    fn check(
        &self,
        ids: &[SliceId],
        slices: &impl ReadableTable<SliceId, StoredSlice<'static>>,
    ) -> DbResult<Vec<Slice>> {
        let mut found = Vec::new();
        for id in ids {
            found.extend(Slice::get(slices, *id)?.filter(|slice| slice.digest == self.digest));
        }
        Ok(found)
    }
}

//! Checkpoints: the records and shards as of one commit, so that the log before it can go.
//!
//! A checkpoint writes only what has changed since the last, in many transactions, while the log grows. If it is cut
//! short, the store has some old values and some new. That is harmless: the log is trimmed only after a whole
//! checkpoint, and applying it sets every value that could be either.

use bytes::Bytes;
use drover_catalog::{Catalog, Commit, ids::CommitNumber, shard_key};
use drover_crashpoint::crash_point;
use drover_proto::{Fault, Result};
use drover_values::Name;
use imbl::OrdMap;
use prost::Message;

use super::{
    Change, Fetch, Pages,
    fence::{Authority, Batch, Fence},
    layout::{CHECKPOINT_KEY, Checkpoint, Head, LOG_PREFIX, Point, log_key, state_key},
    long_values::{self, StoredParts},
};

/// A shorter log is not worth a checkpoint.
const LEAST_LOG_BYTES: usize = 256 << 10;
/// A longer log takes too long to apply at a start, and too much of etcd.
const MOST_LOG_BYTES: usize = 256 << 20;
/// Between the two, a checkpoint writes at most this many bytes of shards for each byte of the log.
const AMPLIFICATION: usize = 2;

#[derive(Clone)]
struct RecordChange {
    commit: CommitNumber,
    value: Option<Bytes>,
}

/// What the log has and the checkpoint lacks. Shards know by themselves whether they have changed.
#[derive(Clone, Default)]
pub struct Unsaved {
    /// The commit of the last whole checkpoint.
    saved: CommitNumber,
    records: OrdMap<Bytes, RecordChange>,
    merged_shards: OrdMap<Name, CommitNumber>,
    /// How much each commit took in the log.
    sizes: OrdMap<CommitNumber, usize>,
    log_bytes: usize,
}

impl Unsaved {
    pub fn after(saved: CommitNumber) -> Self {
        Self { saved, ..Self::default() }
    }

    /// Notes a commit that is in the log.
    pub fn add(&mut self, commit: &Commit, log_bytes: usize) {
        let number = commit.number();
        if number <= self.saved {
            return;
        }
        for (key, value) in commit.records() {
            self.records.insert(key.clone(), RecordChange { commit: number, value: value.cloned() });
        }
        for start in commit.merged_shards() {
            self.merged_shards.insert(start.clone(), number);
        }
        *self.sizes.entry(number).or_default() += log_bytes;
        self.log_bytes += log_bytes;
    }

    /// Forgets what a checkpoint as of `saved` has.
    pub fn mark_saved(&mut self, saved: CommitNumber) {
        if saved <= self.saved {
            return;
        }
        let Self { records, merged_shards, sizes, .. } = std::mem::replace(self, Self::after(saved));
        self.records = records.into_iter().filter(|(_, change)| change.commit > saved).collect();
        self.merged_shards = merged_shards.into_iter().filter(|(_, commit)| *commit > saved).collect();
        self.sizes = sizes.into_iter().filter(|(commit, _)| *commit > saved).collect();
        self.log_bytes = self.sizes.values().sum();
    }

    pub fn has_record_under(&self, prefix: &str) -> bool {
        self.records.get_next(prefix.as_bytes()).is_some_and(|(key, _)| key.starts_with(prefix.as_bytes()))
    }

    pub fn saved(&self) -> CommitNumber {
        self.saved
    }

    /// The first checkpoint is due at once, because coordinators look in it for the cluster's id.
    pub fn is_checkpoint_due(&self, catalog: &Catalog) -> bool {
        if self.saved == CommitNumber::default() {
            return self.log_bytes > 0;
        }
        self.log_bytes >= MOST_LOG_BYTES
            || (self.log_bytes >= LEAST_LOG_BYTES
                && self.log_bytes * AMPLIFICATION >= catalog.bytes_changed_since(self.saved))
    }
}

/// Writes checkpoints and trims the log, for one term.
pub struct CheckpointWriter {
    authority: Authority,
    fence: Fence,
    stored: Checkpoint,
    batch: Batch,
}

impl CheckpointWriter {
    pub async fn open(authority: Authority) -> Result<Self> {
        let fence = Fence::open(authority.clone(), CHECKPOINT_KEY).await?;
        let stored = Checkpoint::parse(fence.value())?;
        Ok(Self { authority, fence, stored, batch: Batch::default() })
    }

    /// Makes it usable again after an error, by finding out whether that write has happened.
    pub async fn reopen(&mut self) -> Result<()> {
        *self = Self::open(self.authority.clone()).await?;
        Ok(())
    }

    /// The last whole checkpoint.
    pub fn stored(&self) -> Checkpoint {
        self.stored
    }

    /// Brings the checkpoint up to `point` in the log. `catalog` and `unsaved` must be as of that point.
    pub async fn write(&mut self, catalog: Catalog, unsaved: Unsaved, point: Point) -> Result<()> {
        // An etcd that is restored from a snapshot has the leader's key again, and may have this checkpoint's too.
        if Head::read(&*self.authority.store).await?.end.position < point.position {
            return Err(Fault::unavailable("the metadata has gone back to an earlier state"));
        }
        let commit = catalog.last_commit();
        let mut parts = StoredParts::list(&*self.authority.store).await?;
        // The shards go first: `catalog` keeps a second copy in memory of each one that changes meanwhile.
        self.write_shards(catalog, &unsaved, &mut parts).await?;
        for (key, change) in unsaved.records {
            self.set(&key, change.value, &mut parts).await?;
        }
        self.flush().await?;
        for key in parts.into_outdated() {
            self.push(Change::delete(key)).await?;
        }
        self.flush().await?;
        crash_point("checkpoint.written");
        self.transact(Checkpoint { point, commit, ..self.stored }, Vec::new()).await
    }

    async fn write_shards(&mut self, catalog: Catalog, unsaved: &Unsaved, parts: &mut StoredParts) -> Result<()> {
        // In this order, every stored shard reaches at least to the next one, wherever the writing stops.
        let changed: Vec<_> = catalog.shards_changed_since(Some(unsaved.saved)).rev().collect();
        for start in changed {
            let (key, value) = catalog.stored_shard(start);
            self.set(&key, Some(value), parts).await?;
        }
        for start in unsaved.merged_shards.keys() {
            if !catalog.has_shard_at(start) {
                self.set(&shard_key(start), None, parts).await?;
            }
        }
        Ok(())
    }

    /// Sets or deletes one record.
    async fn set(&mut self, key: &[u8], value: Option<Bytes>, parts: &mut StoredParts) -> Result<()> {
        parts.note_replaced(key, value.as_deref());
        match value {
            Some(value) => self.put(key, value).await,
            None => self.push(Change::delete(state_key(key))).await,
        }
    }

    pub(super) async fn put(&mut self, key: &[u8], value: Bytes) -> Result<()> {
        for change in long_values::to_changes(key, value) {
            self.push(change).await?;
        }
        Ok(())
    }

    /// Deletes the log up to `position`, which must be that of a whole checkpoint.
    pub async fn trim_log(&mut self, position: u64) -> Result<()> {
        self.delete_between(LOG_PREFIX.as_bytes(), &log_key(position + 1)).await
    }

    pub(super) async fn delete_under(&mut self, prefix: &str) -> Result<()> {
        self.delete_between(prefix.as_bytes(), &[prefix.as_bytes(), b"\xff"].concat()).await
    }

    async fn delete_between(&mut self, from: &[u8], to: &[u8]) -> Result<()> {
        let store = self.authority.store.clone();
        let mut pages = Pages::between(&*store, from, to, Fetch::KeysOnly);
        while let Some(pairs) = pages.next().await? {
            for (key, _) in pairs {
                self.push(Change::delete(key)).await?;
            }
        }
        self.flush().await
    }

    async fn push(&mut self, change: Change) -> Result<()> {
        if let Some(changes) = self.batch.push(change) {
            self.transact(self.stored, changes).await?;
            crash_point("checkpoint.partial");
        }
        Ok(())
    }

    pub(super) async fn flush(&mut self) -> Result<()> {
        let changes = self.batch.take();
        if changes.is_empty() { Ok(()) } else { self.transact(self.stored, changes).await }
    }

    pub(super) async fn transact(&mut self, checkpoint: Checkpoint, changes: Vec<Change>) -> Result<()> {
        let next = Checkpoint { writes: self.stored.writes + 1, ..checkpoint };
        self.fence.transact(next.encode_to_vec().into(), changes).await?;
        self.stored = next;
        Ok(())
    }
}

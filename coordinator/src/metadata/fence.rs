//! Writes that only the leader can make, and that apply once however often they are sent.
//!
//! Every transaction is guarded by the leader's leased key, so a deposed leader writes nothing. It is also guarded by a
//! key that each transaction changes. So one whose answer was lost can be repeated, and one that arrives late is refused.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering},
};

use bytes::Bytes;
use drover_background::Backoff;
use drover_proto::{Fault, Result};

use super::{Change, MAX_OPERATIONS, Metadata, layout::LEADER_KEY};

/// A transaction of this size holds up the small ones behind it for a few milliseconds. The simulation has small
/// ones, so that its commits and records come in parts too.
pub const BATCH_BYTES: usize = if cfg!(test) { 400 } else { 512 << 10 };
/// About what etcd keeps for a key beside its bytes.
pub const KEY_OVERHEAD: usize = 100;

/// The right to write, for one term.
#[derive(Clone)]
pub struct Authority {
    pub store: Arc<dyn Metadata>,
    /// The value of the leader's key.
    leader: Bytes,
    uncompacted_bytes: Arc<AtomicUsize>,
}

impl Authority {
    /// For whoever holds the leader's key with the value `leader`.
    pub fn new(store: Arc<dyn Metadata>, leader: Bytes) -> Self {
        Self { store, leader, uncompacted_bytes: Arc::default() }
    }

    pub fn leader(&self) -> &Bytes {
        &self.leader
    }

    /// Whether more than `bytes` have been written since this last returned true.
    pub fn has_written(&self, bytes: usize) -> bool {
        let restart = |written: usize| (written > bytes).then_some(0);
        self.uncompacted_bytes.fetch_update(Ordering::Relaxed, Ordering::Relaxed, restart).is_ok()
    }
}

/// A sequence of transactions, each of which changes one key.
pub struct Fence {
    authority: Authority,
    key: &'static [u8],
    value: Option<Bytes>,
}

impl Fence {
    pub async fn open(authority: Authority, key: &'static [u8]) -> Result<Self> {
        let value = authority.store.get(key).await?;
        Ok(Self { authority, key, value })
    }

    pub fn value(&self) -> Option<&[u8]> {
        self.value.as_deref()
    }

    /// Applies `changes` and sets the key to `next`, which it has never had. It waits out an outage, so the caller
    /// bounds it by the lease. After an error the fence must not be used again.
    pub async fn transact(&mut self, next: Bytes, mut changes: Vec<Change>) -> Result<()> {
        let Authority { store, leader, uncompacted_bytes } = &self.authority;
        changes.push(Change::put(self.key, next.clone()));
        let guards = [(LEADER_KEY, Some(&leader[..])), (self.key, self.value.as_deref())];
        let mut backoff = Backoff::default();
        let mut is_in_doubt = false;
        loop {
            let attempt = async {
                let is_done = store.commit(&guards, &changes).await?;
                Ok::<_, Fault>(is_done || (is_in_doubt && store.get(self.key).await?.as_ref() == Some(&next)))
            };
            match attempt.await {
                Ok(true) => break,
                Ok(false) => return Err(Fault::unavailable("another coordinator has taken the lead")),
                Err(fault) if fault.is_transient() => tracing::warn!("a commit failed and will be repeated: {fault}"),
                Err(fault) => return Err(fault),
            }
            is_in_doubt = true;
            store.pause(backoff.next_pause()).await;
        }
        let written = changes.iter().map(|change| change.size() + KEY_OVERHEAD).sum();
        uncompacted_bytes.fetch_add(written, Ordering::Relaxed);
        self.value = Some(next);
        Ok(())
    }
}

/// Gathers changes until they fill a transaction.
#[derive(Default)]
pub struct Batch {
    changes: Vec<Change>,
    bytes: usize,
}

impl Batch {
    /// Adds a change of at most [`BATCH_BYTES`] and a key. Returns the changes once they are enough.
    pub fn push(&mut self, change: Change) -> Option<Vec<Change>> {
        self.bytes += change.size();
        self.changes.push(change);
        let is_full = self.changes.len() == MAX_OPERATIONS - 1 || self.bytes >= BATCH_BYTES;
        is_full.then(|| self.take())
    }

    pub fn take(&mut self) -> Vec<Change> {
        std::mem::take(self).changes
    }
}

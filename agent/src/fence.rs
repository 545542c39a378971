//! Keeps the making and the deleting of one copy apart, within this process and across time.
//!
//! Whoever works on a copy claims its id. Deleting it leaves a tombstone, and a copy with a tombstone is never made.
//! So an order or an upload that was held up cannot bring back what has been collected.

use std::{
    collections::HashSet,
    sync::Arc,
    time::{Duration, Instant},
};

use drover_proto::{Fault, Result, units::Time};
use parking_lot::{Condvar, Mutex};
use redb::{ReadTransaction, ReadableTable, TableDefinition, WriteTransaction};

/// From the first id of a run to its last, and when it was deleted. Runs do not overlap.
const TOMBSTONES: TableDefinition<u64, (u64, i64)> = TableDefinition::new("tombstones");
/// Far longer than any ticket or order lives.
const TOMBSTONE_MILLIS: i64 = 7 * 86_400_000;
const CLAIM_PATIENCE: Duration = Duration::from_secs(3);

/// The ids that are being worked on.
#[derive(Default)]
pub struct Claims {
    taken: Mutex<HashSet<u64>>,
    released: Condvar,
}

/// Releases its ids when it is dropped.
pub struct Claim {
    claims: Arc<Claims>,
    ids: Vec<u64>,
}

impl Claim {
    /// In the order in which they were asked for.
    pub fn ids(&self) -> &[u64] {
        &self.ids
    }
}

pub fn busy() -> Fault {
    Fault::unavailable("another transfer is still working on the same copy")
}

impl Claims {
    /// Claims those of `ids` that are free, after waiting a little for them all to be. It blocks.
    pub fn take_free(self: &Arc<Self>, ids: &[u64]) -> Claim {
        let mut taken = self.taken.lock();
        self.released.wait_while_until(
            &mut taken,
            |taken| ids.iter().any(|id| taken.contains(id)),
            Instant::now() + CLAIM_PATIENCE,
        );
        self.claim(&mut taken, ids)
    }

    /// Claims those of `ids` that are free, without waiting.
    pub fn take_free_now(self: &Arc<Self>, ids: &[u64]) -> Claim {
        self.claim(&mut self.taken.lock(), ids)
    }

    fn claim(self: &Arc<Self>, taken: &mut HashSet<u64>, ids: &[u64]) -> Claim {
        let mut claimed = Vec::with_capacity(ids.len());
        for id in ids {
            if taken.insert(*id) {
                claimed.push(*id);
            }
        }
        Claim { claims: self.clone(), ids: claimed }
    }

    /// Claims all of `ids`, or fails if some stay taken. It blocks.
    pub fn take_all(self: &Arc<Self>, ids: &[u64]) -> Result<Claim> {
        let claim = self.take_free(ids);
        if claim.ids.len() == ids.len() { Ok(claim) } else { Err(busy()) }
    }

    pub fn is_taken(&self, id: u64) -> bool {
        self.taken.lock().contains(&id)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut taken = self.claims.taken.lock();
        for id in &self.ids {
            taken.remove(id);
        }
        self.claims.released.notify_all();
    }
}

fn covers(table: &impl ReadableTable<u64, (u64, i64)>, id: u64) -> Result<bool, redb::Error> {
    let Some((_, run)) = table.range(..=id)?.next_back().transpose()? else { return Ok(false) };
    let (last_id, _deleted_at) = run.value();
    Ok(last_id >= id)
}

pub fn add_tombstones(transaction: &WriteTransaction, ids: &[u64]) -> Result<(), redb::Error> {
    let mut table = transaction.open_table(TOMBSTONES)?;
    let mut fresh = Vec::with_capacity(ids.len());
    for id in ids {
        if !covers(&table, *id)? {
            fresh.push(*id);
        }
    }
    fresh.sort_unstable();
    for run in fresh.chunk_by(|id, next| next - id <= 1) {
        table.insert(run[0], (run[run.len() - 1], Time::now().0))?;
    }
    Ok(())
}

/// For each id, whether it has been deleted.
pub fn have_tombstones(transaction: &ReadTransaction, ids: &[u64]) -> Result<Vec<bool>, redb::Error> {
    let table = transaction.open_table(TOMBSTONES)?;
    ids.iter().map(|id| covers(&table, *id)).collect()
}

/// Drops old tombstones, and makes the table if there is none.
pub fn prune_tombstones(transaction: &WriteTransaction) -> Result<(), redb::Error> {
    let oldest = Time::now().0 - TOMBSTONE_MILLIS;
    Ok(transaction.open_table(TOMBSTONES)?.retain(|_, (_, deleted)| deleted > oldest)?)
}

pub fn cancelled() -> Fault {
    Fault::aborted("the copy has been cancelled")
}

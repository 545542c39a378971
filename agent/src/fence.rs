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

#[derive(Default)]
pub struct Claims {
    taken: Mutex<HashSet<u64>>,
    released: Condvar,
}

/// Releases its ids when it is dropped.
pub struct Claim {
    claims: Arc<Claims>,
    pub ids: Vec<u64>,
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
        Claim { claims: self.clone(), ids: ids.iter().copied().filter(|id| taken.insert(*id)).collect() }
    }

    pub fn take_all(self: &Arc<Self>, ids: &[u64]) -> Result<Claim> {
        Some(self.take_free(ids)).filter(|claim| claim.ids.len() == ids.len()).ok_or_else(busy)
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
    Ok(table.range(..=id)?.next_back().transpose()?.is_some_and(|(_, run)| run.value().0 >= id))
}

pub fn bury(transaction: &WriteTransaction, ids: &[u64]) -> Result<(), redb::Error> {
    let mut table = transaction.open_table(TOMBSTONES)?;
    let mut fresh = Vec::with_capacity(ids.len());
    for id in ids {
        fresh.extend((!covers(&table, *id)?).then_some(*id));
    }
    fresh.sort_unstable();
    for run in fresh.chunk_by(|a, b| b - a <= 1) {
        table.insert(run[0], (run[run.len() - 1], Time::now().0))?;
    }
    Ok(())
}

/// For each id, whether it has been deleted.
pub fn buried(transaction: &ReadTransaction, ids: &[u64]) -> Result<Vec<bool>, redb::Error> {
    let table = transaction.open_table(TOMBSTONES)?;
    ids.iter().map(|id| covers(&table, *id)).collect()
}

/// Drops old tombstones, and makes the table if there is none.
pub fn prune(transaction: &WriteTransaction) -> Result<(), redb::Error> {
    let oldest = Time::now().0 - TOMBSTONE_MILLIS;
    Ok(transaction.open_table(TOMBSTONES)?.retain(|_, (_, deleted)| deleted > oldest)?)
}

pub fn cancelled() -> Fault {
    Fault::aborted("the copy has been cancelled")
}

//! Reads the index. Each call sees it as of one commit.

use std::ops::RangeBounds;

use drover_proto::{Digest, Result};
use redb::{ReadTransaction, ReadableTable};

use super::{Index, PACK_IDS, rows::*};
use crate::{fence, store::Item};

/// Where a packed content is.
#[derive(Clone, Copy)]
pub struct Location {
    pub slice: Slice,
    pub pack: Pack,
}

/// What the index knows of a copy's id.
#[derive(Clone, Copy)]
pub struct CopyState {
    pub record: Option<Record>,
    pub has_tombstone: bool,
}

impl Index {
    /// For each digest, its live slice.
    pub fn locate(&self, digests: &[Digest]) -> Result<Vec<Option<Location>>> {
        if digests.is_empty() {
            return Ok(Vec::new());
        }
        loop {
            if let Some(locations) = self.read(|transaction| self.try_locate(transaction, digests))? {
                return Ok(locations);
            }
        }
    }

    /// Gives `None` if hints that the transaction is too old to see have left memory meanwhile.
    fn try_locate(&self, transaction: &ReadTransaction, digests: &[Digest]) -> DbResult<Option<Vec<Option<Location>>>> {
        let slices = transaction.open_table(SLICES)?;
        let buckets = transaction.open_table(HINTS)?;
        let packs = transaction.open_table(PACKS)?;
        let mut locations: Vec<Option<Location>> = Vec::with_capacity(digests.len());
        for digest in digests {
            let previous = locations.last().copied().flatten();
            // Contents are mostly asked for in the order in which they were written.
            let neighbour = match previous {
                Some(previous) => Slice::get(&slices, previous.slice.id + 1)?,
                None => None,
            };
            let slice = match neighbour {
                Some(slice) if slice.digest == *digest && slice.is_live() => Some(slice),
                _ => {
                    let search = self.hints.read().search(digest);
                    search.live_slice(&buckets, &slices)?
                }
            };
            locations.push(match (slice, previous) {
                (Some(slice), Some(Location { pack, .. })) if pack.id == slice.pack => Some(Location { slice, pack }),
                (Some(slice), _) => Some(Location { slice, pack: Pack::get(&packs, slice.pack)? }),
                (None, _) => None,
            });
        }
        let summary = Summary::get(&transaction.open_table(SUMMARY)?)?;
        Ok(self.hints.read().complete(&summary).then_some(locations))
    }

    pub fn record(&self, id: u64) -> Result<Option<Record>> {
        self.read(|transaction| Record::get(&transaction.open_table(RECORDS)?, id))
    }

    pub fn records(&self, ids: &[u64]) -> Result<Vec<Option<Record>>> {
        self.read(|transaction| {
            let records = transaction.open_table(RECORDS)?;
            ids.iter().map(|id| Record::get(&records, *id)).collect()
        })
    }

    pub fn copy_states(&self, ids: &[u64]) -> Result<Vec<CopyState>> {
        self.read(|transaction| {
            let records = transaction.open_table(RECORDS)?;
            let mut states = Vec::with_capacity(ids.len());
            for (id, has_tombstone) in ids.iter().zip(fence::have_tombstones(transaction, ids)?) {
                states.push(CopyState { record: Record::get(&records, *id)?, has_tombstone });
            }
            Ok(states)
        })
    }

    /// Up to `most` records, from the id `first` on.
    pub fn records_from(&self, first: u64, most: usize) -> Result<Vec<Record>> {
        self.read(|transaction| Record::page(&transaction.open_table(RECORDS)?, first, most))
    }

    /// The intents that there are for these ids.
    pub fn intents_of(&self, ids: &[u64]) -> Result<Vec<Item>> {
        self.read(|transaction| {
            let intents = transaction.open_table(INTENTS)?;
            let mut items = Vec::new();
            for id in ids {
                if let Some(row) = intents.get(id)? {
                    items.push(intent_from_row(*id, row.value())?);
                }
            }
            Ok(items)
        })
    }

    /// The ids of up to `most` intents, from `first` on.
    pub fn intent_ids_from(&self, first: u64, most: usize) -> Result<Vec<u64>> {
        self.read(|transaction| first_keys(&transaction.open_table(INTENTS)?, first.., most))
    }

    /// The first `most` of the ids in `first..end` that have an intent or a record, in order.
    pub fn known_ids(&self, first: u64, end: u64, most: usize) -> Result<Vec<u64>> {
        self.read(|transaction| {
            let mut ids = first_keys(&transaction.open_table(RECORDS)?, first..end, most)?;
            ids.extend(first_keys(&transaction.open_table(INTENTS)?, first..end, most)?);
            ids.sort();
            ids.dedup();
            ids.truncate(most);
            Ok(ids)
        })
    }

    /// Whether an intent, a record or a pack accounts for a holder with this id.
    pub fn knows_holder(&self, id: u64) -> Result<bool> {
        self.read(|transaction| {
            Ok(transaction.open_table(RECORDS)?.get(id)?.is_some()
                || transaction.open_table(PACKS)?.get(id)?.is_some()
                || transaction.open_table(INTENTS)?.get(id)?.is_some())
        })
    }

    /// The highest id that a pack has, or is intended to have.
    pub fn last_pack_id(&self) -> Result<PackId> {
        self.read(|transaction| {
            let recorded = transaction.open_table(PACKS)?.last()?.map(|(id, _)| id.value());
            let intended = transaction.open_table(INTENTS)?.last()?.map(|(id, _)| id.value());
            Ok(recorded.max(intended).unwrap_or(0).max(PACK_IDS))
        })
    }

    /// Up to `most` of the packs that are small or mostly dead, those with the fewest live bytes first.
    pub fn compactable_packs(&self, most: usize) -> Result<Vec<Pack>> {
        self.read(|transaction| {
            let packs = transaction.open_table(PACKS)?;
            let mut found = Vec::new();
            for row in transaction.open_table(COMPACTABLE)?.iter()?.take(most) {
                let (_live_bytes, id) = row?.0.value();
                found.push(Pack::get(&packs, id)?);
            }
            Ok(found)
        })
    }

    /// One transaction's worth of the packs without a live slice, from the id `first` on.
    pub fn dead_packs_from(&self, first: PackId) -> Result<Vec<Pack>> {
        self.read(|transaction| {
            let packs = transaction.open_table(PACKS)?;
            let mut found = Vec::new();
            let mut rows = 0;
            for row in transaction.open_table(COMPACTABLE)?.range((0, first)..(1, 0))? {
                let (_live_bytes, id) = row?.0.value();
                let pack = Pack::get(&packs, id)?;
                found.push(pack);
                rows += 1 + pack.slice_count as usize;
                if rows >= self.bounds.rows_per_step {
                    break;
                }
            }
            Ok(found)
        })
    }

    pub fn live_slices(&self, pack: &Pack) -> Result<Vec<Slice>> {
        let mut slices =
            self.read(|transaction| Slice::page(&transaction.open_table(SLICES)?, pack.slice_ids(), usize::MAX))?;
        slices.retain(Slice::is_live);
        Ok(slices)
    }
}

fn first_keys<V: redb::Value + 'static>(
    table: &impl ReadableTable<u64, V>,
    ids: impl RangeBounds<u64>,
    most: usize,
) -> DbResult<Vec<u64>> {
    let ids = (ids.start_bound().cloned(), ids.end_bound().cloned());
    table.range(ids)?.take(most).map(|row| Ok(row?.0.value())).collect()
}

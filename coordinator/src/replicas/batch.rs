//! Takes a task's worth of replicas from the catalogue.

use drover_catalog::{Budget, Catalog, Entry, Filter};
use drover_values::Name;

use super::ReplicaRef;

pub const BATCH_REPLICAS: usize = 2048;
const BATCH_BYTES: u64 = 64 << 20;
/// Entries that are read at a time. A task of one large file wastes the rest.
const STRIDE: usize = 32;

pub struct Batch {
    pub replicas: Vec<ReplicaRef>,
    /// The name from which the next batch goes on. It is `None` at the end of the catalogue.
    pub next: Option<Name>,
}

/// What `pick` takes of the entries that the filter finds from the name `from` on. A large file gets a batch of its
/// own. If the budget runs out first, the batch is short or empty.
pub fn take_batch(
    catalog: &Catalog,
    filter: Filter,
    from: Name,
    budget: &mut Budget,
    mut pick: impl FnMut(&Entry) -> Vec<ReplicaRef>,
) -> Batch {
    let mut batch = Batch { replicas: Vec::new(), next: Some(from) };
    let mut bytes = 0;
    while !budget.is_spent()
        && let Some(from) = batch.next.take()
    {
        let mut stride = Budget::of(STRIDE);
        let step = catalog.step(filter, from.as_bytes(), None, &mut stride);
        budget.spend(STRIDE - stride.left());
        for entry in step.entries {
            let picked = pick(&entry);
            bytes += picked.iter().map(|replica| replica.size).sum::<u64>();
            let fits = bytes <= BATCH_BYTES && batch.replicas.len() + picked.len() <= BATCH_REPLICAS;
            if !fits && !batch.replicas.is_empty() {
                batch.next = Some(entry.name().clone());
                return batch;
            }
            batch.replicas.extend(picked);
        }
        batch.next = step.next;
    }
    batch
}

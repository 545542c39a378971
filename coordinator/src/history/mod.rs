//! What is kept about history beside the versions themselves, which are in the catalogue.
//!
//! [`snapshots`] and open [`views`] keep versions from being forgotten. [`horizons`] say how far back history is whole.
//! [`evictions`] remember where history has to make room.

mod evictions;
mod horizons;
mod snapshots;
mod views;

use drover_catalog::StoredTable;
pub use evictions::{Arrivals, DiskRound, Evictions};
pub use horizons::Horizons;
pub use snapshots::{Snapshot, Snapshots};
pub use views::{Selection, Subject, Views};

use crate::replicas::Sweeps;

#[derive(Clone, Default)]
pub struct History {
    pub snapshots: Snapshots,
    pub horizons: Horizons,
    pub views: Views,
    pub evictions: Evictions,
    /// The ranges of names in which a version expires, and when.
    pub expiries: Sweeps,
}

impl History {
    pub fn tables(&mut self) -> [&mut dyn StoredTable; 2] {
        [self.snapshots.table(), self.horizons.table()]
    }
}

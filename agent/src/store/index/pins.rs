//! Keeps a pack from being deleted while a batch may still link to one of its contents.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use drover_proto::Result;
use parking_lot::{Mutex, RwLock};

use super::{Location, rows::PackId};

#[derive(Default)]
pub struct PinnedPacks {
    counts: Mutex<HashMap<PackId, usize>>,
    /// Held for reading from the lookup of a content until its pack is pinned.
    pinning: RwLock<()>,
}

/// Unpins its packs when it is dropped.
pub struct Pins {
    all: Arc<PinnedPacks>,
    packs: HashSet<PackId>,
}

impl PinnedPacks {
    /// Pins the packs of what `locate` finds.
    pub fn pin(
        self: &Arc<Self>,
        locate: impl FnOnce() -> Result<Vec<Option<Location>>>,
    ) -> Result<(Vec<Option<Location>>, Pins)> {
        let _pinning = self.pinning.read();
        let locations = locate()?;
        let packs: HashSet<_> = locations.iter().flatten().map(|location| location.pack.id).collect();
        let mut counts = self.counts.lock();
        for pack in &packs {
            *counts.entry(*pack).or_default() += 1;
        }
        Ok((locations, Pins { all: self.clone(), packs }))
    }

    /// The packs that are pinned, once every lookup that has begun has pinned what it found.
    pub fn current(&self) -> HashSet<PackId> {
        let _nobody_is_pinning = self.pinning.write();
        self.counts.lock().keys().copied().collect()
    }
}

impl Drop for Pins {
    fn drop(&mut self) {
        let mut counts = self.all.counts.lock();
        for pack in &self.packs {
            match counts.get_mut(pack) {
                Some(count) if *count > 1 => *count -= 1,
                _ => {
                    counts.remove(pack);
                }
            }
        }
    }
}

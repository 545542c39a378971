//! Which locations hold the same bytes as a content, under any name. It only steers placement toward a store that
//! would not have to receive them, so it may be incomplete, and it is never stored.
//!
//! It has every content while there are few. Past a fixed size it keeps a sample, chosen by digest and in proportion
//! to size, so its memory is bounded and it still covers most of the bytes.

use drover_values::{Digest, Name};
use imbl::OrdMap;

use crate::{Direction, entry::Entry, ids::LocationId};

/// About 12 MiB.
const MOST_HOLDINGS: usize = 200_000;
/// Smaller contents are hashed before they are sent, so nobody asks for them by their size.
const LEAST_COUNTED_BYTES: u64 = 8 << 20;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Holding {
    /// The sample has the contents with the lowest.
    rank: u64,
    fingerprint: u64,
    size: u64,
    location: LocationId,
}

impl Holding {
    fn new(digest: &Digest, size: u64, location: LocationId) -> Self {
        let fingerprint = digest.fingerprint();
        Self { rank: fingerprint / size.saturating_add(2), fingerprint, size, location }
    }

    /// What so many replicas of it add to the count of their size.
    fn counted(&self, replicas: u64) -> u64 {
        if self.size >= LEAST_COUNTED_BYTES { replicas } else { 0 }
    }
}

#[derive(Clone)]
pub struct Holdings {
    /// How many replicas each is.
    sample: OrdMap<Holding, u64>,
    /// For each size, how many of those replicas have it. Small sizes are left out.
    sizes: OrdMap<u64, u64>,
    /// Contents of this rank or higher are left out.
    rank_limit: u64,
    /// After a start, the entries from this name on have yet to be read.
    unread_from: Option<Name>,
}

impl Default for Holdings {
    fn default() -> Self {
        Self { sample: OrdMap::new(), sizes: OrdMap::new(), rank_limit: u64::MAX, unread_from: None }
    }
}

impl Holdings {
    /// Whether such a content would be in the sample.
    pub fn covers(&self, digest: &Digest, size: u64) -> bool {
        Holding::new(digest, size, LocationId::FIRST).rank < self.rank_limit
    }

    /// The locations that are known to have these bytes, or to be getting them.
    pub fn holders(&self, digest: &Digest, size: u64) -> impl Iterator<Item = LocationId> + use<'_> {
        let first = Holding::new(digest, size, LocationId::FIRST);
        let last = Holding { location: LocationId::LAST, ..first };
        self.sample.range(first..=last).map(|(holding, _)| holding.location)
    }

    /// Whether a large content of this size may be stored already, under another name than that of `own`.
    pub fn may_have_size(&self, size: u64, own: Option<&Entry>) -> bool {
        let is_counted = |holding: &Holding| holding.size == size && holding.rank < self.rank_limit;
        let own_replicas = own.into_iter().flat_map(holdings_of).filter(is_counted).count() as u64;
        self.unread_from.is_some() || self.sizes.get(&size).is_some_and(|replicas| *replicas > own_replicas)
    }

    pub(crate) fn unread_from(&self) -> Option<&Name> {
        self.unread_from.as_ref()
    }

    /// Adds entries that were unread, up to `next`.
    pub(crate) fn read(&mut self, entries: &[Entry], next: Option<Name>) {
        for holding in entries.iter().flat_map(holdings_of) {
            self.add(holding);
        }
        self.unread_from = next;
    }

    /// Follows a change of one entry.
    pub(crate) fn replace(&mut self, name: &[u8], old: Option<&Entry>, new: Option<&Entry>) {
        if self.unread_from.as_ref().is_some_and(|unread| name >= unread.as_bytes()) {
            return;
        }
        let before = || old.into_iter().flat_map(holdings_of);
        let after = || new.into_iter().flat_map(holdings_of);
        // Most changes add a replica after those that are there, or touch none.
        let unchanged = before().zip(after()).take_while(|(old, new)| old == new).count();
        for holding in before().skip(unchanged) {
            self.remove(holding);
        }
        for holding in after().skip(unchanged) {
            self.add(holding);
        }
    }

    fn add(&mut self, holding: Holding) {
        if holding.rank >= self.rank_limit {
            return;
        }
        *self.sample.entry(holding).or_default() += 1;
        Direction::In.count(&mut self.sizes, holding.size, holding.counted(1));
        while let Some(&(highest, _)) = self.sample.get_max()
            && (self.sample.len() > MOST_HOLDINGS || highest.rank >= self.rank_limit)
        {
            self.rank_limit = highest.rank;
            let replicas = self.sample.remove(&highest).unwrap_or_default();
            Direction::Out.count(&mut self.sizes, highest.size, highest.counted(replicas));
        }
    }

    fn remove(&mut self, holding: Holding) {
        if holding.rank < self.rank_limit
            && let Some(replicas) = self.sample.get_mut(&holding)
        {
            Direction::Out.count(&mut self.sizes, holding.size, holding.counted(1));
            *replicas -= 1;
            if *replicas == 0 {
                self.sample.remove(&holding);
            }
        }
    }
}

fn holdings_of(entry: &Entry) -> impl Iterator<Item = Holding> {
    entry.contents().iter().flat_map(|content| {
        content.replicas.iter().map(|replica| Holding::new(&content.digest, content.size, replica.location))
    })
}

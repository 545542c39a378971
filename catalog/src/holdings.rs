//! Which locations hold the same bytes as a content, under any name. It only steers placement toward a store that
//! would not have to receive them, so it may be incomplete, and it is never stored.
//!
//! It has every content while there are few. Past a fixed size it keeps a sample, chosen by digest and in proportion
//! to size, so its memory is bounded and it still covers most of the bytes.

use drover_values::{Digest, Name};
use imbl::OrdMap;

use crate::{entry::Entry, ids::LocationId};

/// About 10 MiB.
const MOST_HOLDINGS: usize = 200_000;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Holding {
    /// The sample has the contents with the lowest.
    rank: u64,
    fingerprint: u64,
    location: LocationId,
}

impl Holding {
    fn new(digest: &Digest, size: u64, location: LocationId) -> Self {
        let fingerprint = digest.fingerprint();
        Self { rank: fingerprint / size.saturating_add(2), fingerprint, location }
    }
}

#[derive(Clone)]
pub struct Holdings {
    /// How many replicas each is.
    sample: OrdMap<Holding, u64>,
    /// Contents of this rank or higher are left out.
    rank_limit: u64,
    /// After a start, the entries from this name on have yet to be read.
    unread_from: Option<Name>,
}

impl Default for Holdings {
    fn default() -> Self {
        Self { sample: OrdMap::new(), rank_limit: u64::MAX, unread_from: None }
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
        if before().eq(after()) {
            return;
        }
        for holding in before() {
            self.remove(holding);
        }
        for holding in after() {
            self.add(holding);
        }
    }

    fn add(&mut self, holding: Holding) {
        if holding.rank >= self.rank_limit {
            return;
        }
        *self.sample.entry(holding).or_default() += 1;
        while let Some(&(highest, _)) = self.sample.get_max()
            && (self.sample.len() > MOST_HOLDINGS || highest.rank >= self.rank_limit)
        {
            self.rank_limit = highest.rank;
            self.sample.remove(&highest);
        }
    }

    fn remove(&mut self, holding: Holding) {
        if holding.rank < self.rank_limit
            && let Some(replicas) = self.sample.get_mut(&holding)
        {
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

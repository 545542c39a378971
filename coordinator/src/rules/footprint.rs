//! The size of files that are placed together, and where their bytes are now.

use std::collections::BTreeMap;

use drover_catalog::{
    Budget, Catalog, Content, Filter,
    ids::{CollectionId, LocationId},
};
use drover_values::Digest;

use super::rule::WHOLE;

#[derive(Default)]
pub struct Footprint {
    pub files: u64,
    pub bytes: u64,
    /// The files are history that nobody has asked for. They need no quota, and take the room of nothing else.
    pub in_grace: bool,
    /// Bytes of these files' own replicas.
    present: BTreeMap<LocationId, u64>,
    /// The part of that which is known to have arrived.
    complete: BTreeMap<LocationId, u64>,
    /// Bytes of the same contents under any name, which a store would only need to link.
    alike: BTreeMap<LocationId, u64>,
    /// The part of `bytes` for which `alike` has been looked up.
    sampled: u64,
}

/// How well a location suits some files. A greater one suits better.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Affinity {
    /// The bytes that it has of them. It is `Some(0)` if it has an empty file.
    pub present: Option<u64>,
    /// Those of them that have arrived.
    pub complete: u64,
    /// The bytes that it has of their contents, or 0 if that is no more than chance.
    pub alike: u64,
}

impl Footprint {
    pub fn of(catalog: &Catalog, content: &Content) -> Self {
        let mut footprint = Self::default();
        footprint.add(catalog, content);
        footprint
    }

    /// For no files in particular.
    pub fn of_bytes(bytes: u64) -> Self {
        Self { bytes, ..Self::default() }
    }

    pub fn add(&mut self, catalog: &Catalog, content: &Content) {
        self.add_new(catalog, &content.digest(), content.size());
        for replica in content.replicas() {
            *self.present.entry(replica.location()).or_default() += content.size();
        }
        for replica in content.complete_replicas() {
            *self.complete.entry(replica.location()).or_default() += content.size();
        }
    }

    /// Adds a file that has no replica yet.
    pub fn add_new(&mut self, catalog: &Catalog, digest: &Digest, size: u64) {
        self.files += 1;
        self.bytes += size;
        self.sample(catalog, digest, size);
    }

    fn sample(&mut self, catalog: &Catalog, digest: &Digest, size: u64) {
        if catalog.holdings().covers(digest, size) {
            self.sampled += size;
            for holder in catalog.holdings().holders(digest, size) {
                *self.alike.entry(holder).or_default() += size;
            }
        }
    }

    /// That of one of a rule's groups. `datasets` are all of the rule's, in order. A file in several of them belongs to
    /// the first that it joined.
    ///
    /// A dataset that the budget does not reach the end of is taken from the catalogue's totals. That is exact too, except
    /// that such a file then counts in each of its datasets.
    pub fn of_group(catalog: &Catalog, datasets: &[CollectionId], group: CollectionId, budget: &mut Budget) -> Self {
        let own = match datasets.binary_search(&group) {
            Ok(position) => &datasets[position..=position],
            Err(_) if group == WHOLE => datasets,
            Err(_) => &[],
        };
        let mut footprint = Self::default();
        for dataset in own {
            let mut part = Self::default();
            for file in catalog.files_within(Filter::In(*dataset), budget) {
                let first = file.version().datasets().iter().find(|id| datasets.binary_search(id).is_ok());
                if let Some(content) = file.content()
                    && first == Some(dataset)
                {
                    part.add(catalog, content);
                }
            }
            if budget.is_spent() {
                part.take_totals(catalog, *dataset);
            }
            footprint.absorb(part);
        }
        footprint
    }

    /// Keeps only its sample of the contents.
    fn take_totals(&mut self, catalog: &Catalog, dataset: CollectionId) {
        let totals = catalog.totals();
        self.files = totals.files_in(dataset).count;
        self.bytes = totals.files_in(dataset).bytes;
        self.present = totals.files_by_location(dataset).map(|(location, files)| (location, files.bytes)).collect();
    }

    fn absorb(&mut self, other: Self) {
        let add = |sums: &mut BTreeMap<LocationId, u64>, more: BTreeMap<LocationId, u64>| {
            for (location, bytes) in more {
                *sums.entry(location).or_default() += bytes;
            }
        };
        self.files += other.files;
        self.bytes += other.bytes;
        self.sampled += other.sampled;
        add(&mut self.present, other.present);
        add(&mut self.complete, other.complete);
        add(&mut self.alike, other.alike);
    }

    /// Counts all of the contents as being at `location`.
    pub fn expect_content_at(&mut self, location: LocationId) {
        self.alike.insert(location, self.sampled);
    }

    /// Prefers these locations to any that have none of the files, as if they had the contents.
    pub fn prefer(&mut self, locations: &[LocationId]) {
        for location in locations {
            self.alike.entry(*location).or_insert(self.sampled.max(1));
        }
    }

    pub fn missing_at(&self, location: LocationId) -> u64 {
        self.bytes - self.present.get(&location).copied().unwrap_or(0)
    }

    pub fn affinity(&self, location: LocationId) -> Affinity {
        // Less than a quarter is chance, such as a licence file.
        let alike = self.alike.get(&location).copied().filter(|alike| *alike >= self.sampled / 4);
        let complete = self.complete.get(&location).copied().unwrap_or(0);
        Affinity { present: self.present.get(&location).copied(), complete, alike: alike.unwrap_or(0) }
    }
}

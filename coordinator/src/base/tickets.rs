//! Chooses the replicas to read, and issues the tickets with which bytes are moved.

use std::collections::{BTreeMap, BTreeSet};

use drover_catalog::{Content, Entry, File, Replica, ids::LocationId};
use drover_proto::v1::{BaseRef, CopyRef, Grant, Source, grant::Direction};
use drover_values::{Digest, Name};

use super::Base;

/// Sources offered for one file. A later attempt gets others, because bad and silent ones sort last.
const SOURCES_PER_FILE: usize = 4;
/// So many of the newest versions of a name are considered as the base of a delta.
const VERSIONS_FOR_A_BASE: usize = 8;

/// One item of a batch that is to be read.
pub struct Download {
    /// Its position in the batch.
    pub index: usize,
    /// The replicas to try, in order.
    pub replicas: Vec<(LocationId, CopyRef)>,
}

/// The items of a batch that one ticket is for.
#[derive(Default)]
struct Share {
    indexes: Vec<u32>,
    copies: Vec<CopyRef>,
}

impl Base {
    /// How agents are told of a replica. Only a bucket needs the name.
    pub fn copy_ref(&self, origin: &Name, content: &Content, replica: &Replica) -> CopyRef {
        let name = if self.locations.is_s3(replica.location()) {
            content.bucket_name(origin).to_wire()
        } else {
            Default::default()
        };
        CopyRef { id: replica.id().0, digest: content.digest().to_wire(), size: content.size(), name, base: None }
    }

    /// The earlier version at a location of which a new content of this entry is best sent as a delta: the one that was
    /// live last. A bucket cannot build on what it has.
    pub fn delta_base(&self, entry: &Entry, location: LocationId, digest: Digest, size: u64) -> Option<BaseRef> {
        if self.locations.is_s3(location) || !drover_blocks::is_worth_a_delta(size, size) {
            return None;
        }
        entry.versions().iter().rev().take(VERSIONS_FOR_A_BASE).find_map(|version| {
            let file = self.catalog.version_of(entry, version);
            let content = file.content().filter(|content| content.digest() != digest)?;
            let replica = content.replica_at(location).filter(|replica| replica.is_complete())?;
            let base = BaseRef { id: replica.id().0, digest: content.digest().to_wire(), size: content.size() };
            drover_blocks::is_worth_a_delta(base.size, size).then_some(base)
        })
    }

    /// The disks that have a content of this entry which is large enough to be the base of a delta.
    pub fn places_of_delta_bases(&self, entry: &Entry) -> Vec<LocationId> {
        let large =
            entry.contents().iter().filter(|content| drover_blocks::is_worth_a_delta(content.size(), content.size()));
        let places: BTreeSet<_> = large.flat_map(Content::complete_replicas).map(Replica::location).collect();
        places.into_iter().filter(|location| !self.locations.is_s3(*location)).collect()
    }

    /// False if a location's agent is of release 1, which needs a digest before the bytes and has no hashes of blocks.
    pub fn has_blocks(&self, location: LocationId) -> bool {
        let contact = self.locations.get(location).and_then(|location| self.fleet.contact(&location.agent));
        contact.is_none_or(|contact| !contact.is_outdated())
    }

    /// Whether a replica can be read now. One at a location that is away, or not heard from yet, may be gone.
    pub fn can_read(&self, replica: &Replica) -> bool {
        replica.is_complete() && self.locations.is_online(replica.location())
    }

    pub fn is_within_reach(&self, file: &File) -> bool {
        file.is_directory()
            || file.content().is_some_and(|content| content.replicas().iter().any(|replica| self.can_read(replica)))
    }

    /// A content's good replicas, best first: answering, then cheapest, then the primary. The rest of the order differs
    /// between `salt`s, to spread the load.
    pub fn best_replicas<'a>(&self, content: &'a Content, salt: u64) -> Vec<&'a Replica> {
        let mut replicas: Vec<_> = content.complete_replicas().collect();
        replicas.sort_by_key(|replica| {
            let location = replica.location();
            let is_away = !self.locations.is_online(location);
            let is_secondary = content.primary() != Some(location);
            let spread = (u64::from(location.0) ^ salt).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            (is_away, self.locations.read_cost(location), is_secondary, spread)
        });
        replicas.truncate(SOURCES_PER_FILE);
        replicas
    }

    pub fn download(&self, index: usize, origin: &Name, content: &Content, replicas: &[&Replica]) -> Download {
        let replicas = replicas.iter().map(|replica| (replica.location(), self.copy_ref(origin, content, replica)));
        Download { index, replicas: replicas.collect() }
    }

    /// Tickets for a batch: first for everyone's first choice, then for the second, and so on.
    pub fn sources(&self, downloads: Vec<Download>) -> Vec<Source> {
        let mut shares = BTreeMap::<(usize, LocationId), Share>::new();
        for download in downloads {
            for (choice, (location, copy)) in download.replicas.into_iter().enumerate() {
                let share = shares.entry((choice, location)).or_default();
                share.indexes.push(download.index as u32);
                share.copies.push(copy);
            }
        }
        let cost_of = |location| self.locations.read_cost(location);
        let least_cost = shares.keys().map(|(_, location)| cost_of(*location)).min();
        let mut sources = Vec::new();
        for ((_, location), Share { indexes, copies }) in shares {
            let grant = Grant { direction: Direction::Download.into(), copies, ..Grant::default() };
            let is_nearest_disk = Some(cost_of(location)) == least_cost
                && self.locations.is_online(location)
                && !self.locations.is_s3(location)
                && self.has_blocks(location);
            sources.extend(self.ticketed(location, indexes, grant).map(|source| Source { is_nearest_disk, ..source }));
        }
        sources
    }

    /// Seals `grant` for the agent of `location`.
    pub fn ticketed(&self, location: LocationId, indexes: Vec<u32>, grant: Grant) -> Option<Source> {
        let location = self.locations.get(location)?;
        let agent = self.fleet.agents().get(&location.agent)?;
        let ticket = agent.seal(&self.cx, Grant { location: location.id.0, ..grant });
        Some(Source {
            location: location.name.clone(),
            endpoint: Some(agent.endpoint()),
            ticket,
            indexes,
            is_nearest_disk: false,
        })
    }
}

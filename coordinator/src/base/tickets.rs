//! Chooses the replicas to read, and issues the tickets with which bytes are moved.

use std::collections::BTreeMap;

use drover_catalog::{Content, File, Replica, ids::LocationId};
use drover_proto::v1::{CopyRef, Grant, Source, grant::Direction};
use drover_values::Name;

use super::Base;

/// Sources offered for one file. A later attempt gets others, because bad and silent ones sort last.
const SOURCES_PER_FILE: usize = 4;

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
        CopyRef { id: replica.id().0, digest: content.digest().to_wire(), size: content.size(), name }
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
        let mut sources = Vec::new();
        for ((_, location), Share { indexes, copies }) in shares {
            let grant = Grant { direction: Direction::Download.into(), copies, ..Grant::default() };
            sources.extend(self.ticketed(location, indexes, grant));
        }
        sources
    }

    /// Seals `grant` for the agent of `location`.
    pub fn ticketed(&self, location: LocationId, indexes: Vec<u32>, grant: Grant) -> Option<Source> {
        let location = self.locations.get(location)?;
        let agent = self.fleet.agents().get(&location.agent)?;
        let ticket = agent.seal(&self.cx, Grant { location: location.id.0, ..grant });
        Some(Source { location: location.name.clone(), endpoint: Some(agent.endpoint()), ticket, indexes })
    }
}

//! What is to be done to replicas, and what has gone wrong with them.
//!
//! The catalogue says which replicas are wanted. The parts here remember where in it to look next: for those to make
//! ([`pending`]), to verify ([`verifications`]) and to drop ([`sweeps`]). None of that is stored, because a new leader
//! can find it again. The [`garbage`] and the [`failures`] are.

mod batch;
mod failures;
mod garbage;
mod pending;
mod sweeps;
mod verifications;

pub use batch::{BATCH_REPLICAS, take_batch};
use bytes::Bytes;
use drover_catalog::{Content, Replica, ids::ReplicaId};
use drover_proto::v1::CopyRef;
use drover_values::Name;
pub use failures::Failures;
pub use garbage::{CollectWork, Garbage};
pub use pending::PendingScans;
pub use sweeps::{AT_ONCE, Sweep, Sweeps, falls_due, next_sweep};
pub use verifications::{Depth, Verifications};

/// A replica as a task names it.
#[derive(Clone, PartialEq, prost::Message)]
pub struct ReplicaRef {
    #[prost(uint64, tag = "1")]
    pub id: u64,
    /// Empty for one that is to be deleted.
    #[prost(bytes = "bytes", tag = "2")]
    pub digest: Bytes,
    #[prost(uint64, tag = "3")]
    pub size: u64,
    /// The name that its content is kept under. It may be empty for a disk, which needs none.
    #[prost(bytes = "bytes", tag = "4")]
    pub origin: Bytes,
    /// The name that a bucket has it under, if that is another.
    #[prost(bytes = "bytes", tag = "5")]
    pub stored_as: Bytes,
}

impl ReplicaRef {
    pub fn new(origin: &Name, content: &Content, replica: &Replica) -> Self {
        let bucket_name = content.bucket_name(origin);
        let stored_as = if bucket_name == origin { Bytes::new() } else { bucket_name.to_wire() };
        Self {
            id: replica.id().0,
            digest: content.digest().to_wire(),
            size: content.size(),
            origin: origin.to_wire(),
            stored_as,
        }
    }

    pub fn replica(&self) -> ReplicaId {
        ReplicaId(self.id)
    }

    pub fn to_wire(&self) -> CopyRef {
        let Self { id, digest, size, origin, stored_as } = self.clone();
        CopyRef { id, digest, size, name: if stored_as.is_empty() { origin } else { stored_as }, base: None }
    }
}

impl From<CopyRef> for ReplicaRef {
    fn from(CopyRef { id, digest, size, name, .. }: CopyRef) -> Self {
        Self { id, digest, size, origin: name, stored_as: Bytes::new() }
    }
}

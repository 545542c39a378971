//! The records that describe the cluster as a whole.

use drover_catalog::record;
use drover_proto::Result;
use drover_trust::BackupKey;

/// Whether the cluster in the metadata is the one that the directory's files were made for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
pub enum Origin {
    /// An agent has joined it, or the operator has asked for it.
    Confirmed = 0,
    /// A coordinator has founded it in empty metadata, and no agent has joined yet.
    Assumed = 1,
    /// It was assumed, and then an agent from before it has called.
    Refuted = 2,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Cluster {
    #[prost(string, tag = "1")]
    pub id: String,
    /// What agents' ticket keys, and the key that signs backups, are derived from.
    #[prost(bytes = "vec", tag = "2")]
    pub secret: Vec<u8>,
    #[prost(enumeration = "Origin", tag = "20")]
    pub origin: i32,
    /// The public halves of the keys that have signed backups under earlier secrets.
    #[prost(bytes = "vec", repeated, tag = "21")]
    pub earlier_backup_keys: Vec<Vec<u8>>,
}

record!(Cluster, "cluster/", id: String);

impl Cluster {
    /// The public keys whose backups are this cluster's.
    pub fn backup_keys(&self) -> Result<Vec<Vec<u8>>> {
        let mut keys = self.earlier_backup_keys.clone();
        if !self.secret.is_empty() {
            keys.push(BackupKey::derive(&self.secret)?.public_key());
        }
        keys.sort();
        keys.dedup();
        Ok(keys)
    }
}

/// It is a record of its own because most commits change it.
#[derive(Clone, PartialEq, prost::Message)]
pub struct IdCounters {
    #[prost(uint64, tag = "1")]
    pub next: u64,
    #[prost(uint32, tag = "2")]
    pub last_location: u32,
}

record!(IdCounters, "ids");

//! Takes the secrets out of what goes to a backup. Whoever can read a storage location must gain no way into the cluster.

use bytes::Bytes;
use drover_catalog::{Commit, Record};
use drover_proto::Result;
use prost::Message;

use crate::{accounts::TokenRecord, context::Cluster, dumps::BulkJob};

/// A record's value without its secret, if it is of a kind that has one.
pub fn hide_in_record(key: &[u8], value: &[u8]) -> Result<Option<Bytes>> {
    let hidden = if key.starts_with(Cluster::PREFIX.as_bytes()) {
        let cluster = Cluster::decode(value)?;
        Cluster { secret: Vec::new(), earlier_backup_keys: cluster.backup_keys()?, ..cluster }.encode_to_vec()
    } else if key.starts_with(TokenRecord::PREFIX.as_bytes()) {
        TokenRecord::decode(value)?.sealed().encode_to_vec()
    } else if key.starts_with(BulkJob::PREFIX.as_bytes()) {
        let mut job = BulkJob::decode(value)?;
        job.root.url = job.root.shown();
        job.encode_to_vec()
    } else {
        return Ok(None);
    };
    Ok(Some(hidden.into()))
}

/// A commit without its secrets, encoded. Most have none, and then it is the `encoded` one itself.
pub fn hide_in_commit(commit: &Commit, encoded: &Bytes) -> Result<Bytes> {
    let mut edited = None;
    for (key, value) in commit.records() {
        if let Some(value) = value
            && let Some(hidden) = hide_in_record(key, value)?.filter(|hidden| hidden != value)
        {
            edited.get_or_insert_with(|| commit.clone()).replace_record(key, hidden);
        }
    }
    Ok(edited.map_or_else(|| encoded.clone(), |commit| commit.encode()))
}

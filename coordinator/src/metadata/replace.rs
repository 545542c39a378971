//! Replaces all of the stored state, for a migration or an import.
//!
//! A key says how far that has come, and it changes in the same transaction as the format and the checkpoint do. So
//! whoever comes after a crash knows which keys are the truth.

use drover_catalog::Logged;
use drover_crashpoint::crash_point;
use drover_proto::{Fault, Result, units::Time};

use super::{Change, checkpoint::CheckpointWriter, fence::Authority, layout::*, log::LogWriter};

const PREFIXES: [&str; 3] = [LOG_PREFIX, PARTS_PREFIX, STATE_PREFIX];

/// Every other key is left alone, since it may be another cluster's whose prefix begins with this one's.
const FORMAT_1_PREFIXES: [&str; 19] = [
    "accounts/",
    "agents/",
    "bulk/",
    "cluster/",
    "collections/",
    "failures/",
    "groups/",
    "journal/",
    "locations/",
    "mirrors/",
    "replies/",
    "reviews/",
    "rules/",
    "scopes/",
    "shards/",
    "subscriptions/",
    "tasks/",
    "tokens/",
    "uploads/",
];

/// Whether a key belongs to today's format.
pub(super) fn is_current(key: &[u8]) -> bool {
    [CHECKPOINT_KEY, FORMAT_KEY, HEAD_KEY, LEADER_KEY, UNFINISHED_KEY].contains(&key)
        || PREFIXES.iter().any(|prefix| key.starts_with(prefix.as_bytes()))
}

/// Makes `state` all that the store holds. Until it is whole, the store is marked as an `unfinished` one.
pub async fn write<S: Logged>(authority: &Authority, state: &mut S, unfinished: Unfinished, now: Time) -> Result<()> {
    let mut log = LogWriter::open(authority.clone(), now).await?;
    // The head moves with no entry in the log, which cuts off every follower.
    let marks = vec![Change::put(FORMAT_KEY, FORMAT.to_string()), Change::put(UNFINISHED_KEY, unfinished.to_value())];
    log.advance(marks).await?;
    crash_point("replace.begun");

    let mut checkpoint = CheckpointWriter::open(authority.clone()).await?;
    for prefix in PREFIXES {
        checkpoint.delete_under(prefix).await?;
    }
    let mut records = Vec::new();
    drover_catalog::export(state, |key, value| {
        records.push((key, value));
        Ok::<_, Fault>(())
    })?;
    for (key, value) in records {
        checkpoint.put(&key, value).await?;
    }
    checkpoint.flush().await?;
    crash_point("replace.written");

    // Once more, for a follower that has loaded a part of the new state.
    log.advance(Vec::new()).await?;
    let whole = Checkpoint { point: log.end(), commit: state.catalog().last_commit(), ..checkpoint.stored() };
    checkpoint.transact(whole, vec![Change::put(UNFINISHED_KEY, Unfinished::Cleanup.to_value())]).await?;
    crash_point("replace.switched");
    clean_up(authority).await
}

/// Deletes the keys of format 1, once the state that replaces them is whole.
pub async fn clean_up(authority: &Authority) -> Result<()> {
    let mut checkpoint = CheckpointWriter::open(authority.clone()).await?;
    for prefix in FORMAT_1_PREFIXES {
        checkpoint.delete_under(prefix).await?;
    }
    crash_point("replace.cleaned");
    checkpoint.transact(checkpoint.stored(), vec![Change::delete(UNFINISHED_KEY)]).await
}

/// Marks a store that has never been used as one of today's format.
pub async fn mark_format(authority: &Authority) -> Result<()> {
    let mut checkpoint = CheckpointWriter::open(authority.clone()).await?;
    checkpoint.transact(checkpoint.stored(), vec![Change::put(FORMAT_KEY, FORMAT.to_string())]).await
}

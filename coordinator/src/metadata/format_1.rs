//! Reads the records of a store in format 1, and changes nothing there.
//!
//! That format kept each record under a key of its own. A long value went on under its key followed by a NUL and a
//! number. A commit that was too large for one transaction was first written in batches under `journal/`, the last
//! together with a mark. With the mark it counts, whether or not it was applied, and without the mark it does not.

use std::collections::BTreeMap;

use bytes::Bytes;
use drover_proto::Result;
use prost::Message;

use super::{Change, Fetch, Metadata, Pages, replace::is_current};

const JOURNAL_PREFIX: &[u8] = b"journal/";
const MARK_KEY: &[u8] = b"journal/whole";

#[derive(Message)]
struct JournalBatch {
    #[prost(message, repeated, tag = "1")]
    changes: Vec<Change>,
}

/// Every record, in the order of the keys. The caller holds the leader's key, so nobody writes meanwhile.
pub async fn read(store: &dyn Metadata) -> Result<Vec<(Bytes, Bytes)>> {
    let mut pairs = BTreeMap::new();
    let mut pages = Pages::between(store, b"\0", b"\xff", Fetch::Values);
    while let Some(page) = pages.next().await? {
        pairs.extend(page.into_iter().filter(|(key, _)| !is_current(key)));
    }

    let is_committed = pairs.remove(MARK_KEY).is_some();
    let journal: Vec<_> = pairs.extract_if(.., |key, _| key.starts_with(JOURNAL_PREFIX)).collect();
    if is_committed {
        for (_, batch) in journal {
            for Change { key, value } in JournalBatch::decode(batch)?.changes {
                match value {
                    Some(value) => pairs.insert(key, value),
                    None => pairs.remove(&key),
                };
            }
        }
    }

    let mut records: Vec<(Bytes, Bytes)> = Vec::new();
    for (key, value) in pairs {
        match records.last_mut() {
            Some((_, whole)) if key.contains(&0) => *whole = [&whole[..], &value].concat().into(),
            _ => records.push((key, value)),
        }
    }
    Ok(records)
}

//! Values of a checkpoint that are too long for one transaction.
//!
//! The parts go first, under keys that name the value's hash. Then the record's own key is set to a pointer to them, so
//! it changes at one stroke. A pointer begins with a zero byte, which no protobuf message does.

use std::collections::BTreeSet;

use bytes::Bytes;
use drover_proto::{Algorithm, Digest, Fault, Result};
use drover_text::Escaped;

use super::{
    Change, Fetch, Metadata, Pages,
    fence::BATCH_BYTES,
    layout::{PARTS_PREFIX, state_key},
};

fn hash(bytes: &[u8]) -> String {
    hex::encode(&Digest::of(Algorithm::Blake3, bytes).hash()[..16])
}

/// What the keys of all parts of a record begin with, whichever value they are of.
fn folder_of(key: &[u8]) -> String {
    format!("{PARTS_PREFIX}{}/", hash(key))
}

/// The same for one value of it, or `None` if that needs no parts.
fn parts_of(key: &[u8], value: &[u8]) -> Option<String> {
    (value.len() > BATCH_BYTES).then(|| format!("{}{}/", folder_of(key), hash(value)))
}

/// The changes that store a record, in the order in which they must be made.
pub fn to_changes(key: &[u8], value: Bytes) -> Vec<Change> {
    let Some(parts) = parts_of(key, &value) else { return vec![Change::put(state_key(key), value)] };
    let part = |(number, chunk)| Change::put(format!("{parts}{number:06}"), value.slice_ref(chunk));
    let mut changes: Vec<_> = value.chunks(BATCH_BYTES).enumerate().map(part).collect();
    changes.push(Change::put(state_key(key), format!("\0{parts}")));
    changes
}

/// The whole value of a record, given what is under its own key.
pub async fn read(store: &dyn Metadata, key: &[u8], stored: Bytes) -> Result<Bytes> {
    let Some(parts) = stored.strip_prefix(b"\0") else { return Ok(stored) };
    let parts = String::from_utf8_lossy(parts);
    let mut value = Vec::new();
    let mut pages = Pages::under(store, &parts, Fetch::Values);
    while let Some(pairs) = pages.next().await? {
        for (_, part) in pairs {
            value.extend_from_slice(&part);
        }
    }
    if parts_of(key, &value).as_deref() != Some(&parts) {
        return Err(Fault::corrupt(format!("metadata key {}: its parts are missing or damaged", Escaped(key))));
    }
    Ok(value.into())
}

/// The keys of the parts that the store had when a checkpoint began.
pub struct StoredParts {
    keys: BTreeSet<Bytes>,
    outdated: Vec<Bytes>,
}

impl StoredParts {
    pub async fn list(store: &dyn Metadata) -> Result<Self> {
        let mut keys = BTreeSet::new();
        let mut pages = Pages::under(store, PARTS_PREFIX, Fetch::KeysOnly);
        while let Some(pairs) = pages.next().await? {
            keys.extend(pairs.into_iter().map(|(key, _)| key));
        }
        Ok(Self { keys, outdated: Vec::new() })
    }

    /// Notes that a record gets a new value, or with `None` is deleted. The parts of its other values are outdated.
    pub fn note_replaced(&mut self, key: &[u8], value: Option<&[u8]>) {
        let folder = Bytes::from(folder_of(key));
        let current = value.and_then(|value| parts_of(key, value));
        for part in self.keys.range(folder.clone()..).take_while(|part| part.starts_with(&folder)) {
            if current.as_ref().is_none_or(|current| !part.starts_with(current.as_bytes())) {
                self.outdated.push(part.clone());
            }
        }
    }

    /// They may be deleted once the new values are stored.
    pub fn into_outdated(self) -> Vec<Bytes> {
        self.outdated
    }
}

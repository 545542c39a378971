//! Where the state is kept: etcd, or an embedded store for one machine, behind one small trait.
//!
//! The leader appends each commit to a [`log`], and now and then writes a [`checkpoint`], after which the log before it
//! is trimmed. A [`follower`] reads the checkpoint and then the log. [`layout`] names the keys, and [`fence`] keeps a
//! deposed leader from writing any. [`export`] is all of the state as one file, which [`replace`] puts back.
//! A [`backup`] is an export and the log after it, at a storage location.

pub mod backup;
pub mod checkpoint;
mod embedded;
mod etcd;
pub mod export;
pub mod fence;
pub mod follower;
pub mod format_1;
pub mod layout;
pub mod lease;
pub mod log;
mod long_values;
pub mod replace;

use std::{fmt, path::Path, sync::Arc, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use drover_catalog::Corrupt;
use drover_proto::{Fault, Result};
use drover_text::quoted;
pub use embedded::Embedded;
pub use etcd::Etcd;

use crate::settings::Settings;

/// etcd's default `--max-txn-ops`.
pub const MAX_OPERATIONS: usize = 128;
/// etcd's default `--max-request-bytes` of 1.5 MiB, less room for prefixes and framing.
pub const MAX_BYTES: usize = 1400 << 10;

/// Sets a key, or with no value deletes it.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Change {
    #[prost(bytes = "bytes", tag = "1")]
    pub key: Bytes,
    #[prost(bytes = "bytes", optional, tag = "2")]
    pub value: Option<Bytes>,
}

impl Change {
    pub fn put(key: impl Into<Bytes>, value: impl Into<Bytes>) -> Self {
        Self { key: key.into(), value: Some(value.into()) }
    }

    pub fn delete(key: impl Into<Bytes>) -> Self {
        Self { key: key.into(), value: None }
    }

    fn size(&self) -> usize {
        self.key.len() + self.value.as_ref().map_or(0, Bytes::len)
    }
}

/// Holds when the key has this value, or with `None` when it is absent.
pub type Guard<'a> = (&'a [u8], Option<&'a [u8]>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LeaseId(pub i64);

/// The most keys in one [`Page`].
pub const PAGE_KEYS: usize = 250;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fetch {
    Values,
    /// The values come back empty.
    KeysOnly,
}

/// The first pairs of a range of keys, in order.
#[derive(Default)]
pub struct Page {
    pub pairs: Vec<(Bytes, Bytes)>,
    pub has_more: bool,
}

/// A linearizable key-value store. After an error, a write may have happened or not.
#[async_trait]
pub trait Metadata: Send + Sync {
    async fn get(&self, key: &[u8]) -> Result<Option<Bytes>>;

    /// Every pair whose key begins with `prefix`, in order, as of one moment.
    async fn scan(&self, prefix: &[u8]) -> Result<Vec<(Bytes, Bytes)>>;

    /// The first pairs from the key `from` on and before `to`. It need not show leased keys.
    async fn page(&self, from: &[u8], to: &[u8], fetch: Fetch) -> Result<Page>;

    /// Applies all of `changes`, durably, if every guard holds, and says whether they did. It refuses more than
    /// [`MAX_OPERATIONS`] or [`MAX_BYTES`], and two changes to one key.
    async fn commit(&self, guards: &[Guard<'_>], changes: &[Change]) -> Result<bool>;

    /// Sets `key` if it is absent. It vanishes unless the lease is renewed within each `lifetime`.
    async fn acquire(&self, key: &[u8], value: &[u8], lifetime: Duration) -> Result<Option<LeaseId>>;

    /// Returns false if the lease has ended.
    async fn renew(&self, lease: LeaseId) -> Result<bool>;

    async fn release(&self, lease: LeaseId) -> Result<()>;

    /// Returns when `key` is absent, or sooner. The caller looks again in any case, so it can miss no event.
    async fn wait_until_absent(&self, key: &[u8]);

    /// Drops the history of old values.
    async fn compact(&self) -> Result<()>;

    /// Asks every server of the store how it is, and turns away from one that fails. It writes nothing.
    async fn survey(&self) -> Survey;

    /// Waits before a call is repeated. A simulated store has its own time.
    async fn pause(&self, duration: Duration) {
        tokio::time::sleep(duration).await;
    }
}

/// Goes through a range of keys a page at a time. Each page is of its own moment, so unlike [`Metadata::scan`] it can
/// take longer than etcd keeps its history.
struct Pages<'a> {
    store: &'a dyn Metadata,
    from: Option<Vec<u8>>,
    to: Vec<u8>,
    fetch: Fetch,
}

impl<'a> Pages<'a> {
    fn between(store: &'a dyn Metadata, from: &[u8], to: &[u8], fetch: Fetch) -> Self {
        Self { store, from: Some(from.into()), to: to.into(), fetch }
    }

    /// Keys go on in ASCII after every prefix that is listed.
    fn under(store: &'a dyn Metadata, prefix: &str, fetch: Fetch) -> Self {
        Self::between(store, prefix.as_bytes(), &[prefix.as_bytes(), b"\xff"].concat(), fetch)
    }

    async fn next(&mut self) -> Result<Option<Vec<(Bytes, Bytes)>>> {
        let Some(from) = self.from.take() else { return Ok(None) };
        let page = self.store.page(&from, &self.to, self.fetch).await?;
        if page.has_more {
            self.from = page.pairs.last().map(|(key, _)| [key, &b"\0"[..]].concat());
        }
        Ok(Some(page.pairs))
    }
}

/// The catalogue's error, as a fault.
pub fn damaged(corrupt: Corrupt) -> Fault {
    Fault::corrupt(corrupt.to_string())
}

#[derive(Default)]
pub struct Survey {
    pub failing: Vec<FailingMember>,
    /// What is wrong with the store as a whole, and what to do.
    pub trouble: Option<String>,
}

pub struct FailingMember {
    pub url: String,
    pub reason: String,
}

/// The file of embedded metadata, in a coordinator's directory.
pub const EMBEDDED_FILE: &str = "metadata.redb";

/// Where a coordinator's settings say that the metadata is.
#[derive(Clone, PartialEq, Eq)]
pub enum Place {
    Embedded,
    /// With the members and the prefix, in words.
    Etcd(String),
}

impl Place {
    pub fn of(endpoints: &[String], settings: &Settings) -> Self {
        match endpoints {
            [] => Self::Embedded,
            _ => Self::Etcd(format!("{} under {}", endpoints.join(","), quoted(&settings.etcd_prefix))),
        }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Embedded => write!(f, "in the directory's {EMBEDDED_FILE}"),
            Self::Etcd(address) => write!(f, "in etcd at {address}"),
        }
    }
}

/// Opens etcd at `endpoints`, or with none the embedded store in `dir`.
pub async fn open(dir: &Path, endpoints: &[String], settings: &Settings) -> Result<Arc<dyn Metadata>> {
    Ok(match endpoints {
        [] => Arc::new(Embedded::open(&dir.join(EMBEDDED_FILE)).await?),
        _ => Arc::new(Etcd::new(endpoints, settings)?),
    })
}

/// Refuses a transaction that etcd would refuse.
pub fn check_limits(changes: &[Change]) -> Result<()> {
    drover_proto::limits::at_most("operations in a transaction", changes.len(), MAX_OPERATIONS)?;
    drover_proto::limits::at_most("bytes in a transaction", changes.iter().map(Change::size).sum(), MAX_BYTES)?;
    if changes.iter().map(|change| &change.key).collect::<std::collections::HashSet<_>>().len() < changes.len() {
        return Err(Fault::invalid("a transaction changes one key twice"));
    }
    Ok(())
}

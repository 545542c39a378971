//! The keys of the metadata, and the values of those that say where the log and the checkpoint stand.

use bytes::Bytes;
use drover_catalog::ids::CommitNumber;
use drover_proto::{Fault, Result};
use prost::Message;

use super::Metadata;

/// The layout of keys and records that this build writes.
pub const FORMAT: u32 = 2;

pub const FORMAT_KEY: &[u8] = b"format";
pub const LEADER_KEY: &[u8] = b"leader";
/// A [`Head`]. It is in all metadata that has ever had a leader.
pub const HEAD_KEY: &[u8] = b"head";
/// A [`Checkpoint`].
pub const CHECKPOINT_KEY: &[u8] = b"checkpoint";
/// An [`Unfinished`], while all of the state is being replaced.
pub const UNFINISHED_KEY: &[u8] = b"unfinished";
pub const LOG_PREFIX: &str = "log/";
/// The records and shards of the checkpoint.
pub const STATE_PREFIX: &str = "state/";
/// The parts of those that are too long for one value.
pub const PARTS_PREFIX: &str = "parts/";

pub fn log_key(position: u64) -> Bytes {
    format!("{LOG_PREFIX}{position:016x}").into()
}

pub fn state_key(key: &[u8]) -> Bytes {
    [STATE_PREFIX.as_bytes(), key].concat().into()
}

/// Refuses a format that this build does not know.
pub fn check_format(format: u32) -> Result<()> {
    if format > FORMAT {
        return Err(Fault::refused(format!(
            "the metadata has format {format}, and this Drover knows only up to {FORMAT}; run a newer Drover"
        )));
    }
    Ok(())
}

/// The format of a store, or `None` if no leader has used it. It fails for a newer one.
pub async fn read_format(store: &dyn Metadata) -> Result<Option<u32>> {
    let Some(value) = store.get(FORMAT_KEY).await? else { return Ok(None) };
    let format = str::from_utf8(&value).ok().and_then(|text| text.parse::<u64>().ok());
    let format = format.ok_or_else(|| Fault::corrupt("the metadata's format key is not a number"))?;
    let format = format.try_into().unwrap_or(u32::MAX);
    check_format(format)?;
    Ok(Some(format))
}

/// A place in the log. Two logs that have the same point have the same entries up to it, because a writer writes each
/// position once, and only after it has read all before. So a follower notices an etcd that was restored or emptied.
#[derive(Clone, Copy, PartialEq, Eq, Message)]
pub struct Point {
    /// Counts the entries.
    #[prost(uint64, tag = "1")]
    pub position: u64,
    /// Differs for each term.
    #[prost(fixed64, tag = "2")]
    pub writer: u64,
}

/// The newest term and the end of the log, stored as three decimal numbers.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Head {
    pub term: u64,
    pub end: Point,
}

impl Head {
    /// Format 1 has the first two numbers alone.
    pub fn parse(value: Option<&[u8]>) -> Result<Self> {
        let Some(value) = value else { return Ok(Self::default()) };
        let numbers: Option<Vec<u64>> =
            String::from_utf8_lossy(value).split(' ').map(|word| word.parse().ok()).collect();
        match numbers.as_deref() {
            Some(&[term, position]) => Ok(Self { term, end: Point { position, writer: 0 } }),
            Some(&[term, position, writer]) => Ok(Self { term, end: Point { position, writer } }),
            _ => Err(Fault::corrupt("the metadata's head key is not a list of numbers")),
        }
    }

    pub async fn read(store: &dyn Metadata) -> Result<Self> {
        Self::parse(store.get(HEAD_KEY).await?.as_deref())
    }

    pub fn to_value(self) -> Bytes {
        format!("{} {} {}", self.term, self.end.position, self.end.writer).into()
    }
}

/// The last checkpoint that was written whole.
#[derive(Clone, Copy, PartialEq, Eq, Message)]
pub struct Checkpoint {
    /// The log after this point completes it.
    #[prost(message, required, tag = "1")]
    pub point: Point,
    #[prost(message, required, tag = "2")]
    pub commit: CommitNumber,
    /// Counts the transactions that have written checkpoints, so that each changes this key.
    #[prost(uint64, tag = "3")]
    pub writes: u64,
}

impl Checkpoint {
    pub fn parse(value: Option<&[u8]>) -> Result<Self> {
        Ok(Self::decode(value.unwrap_or_default())?)
    }

    pub async fn read(store: &dyn Metadata) -> Result<Self> {
        Self::parse(store.get(CHECKPOINT_KEY).await?.as_deref())
    }
}

/// How far a replacement of the whole state has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unfinished {
    /// The keys of format 1 are still the truth.
    Migration,
    /// Nothing is the truth until the import is run again.
    Import,
    /// The new state is whole. Keys of format 1 are left to delete.
    Cleanup,
}

impl Unfinished {
    pub fn to_value(self) -> &'static str {
        match self {
            Self::Migration => "migration",
            Self::Import => "import",
            Self::Cleanup => "cleanup",
        }
    }

    pub async fn read(store: &dyn Metadata) -> Result<Option<Self>> {
        let Some(value) = store.get(UNFINISHED_KEY).await? else { return Ok(None) };
        let known = [Self::Migration, Self::Import, Self::Cleanup].into_iter().find(|step| value == step.to_value());
        known.map(Some).ok_or_else(|| Fault::corrupt("the metadata's key `unfinished` has an unknown value"))
    }
}

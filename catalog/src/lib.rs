//! Drover's catalogue. It does no I/O and reads no clock.
//!
//! ```text
//! name ──► versions ──► content ──► replicas
//! ```
//!
//! An [`Entry`] is all that is kept under one name: its [`Version`]s, and the [`Content`]s that are kept under
//! it, with their [`Replica`]s. The [`Catalog`] holds the entries in compressed shards, and keeps [`Totals`] of them.
//! Every other kind of record is in a [`Table`].
//!
//! A clone of a catalogue or a table shares its memory with the original, and takes the same short time at any size.
//! Two things rest on that. [`transact`] works on a clone and keeps it only if the work succeeds. And a reader takes a
//! clone as its snapshot, and holds up nobody.
//!
//! A transaction yields a [`Commit`] for the log. [`apply`] brings another copy of the state to the same point.

mod catalog;
mod compression;
mod content;
mod counters;
mod cursor;
mod entry;
mod error;
pub mod format_1;
mod holdings;
pub mod ids;
mod log;
mod moment;
mod namespace;

mod replica;
mod shard;
mod table;
#[cfg(test)]
mod tests;
mod txn;
mod version;

pub use catalog::{Catalog, Replaced};
pub use content::{Action, Condition, Content, Standing, Trigger};
pub use counters::{Amount, StateCounts, Totals};
pub use cursor::{Budget, Filter, Step};
pub use entry::{Entry, File};
pub use error::Corrupt;
pub use holdings::Holdings;
pub use log::{Commit, Mutation};
pub use moment::{Moment, Point};
pub use namespace::{Collection, CollectionKind, Collections, Removed};
pub use replica::{Lock, Replica, ReplicaState};
pub use shard::{SHARD_PREFIX, ShardRange, shard_key};
pub use table::{Direction, Key, Record, StoredTable, Table};
pub use txn::{Loader, Logged, apply, export, transact};

pub use version::{Attributes, Author, Ending, Kind, Link, Version};

//! What the `dir` driver remembers of one volume: its snapshots, holds, bookmarks and resume state. It blocks.

use std::path::Path;

use drover_localdb::{LocalDb, decode};
use drover_proto::{
    Fault, Result,
    v1::{Unwritten, Version},
};
use prost::Message;
use redb::{ReadableTable, TableDefinition};

use super::manifest::{Node, Root};

const HISTORY: TableDefinition<(), &[u8]> = TableDefinition::new("history");
/// By guid.
const ROOTS: TableDefinition<u64, &[u8]> = TableDefinition::new("roots");
const FORMAT: u32 = 1;

#[derive(Clone, PartialEq, Message)]
pub struct Entry {
    #[prost(message, required, tag = "1")]
    pub version: Version,
    /// Names the directory that it was taken of, which another of the same path is not. 0 if it was received.
    #[prost(uint64, tag = "2")]
    pub lineage: u64,
}

#[derive(Clone, PartialEq, Message)]
pub struct History {
    #[prost(uint32, tag = "1")]
    format: u32,
    /// Oldest first.
    #[prost(message, repeated, tag = "2")]
    pub entries: Vec<Entry>,
    #[prost(uint64, tag = "3")]
    pub last_order: u64,
    /// The snapshot that is being received. What has arrived of it is kept.
    #[prost(uint64, optional, tag = "4")]
    pub receiving: Option<u64>,
    /// The snapshot that the target path holds, and a digest of its files' stamps from when it was written.
    #[prost(uint64, optional, tag = "5")]
    pub shown: Option<u64>,
    #[prost(bytes = "vec", tag = "6")]
    pub fingerprint: Vec<u8>,
    /// Snapshots whose writing to the target path was cut, so that some of their files may be there.
    #[prost(uint64, repeated, tag = "7")]
    pub half_shown: Vec<u64>,
    /// Something has been dropped since the store was last swept.
    #[prost(bool, tag = "8")]
    pub has_garbage: bool,
    /// The paths of `shown` that could not be written or removed, in order and without final slashes.
    #[prost(bytes = "vec", repeated, tag = "9")]
    pub unwritten_paths: Vec<Vec<u8>>,
    /// The same, as it is reported.
    #[prost(message, optional, tag = "10")]
    pub unwritten: Option<Unwritten>,
    /// What earlier snapshots have left at those paths, in order.
    #[prost(message, repeated, tag = "11")]
    pub leftovers: Vec<Node>,
    /// The directories of the target path on which something was mounted at the last step.
    #[prost(bytes = "vec", repeated, tag = "12")]
    pub mount_points: Vec<Vec<u8>>,
    /// The target's file system has given a file another mode than it was told to, as FAT does.
    #[prost(bool, tag = "13")]
    pub ignores_modes: bool,
}

/// A path and the directories that it lies in, each without a final slash.
pub fn and_those_above(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    (1..=path.len()).filter(|end| matches!(path.get(*end), None | Some(b'/'))).map(|end| &path[..end])
}

impl History {
    pub fn find(&mut self, version: &Version) -> Option<&mut Version> {
        let key = |version: &Version| (version.name.clone(), version.guid, version.bookmark);
        self.entries.iter_mut().map(|entry| &mut entry.version).find(|other| key(other) == key(version))
    }

    /// Whether the last step left this path, or a directory above it, as it was.
    pub fn could_not_write(&self, path: &[u8]) -> bool {
        let is_listed = |path: &[u8]| self.unwritten_paths.binary_search_by(|other| other[..].cmp(path)).is_ok();
        !self.unwritten_paths.is_empty() && and_those_above(path).any(is_listed)
    }

    /// Forgets what the target path holds, once that has been moved away.
    pub fn forget_shown(&mut self) {
        *self = Self {
            format: self.format,
            entries: std::mem::take(&mut self.entries),
            last_order: self.last_order,
            receiving: self.receiving,
            has_garbage: self.has_garbage,
            ..Self::default()
        };
    }

    pub fn push(&mut self, version: Version, lineage: u64) {
        self.last_order += 1;
        self.entries.push(Entry { version: Version { order: self.last_order, ..version }, lineage });
    }

    /// The snapshots whose manifests and contents must be kept.
    pub fn live(&self) -> Vec<u64> {
        let snapshots = self.entries.iter().filter(|entry| !entry.version.bookmark).map(|entry| entry.version.guid);
        snapshots.chain(self.receiving).chain(self.shown).chain(self.half_shown.iter().copied()).collect()
    }
}

pub struct Ledger(LocalDb);

impl Ledger {
    pub fn open(path: &Path) -> Result<Self> {
        let ledger = Self(LocalDb::open(path)?);
        match ledger.update(None, |history| history.format)? {
            ..=FORMAT => Ok(ledger),
            newer => Err(Fault::refused(format!("{} has format {newer}; run a newer Drover", path.display()))),
        }
    }

    pub fn history(&self) -> Result<History> {
        Ok(self.0.read(|transaction| {
            transaction.open_table(HISTORY)?.get(())?.map_or(Ok(History::default()), |row| decode(row.value()))
        })?)
    }

    pub fn root(&self, guid: u64) -> Result<Root> {
        let root = self
            .0
            .read(|transaction| transaction.open_table(ROOTS)?.get(guid)?.map(|row| decode(row.value())).transpose())?;
        root.ok_or_else(|| Fault::not_found("the snapshot has been destroyed"))
    }

    /// Changes the history, adds `root`, and drops the roots that are no longer live, in one transaction.
    pub fn update<T>(&self, root: Option<&Root>, change: impl Fn(&mut History) -> T) -> Result<T> {
        Ok(self.0.write(|transaction| {
            let (mut table, mut roots) = (transaction.open_table(HISTORY)?, transaction.open_table(ROOTS)?);
            let mut history = table
                .get(())?
                .map_or(Ok(History { format: FORMAT, ..History::default() }), |row| decode(row.value()))?;
            let (before, value) = (history.live(), change(&mut history));
            if let Some(root) = root {
                roots.insert(root.guid, &*root.encode_to_vec())?;
            }
            let live: std::collections::HashSet<_> = history.live().into_iter().collect();
            for gone in before.iter().filter(|guid| !live.contains(guid)) {
                roots.remove(gone)?;
                history.has_garbage = true;
            }
            if history.format <= FORMAT {
                table.insert((), &*history.encode_to_vec())?;
            }
            Ok(value)
        })?)
    }
}

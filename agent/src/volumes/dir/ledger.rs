//! What the `dir` driver remembers of one volume: its snapshots, holds, bookmarks and resume state. It blocks.

use std::{collections::HashSet, path::Path};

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
    pub materialized: Option<u64>,
    #[prost(bytes = "vec", tag = "6")]
    pub fingerprint: Vec<u8>,
    /// Snapshots whose writing to the target path was cut, so that some of their files may be there.
    #[prost(uint64, repeated, tag = "7")]
    pub half_materialized: Vec<u64>,
    /// Something has been dropped since the store was last swept.
    #[prost(bool, tag = "8")]
    pub has_garbage: bool,
    /// The paths of `materialized` that could not be written or removed, in order and without final slashes.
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
    /// Some files of `materialized` lack an owner, a link or another attribute, which the next step tries again.
    #[prost(bool, tag = "14")]
    pub lacks_attributes: bool,
}

/// A path and the directories that it lies in, each without a final slash.
pub fn path_and_ancestors(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    (1..=path.len()).filter(|end| matches!(path.get(*end), None | Some(b'/'))).map(|end| &path[..end])
}

fn is_same(one: &Version, other: &Version) -> bool {
    one.name == other.name && one.guid == other.guid && one.bookmark == other.bookmark
}

impl History {
    pub fn find(&mut self, version: &Version) -> Option<&mut Version> {
        self.entries.iter_mut().map(|entry| &mut entry.version).find(|other| is_same(other, version))
    }

    /// Returns false if there is no such snapshot.
    pub fn hold(&mut self, snapshot: &Version, tag: &str) -> bool {
        let Some(found) = self.find(snapshot) else { return false };
        if !found.holds.iter().any(|held| held == tag) {
            found.holds.push(tag.into());
        }
        true
    }

    pub fn release(&mut self, snapshot: &Version, tag: &str) {
        if let Some(found) = self.find(snapshot) {
            found.holds.retain(|held| held != tag);
        }
    }

    /// Returns false if there is neither that bookmark nor what it is to be made of.
    pub fn bookmark(&mut self, of: &Version, name: &str) -> bool {
        let version =
            Version { name: name.into(), bookmark: true, hold_count: 0, holds: Vec::new(), set_aside: false, ..*of };
        if self.find(&version).is_some() {
            return true;
        }
        let is_source = |entry: &Entry| entry.version.name == of.name && entry.version.guid == of.guid;
        let Some(position) = self.entries.iter().position(is_source) else { return false };
        self.entries.insert(position + 1, Entry { version, lineage: self.entries[position].lineage });
        true
    }

    /// A snapshot that is held stays.
    pub fn destroy(&mut self, version: &Version) {
        self.entries.retain(|entry| !is_same(&entry.version, version) || !entry.version.holds.is_empty());
    }

    /// Whether the last step left this path, or a directory above it, as it was.
    pub fn could_not_write(&self, path: &[u8]) -> bool {
        let is_listed = |path: &[u8]| self.unwritten_paths.binary_search_by(|other| other[..].cmp(path)).is_ok();
        !self.unwritten_paths.is_empty() && path_and_ancestors(path).any(is_listed)
    }

    /// Forgets what the target path holds, once that has been moved away.
    pub fn forget_materialized(&mut self) {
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
        snapshots.chain(self.receiving).chain(self.materialized).chain(self.half_materialized.iter().copied()).collect()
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
        let root = self.0.read(|transaction| {
            let roots = transaction.open_table(ROOTS)?;
            roots.get(guid)?.map(|row| decode(row.value())).transpose()
        })?;
        root.ok_or_else(|| Fault::not_found("the snapshot has been destroyed"))
    }

    /// Changes the history, adds `root`, and drops the roots that are no longer live, in one transaction.
    pub fn update<T>(&self, root: Option<&Root>, change: impl Fn(&mut History) -> T) -> Result<T> {
        Ok(self.0.write(|transaction| {
            let mut table = transaction.open_table(HISTORY)?;
            let mut roots = transaction.open_table(ROOTS)?;
            let mut history = match table.get(())? {
                Some(row) => decode(row.value())?,
                None => History { format: FORMAT, ..History::default() },
            };
            let before = history.live();
            let value = change(&mut history);
            if let Some(root) = root {
                roots.insert(root.guid, &*root.encode_to_vec())?;
            }
            let live: HashSet<_> = history.live().into_iter().collect();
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

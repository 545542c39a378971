//! The dedup store behind a disk location. All of it blocks.
//!
//! `objects` is the lock-free directory layout, which several servers may share, and `root` recognises a store's
//! directory. `index` is this server's local database, which maps each of its copies to an object or to a slice of one
//! of its `packs`. A `batch` takes each copy into a `slot`, and writes it with an `object_writer`, with a `pack_writer`
//! or, if it is small, in a `group` with others. `lookup` finds a copy's `content`, `deletion` removes copies, and
//! `compaction` rewrites packs. `inventory` and `rebuild` both `walk` the directories, and `salvage` reads them with no
//! database.
//!
//! The order of every change is: log an intent, change the directories, sync them, and then replace the intent by a
//! record. After a crash, settling each intent makes the directories agree with the records.

mod batch;
mod compaction;
mod content;
mod deletion;
mod group;
mod index;
mod inventory;
mod lookup;
mod object_writer;
mod objects;
mod pack_writer;
mod packs;
mod publishing;
mod rebuild;
mod root;
mod salvage;
mod slot;
#[cfg(test)]
mod tests;
mod walk;

use std::{io, path::Path, sync::Arc};

pub use batch::Batch;
pub use content::Content;
use drover_blocks::{Block, BlockHashes, block_length};
use drover_proto::{Digest, Result};
use group::GroupCommit;
pub use group::MOST_GROUPED_BYTES;
use index::{Bounds, Index};
pub use inventory::{Inventory, Survey};
pub use lookup::OpenPack;
use objects::Objects;
pub(crate) use objects::list_dir;
use pack_writer::PackIds;
pub use packs::MOST_PACKED_BYTES;
use parking_lot::Mutex;
pub use root::{check_has_served, prepare};
pub use salvage::{BareStores, Candidate};
pub use slot::Keeping;

use crate::fence::Claims;

/// A copy: the id under which it is held, and its content.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Item {
    pub id: u64,
    pub digest: Digest,
    pub size: u64,
}

impl Item {
    /// Whether it is being sent before even its size is known.
    pub fn has_unknown_size(&self) -> bool {
        self.digest.is_pending() && self.size == 0
    }

    /// Whether it has a block of that length at `offset`. Only an empty content has an empty block.
    pub fn has_room_for(&self, offset: u64, block: &Block) -> bool {
        let fits = self.has_unknown_size() || block.length() == block_length(self.size, offset);
        fits && (block.length() > 0 || offset == 0)
    }

    /// What an item with a pending digest is, if what has arrived is all of it and has the digest that is `claimed`.
    pub fn ended_as(&self, arrived: &BlockHashes, claimed: Digest) -> Option<Self> {
        let is_whole = self.has_unknown_size() || arrived.size() == self.size;
        (self.digest.is_pending() && is_whole && arrived.digest() == claimed).then_some(Self {
            id: self.id,
            digest: claimed,
            size: arrived.size(),
        })
    }
}

fn ids_of(items: &[Item]) -> Vec<u64> {
    items.iter().map(|item| item.id).collect()
}

pub struct Store {
    objects: Objects,
    index: Index,
    claims: Arc<Claims>,
    pack_threshold: u64,
    pack_ids: Mutex<PackIds>,
    group: GroupCommit,
    /// One compaction at a time.
    compacting: Mutex<()>,
}

/// The bytes of a file system.
struct Space {
    available: u64,
    total: u64,
}

impl Store {
    /// Opens a store that [`prepare`] has marked for `guid`, and finishes what a crash left undone. Without a usable
    /// database at `database`, one is rebuilt from the store.
    pub fn open(root: &Path, guid: &[u8], database: &Path, pack_threshold: u64) -> Result<Arc<Self>> {
        Self::open_within(Bounds::default(), Objects::new(root, guid), database, pack_threshold)
    }

    fn open_within(bounds: Bounds, objects: Objects, database: &Path, pack_threshold: u64) -> Result<Arc<Self>> {
        root::check(objects.root(), objects.guid())?;
        root::upgrade(objects.root())?;
        let index = Index::open(database, bounds, |found| rebuild::find_copies(&objects, found))?;
        let store = Self {
            pack_ids: Mutex::new(PackIds::after(index.last_pack_id()?)),
            objects,
            index,
            claims: Arc::default(),
            pack_threshold,
            group: GroupCommit::default(),
            compacting: Mutex::new(()),
        };
        store.recover()?;
        Ok(Arc::new(store))
    }

    /// Fails if the store is not there, as when its disk is not mounted. Every operation begins with this.
    pub fn check_present(&self) -> Result<()> {
        self.index.check_fresh()?;
        root::check(self.objects.root(), self.objects.guid())
    }

    /// Whether a failure of its database has left it unusable until it is opened anew.
    pub fn must_reopen(&self) -> bool {
        self.index.check_fresh().is_err()
    }

    fn space(&self) -> Result<Space> {
        let stats = rustix::fs::statvfs(self.objects.root()).map_err(io::Error::from)?;
        Ok(Space { available: stats.f_bavail * stats.f_frsize, total: stats.f_blocks * stats.f_frsize })
    }

    /// Bytes that may be written. A little is held back, so that the disk never quite fills and packs can be rewritten.
    pub fn free_bytes(&self) -> Result<u64> {
        let space = self.space()?;
        let held_back = (space.total / 100).min(256 << 20);
        Ok(space.available.saturating_sub(held_back))
    }

    /// The bytes of this server's objects and packs.
    pub fn stored_bytes(&self) -> u64 {
        self.index.stored_bytes()
    }

    /// The GUIDs, in hex, of the other servers that have used this directory.
    pub fn other_servers(&self) -> Result<Vec<String>> {
        root::other_servers(self.objects.root(), self.objects.guid())
    }

    /// For each digest, whether its content is held in a pack.
    pub fn has_packed(&self, digests: &[Digest]) -> Result<Vec<bool>> {
        Ok(self.index.locate(digests)?.iter().map(Option::is_some).collect())
    }

    /// Up to `most` of the copies that are held, from the id `first` on.
    pub fn items_from(&self, first: u64, most: usize) -> Result<Vec<Item>> {
        Ok(self.index.records_from(first, most)?.into_iter().map(|record| record.item).collect())
    }

    /// Names the rebuild of the database that has yet to be matched with the catalogue, or is 0.
    pub fn rebuild(&self) -> u64 {
        self.index.rebuild()
    }
}

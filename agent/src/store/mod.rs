//! The dedup store behind a disk location. All of it blocks.
//!
//! `objects` is the lock-free directory layout, which several servers may share. `index` is this server's local
//! database, which maps each of its copies to an object or to a slice of one of its `packs`. A `batch` writes
//! copies, `upkeep` deletes, recovers and compacts, `inventory` walks the directories, and `root` recognises a store's
//! directory.
//!
//! The order of every change is: log an intent, change the directories, sync them, and then replace the intent by a
//! record. After a crash, settling each intent makes the directories agree with the records.

mod batch;
mod index;
mod inventory;
mod objects;
mod pack_writer;
mod packs;
mod root;
mod upkeep;

use std::{
    io::{self, Read},
    os::unix::fs::FileExt,
    path::Path,
    sync::Arc,
};

pub use batch::Batch;
use bytes::Bytes;
use drover_proto::{Digest, Fault, Hasher, Result};
use index::{Index, Place};
pub use inventory::Inventory;
use objects::Objects;
pub use packs::MOST_PACKED_BYTES;
use parking_lot::Mutex;
pub use root::prepare;
use rustix::io::Errno;

use crate::{
    cache::{Cache, Reading},
    fence::Claims,
    meter::Progress,
};

/// A copy: the id under which it is held, and its content.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Item {
    pub id: u64,
    pub digest: Digest,
    pub size: u64,
}

pub struct Store {
    objects: Objects,
    index: Index,
    claims: Arc<Claims>,
    pack_threshold: u64,
    /// One compaction at a time.
    compacting: Mutex<()>,
}

/// An open content. It stays readable if its copy is deleted meanwhile.
#[derive(Clone)]
pub struct Content {
    open: Arc<Reading>,
    start: u64,
    end: u64,
}

/// Keeps the last pack open between reads.
#[derive(Default)]
pub struct OpenPack {
    last: Option<(u32, Arc<Reading>)>,
    /// For all that is read with it, packed or not.
    cache: Cache,
}

impl OpenPack {
    pub(crate) fn new(cache: Cache) -> Self {
        Self { last: None, cache }
    }
}

impl Content {
    pub fn remaining(&self) -> u64 {
        self.end - self.start
    }

    pub fn skip(&mut self, bytes: u64) {
        self.start += bytes.min(self.remaining());
    }

    /// The next bytes: `most`, or all that are left.
    pub fn next_bytes(&mut self, most: usize) -> Result<Bytes> {
        let length = self.remaining().min(most as u64) as usize;
        let bytes = drover_tree::read_at(&self.open.file, self.start, length).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => Fault::corrupt("its content is cut short"),
            _ => unreadable(error),
        })?;
        self.start += length as u64;
        self.open.reach(self.start);
        Ok(bytes)
    }

    /// Feeds what is left to `hasher`, and returns the result.
    fn hash(mut self, mut hasher: Hasher, progress: &Progress) -> Result<Digest> {
        if self.remaining() <= 256 << 10 {
            progress.add(self.remaining() + 1);
            hasher.update(&self.next_bytes(usize::MAX)?);
        } else {
            hasher.update_from(progress.reading(self))?;
        }
        Ok(hasher.finish())
    }
}

impl Read for Content {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.remaining().min(buffer.len() as u64) as usize;
        self.open.file.read_exact_at(&mut buffer[..length], self.start)?;
        self.start += length as u64;
        self.open.reach(self.start);
        Ok(length)
    }
}

fn missing() -> Fault {
    Fault::not_found("its content is missing")
}

/// A content that cannot be opened or read is a bad copy, unless it is the process that has run out of something.
fn unreadable(error: io::Error) -> Fault {
    match Errno::from_io_error(&error) {
        Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM) => error.into(),
        _ => Fault::corrupt(format!("its content cannot be read: {error}")),
    }
}

impl Store {
    /// Opens a store that [`prepare`] has marked for `guid`, and finishes what a crash left undone. Without a usable
    /// database at `database`, one is rebuilt from the store.
    pub fn open(root: &Path, guid: &[u8], database: &Path, pack_threshold: u64) -> Result<Arc<Self>> {
        root::check(root, guid)?;
        let objects = Objects::new(root, guid);
        let index = Index::open(database, || {
            upkeep::rebuild(&objects).and_then(|rebuilt| root::check(root, guid).map(|()| rebuilt))
        })?;
        let store = Self { objects, index, claims: Arc::default(), pack_threshold, compacting: Mutex::new(()) };
        store.recover()?;
        Ok(Arc::new(store))
    }

    /// Fails if the store is not there, as when its disk is not mounted. Every operation begins with this.
    pub fn check_present(&self) -> Result<()> {
        self.index.check_fresh()?;
        root::check(self.objects.root(), self.objects.guid())
    }

    /// Whether a failed write has left it unusable until it is opened anew.
    pub fn must_reopen(&self) -> bool {
        self.index.check_fresh().is_err()
    }

    /// What the filesystem has free, and its size.
    fn available_bytes(&self) -> Result<(u64, u64)> {
        let fs = rustix::fs::statvfs(self.objects.root()).map_err(io::Error::from)?;
        Ok((fs.f_bavail * fs.f_frsize, fs.f_blocks * fs.f_frsize))
    }

    /// Bytes that may be written. A little is held back, so that the disk never quite fills and packs can be rewritten.
    pub fn free_bytes(&self) -> Result<u64> {
        self.available_bytes().map(|(free, size)| free.saturating_sub((size / 100).min(256 << 20)))
    }

    /// The bytes of this server's objects and packs.
    pub fn stored_bytes(&self) -> u64 {
        self.index.memory.lock().stored_bytes()
    }

    /// The GUIDs, in hex, of the other servers that have used this directory.
    pub fn other_servers(&self) -> Result<Vec<String>> {
        root::other_servers(self.objects.root(), self.objects.guid())
    }

    /// Whether a packed content is held.
    pub fn has_packed(&self, digest: &Digest) -> bool {
        self.index.memory.lock().slices.contains_key(digest)
    }

    /// Up to `most` of the copies that are held, from the id `first` on.
    pub fn items_from(&self, first: u64, most: usize) -> Result<Vec<Item>> {
        Ok(self.index.records_from(first, most)?.into_iter().map(|(item, _)| item).collect())
    }

    /// Names the rebuild of the database that has yet to be matched with the catalogue, or is 0.
    pub fn rebuild(&self) -> u64 {
        self.index.memory.lock().rebuild
    }

    /// Opens an item's content. It goes by the digest, so the caller must have the right to the item.
    pub fn content(&self, item: &Item, open_pack: &mut OpenPack) -> Result<Content> {
        let mut tried = None;
        // A compaction may move the slice between the look and the open.
        while let Some((slice, pack)) = self.index.locate(&item.digest).filter(|(slice, _)| tried != Some(slice.pack)) {
            tried = Some(slice.pack);
            if open_pack.last.as_ref().is_none_or(|(open, _)| *open != slice.pack) {
                let Some(file) = self.objects.open(&pack.item, pack.place).map_err(unreadable)? else { continue };
                open_pack.last = Some((slice.pack, Arc::new(Reading::new(file, open_pack.cache))));
            }
            if let Some((_, open)) = open_pack.last.as_ref().filter(|_| u64::from(slice.length) == item.size) {
                let start = u64::from(slice.offset);
                return Ok(Content { open: open.clone(), start, end: start + item.size });
            }
        }
        match self.index.record(item.id)? {
            Some((_, Place::Own)) => self.object_content(item, Place::Own, open_pack.cache),
            _ => self.object_content(item, Place::Hashed, open_pack.cache),
        }
    }

    fn object_content(&self, item: &Item, place: Place, cache: Cache) -> Result<Content> {
        let file = self.objects.open(item, place).map_err(unreadable)?.ok_or_else(missing)?;
        match file.metadata().map_err(unreadable)?.len() {
            length if length == item.size => {
                Ok(Content { open: Arc::new(Reading::new(file, cache)), start: 0, end: length })
            }
            length => Err(Fault::corrupt(format!("its content has {length} bytes, not {}", item.size))),
        }
    }

    /// For each item, whether it is held, and its content is there with the right size.
    pub fn check_held(&self, items: &[Item]) -> Result<Vec<Result<()>>> {
        self.check_present()?;
        self.adopt(items)?;
        let records = self.index.records(items.iter().map(|item| item.id))?;
        let mut open_pack = OpenPack::default();
        let check = |(item, record): (&Item, Option<(Item, Place)>)| {
            let (_, place) = record.filter(|(recorded, _)| recorded == item).ok_or_else(missing)?;
            let content = self.content(item, &mut open_pack)?;
            if content.open.file.metadata().map_err(unreadable)?.len() < content.end {
                return Err(Fault::corrupt("its pack is cut short"));
            }
            if place != Place::Packed && !self.objects.is_held(item, place) {
                return Err(Fault::not_found("its holder is missing, so its content could be deleted under it"));
            }
            Ok(())
        };
        let verdicts = items.iter().zip(records).map(check).collect();
        // If the disk went away meanwhile, what seemed missing is only unknown.
        self.check_present().map(|()| verdicts)
    }
}

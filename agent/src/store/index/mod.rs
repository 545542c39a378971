//! A server's local database: its copies, its packs, and what is in them.
//!
//! All of it is on disk, with its counts, which change in the same transaction as the records. The keys of the large
//! tables grow with time, so that a commit touches few pages. Memory holds only a cache of pages and the newest
//! [`hints`], whatever the number of copies.
//!
//! [`rows`] has the tables, [`writer`] changes them and [`queries`] reads them. [`import`] fills them from an older
//! format or from the store's directories, and [`pins`] keeps packs from being deleted.

mod hints;
mod import;
mod pins;
mod queries;
mod rows;
#[cfg(test)]
mod tests;
mod writer;

use std::{
    fs, io,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use drover_localdb::{LocalDb, decode};
use drover_proto::{Code, Digest, Fault, Result};
use hints::Hints;
pub use import::Rebuild;
use parking_lot::{Mutex, MutexGuard, RwLock};
use pins::PinnedPacks;
pub use pins::Pins;
pub use queries::{CopyState, Location};
use redb::{ReadTransaction, ReadableTable};
use rows::{DbResult, PACKS, SLICES, SUMMARY, Summary};
pub use rows::{Pack, PackId, Place, Record};
use writer::Writer;
pub use writer::{Link, NewPack, NewSlice, Origin, Update};

use super::Item;
use crate::fence;

/// The ids under which packs are held start here, and those of copies never get this far.
pub const PACK_IDS: u64 = 1 << 63;
/// After a rebuild, each packed content is held under an id from here until it is known whose it is.
pub const SALVAGE_IDS: u64 = 1 << 62;

/// What bounds the index's memory.
#[derive(Clone, Copy)]
pub struct Bounds {
    /// How many hints gather before they go to the disk. Fewer would share each written page among fewer files.
    pub hint_generation: usize,
    /// How many rows one transaction takes of a job that goes through a whole table.
    pub rows_per_step: usize,
}

impl Default for Bounds {
    fn default() -> Self {
        Self { hint_generation: 512 << 10, rows_per_step: 32 << 10 }
    }
}

pub struct Index {
    path: PathBuf,
    db: LocalDb,
    bounds: Bounds,
    hints: RwLock<Hints>,
    pinned: Arc<PinnedPacks>,
    /// As of the last commit.
    summary: Mutex<Summary>,
    /// Held through a commit and its effect on memory, so that both happen in one order. Readers do not wait for it.
    writing: Mutex<()>,
    /// A commit has taken effect although it reported a failure, so memory is behind the database.
    is_stale: AtomicBool,
    /// The database has proved damaged, and has been moved away.
    is_set_aside: AtomicBool,
}

fn must_be_reopened() -> Fault {
    Fault::aborted("a write to its database failed, so it is being opened anew")
}

fn being_rebuilt() -> Fault {
    Fault::aborted("its database is damaged, so it is being rebuilt")
}

fn set_aside(path: &Path, damage: &Fault) -> io::Result<()> {
    tracing::warn!("{damage}; it is set aside and rebuilt from the store");
    fs::rename(path, path.with_extension("damaged"))
}

impl Index {
    /// Opens the database, and migrates it if it is older. One that is new or damaged is filled by `walk_store`.
    pub fn open(path: &Path, bounds: Bounds, walk_store: impl Fn(&mut Rebuild) -> Result<()>) -> Result<Self> {
        fs::create_dir_all(path.parent().unwrap_or(path))?;
        match import::open(path, bounds, &walk_store) {
            Err(damage) if damage.code == Code::DataLoss => set_aside(path, &damage)?,
            Err(_) if !path.exists() && path.with_extension("damaged").exists() => {}
            other => return other,
        }
        import::open(path, bounds, &walk_store)
    }

    /// Reads what is kept in memory from a database that has its tables.
    fn load(path: &Path, db: LocalDb, bounds: Bounds) -> Result<Self> {
        let (summary, hints) = db.read(|transaction| {
            let summary = Summary::get(&transaction.open_table(SUMMARY)?)?;
            let hints = Hints::load(&transaction.open_table(SLICES)?, &summary, bounds.hint_generation)?;
            Ok((summary, hints))
        })?;
        Ok(Self {
            path: path.into(),
            db,
            bounds,
            hints: RwLock::new(hints),
            pinned: Arc::default(),
            summary: Mutex::new(summary),
            writing: Mutex::new(()),
            is_stale: AtomicBool::new(false),
            is_set_aside: AtomicBool::new(false),
        })
    }

    /// ABORTED once the store must be opened anew.
    pub fn check_fresh(&self) -> Result<()> {
        if self.is_set_aside.load(SeqCst) {
            return Err(being_rebuilt());
        }
        if self.is_stale.load(SeqCst) {
            return Err(must_be_reopened());
        }
        Ok(())
    }

    pub fn stored_bytes(&self) -> u64 {
        self.summary.lock().stored_bytes
    }

    pub fn rebuild(&self) -> u64 {
        self.summary.lock().rebuild
    }

    /// A start does not read the whole database, so damage may show at any time. It says nothing about any copy.
    fn set_aside_if_damaged(&self, error: drover_localdb::Error) -> Fault {
        let is_damage = matches!(error, drover_localdb::Error::Damaged(..));
        let fault = Fault::from(error);
        if !is_damage {
            return fault;
        }
        if !self.is_set_aside.swap(true, SeqCst)
            && let Err(error) = set_aside(&self.path, &fault)
        {
            return error.into();
        }
        being_rebuilt()
    }

    fn read<T>(&self, read: impl FnMut(&ReadTransaction) -> DbResult<T>) -> Result<T> {
        if self.is_set_aside.load(SeqCst) {
            return Err(being_rebuilt());
        }
        self.db.read(read).map_err(|error| self.set_aside_if_damaged(error))
    }

    /// Commits what `change` does. It may run twice, so it must change nothing but the tables.
    fn write<T>(&self, change: impl FnMut(&mut Writer) -> DbResult<T>) -> Result<T> {
        self.write_locked(&self.writing.lock(), change)
    }

    fn write_locked<T>(
        &self,
        _writing: &MutexGuard<()>,
        mut change: impl FnMut(&mut Writer) -> DbResult<T>,
    ) -> Result<T> {
        self.check_fresh()?;
        self.close_full_generation()?;
        let commits = self.summary.lock().commits;
        let written = self.db.write(|transaction| {
            let mut writer = Writer::open(transaction, &self.hints)?;
            if writer.summary.commits != commits {
                return Err(redb::Error::Io(io::Error::other("a write that failed has taken effect")));
            }
            let value = change(&mut writer)?;
            Ok((value, writer.finish()?))
        });
        match written {
            Ok((value, (summary, stored_hints))) => {
                self.hints.write().confirm_stored(stored_hints);
                *self.summary.lock() = summary;
                Ok(value)
            }
            Err(error) => {
                let fault = self.set_aside_if_damaged(error);
                let stored = self.read(|transaction| Summary::get(&transaction.open_table(SUMMARY)?));
                let is_unchanged = stored.is_ok_and(|summary| summary.commits == commits);
                self.is_stale.store(!is_unchanged, SeqCst);
                Err(fault)
            }
        }
    }

    fn close_full_generation(&self) -> Result<()> {
        if !self.hints.read().is_generation_full() {
            return Ok(());
        }
        let existing = self.read(|transaction| {
            let packs = transaction.open_table(PACKS)?;
            packs.iter()?.map(|row| Ok(decode::<Pack>(row?.1.value())?.slice_ids())).collect()
        })?;
        let end = self.summary.lock().next_slice;
        self.hints.write().close_generation(end, existing);
        Ok(())
    }

    /// Moves some waiting hints to the disk, so that a store that is seldom written to finishes its generations too.
    pub fn store_waiting_hints(&self) -> Result<()> {
        if !self.hints.read().has_closed_generation() {
            return Ok(());
        }
        self.write(|writer| {
            writer.hints_to_store = self.bounds.rows_per_step;
            Ok(())
        })
    }

    pub fn commit(&self, update: &Update) -> Result<()> {
        self.write(|writer| writer.apply(update))
    }

    /// Drops the records of copies, and leaves their tombstones. The records of objects become intents.
    pub fn delete_copies(&self, ids: &[u64]) -> Result<()> {
        self.write(|writer| writer.delete_copies(ids))
    }

    /// Turns those of `packs` that are still dead and not pinned into intents, and returns these.
    pub fn drop_dead_packs(&self, packs: &[Pack]) -> Result<Vec<Item>> {
        // Only live slices get pinned, and without a commit no slice comes to life.
        let writing = self.writing.lock();
        let pinned = self.pinned.current();
        if packs.iter().all(|pack| pinned.contains(&pack.id)) {
            return Ok(Vec::new());
        }
        self.write_locked(&writing, |writer| {
            let mut dropped = Vec::new();
            for pack in packs {
                if !pinned.contains(&pack.id) && writer.drop_pack_if_dead(pack)? {
                    dropped.push(pack.item());
                }
            }
            Ok(dropped)
        })
    }

    /// Like [`Index::locate`]. The packs that it finds are not deleted until the pins are dropped.
    pub fn locate_and_pin(&self, digests: &[Digest]) -> Result<(Vec<Option<Location>>, Pins)> {
        self.pinned.pin(|| self.locate(digests))
    }

    pub fn prune_tombstones(&self) -> Result<()> {
        self.write(|writer| fence::prune_tombstones(writer.transaction))
    }
}

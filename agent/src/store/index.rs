//! A server's local database.
//!
//! On disk it has only tables whose keys grow with time, so that a commit touches few pages. What goes by digest is
//! kept in memory and derived at start, reference counts too, so they cannot be wrong after a crash.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
};

use drover_localdb::LocalDb;
use drover_proto::{Digest, Fault, Result, units::Time};
use parking_lot::Mutex;
use prost::Message;
use redb::{ReadTransaction, ReadableTable, TableDefinition, WriteTransaction};

use super::{
    Item,
    packs::{Entry, footprint},
};
use crate::fence;

type Stored<'a> = (&'a [u8], u64, u8);
/// By copy id: its digest, size and place.
const RECORDS: TableDefinition<u64, Stored> = TableDefinition::new("records");
/// By holder id: the digest and size of an object whose directories may not agree with the records.
const INTENTS: TableDefinition<u64, (&[u8], u64)> = TableDefinition::new("intents");
/// In the order of their commits. Of two that have one content, the later counts.
const PACKS: TableDefinition<u32, &[u8]> = TableDefinition::new("packs");
/// The digests of the copies that were deleted while a rebuild was unfinished.
const DELETED: TableDefinition<&[u8], ()> = TableDefinition::new("deleted");
const META: TableDefinition<&str, u64> = TableDefinition::new("meta");
const FORMAT: u64 = 1;

/// The ids under which packs are held start here, and those of copies never get this far.
pub const PACK_IDS: u64 = 1 << 63;
/// After a rebuild, each packed content is held under an id from here until it is known whose it is.
pub const SALVAGE_IDS: u64 = 1 << 62;

#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
#[repr(i32)]
pub enum Place {
    Hashed = 0,
    /// It has kept its S-name.
    Own = 1,
    Packed = 2,
}

#[derive(Clone, PartialEq, Message)]
pub struct PackRow {
    #[prost(uint64, tag = "1")]
    holder: u64,
    #[prost(message, required, tag = "2")]
    digest: Digest,
    #[prost(uint64, tag = "3")]
    size: u64,
    #[prost(enumeration = "Place", tag = "4")]
    place: i32,
    #[prost(message, repeated, tag = "5")]
    pub entries: Vec<Entry>,
}

impl PackRow {
    pub fn holder(&self) -> u64 {
        self.holder
    }

    pub fn new(item: Item, place: Place, entries: Vec<Entry>) -> Self {
        Self { holder: item.id, digest: item.digest, size: item.size, place: place.into(), entries }
    }
}

#[derive(Clone, Copy)]
pub struct Pack {
    pub item: Item,
    pub place: Place,
    pub live_bytes: u64,
}

#[derive(Clone, Copy)]
pub struct Slice {
    pub pack: u32,
    pub offset: u32,
    pub length: u32,
    /// Records, and batches that are about to add one.
    pub refs: u32,
}

#[derive(Default)]
pub struct Memory {
    pub slices: BTreeMap<Digest, Slice>,
    pub packs: BTreeMap<u32, Pack>,
    /// The records on each object.
    objects: BTreeMap<Digest, u32>,
    object_bytes: u64,
    last_pack: u32,
    last_pack_id: u64,
    pub rebuild: u64,
    /// The contents of the copies that were deleted during the rebuild.
    pub deleted_in_rebuild: BTreeSet<Digest>,
}

/// What one transaction does.
#[derive(Default)]
pub struct Update {
    pub pack: Option<PackRow>,
    pub records: Vec<(Item, Place)>,
    /// Records to drop. Those of objects become intents.
    pub forget: Vec<u64>,
    pub drop_packs: Vec<u32>,
    pub intend: Vec<Item>,
    pub settled: Vec<u64>,
    pub tombstones: Vec<u64>,
    pub deleted_in_rebuild: Vec<Digest>,
    /// Ends the rebuild that is unfinished, and names the next one, or is 0.
    pub rebuild: Option<u64>,
}

/// What a walk of the store says that the database should hold.
#[derive(Default)]
pub struct Rebuilt {
    pub packs: Vec<PackRow>,
    pub records: Vec<(Item, Place)>,
}

pub struct Index {
    pub db: LocalDb,
    pub memory: Mutex<Memory>,
    /// Held through a write and its effect on memory, so that both happen in one order. Readers do not wait for it.
    /// It has the number of commits so far.
    writing: Mutex<u64>,
    /// A commit has taken effect although it reported a failure, so memory is behind the database.
    stale: AtomicBool,
}

fn stored_digest(bytes: &[u8]) -> Result<Digest, redb::Error> {
    Digest::parse(bytes).map_err(|fault| redb::Error::Corrupted(fault.message))
}

fn item(id: u64, digest: &[u8], size: u64) -> Result<Item, redb::Error> {
    Ok(Item { id, digest: stored_digest(digest)?, size })
}

fn deleted_in_rebuild(transaction: &ReadTransaction) -> Result<BTreeSet<Digest>, redb::Error> {
    match transaction.open_table(DELETED) {
        Err(redb::TableError::TableDoesNotExist(_)) => Ok(BTreeSet::new()),
        table => table?.iter()?.map(|row| stored_digest(row?.0.value())).collect(),
    }
}

fn record(id: u64, (digest, size, place): Stored) -> Result<(Item, Place), redb::Error> {
    Ok((item(id, digest, size)?, Place::try_from(i32::from(place)).unwrap_or_default()))
}

fn commits(meta: &impl ReadableTable<&'static str, u64>) -> Result<u64, redb::Error> {
    Ok(meta.get("commits")?.map_or(0, |count| count.value()))
}

fn pack_row(bytes: &[u8]) -> Result<PackRow, redb::Error> {
    PackRow::decode(bytes).map_err(|error| redb::Error::Corrupted(error.to_string()))
}

impl Memory {
    pub fn stored_bytes(&self) -> u64 {
        self.object_bytes + self.packs.values().map(|pack| pack.item.size).sum::<u64>()
    }

    pub fn new_pack_id(&mut self) -> u64 {
        self.last_pack_id = (self.last_pack_id + 1).max(PACK_IDS | (Time::now().0 as u64) << 10);
        self.last_pack_id
    }

    fn add_pack(&mut self, number: u32, row: &PackRow) {
        let item = Item { id: row.holder, digest: row.digest, size: row.size };
        self.packs.insert(number, Pack { item, place: row.place(), live_bytes: 0 });
        (self.last_pack, self.last_pack_id) = (number, self.last_pack_id.max(row.holder));
        for Entry { digest, offset, length } in row.entries.iter().cloned() {
            let refs = self.take_slice(&digest).map_or(0, |old| old.refs);
            self.slices.insert(digest, Slice { pack: number, offset, length, refs });
            self.packs.entry(number).and_modify(|pack| pack.live_bytes += footprint(length));
        }
    }

    fn take_slice(&mut self, digest: &Digest) -> Option<Slice> {
        let slice = self.slices.remove(digest)?;
        self.packs.entry(slice.pack).and_modify(|pack| pack.live_bytes -= footprint(slice.length));
        Some(slice)
    }

    /// Keeps a packed content alive, if there is one.
    pub fn pin(&mut self, digest: &Digest) -> bool {
        self.slices.get_mut(digest).map(|slice| slice.refs += 1).is_some()
    }

    pub fn unpin(&mut self, digest: &Digest) {
        match self.slices.get_mut(digest) {
            Some(slice) if slice.refs > 1 => slice.refs -= 1,
            _ => drop(self.take_slice(digest)),
        }
    }

    fn hold(&mut self, (item, place): &(Item, Place)) {
        if *place == Place::Packed {
            self.pin(&item.digest);
            return;
        }
        let records = self.objects.entry(item.digest).or_default();
        self.object_bytes += if *records == 0 { item.size } else { 0 };
        *records += 1;
    }

    fn release(&mut self, (item, place): &(Item, Place)) {
        match self.objects.get_mut(&item.digest) {
            _ if *place == Place::Packed => self.unpin(&item.digest),
            Some(records) if *records > 1 => *records -= 1,
            _ => {
                self.object_bytes =
                    self.object_bytes.saturating_sub(self.objects.remove(&item.digest).map_or(0, |_| item.size))
            }
        }
    }
}

impl Index {
    /// Opens the database. One that is new or damaged is filled from `rebuild`.
    pub fn open(path: &Path, rebuild: impl Fn() -> Result<Rebuilt>) -> Result<Self> {
        fs::create_dir_all(path.parent().unwrap_or(path))?;
        match Self::try_open(path, &rebuild) {
            Err(fault) if fault.code == tonic::Code::DataLoss => {
                tracing::warn!("{fault}; it is set aside and rebuilt from the store");
                fs::rename(path, path.with_extension("damaged"))?;
                Self::try_open(path, &rebuild)
            }
            other => other,
        }
    }

    fn try_open(path: &Path, rebuild: &impl Fn() -> Result<Rebuilt>) -> Result<Self> {
        let db = LocalDb::open(path)?;
        let format = db.read(|transaction| match transaction.open_table(META) {
            Err(redb::TableError::TableDoesNotExist(_)) => Ok(None),
            meta => Ok(meta?.get("format")?.map(|format| format.value())),
        })?;
        match format {
            Some(format) if format > FORMAT => {
                return Err(Fault::refused(format!("{} has format {format}; run a newer Drover", path.display())));
            }
            Some(_) => {}
            None => {
                let Rebuilt { packs, records } = rebuild()?;
                let rebuild = Some(if records.is_empty() { 0 } else { rand::random_range(1..u64::MAX) });
                let update = Update { records, rebuild, ..Update::default() };
                db.write(|transaction| {
                    for (number, row) in (1..).zip(&packs) {
                        transaction.open_table(PACKS)?.insert(number, &*row.encode_to_vec())?;
                    }
                    transaction.open_table(META)?.insert("format", FORMAT)?;
                    fence::prune(transaction)?;
                    apply(transaction, &update, 0)
                })?;
            }
        }
        let memory = db.read(|transaction| {
            let rebuild = transaction.open_table(META)?.get("rebuild")?.map_or(0, |rebuild| rebuild.value());
            let mut memory =
                Memory { rebuild, deleted_in_rebuild: deleted_in_rebuild(transaction)?, ..Memory::default() };
            for row in transaction.open_table(PACKS)?.iter()? {
                let (number, row) = row?;
                memory.add_pack(number.value(), &pack_row(row.value())?);
            }
            for row in transaction.open_table(RECORDS)?.iter()? {
                let (id, stored) = row?;
                memory.hold(&record(id.value(), stored.value())?);
            }
            let dead: Vec<_> =
                memory.slices.iter().filter(|(_, slice)| slice.refs == 0).map(|(digest, _)| *digest).collect();
            dead.iter().for_each(|digest| memory.unpin(digest));
            Ok(memory)
        })?;
        let commits = db.read(|transaction| commits(&transaction.open_table(META)?))?;
        Ok(Self { db, memory: Mutex::new(memory), writing: Mutex::new(commits), stale: AtomicBool::new(false) })
    }

    /// ABORTED once the store must be opened anew.
    pub fn check_fresh(&self) -> Result<()> {
        if self.stale.load(SeqCst) {
            Err(Fault::aborted("a write to its database failed, so it is being opened anew"))
        } else {
            Ok(())
        }
    }

    pub fn locate(&self, digest: &Digest) -> Option<(Slice, Pack)> {
        let memory = self.memory.lock();
        let slice = memory.slices.get(digest)?;
        Some((*slice, *memory.packs.get(&slice.pack)?))
    }

    pub fn record(&self, id: u64) -> Result<Option<(Item, Place)>> {
        Ok(self.records([id].into_iter())?.pop().flatten())
    }

    pub fn records(&self, ids: impl Iterator<Item = u64> + Clone) -> Result<Vec<Option<(Item, Place)>>> {
        Ok(self.db.read(|transaction| {
            let table = transaction.open_table(RECORDS)?;
            ids.clone().map(|id| table.get(id)?.map(|stored| record(id, stored.value())).transpose()).collect()
        })?)
    }

    /// Up to `most` records, from the id `first` on.
    pub fn records_from(&self, first: u64, most: usize) -> Result<Vec<(Item, Place)>> {
        Ok(self.db.read(|transaction| {
            let table = transaction.open_table(RECORDS)?;
            table
                .range(first..)?
                .take(most)
                .map(|row| row.map_err(Into::into).and_then(|(id, stored)| record(id.value(), stored.value())))
                .collect()
        })?)
    }

    pub fn intents(&self) -> Result<Vec<Item>> {
        Ok(self.db.read(|transaction| {
            let table = transaction.open_table(INTENTS)?;
            table
                .iter()?
                .map(|row| {
                    row.map_err(Into::into)
                        .and_then(|(id, stored)| item(id.value(), stored.value().0, stored.value().1))
                })
                .collect()
        })?)
    }

    pub fn entries(&self, pack: u32) -> Result<Vec<Entry>> {
        let row = self.db.read(|transaction| {
            transaction.open_table(PACKS)?.get(pack)?.map(|row| pack_row(row.value())).transpose()
        })?;
        Ok(row.map(|row| row.entries).unwrap_or_default())
    }

    pub fn commit(&self, update: Update) -> Result<()> {
        self.commit_with(|_| update)
    }

    /// Commits what `plan` makes of the memory, which no other commit changes in between.
    pub fn commit_with(&self, plan: impl FnOnce(&mut Memory) -> Update) -> Result<()> {
        let mut count = self.writing.lock();
        self.check_fresh()?;
        let (update, number) = {
            let mut memory = self.memory.lock();
            (plan(&mut memory), memory.last_pack + 1)
        };
        let write = |transaction: &WriteTransaction| {
            if commits(&transaction.open_table(META)?)? != *count {
                return Err(redb::Error::Io(std::io::Error::other("a write that failed has taken effect")));
            }
            transaction.open_table(META)?.insert("commits", *count + 1)?;
            apply(transaction, &update, number)
        };
        let replaced = self.db.write(write).inspect_err(|_| {
            self.stale.store(
                self.db.read(|transaction| commits(&transaction.open_table(META)?)).ok() != Some(*count),
                SeqCst,
            );
        })?;
        *count += 1;
        let mut memory = self.memory.lock();
        update.pack.iter().for_each(|row| memory.add_pack(number, row));
        update.records.iter().for_each(|record| memory.hold(record));
        replaced.iter().for_each(|record| memory.release(record));
        // A content that lost its last pin while it was being moved.
        for entry in update.pack.iter().flat_map(|row| &row.entries) {
            if memory.pin(&entry.digest) {
                memory.unpin(&entry.digest);
            }
        }
        memory.packs.retain(|number, _| !update.drop_packs.contains(number));
        memory.deleted_in_rebuild.extend(&update.deleted_in_rebuild);
        if let Some(rebuild) = update.rebuild {
            memory.rebuild = rebuild;
            memory.deleted_in_rebuild.clear();
        }
        Ok(())
    }
}

/// Returns the records that were replaced or dropped.
fn apply(transaction: &WriteTransaction, update: &Update, pack_number: u32) -> Result<Vec<(Item, Place)>, redb::Error> {
    let (mut records, mut intents) = (transaction.open_table(RECORDS)?, transaction.open_table(INTENTS)?);
    let (mut packs, mut replaced) = (transaction.open_table(PACKS)?, Vec::new());
    if let Some(row) = &update.pack {
        packs.insert(pack_number, &*row.encode_to_vec())?;
    }
    for number in &update.drop_packs {
        packs.remove(number)?;
    }
    for (item, place) in &update.records {
        if let Some(old) = records.insert(item.id, (item.digest.as_bytes(), item.size, *place as u8))? {
            replaced.push(record(item.id, old.value())?);
        }
    }
    for id in &update.forget {
        let Some((item, place)) = records.remove(id)?.map(|old| record(*id, old.value())).transpose()? else {
            continue;
        };
        if place != Place::Packed {
            intents.insert(id, (item.digest.as_bytes(), item.size))?;
        }
        replaced.push((item, place));
    }
    for item in &update.intend {
        intents.insert(item.id, (item.digest.as_bytes(), item.size))?;
    }
    for id in &update.settled {
        intents.remove(id)?;
    }
    for digest in &update.deleted_in_rebuild {
        transaction.open_table(DELETED)?.insert(digest.as_bytes(), ())?;
    }
    if let Some(rebuild) = update.rebuild {
        transaction.delete_table(DELETED)?;
        transaction.open_table(META)?.insert("rebuild", rebuild)?;
    }
    if !update.tombstones.is_empty() {
        fence::bury(transaction, &update.tombstones)?;
    }
    Ok(replaced)
}

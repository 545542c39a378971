//! Fills the index from a database of format 1, or from the store's directories. Both go in steps of bounded size.
//!
//! Format 1 had the same records, intents and tombstones, and one row for each pack with a list of its contents. A
//! migration turns those rows into slices, and then counts the records on them. Each step commits with its own
//! progress, so a migration that is killed goes on where it was. A rebuild gets its format only in its last commit,
//! so one that is killed starts again.

use std::{collections::HashMap, path::Path};

use drover_localdb::{LocalDb, decode};
use drover_proto::{Digest, Fault, Result, units::Time};
use prost::Message;
use redb::{Key, ReadableTable, ReadableTableMetadata, TableDefinition, WriteTransaction};

use super::{Bounds, Index, NewPack, NewSlice, Origin, SALVAGE_IDS, Update, rows::*, writer::Writer};
use crate::{
    fence,
    store::{Item, packs::Entry},
};

pub(super) const META: TableDefinition<&str, u64> = TableDefinition::new("meta");
/// Each value is a [`ListedPack`]. They are in the order of their commits.
pub(super) const FORMAT_1_PACKS: TableDefinition<u32, &[u8]> = TableDefinition::new("packs");
/// Each value is a [`ListedPack`] that a rebuild has found. The table puts them in the order of their age.
const FOUND_PACKS: TableDefinition<PackId, &[u8]> = TableDefinition::new("found_packs");
const FORMAT: u64 = 2;

/// A pack with a list of its contents. Of two packs that have one content, the later counts.
#[derive(Clone, PartialEq, Message)]
pub(super) struct ListedPack {
    #[prost(uint64, tag = "1")]
    id: PackId,
    #[prost(message, required, tag = "2")]
    digest: Digest,
    #[prost(uint64, tag = "3")]
    size: u64,
    #[prost(enumeration = "Place", tag = "4")]
    place: i32,
    #[prost(message, repeated, tag = "5")]
    entries: Vec<Entry>,
}

impl ListedPack {
    pub(super) fn new(Record { item, place }: Record, entries: Vec<Entry>) -> Self {
        Self { id: item.id, digest: item.digest, size: item.size, place: place.into(), entries }
    }

    fn into_new_pack(self) -> NewPack {
        let object = Record { item: Item { id: self.id, digest: self.digest, size: self.size }, place: self.place() };
        let slices = self.entries.into_iter().map(|entry| NewSlice { entry, origin: Origin::Imported });
        NewPack { object, slices: slices.collect() }
    }
}

pub(super) fn open(path: &Path, bounds: Bounds, walk_store: &impl Fn(&mut Rebuild) -> Result<()>) -> Result<Index> {
    let db = LocalDb::open(path)?;
    let format = db.read(|transaction| match transaction.open_table(META) {
        Err(redb::TableError::TableDoesNotExist(_)) => Ok(None),
        meta => Ok(meta?.get("format")?.map(|format| format.value())),
    })?;
    match format {
        None => return rebuild(path, db, bounds, walk_store),
        Some(FORMAT) => {}
        Some(..FORMAT) => {
            tracing::info!(database = ?path, "migrating a store's database to format {FORMAT}");
            db.write(begin_migration)?;
        }
        Some(newer) => {
            return Err(Fault::refused(format!("{} has format {newer}; run a newer Drover", path.display())));
        }
    }
    let index = Index::load(path, db, bounds)?;
    while index.migrate_step()? {}
    Ok(index)
}

/// Makes the tables that are missing.
fn create_tables(transaction: &WriteTransaction, summary: Summary) -> DbResult<()> {
    let summary = Summary { hint_seed: rand::random(), ..summary };
    transaction.open_table(SUMMARY)?.insert((), &*summary.encode_to_vec())?;
    // The first commit makes the others.
    transaction.open_table(SLICES)?;
    fence::prune_tombstones(transaction)
}

pub(super) fn begin_migration(transaction: &WriteTransaction) -> DbResult<()> {
    let mut meta = transaction.open_table(META)?;
    if meta.insert("format", FORMAT)?.is_some_and(|format| format.value() == FORMAT) {
        // An attempt that reported a failure has taken effect.
        return Ok(());
    }
    meta.remove("commits")?;
    let rebuild = meta.remove("rebuild")?.map_or(0, |rebuild| rebuild.value());
    create_tables(transaction, Summary { rebuild, uncounted_from: Some(0), ..Summary::default() })
}

/// Moves one step's worth of packs from `table` into the index. Returns false, and deletes the table, if it is empty.
fn import_packs<K: Key + 'static>(
    writer: &mut Writer,
    table: TableDefinition<K, &'static [u8]>,
    most_rows: usize,
) -> DbResult<bool> {
    let mut listed = writer.transaction.open_table(table)?;
    if listed.is_empty()? {
        writer.transaction.delete_table(listed)?;
        return Ok(false);
    }
    let mut rows = 0;
    while rows < most_rows
        && let Some((_, row)) = listed.pop_first()?
    {
        let pack = decode::<ListedPack>(row.value())?.into_new_pack();
        rows += 1 + pack.slices.len();
        writer.add_pack(&pack, &[])?;
    }
    Ok(true)
}

/// Adds the references of up to `most` records. Returns the id to go on from, if there may be more.
fn count_records(writer: &mut Writer, first: u64, most: usize) -> DbResult<Option<u64>> {
    let records = Record::page(&writer.records, first, most)?;
    for Record { item, place } in &records {
        if *place != Place::Packed {
            writer.add_object_reference(item, item.size)?;
        } else if let Some(newest) = writer.all_slices(&item.digest)?.pop() {
            writer.add_reference(newest)?;
        } else {
            // Its content is missing. A record without a reference would later take away that of its repair.
            writer.records.remove(item.id)?;
        }
    }
    Ok(records.last().map(|record| record.item.id + 1))
}

/// Takes what a walk of the store finds.
pub struct Rebuild<'a> {
    index: &'a Index,
    objects: Vec<Record>,
    object_bytes: HashMap<Digest, u64>,
    packs: Vec<ListedPack>,
    waiting_rows: usize,
}

impl Rebuild<'_> {
    /// `bytes` is what it takes on the disk.
    pub fn add_object(&mut self, record: Record, bytes: u64) -> Result<()> {
        self.object_bytes.insert(record.item.digest, bytes);
        self.objects.push(record);
        self.note_rows(1)
    }

    pub fn add_pack(&mut self, object: Record, entries: Vec<Entry>) -> Result<()> {
        let rows = 1 + entries.len();
        self.packs.push(ListedPack::new(object, entries));
        self.note_rows(rows)
    }

    fn note_rows(&mut self, rows: usize) -> Result<()> {
        self.waiting_rows += rows;
        if self.waiting_rows >= self.index.bounds.rows_per_step { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        let packs = std::mem::take(&mut self.packs);
        let mut objects = std::mem::take(&mut self.objects);
        self.waiting_rows = 0;
        // A crash can leave one id under both of its names. The one that was found last counts.
        objects.reverse();
        objects.sort_by_key(|record| record.item.id);
        objects.dedup_by_key(|record| record.item.id);
        let update = Update { objects, object_bytes: std::mem::take(&mut self.object_bytes), ..Update::default() };
        self.index.write(|writer| {
            let mut found = writer.transaction.open_table(FOUND_PACKS)?;
            for pack in &packs {
                found.insert(pack.id, &*pack.encode_to_vec())?;
            }
            writer.apply(&update)
        })
    }
}

fn rebuild(path: &Path, db: LocalDb, bounds: Bounds, walk_store: impl Fn(&mut Rebuild) -> Result<()>) -> Result<Index> {
    db.write(|transaction| {
        for table in transaction.list_tables()?.collect::<Vec<_>>() {
            transaction.delete_table(table)?;
        }
        create_tables(transaction, Summary::default())
    })?;
    let index = Index::load(path, db, bounds)?;
    let mut found = Rebuild {
        index: &index,
        objects: Vec::new(),
        object_bytes: HashMap::new(),
        packs: Vec::new(),
        waiting_rows: 0,
    };
    walk_store(&mut found)?;
    found.flush()?;
    while index.write(|writer| import_packs(writer, FOUND_PACKS, bounds.rows_per_step))? {}
    index.salvage_slices()?;
    index.write(|writer| {
        if !writer.records.is_empty()? {
            writer.summary.rebuild = rand::random_range(1..u64::MAX);
        }
        writer.transaction.open_table(META)?.insert("format", FORMAT)?;
        Ok(())
    })?;
    Ok(index)
}

impl Index {
    /// Does one step of a migration that is unfinished. Returns false if there is none.
    pub(super) fn migrate_step(&self) -> Result<bool> {
        let Some(first) = self.summary.lock().uncounted_from else { return Ok(false) };
        self.write(|writer| {
            if !import_packs(writer, FORMAT_1_PACKS, self.bounds.rows_per_step)? {
                writer.summary.uncounted_from = count_records(writer, first, self.bounds.rows_per_step)?;
            }
            Ok(true)
        })
    }

    /// A pack names only its contents, so each is held under a made-up id until the catalogue has claimed it.
    fn salvage_slices(&self) -> Result<()> {
        let first_id = SALVAGE_IDS | (Time::now().0 as u64) << 16;
        let end = self.summary.lock().next_slice;
        for first in (0..end).step_by(self.bounds.rows_per_step) {
            self.write(|writer| {
                let mut records = Vec::new();
                for slice in Slice::page(&writer.slices, first..end, self.bounds.rows_per_step)? {
                    if writer.all_slices(&slice.digest)?.last().is_some_and(|newest| newest.id == slice.id) {
                        writer.add_reference(slice)?;
                        let item = Item { id: first_id + slice.id, digest: slice.digest, size: slice.length.into() };
                        records.push(Record::packed(item));
                    }
                }
                writer.insert_records(records)
            })?;
        }
        Ok(())
    }

    /// Records those of `items` whose contents are in a pack. They must have no records yet.
    pub fn adopt(&self, items: &[Item]) -> Result<()> {
        self.write(|writer| {
            let mut records = Vec::new();
            for item in items {
                if let Some(slice) = writer.live_slice(&item.digest)? {
                    writer.add_reference(slice)?;
                    records.push(Record::packed(*item));
                }
            }
            writer.insert_records(records)
        })
    }

    /// Drops the made-up ids of the contents that copies have been adopted on, also if those copies have been deleted
    /// since, and ends the rebuild.
    pub fn finish_rebuild(&self) -> Result<()> {
        let mut next = Some(SALVAGE_IDS);
        while let Some(first) = next {
            next = self.write(|writer| {
                let salvaged = Record::page(&writer.records, first, self.bounds.rows_per_step)?;
                let mut adopted = Vec::new();
                for Record { item, .. } in &salvaged {
                    let has_copy = writer.live_slice(&item.digest)?.is_some_and(|slice| slice.references > 1);
                    if has_copy || writer.was_deleted_during_rebuild(&item.digest)? {
                        adopted.push(item.id);
                    }
                }
                writer.remove_records(&adopted)?;
                Ok(salvaged.last().map(|record| record.item.id + 1))
            })?;
        }
        self.write(|writer| writer.end_rebuild())
    }
}

//! Changes the tables within one transaction, and keeps their counts in step with the records.

use std::{
    collections::{BTreeMap, HashMap, btree_map},
    ops::Bound,
};

use drover_proto::Digest;
use parking_lot::RwLock;
use prost::Message;
use redb::{ReadableTable, Table, WriteTransaction};

use super::{
    hints::{Hints, Search},
    rows::*,
};
use crate::{
    fence,
    store::{
        Item,
        packs::{Entry, footprint},
    },
};

/// Says which older slices a new one takes its references from. Those are then dead.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Origin {
    /// The store lacked the content when its batch began, so only a batch that ran meanwhile can have added it.
    New,
    /// The store may have the content, and perhaps has it rotten.
    Replacement,
    /// A compaction has copied this slice.
    Moved(SliceId),
    /// It was found in a pack during a migration or a rebuild, and its references are counted later.
    Imported,
}

pub struct NewSlice {
    pub entry: Entry,
    pub origin: Origin,
}

pub struct NewPack {
    pub object: Record,
    pub slices: Vec<NewSlice>,
}

/// A copy whose content was in the store already, in a pack that is pinned.
pub struct Link {
    pub item: Item,
    pub slice: SliceId,
}

/// What one transaction does.
#[derive(Default)]
pub struct Update {
    pub pack: Option<NewPack>,
    /// Copies whose contents are in `pack`.
    pub packed: Vec<Item>,
    pub linked: Vec<Link>,
    /// Copies that are objects. Their records replace their intents.
    pub objects: Vec<Record>,
    /// What those objects take on the disk. One that is not here takes its size.
    pub object_bytes: HashMap<Digest, u64>,
    pub intents: Vec<Item>,
    /// Intents to drop.
    pub settled: Vec<u64>,
}

/// A pack whose live bytes this transaction changes.
struct ChangedPack {
    pack: Pack,
    live_bytes_before: u64,
}

pub struct Writer<'a> {
    pub transaction: &'a WriteTransaction,
    pub summary: Summary,
    pub records: Table<'a, u64, StoredRecord<'static>>,
    pub slices: Table<'a, SliceId, StoredSlice<'static>>,
    intents: Table<'a, u64, StoredIntent<'static>>,
    packs: Table<'a, PackId, &'static [u8]>,
    compactable: Table<'a, (u64, PackId), ()>,
    objects: Table<'a, &'static [u8], u32>,
    object_bytes: Table<'a, &'static [u8], u64>,
    deleted: Table<'a, &'static [u8], ()>,
    buckets: Table<'a, u16, &'static [u8]>,
    hints: &'a RwLock<Hints>,
    /// They are written at the end. Between lookups that miss its cache, redb would write a page out for each.
    changed_slices: BTreeMap<SliceId, Slice>,
    changed_packs: BTreeMap<PackId, ChangedPack>,
    /// The slice that was last found by its digest.
    last_found: Option<SliceId>,
    /// How many hints this transaction is to move to the disk.
    pub hints_to_store: usize,
}

impl<'a> Writer<'a> {
    pub fn open(transaction: &'a WriteTransaction, hints: &'a RwLock<Hints>) -> DbResult<Self> {
        Ok(Self {
            transaction,
            summary: Summary::get(&transaction.open_table(SUMMARY)?)?,
            records: transaction.open_table(RECORDS)?,
            slices: transaction.open_table(SLICES)?,
            intents: transaction.open_table(INTENTS)?,
            packs: transaction.open_table(PACKS)?,
            compactable: transaction.open_table(COMPACTABLE)?,
            objects: transaction.open_table(OBJECTS)?,
            object_bytes: transaction.open_table(OBJECT_BYTES)?,
            deleted: transaction.open_table(DELETED)?,
            buckets: transaction.open_table(HINTS)?,
            hints,
            changed_slices: BTreeMap::new(),
            changed_packs: BTreeMap::new(),
            last_found: None,
            hints_to_store: 0,
        })
    }

    /// Writes what has been gathered. Returns the new summary, and how many hints were stored.
    pub fn finish(mut self) -> DbResult<(Summary, usize)> {
        for slice in self.changed_slices.values() {
            self.slices.insert(slice.id, slice.as_row())?;
        }
        for ChangedPack { pack, live_bytes_before } in self.changed_packs.values() {
            self.compactable.remove((*live_bytes_before, pack.id))?;
            if pack.is_small() || pack.is_mostly_dead() {
                self.compactable.insert((pack.live_bytes, pack.id), ())?;
            }
            self.packs.insert(pack.id, &*pack.encode_to_vec())?;
        }
        let stored_hints = self.hints.read().store(&mut self.buckets, &mut self.summary, self.hints_to_store)?;
        self.summary.commits += 1;
        self.transaction.open_table(SUMMARY)?.insert((), &*self.summary.encode_to_vec())?;
        Ok((self.summary, stored_hints))
    }

    pub fn apply(&mut self, update: &Update) -> DbResult<()> {
        if let Some(pack) = &update.pack {
            self.add_pack(pack, &update.packed)?;
        }
        for link in &update.linked {
            self.add_link(link)?;
        }
        for record in &update.objects {
            let Item { digest, size, .. } = record.item;
            self.add_object_reference(&record.item, update.object_bytes.get(&digest).copied().unwrap_or(size))?;
            self.intents.remove(record.item.id)?;
        }
        let packed = update.packed.iter().chain(update.linked.iter().map(|link| &link.item));
        let records = packed.copied().map(Record::packed).chain(update.objects.iter().copied());
        self.insert_records(records.collect())?;
        for item in &update.intents {
            self.add_intent(item)?;
        }
        for id in &update.settled {
            self.intents.remove(id)?;
        }
        Ok(())
    }

    /// Drops the records of copies, and leaves their tombstones. The records of objects become intents.
    pub fn delete_copies(&mut self, ids: &[u64]) -> DbResult<()> {
        for record in self.remove_records(ids)? {
            if record.place != Place::Packed {
                self.add_intent(&record.item)?;
            }
            if self.summary.rebuild != 0 {
                self.deleted.insert(record.item.digest.as_bytes(), ())?;
            }
        }
        fence::add_tombstones(self.transaction, ids)
    }

    pub fn was_deleted_during_rebuild(&self, digest: &Digest) -> DbResult<bool> {
        Ok(self.deleted.get(digest.as_bytes())?.is_some())
    }

    pub fn end_rebuild(&mut self) -> DbResult<()> {
        self.summary.rebuild = 0;
        Ok(self.deleted.retain(|_, ()| false)?)
    }

    fn add_intent(&mut self, item: &Item) -> DbResult<()> {
        self.intents.insert(item.id, (item.digest.as_bytes(), item.size))?;
        Ok(())
    }

    /// The references of `records` must have been added. Those of the records that they replace are dropped.
    pub fn insert_records(&mut self, mut records: Vec<Record>) -> DbResult<()> {
        records.sort_unstable_by_key(|record| record.item.id);
        let mut rest = &records[..];
        while let Some(first) = rest.first() {
            // Ids mostly come in runs, and a cursor inserts a run much faster than its rows one by one.
            let mut cursor = self.records.lower_bound_mut(Bound::Included(first.item.id))?;
            let next_taken = cursor.peek_next()?.map(|(id, _)| id.value());
            let free = rest.partition_point(|record| next_taken.is_none_or(|taken| record.item.id < taken));
            for record in &rest[..free] {
                cursor.insert_before(record.item.id, record.as_row())?;
            }
            cursor.close()?;
            if free == 0 {
                self.remove_records(&[first.item.id])?;
            }
            rest = &rest[free..];
        }
        Ok(())
    }

    /// Drops records and their references, and returns those that there were.
    pub fn remove_records(&mut self, ids: &[u64]) -> DbResult<Vec<Record>> {
        let mut removed = Vec::with_capacity(ids.len());
        for id in ids {
            if let Some(row) = self.records.remove(id)? {
                removed.push(Record::from_row(*id, row.value())?);
            }
        }
        for record in &removed {
            if record.place != Place::Packed {
                self.drop_object_reference(&record.item)?;
            } else if let Some(slice) = self.live_slice(&record.item.digest)? {
                self.set_references(slice, slice.references - 1)?;
            }
        }
        Ok(removed)
    }

    fn object_references(&self, digest: &Digest) -> DbResult<u32> {
        Ok(self.objects.get(digest.as_bytes())?.map_or(0, |count| count.value()))
    }

    pub fn add_object_reference(&mut self, item: &Item, bytes: u64) -> DbResult<()> {
        let references = self.object_references(&item.digest)?;
        if references == 0 {
            self.summary.stored_bytes += bytes;
            if bytes != item.size {
                self.object_bytes.insert(item.digest.as_bytes(), bytes)?;
            }
        }
        self.objects.insert(item.digest.as_bytes(), references + 1)?;
        Ok(())
    }

    fn drop_object_reference(&mut self, item: &Item) -> DbResult<()> {
        let references = self.object_references(&item.digest)?;
        if references > 1 {
            self.objects.insert(item.digest.as_bytes(), references - 1)?;
        } else if self.objects.remove(item.digest.as_bytes())?.is_some() {
            let bytes = self.object_bytes.remove(item.digest.as_bytes())?.map_or(item.size, |bytes| bytes.value());
            self.summary.stored_bytes = self.summary.stored_bytes.saturating_sub(bytes);
        }
        Ok(())
    }

    fn search(&self, digest: &Digest) -> Search {
        self.hints.read().search(digest)
    }

    /// The slice as this transaction has changed it.
    fn with_changes(&self, stored: Slice) -> Slice {
        self.changed_slices.get(&stored.id).copied().unwrap_or(stored)
    }

    fn slice(&self, id: SliceId) -> DbResult<Option<Slice>> {
        Ok(Slice::get(&self.slices, id)?.map(|slice| self.with_changes(slice)))
    }

    pub fn live_slice(&mut self, digest: &Digest) -> DbResult<Option<Slice>> {
        // Contents are mostly asked for in the order in which they were written.
        let neighbour = match self.last_found {
            Some(id) => self.slice(id + 1)?,
            None => None,
        };
        let found = match neighbour {
            Some(slice) if slice.digest == *digest && slice.is_live() => Some(slice),
            _ => self.all_slices(digest)?.into_iter().rfind(Slice::is_live),
        };
        self.last_found = found.map(|slice| slice.id);
        Ok(found)
    }

    /// Live or dead, oldest first.
    pub fn all_slices(&self, digest: &Digest) -> DbResult<Vec<Slice>> {
        let stored = self.search(digest).all_slices(&self.buckets, &self.slices)?;
        Ok(stored.into_iter().map(|slice| self.with_changes(slice)).collect())
    }

    fn recent_slices(&self, digest: &Digest) -> DbResult<Vec<Slice>> {
        let stored = self.search(digest).recent_slices(&self.slices)?;
        Ok(stored.into_iter().map(|slice| self.with_changes(slice)).collect())
    }

    pub fn add_reference(&mut self, slice: Slice) -> DbResult<()> {
        self.set_references(slice, slice.references + 1)
    }

    fn set_references(&mut self, old: Slice, references: u32) -> DbResult<()> {
        let new = Slice { references, ..old };
        self.changed_slices.insert(new.id, new);
        if new.is_live() == old.is_live() {
            return Ok(());
        }
        let changed = match self.changed_packs.entry(new.pack) {
            btree_map::Entry::Occupied(entry) => entry.into_mut(),
            btree_map::Entry::Vacant(entry) => {
                let pack = Pack::get(&self.packs, new.pack)?;
                entry.insert(ChangedPack { pack, live_bytes_before: pack.live_bytes })
            }
        };
        if new.is_live() {
            changed.pack.live_bytes += footprint(new.length);
        } else {
            changed.pack.live_bytes -= footprint(new.length);
        }
        Ok(())
    }

    /// If the content has lost its last copy since it was verified, the verified slice comes back to life.
    fn add_link(&mut self, link: &Link) -> DbResult<()> {
        let verified = self.slice(link.slice)?;
        let verified = verified.ok_or_else(|| redb::Error::Corrupted("a slice of a pinned pack has no row".into()))?;
        if verified.is_live() {
            return self.add_reference(verified);
        }
        let successor = self.live_slice(&link.item.digest)?;
        self.add_reference(successor.unwrap_or(verified))
    }

    /// Takes all references from the slices that `new` replaces, and returns how many they were.
    fn take_references(&mut self, new: &NewSlice) -> DbResult<u32> {
        let replaced = match new.origin {
            Origin::New => self.recent_slices(&new.entry.digest)?,
            Origin::Replacement => self.all_slices(&new.entry.digest)?,
            Origin::Moved(id) => self.slice(id)?.into_iter().collect(),
            Origin::Imported => Vec::new(),
        };
        let mut references = 0;
        for slice in replaced.into_iter().filter(Slice::is_live) {
            references += slice.references;
            self.set_references(slice, 0)?;
        }
        Ok(references)
    }

    /// Adds a pack, with a reference for each of `copies`.
    pub fn add_pack(&mut self, new: &NewPack, copies: &[Item]) -> DbResult<()> {
        let Record { item, place } = new.object;
        let mut copies_of = HashMap::<Digest, u32>::with_capacity(copies.len());
        for copy in copies {
            *copies_of.entry(copy.digest).or_default() += 1;
        }
        let first_slice = self.summary.next_slice;
        let mut slices = Vec::with_capacity(new.slices.len());
        for (id, slice) in (first_slice..).zip(&new.slices) {
            let Entry { digest, offset, length } = slice.entry;
            let references = self.take_references(slice)? + copies_of.get(&digest).copied().unwrap_or(0);
            slices.push(Slice { id, digest, pack: item.id, offset, length, references });
        }
        self.append_slices(&slices)?;
        let pack = Pack {
            id: item.id,
            digest: item.digest,
            size: item.size,
            place: place.into(),
            first_slice,
            slice_count: slices.len() as u64,
            live_bytes: slices.iter().filter(|slice| slice.is_live()).map(|slice| footprint(slice.length)).sum(),
        };
        self.changed_packs.insert(pack.id, ChangedPack { pack, live_bytes_before: 0 });
        self.summary.stored_bytes += pack.size;
        self.intents.remove(pack.id)?;
        Ok(())
    }

    fn append_slices(&mut self, slices: &[Slice]) -> DbResult<()> {
        let mut cursor = self.slices.upper_bound_mut(Bound::<SliceId>::Unbounded)?;
        for slice in slices {
            cursor.insert_before(slice.id, slice.as_row())?;
        }
        cursor.close()?;
        let mut hints = self.hints.write();
        for slice in slices {
            hints.add(slice);
        }
        self.summary.next_slice += slices.len() as u64;
        // At this rate a generation is on disk by the time that the next is half full.
        self.hints_to_store += 2 * slices.len();
        Ok(())
    }

    /// Turns a pack into an intent, if it is still dead. Returns whether it did.
    pub fn drop_pack_if_dead(&mut self, pack: &Pack) -> DbResult<bool> {
        if self.compactable.remove((0, pack.id))?.is_none() {
            return Ok(false);
        }
        self.packs.remove(pack.id)?;
        self.slices.retain_in(pack.slice_ids(), |_, _| false)?;
        self.summary.stored_bytes = self.summary.stored_bytes.saturating_sub(pack.size);
        self.add_intent(&pack.item())?;
        Ok(true)
    }
}

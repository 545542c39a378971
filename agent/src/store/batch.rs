//! Writes a batch of copies: links what the store holds, builds the rest, and syncs them together.

use std::{io, sync::Arc};

use bytes::Bytes;
use drover_crashpoint::crash_point;
use drover_proto::{Digest, Fault, Hasher, Result, units::Size};
use drover_text::Escaped;

use super::{
    Item, MOST_PACKED_BYTES, OpenPack, Store,
    deletion::Parts,
    group::{MOST_GROUPED_BYTES, Share},
    ids_of,
    index::{CopyState, Link, Location, Origin, Pins, Place, Record, Update},
    objects::{DirtyDirs, Published},
    pack_writer::PackWriter,
};
use crate::{
    cache::{Appender, Cache},
    fence::{self, Claim},
    meter::Progress,
};

/// What has arrived of a content this large is kept when its transfer breaks off.
pub const RESUMABLE_BYTES: u64 = 8 << 20;
/// Objects that a batch keeps open while they wait for their sync.
const MOST_UNSYNCED: usize = 256;

enum Stage {
    /// Wanted from this offset on.
    Wanted(u64),
    /// The first part of a content that is to be packed.
    Gathering(Vec<u8>),
    Writing(Box<ObjectWriter>),
    /// What the store has is verified, and held by us.
    Linked(Place),
    /// It is in the pack that is being filled.
    Packed,
    /// It is whole under its S-name. It stays open, to be synced with the others through the descriptor that wrote it.
    Written(Appender),
    /// It is whole and durable under its S-name.
    Built,
    Done(Result<()>),
}

struct ObjectWriter {
    file: Appender,
    hasher: Hasher,
}

/// What the store has under a digest. The batch keeps it from being deleted.
enum Held {
    Object,
    Slice(Box<Location>),
}

struct Slot {
    item: Item,
    goes_in_pack: bool,
    held: Option<Held>,
    stage: Stage,
}

/// Dropping a batch undoes what it has not committed, which blocks.
pub struct Batch {
    store: Arc<Store>,
    slots: Vec<Slot>,
    cache: Cache,
    pack: PackWriter,
    dirty: DirtyDirs,
    /// The objects whose intents may not be settled yet.
    intended: Vec<u64>,
    /// How many slots are [`Stage::Written`].
    unsynced: usize,
    /// Once a write has failed, what is on the disk of unfinished objects is not to be built on.
    parts: Parts,
    progress: Progress,
    _pins: Pins,
    _claim: Claim,
}

impl Store {
    pub fn begin(self: &Arc<Self>, items: &[Item], progress: Progress) -> Result<Batch> {
        self.begin_packing_below(self.pack_threshold, items, progress)
    }

    /// Begins a batch whose contents other servers can link to. They cannot find one that is inside a pack.
    pub fn begin_unpacked(self: &Arc<Self>, items: &[Item], progress: Progress) -> Result<Batch> {
        self.begin_packing_below(0, items, progress)
    }

    fn begin_packing_below(self: &Arc<Self>, threshold: u64, items: &[Item], progress: Progress) -> Result<Batch> {
        self.check_present()?;
        let claim = self.claims.take_all(&ids_of(items))?;
        let states = self.index.copy_states(claim.ids())?;
        let digests: Vec<_> = items.iter().map(|item| item.digest).collect();
        let (locations, pins) = self.index.locate_and_pin(&digests)?;
        let mut slots = Vec::with_capacity(items.len());
        for ((item, state), location) in items.iter().zip(states).zip(locations) {
            let goes_in_pack = match state.record {
                Some(record) => record.place == Place::Packed,
                None => item.size < threshold || (location.is_some() && item.size <= MOST_PACKED_BYTES),
            };
            let held = if goes_in_pack { location.map(Box::new).map(Held::Slice) } else { None };
            slots.push(Slot { item: *item, goes_in_pack, held, stage: self.first_stage(item, state, &progress) });
        }
        let intents: Vec<_> = slots.iter().filter(|slot| slot.is_wanted_object()).map(|slot| slot.item).collect();
        let intended = ids_of(&intents);
        if !intents.is_empty() {
            self.index.commit(&Update { intents, ..Update::default() })?;
            crash_point("store.intended");
        }
        let mut batch = Batch {
            store: self.clone(),
            slots,
            cache: Cache::Keep,
            pack: PackWriter::new(self.clone(), Cache::Keep),
            dirty: DirtyDirs::default(),
            intended,
            unsynced: 0,
            parts: Parts::Keep,
            progress,
            _pins: pins,
            _claim: claim,
        };
        batch.find_existing_objects();
        Ok(batch)
    }

    fn first_stage(&self, item: &Item, state: CopyState, progress: &Progress) -> Stage {
        if state.has_tombstone {
            return Stage::Done(Err(fence::cancelled()));
        }
        match state.record {
            // A rebuilt database only guesses what is under an S-name, and a good one must never be written to.
            Some(Record { place: Place::Own, .. }) => {
                let is_good = self.objects.is_held(item, Place::Own) && self.is_intact(item, Place::Own, progress);
                if is_good { Stage::Linked(Place::Own) } else { Stage::Wanted(0) }
            }
            Some(record) if record.item.digest != item.digest => {
                Stage::Done(Err(Fault::invalid("its id is another copy's")))
            }
            _ => Stage::Wanted(0),
        }
    }

    /// Gives a sealed object its lasting name. An equal one that is there already is trusted only once it is read.
    pub(super) fn publish(&self, item: &Item, dirty: &mut DirtyDirs, progress: &Progress) -> Result<Place> {
        match self.objects.publish(item, dirty)? {
            Published::Renamed => Ok(Place::Hashed),
            Published::Kept => Ok(Place::Own),
            Published::Linked => {
                if !self.is_intact(item, Place::Hashed, progress) && self.objects.heal(item, dirty).is_err() {
                    self.objects.keep_own_name(item.id, dirty);
                    return Ok(Place::Own);
                }
                self.objects.discard(item.id, dirty)?;
                Ok(Place::Hashed)
            }
        }
    }
}

impl Slot {
    fn is_wanted_object(&self) -> bool {
        !self.goes_in_pack && matches!(self.stage, Stage::Wanted(_))
    }

    fn wants(&self) -> Option<u64> {
        match &self.stage {
            Stage::Wanted(offset) => Some(*offset),
            Stage::Gathering(bytes) => Some(bytes.len() as u64),
            Stage::Writing(writer) => Some(writer.file.length()),
            _ => None,
        }
    }
}

impl Batch {
    /// Nothing may have been written yet.
    pub(crate) fn with_cache(mut self, cache: Cache) -> Self {
        self.cache = cache;
        self.pack = PackWriter::new(self.store.clone(), cache);
        self
    }

    /// Joins the holders of the objects that are there, and finds the parts that an earlier transfer left.
    fn find_existing_objects(&mut self) {
        let objects = &self.store.objects;
        for slot in self.slots.iter_mut().filter(|slot| slot.is_wanted_object()) {
            slot.held = objects.link(&slot.item, &mut self.dirty).then_some(Held::Object);
            if slot.item.size >= RESUMABLE_BYTES
                && let Ok(Some(part)) = objects.open(&slot.item, Place::Own)
                && let Ok(part) = part.metadata()
            {
                // The last byte always travels, since its arrival is what finishes an item.
                slot.stage = Stage::Wanted(part.len().min(slot.item.size - 1));
            }
        }
    }

    /// The items whose content the store seems to have.
    pub fn held(&self) -> Vec<usize> {
        let slots = self.slots.iter().enumerate();
        slots.filter(|(_, slot)| slot.held.is_some() && slot.wants().is_some()).map(|(index, _)| index).collect()
    }

    /// Takes what the store has for each `(index, hasher, digest)`, if it gives that digest.
    pub fn link(&mut self, tests: impl IntoIterator<Item = (usize, Hasher, Digest)>) {
        let mut open_pack = OpenPack::default();
        for (index, hasher, expected) in tests {
            let Some(slot @ Slot { stage: Stage::Wanted(_), .. }) = self.slots.get_mut(index) else { continue };
            let (place, content) = match &slot.held {
                Some(Held::Slice(location)) if u64::from(location.slice.length) == slot.item.size => {
                    (Place::Packed, self.store.slice_content(location, &mut open_pack).unwrap_or(None))
                }
                Some(Held::Object) => {
                    (Place::Hashed, self.store.object_content(&slot.item, Place::Hashed, self.cache).ok())
                }
                _ => continue,
            };
            if content.is_some_and(|content| content.hash(hasher, &self.progress) == Ok(expected)) {
                slot.stage = Stage::Linked(place);
            }
        }
    }

    /// The offset from which an item is still wanted.
    pub fn wants(&self, index: usize) -> Option<u64> {
        self.slots.get(index)?.wants()
    }

    /// Refuses, before any byte comes, what the disk has no room for.
    pub fn check_room(&self) -> Result<()> {
        let needed: u64 = self.slots.iter().filter_map(|slot| Some(slot.item.size - slot.wants()?)).sum();
        let free = self.store.free_bytes()?;
        if needed > free {
            let root = Escaped::path(self.store.objects.root());
            let shortage = format!("{root} has {} free, and needs {}", Size(free), Size(needed));
            return Err(Fault::full(format!("the disk is full: {shortage}")));
        }
        Ok(())
    }

    /// Takes an item's next bytes. Returns false if they were its last and it fails its digest; it is then wanted
    /// from 0. After an error the batch must be dropped.
    pub fn write(&mut self, index: usize, data: &Bytes) -> Result<bool> {
        let Some(offset) = self.wants(index) else { return Ok(true) };
        let Some(next) = self.advance(index, offset, data)? else {
            let slot = &self.slots[index];
            if !slot.goes_in_pack {
                self.store.objects.discard(slot.item.id, &mut self.dirty)?;
            }
            return Ok(false);
        };
        if matches!(next, Stage::Written(_)) {
            self.unsynced += 1;
        }
        self.slots[index].stage = next;
        if self.unsynced == MOST_UNSYNCED {
            self.sync_written()?;
        }
        if self.pack.is_full() {
            self.commit_pack(Update::default())?;
        }
        Ok(true)
    }

    /// Returns the item's next stage, or `None` if its bytes are wrong.
    fn advance(&mut self, index: usize, offset: u64, data: &[u8]) -> Result<Option<Stage>> {
        let slot = &mut self.slots[index];
        let item = slot.item;
        let stage = std::mem::replace(&mut slot.stage, Stage::Wanted(0));
        let end = offset + data.len() as u64;
        if end > item.size {
            return Ok(None);
        }
        match stage {
            Stage::Writing(writer) => Ok(writer.append(&item, data)?),
            Stage::Gathering(mut bytes) => {
                bytes.extend_from_slice(data);
                if end < item.size { Ok(Some(Stage::Gathering(bytes))) } else { self.add_to_pack(index, &bytes) }
            }
            _ if !slot.goes_in_pack => Ok(self.start_object(&item, offset)?.append(&item, data)?),
            _ if end < item.size => Ok(Some(Stage::Gathering(data.to_vec()))),
            _ => self.add_to_pack(index, data),
        }
    }

    fn add_to_pack(&mut self, index: usize, content: &[u8]) -> Result<Option<Stage>> {
        let slot = &self.slots[index];
        if !slot.item.digest.matches(content) {
            return Ok(None);
        }
        let origin = if slot.held.is_some() { Origin::Replacement } else { Origin::New };
        self.pack.add(slot.item.digest, content, origin)?;
        Ok(Some(Stage::Packed))
    }

    /// What is there already is hashed again, so a tail that a power cut spoiled fails the digest like any other.
    fn start_object(&self, item: &Item, offset: u64) -> Result<Box<ObjectWriter>> {
        let file = self.store.objects.build(item.id)?;
        if file.metadata()?.len() != offset {
            file.set_len(offset)?;
        }
        let mut hasher = Hasher::new(item.digest.algorithm());
        if offset > 0 {
            hasher.update_from(self.progress.reading(&file))?;
        }
        Ok(Box::new(ObjectWriter { file: Appender::new(file, offset, self.cache.for_size(item.size)), hasher }))
    }

    /// Makes the objects that have come whole durable under their S-names.
    fn sync_written(&mut self) -> Result<()> {
        for slot in self.slots.iter_mut().filter(|slot| matches!(slot.stage, Stage::Written(_))) {
            let Stage::Written(file) = std::mem::replace(&mut slot.stage, Stage::Wanted(0)) else { continue };
            if let Err(error) = file.finish().and_then(|()| self.store.objects.seal(slot.item.id)) {
                self.parts = Parts::Discard;
                return Err(error.into());
            }
            slot.stage = Stage::Built;
        }
        self.unsynced = 0;
        Ok(())
    }

    /// Commits the pack that is being filled, the records of its items, and `update`.
    fn commit_pack(&mut self, mut update: Update) -> Result<()> {
        let is_in_pack = |slot: &Slot| matches!(slot.stage, Stage::Packed);
        update.packed = self.slots.iter().filter(|slot| is_in_pack(slot)).map(|slot| slot.item).collect();
        let pack = std::mem::replace(&mut self.pack, PackWriter::new(self.store.clone(), self.cache));
        if !update.objects.is_empty() || pack.bytes() > MOST_GROUPED_BYTES {
            self.store.check_present()?;
            pack.commit(update)?;
        } else if !update.packed.is_empty() || !update.linked.is_empty() {
            self.store.commit_in_group(Share { contents: pack.into_contents(), update })?;
        }
        for slot in self.slots.iter_mut().filter(|slot| is_in_pack(slot)) {
            slot.stage = Stage::Done(Ok(()));
        }
        Ok(())
    }

    /// Makes every item that is complete durable. For each item, says whether it is, or gives `None` if its bytes
    /// never came.
    pub fn commit(mut self) -> Result<Vec<Option<Result<()>>>> {
        self.sync_written()?;
        let mut update = Update::default();
        for slot in &mut self.slots {
            let item = slot.item;
            match (&slot.stage, &slot.held) {
                (Stage::Linked(Place::Packed), Some(Held::Slice(location))) => {
                    update.linked.push(Link { item, slice: location.slice.id });
                }
                (Stage::Linked(Place::Hashed), _) => {
                    self.store.objects.discard(item.id, &mut self.dirty)?;
                    update.objects.push(Record { item, place: Place::Hashed });
                }
                (Stage::Linked(Place::Own), _) => update.objects.push(Record { item, place: Place::Own }),
                (Stage::Built, _) => {
                    let place = self.store.publish(&item, &mut self.dirty, &self.progress)?;
                    update.objects.push(Record { item, place });
                }
                _ => continue,
            }
            slot.stage = Stage::Done(Ok(()));
        }
        self.dirty.sync()?;
        crash_point("store.synced");
        self.commit_pack(update)?;
        crash_point("store.recorded");
        let outcome = |slot: &Slot| if let Stage::Done(result) = &slot.stage { Some(result.clone()) } else { None };
        Ok(self.slots.iter().map(outcome).collect())
    }

    /// Frees what has arrived of unfinished items too, as when the disk is full.
    pub fn abandon(mut self) {
        self.parts = Parts::Discard;
    }
}

impl ObjectWriter {
    /// Returns the next stage, or `None` if the item is whole and wrong.
    fn append(mut self: Box<Self>, item: &Item, data: &[u8]) -> io::Result<Option<Stage>> {
        self.hasher.update(data);
        self.file.append(data)?;
        if self.file.length() < item.size {
            return Ok(Some(Stage::Writing(self)));
        }
        self.file.start_write_back();
        Ok((self.hasher.finish() == item.digest).then_some(Stage::Written(self.file)))
    }
}

impl Drop for Batch {
    fn drop(&mut self) {
        for slot in self.slots.drain(..) {
            let file = match slot.stage {
                Stage::Writing(writer) => writer.file,
                Stage::Written(file) => file,
                _ => continue,
            };
            // The next transfer goes on from this part with another descriptor, which would not report its errors.
            if self.parts == Parts::Keep && slot.item.size >= RESUMABLE_BYTES && file.finish().is_err() {
                self.parts = Parts::Discard;
            }
        }
        self.store.settle_or_log(&self.intended, self.parts);
    }
}

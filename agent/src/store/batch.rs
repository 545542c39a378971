//! Writes a batch of copies: links what the store holds, builds the rest, and syncs them together.

use std::{collections::HashMap, sync::Arc};

use drover_blocks::{Base, Block, signature_of};
use drover_crashpoint::crash_point;
use drover_proto::{
    Digest, Fault, Hasher, Result,
    units::Size,
    v1::{Piece, Signature},
};
use drover_text::Escaped;

use super::{
    Item, MOST_PACKED_BYTES, OpenPack, Store,
    deletion::Parts,
    group::{MOST_GROUPED_BYTES, Share},
    ids_of,
    index::{CopyState, Link, Origin, Pins, Place, Record, Update},
    lookup::passes,
    object_writer::{ObjectWriter, Written},
    objects::{DirtyDirs, Form, content_bytes},
    pack_writer::PackWriter,
    publishing::Use,
    slot::{Arrival, Held, Keeping, Slot, Stage},
};
use crate::{
    cache::{Cache, MOST_KEPT_BYTES},
    fence::{self, Claim},
    meter::Progress,
};

/// What has arrived of a content this large is kept when its transfer breaks off.
pub const RESUMABLE_BYTES: u64 = 8 << 20;
/// Objects that a batch keeps open while they wait for their sync.
const MOST_UNSYNCED: usize = 256;
/// Items of which a part may wait in memory to be packed. Beyond that they are wanted from their start again.
const MOST_GATHERING: usize = 4;
/// A content of unknown size must find room for so many bytes, each time that it has grown by as many.
const ROOM_AHEAD: u64 = 4 << 20;

/// Dropping a batch undoes what it has not committed, which blocks.
pub struct Batch {
    store: Arc<Store>,
    slots: Vec<Slot>,
    keeping: Keeping,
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
                None if item.digest.is_pending() => false,
                None => item.size < threshold || (location.is_some() && item.size <= MOST_PACKED_BYTES),
            };
            let held = if goes_in_pack { location.map(Box::new).map(Held::Slice) } else { None };
            let stage = self.first_stage(item, state, &progress);
            slots.push(Slot { item: *item, goes_in_pack, held, base: None, signed_base: None, stage });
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
            keeping: Keeping { cache: Cache::Keep, compresses: true },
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
            Some(record) if item.digest.is_pending() => {
                let is_good = self.objects.is_held(&record.item, record.place)
                    && self.is_intact(&record.item, record.place, progress);
                let damaged = || Stage::Done(Err(Fault::aborted("what its upload has stored is damaged")));
                if is_good { Stage::Recorded(record.item) } else { damaged() }
            }
            // A rebuilt database only guesses what is under an S-name, and a good one must never be written to.
            Some(Record { place: Place::Own, .. }) => {
                let is_good = self.objects.is_held(item, Place::Own) && self.is_intact(item, Place::Own, progress);
                if is_good { Stage::Linked(Place::Own) } else { Stage::Wanted }
            }
            Some(record) if record.item.digest != item.digest => {
                Stage::Done(Err(Fault::invalid("its id is another copy's")))
            }
            _ => Stage::Wanted,
        }
    }
}

impl Batch {
    /// Nothing may have been written yet.
    pub(crate) fn keeping(mut self, keeping: Keeping) -> Self {
        self.keeping = keeping;
        self.pack = PackWriter::new(self.store.clone(), keeping.cache);
        self
    }

    /// Joins the holders of the objects that are there, and finds the parts that an earlier transfer left.
    fn find_existing_objects(&mut self) {
        let objects = &self.store.objects;
        for slot in self.slots.iter_mut().filter(|slot| slot.is_wanted_object()) {
            let is_linked = !slot.item.digest.is_pending() && objects.link(&slot.item, &mut self.dirty);
            slot.held = is_linked.then_some(Held::Object);
            if slot.item.size >= RESUMABLE_BYTES
                && let Ok(Some(writer)) = ObjectWriter::resume(objects, &slot.item, Cache::Pass, &self.progress)
            {
                slot.stage = Stage::Writing(Box::new(writer));
            }
        }
    }

    /// Lets an item's blocks be deltas against a content of this store. One that cannot be opened is no base.
    pub fn set_base(&mut self, index: usize, base: &Item, open_pack: &mut OpenPack) {
        if let Some(slot) = self.slots.get_mut(index) {
            // A stored signature does not show rot, which costs a second try. A pipe has only one.
            slot.signed_base = (base.size > MOST_KEPT_BYTES && !slot.item.has_unknown_size()).then_some(*base);
            let base = match Cache::Keep.for_size(base.size) {
                Cache::Keep => self.store.content(base, open_pack),
                Cache::Pass => self.store.content(base, &mut OpenPack::new(Cache::Pass)),
            };
            slot.base = base.ok().map(Box::new);
        }
    }

    pub fn has_bases(&self) -> bool {
        self.slots.iter().any(|slot| slot.base.is_some())
    }

    /// Reads the bases of the items that are still wanted, and gives as many signatures as fit in `most_bytes`.
    pub fn signatures(&mut self, mut most_bytes: usize) -> HashMap<usize, Signature> {
        let mut signatures = HashMap::new();
        for (index, slot) in self.slots.iter_mut().enumerate().filter(|(_, slot)| slot.wants().is_some()) {
            let Some(base) = slot.base.as_deref_mut() else { continue };
            let stored = slot.signed_base.and_then(|base| self.store.objects.read_signature(&base, Place::Hashed));
            let Some(signature) = stored.or_else(|| signature_of(base, || self.progress.note_other_work()).ok()) else {
                continue;
            };
            let Some(left) = most_bytes.checked_sub(signature.entries.len()) else { break };
            most_bytes = left;
            signatures.insert(index, signature);
        }
        signatures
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
            let Some(slot @ Slot { stage: Stage::Wanted | Stage::Writing(_), .. }) = self.slots.get_mut(index) else {
                continue;
            };
            let item = slot.item;
            let (place, content) = match &slot.held {
                Some(Held::Slice(location)) => {
                    (Place::Packed, self.store.slice_content(location, item.size, &mut open_pack).unwrap_or(None))
                }
                Some(Held::Object) => {
                    (Place::Hashed, self.store.object_content(&item, Place::Hashed, self.keeping.cache).ok())
                }
                None => continue,
            };
            let Some(content) = content else { continue };
            // A slice does not state its size. With a wrong one, a proof could be of its frames and not of its content.
            let has_its_size = place != Place::Packed
                || expected == item.digest
                || passes(&content, &item, Hasher::new(item.digest.algorithm()), item.digest, &self.progress);
            if has_its_size && passes(&content, &item, hasher, expected, &self.progress) {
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
        self.check_room_for(self.slots.iter().filter_map(|slot| slot.item.size.checked_sub(slot.wants()?)).sum())
    }

    fn check_room_for(&self, needed: u64) -> Result<()> {
        let free = self.store.free_bytes()?;
        if needed > free {
            let root = Escaped::path(self.store.objects.root());
            let shortage = format!("{root} has {} free, and needs {}", Size(free), Size(needed));
            return Err(Fault::full(format!("the disk is full: {shortage}")));
        }
        Ok(())
    }

    /// Takes an item's next block. Returns false if the item has proved wrong; it is then wanted from 0. After an error
    /// the batch must be dropped.
    pub fn write(&mut self, index: usize, block: Block) -> Result<bool> {
        let Some(offset) = self.wants(index) else { return Ok(true) };
        if self.slots[index].item.has_unknown_size() && offset.is_multiple_of(ROOM_AHEAD) {
            self.check_room_for(ROOM_AHEAD)?;
        }
        let arrival = self.slots[index].add(block, &self.store.objects, self.keeping)?;
        self.follow(index, arrival)
    }

    /// The same for a block as it has travelled, or for the digest of an item whose digest was pending.
    pub fn write_piece(&mut self, piece: Piece) -> Result<bool> {
        let index = piece.index as usize;
        let Some(slot) = self.slots.get_mut(index).filter(|slot| slot.wants().is_some()) else { return Ok(true) };
        if piece.digest.is_empty() {
            return match Block::from_piece(piece, slot.base.as_deref_mut().map(|base| base as &mut dyn Base)) {
                Ok(block) => self.write(index, block),
                Err(_) => self.follow(index, Arrival::Wrong),
            };
        }
        let arrival = slot.end_with(Digest::parse(&piece.digest)?)?;
        if matches!(arrival, Arrival::Object(_)) {
            // After a crash the object may be found under its H-name, which only now is known.
            self.store.index.commit(&Update { intents: vec![slot.item], ..Update::default() })?;
        }
        self.follow(index, arrival)
    }

    /// Gives a slot the stage that follows an arrival. Returns false if the item has proved wrong.
    fn follow(&mut self, index: usize, arrival: Arrival) -> Result<bool> {
        let slot = &mut self.slots[index];
        match arrival {
            Arrival::Unfinished => {
                if slot.goes_in_pack {
                    self.limit_gathering(index);
                }
                return Ok(true);
            }
            Arrival::AsRecorded => slot.stage = Stage::Done(Ok(())),
            Arrival::ToPack(bytes) => {
                let origin = if slot.held.is_some() { Origin::Replacement } else { Origin::New };
                self.pack.add(slot.item.digest, &bytes, origin)?;
                slot.stage = Stage::Packed;
            }
            Arrival::Object(written) => {
                let Written { file, form, hashes, signature } = *written;
                if let Some(signature) = signature {
                    self.store.objects.write_signature(&slot.item, Place::Own, &signature);
                }
                if form == Form::Plain {
                    self.store.objects.write_hashes(&slot.item, Place::Own, &hashes);
                }
                slot.stage = Stage::Written(file);
                self.unsynced += 1;
            }
            // What an earlier attempt has stored stays as it is.
            Arrival::Wrong if matches!(slot.stage, Stage::Recorded(_)) => return Ok(false),
            Arrival::Wrong => {
                slot.stage = Stage::Wanted;
                slot.base = None;
                if !slot.goes_in_pack {
                    self.store.objects.discard(slot.item.id, &mut self.dirty)?;
                }
                return Ok(false);
            }
        }
        slot.base = None;
        if self.unsynced == MOST_UNSYNCED {
            self.sync_written()?;
        }
        if self.pack.is_full() {
            self.commit_pack(Update::default())?;
        }
        Ok(true)
    }

    fn limit_gathering(&mut self, newest: usize) {
        let is_other =
            |(index, slot): &(usize, &mut Slot)| *index != newest && matches!(slot.stage, Stage::Gathering(_));
        for (_, slot) in self.slots.iter_mut().enumerate().filter(is_other).skip(MOST_GATHERING - 1) {
            slot.stage = Stage::Wanted;
        }
    }

    /// Makes the objects that have come whole durable under their S-names.
    fn sync_written(&mut self) -> Result<()> {
        for slot in self.slots.iter_mut().filter(|slot| matches!(slot.stage, Stage::Written(_))) {
            let Stage::Written(file) = std::mem::replace(&mut slot.stage, Stage::Wanted) else { continue };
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
        let pack = std::mem::replace(&mut self.pack, PackWriter::new(self.store.clone(), self.keeping.cache));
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

    /// Makes every item that is complete durable. Gives each item as it is stored, or why it is not, or `None` if its
    /// bytes never came.
    pub fn commit(mut self) -> Result<Vec<Option<Result<Item>>>> {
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
                    let place = self.store.publish(&item, Use::Copy, &mut self.dirty, &self.progress)?;
                    update.objects.push(Record { item, place });
                }
                _ => continue,
            }
            slot.stage = Stage::Done(Ok(()));
        }
        for Record { item, place } in &update.objects {
            update.object_bytes.insert(item.digest, content_bytes(&self.store.objects.dir(item, *place)));
        }
        self.dirty.sync()?;
        crash_point("store.synced");
        self.commit_pack(update)?;
        crash_point("store.recorded");
        let outcome = |slot: &Slot| match &slot.stage {
            Stage::Done(result) => Some(result.clone().map(|()| slot.item)),
            _ => None,
        };
        Ok(self.slots.iter().map(outcome).collect())
    }

    /// Frees what has arrived of unfinished items too, as when the disk is full.
    pub fn abandon(mut self) {
        self.parts = Parts::Discard;
    }
}

impl Drop for Batch {
    fn drop(&mut self) {
        for slot in self.slots.drain(..) {
            let file = match slot.stage {
                Stage::Writing(writer) => writer.into_part(),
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

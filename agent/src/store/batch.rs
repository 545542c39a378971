//! Writes a batch of copies: links what the store holds, builds the rest, and syncs them together.

use std::{io, sync::Arc};

use bytes::Bytes;
use drover_crashpoint::crash_point;
use drover_proto::{Digest, Fault, Hasher, Result};
use drover_text::Escaped;

use super::{
    Item, OpenPack, Store,
    index::{Place, Update},
    objects::{Dirty, Published},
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
    Gathering(Vec<u8>),
    Writing(Box<Writer>),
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

struct Writer {
    file: Appender,
    hasher: Hasher,
}

struct Slot {
    item: Item,
    packed: bool,
    /// The store has something under this digest, and we keep it from going.
    held: Option<Place>,
    stage: Stage,
}

/// Dropping a batch undoes what it has not committed, which blocks.
pub struct Batch {
    store: Arc<Store>,
    slots: Vec<Slot>,
    /// Its `cache` is also that of the batch's other objects.
    pack: PackWriter,
    dirty: Dirty,
    /// Objects whose intents are not settled yet.
    unsettled: Vec<Item>,
    /// How many slots are [`Stage::Written`].
    unsynced: usize,
    /// False once a write has failed. What is on the disk of unfinished objects is then not to be built on.
    keeps_parts: bool,
    progress: Progress,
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
        let ids: Vec<_> = items.iter().map(|item| item.id).collect();
        let claim = self.claims.take_all(&ids)?;
        let buried = self.index.db.read(|transaction| fence::buried(transaction, &ids))?;
        let records = self.index.records(ids.iter().copied())?;
        let mut slots = Vec::with_capacity(items.len());
        for ((item, buried), record) in items.iter().zip(buried).zip(records) {
            let stage = match record {
                _ if buried => Stage::Done(Err(fence::cancelled())),
                // A rebuilt database only guesses what is under an S-name, and a good one must never be written to.
                Some((_, Place::Own))
                    if self.objects.is_held(item, Place::Own) && self.is_good(item, Place::Own, &progress) =>
                {
                    Stage::Linked(Place::Own)
                }
                Some((recorded, place)) if recorded.digest != item.digest && place != Place::Own => {
                    Stage::Done(Err(Fault::invalid("its id is another copy's")))
                }
                _ => Stage::Wanted(0),
            };
            let place = record.map(|(_, place)| place);
            let packed = match place {
                Some(place) => place == Place::Packed,
                None => item.size < threshold || self.has_packed(&item.digest),
            };
            slots.push(Slot { item: *item, packed, held: None, stage });
        }
        let is_object = |slot: &&Slot| !slot.packed && matches!(slot.stage, Stage::Wanted(_));
        let unsettled: Vec<_> = slots.iter().filter(is_object).map(|slot| slot.item).collect();
        if !unsettled.is_empty() {
            self.index.commit(Update { intend: unsettled.clone(), ..Update::default() })?;
            crash_point("store.intended");
        }
        let mut batch = Batch {
            store: self.clone(),
            slots,
            pack: PackWriter::new(self.clone(), Cache::Keep),
            dirty: Dirty::default(),
            unsettled,
            unsynced: 0,
            keeps_parts: true,
            progress,
            _claim: claim,
        };
        batch.look_first();
        Ok(batch)
    }

    fn is_good(&self, item: &Item, place: Place, progress: &Progress) -> bool {
        self.object_content(item, place, Cache::Keep.for_size(item.size))
            .and_then(|content| content.hash(Hasher::new(item.digest.algorithm()), progress))
            == Ok(item.digest)
    }

    /// Gives a sealed object its lasting name. An equal one that is there already is trusted only once it is read.
    pub(super) fn publish(&self, item: &Item, dirty: &mut Dirty, progress: &Progress) -> Result<Place> {
        match self.objects.publish(item, dirty)? {
            Published::Renamed => {}
            Published::Kept => return Ok(Place::Own),
            Published::Linked => {
                if !self.is_good(item, Place::Hashed, progress) && self.objects.heal(item, dirty).is_err() {
                    self.objects.keep_own(item.id, dirty);
                    return Ok(Place::Own);
                }
                self.objects.discard(item.id, dirty)?;
            }
        }
        Ok(Place::Hashed)
    }
}

impl Batch {
    pub(crate) fn with_cache(mut self, cache: Cache) -> Self {
        self.pack.cache = cache;
        self
    }

    /// Links first, and finds what an earlier transfer left.
    fn look_first(&mut self) {
        let objects = &self.store.objects;
        for slot in self.slots.iter_mut().filter(|slot| matches!(slot.stage, Stage::Wanted(_))) {
            if slot.packed {
                slot.held = self.store.index.memory.lock().pin(&slot.item.digest).then_some(Place::Packed);
                continue;
            }
            slot.held = objects.link(&slot.item, &mut self.dirty).then_some(Place::Hashed);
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
        (0..self.slots.len())
            .filter(|index| self.slots[*index].held.is_some() && self.wants(*index).is_some())
            .collect()
    }

    /// Takes what the store has for each `(index, hasher, digest)`, if it gives that digest.
    pub fn link(&mut self, tests: impl IntoIterator<Item = (usize, Hasher, Digest)>) {
        let mut open_pack = OpenPack::default();
        for (index, hasher, expected) in tests {
            let Some(slot) = self.slots.get_mut(index).filter(|slot| matches!(slot.stage, Stage::Wanted(_))) else {
                continue;
            };
            let Some(place) = slot.held else { continue };
            let content = match place {
                Place::Packed => self.store.content(&slot.item, &mut open_pack),
                _ => self.store.object_content(&slot.item, place, self.pack.cache),
            };
            if content.and_then(|content| content.hash(hasher, &self.progress)) == Ok(expected) {
                slot.stage = Stage::Linked(place);
            }
        }
    }

    /// The offset from which an item is still wanted.
    pub fn wants(&self, index: usize) -> Option<u64> {
        match &self.slots.get(index)?.stage {
            Stage::Wanted(offset) => Some(*offset),
            Stage::Gathering(bytes) => Some(bytes.len() as u64),
            Stage::Writing(writer) => Some(writer.file.length()),
            _ => None,
        }
    }

    /// Refuses, before any byte comes, what the disk has no room for.
    pub fn check_room(&self) -> Result<()> {
        let wanted = (0..self.slots.len()).filter_map(|index| Some(self.slots[index].item.size - self.wants(index)?));
        let (needed, free) = (wanted.sum::<u64>(), self.store.free_bytes()?);
        if needed > free {
            let [needed, free] = [needed, free].map(drover_proto::units::Size);
            let root = Escaped::path(self.store.objects.root());
            return Err(Fault::full(format!("the disk is full: {root} has {free} free, and needs {needed}")));
        }
        Ok(())
    }

    /// Takes an item's next bytes. Returns false if they were its last and it fails its digest; it is then wanted
    /// from 0. After an error the batch must be dropped.
    pub fn write(&mut self, index: usize, data: &Bytes) -> Result<bool> {
        let Some(offset) = self.wants(index) else { return Ok(true) };
        let (item, end) = (self.slots[index].item, offset + data.len() as u64);
        let stage = std::mem::replace(&mut self.slots[index].stage, Stage::Wanted(0));
        let next = match stage {
            _ if end > item.size => None,
            Stage::Gathering(mut bytes) => {
                bytes.extend_from_slice(data);
                if end < item.size { Some(Stage::Gathering(bytes)) } else { self.add_to_pack(&item, &bytes)? }
            }
            Stage::Writing(writer) => append(writer, &item, data)?,
            _ if !self.slots[index].packed => append(self.start_object(&item, offset)?, &item, data)?,
            _ if end < item.size => Some(Stage::Gathering(data.to_vec())),
            _ => self.add_to_pack(&item, data)?,
        };
        let Some(next) = next else {
            if !self.slots[index].packed {
                self.store.objects.discard(item.id, &mut self.dirty)?;
            }
            return Ok(false);
        };
        self.unsynced += usize::from(matches!(next, Stage::Written(_)));
        self.slots[index].stage = next;
        if self.unsynced == MOST_UNSYNCED {
            self.sync_written()?;
        }
        if self.pack.is_full() {
            self.commit_pack(Update::default())?;
        }
        Ok(true)
    }

    /// Makes the objects that have come whole durable under their S-names.
    fn sync_written(&mut self) -> Result<()> {
        for slot in self.slots.iter_mut().filter(|slot| matches!(slot.stage, Stage::Written(_))) {
            if let Stage::Written(file) = std::mem::replace(&mut slot.stage, Stage::Wanted(0)) {
                file.finish().and_then(|()| self.store.objects.seal(slot.item.id)).inspect_err(|_| {
                    self.keeps_parts = false;
                })?;
                slot.stage = Stage::Built;
            }
        }
        self.unsynced = 0;
        Ok(())
    }

    fn add_to_pack(&mut self, item: &Item, content: &[u8]) -> Result<Option<Stage>> {
        item.digest.matches(content).then(|| self.pack.add(item.digest, content).map(|()| Stage::Packed)).transpose()
    }

    /// What is there already is hashed again, so a tail that a power cut spoiled fails the digest like any other.
    fn start_object(&self, item: &Item, offset: u64) -> Result<Box<Writer>> {
        let (file, mut hasher) = (self.store.objects.build(item.id)?, Hasher::new(item.digest.algorithm()));
        if file.metadata()?.len() != offset {
            file.set_len(offset)?;
        }
        if offset > 0 {
            hasher.update_from(self.progress.reading(&file))?;
        }
        Ok(Box::new(Writer { file: Appender::new(file, offset, self.pack.cache.for_size(item.size)), hasher }))
    }

    /// Commits the pack that is being filled, its items' records, and `also`.
    fn commit_pack(&mut self, mut also: Update) -> Result<()> {
        let in_pack = |slot: &&mut Slot| matches!(slot.stage, Stage::Packed);
        also.records.extend(self.slots.iter_mut().filter(in_pack).map(|slot| (slot.item, Place::Packed)));
        let next = PackWriter::new(self.store.clone(), self.pack.cache);
        match std::mem::replace(&mut self.pack, next) {
            pack if !pack.is_empty() => pack.commit(|_, _| also)?,
            _ if !also.records.is_empty() => self.store.index.commit(also)?,
            _ => {}
        }
        self.slots.iter_mut().filter(in_pack).for_each(|slot| slot.stage = Stage::Done(Ok(())));
        Ok(())
    }

    /// Makes every item that is complete durable. For each item, says whether it is, or gives `None` if its bytes
    /// never came.
    pub fn commit(mut self) -> Result<Vec<Option<Result<()>>>> {
        let store = self.store.clone();
        self.sync_written()?;
        let mut update = Update::default();
        for slot in &mut self.slots {
            let place = match slot.stage {
                Stage::Built => store.publish(&slot.item, &mut self.dirty, &self.progress)?,
                Stage::Linked(Place::Hashed) => {
                    store.objects.discard(slot.item.id, &mut self.dirty).map(|()| Place::Hashed)?
                }
                Stage::Linked(place) => place,
                _ => continue,
            };
            update.records.push((slot.item, place));
            update.settled.extend((place != Place::Packed).then_some(slot.item.id));
            slot.stage = Stage::Done(Ok(()));
        }
        self.dirty.sync()?;
        store.check_present()?;
        crash_point("store.synced");
        let settled: std::collections::HashSet<_> = update.settled.iter().copied().collect();
        self.commit_pack(update)?;
        crash_point("store.recorded");
        self.unsettled.retain(|item| !settled.contains(&item.id));
        Ok(self
            .slots
            .iter()
            .map(|slot| if let Stage::Done(result) = &slot.stage { Some(result.clone()) } else { None })
            .collect())
    }

    /// Frees what has arrived of unfinished items too, as when the disk is full.
    pub fn abandon(mut self) {
        self.keeps_parts = false;
    }
}

/// The next stage, or `None` if the item is whole and wrong.
fn append(mut writer: Box<Writer>, item: &Item, data: &[u8]) -> io::Result<Option<Stage>> {
    writer.hasher.update(data);
    writer.file.append(data)?;
    if writer.file.length() < item.size {
        return Ok(Some(Stage::Writing(writer)));
    }
    writer.file.start_write_back();
    Ok((writer.hasher.finish() == item.digest).then_some(Stage::Written(writer.file)))
}

impl Drop for Batch {
    fn drop(&mut self) {
        for slot in self.slots.drain(..) {
            if slot.held == Some(Place::Packed) {
                self.store.index.memory.lock().unpin(&slot.item.digest);
            }
            let file = match slot.stage {
                Stage::Writing(writer) => writer.file,
                Stage::Written(file) => file,
                _ => continue,
            };
            // The next transfer goes on from this part with another descriptor, which would not hear of its errors.
            if self.keeps_parts && slot.item.size >= RESUMABLE_BYTES {
                self.keeps_parts = file.finish().is_ok();
            }
        }
        self.store.settle_or_log(&self.unsettled, self.keeps_parts);
    }
}

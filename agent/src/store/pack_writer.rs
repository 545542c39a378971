//! Writes a pack to its object while it is being filled, so that little of it is ever in memory.
//!
//! A pack that is small enough to be written at once keeps its S-name. No other server could link to it anyway, and
//! that saves the syncs of the rename. Its intent then needs no digest, so the commit of one small pack logs the intent
//! for the next.

use std::{collections::HashSet, sync::Arc};

use drover_crashpoint::crash_point;
use drover_proto::{Algorithm, Digest, Hasher, Result, units::Time};

use super::{
    Item, Store,
    deletion::Parts,
    index::{NewPack, NewSlice, Origin, PACK_IDS, PackId, Place, Record, Update},
    objects::{DirtyDirs, Form},
    packs::{self, Entry, PACK_BYTES},
    publishing::Use,
};
use crate::{
    cache::{Appender, Cache},
    fence::Claim,
    meter::Progress,
};

/// What is hashed and written at a time: it fits a processor's cache, and is a whole subtree for BLAKE3.
const STAGE_BYTES: usize = 256 << 10;

/// A pack's id, which nobody else works on.
struct ClaimedId {
    id: PackId,
    _claim: Claim,
}

/// Hands out ids that ascend, since a rebuild takes them for the order of the packs.
pub struct PackIds {
    last: PackId,
    /// An id for the next small pack, whose intent is logged already.
    reserved: Option<ClaimedId>,
}

impl PackIds {
    pub fn after(last: PackId) -> Self {
        Self { last, reserved: None }
    }
}

impl Store {
    fn new_pack_id(&self) -> Result<ClaimedId> {
        let id = {
            let mut ids = self.pack_ids.lock();
            // It would be older than this one. The next compaction drops its intent.
            ids.reserved = None;
            ids.last = (ids.last + 1).max(PACK_IDS | (Time::now().0 as u64) << 10);
            ids.last
        };
        Ok(ClaimedId { id, _claim: self.claims.take_all(&[id])? })
    }

    fn reserve_pack_id(&self, claimed: ClaimedId) {
        let mut ids = self.pack_ids.lock();
        if claimed.id == ids.last {
            ids.reserved = Some(claimed);
        }
    }
}

/// The intent of a pack that has no H-name. Its digest is one that no content has.
fn unnamed_intent(id: PackId) -> Item {
    Item { id, digest: Digest::default(), size: 0 }
}

/// A pack's object, from its first intent on. Dropping it clears away what was not committed, which blocks.
struct Object {
    store: Arc<Store>,
    claimed: ClaimedId,
    file: Option<Appender>,
    is_committed: bool,
}

impl Object {
    fn begin(store: &Arc<Store>) -> Result<Self> {
        let object = Self::with_id(store, store.new_pack_id()?);
        object.log_intent(unnamed_intent(object.claimed.id))?;
        Ok(object)
    }

    fn begin_small(store: &Arc<Store>) -> Result<Self> {
        let reserved = store.pack_ids.lock().reserved.take();
        match reserved {
            Some(claimed) => Ok(Self::with_id(store, claimed)),
            None => Self::begin(store),
        }
    }

    fn with_id(store: &Arc<Store>, claimed: ClaimedId) -> Self {
        Self { store: store.clone(), claimed, file: None, is_committed: false }
    }

    /// Logs what the object may be found as after a crash.
    fn log_intent(&self, item: Item) -> Result<()> {
        self.store.index.commit(&Update { intents: vec![item], ..Update::default() })
    }

    fn append(&mut self, bytes: &[u8], cache: Cache) -> Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            None => self.file.insert(Appender::new(self.store.objects.build(self.claimed.id, Form::Plain)?, 0, cache)),
        };
        file.append(bytes)?;
        crash_point("store.pack_growing");
        Ok(())
    }

    /// Makes the object durable under its lasting name, and returns which name that is.
    fn finish(&mut self, item: &Item, is_small: bool) -> Result<Place> {
        if let Some(file) = self.file.take() {
            file.finish()?;
        }
        let mut dirty = DirtyDirs::default();
        let place = if is_small {
            self.store.objects.keep_own_name(item.id, &mut dirty);
            Place::Own
        } else {
            self.store.objects.seal(item.id)?;
            self.store.publish(item, Use::Pack, &mut dirty, &Progress::default())?
        };
        dirty.sync()?;
        Ok(place)
    }
}

impl Drop for Object {
    fn drop(&mut self) {
        self.file = None;
        if !self.is_committed {
            self.store.settle_or_log(&[self.claimed.id], Parts::Discard);
        }
    }
}

/// The contents of a pack of which nothing has been written.
pub struct StagedContents {
    bytes: Vec<u8>,
    slices: Vec<NewSlice>,
}

impl StagedContents {
    pub fn iter(&self) -> impl Iterator<Item = (Digest, &[u8])> {
        self.slices.iter().map(|NewSlice { entry, .. }| {
            let start = entry.offset as usize;
            (entry.digest, &self.bytes[start..start + entry.length as usize])
        })
    }
}

/// After an error it must be dropped.
pub struct PackWriter {
    store: Arc<Store>,
    cache: Cache,
    staged: Vec<u8>,
    hasher: Hasher,
    content_bytes: u32,
    slices: Vec<NewSlice>,
    digests: HashSet<Digest>,
    object: Option<Object>,
}

impl PackWriter {
    pub fn new(store: Arc<Store>, cache: Cache) -> Self {
        Self {
            store,
            cache,
            staged: Vec::new(),
            hasher: Hasher::new(Algorithm::Blake3),
            content_bytes: 0,
            slices: Vec::new(),
            digests: HashSet::new(),
            object: None,
        }
    }

    /// What the pack would take, without its footer.
    pub fn bytes(&self) -> u64 {
        u64::from(self.content_bytes) + (self.slices.len() * packs::ENTRY_BYTES) as u64
    }

    pub fn is_full(&self) -> bool {
        self.bytes() >= PACK_BYTES as u64
    }

    /// Returns false if the pack has that content already.
    pub fn add(&mut self, digest: Digest, mut content: &[u8], origin: Origin) -> Result<bool> {
        if !self.digests.insert(digest) {
            return Ok(false);
        }
        let entry = Entry { digest, offset: self.content_bytes, length: content.len() as u32 };
        self.slices.push(NewSlice { entry, origin });
        self.content_bytes += content.len() as u32;
        while self.staged.len() + content.len() >= STAGE_BYTES {
            let (now, later) = content.split_at(STAGE_BYTES - self.staged.len());
            self.staged.extend_from_slice(now);
            self.write_staged()?;
            content = later;
        }
        self.staged.extend_from_slice(content);
        Ok(true)
    }

    fn write_staged(&mut self) -> Result<()> {
        let object = match &mut self.object {
            Some(object) => object,
            None => self.object.insert(Object::begin(&self.store)?),
        };
        self.hasher.update(&self.staged);
        object.append(&self.staged, self.cache)?;
        self.staged.clear();
        Ok(())
    }

    /// Gives up the contents for another pack to take. There must be fewer bytes than are written at a time.
    pub fn into_contents(self) -> StagedContents {
        debug_assert!(self.object.is_none());
        StagedContents { bytes: self.staged, slices: self.slices }
    }

    /// Makes the pack durable, unless it is empty, and commits it together with `update`.
    pub fn commit(mut self, mut update: Update) -> Result<()> {
        if self.slices.is_empty() {
            return self.store.index.commit(&update);
        }
        let index = packs::encode_index(self.slices.iter().map(|slice| &slice.entry));
        self.staged.extend_from_slice(&index);
        self.hasher.update(&self.staged);

        let is_small = self.object.is_none();
        let mut object = match self.object.take() {
            Some(object) => object,
            None => Object::begin_small(&self.store)?,
        };
        let size = u64::from(self.content_bytes) + index.len() as u64;
        let item = Item { id: object.claimed.id, digest: self.hasher.finish(), size };
        if !is_small {
            object.log_intent(item)?;
        }
        object.append(&self.staged, self.cache)?;
        let place = object.finish(&item, is_small)?;
        crash_point("store.pack_written");

        let next_id = if is_small { Some(self.store.new_pack_id()?) } else { None };
        update.intents.extend(next_id.iter().map(|next| unnamed_intent(next.id)));
        update.pack = Some(NewPack { object: Record { item, place }, slices: self.slices });
        self.store.index.commit(&update)?;
        object.is_committed = true;
        if let Some(next_id) = next_id {
            self.store.reserve_pack_id(next_id);
        }
        Ok(())
    }
}

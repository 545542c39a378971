//! Writes a pack to its object while it is being filled, so that little of it is ever in memory.

use std::{collections::HashSet, sync::Arc};

use drover_crashpoint::crash_point;
use drover_proto::{Algorithm, Digest, Hasher, Result};

use super::{
    Item, Store,
    index::{Memory, PackRow, Update},
    objects::Dirty,
    packs::{self, Entry, PACK_BYTES},
};
use crate::{
    cache::{Appender, Cache},
    fence::Claim,
    meter::Progress,
};

/// What is hashed and written at a time: it fits a processor's cache, and is a whole subtree for BLAKE3.
const STAGE_BYTES: usize = 256 << 10;

/// A pack's object from its first intent on. Dropping it clears away what was not committed, which blocks.
struct Object {
    store: Arc<Store>,
    /// As its intent has it. Until the pack is whole, its digest is one that no content has.
    item: Item,
    file: Option<Appender>,
    committed: bool,
    _claim: Claim,
}

impl Drop for Object {
    fn drop(&mut self) {
        self.file = None;
        if !self.committed {
            self.store.settle_or_log(&[self.item], false);
        }
    }
}

/// After an error it must be dropped.
pub struct PackWriter {
    store: Arc<Store>,
    pub cache: Cache,
    staged: Vec<u8>,
    hasher: Hasher,
    content_bytes: u32,
    entries: Vec<Entry>,
    digests: HashSet<Digest>,
    object: Option<Object>,
}

impl PackWriter {
    pub fn new(store: Arc<Store>, cache: Cache) -> Self {
        let (staged, entries, digests) = Default::default();
        let hasher = Hasher::new(Algorithm::Blake3);
        Self { store, cache, staged, hasher, content_bytes: 0, entries, digests, object: None }
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.content_bytes as usize + self.entries.len() * packs::ENTRY_BYTES >= PACK_BYTES
    }

    pub fn add(&mut self, digest: Digest, mut content: &[u8]) -> Result<()> {
        if !self.digests.insert(digest) {
            return Ok(());
        }
        self.entries.push(Entry { digest, offset: self.content_bytes, length: content.len() as u32 });
        self.content_bytes += content.len() as u32;
        while self.staged.len() + content.len() >= STAGE_BYTES {
            let (now, later) = content.split_at(STAGE_BYTES - self.staged.len());
            self.staged.extend_from_slice(now);
            self.hasher.update(&self.staged);
            let object = match self.object.take() {
                Some(object) => object,
                None => self.intend(None, Digest::default(), 0)?,
            };
            (self.object, content) = (Some(self.write_staged(object)?), later);
        }
        self.staged.extend_from_slice(content);
        Ok(())
    }

    /// Logs what the object may be found as after a crash.
    fn intend(&self, begun: Option<Object>, digest: Digest, size: u64) -> Result<Object> {
        let mut object = match begun {
            Some(object) => object,
            None => {
                let id = self.store.index.memory.lock().new_pack_id();
                let (item, _claim) = (Item { id, digest, size }, self.store.claims.take_all(&[id])?);
                Object { store: self.store.clone(), item, file: None, committed: false, _claim }
            }
        };
        object.item = Item { digest, size, ..object.item };
        self.store.index.commit(Update { intend: vec![object.item], ..Update::default() })?;
        Ok(object)
    }

    fn write_staged(&mut self, mut object: Object) -> Result<Object> {
        let file = match &mut object.file {
            Some(file) => file,
            none => none.insert(Appender::new(self.store.objects.build(object.item.id)?, 0, self.cache)),
        };
        file.append(&self.staged)?;
        self.staged.clear();
        crash_point("store.pack_growing");
        Ok(object)
    }

    /// Makes the pack durable, and commits it with whatever `finish` adds.
    pub fn commit(mut self, finish: impl FnOnce(&mut Memory, &mut Vec<Entry>) -> Update) -> Result<()> {
        let index = packs::index(&self.entries);
        self.staged.extend_from_slice(&index);
        self.hasher.update(&self.staged);
        let (begun, size) = (self.object.take(), u64::from(self.content_bytes) + index.len() as u64);
        let object = self.intend(begun, self.hasher.finish(), size)?;
        let mut object = self.write_staged(object)?;
        if let Some(file) = object.file.take() {
            file.finish()?;
        }
        let (item, mut dirty) = (object.item, Dirty::default());
        self.store.objects.seal(item.id)?;
        let place = self.store.publish(&item, &mut dirty, &Progress::default())?;
        dirty.sync()?;
        crash_point("store.pack_written");
        self.store.index.commit_with(|memory| {
            let mut update = finish(memory, &mut self.entries);
            update.settled.push(item.id);
            Update { pack: Some(PackRow::new(item, place, self.entries)), ..update }
        })?;
        object.committed = true;
        Ok(())
    }
}

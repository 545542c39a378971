//! Finds and opens the contents of copies, and checks that they are held.

use std::{collections::HashMap, sync::Arc};

use drover_blocks::{Base, BlockHashes};
use drover_proto::{Digest, Fault, Hasher, Result};

use super::{
    Item, Store,
    content::{Content, unreadable},
    ids_of,
    index::{Location, PackId, Place, Record},
};
use crate::{
    cache::{Cache, Reading},
    meter::Progress,
};

/// Keeps the last pack open between reads.
#[derive(Default)]
pub struct OpenPack {
    last: Option<(PackId, Arc<Reading>)>,
    /// What [`Store::look_ahead`] has found. Each answer is used once.
    located: HashMap<Digest, Location>,
    /// For all that is read with it, packed or not.
    cache: Cache,
}

impl OpenPack {
    pub(crate) fn new(cache: Cache) -> Self {
        Self { cache, ..Self::default() }
    }
}

fn missing() -> Fault {
    Fault::not_found("its content is missing")
}

/// Whether an item's content gives `expected` when it is fed to `hasher`, and nothing else is wrong with its file.
pub(super) fn passes(content: &Content, item: &Item, hasher: Hasher, expected: Digest, progress: &Progress) -> bool {
    let has_sound_trailer = content
        .hashes_in_trailer()
        .is_ok_and(|list| list.is_none_or(|list| BlockHashes::parse(item.digest, item.size, &list).is_ok()));
    has_sound_trailer && content.hash(hasher, progress) == Ok(expected)
}

impl Store {
    /// Looks up together the contents that are about to be opened with `open_pack`, which is cheaper than one by one.
    pub fn look_ahead(&self, digests: &[Digest], open_pack: &mut OpenPack) -> Result<()> {
        let found = self.index.locate(digests)?.into_iter().flatten();
        open_pack.located.clear();
        open_pack.located.extend(found.map(|location| (location.slice.digest, location)));
        Ok(())
    }

    /// Opens an item's content. It goes by the digest, so the caller must have the right to the item.
    pub fn content(&self, item: &Item, open_pack: &mut OpenPack) -> Result<Content> {
        let mut tried = None;
        // A compaction may move the slice between the lookup and the opening.
        while let Some(location) = self.locate(&item.digest, open_pack)?
            && tried != Some(location.pack.id)
        {
            tried = Some(location.pack.id);
            if u64::from(location.slice.length) <= item.size
                && let Some(content) = self.slice_content(&location, item.size, open_pack)?
            {
                return Ok(content);
            }
        }
        self.object_content(item, self.place_of_object(item)?, open_pack.cache)
    }

    fn place_of_object(&self, item: &Item) -> Result<Place> {
        Ok(match self.index.record(item.id)? {
            Some(Record { place: Place::Own, .. }) => Place::Own,
            _ => Place::Hashed,
        })
    }

    /// The hashes of an item's blocks, if the store has a sound list of them.
    pub fn block_hashes(&self, item: &Item) -> Result<Option<BlockHashes>> {
        let content = self.content(item, &mut OpenPack::default())?;
        if let Some(list) = content.hashes_in_trailer()? {
            return Ok(BlockHashes::parse(item.digest, item.size, &list).ok());
        }
        let sealed = self.objects.read_hashes(item, self.place_of_object(item)?);
        Ok(sealed.and_then(|sealed| BlockHashes::unseal(item.digest, item.size, &sealed)))
    }

    /// Keeps the hashes that reading an item has given, unless it has them. Fails with DATA_LOSS if it has others in
    /// its own file, since that cannot be mended in place.
    pub fn keep_block_hashes(&self, item: &Item, hashes: &BlockHashes) -> Result<()> {
        if self.block_hashes(item)?.as_ref() == Some(hashes) {
            return Ok(());
        }
        let content = self.content(item, &mut OpenPack::default())?;
        if content.is_framed() {
            return Err(Fault::corrupt("the hashes of its blocks are damaged"));
        }
        if !content.is_packed() {
            self.objects.write_hashes(item, self.place_of_object(item)?, hashes);
        }
        Ok(())
    }

    fn locate(&self, digest: &Digest, open_pack: &mut OpenPack) -> Result<Option<Location>> {
        match open_pack.located.remove(digest) {
            Some(location) => Ok(Some(location)),
            None => Ok(self.index.locate(&[*digest])?.pop().flatten()),
        }
    }

    /// Gives `None` if the pack's file is not there.
    pub(super) fn slice_content(
        &self,
        location: &Location,
        size: u64,
        open_pack: &mut OpenPack,
    ) -> Result<Option<Content>> {
        let Location { slice, pack } = location;
        let open = match &open_pack.last {
            Some((id, open)) if *id == pack.id => open.clone(),
            _ => {
                let Some(file) = self.objects.open(&pack.item(), pack.place()).map_err(unreadable)? else {
                    return Ok(None);
                };
                let open = Arc::new(Reading::new(file, open_pack.cache));
                open_pack.last = Some((pack.id, open.clone()));
                open
            }
        };
        Ok(Some(Content::of_slice(open, slice.offset, slice.length, size)))
    }

    pub(super) fn object_content(&self, item: &Item, place: Place, cache: Cache) -> Result<Content> {
        let object = self.objects.open_object(item, place).map_err(unreadable)?.ok_or_else(missing)?;
        let content = Content::of_object(object, cache)?;
        if content.size() != item.size {
            return Err(Fault::corrupt(format!("its content has {} bytes, not {}", content.size(), item.size)));
        }
        Ok(content)
    }

    /// Reads an object, and says whether it has its digest.
    pub(super) fn is_intact(&self, item: &Item, place: Place, progress: &Progress) -> bool {
        let content = self.object_content(item, place, Cache::Keep.for_size(item.size));
        let hasher = Hasher::new(item.digest.algorithm());
        content.is_ok_and(|content| passes(&content, item, hasher, item.digest, progress))
    }

    /// For each item, whether it is held, and its content is there with the right size.
    pub fn check_held(&self, items: &[Item]) -> Result<Vec<Result<()>>> {
        self.check_present()?;
        self.adopt(items)?;
        let records = self.index.records(&ids_of(items))?;
        let digests: Vec<_> = items.iter().map(|item| item.digest).collect();
        let mut open_pack = OpenPack::default();
        self.look_ahead(&digests, &mut open_pack)?;
        let verdicts = items.iter().zip(records).map(|(item, record)| self.check_one(item, record, &mut open_pack));
        let verdicts = verdicts.collect();
        // If the disk went away meanwhile, what seemed missing is only unknown.
        self.check_present()?;
        Ok(verdicts)
    }

    fn check_one(&self, item: &Item, record: Option<Record>, open_pack: &mut OpenPack) -> Result<()> {
        let record = record.filter(|record| record.item == *item).ok_or_else(missing)?;
        let content = self.content(item, open_pack)?;
        if content.is_cut_short()? {
            return Err(Fault::corrupt("its pack is cut short"));
        }
        if record.place != Place::Packed && !self.objects.is_held(item, record.place) {
            return Err(Fault::not_found("its holder is missing, so its content could be deleted under it"));
        }
        Ok(())
    }
}

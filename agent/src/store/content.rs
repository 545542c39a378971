//! Reads the contents of copies, and checks that they are held.

use std::{
    collections::HashMap,
    io::{self, Read},
    os::unix::fs::FileExt,
    sync::Arc,
};

use bytes::Bytes;
use drover_proto::{Digest, Fault, Hasher, Result};
use rustix::io::Errno;

use super::{
    Item, Store, ids_of,
    index::{Location, PackId, Place, Record},
};
use crate::{
    cache::{Cache, Reading},
    meter::Progress,
};

/// A content up to this size is hashed from one read.
const ONE_READ_BYTES: u64 = 256 << 10;

/// An open content. It stays readable if its copy is deleted meanwhile.
#[derive(Clone)]
pub struct Content {
    open: Arc<Reading>,
    start: u64,
    end: u64,
}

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

impl Content {
    pub fn remaining(&self) -> u64 {
        self.end - self.start
    }

    pub fn skip(&mut self, bytes: u64) {
        self.start += bytes.min(self.remaining());
    }

    /// The next bytes: `most`, or all that are left.
    pub fn next_bytes(&mut self, most: usize) -> Result<Bytes> {
        let length = self.remaining().min(most as u64) as usize;
        let bytes = drover_tree::read_at(&self.open.file, self.start, length).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => Fault::corrupt("its content is cut short"),
            _ => unreadable(error),
        })?;
        self.start += length as u64;
        self.open.reach(self.start);
        Ok(bytes)
    }

    /// Feeds what is left to `hasher`, and returns the result.
    pub(super) fn hash(mut self, mut hasher: Hasher, progress: &Progress) -> Result<Digest> {
        if self.remaining() <= ONE_READ_BYTES {
            progress.add(self.remaining() + 1);
            hasher.update(&self.next_bytes(usize::MAX)?);
        } else {
            hasher.update_from(progress.reading(self))?;
        }
        Ok(hasher.finish())
    }
}

impl Read for Content {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.remaining().min(buffer.len() as u64) as usize;
        self.open.file.read_exact_at(&mut buffer[..length], self.start)?;
        self.start += length as u64;
        self.open.reach(self.start);
        Ok(length)
    }
}

fn missing() -> Fault {
    Fault::not_found("its content is missing")
}

/// A content that cannot be opened or read is a bad copy, unless it is the process that has run out of something.
pub(super) fn unreadable(error: io::Error) -> Fault {
    match Errno::from_io_error(&error) {
        Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM) => error.into(),
        _ => Fault::corrupt(format!("its content cannot be read: {error}")),
    }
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
            if u64::from(location.slice.length) == item.size
                && let Some(content) = self.slice_content(&location, open_pack)?
            {
                return Ok(content);
            }
        }
        match self.index.record(item.id)? {
            Some(Record { place: Place::Own, .. }) => self.object_content(item, Place::Own, open_pack.cache),
            _ => self.object_content(item, Place::Hashed, open_pack.cache),
        }
    }

    fn locate(&self, digest: &Digest, open_pack: &mut OpenPack) -> Result<Option<Location>> {
        match open_pack.located.remove(digest) {
            Some(location) => Ok(Some(location)),
            None => Ok(self.index.locate(&[*digest])?.pop().flatten()),
        }
    }

    /// Gives `None` if the pack's file is not there.
    pub(super) fn slice_content(&self, location: &Location, open_pack: &mut OpenPack) -> Result<Option<Content>> {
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
        let start = u64::from(slice.offset);
        Ok(Some(Content { open, start, end: start + u64::from(slice.length) }))
    }

    pub(super) fn object_content(&self, item: &Item, place: Place, cache: Cache) -> Result<Content> {
        let file = self.objects.open(item, place).map_err(unreadable)?.ok_or_else(missing)?;
        let length = file.metadata().map_err(unreadable)?.len();
        if length != item.size {
            return Err(Fault::corrupt(format!("its content has {length} bytes, not {}", item.size)));
        }
        Ok(Content { open: Arc::new(Reading::new(file, cache)), start: 0, end: length })
    }

    /// Reads an object, and says whether it has its digest.
    pub(super) fn is_intact(&self, item: &Item, place: Place, progress: &Progress) -> bool {
        let content = self.object_content(item, place, Cache::Keep.for_size(item.size));
        content.and_then(|content| content.hash(Hasher::new(item.digest.algorithm()), progress)) == Ok(item.digest)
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
        if content.open.file.metadata().map_err(unreadable)?.len() < content.end {
            return Err(Fault::corrupt("its pack is cut short"));
        }
        if record.place != Place::Packed && !self.objects.is_held(item, record.place) {
            return Err(Fault::not_found("its holder is missing, so its content could be deleted under it"));
        }
        Ok(())
    }
}

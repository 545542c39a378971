//! A shard in its compressed form, which is the same in memory and in a checkpoint, and the cache of expanded pages.

use std::{
    num::NonZeroUsize,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use bytes::{BufMut, Bytes};
use drover_values::Name;
use lru::LruCache;
use parking_lot::Mutex;
use prost::Message;

use super::{page::Page, summary::Summary};
use crate::{
    compression::{compress, decompress},
    error::Corrupt,
};

/// About 16 MiB of them.
const CACHED_PAGES: NonZeroUsize = NonZeroUsize::new(256).unwrap();
const CHECKSUM_BYTES: usize = 4;

/// A shard's value in a checkpoint. Its CRC-32C follows it.
#[derive(Message)]
struct StoredShard {
    /// The first name past its range. The last shard has none.
    #[prost(bytes = "bytes", optional, tag = "1")]
    end: Option<Bytes>,
    #[prost(bytes = "bytes", tag = "2")]
    summary: Bytes,
    #[prost(bytes = "bytes", tag = "3")]
    page: Bytes,
}

#[derive(Clone)]
pub struct Packed {
    /// Names it in the cache. It means nothing outside this process.
    id: u64,
    summary: Bytes,
    page: Bytes,
}

/// A shard as it was read from a checkpoint.
pub struct Loaded {
    pub packed: Packed,
    pub summary: Summary,
    pub end: Option<Name>,
}

impl Packed {
    fn new(summary: Bytes, page: Bytes) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        Self { id: NEXT_ID.fetch_add(1, Ordering::Relaxed), summary, page }
    }

    pub fn pack(page: &Page, summary: &Summary) -> Self {
        // The copy gives back the spare room of the compressor's buffer.
        let pack = |bytes: Vec<u8>| Bytes::copy_from_slice(&compress(&bytes));
        Self::new(pack(summary.encode()), pack(page.encode()))
    }

    pub fn load(mut value: Bytes) -> Result<Loaded, Corrupt> {
        let checksum = value.split_off(value.len().saturating_sub(CHECKSUM_BYTES));
        if crc32c::crc32c(&value).to_le_bytes() != *checksum {
            return Err(Corrupt::new("the shard fails its checksum"));
        }
        let stored = StoredShard::decode(value)?;
        let summary = Summary::decode(&decompress(&stored.summary)?)?;
        let end = stored.end.map(|end| Name::unchecked(&end));
        Ok(Loaded { packed: Self::new(stored.summary, stored.page), summary, end })
    }

    pub fn to_stored(&self, end: Option<&Name>) -> Bytes {
        let stored =
            StoredShard { end: end.map(Name::to_wire), summary: self.summary.clone(), page: self.page.clone() };
        let mut value = Vec::with_capacity(stored.encoded_len() + CHECKSUM_BYTES);
        stored.encode_raw(&mut value);
        value.put_u32_le(crc32c::crc32c(&value));
        value.into()
    }

    pub fn bytes(&self) -> usize {
        self.summary.len() + self.page.len()
    }

    pub fn summary(&self) -> Summary {
        let summary = decompress(&self.summary).and_then(|bytes| Summary::decode(&bytes));
        summary.expect("a summary that was decoded once decodes again")
    }

    pub fn try_expand(&self) -> Result<Page, Corrupt> {
        Page::parse(decompress(&self.page)?.into())
    }
}

/// The pages that were expanded last. All clones of a catalogue share it.
#[derive(Clone)]
pub struct PageCache(Arc<Mutex<LruCache<u64, Arc<Page>>>>);

impl Default for PageCache {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(LruCache::new(CACHED_PAGES))))
    }
}

impl PageCache {
    pub fn page(&self, packed: &Packed) -> Arc<Page> {
        if let Some(page) = self.0.lock().get(&packed.id) {
            return page.clone();
        }
        let page = Arc::new(packed.try_expand().expect("a shard that has passed its checksum is sound"));
        self.0.lock().put(packed.id, page.clone());
        page
    }
}

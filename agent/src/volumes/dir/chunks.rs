//! The contents of a volume's snapshots, as chunks in a dedup store of its own. It blocks.

use std::{collections::HashSet, path::Path, sync::Arc};

use bytes::Bytes;
use drover_blocks::{Block, Compression};
use drover_proto::{Algorithm, Code, Digest, Fault, Result, units::Time};
use parking_lot::Mutex;

use crate::{
    meter::Progress,
    store::{self, Item, MOST_PACKED_BYTES, OpenPack, Store},
};

/// The store has one server, which is this volume.
const GUID: [u8; 16] = *b"drover snapshots";
/// What is written and synced together, and so the most that a kill loses of a transfer.
pub const BATCH_BYTES: usize = 4 << 20;
/// A snapshot has a batch in memory both plain and compressed, so it also ends at so many plain bytes.
const BATCH_PLAIN_BYTES: usize = 16 << 20;
pub const BATCH_CHUNKS: usize = 4096;
const SWEPT_AT_A_TIME: usize = 20_000;

#[derive(Clone, Copy, PartialEq, Eq, Hash, prost::Message)]
pub struct Chunk {
    #[prost(message, required, tag = "1")]
    pub digest: Digest,
    #[prost(uint32, tag = "2")]
    pub size: u32,
}

pub struct Chunks {
    store: Arc<Store>,
    last_id: Mutex<u64>,
    /// Chunks that failed to read. They count as absent, so they are stored again when they next come by.
    bad: Mutex<HashSet<Digest>>,
}

/// A chunk with its bytes, which have yet to be verified.
pub struct Arrived {
    pub chunk: Chunk,
    /// As [`Block::join`] makes them.
    pub joined: Bytes,
}

/// New chunks that are yet to be stored.
#[derive(Default)]
struct Waiting {
    chunks: Vec<Chunk>,
    blocks: Vec<Vec<Block>>,
    digests: HashSet<Digest>,
    plain_bytes: usize,
}

/// Gathers new chunks into batches. Several threads may add to it, and the one that fills a batch stores it.
pub struct ChunkWriter<'a> {
    chunks: &'a Chunks,
    waiting: Mutex<Waiting>,
}

impl Chunks {
    pub fn open(dir: &Path) -> Result<Self> {
        let root = dir.join("store");
        let database = dir.join("index.redb");
        if !root.join("servers").join(hex::encode(GUID)).exists() {
            store::prepare(&root, &GUID)?;
        }
        Ok(Self {
            store: Store::open(&root, &GUID, &database, MOST_PACKED_BYTES)?,
            last_id: Mutex::new(0),
            bad: Mutex::default(),
        })
    }

    pub fn must_reopen(&self) -> bool {
        self.store.must_reopen()
    }

    /// Whether it was ever stored, good or not.
    pub fn was_stored(&self, chunk: &Chunk) -> Result<bool> {
        Ok(self.store.has_packed(&[chunk.digest])? == [true])
    }

    /// For each chunk, whether it is stored and not known to be bad.
    pub fn has_each(&self, chunks: &[Chunk]) -> Result<Vec<bool>> {
        let digests: Vec<_> = chunks.iter().map(|chunk| chunk.digest).collect();
        let stored = self.store.has_packed(&digests)?;
        let bad = self.bad.lock();
        Ok(digests.iter().zip(stored).map(|(digest, is_stored)| is_stored && !bad.contains(digest)).collect())
    }

    pub fn has_all(&self, chunks: &[Chunk]) -> Result<bool> {
        Ok(!self.has_each(chunks)?.contains(&false))
    }

    /// Makes it cheaper to read these chunks next.
    pub fn look_ahead(&self, chunks: &[Chunk], open_pack: &mut OpenPack) -> Result<()> {
        let digests: Vec<_> = chunks.iter().map(|chunk| chunk.digest).collect();
        self.store.look_ahead(&digests, open_pack)
    }

    /// Takes a failure to read a chunk for that chunk's damage, if it can be.
    fn condemn(&self, chunk: &Chunk, fault: Fault) -> Fault {
        if !matches!(fault.code, Code::NotFound | Code::DataLoss) {
            return fault;
        }
        if let Err(away) = self.store.check_present() {
            return away;
        }
        self.bad.lock().insert(chunk.digest);
        Fault::corrupt("a stored chunk of the snapshot is damaged")
    }

    /// The chunk as it is stored, for [`Block::split`]. It is not verified.
    pub fn read_joined(&self, chunk: &Chunk, open_pack: &mut OpenPack) -> Result<Bytes> {
        let item = Item { id: 0, digest: chunk.digest, size: chunk.size.into() };
        let joined = self.store.content(&item, open_pack).and_then(|content| content.joined());
        joined.map_err(|fault| self.condemn(chunk, fault))
    }

    /// Verified bytes, or DATA_LOSS.
    pub fn read(&self, chunk: &Chunk, open_pack: &mut OpenPack) -> Result<Bytes> {
        match Block::split(self.read_joined(chunk, open_pack)?, chunk.size.into()).map(|all| Block::join_plain(&all)) {
            Ok(bytes) if chunk.digest.matches(&bytes) => Ok(bytes),
            _ => Err(self.condemn(chunk, Fault::corrupt("it fails its digest"))),
        }
    }

    pub fn writer(&self) -> ChunkWriter<'_> {
        ChunkWriter { chunks: self, waiting: Mutex::default() }
    }

    /// Returns the first of `count` ids that no chunk has had, also before a restart.
    fn take_ids(&self, count: u64) -> u64 {
        let mut last = self.last_id.lock();
        let first = (*last + 1).max((Time::now().0 as u64) << 16 | u64::from(rand::random::<u16>()));
        *last = first + count;
        first
    }

    /// Verifies chunks and makes them durable. Returns false if any was left out because it is wrong.
    pub fn store(&self, arrived: Vec<Arrived>) -> Result<bool> {
        let chunks: Vec<_> = arrived.iter().map(|arrived| arrived.chunk).collect();
        let split = |Arrived { chunk, joined }| Block::split(joined, chunk.size.into()).unwrap_or_default();
        self.store_blocks(&chunks, arrived.into_iter().map(split))
    }

    fn store_blocks(&self, chunks: &[Chunk], blocks: impl Iterator<Item = Vec<Block>>) -> Result<bool> {
        if chunks.is_empty() {
            return Ok(true);
        }
        let first = self.take_ids(chunks.len() as u64);
        let items: Vec<_> = (first..)
            .zip(chunks)
            .map(|(id, chunk)| Item { id, digest: chunk.digest, size: chunk.size.into() })
            .collect();
        if items.iter().any(|item| item.size >= MOST_PACKED_BYTES) {
            return Err(Fault::invalid("a chunk is larger than any that Drover makes"));
        }
        let mut batch = self.store.begin(&items, Progress::default())?;
        batch.check_room()?;
        for (index, blocks) in blocks.enumerate() {
            for block in blocks {
                batch.write(index, block)?;
            }
        }
        let stored: Vec<_> = batch.commit()?.into_iter().flatten().collect::<Result<_>>()?;
        self.bad.lock().retain(|digest| !stored.iter().any(|item| item.digest == *digest));
        Ok(stored.len() == items.len())
    }

    /// Deletes every chunk that is not `live`. Nothing may be adding chunks meanwhile.
    pub fn sweep(&self, live: &HashSet<Digest>, progress: &Progress) -> Result<()> {
        let mut next = Some(0);
        while let Some(first) = next {
            let items = self.store.items_from(first, SWEPT_AT_A_TIME)?;
            next = items.last().map(|item| item.id + 1);
            let dead: Vec<_> = items.iter().filter(|item| !live.contains(&item.digest)).map(|item| item.id).collect();
            self.store.remove(&dead)?;
            progress.add(1);
        }
        // Rewriting packs needs room, and without it the rest has still been freed.
        while self.store.compact() == Ok(true) {
            progress.add(1);
        }
        self.store.prune_tombstones()
    }
}

impl ChunkWriter<'_> {
    pub fn add(&self, bytes: Bytes) -> Result<Chunk> {
        self.add_hashed(Digest::of(Algorithm::Blake3, &bytes), bytes)
    }

    pub fn add_hashed(&self, digest: Digest, bytes: Bytes) -> Result<Chunk> {
        let chunk = Chunk { digest, size: bytes.len() as u32 };
        if self.chunks.has_all(&[chunk])? || !self.waiting.lock().digests.insert(chunk.digest) {
            return Ok(chunk);
        }
        let blocks = Block::all_of(&bytes).map(|block| block.compressed(Compression::IfShorter)).collect();
        let mut waiting = self.waiting.lock();
        waiting.chunks.push(chunk);
        waiting.blocks.push(blocks);
        waiting.plain_bytes += bytes.len();
        if waiting.plain_bytes >= BATCH_PLAIN_BYTES || waiting.chunks.len() == BATCH_CHUNKS {
            let full = std::mem::take(&mut *waiting);
            drop(waiting);
            self.store(full)?;
        }
        Ok(chunk)
    }

    /// No other thread may be adding meanwhile.
    pub fn flush(&self) -> Result<()> {
        self.store(std::mem::take(&mut self.waiting.lock()))
    }

    fn store(&self, batch: Waiting) -> Result<()> {
        if self.chunks.store_blocks(&batch.chunks, batch.blocks.into_iter())? {
            return Ok(());
        }
        Err(Fault::unavailable("a chunk fails its digest"))
    }
}

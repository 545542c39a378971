//! The contents of a volume's snapshots, as chunks in a dedup store of its own. It blocks.

use std::{collections::HashSet, path::Path, sync::Arc};

use bytes::Bytes;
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
const BATCH_CHUNKS: usize = 4096;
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

/// Gathers new chunks into batches.
pub struct ChunkWriter<'a> {
    chunks: &'a Chunks,
    waiting: Vec<(Chunk, Bytes)>,
    digests: HashSet<Digest>,
    bytes: usize,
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

    /// Verified bytes, or DATA_LOSS.
    pub fn read(&self, chunk: &Chunk, open_pack: &mut OpenPack) -> Result<Bytes> {
        let item = Item { id: 0, digest: chunk.digest, size: chunk.size.into() };
        match self.store.content(&item, open_pack).and_then(|mut content| content.next_bytes(usize::MAX)) {
            Ok(bytes) if chunk.digest.matches(&bytes) => Ok(bytes),
            Err(fault) if !matches!(fault.code, Code::NotFound | Code::DataLoss) => Err(fault),
            _ => {
                self.store.check_present()?;
                self.bad.lock().insert(chunk.digest);
                Err(Fault::corrupt("a stored chunk of the snapshot is damaged"))
            }
        }
    }

    pub fn writer(&self) -> ChunkWriter<'_> {
        ChunkWriter { chunks: self, waiting: Vec::new(), digests: HashSet::new(), bytes: 0 }
    }

    /// Returns the first of `count` ids that no chunk has had, also before a restart.
    fn take_ids(&self, count: u64) -> u64 {
        let mut last = self.last_id.lock();
        let first = (*last + 1).max((Time::now().0 as u64) << 16 | u64::from(rand::random::<u16>()));
        *last = first + count;
        first
    }

    /// Verifies chunks and makes them durable.
    pub fn store(&self, chunks: Vec<(Chunk, Bytes)>) -> Result<()> {
        if chunks.is_empty() {
            return Ok(());
        }
        let first = self.take_ids(chunks.len() as u64);
        let items: Vec<_> = (first..)
            .zip(&chunks)
            .map(|(id, (chunk, _))| Item { id, digest: chunk.digest, size: chunk.size.into() })
            .collect();
        if items.iter().any(|item| item.size >= MOST_PACKED_BYTES) {
            return Err(Fault::invalid("a chunk is larger than any that Drover makes"));
        }
        let mut batch = self.store.begin(&items, Progress::default())?;
        batch.check_room()?;
        for (index, (_, bytes)) in chunks.iter().enumerate() {
            batch.write(index, bytes)?;
        }
        for result in batch.commit()? {
            result.unwrap_or_else(|| Err(Fault::unavailable("a chunk fails its digest")))?;
        }
        self.bad.lock().retain(|digest| !items.iter().any(|item| item.digest == *digest));
        Ok(())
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
    pub fn add(&mut self, bytes: Bytes) -> Result<Chunk> {
        let chunk = Chunk { digest: Digest::of(Algorithm::Blake3, &bytes), size: bytes.len() as u32 };
        if !self.chunks.has_all(&[chunk])? && self.digests.insert(chunk.digest) {
            self.bytes += bytes.len();
            self.waiting.push((chunk, bytes));
            if self.bytes >= BATCH_BYTES * 3 / 2 || self.waiting.len() == BATCH_CHUNKS {
                self.flush()?;
            }
        }
        Ok(chunk)
    }

    pub fn flush(&mut self) -> Result<()> {
        self.digests.clear();
        self.bytes = 0;
        self.chunks.store(std::mem::take(&mut self.waiting))
    }
}

//! Finds the chunks of a base in a content, as its blocks come.
//!
//! It goes a chunk at a time, and first tries the chunk just where it stands. That finds all that follows a match or an
//! edit in place. Only where that fails does it look for an anchor at every offset, which finds what an insertion or a
//! deletion has moved. Its work for each byte is bounded, whatever the data.

use std::collections::{HashMap, HashSet, VecDeque};

use bytes::Bytes;
use drover_proto::v1::{BaseRun, Signature};

use super::signature::{
    ANCHOR_WINDOW, ChunkHash, ENTRY_BYTES, LEAST_CHUNK_BYTES, anchor_of, hash_of, roll, split_entry,
};
use crate::{BLOCK_BYTES, Block};

/// Anchors that may prove false within one chunk's length. Each costs the hash of a chunk.
const MOST_FALSE_ANCHORS: usize = 8;
/// After so many chunks without a match the content is probably new, and only some chunks are searched.
const MISSES_BEFORE_SKIPPING: u64 = 32;
const SEARCH_EVERY: u64 = 8;
/// The filter has so many bits for each chunk.
const FILTER_BITS: usize = 64;

/// A block, and its parts that the base has.
pub struct Matched {
    pub block: Block,
    pub runs: Vec<BaseRun>,
}

/// Bytes of the content that the base has. It may reach over several blocks.
struct Run {
    offset: u64,
    base_offset: u64,
    length: u64,
}

/// The base, as its signature tells of it.
struct Chunks {
    chunk_bytes: usize,
    base_size: u64,
    entries: Bytes,
    by_hash: HashMap<ChunkHash, u32>,
    anchors: HashSet<u64>,
    /// A bit for the top of each anchor. It is small enough for the processor's cache.
    filter: Vec<u64>,
    filter_shift: u32,
}

impl Chunks {
    fn new(signature: &Signature) -> Option<Self> {
        let chunk_bytes = signature.chunk_bytes as usize;
        let (entries, rest) = signature.entries.as_chunks::<ENTRY_BYTES>();
        if !(LEAST_CHUNK_BYTES..=BLOCK_BYTES).contains(&chunk_bytes)
            || !rest.is_empty()
            || entries.len() as u64 != signature.base_size.div_ceil(chunk_bytes as u64)
        {
            return None;
        }
        let filter_bits = (entries.len().max(1) * FILTER_BITS).next_power_of_two();
        let mut chunks = Self {
            chunk_bytes,
            base_size: signature.base_size,
            entries: signature.entries.clone(),
            by_hash: HashMap::with_capacity(entries.len()),
            anchors: HashSet::with_capacity(entries.len()),
            filter: vec![0; filter_bits / 64],
            filter_shift: 64 - filter_bits.trailing_zeros(),
        };
        for (number, entry) in (0..).zip(entries) {
            let (anchor, hash) = split_entry(entry);
            chunks.by_hash.entry(hash).or_insert(number);
            chunks.anchors.insert(anchor);
            let bit = (anchor >> chunks.filter_shift) as usize;
            chunks.filter[bit / 64] |= 1 << (bit % 64);
        }
        Some(chunks)
    }

    #[inline]
    fn has_anchor(&self, anchor: u64) -> bool {
        let bit = (anchor >> self.filter_shift) as usize;
        self.filter[bit / 64] & (1 << (bit % 64)) != 0 && self.anchors.contains(&anchor)
    }

    /// Where the base has these bytes. Of equal chunks it takes the one at `expected`, so that runs stay long.
    fn find(&self, chunk: &[u8], expected: u64) -> Option<u64> {
        if !self.has_anchor(anchor_of(chunk)) {
            return None;
        }
        let hash = hash_of(chunk);
        let expected_number = (expected / self.chunk_bytes as u64) as usize;
        let (entries, _) = self.entries.as_chunks::<ENTRY_BYTES>();
        let number = match entries.get(expected_number).map(split_entry) {
            Some((_, expected_hash)) if expected_hash == hash => expected_number as u64,
            _ => u64::from(*self.by_hash.get(&hash)?),
        };
        Some(number * self.chunk_bytes as u64)
    }

    /// Looks for a chunk that begins within a chunk's length after the start of `bytes`.
    fn search(&self, bytes: &[u8], expected: u64) -> Option<Found> {
        let last_start = (bytes.len() - self.chunk_bytes).min(self.chunk_bytes - 1);
        let mut anchor = anchor_of(bytes);
        let mut false_anchors = Vec::new();
        for (start, byte) in (1..).zip(&bytes[ANCHOR_WINDOW..ANCHOR_WINDOW + last_start]) {
            anchor = roll(anchor, *byte);
            if !self.has_anchor(anchor) || false_anchors.contains(&anchor) {
                continue;
            }
            if let Some(base_offset) = self.find(&bytes[start..start + self.chunk_bytes], expected) {
                return Some(Found { start, base_offset });
            }
            false_anchors.push(anchor);
            if false_anchors.len() == MOST_FALSE_ANCHORS {
                break;
            }
        }
        None
    }
}

struct Found {
    /// In the bytes that were searched.
    start: usize,
    base_offset: u64,
}

/// Offsets count from the first block that it was given.
pub struct Matcher {
    chunks: Chunks,
    /// The bytes from `position` on, which are yet to be matched.
    window: Vec<u8>,
    position: u64,
    /// Where in the base the bytes at `position` are, if nothing has moved since the last match.
    expected: u64,
    /// Chunks in a row without a match.
    misses: u64,
    /// The blocks that have not been given back, the offset of the first, and the runs within them.
    waiting: VecDeque<Block>,
    waiting_offset: u64,
    runs: VecDeque<Run>,
}

impl Matcher {
    pub fn new(signature: &Signature) -> Option<Self> {
        Some(Self {
            chunks: Chunks::new(signature)?,
            window: Vec::new(),
            position: 0,
            expected: 0,
            misses: 0,
            waiting: VecDeque::new(),
            waiting_offset: 0,
            runs: VecDeque::new(),
        })
    }

    /// Returns the blocks of which all is decided.
    pub fn add(&mut self, block: Block) -> Vec<Matched> {
        if block.is_hole() {
            self.scan(self.chunks.chunk_bytes);
            self.pass(self.window.len() + block.length());
            self.window.clear();
        } else {
            self.window.extend_from_slice(block.plain());
            self.scan(2 * self.chunks.chunk_bytes);
        }
        self.waiting.push_back(block);
        self.take_decided()
    }

    pub fn finish(mut self) -> Vec<Matched> {
        self.scan(self.chunks.chunk_bytes);
        // The base's last chunk may be a short one.
        let last_bytes = (self.chunks.base_size % self.chunks.chunk_bytes as u64) as usize;
        let mut rest = self.window.len();
        if (1..=rest).contains(&last_bytes)
            && let Some(base_offset) = self.chunks.find(&self.window[rest - last_bytes..], self.expected)
        {
            self.pass(rest - last_bytes);
            self.add_run(base_offset, last_bytes);
            rest = 0;
        }
        self.pass(rest);
        self.take_decided()
    }

    /// Decides on the window's bytes until fewer than `least_bytes` are left.
    fn scan(&mut self, least_bytes: usize) {
        let chunk_bytes = self.chunks.chunk_bytes;
        let mut scanned = 0;
        while self.window.len() - scanned >= least_bytes {
            match self.find_at(&self.window[scanned..]) {
                Some(Found { start, base_offset }) => {
                    self.pass(start);
                    self.add_run(base_offset, chunk_bytes);
                    self.misses = 0;
                    scanned += start + chunk_bytes;
                }
                None => {
                    self.pass(chunk_bytes);
                    self.misses += 1;
                    scanned += chunk_bytes;
                }
            }
        }
        self.window.drain(..scanned);
    }

    fn find_at(&self, bytes: &[u8]) -> Option<Found> {
        if let Some(base_offset) = self.chunks.find(&bytes[..self.chunks.chunk_bytes], self.expected) {
            return Some(Found { start: 0, base_offset });
        }
        let should_search = self.misses < MISSES_BEFORE_SKIPPING || self.misses.is_multiple_of(SEARCH_EVERY);
        if should_search { self.chunks.search(bytes, self.expected) } else { None }
    }

    /// Moves past bytes that will be sent.
    fn pass(&mut self, bytes: usize) {
        self.position += bytes as u64;
        self.expected += bytes as u64;
    }

    /// Moves past bytes that the base has.
    fn add_run(&mut self, base_offset: u64, bytes: usize) {
        let length = bytes as u64;
        match self.runs.back_mut() {
            Some(last)
                if last.offset + last.length == self.position && last.base_offset + last.length == base_offset =>
            {
                last.length += length;
            }
            _ => self.runs.push_back(Run { offset: self.position, base_offset, length }),
        }
        self.position += length;
        self.expected = base_offset + length;
    }

    fn take_decided(&mut self) -> Vec<Matched> {
        let mut decided = Vec::new();
        while let Some(block) =
            self.waiting.pop_front_if(|block| self.waiting_offset + block.length() as u64 <= self.position)
        {
            let start = self.waiting_offset;
            let end = start + block.length() as u64;
            let mut runs = Vec::new();
            while let Some(run) = self.runs.pop_front_if(|run| run.offset < end) {
                let length = run.length.min(end - run.offset);
                let offset = (run.offset - start) as u32;
                runs.push(BaseRun { offset, length: length as u32, base_offset: run.base_offset });
                if length < run.length {
                    let base_offset = run.base_offset + length;
                    self.runs.push_front(Run { offset: end, base_offset, length: run.length - length });
                }
            }
            self.waiting_offset = end;
            decided.push(Matched { block, runs });
        }
        decided
    }
}

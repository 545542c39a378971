//! What the receiver of a delta says of its base: for each chunk, an anchor to find it by and a hash to be sure of it.

use drover_proto::{Digest, Result, v1::Signature};

use crate::{BLOCK_BYTES, Base, Block, block_length, block_offsets, hashes::checksum};

pub const LEAST_CHUNK_BYTES: usize = 2 << 10;
/// An anchor is a rolling hash of so many bytes at the start of a chunk. Each byte leaves it after 64 shifts.
pub const ANCHOR_WINDOW: usize = 64;
const ANCHOR_BYTES: usize = 8;
pub const ENTRY_BYTES: usize = ANCHOR_BYTES + size_of::<ChunkHash>();

pub type ChunkHash = [u8; 16];

/// What each value of a byte adds to an anchor: the first outputs of SplitMix64 from the seed 0.
static BYTE_VALUES: [u64; 256] = {
    let mut values = [0; 256];
    let mut byte = 0;
    while byte < values.len() {
        let mut value = (byte as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        values[byte] = value ^ (value >> 31);
        byte += 1;
    }
    values
};

/// Moves an anchor's window on by one byte.
#[inline]
pub fn roll(anchor: u64, byte: u8) -> u64 {
    (anchor << 1).wrapping_add(BYTE_VALUES[usize::from(byte)])
}

pub fn anchor_of(chunk: &[u8]) -> u64 {
    chunk.iter().take(ANCHOR_WINDOW).copied().fold(0, roll)
}

pub fn hash_of(chunk: &[u8]) -> ChunkHash {
    blake3::hash(chunk).as_bytes().first_chunk().copied().unwrap_or_default()
}

/// Takes an entry apart, into its anchor and its hash.
pub fn split_entry(entry: &[u8; ENTRY_BYTES]) -> (u64, ChunkHash) {
    let anchor = entry.first_chunk().copied().map_or(0, u64::from_le_bytes);
    (anchor, entry.last_chunk().copied().unwrap_or_default())
}

fn entry_of(chunk: &[u8]) -> Vec<u8> {
    [&anchor_of(chunk).to_le_bytes()[..], &hash_of(chunk)].concat()
}

/// Smaller chunks make the signature longer, and larger ones make each change dearer. A few times the square root of
/// the size is cheapest for a few changes.
fn chunk_bytes_for(size: u64) -> usize {
    (size.isqrt() as usize * 2).next_power_of_two().clamp(LEAST_CHUNK_BYTES, BLOCK_BYTES)
}

/// Makes the signature of a content from its blocks, in order.
pub struct Signer {
    base_size: u64,
    chunk_bytes: usize,
    entry_of_zeros: Vec<u8>,
    entries: Vec<u8>,
}

impl Signer {
    pub fn new(base_size: u64) -> Self {
        let chunk_bytes = chunk_bytes_for(base_size);
        Self { base_size, chunk_bytes, entry_of_zeros: entry_of(&vec![0; chunk_bytes]), entries: Vec::new() }
    }

    pub fn add(&mut self, block: &Block) {
        for chunk in block.plain().chunks(self.chunk_bytes) {
            if block.is_hole() && chunk.len() == self.chunk_bytes {
                self.entries.extend_from_slice(&self.entry_of_zeros);
            } else {
                self.entries.extend(entry_of(chunk));
            }
        }
    }

    pub fn finish(self) -> Signature {
        Signature { base_size: self.base_size, chunk_bytes: self.chunk_bytes as u32, entries: self.entries.into() }
    }
}

/// Reads all of a base. `on_block` is called after each of its blocks.
pub fn signature_of(base: &mut dyn Base, mut on_block: impl FnMut()) -> Result<Signature> {
    let size = base.size();
    let mut signer = Signer::new(size);
    for offset in block_offsets(size) {
        signer.add(&base.read(offset, block_length(size, offset))?);
        on_block();
    }
    Ok(signer.finish())
}

/// The entries of a content's signature with a checksum, for a file of their own.
pub fn seal_signature(signature: &Signature, digest: &Digest) -> Vec<u8> {
    [&signature.entries[..], checksum(digest, &signature.entries).as_bytes()].concat()
}

/// Undoes [`seal_signature`]. Gives `None` for anything but this content's signature.
pub fn unseal_signature(sealed: &[u8], digest: &Digest, base_size: u64) -> Option<Signature> {
    let (entries, stored) = sealed.split_last_chunk::<32>()?;
    let chunk_bytes = chunk_bytes_for(base_size);
    let has_all_entries = entries.len() as u64 == base_size.div_ceil(chunk_bytes as u64) * ENTRY_BYTES as u64;
    let signature = Signature { base_size, chunk_bytes: chunk_bytes as u32, entries: entries.to_vec().into() };
    (has_all_entries && checksum(digest, entries) == *stored).then_some(signature)
}

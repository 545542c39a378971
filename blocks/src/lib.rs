//! A content is a run of [`Block`]s. Each has [`BLOCK_BYTES`], but for the last. All of this crate blocks.
//!
//! | Module | Job |
//! |---|---|
//! | `block` | One block, and the piece that it travels as |
//! | [`codec`] | Zstandard frames, and the probe for data that does not compress |
//! | `hashes` | The hash of each block, with which a range is checked against the content's digest |
//! | [`framed`] | A compressed content as it is stored |
//! | `delta` | Describes a content by what it shares with a base that the receiver has |
//! | `files` | Reads and writes blocks in a plain file, with its holes and shared extents |
//! | `reblock` | Makes blocks of the pieces of any length that gRPC callers and release 1 send |

mod block;
pub mod codec;
mod delta;
mod files;
pub mod framed;
mod hashes;
mod reblock;
#[cfg(test)]
mod tests;

pub use block::{Base, Block, Compression, Extent, PAGE_BYTES, plain_bytes};
pub use delta::{Encoder, Signer, is_worth_a_delta, seal_signature, signature_of, unseal_signature};
pub use files::{PlainFile, can_share_extents, read_at, start_write_back, write_block};
pub use hashes::{BlockHasher, BlockHashes, merge_hashes};
pub use reblock::Reblocker;

/// It is part of the API and of the stores' format.
pub const BLOCK_BYTES: usize = 1 << 20;
/// The same, for offsets.
pub const BLOCK_SIZE: u64 = BLOCK_BYTES as u64;

/// The offset of the block that has the byte at `offset`.
pub fn block_start(offset: u64) -> u64 {
    offset - offset % BLOCK_SIZE
}

/// The length of the block that begins at `offset` in a content of `size` bytes.
pub fn block_length(size: u64, offset: u64) -> usize {
    size.saturating_sub(offset).min(BLOCK_SIZE) as usize
}

/// Where each block of a content begins. An empty content has one empty block.
pub fn block_offsets(size: u64) -> impl Iterator<Item = u64> + Send + 'static {
    (0..size.div_ceil(BLOCK_SIZE).max(1)).map(|number| number * BLOCK_SIZE)
}

/// The offset from which a transfer goes on if `present` bytes are there. The last block always travels, since its
/// arrival is what finishes a content.
pub fn resume_offset(size: u64, present: u64) -> u64 {
    block_start(present.min(size.saturating_sub(1)))
}

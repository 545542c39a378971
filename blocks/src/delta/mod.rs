//! Sends only what a content does not share with a base that the receiver has.
//!
//! The receiver cuts its base into equal chunks, and sends their [`signature`]. The sender's [`matcher`] finds those
//! chunks at any offset of the new content. Each block then travels as its runs from the base and the bytes between
//! them. The receiver checks the result against the digest like any other, so a wrong base costs only a second try.

mod matcher;
mod signature;

use drover_proto::v1::{BaseRun, Piece, Signature};
use matcher::{Matched, Matcher};
pub use signature::{Signer, seal_signature, signature_of, unseal_signature};

use crate::{Block, Compression};

/// A smaller content is sent whole sooner than its base is read.
const LEAST_BYTES: u64 = 64 << 10;
/// The signature of a larger base would not fit a message.
const MOST_BASE_BYTES: u64 = 1 << 40;
/// A base that is more than so many times as large costs more to read than it can save.
const MOST_BASE_RATIO: u64 = 16;

/// Whether a content of `size` bytes should be sent as a delta against a base of `base_size`.
pub fn is_worth_a_delta(base_size: u64, size: u64) -> bool {
    size >= LEAST_BYTES && (LEAST_BYTES..=MOST_BASE_BYTES).contains(&base_size) && base_size / MOST_BASE_RATIO <= size
}

/// Turns the blocks of one item into the pieces to send, in order.
pub struct Encoder {
    index: u32,
    compression: Compression,
    matcher: Option<Matcher>,
}

impl Encoder {
    /// With a signature that cannot be used, every block is sent whole.
    pub fn new(index: u32, compression: Compression, signature: Option<&Signature>) -> Self {
        Self { index, compression, matcher: signature.and_then(Matcher::new) }
    }

    /// A match may reach into the next block, so the pieces of a delta lag a little behind its blocks.
    pub fn add(&mut self, block: Block) -> Vec<Piece> {
        let matched = match &mut self.matcher {
            Some(matcher) => matcher.add(block),
            None => vec![Matched { block, runs: Vec::new() }],
        };
        matched.into_iter().map(|matched| self.piece(matched)).collect()
    }

    /// The pieces that have lagged behind.
    pub fn finish(mut self) -> Vec<Piece> {
        let matched = self.matcher.take().map(Matcher::finish).unwrap_or_default();
        matched.into_iter().map(|matched| self.piece(matched)).collect()
    }

    fn piece(&self, Matched { block, runs }: Matched) -> Piece {
        if runs.is_empty() {
            return block.compressed(self.compression).into_piece(self.index);
        }
        let compression = if self.compression == Compression::Off { Compression::Off } else { Compression::IfShorter };
        let own = Block::new(bytes_between(block.plain(), &runs).into()).compressed(compression);
        Piece { length: block.length() as u32, from_base: runs, ..own.into_piece(self.index) }
    }
}

fn bytes_between(plain: &[u8], runs: &[BaseRun]) -> Vec<u8> {
    let mut between = Vec::new();
    let mut start = 0;
    for run in runs {
        between.extend_from_slice(&plain[start..run.offset as usize]);
        start = (run.offset + run.length) as usize;
    }
    between.extend_from_slice(&plain[start..]);
    between
}

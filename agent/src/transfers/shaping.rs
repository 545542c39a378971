//! Turns blocks as they are stored into what a download has asked for. It blocks.

use std::{collections::VecDeque, ops::Range};

use drover_blocks::{Block, BlockHashes, Compression, Encoder, plain_bytes};
use drover_proto::{
    Result,
    v1::{Piece, Signature},
};

use crate::backend::Read;

pub enum Shape {
    AsStored,
    Delta(Signature),
    /// Just these bytes of the item. With hashes, each block is checked first.
    Plain {
        range: Range<u64>,
        hashes: Option<BlockHashes>,
    },
}

/// One read of a download.
pub struct Wanted {
    pub read: Read,
    pub shape: Shape,
}

/// Goes through the reads of a download in their order.
pub struct Shaper {
    /// The offset of the first one's read moves on with each block.
    waiting: VecDeque<Wanted>,
    encoder: Option<Encoder>,
    /// The first one has been reported as bad, and the rest of its blocks are passed over.
    has_failed: bool,
}

impl Shaper {
    pub fn new(wanted: Vec<Wanted>) -> Self {
        Self { waiting: wanted.into(), encoder: None, has_failed: false }
    }

    /// Whether it would pass every piece on as it is.
    pub fn changes_nothing(&self) -> bool {
        self.waiting.iter().all(|wanted| matches!(wanted.shape, Shape::AsStored))
    }

    pub fn shape(&mut self, stored: Vec<Piece>) -> Vec<Piece> {
        let mut shaped = Vec::with_capacity(stored.len());
        for piece in stored {
            let Some(Wanted { read, shape }) = self.waiting.front_mut() else { break };
            let index = read.index;
            let offset = read.offset;
            read.offset += plain_bytes(&piece);
            let is_last = piece.problem.is_some() || read.offset >= read.end;
            if !self.has_failed {
                match reshape(piece, offset, shape, &mut self.encoder) {
                    Ok(pieces) => shaped.extend(pieces),
                    Err(fault) => {
                        shaped.push(Piece { index, problem: Some(fault.into()), ..Piece::default() });
                        self.has_failed = true;
                        self.encoder = None;
                    }
                }
            }
            if is_last {
                shaped.extend(self.encoder.take().map(Encoder::finish).unwrap_or_default());
                self.waiting.pop_front();
                self.has_failed = false;
            }
        }
        shaped
    }
}

/// `piece` is the block at `offset`.
fn reshape(piece: Piece, offset: u64, shape: &Shape, encoder: &mut Option<Encoder>) -> Result<Vec<Piece>> {
    if let Some(problem) = piece.problem {
        return Err(problem.into());
    }
    let index = piece.index;
    match shape {
        Shape::AsStored => Ok(vec![piece]),
        Shape::Delta(signature) => {
            let encoder = encoder.get_or_insert_with(|| Encoder::new(index, Compression::IfShorter, Some(signature)));
            Ok(encoder.add(Block::from_piece(piece, None)?))
        }
        Shape::Plain { range, hashes } => {
            let mut block = Block::from_piece(piece, None)?;
            if let Some(hashes) = hashes {
                block = hashes.check(offset, block)?;
            }
            Ok(vec![Piece { index, data: block.part_within(offset, range), ..Piece::default() }])
        }
    }
}

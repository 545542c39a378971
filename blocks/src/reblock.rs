//! Makes whole blocks of plain pieces of any length.

use std::collections::HashMap;

use bytes::{Bytes, BytesMut};
use drover_proto::{Fault, Result, v1::Piece};

use crate::BLOCK_BYTES;

/// Each of them may hold most of a block in memory.
const MOST_UNFINISHED: usize = 64;

#[derive(Default)]
pub struct Reblocker {
    /// For each item, how many of its bytes are yet to come.
    left: HashMap<u32, u64>,
    /// What has come of an item's next block.
    unfinished: HashMap<u32, BytesMut>,
}

impl Reblocker {
    /// So many bytes of this item will come, from the start of one of its blocks to its end.
    pub fn expect(&mut self, index: u32, bytes: u64) {
        self.left.insert(index, bytes);
    }

    /// A piece with a problem, or of an item that is not expected, passes as it is.
    pub fn take(&mut self, pieces: Vec<Piece>) -> Result<Vec<Piece>> {
        let mut blocks = Vec::with_capacity(pieces.len());
        for piece in pieces {
            match self.left.remove(&piece.index) {
                Some(left) if piece.problem.is_none() => self.add(piece.index, piece.data, left, &mut blocks),
                _ => blocks.push(piece),
            }
            if self.unfinished.len() > MOST_UNFINISHED {
                return Err(Fault::invalid("the items of an upload must be sent one after another"));
            }
        }
        Ok(blocks)
    }

    fn add(&mut self, index: u32, mut data: Bytes, left: u64, blocks: &mut Vec<Piece>) {
        let is_last = data.len() as u64 >= left;
        if !is_last {
            self.left.insert(index, left - data.len() as u64);
        }
        let mut block = self.unfinished.remove(&index).unwrap_or_default();
        loop {
            let part = data.split_to(data.len().min(BLOCK_BYTES - block.len()));
            let is_whole = block.len() + part.len() == BLOCK_BYTES || (is_last && data.is_empty());
            if is_whole && block.is_empty() {
                blocks.push(Piece { index, data: part, ..Piece::default() });
            } else {
                block.extend_from_slice(&part);
                if is_whole {
                    blocks.push(Piece { index, data: std::mem::take(&mut block).freeze(), ..Piece::default() });
                }
            }
            if data.is_empty() {
                break;
            }
        }
        if !block.is_empty() {
            self.unfinished.insert(index, block);
        }
    }
}

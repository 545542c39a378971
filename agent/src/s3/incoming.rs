//! Turns the pieces of one copy into the bytes of its object, and checks them on the way. It blocks.

use bytes::Bytes;
use drover_blocks::{
    BLOCK_SIZE, Block, BlockHasher, BlockHashes, Compression,
    framed::{self, Places},
};
use drover_proto::{Digest, v1::Piece};

use crate::store::Item;

/// The object's bytes so far are right for all that can be known. Only those of a verified one are all there.
pub enum Decoded {
    Unfinished(Bytes),
    Verified { item: Item, last_bytes: Vec<Bytes>, hashes: BlockHashes },
    Wrong,
}

pub struct Decoder {
    item: Item,
    may_be_framed: bool,
    hasher: BlockHasher,
    /// For a framed object. The first block decides on that, as it does on a disk.
    places: Option<Places>,
    stored_bytes: u64,
}

impl Decoder {
    pub fn new(item: Item, compresses: bool) -> Self {
        let algorithm = item.digest.algorithm();
        let may_be_framed = compresses && framed::can_hold(algorithm, item.size);
        Self { item, may_be_framed, hasher: BlockHasher::new(algorithm), places: None, stored_bytes: 0 }
    }

    /// Of the content so far.
    pub fn length(&self) -> u64 {
        self.hasher.length()
    }

    /// After any result but [`Decoded::Unfinished`] it takes nothing more.
    pub fn take(&mut self, piece: Piece) -> Decoded {
        if !piece.digest.is_empty() {
            return self.finish(Vec::new(), Digest::parse(&piece.digest).ok());
        }
        let Some(bytes) = Block::from_piece(piece, None).ok().and_then(|block| self.add(block)) else {
            return Decoded::Wrong;
        };
        if self.item.digest.is_pending() || self.length() < self.item.size {
            return Decoded::Unfinished(bytes);
        }
        self.finish(vec![bytes], None)
    }

    fn add(&mut self, mut block: Block) -> Option<Bytes> {
        let offset = self.length();
        if !self.item.has_room_for(offset, &block) {
            return None;
        }
        self.hasher.add(&block).ok()?;
        if offset == 0 && self.may_be_framed {
            block = block.compressed(Compression::IfShorter);
            // The trailer must not eat what a small content saves.
            let saves =
                |block: &Block| block.length() as u64 == BLOCK_SIZE || block.to_frame().len() + 64 < block.length();
            self.places = ((block.has_frame() || block.is_hole()) && saves(&block)).then(Places::default);
        }
        let Some(places) = &mut self.places else { return Some(block.plain().clone()) };
        let block = block.compressed(Compression::Always);
        let frame = block.to_frame();
        places.add(&block, self.stored_bytes, frame.len());
        self.stored_bytes += frame.len() as u64;
        Some(frame)
    }

    /// `claimed` is the digest that has followed the blocks, if one has.
    fn finish(&mut self, mut last_bytes: Vec<Bytes>, claimed: Option<Digest>) -> Decoded {
        let hashes = std::mem::replace(&mut self.hasher, BlockHasher::new(self.item.digest.algorithm())).finish();
        let item = match claimed {
            Some(claimed) => self.item.ended_as(&hashes, claimed),
            None => (hashes.digest() == self.item.digest && hashes.size() == self.item.size).then_some(self.item),
        };
        let Some(item) = item else { return Decoded::Wrong };
        last_bytes.extend(self.places.take().map(|places| places.into_trailer(self.stored_bytes, &hashes).into()));
        Decoded::Verified { item, last_bytes, hashes }
    }
}

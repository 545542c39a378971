//! One item of a batch, from its first block until it is whole and has passed its digest.

use bytes::Bytes;
use drover_blocks::{BLOCK_BYTES, Block, BlockHasher, Compression, framed};
use drover_proto::{Digest, Fault, Result};

use super::{
    Content, Item,
    index::{Location, Place},
    object_writer::{ObjectWriter, Written},
    objects::{Form, Objects},
};
use crate::cache::{Appender, Cache};

/// How a batch keeps what it is given.
#[derive(Clone, Copy)]
pub struct Keeping {
    pub cache: Cache,
    /// Otherwise all is kept plain, however it has come.
    pub compresses: bool,
}

pub enum Stage {
    Wanted,
    /// The first blocks of a content that is to be packed.
    Gathering(Vec<Block>),
    Writing(Box<ObjectWriter>),
    /// Its digest is pending, and an earlier attempt has stored it as this. Only its digest is wanted.
    Recorded(Item),
    /// What the store has is verified, and held by us.
    Linked(Place),
    /// It is in the pack that is being filled.
    Packed,
    /// It is whole under its S-name. It stays open, to be synced with the others through the descriptor that wrote it.
    Written(Appender),
    /// It is whole and durable under its S-name.
    Built,
    Done(Result<()>),
}

/// What the store has under a digest. The batch keeps it from being deleted.
pub enum Held {
    Object,
    Slice(Box<Location>),
}

/// What has come of giving a slot a block or its digest.
pub enum Arrival {
    Unfinished,
    /// It is whole and right, and these bytes are to be packed.
    ToPack(Bytes),
    /// It is whole and right, as an object.
    Object(Box<Written>),
    /// It is what an earlier attempt has stored.
    AsRecorded,
    Wrong,
}

pub struct Slot {
    pub item: Item,
    pub goes_in_pack: bool,
    pub held: Option<Held>,
    /// What its blocks may be deltas against.
    pub base: Option<Box<Content>>,
    /// That content, if its stored signature may be used.
    pub signed_base: Option<Item>,
    pub stage: Stage,
}

impl Slot {
    pub fn is_wanted_object(&self) -> bool {
        !self.goes_in_pack && matches!(self.stage, Stage::Wanted)
    }

    /// The offset from which it is still wanted.
    pub fn wants(&self) -> Option<u64> {
        match &self.stage {
            Stage::Wanted => Some(0),
            Stage::Gathering(blocks) => Some((blocks.len() * BLOCK_BYTES) as u64),
            Stage::Writing(writer) => Some(writer.length()),
            Stage::Recorded(item) => Some(item.size),
            _ => None,
        }
    }

    /// Unless the result is [`Arrival::Unfinished`], the caller gives the slot its next stage.
    pub fn add(&mut self, block: Block, objects: &Objects, keeping: Keeping) -> Result<Arrival> {
        if matches!(self.stage, Stage::Recorded(_)) {
            return Ok(Arrival::Unfinished);
        }
        if !self.item.has_room_for(self.wants().unwrap_or_default(), &block) {
            return Ok(Arrival::Wrong);
        }
        let writer = match std::mem::replace(&mut self.stage, Stage::Wanted) {
            Stage::Gathering(blocks) => return self.gather(blocks, block, keeping),
            Stage::Wanted if self.goes_in_pack => return self.gather(Vec::new(), block, keeping),
            Stage::Wanted => self.start_object(block, objects, keeping)?,
            Stage::Writing(mut writer) if writer.ends_in_a_full_block() => {
                writer.append(block)?;
                writer
            }
            _ => return Ok(Arrival::Wrong),
        };
        if self.item.digest.is_pending() || writer.length() < self.item.size {
            self.stage = Stage::Writing(writer);
            return Ok(Arrival::Unfinished);
        }
        let written = writer.finish()?;
        Ok(if written.hashes.digest() == self.item.digest { Arrival::Object(written.into()) } else { Arrival::Wrong })
    }

    /// Ends an item whose digest was pending. If the digest is right, the item gets it, and its size.
    pub fn end_with(&mut self, digest: Digest) -> Result<Arrival> {
        match std::mem::replace(&mut self.stage, Stage::Wanted) {
            Stage::Recorded(item) if item.digest == digest => {
                self.item = item;
                Ok(Arrival::AsRecorded)
            }
            Stage::Recorded(_) => {
                self.stage = Stage::Done(Err(Fault::aborted("its upload has stored other bytes")));
                Ok(Arrival::Unfinished)
            }
            Stage::Writing(writer) => {
                let written = writer.finish()?;
                let Some(item) = self.item.ended_as(&written.hashes, digest) else { return Ok(Arrival::Wrong) };
                self.item = item;
                Ok(Arrival::Object(written.into()))
            }
            _ => Ok(Arrival::Wrong),
        }
    }

    fn start_object(&self, first: Block, objects: &Objects, keeping: Keeping) -> Result<Box<ObjectWriter>> {
        let may_be_framed = keeping.compresses && framed::can_hold(self.item.digest.algorithm(), self.item.size);
        let first = if may_be_framed { first.compressed(Compression::IfShorter) } else { first };
        let has_framed_base = first.length() == BLOCK_BYTES && self.base.as_ref().is_some_and(|base| base.is_framed());
        let is_framed = may_be_framed && (first.has_frame() || first.is_hole() || has_framed_base);
        let form = if is_framed { Form::Framed } else { Form::Plain };
        let mut writer = ObjectWriter::start(objects, &self.item, form, keeping.cache.for_size(self.item.size))?;
        writer.append(first)?;
        Ok(Box::new(writer))
    }

    fn gather(&mut self, mut blocks: Vec<Block>, block: Block, keeping: Keeping) -> Result<Arrival> {
        blocks.push(block);
        if (blocks.iter().map(Block::length).sum::<usize>() as u64) < self.item.size {
            self.stage = Stage::Gathering(blocks);
            return Ok(Arrival::Unfinished);
        }
        let is_right = match &blocks[..] {
            [only] => self.item.digest.matches(only.plain()),
            _ => {
                let mut hasher = BlockHasher::new(self.item.digest.algorithm());
                blocks.iter().try_for_each(|block| hasher.add(block))?;
                hasher.finish().digest() == self.item.digest
            }
        };
        if !is_right {
            return Ok(Arrival::Wrong);
        }
        if !keeping.compresses {
            return Ok(Arrival::ToPack(Block::join_plain(&blocks)));
        }
        let blocks: Vec<_> = blocks.into_iter().map(|block| block.compressed(Compression::IfShorter)).collect();
        Ok(Arrival::ToPack(Block::join(&blocks)))
    }
}

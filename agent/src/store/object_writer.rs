//! Writes the content of one object under its S-name, and hashes it on the way.
//!
//! The first block decides the form. If it is compressed or a hole, every block is kept as a frame. Otherwise the
//! content is kept plain.

use std::fs::File;

use drover_blocks::{
    BLOCK_BYTES, BLOCK_SIZE, Block, BlockHasher, BlockHashes, Compression, PlainFile, Signer, can_share_extents,
    framed::{self, FrameReader, Places},
    is_worth_a_delta, resume_offset,
};
use drover_proto::{Fault, Result, v1::Signature};

use super::{
    Item,
    index::Place,
    objects::{Form, Objects, OpenObject},
};
use crate::{
    cache::{Appender, Cache, MOST_KEPT_BYTES},
    meter::Progress,
};

/// Where extents can be shared, a frame of this length has whole pages to itself. For a shorter one the padding would
/// cost too much.
const LEAST_PADDED_BYTES: usize = 16 << 10;

struct Frames {
    places: Places,
    are_padded: bool,
}

pub struct ObjectWriter {
    file: Appender,
    hasher: BlockHasher,
    /// `None` for a plain content.
    frames: Option<Frames>,
    /// For a content so large that the next version would have to wait for the disk to get its signature.
    signer: Option<Signer>,
}

/// A content that has all been written, and is not durable yet.
pub struct Written {
    pub file: Appender,
    pub form: Form,
    pub hashes: BlockHashes,
    pub signature: Option<Signature>,
}

fn appender(file: File, length: u64, item: &Item, form: Form, cache: Cache) -> Appender {
    match form {
        Form::Plain => Appender::for_plain(file, length, cache, item.size),
        Form::Framed => Appender::new(file, length, cache),
    }
}

impl ObjectWriter {
    /// Starts from nothing, whatever is under the S-name.
    pub fn start(objects: &Objects, item: &Item, form: Form, cache: Cache) -> Result<Self> {
        let file = objects.build(item.id, form)?;
        if file.metadata()?.len() > 0 {
            file.set_len(0)?;
        }
        let frames =
            (form == Form::Framed).then(|| Frames { places: Places::default(), are_padded: can_share_extents(&file) });
        let file = appender(file, 0, item, form, cache);
        let signer =
            (item.size > MOST_KEPT_BYTES && is_worth_a_delta(item.size, item.size)).then(|| Signer::new(item.size));
        Ok(Self { file, hasher: BlockHasher::new(item.digest.algorithm()), frames, signer })
    }

    /// Goes on from the whole blocks that an earlier transfer has left, if there are any. They are hashed again, so a
    /// tail that a power cut has spoiled fails the digest like any other.
    pub fn resume(objects: &Objects, item: &Item, cache: Cache, progress: &Progress) -> Result<Option<Self>> {
        let Some(OpenObject { file: part, form }) = objects.open_object(item, Place::Own)? else { return Ok(None) };
        let mut hasher = BlockHasher::new(item.digest.algorithm());
        let mut stored_bytes = 0;
        let mut frames = None;
        if form == Form::Plain {
            stored_bytes = resume_offset(item.size, part.metadata()?.len());
            let part = PlainFile::new(part.into(), stored_bytes)?;
            while hasher.length() < stored_bytes {
                hasher.add(&part.block_at(hasher.length())?)?;
                progress.note_other_work();
            }
        } else {
            let frames = frames.insert(Frames { places: Places::default(), are_padded: can_share_extents(&part) });
            let mut reader = FrameReader::new(part);
            while hasher.length() < resume_offset(item.size, item.size)
                && let Ok(found) = reader.next_block()
                && found.block.length() == BLOCK_BYTES
            {
                hasher.add(&found.block)?;
                frames.places.add(&found.block, found.frame.start, (found.frame.end - found.frame.start) as usize);
                stored_bytes = found.frame.end;
                progress.note_other_work();
            }
        }
        if stored_bytes == 0 {
            return Ok(None);
        }
        let file = objects.build(item.id, form)?;
        file.set_len(stored_bytes)?;
        Ok(Some(Self { file: appender(file, stored_bytes, item, form, cache), hasher, frames, signer: None }))
    }

    /// Of the content so far.
    pub fn length(&self) -> u64 {
        self.hasher.length()
    }

    /// Whether another block can follow.
    pub fn ends_in_a_full_block(&self) -> bool {
        self.length().is_multiple_of(BLOCK_SIZE)
    }

    pub fn append(&mut self, block: Block) -> Result<()> {
        self.hasher.add(&block)?;
        if let Some(signer) = &mut self.signer {
            signer.add(&block);
        }
        let Some(frames) = &mut self.frames else { return Ok(self.file.append_plain(&block)?) };
        if self.hasher.length() > framed::MOST_BYTES {
            return Err(Fault::invalid("a content of unknown size can have at most 64 TiB"));
        }
        let block = block.compressed(Compression::Always);
        let frame = block.to_frame();
        if !frames.are_padded || frame.len() < LEAST_PADDED_BYTES {
            frames.places.add(&block, self.file.length(), frame.len());
            return Ok(self.file.append(&frame)?);
        }
        self.file.append(&framed::padding_after(self.file.length()))?;
        frames.places.add(&block, self.file.length(), frame.len());
        let padding = framed::padding_after(frame.len() as u64);
        let extent = block.extent.filter(|extent| extent.is_frame);
        if !extent.is_some_and(|extent| self.file.append_shared(&extent, frame.len() + padding.len())) {
            self.file.append(&frame)?;
            self.file.append(&padding)?;
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<Written> {
        let hashes = self.hasher.finish();
        let form = if self.frames.is_some() { Form::Framed } else { Form::Plain };
        if let Some(frames) = self.frames {
            self.file.append(&frames.places.into_trailer(self.file.length(), &hashes))?;
        }
        self.file.start_write_back();
        Ok(Written { file: self.file, form, hashes, signature: self.signer.map(Signer::finish) })
    }

    /// Gives up on the content, and returns what has been written of it.
    pub fn into_part(self) -> Appender {
        self.file
    }
}

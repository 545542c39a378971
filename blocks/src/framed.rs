//! How a compressed content is stored: the frame of each block, and then a trailer that says where each one is.
//! The trailer and any padding are frames that decoders pass over, so `zstd -d` gives the content.
//!
//! ```text
//! frame ... frame │ header │ the blocks' hashes │ each frame's offset (8) and length (4) │ size (8) │ DRVZSTD1
//! ```

use std::{io::Read, ops::Range};

use bytes::{Buf, BufMut, Bytes};
use drover_proto::{
    Algorithm, Fault, Result,
    v1::{BlockEncoding, Piece},
};

use crate::{
    BLOCK_SIZE, Block, BlockHashes,
    block::PAGE_BYTES,
    block_length,
    codec::{self, MOST_FRAME_BYTES, SKIPPABLE_HEADER_BYTES},
};

const MAGIC: &[u8; 8] = b"DRVZSTD1";
/// The trailer of a larger content would not fit one frame.
pub const MOST_BYTES: u64 = 64 << 40;

/// Whether a content may be stored so. SHA-256 objects stay plain, for the sake of other readers of the store's layout.
pub fn can_hold(algorithm: Algorithm, size: u64) -> bool {
    algorithm == Algorithm::Blake3 && size <= MOST_BYTES
}

/// What brings a file of `length` bytes to the end of a page.
pub fn padding_after(length: u64) -> Vec<u8> {
    let page = PAGE_BYTES as u64;
    if length.is_multiple_of(page) {
        return Vec::new();
    }
    let bytes = ((length + SKIPPABLE_HEADER_BYTES as u64).next_multiple_of(page) - length) as usize;
    let mut padding = codec::skippable_header((bytes - SKIPPABLE_HEADER_BYTES) as u32).to_vec();
    padding.resize(bytes, 0);
    padding
}

/// Where one block's frame is.
#[derive(Clone, Copy)]
pub struct Place {
    pub offset: u64,
    /// It is 0 for a hole, whose frame need not be read.
    pub length: u32,
}

impl Place {
    pub const BYTES: usize = 12;

    pub fn parse(mut bytes: &[u8]) -> Result<Self> {
        match (bytes.try_get_u64_le(), bytes.try_get_u32_le()) {
            (Ok(offset), Ok(length)) if length as usize <= MOST_FRAME_BYTES && offset <= 2 * MOST_BYTES => {
                Ok(Self { offset, length })
            }
            _ => Err(Fault::corrupt("the list of its compressed blocks is damaged")),
        }
    }

    pub fn end(&self) -> u64 {
        self.offset + u64::from(self.length)
    }
}

/// The places of the frames that have been written.
#[derive(Default)]
pub struct Places(Vec<u8>);

impl Places {
    pub fn add(&mut self, block: &Block, offset: u64, frame_bytes: usize) {
        self.0.put_u64_le(offset);
        self.0.put_u32_le(if block.is_hole() { 0 } else { frame_bytes as u32 });
    }

    /// What follows the frames, which end at `offset`. The whole never has the content's own length, so that a length
    /// tells it from the plain content.
    pub fn into_trailer(self, offset: u64, hashes: &BlockHashes) -> Vec<u8> {
        let body = [hashes.list(), &self.0, &hashes.size().to_le_bytes(), MAGIC].concat();
        let mut trailer = Vec::new();
        if offset + (SKIPPABLE_HEADER_BYTES + body.len()) as u64 == hashes.size() {
            trailer.extend(codec::skippable_header(0));
        }
        trailer.extend(codec::skippable_header(body.len() as u32));
        trailer.extend(body);
        trailer
    }
}

/// What the last bytes of a stored content say of the rest.
#[derive(Clone, Copy)]
pub struct Trailer {
    /// Of the content.
    pub size: u64,
    places_start: u64,
}

impl Trailer {
    pub const FOOTER_BYTES: u64 = 16;

    /// `footer` is the end of something that is `stored_bytes` long.
    pub fn parse(footer: &[u8], stored_bytes: u64) -> Result<Self> {
        let parse = || {
            let size = u64::from_le_bytes(footer.strip_suffix(MAGIC)?.try_into().ok()?);
            let places_bytes = size.div_ceil(BLOCK_SIZE).max(1) * Place::BYTES as u64;
            let places_start = stored_bytes.checked_sub(Self::FOOTER_BYTES + places_bytes)?;
            (places_start >= BlockHashes::list_bytes(size)).then_some(Self { size, places_start })
        };
        parse().ok_or_else(|| Fault::corrupt("its compressed content is cut short, or its end is damaged"))
    }

    /// Where the list of the blocks' hashes is.
    pub fn hashes(&self) -> Range<u64> {
        self.places_start - BlockHashes::list_bytes(self.size)..self.places_start
    }

    /// Where the [`Place`] of the block at `offset` is.
    pub fn place_of(&self, offset: u64) -> u64 {
        self.places_start + offset / BLOCK_SIZE * Place::BYTES as u64
    }

    /// The block at `offset`, as it travels. `frame` is what is at its place.
    pub fn piece(&self, offset: u64, frame: Bytes) -> Piece {
        let encoding = if frame.is_empty() { BlockEncoding::Hole } else { BlockEncoding::Zstd };
        Piece {
            data: frame,
            encoding: encoding.into(),
            length: block_length(self.size, offset) as u32,
            ..Piece::default()
        }
    }
}

/// A block that a [`FrameReader`] has found.
pub struct Found {
    pub block: Block,
    /// Where its frame is.
    pub frame: Range<u64>,
}

/// Reads blocks from the first frame on, with no need of a trailer.
pub struct FrameReader<R> {
    reader: R,
    buffer: Bytes,
    /// Of the buffer's start.
    offset: u64,
}

impl<R: Read> FrameReader<R> {
    pub fn new(reader: R) -> Self {
        Self { reader, buffer: Bytes::new(), offset: 0 }
    }

    /// Fails with DATA_LOSS where no whole and sound block follows.
    pub fn next_block(&mut self) -> Result<Found> {
        loop {
            if self.buffer.len() < MOST_FRAME_BYTES && codec::first_frame(&self.buffer).is_none() {
                let mut buffer = self.buffer.to_vec();
                self.reader.by_ref().take(MOST_FRAME_BYTES as u64).read_to_end(&mut buffer)?;
                self.buffer = buffer.into();
            }
            let size = codec::first_frame(&self.buffer).ok_or_else(|| Fault::corrupt("its frames end too early"))?;
            let bytes = self.buffer.split_to(size.stored);
            let frame = self.offset..self.offset + size.stored as u64;
            self.offset = frame.end;
            if size.plain > 0 {
                let length = usize::try_from(size.plain).unwrap_or(usize::MAX);
                return Ok(Found { block: Block::from_frame(bytes, length)?, frame });
            }
        }
    }
}

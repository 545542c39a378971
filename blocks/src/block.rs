//! One block of a content, and the [`Piece`] that it travels as.

use std::{
    fs::File,
    ops::Range,
    sync::{Arc, LazyLock},
};

use blake3::hazmat::ChainingValue;
use bytes::Bytes;
use drover_proto::{
    Fault, Result,
    v1::{BaseRun, BlockEncoding, Piece},
};

use crate::{BLOCK_BYTES, BLOCK_SIZE, block_length, block_offsets, codec};

/// A file system keeps no smaller hole.
pub const PAGE_BYTES: usize = 4096;
/// A large content is probed in one place for each so many bytes.
const BYTES_FOR_A_SAMPLE: u64 = 4 << 20;
const LEAST_SAMPLES: u64 = 8;
const MOST_SAMPLES: u64 = 32;

static ZEROS: LazyLock<Bytes> = LazyLock::new(|| vec![0; BLOCK_BYTES].into());
static FRAME_OF_ZEROS: LazyLock<Bytes> = LazyLock::new(|| frame_for(&ZEROS));

pub(crate) fn is_all_zero(bytes: &[u8]) -> bool {
    bytes == &ZEROS[..bytes.len()]
}

fn frame_for(plain: &[u8]) -> Bytes {
    codec::compress(plain).unwrap_or_else(|| codec::wrap(plain))
}

fn concatenate(parts: Vec<Bytes>) -> Bytes {
    match &parts[..] {
        [only] => only.clone(),
        _ => parts.concat().into(),
    }
}

/// What is done to the blocks of one content.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    Off,
    IfShorter,
    /// Also a block that does not compress gets a frame. A store keeps a content in the form of its first block.
    Always,
}

impl Compression {
    /// Chooses for a whole content by a few samples. `read` gives so many bytes from an offset.
    pub fn choose<B: AsRef<[u8]>>(size: u64, read: impl FnMut(u64, usize) -> Result<B>) -> Result<Self> {
        if size <= BLOCK_SIZE {
            return Ok(Self::IfShorter);
        }
        let count = (size / BYTES_FOR_A_SAMPLE).clamp(LEAST_SAMPLES, MOST_SAMPLES) as usize;
        Ok(if codec::samples_compress(size, count, read)? { Self::Always } else { Self::Off })
    }

    /// The same for a content that is in memory.
    pub fn for_content(content: &[u8]) -> Self {
        let sample = |offset: u64, length: usize| Ok(&content[offset as usize..][..length]);
        Self::choose(content.len() as u64, sample).unwrap_or(Self::Off)
    }
}

/// Where a block is on a disk already, so that another file can share it.
#[derive(Clone)]
pub struct Extent {
    pub file: Arc<File>,
    pub offset: u64,
    /// What is there is the block's frame, with padding up to a whole page. Otherwise it is the plain bytes.
    pub is_frame: bool,
}

/// An earlier content that the receiver of a delta has.
pub trait Base: Send {
    fn size(&self) -> u64;

    /// At most a block's worth of bytes, from any offset within its size.
    fn read(&mut self, offset: u64, length: usize) -> Result<Block>;
}

/// The bytes of a block, with whatever else is known of them. They have not been checked against any digest.
#[derive(Clone)]
pub struct Block {
    plain: Bytes,
    is_hole: bool,
    /// It expands to `plain`.
    frame: Option<Bytes>,
    pub(crate) hash: Option<ChainingValue>,
    pub extent: Option<Extent>,
}

/// How many bytes of its content a piece stands for.
pub fn plain_bytes(piece: &Piece) -> u64 {
    if piece.length > 0 { piece.length.into() } else { piece.data.len() as u64 }
}

fn malformed(why: &str) -> Fault {
    Fault::corrupt(format!("a block is malformed: {why}"))
}

impl Block {
    /// `plain` has at most [`BLOCK_BYTES`].
    pub fn new(plain: Bytes) -> Self {
        if plain.len() >= PAGE_BYTES && is_all_zero(&plain) {
            return Self::hole(plain.len());
        }
        Self { plain, is_hole: false, frame: None, hash: None, extent: None }
    }

    pub fn hole(length: usize) -> Self {
        Self { plain: ZEROS.slice(..length), is_hole: true, frame: None, hash: None, extent: None }
    }

    pub fn from_frame(frame: Bytes, length: usize) -> Result<Self> {
        let block = Self::new(codec::expand(&frame, length)?);
        Ok(if block.is_hole { block } else { Self { frame: Some(frame), ..block } })
    }

    /// The blocks of a content that is in memory.
    pub fn all_of(content: &Bytes) -> impl Iterator<Item = Self> {
        let size = content.len() as u64;
        block_offsets(size).map(move |offset| {
            let start = offset as usize;
            Self::new(content.slice(start..start + block_length(size, offset)))
        })
    }

    /// The blocks of a content that [`Block::join`] has made.
    pub fn split(joined: Bytes, size: u64) -> Result<Vec<Self>> {
        if joined.len() as u64 == size {
            return Ok(Self::all_of(&joined).collect());
        }
        codec::split_frames(joined, size)?.into_iter().map(|(frame, length)| Self::from_frame(frame, length)).collect()
    }

    /// A whole content as its frames, if those are shorter than it, and otherwise plain. So its length tells which.
    pub fn join(blocks: &[Self]) -> Bytes {
        if blocks.iter().any(|block| block.is_hole || block.frame.is_some()) {
            let frames = concatenate(blocks.iter().map(Self::to_frame).collect());
            if frames.len() < blocks.iter().map(Self::length).sum() {
                return frames;
            }
        }
        Self::join_plain(blocks)
    }

    pub fn join_plain(blocks: &[Self]) -> Bytes {
        concatenate(blocks.iter().map(|block| block.plain.clone()).collect())
    }

    pub fn plain(&self) -> &Bytes {
        &self.plain
    }

    pub fn length(&self) -> usize {
        self.plain.len()
    }

    /// Its bytes that lie in `range`, if it is the block at `offset`.
    pub fn part_within(&self, offset: u64, range: &Range<u64>) -> Bytes {
        let position = |at: u64| at.saturating_sub(offset).min(self.length() as u64) as usize;
        self.plain.slice(position(range.start)..position(range.end))
    }

    /// Whether a plain file would have a hole in it.
    pub fn has_page_of_zeros(&self) -> bool {
        self.plain.chunks_exact(PAGE_BYTES).any(is_all_zero)
    }

    /// Whether it is nothing but zeros.
    pub fn is_hole(&self) -> bool {
        self.is_hole
    }

    pub fn has_frame(&self) -> bool {
        self.frame.is_some()
    }

    /// The frame that it has, or else one that holds it as it is.
    pub fn to_frame(&self) -> Bytes {
        match &self.frame {
            Some(frame) => frame.clone(),
            None if self.is_hole && self.length() == BLOCK_BYTES => FRAME_OF_ZEROS.clone(),
            None if self.is_hole => frame_for(&self.plain),
            None => codec::wrap(&self.plain),
        }
    }

    /// Gives it a frame as `compression` says. One that it has already stays, so nothing is compressed twice.
    pub fn compressed(mut self, compression: Compression) -> Self {
        if self.frame.is_none() && !self.is_hole {
            self.frame = match compression {
                Compression::Off => None,
                Compression::IfShorter => codec::compress(&self.plain),
                Compression::Always => Some(frame_for(&self.plain)),
            };
        }
        self
    }

    /// A block that is partly a hole travels compressed in any case, so that its zeros are not sent.
    pub fn into_piece(mut self, index: u32) -> Piece {
        if self.frame.is_none() && !self.is_hole && self.has_page_of_zeros() {
            self.frame = codec::compress(&self.plain);
        }
        let length = self.length() as u32;
        match self.frame {
            _ if self.is_hole => Piece { index, length, encoding: BlockEncoding::Hole.into(), ..Piece::default() },
            Some(data) if length > 0 => {
                Piece { index, data, length, encoding: BlockEncoding::Zstd.into(), ..Piece::default() }
            }
            _ => Piece { index, data: self.plain, ..Piece::default() },
        }
    }

    /// Whatever is wrong with a piece is DATA_LOSS. So is a base that lacks what the piece takes from it.
    pub fn from_piece(piece: Piece, base: Option<&mut dyn Base>) -> Result<Self> {
        let length = plain_bytes(&piece);
        if length > BLOCK_SIZE {
            return Err(malformed("it is longer than a block can be"));
        }
        let Piece { data, encoding, from_base, .. } = piece;
        let from_base_bytes: u64 = from_base.iter().map(|run| u64::from(run.length)).sum();
        let own_bytes =
            length.checked_sub(from_base_bytes).ok_or_else(|| malformed("its runs do not fit it"))? as usize;
        let own = match BlockEncoding::try_from(encoding) {
            Ok(BlockEncoding::Plain) if data.len() == own_bytes => Self::new(data),
            Ok(BlockEncoding::Zstd) => Self::from_frame(data, own_bytes)?,
            Ok(BlockEncoding::Hole) if data.is_empty() => Self::hole(own_bytes),
            _ => return Err(malformed("its encoding is unknown, or does not fit its length")),
        };
        if from_base.is_empty() {
            return Ok(own);
        }
        let base = base.ok_or_else(|| malformed("it is a delta, and there is no base"))?;
        Self::rebuild(&own.plain, &from_base, base)
    }

    /// Takes the runs from the base, and fills the gaps between them with `own`.
    fn rebuild(mut own: &[u8], runs: &[BaseRun], base: &mut dyn Base) -> Result<Self> {
        let mut read = |run: &BaseRun| {
            if run.base_offset.saturating_add(run.length.into()) > base.size() {
                return Err(malformed("it reaches beyond its base"));
            }
            let read = base.read(run.base_offset, run.length as usize);
            read.map_err(|fault| Fault::corrupt(format!("its base cannot be read: {fault}")))
        };
        if let [run @ BaseRun { offset: 0, .. }] = runs
            && own.is_empty()
        {
            return read(run);
        }
        let mut plain = Vec::with_capacity(own.len() + runs.iter().map(|run| run.length as usize).sum::<usize>());
        for run in runs {
            let gap = (run.offset as usize).checked_sub(plain.len());
            let before = gap.and_then(|gap| own.split_off(..gap));
            plain.extend_from_slice(before.ok_or_else(|| malformed("its runs do not fit it"))?);
            plain.extend_from_slice(read(run)?.plain());
        }
        plain.extend_from_slice(own);
        Ok(Self::new(plain.into()))
    }
}

//! Each block is compressed by itself, as one Zstandard frame (RFC 8878) that states its length. So any block can be
//! expanded alone, and the `zstd` command expands any run of them.

use std::cell::RefCell;

use bytes::Bytes;
use drover_proto::{Fault, Result};
use zstd::zstd_safe::{self, CCtx, DCtx};

use crate::{BLOCK_BYTES, block_length, block_offsets};

/// `docs/performance.md` has the measurements behind it.
const LEVEL: i32 = 1;
/// A frame's own header would eat what so few bytes could save.
const LEAST_COMPRESSED_BYTES: usize = 64;
/// Up to this length, compressing all of it costs little more than a probe would.
const MOST_UNPROBED_BYTES: usize = 128 << 10;
const SAMPLE_BYTES: usize = 1024;
const SAMPLES_OF_A_BLOCK: usize = 8;
/// How much longer than its block a frame may be.
const MOST_OVERHEAD: usize = 8 << 10;
pub const MOST_FRAME_BYTES: usize = BLOCK_BYTES + MOST_OVERHEAD;

const FRAME_MAGIC: u32 = 0xfd2f_b528;
const SKIPPABLE_MAGIC: u32 = 0x184d_2a50;
pub const SKIPPABLE_HEADER_BYTES: usize = 8;
/// A frame has parts of at most this length, which the RFC calls blocks.
const FRAME_PART_BYTES: usize = 128 << 10;

thread_local! {
    static COMPRESSOR: RefCell<CCtx<'static>> = RefCell::new(CCtx::create());
    static EXPANDER: RefCell<DCtx<'static>> = RefCell::new(DCtx::create());
}

/// A frame for `plain`, if it is at least a 32nd shorter.
fn shorter_frame(plain: &[u8]) -> Option<Vec<u8>> {
    let mut frame = Vec::with_capacity(zstd_safe::compress_bound(plain.len()));
    COMPRESSOR.with_borrow_mut(|compressor| compressor.compress(&mut frame, plain, LEVEL)).ok()?;
    (frame.len() < plain.len() - plain.len() / 32).then_some(frame)
}

/// Whether `count` samples from all over `size` bytes compress. `read` gives so many bytes from an offset.
pub(crate) fn samples_compress<B: AsRef<[u8]>>(
    size: u64,
    count: usize,
    mut read: impl FnMut(u64, usize) -> Result<B>,
) -> Result<bool> {
    let last = size - SAMPLE_BYTES as u64;
    let mut samples = Vec::with_capacity(count * SAMPLE_BYTES);
    for nth in 0..count as u64 {
        samples.extend_from_slice(read(last / (count as u64 - 1) * nth, SAMPLE_BYTES)?.as_ref());
    }
    Ok(shorter_frame(&samples).is_some())
}

/// The frame of a block, unless the block does not compress.
pub fn compress(plain: &[u8]) -> Option<Bytes> {
    if plain.len() < LEAST_COMPRESSED_BYTES {
        return None;
    }
    let sample = |offset: u64, length: usize| Ok(&plain[offset as usize..][..length]);
    if plain.len() > MOST_UNPROBED_BYTES && samples_compress(plain.len() as u64, SAMPLES_OF_A_BLOCK, sample) != Ok(true)
    {
        return None;
    }
    // The copy lets go of the room that a frame as long as its block would have needed.
    shorter_frame(plain).map(|frame| Bytes::copy_from_slice(&frame))
}

/// A frame that holds a block as it is.
pub fn wrap(plain: &[u8]) -> Bytes {
    /// The frame is one segment, and its length follows in four bytes.
    const DESCRIPTOR: u8 = 0b1010_0000;
    let mut frame = Vec::with_capacity(plain.len() + 64);
    frame.extend(FRAME_MAGIC.to_le_bytes());
    frame.push(DESCRIPTOR);
    frame.extend((plain.len() as u32).to_le_bytes());
    let mut rest = plain;
    loop {
        let (part, after) = rest.split_at(rest.len().min(FRAME_PART_BYTES));
        let header = (part.len() as u32) << 3 | u32::from(after.is_empty());
        frame.extend(&header.to_le_bytes()[..3]);
        frame.extend_from_slice(part);
        if after.is_empty() {
            return frame.into();
        }
        rest = after;
    }
}

/// What begins a frame of `length` more bytes that every decoder passes over.
pub fn skippable_header(length: u32) -> [u8; SKIPPABLE_HEADER_BYTES] {
    (u64::from(length) << 32 | u64::from(SKIPPABLE_MAGIC)).to_le_bytes()
}

/// What the start of some bytes says of the frame that is there.
pub struct FrameSize {
    pub stored: usize,
    /// It is 0 for a frame that decoders pass over.
    pub plain: u64,
}

/// Gives `None` unless `bytes` begin with a whole frame that states its length.
pub fn first_frame(bytes: &[u8]) -> Option<FrameSize> {
    let stored = zstd_safe::find_frame_compressed_size(bytes).ok()?;
    Some(FrameSize { stored, plain: zstd_safe::get_frame_content_size(bytes).ok()?? })
}

fn damaged(why: &str) -> Fault {
    Fault::corrupt(format!("a compressed block is damaged: {why}"))
}

/// Expands one frame, which must have just `length` bytes. No more than that is ever made, whatever the frame says.
pub fn expand(frame: &[u8], length: usize) -> Result<Bytes> {
    if length > BLOCK_BYTES || frame.len() > length + MOST_OVERHEAD {
        return Err(damaged("it is longer than a block can be"));
    }
    match first_frame(frame) {
        Some(found) if found.stored != frame.len() => return Err(damaged("something follows its frame")),
        Some(found) if found.plain != length as u64 => return Err(damaged("it states the wrong length")),
        Some(_) => {}
        None => return Err(damaged("its frame is cut short or malformed")),
    }
    let mut plain = Vec::with_capacity(length);
    match EXPANDER.with_borrow_mut(|expander| expander.decompress(&mut plain, frame)) {
        Ok(expanded) if expanded == length => Ok(plain.into()),
        Ok(_) => Err(damaged("it has the wrong length")),
        Err(code) => Err(damaged(zstd_safe::get_error_name(code))),
    }
}

/// Cuts the frames of a whole content of `size` bytes apart, with the length of each one's block.
pub fn split_frames(mut frames: Bytes, size: u64) -> Result<Vec<(Bytes, usize)>> {
    let mut split = Vec::new();
    for offset in block_offsets(size) {
        let length = block_length(size, offset);
        let is_last = offset + length as u64 == size;
        let stored = if is_last { Some(frames.len()) } else { first_frame(&frames).map(|found| found.stored) };
        split.push((frames.split_to(stored.ok_or_else(|| damaged("its frame is cut short or malformed"))?), length));
    }
    Ok(split)
}

//! Zstandard, for shards and for the log.

use std::cell::RefCell;

use zstd::bulk::{Compressor, Decompressor};

use crate::error::Corrupt;

/// Higher levels gain next to nothing, since what is left is mostly digests.
const LEVEL: i32 = 1;
/// A frame that claims to hold more is damaged.
const MOST_BYTES: u64 = 2 << 30;

thread_local! {
    // Making a context costs as much as compressing a small commit.
    static COMPRESSOR: RefCell<Compressor<'static>> = RefCell::new(Compressor::new(LEVEL).expect("the level is valid"));
    static DECOMPRESSOR: RefCell<Decompressor<'static>> = RefCell::default();
}

pub fn compress(bytes: &[u8]) -> Vec<u8> {
    COMPRESSOR.with_borrow_mut(|compressor| compressor.compress(bytes)).expect("any bytes can be compressed")
}

pub fn decompress(frame: &[u8]) -> Result<Vec<u8>, Corrupt> {
    let size = zstd::zstd_safe::get_frame_content_size(frame).ok().flatten().filter(|size| *size <= MOST_BYTES);
    let size = size.ok_or_else(|| Corrupt::new("it is not a compressed frame of a known size"))?;
    DECOMPRESSOR.with_borrow_mut(|decompressor| decompressor.decompress(frame, size as usize)).map_err(Corrupt::new)
}

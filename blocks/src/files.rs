//! Blocks in a plain file. Holes are neither read nor written, and extents are shared where the file system can.

use std::{
    fs::File,
    io,
    num::NonZeroU64,
    ops::Range,
    os::unix::fs::{FileExt, MetadataExt},
    sync::Arc,
};

use bytes::Bytes;
use drover_proto::Result;
use rustix::{
    fs::{Advice, SeekFrom, fadvise},
    io::Errno,
};

use crate::{
    Base, Block, Extent,
    block::{PAGE_BYTES, is_all_zero},
    block_length,
};

/// XFS, Btrfs, ZFS and bcachefs, by their numbers in `statfs`.
const SHARING_FILE_SYSTEMS: [u32; 4] = [0x5846_5342, 0x9123_683e, 0x2fc1_2fc1, 0xca45_1a4e];

/// Exactly `length` bytes from `offset`, read into memory that need not be cleared first.
pub fn read_at(file: &File, offset: u64, length: usize) -> io::Result<Bytes> {
    let mut buffer = Vec::with_capacity(length);
    while buffer.len() < length {
        let at = offset + buffer.len() as u64;
        match rustix::io::pread(file, rustix::buffer::spare_capacity(&mut buffer), at) {
            Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
            Ok(_) | Err(Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
    }
    buffer.truncate(length);
    Ok(buffer.into())
}

/// The first `size` bytes of a file. Reading past the file's real end is [`io::ErrorKind::UnexpectedEof`].
#[derive(Clone)]
pub struct PlainFile {
    file: Arc<File>,
    size: u64,
    may_have_holes: bool,
}

impl PlainFile {
    pub fn new(file: Arc<File>, size: u64) -> io::Result<Self> {
        let meta = file.metadata()?;
        Ok(Self { file, size, may_have_holes: meta.blocks() * 512 < meta.len() })
    }

    pub fn file(&self) -> &Arc<File> {
        &self.file
    }

    /// The block that begins at `offset`.
    pub fn block_at(&self, offset: u64) -> io::Result<Block> {
        self.read_range(offset, block_length(self.size, offset))
    }

    fn read_range(&self, offset: u64, length: usize) -> io::Result<Block> {
        self.range_with(offset, length, || read_at(&self.file, offset, length))
    }

    /// A range as a block. Unless it is a hole, `read` gives its bytes.
    pub fn range_with(
        &self,
        offset: u64,
        length: usize,
        read: impl FnOnce() -> io::Result<Bytes>,
    ) -> io::Result<Block> {
        if self.may_have_holes && length > 0 && self.is_hole(offset, offset + length as u64)? {
            return Ok(Block::hole(length));
        }
        let mut block = Block::new(read()?);
        block.extent = Some(Extent { file: self.file.clone(), offset, is_frame: false });
        Ok(block)
    }

    /// Reads it from its start.
    pub fn into_reader(self) -> impl io::Read {
        BlockReader { file: self, offset: 0, unread: Bytes::new() }
    }

    fn is_hole(&self, start: u64, end: u64) -> io::Result<bool> {
        match rustix::fs::seek(&*self.file, SeekFrom::Data(start)) {
            Ok(data) => Ok(data >= end),
            // There is no more data. That is also the answer beyond the end of a file that has shrunk.
            Err(Errno::NXIO) => Ok(self.file.metadata()?.len() >= end),
            Err(_) => Ok(false),
        }
    }
}

struct BlockReader {
    file: PlainFile,
    /// Of the next block.
    offset: u64,
    unread: Bytes,
}

impl io::Read for BlockReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.unread.is_empty() {
            self.unread = self.file.block_at(self.offset)?.plain().clone();
            self.offset += self.unread.len() as u64;
        }
        let part = self.unread.split_to(buffer.len().min(self.unread.len()));
        buffer[..part.len()].copy_from_slice(&part);
        Ok(part.len())
    }
}

impl Base for PlainFile {
    fn size(&self) -> u64 {
        self.size
    }

    fn read(&mut self, offset: u64, length: usize) -> Result<Block> {
        Ok(self.read_range(offset, length)?)
    }
}

/// Whether the file is on a file system on which two files can have an extent in common.
pub fn can_share_extents(file: &File) -> bool {
    rustix::fs::fstatfs(file).is_ok_and(|stats| SHARING_FILE_SYSTEMS.contains(&(stats.f_type as u32)))
}

impl Extent {
    /// Tries to give `file` this extent's first `length` bytes at `offset`, with no copy of them. If it returns false,
    /// the caller must write those bytes itself.
    pub fn share(&self, length: usize, file: &File, offset: u64) -> bool {
        let are_whole_pages = [self.offset, length as u64, offset].iter().all(|n| n.is_multiple_of(PAGE_BYTES as u64));
        if !are_whole_pages || !can_share_extents(file) {
            return false;
        }
        let mut from = self.offset;
        let mut to = offset;
        rustix::fs::copy_file_range(&*self.file, Some(&mut from), file, Some(&mut to), length) == Ok(length)
    }
}

/// Writes a block's plain bytes at the end of a file, which is at `offset`. Each page of zeros becomes a hole.
pub fn write_block(file: &File, offset: u64, block: &Block) -> io::Result<()> {
    let plain = block.plain();
    let end = offset + plain.len() as u64;
    if block.is_hole() {
        return file.set_len(end);
    }
    if block.extent.as_ref().is_some_and(|extent| !extent.is_frame && extent.share(plain.len(), file, offset)) {
        return Ok(());
    }
    let mut unwritten = 0;
    for (number, page) in plain.chunks_exact(PAGE_BYTES).enumerate() {
        if is_all_zero(page) {
            file.write_all_at(&plain[unwritten..number * PAGE_BYTES], offset + unwritten as u64)?;
            unwritten = (number + 1) * PAGE_BYTES;
        }
    }
    if unwritten > 0 && unwritten == plain.len() {
        return file.set_len(end);
    }
    file.write_all_at(&plain[unwritten..], offset + unwritten as u64)
}

/// Has Linux begin to write the dirty pages in a range, and drop the clean ones. It is only advice.
pub fn start_write_back(file: &File, range: Range<u64>) {
    if let Some(length) = NonZeroU64::new(range.end.saturating_sub(range.start)) {
        let _ = fadvise(file, range.start, Some(length), Advice::DontNeed);
    }
}

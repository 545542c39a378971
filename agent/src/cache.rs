//! Keeps bytes that pass through once from pushing all else out of the page cache.
//!
//! Pages that are given back are also the next to be used, which costs far less than filling new ones. All of it is
//! advice to the kernel: durability rests on syncs alone.

use std::{
    collections::VecDeque,
    fs::File,
    io,
    ops::Range,
    os::unix::fs::FileExt,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use drover_blocks::{BLOCK_BYTES, Block, Extent, can_share_extents, start_write_back, write_block};
use parking_lot::Mutex;
use rustix::fs::{Advice, fadvise};

use crate::direct::DirectWriter;

/// Advice is given each time a file has been read or written this much further.
const STRIDE: u64 = 8 << 20;
/// It reaches back this far, to pages that were still on their way to the disk last time.
const TRAIL: u64 = 8 * STRIDE;
/// A larger content is never kept, and a plain one goes past the cache where that is possible.
pub const MOST_KEPT_BYTES: u64 = 256 << 20;
const SMALL_DOWNLOAD_BYTES: u64 = 1 << 20;
const RECENT_DOWNLOADS: usize = 4096;

/// What becomes of the pages of a file that is read or written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Cache {
    /// They may be read again soon, as an upload is by its replication.
    #[default]
    Keep,
    /// They pass through once, and are given back.
    Pass,
}

impl Cache {
    /// A very large file is not kept in the hope that it will be read.
    pub fn for_size(self, bytes: u64) -> Self {
        if bytes > MOST_KEPT_BYTES { Self::Pass } else { self }
    }
}

/// Appends to a file, and has the disk start early, so that the final sync has little left to do.
pub struct Appender {
    file: File,
    cache: Cache,
    length: u64,
    advised: u64,
    direct: Option<Box<DirectWriter>>,
}

impl Appender {
    /// The file has `length` bytes.
    pub fn new(file: File, length: u64, cache: Cache) -> Self {
        Self { file, cache, length, advised: length, direct: None }
    }

    /// For a plain content of `size` bytes.
    pub fn for_plain(file: File, length: u64, cache: Cache, size: u64) -> Self {
        let direct = if size > MOST_KEPT_BYTES { DirectWriter::new(&file).map(Box::new) } else { None };
        Self { direct, ..Self::new(file, length, cache) }
    }

    pub fn length(&self) -> u64 {
        self.length
    }

    pub fn append(&mut self, data: &[u8]) -> io::Result<()> {
        self.file.write_all_at(data, self.length)?;
        self.grow(data.len());
        Ok(())
    }

    /// Appends a block's plain bytes, with its holes as holes.
    pub fn append_plain(&mut self, block: &Block) -> io::Result<()> {
        let may_be_shared = || block.extent.is_some() && can_share_extents(&self.file);
        if let Some(direct) = &mut self.direct {
            if block.length() == BLOCK_BYTES && !block.has_page_of_zeros() && !may_be_shared() {
                direct.write(self.length, block.plain().clone())?;
                self.length += BLOCK_BYTES as u64;
                self.advised = self.length;
                return Ok(());
            }
            // Otherwise a kill could leave the file long, with a gap before this block.
            direct.flush()?;
        }
        write_block(&self.file, self.length, block)?;
        self.grow(block.length());
        Ok(())
    }

    /// Returns false, and appends nothing, unless the file system lets the file share those bytes.
    pub fn append_shared(&mut self, extent: &Extent, length: usize) -> bool {
        let is_shared = extent.share(length, &self.file, self.length);
        if is_shared {
            self.grow(length);
        }
        is_shared
    }

    fn grow(&mut self, bytes: usize) {
        self.length += bytes as u64;
        if self.length - self.advised >= STRIDE {
            self.start_write_back();
        }
    }

    pub fn start_write_back(&mut self) {
        let trail = if self.cache == Cache::Pass { TRAIL } else { 0 };
        start_write_back(&self.file, self.advised.saturating_sub(trail)..self.length);
        self.advised = self.length;
    }

    /// Makes all that was appended durable, and closes the file. After an error its content cannot be trusted, even
    /// if it reads back right: the page cache may hold what the disk never took.
    pub fn finish(mut self) -> io::Result<()> {
        if let Some(mut direct) = self.direct.take() {
            direct.flush()?;
        }
        self.file.sync_all()?;
        if self.cache == Cache::Pass {
            let _ = fadvise(&self.file, 0, None, Advice::DontNeed);
        }
        drover_durable::close(self.file)
    }
}

/// A file of which one stretch is read, from front to back.
pub struct Reading {
    pub file: Arc<File>,
    cache: Cache,
    /// What lies before this is another reader's.
    first: AtomicU64,
    reached: AtomicU64,
}

impl Reading {
    pub fn new(file: File, cache: Cache) -> Self {
        Self { file: file.into(), cache, first: AtomicU64::new(u64::MAX), reached: AtomicU64::new(0) }
    }

    pub fn note_read(&self, range: Range<u64>) {
        if self.cache == Cache::Keep {
            return;
        }
        self.first.fetch_min(range.start, Relaxed);
        let before = self.reached.fetch_max(range.end, Relaxed);
        if before / STRIDE < range.end / STRIDE {
            self.give_back();
        }
    }

    fn give_back(&self) {
        let reached = self.reached.load(Relaxed);
        start_write_back(&self.file, reached.saturating_sub(TRAIL).max(self.first.load(Relaxed))..reached);
    }
}

impl Drop for Reading {
    fn drop(&mut self) {
        self.give_back();
    }
}

/// Where a download begins.
#[derive(Clone, Copy, PartialEq)]
pub struct Start {
    pub copy: u64,
    pub offset: u64,
}

/// The latest downloads.
#[derive(Default)]
pub struct RecentDownloads(Mutex<VecDeque<Start>>);

impl RecentDownloads {
    /// Most large downloads are not repeated. One that is has its pages kept for those who come next.
    pub fn cache_for(&self, start: Start, bytes: u64) -> Cache {
        let mut recent = self.0.lock();
        if bytes < SMALL_DOWNLOAD_BYTES || recent.contains(&start) {
            return Cache::Keep;
        }
        recent.truncate(RECENT_DOWNLOADS - 1);
        recent.push_front(start);
        Cache::Pass
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_download_is_kept_if_it_is_small_or_was_asked_for_lately() {
        let downloads = RecentDownloads::default();
        let at = |copy| Start { copy, offset: 0 };
        let large = SMALL_DOWNLOAD_BYTES;
        assert_eq!(downloads.cache_for(at(0), 10), Cache::Keep);
        assert_eq!(downloads.cache_for(at(0), large), Cache::Pass);
        assert_eq!(downloads.cache_for(at(0), large), Cache::Keep);
        for other in 1..=RECENT_DOWNLOADS as u64 {
            assert_eq!(downloads.cache_for(at(other), large), Cache::Pass);
        }
        assert_eq!(downloads.cache_for(at(0), large), Cache::Pass);
    }
}

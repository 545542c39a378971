//! Keeps bytes that pass through once from pushing all else out of the page cache.
//!
//! Pages that are given back are also the next to be used, which costs far less than filling new ones. All of it is
//! advice to the kernel: durability rests on syncs alone.

use std::{
    collections::VecDeque,
    fs::File,
    io::{self, Write},
    num::NonZeroU64,
    ops::Range,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use parking_lot::Mutex;
use rustix::fs::{Advice, fadvise};

/// Advice is given each time a file has been read or written this much further.
const STRIDE: u64 = 8 << 20;
/// It reaches back this far, to pages that were still on their way to the disk last time.
const TRAIL: u64 = 8 * STRIDE;
const MOST_KEPT_BYTES: u64 = 256 << 20;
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

/// On Linux this starts the write-back of dirty pages, and drops the clean ones.
fn advise(file: &File, range: Range<u64>) {
    if let Some(length) = NonZeroU64::new(range.end - range.start) {
        let _ = fadvise(file, range.start, Some(length), Advice::DontNeed);
    }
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
}

impl Appender {
    /// The file has `length` bytes, and is positioned after them.
    pub fn new(file: File, length: u64, cache: Cache) -> Self {
        Self { file, cache, length, advised: length }
    }

    pub fn length(&self) -> u64 {
        self.length
    }

    pub fn append(&mut self, data: &[u8]) -> io::Result<()> {
        self.file.write_all(data)?;
        self.length += data.len() as u64;
        if self.length - self.advised >= STRIDE {
            self.start_write_back();
        }
        Ok(())
    }

    pub fn start_write_back(&mut self) {
        let trail = if self.cache == Cache::Pass { TRAIL } else { 0 };
        advise(&self.file, self.advised.saturating_sub(trail)..self.length);
        self.advised = self.length;
    }

    /// Makes all that was appended durable, and closes the file. After an error its content cannot be trusted, even
    /// if it reads back right: the page cache may hold what the disk never took.
    pub fn finish(self) -> io::Result<()> {
        self.file.sync_all()?;
        if self.cache == Cache::Pass {
            let _ = fadvise(&self.file, 0, None, Advice::DontNeed);
        }
        drover_durable::close(self.file)
    }
}

/// A file that is read from front to back.
pub struct Reading {
    pub file: File,
    cache: Cache,
    reached: AtomicU64,
}

impl Reading {
    pub fn new(file: File, cache: Cache) -> Self {
        Self { file, cache, reached: AtomicU64::new(0) }
    }

    /// Notes that it has been read up to `offset`.
    pub fn reach(&self, offset: u64) {
        if self.cache == Cache::Keep {
            return;
        }
        let before = self.reached.fetch_max(offset, Relaxed);
        if before / STRIDE < offset / STRIDE {
            advise(&self.file, offset.saturating_sub(TRAIL)..offset);
        }
    }
}

impl Drop for Reading {
    fn drop(&mut self) {
        let reached = *self.reached.get_mut();
        advise(&self.file, reached.saturating_sub(TRAIL)..reached);
    }
}

/// The latest downloads, each known by its first copy.
#[derive(Default)]
pub struct RecentDownloads(Mutex<VecDeque<u64>>);

impl RecentDownloads {
    /// Most large downloads are not repeated. One that is has its pages kept for those who come next.
    pub fn cache_for(&self, first_copy: u64, bytes: u64) -> Cache {
        let mut recent = self.0.lock();
        if bytes < SMALL_DOWNLOAD_BYTES || recent.contains(&first_copy) {
            return Cache::Keep;
        }
        recent.truncate(RECENT_DOWNLOADS - 1);
        recent.push_front(first_copy);
        Cache::Pass
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_download_is_kept_if_it_is_small_or_was_asked_for_lately() {
        let downloads = RecentDownloads::default();
        let large = SMALL_DOWNLOAD_BYTES;
        assert_eq!(downloads.cache_for(0, 10), Cache::Keep);
        assert_eq!(downloads.cache_for(0, large), Cache::Pass);
        assert_eq!(downloads.cache_for(0, large), Cache::Keep);
        for other in 1..=RECENT_DOWNLOADS as u64 {
            assert_eq!(downloads.cache_for(other, large), Cache::Pass);
        }
        assert_eq!(downloads.cache_for(0, large), Cache::Pass);
    }
}

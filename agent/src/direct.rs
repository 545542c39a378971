//! Reads and writes very large plain contents past the page cache.
//!
//! Nobody would find them there again, and filling and freeing so many pages costs more than hashing and encrypting
//! them. The kernel then neither reads ahead nor writes behind, so a thread does that.

use std::{
    fs::File,
    io::{self, IoSlice},
    ops::Range,
    os::{fd::AsRawFd, unix::fs::FileExt},
    sync::Arc,
    thread::{self, JoinHandle},
};

use bytes::Bytes;
use drover_blocks::PAGE_BYTES;
use rustix::{
    fs::{Mode, OFlags},
    io::Errno,
};

/// ext4 and XFS, by their numbers in `statfs`. Other file systems give up compression or caches of their own for it.
const FILE_SYSTEMS: [u32; 2] = [0xef53, 0x5846_5342];
/// What one request to the disk has. Offsets, lengths and addresses must all be whole pages.
const REQUEST_BYTES: usize = 4 << 20;
/// A reader that has gone this far in one line will probably go on.
const READ_AHEAD_AFTER: u64 = 8 << 20;

/// The same file, open for direct I/O.
fn reopen(file: &File, access: OFlags) -> Option<Arc<File>> {
    if !FILE_SYSTEMS.contains(&(rustix::fs::fstatfs(file).ok()?.f_type as u32)) {
        return None;
    }
    let path = format!("/proc/self/fd/{}", file.as_raw_fd());
    let direct = rustix::fs::open(path, access | OFlags::DIRECT | OFlags::CLOEXEC, Mode::empty()).ok()?;
    Some(Arc::new(direct.into()))
}

/// Memory for `length` bytes that begins at a page, and where in the vector that is.
fn aligned_buffer(length: usize) -> (Vec<u8>, usize) {
    let mut buffer = Vec::<u8>::with_capacity(length + PAGE_BYTES);
    let start = buffer.as_ptr().align_offset(PAGE_BYTES);
    buffer.resize(start, 0);
    (buffer, start)
}

fn aligned(bytes: &Bytes) -> Bytes {
    if bytes.as_ptr().addr().is_multiple_of(PAGE_BYTES) {
        return bytes.clone();
    }
    let (mut buffer, start) = aligned_buffer(bytes.len());
    buffer.extend_from_slice(bytes);
    Bytes::from(buffer).slice(start..)
}

fn join<T>(thread: JoinHandle<io::Result<T>>) -> io::Result<T> {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Consecutive bytes that are yet to be written.
#[derive(Default)]
struct Request {
    range: Range<u64>,
    parts: Vec<Bytes>,
}

impl Request {
    /// What the direct file does not take, as on a disk with sectors larger than a page, goes the ordinary way.
    fn write(self, direct: &File, ordinary: &File) -> io::Result<()> {
        let parts: Vec<_> = self.parts.iter().map(aligned).collect();
        let slices: Vec<_> = parts.iter().map(|part| IoSlice::new(part)).collect();
        match rustix::io::pwritev(direct, &slices, self.range.start) {
            Ok(written) if written as u64 == self.range.end - self.range.start => Ok(()),
            Ok(_) | Err(Errno::INVAL | Errno::INTR) => ordinary.write_all_at(&parts.concat(), self.range.start),
            Err(error) => Err(error.into()),
        }
    }
}

/// What it is given is in the file only after [`DirectWriter::flush`], and durable after a sync of that file.
pub struct DirectWriter {
    direct: Arc<File>,
    ordinary: Arc<File>,
    waiting: Request,
    writing: Option<JoinHandle<io::Result<()>>>,
}

impl DirectWriter {
    /// Gives `None` where it cannot be done, or should not.
    pub fn new(file: &File) -> Option<Self> {
        let direct = reopen(file, OFlags::WRONLY)?;
        Some(Self { direct, ordinary: file.try_clone().ok()?.into(), waiting: Request::default(), writing: None })
    }

    /// `offset` and the length of `bytes` must be whole pages. An error may be that of an earlier write.
    pub fn write(&mut self, offset: u64, bytes: Bytes) -> io::Result<()> {
        if offset != self.waiting.range.end {
            self.begin_writing()?;
            self.waiting.range = offset..offset;
        }
        self.waiting.range.end += bytes.len() as u64;
        self.waiting.parts.push(bytes);
        if self.waiting.range.end - self.waiting.range.start >= REQUEST_BYTES as u64 {
            self.begin_writing()?;
        }
        Ok(())
    }

    fn begin_writing(&mut self) -> io::Result<()> {
        self.writing.take().map_or(Ok(()), join)?;
        let request = std::mem::take(&mut self.waiting);
        self.waiting.range = request.range.end..request.range.end;
        if !request.parts.is_empty() {
            let direct = self.direct.clone();
            let ordinary = self.ordinary.clone();
            self.writing = Some(thread::Builder::new().spawn(move || request.write(&direct, &ordinary))?);
        }
        Ok(())
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.begin_writing()?;
        self.writing.take().map_or(Ok(()), join)
    }
}

/// No write may land after its writer has gone, when another may have the file.
impl Drop for DirectWriter {
    fn drop(&mut self) {
        let _ = self.writing.take().map(JoinHandle::join);
    }
}

/// Bytes that have been read. There are fewer than were asked for at the end of the file.
#[derive(Default)]
struct Window {
    start: u64,
    bytes: Bytes,
}

impl Window {
    /// It has at least the pages of that range.
    fn read(file: &File, offset: u64, length: usize) -> io::Result<Self> {
        let start = offset - offset % PAGE_BYTES as u64;
        let length = ((offset - start) as usize + length).next_multiple_of(PAGE_BYTES);
        let (mut buffer, first) = aligned_buffer(length);
        buffer.resize(first + length, 0);
        let count = file.read_at(&mut buffer[first..], start)?;
        buffer.truncate(first + count);
        Ok(Self { start, bytes: Bytes::from(buffer).slice(first..) })
    }

    fn end(&self) -> u64 {
        self.start + self.bytes.len() as u64
    }

    /// As much of that range as it has from `offset` on.
    fn part(&self, offset: u64, length: usize) -> Bytes {
        if !(self.start..self.end()).contains(&offset) {
            return Bytes::new();
        }
        let first = (offset - self.start) as usize;
        self.bytes.slice(first..self.bytes.len().min(first + length))
    }
}

pub struct DirectReader {
    direct: Arc<File>,
    window: Window,
    /// The read of what follows the window.
    ahead: Option<JoinHandle<io::Result<Window>>>,
    /// How much has been read with no jump.
    in_line: u64,
}

impl DirectReader {
    /// Gives `None` where it cannot be done, or should not.
    pub fn new(file: &File) -> Option<Self> {
        Some(Self { direct: reopen(file, OFlags::RDONLY)?, window: Window::default(), ahead: None, in_line: 0 })
    }

    /// Exactly `length` bytes. After any failure the caller should try the ordinary way, which says what is wrong.
    pub fn read(&mut self, offset: u64, length: usize) -> io::Result<Bytes> {
        let first = self.window.part(offset, length);
        if first.len() == length {
            return Ok(first);
        }
        let offset = offset + first.len() as u64;
        let length = length - first.len();
        self.move_window(offset, length)?;
        match self.window.part(offset, length) {
            rest if rest.len() < length => Err(io::ErrorKind::UnexpectedEof.into()),
            rest if first.is_empty() => Ok(rest),
            rest => Ok([first, rest].concat().into()),
        }
    }

    fn move_window(&mut self, offset: u64, length: usize) -> io::Result<()> {
        let is_in_line = offset == self.window.end();
        self.in_line = if is_in_line { self.in_line + self.window.bytes.len() as u64 } else { 0 };
        self.window = match self.ahead.take() {
            Some(ahead) if is_in_line => join(ahead)?,
            _ => Window::read(&self.direct, offset, length)?,
        };
        if self.in_line >= READ_AHEAD_AFTER {
            let direct = self.direct.clone();
            let next = self.window.end();
            self.ahead = Some(thread::Builder::new().spawn(move || Window::read(&direct, next, REQUEST_BYTES))?);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn seeded_writes_and_reads_agree_with_memory() {
        let mut rng = StdRng::seed_from_u64(1);
        let file = tempfile::tempfile().unwrap();
        let (Some(mut writer), Some(mut reader)) = (DirectWriter::new(&file), DirectReader::new(&file)) else {
            assert!(!FILE_SYSTEMS.contains(&(rustix::fs::fstatfs(&file).unwrap().f_type as u32)));
            return;
        };
        let mut expected = Vec::new();
        while expected.len() < 40 << 20 {
            let gap = if rng.random_ratio(1, 10) { PAGE_BYTES } else { 0 };
            expected.resize(expected.len() + gap, 0);
            let skipped = rng.random_range(0..2);
            let mut bytes = vec![0; skipped + rng.random_range(1..=256) * PAGE_BYTES];
            blake3::Hasher::new().update(&rng.random::<[u8; 8]>()).finalize_xof().fill(&mut bytes);
            let bytes = Bytes::from(bytes).slice(skipped..);
            writer.write(expected.len() as u64, bytes.clone()).unwrap();
            expected.extend(bytes);
        }
        writer.flush().unwrap();
        file.write_all_at(b"an odd end", expected.len() as u64).unwrap();
        expected.extend(b"an odd end");

        let mut offset = 0;
        for _ in 0..400 {
            if offset == expected.len() || rng.random_ratio(1, 50) {
                offset = rng.random_range(0..expected.len());
            }
            let length = rng.random_range(1..=1 << 20).min(expected.len() - offset);
            assert!(reader.read(offset as u64, length).unwrap() == expected[offset..offset + length]);
            offset += length;
        }
        assert!(reader.read(expected.len() as u64 - 1, 2).is_err());
    }
}

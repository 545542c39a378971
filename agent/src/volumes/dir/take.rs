//! Takes a snapshot of a directory. Each file is as it was at one moment, and the tree as a whole is not. It blocks.

use std::{ffi::OsStr, io::Read, os::unix::ffi::OsStrExt, path::Path};

use drover_proto::{
    Algorithm, Fault, Result,
    v1::{FileKind, SnapshotResult},
};
use drover_text::Escaped;
use drover_tree::{Body, Entry, Scan, Source, steady};
use fastcdc::v2020::StreamCDC;
use tonic::Code;

use super::{
    MOST_SKIPPED_NAMED,
    chunks::{Chunk, ChunkWriter, Chunks},
    manifest::{Node, Reader, Writer},
};
use crate::meter::Progress;

// These decide where files are cut, so changing them costs a full send.
const LEAST_CHUNK_BYTES: usize = 128 << 10;
const USUAL_CHUNK_BYTES: usize = 512 << 10;
const MOST_CHUNK_BYTES: usize = 2 << 20;

/// What a snapshot builds on.
#[derive(Default)]
pub struct Basis {
    /// The last manifest's pages.
    pub pages: Vec<Chunk>,
    /// Files are read even if they have not changed since.
    pub rehash: bool,
    /// The mount points whose disks are away. Their files come from the last manifest or from nowhere.
    pub absent_disks: Vec<Vec<u8>>,
}

pub struct Taken {
    /// Of the new manifest.
    pub pages: Vec<Chunk>,
    pub result: SnapshotResult,
}

/// What came of reading one entry. A failure of the store is an error instead.
enum Reading {
    Read(Node),
    Unreadable(Fault),
}

struct Taker<'a> {
    root: &'a Path,
    scan: &'a Scan,
    chunks: &'a Chunks,
    basis: &'a Basis,
    progress: &'a Progress,
    previous: Reader<'a>,
    manifest: Writer,
    chunk_writer: ChunkWriter<'a>,
    result: SnapshotResult,
}

impl Taker<'_> {
    fn add(&mut self, node: Node) -> Result<()> {
        self.result.bytes += node.size();
        self.progress.add(1);
        self.manifest.add(node, &mut self.chunk_writer)
    }

    fn note_skipped(&mut self, path: &[u8], why: &Fault) {
        self.result.skipped_count += 1;
        if self.result.skipped.len() < MOST_SKIPPED_NAMED {
            self.result.skipped.push(format!("{}: {why}", Escaped(path)));
        }
    }

    /// Goes through the last manifest up to `end`, or to its end. The scan lacks these paths, and those that it could
    /// not look at are kept.
    fn carry_over_unseen(&mut self, end: Option<&[u8]>) -> Result<()> {
        while let Some(old) = self.previous.next_if(|path| end.is_none_or(|end| path < end))? {
            if self.scan.is_unknown(&old.path) && self.chunks.has_all(&old.chunks)? {
                self.add(old)?;
            } else if self.basis.absent_disks.iter().any(|disk| old.path.starts_with(disk)) {
                // A snapshot without it would have the targets delete theirs.
                return Err(Fault::corrupt(format!(
                    "{} is on a disk that is away, and its copy in the snapshots is damaged; mount the disk",
                    Escaped(&old.path)
                )));
            }
        }
        Ok(())
    }

    /// The node that the new manifest has for an entry, if any.
    fn node_for(&mut self, entry: &Entry) -> Result<Option<Node>> {
        let old = match self.previous.next_if(|path| *path == *entry.path)? {
            Some(old) if self.chunks.has_all(&old.chunks)? => Some(old),
            _ => None,
        };
        let is_unchanged = !self.basis.rehash && old.as_ref().is_some_and(|old| old.stamp == entry.stamp);
        // A directory that cannot be listed keeps the mode that its files were last seen under.
        if is_unchanged || (old.is_some() && self.scan.is_unknown(&entry.path)) {
            return Ok(old);
        }
        match self.read(entry)? {
            Reading::Read(node) => Ok(Some(node)),
            Reading::Unreadable(fault) if entry.path.is_empty() => Err(fault),
            Reading::Unreadable(fault) if fault.code == Code::NotFound && entry.kind != FileKind::Directory => Ok(None),
            Reading::Unreadable(fault) => {
                self.note_skipped(&entry.path, &fault);
                Ok(old)
            }
        }
    }

    fn read(&mut self, entry: &Entry) -> Result<Reading> {
        let path = self.root.join(OsStr::from_bytes(entry.path.strip_suffix(b"/").unwrap_or(&entry.path)));
        if entry.size < LEAST_CHUNK_BYTES as u64 {
            match Source::read(&path, entry.kind, Algorithm::Blake3, LEAST_CHUNK_BYTES as u64) {
                Ok(Source { attributes, stamp, body: Body::Memory(bytes), .. }) => {
                    self.progress.add(bytes.len() as u64);
                    let chunks = if bytes.is_empty() { Vec::new() } else { vec![self.chunk_writer.add(bytes)?] };
                    return Ok(Reading::Read(Node::new(&entry.path, entry.kind, attributes, stamp, chunks)));
                }
                // It has grown since the scan.
                Ok(_) => {}
                Err(fault) => return Ok(Reading::Unreadable(fault)),
            }
        }
        self.read_in_chunks(entry, &path)
    }

    fn read_in_chunks(&mut self, entry: &Entry, path: &Path) -> Result<Reading> {
        let mut store_failure = None;
        let read = steady(path, |file, size| {
            let content = self.progress.reading((&**file).take(size + 1));
            let mut chunks = Vec::new();
            let mut length = 0;
            for chunk in StreamCDC::new(content, LEAST_CHUNK_BYTES, USUAL_CHUNK_BYTES, MOST_CHUNK_BYTES) {
                let chunk = chunk.map_err(std::io::Error::from)?;
                length += chunk.length as u64;
                match self.chunk_writer.add(chunk.data.into()) {
                    Ok(stored) => chunks.push(stored),
                    Err(fault) => {
                        store_failure = Some(fault.clone());
                        return Err(fault);
                    }
                }
            }
            Ok((chunks, length))
        });
        if let Some(fault) = store_failure {
            return Err(fault);
        }
        Ok(match read {
            Ok((chunks, meta, stamp)) => {
                Reading::Read(Node::new(&entry.path, entry.kind, (&meta).into(), stamp, chunks))
            }
            Err(fault) => Reading::Unreadable(fault),
        })
    }
}

/// A file that cannot be read keeps the version that it has in the last manifest.
pub fn take(root: &Path, scan: &Scan, chunks: &Chunks, basis: Basis, progress: &Progress) -> Result<Taken> {
    let mut taker = Taker {
        root,
        scan,
        chunks,
        basis: &basis,
        progress,
        previous: Reader::new(chunks, basis.pages.clone()),
        manifest: Writer::default(),
        chunk_writer: chunks.writer(),
        result: SnapshotResult::default(),
    };
    for (path, why) in &scan.skipped {
        taker.note_skipped(path, why);
    }
    for entry in &scan.entries {
        taker.carry_over_unseen(Some(&entry.path))?;
        if let Some(node) = taker.node_for(entry)? {
            taker.add(node)?;
        }
    }
    taker.carry_over_unseen(None)?;
    let pages = taker.manifest.finish(&mut taker.chunk_writer)?;
    Ok(Taken { pages, result: taker.result })
}

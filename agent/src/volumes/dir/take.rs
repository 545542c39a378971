//! Takes a snapshot of a directory. Each file is as it was at one moment, and the tree as a whole is not. It blocks.

use std::{
    collections::{HashMap, HashSet},
    ffi::OsStr,
    io,
    os::unix::ffi::OsStrExt,
    path::Path,
};

use drover_blocks::PlainFile;
use drover_proto::{
    Algorithm, Fault, Result,
    v1::{FileKind, SnapshotResult},
};
use drover_text::Escaped;
use drover_tree::{Body, Entry, LeftOut, Scan, Source, Steady, side_by_side, steady};
use fastcdc::v2020::StreamCDC;
use tonic::Code;

use super::{
    MOST_SKIPPED_NAMED,
    chunks::{Chunk, ChunkWriter, Chunks},
    manifest::{Node, Reader, Recording, Writer},
};
use crate::meter::Progress;

// These decide where files are cut, so changing them costs a full send.
const LEAST_CHUNK_BYTES: usize = 128 << 10;
const USUAL_CHUNK_BYTES: usize = 512 << 10;
const MOST_CHUNK_BYTES: usize = 2 << 20;

/// The entries whose files are read side by side.
const ENTRIES_AT_A_TIME: usize = 4096;

/// What a snapshot builds on.
#[derive(Default)]
pub struct Basis {
    /// The last manifest's pages.
    pub pages: Vec<Chunk>,
    /// Files are read even if they have not changed since.
    pub rehash: bool,
    /// The mount points whose disks are away. Their files come from the last manifest or from nowhere.
    pub absent_disks: Vec<Vec<u8>>,
    pub recording: Recording,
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

/// One path of the new manifest, before its file has been read.
struct Planned<'a> {
    /// `None` if the scan lacks the path.
    entry: Option<&'a Entry>,
    /// Its node in the last manifest, if that is of any use.
    old: Option<Node>,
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
    left_out: LeftOut,
    /// For each group of hard links, the node of the name that has been read.
    read_links: HashMap<u64, Node>,
}

impl<'a> Taker<'a> {
    fn add(&mut self, node: Node) -> Result<()> {
        self.result.bytes += node.size();
        self.left_out.xattrs += u64::from(node.lacks_xattrs);
        self.left_out.acls += u64::from(node.lacks_acl);
        if let Some(why) = node.why_incomplete() {
            self.note_skipped(&node.path, &why);
        }
        self.progress.add(1);
        self.manifest.add(node, &self.chunk_writer)
    }

    fn note_skipped(&mut self, path: &[u8], why: &Fault) {
        self.result.skipped_count += 1;
        if self.result.skipped.len() < MOST_SKIPPED_NAMED {
            self.result.skipped.push(format!("{}: {why}", Escaped(path)));
        }
    }

    /// Goes through the last manifest up to `end`, or to its end. The scan lacks these paths, and those that it has
    /// not looked at are kept.
    fn plan_unseen(&mut self, end: Option<&[u8]>, planned: &mut Vec<Planned<'a>>) -> Result<()> {
        while let Some(old) = self.previous.next_if(|path| end.is_none_or(|end| path < end))? {
            if self.scan.spares_in_place(&old.path) && self.chunks.has_all(&old.chunks)? {
                planned.push(Planned { entry: None, old: Some(old) });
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

    /// Pairs entries with their old nodes. A node whose chunks are not all there is of no use.
    fn plan(&mut self, entries: &'a [Entry]) -> Result<Vec<Planned<'a>>> {
        let mut planned = Vec::with_capacity(entries.len());
        for entry in entries {
            self.plan_unseen(Some(&entry.path), &mut planned)?;
            planned.push(Planned { entry: Some(entry), old: self.previous.next_if(|path| *path == *entry.path)? });
        }
        let old_chunks: Vec<_> =
            planned.iter().flat_map(|path| &path.old).flat_map(|old| &old.chunks).copied().collect();
        let mut are_stored = self.chunks.has_each(&old_chunks)?.into_iter();
        for path in &mut planned {
            let count = path.old.as_ref().map_or(0, |old| old.chunks.len());
            let missing = are_stored.by_ref().take(count).filter(|is_stored| !is_stored).count();
            if missing > 0 && path.entry.is_some() {
                path.old = None;
            }
        }
        Ok(planned)
    }

    /// The entry, unless its old node will do.
    fn entry_to_read(&self, Planned { entry, old }: &Planned<'a>) -> Option<&'a Entry> {
        let entry = (*entry)?;
        let recording = self.basis.recording;
        let is_up_to_date = |old: &Node| {
            old.stamp == entry.stamp
                && old.recording() == recording
                && old.link_group == recording.link_group_of(entry)
                && old.why_incomplete().is_none()
        };
        let is_unchanged = !self.basis.rehash && old.as_ref().is_some_and(is_up_to_date);
        // A directory that cannot be listed keeps the mode that its files were last seen under.
        let keeps_old = is_unchanged || (old.is_some() && self.scan.is_unknown(&entry.path));
        (!keeps_old).then_some(entry)
    }

    /// Reads what has changed, and adds every path to the manifest.
    fn add_all(&mut self, planned: Vec<Planned<'a>>) -> Result<()> {
        let mut groups = HashSet::new();
        let is_first_link = |entry: &&Entry| {
            entry.link_group == 0
                || (!self.read_links.contains_key(&entry.link_group) && groups.insert(entry.link_group))
        };
        let to_read: Vec<_> =
            planned.iter().filter_map(|path| self.entry_to_read(path)).filter(is_first_link).collect();
        let readings = side_by_side(to_read.len(), |nth| self.read(to_read[nth]))?;
        let mut readings = to_read.into_iter().zip(readings).peekable();
        for path in planned {
            let mut reading = None;
            if let Some(entry) = self.entry_to_read(&path) {
                let own = readings.next_if(|(read, _)| read.path == entry.path).map(|(_, own)| own);
                reading = Some((entry, self.share_among_links(entry, own)?));
            }
            let node = match reading {
                None => path.old,
                Some((_, Reading::Read(node))) => Some(node),
                Some((entry, Reading::Unreadable(fault))) if entry.path.is_empty() => return Err(fault),
                Some((entry, Reading::Unreadable(fault))) => {
                    if fault.code == Code::NotFound && entry.kind != FileKind::Directory {
                        continue;
                    }
                    self.note_skipped(&entry.path, &fault);
                    path.old
                }
            };
            if let Some(node) = node {
                self.add(node)?;
            }
        }
        Ok(())
    }

    /// A file with hard links is read under its first name. `own` is what has been read under this one, if anything.
    fn share_among_links(&mut self, entry: &Entry, own: Option<Reading>) -> Result<Reading> {
        let first = self.read_links.get(&entry.link_group).filter(|first| first.stamp == entry.stamp);
        let reading = match (own, first) {
            (Some(own), _) => own,
            (None, Some(first)) => return Ok(Reading::Read(first.under_path(&entry.path))),
            (None, None) => self.read(entry)?,
        };
        if let Reading::Read(node) = &reading
            && entry.link_group != 0
        {
            self.read_links.insert(entry.link_group, node.clone());
        }
        Ok(reading)
    }

    fn read(&self, entry: &Entry) -> Result<Reading> {
        let path = self.root.join(OsStr::from_bytes(entry.path.strip_suffix(b"/").unwrap_or(&entry.path)));
        if entry.size < LEAST_CHUNK_BYTES as u64 {
            match Source::read(&path, entry.kind, Algorithm::Blake3, LEAST_CHUNK_BYTES as u64) {
                Ok(Source { digest, attributes, stamp, body: Body::Memory(bytes), .. }) => {
                    self.progress.add(bytes.len() as u64);
                    let chunks =
                        if bytes.is_empty() { Vec::new() } else { vec![self.chunk_writer.add_hashed(digest, bytes)?] };
                    return Ok(Reading::Read(Node::new(entry, self.basis.recording, attributes, stamp, chunks)));
                }
                // It has grown since the scan.
                Ok(_) => {}
                Err(fault) => return Ok(Reading::Unreadable(fault)),
            }
        }
        self.read_in_chunks(entry, &path)
    }

    fn read_in_chunks(&self, entry: &Entry, path: &Path) -> Result<Reading> {
        let mut store_failure = None;
        let read = steady(path, |file, size| {
            let content = self.progress.reading(PlainFile::new(file.clone(), size)?.into_reader());
            let mut chunks = Vec::new();
            let mut length = 0;
            for chunk in StreamCDC::new(content, LEAST_CHUNK_BYTES, USUAL_CHUNK_BYTES, MOST_CHUNK_BYTES) {
                let chunk = match chunk.map_err(io::Error::from) {
                    // It has shrunk, which its length will show.
                    Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => break,
                    other => other?,
                };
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
            Ok(Steady { value: chunks, attributes, stamp, .. }) => {
                Reading::Read(Node::new(entry, self.basis.recording, attributes, stamp, chunks))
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
        left_out: LeftOut::default(),
        read_links: HashMap::new(),
    };
    for (path, why) in &scan.skipped {
        taker.note_skipped(path, why);
    }
    for entries in scan.entries.chunks(ENTRIES_AT_A_TIME) {
        let planned = taker.plan(entries)?;
        taker.add_all(planned)?;
    }
    let mut rest = Vec::new();
    taker.plan_unseen(None, &mut rest)?;
    taker.add_all(rest)?;
    let pages = taker.manifest.finish(&taker.chunk_writer)?;
    if basis.recording == Recording::Plain {
        taker.left_out.hard_links = scan.further_links();
    }
    Ok(Taken { pages, result: SnapshotResult { left_out: taker.left_out.to_string(), ..taker.result } })
}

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
    SKIPPED_SHOWN,
    chunks::{Chunk, Chunks, Intake},
    manifest::{Node, Reader, Writer},
};
use crate::meter::Progress;

/// The least, the usual and the largest chunk. They decide where files are cut, so changing them costs a full send.
const CHUNK_BYTES: (usize, usize, usize) = (128 << 10, 512 << 10, 2 << 20);

/// Reads one entry. The inner error is the file's own, and the outer one the store's.
fn read(root: &Path, entry: &Entry, intake: &mut Intake, progress: &Progress) -> Result<Result<Node>> {
    let path = root.join(OsStr::from_bytes(entry.path.strip_suffix(b"/").unwrap_or(&entry.path)));
    let (least, usual, most) = CHUNK_BYTES;
    if entry.size < least as u64 {
        match Source::read(&path, entry.kind, Algorithm::Blake3, least as u64) {
            Ok(Source { attributes, stamp, body: Body::Memory(bytes), .. }) => {
                progress.add(bytes.len() as u64);
                let chunks = if bytes.is_empty() { Vec::new() } else { vec![intake.add(bytes)?] };
                return Ok(Ok(Node::new(&entry.path, entry.kind, attributes, stamp, chunks)));
            }
            Ok(_grown) => {}
            Err(fault) => return Ok(Err(fault)),
        }
    }
    let mut store_failure = None;
    let cut = steady(&path, |file, size| {
        let (mut chunks, mut length) = (Vec::new(), 0);
        for chunk in StreamCDC::new(progress.reading((&**file).take(size + 1)), least, usual, most) {
            let chunk = chunk.map_err(std::io::Error::from)?;
            length += chunk.length as u64;
            chunks.push(intake.add(chunk.data.into()).inspect_err(|fault| store_failure = Some(fault.clone()))?);
        }
        Ok((chunks, length))
    });
    store_failure.map_or(
        Ok(cut.map(|(chunks, meta, stamp)| Node::new(&entry.path, entry.kind, (&meta).into(), stamp, chunks))),
        Err,
    )
}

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

/// Returns the new manifest's pages. A file that cannot be read keeps the version that it has in the last one.
pub fn take(
    root: &Path,
    scan: &Scan,
    chunks: &Chunks,
    basis: Basis,
    progress: &Progress,
) -> Result<(Vec<Chunk>, SnapshotResult)> {
    let Basis { pages, rehash, absent_disks } = basis;
    let mut previous = Reader::new(chunks, pages);
    let mut writer = Writer::default();
    let mut intake = chunks.intake();
    let mut result = SnapshotResult::default();
    let mut skipped: Vec<(Vec<u8>, Fault)> = scan.skipped.clone();
    let mut keep = |node: Node, intake: &mut Intake| {
        result.bytes += node.size();
        progress.add(1);
        writer.add(node, intake)
    };

    for entry in scan.entries.iter().map(Some).chain([None]) {
        while let Some(old) = previous.next_if(|path| entry.is_none_or(|entry| *path < *entry.path))? {
            if scan.is_unknown(&old.path) && chunks.has_all(&old.chunks)? {
                keep(old, &mut intake)?;
            } else if absent_disks.iter().any(|disk| old.path.starts_with(disk)) {
                // A snapshot without it would have the targets delete theirs.
                return Err(Fault::corrupt(format!(
                    "{} is on a disk that is away, and its copy in the snapshots is damaged; mount the disk",
                    Escaped(&old.path)
                )));
            }
        }
        let Some(entry) = entry else { break };
        let old = match previous.next_if(|path| *path == *entry.path)? {
            Some(old) if chunks.has_all(&old.chunks)? => Some(old),
            _ => None,
        };
        let node = match old {
            Some(old) if old.stamp == entry.stamp && !rehash => Some(old),
            // A directory that cannot be listed keeps the mode that its files were last seen under.
            Some(old) if scan.is_unknown(&entry.path) => Some(old),
            _ => match read(root, entry, &mut intake, progress)? {
                Ok(node) => Some(node),
                Err(fault) if entry.path.is_empty() => return Err(fault),
                Err(fault) if fault.code == Code::NotFound && entry.kind != FileKind::Directory => None,
                Err(fault) => {
                    skipped.push((entry.path.to_vec(), fault));
                    old
                }
            },
        };
        node.map_or(Ok(()), |node| keep(node, &mut intake))?;
    }
    result.skipped_count = skipped.len() as u64;
    result.skipped =
        skipped.iter().take(SKIPPED_SHOWN).map(|(path, why)| format!("{}: {why}", Escaped(path))).collect();
    Ok((writer.finish(&mut intake)?, result))
}

//! Lists a tree in the order of the catalogue's names.

use std::{
    collections::BTreeSet,
    ffi::OsStr,
    fs::{self, Metadata},
    io,
    os::unix::{ffi::OsStrExt, fs::MetadataExt},
    path::{Path, PathBuf},
};

use drover_proto::{Context, Fault, Result, v1::FileKind};
use drover_text::Escaped;

use crate::{
    absence::{Substance, is_at_or_below, is_mount_point},
    excludes::Excludes,
    metadata::{kind_of, stamp_of},
    threads::side_by_side,
};

/// The most directories that are listed in one round.
const DIRECTORIES_PER_ROUND: usize = 256;

pub struct Entry {
    /// Relative to the root, which is the empty path. A directory's ends in a slash.
    pub path: Box<[u8]>,
    pub kind: FileKind,
    pub size: u64,
    pub stamp: u64,
    pub mode: u16,
    pub is_mount_point: bool,
}

#[derive(Default)]
pub struct Scan {
    /// In byte order.
    pub entries: Vec<Entry>,
    /// What could not be listed or stored, and why.
    pub skipped: Vec<(Vec<u8>, Fault)>,
}

/// `place` is where `path` is on this host.
fn entry(path: &[u8], meta: &Metadata, place: impl FnOnce() -> PathBuf) -> Result<Entry> {
    let kind = kind_of(meta).ok_or_else(|| Fault::invalid("it is a socket, pipe or device, which cannot be stored"))?;
    let is_directory = kind == FileKind::Directory;
    let path = [path, if is_directory && !path.is_empty() { b"/" } else { b"" }].concat();
    Ok(Entry {
        path: path.into(),
        kind,
        size: if is_directory { 0 } else { meta.len() },
        stamp: stamp_of(meta),
        mode: (meta.mode() & 0o7777) as u16,
        is_mount_point: is_directory && is_mount_point(&place()),
    })
}

fn children(root: &Path, parent: &[u8], excludes: &Excludes) -> io::Result<Scan> {
    let mut found = Scan::default();
    for child in fs::read_dir(root.join(OsStr::from_bytes(parent)))? {
        let child = child?;
        let path = [parent, child.file_name().as_bytes()].concat();
        let slash: &[u8] = if child.file_type().is_ok_and(|kind| kind.is_dir()) { b"/" } else { b"" };
        if excludes.matches(&[&path, slash].concat()) {
            continue;
        }
        let listed = match child.metadata() {
            Ok(meta) => entry(&path, &meta, || child.path()),
            Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
            Err(error) => Err(error.into()),
        };
        match listed {
            Ok(entry) => found.entries.push(entry),
            Err(fault) => found.skipped.push((path, fault)),
        }
    }
    found.entries.sort_unstable_by(|a, b| a.path.cmp(&b.path));
    Ok(found)
}

/// The entries of a directory below the root. One that cannot be listed is skipped.
fn children_or_skip(root: &Path, parent: &[u8], excludes: &Excludes) -> Scan {
    children(root, parent, excludes).unwrap_or_else(|error| Scan {
        entries: Vec::new(),
        skipped: vec![(parent.strip_suffix(b"/").unwrap_or_default().into(), error.into())],
    })
}

impl Entry {
    /// What is at `path` now. Only the root, which is the empty path, may be reached through a symlink.
    pub fn at(root: &Path, path: &[u8]) -> Result<Self> {
        match path.strip_suffix(b"/").unwrap_or(path) {
            b"" => entry(b"", &fs::metadata(root).about(Escaped::path(root))?, || root.into()),
            bare => {
                let place = root.join(OsStr::from_bytes(bare));
                entry(bare, &place.symlink_metadata()?, || place)
            }
        }
    }
}

/// Lists the directory `root`. Symlinks below it are listed and not followed.
pub fn scan(root: &Path, excludes: &Excludes) -> Result<Scan> {
    let mut scan = Scan { entries: vec![Entry::at(root, b"")?], skipped: Vec::new() };
    let mut found = Vec::new();
    if scan.entries[0].kind == FileKind::Directory {
        found.push(children(root, b"", excludes).about(Escaped::path(root))?);
    }
    let mut visited = 1;
    while !found.is_empty() {
        for Scan { entries, skipped } in found {
            scan.entries.extend(entries);
            scan.skipped.extend(skipped);
        }
        let mut parents = Vec::new();
        while parents.len() < DIRECTORIES_PER_ROUND
            && let Some(entry) = scan.entries.get(visited)
        {
            visited += 1;
            if entry.kind == FileKind::Directory {
                parents.push(&*entry.path);
            }
        }
        found = side_by_side(parents.len(), |at| Result::<_>::Ok(children_or_skip(root, parents[at], excludes)))?;
    }
    scan.sort();
    scan.skipped.sort_by(|(a, _), (b, _)| a.cmp(b));

    let mount_points = scan.entries.iter().filter(|entry| entry.is_mount_point).map(|entry| entry.path.to_vec());
    for path in mount_points.collect::<Vec<_>>() {
        if !is_mount_point(&root.join(OsStr::from_bytes(&path))) {
            let why = Fault::aborted("it was unmounted while it was being listed");
            match path.strip_suffix(b"/") {
                Some(bare) => scan.leave_out(bare.into(), why),
                None => return Err(why.about(Escaped::path(root))),
            }
        }
    }
    Ok(scan)
}

impl Scan {
    /// The entries come in long runs that are in order, which the stable sort only merges.
    fn sort(&mut self) {
        self.entries.sort_by(|a, b| a.path.cmp(&b.path));
    }

    /// Applies the caller's own changes to the scan. A new scan would also pick up the changes of others.
    pub fn amend(&mut self, removed: &BTreeSet<Vec<u8>>, mut written: Vec<Entry>) {
        self.entries.retain(|entry| !removed.contains(&*entry.path));
        // The written entries go first, so that they replace older ones with the same path.
        written.append(&mut self.entries);
        self.entries = written;
        self.sort();
        self.entries.dedup_by(|later, first| later.path == first.path);
    }

    pub fn entry(&self, path: &[u8]) -> Option<&Entry> {
        self.entries.binary_search_by(|entry| (*entry.path).cmp(path)).ok().map(|at| &self.entries[at])
    }

    pub fn has(&self, path: &[u8]) -> bool {
        self.entry(path).is_some()
    }

    /// Forgets what is at or below `path`, which has no final slash, and counts it as skipped.
    pub fn leave_out(&mut self, path: Vec<u8>, why: Fault) {
        self.entries.retain(|entry| !is_at_or_below(&entry.path, &path));
        self.skipped.retain(|(other, _)| !is_at_or_below(other, &path));
        let at = self.skipped.partition_point(|(other, _)| *other < path);
        self.skipped.insert(at, (path, why));
    }

    /// Whether a path, or a directory above it, was skipped, so that its absence means nothing.
    pub fn is_unknown(&self, path: &[u8]) -> bool {
        let skipped = |path: &[u8]| self.skipped.binary_search_by(|(other, _)| (**other).cmp(path)).is_ok();
        skipped(path) || (0..path.len()).any(|end| path[end] == b'/' && skipped(&path[..end]))
    }

    /// The greatest substance of any entry. A tree that has lost an entry of more substance than this has, in effect,
    /// lost all its files.
    pub fn substance(&self) -> Substance {
        let substances = self.entries.iter().map(|entry| Substance::of(&entry.path, entry.kind, entry.size));
        substances.max().unwrap_or_default()
    }

    /// Checks a path that used to be a mount point. If its disk is away, this returns the directory to leave alone,
    /// without a final slash. That is usually `path`. Some systems remove mount points, and then it is the outermost
    /// directory above `path` that is gone too.
    pub fn absent_disk(&self, path: &[u8]) -> Option<Vec<u8>> {
        if self.is_unknown(path) || self.entry(path).is_some_and(|entry| entry.is_mount_point) {
            return None;
        }
        let mut slashes = (0..path.len()).filter(|index| path[*index] == b'/');
        let end = slashes.find(|slash| !self.has(&path[..=*slash])).unwrap_or(path.len().saturating_sub(1));
        Some(path[..end].into())
    }
}

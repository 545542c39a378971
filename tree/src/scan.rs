//! Lists a tree in the order of the catalogue's names.

use std::{
    collections::BTreeSet,
    ffi::OsStr,
    fs::{self, Metadata},
    io,
    os::unix::ffi::OsStrExt,
    path::Path,
};

use drover_proto::{
    Context, Fault, Result,
    text::{Escaped, quoted},
    v1::FileKind,
};
use globset::{GlobBuilder, GlobSet, GlobSetBuilder};

use crate::{kind_of, side_by_side, stamp_of};

/// Directories that are listed side by side.
const DIRECTORIES: usize = 256;

pub struct Entry {
    /// Relative to the root, which is the empty path. A directory's ends in a slash.
    pub path: Box<[u8]>,
    pub kind: FileKind,
    pub size: u64,
    pub stamp: u64,
}

#[derive(Default)]
pub struct Scan {
    /// In byte order.
    pub entries: Vec<Entry>,
    /// What could not be listed or stored, and why.
    pub skipped: Vec<(Vec<u8>, Fault)>,
}

/// Patterns as rsync and git have them: one without a slash matches a name at any depth, one that begins with a
/// slash matches from the root, and one that ends with a slash matches only directories.
#[derive(Clone, Default)]
pub struct Excludes {
    any: GlobSet,
    directories: GlobSet,
}

impl Excludes {
    pub fn new(patterns: &[String]) -> Result<Self> {
        let wrong = |error: globset::Error| {
            Fault::invalid(format!("{} is not a pattern: {}", quoted(error.glob().unwrap_or("")), error.kind()))
        };
        let (mut any, mut directories) = (GlobSetBuilder::new(), GlobSetBuilder::new());
        for pattern in patterns {
            let bare = pattern.trim_end_matches('/');
            let anchored =
                bare.strip_prefix('/').or(bare.strip_prefix("./")).map_or_else(|| format!("**/{bare}"), String::from);
            let set = if pattern.ends_with('/') { &mut directories } else { &mut any };
            set.add(GlobBuilder::new(&anchored).literal_separator(true).build().map_err(wrong)?);
        }
        Ok(Self { any: any.build().map_err(wrong)?, directories: directories.build().map_err(wrong)? })
    }

    fn matches(&self, path: &[u8]) -> bool {
        let bare = Path::new(OsStr::from_bytes(path.strip_suffix(b"/").unwrap_or(path)));
        !path.is_empty() && (self.any.is_match(bare) || (path.ends_with(b"/") && self.directories.is_match(bare)))
    }

    /// Whether a path is excluded, or lies in a directory that is.
    pub fn covers(&self, path: &[u8]) -> bool {
        self.matches(path) || (0..path.len()).any(|end| path[end] == b'/' && self.matches(&path[..=end]))
    }
}

fn entry(path: &[u8], meta: &Metadata) -> Result<Entry> {
    let kind = kind_of(meta).ok_or_else(|| Fault::invalid("it is a socket, pipe or device, which cannot be stored"))?;
    let is_directory = kind == FileKind::Directory;
    let path = [path, if is_directory && !path.is_empty() { b"/" } else { b"" }].concat();
    Ok(Entry { path: path.into(), kind, size: if is_directory { 0 } else { meta.len() }, stamp: stamp_of(meta) })
}

fn children(root: &Path, parent: &[u8], excludes: &Excludes) -> io::Result<Scan> {
    let mut found = Scan::default();
    for child in fs::read_dir(root.join(OsStr::from_bytes(parent)))? {
        let child = child?;
        let path = [parent, child.file_name().as_bytes()].concat();
        match child.metadata() {
            _ if excludes.matches(&path) => {}
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            meta => match meta.map_err(Fault::from).and_then(|meta| entry(&path, &meta)) {
                Ok(entry) => found.entries.extend((!excludes.matches(&entry.path)).then_some(entry)),
                Err(fault) => found.skipped.push((path, fault)),
            },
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
            b"" => entry(b"", &fs::metadata(root).about(Escaped::path(root))?),
            bare => entry(bare, &fs::symlink_metadata(root.join(OsStr::from_bytes(bare)))?),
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
        let unvisited = scan.entries.iter().enumerate().skip(visited);
        let directories = unvisited.filter(|(_, entry)| entry.kind == FileKind::Directory).take(DIRECTORIES);
        let parents: Vec<_> = directories.inspect(|(at, _)| visited = at + 1).map(|(_, entry)| &*entry.path).collect();
        found = side_by_side(parents.len(), |at| Result::<_>::Ok(children_or_skip(root, parents[at], excludes)))?;
    }
    scan.sort();
    scan.skipped.sort_by(|a, b| a.0.cmp(&b.0));
    Ok(scan)
}

impl Scan {
    /// The entries come in long runs that are in order, which the stable sort only merges.
    fn sort(&mut self) {
        self.entries.sort_by(|a, b| a.path.cmp(&b.path));
    }

    /// Brings it up to date with the caller's own changes. Unlike a new scan, it takes in nobody else's.
    pub fn amend(&mut self, removed: &BTreeSet<Vec<u8>>, mut written: Vec<Entry>) {
        self.entries.retain(|entry| !removed.contains(&*entry.path));
        // Of two with one path, the first stays.
        written.append(&mut self.entries);
        self.entries = written;
        self.sort();
        self.entries.dedup_by(|later, first| later.path == first.path);
    }

    pub fn has(&self, path: &[u8]) -> bool {
        self.entries.binary_search_by(|entry| (*entry.path).cmp(path)).is_ok()
    }

    /// Whether a path, or a directory above it, was skipped, so that its absence means nothing.
    pub fn is_unknown(&self, path: &[u8]) -> bool {
        let skipped = |path: &[u8]| self.skipped.binary_search_by(|(other, _)| (**other).cmp(path)).is_ok();
        skipped(path) || (0..path.len()).any(|end| path[end] == b'/' && skipped(&path[..end]))
    }
}

//! Lists a tree in the order of the catalogue's names.

use std::{
    collections::{BTreeSet, HashMap},
    ffi::OsStr,
    fs::{self, Metadata},
    io,
    os::unix::{ffi::OsStrExt, fs::MetadataExt},
    path::{Path, PathBuf},
};

use drover_proto::{Context, Fault, Result, short_hash, v1::FileKind};
use drover_text::Escaped;

use crate::{
    absence::{Substance, is_mount_point},
    choice::Choice,
    metadata::{kind_of, stamp_of},
    paths::{directories_above, is_at_or_below},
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
    /// For a file with hard links, a hash of the first of its paths in the scan. Otherwise 0.
    pub link_group: u64,
}

#[derive(Default)]
pub struct Scan {
    /// In byte order.
    pub entries: Vec<Entry>,
    /// What could not be listed or stored, and why.
    pub skipped: Vec<(Vec<u8>, Fault)>,
    /// The directories on other file systems that were not entered.
    unentered: BTreeSet<Box<[u8]>>,
    /// The directories in which something is excluded.
    with_exclusions: BTreeSet<Box<[u8]>>,
    choice: Choice,
}

/// What all directories of one scan are listed with.
struct Lister<'a> {
    root: &'a Path,
    root_device: u64,
    choice: &'a Choice,
}

/// `place` is where `path` is on this host. Its `link_group` stands for the inode so far.
fn entry(path: &[u8], meta: &Metadata, place: impl FnOnce() -> PathBuf) -> Entry {
    let kind = kind_of(meta);
    let is_directory = kind == FileKind::Directory;
    let path = [path, if is_directory && !path.is_empty() { b"/" } else { b"" }].concat();
    let has_links = !is_directory && meta.nlink() > 1;
    Entry {
        path: path.into(),
        kind,
        size: if is_directory || kind.is_special() { 0 } else { meta.len() },
        stamp: stamp_of(meta),
        mode: (meta.mode() & 0o7777) as u16,
        is_mount_point: is_directory && is_mount_point(&place()),
        link_group: if has_links { short_hash(&[&meta.dev().to_le_bytes(), &meta.ino().to_le_bytes()]) } else { 0 },
    }
}

impl Lister<'_> {
    fn children(&self, parent: &[u8]) -> io::Result<Scan> {
        let mut found = Scan::default();
        for child in fs::read_dir(self.root.join(OsStr::from_bytes(parent)))? {
            let child = child?;
            let path = [parent, child.file_name().as_bytes()].concat();
            if parent.is_empty() && self.choice.only_at_top.as_ref().is_some_and(|names| !names.contains(&path)) {
                continue;
            }
            let slash: &[u8] = if child.file_type().is_ok_and(|kind| kind.is_dir()) { b"/" } else { b"" };
            if self.choice.excludes.matches(&[&path, slash].concat()) {
                found.with_exclusions.insert(parent.into());
                continue;
            }
            match child.metadata() {
                Ok(meta) if kind_of(&meta).is_special() && !self.choice.special_files => {
                    found.skipped.push((path, Fault::invalid("it is a socket, pipe or device, which only -a takes")));
                }
                Ok(meta) => {
                    let entry = entry(&path, &meta, || child.path());
                    if self.choice.one_file_system && meta.is_dir() && meta.dev() != self.root_device {
                        found.unentered.insert(entry.path.clone());
                    }
                    found.entries.push(entry);
                }
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => found.skipped.push((path, error.into())),
            }
        }
        found.entries.sort_unstable_by(|a, b| a.path.cmp(&b.path));
        Ok(found)
    }

    /// The entries of a directory below the root. One that cannot be listed is skipped.
    fn children_or_skip(&self, parent: &[u8]) -> Scan {
        self.children(parent).unwrap_or_else(|error| Scan {
            skipped: vec![(parent.strip_suffix(b"/").unwrap_or_default().into(), error.into())],
            ..Scan::default()
        })
    }
}

impl Entry {
    /// What is at `path` now, in no group of links. Only the root, which is the empty path, may be reached through a
    /// symlink.
    pub fn at(root: &Path, path: &[u8]) -> Result<Self> {
        let found = match path.strip_suffix(b"/").unwrap_or(path) {
            b"" => entry(b"", &fs::metadata(root).about(Escaped::path(root))?, || root.into()),
            bare => {
                let place = root.join(OsStr::from_bytes(bare));
                entry(bare, &place.symlink_metadata()?, || place)
            }
        };
        Ok(Self { link_group: 0, ..found })
    }
}

/// Lists the directory `root`. Symlinks below it are listed and not followed.
pub fn scan(root: &Path, choice: &Choice) -> Result<Scan> {
    let mut scan = Scan { entries: vec![Entry::at(root, b"")?], choice: choice.clone(), ..Scan::default() };
    let lister = Lister { root, root_device: root.metadata().about(Escaped::path(root))?.dev(), choice };
    let mut found = Vec::new();
    if scan.entries[0].kind == FileKind::Directory {
        found.push(lister.children(b"").about(Escaped::path(root))?);
    }
    let mut visited = 1;
    while !found.is_empty() {
        for Scan { entries, skipped, unentered, with_exclusions, .. } in found {
            scan.with_exclusions.extend(with_exclusions);
            scan.unentered.extend(unentered);
            scan.entries.extend(entries);
            scan.skipped.extend(skipped);
        }
        let mut parents = Vec::new();
        while parents.len() < DIRECTORIES_PER_ROUND
            && let Some(entry) = scan.entries.get(visited)
        {
            visited += 1;
            if entry.kind == FileKind::Directory && !scan.unentered.contains(&entry.path) {
                parents.push(&*entry.path);
            }
        }
        found = side_by_side(parents.len(), |at| Result::<_>::Ok(lister.children_or_skip(parents[at])))?;
    }
    scan.sort();
    scan.name_link_groups();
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

    /// Inode numbers change when a tree moves to another disk, and paths do not.
    fn name_link_groups(&mut self) {
        let mut by_inode = HashMap::new();
        for entry in self.entries.iter_mut().filter(|entry| entry.link_group != 0) {
            entry.link_group = *by_inode.entry(entry.link_group).or_insert_with(|| short_hash(&[&entry.path]));
        }
    }

    /// Whether a path is, or lies in, a directory of another file system that was not entered.
    pub fn is_on_other_file_system(&self, path: &[u8]) -> bool {
        !self.unentered.is_empty()
            && (0..path.len()).any(|end| path[end] == b'/' && self.unentered.contains(&path[..=end]))
    }

    /// Whether the choice of files has kept the scan from looking at a path, or into it.
    pub fn passes_over(&self, path: &[u8]) -> bool {
        self.is_on_other_file_system(path) || self.choice.excludes.covers(path)
    }

    /// Whether a copy of a path must stay, although the scan lacks that path.
    pub fn spares(&self, path: &[u8]) -> bool {
        self.is_unknown(path)
            || self.is_on_other_file_system(path)
            || (!self.choice.delete_excluded && self.choice.excludes.covers(path))
    }

    /// The same for a copy that needs its directories: an excluded path goes with the directory that it was in, and
    /// gives way to a file of the other kind.
    pub fn spares_in_place(&self, path: &[u8]) -> bool {
        if !self.spares(path) {
            return false;
        }
        let Some(top) = self.choice.excludes.outermost(path) else { return true };
        let bare = top.strip_suffix(b"/").unwrap_or(top);
        let parent = directories_above(top).next().unwrap_or_default();
        let is_replaced = self.has(bare) || self.has(&[bare, b"/"].concat());
        !is_replaced && (self.has(parent) || self.is_unknown(parent) || self.is_on_other_file_system(parent))
    }

    /// The directories that have, at any depth, something that the scan has not looked at.
    pub fn directories_with_unseen(&self) -> BTreeSet<&[u8]> {
        let mut directories: BTreeSet<&[u8]> = self.with_exclusions.iter().map(|path| &**path).collect();
        let unseen = self.with_exclusions.iter().chain(&self.unentered).map(|path| &**path);
        directories.extend(unseen.chain(self.skipped.iter().map(|(path, _)| &**path)).flat_map(directories_above));
        directories
    }

    /// How many of its names are further hard links of a file.
    pub fn further_links(&self) -> u64 {
        let groups = self.entries.iter().map(|entry| entry.link_group).filter(|group| *group != 0);
        (groups.clone().count() - groups.collect::<BTreeSet<_>>().len()) as u64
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
        let is_mounted = self.entry(path).is_some_and(|entry| entry.is_mount_point);
        if is_mounted || self.is_unknown(path) || self.passes_over(path) {
            return None;
        }
        let mut slashes = (0..path.len()).filter(|index| path[*index] == b'/');
        let end = slashes.find(|slash| !self.has(&path[..=*slash])).unwrap_or(path.len().saturating_sub(1));
        Some(path[..end].into())
    }
}

//! Compares a tree with its dataset. Both are in byte order, so one pass over each will do.

use std::{os::unix::ffi::OsStrExt, path::Path, sync::Arc};

use bytes::Bytes;
use drover_proto::{Result, short_hash, v1::FileSpec};
use drover_tree::{Entry, Scan, Substance, is_at_or_below};
use futures::{TryStreamExt, stream::BoxStream};
use tonic::Code;

use super::{local::Current, options::PutOptions};

/// An entry that is new, or may have changed.
pub struct Changed {
    /// Its position in the scan.
    index: u32,
    pub current: Option<Arc<Current>>,
    /// It is unchanged, but its owners or its links are not recorded as they are.
    pub only_posix_differs: bool,
}

impl Changed {
    fn new(index: u32) -> Self {
        Self { index, current: None, only_posix_differs: false }
    }

    pub fn entry<'a>(&self, scan: &'a Scan) -> &'a Entry {
        &scan.entries[self.index as usize]
    }
}

#[derive(Default)]
pub struct Diff {
    pub changed: Vec<Changed>,
    /// With `delete`: names that the tree no longer has.
    pub gone: Vec<Bytes>,
    /// With `delete`: such names that must go first, because a file has become a directory or the reverse.
    pub in_the_way: Vec<Bytes>,
    /// The greatest substance among the names that the tree no longer has, with or without `delete`.
    pub lost: Substance,
    /// Without `force`: the paths whose disks are away. The empty path is the root. Nothing at or below one is among
    /// what is changed or gone.
    pub absent: Vec<Vec<u8>>,
    /// With `delete`: files that stand in the place of a directory whose excluded files are spared. Neither changes.
    pub blocked: Vec<Vec<u8>>,
    /// With `force` and without `delete`: mount points that the tree no longer has, as plain directories.
    pub former_mount_points: Vec<FileSpec>,
}

/// Tells the mount points of one tree from those of another that is put under the same name.
#[derive(Clone, Copy)]
pub struct TreeMark(u64);

impl TreeMark {
    pub fn of(root: &Path) -> Self {
        Self(short_hash(&[root.as_os_str().as_bytes()]))
    }

    /// What the catalogue gets as the entry's `mounted_in`. A disk that is not entered keeps the mark that it has.
    pub fn on(self, scan: &Scan, entry: &Entry, stored: u64) -> u64 {
        if scan.is_on_other_file_system(&entry.path) {
            return stored;
        }
        if entry.is_mount_point { self.0 } else { 0 }
    }
}

/// What the catalogue gets as the entry's `link_group`. It differs from that of the same path in another dataset.
pub fn link_group(prefix: &[u8], entry: &Entry) -> u64 {
    if entry.link_group == 0 { 0 } else { short_hash(&[prefix, &entry.link_group.to_le_bytes()]) }
}

pub async fn compare(
    scan: &Scan,
    mark: TreeMark,
    prefix: &[u8],
    mut listing: BoxStream<'static, Result<FileSpec>>,
    options: &PutOptions,
) -> Result<Diff> {
    let mut diff = Diff::default();
    let mut local = (0..).zip(&scan.entries).peekable();
    loop {
        let spec = match listing.try_next().await {
            Ok(Some(spec)) => spec,
            Ok(None) => break,
            Err(fault) if fault.code == Code::NotFound => break,
            Err(fault) => return Err(fault),
        };
        // A file that was attached from elsewhere is not the tree's.
        let Some(path) = spec.name.strip_prefix(prefix) else { continue };
        // If another tree put this mount point, its disk is expected only if this put would delete its files.
        let expects_disk = spec.mounted_in == mark.0 || (spec.mounted_in != 0 && options.delete);
        if expects_disk && !options.force && !diff.is_absent(path) {
            diff.absent.extend(scan.absent_disk(path));
        }
        while let Some((index, _)) = local.next_if(|(_, entry)| *entry.path < *path) {
            diff.changed.push(Changed::new(index));
        }
        if let Some((index, entry)) = local.next_if(|(_, entry)| *entry.path == *path) {
            let is_unchanged = !options.rehash
                && entry.stamp == spec.stamp
                && mark.on(scan, entry, spec.mounted_in) == spec.mounted_in;
            if !is_unchanged || spec.posix.is_none() || spec.link_group != link_group(prefix, entry) {
                let current = Some(Current::of(&spec, options));
                diff.changed.push(Changed { index, current, only_posix_differs: is_unchanged });
            }
        } else if scan.spares(path) {
            let file = file_above(scan, path)
                .filter(|file| options.delete && diff.blocked.last().is_none_or(|last| last != file));
            diff.blocked.extend(file.map(Vec::from));
        } else if !diff.is_absent(path) {
            diff.lost = diff.lost.max(Substance::of(path, spec.kind(), spec.size));
            if options.delete {
                diff.add_gone(scan, path, &spec.name);
            } else if expects_disk && !options.dry_run {
                diff.former_mount_points.push(FileSpec { mounted_in: 0, ..spec.clone() });
            }
        }
    }
    diff.changed.extend(local.map(|(index, _)| Changed::new(index)));
    diff.leave_out_what_must_stay(scan, prefix);
    Ok(diff)
}

/// The file of the scan that has the path of one of the directories in `path`.
fn file_above<'a>(scan: &Scan, path: &'a [u8]) -> Option<&'a [u8]> {
    (0..path.len()).filter(|end| path[*end] == b'/').map(|end| &path[..end]).find(|bare| scan.has(bare))
}

impl Diff {
    /// How many files are to be deleted. Directories do not count.
    pub fn deletions(&self) -> u64 {
        self.gone.iter().chain(&self.in_the_way).filter(|name| !name.ends_with(b"/")).count() as u64
    }

    fn is_absent(&self, path: &[u8]) -> bool {
        self.absent.iter().any(|top| is_at_or_below(path, top))
    }

    fn add_gone(&mut self, scan: &Scan, path: &[u8], name: &[u8]) {
        let is_now_a_directory = scan.has(&[path, b"/"].concat());
        let lies_below_a_file = file_above(scan, path).is_some();
        let list = if is_now_a_directory || lies_below_a_file { &mut self.in_the_way } else { &mut self.gone };
        // A copy, so that the whole page is not kept for it.
        list.push(Bytes::copy_from_slice(name));
    }

    /// Leaves out everything at or below what is absent or blocked. Files in a bare mount point must not replace
    /// those on its disk.
    fn leave_out_what_must_stay(&mut self, scan: &Scan, prefix: &[u8]) {
        for top in self.absent.iter().chain(&self.blocked) {
            self.changed.retain(|changed| !is_at_or_below(&changed.entry(scan).path, top));
            self.gone.retain(|name| !is_at_or_below(&name[prefix.len()..], top));
            self.in_the_way.retain(|name| !is_at_or_below(&name[prefix.len()..], top));
        }
    }
}

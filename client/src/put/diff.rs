//! Compares a tree with its dataset. Both are in byte order, so one pass over each will do.

use std::{os::unix::ffi::OsStrExt, path::Path};

use bytes::Bytes;
use drover_proto::{Algorithm, Digest, Result, v1::FileSpec};
use drover_tree::{Entry, Excludes, Scan, Substance, is_at_or_below};
use futures::{TryStreamExt, stream::BoxStream};
use tonic::Code;

use super::{local::Current, options::PutOptions};

/// An entry that is new, or may have changed.
pub struct Changed {
    /// Its position in the scan.
    index: u32,
    /// The box keeps a million new entries small.
    pub current: Option<Box<Current>>,
}

impl Changed {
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
    /// With `force` and without `delete`: mount points that the tree no longer has, as plain directories.
    pub former_mount_points: Vec<FileSpec>,
}

/// Tells the mount points of one tree from those of another that is put under the same name.
#[derive(Clone, Copy)]
pub struct TreeMark(u64);

impl TreeMark {
    pub fn of(root: &Path) -> Self {
        let digest = Digest::of(Algorithm::Blake3, root.as_os_str().as_bytes());
        Self(digest.hash().first_chunk().map_or(1, |bytes| u64::from_le_bytes(*bytes).max(1)))
    }

    /// What the catalogue gets as the entry's `mounted_in`.
    pub fn on(self, entry: &Entry) -> u64 {
        if entry.is_mount_point { self.0 } else { 0 }
    }
}

pub async fn compare(
    scan: &Scan,
    mark: TreeMark,
    prefix: &[u8],
    mut listing: BoxStream<'static, Result<FileSpec>>,
    excludes: &Excludes,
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
        if expects_disk && !options.force && !excludes.covers(path) && !diff.is_absent(path) {
            diff.absent.extend(scan.absent_disk(path));
        }
        while let Some((index, _)) = local.next_if(|(_, entry)| *entry.path < *path) {
            diff.changed.push(Changed { index, current: None });
        }
        if let Some((index, entry)) = local.next_if(|(_, entry)| *entry.path == *path) {
            if options.rehash || entry.stamp != spec.stamp || mark.on(entry) != spec.mounted_in {
                diff.changed.push(Changed { index, current: Current::of(&spec).map(Box::new) });
            }
        } else if !scan.is_unknown(path) && !excludes.covers(path) && !diff.is_absent(path) {
            diff.lost = diff.lost.max(Substance::of(path, spec.kind(), spec.size));
            if options.delete {
                diff.add_gone(scan, path, &spec.name);
            } else if expects_disk && !options.dry_run {
                diff.former_mount_points.push(FileSpec { mounted_in: 0, ..spec.clone() });
            }
        }
    }
    diff.changed.extend(local.map(|(index, _)| Changed { index, current: None }));
    diff.leave_out_absent_disks(scan, prefix);
    Ok(diff)
}

impl Diff {
    fn is_absent(&self, path: &[u8]) -> bool {
        self.absent.iter().any(|top| is_at_or_below(path, top))
    }

    fn add_gone(&mut self, scan: &Scan, path: &[u8], name: &[u8]) {
        let is_now_a_directory = scan.has(&[path, b"/"].concat());
        let lies_below_a_file = (0..path.len()).any(|end| path[end] == b'/' && scan.has(&path[..end]));
        let list = if is_now_a_directory || lies_below_a_file { &mut self.in_the_way } else { &mut self.gone };
        // A copy, so that the whole page is not kept for it.
        list.push(Bytes::copy_from_slice(name));
    }

    /// Leaves out everything at or below an absent disk. Files in its bare mount point must not replace those on the
    /// disk.
    fn leave_out_absent_disks(&mut self, scan: &Scan, prefix: &[u8]) {
        for top in &self.absent {
            self.changed.retain(|changed| !is_at_or_below(&changed.entry(scan).path, top));
            self.gone.retain(|name| !is_at_or_below(&name[prefix.len()..], top));
            self.in_the_way.retain(|name| !is_at_or_below(&name[prefix.len()..], top));
        }
    }
}

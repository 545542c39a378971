//! Tells a source that is away from one whose files were deleted. Put and mirrors share these guards.

use std::{os::unix::fs::MetadataExt, path::Path};

use drover_proto::{Fault, v1::FileKind};
use drover_text::Escaped;
use rustix::fs::{AtFlags, CWD, StatxAttributes, StatxFlags};

use crate::Scan;

/// Whether a file system, or a directory from elsewhere, is mounted on `dir`.
pub fn is_mount_point(dir: &Path) -> bool {
    match rustix::fs::statx(CWD, dir, AtFlags::empty(), StatxFlags::empty()) {
        Ok(facts) if facts.stx_attributes_mask.contains(StatxAttributes::MOUNT_ROOT) => {
            facts.stx_attributes.contains(StatxAttributes::MOUNT_ROOT)
        }
        // Before Linux 5.8, only another device shows it.
        _ => {
            let device = |path: &Path| path.metadata().map(|meta| meta.dev()).ok();
            device(dir) != device(&dir.join(".."))
        }
    }
}

/// What a tree holds, as far as its absence goes. A later variant is more.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Substance {
    #[default]
    OnlyDirectories,
    /// Hidden files, empty files and symlinks, which is what people and programs leave in a bare mount point.
    OnlyMarkers,
    /// Files in a hidden directory. That may be a program's leavings, or all that a tree has, as with `.git`.
    OnlyHiddenData,
    Data,
}

impl Substance {
    /// What the one entry at `path` amounts to.
    pub fn of(path: &[u8], kind: FileKind, size: u64) -> Self {
        let mut parts = path.rsplit(|byte| *byte == b'/');
        let is_hidden = parts.next().is_some_and(is_dot_name);
        let is_in_hidden_directory = path.starts_with(b"lost+found/") || parts.any(is_dot_name);
        match kind {
            FileKind::Directory => Self::OnlyDirectories,
            FileKind::Symlink => Self::OnlyMarkers,
            _ if size == 0 || is_hidden => Self::OnlyMarkers,
            _ if is_in_hidden_directory => Self::OnlyHiddenData,
            _ => Self::Data,
        }
    }
}

fn is_dot_name(name: &[u8]) -> bool {
    name.starts_with(b".")
}

/// The refusal of a whole source. `command` is what takes it as it is.
pub fn looks_absent(root: &Path, sign: &str, command: &str) -> Fault {
    let root = Escaped::path(root);
    Fault::refused(format!(
        "{root} {sign}; is its disk mounted? Nothing is changed. If this is intended, use {command}"
    ))
}

/// Why a part of a source is left as it was.
pub fn disk_is_away(command: &str) -> Fault {
    Fault::unavailable(format!(
        "a disk was mounted there and is not now, so its files are kept as they were; mount it, or use {command}"
    ))
}

impl Scan {
    /// A tree that is to lose something of more substance than all that it has left has lost all its files.
    pub fn substance(&self) -> Substance {
        let each = self.entries.iter().map(|entry| Substance::of(&entry.path, entry.kind, entry.size));
        each.max().unwrap_or_default()
    }

    /// If the former mount point `path` is one no longer, the path to leave as it was, without a final slash. That is
    /// the mount point or, since some systems remove mount points, the outermost directory above it that is gone too.
    pub fn absent_disk(&self, path: &[u8]) -> Option<Vec<u8>> {
        if self.is_unknown(path) || self.entry(path).is_some_and(|entry| entry.is_mount_point) {
            return None;
        }
        let mut slashes = (0..path.len()).filter(|at| path[*at] == b'/');
        let end = slashes.find(|slash| !self.has(&path[..=*slash])).unwrap_or(path.len().saturating_sub(1));
        Some(path[..end].into())
    }
}

/// Whether `path` is `top`, which has no final slash, or lies below it.
pub fn is_at_or_below(path: &[u8], top: &[u8]) -> bool {
    path.strip_prefix(top).is_some_and(|rest| rest.is_empty() || rest.starts_with(b"/"))
}

//! Tells a source that is away from one whose files were deleted. Put and mirrors share these guards.

use std::{os::unix::fs::MetadataExt, path::Path};

use drover_proto::{Fault, v1::FileKind};
use drover_text::Escaped;
use rustix::fs::{AtFlags, CWD, StatxAttributes, StatxFlags};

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

/// How strongly a tree's content suggests that its disk is mounted, from least to most.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Substance {
    #[default]
    OnlyDirectories,
    /// Hidden files, empty files and symlinks, which is what people and programs leave in a bare mount point.
    OnlyMarkers,
    /// Files in a hidden directory. A program may have left them, or they may be all that a tree has, as with `.git`.
    OnlyHiddenData,
    Data,
}

impl Substance {
    /// The substance of the one entry at `path`.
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

/// The error for a source whose disk seems not to be mounted. `sign` says why it seems so, and `command` is what the
/// user can give to go on all the same.
pub fn looks_absent(root: &Path, sign: &str, command: &str) -> Fault {
    let root = Escaped::path(root);
    Fault::refused(format!(
        "{root} {sign}; is its disk mounted? Nothing is changed. If this is intended, use {command}"
    ))
}

/// The reason for skipping a former mount point inside a source. `command` is as for [`looks_absent`].
pub fn disk_is_away(command: &str) -> Fault {
    Fault::unavailable(format!(
        "a disk was mounted there and is not now, so its files are kept as they were; mount it, or use {command}"
    ))
}

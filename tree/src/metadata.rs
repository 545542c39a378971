//! What Drover takes from a file's metadata: its kind, its attributes and its stamp.

use std::{fs::Metadata, os::unix::fs::MetadataExt};

use drover_proto::v1::{FileKind, FileSpec};

/// What comes back with a file besides its content.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Attributes {
    pub mode: u32,
    /// Seconds since 1970, and nanoseconds.
    pub mtime: (i64, u32),
    /// User and group. They are set where the process may set them.
    pub owner: Option<(u32, u32)>,
}

impl From<&Metadata> for Attributes {
    fn from(meta: &Metadata) -> Self {
        Self {
            mode: meta.mode() & 0o7777,
            mtime: (meta.mtime(), meta.mtime_nsec() as u32),
            owner: Some((meta.uid(), meta.gid())),
        }
    }
}

impl From<&FileSpec> for Attributes {
    fn from(spec: &FileSpec) -> Self {
        Self { mode: spec.mode, mtime: (spec.mtime_seconds, spec.mtime_nanos), owner: None }
    }
}

/// `None` for a socket, a pipe or a device.
pub fn kind_of(meta: &Metadata) -> Option<FileKind> {
    if meta.is_file() {
        Some(FileKind::Regular)
    } else if meta.is_dir() {
        Some(FileKind::Directory)
    } else if meta.is_symlink() {
        Some(FileKind::Symlink)
    } else {
        None
    }
}

/// A number that changes whenever a file does. It covers the ctime and the inode, which no edit can keep. Never 0.
pub fn stamp_of(meta: &Metadata) -> u64 {
    let facts = [
        meta.ino(),
        meta.len(),
        meta.mode().into(),
        meta.ctime() as u64,
        meta.ctime_nsec() as u64,
        meta.mtime() as u64,
        meta.mtime_nsec() as u64,
    ];
    let hash = blake3::hash(facts.map(u64::to_le_bytes).as_flattened());
    hash.as_bytes().first_chunk().map_or(1, |first| u64::from_le_bytes(*first).max(1))
}

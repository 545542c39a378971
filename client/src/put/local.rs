//! A file of a put, before and after it has been read.

use std::{
    fs::{File, Metadata},
    path::PathBuf,
    sync::Arc,
};

use bytes::Bytes;
use drover_proto::{
    Algorithm, Digest, Fault, Name, Result,
    v1::{FileKind, FileSpec},
};
use drover_tree::{Attributes, Source};

use super::pipe::Pipe;
use crate::batches::LARGE_BYTES;

#[derive(Clone)]
pub enum Origin {
    Path(PathBuf),
    Open(Arc<File>),
    Pipe(Arc<Pipe>),
}

/// What a name has now.
#[derive(Clone, Copy)]
pub struct Current {
    digest: Digest,
    size: u64,
    mtime: (i64, u32),
}

impl Current {
    pub fn of(spec: &FileSpec) -> Option<Self> {
        Some(Self { digest: Digest::parse(&spec.digest).ok()?, size: spec.size, mtime: Attributes::from(spec).mtime })
    }

    /// Whether a file probably has this content still, as after a `chmod` or a copy to a new disk.
    fn looks_like(&self, meta: &Metadata) -> bool {
        self.size == meta.len() && self.mtime == Attributes::from(meta).mtime
    }
}

/// How careful the next try at a file is.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Care {
    /// A large file is hashed while it is sent.
    OnePass,
    HashFirst,
    /// It is also sent whole, since a delta may have been what failed.
    NoDelta,
}

/// A file, symlink or directory that is to be stored.
#[derive(Clone)]
pub struct LocalFile {
    pub name: Name,
    pub origin: Origin,
    pub kind: FileKind,
    /// That content need not be sent.
    pub current: Option<Current>,
    pub care: Care,
    /// For [`FileSpec::mounted_in`].
    pub mounted_in: u64,
}

impl LocalFile {
    /// Reads and hashes the file. The digest of a large one is left pending, unless it may be the current one. It blocks.
    pub fn read(&self, algorithm: Algorithm) -> Result<Source> {
        let can_wait = |meta: &Metadata| {
            self.care == Care::OnePass && !self.current.is_some_and(|current| current.looks_like(meta))
        };
        match &self.origin {
            Origin::Path(path) => Source::read_unless(path, self.kind, algorithm, LARGE_BYTES, can_wait),
            Origin::Open(file) => Source::read_open(file, algorithm, LARGE_BYTES, can_wait),
            Origin::Pipe(pipe) => Ok(pipe.source(algorithm)),
        }
    }

    /// Its pipe, if that is too long to be kept in memory.
    pub fn long_pipe(&self) -> Option<&Arc<Pipe>> {
        match &self.origin {
            Origin::Pipe(pipe) if pipe.has_more() => Some(pipe),
            _ => None,
        }
    }
}

pub struct HashedFile {
    pub local: LocalFile,
    pub content: Source,
}

impl HashedFile {
    pub fn spec(&self) -> FileSpec {
        let Self { local, content } = self;
        let (mtime_seconds, mtime_nanos) = content.attributes.mtime;
        FileSpec {
            name: local.name.to_wire(),
            kind: local.kind.into(),
            size: content.size,
            digest: if local.kind == FileKind::Directory { Bytes::new() } else { content.digest.to_wire() },
            mode: content.attributes.mode,
            mtime_seconds,
            mtime_nanos,
            stamp: content.stamp,
            mounted_in: local.mounted_in,
        }
    }

    pub fn has_new_content(&self) -> bool {
        self.local.kind != FileKind::Directory
            && self.local.current.is_none_or(|current| current.digest != self.content.digest)
    }
}

/// A file of a batch that an agent or the coordinator did not take.
pub struct Refusal {
    /// The file's position in its batch.
    pub index: usize,
    pub why: Fault,
}

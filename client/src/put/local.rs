//! A file of a put, before and after it has been read.

use std::{fs::File, path::PathBuf, sync::Arc};

use bytes::Bytes;
use drover_proto::{
    Algorithm, Digest, Fault, Name, Result,
    v1::{FileKind, FileSpec},
};
use drover_tree::Source;

use crate::batches::LARGE_BYTES;

#[derive(Clone)]
pub enum Origin {
    Path(PathBuf),
    Open(Arc<File>),
}

/// A file, symlink or directory that is to be stored.
#[derive(Clone)]
pub struct LocalFile {
    pub name: Name,
    pub origin: Origin,
    pub kind: FileKind,
    /// The digest that the name has now. That content need not be sent.
    pub old_digest: Option<Digest>,
    /// For [`FileSpec::mounted_in`].
    pub mounted_in: u64,
}

impl LocalFile {
    /// Reads and hashes the file. It blocks.
    pub fn read(&self, algorithm: Algorithm) -> Result<Source> {
        match &self.origin {
            Origin::Path(path) => Source::read(path, self.kind, algorithm, LARGE_BYTES),
            Origin::Open(file) => Source::read_open(file, algorithm, LARGE_BYTES),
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
        self.local.kind != FileKind::Directory && self.local.old_digest != Some(self.content.digest)
    }
}

/// A file of a batch that an agent or the coordinator did not take.
pub struct Refusal {
    /// The file's position in its batch.
    pub index: usize,
    pub why: Fault,
}

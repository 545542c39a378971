//! A file of a put, before and after it has been read.

use std::{
    fs::{File, Metadata},
    path::{Path, PathBuf},
    sync::Arc,
};

use bytes::Bytes;
use drover_proto::{
    Algorithm, Digest, Fault, Name, Result,
    v1::{FileKind, FileSpec},
};
use drover_tree::{Attributes, Difference, Source};

use super::{
    links::{Sharers, StoredLink},
    options::PutOptions,
    pipe::Pipe,
};
use crate::{
    batches::LARGE_BYTES,
    changes::{Change, ChangeKind},
};

#[derive(Clone)]
pub enum Origin {
    Path(PathBuf),
    Open(Arc<File>),
    Pipe(Arc<Pipe>),
}

/// What a name has now.
#[derive(Clone)]
pub struct Current {
    kind: FileKind,
    /// `None` for a directory, and for a content that must be sent again.
    digest: Option<Digest>,
    size: u64,
    attributes: Attributes,
    link_group: u64,
    /// While a file has this stamp, it need not be read. 0 is none.
    stamp: u64,
    pub mounted_in: u64,
}

impl Current {
    pub fn of(spec: &FileSpec, options: &PutOptions) -> Arc<Self> {
        Arc::new(Self {
            kind: spec.kind(),
            digest: Digest::parse(&spec.digest).ok(),
            size: spec.size,
            attributes: spec.into(),
            link_group: spec.link_group,
            stamp: if options.rehash { 0 } else { spec.stamp },
            mounted_in: spec.mounted_in,
        })
    }

    /// Whether a file probably has this content still, as after a `chmod` or a copy to a new disk.
    fn looks_like(&self, meta: &Metadata) -> bool {
        self.digest.is_some() && self.size == meta.len() && self.attributes.mtime == Attributes::from(meta).mtime
    }

    /// A file that release 1 has stored need not be read again to get its owners recorded. But any writer can store any
    /// stamp, so whatever needs trust is read.
    fn unless_changed(&self, path: &Path) -> Option<Source> {
        if self.kind != FileKind::Regular || self.attributes.posix.is_some() || self.stamp == 0 {
            return None;
        }
        let source = Source::with_known_content(path, self.digest?, self.stamp)?;
        (source.size == self.size && !source.attributes.is_privileged(source.kind)).then_some(source)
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

/// A file of any kind that is to be stored.
#[derive(Clone)]
pub struct LocalFile {
    pub name: Name,
    pub origin: Origin,
    pub kind: FileKind,
    /// That content need not be sent.
    pub current: Option<Arc<Current>>,
    pub care: Care,
    /// For [`FileSpec::mounted_in`].
    pub mounted_in: u64,
    pub link_group: u64,
    pub sharers: Option<Sharers>,
    /// The file is committed with that one's content, and nothing is sent.
    pub shares_with: Option<Arc<StoredLink>>,
}

impl LocalFile {
    /// The file as it is tried next, after the cluster has turned out to lack its content.
    pub fn for_upload(self, care: Care) -> Self {
        let current = self.current.map(|current| Arc::new(Current { digest: None, ..Current::clone(&current) }));
        Self { current, care, shares_with: None, ..self }
    }

    /// Reads and hashes the file. The digest of a large one is left pending, unless it may be the current one. It blocks.
    pub fn read(&self, algorithm: Algorithm) -> Result<Source> {
        if let Some(content) = self.shares_with.as_ref().and_then(|link| link.content.clone()) {
            return Ok(content);
        }
        if let (Origin::Path(path), Some(current)) = (&self.origin, &self.current)
            && let Some(content) = current.unless_changed(path)
        {
            return Ok(content);
        }
        let can_wait = |meta: &Metadata| {
            let may_be_stored = self.current.as_ref().is_some_and(|current| current.looks_like(meta));
            self.care == Care::OnePass && !may_be_stored && self.shares_with.is_none()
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
    /// What the commit needs.
    pub fn spec(&self) -> FileSpec {
        let Self { local, content } = self;
        FileSpec {
            // A file that is stored in part is read, and named, at every put.
            stamp: if content.attributes.why_incomplete().is_some() { 0 } else { content.stamp },
            posix: content.attributes.posix.clone(),
            link_group: local.link_group,
            content_of: local.shares_with.as_ref().map(|link| link.name.to_wire()).unwrap_or_default(),
            ..self.spec_for_plan()
        }
    }

    /// What the plan of its upload needs.
    pub fn spec_for_plan(&self) -> FileSpec {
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
            stamp: content.seen_stamp,
            mounted_in: local.mounted_in,
            ..FileSpec::default()
        }
    }

    pub fn has_new_content(&self) -> bool {
        self.local.kind != FileKind::Directory
            && self.local.current.as_ref().is_none_or(|current| current.digest != Some(self.content.digest))
    }

    pub fn needs_upload(&self) -> bool {
        self.has_new_content() && self.local.shares_with.is_none()
    }

    /// How it differs from what its name had.
    pub fn change(&self) -> Option<Change> {
        let name = self.local.name.as_bytes();
        let Some(current) = &self.local.current else { return Some(Change::new(name, ChangeKind::Added)) };
        let mut differences = current.attributes.differences(&self.content.attributes);
        differences.extend((current.kind != self.local.kind).then_some(Difference::Kind));
        differences.extend(self.has_new_content().then_some(Difference::Content));
        differences.extend((current.link_group != self.local.link_group).then_some(Difference::Links));
        Change::changed(name, differences)
    }
}

/// A file of a batch that an agent or the coordinator did not take.
pub struct Refusal {
    /// The file's position in its batch.
    pub index: usize,
    pub why: Fault,
}

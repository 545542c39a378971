//! Converts between what the API says of a file and the catalogue's records.

use bytes::Bytes;
use drover_catalog::{Attributes, Author, CollectionKind, File, Kind};
use drover_proto::{
    Context, Digest, Fault, Result, limits,
    v1::{self, FileKind, FileSpec, PosixAttributes},
};
use drover_values::Name;
use prost::Message;

/// What a writer says about a file, once it has been checked.
#[derive(Clone)]
pub struct NewFile {
    pub name: Name,
    pub attributes: Attributes,
    /// A directory has none.
    pub digest: Option<Digest>,
    pub size: u64,
    pub stamp: u64,
    pub mounted_in: u64,
    /// Another name that is said to have the content.
    pub content_of: Bytes,
}

impl NewFile {
    pub fn parse(spec: &FileSpec) -> Result<Self> {
        let name = Name::parse(&spec.name)?;
        let wrong = |why: &str| Err(Fault::invalid(format!("{name}: {why}")));
        let kind = match FileKind::try_from(spec.kind) {
            Ok(FileKind::Unspecified | FileKind::Regular) => Kind::Regular,
            Ok(FileKind::Symlink) => Kind::Symlink,
            Ok(FileKind::Directory) => Kind::Directory,
            Ok(FileKind::Pipe) => Kind::Pipe,
            Ok(FileKind::Socket) => Kind::Socket,
            Ok(FileKind::CharacterDevice) => Kind::CharacterDevice,
            Ok(FileKind::BlockDevice) => Kind::BlockDevice,
            Err(_) => return wrong("its kind is unknown"),
        };
        if name.is_directory() != (kind == Kind::Directory) {
            return wrong("the name of a directory ends in a slash, and no other does");
        }
        if spec.mode > 0o7777 || spec.mtime_nanos >= 1_000_000_000 {
            return wrong("its mode or mtime is out of range");
        }
        let most = match kind {
            Kind::Directory | Kind::Pipe | Kind::Socket | Kind::CharacterDevice | Kind::BlockDevice => 0,
            Kind::Symlink => limits::NAME_BYTES as u64,
            Kind::Regular => limits::FILE_BYTES,
        };
        if spec.size > most {
            return wrong(&format!("its size is more than the limit of {most} bytes"));
        }
        let digest = if kind == Kind::Directory { None } else { Some(Digest::parse(&spec.digest).about(&name)?) };
        let posix = match &spec.posix {
            Some(posix) => posix.check().map(|()| posix.encode_to_vec().into()).about(&name)?,
            None => Bytes::new(),
        };
        let FileSpec { size, mode, mtime_seconds, mtime_nanos, stamp, mounted_in, link_group, .. } = *spec;
        let attributes = Attributes { kind: kind.into(), mode, mtime_seconds, mtime_nanos, posix, link_group };
        Ok(Self { name, attributes, digest, size, stamp, mounted_in, content_of: spec.content_of.clone() })
    }

    /// Whether `file` has its attributes. A writer that records no owners says nothing against those that are there.
    pub fn has_attributes_of(&self, file: &File) -> bool {
        let stored = file.version().attributes();
        *stored == self.attributes || stored.without_posix() == self.attributes
    }

    pub fn has_content_of(&self, file: &File) -> bool {
        self.digest == file.digest() && self.size == file.size()
    }
}

pub fn to_spec(file: &File) -> FileSpec {
    let Author { account, is_admin } = file.version().author();
    let author = (!account.is_empty()).then(|| v1::Author { account: account.into(), is_admin });
    FileSpec { author, ..to_spec_without_author(file) }
}

pub fn to_spec_without_author(file: &File) -> FileSpec {
    let encoded = &file.version().attributes().posix;
    // They were checked and encoded here, so they decode.
    let posix = if encoded.is_empty() { None } else { PosixAttributes::decode(encoded.clone()).ok().map(Box::new) };
    FileSpec { posix, ..to_small_spec(file) }
}

/// Without the fields whose size has no tight bound, so that any batch of them fits a message.
pub fn to_small_spec(file: &File) -> FileSpec {
    let version = file.version();
    let Attributes { mode, mtime_seconds, mtime_nanos, link_group, .. } = *version.attributes();
    let kind = match version.attributes().kind() {
        Kind::Regular => FileKind::Regular,
        Kind::Symlink => FileKind::Symlink,
        Kind::Directory => FileKind::Directory,
        Kind::Pipe => FileKind::Pipe,
        Kind::Socket => FileKind::Socket,
        Kind::CharacterDevice => FileKind::CharacterDevice,
        Kind::BlockDevice => FileKind::BlockDevice,
    };
    FileSpec {
        name: file.name().to_wire(),
        kind: kind.into(),
        size: file.size(),
        digest: file.digest().map(|digest| digest.to_wire()).unwrap_or_default(),
        mode,
        mtime_seconds,
        mtime_nanos,
        stamp: version.stamp(),
        mounted_in: version.mounted_in(),
        link_group,
        ..FileSpec::default()
    }
}

pub fn collection_kind(kind: v1::CollectionKind) -> Option<CollectionKind> {
    match kind {
        v1::CollectionKind::Dataset => Some(CollectionKind::Dataset),
        v1::CollectionKind::Container => Some(CollectionKind::Container),
        v1::CollectionKind::Unspecified => None,
    }
}

pub fn collection_kind_to_wire(kind: CollectionKind) -> i32 {
    match kind {
        CollectionKind::Dataset => v1::CollectionKind::Dataset.into(),
        CollectionKind::Container => v1::CollectionKind::Container.into(),
    }
}

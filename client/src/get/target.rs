//! A file that a get is to put in place.

use drover_proto::{
    Digest, Name,
    v1::{FileKind, FileSpec},
};
use drover_tree::Attributes;

use crate::changes::Change;

#[derive(Default)]
pub struct Target {
    pub name: Name,
    /// Within the destination.
    pub path: Vec<u8>,
    pub kind: FileKind,
    pub size: u64,
    pub digest: Digest,
    /// Those that it is to get, which may be fewer than it had.
    pub attributes: Attributes,
    /// The path of a hard link of it that is in place, from which its content can be copied.
    pub copy_of: Option<Vec<u8>>,
    /// How it differs from what was at its path, once that is known.
    pub change: Option<Change>,
}

impl Target {
    pub fn new(name: Name, path: Vec<u8>, spec: &FileSpec, attributes: Attributes) -> Self {
        let digest = Digest::parse(&spec.digest).unwrap_or_default();
        Self { name, path, kind: spec.kind(), size: spec.size, digest, attributes, copy_of: None, change: None }
    }
}

//! The catalogue's contents: files and their copies, collections, and the requests that change and read them.

mod collections;
mod commit;
mod landing;
mod list;
mod locate;
mod remove;

pub use commit::Receipts;
use drover_proto::{
    Digest, Fault, Name, Result, limits,
    units::Time,
    v1::{CollectionKind, CopyRef, CopyState, FileKind, FileSpec},
};
pub use landing::Upload;

use crate::{
    rules::Trigger,
    state::{
        State,
        ids::*,
        table::{Record, record},
    },
};

/// One version of a file, a symlink or a directory.
#[derive(Clone, PartialEq, prost::Message)]
pub struct File {
    #[prost(uint64, tag = "1")]
    pub version: u64,
    #[prost(enumeration = "FileKind", tag = "2")]
    pub kind: i32,
    #[prost(uint64, tag = "3")]
    pub size: u64,
    #[prost(message, required, tag = "4")]
    pub digest: Digest,
    #[prost(uint32, tag = "5")]
    pub mode: u32,
    #[prost(int64, tag = "6")]
    pub mtime_seconds: i64,
    #[prost(uint32, tag = "7")]
    pub mtime_nanos: u32,
    #[prost(fixed64, tag = "8")]
    pub stamp: u64,
    /// The datasets that it is in. This is the only record of membership.
    #[prost(message, repeated, tag = "9")]
    pub parents: Vec<CollectionId>,
    /// At most one for each location.
    #[prost(message, repeated, tag = "10")]
    pub copies: Vec<Replica>,
    /// A rule, once for each copy that it wants and has no location for.
    #[prost(message, repeated, tag = "11")]
    pub unmet: Vec<RuleId>,
    #[prost(message, repeated, tag = "12")]
    pub triggers: Vec<Trigger>,
    #[prost(message, optional, tag = "13")]
    pub primary: Option<LocationId>,
    #[prost(fixed64, tag = "14")]
    pub mounted_in: u64,
}

/// A copy of a file version at one location, complete or to be made.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Replica {
    #[prost(message, required, tag = "1")]
    pub id: CopyId,
    #[prost(message, required, tag = "2")]
    pub location: LocationId,
    #[prost(enumeration = "CopyState", tag = "3")]
    pub state: i32,
    /// When it was asked for, or once complete, when it was last known to be good.
    #[prost(message, required, tag = "4")]
    pub since: Time,
    #[prost(message, repeated, tag = "5")]
    pub locks: Vec<RuleId>,
    /// When it last came to have no lock.
    #[prost(message, optional, tag = "6")]
    pub unlocked: Option<Time>,
    #[prost(message, optional, tag = "7")]
    pub failure: Option<FailureId>,
    /// Failures so far, with those of the copies that it replaces.
    #[prost(uint32, tag = "8")]
    pub attempts: u32,
    /// It was complete and then found bad. What is left of it is kept until another copy is known to be good.
    #[prost(bool, tag = "9")]
    pub damaged: bool,
    /// It is damaged only in that its bucket has archived it. It is not replaced or deleted unasked.
    #[prost(bool, tag = "10")]
    pub archived: bool,
}

/// Why some copies failed. They share the record, because one outage can fail a million.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Failure {
    #[prost(message, required, tag = "1")]
    pub id: FailureId,
    #[prost(string, tag = "2")]
    pub reason: String,
    /// True if the destination caused the failure, so that another location may succeed.
    #[prost(bool, tag = "3")]
    pub of_destination: bool,
}
record!(Failure, "failures/", id: FailureId);

/// A dataset or a container.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Collection {
    #[prost(message, required, tag = "1")]
    pub name: Name,
    #[prost(message, required, tag = "2")]
    pub id: CollectionId,
    #[prost(enumeration = "CollectionKind", tag = "3")]
    pub kind: i32,
    #[prost(bool, tag = "4")]
    pub closed: bool,
    /// The containers that it is in.
    #[prost(message, repeated, tag = "5")]
    pub parents: Vec<CollectionId>,
}

impl Record for Collection {
    type Key = Name;
    const PREFIX: &'static str = "collections/";

    fn key(&self) -> Name {
        self.name.clone()
    }

    fn key_bytes(key: &Name) -> Vec<u8> {
        key.as_bytes().into()
    }
}

impl Collection {
    pub fn is_dataset(&self) -> bool {
        self.kind() == CollectionKind::Dataset
    }

    pub fn noun(&self) -> &'static str {
        if self.is_dataset() { "dataset" } else { "container" }
    }
}

impl Replica {
    pub fn new(id: CopyId, location: LocationId, state: CopyState, now: Time) -> Self {
        Self { id, location, state: state.into(), since: now, ..Self::default() }
    }

    pub fn is_complete(&self) -> bool {
        self.state() == CopyState::Completed
    }

    pub fn mark_complete(&mut self, now: Time) {
        self.set_state(CopyState::Completed);
        self.since = now;
        self.failure = None;
        self.attempts = 0;
        self.damaged = false;
        self.archived = false;
    }

    pub fn mark_pending(&mut self) {
        self.set_state(CopyState::Pending);
        self.failure = None;
    }
}

impl File {
    /// Checks what a writer says about a file. The result has no version, parents or copies yet.
    pub fn from_spec(spec: &FileSpec) -> Result<(Name, Self)> {
        let name = Name::parse(&spec.name)?;
        let wrong = |why: &str| Err(Fault::invalid(format!("{name}: {why}")));
        let kind = match FileKind::try_from(spec.kind) {
            Ok(FileKind::Unspecified) => FileKind::Regular,
            Ok(kind) => kind,
            Err(_) => return wrong("its kind is unknown"),
        };
        if name.is_directory() != (kind == FileKind::Directory) {
            return wrong("the name of a directory ends in a slash, and no other does");
        }
        if spec.mode > 0o7777 || spec.mtime_nanos >= 1_000_000_000 {
            return wrong("its mode or mtime is out of range");
        }
        let most = match kind {
            FileKind::Directory => 0,
            FileKind::Symlink => limits::NAME_BYTES as u64,
            _ => limits::FILE_BYTES,
        };
        if spec.size > most {
            return wrong(&format!("its size is more than the limit of {most} bytes"));
        }
        let digest = match kind {
            FileKind::Directory => Digest::default(),
            _ => drover_proto::Context::about(Digest::parse(&spec.digest), &name)?,
        };
        let FileSpec { size, mode, mtime_seconds, mtime_nanos, stamp, mounted_in, .. } = *spec;
        let kind = kind.into();
        Ok((name, Self { kind, size, digest, mode, mtime_seconds, mtime_nanos, stamp, mounted_in, ..Self::default() }))
    }

    pub fn to_spec(&self, name: &Name) -> FileSpec {
        let Self { kind, size, mode, mtime_seconds, mtime_nanos, stamp, mounted_in, .. } = *self;
        let digest = if self.is_directory() { Default::default() } else { self.digest.to_wire() };
        FileSpec { name: name.to_wire(), kind, size, digest, mode, mtime_seconds, mtime_nanos, stamp, mounted_in }
    }

    pub fn is_directory(&self) -> bool {
        self.kind() == FileKind::Directory
    }

    pub fn has_content_of(&self, other: &Self) -> bool {
        (self.digest, self.size) == (other.digest, other.size)
    }

    pub fn has_good_copy(&self) -> bool {
        self.copies.iter().any(Replica::is_complete)
    }

    /// Whether a copy that is wanted is not complete.
    pub fn is_behind(&self) -> bool {
        let is_spare_archive = |copy: &Replica| copy.archived && copy.locks.is_empty();
        !self.unmet.is_empty() || !self.copies.iter().all(|copy| copy.is_complete() || is_spare_archive(copy))
    }

    /// Whether no copy is left, not even in an archive.
    pub fn is_lost(&self) -> bool {
        !self.copies.iter().any(|copy| copy.is_complete() || copy.archived)
    }

    /// Why a file without a good copy has none, and the way out.
    pub fn why_no_copy(&self) -> &'static str {
        if self.is_lost() {
            "no good copy; put it again, or remove it"
        } else {
            "only archived copies; restore one in its bucket and scrub that location, or put the file again"
        }
    }

    pub fn copy_at(&self, location: LocationId) -> Option<&Replica> {
        self.copies.iter().find(|copy| copy.location == location)
    }

    pub fn copy_mut(&mut self, id: CopyId) -> Option<&mut Replica> {
        self.copies.iter_mut().find(|copy| copy.id == id)
    }

    /// Gives back spare capacity, which would otherwise double the catalogue's memory.
    pub fn shrink(&mut self) {
        self.parents.shrink_to_fit();
        self.copies.shrink_to_fit();
        self.unmet.shrink_to_fit();
        self.triggers.shrink_to_fit();
        self.copies.iter_mut().for_each(|copy| copy.locks.shrink_to_fit());
    }
}

impl State {
    /// How agents are told of a copy.
    pub fn copy_ref(&self, name: &Name, file: &File, copy: &Replica) -> CopyRef {
        let name = if self.needs_names(copy.location) { name.to_wire() } else { Default::default() };
        CopyRef { id: copy.id.0, digest: file.digest.to_wire(), size: file.size, name }
    }

    /// Takes the copies that `goes` out of `file`, and queues their collection in the same commit.
    pub fn unlink_copies(&mut self, name: &Name, file: &mut File, mut goes: impl FnMut(&Replica) -> bool) {
        let gone: Vec<_> = file.copies.extract_if(.., |copy| goes(copy)).collect();
        for copy in gone {
            let garbage = CopyRef { digest: Default::default(), ..self.copy_ref(name, file, &copy) };
            self.live.garbage.entry(copy.location).or_default().push(garbage);
            file.primary = file.primary.filter(|primary| *primary != copy.location);
        }
    }

    /// Whether a file can be read now. A copy at a location that is away, or not heard from yet, may be gone.
    pub fn is_within_reach(&self, file: &File) -> bool {
        file.is_directory() || file.copies.iter().any(|copy| copy.is_complete() && self.is_online(copy.location))
    }

    /// Ends a file version.
    pub fn delete_file(&mut self, name: &Name) {
        if let Some(mut file) = self.catalogue.get(name.as_bytes()).cloned() {
            self.unlink_copies(name, &mut file, |_| true);
            self.store_file(name, None);
        }
    }
}

fn no_such_name(name: &Name) -> Fault {
    Fault::not_found(format!(
        "there is no file, dataset or container {name}; `drover ls {}:` lists the scope",
        name.scope()
    ))
}

fn parse_names(what: &str, names: &[bytes::Bytes]) -> Result<Vec<Name>> {
    limits::at_most(what, names.len(), limits::BATCH_ITEMS)?;
    names.iter().map(|name| Name::parse(name)).collect()
}

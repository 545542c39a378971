//! What Drover takes from a file's metadata: its kind, its attributes and its stamp.

use std::{
    fs::{File, Metadata},
    os::unix::fs::MetadataExt,
    path::Path,
};

use drover_proto::{
    Fault, is_privileged_xattr, short_hash,
    v1::{FileKind, FileSpec, PosixAttributes},
};
use prost::Message;
use rustix::{
    fs::{FileType, major, minor},
    process::{getegid, geteuid},
};

use crate::{
    handle::Handle,
    identities::{Class, identity, local_id, renumber},
    xattrs,
};

pub(crate) const SET_USER_ID: u32 = 0o4000;
pub(crate) const SET_GROUP_ID: u32 = 0o2000;
pub(crate) const SET_ID_BITS: u32 = SET_USER_ID | SET_GROUP_ID;

/// What comes back with a file besides its content.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Attributes {
    pub mode: u32,
    /// Seconds since 1970, and nanoseconds.
    pub mtime: (i64, u32),
    /// User and group. Without `posix`, they are set where the process may set them, and no word is said otherwise.
    pub owner: Option<(u32, u32)>,
    /// With these, a file that is written gets exactly these owners, extended attributes and ACLs. Whatever it cannot
    /// get is counted.
    pub posix: Option<Box<PosixAttributes>>,
}

impl From<&Metadata> for Attributes {
    fn from(meta: &Metadata) -> Self {
        Self {
            mode: meta.mode() & 0o7777,
            mtime: (meta.mtime(), meta.mtime_nsec() as u32),
            owner: Some((meta.uid(), meta.gid())),
            posix: None,
        }
    }
}

impl From<&FileSpec> for Attributes {
    fn from(spec: &FileSpec) -> Self {
        Self { mode: spec.mode, mtime: (spec.mtime_seconds, spec.mtime_nanos), owner: None, posix: spec.posix.clone() }
    }
}

fn owned_by(user: u32, group: u32) -> PosixAttributes {
    PosixAttributes {
        user: Some(identity(Class::User, user)),
        group: Some(identity(Class::Group, group)),
        ..PosixAttributes::default()
    }
}

impl Attributes {
    /// All attributes of an open file.
    pub fn of_file(file: &File, meta: &Metadata) -> Self {
        Self::read(Handle::Open(file), meta)
    }

    /// The same for what is at a path, which may be a symlink.
    pub fn at_path(path: &Path, meta: &Metadata) -> Self {
        Self::read(Handle::Path(path), meta)
    }

    /// A file whose extended attributes cannot be read is still worth having, so that is only noted.
    pub(crate) fn read(file: Handle<'_>, meta: &Metadata) -> Self {
        let mut posix = owned_by(meta.uid(), meta.gid());
        if let Err(why) = xattrs::read_into(&mut posix, file) {
            posix = PosixAttributes { not_recorded: why.message, ..owned_by(meta.uid(), meta.gid()) };
        }
        if kind_of(meta).is_device() {
            posix.device_major = major(meta.rdev());
            posix.device_minor = minor(meta.rdev());
        }
        Self { posix: Some(Box::new(posix)), ..meta.into() }
    }

    /// Those of a file that this process would make.
    pub fn of_own_file(mode: u32, mtime: (i64, u32)) -> Self {
        Self { mode, mtime, owner: None, posix: Some(Box::new(owned_by(geteuid().as_raw(), getegid().as_raw()))) }
    }

    /// Why its extended attributes and ACLs are missing, if they are.
    pub fn why_incomplete(&self) -> Option<Fault> {
        let why = &self.posix.as_ref()?.not_recorded;
        (!why.is_empty()).then(|| Fault::invalid(format!("it is stored without extended attributes and ACLs: {why}")))
    }

    /// With the numbers that its users and groups have on this host, and without their names.
    pub fn by_local_numbers(mut self) -> Self {
        if let Some(posix) = &mut self.posix {
            renumber(posix, local_id);
        }
        self
    }

    /// With the numbers as they were recorded, and without the names.
    pub fn by_recorded_numbers(mut self) -> Self {
        if let Some(posix) = &mut self.posix {
            renumber(posix, |_, identity| identity.id);
        }
        self
    }

    /// The user's number, if it is recorded.
    pub fn user(&self) -> Option<u32> {
        Some(self.posix.as_ref()?.user.as_ref()?.id)
    }

    pub fn group(&self) -> Option<u32> {
        Some(self.posix.as_ref()?.group.as_ref()?.id)
    }

    /// The same for the stored files that are to be hard links of each other, if they get these attributes. They must
    /// agree in everything, since a group alone may be out of date, or forged.
    pub fn link_identity(&self, spec: &FileSpec) -> Option<u64> {
        if spec.link_group == 0 {
            return None;
        }
        let (seconds, nanos) = self.mtime;
        let numbers = [spec.link_group, spec.kind as u64, self.mode.into(), seconds as u64, nanos.into()];
        let posix = self.posix.as_ref().map(Message::encode_to_vec).unwrap_or_default();
        Some(short_hash(&[numbers.map(u64::to_le_bytes).as_flattened(), &spec.digest, &posix]))
    }

    /// Whether such a file could give its user rights that the user does not have.
    pub fn is_privileged(&self, kind: FileKind) -> bool {
        let mut xattrs = self.posix.iter().flat_map(|posix| &posix.xattrs);
        let has_set_id_bit = kind != FileKind::Directory && self.mode & SET_ID_BITS != 0;
        has_set_id_bit || kind.is_device() || xattrs.any(|xattr| is_privileged_xattr(&xattr.name))
    }
}

pub fn kind_of(meta: &Metadata) -> FileKind {
    match FileType::from_raw_mode(meta.mode()) {
        FileType::RegularFile => FileKind::Regular,
        FileType::Directory => FileKind::Directory,
        FileType::Symlink => FileKind::Symlink,
        FileType::Fifo => FileKind::Pipe,
        FileType::CharacterDevice => FileKind::CharacterDevice,
        FileType::BlockDevice => FileKind::BlockDevice,
        FileType::Socket | FileType::Unknown => FileKind::Socket,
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
    short_hash(&[facts.map(u64::to_le_bytes).as_flattened()])
}

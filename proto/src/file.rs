//! What both sides need to know of a file's kind and attributes.

use std::collections::HashSet;

use prost::Message;

use crate::{
    Fault, Result, limits,
    v1::{AclEntry, AclTag, DirectoryOptions, FileKind, PosixAttributes},
};

/// Linux takes no longer name of an extended attribute.
const XATTR_NAME_BYTES: usize = 255;

impl FileKind {
    /// Whether it is a pipe, a socket or a device.
    pub fn is_special(self) -> bool {
        matches!(self, Self::Pipe | Self::Socket) || self.is_device()
    }

    /// Whether it is a character device or a block device.
    pub fn is_device(self) -> bool {
        matches!(self, Self::CharacterDevice | Self::BlockDevice)
    }

    /// What people and JSON call it.
    pub fn noun(self) -> &'static str {
        match self {
            Self::Unspecified | Self::Regular => "file",
            Self::Symlink => "symlink",
            Self::Directory => "directory",
            Self::Pipe => "pipe",
            Self::Socket => "socket",
            Self::CharacterDevice => "character device",
            Self::BlockDevice => "block device",
        }
    }
}

/// Whether the kernel or root's programs may act on an extended attribute, as on `security.capability`.
pub fn is_privileged_xattr(name: &[u8]) -> bool {
    !name.starts_with(b"user.")
}

impl AclEntry {
    fn is_sound(&self) -> bool {
        let needs_identity = matches!(self.tag(), AclTag::User | AclTag::Group);
        self.tag() != AclTag::Unspecified && self.permissions <= 7 && self.identity.is_some() == needs_identity
    }
}

impl PosixAttributes {
    /// Refuses what no file can have, and what is past the limit.
    pub fn check(&self) -> Result<()> {
        limits::at_most("bytes of owners, extended attributes and ACLs", self.encoded_len(), limits::POSIX_BYTES)?;
        if self.user.is_none() || self.group.is_none() {
            return Err(Fault::invalid("its attributes lack the user or the group"));
        }
        let mut names = HashSet::new();
        for name in self.xattrs.iter().map(|xattr| &xattr.name) {
            let is_a_name = (1..=XATTR_NAME_BYTES).contains(&name.len()) && !name.contains(&0);
            if !is_a_name || name.starts_with(b"system.posix_acl_") || !names.insert(name) {
                return Err(Fault::invalid(
                    "an extended attribute has an invalid name, or that of another or of an ACL",
                ));
            }
        }
        if !self.acl.iter().chain(&self.default_acl).all(AclEntry::is_sound) {
            return Err(Fault::invalid("an entry of its ACL is invalid"));
        }
        Ok(())
    }

    /// Whether it has an ACL of either kind.
    pub fn has_acl(&self) -> bool {
        !self.acl.is_empty() || !self.default_acl.is_empty()
    }
}

impl DirectoryOptions {
    /// Whether any option differs from its default.
    pub fn is_any_set(&self) -> bool {
        self.archive || self.numeric_ids || self.choice.as_ref().is_some_and(|choice| *choice != Default::default())
    }
}

//! Counts what files did not get back, so that it can be said once.

use std::{fmt, ops::AddAssign};

use drover_proto::v1::PosixAttributes;
use drover_text::count;

/// For each thing that a file can have, how many files are without it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct LeftOut {
    /// Files that have another user or group than they had.
    pub owners: u64,
    /// Files without their set-user-ID or set-group-ID bit.
    pub set_id_bits: u64,
    /// Files that lack some extended attribute, such as a capability.
    pub xattrs: u64,
    /// Files without their ACLs.
    pub acls: u64,
    /// Names that are files of their own, and were hard links of another.
    pub hard_links: u64,
    /// Pipes, sockets and devices that were not made.
    pub special_files: u64,
}

impl LeftOut {
    /// Whether nothing is left out.
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Counts a file that goes without its extended attributes and ACLs, if it has any.
    #[doc(hidden)]
    pub fn add_xattrs_of(&mut self, posix: &PosixAttributes) {
        self.xattrs += u64::from(!posix.xattrs.is_empty());
        self.acls += u64::from(posix.has_acl());
    }
}

impl AddAssign for LeftOut {
    fn add_assign(&mut self, other: Self) {
        self.owners += other.owners;
        self.set_id_bits += other.set_id_bits;
        self.xattrs += other.xattrs;
        self.acls += other.acls;
        self.hard_links += other.hard_links;
        self.special_files += other.special_files;
    }
}

/// Such as `the owners of 3 files, 1 hard link`.
impl fmt::Display for LeftOut {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let of_files = [
            (self.owners, "owners"),
            (self.set_id_bits, "set-ID bits"),
            (self.xattrs, "extended attributes"),
            (self.acls, "ACLs"),
        ];
        let mut parts = Vec::new();
        for (files, thing) in of_files.into_iter().filter(|(files, _)| *files > 0) {
            parts.push(format!("the {thing} of {}", count(files, "file")));
        }
        if self.hard_links > 0 {
            parts.push(count(self.hard_links, "hard link"));
        }
        match self.special_files {
            0 => {}
            1 => parts.push("1 pipe, socket or device".into()),
            several => parts.push(format!("{several} pipes, sockets or devices")),
        }
        f.write_str(&parts.join(", "))
    }
}

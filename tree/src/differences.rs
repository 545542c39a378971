//! The ways in which two files can differ.

use drover_proto::v1::{ExtendedAttribute, PosixAttributes};

use crate::metadata::Attributes;

/// The system gives every file a label, so a file that had none does not differ by getting one.
pub(crate) const SELINUX_LABEL: &[u8] = b"security.selinux";

/// One way in which a file has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Difference {
    /// It is another kind of file, as when a file has become a symlink.
    Kind,
    /// Its bytes, a symlink's target, or a device's numbers.
    Content,
    /// Its permission bits.
    Mode,
    /// Its modification time.
    Mtime,
    /// Its user or its group.
    Owner,
    /// Its extended attributes.
    Xattrs,
    /// One of its ACLs.
    Acl,
    /// The names that are hard links of it.
    Links,
}

impl Difference {
    /// What the command line calls it, also in JSON.
    pub fn word(self) -> &'static str {
        match self {
            Self::Kind => "kind",
            Self::Content => "content",
            Self::Mode => "mode",
            Self::Mtime => "mtime",
            Self::Owner => "owner",
            Self::Xattrs => "xattrs",
            Self::Acl => "acl",
            Self::Links => "links",
        }
    }
}

fn has_same_xattrs(one: &PosixAttributes, other: &PosixAttributes) -> bool {
    let is_label = |xattr: &ExtendedAttribute| xattr.name == SELINUX_LABEL;
    let both_have_labels = one.xattrs.iter().any(is_label) && other.xattrs.iter().any(is_label);
    let counts = |xattr: &&ExtendedAttribute| both_have_labels || !is_label(xattr);
    one.xattrs.iter().filter(counts).eq(other.xattrs.iter().filter(counts))
}

impl Attributes {
    /// In order. Owners, extended attributes and ACLs are compared only if both have them recorded.
    pub fn differences(&self, other: &Self) -> Vec<Difference> {
        let mut checks =
            vec![(Difference::Mode, self.mode == other.mode), (Difference::Mtime, self.mtime == other.mtime)];
        if let (Some(own), Some(other)) = (&self.posix, &other.posix) {
            let is_same_device = own.device_major == other.device_major && own.device_minor == other.device_minor;
            checks.insert(0, (Difference::Content, is_same_device));
            checks.push((Difference::Owner, own.user == other.user && own.group == other.group));
            checks.push((Difference::Xattrs, has_same_xattrs(own, other)));
            checks.push((Difference::Acl, own.acl == other.acl && own.default_acl == other.default_acl));
        }
        checks.into_iter().filter(|(_, is_same)| !is_same).map(|(difference, _)| difference).collect()
    }
}

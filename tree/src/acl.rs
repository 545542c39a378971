//! POSIX ACLs, in the form that Linux gives them as extended attributes: a version, and 8 bytes for each entry.

use drover_proto::v1::{AclEntry, AclTag};

use crate::identities::{Class, identity};

pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();
/// The id of an entry that names nobody.
const NO_ID: u32 = u32::MAX;

/// The API's tags have the kernel's numbers.
pub fn decode(value: &[u8]) -> Option<Vec<AclEntry>> {
    let (entries, []) = value.strip_prefix(&VERSION)?.as_chunks::<8>() else { return None };
    let decode_entry = |&[tag_low, tag_high, permissions, _, ref id @ ..]: &[u8; 8]| {
        let tag = AclTag::try_from(i32::from(u16::from_le_bytes([tag_low, tag_high]))).ok()?;
        let names_somebody = matches!(tag, AclTag::User | AclTag::Group);
        let identity = names_somebody.then(|| identity(Class::of(tag), u32::from_le_bytes(*id)));
        Some(AclEntry { tag: tag.into(), identity, permissions: permissions.into() })
    };
    entries.iter().map(decode_entry).collect()
}

/// It goes by the entries' numbers alone.
pub fn encode(entries: &[AclEntry]) -> Vec<u8> {
    let mut value = VERSION.to_vec();
    for entry in entries {
        value.extend((entry.tag as u16).to_le_bytes());
        value.extend((entry.permissions as u16).to_le_bytes());
        value.extend(entry.identity.as_ref().map_or(NO_ID, |identity| identity.id).to_le_bytes());
    }
    value
}

/// The mode for a file whose ACL could not be set. With an ACL, the group's bits of a mode are the most that any named
/// user or group gets. Without it they would all go to the file's own group.
pub fn mode_without(acl: &[AclEntry], mode: u32) -> u32 {
    match acl.iter().find(|entry| entry.tag() == AclTag::OwningGroup) {
        Some(group) => mode & (!0o070 | group.permissions << 3),
        None => mode,
    }
}

//! Gives a file its attributes.
//!
//! The order matters. A change of owner clears set-ID bits and capabilities. Setting an extended attribute needs the
//! right to write, which the final mode may not give. An ACL changes the mode. So it is the owner, the extended
//! attributes and ACLs, the mode, and last the time.

use drover_proto::v1::{FileKind, PosixAttributes};
use rustix::{
    fs::{Timespec, Timestamps, UTIME_OMIT},
    io::{Errno, Result},
    process::geteuid,
};

use crate::{
    acl,
    differences::SELINUX_LABEL,
    handle::Settable,
    left_out::LeftOut,
    metadata::{Attributes, SET_GROUP_ID, SET_ID_BITS, SET_USER_ID},
    xattrs,
};

/// A filesystem that has no modes or times, such as FAT, is no error.
fn unless_unsupported(result: Result<()>) -> Result<()> {
    match result {
        Err(Errno::PERM | Errno::OPNOTSUPP | Errno::NOSYS) => Ok(()),
        other => other,
    }
}

pub fn set_time(file: Settable<'_>, attributes: &Attributes) -> Result<()> {
    let (tv_sec, nanos) = attributes.mtime;
    unless_unsupported(file.set_times(&Timestamps {
        last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
        last_modification: Timespec { tv_sec, tv_nsec: nanos.into() },
    }))
}

/// A set-ID bit on a file that stays ours would lend it our own rights. So those bits are left out if the owner could
/// not be set, or if we are root and the owner is unknown.
pub fn set_all(file: Settable<'_>, kind: FileKind, attributes: &Attributes) -> Result<LeftOut> {
    let mut left_out = LeftOut::default();
    let mut mode = attributes.mode;
    if attributes.posix.is_some() {
        let local = attributes.clone().by_local_numbers();
        let lost_bits = set_owner(file, &local, &mut left_out);
        if kind != FileKind::Directory && mode & lost_bits != 0 {
            left_out.set_id_bits += 1;
            mode &= !lost_bits;
        }
        let posix = local.posix.unwrap_or_default();
        left_out += set_xattrs(file, &posix)?;
        if left_out.acls > 0 {
            mode = acl::mode_without(&posix.acl, mode);
        }
    } else if let Some((user, group)) = attributes.owner {
        if !file.set_owner(Some(user), Some(group)) {
            mode &= !SET_ID_BITS;
        }
    } else if kind != FileKind::Directory && mode & SET_ID_BITS != 0 && geteuid().is_root() {
        mode &= !SET_ID_BITS;
    }
    if kind == FileKind::Symlink {
        // Some file systems that have symlinks keep no times for them.
        let _ = set_time(file, attributes);
        return Ok(left_out);
    }
    unless_unsupported(file.set_mode(mode))?;
    set_time(file, attributes)?;
    Ok(left_out)
}

/// Sets as much of it as we may. Returns the set-ID bits that the file must not get.
fn set_owner(file: Settable<'_>, attributes: &Attributes, left_out: &mut LeftOut) -> u32 {
    if file.set_owner(attributes.user(), attributes.group()) {
        return 0;
    }
    left_out.owners += 1;
    let user_bit = if file.set_owner(attributes.user(), None) { 0 } else { SET_USER_ID };
    let group_bit = if file.set_owner(None, attributes.group()) { 0 } else { SET_GROUP_ID };
    user_bit | group_bit
}

/// Whether a change has been made. Only a failing disk is an error: ext4 even says that it is full when the attributes
/// of one file pass a block.
fn is_made(change: Result<()>) -> Result<bool> {
    match change {
        Err(Errno::IO) => Err(Errno::IO),
        other => Ok(other.is_ok()),
    }
}

/// Also removes those that it should not have, such as an ACL that it has inherited.
fn set_xattrs(file: Settable<'_>, posix: &PosixAttributes) -> Result<LeftOut> {
    let acls = [(acl::ACCESS, &posix.acl), (acl::DEFAULT, &posix.default_acl)];
    let acls = acls.into_iter().filter(|(_, entries)| !entries.is_empty());
    let mut wanted: Vec<(&[u8], Vec<u8>)> =
        posix.xattrs.iter().map(|xattr| (&xattr.name[..], xattr.value.to_vec())).collect();
    wanted.extend(acls.map(|(name, entries)| (name, acl::encode(entries))));

    let mut left_out = LeftOut { xattrs: u64::from(!posix.not_recorded.is_empty()), ..LeftOut::default() };
    let mut note_failure = |name: &[u8]| match name {
        acl::ACCESS | acl::DEFAULT => left_out.acls = 1,
        _ => left_out.xattrs = 1,
    };
    for name in xattrs::names(file.for_reading()).unwrap_or_default() {
        let stays = name == SELINUX_LABEL || wanted.iter().any(|(wanted_name, _)| *wanted_name == name);
        if !stays && !is_made(file.remove_xattr(&name))? {
            note_failure(&name);
        }
    }
    for (name, value) in wanted {
        if !is_made(file.set_xattr(name, &value))? {
            note_failure(name);
        }
    }
    Ok(left_out)
}

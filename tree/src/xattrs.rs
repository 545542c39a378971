//! Reads a file's extended attributes and ACLs.

use std::io;

use drover_proto::{
    Fault, Result, limits,
    v1::{ExtendedAttribute, PosixAttributes},
};
use prost::Message;
use rustix::io::Errno;

use crate::{acl, handle::Handle};

/// Linux gives no longer value, and no longer list of names.
const MOST_BYTES: usize = 64 << 10;
/// Enough for nearly every file, so that one call does it.
const USUAL_BYTES: usize = 256;

fn read_whole(read: impl Fn(&mut [u8]) -> Result<usize, Errno>) -> Result<Vec<u8>, Errno> {
    let mut usual = [0; USUAL_BYTES];
    match read(&mut usual) {
        Err(Errno::RANGE) => {
            let mut most = vec![0; MOST_BYTES];
            read(&mut most).map(|length| most[..length].to_vec())
        }
        other => other.map(|length| usual[..length].to_vec()),
    }
}

/// In byte order. A file system that has no extended attributes gives none.
pub fn names(file: Handle<'_>) -> Result<Vec<Vec<u8>>, Errno> {
    let list = match read_whole(|buffer| file.list_xattrs(buffer)) {
        Err(Errno::OPNOTSUPP | Errno::NOSYS) => Vec::new(),
        other => other?,
    };
    let mut names: Vec<_> = list.split(|byte| *byte == 0).filter(|name| !name.is_empty()).map(Vec::from).collect();
    names.sort_unstable();
    names.dedup();
    Ok(names)
}

/// Adds them to `posix`. After an error it has only some.
pub fn read_into(posix: &mut PosixAttributes, file: Handle<'_>) -> Result<()> {
    for name in names(file).map_err(io::Error::from)? {
        let value = match read_whole(|buffer| file.get_xattr(&name, buffer)) {
            Err(Errno::NODATA) => continue,
            other => other.map_err(io::Error::from)?,
        };
        let entries = || acl::decode(&value).ok_or_else(|| Fault::corrupt("its ACL is of an unknown form"));
        match &name[..] {
            acl::ACCESS => posix.acl = entries()?,
            acl::DEFAULT => posix.default_acl = entries()?,
            _ => posix.xattrs.push(ExtendedAttribute { name: name.into(), value: value.into() }),
        }
        limits::at_most("bytes of them", posix.encoded_len(), limits::POSIX_BYTES)?;
    }
    Ok(())
}

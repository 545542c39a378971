//! The ways to reach a file's attributes, none of which follows a symlink.

use std::{fs::File, os::fd::AsRawFd, path::Path};

use rustix::{
    fs::{self, AtFlags, Gid, Mode, Timestamps, Uid, XattrFlags},
    io::Result,
};

#[derive(Clone, Copy)]
pub enum Handle<'a> {
    Open(&'a File),
    /// Opened with `O_PATH`, as symlinks and devices must be. Few calls take such a descriptor. The others get its name
    /// in /proc, which nobody can redirect.
    Unopened(&'a File),
    /// For a source, where a race can do no harm.
    Path(&'a Path),
}

fn name_in_proc(file: &File) -> String {
    format!("/proc/self/fd/{}", file.as_raw_fd())
}

impl Handle<'_> {
    /// With an empty buffer, this and the next give the size that is needed.
    pub fn list_xattrs(self, buffer: &mut [u8]) -> Result<usize> {
        match self {
            Self::Open(file) => fs::flistxattr(file, buffer),
            Self::Unopened(file) => fs::listxattr(name_in_proc(file), buffer),
            Self::Path(path) => fs::llistxattr(path, buffer),
        }
    }

    pub fn get_xattr(self, name: &[u8], buffer: &mut [u8]) -> Result<usize> {
        match self {
            Self::Open(file) => fs::fgetxattr(file, name, buffer),
            Self::Unopened(file) => fs::getxattr(name_in_proc(file), name, buffer),
            Self::Path(path) => fs::lgetxattr(path, name, buffer),
        }
    }
}

/// A file whose attributes are being set.
#[derive(Clone, Copy)]
pub enum Settable<'a> {
    Open(&'a File),
    Unopened(&'a File),
}

impl<'a> Settable<'a> {
    pub fn for_reading(self) -> Handle<'a> {
        match self {
            Self::Open(file) => Handle::Open(file),
            Self::Unopened(file) => Handle::Unopened(file),
        }
    }

    pub fn set_xattr(self, name: &[u8], value: &[u8]) -> Result<()> {
        match self {
            Self::Open(file) => fs::fsetxattr(file, name, value, XattrFlags::empty()),
            Self::Unopened(file) => fs::setxattr(name_in_proc(file), name, value, XattrFlags::empty()),
        }
    }

    pub fn remove_xattr(self, name: &[u8]) -> Result<()> {
        match self {
            Self::Open(file) => fs::fremovexattr(file, name),
            Self::Unopened(file) => fs::removexattr(name_in_proc(file), name),
        }
    }

    /// Returns whether it has worked. To `chown`, the highest number means "leave it as it is".
    pub fn set_owner(self, user: Option<u32>, group: Option<u32>) -> bool {
        let (Self::Open(file) | Self::Unopened(file)) = self;
        user != Some(u32::MAX)
            && group != Some(u32::MAX)
            && fs::chownat(file, "", user.map(Uid::from_raw), group.map(Gid::from_raw), AtFlags::EMPTY_PATH).is_ok()
    }

    /// Not for a symlink.
    pub fn set_mode(self, mode: u32) -> Result<()> {
        match self {
            Self::Open(file) => fs::fchmod(file, Mode::from_raw_mode(mode)),
            Self::Unopened(file) => fs::chmod(name_in_proc(file), Mode::from_raw_mode(mode)),
        }
    }

    pub fn set_times(self, times: &Timestamps) -> Result<()> {
        match self {
            Self::Open(file) => fs::futimens(file, times),
            // Linux takes an empty path here since 5.8.
            Self::Unopened(file) => fs::utimensat(file, "", times, AtFlags::EMPTY_PATH)
                .or_else(|_| fs::utimensat(fs::CWD, name_in_proc(file), times, AtFlags::empty())),
        }
    }
}

//! Finishes writes so that no error of the file system goes unseen. All of it blocks.
//!
//! NFS and FUSE accept a write, and report a full quota or a failing disk only later: at `fsync` or `close`, and only
//! on the descriptor that wrote. Dropping a [`File`] throws that report away. So every file that Drover writes ends
//! in [`close`] or [`sync_and_close`].

use std::{
    fs::File,
    io::{self, ErrorKind, Write},
    os::unix::fs::FileTypeExt,
    path::Path,
};

/// Closes a file, and returns what the file system then says of the writes to it.
pub fn close(file: File) -> io::Result<()> {
    nix::unistd::close(file).map_err(io::Error::from)
}

/// Makes a file durable through the descriptor that wrote it, and closes it.
pub fn sync_and_close(file: File) -> io::Result<()> {
    file.sync_all()?;
    close(file)
}

/// Ends the writing to something that the user has opened or named, which may be a pipe, a device or a file. What may
/// have held an error back is synced first.
pub fn finish_stream(file: File) -> io::Result<()> {
    let kind = file.metadata()?.file_type();
    if kind.is_block_device() || (kind.is_file() && FileSystem::of(&file)? == FileSystem::Other) {
        file.sync_all()?;
    }
    close(file)
}

/// Makes or replaces a file, durably. Its name is durable only after [`sync_dir`].
pub fn write(path: &Path, content: &[u8]) -> io::Result<()> {
    let mut file = File::create(path)?;
    file.write_all(content)?;
    sync_and_close(file)
}

/// Makes the names in a directory durable.
pub fn sync_dir(dir: &Path) -> io::Result<()> {
    match File::open(dir).and_then(|dir| dir.sync_all()) {
        // Some network and FUSE file systems cannot sync a directory, and one that is gone has nothing to sync.
        Err(error)
            if matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported | ErrorKind::NotFound) =>
        {
            Ok(())
        }
        other => other,
    }
}

/// ext4, XFS, Btrfs, tmpfs, ZFS, F2FS and bcachefs, by their numbers in `statfs`.
const LOCAL: [u32; 7] = [0xef53, 0x5846_5342, 0x9123_683e, 0x0102_1994, 0x2fc1_2fc1, 0xf2f5_2010, 0xca45_1a4e];
const OVERLAY: u32 = 0x794c_7630;

/// What kind of file system something is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileSystem {
    /// The kernel keeps it, on this host.
    Local,
    /// Layers of local ones, as in a container.
    Overlay,
    /// NFS, FUSE, or any other that Drover does not know.
    Other,
}

impl FileSystem {
    pub fn of(file: &File) -> io::Result<Self> {
        let number = rustix::fs::fstatfs(file)?.f_type as u32;
        Ok(match number {
            OVERLAY => Self::Overlay,
            _ if LOCAL.contains(&number) => Self::Local,
            _ => Self::Other,
        })
    }
}

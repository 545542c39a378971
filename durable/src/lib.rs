//! Finishes writes so that no error of the file system goes unseen. All of it blocks.
//!
//! NFS and FUSE accept a write, and report a full quota or a failing disk only later: at `fsync` or `close`, and only
//! on the descriptor that wrote. Dropping a [`File`] throws that report away. So every file that Drover writes ends
//! in [`close`] or [`sync_and_close`].

use std::{
    fs::File,
    io::{self, ErrorKind, Write},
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

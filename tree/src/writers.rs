//! Tells whether a file's stamp will show its next change.
//!
//! A store through a shared mapping sets the file's times only when it makes a clean page dirty. Further stores to that
//! page change the content and nothing else. So the stamp of a file that someone has open for writing proves nothing.

use std::{
    fs::{File, Metadata},
    io,
    os::{fd::AsRawFd, unix::fs::MetadataExt},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use drover_durable::FileSystem;

/// The tick of a file system that keeps whole seconds.
const COARSE_TICK: Duration = Duration::from_secs(2);
/// Linux writes a dirty page back within about 35 seconds, and the next store then sets the times again.
const WRITE_BACK: Duration = Duration::from_secs(120);
/// From `<fcntl.h>`. It is the same on every processor that Rust builds Linux programs for.
const F_SETSIG: libc::c_int = 10;

/// How long ago the file changed, or `None` if its ctime is in the future.
pub fn age(meta: &Metadata) -> Option<Duration> {
    let changed = UNIX_EPOCH + Duration::new(meta.ctime().max(0) as u64, meta.ctime_nsec() as u32);
    SystemTime::now().duration_since(changed).ok()
}

/// Whether any change to the file from now on will change its stamp. `file` is open for reading only.
pub fn is_stamp_reliable(file: &File, meta: &Metadata) -> bool {
    let Some(age) = age(meta) else { return false };
    if meta.ctime_nsec() == 0 && age <= COARSE_TICK {
        return false;
    }
    // The kernel cannot tell us of writers on other hosts, nor of those of another user's file. Then only age counts.
    let is_local = FileSystem::of(file).is_ok_and(|kind| kind != FileSystem::Other);
    if is_local && let Ok(has_writer) = has_writer(file) {
        return !has_writer;
    }
    age > WRITE_BACK
}

/// The kernel grants a read lease only if nobody has the file open for writing, as a writable mapping does.
fn has_writer(file: &File) -> io::Result<bool> {
    // Whoever opens the file while we have the lease causes a signal. The usual one would end this process.
    fcntl(file, F_SETSIG, libc::SIGURG)?;
    match fcntl(file, libc::F_SETLEASE, libc::F_RDLCK) {
        Ok(()) => fcntl(file, libc::F_SETLEASE, libc::F_UNLCK).map(|()| false),
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(true),
        Err(error) => Err(error),
    }
}

#[allow(unsafe_code, reason = "neither rustix nor nix has leases")]
fn fcntl(file: &File, command: libc::c_int, argument: libc::c_int) -> io::Result<()> {
    // SAFETY: the descriptor is open, and the commands that this module uses take an integer and touch no memory.
    let result = unsafe { libc::fcntl(file.as_raw_fd(), command, argument) };
    if result == -1 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

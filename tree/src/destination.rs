//! Writes a tree below one directory.
//!
//! Every path is walked from an open handle, a part at a time, without following symlinks. So neither what is being
//! written nor what was there before can lead a write elsewhere. A file has its final name only once it is whole.

use std::{
    collections::HashMap,
    fs::File,
    hash::{BuildHasher, RandomState},
    io,
    os::{
        fd::{AsFd, AsRawFd},
        unix::fs::MetadataExt,
    },
    path::Path,
    sync::{Arc, LazyLock},
};

use drover_durable::FileSystem;
use drover_proto::{Context, Fault, Result};
use drover_text::Escaped;
use parking_lot::Mutex;
use rustix::{
    fs::{self, AtFlags, FileType, Gid, Mode, OFlags, Timespec, Timestamps, UTIME_OMIT, Uid},
    io::Errno,
};

use crate::metadata::Attributes;

const DIRECTORY: OFlags = OFlags::DIRECTORY.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);
const SET_ID_BITS: u32 = 0o6000;

/// Paths are relative to the root, and a clone is for another thread.
#[derive(Clone)]
pub struct Destination {
    root: Arc<File>,
    /// The directory that was last used, since files come in order.
    last_dir: Arc<File>,
    last_path: Vec<u8>,
    /// A directory on each device that has been reached.
    devices: Arc<Mutex<HashMap<u64, Arc<File>>>>,
}

/// A file under its temporary name. Dropping it removes it.
pub struct Draft {
    pub file: File,
    temporary: Temporary,
    /// If so, its temporary name is the same in every run, and another process may use that name too.
    resumable: bool,
    name: Vec<u8>,
}

/// A name that is removed when this is dropped.
struct Temporary {
    dir: Arc<File>,
    name: Option<String>,
}

fn to_fault(error: Errno) -> Fault {
    match error {
        Errno::LOOP | Errno::NOTDIR => Fault::exists("a file or symlink is where a directory should be"),
        Errno::ISDIR => Fault::exists("a directory is in its place"),
        Errno::NOTEMPTY => Fault::exists("the directory is not empty"),
        Errno::NAMETOOLONG | Errno::INVAL | Errno::ILSEQ | Errno::FBIG | Errno::OPNOTSUPP | Errno::NOSYS => {
            Fault::refused(format!("the file system does not take it: {}", io::Error::from(error)))
        }
        other => io::Error::from(other).into(),
    }
}

fn times(attributes: &Attributes) -> Timestamps {
    let (tv_sec, nanos) = attributes.mtime;
    Timestamps {
        last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
        last_modification: Timespec { tv_sec, tv_nsec: nanos.into() },
    }
}

struct Owner {
    user: Uid,
    group: Gid,
}

fn owner(attributes: &Attributes) -> Option<Owner> {
    let (uid, gid) = attributes.owner?;
    // To `chown`, this number means "leave it as it is".
    if uid == u32::MAX || gid == u32::MAX {
        return None;
    }
    Some(Owner { user: Uid::from_raw(uid), group: Gid::from_raw(gid) })
}

/// Sets a file's owner, mode and time. A filesystem that has no modes or times, such as FAT, is no error.
///
/// A set-id bit on a file that stays ours would lend it our own rights. So those bits are left out if the owner could
/// not be set, or if we are root and the owner is unknown.
fn apply(file: impl AsFd, attributes: &Attributes, is_file: bool) -> Result<()> {
    let may_set_id = match owner(attributes) {
        Some(Owner { user, group }) => fs::fchown(&file, Some(user), Some(group)).is_ok(),
        None => !is_file || attributes.mode & SET_ID_BITS == 0 || !rustix::process::geteuid().is_root(),
    };
    let mode = Mode::from_raw_mode(if may_set_id { attributes.mode } else { attributes.mode & !SET_ID_BITS });
    unless_unsupported(fs::fchmod(&file, mode))?;
    unless_unsupported(fs::futimens(&file, &times(attributes)))
}

fn unless_unsupported(result: Result<(), Errno>) -> Result<()> {
    match result {
        Err(Errno::PERM | Errno::OPNOTSUPP | Errno::NOSYS) => Ok(()),
        other => other.map_err(to_fault),
    }
}

/// The result has a fixed length, so that even a name of 255 bytes gets one. A `resumable` one is the same in every
/// run. Any other is this process's own.
fn temporary_name(name: &[u8], resumable: bool) -> String {
    static SALT: LazyLock<u64> = LazyLock::new(|| RandomState::new().hash_one(0));
    let salt = if resumable { 0 } else { *SALT };
    let hash = blake3::Hasher::new().update(&salt.to_le_bytes()).update(name).finalize();
    format!(".drover-{}", hex::encode(&hash.as_bytes()[..12]))
}

impl Destination {
    /// Makes `root` if it is missing. It may itself be a symlink, since the caller chose it.
    pub fn open(root: &Path) -> Result<Self> {
        let root = Arc::new(std::fs::create_dir_all(root).and_then(|()| File::open(root)).about(Escaped::path(root))?);
        let devices = HashMap::from([(root.metadata()?.dev(), root.clone())]);
        Ok(Self { last_dir: root.clone(), last_path: Vec::new(), root, devices: Arc::new(Mutex::new(devices)) })
    }

    /// Opens a directory. With `make` it makes those that are missing on the way.
    fn directory(&mut self, path: &[u8], make: bool) -> Result<Arc<File>> {
        let path = path.strip_suffix(b"/").unwrap_or(path);
        if self.last_path == path {
            return Ok(self.last_dir.clone());
        }
        let below_last = path.strip_prefix(&*self.last_path).and_then(|rest| rest.strip_prefix(b"/"));
        let mut dir = if below_last.is_some() { self.last_dir.clone() } else { self.root.clone() };
        if !path.is_empty() {
            for part in below_last.unwrap_or(path).split(|byte| *byte == b'/') {
                dir = Arc::new(open_child(&dir, part, make)?);
            }
        }
        self.devices.lock().entry(dir.metadata()?.dev()).or_insert_with(|| dir.clone());
        self.last_path = path.into();
        self.last_dir = dir.clone();
        Ok(dir)
    }

    /// Opens the directory that `path` is in, and returns it with the last part of `path`.
    fn split<'a>(&mut self, path: &'a [u8], make: bool) -> Result<(Arc<File>, &'a [u8])> {
        let path = path.strip_suffix(b"/").unwrap_or(path);
        let (parent, name) = path.split_at(path.iter().rposition(|byte| *byte == b'/').map_or(0, |slash| slash + 1));
        check_part(name)?;
        Ok((self.directory(parent, make)?, name))
    }

    /// Makes a directory if it is missing. It gets `mode`, plus all rights for its owner so that it can be filled.
    pub fn make_directory(&mut self, path: &[u8], mode: u32) -> Result<()> {
        let _ = fs::fchmod(&*self.directory(path, true)?, Mode::from_raw_mode(mode | 0o700));
        Ok(())
    }

    /// Lets the owner list a directory and write in it, whatever its mode. Those above it must be open already.
    pub fn open_to_owner(&mut self, path: &[u8]) -> Result<()> {
        if path.is_empty() {
            let mode = Mode::from_raw_mode(self.root.metadata()?.mode() | 0o700);
            return Ok(fs::fchmod(&*self.root, mode).map_err(io::Error::from)?);
        }
        // Opening with O_PATH needs no permission. Such a handle does not work with fchmod, so the mode is set through
        // its name in /proc, which no symlink can redirect.
        let (parent, name) = self.split(path, false)?;
        let dir = File::from(fs::openat(&*parent, name, DIRECTORY | OFlags::PATH, Mode::empty()).map_err(to_fault)?);
        let mode = Mode::from_raw_mode(dir.metadata()?.mode() | 0o700);
        fs::chmod(format!("/proc/self/fd/{}", dir.as_raw_fd()), mode).map_err(to_fault)
    }

    /// Call it once nothing more will be written there, and for inner directories first.
    pub fn finish_directory(&mut self, path: &[u8], attributes: &Attributes) -> Result<()> {
        apply(&*self.directory(path, false)?, attributes, false)
    }

    /// Gives a directory its time, and leaves its mode as it is.
    pub fn set_directory_time(&mut self, path: &[u8], attributes: &Attributes) -> Result<()> {
        unless_unsupported(fs::futimens(&*self.directory(path, false)?, &times(attributes)))
    }

    pub fn symlink(&mut self, path: &[u8], target: &[u8], attributes: &Attributes) -> Result<()> {
        let (dir, name) = self.split(path, true)?;
        let temporary = temporary_name(name, false);
        let _ = fs::unlinkat(&*dir, &temporary, AtFlags::empty());
        fs::symlinkat(target, &*dir, &temporary).map_err(to_fault)?;
        if let Some(Owner { user, group }) = owner(attributes) {
            let _ = fs::chownat(&*dir, &temporary, Some(user), Some(group), AtFlags::SYMLINK_NOFOLLOW);
        }
        let _ = fs::utimensat(&*dir, &temporary, &times(attributes), AtFlags::SYMLINK_NOFOLLOW);
        let renamed = fs::renameat(&*dir, &temporary, &*dir, name);
        if renamed.is_err() {
            let _ = fs::unlinkat(&*dir, &temporary, AtFlags::empty());
        }
        renamed.map_err(to_fault)
    }

    /// Starts a file. With `resume` it has what an earlier run left, which the caller must verify.
    pub fn draft(&mut self, path: &[u8], resume: bool) -> Result<Draft> {
        let (dir, name) = self.split(path, true)?;
        let temporary = temporary_name(name, resume);
        let flags = OFlags::RDWR | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let open = |flags| fs::openat(&*dir, &temporary, flags, Mode::from_raw_mode(0o600)).map(File::from);
        let create = || open(flags | OFlags::CREATE | OFlags::EXCL);
        // A hard link under that name would carry the writes to a file elsewhere.
        let is_plain = |file: &File| file.metadata().is_ok_and(|meta| meta.is_file() && meta.nlink() == 1);
        let file = match create() {
            Err(Errno::EXIST) => match open(flags) {
                Ok(file) if resume && is_plain(&file) => Ok(file),
                _ => fs::unlinkat(&*dir, &temporary, AtFlags::empty()).and_then(|()| create()),
            },
            other => other,
        };
        let file = file.map_err(to_fault)?;
        if resume && matches!(file.try_lock(), Err(std::fs::TryLockError::WouldBlock)) {
            return Err(Fault::aborted("another process is writing the same file"));
        }
        Ok(Draft { file, temporary: Temporary { dir, name: Some(temporary) }, resumable: resume, name: name.into() })
    }

    /// Removes a file, a symlink, or with a final slash an empty directory. One that is not there is no error.
    pub fn remove(&mut self, path: &[u8]) -> Result<()> {
        let flags = if path.ends_with(b"/") { AtFlags::REMOVEDIR } else { AtFlags::empty() };
        match self.split(path, false).and_then(|(dir, name)| fs::unlinkat(&*dir, name, flags).map_err(to_fault)) {
            Err(fault) if fault.code == drover_proto::Code::NotFound => Ok(()),
            other => other,
        }
    }

    /// Makes all that has been written durable.
    pub fn sync(&self) -> Result<()> {
        // Others may go on writing meanwhile, and they need the lock.
        let dirs: Vec<_> = self.devices.lock().values().cloned().collect();
        for dir in dirs {
            fs::syncfs(dir).map_err(to_fault)?;
        }
        Ok(())
    }

    /// Whether a path has the name that files have while they are being written.
    pub fn is_temporary(path: &[u8]) -> bool {
        let name = path.rsplit(|byte| *byte == b'/').next().unwrap_or_default();
        name.strip_prefix(b".drover-").is_some_and(|rest| rest.len() == 24 && rest.iter().all(u8::is_ascii_hexdigit))
    }

    /// Whether anything is at `path`, by the file system's own idea of equal names.
    pub fn has(&mut self, path: &[u8]) -> bool {
        self.file_type(path).is_some()
    }

    /// Whether a pipe, a socket or a device is at `path`.
    pub fn is_special(&mut self, path: &[u8]) -> bool {
        let ordinary = [FileType::RegularFile, FileType::Directory, FileType::Symlink];
        self.file_type(path).is_some_and(|kind| !ordinary.contains(&kind))
    }

    fn file_type(&mut self, path: &[u8]) -> Option<FileType> {
        let (dir, name) = self.split(path, false).ok()?;
        Some(FileType::from_raw_mode(fs::statat(&*dir, name, AtFlags::SYMLINK_NOFOLLOW).ok()?.st_mode))
    }

    /// The regular file at `path`, open for reading.
    pub fn existing(&mut self, path: &[u8]) -> Option<File> {
        let (dir, name) = self.split(path, false).ok()?;
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        if self.file_type(path)? != FileType::RegularFile {
            return None;
        }
        fs::openat(&*dir, name, flags, Mode::empty()).ok().map(File::from)
    }
}

/// Opens a directory in `parent`, without following a symlink.
fn open_child(parent: &File, name: &[u8], make: bool) -> Result<File> {
    check_part(name)?;
    let open = || fs::openat(parent, name, DIRECTORY, Mode::empty());
    let opened = match open() {
        Err(Errno::NOENT) if make => match fs::mkdirat(parent, name, Mode::from_raw_mode(0o777)) {
            Ok(()) | Err(Errno::EXIST) => open(),
            Err(error) => Err(error),
        },
        other => other,
    };
    opened.map(File::from).map_err(to_fault)
}

fn check_part(part: &[u8]) -> Result<()> {
    if matches!(part, b"" | b"." | b"..") {
        Err(Fault::invalid("its path has an empty part, or . or .."))
    } else {
        Ok(())
    }
}

impl Draft {
    /// Gives the file its attributes and, if the file system has taken all of it, its name.
    pub fn finish(self, attributes: &Attributes) -> Result<()> {
        let Self { file, mut temporary, resumable, name } = self;
        // A local file system has refused by now what it has no room for. Any other may say so only when it is synced.
        if FileSystem::of(&file)? == FileSystem::Other {
            file.sync_all()?;
        }
        apply(&file, attributes, true)?;
        // A second descriptor keeps the lock until the file has its name.
        let lock = if resumable { Some(file.try_clone()?) } else { None };
        drover_durable::close(file)?;

        let dir = &*temporary.dir;
        let temporary_name = temporary.name.as_deref().unwrap_or_default();
        if let Some(file) = &lock {
            let now_there = fs::statat(dir, temporary_name, AtFlags::SYMLINK_NOFOLLOW).map(|stat| stat.st_ino);
            if now_there != Ok(file.metadata()?.ino()) {
                temporary.name = None;
                return Err(Fault::aborted("another file has taken its temporary name"));
            }
        }
        fs::renameat(dir, temporary_name, dir, &*name).map_err(to_fault)?;
        temporary.name = None;
        Ok(())
    }

    /// Leaves it for a later run to resume, unless the file system has not taken what was written.
    pub fn keep(self) {
        let Self { file, mut temporary, .. } = self;
        if drover_durable::close(file).is_ok() {
            temporary.name = None;
        }
    }
}

impl Drop for Temporary {
    fn drop(&mut self) {
        if let Some(name) = &self.name {
            let _ = fs::unlinkat(&*self.dir, name, AtFlags::empty());
        }
    }
}

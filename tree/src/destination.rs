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

use crate::Attributes;

const DIRECTORY: OFlags = OFlags::DIRECTORY.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);

/// Paths are relative to the root, and a clone is for another thread.
#[derive(Clone)]
pub struct Destination {
    root: Arc<File>,
    /// The directory that was last used, since files come in order.
    last: (Vec<u8>, Arc<File>),
    /// A directory on each device that has been reached.
    devices: Arc<Mutex<HashMap<u64, Arc<File>>>>,
}

/// A file under its temporary name. Dropping it removes it.
pub struct Draft {
    pub file: File,
    temporary: Temporary,
    /// Its temporary name can be guessed.
    resumable: bool,
    name: Vec<u8>,
}

/// A name that is removed when this is dropped.
struct Temporary {
    dir: Arc<File>,
    name: Option<String>,
}

fn failed(error: Errno) -> Fault {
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

fn owner(attributes: &Attributes) -> Option<(Option<Uid>, Option<Gid>)> {
    let (uid, gid) = attributes.owner.filter(|(uid, gid)| *uid != u32::MAX && *gid != u32::MAX)?;
    Some((Some(Uid::from_raw(uid)), Some(Gid::from_raw(gid))))
}

/// A filesystem without modes or times, such as FAT, still takes the bytes. Set-id bits are not given to a file
/// whose owner could not be set, nor by root to one whose owner is unknown: either would lend it our own rights.
fn apply(file: impl AsFd, attributes: &Attributes, is_file: bool) -> Result<()> {
    let is_harmless = || !is_file || attributes.mode & 0o6000 == 0 || !rustix::process::geteuid().is_root();
    let owned = owner(attributes).map_or_else(is_harmless, |(uid, gid)| fs::fchown(&file, uid, gid).is_ok());
    let mode = Mode::from_raw_mode(if owned { attributes.mode } else { attributes.mode & !0o6000 });
    unless_unsupported(fs::fchmod(&file, mode))?;
    unless_unsupported(fs::futimens(&file, &times(attributes)))
}

fn unless_unsupported(result: Result<(), Errno>) -> Result<()> {
    match result {
        Err(Errno::PERM | Errno::OPNOTSUPP | Errno::NOSYS) => Ok(()),
        other => other.map_err(failed),
    }
}

/// It has a fixed length, so a name of 255 bytes has one too. Unless it is to be found again, it is this process's own.
fn temporary_name(name: &[u8], findable: bool) -> String {
    static SALT: LazyLock<u64> = LazyLock::new(|| RandomState::new().hash_one(0));
    let hash = blake3::Hasher::new().update(&if findable { 0 } else { *SALT }.to_le_bytes()).update(name).finalize();
    format!(".drover-{}", hex::encode(&hash.as_bytes()[..12]))
}

impl Destination {
    /// Makes `root` if it is missing. It may itself be a symlink, since the caller chose it.
    pub fn open(root: &Path) -> Result<Self> {
        let root = Arc::new(std::fs::create_dir_all(root).and_then(|()| File::open(root)).about(Escaped::path(root))?);
        let devices = HashMap::from([(root.metadata()?.dev(), root.clone())]);
        Ok(Self { last: (Vec::new(), root.clone()), root, devices: Arc::new(Mutex::new(devices)) })
    }

    fn directory(&mut self, path: &[u8], make: bool) -> Result<Arc<File>> {
        let path = path.strip_suffix(b"/").unwrap_or(path);
        if self.last.0 != path {
            let below_last = path.strip_prefix(&*self.last.0).and_then(|rest| rest.strip_prefix(b"/"));
            let (mut dir, rest) = below_last.map_or((self.root.clone(), path), |rest| (self.last.1.clone(), rest));
            for part in rest.split(|byte| *byte == b'/').filter(|_| !path.is_empty()) {
                check_part(part)?;
                let open = || fs::openat(&*dir, part, DIRECTORY, Mode::empty());
                let opened = match open() {
                    Err(Errno::NOENT) if make => match fs::mkdirat(&*dir, part, Mode::from_raw_mode(0o777)) {
                        Ok(()) | Err(Errno::EXIST) => open(),
                        Err(error) => Err(error),
                    },
                    other => other,
                };
                dir = Arc::new(opened.map_err(failed)?.into());
            }
            self.devices.lock().entry(dir.metadata()?.dev()).or_insert_with(|| dir.clone());
            self.last = (path.into(), dir);
        }
        Ok(self.last.1.clone())
    }

    fn split<'a>(&mut self, path: &'a [u8], make: bool) -> Result<(Arc<File>, &'a [u8])> {
        let path = path.strip_suffix(b"/").unwrap_or(path);
        let (parent, name) = path.split_at(path.iter().rposition(|byte| *byte == b'/').map_or(0, |slash| slash + 1));
        check_part(name)?;
        Ok((self.directory(parent, make)?, name))
    }

    /// Makes a directory, or opens an old one to its owner, with the given mode otherwise.
    pub fn make_directory(&mut self, path: &[u8], mode: u32) -> Result<()> {
        let _ = fs::fchmod(&*self.directory(path, true)?, Mode::from_raw_mode(mode | 0o700));
        Ok(())
    }

    /// Lets the owner list a directory and write in it, whatever its mode. Those above it must be open already.
    pub fn open_to_owner(&mut self, path: &[u8]) -> Result<()> {
        if path.is_empty() {
            return Ok(fs::fchmod(&*self.root, Mode::from_raw_mode(self.root.metadata()?.mode() | 0o700))
                .map_err(io::Error::from)?);
        }
        // A handle of this kind needs no permission. It takes no fchmod, but its name in /proc cannot be led astray.
        let (parent, name) = self.split(path, false)?;
        let dir = File::from(fs::openat(&*parent, name, DIRECTORY | OFlags::PATH, Mode::empty()).map_err(failed)?);
        let mode = Mode::from_raw_mode(dir.metadata()?.mode() | 0o700);
        fs::chmod(format!("/proc/self/fd/{}", dir.as_raw_fd()), mode).map_err(failed)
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
        fs::symlinkat(target, &*dir, &temporary).map_err(failed)?;
        if let Some((uid, gid)) = owner(attributes) {
            let _ = fs::chownat(&*dir, &temporary, uid, gid, AtFlags::SYMLINK_NOFOLLOW);
        }
        let _ = fs::utimensat(&*dir, &temporary, &times(attributes), AtFlags::SYMLINK_NOFOLLOW);
        fs::renameat(&*dir, &temporary, &*dir, name).map_err(failed).inspect_err(|_| {
            let _ = fs::unlinkat(&*dir, &temporary, AtFlags::empty());
        })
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
            Err(Errno::EXIST) => match open(flags).ok().filter(|file| resume && is_plain(file)) {
                Some(file) => Ok(file),
                None => fs::unlinkat(&*dir, &temporary, AtFlags::empty()).and_then(|()| create()),
            },
            other => other,
        };
        let file = file.map_err(failed)?;
        if resume && matches!(file.try_lock(), Err(std::fs::TryLockError::WouldBlock)) {
            return Err(Fault::aborted("another process is writing the same file"));
        }
        Ok(Draft { file, temporary: Temporary { dir, name: Some(temporary) }, resumable: resume, name: name.into() })
    }

    /// Removes a file, a symlink, or with a final slash an empty directory. One that is not there is no error.
    pub fn remove(&mut self, path: &[u8]) -> Result<()> {
        let flags = if path.ends_with(b"/") { AtFlags::REMOVEDIR } else { AtFlags::empty() };
        match self.split(path, false).and_then(|(dir, name)| fs::unlinkat(&*dir, name, flags).map_err(failed)) {
            Err(fault) if fault.code == drover_proto::Code::NotFound => Ok(()),
            other => other,
        }
    }

    /// Makes all that has been written durable.
    pub fn sync(&self) -> Result<()> {
        self.devices.lock().values().try_for_each(|dir| fs::syncfs(dir).map_err(failed))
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
        let is_file = self.file_type(path)? == FileType::RegularFile;
        is_file.then(|| fs::openat(&*dir, name, flags, Mode::empty()).ok().map(File::from))?
    }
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
        fs::renameat(dir, temporary_name, dir, &*name).map_err(failed)?;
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

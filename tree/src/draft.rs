//! Files under temporary names. A file gets its final name only once it is whole, and has its attributes.

use std::{
    fs::File,
    hash::{BuildHasher, RandomState},
    io,
    os::unix::fs::MetadataExt,
    sync::{Arc, LazyLock},
};

use drover_durable::FileSystem;
use drover_proto::{Fault, Result, v1::FileKind};
use parking_lot::Mutex;
use rustix::{
    fs::{self, AtFlags, Mode, OFlags},
    io::Errno,
    process::geteuid,
};

use crate::{handle::Settable, left_out::LeftOut, metadata::Attributes, setting::set_all};

/// A file under its temporary name. Dropping it removes it.
pub struct Draft {
    pub file: File,
    temporary: Temporary,
    /// If so, its temporary name is the same in every run, and another process may use that name too.
    resumable: bool,
    name: Vec<u8>,
    left_out: Arc<Mutex<LeftOut>>,
}

/// A name that is removed when this is dropped.
pub(crate) struct Temporary {
    dir: Arc<File>,
    name: Option<String>,
}

pub(crate) fn to_fault(error: Errno) -> Fault {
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

/// The result has a fixed length, so that even a name of 255 bytes gets one. A `resumable` one is the same in every
/// run. Any other is this process's own.
fn temporary_name(name: &[u8], resumable: bool) -> String {
    static SALT: LazyLock<u64> = LazyLock::new(|| RandomState::new().hash_one(0));
    let salt = if resumable { 0 } else { *SALT };
    let hash = blake3::Hasher::new().update(&salt.to_le_bytes()).update(name).finalize();
    format!(".drover-{}", hex::encode(&hash.as_bytes()[..12]))
}

impl Temporary {
    /// Has `make` put something under a temporary name, which will stand for `name`.
    pub fn make(
        dir: Arc<File>,
        name: &[u8],
        make: impl FnOnce(&File, &str) -> Result<(), Errno>,
    ) -> Result<Self, Errno> {
        let temporary = temporary_name(name, false);
        let _ = fs::unlinkat(&*dir, &temporary, AtFlags::empty());
        make(&dir, &temporary)?;
        Ok(Self { dir, name: Some(temporary) })
    }

    pub fn name(&self) -> &str {
        self.name.as_deref().unwrap_or_default()
    }

    pub fn rename_to(&mut self, name: &[u8]) -> Result<()> {
        fs::renameat(&*self.dir, self.name(), &*self.dir, name).map_err(to_fault)?;
        self.name = None;
        Ok(())
    }
}

impl Draft {
    /// With `resume` it has what an earlier run left. What it does not get in the end is added to `left_out`.
    pub(crate) fn open(dir: Arc<File>, name: &[u8], resume: bool, left_out: Arc<Mutex<LeftOut>>) -> Result<Self> {
        let temporary = temporary_name(name, resume);
        let flags = OFlags::RDWR | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let open = |flags| fs::openat(&*dir, &temporary, flags, Mode::from_raw_mode(0o600)).map(File::from);
        let create = || open(flags | OFlags::CREATE | OFlags::EXCL);
        // A hard link under that name would carry the writes to a file elsewhere.
        let is_plain = |file: &File| file.metadata().is_ok_and(|meta| meta.is_file() && meta.nlink() == 1);
        // Whoever has put a file there may still have it open, and could write to it once it is root's.
        let is_safe = |file: &File| !geteuid().is_root() || file.metadata().is_ok_and(|meta| meta.uid() == 0);
        let file = match create() {
            Err(Errno::EXIST) => match open(flags) {
                Ok(file) if resume && is_plain(&file) && is_safe(&file) => Ok(file),
                _ => fs::unlinkat(&*dir, &temporary, AtFlags::empty()).and_then(|()| create()),
            },
            other => other,
        };
        let file = file.map_err(to_fault)?;
        if resume && matches!(file.try_lock(), Err(std::fs::TryLockError::WouldBlock)) {
            return Err(Fault::aborted("another process is writing the same file"));
        }
        Ok(Self {
            file,
            temporary: Temporary { dir, name: Some(temporary) },
            resumable: resume,
            name: name.into(),
            left_out,
        })
    }

    /// Gives the file its attributes and, if the file system has taken all of it, its name.
    pub fn finish(self, attributes: &Attributes) -> Result<()> {
        let Self { file, mut temporary, resumable, name, left_out } = self;
        // A local file system has refused by now what it has no room for. Any other may say so only when it is synced.
        if FileSystem::of(&file)? == FileSystem::Other {
            file.sync_all()?;
        }
        let lacked = set_all(Settable::Open(&file), FileKind::Regular, attributes).map_err(to_fault)?;
        // A second descriptor keeps the lock until the file has its name.
        let lock = if resumable { Some(file.try_clone()?) } else { None };
        drover_durable::close(file)?;

        if let Some(file) = &lock {
            let now_there =
                fs::statat(&*temporary.dir, temporary.name(), AtFlags::SYMLINK_NOFOLLOW).map(|stat| stat.st_ino);
            if now_there != Ok(file.metadata()?.ino()) {
                temporary.name = None;
                return Err(Fault::aborted("another file has taken its temporary name"));
            }
        }
        temporary.rename_to(&name)?;
        *left_out.lock() += lacked;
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

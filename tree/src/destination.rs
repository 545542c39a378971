//! Writes a tree below one directory.
//!
//! Every path is walked from an open handle, a part at a time, without following symlinks. So neither what is being
//! written nor what was there before can lead a write elsewhere. A file has its final name only once it is whole.

use std::{
    collections::HashMap,
    ffi::CString,
    fs::{File, Metadata},
    io,
    os::unix::fs::MetadataExt,
    path::Path,
    sync::Arc,
};

use drover_proto::{Context, Fault, Result, v1::FileKind};
use drover_text::Escaped;
use parking_lot::Mutex;
use rustix::{
    fs::{self, AtFlags, FileType, Mode, OFlags},
    io::Errno,
};

use crate::{
    draft::{Draft, Temporary, to_fault},
    handle::Settable,
    left_out::LeftOut,
    metadata::{Attributes, kind_of},
    setting::{set_all, set_time},
};

const DIRECTORY: OFlags = OFlags::DIRECTORY.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);

/// Paths are relative to the root, and a clone is for another thread.
#[derive(Clone)]
pub struct Destination {
    root: Arc<File>,
    /// The directory that was last used, since files come in order.
    last_dir: Arc<File>,
    last_path: Vec<u8>,
    /// A directory on each device that has been reached.
    devices: Arc<Mutex<HashMap<u64, Arc<File>>>>,
    left_out: Arc<Mutex<LeftOut>>,
}

/// What is at a path of a destination.
pub struct Present {
    pub kind: FileKind,
    pub meta: Metadata,
    handle: File,
    /// Otherwise `handle` only names it.
    is_open: bool,
}

impl Present {
    fn open(dir: &File, name: &[u8]) -> Result<Self, Errno> {
        let open = |flags| fs::openat(dir, name, flags | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty());
        let with_meta = |handle: File, is_open| {
            let meta = handle.metadata().map_err(|_| Errno::IO)?;
            Ok(Self { kind: kind_of(&meta), meta, handle, is_open })
        };
        // Opening a device can do anything, so its kind is looked at first.
        let unopened = with_meta(open(OFlags::PATH)?.into(), false)?;
        if matches!(unopened.kind, FileKind::Regular | FileKind::Directory)
            && let Ok(opened) = open(OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY)
        {
            return with_meta(opened.into(), true);
        }
        Ok(unopened)
    }

    fn settable(&self) -> Settable<'_> {
        if self.is_open { Settable::Open(&self.handle) } else { Settable::Unopened(&self.handle) }
    }

    /// All that it has, with numbers and no names.
    pub fn attributes(&self) -> Attributes {
        Attributes::read(self.settable().for_reading(), &self.meta).by_recorded_numbers()
    }

    /// A regular file that can be read.
    pub fn file(&self) -> Option<File> {
        if self.kind == FileKind::Regular && self.is_open { self.handle.try_clone().ok() } else { None }
    }

    pub fn symlink_target(&self) -> Option<Vec<u8>> {
        fs::readlinkat(&self.handle, "", Vec::new()).ok().map(CString::into_bytes)
    }

    pub fn is_same_file(&self, other: &Self) -> bool {
        self.meta.dev() == other.meta.dev() && self.meta.ino() == other.meta.ino()
    }
}

impl Destination {
    /// Makes `root` if it is missing. It may itself be a symlink, since the caller chose it.
    pub fn open(root: &Path) -> Result<Self> {
        let root = Arc::new(std::fs::create_dir_all(root).and_then(|()| File::open(root)).about(Escaped::path(root))?);
        let devices = HashMap::from([(root.metadata()?.dev(), root.clone())]);
        Ok(Self {
            last_dir: root.clone(),
            last_path: Vec::new(),
            root,
            devices: Arc::new(Mutex::new(devices)),
            left_out: Arc::default(),
        })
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
        // Opening with O_PATH needs no permission.
        let (parent, name) = self.split(path, false)?;
        let dir = File::from(fs::openat(&*parent, name, DIRECTORY | OFlags::PATH, Mode::empty()).map_err(to_fault)?);
        Settable::Unopened(&dir).set_mode(dir.metadata()?.mode() | 0o700).map_err(to_fault)
    }

    /// What the files that have been written so far could not get of their attributes.
    pub fn left_out(&self) -> LeftOut {
        *self.left_out.lock()
    }

    fn apply(&self, file: Settable<'_>, kind: FileKind, attributes: &Attributes) -> Result<()> {
        let lacked = set_all(file, kind, attributes).map_err(to_fault)?;
        *self.left_out.lock() += lacked;
        Ok(())
    }

    /// Call it once nothing more will be written there, and for inner directories first.
    pub fn finish_directory(&mut self, path: &[u8], attributes: &Attributes) -> Result<()> {
        let dir = self.directory(path, false)?;
        self.apply(Settable::Open(&dir), FileKind::Directory, attributes)
    }

    /// Gives a directory its time, and leaves its mode as it is.
    pub fn set_directory_time(&mut self, path: &[u8], attributes: &Attributes) -> Result<()> {
        set_time(Settable::Open(&*self.directory(path, false)?), attributes).map_err(to_fault)
    }

    /// Changes the attributes of a file that is there, and so of all its hard links.
    pub fn set_attributes(&self, present: &Present, attributes: &Attributes) -> Result<()> {
        if attributes.posix.is_some() && present.kind == FileKind::Regular && present.meta.mode() & 0o200 == 0 {
            // Only whoever may write a file may change its extended attributes.
            let _ = present.settable().set_mode(present.meta.mode() & 0o777 | 0o200);
        }
        self.apply(present.settable(), present.kind, attributes)
    }

    /// Gives a symlink or a special file that has just been made its attributes, and then its name.
    fn finish_node(
        &self,
        dir: &File,
        mut made: Temporary,
        name: &[u8],
        kind: FileKind,
        attributes: &Attributes,
    ) -> Result<()> {
        let node = Present::open(dir, made.name().as_bytes()).map_err(to_fault)?;
        if node.kind != kind || node.meta.nlink() > 1 {
            return Err(Fault::aborted("another file has taken its temporary name"));
        }
        self.apply(node.settable(), kind, attributes)?;
        made.rename_to(name)
    }

    pub fn symlink(&mut self, path: &[u8], target: &[u8], attributes: &Attributes) -> Result<()> {
        let (dir, name) = self.split(path, true)?;
        let made = Temporary::make(dir.clone(), name, |dir, temporary| fs::symlinkat(target, dir, temporary));
        self.finish_node(&dir, made.map_err(to_fault)?, name, FileKind::Symlink, attributes)
    }

    /// Makes a pipe, a socket or a device. Only root may make a device, and others get PERMISSION_DENIED.
    pub fn special(&mut self, path: &[u8], kind: FileKind, attributes: &Attributes) -> Result<()> {
        let file_type = match kind {
            FileKind::CharacterDevice => FileType::CharacterDevice,
            FileKind::BlockDevice => FileType::BlockDevice,
            FileKind::Socket => FileType::Socket,
            _ => FileType::Fifo,
        };
        let device = attributes.posix.as_ref().map_or(0, |posix| fs::makedev(posix.device_major, posix.device_minor));
        let (dir, name) = self.split(path, true)?;
        let make = |dir: &File, temporary: &str| fs::mknodat(dir, temporary, file_type, Mode::empty(), device);
        let made = Temporary::make(dir.clone(), name, make).map_err(to_fault)?;
        self.finish_node(&dir, made, name, kind, attributes)
    }

    /// Whether two paths are hard links of one file.
    pub fn are_linked(&mut self, one: &[u8], other: &[u8]) -> bool {
        self.present(one).zip(self.present(other)).is_some_and(|(one, other)| one.is_same_file(&other))
    }

    /// Makes `path` a hard link of the file at `original`, in the place of whatever file it was.
    pub fn hard_link(&mut self, original: &[u8], path: &[u8]) -> Result<()> {
        // Renaming one link onto another of the same file would leave both names.
        if self.are_linked(original, path) {
            return Ok(());
        }
        let (original_dir, original_name) = self.split(original, false)?;
        let (dir, name) = self.split(path, true)?;
        let link =
            |dir: &File, temporary: &str| fs::linkat(&*original_dir, original_name, dir, temporary, AtFlags::empty());
        Temporary::make(dir, name, link).map_err(to_fault)?.rename_to(name)
    }

    /// Starts a file. With `resume` it has what an earlier run left, which the caller must verify.
    pub fn draft(&mut self, path: &[u8], resume: bool) -> Result<Draft> {
        let (dir, name) = self.split(path, true)?;
        Draft::open(dir, name, resume, self.left_out.clone())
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
        self.split(path, false).is_ok_and(|(dir, name)| fs::statat(&*dir, name, AtFlags::SYMLINK_NOFOLLOW).is_ok())
    }

    /// What is at `path`, if anything is. The empty path is the root.
    pub fn present(&mut self, path: &[u8]) -> Option<Present> {
        if path.is_empty() {
            return Present::open(&self.root, b".").ok();
        }
        let (dir, name) = self.split(path, false).ok()?;
        Present::open(&dir, name).ok()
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

//! A FUSE file system that passes everything on to a directory, and fails the operations that it is told to.
//!
//! As on NFS, a write is accepted and its failure is reported later: once, to the descriptor that wrote, at its sync or
//! close. The file is then empty. It needs root.

use std::{
    collections::HashMap,
    ffi::OsStr,
    fs::{self, File, Metadata, Permissions},
    io,
    os::unix::fs::{FileExt, MetadataExt, PermissionsExt},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use fuser::*;
use parking_lot::Mutex;
use rustix::io::Errno as Cause;
use tempfile::TempDir;

use crate::process::clean;

/// The kernel is to remember nothing, so that every operation arrives here.
const NO_CACHE: Duration = Duration::ZERO;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operation {
    /// Of a file that exists.
    Open,
    Create,
    Read,
    List,
    Sync,
    Close,
}

/// Given an operation and the path in the backing directory, the error to give.
type Rule = Box<dyn FnMut(Operation, &Path) -> Option<Cause> + Send>;

/// Dropping it unmounts it.
pub struct FaultyDisk {
    pub path: PathBuf,
    /// Where its files really are.
    pub backing: PathBuf,
    state: Arc<Mutex<State>>,
    session: Option<BackgroundSession>,
    _dir: TempDir,
}

impl FaultyDisk {
    pub fn mount() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let backing = dir.path().join("backing");
        fs::create_dir(&backing).unwrap();
        Self::start(dir, backing)
    }

    /// Keeps its files in `backing`.
    pub fn over(backing: &Path) -> Self {
        Self::start(tempfile::tempdir().unwrap(), backing.into())
    }

    fn start(dir: TempDir, backing: PathBuf) -> Self {
        let path = dir.path().join("mount");
        fs::create_dir(&path).unwrap();
        let mut state = State::default();
        state.number_of(&backing);
        let state = Arc::new(Mutex::new(state));
        let session = spawn_mount(PassThrough(state.clone()), &path, &Config::default()).unwrap();
        Self { path, backing, state, session: Some(session), _dir: dir }
    }

    pub fn fail_when(&self, rule: impl FnMut(Operation, &Path) -> Option<Cause> + Send + 'static) {
        self.state.lock().rule = Some(Box::new(rule));
    }

    /// Fails one operation on every path that has `part` in it.
    pub fn fail(&self, operation: Operation, part: &str, cause: Cause) {
        let part = part.to_owned();
        self.fail_when(move |asked, path| {
            (asked == operation && path.to_string_lossy().contains(&part)).then_some(cause)
        });
    }

    pub fn mend(&self) {
        self.state.lock().rule = None;
    }

    /// How many operations it has failed.
    pub fn failures(&self) -> usize {
        self.state.lock().failures
    }
}

impl Drop for FaultyDisk {
    fn drop(&mut self) {
        let _ = clean("umount").args(["--lazy", "--no-canonicalize"]).arg(&self.path).status();
        // Its thread ends when the last process has let go of the mount, which need not be waited for.
        std::mem::forget(self.session.take());
    }
}

/// An open file.
struct Handle {
    ino: INodeNo,
    file: File,
    path: PathBuf,
    /// It has written since its last sync or close.
    is_dirty: bool,
    /// It has been synced, and has still to be closed.
    has_written: bool,
}

#[derive(Default)]
struct State {
    rule: Option<Rule>,
    failures: usize,
    /// Numbers are never used twice, and that of the root is 1.
    numbers: HashMap<PathBuf, u64>,
    paths: HashMap<u64, PathBuf>,
    last_number: u64,
    files: HashMap<u64, Handle>,
    listings: HashMap<u64, Vec<(PathBuf, FileType)>>,
    last_handle: u64,
}

fn time(seconds: i64, nanos: i64) -> SystemTime {
    UNIX_EPOCH + Duration::new(seconds as u64, nanos as u32)
}

fn attributes(ino: INodeNo, meta: &Metadata) -> FileAttr {
    FileAttr {
        ino,
        size: meta.len(),
        blocks: meta.blocks(),
        atime: time(meta.atime(), meta.atime_nsec()),
        mtime: time(meta.mtime(), meta.mtime_nsec()),
        ctime: time(meta.ctime(), meta.ctime_nsec()),
        crtime: UNIX_EPOCH,
        kind: FileType::from_std(meta.file_type()).unwrap(),
        perm: (meta.mode() & 0o7777) as u16,
        nlink: meta.nlink() as u32,
        uid: meta.uid(),
        gid: meta.gid(),
        rdev: 0,
        blksize: 4096,
        flags: 0,
    }
}

impl State {
    fn check(&mut self, operation: Operation, path: &Path) -> io::Result<()> {
        let Some(cause) = self.rule.as_mut().and_then(|rule| rule(operation, path)) else { return Ok(()) };
        self.failures += 1;
        Err(cause.into())
    }

    fn number_of(&mut self, path: &Path) -> INodeNo {
        if !self.numbers.contains_key(path) {
            self.last_number += 1;
            self.numbers.insert(path.into(), self.last_number);
            self.paths.insert(self.last_number, path.into());
        }
        INodeNo(self.numbers[path])
    }

    fn path(&self, ino: INodeNo) -> io::Result<PathBuf> {
        self.paths.get(&ino.0).cloned().ok_or_else(|| Cause::NOENT.into())
    }

    fn child(&self, parent: INodeNo, name: &OsStr) -> io::Result<PathBuf> {
        Ok(self.path(parent)?.join(name))
    }

    fn forget(&mut self, path: &Path) {
        if let Some(number) = self.numbers.remove(path) {
            self.paths.remove(&number);
        }
    }

    fn describe(&mut self, path: &Path) -> io::Result<FileAttr> {
        let meta = path.symlink_metadata()?;
        Ok(attributes(self.number_of(path), &meta))
    }

    /// A file that has been removed is still there for those who have it open.
    fn stat(&mut self, ino: INodeNo) -> io::Result<FileAttr> {
        let meta = match self.files.values().find(|handle| handle.ino == ino) {
            Some(handle) => handle.file.metadata()?,
            None => self.path(ino)?.symlink_metadata()?,
        };
        Ok(attributes(ino, &meta))
    }

    fn rename(&mut self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)?;
        self.forget(to);
        let moved: Vec<_> = self.numbers.extract_if(|path, _| path.starts_with(from)).collect();
        for (path, number) in moved {
            let path: PathBuf = to.components().chain(path.strip_prefix(from).unwrap().components()).collect();
            self.numbers.insert(path.clone(), number);
            self.paths.insert(number, path);
        }
        Ok(())
    }

    fn open(&mut self, operation: Operation, path: PathBuf) -> io::Result<FileHandle> {
        self.check(operation, &path)?;
        let file = File::options().read(true).write(true).create(operation == Operation::Create).open(&path)?;
        self.last_handle += 1;
        let ino = self.number_of(&path);
        self.files.insert(self.last_handle, Handle { ino, file, path, is_dirty: false, has_written: false });
        Ok(FileHandle(self.last_handle))
    }

    fn handle(&mut self, fh: FileHandle) -> &mut Handle {
        self.files.get_mut(&fh.0).unwrap()
    }

    /// Tells a descriptor what has become of its writes.
    fn report(&mut self, operation: Operation, fh: FileHandle) -> io::Result<()> {
        let handle = self.handle(fh);
        let is_due = if operation == Operation::Close { handle.has_written } else { handle.is_dirty };
        handle.is_dirty = false;
        if operation == Operation::Close {
            handle.has_written = false;
        }
        let path = handle.path.clone();
        if !is_due {
            return Ok(());
        }
        let outcome = self.check(operation, &path);
        if outcome.is_err() {
            self.handle(fh).file.set_len(0).unwrap();
        }
        outcome
    }

    fn list(&mut self, ino: INodeNo) -> io::Result<FileHandle> {
        let path = self.path(ino)?;
        let entry = |entry: fs::DirEntry| Some((entry.path(), FileType::from_std(entry.file_type().ok()?)?));
        self.last_handle += 1;
        self.listings.insert(self.last_handle, fs::read_dir(path)?.flatten().filter_map(entry).collect());
        Ok(FileHandle(self.last_handle))
    }
}

struct PassThrough(Arc<Mutex<State>>);

impl PassThrough {
    fn with<T>(&self, work: impl FnOnce(&mut State) -> io::Result<T>) -> io::Result<T> {
        work(&mut self.0.lock())
    }

    fn done(&self, reply: ReplyEmpty, work: impl FnOnce(&mut State) -> io::Result<()>) {
        match self.with(work) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(error.into()),
        }
    }

    /// Describes a child once `make` has run on its path.
    fn entry(&self, parent: INodeNo, name: &OsStr, reply: ReplyEntry, make: impl FnOnce(&Path) -> io::Result<()>) {
        let described = self.with(|state| {
            let path = state.child(parent, name)?;
            make(&path)?;
            state.describe(&path)
        });
        match described {
            Ok(attributes) => reply.entry(&NO_CACHE, &attributes, Generation(0)),
            Err(error) => reply.error(error.into()),
        }
    }

    fn remove(&self, parent: INodeNo, name: &OsStr, reply: ReplyEmpty, remove: fn(&Path) -> io::Result<()>) {
        self.done(reply, |state| {
            let path = state.child(parent, name)?;
            remove(&path)?;
            state.forget(&path);
            Ok(())
        });
    }
}

impl Filesystem for PassThrough {
    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.entry(parent, name, reply, |_| Ok(()));
    }

    fn mkdir(&self, _: &Request, parent: INodeNo, name: &OsStr, _: u32, _: u32, _: Owner, reply: ReplyEntry) {
        self.entry(parent, name, reply, |path| fs::create_dir(path));
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        match self.with(|state| state.stat(ino)) {
            Ok(attributes) => reply.attr(&NO_CACHE, &attributes),
            Err(error) => reply.error(error.into()),
        }
    }

    fn setattr(
        &self,
        _: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        _: Option<u32>,
        _: Option<u32>,
        size: Option<u64>,
        _: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let changed = self.with(|state| {
            let path = state.path(ino)?;
            if let Some(mode) = mode {
                fs::set_permissions(&path, Permissions::from_mode(mode))?;
            }
            if let Some(size) = size {
                File::options().write(true).open(&path)?.set_len(size)?;
            }
            if let Some(TimeOrNow::SpecificTime(mtime)) = mtime {
                File::open(&path)?.set_modified(mtime)?;
            }
            state.stat(ino)
        });
        match changed {
            Ok(attributes) => reply.attr(&NO_CACHE, &attributes),
            Err(error) => reply.error(error.into()),
        }
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(parent, name, reply, |path| fs::remove_file(path));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(parent, name, reply, |path| fs::remove_dir(path));
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        _: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        self.done(reply, |state| state.rename(&state.child(parent, name)?, &state.child(new_parent, new_name)?));
    }

    fn open(&self, _: &Request, ino: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        match self.with(|state| state.open(Operation::Open, state.path(ino)?)) {
            Ok(fh) => reply.opened(fh, FopenFlags::FOPEN_DIRECT_IO),
            Err(error) => reply.error(error.into()),
        }
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        _: u32,
        _: u32,
        _: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let created = self.with(|state| {
            let path = state.child(parent, name)?;
            let fh = state.open(Operation::Create, path.clone())?;
            Ok((state.describe(&path)?, fh))
        });
        match created {
            Ok((attributes, fh)) => {
                reply.created(&NO_CACHE, &attributes, Generation(0), fh, FopenFlags::FOPEN_DIRECT_IO)
            }
            Err(error) => reply.error(error.into()),
        }
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        fh: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let mut buffer = vec![0; size as usize];
        let read = self.with(|state| {
            let path = state.handle(fh).path.clone();
            state.check(Operation::Read, &path)?;
            state.handle(fh).file.read_at(&mut buffer, offset)
        });
        match read {
            Ok(length) => reply.data(&buffer[..length]),
            Err(error) => reply.error(error.into()),
        }
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        fh: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let written = self.with(|state| {
            let handle = state.handle(fh);
            handle.is_dirty = true;
            handle.has_written = true;
            handle.file.write_all_at(data, offset)
        });
        match written {
            Ok(()) => reply.written(data.len() as u32),
            Err(error) => reply.error(error.into()),
        }
    }

    fn fsync(&self, _: &Request, _: INodeNo, fh: FileHandle, _: bool, reply: ReplyEmpty) {
        self.done(reply, |state| state.report(Operation::Sync, fh));
    }

    fn flush(&self, _: &Request, _: INodeNo, fh: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        self.done(reply, |state| state.report(Operation::Close, fh));
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        fh: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.0.lock().files.remove(&fh.0);
        reply.ok();
    }

    fn opendir(&self, _: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        match self.with(|state| state.list(ino)) {
            Ok(fh) => reply.opened(fh, FopenFlags::empty()),
            Err(error) => reply.error(error.into()),
        }
    }

    fn readdir(&self, _: &Request, ino: INodeNo, fh: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        let mut state = self.0.lock();
        if let Err(error) = state.path(ino).and_then(|path| state.check(Operation::List, &path)) {
            return reply.error(error.into());
        }
        for (next, (path, kind)) in (1..).zip(&state.listings[&fh.0]).skip(offset as usize) {
            let number = state.numbers.get(path).copied().unwrap_or(u64::MAX);
            if reply.add(INodeNo(number), next, *kind, path.file_name().unwrap()) {
                break;
            }
        }
        reply.ok();
    }

    fn releasedir(&self, _: &Request, _: INodeNo, fh: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.0.lock().listings.remove(&fh.0);
        reply.ok();
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        match self.with(|state| Ok(rustix::fs::statvfs(state.path(INodeNo(1))?)?)) {
            Ok(fs) => {
                let size = fs.f_frsize as u32;
                reply.statfs(fs.f_blocks, fs.f_bfree, fs.f_bavail, fs.f_files, fs.f_ffree, size, 255, size);
            }
            Err(error) => reply.error(error.into()),
        }
    }
}

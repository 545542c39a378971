//! Answers the kernel's FUSE requests from the backing directory.

use std::{
    ffi::OsStr,
    fs::{self, File, Permissions},
    io,
    os::unix::fs::{FileExt, PermissionsExt},
    path::Path,
    sync::Arc,
    time::{Duration, SystemTime},
};

use fuser::*;
use parking_lot::Mutex;

use super::{Operation, state::State};

/// The kernel is to remember nothing, so that every operation arrives here.
const NO_CACHE: Duration = Duration::ZERO;

pub struct PassThrough(pub Arc<Mutex<State>>);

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

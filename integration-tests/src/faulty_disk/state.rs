//! What the file system remembers: its inode numbers, its open files and listings, and the rule for failures.

use std::{
    collections::HashMap,
    ffi::OsStr,
    fs::{self, File, Metadata},
    io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use fuser::{FileAttr, FileHandle, FileType, INodeNo};
use rustix::io::Errno as Cause;

use super::{Operation, Rule};

/// An open file.
pub struct Handle {
    ino: INodeNo,
    pub file: File,
    pub path: PathBuf,
    /// It has written since its last sync or close.
    pub is_dirty: bool,
    /// It has been synced, and has still to be closed.
    pub has_written: bool,
}

#[derive(Default)]
pub struct State {
    pub rule: Option<Rule>,
    pub failures: usize,
    /// Numbers are never used twice, and that of the root is 1.
    pub numbers: HashMap<PathBuf, u64>,
    paths: HashMap<u64, PathBuf>,
    last_number: u64,
    pub files: HashMap<u64, Handle>,
    pub listings: HashMap<u64, Vec<(PathBuf, FileType)>>,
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
    pub fn check(&mut self, operation: Operation, path: &Path) -> io::Result<()> {
        let Some(cause) = self.rule.as_mut().and_then(|rule| rule(operation, path)) else { return Ok(()) };
        self.failures += 1;
        Err(cause.into())
    }

    pub fn number_of(&mut self, path: &Path) -> INodeNo {
        if !self.numbers.contains_key(path) {
            self.last_number += 1;
            self.numbers.insert(path.into(), self.last_number);
            self.paths.insert(self.last_number, path.into());
        }
        INodeNo(self.numbers[path])
    }

    pub fn path(&self, ino: INodeNo) -> io::Result<PathBuf> {
        self.paths.get(&ino.0).cloned().ok_or_else(|| Cause::NOENT.into())
    }

    pub fn child(&self, parent: INodeNo, name: &OsStr) -> io::Result<PathBuf> {
        Ok(self.path(parent)?.join(name))
    }

    pub fn forget(&mut self, path: &Path) {
        if let Some(number) = self.numbers.remove(path) {
            self.paths.remove(&number);
        }
    }

    pub fn describe(&mut self, path: &Path) -> io::Result<FileAttr> {
        let meta = path.symlink_metadata()?;
        Ok(attributes(self.number_of(path), &meta))
    }

    /// A file that has been removed is still there for those who have it open.
    pub fn stat(&mut self, ino: INodeNo) -> io::Result<FileAttr> {
        let meta = match self.files.values().find(|handle| handle.ino == ino) {
            Some(handle) => handle.file.metadata()?,
            None => self.path(ino)?.symlink_metadata()?,
        };
        Ok(attributes(ino, &meta))
    }

    pub fn rename(&mut self, from: &Path, to: &Path) -> io::Result<()> {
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

    pub fn open(&mut self, operation: Operation, path: PathBuf) -> io::Result<FileHandle> {
        self.check(operation, &path)?;
        let file = File::options().read(true).write(true).create(operation == Operation::Create).open(&path)?;
        self.last_handle += 1;
        let ino = self.number_of(&path);
        self.files.insert(self.last_handle, Handle { ino, file, path, is_dirty: false, has_written: false });
        Ok(FileHandle(self.last_handle))
    }

    pub fn handle(&mut self, fh: FileHandle) -> &mut Handle {
        self.files.get_mut(&fh.0).unwrap()
    }

    /// Tells a descriptor what has become of its writes.
    pub fn report(&mut self, operation: Operation, fh: FileHandle) -> io::Result<()> {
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

    pub fn list(&mut self, ino: INodeNo) -> io::Result<FileHandle> {
        let path = self.path(ino)?;
        let entry = |entry: fs::DirEntry| Some((entry.path(), FileType::from_std(entry.file_type().ok()?)?));
        self.last_handle += 1;
        self.listings.insert(self.last_handle, fs::read_dir(path)?.flatten().filter_map(entry).collect());
        Ok(FileHandle(self.last_handle))
    }
}

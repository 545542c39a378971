//! Where the files of a get go.

use std::{
    collections::HashSet,
    ffi::OsStr,
    fs::File,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use drover_net::blocking;
use drover_proto::{Code, Fault, Name, Result};
use drover_text::Escaped;
use drover_tree::{Destination, Present};
use parking_lot::Mutex;

use super::{paths::PathSet, target::Target};
use crate::{
    changes::Change,
    options::{GetOptions, GetReport},
};

#[derive(Clone)]
pub enum Output {
    Tree(Destination),
    /// Takes the content of the one file, or a symlink's target, and none of its attributes.
    Open(Arc<File>),
    /// The directory is missing, and a dry run does not make it.
    Nowhere,
}

/// How the destination directory was found.
#[derive(Clone, Copy, PartialEq)]
pub enum Found {
    Missing,
    Empty,
    /// Some of the files may be in place already.
    WithEntries,
}

/// What all parts of one get have in common. A clone is for another thread.
#[derive(Clone)]
pub struct Context {
    pub output: Output,
    pub found: Found,
    /// The directory that is written to.
    pub root: Arc<Path>,
    pub options: Arc<GetOptions>,
    /// The devices and inodes of the files with hard links that have been taken as some name's own.
    pub claimed_inodes: Arc<Mutex<HashSet<(u64, u64)>>>,
    /// The paths that are deleted before anything is written. In a dry run they are still there.
    pub cleared_paths: Arc<PathSet>,
}

impl Context {
    pub fn new(output: Output, found: Found, root: &Path, options: &GetOptions) -> Self {
        Self {
            output,
            found,
            root: root.into(),
            options: Arc::new(options.clone()),
            claimed_inodes: Arc::default(),
            cleared_paths: Arc::default(),
        }
    }

    /// Makes the directory if it is missing.
    pub async fn open(dir: &Path, options: &GetOptions) -> Result<Self> {
        let dir = dir.to_owned();
        let options = options.clone();
        blocking(move || {
            let found = match dir.read_dir().map(|mut entries| entries.next()) {
                Ok(None) => Found::Empty,
                Err(_) if !dir.is_dir() => Found::Missing,
                _ => Found::WithEntries,
            };
            let is_left_missing = options.dry_run && !dir.exists();
            let output = if is_left_missing { Output::Nowhere } else { Output::Tree(Destination::open(&dir)?) };
            Ok(Self::new(output, found, &dir, &options))
        })
        .await
    }

    pub fn destination(&mut self) -> Option<&mut Destination> {
        if let Output::Tree(destination) = &mut self.output { Some(destination) } else { None }
    }

    /// What was at a path before the get. It blocks.
    pub fn present(&mut self, path: &[u8]) -> Option<Present> {
        let may_be_there = self.found == Found::WithEntries || (self.found == Found::Empty && path.is_empty());
        if may_be_there { self.destination()?.present(path) } else { None }
    }

    pub fn note(&self, path: &[u8], change: impl FnOnce() -> Option<Change>) {
        let on_this_host = || -> PathBuf { self.root.join(OsStr::from_bytes(path)) };
        self.options.changes.note(|| Some(Change { path: Some(on_this_host()), ..change()? }));
    }

    /// Counts and names a file that is in place now.
    pub fn note_in_place(&self, target: Target, size: u64, report: &mut GetReport) {
        report.files += 1;
        report.bytes += size;
        report.changed += u64::from(target.change.is_some());
        self.note(&target.path, || target.change);
    }

    /// A full disk ends the get. Any other failure is that of the one file, and is given back.
    pub fn unless_disk_is_full(&self, name: &Name, fault: Fault) -> Result<Fault> {
        if fault.code == Code::ResourceExhausted {
            return Err(fault.about(format_args!("{name} does not fit in {}", Escaped::path(&self.root))));
        }
        Ok(fault)
    }
}

//! A FUSE file system that passes everything on to a directory, and fails the operations that it is told to.
//!
//! As on NFS, a write is accepted and its failure is reported later: once, to the descriptor that wrote, at its sync or
//! close. The file is then empty. It needs root.

mod pass_through;
mod state;

use std::{
    fs,
    path::{Path, PathBuf},
    sync::Arc,
};

use fuser::{BackgroundSession, Config, spawn_mount};
use parking_lot::Mutex;
use pass_through::PassThrough;
use rustix::io::Errno as Cause;
use state::State;
use tempfile::TempDir;

use crate::process::clean;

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

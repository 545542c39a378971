//! Where a coordinator's files are, whether it runs by itself or in `drover up`.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
};

use drover_coordinator::Home;
use drover_trust::files;

/// The file in a process's directory that has the address which it used last time.
const ADDRESS_FILE: &str = "address";

pub struct CoordinatorDirs {
    pub home: PathBuf,
    /// The first admin's credentials.
    pub client_file: PathBuf,
}

impl CoordinatorDirs {
    pub fn in_up(dir: &Path) -> Self {
        Self { home: dir.join("coordinator"), client_file: dir.join("client.toml") }
    }

    /// `dir` is the directory of a coordinator, or of `drover up`.
    pub fn of(dir: PathBuf) -> Self {
        if Home::exists(&dir.join("coordinator")) || (!Home::exists(&dir) && dir.join("agents/a1").exists()) {
            return Self::in_up(&dir);
        }
        Self { client_file: dir.join("client.toml"), home: dir }
    }
}

pub fn last_address(dir: &Path) -> Option<String> {
    Some(files::read(&dir.join(ADDRESS_FILE)).ok()?.trim().into())
}

/// A failure is ignored. A full disk must not keep the cluster from starting, since removing files is the cure.
pub fn remember_address(dir: &Path, address: SocketAddr) {
    if last_address(dir) != Some(address.to_string()) {
        let _ = files::write_private(&dir.join(ADDRESS_FILE), address.to_string());
    }
}

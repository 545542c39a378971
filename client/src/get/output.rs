//! Where the files of a get go.

use std::{fs::File, path::Path, sync::Arc};

use drover_net::blocking;
use drover_proto::Result;
use drover_tree::Destination;

#[derive(Clone)]
pub enum Output {
    Tree {
        destination: Destination,
        /// If so, some of the files may be in place already.
        had_entries: bool,
    },
    /// Takes the content of the one file, or a symlink's target, and none of its attributes.
    Open(Arc<File>),
}

/// A directory to write in, and how it was found.
pub struct OpenedDirectory {
    pub destination: Destination,
    pub existed: bool,
    had_entries: bool,
}

impl OpenedDirectory {
    /// Makes the directory if it is missing.
    pub async fn at(dir: &Path) -> Result<Self> {
        let dir = dir.to_owned();
        blocking(move || {
            let existed = dir.is_dir();
            let had_entries = dir.read_dir().map_or(existed, |mut entries| entries.next().is_some());
            Ok(Self { destination: Destination::open(&dir)?, existed, had_entries })
        })
        .await
    }

    pub fn output(&self) -> Output {
        Output::Tree { destination: self.destination.clone(), had_entries: self.had_entries }
    }
}

//! Names a directory in a way that is the same through every symlink, and for every agent on its host. It blocks.

use std::{fs, os::unix::fs::MetadataExt, path::Path};

/// Empty if there is no such directory. It holds until the host restarts.
pub fn of(dir: &Path) -> String {
    let identify = || -> std::io::Result<String> {
        let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id")?;
        let meta = dir.metadata()?;
        Ok(format!("{}:{}:{}", boot.trim(), meta.dev(), meta.ino()))
    };
    identify().unwrap_or_default()
}

/// Those of the directories that the real path `dir` lies in.
pub fn above(dir: &Path) -> Vec<String> {
    dir.ancestors().skip(1).map(of).filter(|identity| !identity.is_empty()).collect()
}

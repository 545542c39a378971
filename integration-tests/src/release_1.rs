//! Release 1's own programs and source, which `scripts/release-1` builds from its commit.

use std::{io::Write, path::PathBuf, process::Command};

use crate::process::{build_dir, output_of, repository};

pub struct Release1 {
    pub drover: PathBuf,
    /// The Rust example, built against release 1's client crate.
    pub quickstart: PathBuf,
    pub source: PathBuf,
}

impl Release1 {
    /// Builds it unless that has been done. Without its commit, as in a source archive, it says that `test` is skipped.
    pub fn find(test: &str) -> Option<Self> {
        let target = build_dir().parent().unwrap().to_owned();
        output_of(Command::new(repository().join("scripts/release-1")).env("CARGO_TARGET_DIR", &target));
        let dir = target.join("release-1");
        if !dir.exists() {
            // Straight to the stream, which the test runner does not capture.
            let _ = writeln!(std::io::stderr(), "SKIPPED, because release 1's commit is not here: {test}");
            return None;
        }
        Some(Self { drover: dir.join("drover"), quickstart: dir.join("quickstart"), source: dir.join("source") })
    }
}

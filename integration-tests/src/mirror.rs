//! The mirror `m` of directories, from agent a1 to agent a2.

use std::path::Path;

use crate::Cluster;

/// Runs it, and waits for longer than a passing test needs.
pub const RUN: &str = "mirror run m --wait --timeout 80s";

/// The command that adds it.
pub fn adding(source: &Path, target: &Path) -> String {
    format!("mirror add m --from a1:dir:{} --to a2:dir:{}", source.display(), target.display())
}

impl Cluster {
    /// Adds it, from `src` to `dst` in the cluster's directory.
    pub fn add_mirror(&self, flags: &str) {
        self.ok(&format!("{} {flags}", adding(&self.path("src"), &self.path("dst"))));
    }

    /// Starts a run, and waits until the mirror, or its target, is in trouble that has `cause` in it.
    #[track_caller]
    pub fn run_mirror_into(&self, cause: &str) {
        self.ok("mirror run m");
        crate::until(&format!("the mirror says {cause:?}"), || self.ok("mirror show m").contains(cause));
    }
}

//! Runs lines of bash beside a cluster, as its users would.

use std::process::Command;

use crate::{Cluster, cluster::Ran, process::clean};

/// What goes before a command so that it runs as a user who is not root.
pub const AS_NOBODY: &str = "setpriv --reuid=65534 --regid=65534 --clear-groups";

impl Cluster {
    /// A command in the cluster's directory, with `drover` on its path.
    pub fn program(&self, program: &str) -> Command {
        let mut command = clean(program);
        let path =
            format!("{}:{}:/usr/sbin:/sbin", self.binary.parent().unwrap().display(), std::env::var("PATH").unwrap());
        command.current_dir(self.path("")).env("HOME", self.path("")).env("PATH", path).env("LANG", "C.UTF-8");
        command
    }

    /// The script ends at the first command that fails.
    pub fn try_bash(&self, script: &str) -> Ran {
        Ran::of(self.program("bash").args(["-eu", "-o", "pipefail", "-c", script]))
    }

    /// Returns what it prints.
    #[track_caller]
    pub fn bash(&self, script: &str) -> String {
        let ran = self.try_bash(script);
        assert_eq!(ran.code, Some(0), "{script}\n{}{}", ran.stdout, ran.stderr);
        ran.stdout
    }

    /// Real rsync must find nothing to mend, in either direction. One direction alone would miss surplus hard links.
    #[track_caller]
    pub fn assert_rsync_finds_nothing(&self, one: &str, other: &str) {
        let rsync = "rsync -naHAXci --delete --modify-window=-1";
        assert_eq!(self.bash(&format!("{rsync} {one}/ {other}/; {rsync} {other}/ {one}/")), "", "{one} and {other}");
    }

    /// Gives a user who is not root the directory `nobody`, with a `drover` and an admin's `client.toml` in it.
    pub fn admit_nobody(&self) {
        self.bash(
            "chmod 755 .; mkdir nobody; cp coordinator/client.toml nobody; chown -R 65534:65534 nobody
            ln \"$(command -v drover)\" nobody 2>/dev/null || cp \"$(command -v drover)\" nobody",
        );
    }
}

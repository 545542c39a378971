//! rsync through its daemon, and rclone from directory to directory.

use std::path::{Path, PathBuf};

use drover_integration_tests::{
    loopback,
    process::{Process, clean, output_of},
    until,
};
use tempfile::TempDir;

pub struct Peer {
    pub name: &'static str,
    /// Its address and process.
    daemon: Option<(String, Process)>,
    dir: TempDir,
}

impl Peer {
    pub fn rsync() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let host = loopback();
        let owner = if rustix::process::geteuid().is_root() { "uid = 0\ngid = 0\n" } else { "" };
        let settings = format!(
            "{owner}use chroot = no\nmunge symlinks = no\nreverse lookup = no\n[m]\npath = {}\nread only = no\n",
            dir.path().display()
        );
        std::fs::write(dir.path().join("rsyncd.conf"), settings).unwrap();
        let mut command = clean("rsync");
        command.current_dir(dir.path()).args([
            "--daemon",
            "--no-detach",
            "--config=rsyncd.conf",
            "--port=12873",
            "--address",
            &host,
        ]);
        let process = Process::started(command, dir.path().join("log"));
        let address = format!("{host}:12873");
        until("rsync listens", || std::net::TcpStream::connect(&address).is_ok());
        Self { name: "rsync", daemon: Some((address, process)), dir }
    }

    pub fn rclone() -> Self {
        Self { name: "rclone", daemon: None, dir: tempfile::tempdir().unwrap() }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    fn remote(&self, copy: &str) -> String {
        self.daemon
            .as_ref()
            .map_or(self.path(copy).display().to_string(), |(address, _)| format!("rsync://{address}/m/{copy}/"))
    }

    fn copy(&self, from: &str, to: &str) {
        let words: &[&str] =
            if self.daemon.is_some() { &["rsync", "-a"] } else { &["rclone", "copy", "--links", "--config="] };
        output_of(clean(words[0]).args(&words[1..]).args([from, to]));
    }

    /// Makes these copies at once.
    pub fn put(&self, source: &Path, copies: &[&str]) {
        let from = format!("{}{}", source.display(), if source.is_dir() { "/" } else { "" });
        std::thread::scope(|scope| {
            for copy in copies {
                scope.spawn(|| self.copy(&from, &self.remote(copy)));
            }
        });
    }

    pub fn get(&self, copy: &str) {
        self.copy(&self.remote(copy), self.path("back").to_str().unwrap());
    }
}

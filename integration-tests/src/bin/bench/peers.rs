//! The programs that Drover is compared with.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use drover_integration_tests::{
    loopback,
    process::{Process, clean, output_of},
    until,
};
use tempfile::TempDir;

/// The names of a peer's two copies.
pub const BOTH: [&str; 2] = ["one", "two"];

#[derive(Clone, Copy, PartialEq)]
pub enum Program {
    /// Through its daemon, in the clear.
    Rsync,
    RsyncWithZstd,
    /// From directory to directory.
    Rclone,
    /// To repositories in directories, with its default compression.
    Restic,
}

impl Program {
    pub fn name(self) -> &'static str {
        match self {
            Self::Rsync => "rsync",
            Self::RsyncWithZstd => "rsync-zstd",
            Self::Rclone => "rclone",
            Self::Restic => "restic",
        }
    }

    /// Whether `BENCH_PEERS` names it, or is not set.
    fn is_wanted(self) -> bool {
        std::env::var("BENCH_PEERS").map_or(true, |names| names.split(',').any(|name| name == self.name()))
    }
}

/// An rsync daemon.
struct Daemon {
    address: String,
    _process: Process,
}

impl Daemon {
    fn start(dir: &Path) -> Self {
        let host = loopback();
        let owner = if rustix::process::geteuid().is_root() { "uid = 0\ngid = 0\n" } else { "" };
        let settings = format!(
            "{owner}use chroot = no\nmunge symlinks = no\nreverse lookup = no\n[m]\npath = {}\nread only = no\n",
            dir.display()
        );
        fs::write(dir.join("rsyncd.conf"), settings).unwrap();
        let mut command = clean("rsync");
        command.current_dir(dir).args(["--daemon", "--no-detach", "--config=rsyncd.conf", "--port=12873"]);
        command.args(["--address", &host]);
        let process = Process::started(command, dir.join(format!("{host}.log")));
        let address = format!("{host}:12873");
        until("rsync listens", || std::net::TcpStream::connect(&address).is_ok());
        Self { address, _process: process }
    }
}

pub struct Peer {
    pub program: Program,
    /// For rsync, one for each of the two copies. The first also takes any other copy.
    daemons: Vec<Daemon>,
    dir: TempDir,
}

impl Peer {
    /// Those of these programs that are wanted.
    pub fn start_all(programs: &[Program]) -> Vec<Self> {
        programs.iter().filter(|program| program.is_wanted()).map(|program| Self::start(*program)).collect()
    }

    fn start(program: Program) -> Self {
        let mut peer = Self { program, daemons: Vec::new(), dir: tempfile::tempdir().unwrap() };
        for copy in BOTH {
            match program {
                Program::Rsync | Program::RsyncWithZstd => peer.daemons.push(Daemon::start(peer.dir.path())),
                Program::Restic => drop(output_of(peer.restic(copy).arg("init"))),
                Program::Rclone => {}
            }
        }
        peer
    }

    pub fn name(&self) -> &'static str {
        self.program.name()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn addresses(&self) -> impl Iterator<Item = &str> {
        self.daemons.iter().map(|daemon| daemon.address.as_str())
    }

    fn restic(&self, copy: &str) -> Command {
        let mut command = clean("restic");
        command.env("RESTIC_PASSWORD", "bench").env("RESTIC_CACHE_DIR", self.path("cache"));
        command.arg("--quiet").arg("--repo").arg(self.path(copy));
        command
    }

    fn remote(&self, copy: &str) -> String {
        match self.daemons.get(usize::from(copy == BOTH[1])) {
            Some(daemon) => format!("rsync://{}/m/{copy}/", daemon.address),
            None => self.path(copy).display().to_string(),
        }
    }

    fn copy(&self, from: &str, to: &str) {
        let words: &[&str] = match self.program {
            Program::Rclone => &["rclone", "copy", "--links", "--config="],
            Program::RsyncWithZstd => &["rsync", "-a", "--compress", "--compress-choice=zstd"],
            _ => &["rsync", "-a"],
        };
        output_of(clean(words[0]).args(&words[1..]).args([from, to]));
    }

    /// Makes these copies at once.
    pub fn put(&self, source: &Path, copies: &[&str]) {
        let from = format!("{}{}", source.display(), if source.is_dir() { "/" } else { "" });
        std::thread::scope(|scope| {
            for copy in copies {
                scope.spawn(|| match self.program {
                    Program::Restic => drop(output_of(self.restic(copy).arg("backup").arg(source))),
                    _ => self.copy(&from, &self.remote(copy)),
                });
            }
        });
    }

    /// Reads the first copy back.
    pub fn get(&self) {
        let back = self.path("back");
        match self.program {
            Program::Restic => drop(output_of(self.restic(BOTH[0]).args(["restore", "latest", "--target"]).arg(back))),
            _ => self.copy(&self.remote(BOTH[0]), back.to_str().unwrap()),
        }
    }
}

//! The disks and the bucket of a fault run. They outlive its processes.

use std::path::{Path, PathBuf};

use crate::{
    Cluster,
    disks::{Disk, Removable},
    faulty_disk::FaultyDisk,
    s3::S3,
    s3_proxy::S3Proxy,
};

struct DiskLocation {
    name: &'static str,
    agent: &'static str,
    flags: &'static str,
}

const LOCATIONS: [DiskLocation; 4] = [
    DiskLocation { name: "a1", agent: "a1", flags: "" },
    DiskLocation { name: "a2", agent: "a2", flags: "" },
    DiskLocation { name: "a3", agent: "a3", flags: "" },
    DiskLocation { name: "landing", agent: "a1", flags: "--transient" },
];
/// The one whose store is reached through [`Site::faulty`]. Puts land there, so it has files' only copies at times.
const FAULTY: usize = 1;

pub struct Site {
    pub faulty: FaultyDisk,
    /// One for each of [`LOCATIONS`].
    pub disks: [Disk; 4],
    /// What the location `cloud` reaches `s3` through.
    pub s3_proxy: S3Proxy,
    pub s3: S3,
    /// A disk that is mounted inside [`Site::source`].
    pub removable: Removable,
    source: tempfile::TempDir,
}

impl Site {
    pub fn start() -> Self {
        let disks = LOCATIONS.map(|_| Disk::tmpfs(400));
        let s3 = S3::signed();
        let source = tempfile::tempdir().unwrap();
        Self {
            faulty: FaultyDisk::over(&disks[FAULTY].path),
            disks,
            s3_proxy: S3Proxy::start(&s3),
            s3,
            removable: Removable::at(source.path().join("disk")),
            source,
        }
    }

    pub fn source(&self) -> &Path {
        self.source.path()
    }

    pub fn stores(&self) -> impl Iterator<Item = PathBuf> {
        self.disks.iter().map(|disk| disk.path.join("store"))
    }

    pub fn add_locations(&self, cluster: &Cluster) {
        for (nth, DiskLocation { name, agent, flags }) in LOCATIONS.iter().enumerate() {
            let disk = if nth == FAULTY { &self.faulty.path } else { &self.disks[nth].path };
            cluster.ok(&format!("location add {name} --agent {agent} --path {}/store {flags}", disk.display()));
        }
        cluster.ok(&format!("location add cloud --agent a3 {}", self.s3_proxy.flags()));
    }
}

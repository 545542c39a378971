//! A cluster whose mirrors are of directories or of ZFS datasets, behind the same methods.

use std::{collections::BTreeMap, path::PathBuf};

use drover_integration_tests::{
    Cluster,
    process::{clean, run},
    trees, until,
    zfs::Scratch,
};
use serde_json::Value;

use crate::support::rows;

/// Three agents, with the volume `src` on the first. The cluster ends before its pool does.
pub struct Site {
    pub cluster: Cluster,
    pub zfs: Option<Scratch>,
}

impl Site {
    pub fn start(zfs: Option<Scratch>) -> Self {
        let mut builder = Cluster::of(0).set("task.stall=10s");
        if let Some(zfs) = &zfs {
            builder.agent_settings.push(format!("allow_zfs={}", zfs.name));
        }
        let mut site = Self { cluster: builder.start(), zfs };
        for name in ["a1", "a2", "a3"] {
            site.cluster.add_agent(name, "");
        }
        site.create("src");
        site
    }

    pub fn dataset(&self, name: &str) -> Option<String> {
        Some(format!("{}/{name}", self.zfs.as_ref()?.name))
    }

    pub fn create(&self, name: &str) {
        if let Some(dataset) = self.dataset(name) {
            run(&format!("zfs create {dataset}"));
        }
        trees::make(&self.path(name), 20);
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.zfs.as_ref().map_or(self.cluster.path(name), |zfs| zfs.path(name))
    }

    pub fn volume(&self, agent: &str, name: &str) -> String {
        match self.dataset(name) {
            Some(dataset) => format!("{agent}:zfs:{dataset}"),
            None => format!("{agent}:dir:{}", self.path(name).display()),
        }
    }

    /// Adds the job `m` from `src` to `dst` on the second agent.
    pub fn add(&self, flags: &str) {
        self.cluster.ok(&format!(
            "mirror add m --from {} --to {} {flags}",
            self.volume("a1", "src"),
            self.volume("a2", "dst")
        ));
    }

    /// Runs it, and returns the bytes sent.
    #[track_caller]
    pub fn run(&self) -> u64 {
        self.cluster.number("mirror run m --wait --timeout 80s", "/bytes_sent")
    }

    pub fn write(&self, file: &str, content: impl AsRef<[u8]>) {
        trees::write(&self.path("src").join(file), content);
    }

    /// Runs `look` on a replica's files, which ZFS must mount for it.
    pub fn mounted<T>(&self, name: &str, look: impl FnOnce(PathBuf) -> T) -> T {
        let zfs = |verb: &str| {
            self.dataset(name)
                .is_none_or(|dataset| clean("zfs").args([verb, &dataset]).output().unwrap().status.success())
        };
        zfs("mount");
        let seen = look(self.path(name));
        until("it is unmounted", || zfs("unmount"));
        seen
    }

    #[track_caller]
    pub fn assert_mirrored(&self, name: &str) {
        trees::assert_described(&self.mounted(name, |path| trees::describe(&path)), &self.path("src"));
    }

    pub fn snapshots(&self, volume: &str) -> Vec<String> {
        rows(&self.cluster, "mirror snapshots m")
            .iter()
            .filter(|row| row["volume"].as_str().unwrap().ends_with(volume))
            .map(|row| row["name"].as_str().unwrap().into())
            .collect()
    }

    /// Drover's holds and bookmarks, by their kind.
    pub fn marks(&self) -> BTreeMap<String, usize> {
        let mut marks = BTreeMap::new();
        for row in rows(&self.cluster, "mirror holds") {
            let kind = row["name"].as_str().unwrap().split('_').nth(1).unwrap();
            *marks.entry(kind.into()).or_default() += 1;
        }
        marks
    }

    /// Expects one cursor and one hold on the newest snapshot for each of `targets`, and nothing of any step.
    #[track_caller]
    pub fn assert_wound_down(&self, targets: usize) {
        assert_eq!(self.marks(), [("last".into(), targets), ("replication".into(), targets)].into());
        if let Some(zfs) = &self.zfs {
            let holds: usize = run(&format!("zfs get -Hpr -o value userrefs {}", zfs.name))
                .lines()
                .filter_map(|count| count.parse::<usize>().ok())
                .sum();
            assert_eq!(holds, if Scratch::is_openzfs() { targets } else { targets * 2 });
        }
    }

    pub fn target(&self) -> Value {
        self.cluster.json("mirror show m")["targets"][0].take()
    }

    /// Destroys every snapshot that it can, on all sides.
    pub fn prune_everything(&self) {
        let Some(zfs) = &self.zfs else {
            for job in ["m", "twin"] {
                self.cluster.run(&format!("mirror prune {job} --timeout 2s"));
            }
            return;
        };
        let listed =
            clean("zfs").args(["list", "-H", "-o", "name", "-t", "snapshot", "-r", &zfs.name]).output().unwrap().stdout;
        for snapshot in String::from_utf8_lossy(&listed).lines() {
            let _ = clean("zfs").args(["destroy", snapshot]).output();
        }
    }
}

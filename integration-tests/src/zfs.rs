//! A scratch ZFS dataset: in the pool that `DROVER_TEST_POOL` names, or else in a file-backed pool of its own on the
//! ZFS that is running, which `scripts/test` sees to. It needs root.

use std::path::PathBuf;

use tempfile::TempDir;

use crate::process::{clean, run};

pub struct Scratch {
    pub name: String,
    own_pool: bool,
    dir: TempDir,
}

impl Scratch {
    pub fn create() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let id = format!("drover{:08x}", rand::random::<u32>());
        let image = dir.path().join("image");
        let mount = dir.path().join("mount");
        let pool = std::env::var("DROVER_TEST_POOL").ok();
        let name = pool.as_ref().map_or(id.clone(), |pool| format!("{pool}/{id}"));
        if pool.is_some() {
            run(&format!("zfs create -o mountpoint={} {name}", mount.display()));
        } else {
            std::fs::File::create(&image).unwrap().set_len(1 << 30).unwrap();
            run(&format!("zpool create -o cachefile=none -m {} {name} {}", mount.display(), image.display()));
        }
        Self { name, own_pool: pool.is_none(), dir }
    }

    /// Where a dataset below it is mounted.
    pub fn path(&self, dataset: &str) -> PathBuf {
        self.dir.path().join("mount").join(dataset)
    }

    /// Whether this ZFS has bookmarks, resumable receives and encryption.
    pub fn is_openzfs() -> bool {
        clean("zfs").arg("version").output().unwrap().status.success()
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let quietly =
            |words: &[&str]| clean(words[0]).args(&words[1..]).output().is_ok_and(|output| output.status.success());
        if !self.own_pool {
            let script = "zfs list -Ho name -t snapshot -r $0 | xargs -r zfs holds -H | while read s t _; do zfs release $t $s; done";
            quietly(&["sh", "-c", script, &self.name]);
        }
        let destroy =
            if self.own_pool { ["zpool", "destroy", "-f", &self.name] } else { ["zfs", "destroy", "-Rf", &self.name] };
        // zfs-fuse finds a dataset busy for a moment after it was used.
        for _ in 0..20 {
            if quietly(&destroy) {
                break;
            }
            std::thread::sleep(std::time::Duration::from_millis(250));
        }
    }
}

//! Small filesystems of the tests' own. They need root.

use std::{
    fs,
    io::Write,
    path::{Path, PathBuf},
};

use tempfile::TempDir;

use crate::process::{clean, run};

/// Dropping it unmounts it.
pub struct Disk {
    pub path: PathBuf,
    device: Option<String>,
    dir: TempDir,
}

impl Disk {
    fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        fs::create_dir(dir.path().join("mount")).unwrap();
        Self { path: dir.path().join("mount"), device: None, dir }
    }

    fn image(&self) -> PathBuf {
        self.dir.path().join("image")
    }

    fn formatted(mkfs: &str, megabytes: u64) -> Self {
        let disk = Self::new();
        fs::File::create(disk.image()).unwrap().set_len(megabytes << 20).unwrap();
        run(&format!("{mkfs} {}", disk.image().display()));
        disk
    }

    fn mounted(mut self, mount: &str) -> Self {
        let device = run(&format!("losetup --find --show {}", self.image().display())).trim().to_owned();
        self.device = Some(device.clone());
        run(&format!("{mount} {device} {}", self.path.display()));
        self
    }

    pub fn tmpfs(megabytes: u64) -> Self {
        let disk = Self::new();
        run(&format!("mount -t tmpfs -o size={megabytes}m tmpfs {}", disk.path.display()));
        disk
    }

    pub fn exfat(megabytes: u64) -> Self {
        Self::formatted("mkfs.exfat -c 4K", megabytes).mounted("mount.exfat-fuse")
    }

    /// Its files can share extents.
    pub fn xfs(megabytes: u64) -> Self {
        Self::formatted("mkfs.xfs -q -m reflink=1", megabytes).mounted("mount")
    }

    /// An ext4 that writes nothing to its device unless it is asked to.
    pub fn ext4(megabytes: u64) -> Self {
        Self::formatted("mkfs.ext4 -q -E lazy_itable_init=0,lazy_journal_init=0", megabytes)
            .mounted("mount -o commit=600,noauto_da_alloc")
    }

    /// The ext4 as a power cut would leave it: what has reached its device, and nothing of the page cache.
    pub fn after_power_cut(&self) -> Self {
        let copy = Self::new();
        run(&format!("cp --sparse=always {} {}", self.image().display(), copy.image().display()));
        copy.mounted("mount")
    }

    /// Uses up every free byte, until the returned file is removed.
    pub fn fill(&self) -> PathBuf {
        fill(&self.path)
    }
}

/// A directory that is mounted somewhere else, and keeps its files while it is not. Dropping it unmounts it.
pub struct Removable {
    pub mount_point: PathBuf,
    content: TempDir,
}

impl Removable {
    pub fn at(mount_point: PathBuf) -> Self {
        let disk = Self { mount_point, content: tempfile::tempdir().unwrap() };
        disk.mount();
        disk
    }

    pub fn mount(&self) {
        fs::create_dir_all(&self.mount_point).unwrap();
        run(&format!("mount --bind {} {}", self.content.path().display(), self.mount_point.display()));
    }

    pub fn unmount(&self) {
        run(&format!("umount --lazy {}", self.mount_point.display()));
    }
}

impl Drop for Removable {
    fn drop(&mut self) {
        let _ = clean("umount").arg("--lazy").arg(&self.mount_point).output();
    }
}

pub fn fill(dir: &Path) -> PathBuf {
    let path = dir.join("filler");
    let mut file = fs::File::options().create(true).append(true).open(&path).unwrap();
    for chunk in [1 << 20, 512] {
        while file.write_all(&vec![1; chunk]).is_ok() {}
    }
    path
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = clean("umount").arg("--lazy").arg(&self.path).status();
        if let Some(device) = &self.device {
            let _ = clean("losetup").args(["--detach", device]).status();
        }
    }
}

//! Random trees with all that a file can have: owners, hard links, extended attributes, ACLs, capabilities, holes and
//! special files. It needs root.

use std::{
    ffi::OsStr,
    fs::{self, File, Permissions},
    os::unix::{
        ffi::OsStrExt,
        fs::{FileExt, PermissionsExt, lchown, symlink},
    },
    path::{Path, PathBuf},
};

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use rustix::fs::{AtFlags, CWD, FileType, Mode, Timespec, Timestamps, XattrFlags, lremovexattr, lsetxattr, makedev};

use crate::{
    process::{clean, output_of},
    trees,
};

const NAMES: [&[u8]; 9] = [b"a", b"a.b", b"a b", b"b", b"c*", b"-d", b"caf\xc3\xa9", b"bad\xff", b"new\nline"];
/// Some have names on every Linux, and some have none.
const IDS: [u32; 6] = [0, 1, 2, 4242, 65534, 3_000_000_000];
const XATTRS: [&str; 4] = ["user.a", "user.long name", "trusted.t", "security.s"];

pub struct RichTree {
    root: PathBuf,
    rng: StdRng,
}

impl RichTree {
    pub fn new(root: &Path, seed: u64) -> Self {
        fs::create_dir_all(root).unwrap();
        let mut tree = Self { root: root.into(), rng: StdRng::seed_from_u64(seed) };
        for _ in 0..60 {
            tree.add();
        }
        tree.change(120);
        tree
    }

    /// A path that is there, the root too.
    fn any(&mut self, is_wanted: fn(&fs::Metadata) -> bool) -> Option<(PathBuf, fs::Metadata)> {
        let mut all = trees::walk(&self.root);
        all.retain(|(_, meta)| is_wanted(meta));
        all.sort_by(|(a, _), (b, _)| a.cmp(b));
        all.choose(&mut self.rng).cloned()
    }

    /// Whatever was there is removed, unless it is a directory with files in it.
    fn free_path(&mut self) -> Option<PathBuf> {
        let (directory, _) = self.any(fs::Metadata::is_dir)?;
        let path = directory.join(OsStr::from_bytes(NAMES.choose(&mut self.rng).unwrap()));
        let _ = fs::remove_file(&path).or_else(|_| fs::remove_dir(&path));
        path.symlink_metadata().is_err().then_some(path)
    }

    fn content(&mut self) -> Vec<u8> {
        let length = *[0, 1, 300, 300, 5000, 200_000, 1_100_000].choose(&mut self.rng).unwrap();
        // Few seeds, so that some files are equal without being links.
        trees::noise(&self.rng.random_range(0..3).to_string(), length)
    }

    fn add(&mut self) {
        let Some(path) = self.free_path() else { return };
        let special = |kind| rustix::fs::mknodat(CWD, &path, kind, Mode::from_raw_mode(0o600), makedev(4000, 70_000));
        match self.rng.random_range(0..20) {
            0..5 => fs::create_dir(path).unwrap(),
            5..10 => fs::write(path, self.content()).unwrap(),
            10 => File::create(path).unwrap().write_all_at(b"after a hole", 3 << 20).unwrap(),
            11 | 12 => symlink(["a", "../nowhere"].choose(&mut self.rng).unwrap(), path).unwrap(),
            13 => special(*[FileType::Fifo, FileType::Socket].choose(&mut self.rng).unwrap()).unwrap(),
            14 => special(*[FileType::CharacterDevice, FileType::BlockDevice].choose(&mut self.rng).unwrap()).unwrap(),
            _ => {
                if let Some((original, _)) = self.any(|meta| !meta.is_dir()) {
                    fs::hard_link(original, path).unwrap();
                }
            }
        }
    }

    fn set_acl(&mut self, path: &Path, is_directory: bool) {
        let [user, group] = [(); 2].map(|()| *IDS.choose(&mut self.rng).unwrap());
        let mut command = clean("setfacl");
        match self.rng.random_range(0..5) {
            0 => command.arg("--remove-all"),
            1 | 2 if is_directory => command.args(["--default", "-m", &format!("u:{user}:rwx")]),
            _ => command.args(["-m", &format!("u:{user}:rw,g:{group}:r")]),
        };
        output_of(command.arg("--").arg(path));
    }

    fn change_attributes(&mut self) {
        let Some((path, meta)) = self.any(|_| true) else { return };
        let xattr = *XATTRS.choose(&mut self.rng).unwrap();
        match self.rng.random_range(0..9) {
            0 | 1 => lchown(path, IDS.choose(&mut self.rng).copied(), IDS.choose(&mut self.rng).copied()).unwrap(),
            2 if !meta.is_symlink() => {
                fs::set_permissions(path, Permissions::from_mode(self.rng.random_range(0..=0o7777))).unwrap();
            }
            3 if !meta.is_symlink() => self.set_acl(&path, meta.is_dir()),
            4 if meta.is_file() => drop(output_of(clean("setcap").arg("cap_net_raw+ep").arg(path))),
            5 => {
                let time = Timespec { tv_sec: self.rng.random_range(1..2_000_000_000), tv_nsec: 123_456_789 };
                let times = Timestamps { last_access: time, last_modification: time };
                rustix::fs::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW).unwrap();
            }
            // Not every kind of file takes every one, and not every file has it.
            6 => lremovexattr(path, xattr).unwrap_or_default(),
            _ => {
                let value = trees::noise(xattr, *[0, 7, 400].choose(&mut self.rng).unwrap());
                let _ = lsetxattr(path, xattr, &value, XattrFlags::empty());
            }
        }
    }

    /// Changes contents, attributes, links and names, so many times.
    pub fn change(&mut self, times: usize) {
        for _ in 0..times {
            let (path, meta) = self.any(|_| true).unwrap();
            match self.rng.random_range(0..20) {
                0..4 => self.add(),
                4 if !meta.is_dir() => fs::remove_file(path).unwrap(),
                5 if meta.is_file() => fs::write(path, self.content()).unwrap(),
                6 if path != self.root => {
                    // It fails for a directory that would go into itself.
                    let _ = self.free_path().map(|free| fs::rename(path, free));
                }
                7 if meta.is_file() => {
                    // This name leaves its group of links, and stays the same in all else.
                    let script = "cp -a -- \"$0\" \"$0.new\" && mv -T -- \"$0.new\" \"$0\"";
                    output_of(clean("sh").args(["-c", script]).arg(path));
                }
                _ => self.change_attributes(),
            }
        }
    }
}

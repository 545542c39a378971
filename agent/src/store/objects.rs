//! The shared directory layout. It uses no locks, no links and no writes in place.
//!
//! An object is a directory with a file `content` and a directory `holders`, which has an empty file for each copy
//! that holds it. It is built under a name of its server's own (the S-name), and renamed to the name of its digest
//! (the H-name). Whoever removes the empty `holders` has ended the object, because nobody can join it after that.
//!
//! ```text
//! e3/b0/c44298...           SHA-256
//! af/13/z49b9f5...          BLAKE3
//! cd/ab/s<guid>i43981       an S-name, fanned out by the low bytes of its id
//! ```

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io::{self, ErrorKind},
    path::{Path, PathBuf},
    time::Duration,
};

use drover_crashpoint::crash_point;
use drover_proto::{Algorithm, Digest};
use rustix::{
    fs::{AtFlags, unlinkat},
    io::Errno,
};

use super::{Item, index::Place};
use crate::cache::Cache;

const CONTENT: &str = "content";
const HOLDERS: &str = "holders";
/// Tries at the H-name before an object keeps its S-name for good.
const PUBLISH_TRIES: usize = 3;
/// Tries at making a fan-out directory that others remove whenever it is empty.
const FAN_OUT_TRIES: usize = 100;

pub struct Objects {
    root: PathBuf,
    guid: Vec<u8>,
    /// `s<guid>i`
    own: String,
}

/// What became of an object that was built.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Published {
    Renamed,
    /// An equal object was there, and now has our holder. What we built is still under its S-name.
    Linked,
    /// The H-name stayed out of reach.
    Kept,
}

/// A directory that a walk has found.
pub enum Found {
    /// Under an H-name. `holders` has this server's ids, or is `None` if the object is in deletion.
    Hashed { digest: Digest, holders: Option<Vec<u64>>, shared: bool },
    /// Under one of this server's S-names.
    Own(u64),
}

/// Directories to sync together.
#[derive(Default)]
pub struct Dirty(BTreeSet<PathBuf>);

pub fn sync_dir(dir: &Path) -> io::Result<()> {
    match File::open(dir).and_then(|dir| dir.sync_all()) {
        // Some network and FUSE filesystems cannot sync a directory, and one that is gone has nothing to sync.
        Err(error)
            if matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported | ErrorKind::NotFound) =>
        {
            Ok(())
        }
        other => other,
    }
}

impl Dirty {
    /// Notes an object's directories, and those that lead to it from the root.
    fn add(&mut self, object: &Path) {
        self.0.extend(object.join(HOLDERS).ancestors().take(5).map(PathBuf::from));
    }

    pub fn sync(&mut self) -> io::Result<()> {
        std::mem::take(&mut self.0).iter().try_for_each(|dir| sync_dir(dir))
    }
}

/// Whether it was there.
fn if_present(result: io::Result<()>) -> io::Result<bool> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
        other => other.map(|()| true),
    }
}

/// ext4 says that a directory is not empty, and others that it exists.
fn is_occupied(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::DirectoryNotEmpty | ErrorKind::AlreadyExists)
}

/// Removes a directory whose files have been unlinked. FUSE and NFS keep such a file under a hidden name until they
/// learn that it is closed, which for FUSE is a moment after it is.
pub fn remove_emptied(dir: &Path) -> io::Result<()> {
    let is_hidden = |name: &String| name.starts_with(".fuse_hidden") || name.starts_with(".nfs");
    for _ in 0..50 {
        match fs::remove_dir(dir) {
            Err(error) if is_occupied(&error) && entries(dir)?.iter().flatten().all(is_hidden) => {}
            other => return other,
        }
        std::thread::sleep(Duration::from_millis(4));
    }
    fs::remove_dir(dir)
}

fn entries(dir: &Path) -> io::Result<Option<Vec<String>>> {
    let names =
        |listing: fs::ReadDir| listing.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect();
    match fs::read_dir(dir).and_then(names) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Ok(None),
        other => other.map(Some),
    }
}

impl Objects {
    pub fn new(root: &Path, guid: &[u8]) -> Self {
        Self { root: root.into(), guid: guid.into(), own: format!("s{}i", hex::encode(guid)) }
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn guid(&self) -> &[u8] {
        &self.guid
    }

    pub fn hashed_dir(&self, digest: &Digest) -> PathBuf {
        let (hex, letter) =
            (hex::encode(digest.hash()), if digest.algorithm() == Algorithm::Blake3 { "z" } else { "" });
        self.root.join(format!("{}/{}/{letter}{}", &hex[..2], &hex[2..4], &hex[4..]))
    }

    pub fn own_dir(&self, id: u64) -> PathBuf {
        self.root.join(format!("{:02x}/{:02x}/{}{id}", id as u8, (id >> 8) as u8, self.own))
    }

    fn dir(&self, item: &Item, place: Place) -> PathBuf {
        if place == Place::Own { self.own_dir(item.id) } else { self.hashed_dir(&item.digest) }
    }

    fn holder(&self, dir: &Path, id: u64) -> PathBuf {
        dir.join(format!("{HOLDERS}/{}{id}", self.own))
    }

    pub fn open(&self, item: &Item, place: Place) -> io::Result<Option<File>> {
        match File::open(self.dir(item, place).join(CONTENT)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            other => other.map(Some),
        }
    }

    pub fn is_held(&self, item: &Item, place: Place) -> bool {
        self.holder(&self.dir(item, place), item.id).exists()
    }

    /// Joins the holders of the item's H-name, if that is complete. This never makes `holders`.
    pub fn link(&self, item: &Item, dirty: &mut Dirty) -> io::Result<bool> {
        let dir = self.hashed_dir(&item.digest);
        let linked = if_present(File::create(self.holder(&dir, item.id)).map(drop))?;
        if linked {
            dirty.add(&dir);
            crash_point("store.linked");
        }
        Ok(linked)
    }

    /// Runs `step`, which needs the two directories above `dir`. The root is never made, since a missing root is a
    /// disk that is not mounted.
    fn with_fan_out(&self, dir: &Path, mut step: impl FnMut() -> io::Result<()>) -> io::Result<()> {
        let mut result = step();
        for _ in 0..FAN_OUT_TRIES {
            if !result.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound) {
                break;
            }
            let make = |level: usize| match dir.ancestors().nth(level).map_or(Ok(()), fs::create_dir) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
                other => other,
            };
            result = make(2).and_then(|()| make(1)).and_then(|()| step());
        }
        result
    }

    /// Each level is tried by itself, since a crash may have left the upper without the lower.
    fn prune_fan_out(&self, dir: &Path) {
        for _ in dir.ancestors().skip(1).take(2).flat_map(fs::remove_dir) {
            crash_point("store.pruned");
        }
    }

    /// Starts an object under its S-name, or goes on with it. The file is for appending.
    pub fn build(&self, id: u64) -> io::Result<File> {
        let dir = self.own_dir(id);
        let make =
            |dir: &Path| fs::create_dir(dir).or_else(|error| if is_occupied(&error) { Ok(()) } else { Err(error) });
        self.with_fan_out(&dir, || make(&dir))?;
        make(&dir.join(HOLDERS))?;
        File::create(self.holder(&dir, id))?;
        crash_point("store.building");
        File::options().create(true).append(true).read(true).open(dir.join(CONTENT))
    }

    /// Makes a built object durable, which it must be before it takes a name that others trust.
    pub fn seal(&self, id: u64, cache: Cache) -> io::Result<()> {
        let dir = self.own_dir(id);
        cache.sync(&File::open(dir.join(CONTENT))?)?;
        sync_dir(&dir.join(HOLDERS))?;
        sync_dir(&dir)
    }

    pub fn publish(&self, item: &Item, dirty: &mut Dirty) -> io::Result<Published> {
        let (built, dir) = (self.own_dir(item.id), self.hashed_dir(&item.digest));
        crash_point("store.sealed");
        for _ in 0..PUBLISH_TRIES {
            match self.with_fan_out(&dir, || fs::rename(&built, &dir)) {
                Ok(()) => {
                    crash_point("store.renamed");
                    dirty.add(&dir);
                    self.prune_fan_out(&built);
                    return Ok(Published::Renamed);
                }
                Err(error) if !is_occupied(&error) => return Err(error),
                Err(_) if self.link(item, dirty)? => return Ok(Published::Linked),
                Err(_) if self.is_careful() => std::thread::sleep(Duration::from_millis(1)),
                Err(_) => self.reap(&dir)?,
            }
        }
        dirty.add(&built);
        Ok(Published::Kept)
    }

    /// Puts the content that we built in the place of an H-name's rotten one, for all its holders. We are one of
    /// them, so the object cannot go meanwhile.
    pub fn heal(&self, item: &Item, dirty: &mut Dirty) -> io::Result<()> {
        let dir = self.hashed_dir(&item.digest);
        dirty.add(&dir);
        fs::rename(self.own_dir(item.id).join(CONTENT), dir.join(CONTENT))
    }

    /// Removes what is under one of our S-names, which is nobody else's.
    pub fn discard(&self, id: u64, dirty: &mut Dirty) -> io::Result<()> {
        let dir = self.own_dir(id);
        if dir.try_exists()? {
            if_present(fs::remove_file(self.holder(&dir, id)))?;
            if_present(remove_emptied(&dir.join(HOLDERS)))?;
            if_present(fs::remove_file(dir.join(CONTENT)))?;
            remove_emptied(&dir)?;
            dirty.add(&dir);
        }
        self.prune_fan_out(&dir);
        Ok(())
    }

    fn is_careful(&self) -> bool {
        self.root.join(super::root::CAREFUL).exists()
    }

    /// Leaves the holders of an H-name, and deletes the object if they are now none. It may be repeated.
    pub fn unlink(&self, id: u64, digest: &Digest, dirty: &mut Dirty) -> io::Result<()> {
        let dir = self.hashed_dir(digest);
        if_present(fs::remove_file(self.holder(&dir, id)))?;
        crash_point("store.unlinked");
        if self.is_careful() {
            self.delete_if_winner(&dir, id)?
        } else {
            self.reap(&dir)?
        }
        dirty.add(&dir);
        self.prune_fan_out(&dir);
        Ok(())
    }

    /// Finishes the deletion of an object without holders, which anyone may do who works through a handle.
    ///
    /// Once `content` is gone, a new object can be renamed onto the empty directory. So only the last step goes by
    /// path, and it is one that cannot remove a directory that has anything in it.
    fn reap(&self, dir: &Path) -> io::Result<()> {
        let handle = match File::open(dir) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            other => other?,
        };
        match unlinkat(&handle, HOLDERS, AtFlags::REMOVEDIR) {
            Err(Errno::NOTEMPTY | Errno::EXIST) => return Ok(()),
            other => if_present(other.map_err(Into::into))?,
        };
        crash_point("store.ended");
        if_present(unlinkat(&handle, CONTENT, AtFlags::empty()).map_err(Into::into))?;
        crash_point("store.emptied");
        let _ = fs::remove_dir(dir);
        Ok(())
    }

    /// Where a handle may not pin a directory, only the server that removed `holders` goes on. It leaves a mark in
    /// the object, which keeps the name taken and tells it after a crash that the deletion is its own.
    fn delete_if_winner(&self, dir: &Path, id: u64) -> io::Result<()> {
        let mark = dir.join(format!("deleted-by-{}{id}", self.own));
        if !mark.exists() {
            match remove_emptied(&dir.join(HOLDERS)) {
                // On a full disk there may be no room for the mark, and deleting matters more.
                Ok(()) => drop(File::create(&mark)),
                Err(error) if is_occupied(&error) => return Ok(()),
                Err(error) if error.kind() == ErrorKind::NotFound => return fs::remove_dir(dir).or(Ok(())),
                Err(error) => return Err(error),
            }
            crash_point("store.ended");
        }
        if_present(fs::remove_file(dir.join(CONTENT)))?;
        crash_point("store.emptied");
        if_present(fs::remove_file(mark))?;
        let _ = remove_emptied(dir);
        Ok(())
    }

    /// Tries to finish the deletion of an object that a walk found without holders. Returns whether it is gone or
    /// alive again.
    pub fn reap_abandoned(&self, digest: &Digest) -> io::Result<bool> {
        let dir = self.hashed_dir(digest);
        self.unlink(0, digest, &mut Dirty::default())?;
        Ok(!dir.exists() || dir.join(HOLDERS).exists())
    }

    fn own_id(&self, name: &str) -> Option<u64> {
        name.strip_prefix(&self.own)?.parse().ok()
    }

    /// Visits every H-name, and this server's S-names.
    pub fn walk(&self, mut visit: impl FnMut(Found) -> io::Result<()>) -> io::Result<()> {
        let fan_out = |dir: &Path| -> io::Result<Vec<String>> {
            let is_byte = |name: &String| name.len() == 2 && name.bytes().all(|digit| digit.is_ascii_hexdigit());
            Ok(entries(dir)?.into_iter().flatten().filter(is_byte).collect())
        };
        for first in fan_out(&self.root)? {
            for second in fan_out(&self.root.join(&first))? {
                let parent = self.root.join(&first).join(&second);
                for name in entries(&parent)?.into_iter().flatten() {
                    let (algorithm, rest) =
                        name.strip_prefix('z').map_or((Algorithm::Sha256, &*name), |rest| (Algorithm::Blake3, rest));
                    let mut hash = [0; 32];
                    if let Some(id) = self.own_id(&name) {
                        visit(Found::Own(id))?;
                    } else if hex::decode_to_slice(format!("{first}{second}{rest}"), &mut hash).is_ok() {
                        let all = entries(&parent.join(&name).join(HOLDERS))?;
                        let holders = all
                            .as_ref()
                            .map(|all| all.iter().filter_map(|holder| self.own_id(holder)).collect::<Vec<_>>());
                        let shared = all.map(|all| all.len()) != holders.as_ref().map(Vec::len);
                        visit(Found::Hashed { digest: Digest::new(algorithm, hash), holders, shared })?;
                    }
                }
            }
        }
        Ok(())
    }
}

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
use drover_durable::sync_dir;
use drover_proto::{Algorithm, Digest};
use rustix::{
    fs::{AtFlags, unlinkat},
    io::Errno,
};

use super::{Item, index::Place};

const CONTENT: &str = "content";
const HOLDERS: &str = "holders";
/// Tries at the H-name before an object keeps its S-name for good.
const PUBLISH_TRIES: usize = 3;
/// Tries at making a fan-out directory that others remove whenever it is empty.
const FAN_OUT_TRIES: usize = 100;
/// What the name of a deleter's mark begins with.
const MARK: &str = "deleted-by-";
/// A deletion takes moments. A mark this old was left by a server that has not come back.
const STALE_MARK: Duration = Duration::from_secs(86_400);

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
    /// Under an H-name. Without any holder it is in deletion.
    Hashed {
        digest: Digest,
        /// The ids under which this server holds it.
        own_holders: Vec<u64>,
        /// The GUIDs, in hex, of the other servers that hold it.
        other_servers: BTreeSet<String>,
    },
    /// Under one of this server's S-names.
    Own(u64),
    /// It cannot be listed.
    Unreadable { dir: PathBuf, error: io::Error },
}

/// Directories to sync together.
#[derive(Default)]
pub struct Dirty(BTreeSet<PathBuf>);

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

fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
}

#[derive(Clone, Copy, PartialEq)]
enum Ending {
    StillHeld,
    ByUs,
    Earlier,
}

/// Removes an object's `holders` if that is empty.
fn end_object(dir: &Path) -> io::Result<Ending> {
    match remove_emptied(&dir.join(HOLDERS)) {
        Ok(()) => Ok(Ending::ByUs),
        Err(error) if is_occupied(&error) => Ok(Ending::StillHeld),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Ending::Earlier),
        Err(error) => Err(error),
    }
}

fn remove_stale_marks(dir: &Path) -> io::Result<()> {
    for name in entries(dir)?.into_iter().flatten().filter(|name| name.starts_with(MARK)) {
        let mark = dir.join(name);
        let made = mark.metadata().and_then(|meta| meta.modified());
        if made.is_ok_and(|made| made.elapsed().is_ok_and(|age| age > STALE_MARK)) {
            if_present(fs::remove_file(mark))?;
        }
    }
    Ok(())
}

pub fn entries(dir: &Path) -> io::Result<Option<Vec<String>>> {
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

    /// Joins the holders of the item's H-name, if that is complete and can be written to. This never makes `holders`.
    pub fn link(&self, item: &Item, dirty: &mut Dirty) -> bool {
        let dir = self.hashed_dir(&item.digest);
        let linked = File::create(self.holder(&dir, item.id)).and_then(drover_durable::close).is_ok();
        if linked {
            dirty.add(&dir);
            crash_point("store.linked");
        }
        linked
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
        drover_durable::close(File::create(self.holder(&dir, id))?)?;
        crash_point("store.building");
        File::options().create(true).append(true).read(true).open(dir.join(CONTENT))
    }

    /// Makes a built object's directories durable, once its content is. It must be so before it takes a name that
    /// others trust.
    pub fn seal(&self, id: u64) -> io::Result<()> {
        let dir = self.own_dir(id);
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
                Err(_) if self.link(item, dirty) => return Ok(Published::Linked),
                Err(_) if self.is_careful() => std::thread::sleep(Duration::from_millis(1)),
                // Whatever is wrong with the object in the way, ours is whole.
                Err(_) if self.reap(&dir).is_err() => break,
                Err(_) => {}
            }
        }
        self.keep_own(item.id, dirty);
        Ok(Published::Kept)
    }

    /// Lets a built object keep its S-name for good.
    pub fn keep_own(&self, id: u64, dirty: &mut Dirty) {
        dirty.add(&self.own_dir(id));
    }

    /// Puts the content that we built in the place of an H-name's rotten one, for all its holders. We are one of
    /// them, so the object cannot go meanwhile.
    pub fn heal(&self, item: &Item, dirty: &mut Dirty) -> io::Result<()> {
        let dir = self.hashed_dir(&item.digest);
        fs::rename(self.own_dir(item.id).join(CONTENT), dir.join(CONTENT))?;
        dirty.add(&dir);
        Ok(())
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
            self.reap_under_mark(&dir, id)?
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

    /// The same where a handle may not pin a directory. The deleter puts a mark in the object, so that no new object
    /// can take the name while it works. Only then does it make sure that this is still an object without holders.
    fn reap_under_mark(&self, dir: &Path, id: u64) -> io::Result<()> {
        let mark = dir.join(format!("{MARK}{}{id}", self.own));
        let ended = end_object(dir)?;
        if ended == Ending::StillHeld {
            // A crash may have left it.
            return if_present(fs::remove_file(mark)).map(drop);
        }
        crash_point("store.ended");
        match File::create(&mark) {
            Ok(_) => {}
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            // Deleting is the cure for a full disk, on which no other server can mark the object either.
            Err(error) if ended == Ending::ByUs && is_full(&error) => {}
            Err(error) => return Err(error),
        }
        if end_object(dir)? != Ending::StillHeld {
            if_present(fs::remove_file(dir.join(CONTENT)))?;
            crash_point("store.emptied");
        }
        if_present(fs::remove_file(mark))?;
        let _ = remove_emptied(dir);
        Ok(())
    }

    /// Tries to finish the deletion of an object that a walk found without holders. Returns whether it is gone or
    /// alive again.
    pub fn reap_abandoned(&self, digest: &Digest) -> io::Result<bool> {
        let dir = self.hashed_dir(digest);
        remove_stale_marks(&dir)?;
        self.unlink(0, digest, &mut Dirty::default())?;
        Ok(!dir.exists() || dir.join(HOLDERS).exists())
    }

    fn own_id(&self, name: &str) -> Option<u64> {
        name.strip_prefix(&self.own)?.parse().ok()
    }

    /// The size of what is under an H-name, or 0 if that cannot be told.
    pub fn content_bytes(&self, digest: &Digest) -> u64 {
        self.hashed_dir(digest).join(CONTENT).metadata().map_or(0, |meta| meta.len())
    }

    /// Visits every H-name, and this server's S-names. A directory that cannot be listed does not stop it.
    pub fn walk(&self, mut visit: impl FnMut(Found) -> io::Result<()>) -> io::Result<()> {
        let is_byte = |name: &String| name.len() == 2 && name.bytes().all(|digit| digit.is_ascii_hexdigit());
        for first in entries(&self.root)?.into_iter().flatten().filter(is_byte) {
            let upper = self.root.join(&first);
            for second in list_or_report(&upper, &mut visit)?.into_iter().filter(is_byte) {
                let lower = upper.join(&second);
                for name in list_or_report(&lower, &mut visit)? {
                    if let Some(id) = self.own_id(&name) {
                        visit(Found::Own(id))?;
                    } else if let Some(digest) = digest_of(&first, &second, &name) {
                        visit(self.look_at_holders(digest))?;
                    }
                }
            }
        }
        Ok(())
    }

    fn look_at_holders(&self, digest: Digest) -> Found {
        let dir = self.hashed_dir(&digest);
        let holders = match entries(&dir.join(HOLDERS)) {
            Ok(holders) => holders.unwrap_or_default(),
            Err(error) => return Found::Unreadable { dir, error },
        };
        let own_holders = holders.iter().filter_map(|holder| self.own_id(holder)).collect();
        let others = holders.iter().filter(|holder| self.own_id(holder).is_none());
        let other_servers = others.filter_map(|holder| Some(holder.strip_prefix('s')?.split_once('i')?.0.to_owned()));
        Found::Hashed { digest, own_holders, other_servers: other_servers.collect() }
    }
}

fn list_or_report(dir: &Path, visit: &mut impl FnMut(Found) -> io::Result<()>) -> io::Result<Vec<String>> {
    match entries(dir) {
        Ok(names) => Ok(names.unwrap_or_default()),
        Err(error) => visit(Found::Unreadable { dir: dir.into(), error }).map(|()| Vec::new()),
    }
}

/// The digest that an H-name stands for, given the three parts of its path.
fn digest_of(first: &str, second: &str, name: &str) -> Option<Digest> {
    let (algorithm, rest) = name.strip_prefix('z').map_or((Algorithm::Sha256, name), |rest| (Algorithm::Blake3, rest));
    let mut hash = [0; 32];
    hex::decode_to_slice(format!("{first}{second}{rest}"), &mut hash).ok()?;
    Some(Digest::new(algorithm, hash))
}

//! The shared directory layout. It uses no locks and no links, and writes no content in place.
//!
//! An object is a directory with a file `content` or `content.zst`, and a directory `holders`, which has an empty file
//! for each copy that holds it. It is built under a name of its server's own (the S-name), and renamed to the name of
//! its digest (the H-name). Whoever removes the empty `holders` has ended the object, because nobody can join it after
//! that.
//!
//! ```text
//! e3/b0/c44298...           SHA-256
//! af/13/z49b9f5...          BLAKE3
//! cd/ab/s<guid>i43981       an S-name, fanned out by the low bytes of its id
//! ```

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io::{self, ErrorKind, Write},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::Duration,
};

use drover_background::Backoff;
use drover_blocks::{BlockHashes, seal_signature, unseal_signature};
use drover_crashpoint::crash_point;
use drover_durable::sync_dir;
use drover_proto::{Algorithm, Digest, v1::Signature};
use rustix::{
    fs::{AtFlags, unlinkat},
    io::Errno,
};

use super::{Item, index::Place};

/// Beside a plain content: the hashes of its blocks. It can be made again, so it is never synced.
const HASHES: &str = "blocks";
/// Beside a very large content: its signature, for the delta of the next version. It is only a help too.
const SIGNATURE: &str = "signature";
/// Every file that an object can have.
const FILES: [&str; 4] = [HASHES, SIGNATURE, Form::Framed.file_name(), Form::Plain.file_name()];
pub const HOLDERS: &str = "holders";
/// Tries at the H-name before an object keeps its S-name for good.
const PUBLISH_TRIES: u32 = 3;
const PUBLISH_PAUSES: Backoff = Backoff::new(Duration::from_millis(1), Duration::from_millis(1));
/// Tries at removing a directory in which FUSE or NFS still keeps a closed file under a hidden name.
pub const HIDDEN_FILE_TRIES: u32 = 50;
pub const HIDDEN_FILE_PAUSES: Backoff = Backoff::new(Duration::from_millis(4), Duration::from_millis(4));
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
    own_prefix: String,
}

/// How an object has its content.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Form {
    Plain,
    /// As [`drover_blocks::framed`] describes.
    Framed,
}

impl Form {
    /// A repair can leave an object with both. The first one counts.
    const ALL: [Self; 2] = [Self::Plain, Self::Framed];

    pub const fn file_name(self) -> &'static str {
        match self {
            Self::Plain => "content",
            Self::Framed => "content.zst",
        }
    }
}

pub struct OpenObject {
    pub file: File,
    pub form: Form,
}

impl OpenObject {
    /// Opens the content of the object in `dir`, if it has one.
    pub fn at(dir: &Path) -> io::Result<Option<Self>> {
        for form in Form::ALL {
            match File::open(dir.join(form.file_name())) {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                file => return Ok(Some(Self { file: file?, form })),
            }
        }
        Ok(None)
    }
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

/// Directories to sync together.
#[derive(Default)]
pub struct DirtyDirs(BTreeSet<PathBuf>);

impl DirtyDirs {
    /// Notes an object's directories, and those that lead to it from the root.
    fn add(&mut self, object: &Path) {
        self.0.extend(object.join(HOLDERS).ancestors().take(5).map(PathBuf::from));
    }

    pub fn sync(&mut self) -> io::Result<()> {
        std::mem::take(&mut self.0).iter().try_for_each(|dir| sync_dir(dir))
    }
}

/// Passes over the failure to remove something that was not there.
fn if_present(result: io::Result<()>) -> io::Result<()> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        other => other,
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
    for failures in 0..HIDDEN_FILE_TRIES {
        match fs::remove_dir(dir) {
            Err(error) if is_occupied(&error) && list_dir(dir)?.iter().all(is_hidden) => {}
            other => return other,
        }
        std::thread::sleep(HIDDEN_FILE_PAUSES.after(failures));
    }
    fs::remove_dir(dir)
}

fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
}

/// Whether an object has lost its `holders`, and through whom.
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
    for name in list_dir(dir)?.into_iter().filter(|name| name.starts_with(MARK)) {
        let mark = dir.join(name);
        let made = mark.metadata().and_then(|meta| meta.modified());
        if made.is_ok_and(|made| made.elapsed().is_ok_and(|age| age > STALE_MARK)) {
            if_present(fs::remove_file(mark))?;
        }
    }
    Ok(())
}

/// The names in a directory. One that is not there has none.
pub fn list_dir(dir: &Path) -> io::Result<Vec<String>> {
    let names =
        |listing: fs::ReadDir| listing.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect();
    match fs::read_dir(dir).and_then(names) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Ok(Vec::new()),
        other => other,
    }
}

/// What the content of the object in `dir` takes, without its holes. It is 0 if that cannot be told.
pub fn content_bytes(dir: &Path) -> u64 {
    let meta = Form::ALL.iter().find_map(|form| dir.join(form.file_name()).metadata().ok());
    meta.map_or(0, |meta| if meta.blocks() > 0 { meta.len().min(meta.blocks() * 512) } else { meta.len() })
}

fn remove_files(dir: &Path) -> io::Result<()> {
    FILES.iter().try_for_each(|name| if_present(fs::remove_file(dir.join(name))))
}

/// For a file that is made again if it is missing or torn, so a failure is only logged.
fn write_if_possible(path: &Path, bytes: &[u8]) {
    let write = |mut file: File| file.write_all(bytes).and_then(|()| drover_durable::close(file));
    if let Err(error) = File::create(path).and_then(write) {
        tracing::debug!("a list of a content's hashes was not kept: {error}");
    }
}

/// Makes a directory, unless it is there.
fn ensure_dir(dir: &Path) -> io::Result<()> {
    match fs::create_dir(dir) {
        Err(error) if is_occupied(&error) => Ok(()),
        other => other,
    }
}

impl Objects {
    pub fn new(root: &Path, guid: &[u8]) -> Self {
        Self { root: root.into(), guid: guid.into(), own_prefix: format!("s{}i", hex::encode(guid)) }
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn guid(&self) -> &[u8] {
        &self.guid
    }

    pub fn hashed_dir(&self, digest: &Digest) -> PathBuf {
        let hex = hex::encode(digest.hash());
        let letter = if digest.algorithm() == Algorithm::Blake3 { "z" } else { "" };
        self.root.join(format!("{}/{}/{letter}{}", &hex[..2], &hex[2..4], &hex[4..]))
    }

    pub fn own_dir(&self, id: u64) -> PathBuf {
        self.root.join(format!("{:02x}/{:02x}/{}{id}", id as u8, (id >> 8) as u8, self.own_prefix))
    }

    pub fn dir(&self, item: &Item, place: Place) -> PathBuf {
        if place == Place::Own { self.own_dir(item.id) } else { self.hashed_dir(&item.digest) }
    }

    pub fn holder(&self, dir: &Path, id: u64) -> PathBuf {
        dir.join(format!("{HOLDERS}/{}{id}", self.own_prefix))
    }

    pub fn open_object(&self, item: &Item, place: Place) -> io::Result<Option<OpenObject>> {
        OpenObject::at(&self.dir(item, place))
    }

    /// The file of an object's content, in whichever form.
    pub fn open(&self, item: &Item, place: Place) -> io::Result<Option<File>> {
        Ok(self.open_object(item, place)?.map(|object| object.file))
    }

    /// What [`Objects::write_hashes`] has written, unchecked.
    pub fn read_hashes(&self, item: &Item, place: Place) -> Option<Vec<u8>> {
        fs::read(self.dir(item, place).join(HASHES)).ok()
    }

    pub fn write_hashes(&self, item: &Item, place: Place, hashes: &BlockHashes) {
        if !hashes.list().is_empty() {
            write_if_possible(&self.dir(item, place).join(HASHES), &hashes.seal());
        }
    }

    pub fn read_signature(&self, item: &Item, place: Place) -> Option<Signature> {
        unseal_signature(&fs::read(self.dir(item, place).join(SIGNATURE)).ok()?, &item.digest, item.size)
    }

    pub fn write_signature(&self, item: &Item, place: Place, signature: &Signature) {
        write_if_possible(&self.dir(item, place).join(SIGNATURE), &seal_signature(signature, &item.digest));
    }

    pub fn is_held(&self, item: &Item, place: Place) -> bool {
        self.holder(&self.dir(item, place), item.id).exists()
    }

    /// Joins the holders of the item's H-name, if that is complete and can be written to. This never makes `holders`.
    pub fn link(&self, item: &Item, dirty: &mut DirtyDirs) -> bool {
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
            let make = |level: usize| dir.ancestors().nth(level).map_or(Ok(()), ensure_dir);
            result = make(2).and_then(|()| make(1)).and_then(|()| step());
        }
        result
    }

    /// Each level is tried by itself, since a crash may have left the upper without the lower.
    fn prune_fan_out(&self, dir: &Path) {
        for level in dir.ancestors().skip(1).take(2) {
            if fs::remove_dir(level).is_ok() {
                crash_point("store.pruned");
            }
        }
    }

    /// Starts an object under its S-name, or goes on with it.
    pub fn build(&self, id: u64, form: Form) -> io::Result<File> {
        let dir = self.own_dir(id);
        self.with_fan_out(&dir, || ensure_dir(&dir))?;
        ensure_dir(&dir.join(HOLDERS))?;
        drover_durable::close(File::create(self.holder(&dir, id))?)?;
        crash_point("store.building");
        for other in Form::ALL.into_iter().filter(|other| *other != form) {
            if_present(fs::remove_file(dir.join(other.file_name())))?;
        }
        File::options().create(true).truncate(false).write(true).open(dir.join(form.file_name()))
    }

    /// Makes a built object's directories durable, once its content is. It must be so before it takes a name that
    /// others trust.
    pub fn seal(&self, id: u64) -> io::Result<()> {
        let dir = self.own_dir(id);
        sync_dir(&dir.join(HOLDERS))?;
        sync_dir(&dir)
    }

    pub fn publish(&self, item: &Item, dirty: &mut DirtyDirs) -> io::Result<Published> {
        let built = self.own_dir(item.id);
        let dir = self.hashed_dir(&item.digest);
        crash_point("store.sealed");
        for failures in 0..PUBLISH_TRIES {
            match self.with_fan_out(&dir, || fs::rename(&built, &dir)) {
                Ok(()) => {
                    crash_point("store.renamed");
                    dirty.add(&dir);
                    self.prune_fan_out(&built);
                    return Ok(Published::Renamed);
                }
                Err(error) if !is_occupied(&error) => return Err(error),
                Err(_) => {}
            }
            if self.link(item, dirty) {
                return Ok(Published::Linked);
            }
            // The object in the way has no holders, so somebody is deleting it.
            if self.is_careful() {
                std::thread::sleep(PUBLISH_PAUSES.after(failures));
            } else if self.finish_deletion(&dir).is_err() {
                // Whatever is wrong with that object, ours is whole.
                break;
            }
        }
        self.keep_own_name(item.id, dirty);
        Ok(Published::Kept)
    }

    /// Lets a built object keep its S-name for good.
    pub fn keep_own_name(&self, id: u64, dirty: &mut DirtyDirs) {
        dirty.add(&self.own_dir(id));
    }

    /// Puts the content that we built in the place of an H-name's rotten one, for all its holders. We are one of
    /// them, so the object cannot go meanwhile.
    ///
    /// A framed content is never removed here, so two servers that heal at once cannot remove each other's.
    pub fn heal(&self, item: &Item, dirty: &mut DirtyDirs) -> io::Result<()> {
        let dir = self.hashed_dir(&item.digest);
        let built = self.own_dir(item.id);
        let form = OpenObject::at(&built)?.ok_or(ErrorKind::NotFound)?.form;
        fs::rename(built.join(form.file_name()), dir.join(form.file_name()))?;
        if form == Form::Framed {
            sync_dir(&dir)?;
            if_present(fs::remove_file(dir.join(Form::Plain.file_name())))?;
        }
        dirty.add(&dir);
        Ok(())
    }

    /// Removes what is under one of our S-names, which is nobody else's.
    pub fn discard(&self, id: u64, dirty: &mut DirtyDirs) -> io::Result<()> {
        let dir = self.own_dir(id);
        if dir.try_exists()? {
            if_present(fs::remove_file(self.holder(&dir, id)))?;
            if_present(remove_emptied(&dir.join(HOLDERS)))?;
            remove_files(&dir)?;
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
    pub fn unlink(&self, id: u64, digest: &Digest, dirty: &mut DirtyDirs) -> io::Result<()> {
        let dir = self.hashed_dir(digest);
        if_present(fs::remove_file(self.holder(&dir, id)))?;
        crash_point("store.unlinked");
        if self.is_careful() {
            self.finish_deletion_under_mark(&dir, id)?
        } else {
            self.finish_deletion(&dir)?
        }
        dirty.add(&dir);
        self.prune_fan_out(&dir);
        Ok(())
    }

    /// Finishes the deletion of an object without holders, which anyone may do who works through a handle.
    ///
    /// Once its files are gone, a new object can be renamed onto the empty directory. So only the last step goes by
    /// path, and it is one that cannot remove a directory that has anything in it.
    fn finish_deletion(&self, dir: &Path) -> io::Result<()> {
        let handle = match File::open(dir) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            other => other?,
        };
        match unlinkat(&handle, HOLDERS, AtFlags::REMOVEDIR) {
            Err(Errno::NOTEMPTY | Errno::EXIST) => return Ok(()),
            other => if_present(other.map_err(Into::into))?,
        };
        crash_point("store.ended");
        for name in FILES {
            if_present(unlinkat(&handle, name, AtFlags::empty()).map_err(Into::into))?;
        }
        crash_point("store.emptied");
        let _ = fs::remove_dir(dir);
        Ok(())
    }

    /// The same where a handle may not pin a directory. The deleter puts a mark in the object, so that no new object
    /// can take the name while it works. Only then does it make sure that this is still an object without holders.
    fn finish_deletion_under_mark(&self, dir: &Path, id: u64) -> io::Result<()> {
        let mark = dir.join(format!("{MARK}{}{id}", self.own_prefix));
        let ended = end_object(dir)?;
        if ended == Ending::StillHeld {
            // A crash may have left it.
            return if_present(fs::remove_file(mark));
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
            remove_files(dir)?;
            crash_point("store.emptied");
        }
        if_present(fs::remove_file(mark))?;
        let _ = remove_emptied(dir);
        Ok(())
    }

    /// Tries to finish the deletion of an object that a walk found without holders. Returns whether it is gone or
    /// alive again.
    pub fn finish_abandoned_deletion(&self, digest: &Digest) -> io::Result<bool> {
        let dir = self.hashed_dir(digest);
        remove_stale_marks(&dir)?;
        self.unlink(0, digest, &mut DirtyDirs::default())?;
        Ok(!dir.exists() || dir.join(HOLDERS).exists())
    }

    /// The id in one of this server's S-names or holders.
    pub fn own_id(&self, name: &str) -> Option<u64> {
        name.strip_prefix(&self.own_prefix)?.parse().ok()
    }
}

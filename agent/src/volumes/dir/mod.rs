//! The `dir` driver: snapshots of any directory.
//!
//! A snapshot is a [`manifest`] whose contents are [`chunks`] in a dedup store, and the [`ledger`] lists them with
//! their holds and bookmarks. [`source`] decides on one, [`take`] reads it, [`transfer`] moves it, and [`materialize`]
//! has a [`target`] write it out as files, unless [`drift`] finds that somebody has changed the target.

mod chunks;
mod drift;
mod identity;
mod ledger;
mod manifest;
mod materialize;
mod source;
mod take;
mod target;
#[cfg(test)]
mod tests;
mod transfer;

use std::{
    collections::HashSet,
    fs,
    os::unix::{ffi::OsStrExt, fs::DirBuilderExt},
    path::{Path, PathBuf},
    sync::Arc,
};

use async_trait::async_trait;
use chunks::Chunks;
use drover_net::blocking;
use drover_proto::{
    Context, Fault, Result,
    v1::{SnapshotOrder, SnapshotResult, StepPlan, Unwritten, Version, VolumeListing},
};
use drover_text::Escaped;
use ledger::{History, Ledger};
use manifest::Root;
use tokio::sync::Mutex;
use tonic::Code;

use super::{Driver, stream::Stream};
use crate::{allow::Allowed, meter::Progress, store::OpenPack};

/// How many of the paths that are left out are named.
const MOST_SKIPPED_NAMED: usize = 100;

/// What the driver keeps of one volume.
#[derive(Clone)]
struct Snapshots {
    ledger: Arc<Ledger>,
    chunks: Arc<Chunks>,
}

/// These block, and nothing may be adding chunks meanwhile.
impl Snapshots {
    fn exist_in(home: &Path) -> bool {
        home.join("path").exists()
    }

    fn open_or_create(home: &Path, root: &Path) -> Result<Self> {
        if !Self::exist_in(home) {
            // The snapshots have the files' contents without their modes.
            fs::DirBuilder::new().recursive(true).mode(0o700).create(home)?;
            drover_trust::files::write_private(&home.join("path"), root.as_os_str().as_bytes())?;
        }
        Ok(Self { ledger: Arc::new(Ledger::open(&home.join("ledger.redb"))?), chunks: Arc::new(Chunks::open(home)?) })
    }

    /// Writes a snapshot that has arrived to `path`, and enters it in the history.
    fn materialize(&self, path: &Path, snapshot: &Root, progress: &Progress) -> Result<()> {
        let materialized = materialize::materialize(path, &self.ledger, &self.chunks, snapshot, progress)?;
        let failure = materialized.transient_failure();
        self.ledger.update(None, |history| {
            materialized.record(snapshot.guid, history);
            if failure.is_none() {
                history.receiving = None;
                history.entries.retain(|entry| entry.version.guid != snapshot.guid);
                history.push(version_of(snapshot), 0);
            }
        })?;
        let Some(fault) = failure else { return Ok(()) };
        self.make_room_after(&fault, progress);
        Err(fault.about(Escaped::path(path)))
    }

    /// Deletes the chunks that no snapshot names.
    fn sweep(&self, progress: &Progress) -> Result<()> {
        let before = self.ledger.history()?.live();
        let mut pages = HashSet::new();
        for guid in &before {
            match self.ledger.root(*guid) {
                Err(fault) if fault.code == Code::NotFound => {}
                root => pages.extend(root?.pages),
            }
        }
        let mut live = HashSet::new();
        let mut open_pack = OpenPack::default();
        // A page that has not arrived names nothing yet. One that is damaged stops the sweep.
        for page in &pages {
            if !self.chunks.was_stored(page)? {
                continue;
            }
            let contents = manifest::contents(&self.chunks, page, &mut open_pack)?;
            live.extend(contents.iter().chain([page]).map(|chunk| chunk.digest));
            progress.add(1);
        }
        self.chunks.sweep(&live, progress)?;
        self.ledger.update(None, |history| {
            history.has_garbage = before.iter().any(|guid| !history.live().contains(guid));
        })
    }

    /// If the disk was full, deletes what the failed attempt has left, so that a smaller snapshot can still fit.
    fn make_room_after(&self, fault: &Fault, progress: &Progress) {
        if fault.code == Code::ResourceExhausted
            && self.ledger.history().is_ok_and(|history| history.has_garbage)
            && let Err(fault) = self.sweep(progress)
        {
            tracing::warn!("the disk is full, and old chunks were not deleted: {fault}");
        }
    }
}

/// Whether there is anything that a first step would write over.
fn has_data(root: &Path) -> Result<bool> {
    let reserved = drift::reserved_paths()?;
    let is_data = |entry: fs::DirEntry| !reserved.covers(&[entry.file_name().as_bytes(), b"/"].concat());
    match fs::read_dir(root) {
        Ok(inside) => Ok(inside.flatten().any(is_data)),
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(false),
        Err(error) => Err(error).about(Escaped::path(root)),
    }
}

pub struct Directory {
    root: PathBuf,
    /// Where its ledger and store are, once it has had a snapshot.
    home: PathBuf,
    allowed: Arc<Allowed>,
    snapshots: Mutex<Option<Snapshots>>,
    /// Held while chunks are added that no snapshot names yet, and while those that none names are deleted. Blocking
    /// work takes the guard with it, because it goes on when its task is cancelled.
    adding: Arc<Mutex<()>>,
}

fn version_of(root: &Root) -> Version {
    let Root { guid, created_ms, has_options, .. } = *root;
    Version { name: root.name.clone(), guid, created_ms, has_options, ..Version::default() }
}

fn gone() -> Fault {
    Fault::not_found("the snapshot has been destroyed")
}

impl Directory {
    pub fn new(root: PathBuf, snapshots_dir: &Path, allowed: Arc<Allowed>) -> Self {
        let home = snapshots_dir.join(hex::encode(&blake3::hash(root.as_os_str().as_bytes()).as_bytes()[..12]));
        Self { root, home, allowed, snapshots: Mutex::new(None), adding: Arc::default() }
    }

    /// Gives `None` for a volume that has never had a snapshot.
    async fn open_existing(&self) -> Result<Option<Snapshots>> {
        self.open_if(Snapshots::exist_in).await
    }

    async fn open_or_create(&self) -> Result<Snapshots> {
        self.open_if(|_| true).await?.ok_or_else(gone)
    }

    /// Gives what is open already, or else opens it if `should_open` says so of its home.
    async fn open_if(&self, should_open: fn(&Path) -> bool) -> Result<Option<Snapshots>> {
        let mut snapshots = self.snapshots.lock().await;
        snapshots.take_if(|snapshots| snapshots.chunks.must_reopen());
        if snapshots.is_none() {
            let home = self.home.clone();
            let root = self.root.clone();
            *snapshots =
                blocking(move || should_open(&home).then(|| Snapshots::open_or_create(&home, &root)).transpose())
                    .await?;
        }
        Ok(snapshots.clone())
    }

    async fn history(&self) -> Result<History> {
        let Some(snapshots) = self.open_existing().await? else { return Ok(History::default()) };
        blocking(move || snapshots.ledger.history()).await
    }

    /// Applies `change` to the history, and writes it only if that makes a difference.
    async fn update<T: Send + 'static>(&self, change: impl Fn(&mut History) -> T + Send + 'static) -> Result<T> {
        let before = self.history().await?;
        let mut after = before.clone();
        let value = change(&mut after);
        if after == before {
            return Ok(value);
        }
        let snapshots = self.open_or_create().await?;
        blocking(move || snapshots.ledger.update(None, change)).await
    }
}

#[async_trait]
impl Driver for Directory {
    async fn list(&self, holds_of: &[String]) -> Result<VolumeListing> {
        let history = self.history().await?;
        let is_new = history.materialized.is_none()
            && history.half_materialized.is_empty()
            && history.entries.iter().all(|entry| entry.version.set_aside);
        let root = self.root.clone();
        let look = move || {
            Ok::<_, Fault>(VolumeListing {
                exists: root.is_dir(),
                occupied: is_new && has_data(&root)?,
                identity: identity::of(&root),
                identities_above: identity::above(&root),
                ..VolumeListing::default()
            })
        };
        let listing = blocking(look).await?;
        // What is at the path now may be a bare mount point. Only a snapshot of it starts another history.
        let current = history.entries.iter().map(|entry| entry.lineage).rfind(|lineage| *lineage != 0);
        let versions = history.entries.into_iter().map(|ledger::Entry { mut version, lineage }| {
            version.set_aside |= lineage != 0 && Some(lineage) != current;
            version.hold_count = version.holds.len() as u32;
            if holds_of.is_empty() {
                version.holds.clear();
            }
            version
        });
        Ok(VolumeListing { versions: versions.collect(), partial: history.receiving.is_some(), ..listing })
    }

    async fn snapshot(&self, order: &SnapshotOrder, progress: &Progress) -> Result<SnapshotResult> {
        let adding = self.adding.clone().lock_owned().await;
        let snapshots = self.open_or_create().await?;
        let root = self.root.clone();
        let order = order.clone();
        let progress = progress.clone();
        blocking(move || {
            let _adding = adding;
            let taken = source::snapshot(&root, &snapshots.ledger, &snapshots.chunks, &order, &progress);
            taken.inspect_err(|fault| snapshots.make_room_after(fault, &progress))
        })
        .await
    }

    async fn hold(&self, snapshot: &Version, tag: &str) -> Result<()> {
        let snapshot = snapshot.clone();
        let tag = tag.to_owned();
        let is_held = self.update(move |history| history.hold(&snapshot, &tag)).await?;
        if is_held { Ok(()) } else { Err(gone()) }
    }

    async fn release(&self, snapshot: &Version, tag: &str) -> Result<()> {
        let snapshot = snapshot.clone();
        let tag = tag.to_owned();
        self.update(move |history| history.release(&snapshot, &tag)).await
    }

    async fn bookmark(&self, of: &Version, name: &str) -> Result<bool> {
        let of = of.clone();
        let name = name.to_owned();
        let is_made = self.update(move |history| history.bookmark(&of, &name)).await?;
        if is_made { Ok(true) } else { Err(gone()) }
    }

    async fn destroy(&self, version: &Version) -> Result<()> {
        let version = version.clone();
        self.update(move |history| history.destroy(&version)).await
    }

    async fn reclaim_space(&self, forget: bool, progress: &Progress) -> Result<()> {
        let history = self.history().await?;
        let unused = history.entries.is_empty() && history.half_materialized.is_empty() && history.receiving.is_none();
        if !forget && !unused && !history.has_garbage {
            return Ok(());
        }
        let adding = self.adding.clone().lock_owned().await;
        let Some(snapshots) = self.open_existing().await? else { return Ok(()) };
        if forget || (unused && self.history().await? == history) {
            let mut snapshots = self.snapshots.lock().await;
            *snapshots = None;
            let home = self.home.clone();
            return blocking(move || fs::remove_dir_all(&home).about(Escaped::path(&home))).await;
        }
        let progress = progress.clone();
        blocking(move || {
            let _adding = adding;
            snapshots.sweep(&progress)
        })
        .await
    }

    async fn resume_token(&self) -> Result<Option<String>> {
        Ok(self.history().await?.receiving.map(|guid| format!("{guid:016x}")))
    }

    async fn can_resume(&self, token: &str, plan: &StepPlan) -> Result<bool> {
        Ok(token == format!("{:016x}", plan.to))
    }

    async fn send(&self, _: Option<&Version>, to: &Version, _: Option<&str>, stream: &mut Stream) -> Result<()> {
        let Snapshots { ledger, chunks } = self.open_or_create().await?;
        let guid = to.guid;
        let root = blocking(move || ledger.root(guid)).await?;
        let served = transfer::serve(chunks, root, stream).await;
        if served.as_ref().is_err_and(|fault| fault.code == Code::DataLoss) {
            // The next snapshot stores that chunk again, and steps go round this one.
            let damaged = to.clone();
            let set_aside = move |history: &mut History| {
                if let Some(found) = history.find(&damaged) {
                    found.set_aside = true;
                }
            };
            self.update(set_aside).await?;
        }
        served
    }

    async fn receive(&self, plan: &StepPlan, _: bool, stream: &mut Stream) -> Result<()> {
        let _adding = self.adding.lock().await;
        let snapshots = self.open_or_create().await?;
        let snapshot = transfer::receive_root(stream).await?;
        super::check_word(&snapshot.name)?;
        if snapshot.guid != plan.to {
            return Err(Fault::denied("the ticket is for another snapshot"));
        }
        let ledger = snapshots.ledger.clone();
        let root = snapshot.clone();
        blocking(move || ledger.update(Some(&root), |history| history.receiving = Some(root.guid))).await?;
        // Our own damaged chunks are asked for next time, and must not be taken for the sender's.
        let own_damage = |fault: Fault| {
            if fault.code == Code::DataLoss { Fault::unavailable(format!("at the target, {fault}")) } else { fault }
        };
        let progress = stream.progress().clone();
        if let Err(fault) = transfer::fetch(&snapshots.chunks, &snapshot, stream).await {
            let cause = fault.clone();
            stream.keep_alive_during(blocking(move || snapshots.make_room_after(&cause, &progress))).await;
            return Err(own_damage(fault));
        }

        let path = self.root.clone();
        let finish = blocking(move || snapshots.materialize(&path, &snapshot, &progress));
        stream.keep_alive_during(finish).await.map_err(own_damage)
    }

    async fn unwritten(&self) -> Result<Unwritten> {
        Ok(self.history().await?.unwritten.unwrap_or_default())
    }

    async fn finish_receiving(&self, _: bool) -> Result<()> {
        Ok(())
    }

    /// The snapshots stay, so that the next step need not send their contents again.
    async fn set_aside(&self) -> Result<String> {
        let _adding = self.adding.lock().await;
        let root = self.root.clone();
        let allowed = self.allowed.clone();
        let place = blocking(move || move_aside(&root, &allowed).about(Escaped::path(&root))).await?;
        self.update(|history| {
            history.forget_materialized();
            for entry in &mut history.entries {
                entry.version.set_aside = true;
            }
        })
        .await?;
        Ok(place.to_string_lossy().into())
    }
}

/// Beside the directory. If that is not allowed, or it is a mount point, its contents move into a folder inside it.
fn move_aside(root: &Path, allowed: &Allowed) -> Result<PathBuf> {
    let mut beside = root.as_os_str().to_owned();
    beside.push(format!("_{}", super::aside_suffix()));
    if !root.try_exists()? {
        return Ok(PathBuf::new());
    }
    if allowed.path(Path::new(&beside)).is_ok() && fs::rename(root, &beside).is_ok() {
        return Ok(beside.into());
    }
    let inside = root.join(format!(".{}", super::aside_suffix()));
    let reserved = drift::reserved_paths()?;
    fs::create_dir(&inside)?;
    for entry in fs::read_dir(root)?.collect::<std::io::Result<Vec<_>>>()? {
        if !reserved.covers(&[entry.file_name().as_bytes(), b"/"].concat()) {
            fs::rename(entry.path(), inside.join(entry.file_name()))?;
        }
    }
    Ok(inside)
}

//! The `dir` driver: snapshots of any directory.
//!
//! A snapshot is a [`manifest`] whose contents are [`chunks`] in a dedup store, and the [`ledger`] lists them with
//! their holds and bookmarks. [`take`] makes one, [`transfer`] moves one, and [`show`] writes one out as files.

mod chunks;
mod ledger;
mod manifest;
mod show;
mod take;
#[cfg(test)]
mod tests;
mod transfer;

use std::{
    collections::HashSet,
    fs,
    os::unix::{ffi::OsStrExt, fs::MetadataExt},
    path::{Path, PathBuf},
    sync::Arc,
};

use async_trait::async_trait;
use chunks::Chunks;
use drover_net::blocking;
use drover_proto::{
    Context, Fault, Result,
    text::Escaped,
    units::Time,
    v1::{SnapshotResult, StepPlan, Version, VolumeListing},
};
use ledger::{History, Ledger};
use manifest::Root;
use tokio::sync::Mutex;
use tonic::Code;

use super::{Driver, line::Line};
use crate::{Allowed, meter::Progress, store::OpenPack};

#[derive(Clone)]
struct Kept {
    ledger: Arc<Ledger>,
    chunks: Arc<Chunks>,
}

pub struct Directory {
    root: PathBuf,
    /// Where its ledger and store are, once it has had a snapshot.
    home: PathBuf,
    allowed: Arc<Allowed>,
    kept: Mutex<Option<Kept>>,
    /// Held while chunks are added that no snapshot names yet, and while those that none names are deleted. Blocking
    /// work takes the guard with it, because it goes on when its task is cancelled.
    adding: Arc<Mutex<()>>,
}

/// Tells a directory from another that has taken its path, and from the mount point under it.
fn lineage(root: &Path) -> Option<u64> {
    let meta = fs::metadata(root).ok().filter(fs::Metadata::is_dir)?;
    let born = meta.created().ok().and_then(|born| born.duration_since(std::time::UNIX_EPOCH).ok()).unwrap_or_default();
    Some((meta.ino().rotate_left(32) ^ born.as_nanos() as u64).max(1))
}

fn version_of(root: &Root) -> Version {
    Version { name: root.name.clone(), guid: root.guid, created_ms: root.created_ms, ..Version::default() }
}

fn gone() -> Fault {
    Fault::not_found("the snapshot has been destroyed")
}

impl Directory {
    pub fn new(root: PathBuf, snapshots_dir: &Path, allowed: Arc<Allowed>) -> Self {
        let home = snapshots_dir.join(hex::encode(&blake3::hash(root.as_os_str().as_bytes()).as_bytes()[..12]));
        Self { root, home, allowed, kept: Mutex::new(None), adding: Arc::default() }
    }

    /// Without `make`, there is nothing for a volume that has never had a snapshot.
    async fn open(&self, make: bool) -> Result<Option<Kept>> {
        let (mut kept, home, root) = (self.kept.lock().await, self.home.clone(), self.root.clone());
        kept.take_if(|kept| kept.chunks.must_reopen());
        if kept.is_none() {
            *kept = blocking(move || {
                if !home.join("path").exists() {
                    if !make {
                        return Ok(None);
                    }
                    // The snapshots have the files' contents without their modes.
                    std::os::unix::fs::DirBuilderExt::mode(fs::DirBuilder::new().recursive(true), 0o700)
                        .create(&home)?;
                    drover_trust::files::write_private(&home.join("path"), root.as_os_str().as_bytes())?;
                }
                Ok::<_, Fault>(Some(Kept {
                    ledger: Arc::new(Ledger::open(&home.join("ledger.redb"))?),
                    chunks: Arc::new(Chunks::open(&home)?),
                }))
            })
            .await?;
        }
        Ok(kept.clone())
    }

    async fn kept(&self) -> Result<Kept> {
        self.open(true).await?.ok_or_else(gone)
    }

    async fn history(&self) -> Result<History> {
        let Some(kept) = self.open(false).await? else { return Ok(History::default()) };
        blocking(move || kept.ledger.history()).await
    }

    /// Applies `change` to the history, and writes it only if that makes a difference.
    async fn update<T: Send + 'static>(&self, change: impl Fn(&mut History) -> T + Send + 'static) -> Result<T> {
        let before = self.history().await?;
        let mut after = before.clone();
        let value = change(&mut after);
        if after == before {
            return Ok(value);
        }
        let kept = self.kept().await?;
        blocking(move || kept.ledger.update(None, change)).await
    }
}

#[async_trait]
impl Driver for Directory {
    async fn list(&self, holds_of: &[String]) -> Result<VolumeListing> {
        let (history, root) = (self.history().await?, self.root.clone());
        let is_new = history.shown.is_none()
            && history.half_shown.is_empty()
            && history.entries.iter().all(|entry| entry.version.set_aside);
        let look = move || {
            let ours = show::ours()?;
            let is_data = |entry: &fs::DirEntry| !ours.covers(&[entry.file_name().as_bytes(), b"/"].concat());
            match fs::read_dir(&root) {
                Ok(inside) => Ok((lineage(&root), is_new && inside.flatten().any(|entry| is_data(&entry)))),
                Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok((None, false)),
                Err(error) => Err(error).about(Escaped::path(&root)),
            }
        };
        let (present, occupied) = blocking(look).await?;
        let versions = history.entries.into_iter().map(|ledger::Entry { mut version, lineage }| {
            version.set_aside |= lineage != 0 && present.is_some_and(|present| present != lineage);
            version.hold_count = version.holds.len() as u32;
            version.holds.retain(|_| !holds_of.is_empty());
            version
        });
        Ok(VolumeListing {
            exists: present.is_some(),
            versions: versions.collect(),
            partial: history.receiving.is_some(),
            occupied,
            notes: Vec::new(),
        })
    }

    async fn snapshot(&self, name: &str, progress: &Progress) -> Result<SnapshotResult> {
        let (adding, Kept { ledger, chunks }) = (self.adding.clone().lock_owned().await, self.kept().await?);
        let (root, name, progress) = (self.root.clone(), name.to_owned(), progress.clone());
        blocking(move || {
            let (_adding, history) = (adding, ledger.history()?);
            let mut snapshots = history.entries.iter().filter(|entry| !entry.version.bookmark);
            if let Some(taken) = snapshots.clone().find(|entry| entry.version.name == name) {
                return Ok(SnapshotResult { guid: taken.version.guid, ..SnapshotResult::default() });
            }
            let before = lineage(&root)
                .ok_or_else(|| Fault::not_found(format!("{} is not a directory", Escaped::path(&root))))?;
            let previous = snapshots
                .rfind(|entry| entry.lineage == before)
                .map(|entry| ledger.root(entry.version.guid))
                .transpose()?;
            let created_ms = Time::now().0;
            // If the last manifest is damaged, every file is read again.
            let taken =
                take::take(&root, &chunks, previous.unwrap_or_default().pages, &progress).or_else(|fault| match fault
                    .code
                {
                    Code::DataLoss => take::take(&root, &chunks, Vec::new(), &progress),
                    _ => Err(fault),
                });
            let (pages, result) =
                taken.inspect_err(|_| drop(ledger.update(None, |history| history.has_garbage = true)))?;
            if lineage(&root) != Some(before) {
                return Err(Fault::aborted("the directory was replaced while it was being read"));
            }
            let root = Root { guid: rand::random(), name, created_ms, pages };
            ledger.update(Some(&root), |history| history.push(version_of(&root), before))?;
            Ok(SnapshotResult { guid: root.guid, ..result })
        })
        .await
    }

    async fn hold(&self, snapshot: &Version, tag: &str) -> Result<()> {
        let (snapshot, tag) = (snapshot.clone(), tag.to_owned());
        let hold = move |history: &mut History| {
            history.find(&snapshot).map(|found| found.holds.extend((!found.holds.contains(&tag)).then(|| tag.clone())))
        };
        self.update(hold).await?.ok_or_else(gone)
    }

    async fn release(&self, snapshot: &Version, tag: &str) -> Result<()> {
        let (snapshot, tag) = (snapshot.clone(), tag.to_owned());
        self.update(move |history| history.find(&snapshot).map(|found| found.holds.retain(|other| *other != tag)))
            .await
            .map(drop)
    }

    async fn bookmark(&self, of: &Version, name: &str) -> Result<bool> {
        let (of, new) = (
            of.clone(),
            Version {
                name: name.into(),
                bookmark: true,
                hold_count: 0,
                holds: Vec::new(),
                set_aside: false,
                ..of.clone()
            },
        );
        let add = move |history: &mut History| {
            if history.find(&new).is_none() {
                let at = history
                    .entries
                    .iter()
                    .position(|entry| (&entry.version.name, entry.version.guid) == (&of.name, of.guid))?;
                history
                    .entries
                    .insert(at + 1, ledger::Entry { version: new.clone(), lineage: history.entries[at].lineage });
            }
            Some(true)
        };
        self.update(add).await?.ok_or_else(gone)
    }

    async fn destroy(&self, version: &Version) -> Result<()> {
        let doomed = version.clone();
        let goes = move |version: &Version| {
            (&version.name, version.guid, version.bookmark) == (&doomed.name, doomed.guid, doomed.bookmark)
                && version.holds.is_empty()
        };
        self.update(move |history| history.entries.retain(|entry| !goes(&entry.version))).await
    }

    async fn tidy(&self, forget: bool, progress: &Progress) -> Result<()> {
        let (history, progress, home) = (self.history().await?, progress.clone(), self.home.clone());
        let unused = history.entries.is_empty() && history.half_shown.is_empty() && history.receiving.is_none();
        if !forget && !unused && !history.has_garbage {
            return Ok(());
        }
        let adding = self.adding.clone().lock_owned().await;
        let Some(Kept { ledger, chunks }) = self.open(false).await? else { return Ok(()) };
        if forget || (unused && self.history().await? == history) {
            let mut kept = self.kept.lock().await;
            *kept = None;
            return blocking(move || fs::remove_dir_all(&home).about(Escaped::path(&home))).await;
        }
        blocking(move || {
            let (_adding, mut live, mut open_pack) = (adding, HashSet::new(), OpenPack::default());
            let (mut pages, before) = (HashSet::new(), ledger.history()?.live());
            for guid in &before {
                pages.extend(
                    ledger
                        .root(*guid)
                        .or_else(|fault| if fault.code == Code::NotFound { Ok(Root::default()) } else { Err(fault) })?
                        .pages,
                );
            }
            // A page that has not arrived names nothing yet. One that is damaged stops the sweep.
            for page in pages.iter().filter(|page| chunks.holds(page)) {
                live.extend(
                    manifest::contents(&chunks, page, &mut open_pack)?.iter().chain([page]).map(|chunk| chunk.digest),
                );
                progress.add(1);
            }
            chunks.sweep(&live, &progress)?;
            ledger
                .update(None, |history| history.has_garbage = before.iter().any(|guid| !history.live().contains(guid)))
        })
        .await
    }

    async fn resume_token(&self) -> Result<Option<String>> {
        Ok(self.history().await?.receiving.map(|guid| format!("{guid:016x}")))
    }

    async fn can_resume(&self, token: &str, plan: &StepPlan) -> Result<bool> {
        Ok(token == format!("{:016x}", plan.to))
    }

    async fn send(&self, _: Option<&Version>, to: &Version, _: Option<&str>, line: &mut Line) -> Result<()> {
        let (Kept { ledger, chunks }, guid) = (self.kept().await?, to.guid);
        let served = transfer::serve(chunks, blocking(move || ledger.root(guid)).await?, line).await;
        if served.as_ref().is_err_and(|fault| fault.code == Code::DataLoss) {
            // The next snapshot stores that chunk again, and steps go round this one.
            let damaged = to.clone();
            self.update(move |history| history.find(&damaged).map(|found| found.set_aside = true)).await?;
        }
        served
    }

    async fn receive(&self, plan: &StepPlan, _: bool, line: &mut Line) -> Result<()> {
        let (_adding, Kept { ledger, chunks }) = (self.adding.lock().await, self.kept().await?);
        let snapshot = transfer::receive_root(line).await?;
        super::check_word(&snapshot.name)?;
        if snapshot.guid != plan.to {
            return Err(Fault::denied("the ticket is for another snapshot"));
        }
        let (writer, root) = (ledger.clone(), snapshot.clone());
        blocking(move || writer.update(Some(&root), |history| history.receiving = Some(root.guid))).await?;
        // Our own damaged chunks are asked for next time, and must not be taken for the sender's.
        let own_damage = |fault: Fault| {
            if fault.code == Code::DataLoss { Fault::unavailable(format!("at the target, {fault}")) } else { fault }
        };
        transfer::fetch(&chunks, &snapshot, line).await.map_err(own_damage)?;
        let (path, progress) = (self.root.clone(), line.progress.clone());
        let finish = blocking(move || {
            let fingerprint = show::show(&path, &ledger, &chunks, &snapshot, &progress)?;
            ledger.update(None, |history| {
                (history.receiving, history.shown, history.half_shown, history.fingerprint) =
                    (None, Some(snapshot.guid), Vec::new(), fingerprint.clone());
                history.entries.retain(|entry| entry.version.guid != snapshot.guid);
                history.push(version_of(&snapshot), 0);
            })
        });
        line.busy_with(finish).await.map_err(own_damage)
    }

    async fn finish_receiving(&self, _: bool) -> Result<()> {
        Ok(())
    }

    /// The snapshots stay, so that the next step need not send their contents again.
    async fn set_aside(&self) -> Result<String> {
        let (root, allowed, _adding) = (self.root.clone(), self.allowed.clone(), self.adding.lock().await);
        let place = blocking(move || move_aside(&root, &allowed).about(Escaped::path(&root))).await?;
        self.update(|history| {
            (history.shown, history.half_shown, history.fingerprint) = Default::default();
            history.entries.iter_mut().for_each(|entry| entry.version.set_aside = true);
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
    let (inside, ours) = (root.join(format!(".{}", super::aside_suffix())), show::ours()?);
    fs::create_dir(&inside)?;
    for entry in fs::read_dir(root)?.collect::<std::io::Result<Vec<_>>>()? {
        if !ours.covers(&[entry.file_name().as_bytes(), b"/"].concat()) {
            fs::rename(entry.path(), inside.join(entry.file_name()))?;
        }
    }
    Ok(inside)
}

//! Both sides of a mirror. The [`step`] is written once, over the [`Driver`] that [`zfs`] and [`dir`] implement, and
//! its two halves talk over a [`line`].

mod arrival;
mod dir;
mod line;
mod step;
mod zfs;

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
    sync::Arc,
};

use arrival::Arrival;
use async_trait::async_trait;
use drover_layout::volume::{Marks, is_snapshot_of};
use drover_net::blocking;
use drover_proto::{
    Fault, Result,
    v1::{self, PruneOrder, SnapshotOrder, SnapshotResult, StepPlan, Unwritten, Version, Volume, VolumeListing},
};
use drover_text::Escaped;
use line::Line;
use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;

use crate::{Allowed, Settings, meter::Progress};

/// One volume. Every method can be repeated, and one that is given a [`Version`] acts only if that name still has
/// that guid.
#[async_trait]
trait Driver: Send + Sync {
    /// With `holds_of`, it also names Drover's holds.
    async fn list(&self, holds_of: &[String]) -> Result<VolumeListing>;

    async fn snapshot(&self, order: &SnapshotOrder, progress: &Progress) -> Result<SnapshotResult>;

    /// NOT_FOUND if the snapshot is gone.
    async fn hold(&self, snapshot: &Version, tag: &str) -> Result<()>;

    async fn release(&self, snapshot: &Version, tag: &str) -> Result<()>;

    /// Returns false if this ZFS cannot make that bookmark.
    async fn bookmark(&self, of: &Version, name: &str) -> Result<bool>;

    /// A snapshot that is held or in use stays, and that is no error.
    async fn destroy(&self, version: &Version) -> Result<()>;

    /// Frees the space of what has been destroyed. With `forget`, it drops all that the driver keeps of the volume.
    async fn tidy(&self, forget: bool, progress: &Progress) -> Result<()>;

    /// What lets a sender go on with a receive that was cut.
    async fn resume_token(&self) -> Result<Option<String>>;

    /// Whether a receiver's token is for this very step, and still works.
    async fn can_resume(&self, token: &str, plan: &StepPlan) -> Result<bool>;

    async fn send(&self, from: Option<&Version>, to: &Version, token: Option<&str>, line: &mut Line) -> Result<()>;

    /// Unless it is `resumed`, it first drops what an earlier receive left. It never destroys anything else:
    /// ALREADY_EXISTS means that it would have had to.
    async fn receive(&self, plan: &StepPlan, resumed: bool, line: &mut Line) -> Result<()>;

    /// What the last receive could not write.
    async fn unwritten(&self) -> Result<Unwritten> {
        Ok(Unwritten::default())
    }

    /// Makes a volume that has received into a read-only replica, or for a restore into an ordinary volume.
    async fn finish_receiving(&self, restore: bool) -> Result<()>;

    /// Moves the volume's data out of the way, and says where to.
    async fn set_aside(&self) -> Result<String>;
}

fn diverged(why: impl std::fmt::Display) -> Fault {
    Fault::exists(why.to_string())
}

/// Checks a job id or a snapshot's name, which become parts of arguments to `zfs`.
fn check_word(word: &str) -> Result<()> {
    if word.is_empty() || !word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte)) {
        return Err(Fault::invalid("a job id or snapshot name has only letters, digits and - _ ."));
    }
    Ok(())
}

/// Whether the job has been removed. Whoever works for a job id on a volume holds its lock.
type JobLock = Arc<tokio::sync::Mutex<bool>>;

pub struct Volumes {
    home: PathBuf,
    snapshots_dir: PathBuf,
    allowed: Arc<Allowed>,
    zfs: Arc<zfs::Zfs>,
    open: tokio::sync::Mutex<HashMap<PathBuf, Arc<dyn Driver>>>,
    jobs: Mutex<HashMap<(String, String), JobLock>>,
}

impl Volumes {
    pub fn new(home: &Path, settings: &Settings, allowed: Arc<Allowed>) -> Self {
        let snapshots_dir =
            home.join(if settings.limits.mirror_dir.is_empty() { "volumes" } else { &settings.limits.mirror_dir });
        let zfs = Arc::new(zfs::Zfs::new(&settings.limits.zfs_command));
        Self { home: home.into(), snapshots_dir, allowed, zfs, open: Default::default(), jobs: Mutex::default() }
    }

    async fn driver(&self, volume: &Volume) -> Result<Arc<dyn Driver>> {
        volume.check()?;
        if volume.driver() == v1::Driver::Zfs {
            self.allowed.dataset(&volume.path)?;
            return Ok(Arc::new(zfs::Dataset::new(self.zfs.clone(), &volume.path)));
        }
        let (allowed, path, home, snapshots_dir) =
            (self.allowed.clone(), PathBuf::from(&volume.path), self.home.clone(), self.snapshots_dir.clone());
        let root = blocking(move || {
            let root = allowed.path(&path)?;
            let private =
                [home.join("key.pem"), home.join("locations"), snapshots_dir].map(|path| crate::allow::resolve(&path));
            if private.into_iter().flatten().any(|private| private.starts_with(&root) || root.starts_with(&private)) {
                return Err(Fault::denied(format!("{} overlaps the agent's own files", Escaped::path(&path))));
            }
            Ok(root)
        })
        .await?;
        let mut open = self.open.lock().await;
        let directory = || {
            Arc::new(dir::Directory::new(root.clone(), &self.snapshots_dir, self.allowed.clone())) as Arc<dyn Driver>
        };
        Ok(open.entry(root.clone()).or_insert_with(directory).clone())
    }

    async fn lock(&self, volume: &Volume, job_id: &str) -> Result<OwnedMutexGuard<bool>> {
        check_word(job_id)?;
        let lock = self.jobs.lock().entry((volume.path.clone(), job_id.into())).or_default().clone();
        Ok(lock.lock_owned().await)
    }

    /// The lock of a job that has not been removed. So an order that comes late cannot make its holds again.
    async fn lock_live(&self, volume: &Volume, job_id: &str) -> Result<OwnedMutexGuard<bool>> {
        Some(self.lock(volume, job_id).await?)
            .filter(|removed| !**removed)
            .ok_or_else(|| Fault::aborted("the job has been removed"))
    }

    pub async fn list(&self, volume: &Volume, holds_of: &[String]) -> Result<VolumeListing> {
        let mut listing = self.driver(volume).await?.list(holds_of).await?;
        // The next step sees to it.
        listing.occupied &= Arrival::at(&self.home, volume).job_id().await.is_none();
        Ok(listing)
    }

    pub async fn snapshot(&self, order: SnapshotOrder, progress: &Progress) -> Result<SnapshotResult> {
        let volume = order.volume.clone().unwrap_or_default();
        let driver = self.driver(&volume).await?;
        check_word(&order.name)?;
        let taken = driver.snapshot(&order, progress).await?;
        drover_crashpoint::crash_point("step.snapshot_taken");
        let snapshot = Version { name: order.name, guid: taken.guid, ..Version::default() };
        for job_id in &order.job_ids {
            // A step of the job may be running, so its lock is not waited for.
            let lock = self.jobs.lock().get(&(volume.path.clone(), job_id.clone())).cloned();
            if !lock.is_some_and(|lock| lock.try_lock().is_ok_and(|removed| *removed)) {
                driver.hold(&snapshot, &Marks(job_id).step_hold()).await?;
            }
        }
        Ok(taken)
    }

    pub async fn prune(&self, order: PruneOrder, progress: &Progress) -> Result<()> {
        let volume = order.volume.unwrap_or_default();
        let driver = self.driver(&volume).await?;
        for (job_id, whole) in
            order.end_steps.iter().map(|id| (id, false)).chain(order.end_jobs.iter().map(|id| (id, true)))
        {
            let (mut removed, marks) = (self.lock(&volume, job_id).await?, Marks(job_id));
            *removed |= whole;
            let arrival = Arrival::at(&self.home, &volume);
            if whole && arrival.job_id().await.as_ref() == Some(job_id) {
                arrival.close().await?;
            }
            let versions = driver.list(&[]).await?.versions;
            step::clear(&*driver, &versions, |version| match whole {
                true => [marks.step_bookmark(version.guid)].into_iter().chain(marks.holds(version.guid)).collect(),
                false => vec![marks.step_bookmark(version.guid), marks.step_hold()],
            })
            .await?;
        }
        let is_doomed = |version: &&Version| {
            !version.bookmark
                && (order.destroy.contains(&version.guid)
                    || (!order.purge.is_empty() && is_snapshot_of(&order.purge, &version.name)))
        };
        for snapshot in driver.list(&[]).await?.versions.iter().filter(is_doomed) {
            driver.destroy(snapshot).await?;
            progress.add(1);
        }
        driver.tidy(order.forget, progress).await
    }

    pub async fn set_aside(&self, volume: &Volume, job_id: &str) -> Result<String> {
        let (driver, _lock) = (self.driver(volume).await?, self.lock_live(volume, job_id).await?);
        step::clear(&*driver, &driver.list(&[]).await?.versions, |_| vec![Marks(job_id).last_received()]).await?;
        driver.set_aside().await
    }
}

/// What is added to the name of data that is set aside.
fn aside_suffix() -> String {
    drover_layout::volume::snapshot_name("diverged", drover_proto::units::Time::now())
}

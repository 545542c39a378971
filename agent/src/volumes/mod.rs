//! Both sides of a mirror. The [`step`] is written once, over the [`Driver`] that [`zfs`] and [`dir`] implement, and
//! its two halves talk over a [`stream`].

mod arrival;
mod dir;
mod step;
mod stream;
mod zfs;

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
    sync::Arc,
};

use arrival::Arrival;
use async_trait::async_trait;
use drover_layout::volume::{Marks, is_snapshot_of};
use drover_net::{Dialer, blocking};
use drover_proto::{
    Code, Fault, Result,
    v1::{self, PruneOrder, SnapshotOrder, SnapshotResult, StepPlan, Unwritten, Version, Volume, VolumeListing},
};
use drover_text::Escaped;
use parking_lot::Mutex;
use step::remove_marks;
use stream::Stream;
use tokio::sync::OwnedMutexGuard;

use crate::{
    allow::{self, Allowed},
    meter::{Bandwidth, Progress},
    settings::Settings,
};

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
    async fn reclaim_space(&self, forget: bool, progress: &Progress) -> Result<()>;

    /// What lets a sender go on with a receive that was cut.
    async fn resume_token(&self) -> Result<Option<String>>;

    /// Whether a receiver's token is for this very step, and still works.
    async fn can_resume(&self, token: &str, plan: &StepPlan) -> Result<bool>;

    async fn send(&self, from: Option<&Version>, to: &Version, token: Option<&str>, stream: &mut Stream) -> Result<()>;

    /// Unless it is `resumed`, it first drops what an earlier receive left. It never destroys anything else:
    /// ALREADY_EXISTS means that it would have had to.
    async fn receive(&self, plan: &StepPlan, resumed: bool, stream: &mut Stream) -> Result<()>;

    /// What the last receive could not write.
    async fn unwritten(&self) -> Result<Unwritten> {
        Ok(Unwritten::default())
    }

    /// Makes a volume that has received into a read-only replica, or for a restore into an ordinary volume.
    async fn finish_receiving(&self, restore: bool) -> Result<()>;

    /// Moves the volume's data out of the way, and says where to.
    async fn set_aside(&self) -> Result<String>;
}

/// A target has something that a step would have to destroy.
fn diverged(why: impl std::fmt::Display) -> Fault {
    Fault::exists(why.to_string())
}

fn is_diverged(fault: &Fault) -> bool {
    fault.code == Code::AlreadyExists
}

/// Checks a job id or a snapshot's name, which become parts of arguments to `zfs`.
fn check_word(word: &str) -> Result<()> {
    if word.is_empty() || !word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte)) {
        return Err(Fault::invalid("a job id or snapshot name has only letters, digits and - _ ."));
    }
    Ok(())
}

/// One job's use of one volume.
#[derive(PartialEq, Eq, Hash)]
struct JobKey {
    volume: String,
    job_id: String,
}

impl JobKey {
    fn new(volume: &Volume, job_id: &str) -> Self {
        Self { volume: volume.path.clone(), job_id: job_id.into() }
    }
}

/// Whoever works for a job on a volume holds the lock around this.
#[derive(Default)]
struct JobState {
    is_removed: bool,
}

pub struct Volumes {
    home: PathBuf,
    snapshots_dir: PathBuf,
    allowed: Arc<Allowed>,
    dialer: Dialer,
    bandwidth: Bandwidth,
    zfs: Arc<zfs::Zfs>,
    /// By their real paths.
    directories: Mutex<HashMap<PathBuf, Arc<dir::Directory>>>,
    jobs: Mutex<HashMap<JobKey, Arc<tokio::sync::Mutex<JobState>>>>,
}

impl Volumes {
    pub fn new(home: &Path, settings: &Settings, allowed: Arc<Allowed>, dialer: Dialer, bandwidth: Bandwidth) -> Self {
        let mirror_dir = &settings.limits.mirror_dir;
        Self {
            home: home.into(),
            snapshots_dir: home.join(if mirror_dir.is_empty() { "volumes" } else { mirror_dir }),
            allowed,
            dialer,
            bandwidth,
            zfs: Arc::new(zfs::Zfs::new(&settings.limits.zfs_command)),
            directories: Mutex::default(),
            jobs: Mutex::default(),
        }
    }

    async fn driver(&self, volume: &Volume) -> Result<Arc<dyn Driver>> {
        volume.check()?;
        if volume.driver() == v1::Driver::Zfs {
            self.allowed.dataset(&volume.path)?;
            return Ok(Arc::new(zfs::Dataset::new(self.zfs.clone(), &volume.path)));
        }
        let root = self.real_directory(volume.path.clone().into()).await?;
        let new =
            |root: &PathBuf| Arc::new(dir::Directory::new(root.clone(), &self.snapshots_dir, self.allowed.clone()));
        Ok(self.directories.lock().entry(root).or_insert_with_key(new).clone())
    }

    /// Where `path` really leads, if the agent may mirror that.
    async fn real_directory(&self, path: PathBuf) -> Result<PathBuf> {
        let allowed = self.allowed.clone();
        let own_files = [self.home.join("key.pem"), self.home.join("locations"), self.snapshots_dir.clone()];
        blocking(move || {
            let root = allowed.path(&path)?;
            let overlaps = |own: PathBuf| own.starts_with(&root) || root.starts_with(&own);
            if own_files.iter().filter_map(|own| allow::resolve(own).ok()).any(overlaps) {
                return Err(Fault::denied(format!("{} overlaps the agent's own files", Escaped::path(&path))));
            }
            Ok(root)
        })
        .await
    }

    async fn lock_job(&self, volume: &Volume, job_id: &str) -> Result<OwnedMutexGuard<JobState>> {
        check_word(job_id)?;
        let job = self.jobs.lock().entry(JobKey::new(volume, job_id)).or_default().clone();
        Ok(job.lock_owned().await)
    }

    /// Fails if the job has been removed. So an order that comes late cannot make its holds again.
    async fn lock_live_job(&self, volume: &Volume, job_id: &str) -> Result<OwnedMutexGuard<JobState>> {
        let job = self.lock_job(volume, job_id).await?;
        if job.is_removed {
            return Err(Fault::aborted("the job has been removed"));
        }
        Ok(job)
    }

    /// A step of the job may be running, so its lock is not waited for.
    fn is_job_removed(&self, volume: &Volume, job_id: &str) -> bool {
        let jobs = self.jobs.lock();
        jobs.get(&JobKey::new(volume, job_id)).is_some_and(|job| job.try_lock().is_ok_and(|job| job.is_removed))
    }

    pub async fn list(&self, volume: &Volume, holds_of: &[String]) -> Result<VolumeListing> {
        let mut listing = self.driver(volume).await?.list(holds_of).await?;
        // Its data may be that of an interrupted step, which the next step sets aside by itself.
        if Arrival::at(&self.home, volume).job_id().await.is_some() {
            listing.occupied = false;
        }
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
            if !self.is_job_removed(&volume, job_id) {
                driver.hold(&snapshot, &Marks(job_id).step_hold()).await?;
            }
        }
        Ok(taken)
    }

    pub async fn prune(&self, order: PruneOrder, progress: &Progress) -> Result<()> {
        let volume = order.volume.unwrap_or_default();
        let driver = self.driver(&volume).await?;
        for job_id in &order.end_steps {
            self.end_steps(&*driver, &volume, job_id).await?;
        }
        for job_id in &order.end_jobs {
            self.end_job(&*driver, &volume, job_id).await?;
        }
        for version in driver.list(&[]).await?.versions {
            let is_purged = !order.purge.is_empty() && is_snapshot_of(&order.purge, &version.name);
            if !version.bookmark && (is_purged || order.destroy.contains(&version.guid)) {
                driver.destroy(&version).await?;
                progress.add(1);
            }
        }
        driver.reclaim_space(order.forget, progress).await
    }

    /// Removes the marks that protect a job's steps.
    async fn end_steps(&self, driver: &dyn Driver, volume: &Volume, job_id: &str) -> Result<()> {
        let _job = self.lock_job(volume, job_id).await?;
        let marks = Marks(job_id);
        let versions = driver.list(&[]).await?.versions;
        remove_marks(driver, &versions, |version| vec![marks.step_bookmark(version.guid), marks.step_hold()]).await
    }

    /// Removes all of a job's marks, and keeps it from making more.
    async fn end_job(&self, driver: &dyn Driver, volume: &Volume, job_id: &str) -> Result<()> {
        let mut job = self.lock_job(volume, job_id).await?;
        job.is_removed = true;
        let arrival = Arrival::at(&self.home, volume);
        if arrival.job_id().await.as_deref() == Some(job_id) {
            arrival.clear().await?;
        }
        let marks = Marks(job_id);
        let all_marks = |version: &Version| {
            [marks.step_bookmark(version.guid)].into_iter().chain(marks.holds(version.guid)).collect()
        };
        remove_marks(driver, &driver.list(&[]).await?.versions, all_marks).await
    }

    pub async fn set_aside(&self, volume: &Volume, job_id: &str) -> Result<String> {
        let driver = self.driver(volume).await?;
        let _job = self.lock_live_job(volume, job_id).await?;
        let versions = driver.list(&[]).await?.versions;
        remove_marks(&*driver, &versions, |_| vec![Marks(job_id).last_received()]).await?;
        driver.set_aside().await
    }
}

/// What is added to the name of data that is set aside.
fn aside_suffix() -> String {
    drover_layout::volume::snapshot_name("diverged", drover_proto::units::Time::now())
}

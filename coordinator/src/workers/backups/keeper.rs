//! Keeps the backup at one location up to date: a checkpoint, then the log as it grows, and in time a new checkpoint.

use std::{sync::Arc, time::Duration};

use bytes::{Bytes, BytesMut};
use drover_catalog::ids::CommitNumber;

use drover_proto::{Algorithm, Code, Digest, Fault, Result, units::Time};
use drover_trust::BackupKey;
use prost::Message;
use tokio::{
    sync::mpsc,
    time::{Instant, timeout},
};

use super::{RemoteFolder, Shared, note_failure};
use crate::{
    leader::feeds::Delivery,
    metadata::{
        backup::{self, Commits, Description, Folder, Head, PART_BYTES},
        export,
    },
    secrets,
    state::State,
};

/// A location is written to this often, unless somebody waits for it.
const PAUSE_ON_DISK: Duration = Duration::from_secs(1);
const PAUSE_IN_BUCKET: Duration = Duration::from_secs(10);
/// After so many pauses, it is listed to see that its files are all there.
const PAUSES_BETWEEN_LISTINGS: u32 = 60;
/// What a file counts as at least, so that a generation does not have too many.
const FILE_OVERHEAD: usize = 16 << 10;
/// A new checkpoint is due once the log is longer than the last one, and than this.
const LEAST_LOG_BYTES: usize = 4 << 20;
/// It is also due at this age, which bounds how long rot, or a name that was purged, stays in a backup.
const OLDEST_CHECKPOINT: Duration = Duration::from_secs(24 * 3600);

/// The generation that is being added to.
struct Open {
    name: String,
    began: Instant,
    listed: Instant,
    segments: u32,
    files: usize,
    checkpoint_bytes: usize,
    log_bytes: usize,
    commit: CommitNumber,
}

impl Open {
    fn is_due_for_renewal(&self) -> bool {
        self.log_bytes > self.checkpoint_bytes.max(LEAST_LOG_BYTES) || self.began.elapsed() > OLDEST_CHECKPOINT
    }
}

/// A segment of the log that may not have arrived. It is sent again as it is, since the first try may yet arrive.
struct Unsent {
    description: Description,
    bytes: Bytes,
}

/// Writes one segment, a part at a time.
struct SegmentWriter<'a> {
    folder: &'a RemoteFolder,
    generation: &'a str,
    segment: u32,
    /// The last file that has been written, of this segment or of the one before.
    last_file: String,
    parts: Vec<Digest>,
    rest: BytesMut,
}

impl<'a> SegmentWriter<'a> {
    fn new(folder: &'a RemoteFolder, generation: &'a str, segment: u32) -> Self {
        let last_file = segment.checked_sub(1).map(|before| backup::head_name(generation, before)).unwrap_or_default();
        Self { folder, generation, segment, last_file, parts: Vec::new(), rest: BytesMut::new() }
    }

    async fn add(&mut self, bytes: &[u8]) -> Result<()> {
        self.rest.extend_from_slice(bytes);
        while self.rest.len() >= PART_BYTES {
            let part = self.rest.split_to(PART_BYTES).freeze();
            let name = backup::part_name(self.generation, self.segment, self.parts.len());
            self.parts.push(Digest::of(Algorithm::Blake3, &part));
            self.folder.write(name.clone(), part, &self.last_file).await?;
            self.last_file = name;
        }
        Ok(())
    }

    /// Returns the number of its files.
    async fn finish(self, description: Description, key: &BackupKey) -> Result<usize> {
        let files = self.parts.len() + 1;
        let head = Head { description, parts: self.parts, rest: self.rest.freeze() };
        let name = backup::head_name(self.generation, self.segment);
        let file = head.to_file(&name, key);
        self.folder.write(name, file, &self.last_file).await?;
        Ok(files)
    }
}

pub struct Keeper<'a> {
    folder: &'a RemoteFolder,
    shared: &'a Shared,
    key: BackupKey,
    open: Option<Open>,
    unsent: Option<Unsent>,
    /// Generations before the open one are yet to be deleted.
    has_leftovers: bool,
}

impl<'a> Keeper<'a> {
    pub fn new(folder: &'a RemoteFolder, shared: &'a Shared) -> Result<Self> {
        let cluster = folder.leader.durable()?.base().cx.cluster().cloned();
        let key =
            BackupKey::derive(&cluster.ok_or_else(|| Fault::unavailable("the cluster is being founded"))?.secret)?;
        Ok(Self { folder, shared, key, open: None, unsent: None, has_leftovers: false })
    }

    /// Returns when the location is no longer a target.
    pub async fn run(mut self) -> Result<()> {
        let RemoteFolder { leader, location, .. } = self.folder;
        let mut awaited = leader.awaited_backup();
        loop {
            let state = leader.durable()?;
            let base = state.base();
            if !base.backups.targets().contains(location) || self.folder.has_moved(base) {
                leader.feeds().lock().close(*location);
                return Ok(());
            }
            let is_online = base.locations.is_online(*location);
            let pause = if base.locations.is_s3(*location) { PAUSE_IN_BUCKET } else { PAUSE_ON_DISK };
            drop(state);
            if !is_online {
                tokio::time::sleep(super::TICK).await;
                continue;
            }
            match self.bring_up_to_date(pause).await {
                Ok(written) => drop(timeout(pause, awaited.wait_for(|commit| *commit > written)).await),
                Err(fault) => note_failure(leader, *location, &fault).await,
            }
        }
    }

    /// Returns the last commit that the location has.
    async fn bring_up_to_date(&mut self, pause: Duration) -> Result<CommitNumber> {
        self.look_for_losses(pause * PAUSES_BETWEEN_LISTINGS).await?;
        let mut commit = match self.write_log().await? {
            Some(commit) => commit,
            None => self.write_checkpoint().await?,
        };
        if self.open.as_ref().is_some_and(Open::is_due_for_renewal)
            && let Ok(_turn) = self.shared.renewing.try_acquire()
        {
            commit = self.write_checkpoint().await?;
        }
        if self.has_leftovers
            && let Some(open) = &self.open
        {
            self.folder.remove_generations_but(Some(&open.name)).await?;
            self.has_leftovers = false;
        }
        Ok(commit)
    }

    async fn look_for_losses(&mut self, every: Duration) -> Result<()> {
        let Some(open) = self.open.as_mut().filter(|open| open.listed.elapsed() > every) else { return Ok(()) };
        let names = self.folder.list().await?;
        let own = names.iter().filter(|name| backup::generation_of(name) == open.name).count();
        open.listed = Instant::now();
        self.has_leftovers |= own < names.len();
        if own < open.files { self.give_up_generation().await } else { Ok(()) }
    }

    async fn give_up_generation(&mut self) -> Result<()> {
        tracing::warn!("{} has lost files of the catalogue's backup, which is written anew", self.folder.place());
        self.open = None;
        self.folder.leader.change(|state| state.data.base.backups.note_gone(self.folder.location, true)).await
    }

    fn describe(&self, state: &State, time: Time) -> Description {
        let base = state.base();
        let cluster_id = base.cx.cluster().map(|cluster| cluster.id.clone()).unwrap_or_default();
        Description { cluster_id, ca_fingerprint: self.shared.ca_fingerprint.into(), time, ancestry: base.ancestry() }
    }

    async fn note_written(&self, commit: CommitNumber, as_of: Time) -> Result<CommitNumber> {
        let note = |state: &mut State| {
            let base = &mut state.data.base;
            if !self.folder.has_moved(base) {
                base.backups.note_written(&mut base.cx, self.folder.location, commit, as_of);
            }
        };
        self.folder.leader.change(note).await?;
        Ok(commit)
    }

    /// Returns the last commit that the location then has, or `None` if it needs a checkpoint.
    async fn write_log(&mut self) -> Result<Option<CommitNumber>> {
        let Some(commit) = self.open.as_ref().map(|open| open.commit) else { return Ok(None) };
        let unsent = match self.unsent.take() {
            Some(unsent) => unsent,
            None => {
                let now = Time::now();
                let delivery = self.folder.leader.feeds().lock().take(self.folder.location);
                let Some(Delivery { commits, state }) = delivery else { return Ok(None) };
                if commits.is_empty() {
                    return self.note_written(commit, now).await.map(Some);
                }
                Unsent {
                    description: self.describe(&state, now),
                    bytes: Commits { encoded: commits }.encode_to_vec().into(),
                }
            }
        };
        match self.write_segment(&unsent).await {
            Ok(()) => {
                self.note_written(unsent.description.ancestry.position.commit, unsent.description.time).await.map(Some)
            }
            Err(fault) if fault.code == Code::NotFound => self.give_up_generation().await.map(|()| None),
            Err(fault) => {
                self.unsent = Some(unsent);
                Err(fault)
            }
        }
    }

    async fn write_segment(&mut self, Unsent { description, bytes }: &Unsent) -> Result<()> {
        let Some(open) = &mut self.open else { return Ok(()) };
        let mut writer = SegmentWriter::new(self.folder, &open.name, open.segments);
        writer.add(bytes).await?;
        open.files += writer.finish(description.clone(), &self.key).await?;
        open.segments += 1;
        open.log_bytes += bytes.len().max(FILE_OVERHEAD);
        open.commit = description.ancestry.position.commit;
        Ok(())
    }

    /// Begins a generation. The one before it stays until this one is whole.
    async fn write_checkpoint(&mut self) -> Result<CommitNumber> {
        self.open = None;
        self.unsent = None;
        let now = Time::now();
        let state = self.folder.leader.feeds().lock().open(self.folder.location);
        let name = backup::new_generation(state.base().cx.term());
        let open = match self.write_export(&name, state, now).await {
            Ok(open) => open,
            Err(fault) => {
                // Its parts would fill the disk, try after try. If they stay, the next success deletes them.
                let _ = self.folder.remove_where(|generation| generation == name).await;
                return Err(fault);
            }
        };

        let commit = self.open.insert(open).commit;
        self.has_leftovers = true;
        self.note_written(commit, now).await
    }

    async fn write_export(&self, name: &str, state: Arc<State>, now: Time) -> Result<Open> {
        let description = self.describe(&state, now);
        let commit = state.base().catalog().last_commit();
        let (sender, mut pieces) = mpsc::channel(1);
        let encoding = drover_net::blocking(move || {
            let send = |piece| sender.blocking_send(piece).map_err(|_| Fault::aborted("the backup has failed"));
            export::write_edited(&mut Arc::unwrap_or_clone(state), secrets::hide_in_record, send)
        });
        let mut writer = SegmentWriter::new(self.folder, name, 0);
        let mut checkpoint_bytes = 0;
        let sending = async {
            while let Some(piece) = pieces.recv().await {
                checkpoint_bytes += piece.len();
                writer.add(&piece).await?;
            }
            Ok(())
        };
        tokio::try_join!(encoding, sending)?;
        let files = writer.finish(description, &self.key).await?;
        let began = Instant::now();
        Ok(Open { name: name.into(), began, listed: began, segments: 1, files, checkpoint_bytes, log_bytes: 0, commit })
    }
}

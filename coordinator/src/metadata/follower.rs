//! Reads the state from the metadata and keeps it up to date. A standby does that all the time, so that it can take over
//! at once. A coordinator that starts alone does it once.

use bytes::BytesMut;
use drover_catalog::{Commit, Loader, Logged};
use drover_proto::{Fault, Result};
use prost::Message;

use super::{
    Fetch, Metadata, Pages,
    checkpoint::Unsaved,
    damaged,
    layout::{Checkpoint, Head, Point, STATE_PREFIX, log_key},
    log::LogEntry,
    long_values,
};

/// Entries of the log that are asked for at once.
const WINDOW: u64 = 128;
/// Commits are gathered up to this much of the log and applied as one, so that a shard is opened once for all of them.
const GATHERED_BYTES: usize = 4 << 20;

pub struct Follower<S> {
    state: S,
    unsaved: Unsaved,
    /// The last entry that it has read.
    point: Point,
    /// The first parts of a commit whose last is yet to come.
    partial: BytesMut,
    /// Commits that are read and not applied yet, and what they took in the log.
    gathered: Option<Commit>,
    gathered_bytes: usize,
}

/// Whether a follower has all of the log.
#[derive(Debug, PartialEq, Eq)]
pub enum Progress {
    CaughtUp,
    /// The log that it needs is trimmed, or is of another history. It must load anew.
    CutOff,
}

/// A state with all of the log, for a new leader.
pub struct Recovered<S> {
    pub state: S,
    pub unsaved: Unsaved,
    pub point: Point,
}

impl<S: Logged> Follower<S> {
    /// Reads the checkpoint into an empty state, and then the log. While a leader is writing a checkpoint this can
    /// fail as if the metadata were damaged, and succeed when it is tried again.
    pub async fn load(store: &dyn Metadata, empty: S) -> Result<Self> {
        let checkpoint = Checkpoint::read(store).await?;
        let mut loader = Loader::new(empty, checkpoint.commit);
        let mut pages = Pages::under(store, STATE_PREFIX, Fetch::Values);
        while let Some(pairs) = pages.next().await? {
            for (key, value) in pairs {
                let key = &key[STATE_PREFIX.len()..];
                loader.add(key, long_values::read(store, key, value).await?).map_err(damaged)?;
            }
        }
        let mut follower = Self {
            state: loader.finish().map_err(damaged)?,
            unsaved: Unsaved::after(checkpoint.commit),
            point: checkpoint.point,
            partial: BytesMut::new(),
            gathered: None,
            gathered_bytes: 0,
        };
        match follower.catch_up(store).await? {
            Progress::CaughtUp => Ok(follower),
            Progress::CutOff => Err(Fault::corrupt(format!(
                "the metadata's log lacks entry {:x}, which follows its checkpoint",
                follower.point.position + 1
            ))),
        }
    }

    /// Applies the log up to its present end. After a transient error it can be called again.
    pub async fn catch_up(&mut self, store: &dyn Metadata) -> Result<Progress> {
        let end = Head::read(store).await?.end;

        while self.point.position < end.position {
            let last = end.position.min(self.point.position + WINDOW);
            let page = store.page(&log_key(self.point.position + 1), &log_key(last + 1), Fetch::Values).await?;
            if page.pairs.is_empty() {
                return Ok(Progress::CutOff);
            }
            for (key, value) in page.pairs {
                let entry = LogEntry::decode(value)?;
                let follows = entry.previous_writer.unwrap_or(entry.writer) == self.point.writer;
                if key != log_key(self.point.position + 1) || !follows {
                    return Ok(Progress::CutOff);
                }
                self.take(entry)?;
            }
        }
        self.apply_gathered()?;
        // In an etcd that was restored, the checkpoint can have gone back although the log has not.
        let saved = Checkpoint::read(store).await?.commit;
        if self.point != end || saved < self.unsaved.saved() {
            return Ok(Progress::CutOff);
        }
        self.unsaved.mark_saved(saved);
        Ok(Progress::CaughtUp)
    }

    fn take(&mut self, entry: LogEntry) -> Result<()> {
        self.point = Point { position: self.point.position + 1, writer: entry.writer };
        self.gathered_bytes += entry.stored_bytes();
        if !entry.continues {
            self.partial.clear();
        }
        self.partial.extend_from_slice(&entry.data);
        if entry.has_more {
            return Ok(());
        }
        let commit = Commit::decode(&std::mem::take(&mut self.partial)).map_err(damaged)?;
        self.gathered.get_or_insert_default().absorb(commit);
        if self.gathered_bytes >= GATHERED_BYTES { self.apply_gathered() } else { Ok(()) }
    }

    fn apply_gathered(&mut self) -> Result<()> {
        if let Some(commit) = self.gathered.take() {
            drover_catalog::apply(&mut self.state, &commit).map_err(damaged)?;
            self.unsaved.add(&commit, std::mem::take(&mut self.gathered_bytes));
        }
        Ok(())
    }

    /// For work on what is not logged.
    pub fn state_mut(&mut self) -> &mut S {
        &mut self.state
    }

    /// Reads all that is left, for whoever holds the leader's key. Without a follower, or with one that is cut off, it
    /// loads everything.
    pub async fn recover(follower: Option<Self>, store: &dyn Metadata, empty: S) -> Result<Recovered<S>> {
        let mut warm = follower;
        if let Some(follower) = &mut warm
            && follower.catch_up(store).await? == Progress::CutOff
        {
            warm = None;
        }
        let Self { state, unsaved, point, .. } = match warm {
            Some(follower) => follower,
            None => Self::load(store, empty).await?,
        };
        Ok(Recovered { state, unsaved, point })
    }
}

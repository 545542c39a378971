//! The one writer. It changes the state in memory, commits changes in groups, and lets nothing out of memory until
//! what it rests on is durable. When a commit fails the term ends and the state is thrown away.

pub mod election;
mod lookout;
pub mod roster;
mod term;

use std::sync::Arc;

use drover_net::Dialer;
use drover_proto::{Fault, Result, units::Time};
use election::Tenure;
use parking_lot::Mutex;
use roster::Roster;
pub use term::{Candidate, Seat};
use tokio::{
    sync::{Notify, watch},
    time::Instant,
};
use tokio_util::sync::CancellationToken;

use crate::{metadata::journal::Journal, state::State};

struct Memory {
    state: State,
    /// Counts the accesses that left something to commit.
    version: u64,
    last_access: Instant,
}

pub struct Leader {
    memory: Mutex<Memory>,
    tenure: Arc<Tenure>,
    /// The version that is durable. It is also sent again when something changes in memory alone.
    committed: watch::Sender<u64>,
    to_commit: Notify,
    ended: CancellationToken,
    pub dialer: Dialer,
    /// Embedded metadata has one coordinator, and no roster.
    roster: Option<Roster>,
}

/// Ends the term if a change panics half way.
struct EndOnPanic<'a>(&'a CancellationToken);

impl Drop for EndOnPanic<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.0.cancel();
        }
    }
}

fn deposed() -> Fault {
    Fault::unavailable("this coordinator is no longer the leader")
}

impl Leader {
    fn new(state: State, tenure: Arc<Tenure>, dialer: Dialer, roster: Option<Roster>) -> Self {
        Self {
            memory: Mutex::new(Memory { state, version: 0, last_access: Instant::now() }),
            tenure,
            committed: watch::Sender::new(0),
            to_commit: Notify::new(),
            ended: CancellationToken::new(),
            dialer,
            roster,
        }
    }

    fn lock<T>(&self, work: impl FnOnce(&mut Memory) -> T) -> Result<T> {
        tokio::task::block_in_place(|| {
            let mut memory = self.memory.lock();
            if self.ended.is_cancelled() || !self.tenure.is_safe() {
                return Err(deposed());
            }
            let _guard = EndOnPanic(&self.ended);
            let elapsed = std::mem::replace(&mut memory.last_access, Instant::now()).elapsed();
            memory.state.advance(Time::now(), elapsed);
            Ok(work(&mut memory))
        })
    }

    /// Looks at the state, which may be ahead of what is durable. Only for decisions that change nothing outside.
    pub fn peek<T>(&self, look: impl FnOnce(&State) -> T) -> Result<T> {
        self.lock(|memory| look(&memory.state))
    }

    /// Runs `work` alone on the state, and returns its result once all that it saw and did is durable.
    /// Its changes are committed together. It must check before it changes, because an error undoes nothing.
    pub async fn access<T>(&self, work: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        let (result, version) = self.lock(|memory| {
            let result = work(&mut memory.state);
            memory.state.settle();
            if memory.state.is_dirty() {
                memory.version += 1;
                self.to_commit.notify_one();
            }
            if std::mem::take(&mut memory.state.live.stirred) {
                self.committed.send_modify(|_| {});
            }
            (result, memory.version)
        })?;
        let mut committed = self.committed.subscribe();
        tokio::select! {
            biased;
            _ = committed.wait_for(|durable| *durable >= version) => result,
            () = self.ended.cancelled() => Err(deposed()),
        }
    }

    /// Its `changed()` returns after anything has happened since it was last awaited.
    pub fn events(&self) -> watch::Receiver<u64> {
        self.committed.subscribe()
    }

    /// Runs `work` in the background until it finishes or the term ends.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.ended.clone().run_until_cancelled_owned(work));
    }

    /// Forgets a coordinator that is not running.
    pub async fn remove_coordinator(&self, address: &str) -> Result<()> {
        let alone = || Fault::refused("the metadata is embedded, so there is no other coordinator");
        self.roster.as_ref().ok_or_else(alone)?.remove(address).await?;
        lookout::look_at_coordinators(self).await
    }

    /// Commits whatever has changed, over and over. While one group is on its way the next gathers.
    async fn commit_forever(&self, mut journal: Journal, compact: &Notify) -> Result<std::convert::Infallible> {
        /// History that etcd may keep before it is compacted.
        const COMPACT_AFTER_BYTES: usize = 32 << 20;
        loop {
            self.to_commit.notified().await;
            let (changes, version) = self.lock(|memory| (memory.state.take_changes(), memory.version))?;
            if !changes.is_empty() {
                drover_crashpoint::crash_point("commit.before");
                journal.commit(changes).await?;
                drover_crashpoint::crash_point("commit.after");
            }
            self.committed.send_replace(version);
            if journal.uncompacted > COMPACT_AFTER_BYTES {
                journal.uncompacted = 0;
                compact.notify_one();
            }
        }
    }
}

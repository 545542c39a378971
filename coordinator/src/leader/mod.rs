//! The one writer, for one term.
//!
//! Transactions take turns on the newest state, and go down the [`pipeline`] to the log in groups. Nothing leaves the
//! process until what it rests on is durable. Readers take the last durable snapshot, and wait for nobody. When a commit
//! fails the term ends and the state is thrown away.

mod agents;
pub mod backlog;
pub mod feeds;
pub mod pipeline;
pub mod roster;

use std::{
    sync::{Arc, atomic::AtomicU64},
    time::Duration,
};

use backlog::Backlog;
use drover_background::{Next, Worker};
use drover_catalog::ids::CommitNumber;
use drover_crashpoint::crash_point;
use drover_net::Dialer;
use drover_proto::{Fault, Result, units::Time};
use feeds::Feeds;
use parking_lot::Mutex;
use pipeline::{Batch, Pipeline, Snapshot, Writer};
use roster::Roster;
use tokio::{
    sync::{Notify, watch},
    time::Instant,
};
use tokio_util::sync::CancellationToken;

use crate::{
    metadata::{follower::Recovered, lease::Lease, log::LogWriter},
    secrets,
    state::State,
};

/// The leader has a transaction several times a second. A longer gap was a freeze, and is not held against the agents.
const LONGEST_GAP: Duration = Duration::from_secs(1);
/// After a batch of so many transactions, the next gathers for a little longer. A write costs as much as several of them.
const BUSY_BATCH: u64 = 6;
const GATHERING_TIME: Duration = Duration::from_millis(2);

/// The leader, while this process is it, or else why it is not.
pub type LeaderHandle = watch::Sender<Result<Arc<Leader>>>;

/// What a leader has from its process.
#[derive(Clone)]
pub struct Surroundings {
    /// As status shows it.
    pub address: String,
    pub dialer: Dialer,
    /// Embedded metadata has one coordinator, and no roster.
    pub roster: Option<Roster>,
    /// The least that this process's next term may be.
    pub least_term: Arc<AtomicU64>,
}

struct Turn {
    writer: Writer,
    last_began: Instant,
}

pub struct Leader {
    pub surroundings: Surroundings,
    /// It is fair.
    turn: tokio::sync::Mutex<Turn>,
    /// Bulk work holds this while it waits for its turn, so a put finds at most one step of it ahead.
    bulk_lane: tokio::sync::Mutex<()>,
    pipeline: Mutex<Pipeline>,
    backlog: Mutex<Backlog>,
    feeds: Mutex<Feeds>,
    /// The last commit for whose backup somebody waits.
    awaited_backup: watch::Sender<CommitNumber>,
    /// The state that is to replace the stored one, now that the term has ended.
    successor: Mutex<Option<State>>,
    durable: watch::Sender<Snapshot>,
    events: watch::Sender<()>,
    has_unlogged: Notify,
    lease: Arc<Lease>,
    ended: CancellationToken,
    why_ended: Mutex<Option<Fault>>,
}

fn deposed() -> Fault {
    Fault::unavailable("this coordinator is no longer the leader")
}

impl Leader {
    /// Begins a term, and returns once that is in the log. The caller must [`Leader::end`] it.
    pub async fn begin(
        recovered: Recovered<State>,
        mut log: LogWriter,
        lease: Arc<Lease>,
        surroundings: Surroundings,
    ) -> Result<Arc<Self>> {
        log.check_ends_at(recovered.point)?;
        let (writer, change) = Writer::begin(recovered.state, log.term(), rand::random(), Time::now());
        let (pipeline, first) = Pipeline::new(change);
        let leader = Arc::new(Self {
            surroundings,
            turn: tokio::sync::Mutex::new(Turn { writer, last_began: Instant::now() }),
            durable: watch::Sender::new(pipeline.durable().clone()),
            bulk_lane: tokio::sync::Mutex::new(()),
            pipeline: Mutex::new(pipeline),
            backlog: Mutex::new(Backlog::new(&first, recovered.unsaved, recovered.point)),
            feeds: Mutex::new(Feeds::new(first.snapshot.state.clone())),
            awaited_backup: watch::Sender::default(),
            successor: Mutex::new(None),
            events: watch::Sender::new(()),
            has_unlogged: Notify::new(),
            lease,
            ended: CancellationToken::new(),
            why_ended: Mutex::new(None),
        });
        leader.commit(&mut log, first).await?;
        leader.spawn_worker(Committer { leader: leader.clone(), log });
        Ok(leader)
    }

    async fn commit(&self, log: &mut LogWriter, batch: Batch) -> Result<()> {
        crash_point("commit.before");
        let encoded = batch.commit.encode();
        let for_backups = secrets::hide_in_commit(&batch.commit, &encoded)?;
        let log_bytes = log.append_encoded(encoded).await?;
        crash_point("commit.after");
        self.backlog.lock().add(&batch, log_bytes, log.end());
        self.feeds.lock().add(&for_backups, batch.snapshot.state.clone());
        let mut pipeline = self.pipeline.lock();
        pipeline.confirm(&batch);
        self.publish(&mut pipeline);
        Ok(())
    }

    fn publish(&self, pipeline: &mut Pipeline) {
        if self.durable.borrow().sequence != pipeline.durable().sequence {
            self.durable.send_replace(pipeline.durable().clone());
        }
        if pipeline.take_news() {
            self.events.send_replace(());
        }
        if pipeline.has_unlogged() {
            self.has_unlogged.notify_one();
        }
    }

    fn check_is_leading(&self) -> Result<()> {
        if self.ended.is_cancelled() || !self.lease.is_safe() { Err(deposed()) } else { Ok(()) }
    }

    /// Runs `work` alone on the newest state, and returns its result once all that it saw and did is durable. If it fails,
    /// it has changed nothing. It must take a bounded time, since every other change waits for it.
    pub async fn transact<T>(&self, work: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        let mut turn = self.turn.lock().await;
        self.check_is_leading()?;
        let elapsed = std::mem::replace(&mut turn.last_began, Instant::now()).elapsed();
        let (result, change) = turn.writer.run(Time::now(), elapsed.min(LONGEST_GAP), work);
        let sequence = {
            let mut pipeline = self.pipeline.lock();
            let sequence = pipeline.push(change);
            self.publish(&mut pipeline);
            sequence
        };
        drop(turn);

        let mut durable = self.durable.subscribe();
        tokio::select! {
            biased;
            _ = durable.wait_for(|snapshot| snapshot.sequence >= sequence) => result,
            () = self.ended.cancelled() => Err(deposed()),
        }
    }

    /// [`Leader::transact`] for a step that may go through thousands of entries.
    pub async fn transact_bulk<T>(&self, work: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        let lane = self.bulk_lane.lock().await;
        let work_in_lane = |state: &mut State| {
            let _lane = lane;
            work(state)
        };
        self.transact(work_in_lane).await
    }

    /// [`Leader::transact`] for work that cannot fail.
    pub async fn change<T>(&self, work: impl FnOnce(&mut State) -> T) -> Result<T> {
        self.transact(|state| Ok(work(state))).await
    }

    /// The state as it is durable, with every change that has been acknowledged. Its clock is that of its last
    /// transaction.
    pub fn durable(&self) -> Result<Arc<State>> {
        self.check_is_leading()?;
        Ok(self.durable.borrow().state.clone())
    }

    /// A copy of that with the present time. Changes to it go nowhere.
    pub fn snapshot(&self) -> Result<State> {
        let mut state = State::clone(&*self.durable()?);
        let cx = &mut state.data.base.cx;
        cx.clock.set_for_reading(Time::now());
        cx.rng = rand::make_rng();
        Ok(state)
    }

    /// Runs work that may take long on a snapshot, and off the async threads.
    pub async fn scan<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut State) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let mut state = self.snapshot()?;
        drover_net::blocking(move || work(&mut state)).await
    }

    /// Its `changed()` returns once a snapshot has news since it was last awaited.
    pub fn events(&self) -> watch::Receiver<()> {
        self.events.subscribe()
    }

    pub fn backlog(&self) -> &Mutex<Backlog> {
        &self.backlog
    }

    pub fn feeds(&self) -> &Mutex<Feeds> {
        &self.feeds
    }

    /// Has the backups get a commit without their usual pause.
    pub fn hurry_backups(&self, commit: CommitNumber) {
        self.awaited_backup.send_modify(|awaited| *awaited = commit.max(*awaited));
    }

    pub fn awaited_backup(&self) -> watch::Receiver<CommitNumber> {
        self.awaited_backup.subscribe()
    }

    pub fn lease(&self) -> &Lease {
        &self.lease
    }

    /// Runs `work` in the background until it finishes or the term ends.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.ended.clone().run_until_cancelled_owned(work));
    }

    /// The same for a worker. If it stops or panics, the term ends.
    pub fn spawn_worker(self: &Arc<Self>, worker: impl Worker + 'static) {
        let leader = self.clone();
        self.spawn(async move {
            let end_on_panic = leader.ended.clone().drop_guard();
            if let Err(fault) = drover_background::run(worker).await {
                leader.end(fault);
            }
            end_on_panic.disarm();
        });
    }

    pub fn end(&self, why: Fault) {
        self.why_ended.lock().get_or_insert(why);
        self.ended.cancel();
    }

    /// Ends the term, and has the next begin with `successor`. Call it in a transaction, so that no other follows.
    pub fn end_for(&self, successor: State, why: Fault) {
        *self.successor.lock() = Some(successor);
        self.end(why);
    }

    pub fn take_successor(&self) -> Option<State> {
        self.successor.lock().take()
    }

    /// Waits for the term to end, and says why it has. Dropping the future ends it too.
    pub fn until_ended(&self) -> impl Future<Output = Fault> {
        let end_on_drop = self.ended.clone().drop_guard();
        async move {
            let _end_on_drop = end_on_drop;
            self.ended.cancelled().await;
            let why = self.why_ended.lock().clone();
            why.unwrap_or_else(|| Fault::internal("background work has failed, so the state is read anew"))
        }
    }
}

/// Appends whatever has changed to the log. While one batch is on its way, the next gathers.
struct Committer {
    leader: Arc<Leader>,
    log: LogWriter,
}

impl Worker for Committer {
    fn activity(&self) -> String {
        "committing".into()
    }

    async fn work(&mut self) -> Result<Next> {
        let batch = self.leader.pipeline.lock().take_batch();
        let Some(batch) = batch else { return Ok(Next::After(LONGEST_GAP)) };
        let is_busy = batch.snapshot.sequence - self.leader.durable.borrow().sequence >= BUSY_BATCH;
        if let Err(fault) = self.leader.commit(&mut self.log, batch).await {
            return Ok(Next::Stop(fault));
        }
        if is_busy {
            tokio::time::sleep(GATHERING_TIME).await;
        }
        Ok(Next::Again)
    }

    async fn woken(&mut self) {
        self.leader.has_unlogged.notified().await;
    }
}

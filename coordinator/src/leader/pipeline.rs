//! The way of a change: a transaction on the newest state, a place in the next commit to the log, and once that is
//! durable, a snapshot for readers. There is no I/O here, so the simulation runs it as it is.

use std::{sync::Arc, time::Duration};

use drover_catalog::{Commit, transact};
use drover_proto::{Result, units::Time};

use crate::{context::Signals, state::State};

/// What one transaction has done.
pub struct Change {
    state: Arc<State>,
    commit: Commit,
    signals: Signals,
}

/// Owns the newest state, which may be ahead of what is durable.
pub struct Writer {
    state: State,
}

impl Writer {
    /// Begins a term with the stored state. The change is the first for the log.
    pub fn begin(state: State, term: u64, seed: u64, now: Time) -> (Self, Change) {
        let mut writer = Self { state };
        let begin = |state: &mut State| {
            state.begin_term(term, seed);
            Ok(())
        };
        let (_, change) = writer.run(now, Duration::ZERO, begin);
        (writer, change)
    }

    #[cfg(test)]
    pub fn state(&self) -> &State {
        &self.state
    }

    /// Sets the clock, and then runs `work` as a transaction. If that fails, only the clock has changed.
    pub fn run<T>(
        &mut self,
        now: Time,
        elapsed: Duration,
        work: impl FnOnce(&mut State) -> Result<T>,
    ) -> (Result<T>, Change) {
        let advance = |state: &mut State| {
            state.advance(now, elapsed);
            Ok::<_, std::convert::Infallible>(())
        };
        let Ok(((), mut commit)) = transact(&mut self.state, advance);

        let mut signals = Signals::default();
        let work_and_settle = |state: &mut State| {
            let result = work(state)?;
            state.settle();
            signals = state.data.base.cx.take_signals();
            Ok(result)
        };
        let result = transact(&mut self.state, work_and_settle).map(|(result, own_commit)| {
            commit.absorb(own_commit);
            result
        });
        (result, Change { state: Arc::new(self.state.clone()), commit, signals })
    }
}

/// The state after so many transactions of this term.
#[derive(Clone)]
pub struct Snapshot {
    pub state: Arc<State>,
    pub sequence: u64,
}

/// All that has changed since the last batch, as one commit.
pub struct Batch {
    pub commit: Commit,
    pub snapshot: Snapshot,
    pub has_erased_secret: bool,
}

/// Gathers changes while the last batch is on its way to the log.
pub struct Pipeline {
    newest: Snapshot,
    durable: Snapshot,
    unlogged: Commit,
    has_erased_secret: bool,
    has_batch_in_flight: bool,
    has_news: bool,
}

impl Pipeline {
    /// The change that begins a term must be in the log before anything is served, even if it is empty.
    pub fn new(first: Change) -> (Self, Batch) {
        let snapshot = Snapshot { state: first.state, sequence: 0 };
        let pipeline = Self {
            newest: snapshot.clone(),
            durable: snapshot.clone(),
            unlogged: Commit::default(),
            has_erased_secret: false,
            has_batch_in_flight: true,
            has_news: false,
        };
        (pipeline, Batch { commit: first.commit, snapshot, has_erased_secret: false })
    }

    /// Returns the sequence that must be durable before the transaction's result may leave this process.
    pub fn push(&mut self, change: Change) -> u64 {
        self.newest = Snapshot { state: change.state, sequence: self.newest.sequence + 1 };
        self.unlogged.absorb(change.commit);
        self.has_erased_secret |= change.signals.erased_secret;
        if !self.has_batch_in_flight && self.unlogged.is_empty() {
            self.durable = self.newest.clone();
            self.has_news |= change.signals.notified;
        }
        self.newest.sequence
    }

    pub fn has_unlogged(&self) -> bool {
        !self.unlogged.is_empty()
    }

    /// The next batch, unless one is in flight.
    pub fn take_batch(&mut self) -> Option<Batch> {
        if self.has_batch_in_flight || self.unlogged.is_empty() {
            return None;
        }
        self.has_batch_in_flight = true;
        Some(Batch {
            commit: std::mem::take(&mut self.unlogged),
            snapshot: self.newest.clone(),
            has_erased_secret: std::mem::take(&mut self.has_erased_secret),
        })
    }

    /// The batch in flight is in the log.
    pub fn confirm(&mut self, batch: &Batch) {
        self.has_batch_in_flight = false;
        self.durable = if self.unlogged.is_empty() { self.newest.clone() } else { batch.snapshot.clone() };
        self.has_news = true;
    }

    pub fn durable(&self) -> &Snapshot {
        &self.durable
    }

    /// Whether the durable snapshot has changed, since the last call, in a way that waiters should look at.
    pub fn take_news(&mut self) -> bool {
        std::mem::take(&mut self.has_news)
    }
}

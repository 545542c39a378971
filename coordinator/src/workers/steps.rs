//! The workers that move the state along, a transaction at a time.

use std::{sync::Arc, time::Duration};

use drover_background::{Next, Worker};
use drover_crashpoint::crash_point;
use drover_proto::Result;
use tokio::{sync::watch, time::Instant};

use super::TICK;
use crate::{
    leader::Leader,
    state::{Dispatch, State},
};

const RETRY_DRAINS_EVERY: Duration = Duration::from_secs(60);

/// Does what is due by the clock.
pub struct Ticker {
    leader: Arc<Leader>,
    drains_tried: Instant,
}

impl Ticker {
    pub fn new(leader: &Arc<Leader>) -> Self {
        Self { leader: leader.clone(), drains_tried: Instant::now() }
    }
}

impl Worker for Ticker {
    fn activity(&self) -> String {
        "keeping up with the clock".into()
    }

    async fn work(&mut self) -> Result<Next> {
        self.leader.change(State::tick).await?;
        if self.drains_tried.elapsed() > RETRY_DRAINS_EVERY {
            self.drains_tried = Instant::now();
            self.leader.change(State::retry_drains).await?;
        }
        Ok(Next::After(TICK))
    }
}

/// Goes through the entries that are to be judged or swept.
pub struct EntryWorker {
    leader: Arc<Leader>,
    events: watch::Receiver<()>,
}

impl EntryWorker {
    pub fn new(leader: &Arc<Leader>) -> Self {
        Self { leader: leader.clone(), events: leader.events() }
    }
}

impl Worker for EntryWorker {
    fn activity(&self) -> String {
        "applying rules".into()
    }

    async fn work(&mut self) -> Result<Next> {
        self.events.mark_unchanged();
        let has_more = self.leader.transact_bulk(|state| Ok(state.work_on_entries())).await?;
        Ok(if has_more { Next::Again } else { Next::After(TICK) })
    }

    async fn woken(&mut self) {
        let _ = self.events.changed().await;
    }
}

/// Starts tasks, and sends their orders.
pub struct Dispatcher {
    leader: Arc<Leader>,
    events: watch::Receiver<()>,
}

impl Dispatcher {
    pub fn new(leader: &Arc<Leader>) -> Self {
        Self { leader: leader.clone(), events: leader.events() }
    }
}

async fn send(leader: Arc<Leader>, order: Dispatch) {
    let Dispatch { task, attempt, kind, agent, endpoint, request } = order;
    tracing::debug!(%task, attempt, agent, "dispatching {kind}");
    crash_point("dispatch.before");
    let answer = leader.send_order(&endpoint, request).await;
    // If the term has ended, the next leader finds out by the agent's heartbeats.
    let _deposed = leader.change(|state| state.take_answer(task, attempt, answer)).await;
}

impl Worker for Dispatcher {
    fn activity(&self) -> String {
        "dispatching tasks".into()
    }

    async fn work(&mut self) -> Result<Next> {
        self.events.mark_unchanged();
        for order in self.leader.transact_bulk(|state| Ok(state.schedule())).await? {
            self.leader.spawn(send(self.leader.clone(), order));
        }
        Ok(Next::After(TICK))
    }

    async fn woken(&mut self) {
        let _ = self.events.changed().await;
    }
}

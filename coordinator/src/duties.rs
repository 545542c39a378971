//! What the leader does unasked: upkeep by the clock, and judging and dispatching whenever something has changed.

use std::{collections::HashSet, convert::Infallible, sync::Arc, time::Duration};

use drover_net::sized;
use drover_proto::{
    Fault, Result,
    v1::{Endpoint, WakeRequest, worker_client::WorkerClient},
};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};
use tonic::transport::Channel;

use crate::{
    check,
    leader::Leader,
    state::State,
    tasks::{Dispatch, Request},
};

pub const TICK: Duration = Duration::from_millis(250);
const ORDER_TIME: Duration = Duration::from_secs(30);
const WAKE_TIME: Duration = Duration::from_secs(5);
const DRAIN_RETRY: Duration = Duration::from_secs(60);

/// Runs until the term ends.
pub async fn run(leader: &Arc<Leader>) -> Result<Infallible> {
    for agent in leader.peek(|state| state.agents.keys_where(|_| true))? {
        let waker = leader.clone();
        leader.spawn(async move { waker.wake(&agent).await });
    }
    tokio::select! {
        result = keep_up(leader) => result,
        result = judge(leader) => result,
        result = dispatch(leader) => result,
        result = crate::mirrors::surveys::run(leader) => result,
    }
}

impl State {
    /// Everything that is due by the clock.
    pub fn tend(&mut self, retry_drains: bool) {
        self.tend_clock();
        self.tend_fleet();
        self.tend_locations(retry_drains);
        self.tend_rules();
        self.tend_tasks();
        self.tend_accounts();
    }
}

async fn keep_up(leader: &Arc<Leader>) -> Result<Infallible> {
    let taking_inventory = Arc::new(Mutex::new(HashSet::new()));
    let mut drains_tried = Instant::now();
    loop {
        tokio::time::sleep(TICK).await;
        let retry_drains = drains_tried.elapsed() > DRAIN_RETRY;
        if retry_drains {
            drains_tried = Instant::now();
        }
        let awaiting = leader.access(|state| {
            state.tend(retry_drains);
            Ok(state.awaiting_inventory())
        });
        for id in awaiting.await?.into_iter().filter(|id| taking_inventory.lock().insert(*id)) {
            let (taker, taking_inventory) = (leader.clone(), taking_inventory.clone());
            leader.spawn(async move {
                let take = async {
                    let unknown = check::uncatalogued(&taker, id).await?;
                    let finish = |state: &mut State| {
                        state.note_outcome(id, None);
                        state.finish_inventory(id, unknown)
                    };
                    taker.change(finish).await
                };
                if let Err(fault) = take.await {
                    tracing::warn!(location = %id, "a scrub's inventory failed and will be taken again: {fault}");
                    let reason = crate::tasks::tidy(&format!("its inventory failed: {fault}"));
                    let _ = taker.change(|state| state.note_outcome(id, Some(&reason))).await;
                    tokio::time::sleep(WAKE_TIME).await;
                }
                taking_inventory.lock().remove(&id);
            });
        }
    }
}

async fn judge(leader: &Leader) -> Result<Infallible> {
    let mut events = leader.events();
    loop {
        events.mark_unchanged();
        if !leader.change(|state| state.judge_some() | state.sweep_some()).await? {
            let _ = timeout(TICK, events.changed()).await;
        }
        tokio::task::yield_now().await;
    }
}

async fn dispatch(leader: &Arc<Leader>) -> Result<Infallible> {
    let mut events = leader.events();
    loop {
        events.mark_unchanged();
        for Dispatch { task, attempt, kind, endpoint, request } in leader.change(State::schedule).await? {
            let sender = leader.clone();
            leader.spawn(async move {
                tracing::debug!(%task, attempt, agent = endpoint.address, "dispatching {kind}");
                drover_crashpoint::crash_point("dispatch.before");
                let answer = timeout(ORDER_TIME, sender.send(&endpoint, request)).await;
                let answer = answer.unwrap_or_else(|_| Err(Fault::timed_out("its agent did not answer the order")));
                let _ = sender.change(|state| state.dispatched(task, attempt, answer)).await;
            });
        }
        let _ = timeout(TICK, events.changed()).await;
    }
}

impl Leader {
    /// [`Leader::access`] for work that cannot fail.
    pub async fn change<T>(&self, work: impl FnOnce(&mut State) -> T) -> Result<T> {
        self.access(|state| Ok(work(state))).await
    }

    pub fn worker(&self, endpoint: &Endpoint) -> Result<WorkerClient<Channel>> {
        Ok(sized!(WorkerClient::new(self.dialer.agent(endpoint)?)))
    }

    async fn send(&self, endpoint: &Endpoint, request: Request) -> Result<()> {
        let mut worker = self.worker(endpoint)?;
        match request {
            Request::Dedup(request) => drop(worker.dedup(request).await?),
            Request::Collect(request) => drop(worker.collect(request).await?),
            Request::Scrub(request) => drop(worker.scrub(request).await?),
            Request::Snapshot(request) => drop(worker.snapshot(request).await?),
            Request::Step(request) => drop(worker.step(*request).await?),
            Request::Prune(request) => drop(worker.prune(request).await?),
            Request::Dump(request) => drop(worker.dump(request).await?),
            Request::Load(request) => drop(worker.load(request).await?),
        }
        Ok(())
    }

    /// Makes one call to an agent, which has `limit` to answer.
    pub async fn ask<T, F>(
        &self,
        agent: &str,
        limit: Duration,
        call: impl FnOnce(WorkerClient<Channel>) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<tonic::Response<T>, tonic::Status>>,
    {
        let endpoint = self.peek(|state| state.agent(agent).map(|agent| agent.endpoint()))??;
        if endpoint.address.is_empty() {
            return Err(Fault::unavailable(format!("agent {agent} has not reported yet")));
        }
        let answer = timeout(limit, call(self.worker(&endpoint)?)).await;
        Ok(answer.map_err(|_| Fault::timed_out(format!("agent {agent} did not answer")))??.into_inner())
    }

    /// Has an agent fetch its configuration now. One that misses this does so at its next heartbeat.
    pub async fn wake(&self, agent: &str) {
        if let Err(fault) = self.ask(agent, WAKE_TIME, async |mut worker| worker.wake(WakeRequest {}).await).await {
            tracing::debug!(agent, "not woken: {fault}");
        }
    }
}

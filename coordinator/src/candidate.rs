//! A coordinator's life: stand by and follow the log, lead for a term, stand by again.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use drover_background::Backoff;
use drover_catalog::{Budget, Logged};
use drover_proto::{Code, Fault, Result, units::Time};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use crate::{
    founding::Founding,
    home::Home,
    host_tokens::TokenPoster,
    leader::{Leader, LeaderHandle, Surroundings},
    metadata::{
        Metadata,
        fence::Authority,
        follower::{Follower, Progress},
        layout::LEADER_KEY,
        lease::Lease,
        log::{LogWriter, time_of_term},
    },
    recovery::{self, Condition},
    settings::Settings,
    state::State,
    workers,
};

/// How often a standby asks for the log's end. When it takes over, it has at most this much left to read.
const FOLLOW_EVERY: Duration = Duration::from_millis(200);
/// Entries that a standby reads into its holdings each time, after a load.
const HOLDINGS_AT_ONCE: usize = 50_000;
const REPLACING_TRIES: usize = 3;
const SHORTEST_LEASE: Duration = Duration::from_secs(2);

pub struct Candidate {
    pub store: Arc<dyn Metadata>,
    pub home: Arc<Home>,
    pub founding: Arc<Founding>,
    pub settings: Arc<Settings>,
    pub surroundings: Surroundings,
    pub handle: LeaderHandle,
}

/// Whether no retry cures it.
fn is_fatal(fault: &Fault) -> bool {
    !matches!(fault.code, Code::Unavailable | Code::Aborted | Code::ResourceExhausted | Code::Internal)
}

/// Replaces the stored state by that of a newer backup. A write of the term that has just ended may arrive late and
/// get in the way, so it is tried more than once.
async fn hand_over_to(authority: &Authority, mut successor: State) -> Result<()> {
    let mut outcome = Ok(());
    for _ in 0..REPLACING_TRIES {
        outcome = recovery::replace_with(authority, &mut successor).await;
        if outcome.is_ok() {
            break;
        }
    }
    outcome
}

impl Candidate {
    /// Runs until `stop`, or until it meets something that no retry cures, such as another cluster's metadata.
    pub async fn run(&self, stop: &CancellationToken) -> Result<()> {
        let ending = stop.child_token();
        let campaign = async { self.campaign(&ending).await.inspect_err(|_| ending.cancel()) };
        let attend = async { self.attend(&ending, stop).await.inspect_err(|_| ending.cancel()) };
        let poster = TokenPoster { home: self.home.clone(), store: self.store.clone() };
        let post_tokens = ending.run_until_cancelled(drover_background::run(poster));
        let (campaigned, attended, _) = tokio::join!(campaign, attend, post_tokens);
        campaigned.and(attended)
    }

    /// Keeps this coordinator on the roster, once the metadata holds its cluster, until it is `ending`. Only one
    /// that was told to `stop` is recorded as stopped.
    async fn attend(&self, ending: &CancellationToken, stop: &CancellationToken) -> Result<()> {
        let Surroundings { roster: Some(roster), address, .. } = &self.surroundings else { return Ok(()) };
        let mut backoff = Backoff::new(Duration::from_millis(20), Duration::from_millis(200));
        loop {
            match ending.run_until_cancelled(self.founding.is_founded(&*self.store)).await {
                None => return Ok(()),
                Some(Ok(true)) => break,
                Some(Err(fault)) if is_fatal(&fault) => return Err(fault),
                Some(_) => backoff.pause().await,
            }
        }
        self.founding.remember();
        let lifetime = self.settings.lease.0.clamp(SHORTEST_LEASE, Duration::from_secs(10));
        let lease = roster.attend(address, lifetime, ending).await;
        if stop.is_cancelled() {
            roster.sign_out(address, lease).await;
        }
        Ok(())
    }

    async fn campaign(&self, stop: &CancellationToken) -> Result<()> {
        let mut backoff = Backoff::default();
        let mut follower = None;
        while let Some(acquired) = stop.run_until_cancelled(self.try_to_acquire()).await {
            let fault = match acquired {
                Err(fault) => fault,
                Ok(Some(lease)) => self.hold_term(Arc::new(lease), follower.take(), stop).await,
                Ok(None) => {
                    self.step_aside(Fault::unavailable("it is a standby"));
                    stop.run_until_cancelled(self.stand_by(&mut follower)).await;
                    continue;
                }
            };
            if is_fatal(&fault) {
                return Err(fault);
            }
            self.step_aside(fault);
            backoff.pause().await;
        }
        Ok(())
    }

    async fn try_to_acquire(&self) -> Result<Option<Lease>> {
        Lease::acquire(self.store.clone(), &self.surroundings.address, self.settings.lease.0.max(SHORTEST_LEASE)).await
    }

    fn step_aside(&self, why: Fault) {
        let why = Fault::unavailable(why.message);
        if self.handle.send_replace(Err(why.clone())).err().as_ref() != Some(&why) {
            tracing::info!("not leading: {why}");
        }
    }

    /// Follows the log until the leader's key may be free. A load that has begun is finished, since leading needs it too.
    async fn stand_by(&self, follower: &mut Option<Follower<State>>) {
        let may_be_free = CancellationToken::new();
        let watch = async {
            self.store.wait_until_absent(LEADER_KEY).await;
            may_be_free.cancel();
        };
        let follow = async {
            loop {
                if let Err(fault) = self.follow(follower).await {
                    tracing::debug!("the log was not followed: {fault}");
                    if !fault.is_transient() {
                        *follower = None;
                    }
                }
                if may_be_free.run_until_cancelled(tokio::time::sleep(FOLLOW_EVERY)).await.is_none() {
                    break;
                }
            }
        };
        tokio::join!(watch, follow);
    }

    async fn follow(&self, slot: &mut Option<Follower<State>>) -> Result<()> {
        if let Some(follower) = slot {
            if follower.catch_up(&*self.store).await? == Progress::CaughtUp {
                follower.state_mut().catalog().read_holdings(&mut Budget::of(HOLDINGS_AT_ONCE));
                return Ok(());
            }
            *slot = None;
        }
        // Beside a leader of release 1 there is no log to follow.
        if Condition::of(&*self.store).await? == Condition::Current {
            *slot = Some(Follower::load(&*self.store, State::empty(self.settings.clone())).await?);
            tracing::info!("following the log");
        }
        Ok(())
    }

    /// Leads until that ends, and says why it has.
    async fn hold_term(&self, lease: Arc<Lease>, follower: Option<Follower<State>>, stop: &CancellationToken) -> Fault {
        // In a task of its own, so that a long load does not cost the lease.
        let kept = lease.clone();
        let keeping = AbortOnDropHandle::new(tokio::spawn(async move { kept.keep().await }));
        let fault = tokio::select! {
            Err(fault) = self.lead(lease.clone(), follower) => fault,
            fault = keeping => fault.unwrap_or_else(|error| Fault::internal(error.to_string())),
            () = stop.cancelled() => Fault::unavailable("it is stopping"),
        };
        self.step_aside(fault.clone());
        lease.release().await;
        fault
    }

    async fn lead(&self, lease: Arc<Lease>, follower: Option<Follower<State>>) -> Result<std::convert::Infallible> {
        let authority = Authority::new(self.store.clone(), lease.value());
        let founding = self.founding.clone();
        let keep_export = move |state: &State, export| founding.keep_export(state, export);
        let recovered = recovery::recover(&authority, follower, &self.settings, keep_export).await?;
        let is_new = self.founding.admit(&recovered.state).await?;

        let least_term = self.surroundings.least_term.load(Relaxed);
        let log = LogWriter::open(authority.clone(), Time::now().max(time_of_term(least_term))).await?;
        let term = log.term();
        let leader = Leader::begin(recovered, log, lease, self.surroundings.clone()).await?;
        let until_ended = leader.until_ended();
        let serve = async {
            if is_new {
                leader.change(|state| self.founding.found(&mut state.data.base)).await?;
            }
            self.founding.remember();
            workers::start(&leader, &authority, &self.home, &self.founding).await?;
            workers::look_at_coordinators(&leader).await?;
            tracing::info!(term, "leading");
            self.handle.send_modify(|handle| *handle = Ok(leader.clone()));
            for agent in leader.durable()?.base().fleet.agents().keys() {
                let agent = agent.clone();
                let waker = leader.clone();
                leader.spawn(async move { waker.wake(&agent).await });
            }
            Ok(())
        };
        if let Err(fault) = serve.await {
            leader.end(fault);
        }
        let why_ended = until_ended.await;
        if let Some(successor) = leader.take_successor() {
            self.step_aside(why_ended.clone());
            hand_over_to(&authority, successor).await?;
        }
        Err(why_ended)
    }
}

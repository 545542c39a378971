//! A coordinator's life: stand by, lead for a term, stand by again.

use std::{sync::Arc, time::Duration};

use drover_background::Backoff;
use drover_net::{Dialer, blocking};
use drover_proto::{Fault, Result};
use tokio::sync::{Notify, watch};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};
use tonic::Code;

use super::{Leader, election::Tenure, lookout, roster::Roster};
use crate::{
    Home, Settings, duties,
    founding::Founding,
    metadata::{
        Metadata,
        journal::{Journal, LEADER_KEY},
    },
    state::State,
};

/// The leader, while this process is it, or else why it is not.
pub type Seat = watch::Sender<Result<Arc<Leader>>>;

pub struct Candidate {
    pub store: Arc<dyn Metadata>,
    pub home: Arc<Home>,
    pub founding: Arc<Founding>,
    pub roster: Option<Roster>,
    pub settings: Arc<Settings>,
    pub dialer: Dialer,
    pub address: String,
    pub seat: Seat,
}

/// Whether no retry cures it.
fn is_fatal(fault: &Fault) -> bool {
    !matches!(fault.code, Code::Unavailable | Code::Aborted | Code::ResourceExhausted | Code::Internal)
}

impl Candidate {
    /// Runs until `stop`, or until it meets something that no retry cures, such as another cluster's metadata.
    pub async fn run(&self, stop: &CancellationToken) -> Result<()> {
        let ending = stop.child_token();
        let campaign = async { self.campaign(&ending).await.inspect_err(|_| ending.cancel()) };
        let attend = async { self.attend(&ending, stop).await.inspect_err(|_| ending.cancel()) };
        let (campaigned, attended) = tokio::join!(campaign, attend);
        campaigned.and(attended)
    }

    /// Keeps this coordinator on the roster, once the metadata holds its cluster, until it is `ending`. Only one
    /// that was told to `stop` is recorded as stopped.
    async fn attend(&self, ending: &CancellationToken, stop: &CancellationToken) -> Result<()> {
        let Some(roster) = &self.roster else { return Ok(()) };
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
        let lifetime = self.settings.lease.0.clamp(Duration::from_secs(2), Duration::from_secs(10));
        let tenure = roster.attend(&self.address, lifetime, ending).await;
        if stop.is_cancelled() {
            roster.sign_out(&self.address, tenure).await;
        }
        Ok(())
    }

    async fn campaign(&self, stop: &CancellationToken) -> Result<()> {
        let mut backoff = Backoff::default();
        while !stop.is_cancelled() {
            let acquire =
                Tenure::acquire(self.store.clone(), &self.address, self.settings.lease.0.max(Duration::from_secs(2)));
            let fault = match stop.run_until_cancelled(acquire).await {
                None => break,
                Some(Err(fault)) => fault,
                Some(Ok(None)) => {
                    self.vacate(Fault::unavailable("it is a standby"));
                    stop.run_until_cancelled(self.store.wait_until_absent(LEADER_KEY)).await;
                    continue;
                }
                Some(Ok(Some(tenure))) => {
                    let tenure = Arc::new(tenure);
                    // In a task of its own, so that a long change of the state does not cost the lease.
                    let keeper = tenure.clone();
                    let keeping = AbortOnDropHandle::new(tokio::spawn(async move { keeper.keep().await }));
                    let fault = tokio::select! {
                        Err(fault) = self.lead(tenure.clone()) => fault,
                        fault = keeping => fault.unwrap_or_else(|error| Fault::internal(error.to_string())),
                        () = stop.cancelled() => Fault::unavailable("it is stopping"),
                    };
                    self.vacate(fault.clone());
                    tenure.release().await;
                    fault
                }
            };
            if is_fatal(&fault) {
                return Err(fault);
            }
            self.vacate(fault);
            backoff.pause().await;
        }
        Ok(())
    }

    fn vacate(&self, why: Fault) {
        let why = Fault::unavailable(why.message);
        if self.seat.send_replace(Err(why.clone())).err().as_ref() != Some(&why) {
            tracing::info!("not leading: {why}");
        }
    }

    async fn lead(&self, tenure: Arc<Tenure>) -> Result<std::convert::Infallible> {
        let (journal, records) = Journal::open(self.store.clone(), tenure.value()).await?;
        let (settings, term) = (self.settings.clone(), journal.term());
        let mut state = blocking(move || State::load(records, settings, term)).await?;
        state.live.address = self.address.clone();
        self.founding.adopt(&mut state).await?;
        let leader = Arc::new(Leader::new(state, tenure, self.dialer.clone(), self.roster.clone()));
        let _end = leader.ended.clone().drop_guard();
        let compact = Notify::new();
        let serve = async {
            leader.access(|_| Ok(())).await?;
            self.founding.remember();
            lookout::look_at_coordinators(&leader).await?;
            tracing::info!(term, "leading");
            drop(self.seat.send_replace(Ok(leader.clone())));
            compact.notify_one();
            tokio::select! {
                result = duties::run(&leader) => result,
                result = self.founding.verify(&leader) => result,
                result = lookout::compact(&leader, &*self.store, &compact) => result,
                result = lookout::watch_metadata(&leader, &*self.store) => result,
                result = lookout::watch_leader_key(&leader, &*self.store) => result,
                result = lookout::watch_coordinators(&leader) => result,
                result = lookout::watch_certificates(&leader, &self.home) => result,
            }
        };
        tokio::select! {
            result = leader.commit_forever(journal, &compact) => result,
            result = serve => result,
            () = leader.ended.cancelled() => Err(Fault::internal("a change failed half way, so the state is read anew")),
        }
    }
}

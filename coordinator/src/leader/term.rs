//! A coordinator's life: stand by, lead for a term, stand by again.

use std::{sync::Arc, time::Duration};

use drover_net::{Backoff, Dialer, blocking};
use drover_proto::{Fault, Result};
use tokio::sync::{Notify, watch};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};
use tonic::Code;

use super::{Leader, election::Tenure};
use crate::{
    Home, Settings, duties,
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
    pub settings: Arc<Settings>,
    pub dialer: Dialer,
    pub address: String,
    pub seat: Seat,
}

impl Candidate {
    /// Runs until `stop`, or until it meets something that no retry cures, such as another cluster's metadata.
    pub async fn run(&self, stop: &CancellationToken) -> Result<()> {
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
            if !matches!(fault.code, Code::Unavailable | Code::ResourceExhausted | Code::Internal) {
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
        state.found(&self.home)?;
        let leader = Arc::new(Leader::new(state, tenure, self.dialer.clone()));
        let _end = leader.ended.clone().drop_guard();
        let compact = Notify::new();
        let compact_forever = async {
            loop {
                compact.notified().await;
                if let Err(fault) = self.store.compact().await {
                    tracing::warn!("history was not compacted: {fault}");
                }
            }
        };
        let serve = async {
            leader.access(|_| Ok(())).await?;
            tracing::info!(term, "leading");
            drop(self.seat.send_replace(Ok(leader.clone())));
            compact.notify_one();
            duties::run(&leader).await
        };
        tokio::select! {
            result = leader.commit_forever(journal, &compact) => result,
            result = serve => result,
            never = compact_forever => never,
            () = leader.ended.cancelled() => Err(Fault::internal("a change failed half way, so the state is read anew")),
        }
    }
}

//! The leader's calls to agents.

use std::time::Duration;

use drover_net::sized;
use drover_proto::{
    Context, Fault, Result,
    v1::{Endpoint, ListVolumeRequest, Volume, VolumeListing, WakeRequest, worker_client::WorkerClient},
};
use tokio::time::timeout;
use tonic::transport::Channel;

use super::Leader;
use crate::scheduler::Request;

const ORDER_TIME: Duration = Duration::from_secs(30);
const WAKE_TIME: Duration = Duration::from_secs(5);
const LISTING_TIME: Duration = Duration::from_secs(120);

impl Leader {
    pub fn connect(&self, endpoint: &Endpoint) -> Result<WorkerClient<Channel>> {
        Ok(sized!(WorkerClient::new(self.surroundings.dialer.agent(endpoint)?)))
    }

    /// Returns once the agent has taken the task on.
    pub async fn send_order(&self, endpoint: &Endpoint, request: Request) -> Result<()> {
        let mut agent = self.connect(endpoint)?;
        let send = async {
            match request {
                Request::Dedup(request) => agent.dedup(request).await.err(),
                Request::Collect(request) => agent.collect(request).await.err(),
                Request::Scrub(request) => agent.scrub(request).await.err(),
                Request::Snapshot(request) => agent.snapshot(request).await.err(),
                Request::Step(request) => agent.step(*request).await.err(),
                Request::Prune(request) => agent.prune(request).await.err(),
                Request::Dump(request) => agent.dump(request).await.err(),
                Request::Load(request) => agent.load(request).await.err(),
            }
        };
        match timeout(ORDER_TIME, send).await {
            Ok(None) => Ok(()),
            Ok(Some(refusal)) => Err(refusal.into()),
            Err(_) => Err(Fault::timed_out("its agent did not answer the order")),
        }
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
        let endpoint = self.durable()?.base().fleet.agent(agent)?.endpoint();
        if endpoint.address.is_empty() {
            return Err(Fault::unavailable(format!("agent {agent} has not reported yet")));
        }
        let answer = timeout(limit, call(self.connect(&endpoint)?)).await;
        Ok(answer.map_err(|_| Fault::timed_out(format!("agent {agent} did not answer")))??.into_inner())
    }

    /// Has an agent fetch its configuration now. One that misses this does so at its next heartbeat.
    pub async fn wake(&self, agent: &str) {
        if let Err(fault) = self.ask(agent, WAKE_TIME, async |mut client| client.wake(WakeRequest {}).await).await {
            tracing::debug!(agent, "not woken: {fault}");
        }
    }

    /// What a volume holds, with the holds of the job ids `holds_of`.
    pub async fn list_volume(&self, volume: &Volume, holds_of: Vec<String>) -> Result<VolumeListing> {
        let request = ListVolumeRequest { volume: Some(volume.clone()), holds_of };
        let answer = self.ask(&volume.agent, LISTING_TIME, async |mut client| client.list_volume(request).await).await;
        Ok(answer.about(volume)?.listing.unwrap_or_default())
    }
}

//! Orders from the leader.

use std::sync::Arc;

use drover_proto::{
    Fault, Result,
    v1::{report_request::Outcome, *},
};
use futures::{StreamExt, TryStreamExt};
use tonic::{Request, Response};

use super::{Api, Replies, Reply};
use crate::{Node, meter::Progress};

impl Api {
    /// Starts a task, if its leader is current and a slot is free.
    async fn start<R: Default, F>(
        &self,
        kind: &'static str,
        order: Option<Order>,
        work: impl FnOnce(Arc<Node>, Progress) -> F + Send,
    ) -> Reply<R>
    where
        F: Future<Output = Result<Outcome>> + Send + 'static,
    {
        let order = order.ok_or_else(|| Fault::invalid("the request has no order"))?;
        self.0.check_term(order.term).await?;
        self.0.runner.start(kind, order, |progress| work(self.0.clone(), progress))?;
        Ok(Response::new(R::default()))
    }
}

#[tonic::async_trait]
impl worker_server::Worker for Api {
    async fn wake(&self, _: Request<WakeRequest>) -> Reply<WakeResponse> {
        self.0.beat().await?;
        Ok(Response::new(WakeResponse {}))
    }

    async fn prepare(&self, request: Request<PrepareRequest>) -> Reply<PrepareResponse> {
        let PrepareRequest { term, location, existing } = request.into_inner();
        self.0.check_term(term).await?;
        Ok(Response::new(self.0.locations.prepare(location.unwrap_or_default(), existing).await?))
    }

    async fn dedup(&self, request: Request<DedupRequest>) -> Reply<DedupResponse> {
        let request = request.into_inner();
        self.start("dedup", request.order, |node, progress| async move {
            node.dedup(request, progress).await.map(Outcome::Copies)
        })
        .await
    }

    async fn collect(&self, request: Request<CollectRequest>) -> Reply<CollectResponse> {
        let CollectRequest { order, location, copies } = request.into_inner();
        self.start("collect", order, |node, _| async move {
            node.locations.get(location).await?.remove(copies).await?;
            Ok(Outcome::Copies(CopiesResult::default()))
        })
        .await
    }

    async fn scrub(&self, request: Request<ScrubRequest>) -> Reply<ScrubResponse> {
        let ScrubRequest { order, location, copies, deep, rate } = request.into_inner();
        self.start("scrub", order, |node, progress| async move {
            let verdicts = node.verify(location, &copies, deep, rate, &progress).await?;
            Ok(Outcome::Copies(CopiesResult { verdicts, ..CopiesResult::default() }))
        })
        .await
    }

    async fn inspect(&self, request: Request<InspectRequest>) -> Reply<InspectResponse> {
        let InspectRequest { location, copies, deep } = request.into_inner();
        Ok(Response::new(InspectResponse {
            verdicts: self.0.verify(location, &copies, deep, 0, &Progress::default()).await?,
        }))
    }

    async fn list_volume(&self, request: Request<ListVolumeRequest>) -> Reply<ListVolumeResponse> {
        let ListVolumeRequest { volume, holds_of } = request.into_inner();
        Ok(Response::new(ListVolumeResponse {
            listing: Some(self.0.volumes.list(&volume.unwrap_or_default(), &holds_of).await?),
        }))
    }

    async fn snapshot(&self, request: Request<SnapshotRequest>) -> Reply<SnapshotResponse> {
        let SnapshotRequest { order, snapshot } = request.into_inner();
        self.start("snapshot", order, |node, progress| async move {
            node.volumes.snapshot(snapshot.unwrap_or_default(), &progress).await.map(Outcome::Snapshot)
        })
        .await
    }

    async fn step(&self, request: Request<StepRequest>) -> Reply<StepResponse> {
        let request = request.into_inner();
        self.start("step", request.order, |node, progress| async move {
            Ok(Outcome::Step(node.send_step(request, progress).await))
        })
        .await
    }

    async fn prune(&self, request: Request<PruneRequest>) -> Reply<PruneResponse> {
        let PruneRequest { order, prune } = request.into_inner();
        self.start("prune", order, |node, progress| async move {
            node.volumes.prune(prune.unwrap_or_default(), &progress).await.map(|()| Outcome::Pruned(PruneResponse {}))
        })
        .await
    }

    async fn set_aside(&self, request: Request<SetAsideRequest>) -> Reply<SetAsideResponse> {
        let SetAsideRequest { term, volume, job_id } = request.into_inner();
        self.0.check_term(term).await?;
        Ok(Response::new(SetAsideResponse {
            place: self.0.volumes.set_aside(&volume.unwrap_or_default(), &job_id).await?,
        }))
    }

    async fn try_root(&self, request: Request<TryRootRequest>) -> Reply<TryRootResponse> {
        Ok(Response::new(self.0.try_root(request.into_inner()).await?))
    }

    async fn dump(&self, request: Request<DumpRequest>) -> Reply<DumpResponse> {
        let request = request.into_inner();
        self.start("dump", request.order, |node, progress| async move {
            node.dump(request, progress).await.map(|()| Outcome::Dumped(DumpResponse {}))
        })
        .await
    }

    async fn load(&self, request: Request<LoadRequest>) -> Reply<LoadResponse> {
        let request = request.into_inner();
        self.start("load", request.order, |node, progress| async move {
            node.load(request, progress).await.map(Outcome::Loaded)
        })
        .await
    }

    type InventoryStream = Replies<InventoryResponse>;

    async fn inventory(&self, request: Request<InventoryRequest>) -> Reply<Self::InventoryStream> {
        let InventoryRequest { location, matched_rebuild } = request.into_inner();
        Ok(Response::new(self.0.locations.get(location).await?.inventory(matched_rebuild).await?.err_into().boxed()))
    }
}

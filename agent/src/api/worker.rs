//! The `Worker` service: orders from the leader.

use std::sync::Arc;

use drover_proto::{
    Fault, Result,
    v1::{report_request::Outcome, *},
};
use futures::{StreamExt, TryStreamExt};
use tonic::{Request, Response};

use super::{Replies, Reply};
use crate::{
    copies::{Copies, Verification},
    dump::{self, Dumper, Loader},
    heartbeat::Heartbeat,
    leader::Leader,
    locations::Locations,
    meter::Progress,
    runner::{Runner, TaskKind},
    volumes::Volumes,
};

pub struct WorkerApi {
    pub leader: Arc<Leader>,
    pub heartbeat: Arc<Heartbeat>,
    pub runner: Arc<Runner>,
    pub locations: Arc<Locations>,
    pub copies: Arc<Copies>,
    pub volumes: Arc<Volumes>,
    pub dump_roots: dump::Roots,
    pub dumper: Arc<Dumper>,
    pub loader: Arc<Loader>,
}

impl WorkerApi {
    /// Starts a task, if its leader is current and a slot is free.
    async fn start<R: Default, F>(
        &self,
        kind: TaskKind,
        order: Option<Order>,
        work: impl FnOnce(Progress) -> F + Send,
    ) -> Reply<R>
    where
        F: Future<Output = Result<Outcome>> + Send + 'static,
    {
        let order = order.ok_or_else(|| Fault::invalid("the request has no order"))?;
        self.leader.check_term(order.term).await?;
        self.runner.start(kind, order, work)?;
        Ok(Response::new(R::default()))
    }
}

#[tonic::async_trait]
impl worker_server::Worker for WorkerApi {
    async fn wake(&self, _: Request<WakeRequest>) -> Reply<WakeResponse> {
        self.heartbeat.send().await?;
        Ok(Response::new(WakeResponse {}))
    }

    async fn prepare(&self, request: Request<PrepareRequest>) -> Reply<PrepareResponse> {
        let PrepareRequest { term, location, existing } = request.into_inner();
        self.leader.check_term(term).await?;
        Ok(Response::new(self.locations.prepare(location.unwrap_or_default(), existing).await?))
    }

    async fn dedup(&self, request: Request<DedupRequest>) -> Reply<DedupResponse> {
        let request = request.into_inner();
        let order = request.order;
        let copies = self.copies.clone();
        let work = async move |progress| Ok(Outcome::Copies(copies.dedup(request, progress).await?));
        self.start(TaskKind::Dedup, order, work).await
    }

    async fn collect(&self, request: Request<CollectRequest>) -> Reply<CollectResponse> {
        let CollectRequest { order, location, copies } = request.into_inner();
        let locations = self.locations.clone();
        let work = async move |_| {
            locations.get(location).await?.remove(copies).await?;
            Ok(Outcome::Copies(CopiesResult::default()))
        };
        self.start(TaskKind::Collect, order, work).await
    }

    async fn scrub(&self, request: Request<ScrubRequest>) -> Reply<ScrubResponse> {
        let ScrubRequest { order, location, copies, deep, rate } = request.into_inner();
        let verification = Verification { location, copies, deep, rate };
        let copies = self.copies.clone();
        let work = async move |progress| {
            let verdicts = copies.verify(verification, &progress).await?;
            Ok(Outcome::Copies(CopiesResult { verdicts, ..CopiesResult::default() }))
        };
        self.start(TaskKind::Scrub, order, work).await
    }

    async fn inspect(&self, request: Request<InspectRequest>) -> Reply<InspectResponse> {
        let InspectRequest { location, copies, deep } = request.into_inner();
        let verification = Verification { location, copies, deep, rate: 0 };
        let verdicts = self.copies.verify(verification, &Progress::default()).await?;
        Ok(Response::new(InspectResponse { verdicts }))
    }

    type InventoryStream = Replies<InventoryResponse>;

    async fn inventory(&self, request: Request<InventoryRequest>) -> Reply<Self::InventoryStream> {
        let InventoryRequest { location, matched_rebuild } = request.into_inner();
        let backend = self.locations.get(location).await?;
        Ok(Response::new(backend.inventory(matched_rebuild).await?.err_into().boxed()))
    }

    async fn list_backup(&self, request: Request<ListBackupRequest>) -> Reply<ListBackupResponse> {
        let folder = self.locations.backup_folder(request.into_inner().location).await?;
        Ok(Response::new(ListBackupResponse { names: folder.list().await? }))
    }

    async fn read_backup(&self, request: Request<ReadBackupRequest>) -> Reply<ReadBackupResponse> {
        let ReadBackupRequest { location, name } = request.into_inner();
        let folder = self.locations.backup_folder(location).await?;
        Ok(Response::new(ReadBackupResponse { data: folder.read(&name).await? }))
    }

    async fn write_backup(&self, request: Request<WriteBackupRequest>) -> Reply<WriteBackupResponse> {
        let WriteBackupRequest { term, location, name, data, follows } = request.into_inner();
        self.leader.check_term(term).await?;
        self.locations.backup_folder(location).await?.write(&name, data, &follows).await?;
        Ok(Response::new(WriteBackupResponse {}))
    }

    async fn remove_backup(&self, request: Request<RemoveBackupRequest>) -> Reply<RemoveBackupResponse> {
        let RemoveBackupRequest { term, location, names } = request.into_inner();
        self.leader.check_term(term).await?;
        self.locations.backup_folder(location).await?.remove(names).await?;
        Ok(Response::new(RemoveBackupResponse {}))
    }

    async fn list_volume(&self, request: Request<ListVolumeRequest>) -> Reply<ListVolumeResponse> {
        let ListVolumeRequest { volume, holds_of } = request.into_inner();
        let listing = self.volumes.list(&volume.unwrap_or_default(), &holds_of).await?;
        Ok(Response::new(ListVolumeResponse { listing: Some(listing) }))
    }

    async fn snapshot(&self, request: Request<SnapshotRequest>) -> Reply<SnapshotResponse> {
        let SnapshotRequest { order, snapshot } = request.into_inner();
        let volumes = self.volumes.clone();
        let work = async move |progress| {
            let taken = volumes.snapshot(snapshot.unwrap_or_default(), &progress).await?;
            Ok(Outcome::Snapshot(taken))
        };
        self.start(TaskKind::Snapshot, order, work).await
    }

    async fn step(&self, request: Request<StepRequest>) -> Reply<StepResponse> {
        let request = request.into_inner();
        let order = request.order;
        let volumes = self.volumes.clone();
        let work = async move |progress| Ok(Outcome::Step(volumes.send_step(request, progress).await));
        self.start(TaskKind::Step, order, work).await
    }

    async fn prune(&self, request: Request<PruneRequest>) -> Reply<PruneResponse> {
        let PruneRequest { order, prune } = request.into_inner();
        let volumes = self.volumes.clone();
        let work = async move |progress| {
            volumes.prune(prune.unwrap_or_default(), &progress).await?;
            Ok(Outcome::Pruned(PruneResponse {}))
        };
        self.start(TaskKind::Prune, order, work).await
    }

    async fn set_aside(&self, request: Request<SetAsideRequest>) -> Reply<SetAsideResponse> {
        let SetAsideRequest { term, volume, job_id } = request.into_inner();
        self.leader.check_term(term).await?;
        let place = self.volumes.set_aside(&volume.unwrap_or_default(), &job_id).await?;
        Ok(Response::new(SetAsideResponse { place }))
    }

    async fn try_root(&self, request: Request<TryRootRequest>) -> Reply<TryRootResponse> {
        Ok(Response::new(self.dump_roots.try_root(request.into_inner()).await?))
    }

    async fn dump(&self, request: Request<DumpRequest>) -> Reply<DumpResponse> {
        let request = request.into_inner();
        let order = request.order;
        let dumper = self.dumper.clone();
        let work = async move |progress| {
            dumper.dump(request, progress).await?;
            Ok(Outcome::Dumped(DumpResponse {}))
        };
        self.start(TaskKind::Dump, order, work).await
    }

    async fn load(&self, request: Request<LoadRequest>) -> Reply<LoadResponse> {
        let request = request.into_inner();
        let order = request.order;
        let loader = self.loader.clone();
        let work = async move |progress| Ok(Outcome::Loaded(loader.load(request, progress).await?));
        self.start(TaskKind::Load, order, work).await
    }
}

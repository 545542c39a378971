//! The agent's gRPC services, and who may call them. A method that is not listed here is refused.

mod data;
mod worker;

use std::sync::Arc;

use async_trait::async_trait;
pub use data::DataApi;
use drover_net::{Peer, Policy, bearer, sized};
use drover_proto::{
    Fault, Result,
    v1::{data_server::DataServer, worker_server::WorkerServer},
};
use drover_trust::Holder;
use futures::stream::BoxStream;
use http::request::Parts;
use tonic::{Response, Status, service::Routes};

pub use worker::WorkerApi;

use crate::{metrics::MetricsSource, settings::Settings};

const METRICS: &str = "/metrics";

type Reply<T> = Result<Response<T>, Status>;
type Replies<T> = BoxStream<'static, Result<T, Status>>;

pub struct Services {
    pub worker: WorkerApi,
    pub data: DataApi,
    pub metrics: MetricsSource,
}

impl Services {
    pub fn add_to(self, mut routes: Routes) -> Routes {
        let Self { worker, data, metrics } = self;
        let router = routes.axum_router_mut();
        *router = std::mem::take(router).route(METRICS, axum::routing::get(move || std::future::ready(metrics.read())));
        routes.add_service(sized!(WorkerServer::new(worker))).add_service(sized!(DataServer::new(data)))
    }
}

pub struct Access(pub Arc<Settings>);

#[async_trait]
impl Policy for Access {
    async fn admit(&self, request: &mut Parts, peer: &Peer) -> Result<()> {
        match request.uri.path().trim_start_matches('/').split_once('/').unwrap_or_default() {
            ("grpc.health.v1.Health", "Check" | "Watch") => Ok(()),
            (
                "grpc.reflection.v1.ServerReflection" | "grpc.reflection.v1alpha.ServerReflection",
                "ServerReflectionInfo",
            ) => Ok(()),
            // The first thing that these handlers do is to check the ticket in the request.
            ("drover.v1.Data", "Upload" | "Download" | "ReceiveStep") => Ok(()),
            ("drover.v1.Worker", "Wake" | "Prepare" | "Dedup" | "Collect" | "Scrub" | "Inspect" | "Inventory")
            | ("drover.v1.Worker", "ListVolume" | "Snapshot" | "Step" | "Prune" | "SetAside")
            | ("drover.v1.Worker", "TryRoot" | "Dump" | "Load") => {
                match peer.certificate.as_ref().map(|certificate| &certificate.holder) {
                    Some(Holder::Coordinator) => Ok(()),
                    _ => Err(Fault::unauthenticated("an agent takes orders only from a coordinator")),
                }
            }
            _ if request.uri.path() == METRICS => {
                let (given, wanted) = (bearer(&request.headers).unwrap_or_default(), &self.0.limits.metrics_token.0);
                // Hashes compare in constant time.
                let good = !wanted.is_empty() && blake3::hash(given.as_bytes()) == blake3::hash(wanted.as_bytes());
                good.then_some(())
                    .ok_or_else(|| Fault::unauthenticated("send the agent's metrics.token as a bearer token"))
            }
            _ => Err(Fault::unimplemented("an agent offers no such method")),
        }
    }
}

//! The agent's gRPC services, and the gate that holds each caller to the access that the `.proto` file states.

mod data;
mod worker;

use std::sync::Arc;

use async_trait::async_trait;
pub use data::DataApi;
use drover_net::{Peer, Policy, bearer, sized};
use drover_proto::{
    Fault, Result,
    methods::{self, Access},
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

pub struct Gate(pub Arc<Settings>);

impl Gate {
    fn admit_to_metrics(&self, request: &Parts) -> Result<()> {
        let given = bearer(&request.headers).unwrap_or_default();
        let wanted = &self.0.limits.metrics_token.0;
        // Hashes compare in constant time.
        if !wanted.is_empty() && blake3::hash(given.as_bytes()) == blake3::hash(wanted.as_bytes()) {
            return Ok(());
        }
        Err(Fault::unauthenticated("send the agent's metrics.token as a bearer token"))
    }
}

#[async_trait]
impl Policy for Gate {
    async fn admit(&self, request: &mut Parts, peer: &Peer) -> Result<()> {
        let path = request.uri.path();
        if methods::OPEN_PATHS.contains(&path) {
            return Ok(());
        }
        if path == METRICS {
            return self.admit_to_metrics(request);
        }
        let (service, name) = path.trim_start_matches('/').split_once('/').unwrap_or_default();
        let holder = peer.certificate.as_ref().map(|certificate| &certificate.holder);
        match methods::find(service, name).map(|method| method.access) {
            // The first thing that these handlers do is to check the ticket in the request.
            Some(Access::Ticket) => Ok(()),
            Some(Access::Coordinator) if matches!(holder, Some(Holder::Coordinator)) => Ok(()),
            Some(Access::Coordinator) => Err(Fault::unauthenticated("an agent takes orders only from a coordinator")),
            _ => Err(Fault::unimplemented("an agent offers no such method")),
        }
    }
}

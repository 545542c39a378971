//! Accepts TLS connections and serves routes on them, behind the gate.

use std::{
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use drover_background::{Backoff, Next, Worker};
use drover_proto::{Context, Fault, Result, limits};
use drover_text::quoted;
use drover_trust::Certificate;
use hyper_util::{
    rt::{TokioExecutor, TokioIo, TokioTimer},
    server::conn::auto::Builder,
    service::TowerToHyperService,
};
use tokio::{
    io::BufReader,
    net::{TcpListener, TcpStream},
    task::JoinSet,
};
use tokio_rustls::TlsAcceptor;
use tonic::service::Routes;
use tonic_health::{ServingStatus, server::HealthReporter};

use crate::{
    DataService, Identity, Peer, Policy, Roots,
    data::{self, PROTOCOL},
    gate::Gate,
    windows::Windows,
};

const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
const PING_TIME: Duration = Duration::from_secs(20);
/// The pause after a failure to accept, as when the process has run out of file descriptors. It does not grow, since
/// callers are waiting.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// The standard health and reflection services, to which a process adds its own.
pub fn standard_routes() -> Result<(HealthReporter, Routes)> {
    let (reporter, health) = tonic_health::server::health_reporter();
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(drover_proto::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let failed = |error: tonic_reflection::server::Error| Fault::internal(error.to_string());
    let routes = Routes::new(health)
        .add_service(reflection().build_v1().map_err(failed)?)
        .add_service(reflection().build_v1alpha().map_err(failed)?);
    Ok((reporter, routes))
}

/// Says in the health service whether `service` can be used. The empty name stands for the process, and always can.
pub async fn set_serving(health: &HealthReporter, service: &str, serving: bool) {
    health.set_service_status(service, if serving { ServingStatus::Serving } else { ServingStatus::NotServing }).await;
}

pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    data: Option<Arc<dyn DataService>>,
}

impl Listener {
    /// Port 0 picks a free port.
    pub async fn bind(address: &str) -> Result<Self> {
        crate::check_address(address)?;
        let socket = TcpListener::bind(address).await.about(format_args!("cannot listen on {}", quoted(address)))?;
        Ok(Self { address: socket.local_addr()?, socket, data: None })
    }

    /// Also serves block streams, to callers that ask for one in their handshake.
    pub fn with_block_streams(self, data: Arc<dyn DataService>) -> Self {
        Self { data: Some(data), ..self }
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Serves until the future is dropped, which also ends every connection.
    pub async fn serve(
        self,
        routes: Routes,
        policy: Arc<dyn Policy>,
        roots: &Roots,
        identity: Arc<Identity>,
    ) -> Result<()> {
        let mut config = roots.server(identity)?;
        if self.data.is_some() {
            config.alpn_protocols.insert(0, PROTOCOL.into());
        }
        let served = Served { tls: Arc::new(config).into(), routes: routes.prepare(), policy, data: self.data };
        drover_background::run(Acceptor { socket: self.socket, served, connections: JoinSet::new() }).await
    }
}

/// What every connection is offered.
#[derive(Clone)]
struct Served {
    tls: TlsAcceptor,
    routes: Routes,
    policy: Arc<dyn Policy>,
    data: Option<Arc<dyn DataService>>,
}

/// Accepts connections, and serves each in a task of its own.
struct Acceptor {
    socket: TcpListener,
    served: Served,
    connections: JoinSet<()>,
}

impl Worker for Acceptor {
    fn activity(&self) -> String {
        "accepting a connection".into()
    }

    async fn work(&mut self) -> Result<Next> {
        // Forget the connections that have ended.
        while self.connections.try_join_next().is_some() {}
        let (socket, address) = self.socket.accept().await?;
        let serving = serve_connection(socket, address, self.served.clone());
        self.connections.spawn(async move {
            if let Err(error) = serving.await {
                tracing::debug!(peer = %address, "connection ended: {error}");
            }
        });
        Ok(Next::Again)
    }

    fn backoff(&self) -> Backoff {
        Backoff::new(ACCEPT_PAUSE, ACCEPT_PAUSE)
    }
}

async fn serve_connection(
    socket: TcpStream,
    address: SocketAddr,
    Served { tls, routes, policy, data }: Served,
) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
    socket.set_nodelay(true)?;
    let mut first = [0];
    tokio::time::timeout(HANDSHAKE_TIME, socket.peek(&mut first)).await??;
    // A browser on this host, or at the end of an SSH tunnel, may GET without trusting the cluster's CA.
    if first == *b"G" && address.ip().to_canonical().is_loopback() {
        let gate = Gate { inner: routes, policy, peer: Arc::new(Peer { address, certificate: None }) };
        let mut builder = hyper::server::conn::http1::Builder::new();
        builder.timer(TokioTimer::new()).keep_alive(false);
        return Ok(builder.serve_connection(TokioIo::new(socket), TowerToHyperService::new(gate)).await?);
    }
    let began = Instant::now();
    let handshake = tls.accept(BufReader::with_capacity(crate::SOCKET_BUFFER, socket));
    let mut stream = tokio::time::timeout(HANDSHAKE_TIME, handshake).await??;
    let windows = Windows::after_handshake_of(began.elapsed());
    stream.get_mut().1.set_buffer_limit(Some(crate::TLS_BUFFER));
    if let Some(service) = data
        && stream.get_ref().1.alpn_protocol() == Some(PROTOCOL)
    {
        return Ok(data::serve(stream, &*service).await?);
    }
    let leaf = stream.get_ref().1.peer_certificates().and_then(|chain| chain.first());
    let peer = Arc::new(Peer { address, certificate: leaf.map(|der| Certificate::from_der(der)).transpose()? });
    let mut builder = Builder::new(TokioExecutor::new());
    builder.http1().timer(TokioTimer::new());
    builder
        .http2()
        .timer(TokioTimer::new())
        .initial_stream_window_size(windows.stream)
        .initial_connection_window_size(windows.connection)
        .max_frame_size(crate::HTTP2_FRAME)
        .max_concurrent_streams(limits::STREAMS_PER_CONNECTION)
        .keep_alive_interval(PING_TIME)
        .keep_alive_timeout(PING_TIME);
    builder.serve_connection(TokioIo::new(stream), TowerToHyperService::new(Gate { inner: routes, policy, peer })).await
}

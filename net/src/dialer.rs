//! Opens and keeps TLS channels.

use std::{
    collections::HashMap,
    io,
    sync::Arc,
    time::{Duration, Instant},
};

use drover_proto::{Fault, Result, v1};
use drover_text::quoted;
use drover_trust::Certificate;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use rustls::{client::danger::ServerCertVerifier, pki_types::ServerName};
use tokio::{
    io::{AsyncReadExt, BufReader},
    net::TcpStream,
};
use tokio_rustls::{TlsConnector, client::TlsStream};
use tonic::transport::{Channel, Endpoint};

use crate::{
    Identity, Roots,
    data::{IdleStreams, PROTOCOL},
    tls,
    windows::Windows,
};

/// A coordinator that is this slow to answer a ping counts as frozen, and the next one is tried.
const COORDINATOR_PATIENCE: Duration = Duration::from_millis(2500);
/// An agent may be busy with file bytes.
const AGENT_PATIENCE: Duration = Duration::from_secs(10);
/// How long a server may take to refuse a certificate, besides the way there and back.
const VERDICT_TIME: Duration = Duration::from_millis(500);

/// Channels connect on first use and again after a failure.
#[derive(Clone)]
pub struct Dialer {
    tls: TlsConnector,
    agents: Channels,
    /// It offers a block stream before HTTP/2.
    block_tls: TlsConnector,
    pub(crate) idle_streams: IdleStreams,
}

type Channels = Arc<Mutex<HashMap<v1::Endpoint, Channel>>>;
pub(crate) type Stream = TlsStream<BufReader<TcpStream>>;

pub(crate) struct Connection {
    pub stream: Stream,
    handshake_time: Duration,
}

/// All that it takes to connect to one process.
#[derive(Clone)]
pub(crate) struct Route {
    tls: TlsConnector,
    address: String,
    name: ServerName<'static>,
    patience: Duration,
}

/// Checks that `address` is `host:port`.
pub fn check_address(address: &str) -> Result<()> {
    match address.parse::<http::uri::Authority>() {
        Ok(authority) if authority.port().is_some() && !authority.host().is_empty() && !address.contains('@') => Ok(()),
        _ => Err(Fault::invalid(format!("{} is not an address: write it as host:port", quoted(address)))),
    }
}

impl Dialer {
    pub fn new(roots: &Roots, identity: Option<Arc<Identity>>) -> Result<Self> {
        Self::with_verifier(roots.verifier()?, identity)
    }

    /// For an agent that knows the CA only by the fingerprint in its join token.
    pub fn pinned(ca_fingerprint: [u8; 32]) -> Result<Self> {
        Self::with_verifier(Arc::new(tls::Pinned(ca_fingerprint)), None)
    }

    fn with_verifier(verifier: Arc<dyn ServerCertVerifier>, identity: Option<Arc<Identity>>) -> Result<Self> {
        let config = tls::client(verifier, identity)?;
        let mut for_blocks = config.clone();
        for_blocks.alpn_protocols.insert(0, PROTOCOL.into());
        Ok(Self {
            tls: Arc::new(config).into(),
            agents: Arc::default(),
            block_tls: Arc::new(for_blocks).into(),
            idle_streams: IdleStreams::default(),
        })
    }

    pub fn agent(&self, endpoint: &v1::Endpoint) -> Result<Channel> {
        let mut agents = self.agents.lock();
        if let Some(channel) = agents.get(endpoint) {
            return Ok(channel.clone());
        }
        let channel = self.route(&endpoint.address, &endpoint.tls_name, AGENT_PATIENCE)?.channel()?;
        agents.insert(endpoint.clone(), channel.clone());
        Ok(channel)
    }

    pub(crate) fn block_route(&self, endpoint: &v1::Endpoint) -> Result<Route> {
        Ok(Route { tls: self.block_tls.clone(), ..self.route(&endpoint.address, &endpoint.tls_name, AGENT_PATIENCE)? })
    }

    /// Connects to an agent anew, and disconnects. Returns the agent's certificate if each side accepts the other.
    pub async fn try_handshake(&self, endpoint: &v1::Endpoint) -> io::Result<Certificate> {
        let route = self.route(&endpoint.address, &endpoint.tls_name, AGENT_PATIENCE).map_err(io::Error::other)?;
        let Connection { mut stream, handshake_time } = route.connect().await?;
        // In TLS 1.3 the server checks the client's certificate after the client has finished its handshake, and sends
        // something only if it refuses. So silence means that it has accepted.
        if let Ok(Err(refusal)) = tokio::time::timeout(handshake_time + VERDICT_TIME, stream.read_u8()).await {
            return Err(refusal);
        }
        let leaf = stream.get_ref().1.peer_certificates().and_then(|chain| chain.first());
        let leaf = leaf.ok_or_else(|| io::Error::other("it showed no certificate"))?;
        Certificate::from_der(leaf).map_err(io::Error::other)
    }

    pub fn coordinator(&self, address: &str) -> Result<Channel> {
        self.route(address, drover_trust::COORDINATOR_NAME, COORDINATOR_PATIENCE)?.channel()
    }

    fn route(&self, address: &str, tls_name: &str, patience: Duration) -> Result<Route> {
        check_address(address)?;
        let name = ServerName::try_from(tls_name.to_owned()).map_err(|error| invalid_address(address, error))?;
        Ok(Route { tls: self.tls.clone(), address: address.into(), name, patience })
    }
}

fn invalid_address(address: &str, error: impl std::fmt::Display) -> Fault {
    Fault::invalid(format!("{}: {error}", quoted(address)))
}

impl Route {
    pub async fn connect(&self) -> io::Result<Connection> {
        let connect = async {
            let socket = TcpStream::connect(&self.address).await?;
            socket.set_nodelay(true)?;
            let began = Instant::now();
            let socket = BufReader::with_capacity(crate::SOCKET_BUFFER, socket);
            let mut stream = self.tls.connect(self.name.clone(), socket).await?;
            stream.get_mut().1.set_buffer_limit(Some(crate::TLS_BUFFER));
            Ok(Connection { stream, handshake_time: began.elapsed() })
        };
        let timed_out = |_| io::Error::new(io::ErrorKind::TimedOut, "no answer while connecting");
        tokio::time::timeout(self.patience, connect).await.map_err(timed_out)?
    }

    fn channel(self) -> Result<Channel> {
        let address = &self.address;
        // tonic adds its own TLS for an https URI, so it is told http and the origin carries the real scheme.
        let endpoint = Endpoint::from_shared(format!("http://{address}"))
            .map_err(|error| invalid_address(address, error))?
            .origin(format!("https://{address}").parse().map_err(|error| invalid_address(address, error))?)
            .initial_stream_window_size(Windows::SMALL.stream)
            .initial_connection_window_size(Windows::SMALL.connection)
            .max_frame_size(crate::HTTP2_FRAME)
            .http2_keep_alive_interval(self.patience)
            .keep_alive_timeout(self.patience);
        Ok(endpoint.connect_with_connector_lazy(tower::service_fn(move |_| {
            let route = self.clone();
            async move { route.connect().await.map(|connection| TokioIo::new(connection.stream)) }
        })))
    }
}

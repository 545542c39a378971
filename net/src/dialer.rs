//! Opens and keeps TLS channels.

use std::{
    collections::HashMap,
    io,
    sync::Arc,
    time::{Duration, Instant},
};

use drover_proto::{Fault, Result, TlsFailure, v1};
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

use crate::{Identity, Roots, tls, windows::Windows};

/// A coordinator that is this slow to answer a ping counts as frozen, and the next one is tried.
const COORDINATOR_PATIENCE: Duration = Duration::from_millis(2500);
/// Pings to an agent queue behind file bytes.
const AGENT_PATIENCE: Duration = Duration::from_secs(10);
/// How long a server may take to refuse a certificate, besides the way there and back.
const VERDICT_TIME: Duration = Duration::from_millis(500);

/// Channels connect on first use and again after a failure.
#[derive(Clone)]
pub struct Dialer {
    tls: TlsConnector,
    agents: Channels,
    sources: Channels,
}

type Channels = Arc<Mutex<HashMap<v1::Endpoint, Channel>>>;
type Stream = TlsStream<BufReader<TcpStream>>;

struct Connection {
    stream: Stream,
    handshake_time: Duration,
}

/// All that it takes to connect to one process.
#[derive(Clone)]
struct Route {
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
        Ok(Self {
            tls: Arc::new(tls::client(verifier, identity)?).into(),
            agents: Arc::default(),
            sources: Arc::default(),
        })
    }

    pub fn agent(&self, endpoint: &v1::Endpoint) -> Result<Channel> {
        let mut agents = self.agents.lock();
        if let Some(channel) = agents.get(endpoint) {
            return Ok(channel.clone());
        }
        let channel =
            self.route(&endpoint.address, &endpoint.tls_name, AGENT_PATIENCE)?.channel(Windows::SMALL, None)?;
        agents.insert(endpoint.clone(), channel.clone());
        Ok(channel)
    }

    /// A channel to download on. It connects at once, to learn how wide its windows must be.
    pub(crate) async fn source(&self, endpoint: &v1::Endpoint) -> Result<Channel> {
        if let Some(channel) = self.sources.lock().get(endpoint) {
            return Ok(channel.clone());
        }
        let route = self.route(&endpoint.address, &endpoint.tls_name, AGENT_PATIENCE)?;
        let unreachable = |error: io::Error| match TlsFailure::behind(&error) {
            Some(failure) => Fault::unavailable(format!("TLS: {failure}")),
            None => Fault::unavailable(error.to_string()),
        };
        let Connection { stream, handshake_time } = route.connect().await.map_err(unreachable)?;
        let channel = route.channel(Windows::after_handshake_of(handshake_time), Some(stream))?;
        Ok(self.sources.lock().entry(endpoint.clone()).or_insert(channel).clone())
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
        self.route(address, drover_trust::COORDINATOR_NAME, COORDINATOR_PATIENCE)?.channel(Windows::SMALL, None)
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
    async fn connect(&self) -> io::Result<Connection> {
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

    /// The channel uses `open_stream` as its first connection, if that is given.
    fn channel(self, windows: Windows, mut open_stream: Option<Stream>) -> Result<Channel> {
        let address = &self.address;
        // tonic adds its own TLS for an https URI, so it is told http and the origin carries the real scheme.
        let endpoint = Endpoint::from_shared(format!("http://{address}"))
            .map_err(|error| invalid_address(address, error))?
            .origin(format!("https://{address}").parse().map_err(|error| invalid_address(address, error))?)
            .initial_stream_window_size(windows.stream)
            .initial_connection_window_size(windows.connection)
            .max_frame_size(crate::HTTP2_FRAME)
            .http2_keep_alive_interval(self.patience)
            .keep_alive_timeout(self.patience);
        Ok(endpoint.connect_with_connector_lazy(tower::service_fn(move |_| {
            let open_stream = open_stream.take();
            let route = self.clone();
            async move {
                match open_stream {
                    Some(stream) => Ok(TokioIo::new(stream)),
                    None => route.connect().await.map(|connection| TokioIo::new(connection.stream)),
                }
            }
        })))
    }
}

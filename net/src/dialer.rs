//! Opens and keeps TLS channels.

use std::{collections::HashMap, io, sync::Arc, time::Duration};

use drover_proto::{Fault, Result, text::quoted, v1};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use rustls::{client::danger::ServerCertVerifier, pki_types::ServerName};
use tokio::{io::BufReader, net::TcpStream};
use tokio_rustls::TlsConnector;
use tonic::transport::{Channel, Endpoint};

use crate::{Identity, Roots, tls};

/// A coordinator that is this slow to answer a ping is taken for frozen, and the next one is tried.
const COORDINATOR_PATIENCE: Duration = Duration::from_millis(2500);
/// Pings to an agent queue behind file bytes.
const AGENT_PATIENCE: Duration = Duration::from_secs(10);

/// Channels connect on first use and again after a failure.
#[derive(Clone)]
pub struct Dialer {
    tls: TlsConnector,
    agents: Arc<Mutex<HashMap<v1::Endpoint, Channel>>>,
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
        Ok(Self { tls: Arc::new(tls::client(verifier, identity)?).into(), agents: Arc::default() })
    }

    pub fn agent(&self, endpoint: &v1::Endpoint) -> Result<Channel> {
        let mut agents = self.agents.lock();
        if let Some(channel) = agents.get(endpoint) {
            return Ok(channel.clone());
        }
        let channel = self.channel(&endpoint.address, &endpoint.tls_name, AGENT_PATIENCE)?;
        agents.insert(endpoint.clone(), channel.clone());
        Ok(channel)
    }

    pub fn coordinator(&self, address: &str) -> Result<Channel> {
        self.channel(address, drover_trust::COORDINATOR_NAME, COORDINATOR_PATIENCE)
    }

    fn channel(&self, address: &str, tls_name: &str, patience: Duration) -> Result<Channel> {
        check_address(address)?;
        let wrong = |error: &dyn std::fmt::Display| Fault::invalid(format!("{}: {error}", quoted(address)));
        let name = ServerName::try_from(tls_name.to_owned()).map_err(|error| wrong(&error))?;
        // tonic adds its own TLS for an https URI, so it is told http and the origin carries the real scheme.
        let endpoint = Endpoint::from_shared(format!("http://{address}"))
            .map_err(|error| wrong(&error))?
            .origin(format!("https://{address}").parse().map_err(|error| wrong(&error))?)
            .initial_stream_window_size(crate::STREAM_WINDOW)
            .initial_connection_window_size(crate::CONNECTION_WINDOW)
            .max_frame_size(crate::HTTP2_FRAME)
            .http2_keep_alive_interval(patience)
            .keep_alive_timeout(patience);
        let (tls, address) = (self.tls.clone(), address.to_owned());
        Ok(endpoint.connect_with_connector_lazy(tower::service_fn(move |_| {
            let (tls, address, name) = (tls.clone(), address.clone(), name.clone());
            let connect = async move {
                let socket = TcpStream::connect(address).await?;
                socket.set_nodelay(true)?;
                tls.connect(name, BufReader::with_capacity(crate::SOCKET_BUFFER, socket)).await.map(TokioIo::new)
            };
            async move {
                let late = |_| io::Error::new(io::ErrorKind::TimedOut, "no answer while connecting");
                tokio::time::timeout(patience, connect).await.map_err(late)?
            }
        })))
    }
}

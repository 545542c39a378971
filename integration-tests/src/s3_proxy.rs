//! An HTTP proxy on loopback, in front of an S3 server, that gives the answers which the server itself never gives.
//!
//! A request is passed on with its own `Host` header, so its signature stays good.

use std::{collections::BTreeMap, io, sync::Arc};

use bytes::Bytes;
use futures::{StreamExt, stream};
use http::{HeaderMap, Method, StatusCode, Uri, header};
use http_body_util::{BodyExt, Full, StreamBody, combinators::UnsyncBoxBody};
use hyper::body::{Frame, Incoming};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpStream},
    task::{JoinHandle, JoinSet},
};
use tokio_rustls::{TlsAcceptor, rustls};

use crate::s3::{BUCKET, S3};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operation {
    Head,
    Get,
    Put,
    Delete,
    DeleteMany,
    List,
    ListVersions,
    ListUploads,
    CreateUpload,
    PutPart,
    CompleteUpload,
    AbortUpload,
}

/// A request. A rule may change its headers before it is passed on.
#[derive(Clone)]
pub struct Call {
    pub operation: Operation,
    /// Decoded, and empty for a request about the whole bucket.
    pub key: String,
    pub query: BTreeMap<String, String>,
    pub method: Method,
    pub uri: Uri,
    pub headers: HeaderMap,
    pub body: Bytes,
}

pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
}

/// What the proxy does with one request.
pub enum Action {
    Pass,
    /// Answers in the place of the server, which never sees the request.
    Answer(Reply),
    /// Changes the server's answer.
    Edit(Box<dyn FnOnce(&mut Reply) + Send>),
    /// Closes the connection, and the server never sees the request.
    Cut,
    /// Closes the connection after the server has acted.
    LoseAnswer,
    /// Closes the connection half way through the body of the server's answer.
    CutBody,
}

type Rule = Arc<dyn Fn(&mut Call) -> Action + Send + Sync>;
type Body = UnsyncBoxBody<Bytes, io::Error>;

struct Shared {
    server: String,
    rule: Mutex<Rule>,
    /// Without their bodies.
    calls: Mutex<Vec<Call>>,
}

pub struct S3Proxy {
    endpoint: String,
    shared: Arc<Shared>,
    accepting: JoinHandle<()>,
}

impl Call {
    fn new(parts: http::request::Parts, body: Bytes) -> Self {
        let pairs = url::form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes());
        let query: BTreeMap<String, String> = pairs.into_owned().collect();
        let path = parts.uri.path().splitn(3, '/').nth(2).unwrap_or_default();
        let key = percent_decode_str(path).decode_utf8_lossy().into_owned();
        let operation = match parts.method {
            Method::HEAD => Operation::Head,
            Method::PUT if query.contains_key("uploadId") => Operation::PutPart,
            Method::PUT => Operation::Put,
            Method::DELETE if query.contains_key("uploadId") => Operation::AbortUpload,
            Method::DELETE => Operation::Delete,
            Method::POST if query.contains_key("delete") => Operation::DeleteMany,
            Method::POST if query.contains_key("uploads") => Operation::CreateUpload,
            Method::POST => Operation::CompleteUpload,
            _ if query.contains_key("uploads") => Operation::ListUploads,
            _ if query.contains_key("versions") => Operation::ListVersions,
            _ if key.is_empty() => Operation::List,
            _ => Operation::Get,
        };
        Self { operation, key, query, method: parts.method, uri: parts.uri, headers: parts.headers, body }
    }

    /// Whether it is this operation, on a key that has `text` in it.
    pub fn is(&self, operation: Operation, text: &str) -> bool {
        self.operation == operation && self.key.contains(text)
    }

    /// Empty if there is none.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }
}

impl Reply {
    pub fn new(status: u16, body: impl Into<Bytes>) -> Self {
        Self { status: StatusCode::from_u16(status).unwrap(), headers: HeaderMap::new(), body: body.into() }
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }
}

impl Action {
    /// An error in the form that S3 gives.
    pub fn error(status: u16, code: &str) -> Self {
        Self::Answer(Reply::new(status, format!("<Error><Code>{code}</Code><Message>from the proxy</Message></Error>")))
    }

    pub fn edit(edit: impl FnOnce(&mut Reply) + Send + 'static) -> Self {
        Self::Edit(Box::new(edit))
    }
}

impl S3Proxy {
    pub fn start(s3: &S3) -> Self {
        Self::listen(s3, None)
    }

    /// A proxy that speaks HTTPS, and in PEM the certificate of the CA that was made for it alone.
    pub fn start_with_private_ca(s3: &S3) -> (Self, String) {
        let mut ca = rcgen::CertificateParams::default();
        ca.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
        ca.distinguished_name.push(rcgen::DnType::CommonName, "a private CA");
        let ca = rcgen::CertifiedIssuer::self_signed(ca, rcgen::KeyPair::generate().unwrap()).unwrap();
        (Self::listen(s3, Some(&ca)), ca.pem())
    }

    fn listen(s3: &S3, ca: Option<&rcgen::Issuer<'_, rcgen::KeyPair>>) -> Self {
        let host = crate::loopback();
        let tls = ca.map(|ca| acceptor(ca, &host));
        let listener = crate::block_on(TcpListener::bind((host, 0))).unwrap();
        let scheme = if tls.is_some() { "https" } else { "http" };
        let endpoint = format!("{scheme}://{}", listener.local_addr().unwrap());
        let shared = Arc::new(Shared {
            server: s3.proxy.address.to_string(),
            rule: Mutex::new(Arc::new(|_| Action::Pass)),
            calls: Mutex::default(),
        });
        let accepting = crate::runtime().spawn(accept(listener, tls, shared.clone()));
        Self { endpoint, shared, accepting }
    }

    pub fn endpoint(&self) -> String {
        self.endpoint.clone()
    }

    /// The flags of `location add`.
    pub fn flags(&self) -> String {
        format!("--s3 s3://{BUCKET}/top --endpoint {}", self.endpoint)
    }

    /// Decides about every request from now on, in the place of the rule before. A rule may block.
    pub fn set_rule(&self, rule: impl Fn(&mut Call) -> Action + Send + Sync + 'static) {
        *self.shared.rule.lock() = Arc::new(rule);
    }

    /// Passes everything on.
    pub fn behave(&self) {
        self.set_rule(|_| Action::Pass);
    }

    /// Spoils a quarter of all requests, in five ways that a client must outlast. The seed gives their order.
    pub fn misbehave(&self, seed: u64) {
        let random = Mutex::new(StdRng::seed_from_u64(seed));
        self.set_rule(move |_| match random.lock().random_range(0..20) {
            0 => Action::error(500, "InternalError"),
            1 => Action::error(503, "SlowDown"),
            2 => Action::Cut,
            3 => Action::LoseAnswer,
            4 => Action::CutBody,
            _ => Action::Pass,
        });
    }

    /// How many of the requests so far were `wanted`. Their bodies are not kept.
    pub fn count(&self, wanted: impl Fn(&Call) -> bool) -> usize {
        self.shared.calls.lock().iter().filter(|call| wanted(call)).count()
    }
}

impl Drop for S3Proxy {
    fn drop(&mut self) {
        self.accepting.abort();
    }
}

fn acceptor(ca: &rcgen::Issuer<'_, rcgen::KeyPair>, host: &str) -> TlsAcceptor {
    drover_net::install_default_provider();
    let key = rcgen::KeyPair::generate().unwrap();
    let certificate = rcgen::CertificateParams::new([host.to_owned()]).unwrap().signed_by(&key, ca).unwrap();
    let provider = rustls::crypto::CryptoProvider::get_default().unwrap().clone();
    let config = rustls::ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![certificate.der().clone()], key.serialize_der().try_into().unwrap());
    Arc::new(config.unwrap()).into()
}

async fn accept(listener: TcpListener, tls: Option<TlsAcceptor>, shared: Arc<Shared>) {
    let mut connections = JoinSet::new();
    while let Ok((stream, _)) = listener.accept().await {
        while connections.try_join_next().is_some() {}
        let tls = tls.clone();
        let shared = shared.clone();
        connections.spawn(async move {
            stream.set_nodelay(true)?;
            match tls {
                Some(tls) => serve(tls.accept(stream).await?, shared).await,
                None => serve(stream, shared).await,
            }
        });
    }
}

async fn serve(stream: impl AsyncRead + AsyncWrite + Unpin, shared: Arc<Shared>) -> io::Result<()> {
    // As on a real network, a request that has been sent reaches the server even if its sender hangs up.
    let service = hyper::service::service_fn(|request| {
        let answering = tokio::spawn(answer(shared.clone(), request));
        async { answering.await? }
    });
    let connection = hyper::server::conn::http1::Builder::new().serve_connection(TokioIo::new(stream), service);
    connection.await.map_err(io::Error::other)
}

/// An error closes the connection.
async fn answer(shared: Arc<Shared>, request: http::Request<Incoming>) -> io::Result<http::Response<Body>> {
    let (parts, body) = request.into_parts();
    let mut call = Call::new(parts, body.collect().await.map_err(io::Error::other)?.to_bytes());
    shared.calls.lock().push(Call { body: Bytes::new(), ..call.clone() });
    let rule = shared.rule.lock().clone();
    let (action, call) = tokio::task::spawn_blocking(move || (rule(&mut call), call)).await?;
    let is_head = call.method == Method::HEAD;
    let cuts_body = matches!(action, Action::CutBody);
    let mut reply = match action {
        Action::Answer(reply) => reply,
        Action::Cut => return Err(io::ErrorKind::ConnectionAborted.into()),
        Action::Pass | Action::CutBody => forward(&shared.server, call).await?,
        Action::LoseAnswer => {
            forward(&shared.server, call).await?;
            return Err(io::ErrorKind::ConnectionAborted.into());
        }
        Action::Edit(edit) => {
            let mut reply = forward(&shared.server, call).await?;
            edit(&mut reply);
            reply
        }
    };
    reply.headers.remove(header::CONNECTION);
    reply.headers.remove(header::TRANSFER_ENCODING);
    if !is_head {
        reply.headers.insert(header::CONTENT_LENGTH, reply.body.len().into());
    }
    let body = if cuts_body && !reply.body.is_empty() {
        first_half(reply.body)
    } else {
        Full::new(reply.body).map_err(io::Error::other).boxed_unsync()
    };
    let mut response = http::Response::new(body);
    *response.status_mut() = reply.status;
    *response.headers_mut() = reply.headers;
    Ok(response)
}

fn first_half(body: Bytes) -> Body {
    let half = stream::iter([Ok(Frame::data(body.slice(..body.len() / 2)))]);
    let cut = stream::once(async {
        // This lets the connection send what it has.
        tokio::task::yield_now().await;
        Err(io::ErrorKind::ConnectionAborted.into())
    });
    StreamBody::new(half.chain(cut)).boxed_unsync()
}

async fn forward(server: &str, call: Call) -> io::Result<Reply> {
    let stream = TcpStream::connect(server).await?;
    stream.set_nodelay(true)?;
    let mut request = http::Request::new(Full::new(call.body));
    *request.method_mut() = call.method;
    *request.uri_mut() = call.uri;
    *request.headers_mut() = call.headers;
    let exchange = async {
        let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        let (parts, body) = sender.send_request(request).await?.into_parts();
        let body = body.collect().await?.to_bytes();
        Ok::<_, hyper::Error>(Reply { status: parts.status, headers: parts.headers, body })
    };
    exchange.await.map_err(io::Error::other)
}

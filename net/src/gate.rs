//! The one tower layer that every request passes before it reaches a service.

use std::{
    convert::Infallible,
    net::SocketAddr,
    sync::Arc,
    task::{Context, Poll},
};

use async_trait::async_trait;
use drover_proto::{Fault, Result};
use drover_trust::Certificate;
use futures::future::BoxFuture;
use http::{HeaderMap, Request, Response, request::Parts};
use tonic::{Code, Status, body::Body};
use tower::{Service, ServiceExt};

/// The other end of a connection. Handlers find it in the request's extensions, in an `Arc`.
pub struct Peer {
    pub address: SocketAddr,
    /// Present only if the cluster's CA vouches for it.
    pub certificate: Option<Certificate>,
}

/// Decides who may call what.
#[async_trait]
pub trait Policy: Send + Sync + 'static {
    /// Refuses the request, or lets it in, with whatever handlers need to know of the caller in its extensions.
    /// A path that the policy does not list must be refused.
    async fn admit(&self, request: &mut Parts, peer: &Peer) -> Result<()>;
}

/// The token in an `authorization: Bearer` header.
pub fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(http::header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(token)
}

#[derive(Clone)]
pub(crate) struct Gate<S> {
    pub inner: S,
    pub policy: Arc<dyn Policy>,
    pub peer: Arc<Peer>,
}

impl<S, B> Service<Request<B>> for Gate<S>
where
    S: Service<Request<B>, Response = Response<Body>, Error = Infallible> + Clone + Send + 'static,
    S::Future: Send,
    B: Send + 'static,
{
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response<Body>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let Self { inner, policy, peer } = self.clone();
        Box::pin(async move {
            let (mut parts, body) = request.into_parts();
            // Only the path of a gRPC method has a dot in it.
            let is_grpc_path = parts.uri.path().contains('.');
            let admitted = if is_grpc_path && parts.method != http::Method::POST {
                Err(Fault::denied("a gRPC method is called with POST, over TLS"))
            } else {
                policy.admit(&mut parts, &peer).await
            };
            if let Err(fault) = admitted {
                if !fault.is_transient() {
                    tracing::info!(path = ?parts.uri.path(), peer = %peer.address, "refused: {fault}");
                }
                let content_type = parts.headers.get("content-type");
                let is_grpc = content_type.is_some_and(|value| value.as_bytes().starts_with(b"application/grpc"));
                return Ok(if is_grpc { Status::from(fault).into_http() } else { plain_refusal(fault) });
            }
            parts.extensions.insert(peer);
            inner.oneshot(Request::from_parts(parts, body)).await
        })
    }
}

fn plain_refusal(fault: Fault) -> Response<Body> {
    let mut response = Response::new(Body::new(format!("{fault}\n")));
    *response.status_mut() = match fault.code {
        Code::Unauthenticated => http::StatusCode::UNAUTHORIZED,
        Code::Unavailable => http::StatusCode::SERVICE_UNAVAILABLE,
        _ => http::StatusCode::FORBIDDEN,
    };
    response.headers_mut().insert("content-type", http::HeaderValue::from_static("text/plain; charset=utf-8"));
    response
}

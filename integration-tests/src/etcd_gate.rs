//! A gRPC proxy before a real etcd, which refuses to compact as newer versions do for every user but root.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use tokio::task::JoinHandle;
use tonic::{
    Status,
    body::Body,
    transport::{Endpoint, Server, server::TcpIncoming},
};
use tower::ServiceExt;

pub struct EtcdGate {
    pub url: String,
    may_compact: Arc<AtomicBool>,
    serving: JoinHandle<()>,
}

impl EtcdGate {
    pub fn start(etcd_url: &str) -> Self {
        let _runtime = crate::runtime().enter();
        let incoming = TcpIncoming::bind(format!("{}:0", crate::loopback()).parse().unwrap()).unwrap();
        let url = format!("http://{}", incoming.local_addr().unwrap());
        let etcd = Endpoint::from_shared(etcd_url.to_owned()).unwrap().connect_lazy();
        let may_compact = Arc::new(AtomicBool::new(false));
        let allowed = may_compact.clone();
        let forward = tower::service_fn(move |request: http::Request<Body>| {
            let is_refused = request.uri().path() == "/etcdserverpb.KV/Compact" && !allowed.load(SeqCst);
            let etcd = etcd.clone();
            async move {
                if is_refused {
                    return Ok(Status::permission_denied("etcdserver: permission denied").into_http());
                }
                etcd.oneshot(request).await
            }
        });
        let serve = Server::builder().serve_with_incoming(forward, incoming.with_nodelay(Some(true)));
        Self { url, may_compact, serving: tokio::spawn(async { serve.await.unwrap() }) }
    }

    pub fn allow_compaction(&self) {
        self.may_compact.store(true, SeqCst);
    }
}

impl Drop for EtcdGate {
    fn drop(&mut self) {
        self.serving.abort();
    }
}

//! Calls whichever coordinator leads.

use std::{
    error::Error as _,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use drover_background::Backoff;
use drover_proto::{Fault, REQUEST_ID, Result, TlsFailure};
use tokio::time::Instant;
use tonic::{
    Request, Response, Status,
    metadata::{AsciiMetadataValue, MetadataMap},
    transport::Channel,
};

use crate::{Dialer, Outage};

/// One attempt at a call: where to send it, and the request with its credentials.
pub struct Call<T> {
    pub channel: Channel,
    pub request: Request<T>,
}

struct Coordinator {
    address: String,
    channel: Channel,
}

/// A cluster's coordinators. Clones share their connections, and what they have learnt of who leads.
#[derive(Clone)]
pub struct Coordinators {
    all: Arc<[Coordinator]>,
    /// The position in `all` of the one to try first.
    leader: Arc<AtomicUsize>,
    credentials: MetadataMap,
    patience: Duration,
    outage: Outage,
}

impl Coordinators {
    /// A call goes round `addresses` until one answers, for as long as `patience`.
    pub fn new(dialer: &Dialer, addresses: &[String], token: Option<&str>, patience: Duration) -> Result<Self> {
        if addresses.is_empty() {
            return Err(Fault::invalid("no coordinator address is set"));
        }
        let mut credentials = MetadataMap::new();
        if let Some(token) = token {
            let mut value = AsciiMetadataValue::try_from(format!("Bearer {}", token.trim()))
                .map_err(|_| Fault::unauthenticated("the token has characters that no token has"))?;
            value.set_sensitive(true);
            credentials.insert("authorization", value);
        }
        let mut all = Vec::new();
        for address in addresses {
            all.push(Coordinator { address: address.clone(), channel: dialer.coordinator(address)? });
        }
        Ok(Self { all: all.into(), leader: Arc::default(), credentials, patience, outage: Outage::default() })
    }

    /// Why calls are being repeated.
    pub fn outage(&self) -> &Outage {
        &self.outage
    }

    /// Sends `message` through `send`, again after each transient failure, always under one request id.
    pub async fn call<T: Clone, R, F>(&self, message: T, send: impl Fn(Call<T>) -> F) -> Result<R>
    where
        F: Future<Output = Result<Response<R>, Status>>,
    {
        let mut metadata = self.credentials.clone();
        if let Ok(id) = uuid::Uuid::new_v4().simple().to_string().parse() {
            metadata.insert(REQUEST_ID, id);
        }
        let mut backoff = Backoff::default();
        let mut deadline = None;
        loop {
            let first = self.leader.load(Ordering::Relaxed);
            let mut causes = Vec::new();
            let mut tls_failures = Vec::new();
            for index in (first..self.all.len()).chain(0..first) {
                let Coordinator { address, channel } = &self.all[index];
                let request = Request::from_parts(metadata.clone(), Default::default(), message.clone());
                let status = match send(Call { channel: channel.clone(), request }).await {
                    Ok(response) => {
                        self.leader.store(index, Ordering::Relaxed);
                        return Ok(response.into_inner());
                    }
                    Err(status) => status,
                };
                let tls_failure = status.source().and_then(TlsFailure::behind);
                let fault = Fault::from(status);
                // After a TLS failure the next address is tried, since this one may now belong to someone else.
                if !fault.is_transient() && tls_failure.is_none() {
                    return Err(fault);
                }
                tls_failures.extend(tls_failure);
                causes.push(format!("{address}: {fault}"));
                self.leader.store((index + 1) % self.all.len(), Ordering::Relaxed);
            }
            let causes = causes.join("; ");
            if tls_failures.len() == self.all.len() {
                if tls_failures.iter().any(TlsFailure::is_about_dates) {
                    return Err(Fault::unavailable(causes));
                }
                return Err(Fault::unauthenticated(format!("{causes}; are these another cluster's credentials?")));
            }
            let fault = Fault::unavailable(format!("no coordinator took the request ({causes})"));
            if Instant::now() >= *deadline.get_or_insert_with(|| Instant::now() + self.patience) {
                return Err(fault);
            }
            self.outage.note(fault);
            backoff.pause().await;
        }
    }
}

/// Calls a method of a coordinator's service: `call!(coordinators, FilesClient, stat, request)`.
#[macro_export]
macro_rules! call {
    ($coordinators:expr, $client:ident, $method:ident, $message:expr) => {
        $coordinators.call($message, |call| async move {
            $crate::sized!($client::new(call.channel)).$method(call.request).await
        })
    };
}

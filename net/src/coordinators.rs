//! Calls whichever coordinator leads.

use std::{
    error::Error as _,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use drover_proto::{Fault, REQUEST_ID, Result, TlsFailure};
use tokio::time::Instant;
use tonic::{
    Request, Response, Status,
    metadata::{AsciiMetadataValue, MetadataMap},
    transport::Channel,
};

use crate::{Dialer, Outage};
use drover_background::Backoff;

/// One attempt at a call: where to send it, and the request with its credentials.
pub struct Call<T> {
    pub channel: Channel,
    pub request: Request<T>,
}

#[derive(Clone)]
pub struct Coordinators {
    channels: Arc<[(String, Channel)]>,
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
        let channels = addresses.iter().map(|address| Ok((address.clone(), dialer.coordinator(address)?)));
        let mut credentials = MetadataMap::new();
        if let Some(token) = token {
            let mut value = AsciiMetadataValue::try_from(format!("Bearer {}", token.trim()))
                .map_err(|_| Fault::unauthenticated("the token has characters that no token has"))?;
            value.set_sensitive(true);
            credentials.insert("authorization", value);
        }
        Ok(Self {
            channels: channels.collect::<Result<_>>()?,
            leader: Arc::default(),
            credentials,
            patience,
            outage: Outage::default(),
        })
    }

    /// Why calls are being repeated.
    pub fn outage(&self) -> &Outage {
        &self.outage
    }

    /// Sends `message` through `send`, again after each passing failure, always under one request id.
    pub async fn call<T: Clone, R, F>(&self, message: T, send: impl Fn(Call<T>) -> F) -> Result<R>
    where
        F: Future<Output = Result<Response<R>, Status>>,
    {
        let mut metadata = self.credentials.clone();
        if let Ok(id) = uuid::Uuid::new_v4().simple().to_string().parse() {
            metadata.insert(REQUEST_ID, id);
        }
        let (mut backoff, mut deadline) = (Backoff::default(), None);
        loop {
            let first = self.leader.load(Ordering::Relaxed);
            let mut causes = Vec::new();
            let mut tls_failures = Vec::new();
            for at in (first..self.channels.len()).chain(0..first) {
                let (address, channel) = &self.channels[at];
                let request = Request::from_parts(metadata.clone(), Default::default(), message.clone());
                let status = match send(Call { channel: channel.clone(), request }).await {
                    Ok(response) => {
                        self.leader.store(at, Ordering::Relaxed);
                        return Ok(response.into_inner());
                    }
                    Err(status) => status,
                };
                let tls_failure = status.source().and_then(TlsFailure::behind);
                let fault = Fault::from(status);
                // An address that now belongs to someone else does not speak for the cluster.
                if !fault.is_transient() && tls_failure.is_none() {
                    return Err(fault);
                }
                tls_failures.extend(tls_failure);
                causes.push(format!("{address}: {fault}"));
                self.leader.store((at + 1) % self.channels.len(), Ordering::Relaxed);
            }
            let causes = causes.join("; ");
            if tls_failures.len() == self.channels.len() {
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

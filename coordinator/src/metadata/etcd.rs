//! Metadata in etcd.
//!
//! etcd-client spreads calls over all members, dead ones too. A lease cannot afford that, so there is a client for
//! each member, and calls stay with one until it fails.

use std::{
    path::Path,
    sync::atomic::{AtomicUsize, Ordering},
    time::Duration,
};

use async_trait::async_trait;
use bytes::Bytes;
use drover_proto::{Fault, Result};
use drover_trust::files;
use etcd_client::{
    Certificate, Client, Compare, CompareOp, ConnectOptions, Error, GetOptions, Identity, PutOptions, TlsOptions, Txn,
    TxnOp, WatchOptions,
};
use tokio::sync::OnceCell;
use tonic::Code;

use super::{Change, Guard, Lease, Metadata};
use crate::Settings;

/// Short enough that a lease outlives one frozen member.
const LEASE_CALL_TIME: Duration = Duration::from_millis(1500);
const CALL_TIME: Duration = Duration::from_secs(5);
const PAGE_KEYS: i64 = 250;

pub struct Etcd {
    members: Vec<(String, OnceCell<Client>)>,
    current: AtomicUsize,
    options: ConnectOptions,
    prefix: Vec<u8>,
    compact: bool,
}

fn fault(error: Error) -> Fault {
    let Error::GRpcStatus(status) = error else { return Fault::unavailable(error.to_string()) };
    if status.message().contains("database space exceeded") {
        return Fault::full(
            "etcd is out of space (NOSPACE): run `etcdctl defrag --cluster`, or raise its --quota-backend-bytes, \
             then run `etcdctl alarm disarm`",
        );
    }
    match Fault::from(status) {
        // etcd answers a wrong password with INVALID_ARGUMENT.
        fault if matches!(fault.code, Code::InvalidArgument | Code::PermissionDenied | Code::Unauthenticated) => fault,
        fault => Fault::unavailable(fault.message),
    }
}

impl Etcd {
    pub fn new(endpoints: &[String], settings: &Settings) -> Result<Self> {
        let mut options = ConnectOptions::new().with_connect_timeout(LEASE_CALL_TIME).with_require_leader(true);
        if !settings.etcd_user.is_empty() {
            options = options.with_user(&settings.etcd_user, &settings.etcd_password.0).with_auto_token_refresh(true);
        }
        let read = |path: &String| files::read(Path::new(path));
        if !settings.etcd_ca.is_empty() {
            let mut tls = TlsOptions::new().ca_certificate(Certificate::from_pem(read(&settings.etcd_ca)?));
            if !settings.etcd_cert.is_empty() {
                tls = tls.identity(Identity::from_pem(read(&settings.etcd_cert)?, read(&settings.etcd_key)?));
            }
            options = options.with_tls(tls);
        } else if endpoints.iter().any(|endpoint| endpoint.starts_with("https://")) {
            return Err(Fault::invalid("etcd is at an https address, so set etcd.ca to the file with its CA"));
        }
        if endpoints.iter().any(|endpoint| endpoint.contains('@')) {
            return Err(Fault::invalid("an etcd address cannot hold a user; set etcd.user and etcd.password"));
        }
        Ok(Self {
            members: endpoints.iter().map(|endpoint| (endpoint.clone(), OnceCell::new())).collect(),
            current: AtomicUsize::new(0),
            options,
            prefix: settings.etcd_prefix.clone().into(),
            compact: settings.etcd_compact,
        })
    }

    fn key(&self, key: &[u8]) -> Vec<u8> {
        [&self.prefix, key].concat()
    }

    /// Tries the current member once, and after a failure makes the next one current.
    async fn call<T, F>(&self, limit: Duration, call: impl FnOnce(Client) -> F) -> Result<T>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let at = self.current.load(Ordering::Relaxed);
        let (endpoint, client) = &self.members[at];
        // Logging in hashes the password slowly on purpose, so connecting has its own time.
        let connect = client.get_or_try_init(|| Client::connect([endpoint], Some(self.options.clone())));
        let late = |_| Fault::unavailable("no answer in time");
        let attempt = async {
            let client = tokio::time::timeout(CALL_TIME, connect).await.map_err(late)?.map_err(fault)?;
            tokio::time::timeout(limit, call(client.clone())).await.map_err(late)?.map_err(fault)
        };
        attempt.await.map_err(|fault| {
            let next = (at + 1) % self.members.len();
            let _ = self.current.compare_exchange(at, next, Ordering::Relaxed, Ordering::Relaxed);
            fault.about(format_args!("etcd at {endpoint}"))
        })
    }
}

#[async_trait]
impl Metadata for Etcd {
    async fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        let key = self.key(key);
        let mut response = self.call(LEASE_CALL_TIME, |mut client| async move { client.get(key, None).await }).await?;
        Ok(response.take_kvs().pop().map(|pair| pair.into_key_value().1.into()))
    }

    async fn scan(&self, prefix: &[u8]) -> Result<Vec<(Bytes, Bytes)>> {
        let mut from = self.key(prefix);
        // No key of Drover's has this byte after a prefix that it scans: those go on in ASCII.
        let end = [&from[..], b"\xff"].concat();
        let (mut pairs, mut revision) = (Vec::new(), 0);
        loop {
            let options = GetOptions::new().with_range(end.clone()).with_limit(PAGE_KEYS).with_revision(revision);
            let start = from.clone();
            let get = |client: Client| async move {
                client.kv_client().max_decoding_message_size(usize::MAX).get(start, Some(options)).await
            };
            let mut page = self.call(CALL_TIME * 4, get).await?;
            if revision == 0 {
                revision = page.header().map_or(0, |header| header.revision());
            }
            for pair in page.take_kvs() {
                let (key, value) = pair.into_key_value();
                from = [&key[..], b"\0"].concat();
                pairs.push((Bytes::from(key).slice(self.prefix.len()..), value.into()));
            }
            if !page.more() {
                return Ok(pairs);
            }
        }
    }

    async fn commit(&self, guards: &[Guard<'_>], changes: &[Change]) -> Result<bool> {
        super::check_limits(changes)?;
        let compares = guards.iter().map(|(key, value)| match value {
            Some(value) => Compare::value(self.key(key), CompareOp::Equal, *value),
            None => Compare::version(self.key(key), CompareOp::Equal, 0),
        });
        let operations = changes.iter().map(|change| match &change.value {
            Some(value) => TxnOp::put(self.key(&change.key), value.to_vec(), None),
            None => TxnOp::delete(self.key(&change.key), None),
        });
        let txn = Txn::new().when(compares.collect::<Vec<_>>()).and_then(operations.collect::<Vec<_>>());
        Ok(self.call(CALL_TIME, |mut client| async move { client.txn(txn).await }).await?.succeeded())
    }

    async fn acquire(&self, key: &[u8], value: &[u8], lifetime: Duration) -> Result<Option<Lease>> {
        // A grant is a write, which a standby must not make each time it looks.
        if self.get(key).await?.is_some() {
            return Ok(None);
        }
        let key = self.key(key);
        self.call(CALL_TIME, |mut client| async move {
            let lease = client.lease_grant(lifetime.as_secs_f64().ceil() as i64, None).await?.id();
            let put = TxnOp::put(key.clone(), value, Some(PutOptions::new().with_lease(lease)));
            let txn = Txn::new().when([Compare::version(key, CompareOp::Equal, 0)]).and_then([put]);
            Ok(client.txn(txn).await?.succeeded().then_some(Lease(lease)))
        })
        .await
    }

    async fn renew(&self, lease: Lease) -> Result<bool> {
        // Opening the stream renews the lease once, and fails if it has ended.
        self.call(LEASE_CALL_TIME, |mut client| async move {
            match client.lease_keep_alive(lease.0).await {
                Err(Error::LeaseKeepAliveError(why)) if why.contains("not found") => Ok(false),
                other => other.map(|_| true),
            }
        })
        .await
    }

    async fn release(&self, lease: Lease) -> Result<()> {
        self.call(LEASE_CALL_TIME, |mut client| async move { client.lease_revoke(lease.0).await.map(drop) }).await
    }

    async fn wait_until_absent(&self, key: &[u8]) {
        let key = self.key(key);
        let watch = self.call(CALL_TIME, |mut client| async move {
            let wait = async {
                let seen = client.get(key.clone(), None).await?;
                let next = seen.header().map_or(0, |header| header.revision()) + 1;
                if !seen.kvs().is_empty() {
                    let mut stream = client.watch(key, Some(WatchOptions::new().with_start_revision(next))).await?;
                    while stream.message().await?.is_some_and(|news| news.events().is_empty() && !news.canceled()) {}
                }
                Ok(())
            };
            // A watch can go quiet on a frozen member, or be cancelled by compaction. Looking again cures both.
            tokio::time::timeout(Duration::from_secs(1), wait).await.unwrap_or(Ok(()))
        });
        if watch.await.is_err() {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }

    async fn compact(&self) -> Result<()> {
        if !self.compact {
            return Ok(());
        }
        let key = self.key(b"");
        self.call(CALL_TIME, |mut client| async move {
            let revision = client.get(key, None).await?.header().map_or(0, |header| header.revision());
            match client.compact(revision, None).await {
                Err(Error::GRpcStatus(status)) if status.message().contains("has been compacted") => Ok(()),
                other => other.map(drop),
            }
        })
        .await
    }
}

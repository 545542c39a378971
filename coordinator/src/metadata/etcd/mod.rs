//! Metadata in etcd.
//!
//! etcd-client spreads calls over all members, dead ones too. A lease cannot afford that, so there is a client for
//! each member, and calls stay with one until it fails.

mod failure;
mod member;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering},
    },
    time::Duration,
};

use async_trait::async_trait;
use bytes::Bytes;
use drover_proto::{Fault, Result};
use etcd_client::{Client, Compare, CompareOp, Error, GetOptions, PutOptions, Txn, TxnOp, WatchOptions};
use failure::{Failure, no_space_advice};
use member::Member;
use tonic::Code;

use super::{Change, FailingMember, Fetch, Guard, LeaseId, Metadata, PAGE_KEYS, Page, Survey, layout::HEAD_KEY};
use crate::settings::Settings;

/// Short enough that a lease outlives one frozen member.
const LEASE_CALL_TIME: Duration = Duration::from_millis(1500);
const CALL_TIME: Duration = Duration::from_secs(5);
const SCAN_KEYS: i64 = 250;

pub struct Etcd {
    members: Vec<Member>,
    current: AtomicUsize,
    settings: Arc<Settings>,
    /// Once a member has answered, the settings are right, and every failure is waited out.
    has_answered: AtomicBool,
    /// Newer versions of etcd tell their status only to root.
    may_ask_status: AtomicBool,
}

impl Etcd {
    pub fn new(endpoints: &[String], settings: &Settings) -> Result<Self> {
        member::connect_options(settings)?;
        if settings.etcd_ca.is_empty() && endpoints.iter().any(|endpoint| endpoint.starts_with("https://")) {
            return Err(Fault::invalid("etcd is at an https address, so set etcd.ca to the file with its CA"));
        }
        if endpoints.iter().any(|endpoint| endpoint.contains('@')) {
            return Err(Fault::invalid("an etcd address cannot hold a user; set etcd.user and etcd.password"));
        }
        let settings = Arc::new(settings.clone());
        Ok(Self {
            members: endpoints.iter().map(|endpoint| Member::new(endpoint, settings.clone())).collect(),
            current: AtomicUsize::new(0),
            settings,
            has_answered: AtomicBool::new(false),
            may_ask_status: AtomicBool::new(true),
        })
    }

    fn key(&self, key: &[u8]) -> Vec<u8> {
        [self.settings.etcd_prefix.as_bytes(), key].concat()
    }

    /// Tries the current member, and after a failure makes the next one current.
    async fn call<T, F>(&self, limit: Duration, call: impl Fn(Client) -> F) -> Result<T>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let at = self.current.load(Ordering::Relaxed);
        let member = &self.members[at];
        match member.call(limit, call).await {
            Ok(answer) => {
                self.has_answered.store(true, Ordering::Relaxed);
                Ok(answer)
            }
            Err(failure) => {
                let next = (at + 1) % self.members.len();
                let _ = self.current.compare_exchange(at, next, Ordering::Relaxed, Ordering::Relaxed);
                Err(self.fault(member, failure).await.about(format_args!("etcd at {}", member.url)))
            }
        }
    }

    /// Only settings that no member has ever accepted, and that every member refuses, give a fault that ends a
    /// coordinator.
    async fn fault(&self, member: &Member, failure: Failure) -> Fault {
        let all_refuse = self.members.iter().all(|member| member.wrong_settings().is_some());
        match failure {
            Failure::NoSpace => Fault::full(no_space_advice(self.revision(member).await.ok())),
            Failure::Refused(fault) | Failure::Unusable(fault)
                if all_refuse && !self.has_answered.load(Ordering::Relaxed) =>
            {
                fault
            }
            // Repeating a commit would hold up every caller in silence, so the term ends, and they hear why.
            Failure::Refused(fault) => Fault::aborted(fault.message),
            other => Fault::unavailable(other.to_string()),
        }
    }

    async fn revision(&self, member: &Member) -> Result<i64, Failure> {
        let key = &self.key(HEAD_KEY);
        let answer = member.call(CALL_TIME, |mut client| async move { client.get(key.clone(), None).await }).await?;
        Ok(answer.header().map_or(0, |header| header.revision()))
    }

    async fn has_space_alarm(&self, member: &Member) -> bool {
        if !self.may_ask_status.load(Ordering::Relaxed) {
            return false;
        }
        match member.call(CALL_TIME, |mut client| async move { client.status().await }).await {
            Ok(status) => status.errors().iter().any(|error| error.contains("NOSPACE")),
            Err(Failure::Refused(_)) => {
                self.may_ask_status.store(false, Ordering::Relaxed);
                false
            }
            Err(_) => false,
        }
    }

    fn compaction_denied(&self) -> Fault {
        let user = if self.settings.etcd_user.is_empty() { "USER" } else { &self.settings.etcd_user };
        Fault::denied(format!(
            "only etcd's root may compact; run `etcdctl user grant-role {user} root`, or start etcd with \
             --auto-compaction-retention=1h and set etcd.compact=false"
        ))
    }
}

#[async_trait]
impl Metadata for Etcd {
    async fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        let key = &self.key(key);
        let get = |mut client: Client| async move { client.get(key.clone(), None).await };
        let mut response = self.call(LEASE_CALL_TIME, get).await?;
        Ok(response.take_kvs().pop().map(|pair| pair.into_key_value().1.into()))
    }

    async fn scan(&self, prefix: &[u8]) -> Result<Vec<(Bytes, Bytes)>> {
        let mut from = self.key(prefix);
        // Keys go on in ASCII after a prefix that is scanned. The roster's begin with this byte, to be left out.
        let end = [&from[..], b"\xff"].concat();
        let mut pairs = Vec::new();
        let mut revision = 0;
        loop {
            let options = &GetOptions::new().with_range(end.clone()).with_limit(SCAN_KEYS).with_revision(revision);
            let start = &from;
            let get = |client: Client| async move {
                client.kv_client().max_decoding_message_size(usize::MAX).get(start.clone(), Some(options.clone())).await
            };
            let mut page = self.call(CALL_TIME * 4, get).await?;
            if revision == 0 {
                revision = page.header().map_or(0, |header| header.revision());
            }
            for pair in page.take_kvs() {
                let (key, value) = pair.into_key_value();
                from = [&key[..], b"\0"].concat();
                pairs.push((Bytes::from(key).slice(self.settings.etcd_prefix.len()..), value.into()));
            }
            if !page.more() {
                return Ok(pairs);
            }
        }
    }

    async fn page(&self, from: &[u8], to: &[u8], fetch: Fetch) -> Result<Page> {
        let start = &self.key(from);
        let mut options = GetOptions::new().with_range(self.key(to)).with_limit(PAGE_KEYS as i64);
        if fetch == Fetch::KeysOnly {
            options = options.with_keys_only();
        }
        let options = &options;
        let get = |client: Client| async move {
            client.kv_client().max_decoding_message_size(usize::MAX).get(start.clone(), Some(options.clone())).await
        };
        let mut answer = self.call(CALL_TIME * 4, get).await?;
        let mut page = Page { pairs: Vec::new(), has_more: answer.more() };
        for pair in answer.take_kvs() {
            let (key, value) = pair.into_key_value();
            page.pairs.push((Bytes::from(key).slice(self.settings.etcd_prefix.len()..), value.into()));
        }
        Ok(page)
    }

    async fn commit(&self, guards: &[Guard<'_>], changes: &[Change]) -> Result<bool> {
        super::check_limits(changes)?;
        let send = |mut client: Client| {
            let compares = guards.iter().map(|(key, value)| match value {
                Some(value) => Compare::value(self.key(key), CompareOp::Equal, *value),
                None => Compare::version(self.key(key), CompareOp::Equal, 0),
            });
            let operations = changes.iter().map(|change| match &change.value {
                Some(value) => TxnOp::put(self.key(&change.key), value.to_vec(), None),
                None => TxnOp::delete(self.key(&change.key), None),
            });
            let txn = Txn::new().when(compares.collect::<Vec<_>>()).and_then(operations.collect::<Vec<_>>());
            async move { client.txn(txn).await }
        };
        Ok(self.call(CALL_TIME, send).await?.succeeded())
    }

    async fn acquire(&self, key: &[u8], value: &[u8], lifetime: Duration) -> Result<Option<LeaseId>> {
        // A grant is a write, which a standby must not make each time it looks.
        if self.get(key).await?.is_some() {
            return Ok(None);
        }
        let key = &self.key(key);
        self.call(CALL_TIME, |mut client| async move {
            let lease = client.lease_grant(lifetime.as_secs_f64().ceil() as i64, None).await?.id();
            let put = TxnOp::put(key.clone(), value, Some(PutOptions::new().with_lease(lease)));
            let txn = Txn::new().when([Compare::version(key.clone(), CompareOp::Equal, 0)]).and_then([put]);
            Ok(client.txn(txn).await?.succeeded().then_some(LeaseId(lease)))
        })
        .await
    }

    async fn renew(&self, lease: LeaseId) -> Result<bool> {
        // Opening the stream renews the lease once, and fails if it has ended.
        self.call(LEASE_CALL_TIME, |mut client| async move {
            match client.lease_keep_alive(lease.0).await {
                Err(Error::LeaseKeepAliveError(why)) if why.contains("not found") => Ok(false),
                other => other.map(|_| true),
            }
        })
        .await
    }

    async fn release(&self, lease: LeaseId) -> Result<()> {
        self.call(LEASE_CALL_TIME, |mut client| async move { client.lease_revoke(lease.0).await.map(drop) }).await
    }

    async fn wait_until_absent(&self, key: &[u8]) {
        let key = &self.key(key);
        let watch = self.call(CALL_TIME, |mut client| async move {
            let wait = async {
                let seen = client.get(key.clone(), None).await?;
                let next = seen.header().map_or(0, |header| header.revision()) + 1;
                if !seen.kvs().is_empty() {
                    let options = WatchOptions::new().with_start_revision(next);
                    let mut stream = client.watch(key.clone(), Some(options)).await?;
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
        if !self.settings.etcd_compact {
            return Ok(());
        }
        let key = &self.key(HEAD_KEY);
        let compact = |mut client: Client| async move {
            let revision = client.get(key.clone(), None).await?.header().map_or(0, |header| header.revision());
            match client.compact(revision, None).await {
                Err(Error::GRpcStatus(status)) if status.message().contains("has been compacted") => Ok(true),
                Err(Error::GRpcStatus(status)) if status.code() == Code::PermissionDenied => Ok(false),
                other => other.map(|_| true),
            }
        };
        let was_allowed = self.call(CALL_TIME, compact).await?;
        if was_allowed { Ok(()) } else { Err(self.compaction_denied()) }
    }

    async fn survey(&self) -> Survey {
        let revisions = futures::future::join_all(self.members.iter().map(|member| self.revision(member))).await;
        let mut survey = Survey::default();
        for (member, revision) in self.members.iter().zip(&revisions) {
            if let Err(failure) = revision {
                survey.failing.push(FailingMember { url: member.url.clone(), reason: failure.to_string() });
            }
        }
        let Some(answering) = revisions.iter().position(Result::is_ok) else { return survey };
        if revisions[self.current.load(Ordering::Relaxed)].is_err() {
            self.current.store(answering, Ordering::Relaxed);
        }
        if self.has_space_alarm(&self.members[answering]).await {
            survey.trouble = Some(no_space_advice(revisions[answering].clone().ok()));
        }
        survey
    }
}

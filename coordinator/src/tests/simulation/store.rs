//! A metadata store in simulated time. A write that ends in an error may have happened, may not, or may yet.

use std::{
    collections::BTreeMap,
    sync::{Arc, OnceLock},
    task::{Context, Poll, Waker},
    time::Duration,
};

use async_trait::async_trait;
use bytes::Bytes;
use drover_proto::{Fault, Result};
use parking_lot::Mutex;

use super::chance::{Chance, FaultKind, SECOND};
use crate::metadata::{Change, Fetch, Guard, LeaseId, Metadata, Page, Survey, check_limits};

/// Few, so that a checkpoint is read in many pages while it changes.
const PAGE_KEYS: usize = 16;
const TIMEOUT: u64 = 2 * SECOND;

/// A transaction on its way to the store. It gets there whether or not its sender is still alive.
pub struct Write {
    guards: Vec<(Bytes, Option<Bytes>)>,
    changes: Vec<Change>,
    /// Whether its guards held, once it has arrived.
    outcome: Arc<OnceLock<bool>>,
}

pub struct Store {
    pub chance: Chance,
    pub pairs: BTreeMap<Bytes, Bytes>,
    /// Writes that have been sent since the world last looked, each with the time at which it arrives.
    pub sent: Vec<(u64, Write)>,
    /// When the future that has just returned `Pending` can go on.
    pub wake_at: u64,
}

impl Store {
    pub fn new(chance: Chance) -> Self {
        Self { chance, pairs: BTreeMap::new(), sent: Vec::new(), wake_at: 0 }
    }

    /// Returns the keys that it has changed.
    pub fn apply(&mut self, Write { guards, changes, outcome }: Write) -> Vec<Bytes> {
        let holds = guards.iter().all(|(key, value)| self.pairs.get(key) == value.as_ref());
        outcome.set(holds).unwrap();
        if !holds {
            return Vec::new();
        }
        for Change { key, value } in changes.iter().cloned() {
            match value {
                Some(value) => self.pairs.insert(key, value),
                None => self.pairs.remove(&key),
            };
        }
        changes.into_iter().map(|change| change.key).collect()
    }
}

/// Runs a future that never has to wait.
pub fn at_once<T>(future: impl Future<Output = T>) -> T {
    match std::pin::pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(value) => value,
        Poll::Pending => unreachable!("a direct connection does not wait"),
    }
}

pub struct Connection {
    pub store: Arc<Mutex<Store>>,
    /// It reads with no delay and no fault, for the checks.
    pub is_direct: bool,
}

fn timed_out() -> Fault {
    Fault::unavailable("the store did not answer")
}

impl Connection {
    async fn sleep(&self, millis: u64) {
        let until = self.store.lock().chance.now + millis;
        let poll = |_: &mut Context<'_>| {
            let mut store = self.store.lock();
            store.wake_at = until;
            if store.chance.now >= until { Poll::Ready(()) } else { Poll::Pending }
        };
        std::future::poll_fn(poll).await;
    }

    fn latency(&self) -> u64 {
        self.store.lock().chance.between(1, 40)
    }

    async fn read<T>(&self, look: impl FnOnce(&BTreeMap<Bytes, Bytes>) -> T) -> Result<T> {
        if !self.is_direct {
            self.sleep(self.latency()).await;
            // A quarter as often as other faults, since a load takes many reads in a row.
            let chance = &mut self.store.lock().chance;
            if chance.one_in(4) && chance.maybe_fault(&[FaultKind::FailedRead]).is_some() {
                return Err(timed_out());
            }
        }
        Ok(look(&self.store.lock().pairs))
    }
}

#[async_trait]
impl Metadata for Connection {
    async fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.read(|pairs| pairs.get(key).cloned()).await
    }

    async fn page(&self, from: &[u8], to: &[u8], fetch: Fetch) -> Result<Page> {
        let fetched = |(key, value): (&Bytes, &Bytes)| match fetch {
            Fetch::Values => (key.clone(), value.clone()),
            Fetch::KeysOnly => (key.clone(), Bytes::new()),
        };
        let look = |pairs: &BTreeMap<Bytes, Bytes>| {
            let mut rest = pairs.range(Bytes::copy_from_slice(from)..).take_while(|(key, _)| &key[..] < to);
            Page { pairs: rest.by_ref().take(PAGE_KEYS).map(fetched).collect(), has_more: rest.next().is_some() }
        };
        self.read(look).await
    }

    async fn commit(&self, guards: &[Guard<'_>], changes: &[Change]) -> Result<bool> {
        check_limits(changes)?;
        let owned = |(key, value): &Guard<'_>| (Bytes::copy_from_slice(key), value.map(Bytes::copy_from_slice));
        let outcome = Arc::new(OnceLock::new());
        let write =
            Write { guards: guards.iter().map(owned).collect(), changes: changes.into(), outcome: outcome.clone() };
        let latency = self.latency();
        let fault = {
            let Store { chance, sent, .. } = &mut *self.store.lock();
            let kinds = [FaultKind::LostWrite, FaultKind::WriteWithLostAnswer, FaultKind::WriteAfterItsTimeout];
            let fault = chance.maybe_fault(&kinds);
            match fault {
                Some(FaultKind::LostWrite) => {}
                Some(FaultKind::WriteAfterItsTimeout) => {
                    let most_late = chance.pick(&[200, 30 * SECOND]);
                    sent.push((chance.now + TIMEOUT + chance.between(1, most_late), write));
                }
                _ => sent.push((chance.now + latency, write)),
            }
            fault
        };
        if fault.is_some() {
            self.sleep(TIMEOUT).await;
            return Err(timed_out());
        }
        self.sleep(latency + self.latency()).await;
        Ok(*outcome.get().unwrap())
    }

    async fn pause(&self, _: Duration) {
        self.sleep(self.latency()).await;
    }

    async fn scan(&self, _: &[u8]) -> Result<Vec<(Bytes, Bytes)>> {
        unreachable!("the log and the checkpoints are read in pages")
    }

    async fn acquire(&self, _: &[u8], _: &[u8], _: Duration) -> Result<Option<LeaseId>> {
        unreachable!("the simulation sets the leader's key itself")
    }

    async fn renew(&self, _: LeaseId) -> Result<bool> {
        unreachable!("the simulation has no leases")
    }

    async fn release(&self, _: LeaseId) -> Result<()> {
        unreachable!("the simulation has no leases")
    }

    async fn wait_until_absent(&self, _: &[u8]) {
        unreachable!("the simulation looks at the leader's key itself")
    }

    async fn compact(&self) -> Result<()> {
        unreachable!("the store has no history")
    }

    async fn survey(&self) -> Survey {
        unreachable!("the store has no members")
    }
}

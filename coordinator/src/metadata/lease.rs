//! Holding a leased key, which is how a coordinator becomes the leader and stays it.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use drover_proto::{Fault, Result};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{LeaseId, Metadata, layout::LEADER_KEY};

/// A hold on a leased key.
pub struct Lease {
    store: Arc<dyn Metadata>,
    id: LeaseId,
    value: Bytes,
    lifetime: Duration,
    /// Counted from before each renewal was sent, so it never passes the store's own deadline.
    safe_until: Mutex<Instant>,
}

impl Lease {
    /// Takes the leader key if nobody has it.
    pub async fn acquire(store: Arc<dyn Metadata>, address: &str, lifetime: Duration) -> Result<Option<Self>> {
        Self::acquire_key(store, LEADER_KEY, address, lifetime).await
    }

    pub async fn acquire_key(
        store: Arc<dyn Metadata>,
        key: &[u8],
        address: &str,
        lifetime: Duration,
    ) -> Result<Option<Self>> {
        let value = Bytes::from(format!("{address} {}", uuid::Uuid::new_v4().simple()));
        let safe_until = Mutex::new(Instant::now() + lifetime);
        let id = store.acquire(key, &value, lifetime).await?;
        Ok(id.map(|id| Self { store, id, value, lifetime, safe_until }))
    }

    pub fn value(&self) -> Bytes {
        self.value.clone()
    }

    /// Whether nobody else can be the leader yet. It is false at once in a process that wakes from a freeze.
    pub fn is_safe(&self) -> bool {
        Instant::now() < *self.safe_until.lock()
    }

    /// Renews the lease until that fails for good, and says why.
    pub async fn keep(&self) -> Fault {
        let mut pause = self.lifetime / 5;
        loop {
            tokio::time::sleep(pause).await;
            let sent = Instant::now();
            match self.store.renew(self.id).await {
                Ok(true) => {
                    *self.safe_until.lock() = sent + self.lifetime;
                    pause = self.lifetime / 5;
                }
                Ok(false) => return Fault::unavailable("the leader's lease has ended"),
                Err(fault) if !self.is_safe() => return fault.about("the leader's lease ran out"),
                Err(_) => pause = Duration::from_millis(100),
            }
        }
    }

    /// Hands over at once. If this fails, the lease runs out by itself.
    pub async fn release(&self) {
        *self.safe_until.lock() = Instant::now();
        if let Err(fault) = self.store.release(self.id).await {
            tracing::debug!("the lease was not released: {fault}");
        }
    }
}

//! The Rust client of Drover.
//!
//! [`Client::put`] and [`Client::get`] move files and trees. Every other method is one call of the
//! [`drover.v1`](v1) API, sent to whichever coordinator leads and repeated safely if the answer is lost.

mod calls;
mod get;
mod put;

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use drover_net::{Coordinators, Dialer, Roots};
pub use drover_proto::{Fault, Name, Result, v1};
pub use get::{GetOptions, GetReport};
pub use put::{PutOptions, PutReport};

/// How to reach a cluster. `drover init` and `drover up` write the first three to `client.toml`.
#[derive(Clone)]
#[non_exhaustive]
pub struct Config {
    /// Each is `host:port`.
    pub coordinators: Vec<String>,
    /// The cluster's CA, as PEM.
    pub ca: String,
    pub token: String,
    /// How long to keep trying while nothing gets through, as during a failover or an agent's restart.
    pub patience: Duration,
}

impl Config {
    pub fn new(coordinators: Vec<String>, ca: String, token: String) -> Self {
        Self { coordinators, ca, token, patience: Duration::from_secs(15) }
    }
}

/// Clones share their connections. It needs a tokio runtime.
#[derive(Clone)]
pub struct Client {
    coordinators: Coordinators,
    dialer: Dialer,
    patience: Duration,
}

impl Client {
    /// Connects on first use.
    pub fn new(config: &Config) -> Result<Self> {
        let dialer = Dialer::new(&Roots::from_pem(&config.ca)?, None)?;
        let coordinators = Coordinators::new(&dialer, &config.coordinators, Some(&config.token), config.patience)?;
        Ok(Self { coordinators, dialer, patience: config.patience })
    }

    /// The latest failure that a call has been waiting out, if it is recent. It explains a timeout of the caller's own.
    pub fn recent_failure(&self) -> Option<Fault> {
        self.coordinators.outage().cause()
    }
}

/// How far a put or a get has come, in bytes. Keep a clone, and read it from another task.
#[derive(Clone, Default)]
pub struct Progress(Arc<[AtomicU64; 2]>);

impl Progress {
    pub fn done(&self) -> u64 {
        self.0[0].load(Relaxed).min(self.total())
    }

    pub fn total(&self) -> u64 {
        self.0[1].load(Relaxed)
    }

    fn advance(&self, bytes: u64) {
        self.0[0].fetch_add(bytes, Relaxed);
    }

    fn expect(&self, bytes: u64) {
        self.0[1].fetch_add(bytes, Relaxed);
    }
}

/// A file that was left out, while the rest went on.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Skipped {
    /// Its name in the catalogue, which may not be a valid one.
    pub name: Vec<u8>,
    pub why: Fault,
}

/// A file of this size travels alone, is streamed, and is resumed if its transfer breaks off.
const LARGE_BYTES: u64 = 8 << 20;
const BATCH_FILES: usize = 2048;
/// Batches in flight, enough to keep a link with 50 ms of round trip busy.
const BATCHES: usize = 8;

/// Gathers items into batches: a large one by itself, and others up to about the size of a large one.
struct Batcher<T> {
    items: Vec<T>,
    bytes: u64,
}

impl<T> Batcher<T> {
    fn new() -> Self {
        Self { items: Vec::new(), bytes: 0 }
    }

    /// Returns a batch if one is ready.
    fn push(&mut self, item: T, size: u64) -> Option<Vec<T>> {
        if size >= LARGE_BYTES {
            return Some(vec![item]);
        }
        self.items.push(item);
        self.bytes += size;
        if self.bytes >= LARGE_BYTES - (256 << 10) || self.items.len() == BATCH_FILES { self.rest() } else { None }
    }

    fn rest(&mut self) -> Option<Vec<T>> {
        self.bytes = 0;
        Some(std::mem::take(&mut self.items)).filter(|items| !items.is_empty())
    }
}

/// Runs batches, a bounded number at once, and hands each result to the caller.
struct InFlight<R>(tokio::task::JoinSet<Result<R>>);

impl<R: Send + 'static> InFlight<R> {
    fn new() -> Self {
        Self(tokio::task::JoinSet::new())
    }

    /// Starts `batch` once there is room, and returns the result that made the room.
    async fn start(&mut self, batch: impl Future<Output = Result<R>> + Send + 'static) -> Result<Option<R>> {
        let finished = if self.0.len() >= BATCHES { self.next().await? } else { None };
        self.0.spawn(batch);
        Ok(finished)
    }

    /// After a failure it lets the other batches end, so that they leave nothing half done.
    async fn next(&mut self) -> Result<Option<R>> {
        let Some(joined) = self.0.join_next().await else { return Ok(None) };
        let result = joined.unwrap_or_else(|error| Err(Fault::internal(error.to_string())));
        while result.is_err() && self.0.join_next().await.is_some() {}
        result.map(Some)
    }
}

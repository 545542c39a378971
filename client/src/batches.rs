//! Groups files into batches, and runs a few batches at once.

use drover_proto::{Fault, Result};
use drover_tree::Attributes;
use prost::Message;
use tokio::task::JoinSet;

/// A file of this size travels alone, is streamed, and is resumed if its transfer breaks off.
pub const LARGE_BYTES: u64 = 8 << 20;
/// A batch of small files is full at this size, or at this number of files.
const BATCH_BYTES: u64 = LARGE_BYTES - (256 << 10);
const BATCH_FILES: usize = 2048;
/// Enough to keep a link with 50 ms of round trip busy.
const BATCHES_IN_FLIGHT: usize = 8;

/// What a file's owners, extended attributes and ACLs take in a message.
pub fn attribute_bytes(attributes: &Attributes) -> u64 {
    attributes.posix.as_ref().map_or(0, |posix| posix.encoded_len() as u64)
}

/// Gathers items into batches. A large item is a batch by itself.
pub struct Batcher<T> {
    items: Vec<T>,
    bytes: u64,
}

impl<T> Batcher<T> {
    pub fn new() -> Self {
        Self { items: Vec::new(), bytes: 0 }
    }

    /// Returns a batch if one is ready.
    pub fn push(&mut self, item: T, size: u64) -> Option<Vec<T>> {
        if size >= LARGE_BYTES {
            return Some(vec![item]);
        }
        self.items.push(item);
        self.bytes += size;
        let is_full = self.bytes >= BATCH_BYTES || self.items.len() == BATCH_FILES;
        if is_full { self.flush() } else { None }
    }

    /// Returns the items that are not in a batch yet, if there are any.
    pub fn flush(&mut self) -> Option<Vec<T>> {
        if self.items.is_empty() {
            return None;
        }
        self.bytes = 0;
        Some(std::mem::take(&mut self.items))
    }
}

/// Runs batches, a bounded number at once, and hands each result to the caller.
pub struct InFlight<R>(JoinSet<Result<R>>);

impl<R: Send + 'static> InFlight<R> {
    pub fn new() -> Self {
        Self(JoinSet::new())
    }

    /// Starts `batch`. If it first had to wait for another batch to end, it returns that one's result.
    pub async fn start(&mut self, batch: impl Future<Output = Result<R>> + Send + 'static) -> Result<Option<R>> {
        let finished = if self.0.len() >= BATCHES_IN_FLIGHT { self.next().await? } else { None };
        self.0.spawn(batch);
        Ok(finished)
    }

    /// Waits for a batch to end. After a failure it lets the other batches end too, so that none is left half done.
    pub async fn next(&mut self) -> Result<Option<R>> {
        let Some(joined) = self.0.join_next().await else { return Ok(None) };
        let result = joined.unwrap_or_else(|error| Err(Fault::internal(error.to_string())));
        if result.is_err() {
            while self.0.join_next().await.is_some() {}
        }
        result.map(Some)
    }
}

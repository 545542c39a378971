//! Counters that a transfer updates and its caller reads.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

/// How far a put or a get has come, in bytes. Clones share their counters, so keep one and read it from another task.
///
/// ```no_run
/// # use std::{path::Path, time::Duration};
/// # use drover_client::{Client, PutOptions};
/// # async fn example(client: Client) -> drover_client::Result<()> {
/// let options = PutOptions::default();
/// let progress = options.progress.clone();
/// let printer = tokio::spawn(async move {
///     loop {
///         tokio::time::sleep(Duration::from_secs(1)).await;
///         println!("{} of {} bytes", progress.done(), progress.total());
///     }
/// });
/// let result = client.put(Path::new("photos"), &"home:photos".parse()?, &options).await;
/// printer.abort();
/// # result?; Ok(()) }
/// ```
#[derive(Clone, Default)]
pub struct Progress(Arc<Counters>);

#[derive(Default)]
struct Counters {
    done: AtomicU64,
    total: AtomicU64,
}

impl Progress {
    /// The bytes that have been moved, or found to need no moving. It is never more than [`total`](Self::total).
    pub fn done(&self) -> u64 {
        self.0.done.load(Relaxed).min(self.total())
    }

    /// The bytes that the transfer has to deal with. It is 0 at first, and grows as files are found.
    pub fn total(&self) -> u64 {
        self.0.total.load(Relaxed)
    }

    pub(crate) fn add_done(&self, bytes: u64) {
        self.0.done.fetch_add(bytes, Relaxed);
    }

    pub(crate) fn add_total(&self, bytes: u64) {
        self.0.total.fetch_add(bytes, Relaxed);
    }
}

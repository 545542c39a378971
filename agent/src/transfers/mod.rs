//! File bytes, in and out, once a ticket has been checked: [`upload`] and [`download`], and the slots that they take.
//!
//! An upload sorts out its `arrivals`, and may `relay` them. `shaping` makes what a download asks for of stored blocks.

mod arrivals;
mod download;
mod relay;
mod shaping;
mod upload;

use std::{sync::Arc, time::Duration};

pub use download::Download;
use drover_net::Dialer;
use drover_proto::{Fault, Result};
use futures::{StreamExt, stream::BoxStream};
use parking_lot::Mutex;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, mpsc},
    time::timeout,
};
use tokio_stream::wrappers::ReceiverStream;
pub use upload::Upload;

use crate::{cache::RecentDownloads, locations::Locations, meter::Bandwidth, settings::Limits};

const SLOT_PATIENCE: Duration = Duration::from_secs(30);
/// A peer that neither sends nor reads for this long loses its slot.
const IDLE_LIMIT: Duration = Duration::from_secs(120);
/// How many small uploads may wait for their sync without an upload slot.
const SYNC_SLOTS: usize = 64;

pub struct Transfers {
    locations: Arc<Locations>,
    dialer: Dialer,
    bandwidth: Bandwidth,
    upload_slots: Arc<Semaphore>,
    sync_slots: Arc<Semaphore>,
    download_slots: Arc<Semaphore>,
    recent_downloads: RecentDownloads,
    active_uploads: Mutex<Vec<u64>>,
}

impl Transfers {
    pub fn new(limits: &Limits, locations: Arc<Locations>, dialer: Dialer, bandwidth: Bandwidth) -> Self {
        Self {
            locations,
            dialer,
            bandwidth,
            upload_slots: Arc::new(Semaphore::new(limits.upload_slots)),
            sync_slots: Arc::new(Semaphore::new(SYNC_SLOTS)),
            download_slots: Arc::new(Semaphore::new(limits.download_slots)),
            recent_downloads: RecentDownloads::default(),
            active_uploads: Mutex::default(),
        }
    }

    /// The ids of the uploads that are under way. Heartbeats carry them, so that they are not taken for abandoned.
    pub fn active_uploads(&self) -> Vec<u64> {
        self.active_uploads.lock().clone()
    }
}

async fn take_slot(slots: &Arc<Semaphore>) -> Result<OwnedSemaphorePermit> {
    match timeout(SLOT_PATIENCE, slots.clone().acquire_owned()).await {
        Ok(Ok(slot)) => Ok(slot),
        _ => Err(Fault::unavailable("the agent is busy with other transfers")),
    }
}

/// The sending end of a streamed answer.
struct Outbox<T>(mpsc::Sender<Result<T>>);

impl<T> Outbox<T> {
    async fn send(&self, message: T) -> Result<()> {
        let sent = self.0.send_timeout(Ok(message), IDLE_LIMIT).await;
        sent.map_err(|_| Fault::unavailable("the caller has stopped reading"))
    }
}

/// Streams what `work` sends, and then its error if it has one. The work is dropped if the caller goes away.
fn spawn_streaming<T: Send + 'static, F: Future<Output = Result<()>> + Send + 'static>(
    work: impl FnOnce(Outbox<T>) -> F,
) -> BoxStream<'static, Result<T>> {
    let (sender, receiver) = mpsc::channel(2);
    let work = work(Outbox(sender.clone()));
    tokio::spawn(async move {
        let result = tokio::select! {
            result = work => result,
            () = sender.closed() => Ok(()),
        };
        if let Err(fault) = result {
            let _ = sender.send_timeout(Err(fault), IDLE_LIMIT).await;
        }
    });
    ReceiverStream::new(receiver).boxed()
}

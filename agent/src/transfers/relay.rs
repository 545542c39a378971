//! Passes the blocks of an upload on to the next location, as they come.
//!
//! A relay is only a short cut. If it fails or is slow it is dropped, the upload goes on, and a task makes that copy
//! later.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use drover_net::{Dialer, Push};
use drover_proto::{
    Result,
    v1::{Piece, Source},
};
use tokio::{
    sync::mpsc,
    time::{Instant, timeout},
};
use tokio_util::task::AbortOnDropHandle;

use crate::meter::{Progress, Throttle};

/// Frames that may wait for the next location.
const QUEUED_FRAMES: usize = 8;
/// How long a relay may hold its upload up: this, and twice the time that the upload has needed itself.
const FIRST_PATIENCE: Duration = Duration::from_secs(5);
/// Nor does it get more than this at a time.
const LONGEST_WAIT: Duration = Duration::from_secs(30);

pub struct Relay {
    location: String,
    /// `None` once it has been dropped.
    frames: Option<mpsc::Sender<Vec<Piece>>>,
    receipts: AbortOnDropHandle<Result<Vec<Bytes>>>,
    began: Instant,
    waited: Duration,
}

async fn forward(
    dialer: Dialer,
    target: Source,
    outbound: Arc<Throttle>,
    mut frames: mpsc::Receiver<Vec<Piece>>,
) -> Result<Vec<Bytes>> {
    let mut push = Push::open_simple(&dialer, &target).await?;
    while let Some(pieces) = frames.recv().await {
        outbound.pass_pieces(&pieces, &Progress::default()).await;
        let is_sign_of_life = pieces.is_empty();
        push.send(pieces).await?;
        if is_sign_of_life {
            push.flush().await?;
        }
    }
    let mut stored = push.finish().await?;
    stored.relay_receipts.push(stored.receipt);
    Ok(stored.relay_receipts)
}

impl Relay {
    pub fn start(dialer: &Dialer, target: Source, outbound: Arc<Throttle>) -> Self {
        let (sender, frames) = mpsc::channel(QUEUED_FRAMES);
        let location = target.location.clone();
        let receipts = AbortOnDropHandle::new(tokio::spawn(forward(dialer.clone(), target, outbound, frames)));
        Self { location, frames: Some(sender), receipts, began: Instant::now(), waited: Duration::ZERO }
    }

    fn patience(&self) -> Duration {
        let own_time = self.began.elapsed().saturating_sub(self.waited);
        (FIRST_PATIENCE + own_time * 2).saturating_sub(self.waited).min(LONGEST_WAIT)
    }

    pub async fn pass(&mut self, pieces: &[Piece]) {
        let Some(frames) = &self.frames else { return };
        let began = Instant::now();
        let passed = timeout(self.patience(), frames.send(pieces.into())).await;
        self.waited += began.elapsed();
        match passed {
            Ok(Ok(())) => return,
            // It has failed, and `finish` says why.
            Ok(Err(_)) => {}
            Err(_) => self.receipts.abort(),
        }
        self.frames = None;
    }

    /// Ends it, and returns the receipts of the locations down the line.
    pub async fn finish(mut self) -> Vec<Bytes> {
        self.frames = None;
        let why = match timeout(self.patience(), &mut self.receipts).await {
            Ok(Ok(Ok(receipts))) => return receipts,
            Ok(Ok(Err(fault))) => fault.message,
            Ok(Err(_)) | Err(_) => "it is much slower than this one".into(),
        };
        tracing::info!(location = self.location, "an upload was not passed on to the next location: {why}");
        Vec::new()
    }
}

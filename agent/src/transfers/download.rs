//! Sends the bytes of copies.

use std::sync::Arc;

use drover_proto::{
    Result,
    v1::{DownloadResponse, Piece},
};
use futures::{StreamExt, stream::BoxStream};

use super::{Outbox, Transfers, spawn_streaming, take_slot};
use crate::{
    backend::{self, BadCopy, Read, frame_bytes},
    cache::Cache,
    meter::{Progress, Throttle},
};

pub struct Download {
    pub location: u32,
    pub reads: Vec<Read>,
    /// Otherwise each copy is read and hashed whole before any of it is sent.
    pub caller_verifies: bool,
}

impl Transfers {
    pub fn download(self: &Arc<Self>, download: Download) -> BoxStream<'static, Result<DownloadResponse>> {
        let transfers = self.clone();
        spawn_streaming(|outbox| async move { transfers.send(download, outbox).await })
    }

    async fn send(&self, download: Download, outbox: Outbox<DownloadResponse>) -> Result<()> {
        let _slot = take_slot(&self.download_slots).await?;
        let backend = self.locations.get(download.location).await?;
        let progress = Progress::default();
        let mut reads = download.reads;
        if !download.caller_verifies {
            let whole = reads.iter().map(|read| Read { offset: 0, ..read.clone() }).collect();
            let bad = backend::find_bad(&*backend, whole, Cache::Keep, &Throttle::default(), &progress).await?;
            for BadCopy { index, fault } in bad {
                reads.retain(|read| read.index != index);
                let piece = Piece { index, problem: Some(fault.into()), ..Piece::default() };
                outbox.send(DownloadResponse { pieces: vec![piece] }).await?;
            }
        }
        let bytes = reads.iter().map(|read| read.copy.item.size - read.offset).sum();
        let first_copy = reads.first().map_or(0, |read| read.copy.item.id);
        let mut frames = backend.read(reads, self.recent_downloads.cache_for(first_copy, bytes));
        while let Some(pieces) = frames.next().await.transpose()? {
            self.bandwidth.outbound.pass(frame_bytes(&pieces), &progress).await;
            outbox.send(DownloadResponse { pieces }).await?;
        }
        Ok(())
    }
}

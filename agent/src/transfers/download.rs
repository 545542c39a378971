//! Sends the bytes of copies, or the hashes of their blocks.

use std::{pin::pin, sync::Arc, time::Duration};

use bytes::Bytes;
use drover_blocks::{BLOCK_SIZE, BlockHashes, block_start, resume_offset};
use drover_net::{Messages, blocking};
use drover_proto::{
    Fault, Result,
    limits::{self, FRAME_BYTES},
    v1::{DownloadRequest, DownloadResponse, Grant, Piece, Want},
};
use futures::StreamExt;
use tokio::time::timeout;

use super::{
    Outbox, Transfers,
    shaping::{Shape, Shaper, Wanted},
    spawn_streaming, take_slot,
};
use crate::{
    backend::{Backend, Read, Replica},
    cache::{Cache, Start},
    meter::{Progress, Throttle},
    verification,
};

/// While a copy is read for its hashes, the caller hears this often that the agent is at work.
const SIGN_OF_LIFE_EVERY: Duration = Duration::from_secs(20);

/// A request that its ticket covers.
pub struct Download {
    location: u32,
    items: Vec<Item>,
    caller_verifies: bool,
    blocks: bool,
    block_hashes: bool,
}

struct Item {
    want: Want,
    copy: Replica,
}

impl Download {
    pub fn parse(grant: &Grant, request: DownloadRequest) -> Result<Self> {
        let DownloadRequest { items: mut wants, caller_verifies, blocks, block_hashes, .. } = request;
        let copies = Replica::parse_all(&grant.copies)?;
        limits::at_most("items", wants.len(), copies.len())?;
        if wants.is_empty() {
            wants.extend((0..copies.len() as u32).map(|index| Want { index, ..Want::default() }));
        }
        if blocks && !(caller_verifies && wants.iter().all(|want| want.offset == block_start(want.offset))) {
            return Err(Fault::invalid("`blocks` needs `caller_verifies`, and offsets at which blocks begin"));
        }
        let item = |want: Want| match copies.get(want.index as usize) {
            Some(copy) if want.offset <= copy.item.size => Ok(Item { want, copy: copy.clone() }),
            _ => Err(Fault::denied("the ticket does not cover that item or offset")),
        };
        let items = wants.into_iter().map(item).collect::<Result<_>>()?;
        Ok(Self { location: grant.location, items, caller_verifies, blocks, block_hashes })
    }
}

impl Item {
    /// `hashes` are for checking its blocks.
    fn into_wanted(self, as_blocks: bool, hashes: Option<BlockHashes>) -> Wanted {
        let Self { want: Want { index, offset, length, signature }, copy } = self;
        let size = copy.item.size;
        let end = if length == 0 { size } else { offset.saturating_add(length).min(size) };
        let shape = match signature {
            _ if !as_blocks => Shape::Plain { range: offset..end, hashes },
            Some(signature) => Shape::Delta(signature),
            None => Shape::AsStored,
        };
        let first_block = if as_blocks { offset } else { resume_offset(size, offset) };
        Wanted {
            read: Read { index, copy, offset: first_block, end: end.next_multiple_of(BLOCK_SIZE).min(size) },
            shape,
        }
    }
}

impl Outbox<DownloadResponse> {
    /// Sends them in messages that any gRPC client takes.
    async fn send_pieces(&self, pieces: Vec<Piece>) -> Result<()> {
        let mut frame = Vec::new();
        let mut bytes = 0;
        for piece in pieces {
            if bytes > FRAME_BYTES {
                self.send(DownloadResponse { pieces: std::mem::take(&mut frame) }).await?;
                bytes = 0;
            }
            bytes += piece.data.len();
            frame.push(piece);
        }
        self.send(DownloadResponse { pieces: frame }).await
    }

    async fn send_problem(&self, index: u32, fault: Fault) -> Result<()> {
        self.send_pieces(vec![Piece { index, problem: Some(fault.into()), ..Piece::default() }]).await
    }

    /// The hashes of an item's blocks. If its copy is bad, the caller is told so instead.
    async fn hashes_of(&self, item: &Item, backend: &dyn Backend) -> Result<Option<BlockHashes>> {
        let mut hashing = pin!(verification::block_hashes(backend, &item.copy));
        loop {
            match timeout(SIGN_OF_LIFE_EVERY, &mut hashing).await {
                Ok(Ok(Ok(hashes))) => return Ok(Some(hashes)),
                Ok(Ok(Err(fault))) => return self.send_problem(item.want.index, fault).await.map(|()| None),
                Ok(Err(fault)) => return Err(fault),
                Err(_) => self.send_pieces(Vec::new()).await?,
            }
        }
    }

    async fn send_hashes(&self, item: &Item, backend: &dyn Backend) -> Result<()> {
        let Some(hashes) = self.hashes_of(item, backend).await? else { return Ok(()) };
        let mut list = Bytes::copy_from_slice(hashes.list());
        loop {
            let data = list.split_to(list.len().min(FRAME_BYTES));
            self.send_pieces(vec![Piece { index: item.want.index, data, ..Piece::default() }]).await?;
            if list.is_empty() {
                return Ok(());
            }
        }
    }

    /// For a caller that does not verify: reports the items that are bad, and returns the others.
    async fn verify(&self, items: Vec<Item>, backend: &dyn Backend) -> Result<Vec<Wanted>> {
        let whole = items.iter().filter(|item| item.want.length == 0).map(|item| item.copy.clone()).collect();
        let verdicts =
            verification::hash_all(backend, whole, Cache::Keep, &Throttle::default(), &Progress::default()).await?;
        let mut verdicts = verdicts.into_iter();
        let mut wanted = Vec::new();
        for item in items {
            if item.want.length > 0 {
                let hashes = self.hashes_of(&item, backend).await?;
                wanted.extend(hashes.map(|hashes| item.into_wanted(false, Some(hashes))));
            } else if let Some(Err(fault)) = verdicts.next() {
                self.send_problem(item.want.index, fault).await?;
            } else {
                wanted.push(item.into_wanted(false, None));
            }
        }
        Ok(wanted)
    }
}

impl Transfers {
    pub fn download(self: &Arc<Self>, download: Download) -> Messages<DownloadResponse> {
        let transfers = self.clone();
        spawn_streaming(|outbox| async move { transfers.send(download, outbox).await })
    }

    async fn send(&self, download: Download, outbox: Outbox<DownloadResponse>) -> Result<()> {
        let _slot = take_slot(&self.download_slots).await?;
        let backend = self.locations.get(download.location).await?;
        if download.block_hashes {
            for item in &download.items {
                outbox.send_hashes(item, &*backend).await?;
            }
            return Ok(());
        }
        let wanted = if download.caller_verifies {
            download.items.into_iter().map(|item| item.into_wanted(download.blocks, None)).collect()
        } else {
            outbox.verify(download.items, &*backend).await?
        };
        let reads: Vec<_> = wanted.iter().map(|wanted: &Wanted| wanted.read.clone()).collect();
        let Some(first) = reads.first() else { return Ok(()) };
        let start = Start { copy: first.copy.item.id, offset: first.offset };
        let cache = self.recent_downloads.cache_for(start, reads.iter().map(|read| read.end - read.offset).sum());

        let mut frames = backend.read(reads, cache);
        let mut shaper = Shaper::new(wanted);
        let changes_nothing = shaper.changes_nothing();
        while let Some(mut pieces) = frames.next().await.transpose()? {
            if !changes_nothing {
                (pieces, shaper) = blocking(move || (shaper.shape(pieces), shaper)).await;
            }
            self.bandwidth.outbound.pass_pieces(&pieces, &Progress::default()).await;
            if !pieces.is_empty() {
                outbox.send_pieces(pieces).await?;
            }
        }
        Ok(())
    }
}

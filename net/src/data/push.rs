//! The calling side of an upload. A put, a load and a relay all use it.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use bytes::Bytes;
use drover_blocks::{Block, Compression, Encoder, block_start, plain_bytes};
use drover_proto::{
    Fault, Result,
    limits::FRAME_BYTES,
    v1::{
        Piece, Source, UploadRequest, UploadResponse, Want,
        upload_request::{Open, Pieces, Proof, Proofs, Step as Request},
        upload_response::{Offer, Step as Response, Stored},
    },
};
use futures::StreamExt;

use super::DataCall;
use crate::{Dialer, blocking};

/// A frame of holes and deltas has few bytes, and is sent once it stands for this many.
const MOST_PLAIN_BYTES: u64 = 4 << 20;

fn ended_early() -> Fault {
    Fault::unavailable("the agent ended the upload early")
}

/// One upload. After [`Push::open`] come [`Push::offer`] and [`Push::prove`], and after [`Push::open_simple`] neither.
pub struct Push {
    call: DataCall<UploadRequest, UploadResponse>,
    keeps_plain: bool,
    /// By item, what the agent has of the first block to be sent. Release 1 goes on from the middle of a block.
    surplus: HashMap<u32, usize>,
    frame: Vec<Piece>,
    frame_bytes: usize,
    frame_plain_bytes: u64,
    bytes_sent: u64,
    flushed_at: Instant,
}

impl Push {
    pub async fn open(dialer: &Dialer, target: &Source) -> Result<Self> {
        Self::begin(dialer, target, Open::default()).await
    }

    /// For a caller that sends every item whole, and waits for no answer first.
    pub async fn open_simple(dialer: &Dialer, target: &Source) -> Result<Self> {
        Self::begin(dialer, target, Open { simple: true, ..Open::default() }).await
    }

    async fn begin(dialer: &Dialer, target: &Source, open: Open) -> Result<Self> {
        let open = Open { ticket: target.ticket.clone(), blocks: true, ..open };
        let endpoint = target.endpoint.clone().unwrap_or_default();
        let call = dialer.upload(&endpoint, UploadRequest { step: Some(Request::Open(open)) }).await?;
        Ok(Self {
            call,
            keeps_plain: false,
            surplus: HashMap::new(),
            frame: Vec::new(),
            frame_bytes: 0,
            frame_plain_bytes: 0,
            bytes_sent: 0,
            flushed_at: Instant::now(),
        })
    }

    /// The contents that the location seems to hold.
    pub async fn offer(&mut self) -> Result<Offer> {
        match self.receive().await? {
            Response::Offer(offer) => Ok(offer),
            _ => Err(ended_early()),
        }
    }

    /// Answers the offer, and returns what is to be sent.
    pub async fn prove(&mut self, proofs: Vec<Proof>) -> Result<Vec<Want>> {
        // If the call has ended, the reason is among the responses.
        let _ = self.call.requests.send(UploadRequest { step: Some(Request::Proofs(Proofs { proofs })) }).await;
        let Response::Wanted(mut wanted) = self.receive().await? else { return Err(ended_early()) };
        self.keeps_plain = wanted.keeps_plain;
        for want in wanted.items.iter_mut().filter(|want| want.offset > block_start(want.offset)) {
            self.surplus.insert(want.index, (want.offset - block_start(want.offset)) as usize);
            want.offset = block_start(want.offset);
        }
        Ok(wanted.items)
    }

    /// Whether compressing what is sent would serve the location.
    pub fn should_compress(&self) -> bool {
        self.call.has_blocks && !self.keeps_plain
    }

    /// The bytes of contents that have crossed the network, as they were encoded.
    pub fn bytes_sent(&self) -> u64 {
        self.bytes_sent
    }

    /// The time since the agent was last sent anything.
    pub fn quiet_for(&self) -> Duration {
        self.flushed_at.elapsed()
    }

    /// Sends pieces that are blocks. Small ones wait to share a frame.
    pub async fn send(&mut self, pieces: Vec<Piece>) -> Result<()> {
        for mut piece in pieces {
            if !self.call.has_blocks {
                let index = piece.index;
                let block = Block::from_piece(piece, None)?;
                let surplus = self.surplus.remove(&index).unwrap_or_default().min(block.length());
                piece = Piece { index, data: block.plain().slice(surplus..), ..Piece::default() };
            }
            self.frame_bytes += piece.data.len();
            self.frame_plain_bytes += plain_bytes(&piece);
            self.frame.push(piece);
            if self.frame_bytes >= FRAME_BYTES || self.frame_plain_bytes >= MOST_PLAIN_BYTES {
                self.flush().await?;
            }
        }
        Ok(())
    }

    /// Encodes and sends what is wanted of contents that are in memory.
    pub async fn send_contents(&mut self, contents: Vec<(Want, Bytes)>) -> Result<()> {
        let should_compress = self.should_compress();
        let encode_all = move || {
            let encoded = contents.iter().map(|(want, content)| encode(want, content, should_compress));
            encoded.flatten().collect()
        };
        self.send(blocking(encode_all).await).await
    }

    /// Sends the pieces that are waiting. Even with none, it shows the agent that the caller is still at work.
    pub async fn flush(&mut self) -> Result<()> {
        self.bytes_sent += std::mem::take(&mut self.frame_bytes) as u64;
        self.frame_plain_bytes = 0;
        self.flushed_at = Instant::now();
        let step = Some(Request::Pieces(Pieces { pieces: std::mem::take(&mut self.frame) }));
        tokio::select! {
            biased;
            Ok(()) = self.call.requests.send(UploadRequest { step }) => Ok(()),
            early = self.call.responses.next() => Err(early.and_then(Result::err).unwrap_or_else(ended_early)),
        }
    }

    /// Ends the upload, and returns once the location has synced it.
    pub async fn finish(&mut self) -> Result<Stored> {
        if !self.frame.is_empty() {
            self.flush().await?;
        }
        // The agent answers once the requests have ended.
        (self.call.requests, _) = tokio::sync::mpsc::channel(1);
        let Response::Stored(stored) = self.receive().await? else { return Err(ended_early()) };
        // A connection is used again only if the end of its call has been seen.
        self.call.responses.next().await;
        Ok(stored)
    }

    async fn receive(&mut self) -> Result<Response> {
        self.call.responses.next().await.transpose()?.and_then(|response| response.step).ok_or_else(ended_early)
    }
}

/// It blocks.
fn encode(want: &Want, content: &Bytes, should_compress: bool) -> Vec<Piece> {
    let content = content.slice(content.len().min(want.offset as usize)..);
    let compression = if should_compress { Compression::for_content(&content) } else { Compression::Off };
    let mut encoder = Encoder::new(want.index, compression, want.signature.as_ref());
    let mut pieces = Vec::new();
    for block in Block::all_of(&content) {
        pieces.extend(encoder.add(block));
    }
    pieces.extend(encoder.finish());
    pieces
}

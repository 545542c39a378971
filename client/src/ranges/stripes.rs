//! Fetches a file in stripes of a few blocks. Several are on their way at once, each on a connection of its own and in
//! turn from each of the nearest copies. They are verified side by side, and handed over in order.

use std::{
    collections::HashSet,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use drover_background::Backoff;
use drover_blocks::{BLOCK_SIZE, Block, BlockHasher, BlockHashes, block_start};
use drover_net::{Downloading, blocking, is_about_the_copy};
use drover_proto::{Digest, Fault, Result, v1::*};
use futures::{
    StreamExt,
    stream::{self, BoxStream},
};
use parking_lot::Mutex;
use tokio::{sync::OnceCell, time::Instant};
use tokio_util::task::AbortOnDropHandle;

use crate::client::Client;

const STRIPE_BYTES: u64 = 8 << 20;
const STRIPES_AT_ONCE: usize = 4;

/// How a file is asked for.
pub struct Lookup {
    pub name: Bytes,
    /// The location to read from, or empty for any.
    pub from: String,
    /// Empty for the live version.
    pub view: Bytes,
}

impl Lookup {
    pub async fn locate(&self, client: &Client) -> Result<(FileSpec, Vec<Source>)> {
        let request =
            LocateRequest { names: vec![self.name.clone()], from: self.from.clone(), view: self.view.clone() };
        let mut located = client.locate(request).await?;
        match located.problems.pop() {
            Some(problem) => Err(problem.into()),
            None => Ok((located.files.pop().unwrap_or_default(), located.sources)),
        }
    }
}

/// Consecutive blocks that are verified.
pub struct Stripe {
    offset: u64,
    pub blocks: Vec<Block>,
}

impl Stripe {
    pub fn end(&self) -> u64 {
        self.offset + self.blocks.iter().map(|block| block.length() as u64).sum::<u64>()
    }

    pub fn parts_within(&self, range: &Range<u64>) -> Vec<Bytes> {
        let offsets = (self.offset..).step_by(BLOCK_SIZE as usize);
        self.blocks.iter().zip(offsets).map(|(block, offset)| block.part_within(offset, range)).collect()
    }
}

/// One go through the sources, and on through those of later lookups while that may help.
struct Tries {
    sources: std::vec::IntoIter<Source>,
    turn: usize,
    causes: Vec<String>,
    may_pass: bool,
    has_looked_again: bool,
    failing_since: Option<Instant>,
    backoff: Backoff,
}

pub struct Stripes {
    client: Client,
    lookup: Lookup,
    digest: Digest,
    size: u64,
    /// For how long sources that fail are waited for. Without any, each gets one try.
    patience: Duration,
    sources: Mutex<Vec<Source>>,
    /// The locations that have failed. They are tried last.
    failed: Mutex<HashSet<String>>,
    hashes: OnceCell<Arc<BlockHashes>>,
    bytes_received: AtomicU64,
}

impl Stripes {
    pub fn new(
        client: &Client,
        spec: &FileSpec,
        sources: Vec<Source>,
        lookup: Lookup,
        patience: Duration,
    ) -> Result<Arc<Self>> {
        Ok(Arc::new(Self {
            client: client.clone(),
            lookup,
            digest: Digest::parse(&spec.digest)?,
            size: spec.size,
            patience,
            sources: Mutex::new(sources),
            failed: Mutex::default(),
            hashes: OnceCell::new(),
            bytes_received: AtomicU64::new(0),
        }))
    }

    pub fn digest(&self) -> Digest {
        self.digest
    }

    pub fn bytes_received(&self) -> u64 {
        self.bytes_received.load(Relaxed)
    }

    /// The stripes that have the bytes of `range`, which lies within the file. A reader that pauses holds up no agent,
    /// since each stripe is fetched to its end.
    pub fn read(self: &Arc<Self>, range: Range<u64>) -> BoxStream<'static, Result<Stripe>> {
        let first = if range.is_empty() { range.end } else { block_start(range.start) };
        let stripes = self.clone();
        let fetch = move |(turn, offset): (usize, u64)| {
            let task = tokio::spawn(stripes.clone().fetch(offset..(offset + STRIPE_BYTES).min(range.end), turn));
            async { AbortOnDropHandle::new(task).await.map_err(|error| Fault::internal(error.to_string()))? }
        };
        let offsets = (first..range.end).step_by(STRIPE_BYTES as usize);
        stream::iter(offsets.enumerate()).map(fetch).buffered(STRIPES_AT_ONCE).boxed()
    }

    /// The nearest disks take turns at being first.
    fn sources_in_order(&self, turn: usize) -> Vec<Source> {
        let failed = self.failed.lock();
        let mut sources = self.sources.lock().clone();
        sources.sort_by_key(|source| failed.contains(&source.location));
        let equals = sources.iter().take_while(|source| source.is_nearest_disk && !failed.contains(&source.location));
        let equals = equals.count();
        sources[..equals].rotate_left(turn % equals.max(1));
        sources
    }

    fn tries(&self, turn: usize) -> Tries {
        Tries {
            sources: self.sources_in_order(turn).into_iter(),
            turn,
            causes: Vec::new(),
            may_pass: false,
            has_looked_again: false,
            failing_since: None,
            backoff: Backoff::default(),
        }
    }

    /// Fails when no source is left. The file may have moved and a ticket may have expired, so it is looked up again
    /// at least once.
    async fn next_source(&self, tries: &mut Tries) -> Result<Source> {
        loop {
            if let Some(source) = tries.sources.next() {
                return Ok(source);
            }
            let has_patience = tries.failing_since.get_or_insert_with(Instant::now).elapsed() < self.patience;
            if !has_patience || (tries.has_looked_again && !tries.may_pass) {
                return Err(Fault::unavailable(format!("no copy could be read ({})", tries.causes.join("; "))));
            }
            tries.backoff.pause().await;
            let (spec, sources) = self.lookup.locate(&self.client).await?;
            if spec.digest != self.digest.as_bytes() {
                return Err(Fault::aborted("it was overwritten while it was being read"));
            }
            *self.sources.lock() = sources;
            tries.sources = self.sources_in_order(tries.turn).into_iter();
            tries.causes.clear();
            tries.may_pass = false;
            tries.has_looked_again = true;
        }
    }

    /// A copy that seems bad is reported, so that it is verified and replaced.
    async fn note_failure(&self, tries: &mut Tries, source: Source, fault: Fault) {
        let location = source.location;
        tries.causes.push(format!("{location}: {fault}"));
        tries.may_pass |= !is_about_the_copy(&fault);
        self.failed.lock().insert(location.clone());
        self.client.coordinators.outage().note(fault.clone().about(format_args!("location {location}")));
        if is_about_the_copy(&fault) {
            // The read does not depend on the answer.
            let _ = self
                .client
                .suspect_copies(SuspectCopiesRequest { location, names: vec![self.lookup.name.clone()] })
                .await;
        }
    }

    async fn fetch(self: Arc<Self>, range: Range<u64>, turn: usize) -> Result<Stripe> {
        let hashes = self.hashes.get_or_try_init(|| self.fetch_hashes()).await?;
        let mut stripe = Stripe { offset: range.start, blocks: Vec::new() };
        let mut tries = self.tries(turn);
        while stripe.end() < range.end {
            let source = self.next_source(&mut tries).await?;
            if let Err(fault) = self.fetch_from(&source, hashes, &mut stripe, range.end).await {
                self.note_failure(&mut tries, source, fault).await;
            }
        }
        Ok(stripe)
    }

    /// The next pieces of a download, or `None` at its end. A failure of the whole stream says nothing about the copy.
    async fn next_pieces(&self, download: &mut Downloading) -> Result<Option<Vec<Piece>>> {
        let Some(pieces) = download.next().await.map_err(out_of_reach)? else { return Ok(None) };
        self.bytes_received.fetch_add(pieces.iter().map(|piece| piece.data.len() as u64).sum(), Relaxed);
        Ok(Some(pieces))
    }

    /// Adds the blocks up to `end` to the stripe, or as many as are right.
    async fn fetch_from(
        &self,
        source: &Source,
        hashes: &Arc<BlockHashes>,
        stripe: &mut Stripe,
        end: u64,
    ) -> Result<()> {
        let want = Want { index: 0, offset: stripe.end(), length: end - stripe.end(), signature: None };
        let mut download = Downloading::start(&self.client.dialer, source, vec![want]).await.map_err(out_of_reach)?;
        while stripe.end() < end {
            for piece in self.next_pieces(&mut download).await?.ok_or_else(ended_early)? {
                let offset = stripe.end();
                if offset < end {
                    let hashes = hashes.clone();
                    stripe.blocks.push(blocking(move || hashes.check(offset, block_of(piece)?)).await?);
                }
            }
        }
        if download.has_blocks() {
            // A connection is used again only if the end of its call has been seen.
            let _ = download.next().await;
        }
        Ok(())
    }

    async fn fetch_hashes(&self) -> Result<Arc<BlockHashes>> {
        if BlockHashes::list_bytes(self.size) == 0 {
            return Ok(BlockHashes::parse(self.digest, self.size, &[])?.into());
        }
        let mut tries = self.tries(0);
        loop {
            let source = self.next_source(&mut tries).await?;
            match self.hashes_from(&source).await {
                Ok(hashes) => return Ok(hashes.into()),
                Err(fault) => self.note_failure(&mut tries, source, fault).await,
            }
        }
    }

    async fn hashes_from(&self, source: &Source) -> Result<BlockHashes> {
        let mut download = Downloading::start_hashes(&self.client.dialer, source, 0).await.map_err(out_of_reach)?;
        if !download.has_blocks() {
            return self.hash_content(download).await;
        }
        let list_bytes = BlockHashes::list_bytes(self.size);
        let mut list = Vec::new();
        while list.len() as u64 <= list_bytes
            && let Some(pieces) = self.next_pieces(&mut download).await?
        {
            for piece in pieces {
                list.extend_from_slice(&without_problem(piece)?.data);
            }
        }
        let digest = self.digest;
        let size = self.size;
        blocking(move || BlockHashes::parse(digest, size, &list)).await
    }

    /// An agent of release 1 has no hashes, and sends the content instead.
    async fn hash_content(&self, mut download: Downloading) -> Result<BlockHashes> {
        let mut hasher = BlockHasher::new(self.digest.algorithm());
        while hasher.length() < self.size {
            for piece in self.next_pieces(&mut download).await?.ok_or_else(ended_early)? {
                hasher = blocking(move || hasher.add(&block_of(piece)?).map(|()| hasher)).await?;
            }
        }
        let hashes = hasher.finish();
        if hashes.digest() == self.digest { Ok(hashes) } else { Err(Fault::corrupt("its bytes fail their digest")) }
    }
}

fn out_of_reach(fault: Fault) -> Fault {
    Fault::unavailable(fault.message)
}

fn ended_early() -> Fault {
    Fault::unavailable("the stream ended early")
}

fn without_problem(piece: Piece) -> Result<Piece> {
    match piece.problem {
        Some(problem) => Err(problem.into()),
        None => Ok(piece),
    }
}

fn block_of(piece: Piece) -> Result<Block> {
    Block::from_piece(without_problem(piece)?, None)
}

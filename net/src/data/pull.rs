//! Downloads a batch from a list of sources, falling over from one to the next.

use std::time::Duration;

use async_trait::async_trait;
use drover_blocks::Reblocker;
use drover_proto::{
    Fault, Result,
    v1::{DownloadRequest, DownloadResponse, Piece, Signature, Source, Want},
};
use drover_trust::TicketKey;
use futures::StreamExt;
use tonic::Code;

use super::{DataCall, Messages};
use crate::Dialer;

/// A source that sends nothing for this long is given up.
const IDLE_LIMIT: Duration = Duration::from_secs(120);

/// Where pulled bytes go. Items are numbered by their position in the batch.
#[async_trait]
pub trait Sink: Send {
    /// The offset of the block from which the item is still wanted, or `None` if it is done with.
    fn wants(&self, index: usize) -> Option<u64>;

    /// What it has of an earlier version of the item, if it would take a delta.
    fn signature(&self, _index: usize) -> Option<Signature> {
        None
    }

    /// Takes each piece as its item's next block. Returns the items of which a block could not be decoded, or whose
    /// digest has failed. Those are wanted from 0 again, and have no signature. An error is the sink's own and ends the
    /// pull.
    async fn take(&mut self, pieces: Vec<Piece>) -> Result<Vec<usize>>;
}

/// One download of blocks from one source. Its pieces are numbered as in the source's ticket.
pub struct Downloading {
    responses: Messages<DownloadResponse>,
    /// For an agent of release 1.
    reblocker: Option<Reblocker>,
}

impl Downloading {
    pub async fn start(dialer: &Dialer, source: &Source, items: Vec<Want>) -> Result<Self> {
        Self::request(dialer, source, DownloadRequest { items, blocks: true, ..DownloadRequest::default() }).await
    }

    /// Asks for the hashes of an item's blocks. An agent that [has no blocks](Self::has_blocks) sends its content.
    pub async fn start_hashes(dialer: &Dialer, source: &Source, index: u32) -> Result<Self> {
        let items = vec![Want { index, ..Want::default() }];
        Self::request(dialer, source, DownloadRequest { items, block_hashes: true, ..DownloadRequest::default() }).await
    }

    async fn request(dialer: &Dialer, source: &Source, request: DownloadRequest) -> Result<Self> {
        let request = DownloadRequest { ticket: source.ticket.clone(), caller_verifies: true, ..request };
        let offsets: Vec<_> = request.items.iter().map(|want| (want.index, want.offset)).collect();
        let endpoint = source.endpoint.clone().unwrap_or_default();
        let DataCall { responses, has_blocks, .. } = within_idle_limit(dialer.download(&endpoint, request)).await?;
        if has_blocks {
            return Ok(Self { responses, reblocker: None });
        }
        let copies = TicketKey::peek(&source.ticket)?.copies;
        let mut reblocker = Reblocker::default();
        for (index, offset) in offsets {
            reblocker.expect(index, copies.get(index as usize).map_or(0, |copy| copy.size.saturating_sub(offset)));
        }
        Ok(Self { responses, reblocker: Some(reblocker) })
    }

    /// False for an agent of release 1, which sends each item up to its end whatever was asked for.
    pub fn has_blocks(&self) -> bool {
        self.reblocker.is_none()
    }

    /// Gives `None` at the end.
    pub async fn next(&mut self) -> Result<Option<Vec<Piece>>> {
        let Some(frame) = within_idle_limit(async { self.responses.next().await.transpose() }).await? else {
            return Ok(None);
        };
        match &mut self.reblocker {
            Some(reblocker) => reblocker.take(frame.pieces).map(Some),
            None => Ok(Some(frame.pieces)),
        }
    }
}

/// Whether a source's failure suggests that its copy is bad or archived, as opposed to out of reach.
pub fn is_about_the_copy(fault: &Fault) -> bool {
    matches!(fault.code, Code::DataLoss | Code::NotFound | Code::FailedPrecondition)
}

#[derive(Default)]
pub struct Pulled {
    /// Bytes that crossed the network.
    pub bytes: u64,
    /// Each failure of a source to give an item: the item, the location and the cause.
    pub failures: Vec<(usize, String, Fault)>,
}

impl Pulled {
    /// The failures that [are about the copy](is_about_the_copy).
    pub fn suspects(&self) -> impl Iterator<Item = (usize, &str)> {
        let bad = self.failures.iter().filter(|(_, _, fault)| is_about_the_copy(fault));
        bad.map(|(index, location, _)| (*index, &**location))
    }

    /// For each of `count` items, why its sources failed it.
    pub fn causes(&self, count: usize) -> Vec<String> {
        let mut causes = vec![String::new(); count];
        for (index, location, fault) in &self.failures {
            let cause = &mut causes[*index];
            if !cause.is_empty() {
                cause.push_str("; ");
            }
            *cause += &format!("{location}: {fault}");
        }
        causes
    }
}

/// Asks each source in turn for the items that `sink` still wants, and goes on from where the last one stopped.
pub async fn pull(dialer: &Dialer, sources: &[Source], sink: &mut dyn Sink) -> Result<Pulled> {
    let mut pulled = Pulled::default();
    for source in sources {
        let all_slots = (0..source.indexes.len()).collect();
        // When a resumed item or a delta fails its digest, the sink's own bytes may be at fault. It gets one try whole.
        let to_restart = pull_from(dialer, source, all_slots, sink, &mut pulled).await?;
        pull_from(dialer, source, to_restart, sink, &mut pulled).await?;
    }
    Ok(pulled)
}

/// Pulls some `slots` of one source's ticket. Returns those that built on bytes of the sink, and then failed.
async fn pull_from(
    dialer: &Dialer,
    source: &Source,
    slots: Vec<usize>,
    sink: &mut dyn Sink,
    pulled: &mut Pulled,
) -> Result<Vec<usize>> {
    let mut download = Download {
        source,
        pulled,
        wants: Vec::new(),
        is_open: vec![false; source.indexes.len()],
        to_restart: Vec::new(),
    };
    for slot in slots {
        if let Some(offset) = sink.wants(download.item(slot)) {
            let signature = sink.signature(download.item(slot));
            download.wants.push(Want { index: slot as u32, offset, length: 0, signature });
            download.is_open[slot] = true;
        }
    }
    if download.wants.is_empty() {
        return Ok(Vec::new());
    }
    let end = download.run(dialer, sink).await?;
    // A failure of the whole stream says nothing about the copies themselves.
    let cause = Fault::unavailable(end.message);
    for slot in 0..source.indexes.len() {
        if download.is_open[slot] && sink.wants(download.item(slot)).is_some() {
            download.fail(slot, cause.clone());
        }
    }
    Ok(download.to_restart)
}

/// One `Data.Download` call. A slot is a position in the source's ticket, and an item is a position in the batch.
struct Download<'a> {
    source: &'a Source,
    pulled: &'a mut Pulled,
    wants: Vec<Want>,
    /// For each slot, whether it was asked for and has not failed.
    is_open: Vec<bool>,
    to_restart: Vec<usize>,
}

impl Download<'_> {
    fn item(&self, slot: usize) -> usize {
        self.source.indexes[slot] as usize
    }

    fn fail(&mut self, slot: usize, fault: Fault) {
        self.is_open[slot] = false;
        self.pulled.failures.push((self.item(slot), self.source.location.clone(), fault));
    }

    /// Passes pieces to the sink until the stream ends. `Ok` has the fault for any item that is unfinished by then, and
    /// `Err` is the sink's own error.
    async fn run(&mut self, dialer: &Dialer, sink: &mut dyn Sink) -> Result<Fault> {
        let mut stream = match Downloading::start(dialer, self.source, self.wants.clone()).await {
            Ok(stream) => stream,
            Err(fault) => return Ok(fault),
        };
        loop {
            let pieces = match stream.next().await {
                Ok(Some(pieces)) => self.accept(pieces),
                Ok(None) => return Ok(Fault::unavailable("the stream ended early")),
                Err(fault) => return Ok(fault),
            };
            for item in sink.take(pieces).await? {
                self.note_wrong_digest(item);
            }
        }
    }

    /// Records the pieces that report a problem. Returns the others that are wanted, numbered by item.
    fn accept(&mut self, pieces: Vec<Piece>) -> Vec<Piece> {
        let mut accepted = Vec::with_capacity(pieces.len());
        for piece in pieces {
            let slot = piece.index as usize;
            if self.is_open.get(slot) != Some(&true) {
                continue;
            }
            self.pulled.bytes += piece.data.len() as u64;
            match piece.problem {
                Some(problem) => self.fail(slot, problem.into()),
                None => accepted.push(Piece { index: self.source.indexes[slot], ..piece }),
            }
        }
        accepted
    }

    fn note_wrong_digest(&mut self, item: usize) {
        let Some(want) = self.wants.iter().find(|want| self.item(want.index as usize) == item) else { return };
        let slot = want.index as usize;
        if want.offset > 0 || want.signature.is_some() {
            self.is_open[slot] = false;
            self.to_restart.push(slot);
        } else {
            self.fail(slot, Fault::corrupt("its bytes fail their digest"));
        }
    }
}

async fn within_idle_limit<T>(step: impl Future<Output = Result<T>>) -> Result<T> {
    let idle = |_| Fault::timed_out(format!("nothing came for {} s", IDLE_LIMIT.as_secs()));
    tokio::time::timeout(IDLE_LIMIT, step).await.map_err(idle)?
}

//! The `dir` driver's stream. The sender sends the root, and the receiver asks for the pages and then the chunks that
//! its store lacks. So nothing travels that any of its snapshots has, and a step that was cut needs no bookkeeping.
//!
//! The receiver asks by position in the manifest and never by digest, so it can get nothing outside the snapshot.
//!
//! Chunks travel as they are stored, compressed and unchecked. If the receiver finds one wrong it asks for it again,
//! plain. The sender checks those, and so learns of damage to its own store.

use std::{
    collections::{HashSet, VecDeque},
    iter::Enumerate,
    sync::Arc,
    vec,
};

use bytes::Bytes;
use drover_net::blocking;
use drover_proto::{Fault, Result, limits::FRAME_BYTES};
use prost::Message;
use tokio::task::JoinHandle;

use super::{
    chunks::{Arrived, BATCH_BYTES, BATCH_CHUNKS, Chunk, Chunks},
    manifest::{self, Root},
};
use crate::{
    store::OpenPack,
    volumes::stream::{Stream, out_of_turn},
};

/// Requests that may be unanswered, which is what keeps a long link busy.
const REQUESTS_AHEAD: usize = 4;
/// Batches that are verified and synced while more arrives.
const BATCHES_AT_ONCE: usize = 2;
const MOST_CHUNKS_IN_A_REQUEST: usize = 2048;

/// An empty one ends the transfer.
#[derive(Clone, PartialEq, Message)]
struct Request {
    #[prost(message, repeated, tag = "1")]
    positions: Vec<Position>,
    /// The chunks may be sent as they are stored. Release 1 neither sets nor heeds it.
    #[prost(bool, tag = "2")]
    as_stored: bool,
}

#[derive(Clone, Copy, PartialEq, Message)]
struct Position {
    #[prost(uint32, tag = "1")]
    page: u32,
    /// Among the page's contents. Without it, the page itself.
    #[prost(uint32, optional, tag = "2")]
    nth: Option<u32>,
}

#[derive(Clone, PartialEq, Message)]
struct Answer {
    #[prost(bytes = "bytes", repeated, tag = "1")]
    chunks: Vec<Bytes>,
}

async fn receive_message<T: Message + Default>(stream: &mut Stream) -> Result<T> {
    let data = stream.receive_data().await?.ok_or_else(out_of_turn)?;
    T::decode(data).map_err(|_| out_of_turn())
}

struct DecodedPage {
    number: u32,
    contents: Vec<Chunk>,
}

struct Server {
    chunks: Arc<Chunks>,
    root: Root,
    requested: VecDeque<Position>,
    as_stored: bool,
    last_page: Option<DecodedPage>,
    open_pack: OpenPack,
}

impl Server {
    fn chunk_at(&mut self, position: Position) -> Result<Chunk> {
        let page = *self.root.pages.get(position.page as usize).ok_or_else(out_of_turn)?;
        let Some(nth) = position.nth else { return Ok(page) };
        let decoded = match &self.last_page {
            Some(decoded) if decoded.number == position.page => decoded,
            _ => {
                let contents = manifest::contents(&self.chunks, &page, &mut self.open_pack)?;
                self.last_page.insert(DecodedPage { number: position.page, contents })
            }
        };
        decoded.contents.get(nth as usize).copied().ok_or_else(out_of_turn)
    }

    fn next_answer(&mut self) -> Result<Bytes> {
        let mut wanted = Vec::new();
        let mut bytes = 0;
        while bytes < FRAME_BYTES
            && let Some(position) = self.requested.pop_front()
        {
            let chunk = self.chunk_at(position)?;
            bytes += chunk.size as usize;
            wanted.push(chunk);
        }
        self.chunks.look_ahead(&wanted, &mut self.open_pack)?;
        let read = if self.as_stored { Chunks::read_joined } else { Chunks::read };
        let chunks = wanted.iter().map(|chunk| read(&self.chunks, chunk, &mut self.open_pack));
        Ok(Answer { chunks: chunks.collect::<Result<_>>()? }.encode_to_vec().into())
    }
}

pub async fn serve(chunks: Arc<Chunks>, root: Root, stream: &mut Stream) -> Result<()> {
    stream.send_data(root.encode_to_vec().into()).await?;
    let mut server = Server {
        chunks,
        root,
        requested: VecDeque::new(),
        as_stored: false,
        last_page: None,
        open_pack: OpenPack::default(),
    };
    loop {
        let request: Request = receive_message(stream).await?;
        server.requested = request.positions.into();
        server.as_stored = request.as_stored;
        if server.requested.is_empty() {
            return Ok(());
        }
        while !server.requested.is_empty() {
            let (answer, returned) = blocking(move || (server.next_answer(), server)).await;
            server = returned;
            stream.send_data(answer?).await?;
        }
    }
}

pub async fn receive_root(stream: &mut Stream) -> Result<Root> {
    receive_message(stream).await
}

/// What a pass through the manifest fetches.
#[derive(Clone, Copy)]
enum Pass {
    Pages,
    Contents,
}

struct Missing {
    position: Position,
    chunk: Chunk,
}

/// Goes through a manifest and finds what the store lacks.
struct Finder {
    chunks: Arc<Chunks>,
    pass: Pass,
    pages: Enumerate<vec::IntoIter<Chunk>>,
    /// What was missing of the last page.
    found: VecDeque<Missing>,
    /// Requested and not stored yet.
    coming: HashSet<Chunk>,
}

impl Finder {
    fn next_request(&mut self) -> Result<Vec<Missing>> {
        let mut request = Vec::new();
        let mut bytes = 0;
        let mut open_pack = OpenPack::default();
        while bytes < BATCH_BYTES && request.len() < MOST_CHUNKS_IN_A_REQUEST {
            if let Some(missing) = self.found.pop_front() {
                if self.coming.insert(missing.chunk) {
                    bytes += missing.chunk.size as usize;
                    request.push(missing);
                }
            } else if let Some((number, page)) = self.pages.next() {
                self.search_page(number as u32, page, &mut open_pack)?;
            } else {
                break;
            }
        }
        Ok(request)
    }

    fn search_page(&mut self, number: u32, page: Chunk, open_pack: &mut OpenPack) -> Result<()> {
        let chunks = match self.pass {
            Pass::Pages => vec![page],
            Pass::Contents => manifest::contents(&self.chunks, &page, open_pack)?,
        };
        let is_stored = self.chunks.has_each(&chunks)?;
        for (nth, chunk) in chunks.into_iter().enumerate() {
            if !is_stored[nth] {
                let nth = matches!(self.pass, Pass::Contents).then_some(nth as u32);
                self.found.push_back(Missing { position: Position { page: number, nth }, chunk });
            }
        }
        Ok(())
    }

    fn note_stored(&mut self, stored: &[Chunk]) {
        let stored: HashSet<_> = stored.iter().collect();
        self.coming.retain(|chunk| !stored.contains(chunk));
        self.found.retain(|missing| !stored.contains(&missing.chunk));
    }
}

/// Gets all of a snapshot into the store.
pub async fn fetch(chunks: &Arc<Chunks>, root: &Root, stream: &mut Stream) -> Result<()> {
    for pass in [Pass::Pages, Pass::Contents] {
        let has_all = fetch_missing(pass, true, chunks, root, stream).await?
            || fetch_missing(pass, false, chunks, root, stream).await?;
        if !has_all {
            return Err(Fault::unavailable("a chunk fails its digest"));
        }
    }
    stream.send_data(Request::default().encode_to_vec().into()).await?;
    match stream.receive_data().await? {
        None => Ok(()),
        Some(_) => Err(out_of_turn()),
    }
}

/// Stores what arrives in batches, in the background.
struct Storing {
    chunks: Arc<Chunks>,
    arrived: Vec<Arrived>,
    arrived_bytes: usize,
    /// Each batch's chunks, and whether all of them were right.
    under_way: VecDeque<(Vec<Chunk>, JoinHandle<Result<bool>>)>,
    all_were_right: bool,
}

impl Storing {
    fn is_full(&self) -> bool {
        self.arrived_bytes >= BATCH_BYTES || self.arrived.len() >= BATCH_CHUNKS
    }

    async fn receive(&mut self, wanted: &[Chunk], stream: &mut Stream) -> Result<()> {
        let mut wanted = wanted.iter();
        while wanted.len() > 0 {
            for (joined, chunk) in receive_message::<Answer>(stream).await?.chunks.into_iter().zip(wanted.by_ref()) {
                self.arrived_bytes += joined.len();
                self.arrived.push(Arrived { chunk: *chunk, joined });
            }
        }
        Ok(())
    }

    fn begin_batch(&mut self) {
        let arrived = std::mem::take(&mut self.arrived);
        self.arrived_bytes = 0;
        let batch = arrived.iter().map(|arrived| arrived.chunk).collect();
        let chunks = self.chunks.clone();
        self.under_way.push_back((batch, tokio::task::spawn_blocking(move || chunks.store(arrived))));
    }

    /// Waits for the oldest batch, and returns its chunks.
    async fn end_batch(&mut self) -> Result<Vec<Chunk>> {
        let Some((batch, storing)) = self.under_way.pop_front() else { return Ok(Vec::new()) };
        self.all_were_right &= storing.await.map_err(|error| Fault::internal(error.to_string()))??;
        Ok(batch)
    }

    /// Stores all that has come, and waits for every batch even if one fails.
    async fn finish(mut self) -> Result<bool> {
        self.begin_batch();
        let mut outcome = Ok(());
        while !self.under_way.is_empty() {
            outcome = outcome.and(self.end_batch().await.map(drop));
        }
        outcome.map(|()| self.all_were_right)
    }
}

/// Returns false if a chunk that came was wrong. What has come is stored even if the rest does not.
async fn fetch_missing(
    pass: Pass,
    as_stored: bool,
    chunks: &Arc<Chunks>,
    root: &Root,
    stream: &mut Stream,
) -> Result<bool> {
    let pages = root.pages.clone().into_iter().enumerate();
    let finder = Finder { chunks: chunks.clone(), pass, pages, found: VecDeque::new(), coming: HashSet::new() };
    let mut storing = Storing {
        chunks: chunks.clone(),
        arrived: Vec::new(),
        arrived_bytes: 0,
        under_way: VecDeque::new(),
        all_were_right: true,
    };
    let requested = request_all(finder, as_stored, &mut storing, stream).await;
    let all_were_right = storing.finish().await?;
    requested.map(|()| all_were_right)
}

async fn request_all(mut finder: Finder, as_stored: bool, storing: &mut Storing, stream: &mut Stream) -> Result<()> {
    let mut unanswered: VecDeque<Vec<Chunk>> = VecDeque::new();
    let mut has_found_all = false;
    loop {
        while !has_found_all && unanswered.len() < REQUESTS_AHEAD {
            let (missing, returned) = blocking(move || (finder.next_request(), finder)).await;
            finder = returned;
            let missing = missing?;
            has_found_all = missing.is_empty();
            if !has_found_all {
                let request =
                    Request { positions: missing.iter().map(|missing| missing.position).collect(), as_stored };
                stream.send_request(request.encode_to_vec().into()).await;
                unanswered.push_back(missing.iter().map(|missing| missing.chunk).collect());
            }
        }
        let Some(wanted) = unanswered.pop_front() else { return Ok(()) };
        storing.receive(&wanted, stream).await?;
        if storing.is_full() {
            if storing.under_way.len() == BATCHES_AT_ONCE {
                finder.note_stored(&storing.end_batch().await?);
            }
            storing.begin_batch();
        }
    }
}

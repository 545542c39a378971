//! The `dir` driver's stream. The sender sends the root, and the receiver asks for the pages and then the chunks that
//! its store lacks. So nothing travels that any of its snapshots has, and a step that was cut needs no bookkeeping.
//!
//! The receiver asks by position in the manifest and never by digest, so it can get nothing outside the snapshot.

use std::{
    collections::{HashSet, VecDeque},
    iter::Enumerate,
    sync::Arc,
    vec,
};

use bytes::Bytes;
use drover_net::blocking;
use drover_proto::{Result, limits::FRAME_BYTES};
use prost::Message;

use super::{
    chunks::{BATCH_BYTES, Chunk, Chunks},
    manifest::{self, Root},
};
use crate::{
    store::OpenPack,
    volumes::stream::{Stream, out_of_turn},
};

/// Requests that may be unanswered, which is what keeps a long link busy.
const REQUESTS_AHEAD: usize = 4;
const MOST_CHUNKS_IN_A_REQUEST: usize = 2048;

/// An empty one ends the transfer.
#[derive(Clone, PartialEq, Message)]
struct Request {
    #[prost(message, repeated, tag = "1")]
    positions: Vec<Position>,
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
        while bytes < FRAME_BYTES / 2
            && let Some(position) = self.requested.pop_front()
        {
            let chunk = self.chunk_at(position)?;
            bytes += chunk.size as usize;
            wanted.push(chunk);
        }
        self.chunks.look_ahead(&wanted, &mut self.open_pack)?;
        let chunks = wanted.iter().map(|chunk| self.chunks.read(chunk, &mut self.open_pack));
        Ok(Answer { chunks: chunks.collect::<Result<_>>()? }.encode_to_vec().into())
    }
}

pub async fn serve(chunks: Arc<Chunks>, root: Root, stream: &mut Stream) -> Result<()> {
    stream.send_data(root.encode_to_vec().into()).await?;
    let mut server =
        Server { chunks, root, requested: VecDeque::new(), last_page: None, open_pack: OpenPack::default() };
    loop {
        server.requested = receive_message::<Request>(stream).await?.positions.into();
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
    fetch_missing(Pass::Pages, chunks, root, stream).await?;
    fetch_missing(Pass::Contents, chunks, root, stream).await?;
    stream.send_data(Request::default().encode_to_vec().into()).await?;
    match stream.receive_data().await? {
        None => Ok(()),
        Some(_) => Err(out_of_turn()),
    }
}

async fn fetch_missing(pass: Pass, chunks: &Arc<Chunks>, root: &Root, stream: &mut Stream) -> Result<()> {
    let pages = root.pages.clone().into_iter().enumerate();
    let mut finder = Finder { chunks: chunks.clone(), pass, pages, found: VecDeque::new(), coming: HashSet::new() };
    let mut unanswered: VecDeque<Vec<Chunk>> = VecDeque::new();
    let mut has_found_all = false;
    loop {
        while !has_found_all && unanswered.len() < REQUESTS_AHEAD {
            let (missing, returned) = blocking(move || (finder.next_request(), finder)).await;
            finder = returned;
            let missing = missing?;
            has_found_all = missing.is_empty();
            if !has_found_all {
                let request = Request { positions: missing.iter().map(|missing| missing.position).collect() };
                stream.send_request(request.encode_to_vec().into()).await;
                unanswered.push_back(missing.iter().map(|missing| missing.chunk).collect());
            }
        }
        let Some(wanted) = unanswered.pop_front() else { return Ok(()) };
        store_answers(chunks, &wanted, stream).await?;
        finder.note_stored(&wanted);
    }
}

/// What has come is stored even if the rest does not.
async fn store_answers(chunks: &Arc<Chunks>, wanted: &[Chunk], stream: &mut Stream) -> Result<()> {
    let mut arrived = Vec::new();
    let mut outcome = Ok(());
    while arrived.len() < wanted.len() && outcome.is_ok() {
        match receive_message::<Answer>(stream).await {
            Ok(answer) => arrived.extend(answer.chunks),
            Err(fault) => outcome = Err(fault),
        }
    }
    let chunks = chunks.clone();
    let contents = wanted.iter().copied().zip(arrived).collect();
    blocking(move || chunks.store(contents)).await?;
    outcome
}

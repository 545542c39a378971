//! The `dir` driver's stream. The sender sends the root, and the receiver asks for the pages and then the chunks that
//! its store lacks. So nothing travels that any of its snapshots has, and a step that was cut needs no bookkeeping.
//!
//! The receiver asks by position in the manifest and never by digest, so it can get nothing outside the snapshot.

use std::{
    collections::{HashSet, VecDeque},
    sync::Arc,
};

use bytes::Bytes;
use drover_net::blocking;
use drover_proto::{Fault, Result, limits::FRAME_BYTES};
use prost::Message;

use super::{
    chunks::{BATCH_BYTES, Chunk, Chunks},
    manifest::{self, Root},
};
use crate::{
    store::OpenPack,
    volumes::line::{Line, out_of_turn},
};

/// Asks that may be unanswered, which is what keeps a long link busy.
const ASKS_AHEAD: usize = 4;
const ASK_CHUNKS: usize = 2048;

/// An empty one ends the transfer.
#[derive(Clone, PartialEq, Message)]
struct Ask {
    #[prost(message, repeated, tag = "1")]
    places: Vec<Place>,
}

#[derive(Clone, Copy, PartialEq, Message)]
struct Place {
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

async fn expect<T: Message + Default>(line: &mut Line) -> Result<T> {
    T::decode(line.receive().await?.ok_or_else(out_of_turn)?).map_err(|_| out_of_turn())
}

struct Server {
    chunks: Arc<Chunks>,
    root: Root,
    asked: VecDeque<Place>,
    page: Option<(u32, Vec<Chunk>)>,
    open_pack: OpenPack,
}

impl Server {
    fn next_answer(&mut self) -> Result<Bytes> {
        let (mut answer, mut bytes) = (Answer::default(), 0);
        while bytes < FRAME_BYTES / 2
            && let Some(Place { page, nth }) = self.asked.pop_front()
        {
            let mut chunk = *self.root.pages.get(page as usize).ok_or_else(out_of_turn)?;
            if let Some(nth) = nth {
                if self.page.as_ref().is_none_or(|(open, _)| *open != page) {
                    self.page = Some((page, manifest::contents(&self.chunks, &chunk, &mut self.open_pack)?));
                }
                chunk =
                    *self.page.as_ref().and_then(|(_, contents)| contents.get(nth as usize)).ok_or_else(out_of_turn)?;
            }
            bytes += chunk.size as usize;
            answer.chunks.push(self.chunks.read(&chunk, &mut self.open_pack)?);
        }
        Ok(answer.encode_to_vec().into())
    }
}

pub async fn serve(chunks: Arc<Chunks>, root: Root, line: &mut Line) -> Result<()> {
    line.send(root.encode_to_vec().into()).await?;
    let mut server = Server { chunks, root, asked: VecDeque::new(), page: None, open_pack: OpenPack::default() };
    loop {
        server.asked = expect::<Ask>(line).await?.places.into();
        if server.asked.is_empty() {
            return Ok(());
        }
        while !server.asked.is_empty() {
            let answer;
            (answer, server) = blocking(move || (server.next_answer(), server)).await;
            line.send(answer?).await?;
        }
    }
}

pub async fn receive_root(line: &mut Line) -> Result<Root> {
    expect(line).await
}

/// Goes through a manifest and finds what the store lacks.
struct Finder {
    chunks: Arc<Chunks>,
    pages: std::iter::Enumerate<std::vec::IntoIter<Chunk>>,
    of_contents: bool,
    found: VecDeque<(Place, Chunk)>,
    /// Asked for and not stored yet.
    coming: HashSet<Chunk>,
}

impl Finder {
    fn next_ask(&mut self) -> Result<Vec<(Place, Chunk)>> {
        let (mut ask, mut bytes, mut open_pack) = (Vec::new(), 0, OpenPack::default());
        while bytes < BATCH_BYTES && ask.len() < ASK_CHUNKS {
            if let Some((place, chunk)) = self.found.pop_front() {
                if !self.chunks.has_all(&[chunk])? && self.coming.insert(chunk) {
                    bytes += chunk.size as usize;
                    ask.push((place, chunk));
                }
                continue;
            }
            let Some((page, chunk)) = self.pages.next().map(|(page, chunk)| (page as u32, chunk)) else { break };
            match self.of_contents {
                true => self.found.extend(
                    (0..)
                        .zip(manifest::contents(&self.chunks, &chunk, &mut open_pack)?)
                        .map(|(nth, chunk)| (Place { page, nth: Some(nth) }, chunk)),
                ),
                false => self.found.push_back((Place { page, nth: None }, chunk)),
            }
        }
        Ok(ask)
    }
}

/// Gets all of a snapshot into the store.
pub async fn fetch(chunks: &Arc<Chunks>, root: &Root, line: &mut Line) -> Result<()> {
    for of_contents in [false, true] {
        let pages = root.pages.clone().into_iter().enumerate();
        let mut finder =
            Finder { chunks: chunks.clone(), pages, of_contents, found: VecDeque::new(), coming: HashSet::new() };
        let (mut unanswered, mut exhausted) = (VecDeque::new(), false);
        loop {
            while !exhausted && unanswered.len() < ASKS_AHEAD {
                let ask;
                (ask, finder) = blocking(move || (finder.next_ask(), finder)).await;
                let (places, wanted): (Vec<_>, Vec<_>) = ask?.into_iter().unzip();
                exhausted = places.is_empty();
                if !exhausted {
                    line.ask(Ask { places }.encode_to_vec().into()).await;
                    unanswered.push_back(wanted);
                }
            }
            let Some(wanted) = unanswered.pop_front() else { break };
            take_answers(chunks, &wanted, line).await?;
            for chunk in &wanted {
                finder.coming.remove(chunk);
            }
        }
    }
    line.send(Bytes::new()).await?;
    line.receive().await?.map_or(Ok(()), |_| Err(out_of_turn()))
}

/// What has come is stored even if the rest does not.
async fn take_answers(chunks: &Arc<Chunks>, wanted: &[Chunk], line: &mut Line) -> Result<()> {
    let (mut arrived, mut failure) = (Vec::new(), None::<Fault>);
    while arrived.len() < wanted.len() && failure.is_none() {
        match expect::<Answer>(line).await {
            Ok(answer) => arrived.extend(answer.chunks),
            Err(fault) => failure = Some(fault),
        }
    }
    let (chunks, pairs) = (chunks.clone(), wanted.iter().copied().zip(arrived).collect());
    blocking(move || chunks.store(pairs)).await?;
    failure.map_or(Ok(()), Err)
}

//! One `Data.Upload` call.

use bytes::Bytes;
use drover_net::{blocking, sized};
use drover_proto::{
    Fault, Hasher, Result,
    limits::FRAME_BYTES,
    v1::{
        Piece, Source, UploadRequest, UploadResponse,
        data_client::DataClient,
        upload_request::{Open, Pieces, Proof, Proofs, Step as Request},
        upload_response::{Offer, Step as Response, Stored},
    },
};
use drover_tree::{Body, Source as Content};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Streaming;

use crate::{client::Client, progress::Progress};

/// A single content of this size is sent at once. Asking whether the agent has it would take longer.
const MOST_UNOFFERED_BYTES: u64 = 8 << 10;

/// One item of a ticket.
pub struct Item {
    pub content: Content,
    /// The furthest offset that any call has reached, by sending it or by finding it at the agent.
    pub reached: u64,
}

impl Item {
    fn reach(&mut self, offset: u64, progress: &Progress) {
        if offset > self.reached {
            progress.add_done(offset - self.reached);
            self.reached = offset;
        }
    }
}

/// What a call got done, whether or not it succeeded.
pub struct Attempt {
    pub bytes_sent: u64,
    /// [`Item::reached`] of each item, after the call.
    pub reached: Vec<u64>,
    pub result: Result<Stored>,
}

pub async fn upload(client: &Client, target: &Source, items: Vec<Item>, progress: &Progress) -> Attempt {
    let mut call = Call { items, progress, bytes_sent: 0 };
    let result = match &call.items[..] {
        [item] if item.content.size <= MOST_UNOFFERED_BYTES => call.run_simple(client, target).await,
        _ => call.run(client, target).await,
    };
    Attempt { bytes_sent: call.bytes_sent, reached: call.items.iter().map(|item| item.reached).collect(), result }
}

struct Call<'a> {
    items: Vec<Item>,
    progress: &'a Progress,
    bytes_sent: u64,
}

impl Call<'_> {
    /// Sends the ticket and the one small item together.
    async fn run_simple(&mut self, client: &Client, target: &Source) -> Result<Stored> {
        let (requests, receiver) = mpsc::channel(2);
        send(&requests, Request::Open(Open { ticket: target.ticket.clone(), simple: true })).await;
        self.send_contents(&requests, vec![Some(0)]).await;
        drop(requests);
        match receive(&mut start(client, target, receiver).await?).await? {
            Response::Stored(stored) => Ok(stored),
            _ => Err(ended_early()),
        }
    }

    async fn run(&mut self, client: &Client, target: &Source) -> Result<Stored> {
        let (requests, receiver) = mpsc::channel(2);
        send(&requests, Request::Open(Open { ticket: target.ticket.clone(), simple: false })).await;
        let mut responses = start(client, target, receiver).await?;

        let Response::Offer(offer) = receive(&mut responses).await? else { return Err(ended_early()) };
        let proofs = self.prove(&offer).await?;
        send(&requests, Request::Proofs(Proofs { proofs })).await;

        let Response::Wanted(wanted) = receive(&mut responses).await? else { return Err(ended_early()) };
        let mut wanted_offsets = vec![None; self.items.len()];
        for want in wanted.items {
            if let Some(offset) = wanted_offsets.get_mut(want.index as usize) {
                *offset = Some(want.offset);
            }
        }
        let early_response = tokio::select! {
            () = self.send_contents(&requests, wanted_offsets) => None,
            response = receive(&mut responses) => Some(response),
        };
        // The agent answers once the stream of requests is closed.
        drop(requests);
        let last_response = match early_response {
            Some(response) => response?,
            None => receive(&mut responses).await?,
        };
        match last_response {
            Response::Stored(stored) => Ok(stored),
            _ => Err(ended_early()),
        }
    }

    /// Proves that we have the contents that the agent holds already, so that they need not be sent.
    async fn prove(&self, offer: &Offer) -> Result<Vec<Proof>> {
        let key = (*offer.challenge).try_into().map_err(|_| ended_early())?;
        let mut held = Vec::new();
        for &index in &offer.held {
            if let Some(item) = self.items.get(index as usize) {
                held.push((index, item.content.clone()));
            }
        }
        if held.is_empty() {
            return Ok(Vec::new());
        }
        let prove_all = move || {
            let mut proofs = Vec::new();
            for (index, content) in held {
                if let Ok(hash) = keyed_hash(&content, &key) {
                    proofs.push(Proof { index, hash });
                }
            }
            proofs
        };
        Ok(blocking(prove_all).await)
    }

    /// Sends each item from its wanted offset, if it has one. Small items share a message.
    async fn send_contents(&mut self, requests: &mpsc::Sender<UploadRequest>, wanted_offsets: Vec<Option<u64>>) {
        let mut pieces = Vec::new();
        let mut bytes_in_pieces = 0;
        for (index, (item, wanted_offset)) in self.items.iter_mut().zip(wanted_offsets).enumerate() {
            let size = item.content.size;
            item.reach(wanted_offset.unwrap_or(size), self.progress);
            let Some(mut offset) = wanted_offset.filter(|offset| *offset <= size) else { continue };
            // A file that has shrunk cannot be read to its end. It is left unfinished, which the agent reports.
            while let Ok(data) = read_frame(&item.content, offset).await {
                let length = data.len();
                pieces.push(Piece { index: index as u32, data, problem: None });
                bytes_in_pieces += length;
                self.bytes_sent += length as u64;
                offset += length as u64;
                item.reach(offset, self.progress);
                if bytes_in_pieces >= FRAME_BYTES {
                    bytes_in_pieces = 0;
                    if !send(requests, Request::Pieces(Pieces { pieces: std::mem::take(&mut pieces) })).await {
                        return;
                    }
                }
                // This comes last, because even an empty item is sent as one piece.
                if offset == size {
                    break;
                }
            }
        }
        send(requests, Request::Pieces(Pieces { pieces })).await;
    }
}

async fn start(
    client: &Client,
    target: &Source,
    requests: mpsc::Receiver<UploadRequest>,
) -> Result<Streaming<UploadResponse>> {
    let channel = client.dialer.agent(&target.endpoint.clone().unwrap_or_default())?;
    Ok(sized!(DataClient::new(channel)).upload(ReceiverStream::new(requests)).await?.into_inner())
}

/// Returns false if the call has ended. The reason is then among the responses.
async fn send(requests: &mpsc::Sender<UploadRequest>, request: Request) -> bool {
    requests.send(UploadRequest { step: Some(request) }).await.is_ok()
}

async fn receive(responses: &mut Streaming<UploadResponse>) -> Result<Response> {
    responses.message().await?.and_then(|response| response.step).ok_or_else(ended_early)
}

fn ended_early() -> Fault {
    Fault::unavailable("the agent ended the upload early")
}

fn frame_length(content: &Content, offset: u64) -> usize {
    (content.size - offset).min(FRAME_BYTES as u64) as usize
}

async fn read_frame(content: &Content, offset: u64) -> Result<Bytes> {
    let length = frame_length(content, offset);
    let body = content.body.clone();
    match body {
        Body::Memory(_) => body.read(offset, length),
        Body::File(_) => blocking(move || body.read(offset, length)).await,
    }
}

/// It blocks.
fn keyed_hash(content: &Content, key: &[u8; 32]) -> Result<Bytes> {
    let mut hasher = Hasher::keyed(key);
    for offset in (0..content.size).step_by(FRAME_BYTES) {
        hasher.update(&content.body.read(offset, frame_length(content, offset))?);
    }
    Ok(Bytes::copy_from_slice(hasher.finish().hash()))
}

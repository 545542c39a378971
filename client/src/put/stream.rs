//! One `Data.Upload` call.

use drover_net::{blocking, sized};
use drover_proto::{
    Fault, Hasher, Result,
    limits::FRAME_BYTES,
    v1::{data_client::DataClient, upload_request::Step as Say, upload_response::Step as Heard, *},
};
use drover_tree::{Body, Source as Local};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Streaming;

use crate::{Client, Progress};

/// What a call got done, whether or not it succeeded.
pub struct Sent {
    pub bytes: u64,
    /// For each item, how much of it the agent has or has been sent, at the most in any call so far.
    pub reached: Vec<u64>,
}

impl Sent {
    fn reach(&mut self, index: usize, offset: u64, progress: &Progress) {
        progress.advance(offset.saturating_sub(self.reached[index]));
        self.reached[index] = self.reached[index].max(offset);
    }
}

/// Uploads the ticket's items, each given with how far an earlier call reached.
pub async fn upload(
    client: &Client,
    target: &Source,
    items: Vec<(Local, u64)>,
    progress: &Progress,
) -> (Sent, Result<upload_response::Stored>) {
    let (items, reached): (Vec<_>, _) = items.into_iter().unzip();
    let mut sent = Sent { bytes: 0, reached };
    let outcome = converse(client, target, &items, &mut sent, progress).await;
    (sent, outcome)
}

fn unexpected() -> Fault {
    Fault::unavailable("the agent ended the upload early")
}

async fn hear(answers: &mut Streaming<UploadResponse>) -> Result<Heard> {
    answers.message().await?.and_then(|answer| answer.step).ok_or_else(unexpected)
}

fn prove(items: Vec<(u32, Local)>, key: [u8; 32]) -> Vec<upload_request::Proof> {
    let proof = |(index, item): (u32, Local)| {
        let mut hasher = Hasher::keyed(&key);
        for offset in (0..item.size).step_by(FRAME_BYTES) {
            hasher.update(&item.body.read(offset, frame_length(&item, offset)).ok()?);
        }
        Some(upload_request::Proof { index, hash: hasher.finish().hash().to_vec().into() })
    };
    items.into_iter().filter_map(proof).collect()
}

fn frame_length(item: &Local, offset: u64) -> usize {
    (item.size - offset).min(FRAME_BYTES as u64) as usize
}

async fn converse(
    client: &Client,
    target: &Source,
    items: &[Local],
    sent: &mut Sent,
    progress: &Progress,
) -> Result<upload_response::Stored> {
    let (sender, receiver) = mpsc::channel(2);
    // If this fails the call has ended, and the reason is among its answers.
    let say = async |step| sender.send(UploadRequest { step: Some(step) }).await.is_ok();
    say(Say::Open(upload_request::Open { ticket: target.ticket.clone(), simple: false })).await;
    let channel = client.dialer.agent(&target.endpoint.clone().unwrap_or_default())?;
    let mut answers = sized!(DataClient::new(channel)).upload(ReceiverStream::new(receiver)).await?.into_inner();

    let Heard::Offer(offer) = hear(&mut answers).await? else { return Err(unexpected()) };
    let held: Vec<_> =
        offer.held.iter().filter_map(|index| Some((*index, items.get(*index as usize)?.clone()))).collect();
    let key = (*offer.challenge).try_into().map_err(|_| unexpected())?;
    let proofs = if held.is_empty() { Vec::new() } else { blocking(move || prove(held, key)).await };
    say(Say::Proofs(upload_request::Proofs { proofs })).await;
    let Heard::Wanted(wanted) = hear(&mut answers).await? else { return Err(unexpected()) };

    let mut offsets = vec![None; items.len()];
    for want in wanted.items {
        offsets.get_mut(want.index as usize).into_iter().for_each(|offset| *offset = Some(want.offset));
    }
    let send = async {
        let (mut pieces, mut bytes) = (Vec::new(), 0);
        for (index, (item, offset)) in items.iter().zip(offsets).enumerate() {
            sent.reach(index, offset.unwrap_or(item.size), progress);
            let mut next = offset.filter(|offset| *offset <= item.size);
            while let Some(offset) = next {
                let (body, length) = (item.body.clone(), frame_length(item, offset));
                let data = if let Body::Memory(_) = body {
                    body.read(offset, length)
                } else {
                    blocking(move || body.read(offset, length)).await
                };
                // A file that has shrunk is left unfinished, which the agent reports.
                let Ok(data) = data else { break };
                pieces.push(Piece { index: index as u32, data, problem: None });
                bytes += length;
                sent.bytes += length as u64;
                sent.reach(index, offset + length as u64, progress);
                next = Some(offset + length as u64).filter(|end| *end < item.size);
                if bytes >= FRAME_BYTES {
                    bytes = 0;
                    if !say(Say::Pieces(upload_request::Pieces { pieces: std::mem::take(&mut pieces) })).await {
                        return;
                    }
                }
            }
        }
        say(Say::Pieces(upload_request::Pieces { pieces })).await;
    };
    let early = tokio::select! {
        () = send => None,
        heard = hear(&mut answers) => Some(heard),
    };
    drop(sender);
    match if let Some(heard) = early { heard } else { hear(&mut answers).await }? {
        Heard::Stored(stored) => Ok(stored),
        _ => Err(unexpected()),
    }
}

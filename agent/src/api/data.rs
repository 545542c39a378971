//! File bytes, in and out, against tickets.

use std::{collections::HashMap, sync::Arc, time::Duration};

use drover_net::Sink;
use drover_proto::{
    Algorithm, Digest, Fault, Result, limits,
    v1::{grant::Direction, upload_request::Step as Sent, upload_response::Step as Answer, *},
};
use futures::StreamExt;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, mpsc},
    time::timeout,
};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::{Api, Replies, Reply};
use crate::{
    Node,
    backend::{self, Read, Replica},
    cache::Cache,
    copies::Inflow,
    meter::{Progress, Throttle},
};

const SLOT_PATIENCE: Duration = Duration::from_secs(30);
/// A peer that neither sends nor reads for this long loses its slot.
const IDLE_LIMIT: Duration = Duration::from_secs(120);
/// The slowest hashing, in bytes a second, that an uploader's proofs are waited for.
const SLOWEST_PROOF: u64 = 10 << 20;

async fn slot(slots: &Arc<Semaphore>) -> Result<OwnedSemaphorePermit> {
    let permit = timeout(SLOT_PATIENCE, slots.clone().acquire_owned()).await;
    permit.ok().and_then(Result::ok).ok_or_else(|| Fault::unavailable("the agent is busy with other transfers"))
}

/// The sending end of a streamed answer.
pub struct Outbox<T>(mpsc::Sender<Result<T, Status>>);

impl<T> Outbox<T> {
    pub async fn send(&self, message: T) -> Result<()> {
        self.0
            .send_timeout(Ok(message), IDLE_LIMIT)
            .await
            .map_err(|_| Fault::unavailable("the caller has stopped reading"))
    }
}

/// Streams what `work` sends, and then its error if it has one. It is dropped if the caller goes away.
pub fn streamed<T: Send + 'static, F: Future<Output = Result<()>> + Send + 'static>(
    work: impl FnOnce(Outbox<T>) -> F,
) -> Response<Replies<T>> {
    let (sender, receiver) = mpsc::channel(2);
    let work = work(Outbox(sender.clone()));
    tokio::spawn(async move {
        let result = tokio::select! {
            result = work => result,
            () = sender.closed() => Ok(()),
        };
        if let Err(fault) = result {
            let _ = sender.send_timeout(Err(fault.into()), IDLE_LIMIT).await;
        }
    });
    Response::new(ReceiverStream::new(receiver).boxed())
}

async fn next(stream: &mut Streaming<UploadRequest>, patience: Duration) -> Result<Option<Sent>> {
    let message =
        timeout(patience, stream.message()).await.map_err(|_| Fault::timed_out("the uploader has gone quiet"))??;
    message.map(|message| message.step.ok_or_else(out_of_order)).transpose()
}

fn out_of_order() -> Fault {
    Fault::invalid("an upload is `open`, then `proofs` unless it is simple, then `pieces`")
}

/// Lists an upload in the heartbeats while it lasts, so that it is not taken for abandoned.
struct Active(Arc<Node>, u64);

impl Drop for Active {
    fn drop(&mut self) {
        let mut active = self.0.active_uploads.lock();
        active.iter().position(|id| *id == self.1).map(|at| active.swap_remove(at));
    }
}

/// Takes the bytes of an upload whose ticket is good, and returns the copies that are durable.
async fn receive(
    node: &Node,
    grant: &Grant,
    simple: bool,
    progress: Progress,
    stream: &mut Streaming<UploadRequest>,
    outbox: &Outbox<UploadResponse>,
) -> Result<(Vec<CopyRef>, Vec<ItemProblem>)> {
    let copies = Replica::parse_all(&grant.copies)?;
    let upload_slot = slot(&node.upload_slots).await?;
    let mut intake =
        node.locations.get(grant.location).await?.intake(copies.clone(), Cache::Keep, progress.clone()).await?;
    let answer = |step| outbox.send(UploadResponse { step: Some(step) });
    // How much of each item a simple caller will send although it is here already.
    let mut surplus: HashMap<_, _> =
        (0..copies.len()).filter(|_| simple).filter_map(|index| Some((index as u32, intake.wants(index)?))).collect();
    if simple {
        intake.link(Vec::new()).await?;
    } else {
        let (held, challenge) = (intake.held(), rand::random::<[u8; 32]>());
        let patience = IDLE_LIMIT
            + Duration::from_secs(held.iter().map(|index| copies[*index].item.size).sum::<u64>() / SLOWEST_PROOF);
        let held = held.into_iter().map(|index| index as u32).collect();
        answer(Answer::Offer(upload_response::Offer { held, challenge: challenge.to_vec().into() })).await?;
        let Some(Sent::Proofs(upload_request::Proofs { proofs })) = next(stream, patience).await? else {
            return Err(out_of_order());
        };
        limits::at_most("proofs", proofs.len(), copies.len())?;
        let test = |proof: &upload_request::Proof| {
            Some((
                proof.index as usize,
                Some(challenge),
                Digest::new(Algorithm::Blake3, (*proof.hash).try_into().ok()?),
            ))
        };
        intake.link(proofs.iter().filter_map(test).collect()).await?;
        let items = (0..copies.len())
            .filter_map(|index| Some(Want { index: index as u32, offset: intake.wants(index)? }))
            .collect();
        answer(Answer::Wanted(upload_response::Wanted { items })).await?;
    }
    let (mut inflow, mut bad) = (Inflow { intake, throttle: node.inbound.clone(), progress }, Vec::new());
    while let Some(sent) = next(stream, IDLE_LIMIT).await? {
        let Sent::Pieces(upload_request::Pieces { mut pieces }) = sent else { return Err(out_of_order()) };
        pieces.retain(|piece| piece.problem.is_none() && !bad.contains(&(piece.index as usize)));
        for piece in &mut pieces {
            if let Some(surplus) = surplus.get_mut(&piece.index) {
                *surplus -= piece.data.split_to(piece.data.len().min(*surplus as usize)).len() as u64;
            }
        }
        bad.extend(inflow.take(pieces).await?);
    }
    // A small upload has nothing left to do but wait for a sync, which it shares with all that wait with it.
    let bytes = copies.iter().fold(0, |sum: u64, copy| sum.saturating_add(copy.item.size));
    let _slot = match node.sync_slots.clone().try_acquire_owned() {
        Ok(sync_slot) if bytes <= crate::store::MOST_GROUPED_BYTES => {
            drop(upload_slot);
            sync_slot
        }
        _ => upload_slot,
    };
    let (mut stored, mut problems) = (Vec::new(), Vec::new());
    for (index, (copy, result)) in grant.copies.iter().zip(inflow.intake.commit().await?).enumerate() {
        match result {
            Some(Ok(())) => stored.push(copy.clone()),
            Some(Err(fault)) => problems.push(fault.at(index)),
            None if bad.contains(&index) => {
                problems.push(Fault::corrupt("the bytes that arrived fail their digest").at(index))
            }
            None => problems.push(Fault::aborted("not all of its bytes arrived").at(index)),
        }
    }
    Ok((stored, problems))
}

async fn send(
    node: &Node,
    location: u32,
    mut reads: Vec<Read>,
    verify: bool,
    outbox: Outbox<DownloadResponse>,
) -> Result<()> {
    let _slot = slot(&node.download_slots).await?;
    let (backend, progress) = (node.locations.get(location).await?, Progress::default());
    if verify {
        let whole = reads.iter().map(|read| Read { offset: 0, ..read.clone() }).collect();
        for (index, fault) in backend::hash_all(&*backend, whole, Cache::Keep, &Throttle::new(0), &progress).await? {
            reads.retain(|read| read.index != index);
            outbox
                .send(DownloadResponse {
                    pieces: vec![Piece { index, problem: Some(fault.into()), ..Piece::default() }],
                })
                .await?;
        }
    }
    let bytes = reads.iter().map(|read| read.copy.item.size - read.offset).sum();
    let cache = node.downloads.cache_for(reads.first().map_or(0, |read| read.copy.item.id), bytes);
    let mut frames = backend.read(reads, cache);
    while let Some(pieces) = frames.next().await.transpose()? {
        node.outbound.pass(pieces.iter().map(|piece| piece.data.len()).sum(), &progress).await;
        outbox.send(DownloadResponse { pieces }).await?;
    }
    Ok(())
}

#[tonic::async_trait]
impl data_server::Data for Api {
    type UploadStream = Replies<UploadResponse>;

    async fn upload(&self, request: Request<Streaming<UploadRequest>>) -> Reply<Self::UploadStream> {
        let (node, mut stream) = (self.0.clone(), request.into_inner());
        let Ok(Some(Sent::Open(open))) = next(&mut stream, SLOT_PATIENCE).await else {
            return Err(Fault::unauthenticated("an upload must begin with its ticket").into());
        };
        let (grant, key) = node.open_ticket(&open.ticket, Direction::Upload).await?;
        node.active_uploads.lock().push(grant.upload);
        let active = Active(node.clone(), grant.upload);
        Ok(streamed(|outbox| async move {
            let _active = active;
            let (progress, bytes) = (Progress::default(), grant.copies.iter().map(|copy| copy.size).sum::<u64>());
            let (copies, problems) = tokio::select! {
                result = receive(&node, &grant, open.simple, progress.clone(), &mut stream, &outbox) => result?,
                () = progress.stands_still(IDLE_LIMIT * 3 + Duration::from_secs(bytes / SLOWEST_PROOF)) => {
                    return Err(Fault::unavailable("the location has stopped taking bytes"));
                }
            };
            drover_crashpoint::crash_point("upload.stored");
            let receipt = key.seal(&Grant { direction: Direction::Receipt.into(), copies, ..grant });
            outbox
                .send(UploadResponse { step: Some(Answer::Stored(upload_response::Stored { receipt, problems })) })
                .await
        }))
    }

    type ReceiveStepStream = Replies<ReceiveStepMessage>;

    async fn receive_step(&self, request: Request<Streaming<ReceiveStepMessage>>) -> Reply<Self::ReceiveStepStream> {
        let (node, mut stream) = (self.0.clone(), request.into_inner());
        let first = timeout(SLOT_PATIENCE, stream.message()).await.ok().and_then(|first| first.ok()??.part);
        let Some(receive_step_message::Part::Ticket(ticket)) = first else {
            return Err(Fault::unauthenticated("a step must begin with its ticket").into());
        };
        let plan = node.open_ticket(&ticket, Direction::Step).await?.0.step.unwrap_or_default();
        // It runs on when the sender goes away, so that it keeps what has arrived and leaves the volume in order.
        let (sender, receiver) = mpsc::channel(2);
        let (failure, failed) = tokio::sync::oneshot::channel();
        tokio::spawn(async move { failure.send(node.receive_step(plan, sender, stream).await) });
        let failed = futures::stream::once(failed).filter_map(async |result| Some(Err(result.ok()?.err()?.into())));
        Ok(Response::new(ReceiverStream::new(receiver).map(Ok).chain(failed).boxed()))
    }

    type DownloadStream = Replies<DownloadResponse>;

    async fn download(&self, request: Request<DownloadRequest>) -> Reply<Self::DownloadStream> {
        let (node, DownloadRequest { ticket, mut items, caller_verifies }) = (self.0.clone(), request.into_inner());
        let (grant, _) = node.open_ticket(&ticket, Direction::Download).await?;
        let copies = Replica::parse_all(&grant.copies)?;
        limits::at_most("items", items.len(), copies.len())?;
        if items.is_empty() {
            items.extend((0..copies.len() as u32).map(|index| Want { index, offset: 0 }));
        }
        let read = |want: Want| match copies.get(want.index as usize) {
            Some(copy) if want.offset <= copy.item.size => {
                Ok(Read { index: want.index, copy: copy.clone(), offset: want.offset })
            }
            _ => Err(Fault::denied("the ticket does not cover that item or offset")),
        };
        let reads = items.into_iter().map(read).collect::<Result<_>>()?;
        Ok(streamed(|outbox| async move { send(&node, grant.location, reads, !caller_verifies, outbox).await }))
    }
}

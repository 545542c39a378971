//! Takes the bytes of an upload, and answers with a receipt for the copies that are durable.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use drover_crashpoint::crash_point;
use drover_net::{Messages, Sink};
use drover_proto::{
    Algorithm, Digest, Fault, Result, limits,
    v1::{
        CopyRef, Grant, ItemProblem, Piece, UploadRequest, UploadResponse, Want,
        grant::Direction,
        upload_request::{Open, Pieces, Proof, Proofs, Step as Sent},
        upload_response::{Offer, Step as Answer, Stored, Wanted},
    },
};
use drover_trust::TicketKey;
use futures::{StreamExt, future::OptionFuture};
use tokio::{sync::OwnedSemaphorePermit, time::timeout};

use super::{
    IDLE_LIMIT, Outbox, SLOT_PATIENCE, Transfers, arrivals::Arrivals, relay::Relay, spawn_streaming, take_slot,
};
use crate::{
    backend::{Intake, LinkTest, Replica, ThrottledIntake},
    cache::Cache,
    meter::Progress,
    store::{Item, Keeping, MOST_GROUPED_BYTES},
};

/// The slowest hashing, in bytes a second, that an uploader's proofs are waited for.
const SLOWEST_PROOF: u64 = 10 << 20;

/// An upload whose first message has come.
pub struct Upload {
    open: Open,
    incoming: Messages<UploadRequest>,
}

#[derive(Default)]
struct Received {
    stored: Vec<CopyRef>,
    problems: Vec<ItemProblem>,
    relay_receipts: Vec<Bytes>,
}

fn out_of_order() -> Fault {
    Fault::invalid("an upload is `open`, then `proofs` unless it is simple, then `pieces`")
}

fn time_to_hash(bytes: u64) -> Duration {
    Duration::from_secs(bytes / SLOWEST_PROOF)
}

fn total_bytes(grant: &Grant) -> u64 {
    grant.copies.iter().map(|copy| copy.size).sum()
}

async fn next_step(incoming: &mut Messages<UploadRequest>, patience: Duration) -> Result<Option<Sent>> {
    let Ok(message) = timeout(patience, incoming.next()).await else {
        return Err(Fault::timed_out("the uploader has gone quiet"));
    };
    message.transpose()?.map(|message| message.step.ok_or_else(out_of_order)).transpose()
}

impl Outbox<UploadResponse> {
    async fn answer(&self, step: Answer) -> Result<()> {
        self.send(UploadResponse { step: Some(step) }).await
    }
}

fn wanted_items(intake: &dyn Intake, count: usize) -> impl Iterator<Item = Want> {
    (0..count).filter_map(|index| Some(Want { index: index as u32, offset: intake.wants(index)?, ..Want::default() }))
}

impl Upload {
    pub async fn open(mut incoming: Messages<UploadRequest>) -> Result<Self> {
        match next_step(&mut incoming, SLOT_PATIENCE).await {
            Ok(Some(Sent::Open(open))) => Ok(Self { open, incoming }),
            _ => Err(Fault::unauthenticated("an upload must begin with its ticket")),
        }
    }

    pub fn ticket(&self) -> &Bytes {
        &self.open.ticket
    }

    /// Offers the contents that the location has, links those that the caller proves to have, and asks for the rest.
    async fn negotiate(
        &mut self,
        intake: &mut dyn Intake,
        copies: &[Replica],
        keeping: Keeping,
        outbox: &Outbox<UploadResponse>,
    ) -> Result<()> {
        let held = intake.held();
        let patience = IDLE_LIMIT + time_to_hash(held.iter().map(|index| copies[*index].item.size).sum());
        let challenge = rand::random::<[u8; 32]>();
        let held = held.into_iter().map(|index| index as u32).collect();
        outbox.answer(Answer::Offer(Offer { held, challenge: challenge.to_vec().into() })).await?;

        let Some(Sent::Proofs(Proofs { proofs })) = next_step(&mut self.incoming, patience).await? else {
            return Err(out_of_order());
        };
        limits::at_most("proofs", proofs.len(), copies.len())?;
        let test = |proof: &Proof| {
            let expected = Digest::new(Algorithm::Blake3, (*proof.hash).try_into().ok()?);
            Some(LinkTest { index: proof.index as usize, key: Some(challenge), expected })
        };
        intake.link(proofs.iter().filter_map(test).collect()).await?;
        let mut signatures = if self.open.blocks { intake.signatures().await? } else { Default::default() };
        let with_signature = |want: Want| Want { signature: signatures.remove(&(want.index as usize)), ..want };
        let items = wanted_items(intake, copies.len()).map(with_signature).collect();
        outbox.answer(Answer::Wanted(Wanted { items, keeps_plain: !keeping.compresses })).await
    }

    /// The next pieces, or `None` once the caller has sent its last.
    async fn next_pieces(&mut self) -> Result<Option<Vec<Piece>>> {
        match next_step(&mut self.incoming, IDLE_LIMIT).await? {
            Some(Sent::Pieces(Pieces { pieces })) => Ok(Some(pieces)),
            Some(_) => Err(out_of_order()),
            None => Ok(None),
        }
    }
}

/// Lists an upload among the active ones while it lasts.
struct ActiveUpload {
    transfers: Arc<Transfers>,
    id: u64,
}

impl ActiveUpload {
    fn new(transfers: Arc<Transfers>, id: u64) -> Self {
        transfers.active_uploads.lock().push(id);
        Self { transfers, id }
    }
}

impl Drop for ActiveUpload {
    fn drop(&mut self) {
        let mut active = self.transfers.active_uploads.lock();
        if let Some(position) = active.iter().position(|id| *id == self.id) {
            active.swap_remove(position);
        }
    }
}

impl Transfers {
    /// `grant` is what the upload's ticket says, and `key` seals the receipt.
    pub fn upload(self: &Arc<Self>, upload: Upload, grant: Grant, key: TicketKey) -> Messages<UploadResponse> {
        let transfers = self.clone();
        let active = ActiveUpload::new(self.clone(), grant.upload);
        spawn_streaming(|outbox| async move {
            let _active = active;
            let progress = Progress::default();
            let longest_stall = IDLE_LIMIT * 3 + time_to_hash(total_bytes(&grant));
            let Received { stored, problems, relay_receipts } = tokio::select! {
                result = transfers.receive(upload, &grant, &progress, &outbox) => result?,
                () = progress.stands_still(longest_stall) => {
                    return Err(Fault::unavailable("the location has stopped taking bytes"));
                }
            };
            crash_point("upload.stored");
            let receipt =
                key.seal(&Grant { direction: Direction::Receipt.into(), copies: stored, relay: None, ..grant });
            outbox.answer(Answer::Stored(Stored { receipt, problems, relay_receipts })).await
        })
    }

    async fn receive(
        &self,
        mut upload: Upload,
        grant: &Grant,
        progress: &Progress,
        outbox: &Outbox<UploadResponse>,
    ) -> Result<Received> {
        let copies = Replica::parse_all(&grant.copies)?;
        if !upload.open.blocks && copies.iter().any(|copy| copy.item.digest.is_pending()) {
            return Err(Fault::invalid("an upload with a pending digest must set `blocks`"));
        }
        let upload_slot = take_slot(&self.upload_slots).await?;
        let backend = self.locations.get(grant.location).await?;
        let keeping = Keeping { cache: Cache::Keep, compresses: grant.compresses };
        let mut intake = backend.intake(copies.clone(), keeping, progress.clone()).await?;
        if upload.open.simple {
            intake.link(Vec::new()).await?;
        } else {
            upload.negotiate(&mut *intake, &copies, keeping, outbox).await?;
        }
        let wanted: Vec<_> = wanted_items(&*intake, copies.len()).collect();
        // The next location needs every block, and of a resumed upload not all will come.
        let all_will_come = upload.open.simple || wanted.iter().any(|want| want.offset == 0);
        let mut relay = match &grant.relay {
            Some(target) if all_will_come => {
                Some(Relay::start(&self.dialer, target.clone(), self.bandwidth.outbound.clone()))
            }
            _ => None,
        };
        let mut arrivals = Arrivals::new(&upload.open, &copies, &wanted, grant.most_bytes);
        let mut intake = ThrottledIntake::new(intake, self.bandwidth.inbound.clone(), progress.clone());
        while let Some(pieces) = upload.next_pieces().await? {
            progress.note_other_work();
            if let Some(relay) = &mut relay {
                relay.pass(&pieces).await;
            }
            let wrong = intake.take(arrivals.sort_out(pieces)?).await?;
            arrivals.wrong.extend(wrong);
        }

        let _slot = self.slot_for_sync(upload_slot, total_bytes(grant));
        let (results, relay_receipts) = tokio::join!(intake.commit(), OptionFuture::from(relay.map(Relay::finish)));
        let mut received = Received { relay_receipts: relay_receipts.unwrap_or_default(), ..Received::default() };
        for (index, (copy, result)) in copies.into_iter().zip(results?).enumerate() {
            let fault = match result {
                Some(Ok(Item { id, digest, size })) => {
                    received.stored.push(CopyRef { id, digest: digest.to_wire(), size, name: copy.name, base: None });
                    continue;
                }
                Some(Err(fault)) => fault,
                None if arrivals.wrong.contains(&index) => Fault::corrupt("the bytes that arrived fail their digest"),
                None => Fault::aborted("not all of its bytes arrived"),
            };
            received.problems.push(fault.at(index));
        }
        Ok(received)
    }

    /// A small upload that has all of its bytes gives its slot to the next, since the more of them wait for a sync
    /// together, the less each costs.
    fn slot_for_sync(&self, upload_slot: OwnedSemaphorePermit, bytes: u64) -> OwnedSemaphorePermit {
        if bytes > MOST_GROUPED_BYTES {
            return upload_slot;
        }
        self.sync_slots.clone().try_acquire_owned().unwrap_or(upload_slot)
    }
}

//! The `Data` service, whose calls begin with a ticket.

use std::{sync::Arc, time::Duration};

use drover_proto::{
    Fault, Result, limits,
    v1::{grant::Direction, receive_step_message::Part, *},
};
use futures::{StreamExt, TryStreamExt, stream};
use tokio::{
    sync::{mpsc, oneshot},
    time::timeout,
};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Streaming};

use super::{Replies, Reply};
use crate::{
    backend::{Read, Replica},
    leader::Leader,
    transfers::{Download, Transfers, Upload},
    volumes::Volumes,
};

/// How long the ticket of a step is waited for.
const TICKET_PATIENCE: Duration = Duration::from_secs(30);

pub struct DataApi {
    pub leader: Arc<Leader>,
    pub transfers: Arc<Transfers>,
    pub volumes: Arc<Volumes>,
}

/// Without any `wants`, all of every copy.
fn parse_reads(grant: &Grant, mut wants: Vec<Want>) -> Result<Vec<Read>> {
    let copies = Replica::parse_all(&grant.copies)?;
    limits::at_most("items", wants.len(), copies.len())?;
    if wants.is_empty() {
        wants.extend((0..copies.len() as u32).map(|index| Want { index, offset: 0 }));
    }
    let read = |Want { index, offset }| match copies.get(index as usize) {
        Some(copy) if offset <= copy.item.size => Ok(Read { index, copy: copy.clone(), offset }),
        _ => Err(Fault::denied("the ticket does not cover that item or offset")),
    };
    wants.into_iter().map(read).collect()
}

#[tonic::async_trait]
impl data_server::Data for DataApi {
    type UploadStream = Replies<UploadResponse>;

    async fn upload(&self, request: Request<Streaming<UploadRequest>>) -> Reply<Self::UploadStream> {
        let upload = Upload::open(request.into_inner()).await?;
        let (grant, key) = self.leader.open_ticket(upload.ticket(), Direction::Upload).await?;
        Ok(Response::new(self.transfers.upload(upload, grant, key).err_into().boxed()))
    }

    type DownloadStream = Replies<DownloadResponse>;

    async fn download(&self, request: Request<DownloadRequest>) -> Reply<Self::DownloadStream> {
        let DownloadRequest { ticket, items, caller_verifies } = request.into_inner();
        let (grant, _) = self.leader.open_ticket(&ticket, Direction::Download).await?;
        let download = Download { location: grant.location, reads: parse_reads(&grant, items)?, caller_verifies };
        Ok(Response::new(self.transfers.download(download).err_into().boxed()))
    }

    type ReceiveStepStream = Replies<ReceiveStepMessage>;

    async fn receive_step(&self, request: Request<Streaming<ReceiveStepMessage>>) -> Reply<Self::ReceiveStepStream> {
        let mut incoming = request.into_inner();
        let first = timeout(TICKET_PATIENCE, incoming.message()).await;
        let Ok(Ok(Some(ReceiveStepMessage { part: Some(Part::Ticket(ticket)) }))) = first else {
            return Err(Fault::unauthenticated("a step must begin with its ticket").into());
        };
        let (grant, _) = self.leader.open_ticket(&ticket, Direction::Step).await?;
        let plan = grant.step.unwrap_or_default();

        let (outgoing, messages) = mpsc::channel(2);
        let (report_failure, failure) = oneshot::channel();
        let volumes = self.volumes.clone();
        // It runs on when the sender goes away, so that it keeps what has arrived and leaves the volume in order.
        tokio::spawn(async move {
            if let Err(fault) = volumes.receive_step(plan, outgoing, incoming).await {
                let _ = report_failure.send(fault);
            }
        });
        let failure = stream::once(failure).filter_map(async |sent| sent.ok()).map(|fault| Err(fault.into()));
        Ok(Response::new(ReceiverStream::new(messages).map(Ok).chain(failure).boxed()))
    }
}

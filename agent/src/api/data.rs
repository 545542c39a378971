//! The `Data` service, whose calls begin with a ticket. They come over block streams, or over gRPC.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use drover_net::{DataService, Messages};
use drover_proto::{
    Fault, Result,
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
    leader::Leader,
    transfers::{Download, Transfers, Upload},
    volumes::Volumes,
};

/// How long the ticket of a step is waited for.
const TICKET_PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct DataApi {
    pub leader: Arc<Leader>,
    pub transfers: Arc<Transfers>,
    pub volumes: Arc<Volumes>,
}

#[async_trait]
impl DataService for DataApi {
    async fn upload(&self, requests: Messages<UploadRequest>) -> Result<Messages<UploadResponse>> {
        let upload = Upload::open(requests).await?;
        let (grant, key) = self.leader.open_ticket(upload.ticket(), Direction::Upload).await?;
        Ok(self.transfers.upload(upload, grant, key))
    }

    async fn download(&self, request: DownloadRequest) -> Result<Messages<DownloadResponse>> {
        let (grant, _) = self.leader.open_ticket(&request.ticket, Direction::Download).await?;
        Ok(self.transfers.download(Download::parse(&grant, request)?))
    }

    async fn receive_step(&self, mut incoming: Messages<ReceiveStepMessage>) -> Result<Messages<ReceiveStepMessage>> {
        let first = timeout(TICKET_PATIENCE, incoming.next()).await;
        let Ok(Some(Ok(ReceiveStepMessage { part: Some(Part::Ticket(ticket)) }))) = first else {
            return Err(Fault::unauthenticated("a step must begin with its ticket"));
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
        let failure = stream::once(failure).filter_map(async |sent| sent.ok()).map(Err);
        Ok(ReceiverStream::new(messages).map(Ok).chain(failure).boxed())
    }
}

fn messages_of<T: Send + 'static>(request: Request<Streaming<T>>) -> Messages<T> {
    request.into_inner().err_into().boxed()
}

fn reply<T: 'static>(messages: Result<Messages<T>>) -> Reply<Replies<T>> {
    Ok(Response::new(messages?.err_into().boxed()))
}

#[tonic::async_trait]
impl data_server::Data for DataApi {
    type UploadStream = Replies<UploadResponse>;

    async fn upload(&self, request: Request<Streaming<UploadRequest>>) -> Reply<Self::UploadStream> {
        reply(DataService::upload(self, messages_of(request)).await)
    }

    type DownloadStream = Replies<DownloadResponse>;

    async fn download(&self, request: Request<DownloadRequest>) -> Reply<Self::DownloadStream> {
        reply(DataService::download(self, request.into_inner()).await)
    }

    type ReceiveStepStream = Replies<ReceiveStepMessage>;

    async fn receive_step(&self, request: Request<Streaming<ReceiveStepMessage>>) -> Reply<Self::ReceiveStepStream> {
        reply(DataService::receive_step(self, messages_of(request)).await)
    }
}

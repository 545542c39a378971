//! Begins a call of an agent's `Data` service.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use drover_proto::{
    Result,
    v1::{
        DownloadRequest, DownloadResponse, Endpoint, ReceiveStepMessage, UploadRequest, UploadResponse,
        data_client::DataClient,
    },
};
use futures::{FutureExt, StreamExt, TryStreamExt};
use parking_lot::Mutex;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    sync::mpsc,
};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Response, Status, Streaming, transport::Channel};

use super::wire::{self, Carrier, Inbox, Messages, PROTOCOL, connection_failed, method};
use crate::{Dialer, dialer::Stream};

/// It is well within the time for which an agent keeps an idle stream.
const REUSE_WITHIN: Duration = Duration::from_secs(15);
const MOST_IDLE_FOR_AN_AGENT: usize = 64;

/// A call that is under way. Dropping `requests` ends that direction, and dropping `responses` breaks the call off.
pub struct DataCall<Request, Answer> {
    pub requests: mpsc::Sender<Request>,
    pub responses: Messages<Answer>,
    /// False for an agent of release 1, which ignores all that has been added to the messages since.
    pub has_blocks: bool,
}

struct Idle {
    stream: Stream,
    since: Instant,
}

/// The block streams whose last call has ended well. A new one costs a handshake and starts slowly.
#[derive(Clone, Default)]
pub struct IdleStreams(Arc<Mutex<HashMap<Endpoint, Vec<Idle>>>>);

impl IdleStreams {
    fn take(&self, endpoint: &Endpoint) -> Option<Stream> {
        loop {
            let Idle { mut stream, since } = self.0.lock().get_mut(endpoint)?.pop()?;
            // Nothing comes on an idle stream but its end.
            if since.elapsed() < REUSE_WITHIN && stream.read_u8().now_or_never().is_none() {
                return Some(stream);
            }
        }
    }

    fn keep(&self, endpoint: Endpoint, stream: Stream) {
        let mut all = self.0.lock();
        all.retain(|_, streams| {
            streams.retain(|idle| idle.since.elapsed() < REUSE_WITHIN);
            !streams.is_empty()
        });
        let streams = all.entry(endpoint).or_default();
        if streams.len() < MOST_IDLE_FOR_AN_AGENT {
            streams.push(Idle { stream, since: Instant::now() });
        }
    }
}

/// Carries one call. Returns the stream if both directions have ended well, so that it can carry another.
async fn converse<Request: Carrier, Answer: Carrier>(
    stream: Stream,
    method: u8,
    requests: mpsc::Receiver<Request>,
    inbox: &Inbox<Answer>,
) -> Result<Option<Stream>> {
    let (mut reader, mut writer) = tokio::io::split(stream);
    let mut has_sent_all = false;
    let send = async {
        // If sending fails, the reason is among what is received.
        has_sent_all = writer.write_u8(method).await.is_ok()
            && wire::send_all(&mut writer, ReceiverStream::new(requests).map(Ok)).await.is_ok();
        std::future::pending().await
    };
    tokio::select! {
        biased;
        () = send => {}
        received = inbox.receive_all(&mut reader) => received?,
        () = inbox.unwanted() => return Ok(None),
    }
    Ok(has_sent_all.then(|| reader.unsplit(writer)))
}

impl Dialer {
    /// `over_grpc` makes the same call of an agent that has no block streams.
    async fn call<Request: Carrier, Answer: Carrier, F>(
        &self,
        endpoint: &Endpoint,
        method: u8,
        first: Request,
        over_grpc: impl FnOnce(DataClient<Channel>, ReceiverStream<Request>) -> F,
    ) -> Result<DataCall<Request, Answer>>
    where
        F: Future<Output = Result<Response<Streaming<Answer>>, Status>>,
    {
        let (requests, outgoing) = mpsc::channel(2);
        let _ = requests.try_send(first);
        let stream = match self.idle_streams.take(endpoint) {
            Some(stream) => stream,
            None => self.block_route(endpoint)?.connect().await.map_err(connection_failed)?.stream,
        };
        if stream.get_ref().1.alpn_protocol() != Some(PROTOCOL) {
            let client = crate::sized!(DataClient::new(self.agent(endpoint)?));
            let responses = over_grpc(client, ReceiverStream::new(outgoing)).await?.into_inner();
            return Ok(DataCall { requests, responses: responses.err_into().boxed(), has_blocks: false });
        }
        let (inbox, responses) = Inbox::new();
        let idle_streams = self.idle_streams.clone();
        let endpoint = endpoint.clone();
        tokio::spawn(async move {
            let outcome = match converse(stream, method, outgoing, &inbox).await {
                Ok(Some(stream)) => {
                    idle_streams.keep(endpoint, stream);
                    Ok(())
                }
                other => other.map(drop),
            };
            inbox.close(outcome).await;
        });
        Ok(DataCall { requests, responses, has_blocks: true })
    }

    pub(super) async fn upload(
        &self,
        endpoint: &Endpoint,
        first: UploadRequest,
    ) -> Result<DataCall<UploadRequest, UploadResponse>> {
        self.call(endpoint, method::UPLOAD, first, |mut client, requests| async move { client.upload(requests).await })
            .await
    }

    pub(super) async fn download(
        &self,
        endpoint: &Endpoint,
        request: DownloadRequest,
    ) -> Result<DataCall<DownloadRequest, DownloadResponse>> {
        let over_grpc = |mut client: DataClient<Channel>, mut requests: ReceiverStream<DownloadRequest>| async move {
            client.download(requests.next().await.unwrap_or_default()).await
        };
        self.call(endpoint, method::DOWNLOAD, request, over_grpc).await
    }

    /// Begins a step of a mirror at its receiver.
    pub async fn step(
        &self,
        endpoint: &Endpoint,
        first: ReceiveStepMessage,
    ) -> Result<DataCall<ReceiveStepMessage, ReceiveStepMessage>> {
        let over_grpc = |mut client: DataClient<Channel>, requests| async move { client.receive_step(requests).await };
        self.call(endpoint, method::STEP, first, over_grpc).await
    }
}

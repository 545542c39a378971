//! The agent's end of a block stream.

use std::{pin::pin, time::Duration};

use async_trait::async_trait;
use drover_proto::{
    Fault, Result,
    v1::{DownloadRequest, DownloadResponse, ReceiveStepMessage, UploadRequest, UploadResponse},
};
use futures::{StreamExt, TryStreamExt, stream};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite},
    time::timeout,
};

use super::wire::{self, Carrier, Inbox, Messages, method};

/// A stream on which no call begins for this long is closed.
const IDLE_LIMIT: Duration = Duration::from_secs(45);

/// The calls of the `Data` service, whichever way they have come. No gate stands before a block stream, so each must
/// check its ticket before it does anything else.
#[async_trait]
pub trait DataService: Send + Sync + 'static {
    async fn upload(&self, requests: Messages<UploadRequest>) -> Result<Messages<UploadResponse>>;

    async fn download(&self, request: DownloadRequest) -> Result<Messages<DownloadResponse>>;

    async fn receive_step(&self, messages: Messages<ReceiveStepMessage>) -> Result<Messages<ReceiveStepMessage>>;
}

/// Serves one call after another, until the caller goes away.
pub async fn serve(stream: impl AsyncRead + AsyncWrite, service: &dyn DataService) -> Result<()> {
    let (mut reader, mut writer) = tokio::io::split(stream);
    let download = |mut requests: Messages<DownloadRequest>| async move {
        match timeout(IDLE_LIMIT, requests.next()).await {
            Ok(Some(request)) => service.download(request?).await,
            _ => Err(Fault::unauthenticated("a download must begin with its ticket")),
        }
    };
    while let Ok(Ok(method)) = timeout(IDLE_LIMIT, reader.read_u8()).await {
        match method {
            method::UPLOAD => answer(&mut reader, &mut writer, |requests| service.upload(requests)).await?,
            method::DOWNLOAD => answer(&mut reader, &mut writer, download).await?,
            method::STEP => answer(&mut reader, &mut writer, |messages| service.receive_step(messages)).await?,
            _ => return Err(Fault::unimplemented("a block stream offers no such method")),
        }
    }
    Ok(())
}

/// If the connection fails, the answers are dropped, which tells the handler that its caller has gone.
async fn answer<Request: Carrier, Answer: Carrier, F: Future<Output = Result<Messages<Answer>>>>(
    reader: &mut (impl AsyncRead + Unpin),
    writer: &mut (impl AsyncWrite + Unpin),
    handler: impl FnOnce(Messages<Request>) -> F,
) -> Result<()> {
    let (inbox, requests) = Inbox::new();
    let answers = pin!(stream::once(handler(requests)).try_flatten());
    let receive = async {
        inbox.receive_all(reader).await?;
        inbox.close(Ok(())).await;
        Ok(())
    };
    tokio::try_join!(receive, wire::send_all(writer, answers))?;
    Ok(())
}

//! The frames of a block stream, which `docs/formats.md` describes.
//!
//! A block stream is a TLS connection that carries one call at a time. Its messages are gRPC's, but their file bytes
//! follow them as they are. That saves the copies that protobuf and HTTP/2 make, and gives each transfer a TCP
//! connection of its own.

use std::{io, time::Duration};

use bytes::{BufMut, Bytes};
use drover_proto::{
    Fault, Result, TlsFailure,
    limits::MESSAGE_BYTES,
    v1::{
        DownloadRequest, DownloadResponse, Problem, ReceiveStepMessage, UploadRequest, UploadResponse,
        receive_step_message::Part, upload_request::Step,
    },
};
use futures::{Stream, StreamExt, stream::BoxStream};
use prost::Message;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    sync::mpsc,
    time::timeout,
};
use tokio_stream::wrappers::ReceiverStream;

/// Its name in the TLS handshake.
pub const PROTOCOL: &[u8] = b"drover-blocks/1";

/// A side that has nothing to send says so this often.
const PING_EVERY: Duration = Duration::from_secs(3);
/// A peer that sends not even that for so long is frozen or cut off.
const SILENCE_LIMIT: Duration = Duration::from_secs(20);
/// Shorter payloads are gathered, since each write costs a TLS record and a system call.
const GATHERED_BYTES: usize = 32 << 10;

const MESSAGE: u8 = b'M';
const PING: u8 = b'P';
const END: u8 = b'E';
const FAILURE: u8 = b'F';

/// The byte with which a call begins.
pub mod method {
    pub const UPLOAD: u8 = b'U';
    pub const DOWNLOAD: u8 = b'D';
    pub const STEP: u8 = b'S';
}

/// One direction of a call. It ends after its first error.
pub type Messages<T> = BoxStream<'static, Result<T>>;

/// A message of a call.
pub trait Carrier: Message + Default + 'static {
    /// Its fields that have file bytes.
    fn payloads(&mut self) -> Vec<&mut Bytes> {
        Vec::new()
    }
}

impl Carrier for Problem {}
impl Carrier for UploadResponse {}
impl Carrier for DownloadRequest {}

impl Carrier for UploadRequest {
    fn payloads(&mut self) -> Vec<&mut Bytes> {
        match &mut self.step {
            Some(Step::Pieces(sent)) => sent.pieces.iter_mut().map(|piece| &mut piece.data).collect(),
            _ => Vec::new(),
        }
    }
}

impl Carrier for DownloadResponse {
    fn payloads(&mut self) -> Vec<&mut Bytes> {
        self.pieces.iter_mut().map(|piece| &mut piece.data).collect()
    }
}

impl Carrier for ReceiveStepMessage {
    fn payloads(&mut self) -> Vec<&mut Bytes> {
        match &mut self.part {
            Some(Part::Data(data)) => vec![data],
            _ => Vec::new(),
        }
    }
}

pub fn connection_failed(error: io::Error) -> Fault {
    match TlsFailure::behind(&error) {
        Some(failure) => failure.into(),
        None if error.kind() == io::ErrorKind::UnexpectedEof => Fault::unavailable("the connection was closed"),
        None => Fault::unavailable(error.to_string()),
    }
}

fn malformed() -> Fault {
    Fault::invalid("a frame of the block stream is malformed")
}

async fn write_message(writer: &mut (impl AsyncWrite + Unpin), kind: u8, mut message: impl Carrier) -> io::Result<()> {
    let payloads: Vec<Bytes> = message.payloads().into_iter().map(std::mem::take).collect();
    let mut gathered = vec![kind];
    gathered.put_u32_le(message.encoded_len() as u32);
    message.encode_raw(&mut gathered);
    for payload in &payloads {
        gathered.put_u32_le(payload.len() as u32);
    }
    for payload in payloads {
        if payload.len() < GATHERED_BYTES {
            gathered.extend_from_slice(&payload);
        } else {
            writer.write_all(&gathered).await?;
            gathered.clear();
            writer.write_all(&payload).await?;
        }
    }
    writer.write_all(&gathered).await
}

/// Sends one direction of a call, up to and with its end or its failure.
pub async fn send_all<T: Carrier>(
    writer: &mut (impl AsyncWrite + Unpin),
    mut messages: impl Stream<Item = Result<T>> + Unpin,
) -> Result<()> {
    let mut is_over = false;
    while !is_over {
        let next = timeout(PING_EVERY, messages.next()).await;
        is_over = matches!(next, Ok(None | Some(Err(_))));
        let written = match next {
            Ok(Some(Ok(message))) => write_message(writer, MESSAGE, message).await,
            Ok(Some(Err(fault))) => write_message(writer, FAILURE, Problem::from(fault)).await,
            Ok(None) => writer.write_u8(END).await,
            Err(_) => writer.write_u8(PING).await,
        };
        written.map_err(connection_failed)?;
        writer.flush().await.map_err(connection_failed)?;
    }
    Ok(())
}

async fn read_bytes(reader: &mut (impl AsyncRead + Unpin), length: usize) -> Result<Bytes> {
    drover_proto::limits::at_most("bytes in a message", length, MESSAGE_BYTES)?;
    let mut bytes = Vec::with_capacity(length).limit(length);
    while bytes.has_remaining_mut() {
        let silent = |_| Fault::unavailable(format!("nothing came for {} s", SILENCE_LIMIT.as_secs()));
        let read = timeout(SILENCE_LIMIT, reader.read_buf(&mut bytes)).await.map_err(silent)?;
        if read.map_err(connection_failed)? == 0 {
            return Err(connection_failed(io::ErrorKind::UnexpectedEof.into()));
        }
    }
    Ok(bytes.into_inner().into())
}

async fn read_lengths(reader: &mut (impl AsyncRead + Unpin), count: usize) -> Result<Vec<usize>> {
    let bytes = read_bytes(reader, count * size_of::<u32>()).await?;
    let (lengths, _) = bytes.as_chunks();
    Ok(lengths.iter().map(|length| u32::from_le_bytes(*length) as usize).collect())
}

async fn read_message<T: Carrier>(reader: &mut (impl AsyncRead + Unpin)) -> Result<T> {
    let length = read_lengths(reader, 1).await?[0];
    let mut message = T::decode(read_bytes(reader, length).await?).map_err(|_| malformed())?;
    let payloads = message.payloads();
    let lengths = read_lengths(reader, payloads.len()).await?;
    let mut all = read_bytes(reader, lengths.iter().sum()).await?;
    for (payload, length) in payloads.into_iter().zip(lengths) {
        *payload = all.split_to(length);
    }
    Ok(message)
}

/// Passes on what arrives in one direction of a call. `None` says that it has ended well.
pub struct Inbox<T>(mpsc::Sender<Result<Option<T>>>);

impl<T: Carrier> Inbox<T> {
    /// If the inbox is dropped before it is told of the end, its messages end in an error.
    pub fn new() -> (Self, Messages<T>) {
        let (sender, receiver) = mpsc::channel(2);
        let cut_off = futures::stream::iter([Err(connection_failed(io::ErrorKind::UnexpectedEof.into()))]);
        let mut has_failed = false;
        let messages = ReceiverStream::new(receiver).chain(cut_off).scan((), move |(), arrived| {
            let next = if has_failed { None } else { arrived.transpose() };
            has_failed = matches!(next, Some(Err(_)));
            std::future::ready(next)
        });
        (Self(sender), messages.fuse().boxed())
    }

    /// Returns at the peer's end, which it leaves to [`Inbox::close`]. What nobody wants any more is still read, since
    /// closing a connection with unread bytes could destroy our own last message.
    pub async fn receive_all(&self, reader: &mut (impl AsyncRead + Unpin)) -> Result<()> {
        loop {
            match read_bytes(reader, 1).await?[0] {
                MESSAGE => {
                    let message = read_message(reader).await?;
                    let _ = self.0.send(Ok(Some(message))).await;
                }
                PING => {}
                END => return Ok(()),
                FAILURE => return Err(read_message::<Problem>(reader).await?.into()),
                _ => return Err(malformed()),
            }
        }
    }

    pub async fn close(&self, outcome: Result<()>) {
        let _ = self.0.send(outcome.map(|()| None)).await;
    }

    /// Returns when nobody wants the messages any more.
    pub async fn unwanted(&self) {
        self.0.closed().await;
    }
}

#[cfg(test)]
mod tests {
    use drover_proto::{Code, v1::Piece};
    use futures::{TryStreamExt, stream};

    use super::*;

    async fn receive(mut bytes: &[u8]) -> Result<Vec<DownloadResponse>> {
        let (inbox, messages) = Inbox::new();
        let read = async move { inbox.close(inbox.receive_all(&mut bytes).await).await };
        tokio::join!(read, messages.try_collect()).1
    }

    #[tokio::test]
    async fn messages_come_back_as_they_were_sent_and_a_cut_anywhere_is_an_error() {
        let piece = |length: usize| Piece { index: 7, data: vec![length as u8; length].into(), ..Piece::default() };
        let sent = [vec![], vec![piece(0), piece(3)], vec![piece(1), piece(GATHERED_BYTES), piece(2)]]
            .map(|pieces| DownloadResponse { pieces });
        let mut bytes = Vec::new();
        send_all(&mut bytes, stream::iter(sent.clone().map(Ok))).await.unwrap();
        assert_eq!(receive(&bytes).await, Ok(sent.into()));
        for cut in (0..100).chain([bytes.len() - 1]) {
            assert_eq!(receive(&bytes[..cut]).await.unwrap_err().code, Code::Unavailable);
        }
    }

    #[tokio::test]
    async fn a_failure_keeps_its_code_and_a_message_past_the_limit_is_refused() {
        let mut bytes = Vec::new();
        send_all::<DownloadResponse>(&mut bytes, stream::iter([Err(Fault::full("no room"))])).await.unwrap();
        assert_eq!(receive(&bytes).await, Err(Fault::full("no room")));
        assert_eq!(receive(b"M\xff\xff\xff\xff").await.unwrap_err().code, Code::InvalidArgument);
    }

    #[tokio::test(start_paused = true)]
    async fn a_quiet_peer_is_waited_for_and_a_frozen_one_is_not() {
        let (mut near, mut far) = tokio::io::duplex(64);
        let (inbox, _messages) = Inbox::<DownloadResponse>::new();
        let quiet =
            stream::pending::<Result<DownloadResponse>>().take_until(Box::pin(tokio::time::sleep(SILENCE_LIMIT * 5)));
        assert_eq!(tokio::join!(send_all(&mut far, quiet), inbox.receive_all(&mut near)), (Ok(()), Ok(())));
        assert_eq!(inbox.receive_all(&mut near).await.unwrap_err().code, Code::Unavailable);
    }
}

//! The calling side of `Data.Upload`, for a load.

use bytes::Bytes;
use drover_net::{Dialer, sized};
use drover_proto::{
    Fault, Result,
    limits::FRAME_BYTES,
    v1::{
        Piece, Source, UploadRequest, UploadResponse, Want,
        data_client::DataClient,
        upload_request::{Open, Pieces, Proofs, Step},
        upload_response::Step as Answer,
    },
};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Streaming;

const ENDED_EARLY: &str = "it ended the upload early";

/// A location's failure, which must not be taken for damage to the dump.
fn location_failed(location: &str, why: impl std::fmt::Display) -> Fault {
    Fault::unavailable(format!("location {location}: {why}"))
}

struct Answers {
    location: String,
    stream: Streaming<UploadResponse>,
}

impl Answers {
    async fn next(&mut self) -> Result<Answer> {
        match self.stream.message().await {
            Ok(Some(UploadResponse { step: Some(answer) })) => Ok(answer),
            Ok(_) => Err(location_failed(&self.location, ENDED_EARLY)),
            Err(status) => Err(location_failed(&self.location, Fault::from(status))),
        }
    }
}

pub struct Upload {
    sender: mpsc::Sender<UploadRequest>,
    answers: Answers,
    frame: Vec<Piece>,
    frame_bytes: usize,
}

impl Upload {
    /// Also returns what the location wants to be sent.
    pub async fn open(dialer: &Dialer, target: &Source) -> Result<(Self, Vec<Want>)> {
        let (sender, requests) = mpsc::channel(2);
        let open = Open { ticket: target.ticket.clone(), simple: false };
        for step in [Step::Open(open), Step::Proofs(Proofs::default())] {
            let _ = sender.try_send(UploadRequest { step: Some(step) });
        }
        let mut client = sized!(DataClient::new(dialer.agent(&target.endpoint.clone().unwrap_or_default())?));
        let response = client.upload(ReceiverStream::new(requests)).await;
        let response = response.map_err(|status| location_failed(&target.location, Fault::from(status)))?;
        let mut answers = Answers { location: target.location.clone(), stream: response.into_inner() };
        loop {
            if let Answer::Wanted(wanted) = answers.next().await? {
                return Ok((Self { sender, answers, frame: Vec::new(), frame_bytes: 0 }, wanted.items));
            }
        }
    }

    /// Sends an item's next bytes, in at least one piece.
    pub async fn send(&mut self, index: u32, mut data: Bytes) -> Result<()> {
        loop {
            let piece = data.split_to(data.len().min(FRAME_BYTES));
            self.frame_bytes += piece.len();
            self.frame.push(Piece { index, data: piece, problem: None });
            if self.frame_bytes >= FRAME_BYTES {
                self.flush().await?;
            }
            if data.is_empty() {
                return Ok(());
            }
        }
    }

    async fn flush(&mut self) -> Result<()> {
        self.frame_bytes = 0;
        let step = Some(Step::Pieces(Pieces { pieces: std::mem::take(&mut self.frame) }));
        tokio::select! {
            Ok(()) = self.sender.send(UploadRequest { step }) => Ok(()),
            early_answer = self.answers.next() => {
                early_answer?;
                Err(location_failed(&self.answers.location, ENDED_EARLY))
            }
        }
    }

    /// Returns the receipt.
    pub async fn close(mut self) -> Result<Bytes> {
        if !self.frame.is_empty() {
            self.flush().await?;
        }
        drop(self.sender);
        let Answer::Stored(mut stored) = self.answers.next().await? else {
            return Err(location_failed(&self.answers.location, "it gave no receipt"));
        };
        match stored.problems.pop() {
            Some(problem) => Err(location_failed(&self.answers.location, Fault::from(problem))),
            None => Ok(stored.receipt),
        }
    }
}

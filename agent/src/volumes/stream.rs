//! One end of the stream between the two agents of a step.

use std::{pin::pin, time::Duration};

use bytes::Bytes;
use drover_net::Messages;
use drover_proto::{
    Fault, Result,
    v1::{
        ReceiveStepMessage,
        receive_step_message::{End, Part},
    },
};
use futures::StreamExt;
use tokio::{sync::mpsc, time::timeout};

use crate::meter::{Bandwidth, Progress};

const KEEP_ALIVE_EVERY: Duration = Duration::from_millis(500);

pub struct Stream {
    outgoing: mpsc::Sender<ReceiveStepMessage>,
    incoming: Messages<ReceiveStepMessage>,
    bandwidth: Bandwidth,
    progress: Progress,
    bytes_sent: u64,
}

pub fn out_of_turn() -> Fault {
    Fault::unavailable("the other agent spoke out of turn")
}

impl Stream {
    pub fn new(
        outgoing: mpsc::Sender<ReceiveStepMessage>,
        incoming: Messages<ReceiveStepMessage>,
        bandwidth: Bandwidth,
        progress: Progress,
    ) -> Self {
        Self { outgoing, incoming, bandwidth, progress, bytes_sent: 0 }
    }

    pub fn progress(&self) -> &Progress {
        &self.progress
    }

    /// The driver's bytes that this end has sent.
    pub fn bytes_sent(&self) -> u64 {
        self.bytes_sent
    }

    /// If the other end has gone, the error is the reason that it gave.
    pub async fn send(&mut self, part: Part) -> Result<()> {
        if self.outgoing.send(ReceiveStepMessage { part: Some(part) }).await.is_ok() {
            return Ok(());
        }
        // The reason follows whatever else it has sent.
        loop {
            self.receive().await?;
        }
    }

    pub async fn receive(&mut self) -> Result<Part> {
        while let Some(message) = self.incoming.next().await.transpose()? {
            match message.part {
                Some(part) => return Ok(part),
                // The other end is busy, and has got further.
                None => self.progress.add(1),
            }
        }
        Err(Fault::unavailable("the other agent ended the step early"))
    }

    /// Runs long work, and meanwhile tells the other end whenever it has got further, so that it is no stall.
    pub async fn keep_alive_during<T>(&mut self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        let mut reported = self.progress.get();
        loop {
            if let Ok(value) = timeout(KEEP_ALIVE_EVERY, &mut work).await {
                return value;
            }
            let done = self.progress.get();
            if done != reported {
                reported = done;
                let _ = self.outgoing.try_send(ReceiveStepMessage { part: None });
            }
        }
    }

    pub async fn send_data(&mut self, data: Bytes) -> Result<()> {
        self.bandwidth.outbound.pass(data.len(), &self.progress).await;
        self.bytes_sent += data.len() as u64;
        self.send(Part::Data(data)).await
    }

    /// It cannot fail. If the other end has gone, what it has sent so far can still be received, and then its reason.
    pub async fn send_request(&mut self, data: Bytes) {
        let _ = self.outgoing.send(ReceiveStepMessage { part: Some(Part::Data(data)) }).await;
    }

    pub async fn end_data(&mut self) -> Result<()> {
        self.send(Part::End(End::default())).await
    }

    /// The driver's next bytes, or `None` at their end.
    pub async fn receive_data(&mut self) -> Result<Option<Bytes>> {
        match self.receive().await? {
            Part::Data(data) => {
                self.bandwidth.inbound.pass(data.len(), &self.progress).await;
                Ok(Some(data))
            }
            Part::End(_) => Ok(None),
            _ => Err(out_of_turn()),
        }
    }
}

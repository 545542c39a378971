//! One end of the stream between the two agents of a step.

use std::sync::Arc;

use bytes::Bytes;
use drover_proto::{
    Fault, Result,
    v1::{
        ReceiveStepMessage,
        receive_step_message::{End, Part},
    },
};
use tokio::sync::mpsc;
use tonic::Streaming;

use crate::meter::{Progress, Throttle};

pub struct Line {
    pub outgoing: mpsc::Sender<ReceiveStepMessage>,
    pub incoming: Streaming<ReceiveStepMessage>,
    pub inbound: Arc<Throttle>,
    pub outbound: Arc<Throttle>,
    pub progress: Progress,
    /// The driver's bytes that this end has sent.
    pub sent: u64,
}

pub fn out_of_turn() -> Fault {
    Fault::unavailable("the other agent spoke out of turn")
}

impl Line {
    /// If the other end has gone, the error is the reason that it gave.
    pub async fn say(&mut self, part: Part) -> Result<()> {
        if self.outgoing.send(ReceiveStepMessage { part: Some(part) }).await.is_ok() {
            return Ok(());
        }
        loop {
            self.hear().await?;
        }
    }

    pub async fn hear(&mut self) -> Result<Part> {
        loop {
            match self
                .incoming
                .message()
                .await?
                .ok_or_else(|| Fault::unavailable("the other agent ended the step early"))?
                .part
            {
                Some(part) => return Ok(part),
                None => self.progress.add(1),
            }
        }
    }

    /// Runs long work, and meanwhile tells the other end whenever it has got further, so that it is no stall.
    pub async fn busy_with<T>(&mut self, work: impl Future<Output = T>) -> T {
        let (mut work, mut told) = (std::pin::pin!(work), self.progress.get());
        loop {
            if let Ok(value) = tokio::time::timeout(std::time::Duration::from_millis(500), &mut work).await {
                return value;
            }
            if std::mem::replace(&mut told, self.progress.get()) != told {
                let _ = self.outgoing.try_send(ReceiveStepMessage { part: None });
            }
        }
    }

    pub async fn send(&mut self, data: Bytes) -> Result<()> {
        self.outbound.pass(data.len(), &self.progress).await;
        self.sent += data.len() as u64;
        self.say(Part::Data(data)).await
    }

    /// Sends a request. If the other end has gone, what it has sent so far can still be received, and then its reason.
    pub async fn ask(&mut self, data: Bytes) {
        let _ = self.outgoing.send(ReceiveStepMessage { part: Some(Part::Data(data)) }).await;
    }

    pub async fn end(&mut self) -> Result<()> {
        self.say(Part::End(End::default())).await
    }

    /// The driver's next bytes, or `None` at their end.
    pub async fn receive(&mut self) -> Result<Option<Bytes>> {
        match self.hear().await? {
            Part::Data(data) => {
                self.inbound.pass(data.len(), &self.progress).await;
                Ok(Some(data))
            }
            Part::End(_) => Ok(None),
            _ => Err(out_of_turn()),
        }
    }
}

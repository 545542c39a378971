//! Writes an object whose size is not known beforehand. It appears when the writer finishes.

use std::collections::VecDeque;

use bytes::Bytes;
use drover_proto::{Fault, Result};
use tokio_util::task::AbortOnDropHandle;

use super::{Bucket, Payload, Receipt, S3Error};

const PARTS_AT_ONCE: usize = 2;

/// One that is dropped may leave an upload for [`Bucket::abort_unrecorded`] to find.
pub struct ObjectWriter {
    bucket: Bucket,
    key: String,
    part_bytes: usize,
    buffer: Vec<Bytes>,
    buffered: usize,
    upload: Option<String>,
    sending: VecDeque<AbortOnDropHandle<Result<Receipt, S3Error>>>,
    receipts: Vec<Receipt>,
}

impl ObjectWriter {
    /// All parts but the last have exactly `part_bytes`, as some providers demand.
    pub fn new(bucket: Bucket, key: String, part_bytes: usize) -> Self {
        Self {
            bucket,
            key,
            part_bytes,
            buffer: Vec::new(),
            buffered: 0,
            upload: None,
            sending: VecDeque::new(),
            receipts: Vec::new(),
        }
    }

    pub async fn write(&mut self, mut bytes: Bytes) -> Result<()> {
        while !bytes.is_empty() {
            if self.buffered == self.part_bytes {
                self.send_part().await?;
            }
            let chunk = bytes.split_to(bytes.len().min(self.part_bytes - self.buffered));
            self.buffered += chunk.len();
            self.buffer.push(chunk);
        }
        Ok(())
    }

    pub async fn finish(mut self) -> Result<()> {
        let Some(upload) = self.upload.clone() else {
            return Ok(self.bucket.put(&self.key, &Payload::new(self.buffer).await).await?);
        };
        self.send_part().await?;
        self.wait_until_sending(0).await?;
        Ok(self.bucket.complete_upload(&self.key, &upload, &self.receipts).await?)
    }

    async fn send_part(&mut self) -> Result<()> {
        let upload = match &self.upload {
            Some(upload) => upload.clone(),
            None => self.upload.insert(self.bucket.create_upload(&self.key).await?).clone(),
        };
        self.wait_until_sending(PARTS_AT_ONCE - 1).await?;
        let index = (self.receipts.len() + self.sending.len()) as u32;
        let chunks = std::mem::take(&mut self.buffer);
        self.buffered = 0;
        let bucket = self.bucket.clone();
        let key = self.key.clone();
        let request = async move { bucket.put_part(&key, &upload, index, &Payload::new(chunks).await).await };
        self.sending.push_back(AbortOnDropHandle::new(tokio::spawn(request)));
        Ok(())
    }

    async fn wait_until_sending(&mut self, most: usize) -> Result<()> {
        while self.sending.len() > most
            && let Some(oldest) = self.sending.pop_front()
        {
            self.receipts.push(oldest.await.map_err(|error| Fault::internal(error.to_string()))??);
        }
        Ok(())
    }
}

//! Writes a batch of copies to a bucket. No object appears before all of it has passed its digest.
//!
//! A hash cannot be taken up in the middle, and parts cannot be read back. So a resumed upload reads its source from
//! the start, and leaves out the parts that the bucket has already.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use drover_crashpoint::crash_point;
use drover_net::blocking;
use drover_proto::{Algorithm, Fault, Hasher, Result, v1::Piece};
use parking_lot::Mutex;
use tokio::{sync::OwnedSemaphorePermit, task::JoinHandle};

use super::{
    Shared,
    bucket::{Payload, REQUESTS},
    incoming::{Decoded, Decoder},
    multipart::{Upload, joined},
};
use crate::{
    backend::{Intake, LinkTest, Replica, Signatures},
    fence::{self, Claim},
    meter::Progress,
    store::Item,
};

pub const MEMORY_KIB: u32 = 64 << 10;
const MULTIPART_BYTES: u64 = 16 << 20;
const LEAST_PART_BYTES: u64 = 8 << 20;
/// For a content of unknown size, which can so have 640 GiB.
const UNSIZED_PART_BYTES: u64 = 64 << 20;
/// Each of those fills such a part in memory.
pub const MOST_UNSIZED: usize = 3;
const MOST_UNFINISHED: usize = 4;
/// So many requests that fail in a row are the bucket's failure, and not that of a few objects.
const MOST_FAILURES: usize = REQUESTS;
const MOST_PARTS: u64 = 10_000;
const MOST_PART_BYTES: u64 = 5 << 30;

/// Equal parts, of which S3 takes at most 10,000. They leave room for what frames add to bytes that do not compress.
fn part_bytes(size: u64) -> u64 {
    (size + size / 4096).div_ceil(MOST_PARTS).next_multiple_of(1 << 20).max(LEAST_PART_BYTES)
}

/// The item that is arriving.
struct Incoming {
    decoder: Decoder,
    buffer: Vec<Bytes>,
    buffered: u64,
    upload: Option<Upload>,
}

impl Incoming {
    fn new(decoder: Decoder) -> Self {
        Self { decoder, buffer: Vec::new(), buffered: 0, upload: None }
    }

    fn add_to_buffer(&mut self, bytes: Bytes) {
        if !bytes.is_empty() {
            self.buffered += bytes.len() as u64;
            self.buffer.push(bytes);
        }
    }
}

/// What a request that holds so many bytes takes of [`MEMORY_KIB`]. Its least share bounds the requests at once.
fn memory_share(bytes: u64) -> u32 {
    (bytes >> 10).clamp(u64::from(MEMORY_KIB) / REQUESTS as u64, MEMORY_KIB.into()) as u32
}

enum Stage {
    Wanted,
    Arriving(Box<Incoming>),
    /// It is verified as this item.
    Sending(Item, JoinHandle<Result<()>>),
    Failed(Fault),
}

struct Slot {
    item: Item,
    key: String,
    stage: Stage,
}

pub struct S3Intake {
    shared: Arc<Shared>,
    slots: Vec<Slot>,
    compresses: bool,
    /// Requests run to their end even if the batch is dropped, and keep the claim meanwhile. So a deletion comes
    /// after them, and no object turns up late.
    claim: Arc<Claim>,
    _unsized: OwnedSemaphorePermit,
    progress: Progress,
    /// Items of which a part has come, and so takes memory.
    unfinished: usize,
    /// Of the requests that have ended since the last one that succeeded.
    failures: Arc<Mutex<Vec<Fault>>>,
}

impl S3Intake {
    pub(super) async fn begin(
        shared: Arc<Shared>,
        copies: Vec<Replica>,
        compresses: bool,
        progress: Progress,
    ) -> Result<Self> {
        let ids: Vec<_> = copies.iter().map(|copy| copy.item.id).collect();
        let unsized_count = copies.iter().filter(|copy| copy.item.has_unknown_size()).count();
        let busy = |_| Fault::unavailable(format!("a bucket takes at most {MOST_UNSIZED} pipes at a time"));
        let permit = shared.unsized_slots.clone().try_acquire_many_owned(unsized_count as u32).map_err(busy)?;
        let location = shared.clone();
        let fence = move || -> Result<_> {
            let claim = location.claims.take_all(&ids)?;
            Ok((claim, location.ledger.have_tombstones(&ids)?))
        };
        let (claim, tombstones) = blocking(fence).await?;
        let mut slots = Vec::with_capacity(copies.len());
        for (Replica { item, name, .. }, has_tombstone) in copies.into_iter().zip(tombstones) {
            let stage = if has_tombstone {
                Stage::Failed(fence::cancelled())
            } else if part_bytes(item.size) > MOST_PART_BYTES {
                Stage::Failed(Fault::invalid("it is too large for an S3 object"))
            } else {
                Stage::Wanted
            };
            slots.push(Slot { item, key: shared.key(item.id, &name)?, stage });
        }
        Ok(Self {
            shared,
            slots,
            compresses,
            claim: Arc::new(claim),
            _unsized: permit,
            progress,
            unfinished: 0,
            failures: Arc::default(),
        })
    }

    /// Starts a request that holds `memory_kib` of memory, once that much is free.
    async fn spawn<T: Send + 'static>(
        &self,
        memory_kib: u32,
        request: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<JoinHandle<Result<T>>> {
        let permit = self.shared.memory.clone().acquire_many_owned(memory_kib).await;
        self.check_failures()?;
        let claim = self.claim.clone();
        let shared = self.shared.clone();
        let failures = self.failures.clone();
        let progress = self.progress.clone();
        Ok(tokio::spawn(async move {
            let result = request.await;
            match &result {
                Ok(_) => failures.lock().clear(),
                Err(fault) => {
                    *shared.answered_at.lock() = None;
                    failures.lock().push(fault.clone());
                }
            }
            drop(permit);
            drop(claim);
            progress.add(1);
            result
        }))
    }

    /// Ends the batch when the rest would only fail too, each after its own retries.
    fn check_failures(&self) -> Result<()> {
        match self.failures.lock().get(MOST_FAILURES - 1) {
            Some(fault) => Err(fault.clone()),
            None => Ok(()),
        }
    }

    /// It keeps the claim like any other request, or a deletion could look for the upload before it has been created.
    async fn begin_upload(&self, copy: u64, key: &str) -> Result<Upload> {
        let claim = self.claim.clone();
        let shared = self.shared.clone();
        let key = key.to_owned();
        let request = tokio::spawn(async move {
            let upload = shared.resume_or_create(copy, &key).await;
            drop(claim);
            upload
        });
        joined(request).await
    }

    async fn send_part(&self, item: &Item, key: &str, incoming: &mut Incoming) -> Result<()> {
        let chunks = std::mem::take(&mut incoming.buffer);
        let bytes = std::mem::take(&mut incoming.buffered);
        let upload = match &mut incoming.upload {
            Some(upload) => upload,
            None => incoming.upload.insert(self.begin_upload(item.id, key).await?),
        };
        let number = upload.parts.len() as u32;
        if u64::from(number) == MOST_PARTS {
            return Err(Fault::invalid("a bucket takes at most 640 GiB of a content whose size is not known"));
        }
        let mut hasher = Hasher::new(Algorithm::Blake3);
        for chunk in &chunks {
            hasher.update(chunk);
        }
        let digest = hasher.finish();
        let part = match upload.earlier.remove(&number) {
            Some(part) if part.digest == digest => tokio::spawn(async { Ok(part) }),
            _ => {
                let request = self.shared.clone().put_part(upload.record.clone(), number, digest, chunks);
                self.spawn(memory_share(bytes), request).await?
            }
        };
        upload.parts.push(part);
        Ok(())
    }

    /// Buffers the next bytes of an object. Those of a large one are sent as soon as a part is full and more follow.
    async fn buffer(&self, item: &Item, key: &str, incoming: &mut Incoming, mut data: Bytes) -> Result<()> {
        let part_bytes = match item.size {
            _ if item.has_unknown_size() => UNSIZED_PART_BYTES,
            size if size < MULTIPART_BYTES => u64::MAX,
            size => part_bytes(size),
        };
        while !data.is_empty() {
            if incoming.buffered == part_bytes {
                self.send_part(item, key, incoming).await?;
            }
            let room = part_bytes - incoming.buffered;
            incoming.add_to_buffer(data.split_to(room.min(data.len() as u64) as usize));
        }
        Ok(())
    }

    /// The item's next stage, which is `Wanted` if it has proved wrong.
    async fn take(&self, item: &Item, key: &str, mut incoming: Box<Incoming>, piece: Piece) -> Result<Stage> {
        let (decoded, mut incoming) = blocking(move || (incoming.decoder.take(piece), incoming)).await;
        let (verified, hashes) = match decoded {
            Decoded::Unfinished(bytes) => {
                self.buffer(item, key, &mut incoming, bytes).await?;
                return Ok(Stage::Arriving(incoming));
            }
            Decoded::Wrong => {
                for part in incoming.upload.into_iter().flat_map(|upload| upload.parts) {
                    joined(part).await?;
                }
                return Ok(Stage::Wanted);
            }
            Decoded::Verified { item: verified, last_bytes, hashes } => {
                for bytes in last_bytes {
                    self.buffer(item, key, &mut incoming, bytes).await?;
                }
                (verified, hashes)
            }
        };
        if item.digest.is_pending() {
            self.shared.on_ledger(move |ledger| ledger.settle_digest(&verified)).await?;
        }
        if !hashes.list().is_empty() {
            // They are made again if they are needed and not there.
            let _ = self.shared.on_ledger(move |ledger| ledger.save_block_hashes(verified.id, &hashes)).await;
        }
        if incoming.upload.is_some() {
            self.send_part(item, key, &mut incoming).await?;
        }
        let shared = self.shared.clone();
        let key = key.to_owned();
        let request = match incoming.upload {
            // It waits for parts that need memory, so it takes none itself.
            Some(upload) => self.spawn(0, shared.complete(upload)).await?,
            None => {
                let memory_kib = memory_share(incoming.buffered);
                let put = async move { Ok(shared.bucket.put(&key, &Payload::new(incoming.buffer).await).await?) };
                self.spawn(memory_kib, put).await?
            }
        };
        Ok(Stage::Sending(verified, request))
    }
}

#[async_trait]
impl Intake for S3Intake {
    /// A bucket does not deduplicate, and what is under the key may be the damage that this is to repair.
    fn held(&self) -> Vec<usize> {
        Vec::new()
    }

    async fn link(&mut self, _: Vec<LinkTest>) -> Result<()> {
        Ok(())
    }

    async fn signatures(&mut self) -> Result<Signatures> {
        Ok(Signatures::new())
    }

    fn wants(&self, index: usize) -> Option<u64> {
        match &self.slots.get(index)?.stage {
            Stage::Wanted => Some(0),
            Stage::Arriving(incoming) => Some(incoming.decoder.length()),
            _ => None,
        }
    }

    async fn write(&mut self, pieces: Vec<Piece>) -> Result<Vec<usize>> {
        let mut bad = Vec::new();
        for piece in pieces {
            let index = piece.index as usize;
            if self.wants(index).is_none() || bad.contains(&index) {
                continue;
            }
            let incoming = match std::mem::replace(&mut self.slots[index].stage, Stage::Wanted) {
                Stage::Arriving(incoming) => incoming,
                _ if self.unfinished >= MOST_UNFINISHED => {
                    return Err(Fault::invalid("the items of an upload must be sent one after another"));
                }
                _ => Box::new(Incoming::new(Decoder::new(self.slots[index].item, self.compresses))),
            };
            if incoming.decoder.length() > 0 {
                self.unfinished -= 1;
            }
            let Slot { item, key, .. } = &self.slots[index];
            let stage = match self.take(item, key, incoming, piece).await {
                Ok(stage) => stage,
                // The other items go on, unless the bucket is away or fails them all.
                Err(fault) => {
                    self.failures.lock().push(fault.clone());
                    self.check_failures()?;
                    self.shared.probe().await?;
                    Stage::Failed(fault)
                }
            };
            match &stage {
                Stage::Arriving(incoming) if incoming.decoder.length() > 0 => self.unfinished += 1,
                Stage::Wanted => bad.push(index),
                _ => {}
            }
            self.slots[index].stage = stage;
        }
        Ok(bad)
    }

    async fn commit(self: Box<Self>) -> Result<Vec<Option<Result<Item>>>> {
        let mut results = Vec::new();
        for slot in self.slots {
            results.push(match slot.stage {
                Stage::Sending(item, request) => Some(joined(request).await.map(|()| item)),
                Stage::Failed(fault) => Some(Err(fault)),
                _ => None,
            });
        }
        crash_point("s3.stored");
        Ok(results)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_fit_the_limits_of_s3_up_to_its_largest_object() {
        for size in [MULTIPART_BYTES, 80_000 << 20, (80_000 << 20) + 1, 1 << 40, 5 << 40] {
            assert!(size.div_ceil(part_bytes(size)) <= MOST_PARTS, "{size}");
            assert!((5 << 20..=MOST_PART_BYTES).contains(&part_bytes(size)), "{size}");
        }
    }
}

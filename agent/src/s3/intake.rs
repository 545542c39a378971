//! Writes a batch of copies to a bucket. No object appears before all of it has passed its digest.
//!
//! A hash cannot be taken up in the middle, and parts cannot be read back. So a resumed upload reads its source from
//! the start, and leaves out the parts that the bucket has already.

use std::{collections::BTreeMap, sync::Arc};

use async_trait::async_trait;
use bytes::Bytes;
use drover_crashpoint::crash_point;
use drover_net::blocking;
use drover_proto::{Algorithm, Digest, Fault, Hasher, Result, v1::Piece};
use parking_lot::Mutex;
use tokio::task::JoinHandle;

use super::{
    Shared,
    bucket::{Kind, Payload, REQUESTS, Receipt, S3Error},
    ledger::{Multipart, Part},
};
use crate::{
    backend::{Intake, Replica},
    fence::{self, Claim},
    meter::Progress,
    store::Item,
};

pub const MEMORY_KIB: u32 = 64 << 10;
const MULTIPART_BYTES: u64 = 16 << 20;
const LEAST_PART_BYTES: u64 = 8 << 20;
const MOST_UNFINISHED: usize = 4;
/// So many requests that fail in a row are the bucket's failure, and not that of a few objects.
const MOST_FAILURES: usize = REQUESTS;
const MOST_PARTS: u64 = 10_000;
const MOST_PART_BYTES: u64 = 5 << 30;

/// Equal parts, of which S3 takes at most 10,000.
fn part_bytes(size: u64) -> u64 {
    size.div_ceil(MOST_PARTS).next_multiple_of(1 << 20).max(LEAST_PART_BYTES)
}

/// The item that is arriving.
struct Arrival {
    hasher: Hasher,
    received: u64,
    buffer: Vec<Bytes>,
    buffered: u64,
    upload: Option<Upload>,
}

struct Upload {
    record: Multipart,
    earlier: BTreeMap<u32, Part>,
    parts: Vec<JoinHandle<Result<Part>>>,
}

enum Stage {
    Wanted,
    Arriving(Box<Arrival>),
    Sending(JoinHandle<Result<()>>),
    Done(Result<()>),
}

pub struct S3Intake {
    shared: Arc<Shared>,
    slots: Vec<(Item, String, Stage)>,
    /// Requests run to their end even if the batch is dropped, and keep the claim meanwhile. So a deletion comes
    /// after them, and no object turns up late.
    claim: Arc<Claim>,
    progress: Progress,
    /// Items of which a part has come, and so takes memory.
    unfinished: usize,
    /// Of the requests that have ended since the last one that succeeded.
    failures: Arc<Mutex<Vec<Fault>>>,
}

async fn joined<T>(request: JoinHandle<Result<T>>) -> Result<T> {
    request.await.map_err(|error| Fault::internal(error.to_string()))?
}

impl Shared {
    async fn on_ledger<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&super::Ledger) -> T + Send + 'static,
    ) -> T {
        let shared = self.clone();
        blocking(move || work(&shared.ledger)).await
    }

    pub(super) async fn abort(self: &Arc<Self>, upload: Multipart) -> Result<()> {
        if let Some(id) = &upload.id {
            self.bucket.abort_upload(&upload.key, id).await?;
        }
        self.bucket.abort_unrecorded(&upload.key, |key| key == upload.key).await?;
        self.on_ledger(move |ledger| ledger.forget(upload.copy)).await
    }

    async fn resume_or_create(self: &Arc<Self>, copy: u64, key: &str) -> Result<Upload> {
        if let (Some(record), parts) = self.on_ledger(move |ledger| ledger.get(copy)).await?
            && record.id.is_some()
        {
            return Ok(Upload {
                record,
                earlier: parts.into_iter().map(|part| (part.number, part)).collect(),
                parts: Vec::new(),
            });
        }
        // A part that was under way when an earlier upload was given up may have been written down since.
        self.on_ledger(move |ledger| ledger.forget(copy)).await?;
        let save = |record: Multipart| self.on_ledger(move |ledger| ledger.save(&record).map(|()| record));
        let mut record = save(Multipart { copy, key: key.into(), id: None }).await?;
        self.bucket.abort_unrecorded(key, |other| other == key).await?;
        record.id = Some(self.bucket.create_upload(key).await?);
        crash_point("s3.upload_created");
        Ok(Upload { record: save(record).await?, earlier: BTreeMap::new(), parts: Vec::new() })
    }

    async fn put_part(
        self: Arc<Self>,
        upload: Multipart,
        number: u32,
        digest: Digest,
        chunks: Vec<Bytes>,
    ) -> Result<Part> {
        let id = upload.id.clone().unwrap_or_default();
        let sent = self.bucket.put_part(&upload.key, &id, number, &Payload::new(chunks).await).await;
        let part = Part { number, digest, receipt: self.or_start_over(&upload, sent).await?.encode() };
        let part = self.on_ledger(move |ledger| ledger.save_part(upload.copy, &part).map(|()| part)).await;
        crash_point("s3.part_sent");
        part
    }

    /// An upload that S3 has dropped, or will not complete, is given up, so that the next attempt begins anew. After
    /// any other failure its parts are kept.
    async fn or_start_over<T>(self: &Arc<Self>, upload: &Multipart, result: Result<T, S3Error>) -> Result<T> {
        let error = match result {
            Ok(value) => return Ok(value),
            Err(error) => error,
        };
        let is_lost = match error.kind {
            Kind::NoUpload | Kind::NoObject | Kind::Rejected => true,
            // Some servers answer 500 for an upload that they do not know.
            Kind::ServerFailed => {
                let listed = self.bucket.has_upload(&upload.key, upload.id.as_deref().unwrap_or_default()).await;
                matches!(listed, Ok(false))
            }
            _ => false,
        };
        if is_lost {
            self.abort(upload.clone()).await?;
        }
        Err(error.into())
    }

    async fn complete(self: Arc<Self>, upload: Upload) -> Result<()> {
        // Every part is waited for, so that the next attempt does not find the copy still busy.
        let parts = futures::future::join_all(upload.parts.into_iter().map(joined)).await;
        let mut receipts = Vec::new();
        for part in parts {
            receipts.push(Receipt::decode(&part?.receipt));
        }
        let record = upload.record;
        let id = record.id.clone().unwrap_or_default();
        let done = match receipts.into_iter().collect::<Option<Vec<_>>>() {
            Some(receipts) => self.bucket.complete_upload(&record.key, &id, &receipts).await,
            None => Err(S3Error::new(Kind::Rejected, "the stored receipt of a part cannot be read")),
        };
        self.or_start_over(&record, done).await?;
        crash_point("s3.completed");
        // A creation that was repeated after a lost answer has left a twin.
        self.abort(Multipart { id: None, ..record }).await
    }
}

impl S3Intake {
    pub(super) async fn begin(shared: Arc<Shared>, copies: Vec<Replica>, progress: Progress) -> Result<Self> {
        let (fenced, ids) = (shared.clone(), copies.iter().map(|copy| copy.item.id).collect::<Vec<_>>());
        let (claim, buried) =
            blocking(move || Ok::<_, Fault>((fenced.claims.take_all(&ids)?, fenced.ledger.have_tombstones(&ids)?)))
                .await?;
        let slot = |(copy, buried): (Replica, bool)| {
            let stage = match () {
                () if buried => Stage::Done(Err(fence::cancelled())),
                () if part_bytes(copy.item.size) > MOST_PART_BYTES => {
                    Stage::Done(Err(Fault::invalid("it is too large for an S3 object")))
                }
                () => Stage::Wanted,
            };
            Ok((copy.item, shared.key(copy.item.id, &copy.name)?, stage))
        };
        let slots = copies.into_iter().zip(buried).map(slot).collect::<Result<_>>()?;
        Ok(Self { shared, slots, claim: Arc::new(claim), progress, unfinished: 0, failures: Arc::default() })
    }

    /// Starts a request that holds `bytes` of memory, once that much is free.
    async fn spawn<T: Send + 'static>(
        &self,
        bytes: u64,
        request: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<JoinHandle<Result<T>>> {
        let share = (bytes >> 10).clamp(u64::from(MEMORY_KIB) / REQUESTS as u64, MEMORY_KIB.into()) as u32;
        let permit = self.shared.memory.clone().acquire_many_owned(if bytes == u64::MAX { 0 } else { share }).await;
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
                    *shared.answered.lock() = None;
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

    async fn send_part(&self, item: &Item, key: &str, arrival: &mut Arrival) -> Result<()> {
        let (chunks, bytes) = (std::mem::take(&mut arrival.buffer), std::mem::take(&mut arrival.buffered));
        let upload = match &mut arrival.upload {
            Some(upload) => upload,
            none => none.insert(self.shared.resume_or_create(item.id, key).await?),
        };
        let (number, mut hasher) = (upload.parts.len() as u32, Hasher::new(Algorithm::Blake3));
        chunks.iter().for_each(|chunk| hasher.update(chunk));
        let digest = hasher.finish();
        upload.parts.push(match upload.earlier.remove(&number).filter(|part| part.digest == digest) {
            Some(part) => tokio::spawn(async { Ok(part) }),
            None => {
                self.spawn(bytes, self.shared.clone().put_part(upload.record.clone(), number, digest, chunks)).await?
            }
        });
        Ok(())
    }

    /// The item's next stage, which is `Wanted` if it came whole and failed its digest.
    async fn take(&self, item: &Item, key: &str, mut arrival: Box<Arrival>, mut data: Bytes) -> Result<Stage> {
        arrival.hasher.update(&data);
        arrival.received += data.len() as u64;
        let whole = arrival.received >= item.size;
        if whole && (arrival.received, arrival.hasher.finish()) != (item.size, item.digest) {
            for part in arrival.upload.into_iter().flat_map(|upload| upload.parts) {
                joined(part).await?;
            }
            return Ok(Stage::Wanted);
        }
        let part = if item.size < MULTIPART_BYTES { u64::MAX } else { part_bytes(item.size) };
        while !data.is_empty() {
            let chunk = data.split_to((part - arrival.buffered).min(data.len() as u64) as usize);
            arrival.buffered += chunk.len() as u64;
            arrival.buffer.push(chunk);
            if arrival.buffered == part || (whole && data.is_empty() && part != u64::MAX) {
                self.send_part(item, key, &mut arrival).await?;
            }
        }
        if !whole {
            return Ok(Stage::Arriving(arrival));
        }
        let shared = self.shared.clone();
        let key = key.to_owned();
        Ok(Stage::Sending(match arrival.upload {
            // It waits for parts that need memory, so it takes none itself.
            Some(upload) => self.spawn(u64::MAX, shared.complete(upload)).await?,
            None => {
                let put = async move { Ok(shared.bucket.put(&key, &Payload::new(arrival.buffer).await).await?) };
                self.spawn(item.size, put).await?
            }
        }))
    }
}

#[async_trait]
impl Intake for S3Intake {
    /// A bucket does not deduplicate, and what is under the key may be the damage that this is to repair.
    fn held(&self) -> Vec<usize> {
        Vec::new()
    }

    async fn link(&mut self, _: Vec<(usize, Option<[u8; 32]>, Digest)>) -> Result<()> {
        Ok(())
    }

    fn wants(&self, index: usize) -> Option<u64> {
        match &self.slots.get(index)?.2 {
            Stage::Wanted => Some(0),
            Stage::Arriving(arrival) => Some(arrival.received),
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
            let (item, key) = (self.slots[index].0, self.slots[index].1.clone());
            let arrival = match std::mem::replace(&mut self.slots[index].2, Stage::Wanted) {
                Stage::Arriving(arrival) => arrival,
                _ if self.unfinished >= MOST_UNFINISHED => {
                    return Err(Fault::invalid("the items of an upload must be sent one after another"));
                }
                _ => Box::new(Arrival {
                    hasher: Hasher::new(item.digest.algorithm()),
                    received: 0,
                    buffer: Vec::new(),
                    buffered: 0,
                    upload: None,
                }),
            };
            self.unfinished -= usize::from(arrival.received > 0);
            self.slots[index].2 = match self.take(&item, &key, arrival, piece.data).await {
                Ok(stage) => stage,
                // The other items go on, unless the bucket is away or fails them all.
                Err(fault) => {
                    self.failures.lock().push(fault.clone());
                    self.check_failures()?;
                    self.shared.probe().await?;
                    Stage::Done(Err(fault))
                }
            };
            self.unfinished += usize::from(self.wants(index) > Some(0));
            bad.extend(matches!(self.slots[index].2, Stage::Wanted).then_some(index));
        }
        Ok(bad)
    }

    async fn commit(self: Box<Self>) -> Result<Vec<Option<Result<()>>>> {
        let mut results = Vec::new();
        for (_, _, stage) in self.slots {
            results.push(match stage {
                Stage::Sending(request) => Some(joined(request).await),
                Stage::Done(result) => Some(result),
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

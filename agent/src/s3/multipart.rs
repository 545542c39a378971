//! The multipart upload of one copy, which goes on after a restart from what the ledger remembers of it.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use drover_crashpoint::crash_point;
use drover_net::blocking;
use drover_proto::{Digest, Fault, Result};
use tokio::task::JoinHandle;

use super::{
    Shared,
    bucket::{Kind, Payload, Receipt, S3Error},
    ledger::{Ledger, Multipart, Part},
};

pub struct Upload {
    pub record: Multipart,
    /// By number: the parts that an earlier attempt has sent.
    pub earlier: BTreeMap<u32, Part>,
    pub parts: Vec<JoinHandle<Result<Part>>>,
}

pub async fn joined<T>(request: JoinHandle<Result<T>>) -> Result<T> {
    request.await.map_err(|error| Fault::internal(error.to_string()))?
}

impl Shared {
    pub(super) async fn on_ledger<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Ledger) -> T + Send + 'static,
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

    pub(super) async fn resume_or_create(self: &Arc<Self>, copy: u64, key: &str) -> Result<Upload> {
        if let Some(record) = self.on_ledger(move |ledger| ledger.upload(copy)).await?
            && record.id.is_some()
        {
            let parts = self.on_ledger(move |ledger| ledger.parts(copy)).await?;
            let earlier = parts.into_iter().map(|part| (part.number, part)).collect();
            return Ok(Upload { record, earlier, parts: Vec::new() });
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

    pub(super) async fn put_part(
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

    pub(super) async fn complete(self: Arc<Self>, upload: Upload) -> Result<()> {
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
        // A creation that was repeated after a lost answer has left a second upload under the same key.
        self.abort(Multipart { id: None, ..record }).await
    }
}

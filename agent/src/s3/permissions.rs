//! Tries what a location's keys must be allowed to do, and says what is missing.

use drover_proto::{Fault, Result};

use super::bucket::{Bucket, Kind, Payload, S3Error};

const CONTENT: &str = "Drover is trying this bucket, and deletes this object at once.\n";

/// Names the permission if the keys were refused.
fn needs<T>(permission: &str, result: Result<T, S3Error>) -> Result<T> {
    result.map_err(|error| match error.kind {
        Kind::Denied => Fault::denied(format!(
            "the S3 keys lack the permission {permission} ({}); the manual's page on S3 has the policy",
            error.detail()
        )),
        _ => error.into(),
    })
}

/// `key` is for this alone. The calls that clean up are tried before anything is written, so nothing stays behind.
pub async fn try_all(bucket: &Bucket, key: &str) -> Result<()> {
    needs("s3:ListBucket", bucket.is_listed(key).await)?;
    match bucket.has_upload(key, "").await {
        // The server lacks the call, and Drover does without.
        Err(error) if matches!(error.kind, Kind::Rejected | Kind::NoObject) => {}
        other => {
            needs("s3:ListBucketMultipartUploads", other)?;
        }
    }
    needs("s3:DeleteObject", bucket.delete(key).await)?;
    let tried = try_writing(bucket, key).await;
    let aborted = needs("s3:AbortMultipartUpload", bucket.abort_unrecorded(key, |other| other == key).await);
    let deleted = needs("s3:DeleteObject", bucket.delete(key).await);
    tried.and(aborted).and(deleted)
}

async fn try_writing(bucket: &Bucket, key: &str) -> Result<()> {
    let payload = Payload::text(CONTENT);
    needs("s3:PutObject", bucket.put(key, &payload).await)?;
    let read = async { bucket.get(key, 0).await?.next_bytes(CONTENT.len() + 1).await };
    if needs("s3:GetObject", read.await)? != CONTENT {
        return Err(Fault::refused("the bucket gave back other bytes than were written to it"));
    }

    const MULTIPART: &str = "s3:PutObject, for multipart uploads";
    let upload = needs(MULTIPART, bucket.create_upload(key).await)?;
    if let Err(fault) = needs("s3:AbortMultipartUpload", bucket.abort_upload(key, &upload).await) {
        // Completing it is the only other way to be rid of it.
        let _ = complete(bucket, key, &upload, &payload).await;
        return Err(fault);
    }
    let in_parts = async || {
        let upload = bucket.create_upload(key).await?;
        let completed = complete(bucket, key, &upload, &payload).await;
        if completed.is_err() {
            bucket.abort_upload(key, &upload).await?;
        }
        completed
    };
    match in_parts().await {
        // The server may have shown only now that it lacks checksums, which that upload was created with.
        Err(error) if error.kind == Kind::Rejected => needs(MULTIPART, in_parts().await),
        other => needs(MULTIPART, other),
    }
}

async fn complete(bucket: &Bucket, key: &str, upload: &str, payload: &Payload) -> Result<(), S3Error> {
    let receipt = bucket.put_part(key, upload, 0, payload).await?;
    bucket.complete_upload(key, upload, &[receipt]).await
}

/// The error, if it says that the keys may not make the call.
fn refusal<T>(result: Result<T, S3Error>) -> Result<Option<S3Error>, S3Error> {
    match result {
        Ok(_) => Ok(None),
        Err(error) if error.kind == Kind::Denied => Ok(Some(error)),
        // It says nothing about the keys. A deletion that is really rejected will tell.
        Err(error) if error.kind == Kind::Rejected => Ok(None),
        Err(error) => Err(error),
    }
}

/// The permissions whose loss no failed task would show.
#[derive(Clone, Default)]
pub struct Gaps {
    listing: Option<S3Error>,
    versions: Option<S3Error>,
}

impl Gaps {
    /// Writes nothing. There must be no object at `unused_key`.
    pub async fn find(bucket: &Bucket, unused_key: &str) -> Result<Self, S3Error> {
        let listing = refusal(bucket.is_listed(unused_key).await)?;
        let versions = if bucket.deletes_versions() { refusal(bucket.try_versions(unused_key).await)? } else { None };
        Ok(Self { listing, versions })
    }

    pub fn is_empty(&self) -> bool {
        self.listing.is_none() && self.versions.is_none()
    }

    pub fn warnings(&self, bucket: &Bucket) -> Vec<String> {
        let mut warnings = Vec::new();
        if let Some(error) = &self.listing {
            warnings.push(format!(
                "the S3 keys lack the permission s3:ListBucket, so an object that is gone cannot be noticed ({})",
                error.detail()
            ));
        }
        if let Some(error) = self.versions.clone().or_else(|| bucket.versions_refusal()) {
            warnings.push(format!(
                "the bucket is versioned and its old versions cannot be deleted, so removing files frees no space \
                 ({}); allow s3:ListBucketVersions and s3:DeleteObjectVersion, or set s3.keep_versions=true on the \
                 agent if they are meant to stay",
                error.detail()
            ));
        }
        warnings
    }
}

//! Deletes objects, and in a versioned bucket their versions too, since a plain delete frees nothing there.

use std::{collections::HashSet, sync::atomic::Ordering::Relaxed};

use drover_proto::{Fault, Result};
use drover_text::count;
use futures::{StreamExt, stream};
use http::Method;
use quick_xml::escape::escape;
use serde::Deserialize;

use super::{Bucket, Kind, Payload, REQUESTS, S3Error, listing::Entry, request::Request};

/// In one DeleteObjects.
const MOST_KEYS: usize = 1000;

#[derive(Deserialize)]
struct DeleteResult {
    #[serde(default, rename = "Deleted")]
    deleted: Vec<Deleted>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Deleted {
    key: String,
    #[serde(default)]
    delete_marker: bool,
}

impl Bucket {
    /// Deletes all that it can, and then names one that is left. An object that is missing counts as deleted.
    pub async fn delete_all(&self, keys: &[String]) -> Result<()> {
        let mut failures = Vec::new();
        for keys in keys.chunks(MOST_KEYS) {
            let deleted = &self.delete_in_bulk(keys).await;
            let finish = |key: String| async move {
                let result =
                    if deleted.contains(&key) { self.delete_versions(&key).await } else { self.delete(&key).await };
                (key, result)
            };
            let mut results = stream::iter(keys.to_vec()).map(finish).buffer_unordered(REQUESTS);
            while let Some((key, result)) = results.next().await {
                let Err(error) = result else { continue };
                let is_slow = error.is_transient();
                failures.push(Fault::from(error).about(key));
                // So many failures are the bucket's, and each of the rest would take all its retries.
                if is_slow && failures.len() > 2 * REQUESTS {
                    return Err(failures.swap_remove(0));
                }
            }
        }
        let left = count(failures.len() as u64, "object");
        match failures.into_iter().next() {
            Some(first) => Err(first.about(format_args!("{left} could not be deleted"))),
            None => Ok(()),
        }
    }

    /// The keys that the server says it has deleted. The others are for single requests, which every server knows,
    /// and which tell why they fail.
    async fn delete_in_bulk(&self, keys: &[String]) -> HashSet<String> {
        if keys.len() < 2 || self.learnt.lacks_bulk_delete.load(Relaxed) {
            return HashSet::new();
        }
        let objects: String = keys.iter().map(|key| format!("<Object><Key>{}</Key></Object>", escape(key))).collect();
        let xml = format!("<Delete xmlns=\"http://s3.amazonaws.com/doc/2006-03-01/\">{objects}</Delete>");
        let payload = Payload::new(vec![xml.into()]).await;
        let request = Request::new(Method::POST, "")
            .query("delete", "")
            .header("content-type", "application/xml")
            .header("content-md5", payload.md5_header().await)
            .payload(payload);
        match self.ask::<DeleteResult>(&request, "Delete").await {
            Ok(result) => {
                if result.deleted.iter().any(|deleted| deleted.delete_marker) {
                    self.learnt.is_versioned.store(true, Relaxed);
                }
                result.deleted.into_iter().map(|deleted| deleted.key).collect()
            }
            Err(error) => {
                if error.kind == Kind::Rejected {
                    self.learnt.lacks_bulk_delete.store(true, Relaxed);
                }
                HashSet::new()
            }
        }
    }

    pub async fn delete(&self, key: &str) -> Result<(), S3Error> {
        self.send_delete(Request::new(Method::DELETE, key)).await?;
        self.delete_versions(key).await
    }

    async fn send_delete(&self, request: Request) -> Result<(), S3Error> {
        match self.send(&request).await {
            Err(error) if error.kind != Kind::NoObject => Err(error),
            _ => Ok(()),
        }
    }

    async fn delete_version(&self, key: &str, version: &str) -> Result<(), S3Error> {
        self.send_delete(Request::new(Method::DELETE, key).query("versionId", version)).await
    }

    async fn delete_versions(&self, key: &str) -> Result<(), S3Error> {
        self.delete_versions_where(key, |_| true).await
    }

    /// Deletes what a repair or a repeated write has replaced. Whatever this leaves goes when the object does.
    pub(super) async fn delete_replaced_versions(&self, key: &str) {
        if let Err(error) = self.delete_versions_where(key, |version| version.is_latest == Some(false)).await {
            tracing::debug!(key, "its old versions stay for now: {error}");
        }
    }

    /// A refusal is remembered and is no failure, since it may be the very purpose of a policy or a lock.
    async fn delete_versions_where(&self, key: &str, is_doomed: fn(&Entry) -> bool) -> Result<(), S3Error> {
        if !self.deletes_versions() {
            return Ok(());
        }
        let attempt = async {
            let mut versions = self.versions(key).await?;
            versions.retain(is_doomed);
            for version in &versions {
                self.delete_version(key, &version.id).await?;
            }
            Ok::<_, S3Error>(versions.len())
        };
        match attempt.await {
            Ok(0) => {}
            Ok(_) => *self.learnt.versions_refusal.lock() = None,
            Err(error) if matches!(error.kind, Kind::Denied | Kind::Rejected) => {
                if self.learnt.versions_refusal.lock().replace(error.clone()).is_none() {
                    tracing::warn!(key, "the bucket keeps old versions that cannot be deleted: {error}");
                }
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Whether the keys may list and delete versions. There must be no object at `unused_key`, and none is made.
    pub async fn try_versions(&self, unused_key: &str) -> Result<(), S3Error> {
        self.versions(unused_key).await?;
        self.delete_version(unused_key, "null").await
    }
}

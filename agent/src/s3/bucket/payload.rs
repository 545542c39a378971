//! The body of a request, with its digests.

use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use drover_net::blocking;
use md5::{Digest, Md5};
use object_store::PutPayload;
use ring::digest::{Context, SHA256};

/// Cloning it copies no content.
#[derive(Clone)]
pub struct Payload {
    pub(super) chunks: PutPayload,
    pub(super) sha256: ring::digest::Digest,
}

impl Payload {
    pub async fn new(chunks: Vec<Bytes>) -> Self {
        blocking(move || Self::hash(chunks)).await
    }

    /// For a body so short that hashing it holds up nothing.
    pub fn text(text: impl Into<Bytes>) -> Self {
        Self::hash(vec![text.into()])
    }

    fn hash(chunks: Vec<Bytes>) -> Self {
        let mut sha256 = Context::new(&SHA256);
        for chunk in &chunks {
            sha256.update(chunk);
        }
        Self { chunks: PutPayload::from_iter(chunks), sha256: sha256.finish() }
    }

    pub(super) fn sha256_header(&self) -> String {
        BASE64_STANDARD.encode(self.sha256)
    }

    pub(super) async fn md5_header(&self) -> String {
        let chunks = self.chunks.clone();
        blocking(move || {
            let mut md5 = Md5::new();
            for chunk in &chunks {
                md5.update(chunk);
            }
            BASE64_STANDARD.encode(md5.finalize())
        })
        .await
    }
}

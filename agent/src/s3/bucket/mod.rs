//! A client for one bucket, which locations and dump roots share.
//!
//! object_store signs the requests, and the rest is here. Its own calls hide the headers that tell of archives and
//! versions, and take any answer with a word such as `SlowDown` in it for an error, although answers repeat the key.
//!
//! [`request`] sends and retries, and [`error`] says what went wrong. The other modules are the calls.

mod delete;
mod download;
mod error;
mod listing;
mod multipart;
mod objects;
mod payload;
mod request;
mod writer;

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

pub use download::Download;
use drover_proto::{Fault, Result, dump::BucketPlace};
pub use error::{Kind, S3Error};
pub use multipart::Receipt;
use object_store::client::HttpClient;
use parking_lot::Mutex;
pub use payload::Payload;
use url::Url;
pub use writer::ObjectWriter;

use super::{
    credentials::{Credentials, Source},
    http_client,
};
use crate::settings::{S3Keys, Settings, variable};

/// Requests at once for one batch.
pub const REQUESTS: usize = 16;

pub struct Address {
    pub bucket: String,
    /// Empty for the usual variables, and then for AWS.
    pub endpoint: String,
    pub region: String,
}

#[derive(Clone)]
pub struct Bucket {
    http: HttpClient,
    credentials: Arc<Credentials>,
    url: Arc<str>,
    region: Arc<str>,
    keep_versions: bool,
    learnt: Arc<Learnt>,
}

/// What the server's answers have shown since the connection was made.
#[derive(Default)]
struct Learnt {
    lacks_checksums: AtomicBool,
    lacks_bulk_delete: AtomicBool,
    is_versioned: AtomicBool,
    /// Why the last attempt to delete old versions was refused.
    versions_refusal: Mutex<Option<S3Error>>,
}

fn given_or_variable(given: String, names: [&str; 2]) -> Option<String> {
    if given.is_empty() { names.into_iter().find_map(variable) } else { Some(given) }
}

impl Bucket {
    /// Sends nothing yet.
    pub fn connect(address: Address, keys: Source, settings: &Settings) -> Result<Self> {
        let region = given_or_variable(address.region, ["AWS_REGION", "AWS_DEFAULT_REGION"]);
        let region = region.unwrap_or_else(|| "us-east-1".into());
        drover_proto::check_label("region", &region)?;
        let endpoint = given_or_variable(address.endpoint, ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"]);
        let endpoint = endpoint.unwrap_or_else(|| format!("https://s3.{region}.amazonaws.com"));
        let endpoint = match Url::parse(endpoint.trim()) {
            Ok(url) if ["http", "https"].contains(&url.scheme()) => url,
            _ => return Err(Fault::invalid("an S3 endpoint is a URL that begins with https:// or http://")),
        };
        let ca_bundle = settings.s3_ca_bundle();
        Ok(Self {
            http: HttpClient::new(http_client::for_endpoint(&endpoint, ca_bundle.as_deref())?),
            credentials: Arc::new(Credentials::new(keys, &region, ca_bundle)),
            url: format!("{}/{}", endpoint.as_str().trim_end_matches('/'), address.bucket).into(),
            region: region.into(),
            keep_versions: settings.limits.s3_keep_versions,
            learnt: Arc::default(),
        })
    }

    /// For a URL that a user has given. Unless that has keys, it takes those for the location of this name, or the
    /// general ones.
    pub fn of_root(place: &BucketPlace, location: &str, settings: &Settings) -> Result<Self> {
        let keys = match place.keys.clone() {
            Some((id, secret)) => Source::Fixed(S3Keys { id, secret, token: None }),
            None => Source::choose(settings, location)?,
        };
        let address = Address {
            bucket: place.url.bucket.clone(),
            endpoint: place.endpoint.clone(),
            region: place.region.clone(),
        };
        Self::connect(address, keys, settings)
    }

    /// True if the bucket has shown that it keeps old versions, and the operator has not asked for them to stay.
    pub fn deletes_versions(&self) -> bool {
        self.learnt.is_versioned.load(Relaxed) && !self.keep_versions
    }

    /// Why the last attempt to delete old versions was refused, if it was.
    pub fn versions_refusal(&self) -> Option<S3Error> {
        self.learnt.versions_refusal.lock().clone()
    }
}

//! A connection to one bucket, with errors that name their cause and never a key.

use std::time::Duration;

use drover_proto::{Fault, Result, text::shorten};
use futures::{StreamExt, stream::BoxStream};
use object_store::{
    BackoffConfig, ClientOptions, RetryConfig,
    aws::{AmazonS3, AmazonS3Builder, AwsAuthorizer, Checksum},
    client::{HttpClient, HttpConnector, HttpRequestBody, ReqwestConnector},
    multipart::MultipartStore,
    path::Path,
};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use crate::settings::S3Keys;

/// A request is tried this many more times, within this long. After that its task fails, and backs off for longer.
const RETRIES: usize = 4;
const RETRY_TIME: Duration = Duration::from_secs(120);
/// It also bounds the sending of one part.
const SILENCE: Duration = Duration::from_secs(300);

pub struct Address {
    pub bucket: String,
    /// Empty for the usual variables, and then for AWS.
    pub endpoint: String,
    pub region: String,
}

#[derive(Clone)]
pub struct Bucket {
    pub store: AmazonS3,
    http: HttpClient,
    url: String,
    region: String,
}

pub fn path(key: &str) -> Result<Path> {
    Path::parse(key).map_err(|error| Fault::invalid(error.to_string()))
}

fn element<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    Some(text.split_once(&format!("<{name}>"))?.1.split_once('<')?.0)
}

/// S3's answers can quote the request, with its key id and token, so only their code and message are passed on.
pub fn fault(error: object_store::Error) -> Fault {
    let mut cause: &dyn std::error::Error = &error;
    while let Some(deeper) = cause.source() {
        cause = deeper;
    }
    // Only the deepest cause is S3's own answer. The others quote the key, which is a user's text.
    let text = cause.to_string();
    let said = element(&text, "Code")
        .map(|code| format!("S3 says {code}: {}", shorten(element(&text, "Message").unwrap_or("no details"), 200)));
    let or = |otherwise: &str| said.clone().unwrap_or_else(|| otherwise.into());
    let mentions =
        |words: &[&str]| words.iter().any(|word| element(&text, "Code") == Some(word) || text.starts_with(word));
    match error {
        _ if mentions(&["NoSuchBucket"]) => Fault::refused(format!("the bucket does not exist ({})", or("404"))),
        _ if mentions(&[
            "AuthorizationHeaderMalformed",
            "PermanentRedirect",
            "IllegalLocationConstraint",
            "Received redirect",
        ]) =>
        {
            Fault::refused(format!("the region is wrong; give the bucket's with --region ({})", or("a redirect")))
        }
        object_store::Error::NotFound { .. } => Fault::not_found(or("the object is missing")),
        object_store::Error::PermissionDenied { .. } | object_store::Error::Unauthenticated { .. } => {
            Fault::denied(format!("the S3 keys are wrong, or may not do this ({})", or("access denied")))
        }
        _ => Fault::unavailable(or(&format!(
            "S3: {}",
            shorten(cause.to_string().split('<').next().unwrap_or_default(), 300)
        ))),
    }
}

#[derive(serde::Deserialize)]
struct Uploads {
    #[serde(rename = "Upload", default)]
    uploads: Vec<OpenUpload>,
}

#[derive(serde::Deserialize)]
#[serde(rename_all = "PascalCase")]
struct OpenUpload {
    key: String,
    upload_id: String,
}

#[derive(serde::Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Objects {
    #[serde(default)]
    contents: Vec<Object>,
    encoding_type: Option<String>,
    next_continuation_token: Option<String>,
}

#[derive(serde::Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Object {
    key: String,
}

impl Bucket {
    /// Without `keys` it asks the instance metadata service, and only if `instance_credentials` allows that.
    pub fn connect(address: Address, keys: Option<S3Keys>, instance_credentials: bool) -> Result<Self> {
        drover_net::install_default_provider();
        let or_variables = |own: String, names: [&str; 2]| {
            [Some(own), std::env::var(names[0]).ok(), std::env::var(names[1]).ok()]
                .into_iter()
                .flatten()
                .find(|value| !value.is_empty())
        };
        let region =
            or_variables(address.region, ["AWS_REGION", "AWS_DEFAULT_REGION"]).unwrap_or_else(|| "us-east-1".into());
        drover_proto::check_label("region", &region)?;
        let endpoint = or_variables(address.endpoint, ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"]);
        let endpoint = endpoint.unwrap_or_else(|| format!("https://s3.{region}.amazonaws.com"));
        let endpoint = url::Url::parse(endpoint.trim()).ok().filter(|url| ["http", "https"].contains(&url.scheme()));
        let endpoint =
            endpoint.ok_or_else(|| Fault::invalid("an S3 endpoint is a URL that begins with https:// or http://"))?;
        let options = ClientOptions::new()
            .with_allow_http(endpoint.scheme() == "http")
            .with_timeout_disabled()
            .with_read_timeout(SILENCE);
        let endpoint = endpoint.as_str().trim_end_matches('/');
        let backoff =
            BackoffConfig { init_backoff: Duration::from_millis(100), max_backoff: Duration::from_secs(5), base: 3.0 };
        let builder = AmazonS3Builder::new()
            .with_bucket_name(&address.bucket)
            .with_region(&region)
            .with_endpoint(endpoint)
            .with_client_options(options.clone())
            .with_retry(RetryConfig { backoff, max_retries: RETRIES, retry_timeout: RETRY_TIME })
            .with_checksum_algorithm(Checksum::SHA256);
        let builder = match keys {
            Some(S3Keys { id, secret, token }) => {
                let builder = builder.with_access_key_id(id).with_secret_access_key(secret);
                token.into_iter().fold(builder, AmazonS3Builder::with_token)
            }
            None if instance_credentials => builder,
            None => {
                return Err(Fault::refused(
                    "it has no S3 keys; set s3.access_key_id and s3.secret_access_key in the agent's settings, or \
                     AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY in its environment",
                ));
            }
        };
        let http = ReqwestConnector::default().connect(&options).map_err(fault)?;
        Ok(Self { store: builder.build().map_err(fault)?, http, url: format!("{endpoint}/{}", address.bucket), region })
    }

    pub async fn abort(&self, key: &str, upload: &String) -> Result<()> {
        match self.store.abort_multipart(&path(key)?, upload).await.map_err(fault) {
            Err(fault) if fault.code == tonic::Code::NotFound || fault.message.contains("NoSuchUpload") => Ok(()),
            other => other,
        }
    }

    /// Asks the bucket something that object_store cannot, with a query whose keys are in order. A refusal is DENIED.
    async fn query<T: serde::de::DeserializeOwned>(&self, pairs: &[(&str, &str)]) -> Result<T> {
        let failed = |error: &dyn std::fmt::Display| Fault::unavailable(format!("S3 gave no listing: {error}"));
        let pairs: Vec<_> =
            pairs.iter().map(|(key, value)| format!("{key}={}", utf8_percent_encode(value, QUERY))).collect();
        let mut request = http::Request::get(format!("{}?{}", self.url, pairs.join("&")))
            .body(HttpRequestBody::empty())
            .map_err(|error| failed(&error))?;
        let credential = self.store.credentials().get_credential().await.map_err(fault)?;
        AwsAuthorizer::new(&credential, "s3", &self.region).try_authorize(&mut request, None).map_err(fault)?;
        let response = self.http.execute(request).await.map_err(|error| failed(&error))?;
        match response.status().as_u16() {
            200 => {}
            status @ (400..=428 | 501) => return Err(Fault::denied(failed(&status).message)),
            status => return Err(failed(&status)),
        }
        quick_xml::de::from_reader(&*response.into_body().bytes().await.map_err(|error| failed(&error))?)
            .map_err(|error| failed(&error))
    }

    /// The keys that begin with `prefix`, a page at a time. object_store's listing fails as a whole on a key that
    /// somebody else has put there and that it takes for no path, such as `a//b`.
    pub fn keys(&self, prefix: &str) -> BoxStream<'static, Result<Vec<String>>> {
        let (bucket, prefix) = (self.clone(), prefix.to_owned());
        let page = move |token: Option<Option<String>>| {
            let (bucket, prefix) = (bucket.clone(), prefix.clone());
            async move {
                let Some(token) = token else { return Ok(None) };
                let after = token.iter().map(|token| ("continuation-token", &**token));
                let page: Objects = bucket
                    .query(
                        &after
                            .chain([("encoding-type", "url"), ("list-type", "2"), ("prefix", &prefix)])
                            .collect::<Vec<_>>(),
                    )
                    .await?;
                let decode = |key: String| match page.encoding_type {
                    Some(_) => {
                        percent_encoding::percent_decode_str(&key.replace('+', " ")).decode_utf8_lossy().into_owned()
                    }
                    None => key,
                };
                Ok(Some((
                    page.contents.into_iter().map(|object| decode(object.key)).collect(),
                    page.next_continuation_token.map(Some),
                )))
            }
        };
        futures::stream::try_unfold(Some(None), page).boxed()
    }

    /// Aborts the multipart uploads whose keys begin with `prefix` and are `ours`, which finds those whose id was
    /// never written down. A server that lacks the call, or keys that may not make it, find none.
    pub async fn abort_unrecorded(&self, prefix: &str, ours: impl Fn(&str) -> bool) -> Result<()> {
        let listing: Uploads = match self.query(&[("prefix", prefix), ("uploads", "")]).await {
            Err(fault) if fault.code == tonic::Code::PermissionDenied => return Ok(()),
            other => other?,
        };
        for upload in listing.uploads.iter().filter(|upload| ours(&upload.key)) {
            self.abort(&upload.key, &upload.upload_id).await?;
        }
        Ok(())
    }
}

/// What a signature leaves unescaped in a query.
const QUERY: &percent_encoding::AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

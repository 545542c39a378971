//! Signs a request, sends it, and repeats it while its failure is transient. Every request here is safe to repeat.

use std::{
    sync::atomic::Ordering::Relaxed,
    time::{Duration, Instant},
};

use bytes::{Bytes, BytesMut};
use drover_background::Backoff;
use futures::StreamExt;
use http::{HeaderMap, Method, StatusCode, header::CONTENT_LENGTH};
use object_store::{
    aws::{AwsAuthorizer, AwsCredential},
    client::{HttpRequest, HttpRequestBody, HttpResponse, HttpResponseBody},
};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use quick_xml::events::Event;
use serde::de::DeserializeOwned;

use super::{Bucket, Kind, Payload, S3Error};

/// A request is tried this many more times, within this long. After that its task fails, and backs off for longer.
const RETRIES: u32 = 6;
const RETRY_TIME: Duration = Duration::from_secs(120);
/// Fewer for a server that does not answer, so that a reader soon turns to another copy.
const RETRIES_UNANSWERED: u32 = 4;
const PAUSES: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_millis(3200));
/// Of an answer that is read whole. A page of the longest keys has about a tenth of this.
const MOST_ANSWER_BYTES: usize = 32 << 20;

/// What a signature wants escaped.
const QUERY: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const PATH: &AsciiSet = &QUERY.remove(b'/');

pub(super) const CHECKSUM: &str = "x-amz-checksum-sha256";

#[derive(Clone)]
pub(super) struct Request {
    method: Method,
    /// Empty for the bucket itself.
    key: String,
    query: Vec<String>,
    headers: Vec<(&'static str, String)>,
    payload: Option<Payload>,
}

impl Request {
    pub fn new(method: Method, key: &str) -> Self {
        Self { method, key: key.into(), query: Vec::new(), headers: Vec::new(), payload: None }
    }

    pub fn query(mut self, name: &str, value: &str) -> Self {
        self.query.push(format!("{name}={}", utf8_percent_encode(value, QUERY)));
        self
    }

    pub fn header(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.headers.push((name, value.into()));
        self
    }

    pub fn payload(self, payload: Payload) -> Self {
        Self { payload: Some(payload), ..self }
    }
}

/// Counts the failures of one request, and pauses after each.
pub(super) struct Retries {
    began: Instant,
    failures: u32,
    unanswered: u32,
    backoff: Backoff,
}

impl Retries {
    pub fn new() -> Self {
        Self { began: Instant::now(), failures: 0, unanswered: 0, backoff: PAUSES }
    }

    /// Gives the error back if there is to be no other try.
    pub async fn pause_after(&mut self, error: S3Error) -> Result<(), S3Error> {
        if error.kind == Kind::NoAnswer {
            self.unanswered += 1;
        }
        let is_late = self.failures > 0 && self.began.elapsed() > RETRY_TIME;
        if !error.is_transient() || self.failures >= RETRIES || self.unanswered > RETRIES_UNANSWERED || is_late {
            return Err(error);
        }
        self.failures += 1;
        self.backoff.pause().await;
        Ok(())
    }
}

pub(super) fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}

pub(super) fn bad_answer(what: impl std::fmt::Display) -> S3Error {
    S3Error::new(Kind::ServerFailed, format!("S3 gave an answer that makes no sense: {what}"))
}

async fn read_whole(body: HttpResponseBody) -> Result<Bytes, S3Error> {
    let mut chunks = body.bytes_stream();
    let mut whole = BytesMut::new();
    while let Some(chunk) = chunks.next().await {
        whole.extend_from_slice(&chunk.map_err(|error| S3Error::from_connection(&error))?);
        if whole.len() > MOST_ANSWER_BYTES {
            return Err(bad_answer("it does not end"));
        }
    }
    Ok(whole.freeze())
}

fn root_element(xml: &[u8]) -> Option<String> {
    let mut reader = quick_xml::Reader::from_reader(xml);
    loop {
        match reader.read_event().ok()? {
            Event::Start(element) | Event::Empty(element) => {
                return Some(String::from_utf8_lossy(element.local_name().as_ref()).into_owned());
            }
            Event::Eof => return None,
            _ => {}
        }
    }
}

/// An answer of 200 can still hold an error, or be a page from something that is not S3. Servers differ in how the
/// name of the `root` ends.
fn parse<T: DeserializeOwned>(xml: &[u8], root: &str) -> Result<T, S3Error> {
    match root_element(xml) {
        Some(found) if found == "Error" => Err(S3Error::from_answer(StatusCode::OK, xml)),
        Some(found) if found.starts_with(root) => quick_xml::de::from_reader(xml).map_err(bad_answer),
        _ => Err(bad_answer(format_args!("it is not a {root} result"))),
    }
}

impl Bucket {
    /// The headers of the answer.
    pub(super) async fn send(&self, request: &Request) -> Result<HeaderMap, S3Error> {
        let mut retries = Retries::new();
        loop {
            match self.send_once(request).await {
                Ok(response) => return Ok(response.into_parts().0.headers),
                Err(error) => retries.pause_after(error).await?,
            }
        }
    }

    /// The answer's XML, whose outermost element has a name that begins with `root`.
    pub(super) async fn ask<T: DeserializeOwned>(&self, request: &Request, root: &str) -> Result<T, S3Error> {
        let mut retries = Retries::new();
        loop {
            let attempt = async {
                let response = self.send_once(request).await?;
                parse(&read_whole(response.into_body()).await?, root)
            };
            let error = match attempt.await {
                Ok(answer) => return Ok(answer),
                Err(error) => error,
            };
            retries.pause_after(error).await?;
        }
    }

    /// Sends a request a second time only if its keys were refused, and there are newer ones.
    pub(super) async fn send_once(&self, request: &Request) -> Result<HttpResponse, S3Error> {
        let no_keys = |fault: drover_proto::Fault| S3Error::new(Kind::NoKeys, fault.message);
        let keys = self.credentials.current().await.map_err(no_keys)?;
        let error = match self.exchange(request, &keys).await {
            Ok(response) => return Ok(response),
            Err(error) => error,
        };
        if !matches!(error.kind, Kind::ExpiredKeys | Kind::WrongKeys) {
            return Err(error);
        }
        let newer = self.credentials.replace(&keys).await.map_err(no_keys)?;
        if newer == keys { Err(error) } else { self.exchange(request, &newer).await }
    }

    async fn exchange(&self, request: &Request, keys: &AwsCredential) -> Result<HttpResponse, S3Error> {
        let signed = self.sign(request, keys)?;
        let response = self.http.execute(signed).await.map_err(|error| S3Error::from_connection(&error))?;
        let status = response.status();
        if !status.is_success() {
            return Err(S3Error::from_answer(status, &read_whole(response.into_body()).await?));
        }
        let has_version = header(response.headers(), "x-amz-version-id").is_some_and(|version| version != "null");
        if has_version || header(response.headers(), "x-amz-delete-marker") == Some("true") {
            self.learnt.is_versioned.store(true, Relaxed);
        }
        Ok(response)
    }

    fn sign(&self, request: &Request, keys: &AwsCredential) -> Result<HttpRequest, S3Error> {
        let unsendable = |why: &dyn std::fmt::Display| S3Error::new(Kind::Rejected, format!("S3 was not asked: {why}"));
        if request.key.split('/').any(|part| part == "." || part == "..") {
            return Err(unsendable(&"a URL with . or .. in it would name another object"));
        }
        let mut url = self.url.to_string();
        if !request.key.is_empty() {
            url += &format!("/{}", utf8_percent_encode(&request.key, PATH));
        }
        if !request.query.is_empty() {
            url += &format!("?{}", request.query.join("&"));
        }
        let mut builder = http::Request::builder().method(&request.method).uri(url);
        for (name, value) in &request.headers {
            builder = builder.header(*name, value);
        }
        let body = match &request.payload {
            Some(payload) => {
                builder = builder.header(CONTENT_LENGTH, payload.chunks.content_length());
                HttpRequestBody::from(payload.chunks.clone())
            }
            None => HttpRequestBody::empty(),
        };
        let mut signed = builder.body(body).map_err(|error| unsendable(&error))?;
        let sha256 = request.payload.as_ref().map(|payload| payload.sha256.as_ref());
        let authorizer = AwsAuthorizer::new(keys, "s3", &self.region);
        authorizer.try_authorize(&mut signed, sha256).map_err(|error| unsendable(&error))?;
        Ok(signed)
    }

    /// Runs `call(true)`, which uses S3's SHA-256 checksums. Once the server has rejected that, runs `call(false)`.
    pub(super) async fn with_checksums_if_known<T, F>(&self, call: impl Fn(bool) -> F) -> Result<T, S3Error>
    where
        F: Future<Output = Result<T, S3Error>>,
    {
        if !self.learnt.lacks_checksums.load(Relaxed) {
            match call(true).await {
                Err(error) if error.kind == Kind::Rejected => self.learnt.lacks_checksums.store(true, Relaxed),
                other => return other,
            }
        }
        call(false).await
    }

    /// Sends content with a digest that the server checks: SHA-256, or MD5 if it does not know that.
    pub(super) async fn send_content(&self, request: Request, payload: &Payload) -> Result<HeaderMap, S3Error> {
        let request = &request.payload(payload.clone());
        self.with_checksums_if_known(|checksums| async move {
            let request = if checksums {
                request.clone().header(CHECKSUM, payload.sha256_header())
            } else {
                request.clone().header("content-md5", payload.md5_header().await)
            };
            self.send(&request).await
        })
        .await
    }
}

//! Reads one object or a range of it, and goes on from where it was if the connection fails.

use std::ops::Range;

use bytes::{Buf, Bytes, BytesMut};
use futures::{FutureExt, StreamExt, stream::BoxStream};
use http::{Method, StatusCode};
use object_store::client::HttpError;

use super::{
    Bucket, Kind, S3Error,
    request::{Request, Retries, bad_answer, header},
};

pub struct Download {
    bucket: Bucket,
    key: String,
    /// The offset of the next byte that the caller gets.
    position: u64,
    /// It may lie beyond the object's end.
    end: u64,
    answer: Answer,
}

/// The answer to one GET.
struct Answer {
    /// Of the whole object.
    size: u64,
    etag: Option<String>,
    /// The offset of the next byte of `body`. It begins at 0 if the server ignores ranges.
    position: u64,
    body: BoxStream<'static, Result<Bytes, HttpError>>,
    /// What has been taken from `body`, and begins at `position`.
    unread: Bytes,
}

struct ContentRange {
    first: u64,
    size: u64,
}

/// `bytes FIRST-LAST/SIZE`
fn content_range(text: &str) -> Option<ContentRange> {
    let (first, rest) = text.strip_prefix("bytes ")?.split_once('-')?;
    Some(ContentRange { first: first.parse().ok()?, size: rest.split_once('/')?.1.parse().ok()? })
}

impl Bucket {
    pub async fn get(&self, key: &str, offset: u64) -> Result<Download, S3Error> {
        self.get_range(key, offset..u64::MAX).await
    }

    /// The range is not empty.
    pub async fn get_range(&self, key: &str, range: Range<u64>) -> Result<Download, S3Error> {
        let answer = self.get_with(key, &range, &mut Retries::new()).await?;
        Ok(Download { bucket: self.clone(), key: key.into(), position: range.start, end: range.end, answer })
    }

    async fn get_with(&self, key: &str, range: &Range<u64>, retries: &mut Retries) -> Result<Answer, S3Error> {
        loop {
            let error = match self.get_once(key, range).await {
                Ok(answer) => return Ok(answer),
                Err(error) => error,
            };
            retries.pause_after(error).await?;
        }
    }

    async fn get_once(&self, key: &str, range: &Range<u64>) -> Result<Answer, S3Error> {
        let offset = range.start;
        let mut request = Request::new(Method::GET, key);
        if range.end < u64::MAX {
            request = request.header("range", format!("bytes={offset}-{}", range.end - 1));
        } else if offset > 0 {
            request = request.header("range", format!("bytes={offset}-"));
        }
        let (parts, body) = self.send_once(&request).await?.into_parts();
        // Some servers answer a range with 200, so the status alone does not say where the body begins.
        let range = match header(&parts.headers, "content-range").map(content_range) {
            Some(Some(range)) if range.first <= offset => range,
            None if parts.status == StatusCode::OK => {
                let length = header(&parts.headers, "content-length").and_then(|length| length.parse().ok());
                let size = match length {
                    Some(length) => length,
                    None => self.head(key).await?.size,
                };
                ContentRange { first: 0, size }
            }
            _ => return Err(bad_answer("it is not the range that was asked for")),
        };
        let etag = header(&parts.headers, "etag").map(String::from);
        Ok(Answer { size: range.size, etag, position: range.first, body: body.bytes_stream(), unread: Bytes::new() })
    }
}

impl Download {
    /// Of the whole object.
    pub fn size(&self) -> u64 {
        self.answer.size
    }

    fn end(&self) -> u64 {
        self.end.min(self.size())
    }

    /// Passes over the bytes before `offset`, unless it has come further.
    pub fn skip_to(&mut self, offset: u64) {
        self.position = self.position.max(offset);
    }

    /// So many bytes, or all that are left. There are none at the end.
    pub async fn next_bytes(&mut self, most: usize) -> Result<Bytes, S3Error> {
        let length = self.end().saturating_sub(self.position).min(most as u64) as usize;
        let mut bytes = BytesMut::with_capacity(length);
        while bytes.len() < length {
            bytes.extend_from_slice(&self.next_chunk(length - bytes.len()).await?);
        }
        if self.position >= self.end() {
            // A connection is used again only if the end of its body has been seen.
            let _ = self.answer.body.next().now_or_never();
            self.answer.body = futures::stream::empty().boxed();
        }
        Ok(bytes.freeze())
    }

    /// At least one byte. So only failures with no progress between them count against the retries.
    async fn next_chunk(&mut self, most: usize) -> Result<Bytes, S3Error> {
        let mut retries = Retries::new();
        loop {
            let chunk = self.take_unread(most);
            if !chunk.is_empty() {
                return Ok(chunk);
            }
            let error = match self.answer.body.next().await {
                Some(Ok(chunk)) => {
                    self.answer.unread = chunk;
                    continue;
                }
                Some(Err(error)) => S3Error::from_connection(&error),
                None => S3Error::new(Kind::NoAnswer, "S3 ended its answer before the end of the object"),
            };
            retries.pause_after(error).await?;
            let answer = self.bucket.get_with(&self.key, &(self.position..self.end), &mut retries).await?;
            if answer.size != self.answer.size || answer.etag != self.answer.etag {
                return Err(S3Error::new(Kind::ServerFailed, "the object changed while it was being read"));
            }
            self.answer = answer;
        }
    }

    /// Leaves out what the caller has had or did not ask for.
    fn take_unread(&mut self, most: usize) -> Bytes {
        let unread = &mut self.answer.unread;
        let skipped = self.position.saturating_sub(self.answer.position).min(unread.len() as u64);
        unread.advance(skipped as usize);
        let chunk = unread.split_to(unread.len().min(most));
        self.answer.position += skipped + chunk.len() as u64;
        self.position += chunk.len() as u64;
        chunk
    }
}

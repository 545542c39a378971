//! Reads one object from an offset to its end, and goes on from where it was if the connection fails.

use bytes::{Bytes, BytesMut};
use drover_proto::limits::FRAME_BYTES;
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
        let answer = self.get_with(key, offset, &mut Retries::new()).await?;
        Ok(Download { bucket: self.clone(), key: key.into(), position: offset, answer })
    }

    async fn get_with(&self, key: &str, offset: u64, retries: &mut Retries) -> Result<Answer, S3Error> {
        loop {
            let error = match self.get_once(key, offset).await {
                Ok(answer) => return Ok(answer),
                Err(error) => error,
            };
            retries.pause_after(error).await?;
        }
    }

    async fn get_once(&self, key: &str, offset: u64) -> Result<Answer, S3Error> {
        let mut request = Request::new(Method::GET, key);
        if offset > 0 {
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
        Ok(Answer { size: range.size, etag, position: range.first, body: body.bytes_stream() })
    }
}

impl Download {
    /// Of the whole object.
    pub fn size(&self) -> u64 {
        self.answer.size
    }

    /// About a frame of bytes, or `None` at the object's end.
    pub async fn next_frame(&mut self) -> Result<Option<Bytes>, S3Error> {
        let mut frame = BytesMut::new();
        while frame.len() < FRAME_BYTES && self.position < self.size() {
            frame.extend_from_slice(&self.next_chunk().await?);
        }
        if self.position >= self.size() {
            // A connection is used again only if the end of its body has been seen.
            let _ = self.answer.body.next().now_or_never();
            self.answer.body = futures::stream::empty().boxed();
        }
        Ok((!frame.is_empty()).then(|| frame.freeze()))
    }

    /// At least one byte. So only failures with no progress between them count against the retries.
    async fn next_chunk(&mut self) -> Result<Bytes, S3Error> {
        let mut retries = Retries::new();
        loop {
            let error = match self.answer.body.next().await {
                Some(Ok(chunk)) => match self.wanted_part(chunk) {
                    chunk if chunk.is_empty() => continue,
                    chunk => return Ok(chunk),
                },
                Some(Err(error)) => S3Error::from_connection(&error),
                None => S3Error::new(Kind::NoAnswer, "S3 ended its answer before the end of the object"),
            };
            retries.pause_after(error).await?;
            let answer = self.bucket.get_with(&self.key, self.position, &mut retries).await?;
            if answer.size != self.answer.size || answer.etag != self.answer.etag {
                return Err(S3Error::new(Kind::ServerFailed, "the object changed while it was being read"));
            }
            self.answer = answer;
        }
    }

    /// Leaves out what the caller has had or did not ask for, and anything beyond the object's size.
    fn wanted_part(&mut self, chunk: Bytes) -> Bytes {
        let length = chunk.len() as u64;
        let start = self.position.saturating_sub(self.answer.position).min(length);
        let end = self.size().saturating_sub(self.answer.position).clamp(start, length);
        self.answer.position += length;
        self.position += end - start;
        chunk.slice(start as usize..end as usize)
    }
}

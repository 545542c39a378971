//! Looks at one object, or writes it in one request.

use drover_proto::units::Time;
use http::{HeaderMap, Method};

use super::{
    Bucket, Kind, Payload, S3Error,
    request::{Request, bad_answer, header},
};

pub struct Head {
    pub size: u64,
    pub etag: Option<String>,
    /// The storage class or tier, if the object cannot be read until it is restored from there.
    pub archive: Option<String>,
    pub modified: Option<Time>,
}

fn archive(headers: &HeaderMap) -> Option<&str> {
    // An object that leaves an archive tier of Intelligent-Tiering loses this header.
    if let Some(tier) = header(headers, "x-amz-archive-status") {
        return Some(tier);
    }
    let class = header(headers, "x-amz-storage-class")?;
    let is_restored = header(headers, "x-amz-restore").is_some_and(|text| text.contains("ongoing-request=\"false\""));
    (matches!(class, "GLACIER" | "DEEP_ARCHIVE") && !is_restored).then_some(class)
}

fn parse_date(text: &str) -> Option<Time> {
    let parsed = jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(text);
    parsed.ok().map(|time| Time(time.as_millisecond()))
}

impl Bucket {
    /// A refusal of HEAD comes with no reason, and some policies make S3 refuse a HEAD of any missing object. So a
    /// listing is then asked for the reason, or for whether the object is there.
    pub async fn head(&self, key: &str) -> Result<Head, S3Error> {
        let refusal = match self.head_alone(key).await {
            Err(error) if matches!(error.kind, Kind::Denied | Kind::Rejected) => error,
            other => return other,
        };
        match self.is_listed(key).await {
            // The listing may have renewed the keys.
            Ok(true) => self.head_alone(key).await,
            Ok(false) => Err(S3Error::new(Kind::NoObject, "the bucket does not list it")),
            Err(error) if matches!(error.kind, Kind::Rejected | Kind::NoObject) => Err(refusal),
            Err(error) => Err(error),
        }
    }

    async fn head_alone(&self, key: &str) -> Result<Head, S3Error> {
        let headers = self.send(&Request::new(Method::HEAD, key)).await?;
        let size = header(&headers, "content-length").and_then(|size| size.parse().ok());
        Ok(Head {
            size: size.ok_or_else(|| bad_answer("it has no size"))?,
            etag: header(&headers, "etag").map(String::from),
            archive: archive(&headers).map(String::from),
            modified: header(&headers, "last-modified").and_then(parse_date),
        })
    }

    pub async fn put(&self, key: &str, payload: &Payload) -> Result<(), S3Error> {
        self.send_content(Request::new(Method::PUT, key), payload).await?;
        self.delete_replaced_versions(key).await;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_archived(headers: &[(&'static str, &str)]) -> bool {
        let pair = |(name, value): &(&'static str, &str)| (name.parse().unwrap(), value.parse().unwrap());
        archive(&headers.iter().map(pair).collect()).is_some()
    }

    #[test]
    fn an_object_is_archived_until_its_restore_has_finished() {
        let class = |class| ("x-amz-storage-class", class);
        assert!(!is_archived(&[]));
        assert!(!is_archived(&[class("GLACIER_IR")]));
        assert!(!is_archived(&[class("INTELLIGENT_TIERING")]));
        assert!(is_archived(&[class("INTELLIGENT_TIERING"), ("x-amz-archive-status", "ARCHIVE_ACCESS")]));
        assert!(is_archived(&[class("DEEP_ARCHIVE")]));
        assert!(is_archived(&[class("GLACIER"), ("x-amz-restore", "ongoing-request=\"true\"")]));
        assert!(!is_archived(&[class("GLACIER"), ("x-amz-restore", "ongoing-request=\"false\", expiry-date=\"x\"")]));
    }
}

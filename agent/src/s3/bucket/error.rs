//! Why a request to S3 failed. An answer can quote the request, with its key id and token, so only the answer's
//! code and message are passed on.

use std::fmt;

use drover_proto::Fault;
use drover_text::shorten;
use http::StatusCode;
use serde::Deserialize;
use tonic::Code;

use crate::s3::http_client;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The connection failed, or the answer was cut short.
    NoAnswer,
    /// The server is busy or failed, or its answer makes no sense.
    ServerFailed,
    Untrusted,
    NoBucket,
    WrongRegion,
    NoObject,
    NoUpload,
    Archived,
    /// The offset is beyond the object's end.
    BadRange,
    /// No keys could be had.
    NoKeys,
    WrongKeys,
    ExpiredKeys,
    ClockSkew,
    /// The keys may not do this.
    Denied,
    /// The server does not know this request, or will not take it in this form.
    Rejected,
}

#[derive(Clone, Debug)]
pub struct S3Error {
    pub kind: Kind,
    detail: String,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct ErrorBody {
    code: String,
    message: String,
}

fn classify(status: StatusCode, code: &str) -> Kind {
    match (status.as_u16(), code) {
        (_, "NoSuchBucket") => Kind::NoBucket,
        (_, "NoSuchUpload") => Kind::NoUpload,
        (_, "InvalidObjectState") => Kind::Archived,
        (_, "RequestTimeTooSkewed") => Kind::ClockSkew,
        (_, "ExpiredToken" | "TokenRefreshRequired") => Kind::ExpiredKeys,
        (_, "InvalidAccessKeyId" | "InvalidToken" | "SignatureDoesNotMatch") | (401, _) => Kind::WrongKeys,
        (_, "AuthorizationHeaderMalformed" | "IllegalLocationConstraintException") | (300..=399, _) => {
            Kind::WrongRegion
        }
        // The bytes were spoilt or held up on their way, or another request was in the way.
        (_, "BadDigest" | "XAmzContentSHA256Mismatch" | "IncompleteBody" | "RequestTimeout" | "OperationAborted") => {
            Kind::ServerFailed
        }
        (403, _) | (_, "AccessDenied") => Kind::Denied,
        (404, _) => Kind::NoObject,
        (416, _) => Kind::BadRange,
        (408 | 429, _) => Kind::ServerFailed,
        (400..=499 | 501, _) | (_, "InvalidPart" | "InvalidPartOrder" | "EntityTooSmall") => Kind::Rejected,
        _ => Kind::ServerFailed,
    }
}

impl S3Error {
    pub fn new(kind: Kind, detail: impl Into<String>) -> Self {
        Self { kind, detail: detail.into() }
    }

    /// The answer to a HEAD has no body, and that of a gateway may have any.
    pub(super) fn from_answer(status: StatusCode, body: &[u8]) -> Self {
        let ErrorBody { code, message } = quick_xml::de::from_reader(body).unwrap_or_default();
        let detail = if code.is_empty() {
            format!("S3 says {status}")
        } else {
            format!("S3 says {}: {}", shorten(&code, 60), shorten(&message, 200))
        };
        Self::new(classify(status, &code), detail)
    }

    pub(super) fn from_connection(error: &(dyn std::error::Error + 'static)) -> Self {
        let kind = if http_client::is_unknown_issuer(error) { Kind::Untrusted } else { Kind::NoAnswer };
        Self::new(kind, format!("S3: {}", http_client::cause(error)))
    }

    /// Whether the same request may succeed soon.
    pub fn is_transient(&self) -> bool {
        matches!(self.kind, Kind::NoAnswer | Kind::ServerFailed)
    }

    /// Only what the server or the connection said.
    pub fn detail(&self) -> &str {
        &self.detail
    }
}

impl fmt::Display for S3Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let meaning = match self.kind {
            Kind::Untrusted => "the server's CA is not trusted; name its file in s3.ca_bundle or AWS_CA_BUNDLE",
            Kind::NoBucket => "the bucket does not exist",
            Kind::WrongRegion => "the region is wrong; give the bucket's with --region",
            Kind::NoObject => "the object is missing",
            Kind::Archived => "the object is archived, and cannot be read until it is restored",
            Kind::WrongKeys => "the S3 keys are wrong",
            Kind::ExpiredKeys => "the S3 session token has expired; a profile or a role renews it without a restart",
            Kind::ClockSkew => "this host's clock is too far from the S3 server's; set the clock",
            Kind::Denied => "the S3 keys are wrong, or may not do this",
            _ => return f.write_str(&self.detail),
        };
        write!(f, "{meaning} ({})", self.detail)
    }
}

impl From<S3Error> for Fault {
    fn from(error: S3Error) -> Self {
        let code = match error.kind {
            Kind::NoBucket | Kind::WrongRegion | Kind::Archived => Code::FailedPrecondition,
            Kind::NoObject => Code::NotFound,
            Kind::WrongKeys | Kind::Denied => Code::PermissionDenied,
            _ => Code::Unavailable,
        };
        Self { code, message: error.to_string() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_code_decides_and_nothing_else_of_the_answer_is_shown() {
        let body = "<Error><Code>AccessDenied</Code><Message>no</Message><Key>NoSuchBucket SlowDown</Key>\
                    <AWSAccessKeyId>the-key-id</AWSAccessKeyId></Error>";
        let error = S3Error::from_answer(StatusCode::FORBIDDEN, body.as_bytes());
        assert_eq!(error.kind, Kind::Denied);
        assert_eq!(error.detail(), "S3 says AccessDenied: no");
    }

    #[test]
    fn a_page_from_a_gateway_is_judged_by_its_status() {
        assert!(S3Error::from_answer(StatusCode::BAD_GATEWAY, b"<html><p>NoSuchKey</html>").is_transient());
    }
}

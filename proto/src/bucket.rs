//! The address of a bucket.

use std::str::FromStr;

use drover_text::quoted;

use crate::{Fault, Result, limits};

/// `s3://bucket/prefix`
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BucketUrl {
    pub bucket: String,
    /// Empty, or ending in a slash.
    pub prefix: String,
}

impl FromStr for BucketUrl {
    type Err = Fault;

    fn from_str(text: &str) -> Result<Self> {
        let rest = text.strip_prefix("s3://").unwrap_or_default();
        let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        if bucket.contains([':', '@']) || prefix.contains('@') {
            return Err(Fault::invalid("an s3:// URL cannot hold keys or a port; keys go in the agent's settings"));
        }
        limits::at_most("bytes in an S3 URL", text.len(), limits::TEXT_BYTES)?;
        let prefix = prefix.trim_end_matches('/');
        let is_bucket_byte = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
        let is_bad_part = |part: &str| matches!(part, "" | "." | "..") || part.contains(char::is_control);
        let is_valid_bucket = !bucket.is_empty() && bucket.bytes().all(is_bucket_byte);
        let is_valid_prefix = prefix.is_empty() || !prefix.split('/').any(is_bad_part);
        if !is_valid_bucket || !is_valid_prefix {
            return Err(Fault::invalid(format!("{} is not of the form s3://bucket/prefix", quoted(text))));
        }
        Ok(Self { bucket: bucket.into(), prefix: if prefix.is_empty() { String::new() } else { format!("{prefix}/") } })
    }
}

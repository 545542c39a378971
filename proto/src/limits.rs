//! The limits of the API. Input past one is refused, and `docs/limits.md` lists them for users.

use std::time::Duration;

pub use drover_values::{LABEL_BYTES, NAME_BYTES};

use crate::Result;

/// Bytes in one gRPC message.
pub const MESSAGE_BYTES: usize = 32 << 20;
/// Bytes in an attribute's key or value, or in any other short text.
pub const TEXT_BYTES: usize = 256;
/// Attributes on one location.
pub const ATTRIBUTES: usize = 256;
/// Bytes in a location expression.
pub const EXPRESSION_BYTES: usize = 16 << 10;
/// Parentheses inside each other in a location expression.
pub const EXPRESSION_DEPTH: usize = 32;
/// Items in one page of a list.
pub const PAGE_ITEMS: usize = 10_000;
/// Files or names in one request.
pub const BATCH_ITEMS: usize = 4096;
/// Bytes in one file: a pebibyte.
pub const FILE_BYTES: u64 = 1 << 50;
/// Bytes that one file's owners, extended attributes and ACLs take together.
pub const POSIX_BYTES: usize = 128 << 10;
/// The same for all versions of one name.
pub const POSIX_BYTES_OF_NAME: usize = 16 << 20;
/// Bytes in the include and exclude rules of a mirror, which every snapshot's task carries.
pub const MIRROR_RULE_BYTES: usize = 256 << 10;
/// Copies in one rule.
pub const COPIES: u32 = 1000;
/// Versions of one name. Their copies at a location fit one batch.
pub const VERSIONS: usize = 4000;
/// Old versions of one name that are kept unasked.
pub const VERSIONS_IN_GRACE: usize = 1000;
/// Names that `cp` and `mv` have given one content, with those that only history has.
pub const NAMES_OF_CONTENT: usize = 1000;
/// The same for a commit's `content_of`. A change to any of them looks at all, and a put may change all at once.
pub const HARD_LINKS_OF_CONTENT: usize = 64;
/// Snapshots of one dataset.
pub const SNAPSHOTS: usize = 10_000;
/// Views that one account has open.
pub const OPEN_VIEWS: usize = 1000;
/// How long a view stays open after it was opened or last kept.
pub const VIEW_LIFETIME: Duration = Duration::from_secs(30);
/// Calls in progress on one connection.
pub const STREAMS_PER_CONNECTION: u32 = 256;
/// File bytes that Drover itself puts in one message.
pub const FRAME_BYTES: usize = 1 << 20;

/// Refuses `count` of `what` when it is past `limit`.
pub fn at_most(what: &str, count: usize, limit: usize) -> Result<()> {
    Ok(drover_values::at_most(what, count, limit)?)
}

/// The number of items that a request's `page_size` asks for.
pub fn page_size(requested: u32) -> Result<usize> {
    at_most("page size", requested as usize, PAGE_ITEMS)?;
    Ok(if requested == 0 { 1000 } else { requested as usize })
}

//! Cuts lists into pages.

use std::{collections::BTreeMap, fmt::Display, ops::Bound, str::FromStr};

use bytes::Bytes;
use drover_proto::{Fault, Result, limits};

/// A page ends early once it is this large, so that it fits the 4 MiB that gRPC clients accept by default.
const PAGE_BYTES: usize = 3 << 20;

/// Takes a page of `items`, each of which comes with the token that resumes after it.
pub fn take<T: prost::Message>(
    size: u32,
    items: impl Iterator<Item = (impl Into<Bytes>, T)>,
) -> Result<(Vec<T>, Bytes)> {
    let size = limits::page_size(size)?;
    let (mut page, mut bytes, mut items) = (Vec::new(), 0, items.peekable());
    while let Some((token, item)) = items.next() {
        bytes += item.encoded_len();
        page.push(item);
        if (page.len() == size || bytes > PAGE_BYTES) && items.peek().is_some() {
            return Ok((page, token.into()));
        }
    }
    Ok((page, Bytes::new()))
}

/// A page of what `show` makes of a table's records. It may leave a record out.
pub fn of_table<K: Ord + Display + FromStr, R, T: prost::Message>(
    table: &BTreeMap<K, R>,
    size: u32,
    token: &[u8],
    mut show: impl FnMut(&R) -> Option<T>,
) -> Result<(Vec<T>, Bytes)> {
    let after = match token {
        [] => Bound::Unbounded,
        _ => {
            let key = std::str::from_utf8(token).ok().and_then(|token| token.parse::<K>().ok());
            Bound::Excluded(key.ok_or_else(|| Fault::invalid("the page token is not from this list"))?)
        }
    };
    take(
        size,
        table.range((after, Bound::Unbounded)).filter_map(|(key, record)| Some((key.to_string(), show(record)?))),
    )
}

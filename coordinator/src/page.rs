//! Cuts lists into pages.

use bytes::Bytes;
use drover_catalog::{Key, Record, Table};
use drover_proto::{Fault, Result, limits};

/// A page ends early once it is this large, so that it fits the 4 MiB that gRPC clients accept by default.
const PAGE_BYTES: usize = 3 << 20;

pub struct Page<T> {
    pub items: Vec<T>,
    /// Empty on the last page.
    pub next_token: Bytes,
}

/// Takes a page of `items`, each of which comes with the token that resumes after it.
pub fn take<T: prost::Message>(size: u32, items: impl Iterator<Item = (impl Into<Bytes>, T)>) -> Result<Page<T>> {
    let size = limits::page_size(size)?;
    let mut page = Page { items: Vec::new(), next_token: Bytes::new() };
    let mut bytes = 0;
    let mut items = items.peekable();
    while let Some((token, item)) = items.next() {
        bytes += item.encoded_len();
        page.items.push(item);
        if (page.items.len() == size || bytes > PAGE_BYTES) && items.peek().is_some() {
            page.next_token = token.into();
            break;
        }
    }
    Ok(page)
}

/// The key after which a page begins.
pub fn key_after<K: Key>(token: &[u8]) -> Result<Option<K>> {
    if token.is_empty() {
        return Ok(None);
    }
    K::from_stored(token).map(Some).ok_or_else(|| Fault::invalid("the page token is not from this list"))
}

/// A page of what `show` makes of a table's records. It may leave a record out.
pub fn of_table<R: Record, T: prost::Message>(
    table: &Table<R>,
    size: u32,
    token: &[u8],
    mut show: impl FnMut(&R) -> Option<T>,
) -> Result<Page<T>> {
    take(size, table.after(key_after(token)?).filter_map(|record| Some((record.key().to_stored(), show(record)?))))
}

//! Packs: objects that hold many small contents, and describe themselves.
//!
//! A pack is its contents end to end, then for each its digest and its length, then their count and eight bytes of
//! magic. Numbers are little-endian and have 32 bits.
//!
//! The length is what the content takes in the pack. If that is less than its size, it is there as Zstandard frames.

use std::{fs::File, io, os::unix::fs::FileExt};

use drover_proto::Digest;

/// The largest content that may be packed.
pub const MOST_PACKED_BYTES: u64 = 4 << 20;
pub const PACK_BYTES: usize = 8 << 20;
pub const MAGIC: &[u8; 8] = b"DRVPACK1";
pub const ENTRY_BYTES: usize = Digest::BYTES + 4;
const FOOTER_BYTES: usize = 4 + MAGIC.len();

/// Where one content is in a pack.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct Entry {
    #[prost(message, required, tag = "1")]
    pub digest: Digest,
    #[prost(uint32, tag = "2")]
    pub offset: u32,
    #[prost(uint32, tag = "3")]
    pub length: u32,
}

/// What a content takes in a pack.
pub fn footprint(length: u32) -> u64 {
    u64::from(length) + ENTRY_BYTES as u64
}

/// What follows the contents.
pub fn encode_index<'a>(entries: impl ExactSizeIterator<Item = &'a Entry>) -> Vec<u8> {
    let count = entries.len();
    let mut index = Vec::with_capacity(count * ENTRY_BYTES + FOOTER_BYTES);
    for entry in entries {
        index.extend(entry.digest.as_bytes());
        index.extend(entry.length.to_le_bytes());
    }
    index.extend((count as u32).to_le_bytes());
    index.extend(MAGIC);
    index
}

/// The index at the end of a pack, or `None` if it is not whole.
pub fn read_index(pack: &File) -> io::Result<Option<Vec<Entry>>> {
    let Some(footer_start) = pack.metadata()?.len().checked_sub(FOOTER_BYTES as u64) else { return Ok(None) };
    let mut footer = [0; FOOTER_BYTES];
    pack.read_exact_at(&mut footer, footer_start)?;
    let Some(index_bytes) = index_length(&footer) else { return Ok(None) };
    let Some(content_bytes) = footer_start.checked_sub(index_bytes as u64) else { return Ok(None) };
    let mut index = vec![0; index_bytes];
    pack.read_exact_at(&mut index, content_bytes)?;
    Ok(decode_entries(&index, content_bytes))
}

/// The bytes of the entries before this footer, if it is one that a pack can have.
fn index_length(footer: &[u8]) -> Option<usize> {
    let count = u32::from_le_bytes(footer.strip_suffix(MAGIC)?.try_into().ok()?);
    (count as usize).checked_mul(ENTRY_BYTES).filter(|bytes| *bytes <= 2 * PACK_BYTES)
}

/// Gives `None` unless the entries add up to `content_bytes`.
fn decode_entries(index: &[u8], content_bytes: u64) -> Option<Vec<Entry>> {
    let mut entries = Vec::with_capacity(index.len() / ENTRY_BYTES);
    let mut offset = 0u32;
    for entry in index.chunks(ENTRY_BYTES) {
        let (digest, length) = entry.split_at(Digest::BYTES);
        let length = u32::from_le_bytes(length.try_into().ok()?);
        entries.push(Entry { digest: Digest::parse(digest).ok()?, offset, length });
        offset = offset.checked_add(length)?;
    }
    (u64::from(offset) == content_bytes).then_some(entries)
}

//! Packs: objects that hold many small contents, and describe themselves.
//!
//! A pack is its contents end to end, then for each its digest and its length, then their count and eight bytes of
//! magic. Numbers are little-endian and have 32 bits.

use std::{fs::File, io, os::unix::fs::FileExt};

use drover_proto::Digest;

/// The largest content that may be packed.
pub const MOST_PACKED_BYTES: u64 = 4 << 20;
pub const PACK_BYTES: usize = 8 << 20;
const MAGIC: &[u8; 8] = b"DRVPACK1";
pub const ENTRY_BYTES: usize = Digest::BYTES + 4;
const FOOTER_BYTES: usize = 4 + MAGIC.len();

#[derive(Clone, PartialEq, prost::Message)]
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
pub fn index(entries: &[Entry]) -> Vec<u8> {
    let mut index = Vec::with_capacity(entries.len() * ENTRY_BYTES + FOOTER_BYTES);
    for entry in entries {
        index.extend(entry.digest.as_bytes());
        index.extend(entry.length.to_le_bytes());
    }
    index.extend((entries.len() as u32).to_le_bytes());
    index.extend(MAGIC);
    index
}

/// The index at the end of a pack, or `None` if it is not whole.
pub fn read_index(pack: &File) -> io::Result<Option<Vec<Entry>>> {
    let (size, mut failure) = (pack.metadata()?.len(), None);
    let entries = parse_index(size, |end, length| {
        let start = end.checked_sub(length as u64).filter(|_| length <= 2 * PACK_BYTES)?;
        let mut bytes = vec![0; length];
        pack.read_exact_at(&mut bytes, start).map_err(|error| failure = Some(error)).ok().map(|()| (start, bytes))
    });
    failure.map_or(Ok(entries), Err)
}

/// `before` gives the bytes that end at an offset, and where they start.
fn parse_index(size: u64, mut before: impl FnMut(u64, usize) -> Option<(u64, Vec<u8>)>) -> Option<Vec<Entry>> {
    let (end, footer) = before(size, FOOTER_BYTES)?;
    let count = u32::from_le_bytes(footer.strip_suffix(MAGIC)?.try_into().ok()?);
    let (data_bytes, index) = before(end, (count as usize).checked_mul(ENTRY_BYTES)?)?;
    let mut offset = 0u32;
    let entries = index.chunks(ENTRY_BYTES).map(|entry| {
        let (digest, length) = entry.split_at(Digest::BYTES);
        let entry =
            Entry { digest: Digest::parse(digest).ok()?, offset, length: u32::from_le_bytes(length.try_into().ok()?) };
        offset = offset.checked_add(entry.length)?;
        Some(entry)
    });
    entries.collect::<Option<_>>().filter(|_| u64::from(offset) == data_bytes)
}

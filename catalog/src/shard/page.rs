//! A shard's entries in the order of their names, each still encoded.

use bytes::{Buf, BufMut, Bytes};
use drover_values::Name;
use prost::{
    Message,
    encoding::{decode_varint, encode_varint},
};

use crate::{entry::Entry, error::Corrupt};

/// One entry, as it is in a page and in the log: a byte of flags, the length of the name in two bytes, the name, and
/// the entry's versions and contents.
#[derive(Clone, Debug, PartialEq)]
pub struct Row(Bytes);

const HEADER_BYTES: usize = 3;
/// Set if a replica is missing or may be dropped. The searches for work skip all other rows without decoding them.
const UNSETTLED: u8 = 1;

impl Row {
    pub fn of(entry: &Entry) -> Self {
        let name = entry.name().as_bytes();
        let is_unsettled = entry.contents().iter().any(|content| {
            let is_whole =
                content.all_unmet().next().is_none() && content.replicas().iter().all(|replica| replica.is_complete());
            !is_whole || content.is_collectable()
        });
        let mut bytes = Vec::with_capacity(HEADER_BYTES + name.len() + entry.body().encoded_len());
        bytes.put_u8(if is_unsettled { UNSETTLED } else { 0 });
        bytes.put_u16_le(u16::try_from(name.len()).expect("a name has at most 4,096 bytes"));
        bytes.put_slice(name);
        entry.body().encode_raw(&mut bytes);
        Self(bytes.into())
    }

    pub fn parse(bytes: Bytes) -> Result<Self, Corrupt> {
        let row = Self(bytes);
        if row.0.len() < HEADER_BYTES || row.0.len() < row.name_end() {
            return Err(Corrupt::new("a row is cut short"));
        }
        Ok(row)
    }

    fn name_end(&self) -> usize {
        HEADER_BYTES + usize::from(u16::from_le_bytes([self.0[1], self.0[2]]))
    }

    pub fn name(&self) -> &[u8] {
        &self.0[HEADER_BYTES..self.name_end()]
    }

    pub fn is_settled(&self) -> bool {
        self.0[0] & UNSETTLED == 0
    }

    pub fn bytes(&self) -> &Bytes {
        &self.0
    }

    pub fn try_decode(&self) -> Result<Entry, Corrupt> {
        Entry::decode(Name::unchecked(self.name()), &self.0[self.name_end()..])
    }

    /// For a row that is in a shard. It was decoded when it was put there, and its shard's checksum has held since.
    pub fn decode(&self) -> Entry {
        self.try_decode().expect("a row in a shard is sound")
    }
}

#[derive(Clone, Default)]
pub struct Page {
    rows: Vec<Row>,
    /// Of all its rows.
    bytes: usize,
}

impl Page {
    /// Reads rows that each follow their length.
    pub fn parse(mut bytes: Bytes) -> Result<Self, Corrupt> {
        let mut page = Self::default();
        while bytes.has_remaining() {
            let length = decode_varint(&mut bytes)? as usize;
            if length > bytes.len() {
                return Err(Corrupt::new("a page is cut short"));
            }
            page.bytes += length;
            page.rows.push(Row::parse(bytes.split_to(length))?);
        }
        Ok(page)
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.bytes + self.rows.len() * 2);
        for row in &self.rows {
            encode_varint(row.0.len() as u64, &mut bytes);
            bytes.put_slice(&row.0);
        }
        bytes
    }

    pub fn rows(&self) -> &[Row] {
        &self.rows
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The position of the name's row, or else where it would go.
    pub fn search(&self, name: &[u8]) -> Result<usize, usize> {
        self.rows.binary_search_by(|row| row.name().cmp(name))
    }

    pub fn get(&self, name: &[u8]) -> Option<&Row> {
        self.search(name).ok().map(|position| &self.rows[position])
    }

    /// Gives the name this row, or with `None` no row.
    pub fn set(&mut self, name: &[u8], row: Option<Row>) {
        self.bytes += row.as_ref().map_or(0, |row| row.0.len());
        let replaced = match (self.search(name), row) {
            (Ok(position), Some(row)) => Some(std::mem::replace(&mut self.rows[position], row)),
            (Ok(position), None) => Some(self.rows.remove(position)),
            (Err(position), Some(row)) => {
                self.rows.insert(position, row);
                None
            }
            (Err(_), None) => None,
        };
        self.bytes -= replaced.map_or(0, |row| row.0.len());
    }

    /// Takes out the rows from `name` on.
    pub fn split_off(&mut self, name: &[u8]) -> Self {
        let rows = self.rows.split_off(self.rows.partition_point(|row| row.name() < name));
        let bytes = rows.iter().map(|row| row.0.len()).sum();
        self.bytes -= bytes;
        Self { rows, bytes }
    }

    /// Adds rows that all come after its own.
    pub fn append(&mut self, later: &Self) {
        self.rows.extend_from_slice(&later.rows);
        self.bytes += later.bytes;
    }
}

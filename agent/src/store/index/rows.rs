//! The tables of the index, and their rows.

use std::ops::Range;

use drover_localdb::decode;
use drover_proto::Digest;
use prost::Message;
use redb::{ReadableTable, TableDefinition};

use crate::store::Item;

pub type DbResult<T> = Result<T, redb::Error>;

/// The id under which a pack's object is held.
pub type PackId = u64;
/// Slices are numbered in the order of their commits, and a number is never used again.
pub type SliceId = u64;

/// A digest, a size and a [`Place`].
pub type StoredRecord<'a> = (&'a [u8], u64, u8);
/// A digest and a size.
pub type StoredIntent<'a> = (&'a [u8], u64);
/// The fields of a [`Slice`], in order.
pub type StoredSlice<'a> = (&'a [u8], PackId, u32, u32, u32);

/// By copy id.
pub const RECORDS: TableDefinition<u64, StoredRecord> = TableDefinition::new("records");
/// By holder id: the objects whose directories may not agree with the records.
pub const INTENTS: TableDefinition<u64, StoredIntent> = TableDefinition::new("intents");
pub const SLICES: TableDefinition<SliceId, StoredSlice> = TableDefinition::new("slices");
/// Each value is a [`Pack`].
pub const PACKS: TableDefinition<PackId, &[u8]> = TableDefinition::new("pack_objects");
/// The packs that are small or mostly dead, by their live bytes and their id.
pub const COMPACTABLE: TableDefinition<(u64, PackId), ()> = TableDefinition::new("compactable");
/// The buckets of [`super::hints`].
pub const HINTS: TableDefinition<u16, &[u8]> = TableDefinition::new("hints");
/// By digest: how many records an object that is not a pack has.
pub const OBJECTS: TableDefinition<&[u8], u32> = TableDefinition::new("objects");
/// By digest: what such an object takes, if that is not its size.
pub const OBJECT_BYTES: TableDefinition<&[u8], u64> = TableDefinition::new("object_bytes");
/// The digests of the copies that were deleted while a rebuild was unfinished.
pub const DELETED: TableDefinition<&[u8], ()> = TableDefinition::new("deleted");
/// Its one value is the [`Summary`].
pub const SUMMARY: TableDefinition<(), &[u8]> = TableDefinition::new("summary");

/// Packs below this size are merged.
const SMALL_PACK_BYTES: u64 = 512 << 10;

/// Where a content is kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
#[repr(i32)]
pub enum Place {
    /// In an object under its H-name.
    Hashed = 0,
    /// In an object that has kept its S-name.
    Own = 1,
    Packed = 2,
}

/// A copy that is held.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Record {
    pub item: Item,
    pub place: Place,
}

/// One content in one pack.
#[derive(Clone, Copy, Debug)]
pub struct Slice {
    pub id: SliceId,
    pub digest: Digest,
    pub pack: PackId,
    pub offset: u32,
    pub length: u32,
    /// How many records have this content. Without any the slice is dead, and its row stays until its pack goes.
    pub references: u32,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub struct Pack {
    #[prost(uint64, tag = "1")]
    pub id: PackId,
    #[prost(message, required, tag = "2")]
    pub digest: Digest,
    #[prost(uint64, tag = "3")]
    pub size: u64,
    #[prost(enumeration = "Place", tag = "4")]
    pub place: i32,
    #[prost(uint64, tag = "5")]
    pub first_slice: SliceId,
    #[prost(uint64, tag = "6")]
    pub slice_count: u64,
    /// What its live slices take.
    #[prost(uint64, tag = "7")]
    pub live_bytes: u64,
}

/// What is known of the index as a whole. Every commit writes it.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Summary {
    #[prost(uint64, tag = "1")]
    pub commits: u64,
    /// The bytes of this server's objects and packs.
    #[prost(uint64, tag = "2")]
    pub stored_bytes: u64,
    #[prost(uint64, tag = "3")]
    pub next_slice: SliceId,
    /// Every slice below this has its hint in [`HINTS`].
    #[prost(uint64, tag = "4")]
    pub hints_stored_below: SliceId,
    #[prost(fixed64, tag = "5")]
    pub hint_seed: u64,
    /// Names the rebuild that has yet to be matched with the catalogue, or is 0.
    #[prost(uint64, tag = "6")]
    pub rebuild: u64,
    /// While a database of format 1 is being migrated: the first record that has not been counted yet.
    #[prost(uint64, optional, tag = "7")]
    pub uncounted_from: Option<u64>,
}

fn stored_digest(bytes: &[u8]) -> DbResult<Digest> {
    Digest::parse(bytes).map_err(|fault| redb::Error::Corrupted(fault.message))
}

pub fn intent_from_row(id: u64, (digest, size): StoredIntent) -> DbResult<Item> {
    Ok(Item { id, digest: stored_digest(digest)?, size })
}

impl Record {
    pub fn packed(item: Item) -> Self {
        Self { item, place: Place::Packed }
    }

    pub(super) fn from_row(id: u64, (digest, size, place): StoredRecord) -> DbResult<Self> {
        let item = Item { id, digest: stored_digest(digest)?, size };
        Ok(Self { item, place: Place::try_from(i32::from(place)).unwrap_or_default() })
    }

    pub(super) fn as_row(&self) -> StoredRecord<'_> {
        (self.item.digest.as_bytes(), self.item.size, self.place as u8)
    }

    pub(super) fn get(table: &impl ReadableTable<u64, StoredRecord<'static>>, id: u64) -> DbResult<Option<Self>> {
        table.get(id)?.map(|row| Self::from_row(id, row.value())).transpose()
    }

    /// Up to `most` records, from the id `first` on.
    pub(super) fn page(
        table: &impl ReadableTable<u64, StoredRecord<'static>>,
        first: u64,
        most: usize,
    ) -> DbResult<Vec<Self>> {
        let mut records = Vec::new();
        for row in table.range(first..)?.take(most) {
            let (id, stored) = row?;
            records.push(Self::from_row(id.value(), stored.value())?);
        }
        Ok(records)
    }
}

impl Slice {
    pub fn is_live(&self) -> bool {
        self.references > 0
    }

    pub(super) fn from_row(id: SliceId, (digest, pack, offset, length, references): StoredSlice) -> DbResult<Self> {
        Ok(Self { id, digest: stored_digest(digest)?, pack, offset, length, references })
    }

    pub(super) fn as_row(&self) -> StoredSlice<'_> {
        (self.digest.as_bytes(), self.pack, self.offset, self.length, self.references)
    }

    pub(super) fn get(
        table: &impl ReadableTable<SliceId, StoredSlice<'static>>,
        id: SliceId,
    ) -> DbResult<Option<Self>> {
        table.get(id)?.map(|row| Self::from_row(id, row.value())).transpose()
    }

    /// Up to `most` of the slices with these ids.
    pub(super) fn page(
        table: &impl ReadableTable<SliceId, StoredSlice<'static>>,
        ids: Range<SliceId>,
        most: usize,
    ) -> DbResult<Vec<Self>> {
        let mut slices = Vec::new();
        for row in table.range(ids)?.take(most) {
            let (id, stored) = row?;
            slices.push(Self::from_row(id.value(), stored.value())?);
        }
        Ok(slices)
    }
}

impl Pack {
    /// The pack's own object.
    pub fn item(&self) -> Item {
        Item { id: self.id, digest: self.digest, size: self.size }
    }

    pub fn slice_ids(&self) -> Range<SliceId> {
        self.first_slice..self.first_slice + self.slice_count
    }

    pub fn is_small(&self) -> bool {
        self.size < SMALL_PACK_BYTES
    }

    pub fn is_mostly_dead(&self) -> bool {
        self.live_bytes * 2 < self.size
    }

    /// A pack that another row names. It is damage if there is none.
    pub(super) fn get(table: &impl ReadableTable<PackId, &'static [u8]>, id: PackId) -> DbResult<Self> {
        let row = table.get(id)?.ok_or_else(|| redb::Error::Corrupted(format!("the pack {id} has no row")))?;
        decode(row.value())
    }
}

impl Summary {
    pub(super) fn get(table: &impl ReadableTable<(), &'static [u8]>) -> DbResult<Self> {
        let row = table.get(())?.ok_or_else(|| redb::Error::Corrupted("it has no summary".into()))?;
        decode(row.value())
    }
}

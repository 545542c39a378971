//! What an S3 location remembers across restarts: its unfinished multipart uploads, its tombstones, and the hashes of
//! the blocks of its plain objects. It blocks.

use std::{ops::RangeInclusive, path::Path};

use drover_blocks::BlockHashes;
use drover_localdb::{LocalDb, decode};
use drover_proto::{Digest, Fault, Result};
use prost::Message;
use redb::{ReadableTable, TableDefinition};

use crate::{fence, store::Item};

/// By copy id.
const UPLOADS: TableDefinition<u64, &[u8]> = TableDefinition::new("uploads");
/// By copy id and part number.
const PARTS: TableDefinition<(u64, u32), &[u8]> = TableDefinition::new("parts");

/// By copy id. Each is sealed, and can be made again from the object.
const HASHES: TableDefinition<u64, &[u8]> = TableDefinition::new("block_hashes");

/// By copy id: what a copy whose digest was pending has turned out to be.
const DIGESTS: TableDefinition<u64, &[u8]> = TableDefinition::new("digests");

/// It is written before the upload is created, so that even one whose id was never learnt can be found and aborted.
#[derive(Clone, PartialEq, Message)]
pub struct Multipart {
    #[prost(uint64, tag = "1")]
    pub copy: u64,
    #[prost(string, tag = "2")]
    pub key: String,
    #[prost(string, optional, tag = "3")]
    pub id: Option<String>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Part {
    #[prost(uint32, tag = "1")]
    pub number: u32,
    /// Of its bytes. When the same bytes come again they are not sent again.
    #[prost(message, required, tag = "2")]
    pub digest: Digest,
    /// What S3 wants back to complete the upload.
    #[prost(string, tag = "3")]
    pub receipt: String,
}

fn parts_of(copy: u64) -> RangeInclusive<(u64, u32)> {
    (copy, 0)..=(copy, u32::MAX)
}

pub struct Ledger(LocalDb);

impl Ledger {
    pub fn open(path: &Path) -> Result<Self> {
        std::fs::create_dir_all(path.parent().unwrap_or(path))?;
        let db = LocalDb::open(path)?;
        db.write(|transaction| {
            transaction.open_table(UPLOADS)?;
            transaction.open_table(PARTS)?;
            transaction.open_table(HASHES)?;
            transaction.open_table(DIGESTS)?;
            fence::prune_tombstones(transaction)
        })?;
        Ok(Self(db))
    }

    pub fn block_hashes(&self, item: &Item) -> Result<Option<BlockHashes>> {
        let unseal = |sealed: &[u8]| BlockHashes::unseal(item.digest, item.size, sealed);
        Ok(self.0.read(|transaction| {
            Ok(transaction.open_table(HASHES)?.get(item.id)?.and_then(|row| unseal(row.value())))
        })?)
    }

    /// It does nothing for a copy that has been deleted meanwhile.
    pub fn save_block_hashes(&self, copy: u64, hashes: &BlockHashes) -> Result<()> {
        if hashes.list().is_empty() || self.have_tombstones(&[copy])? == [true] {
            return Ok(());
        }
        Ok(self
            .0
            .write(|transaction| Ok(transaction.open_table(HASHES)?.insert(copy, &*hashes.seal()).map(drop)?))?)
    }

    /// Binds a copy whose digest was pending to its content, so that its ticket cannot replace the object later.
    pub fn settle_digest(&self, item: &Item) -> Result<()> {
        let is_same = self.0.write(|transaction| {
            let mut digests = transaction.open_table(DIGESTS)?;
            if let Some(earlier) = digests.get(item.id)? {
                return Ok(earlier.value() == item.digest.as_bytes());
            }
            digests.insert(item.id, item.digest.as_bytes())?;
            Ok(true)
        })?;
        if is_same { Ok(()) } else { Err(Fault::aborted("its upload has stored other bytes")) }
    }

    pub fn have_tombstones(&self, ids: &[u64]) -> Result<Vec<bool>> {
        Ok(self.0.read(|transaction| fence::have_tombstones(transaction, ids))?)
    }

    /// Leaves tombstones, and returns the uploads of those copies.
    pub fn add_tombstones(&self, ids: &[u64]) -> Result<Vec<Multipart>> {
        self.0.write(|transaction| {
            let mut hashes = transaction.open_table(HASHES)?;
            let mut digests = transaction.open_table(DIGESTS)?;
            for id in ids {
                hashes.remove(id)?;
                digests.remove(id)?;
            }
            fence::add_tombstones(transaction, ids)
        })?;
        Ok(self.all()?.into_iter().filter(|upload| ids.contains(&upload.copy)).collect())
    }

    pub fn all(&self) -> Result<Vec<Multipart>> {
        Ok(self.0.read(|transaction| {
            let uploads = transaction.open_table(UPLOADS)?;
            uploads.iter()?.map(|row| decode(row?.1.value())).collect()
        })?)
    }

    pub fn upload(&self, copy: u64) -> Result<Option<Multipart>> {
        Ok(self.0.read(|transaction| {
            let uploads = transaction.open_table(UPLOADS)?;
            uploads.get(copy)?.map(|row| decode(row.value())).transpose()
        })?)
    }

    pub fn parts(&self, copy: u64) -> Result<Vec<Part>> {
        Ok(self.0.read(|transaction| {
            let parts = transaction.open_table(PARTS)?;
            parts.range(parts_of(copy))?.map(|row| decode(row?.1.value())).collect()
        })?)
    }

    pub fn save(&self, upload: &Multipart) -> Result<()> {
        Ok(self.0.write(|transaction| {
            transaction.open_table(UPLOADS)?.insert(upload.copy, &*upload.encode_to_vec())?;
            Ok(())
        })?)
    }

    pub fn save_part(&self, copy: u64, part: &Part) -> Result<()> {
        Ok(self.0.write(|transaction| {
            transaction.open_table(PARTS)?.insert((copy, part.number), &*part.encode_to_vec())?;
            Ok(())
        })?)
    }

    pub fn forget(&self, copy: u64) -> Result<()> {
        Ok(self.0.write(|transaction| {
            transaction.open_table(UPLOADS)?.remove(copy)?;
            transaction.open_table(PARTS)?.retain_in(parts_of(copy), |_, _| false)?;
            Ok(())
        })?)
    }
}

//! RocksDB's block-based table, uncompressed, written and read as a stream.

use bytes::{Buf, Bytes};
use drover_proto::{Context, Fault, Result, dump::MOST_INDEX_BYTES};
use prost::encoding::{decode_varint, encode_varint};
use tokio::io::AsyncReadExt;

use super::root::{Reader, Root, Writer};

const BLOCK_BYTES: usize = 1 << 20;
const MOST_BLOCK_BYTES: u64 = 4 << 20;
const TRAILER_BYTES: usize = 5;
const FOOTER_BYTES: usize = 53;
const MAGIC: u64 = 0x88e2_41b7_85f4_cff7;
const FORMAT_VERSION: u32 = 2;
const CRC32C: u8 = 1;
const NO_COMPRESSION: u8 = 0;
/// What follows each user key: sequence number 0, and the type of a plain value.
const KEY_SUFFIX: [u8; 8] = 1u64.to_le_bytes();
/// Where the handles in the footer end, with their padding.
const HANDLES_END: usize = 41;

#[derive(Clone, Debug, PartialEq)]
pub struct Row {
    pub key: Bytes,
    pub value: Bytes,
}

impl Row {
    pub fn bytes(&self) -> usize {
        self.key.len() + self.value.len()
    }
}

fn varints(numbers: &[u64]) -> Vec<u8> {
    let mut out = Vec::new();
    for number in numbers {
        encode_varint(*number, &mut out);
    }
    out
}

fn masked_crc(bytes: &[u8]) -> [u8; 4] {
    crc32c::crc32c(bytes).rotate_right(15).wrapping_add(0xa282_ead8).to_le_bytes()
}

/// Every entry is a restart point, and shares nothing with the one before.
#[derive(Default)]
struct Block {
    bytes: Vec<u8>,
    restarts: Vec<u32>,
}

impl Block {
    fn add(&mut self, key: &[u8], suffix: &[u8], value: &[u8]) {
        self.restarts.push(self.bytes.len() as u32);
        for number in [0, key.len() + suffix.len(), value.len()] {
            encode_varint(number as u64, &mut self.bytes);
        }
        for part in [key, suffix, value] {
            self.bytes.extend_from_slice(part);
        }
    }

    fn seal(self) -> Vec<u8> {
        let Self { mut bytes, restarts } = self;
        for restart in &restarts {
            bytes.extend(restart.to_le_bytes());
        }
        bytes.extend((restarts.len() as u32).to_le_bytes());
        bytes.push(NO_COMPRESSION);
        bytes.extend(masked_crc(&bytes));
        bytes
    }
}

/// The entries of a sealed block.
fn entries(mut block: Bytes) -> Result<Vec<Row>> {
    let malformed = || Fault::corrupt("a block is malformed");
    // A block ends with the count of its restart points, and then its trailer: the compression and a checksum.
    if block.len() < 4 + TRAILER_BYTES {
        return Err(malformed());
    }
    let crc = block.split_off(block.len() - 4);
    if masked_crc(&block) != *crc {
        return Err(Fault::corrupt("a block fails its checksum"));
    }
    let mut end = block.split_off(block.len() - 5);
    let restarts = end.get_u32_le() as usize;
    if end.get_u8() != NO_COMPRESSION {
        return Err(malformed());
    }
    block.truncate(block.len().checked_sub(restarts * 4).ok_or_else(malformed)?);
    let mut rows = Vec::new();
    while !block.is_empty() {
        let mut length = || decode_varint(&mut block).map_err(|_| malformed());
        let shared_bytes = length()?;
        let key_bytes = length()?;
        let value_bytes = length()?;
        if shared_bytes != 0 || key_bytes.saturating_add(value_bytes) > block.len() as u64 || rows.len() == restarts {
            return Err(malformed());
        }
        let key = block.split_to(key_bytes as usize);
        let value = block.split_to(value_bytes as usize);
        rows.push(Row { key, value });
    }
    Ok(rows)
}

/// Where a block is in its file.
#[derive(Clone, Copy)]
struct Handle {
    offset: u64,
    /// With the trailer, which the encoded form leaves out.
    size: u64,
}

impl Handle {
    fn decode(bytes: &mut impl Buf) -> Result<Self> {
        let mut number = || decode_varint(bytes).map_err(|_| Fault::corrupt("a block handle is malformed"));
        Ok(Self { offset: number()?, size: number()?.saturating_add(TRAILER_BYTES as u64) })
    }

    fn encode(self) -> Vec<u8> {
        varints(&[self.offset, self.size - TRAILER_BYTES as u64])
    }

    fn end(self) -> u64 {
        self.offset.saturating_add(self.size)
    }
}

pub struct TableWriter {
    file: Writer,
    hasher: blake3::Hasher,
    offset: u64,
    block: Block,
    index: Block,
    last_key: Vec<u8>,
    rows: u64,
    key_bytes: u64,
    value_bytes: u64,
}

impl TableWriter {
    pub fn new(file: Writer) -> Self {
        Self {
            file,
            hasher: blake3::Hasher::new(),
            offset: 0,
            block: Block::default(),
            index: Block::default(),
            last_key: Vec::new(),
            rows: 0,
            key_bytes: 0,
            value_bytes: 0,
        }
    }

    pub fn last_key(&self) -> &[u8] {
        &self.last_key
    }

    pub fn rows(&self) -> u64 {
        self.rows
    }

    pub fn row_bytes(&self) -> u64 {
        self.key_bytes + self.value_bytes
    }

    pub async fn add(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        if *key <= *self.last_key {
            return Err(Fault::internal("a table's keys must ascend"));
        }
        key.clone_into(&mut self.last_key);
        self.block.add(key, &KEY_SUFFIX, value);
        self.rows += 1;
        self.key_bytes += key.len() as u64;
        self.value_bytes += value.len() as u64;
        if self.block.bytes.len() >= BLOCK_BYTES { self.end_block().await } else { Ok(()) }
    }

    async fn end_block(&mut self) -> Result<()> {
        let next = Block { bytes: Vec::with_capacity(self.block.bytes.capacity()), restarts: Vec::new() };
        let block = std::mem::replace(&mut self.block, next);
        let handle = self.write_block(block).await?;
        self.index.add(&self.last_key, &KEY_SUFFIX, &handle.encode());
        if (self.index.bytes.len() + self.index.restarts.len() * 4 + BLOCK_BYTES) as u64 > MOST_INDEX_BYTES {
            return Err(Fault::refused("the batch is too large for a table; lower dump.batch"));
        }
        Ok(())
    }

    async fn write_block(&mut self, block: Block) -> Result<Handle> {
        let bytes = block.seal();
        let handle = Handle { offset: self.offset, size: bytes.len() as u64 };
        self.offset = handle.end();
        self.hasher.update(&bytes);
        self.file.write(bytes.into()).await?;
        Ok(handle)
    }

    /// Returns the BLAKE3 of the file, in hex. It must have a row.
    pub async fn finish(mut self) -> Result<String> {
        if !self.block.restarts.is_empty() {
            self.end_block().await?;
        }
        let index = std::mem::take(&mut self.index);
        let index = self.write_block(index).await?;
        let mut properties = Block::default();
        for (name, value) in [
            ("comparator", b"leveldb.BytewiseComparator".to_vec()),
            ("external_sst_file.global_seqno", 0u64.to_le_bytes().into()),
            ("external_sst_file.version", 2u32.to_le_bytes().into()),
            ("num.entries", varints(&[self.rows])),
            ("raw.key.size", varints(&[self.key_bytes + self.rows * KEY_SUFFIX.len() as u64])),
            ("raw.value.size", varints(&[self.value_bytes])),
        ] {
            properties.add(b"rocksdb.", name.as_bytes(), &value);
        }
        let properties = self.write_block(properties).await?;
        let mut meta = Block::default();
        meta.add(b"rocksdb.properties", b"", &properties.encode());
        let meta = self.write_block(meta).await?;
        let footer = footer(meta, index);
        self.hasher.update(&footer);
        self.file.write(footer.into()).await?;
        self.file.finish().await?;
        Ok(self.hasher.finalize().to_string())
    }
}

fn footer(meta: Handle, index: Handle) -> Vec<u8> {
    let mut footer = [vec![CRC32C], meta.encode(), index.encode()].concat();
    footer.resize(HANDLES_END, 0);
    [&footer[..], &FORMAT_VERSION.to_le_bytes(), &MAGIC.to_le_bytes()].concat()
}

/// Damage is DATA_LOSS, and every error names the file.
pub struct TableReader {
    name: String,
    file: Reader,
    hasher: blake3::Hasher,
    /// The sizes of the data blocks that are still to come.
    blocks: std::vec::IntoIter<u64>,
    rows: std::vec::IntoIter<Row>,
    last_key: Bytes,
    tail: Bytes,
}

async fn read_exactly(file: &mut Reader, length: u64) -> Result<Bytes> {
    let mut bytes = vec![0; length as usize];
    // The size was checked before, so this is the connection's or the disk's failure.
    file.read_exact(&mut bytes).await.map_err(|error| Fault::unavailable(error.to_string()))?;
    Ok(bytes.into())
}

/// All that follows the data blocks.
struct Tail {
    bytes: Bytes,
    /// The sizes of the data blocks, as the index has them.
    block_sizes: Vec<u64>,
}

async fn read_tail(root: &Root, path: &str, size: u64) -> Result<Tail> {
    let cut = || Fault::corrupt("it is cut short, or its footer is damaged");
    let footer_at = size.checked_sub(FOOTER_BYTES as u64).ok_or_else(cut)?;
    let found = read_exactly(&mut root.read(path, footer_at).await?, FOOTER_BYTES as u64).await?;
    let mut handles = &found[1..HANDLES_END];
    let meta = Handle::decode(&mut handles).map_err(|_| cut())?;
    let index = Handle::decode(&mut handles).map_err(|_| cut())?;
    if footer(meta, index) != found
        || index.end() > meta.offset
        || meta.end() != footer_at
        || size - index.offset > MOST_INDEX_BYTES
    {
        return Err(cut());
    }
    let bytes = read_exactly(&mut root.read(path, index.offset).await?, size - index.offset).await?;
    let properties_at = index.size as usize;
    let meta_at = (meta.offset - index.offset) as usize;
    // The properties and the meta block are only checked.
    entries(bytes.slice(properties_at..meta_at))?;
    entries(bytes.slice(meta_at..bytes.len() - FOOTER_BYTES))?;
    let block_sizes = block_sizes(bytes.slice(..properties_at), index.offset)?;
    Ok(Tail { bytes, block_sizes })
}

/// The sizes in an index block. The data blocks must follow each other up to `data_end`.
fn block_sizes(index: Bytes, data_end: u64) -> Result<Vec<u64>> {
    let mismatch = || Fault::corrupt("its index does not match its blocks");
    let mut sizes = Vec::new();
    let mut end = 0;
    for mut row in entries(index)? {
        let block = Handle::decode(&mut row.value)?;
        if block.offset != end || block.size > MOST_BLOCK_BYTES {
            return Err(mismatch());
        }
        end = block.end();
        sizes.push(block.size);
    }
    if end == data_end { Ok(sizes) } else { Err(mismatch()) }
}

impl TableReader {
    pub async fn open(root: &Root, path: &str) -> Result<Self> {
        let name = root.name(path);
        let size = root.size(path).await?;
        let tail = read_tail(root, path, size).await.about(&name)?;
        let file = root.read(path, 0).await.about(&name)?;
        Ok(Self {
            name,
            file,
            hasher: blake3::Hasher::new(),
            blocks: tail.block_sizes.into_iter(),
            rows: Vec::new().into_iter(),
            last_key: Bytes::new(),
            tail: tail.bytes,
        })
    }

    /// How errors name the file.
    pub fn name(&self) -> &str {
        &self.name
    }

    pub async fn next(&mut self) -> Result<Option<Row>> {
        loop {
            if let Some(Row { mut key, value }) = self.rows.next() {
                let suffix = key.split_off(key.len().saturating_sub(KEY_SUFFIX.len()));
                if suffix != KEY_SUFFIX[..] || key <= self.last_key {
                    return Err(Fault::corrupt("its keys are malformed or out of order").about(&self.name));
                }
                self.last_key = key.clone();
                return Ok(Some(Row { key, value }));
            }
            let Some(size) = self.blocks.next() else { return Ok(None) };
            let block = read_exactly(&mut self.file, size).await.about(&self.name)?;
            self.hasher.update(&block);
            self.rows = entries(block).about(&self.name)?.into_iter();
        }
    }

    /// The BLAKE3 of the file in hex, once every row is read.
    pub fn checksum(&self) -> String {
        self.hasher.clone().update(&self.tail).finalize().to_string()
    }
}

#[cfg(test)]
mod tests {
    use drover_proto::{Code, v1::DumpRoot};
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;
    use crate::settings::Settings;

    async fn read_all(root: &Root) -> Result<(Vec<Row>, String)> {
        let mut table = TableReader::open(root, "t/t.sst").await?;
        let mut rows = Vec::new();
        while let Some(row) = table.next().await? {
            rows.push(row);
        }
        Ok((rows, table.checksum()))
    }

    #[tokio::test]
    async fn any_damage_to_a_table_is_an_error() {
        let dir = tempfile::tempdir().unwrap();
        let job = "0".repeat(32);
        let mut rng = StdRng::seed_from_u64(1);
        let root = DumpRoot { url: dir.path().to_str().unwrap().into(), ..DumpRoot::default() };
        let root = Root::open(&root, &job, &Settings::default(), None).unwrap();
        root.erase("t").await.unwrap();
        let row = |n: u8| Row { key: vec![n; 3].into(), value: vec![n; usize::from(n) * 7].into() };
        let rows: Vec<_> = (0..9).map(row).collect();
        let mut table = TableWriter::new(root.create("t/t.sst", 0).unwrap());
        for Row { key, value } in &rows {
            table.add(key, value).await.unwrap();
        }
        let checksum = table.finish().await.unwrap();
        let path = dir.path().join(job).join("t/t.sst");
        let good = std::fs::read(&path).unwrap();
        assert_eq!(checksum, blake3::hash(&good).to_string());
        assert_eq!(read_all(&root).await.unwrap(), (rows, checksum));
        for at in 0..good.len() {
            let mut flipped = good.clone();
            flipped[at] ^= rng.random_range(1..=255);
            for bad in [&flipped, &good[..at], &good[at + 1..]] {
                std::fs::write(&path, bad).unwrap();
                assert_eq!(read_all(&root).await.unwrap_err().code, Code::DataLoss, "at {at}");
            }
        }
    }

    #[test]
    fn noise_with_a_good_checksum_gives_an_error_or_no_more_than_it_holds() {
        let mut rng = StdRng::seed_from_u64(2);
        for _ in 0..50_000 {
            let most = if rng.random() { 3 } else { 255 };
            let mut block: Vec<u8> = (0..rng.random_range(0..24)).map(|_| rng.random_range(0..=most)).collect();
            block.extend([rng.random_range(0..=most), 0, 0, 0, 0]);
            block.extend(masked_crc(&block));
            let rows = entries(block.clone().into()).unwrap_or_default();
            assert!(rows.iter().map(|row| 3 + row.bytes()).sum::<usize>() <= block.len());
        }
    }
}

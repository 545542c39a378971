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
/// What follows each user key: sequence number 0, and the type of a plain value.
const KEY_SUFFIX: [u8; 8] = 1u64.to_le_bytes();

pub type Row = (Bytes, Bytes);

fn varints(numbers: &[u64]) -> Vec<u8> {
    let mut out = Vec::new();
    numbers.iter().for_each(|number| encode_varint(*number, &mut out));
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
        [key, suffix, value].iter().for_each(|part| self.bytes.extend_from_slice(part));
    }

    fn seal(self) -> Vec<u8> {
        let Self { mut bytes, restarts } = self;
        bytes.extend(restarts.iter().chain([&(restarts.len() as u32)]).flat_map(|number| number.to_le_bytes()));
        bytes.push(0);
        bytes.extend(masked_crc(&bytes));
        bytes
    }
}

/// The entries of a sealed block.
fn entries(mut block: Bytes) -> Result<Vec<Row>> {
    let malformed = || Fault::corrupt("a block is malformed");
    let crc = block.split_off(block.len().checked_sub(4).filter(|rest| *rest > 4).ok_or_else(malformed)?);
    if masked_crc(&block) != *crc {
        return Err(Fault::corrupt("a block fails its checksum"));
    }
    let mut end = block.split_off(block.len() - 5);
    let (restarts, compression) = (end.get_u32_le() as usize, end.get_u8());
    block.truncate(block.len().checked_sub(restarts * 4).filter(|_| compression == 0).ok_or_else(malformed)?);
    let mut rows = Vec::new();
    while !block.is_empty() {
        let mut length = || decode_varint(&mut block).map_err(|_| malformed());
        let (shared, key, value) = (length()?, length()?, length()?);
        if shared != 0 || key.saturating_add(value) > block.len() as u64 || rows.len() == restarts {
            return Err(malformed());
        }
        rows.push((block.split_to(key as usize), block.split_to(value as usize)));
    }
    Ok(rows)
}

/// An offset, and a size with the trailer.
fn handle(bytes: &mut impl Buf) -> Result<(u64, u64)> {
    let mut number = || decode_varint(bytes).map_err(|_| Fault::corrupt("a block handle is malformed"));
    Ok((number()?, number()?.saturating_add(TRAILER_BYTES as u64)))
}

pub struct TableWriter {
    file: Writer,
    hasher: blake3::Hasher,
    offset: u64,
    block: Block,
    index: Block,
    pub last_key: Vec<u8>,
    pub rows: u64,
    key_bytes: u64,
    value_bytes: u64,
}

impl TableWriter {
    pub fn new(file: Writer) -> Self {
        let (hasher, block, index, last_key) = Default::default();
        Self { file, hasher, offset: 0, block, index, last_key, rows: 0, key_bytes: 0, value_bytes: 0 }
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
        let handle = self.put(block).await?;
        self.index.add(&self.last_key, &KEY_SUFFIX, &handle);
        if (self.index.bytes.len() + self.index.restarts.len() * 4 + BLOCK_BYTES) as u64 > MOST_INDEX_BYTES {
            return Err(Fault::refused("the batch is too large for a table; lower dump.batch"));
        }
        Ok(())
    }

    /// Writes a block, and returns its handle.
    async fn put(&mut self, block: Block) -> Result<Vec<u8>> {
        let bytes = block.seal();
        let handle = varints(&[self.offset, (bytes.len() - TRAILER_BYTES) as u64]);
        self.offset += bytes.len() as u64;
        self.hasher.update(&bytes);
        self.file.write(bytes.into()).await.map(|()| handle)
    }

    /// Returns the BLAKE3 of the file, in hex. It must have a row.
    pub async fn finish(mut self) -> Result<String> {
        if !self.block.restarts.is_empty() {
            self.end_block().await?;
        }
        let index = std::mem::take(&mut self.index);
        let index = self.put(index).await?;
        let (mut properties, mut meta) = (Block::default(), Block::default());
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
        meta.add(b"rocksdb.properties", b"", &self.put(properties).await?);
        let footer = footer(&self.put(meta).await?, &index);
        self.hasher.update(&footer);
        self.file.write(footer.into()).await?;
        self.file.finish().await.map(|()| self.hasher.finalize().to_string())
    }
}

fn footer(meta: &[u8], index: &[u8]) -> Vec<u8> {
    let mut footer = [&[CRC32C], meta, index].concat();
    footer.resize(41, 0);
    [&footer[..], &FORMAT_VERSION.to_le_bytes(), &MAGIC.to_le_bytes()].concat()
}

/// Damage is DATA_LOSS, and every error names the file.
pub struct TableReader {
    pub name: String,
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

/// Checks all that follows the data blocks, and returns it with their sizes.
async fn read_tail(root: &Root, path: &str, size: u64) -> Result<(Bytes, Vec<u64>)> {
    let cut = || Fault::corrupt("it is cut short, or its footer is damaged");
    let footer_at = size.checked_sub(FOOTER_BYTES as u64).ok_or_else(cut)?;
    let found = read_exactly(&mut root.read(path, footer_at).await?, FOOTER_BYTES as u64).await?;
    let mut handles = &found[1..41];
    let (meta, index) = (handle(&mut handles).map_err(|_| cut())?, handle(&mut handles).map_err(|_| cut())?);
    let encoded = |(offset, size): (u64, u64)| varints(&[offset, size - TRAILER_BYTES as u64]);
    if footer(&encoded(meta), &encoded(index)) != found
        || index.0.saturating_add(index.1) > meta.0
        || meta.0.saturating_add(meta.1) != footer_at
        || size - index.0 > MOST_INDEX_BYTES
    {
        return Err(cut());
    }
    let tail = read_exactly(&mut root.read(path, index.0).await?, size - index.0).await?;
    let [index_end, meta_at] = [index.1, meta.0 - index.0].map(|offset| offset as usize);
    entries(tail.slice(index_end..meta_at))?;
    entries(tail.slice(meta_at..tail.len() - FOOTER_BYTES))?;
    let (mut blocks, mut next, misled) = (Vec::new(), 0, || Fault::corrupt("its index does not match its blocks"));
    for (_, mut value) in entries(tail.slice(..index_end))? {
        let (offset, size) = handle(&mut value)?;
        if offset != next || size > MOST_BLOCK_BYTES {
            return Err(misled());
        }
        next += size;
        blocks.push(size);
    }
    if next == index.0 { Ok((tail, blocks)) } else { Err(misled()) }
}

impl TableReader {
    pub async fn open(root: &Root, path: &str) -> Result<Self> {
        let (name, size) = (root.name(path), root.size(path).await?);
        let (tail, blocks) = read_tail(root, path, size).await.about(&name)?;
        let (file, (hasher, rows, last_key)) = (root.read(path, 0).await.about(&name)?, Default::default());
        Ok(Self { name, file, hasher, blocks: blocks.into_iter(), rows, last_key, tail })
    }

    pub async fn next(&mut self) -> Result<Option<Row>> {
        loop {
            if let Some((mut key, value)) = self.rows.next() {
                if key.split_off(key.len().saturating_sub(KEY_SUFFIX.len())) != KEY_SUFFIX[..] || key <= self.last_key {
                    return Err(Fault::corrupt("its keys are malformed or out of order").about(&self.name));
                }
                self.last_key = key.clone();
                return Ok(Some((key, value)));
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

    async fn read_all(root: &Root) -> Result<(Vec<Row>, String)> {
        let (mut table, mut rows) = (TableReader::open(root, "t/t.sst").await?, Vec::new());
        while let Some(row) = table.next().await? {
            rows.push(row);
        }
        Ok((rows, table.checksum()))
    }

    #[tokio::test]
    async fn any_damage_to_a_table_is_an_error() {
        let (dir, job, mut rng) = (tempfile::tempdir().unwrap(), "0".repeat(32), StdRng::seed_from_u64(1));
        let root = DumpRoot { url: dir.path().to_str().unwrap().into(), ..DumpRoot::default() };
        let root = Root::open(&root, &job, &crate::Settings::default(), None).unwrap();
        root.erase("t").await.unwrap();
        let rows: Vec<Row> = (0..9u8).map(|n| (vec![n; 3].into(), vec![n; usize::from(n) * 7].into())).collect();
        let mut table = TableWriter::new(root.create("t/t.sst", 0).unwrap());
        for (key, value) in &rows {
            table.add(key, value).await.unwrap();
        }
        let (checksum, path) = (table.finish().await.unwrap(), dir.path().join(job).join("t/t.sst"));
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
            assert!(rows.iter().map(|(key, value)| 3 + key.len() + value.len()).sum::<usize>() <= block.len());
        }
    }
}

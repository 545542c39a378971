//! Turns the entries of a batch and their contents into its data table and its sample table.

use bytes::Bytes;
use drover_proto::{
    Result,
    v1::{DumpEntry, DumpPart},
};

use super::{
    manifest,
    root::Root,
    rows::{self, CHUNK_BYTES},
    table::TableWriter,
};

/// A table that is begun at its first row.
struct LazyTable {
    path: String,
    writer: Option<TableWriter>,
}

impl LazyTable {
    fn writer(&mut self, root: &Root, expected_bytes: u64) -> Result<&mut TableWriter> {
        let writer = match self.writer.take() {
            Some(writer) => writer,
            None => TableWriter::new(root.create(&self.path, expected_bytes)?),
        };
        Ok(self.writer.insert(writer))
    }
}

pub struct Tables<'a> {
    root: &'a Root,
    expected_bytes: u64,
    data: LazyTable,
    sample: LazyTable,
    /// The file whose content is being added.
    name: Bytes,
    next_chunk: u64,
    /// What has come of the next chunk.
    pending: Vec<u8>,
}

/// What the manifest says of a batch's tables.
pub struct Written {
    pub rows: u64,
    pub row_bytes: u64,
    pub has_sample: bool,
    /// Of the data table, or of nothing if there is none.
    pub checksum: String,
}

impl<'a> Tables<'a> {
    pub fn new(root: &'a Root, part: &DumpPart, expected_bytes: u64) -> Self {
        Self {
            root,
            expected_bytes,
            data: LazyTable { path: manifest::path(part, manifest::DATA), writer: None },
            sample: LazyTable { path: manifest::path(part, manifest::SAMPLE), writer: None },
            name: Bytes::new(),
            next_chunk: 0,
            pending: Vec::new(),
        }
    }

    async fn add_row(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.data.writer(self.root, self.expected_bytes)?.add(key, value).await?;
        if let Some(size) = rows::sample(key, value.len()) {
            self.sample.writer(self.root, self.expected_bytes)?.add(key, &size).await?;
        }
        Ok(())
    }

    /// Adds all of an entry but its content, which must follow.
    pub async fn add_entry(&mut self, entry: &DumpEntry) -> Result<()> {
        for (key, value) in rows::head(entry) {
            self.add_row(&key, &value).await?;
        }
        self.name = entry.name.clone();
        self.next_chunk = 0;
        Ok(())
    }

    /// Adds the next bytes of the last entry's content.
    pub async fn add_content(&mut self, mut bytes: &[u8], is_last: bool) -> Result<()> {
        while !bytes.is_empty() {
            let (now, later) = bytes.split_at(bytes.len().min(CHUNK_BYTES - self.pending.len()));
            bytes = later;
            if self.pending.len() + now.len() < CHUNK_BYTES && !is_last {
                self.pending.extend_from_slice(now);
                continue;
            }
            let key = rows::key(&self.name, rows::CHUNK, &self.next_chunk.to_be_bytes());
            self.next_chunk += 1;
            if self.pending.is_empty() {
                self.add_row(&key, now).await?;
            } else {
                let mut chunk = std::mem::take(&mut self.pending);
                chunk.extend_from_slice(now);
                self.add_row(&key, &chunk).await?;
            }
        }
        Ok(())
    }

    pub fn last_key(&self) -> Option<&[u8]> {
        self.data.writer.as_ref().map(TableWriter::last_key)
    }

    pub async fn finish(self) -> Result<Written> {
        let Some(data) = self.data.writer else {
            return Ok(Written { rows: 0, row_bytes: 0, has_sample: false, checksum: blake3::hash(b"").to_string() });
        };
        let rows = data.rows();
        let row_bytes = data.row_bytes();
        let has_sample = self.sample.writer.is_some();
        let finish_sample = async {
            match self.sample.writer {
                Some(sample) => sample.finish().await.map(Some),
                None => Ok(None),
            }
        };
        let (checksum, sample_checksum) = tokio::join!(data.finish(), finish_sample);
        sample_checksum?;
        Ok(Written { rows, row_bytes, has_sample, checksum: checksum? })
    }
}

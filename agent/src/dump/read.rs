//! Takes a batch apart into its entries and their contents, checking everything on the way.

use bytes::Bytes;
use drover_proto::{
    Code, Digest, Fault, Hasher, Name, Result,
    dump::{MOST_ENTRY_BYTES, check_id},
    v1::{DumpEntry, DumpPart, DumpRoot, FileSpec, KeyRange, dump_entry::Record},
};
use drover_text::Escaped;
use prost::Message;

use super::{
    gather::content_bytes,
    manifest::{self, JobReader, Manifest, Sampling},
    root::Root,
    rows::{self, CHUNK_BYTES, KeyParts},
    table::{Row, TableReader},
};
use crate::{meter::Progress, settings::Settings};

/// Whether a fault is the dump's own, so that trying again would not help.
pub fn is_damage(fault: &Fault) -> bool {
    matches!(fault.code, Code::DataLoss | Code::NotFound)
}

/// The entry's file, unless it is a directory or a collection.
pub fn file_with_content(entry: &DumpEntry) -> Option<&FileSpec> {
    match &entry.record {
        Some(Record::File(file)) if !entry.name.ends_with(b"/") => Some(file),
        _ => None,
    }
}

/// Whether a batch's sample is compared with its data.
#[derive(Clone, Copy, PartialEq)]
pub enum SampleCheck {
    Compare,
    Skip,
}

/// The file whose content is being read.
struct Content {
    name: Bytes,
    digest: Digest,
    hasher: Hasher,
    bytes_left: u64,
    next_chunk: u64,
}

pub struct BatchReader {
    part: DumpPart,
    manifest: Manifest,
    /// How errors name the batch.
    name: String,
    data: Option<TableReader>,
    /// Only where the sample is checked too.
    sample: Option<TableReader>,
    /// A row that has been read and put back.
    peeked: Option<Row>,
    content: Option<Content>,
    rows: u64,
    bytes: u64,
    progress: Progress,
}

/// Checks that the sample goes on as the data does. `row` is the data's next, or `None` at its end.
async fn compare_sample(sample: &mut TableReader, row: Option<&Row>) -> Result<()> {
    let expected = match row {
        None => None,
        Some(row) => match rows::sample(&row.key, row.value.len()) {
            Some(size) => Some(Row { key: row.key.clone(), value: size.to_vec().into() }),
            None => return Ok(()),
        },
    };
    if sample.next().await? != expected {
        return Err(Fault::corrupt("it is not the sample of the data").about(sample.name()));
    }
    Ok(())
}

/// The entry that a name's first row begins.
fn parse_record(row: &Row) -> Option<DumpEntry> {
    let KeyParts { name, kind: rows::RECORD, .. } = rows::split(&row.key)? else { return None };
    let record = DumpEntry::decode(&*row.value).ok()?.record?;
    // A copy, since a slice would keep the whole block in memory.
    Some(DumpEntry { name: Bytes::copy_from_slice(name), record: Some(record), ..DumpEntry::default() })
}

impl BatchReader {
    pub async fn open(root: &Root, part: DumpPart, sample_check: SampleCheck, progress: Progress) -> Result<Self> {
        check_id(&part.task)?;
        let manifest = Manifest::read(root, &part).await?;
        let mut name = root.name(&manifest::path(&part, manifest::MANIFEST));
        let mut data = None;
        if manifest.rows > 0 {
            let table = TableReader::open(root, &manifest::path(&part, manifest::DATA)).await?;
            name = table.name().into();
            data = Some(table);
        }
        let mut sample = None;
        // A sample that was drawn in another way is of no use here. A load measures what it reads, and needs none.
        if manifest.sampled && sample_check == SampleCheck::Compare && manifest.sampling == Sampling::default() {
            sample = Some(TableReader::open(root, &manifest::path(&part, manifest::SAMPLE)).await?);
        }
        Ok(Self { part, manifest, name, data, sample, peeked: None, content: None, rows: 0, bytes: 0, progress })
    }

    pub fn damage(&self, why: impl std::fmt::Display) -> Fault {
        Fault::corrupt(format!("{}: {why}", self.name))
    }

    async fn next_row(&mut self) -> Result<Option<Row>> {
        if let Some(row) = self.peeked.take() {
            return Ok(Some(row));
        }
        let Some(data) = &mut self.data else { return Ok(None) };
        let row = data.next().await?;
        if let Some(sample) = &mut self.sample {
            compare_sample(sample, row.as_ref()).await?;
        }
        let Some(row) = row else { return Ok(None) };
        if !self.part.range.as_ref().is_some_and(|range| range.contains(&row.key)) {
            return Err(self.damage("it has a key outside its range"));
        }
        self.rows += 1;
        self.bytes += row.bytes() as u64;
        self.progress.add(row.bytes() as u64);
        Ok(Some(row))
    }

    fn check_totals(&self) -> Result<()> {
        let checksum = self.data.as_ref().map_or_else(|| blake3::hash(b"").to_string(), TableReader::checksum);
        if self.rows != self.manifest.rows || self.bytes != self.part.bytes || checksum != self.manifest.checksum {
            return Err(self.damage("it does not have the checksum and the counts that its manifest gives"));
        }
        Ok(())
    }

    /// The next entry, after what is left of the last one's content. The batch is whole only once this gives `None`.
    pub async fn next_entry(&mut self) -> Result<Option<DumpEntry>> {
        while self.next_chunk().await?.is_some() {}
        let Some(first) = self.next_row().await? else {
            self.check_totals()?;
            return Ok(None);
        };
        let malformed = self.damage(format_args!("the rows at {} are malformed", Escaped(&first.key)));
        let Some(mut entry) = parse_record(&first) else { return Err(malformed) };
        let mut entry_bytes = 0;
        while let Some(row) = self.next_row().await? {
            match rows::split(&row.key).filter(|key| key.name == entry.name) {
                Some(KeyParts { kind: rows::PARENT, suffix, .. }) => entry.parents.push(Bytes::copy_from_slice(suffix)),
                Some(KeyParts { kind: rows::RULE, .. }) => {
                    let Ok(rule) = Message::decode(&*row.value) else { return Err(malformed) };
                    entry.rules.push(rule);
                }
                _ => {
                    self.peeked = Some(row);
                    break;
                }
            }
            entry_bytes += row.bytes();
            if entry_bytes > MOST_ENTRY_BYTES {
                return Err(malformed);
            }
        }
        if Name::parse(&entry.name).is_err() {
            return Err(malformed);
        }
        if let Some(file) = file_with_content(&entry) {
            let Ok(digest) = Digest::parse(&file.digest) else { return Err(malformed) };
            let hasher = Hasher::new(digest.algorithm());
            self.content =
                Some(Content { name: entry.name.clone(), digest, hasher, bytes_left: file.size, next_chunk: 0 });
        }
        Ok(Some(entry))
    }

    /// Whether nothing follows the content of the last entry, of which nothing must have been read.
    pub fn is_at_last_entry(&self) -> bool {
        let chunks = self.content.as_ref().map_or(0, |content| content.bytes_left.div_ceil(CHUNK_BYTES as u64));
        self.rows - u64::from(self.peeked.is_some()) + chunks == self.manifest.rows
    }

    /// The next bytes of the last entry's content. Before it gives `None`, it checks the digest.
    pub async fn next_chunk(&mut self) -> Result<Option<Bytes>> {
        let Some(mut content) = self.content.take() else { return Ok(None) };
        if content.bytes_left == 0 {
            if content.hasher.finish() != content.digest {
                return Err(self.damage(format_args!("{} fails its digest", Escaped(&content.name))));
            }
            return Ok(None);
        }
        let key = rows::key(&content.name, rows::CHUNK, &content.next_chunk.to_be_bytes());
        let length = content.bytes_left.min(CHUNK_BYTES as u64);
        let chunk = match self.next_row().await? {
            Some(row) if row.key == key && row.value.len() as u64 == length => row.value,
            _ => return Err(self.damage(format_args!("a part of {} is missing", Escaped(&content.name)))),
        };
        content.hasher.update(&chunk);
        content.bytes_left -= length;
        content.next_chunk += 1;
        self.content = Some(content);
        Ok(Some(chunk))
    }
}

#[derive(Default)]
pub struct Verified {
    pub range: KeyRange,
    pub batches: u64,
    pub files: u64,
    pub bytes: u64,
    /// One for each batch that cannot be loaded, or whose sample is bad.
    pub problems: Vec<String>,
    /// The names that the dump says it has left out.
    pub skipped: Vec<Bytes>,
}

impl Verified {
    async fn read_batch(&mut self, root: &Root, part: DumpPart) -> Result<()> {
        let mut batch = BatchReader::open(root, part, SampleCheck::Compare, Progress::default()).await?;
        while let Some(entry) = batch.next_entry().await? {
            if file_with_content(&entry).is_some() {
                self.files += 1;
            }
            self.bytes += content_bytes(&entry);
        }
        Ok(())
    }
}

/// Reads all of a dump. It needs no cluster.
pub async fn verify(root: &DumpRoot, job: &str, settings: &Settings) -> Result<Verified> {
    let root = Root::open(root, job, settings, None)?;
    let mut job_reader = JobReader::open(&root).await?;
    let mut parts = Vec::new();
    while let Some(part) = job_reader.next().await? {
        parts.push(part);
    }
    let mut verified = Verified::default();
    for part in parts {
        let range = part.range.clone().unwrap_or_default();
        if verified.batches == 0 {
            verified.range.begin = range.begin;
        }
        verified.range.end = range.end;
        verified.batches += 1;
        verified.skipped.extend_from_slice(&part.skipped);
        match verified.read_batch(&root, part).await {
            Err(fault) if is_damage(&fault) => verified.problems.push(fault.message),
            other => other?,
        }
    }
    Ok(verified)
}

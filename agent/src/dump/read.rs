//! Takes a batch apart into its entries and their contents, checking everything on the way.

use bytes::Bytes;
use drover_proto::{
    Code, Digest, Fault, Hasher, Name, Result,
    dump::MOST_ENTRY_BYTES,
    v1::{dump_entry::Record, *},
};
use drover_text::Escaped;
use prost::Message;

use super::{
    manifest::{self, JobReader, Manifest, Sampling},
    root::Root,
    rows::{self, CHUNK_BYTES},
    table::{Row, TableReader},
};
use crate::{Progress, Settings};

/// Whether a fault is the dump's own, so that trying again would not help.
pub fn is_damage(fault: &Fault) -> bool {
    matches!(fault.code, Code::DataLoss | Code::NotFound)
}

/// The file whose content is being read.
struct Content {
    name: Bytes,
    digest: Digest,
    hasher: Hasher,
    left: u64,
    chunk: u64,
}

pub struct BatchReader {
    part: DumpPart,
    manifest: Manifest,
    name: String,
    data: Option<TableReader>,
    /// Only where the sample is checked too.
    sample: Option<TableReader>,
    ahead: Option<Row>,
    content: Option<Content>,
    rows: u64,
    bytes: u64,
    progress: Progress,
}

impl BatchReader {
    pub async fn open(root: &Root, part: DumpPart, with_sample: bool, progress: Progress) -> Result<Self> {
        drover_proto::dump::check_id(&part.task)?;
        let (manifest, mut data, mut sample) = (Manifest::read(root, &part).await?, None, None);
        let mut name = root.name(&manifest::path(&part, manifest::MANIFEST));
        if manifest.rows > 0 {
            name = data.insert(TableReader::open(root, &manifest::path(&part, manifest::DATA)).await?).name.clone();
        }
        // A sample that was drawn in another way is of no use here. A load measures what it reads, and needs none.
        if manifest.sampled && with_sample && manifest.sampling == Sampling::default() {
            sample = Some(TableReader::open(root, &manifest::path(&part, manifest::SAMPLE)).await?);
        }
        Ok(Self { part, manifest, name, data, sample, ahead: None, content: None, rows: 0, bytes: 0, progress })
    }

    pub fn damage(&self, why: impl std::fmt::Display) -> Fault {
        Fault::corrupt(format!("{}: {why}", self.name))
    }

    async fn row(&mut self) -> Result<Option<Row>> {
        let Some(data) = self.data.as_mut().filter(|_| self.ahead.is_none()) else { return Ok(self.ahead.take()) };
        let row = data.next().await?;
        if let Some(table) = &mut self.sample {
            let expected = row
                .as_ref()
                .map(|(key, value)| rows::sample(key, value.len()).map(|size| (key.clone(), size.to_vec().into())));
            if expected != Some(None) && table.next().await? != expected.flatten() {
                return Err(Fault::corrupt("it is not the sample of the data").about(&table.name));
            }
        }
        if let Some((key, value)) = &row {
            if !self.part.range.as_ref().is_some_and(|range| range.contains(key)) {
                return Err(self.damage("it has a key outside its range"));
            }
            let size = (key.len() + value.len()) as u64;
            (self.rows, self.bytes) = (self.rows + 1, self.bytes + size);
            self.progress.add(size);
        }
        Ok(row)
    }

    /// The next entry, after what is left of the last one's content. The batch is whole only once this gives `None`.
    pub async fn entry(&mut self) -> Result<Option<DumpEntry>> {
        while self.chunk().await?.is_some() {}
        let Some((key, value)) = self.row().await? else {
            let checksum = self.data.as_ref().map_or_else(|| blake3::hash(b"").to_string(), TableReader::checksum);
            if (self.rows, self.bytes, &checksum) != (self.manifest.rows, self.part.bytes, &self.manifest.checksum) {
                return Err(self.damage("it does not have the checksum and the counts that its manifest gives"));
            }
            return Ok(None);
        };
        let malformed = self.damage(format_args!("the rows at {} are malformed", Escaped(&key)));
        let own = |bytes: &[u8]| Bytes::copy_from_slice(bytes);
        let (Some((name, rows::RECORD, _)), Ok(DumpEntry { record: Some(record), .. })) =
            (rows::split(&key), DumpEntry::decode(&*value))
        else {
            return Err(malformed);
        };
        let (mut entry, mut size) = (DumpEntry { name: own(&name), record: Some(record), ..DumpEntry::default() }, 0);
        while let Some((key, value)) = self.row().await? {
            match rows::split(&key).filter(|(owner, ..)| *owner == name) {
                Some((_, rows::PARENT, parent)) => entry.parents.push(own(&parent)),
                Some((_, rows::RULE, _)) => entry.rules.push(Message::decode(&*value).map_err(|_| malformed.clone())?),
                _ => {
                    self.ahead = Some((key, value));
                    break;
                }
            }
            size += key.len() + value.len();
            if size > MOST_ENTRY_BYTES {
                return Err(malformed);
            }
        }
        Name::parse(&name).map_err(|_| malformed.clone())?;
        if let Some(Record::File(file)) = entry.record.as_ref().filter(|_| !name.ends_with(b"/")) {
            let digest = Digest::parse(&file.digest).map_err(|_| malformed)?;
            self.content =
                Some(Content { name, digest, hasher: Hasher::new(digest.algorithm()), left: file.size, chunk: 0 });
        }
        Ok(Some(entry))
    }

    /// The next bytes of the last entry's content. Before it gives `None`, it checks the digest.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>> {
        let Some(mut content) = self.content.take() else { return Ok(None) };
        if content.left == 0 {
            let good = content.hasher.finish() == content.digest;
            return good
                .then_some(None)
                .ok_or_else(|| self.damage(format_args!("{} fails its digest", Escaped(&content.name))));
        }
        let (wanted, length) =
            (rows::key(&content.name, rows::CHUNK, &content.chunk.to_be_bytes()), content.left.min(CHUNK_BYTES as u64));
        let row = self.row().await?.filter(|(key, value)| *key == wanted && value.len() as u64 == length);
        let (_, value) =
            row.ok_or_else(|| self.damage(format_args!("a part of {} is missing", Escaped(&content.name))))?;
        content.hasher.update(&value);
        self.content = Some(Content { left: content.left - length, chunk: content.chunk + 1, ..content });
        Ok(Some(value))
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

/// Reads all of a dump. It needs no cluster.
pub async fn verify(root: &DumpRoot, job: &str, settings: &Settings) -> Result<Verified> {
    let root = Root::open(root, job, settings, None)?;
    let (mut lines, mut parts, mut verified) = (JobReader::open(&root).await?, Vec::new(), Verified::default());
    while let Some(part) = lines.next().await? {
        parts.push(part);
    }
    for part in parts {
        let range = part.range.clone().unwrap_or_default();
        verified.range = if verified.batches == 0 { range } else { KeyRange { end: range.end, ..verified.range } };
        verified.batches += 1;
        verified.skipped.extend_from_slice(&part.skipped);
        let read = async {
            let mut batch = BatchReader::open(&root, part, true, Progress::default()).await?;
            while let Some(entry) = batch.entry().await? {
                verified.files += u64::from(batch.content.is_some());
                verified.bytes += super::write::content_bytes(&entry);
            }
            Ok(())
        };
        match read.await {
            Err(fault) if is_damage(&fault) => verified.problems.push(fault.message),
            other => other?,
        }
    }
    Ok(verified)
}

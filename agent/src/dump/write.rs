//! A dump's tasks: the batches of a range, and at the end the job manifest.

use std::collections::HashSet;

use async_trait::async_trait;
use bytes::Bytes;
use drover_crashpoint::crash_point;
use drover_net::{Pulled, Sink, call};
use drover_proto::{
    Code, Context, Digest, Fault, Hasher, Result,
    dump::after_name,
    v1::{dump_entry::Record, fleet_client::FleetClient, *},
};
use drover_text::Escaped;
use drover_trust::TicketKey;
use futures::StreamExt;

use super::{
    manifest::{self, Manifest},
    root::Root,
    rows::{self, CHUNK_BYTES},
    table::TableWriter,
};
use crate::{
    Node, Progress,
    backend::{Read, Replica},
    cache::Cache,
    meter::Throttle,
    runner::until_answered,
};

/// Files are gathered in memory up to this much, from any sources in any order. A larger one streams through.
pub const GROUP_BYTES: u64 = 16 << 20;

pub fn content_bytes(entry: &DumpEntry) -> u64 {
    if let Some(Record::File(file)) = &entry.record { file.size } else { 0 }
}

/// The two tables of a batch. Each is begun at its first row.
struct Tables<'a> {
    root: &'a Root,
    part: &'a DumpPart,
    expected_bytes: u64,
    data: Option<TableWriter>,
    sample: Option<TableWriter>,
    /// The file whose content is being added: its name, its next chunk, and the start of that chunk.
    name: Bytes,
    chunk: u64,
    pending: Vec<u8>,
}

impl Tables<'_> {
    async fn row(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        let sample = rows::sample(key, value.len());
        let (data, sample) = (Some(value), sample.as_ref().map(|size| &size[..]));
        for (table, file, value) in
            [(&mut self.data, manifest::DATA, data), (&mut self.sample, manifest::SAMPLE, sample)]
        {
            let Some(value) = value else { continue };
            let table = match table {
                Some(table) => table,
                None => table
                    .insert(TableWriter::new(self.root.create(&manifest::path(self.part, file), self.expected_bytes)?)),
            };
            table.add(key, value).await?;
        }
        Ok(())
    }

    async fn begin(&mut self, entry: &DumpEntry) -> Result<()> {
        for (key, value) in rows::head(entry) {
            self.row(&key, &value).await?;
        }
        (self.name, self.chunk) = (entry.name.clone(), 0);
        Ok(())
    }

    async fn content(&mut self, mut bytes: &[u8], last: bool) -> Result<()> {
        while !bytes.is_empty() {
            let (now, later) = bytes.split_at(bytes.len().min(CHUNK_BYTES - self.pending.len()));
            bytes = later;
            if self.pending.len() + now.len() < CHUNK_BYTES && !last {
                self.pending.extend_from_slice(now);
                continue;
            }
            let key = rows::key(&self.name, rows::CHUNK, &self.chunk.to_be_bytes());
            self.chunk += 1;
            match std::mem::take(&mut self.pending) {
                start if start.is_empty() => self.row(&key, now).await?,
                start => self.row(&key, &[&start, now].concat()).await?,
            }
        }
        Ok(())
    }
}

/// A file's content on its way in.
struct Incoming {
    size: u64,
    digest: Digest,
    hasher: Hasher,
    received: u64,
    pieces: Vec<Bytes>,
}

impl Incoming {
    fn of(entry: &DumpEntry) -> Result<Self> {
        let (size, digest) = match &entry.record {
            Some(Record::File(file)) if file.size > 0 => (file.size, Digest::parse(&file.digest)?),
            _ => (0, Digest::of(drover_proto::Algorithm::Blake3, b"")),
        };
        Ok(Self { size, digest, hasher: Hasher::new(digest.algorithm()), received: 0, pieces: Vec::new() })
    }
}

/// The contents of consecutive entries. With `through`, there is one, and it goes straight into the tables.
struct Group<'a, 'b> {
    first: usize,
    files: Vec<Incoming>,
    through: Option<&'a mut Tables<'b>>,
    /// Bytes that went through have failed their digest, and cannot be taken back.
    spoiled: bool,
    throttle: &'a Throttle,
    progress: &'a Progress,
}

#[async_trait]
impl Sink for Group<'_, '_> {
    fn wants(&self, index: usize) -> Option<u64> {
        let file = self.files.get(index.checked_sub(self.first)?)?;
        (file.received < file.size && !self.spoiled).then_some(file.received)
    }

    async fn take(&mut self, pieces: Vec<Piece>) -> Result<Vec<usize>> {
        let mut bad = Vec::new();
        for Piece { index, data, .. } in pieces {
            if self.wants(index as usize).is_none() || bad.contains(&(index as usize)) {
                continue;
            }
            let file = &mut self.files[index as usize - self.first];
            file.hasher.update(&data);
            file.received += data.len() as u64;
            self.throttle.pass(data.len(), self.progress).await;
            if file.received >= file.size && file.hasher.finish() != file.digest {
                (file.hasher, file.received, file.pieces) = (Hasher::new(file.digest.algorithm()), 0, Vec::new());
                self.spoiled = self.through.is_some();
                bad.push(index as usize);
            } else if let Some(tables) = &mut self.through {
                tables.content(&data, file.received == file.size).await?;
            } else {
                file.pieces.push(data);
            }
        }
        Ok(bad)
    }
}

impl Node {
    pub async fn dump(&self, request: DumpRequest, progress: Progress) -> Result<()> {
        let root = self.dump_root(request.root, &request.job)?;
        if request.finish {
            return self.finish_dump(root, request.order, &progress).await;
        }
        let mut ask = NextBatchRequest { order: request.order, ..NextBatchRequest::default() };
        loop {
            let batch = until_answered(|| call!(self.coordinators, FleetClient, next_batch, ask.clone())).await?;
            if batch.part.is_none() {
                return Ok(());
            }
            ask = NextBatchRequest { order: request.order, ..NextBatchRequest::default() };
            match self.write_batch(&root, &batch, &mut ask.suspects, &progress).await {
                Ok(part) => ask.written = Some(part),
                Err(fault) => {
                    if !ask.suspects.is_empty() {
                        call!(self.coordinators, FleetClient, next_batch, ask.clone()).await?;
                    }
                    return Err(fault);
                }
            }
            crash_point("dump.batch_written");
            progress.add(1);
        }
    }

    async fn write_batch(
        &self,
        root: &Root,
        batch: &NextBatchResponse,
        suspects: &mut Vec<SuspectCopiesRequest>,
        progress: &Progress,
    ) -> Result<DumpPart> {
        let mut part = batch.part.clone().unwrap_or_default();
        drover_proto::dump::check_id(&part.task)?;
        root.size(super::MARK).await.about("the dump's root is away")?;
        root.erase(&manifest::folder(&part)).await?;
        let (expected_bytes, (name, pending)) = (batch.entries.iter().map(content_bytes).sum(), Default::default());
        let mut tables =
            Tables { root, part: &part, expected_bytes, data: None, sample: None, name, chunk: 0, pending };
        let mut first = 0;
        while first < batch.entries.len() {
            let sums = batch.entries[first..].iter().scan(0, |sum, entry| {
                *sum += content_bytes(entry);
                Some(*sum)
            });
            let small = sums.take_while(|sum| *sum <= GROUP_BYTES).count();
            let entries = &batch.entries[first..first + small.max(1)];
            if small == 0 {
                tables.begin(&entries[0]).await?;
            }
            let (files, through) =
                (entries.iter().map(Incoming::of).collect::<Result<_>>()?, (small == 0).then_some(&mut tables));
            let mut group = Group { first, files, through, spoiled: false, throttle: &self.outbound, progress };
            let pulled = self.gather(&batch.sources, &mut group).await?;
            suspects.extend(pulled.suspects().map(|(index, location)| SuspectCopiesRequest {
                location: location.into(),
                names: vec![batch.entries[index].name.clone()],
            }));
            let files = group.files;
            if let Some(at) = files.iter().position(|file| file.received < file.size) {
                let (name, causes) = (Escaped(&entries[at].name), pulled.causes(batch.entries.len()));
                return Err(Fault::unavailable(format!("no source gave {name} ({})", causes[first + at])));
            }
            for (entry, file) in entries.iter().zip(files).take(small) {
                tables.begin(entry).await?;
                for (nth, piece) in file.pieces.iter().enumerate() {
                    tables.content(piece, nth + 1 == file.pieces.len()).await?;
                }
            }
            first += entries.len();
        }
        let Tables { data, sample, .. } = tables;
        let mut manifest = Manifest {
            root: root.shown.clone(),
            in_bucket: root.is_bucket(),
            rows: 0,
            sampled: sample.is_some(),
            checksum: blake3::hash(b"").to_string(),
            sampling: Default::default(),
        };
        if batch.cut_short {
            let after_rows = data.as_ref().map(|data| [&data.last_key[..], b"\0"].concat());
            let after_skipped = part.skipped.last().map(|name| after_name(name));
            part.range.get_or_insert_default().end = after_rows.max(after_skipped).unwrap_or_default().into();
        }
        if let Some(data) = data {
            (manifest.rows, part.bytes) = (data.rows, data.row_bytes());
            let sample = futures::future::OptionFuture::from(sample.map(TableWriter::finish));
            let (checksum, sample) = tokio::join!(data.finish(), sample);
            manifest.checksum = sample.transpose().and(checksum)?;
        }
        crash_point("dump.tables_written");
        root.write(&manifest::path(&part, manifest::MANIFEST), manifest.render(&root.job, &part)).await?;
        Ok(part)
    }

    /// Fills a group from each source in turn. The agent's own locations are read without the network.
    async fn gather(&self, sources: &[Source], group: &mut Group<'_, '_>) -> Result<Pulled> {
        let (mut all, own) = (Pulled::default(), drover_trust::agent_tls_name(&self.name));
        for source in sources {
            if source.endpoint.as_ref().is_some_and(|endpoint| endpoint.tls_name == own) {
                self.read_own(source, group, &mut all).await?;
            } else {
                all.failures
                    .extend(drover_net::pull(&self.dialer, std::slice::from_ref(source), group).await?.failures);
            }
        }
        Ok(all)
    }

    async fn read_own(&self, source: &Source, group: &mut Group<'_, '_>, pulled: &mut Pulled) -> Result<()> {
        let grant = TicketKey::peek(&source.ticket)?;
        let wanted =
            |(index, copy): (&u32, Replica)| Some(Read { index: *index, copy, offset: group.wants(*index as usize)? });
        let reads: Vec<_> = source.indexes.iter().zip(Replica::parse_all(&grant.copies)?).filter_map(wanted).collect();
        let Some(first) = reads.first().map(|read| read.index as usize) else { return Ok(()) };
        let mut frames = match self.locations.get(grant.location).await {
            Ok(backend) => backend.read(reads, Cache::Pass),
            Err(fault) => futures::stream::iter([Err(fault)]).boxed(),
        };
        let mut fail = |index: usize, fault: Fault| pulled.failures.push((index, source.location.clone(), fault));
        while let Some(frame) = frames.next().await {
            let mut pieces = match frame {
                Ok(pieces) => pieces,
                Err(fault) => {
                    fail(first, Fault { code: Code::Unavailable, ..fault });
                    break;
                }
            };
            for piece in pieces.extract_if(.., |piece| piece.problem.is_some()) {
                fail(piece.index as usize, piece.problem.unwrap_or_default().into());
            }
            for bad in group.take(pieces).await? {
                fail(bad, Fault::corrupt("its bytes fail their digest"));
            }
        }
        Ok(())
    }

    /// Removes what failed tasks have left, and then writes the job manifest.
    async fn finish_dump(&self, root: Root, order: Option<Order>, progress: &Progress) -> Result<()> {
        let (mut ask, mut parts) = (ListPartsRequest { order, page_token: Bytes::new() }, Vec::new());
        loop {
            let page = until_answered(|| call!(self.coordinators, FleetClient, list_parts, ask.clone())).await?;
            parts.extend(page.parts);
            progress.add(1);
            ask.page_token = page.next_page_token;
            if ask.page_token.is_empty() {
                break;
            }
        }
        for part in &parts {
            root.size(&manifest::path(part, manifest::MANIFEST)).await?;
            progress.add(1);
        }
        let listed: HashSet<_> = parts.iter().map(manifest::folder).chain([manifest::JOB_FILE.into()]).collect();
        root.remove_unless(move |path| listed.contains(path)).await?;
        crash_point("dump.tidied");
        let mut file = root.create(manifest::JOB_FILE, 0)?;
        file.write(manifest::job_header(parts.len() as u64).into()).await?;
        for lines in parts.chunks(1000) {
            file.write(lines.iter().map(|part| manifest::job_line(&root.job, part)).collect::<String>().into()).await?;
        }
        file.finish().await
    }
}

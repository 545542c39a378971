//! A dump's tasks: the batches of a range, and at the end the job manifest.

use std::{collections::HashSet, sync::Arc};

use bytes::Bytes;
use drover_crashpoint::crash_point;
use drover_net::{Coordinators, Dialer, Pulled, Sink, call};
use drover_proto::{
    Code, Context, Fault, Result,
    dump::{after_name, check_id},
    v1::{fleet_client::FleetClient, *},
};
use drover_text::Escaped;
use drover_trust::TicketKey;
use futures::StreamExt;

use super::{
    MARK, Roots,
    gather::{Group, content_bytes},
    manifest::{self, Manifest, Sampling},
    root::Root,
    tables::Tables,
};
use crate::{
    backend::{Read, Replica},
    cache::Cache,
    leader::until_answered,
    locations::Locations,
    meter::{Progress, Throttle},
};

const JOB_LINES_AT_A_TIME: usize = 1000;

pub struct Dumper {
    roots: Roots,
    coordinators: Coordinators,
    dialer: Dialer,
    locations: Arc<Locations>,
    outbound: Arc<Throttle>,
}

impl Dumper {
    pub(crate) fn new(
        roots: Roots,
        coordinators: Coordinators,
        dialer: Dialer,
        locations: Arc<Locations>,
        outbound: Arc<Throttle>,
    ) -> Self {
        Self { roots, coordinators, dialer, locations, outbound }
    }

    pub async fn dump(&self, request: DumpRequest, progress: Progress) -> Result<()> {
        let root = self.roots.open(request.root, &request.job)?;
        if request.finish {
            self.finish_job(&root, request.order, &progress).await
        } else {
            self.write_batches(&root, request.order, &progress).await
        }
    }

    /// Each request for a batch also reports on the one before.
    async fn write_batches(&self, root: &Root, order: Option<Order>, progress: &Progress) -> Result<()> {
        let mut request = NextBatchRequest { order, ..NextBatchRequest::default() };
        loop {
            let batch = until_answered(|| call!(self.coordinators, FleetClient, next_batch, request.clone())).await?;
            if batch.part.is_none() {
                return Ok(());
            }
            request = NextBatchRequest { order, ..NextBatchRequest::default() };
            match self.write_batch(root, &batch, &mut request.suspects, progress).await {
                Ok(part) => request.written = Some(part),
                Err(fault) => {
                    if !request.suspects.is_empty() {
                        call!(self.coordinators, FleetClient, next_batch, request.clone()).await?;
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
        check_id(&part.task)?;
        root.size(MARK).await.about("the dump's root is away")?;
        root.erase(&manifest::folder(&part)).await?;
        let mut tables = Tables::new(root, &part, batch.entries.iter().map(content_bytes).sum());

        self.fill_tables(&mut tables, batch, suspects, progress).await?;
        if batch.cut_short {
            let after_rows = tables.last_key().map(|key| [key, b"\0"].concat());
            let after_skipped = part.skipped.last().map(|name| after_name(name));
            part.range.get_or_insert_default().end = after_rows.max(after_skipped).unwrap_or_default().into();
        }
        let written = tables.finish().await?;
        if written.rows > 0 {
            part.bytes = written.row_bytes;
        }
        crash_point("dump.tables_written");
        let manifest = Manifest {
            root: root.public_url().into(),
            in_bucket: root.is_bucket(),
            rows: written.rows,
            sampled: written.has_sample,
            checksum: written.checksum,
            sampling: Sampling::default(),
        };
        root.write(&manifest::path(&part, manifest::MANIFEST), manifest.render(root.job(), &part)).await?;
        Ok(part)
    }

    async fn fill_tables(
        &self,
        tables: &mut Tables<'_>,
        batch: &NextBatchResponse,
        suspects: &mut Vec<SuspectCopiesRequest>,
        progress: &Progress,
    ) -> Result<()> {
        let entries = &batch.entries;
        let mut first = 0;
        while first < entries.len() {
            let mut group = Group::begin(entries, first, tables, &self.outbound, progress).await?;
            let pulled = self.fill_group(&batch.sources, &mut group).await?;
            for (index, location) in pulled.suspects() {
                suspects
                    .push(SuspectCopiesRequest { location: location.into(), names: vec![entries[index].name.clone()] });
            }
            if let Some(index) = group.first_missing() {
                let name = Escaped(&entries[index].name);
                let cause = &pulled.causes(entries.len())[index];
                return Err(Fault::unavailable(format!("no source gave {name} ({cause})")));
            }
            first = group.finish().await?;
        }
        Ok(())
    }

    /// Fills a group from each source in turn. The agent's own locations are read without the network.
    async fn fill_group(&self, sources: &[Source], group: &mut Group<'_, '_>) -> Result<Pulled> {
        let own_name = drover_trust::agent_tls_name(&self.roots.agent_name);
        let mut all = Pulled::default();
        for source in sources {
            if source.endpoint.as_ref().is_some_and(|endpoint| endpoint.tls_name == own_name) {
                self.read_own_location(source, group, &mut all).await?;
            } else {
                let pulled = drover_net::pull(&self.dialer, std::slice::from_ref(source), group).await?;
                all.failures.extend(pulled.failures);
            }
        }
        Ok(all)
    }

    async fn read_own_location(&self, source: &Source, group: &mut Group<'_, '_>, pulled: &mut Pulled) -> Result<()> {
        let grant = TicketKey::peek(&source.ticket)?;
        let mut reads = Vec::new();
        for (&index, copy) in source.indexes.iter().zip(Replica::parse_all(&grant.copies)?) {
            if let Some(offset) = group.wants(index as usize) {
                reads.push(Read::rest(index, copy, offset));
            }
        }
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
    async fn finish_job(&self, root: &Root, order: Option<Order>, progress: &Progress) -> Result<()> {
        let parts = self.list_parts(order, progress).await?;
        for part in &parts {
            root.size(&manifest::path(part, manifest::MANIFEST)).await?;
            progress.add(1);
        }
        let listed: HashSet<_> = parts.iter().map(manifest::folder).chain([manifest::JOB_FILE.into()]).collect();
        root.remove_unless(move |path| listed.contains(path)).await?;
        crash_point("dump.tidied");
        let mut file = root.create(manifest::JOB_FILE, 0)?;
        file.write(manifest::job_header(parts.len() as u64).into()).await?;
        for some_parts in parts.chunks(JOB_LINES_AT_A_TIME) {
            let lines: String = some_parts.iter().map(|part| manifest::job_line(root.job(), part)).collect();
            file.write(lines.into()).await?;
        }
        file.finish().await
    }

    async fn list_parts(&self, order: Option<Order>, progress: &Progress) -> Result<Vec<DumpPart>> {
        let mut request = ListPartsRequest { order, page_token: Bytes::new() };
        let mut parts = Vec::new();
        loop {
            let page = until_answered(|| call!(self.coordinators, FleetClient, list_parts, request.clone())).await?;
            parts.extend(page.parts);
            progress.add(1);
            if page.next_page_token.is_empty() {
                return Ok(parts);
            }
            request.page_token = page.next_page_token;
        }
    }
}

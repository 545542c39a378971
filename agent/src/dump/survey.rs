//! Looks into a root without loading anything: which dumps it has, and which names a batch has.

use drover_proto::{
    Code, Result, limits,
    v1::{DumpEntry, DumpPart, DumpRoot, FoundDump, KeyRange, TryRootResponse},
};
use futures::{StreamExt, TryStreamExt, stream};

use super::{
    manifest::{JOB_FILE, JobReader},
    read::{BatchReader, SampleCheck, is_damage},
    root::Root,
};
use crate::{allow::Allowed, meter::Progress, settings::Settings};

const MANIFESTS_AT_ONCE: usize = 8;

async fn read_job_manifest(root: &Root) -> Result<FoundDump> {
    let mut found = FoundDump::default();
    let mut reader = JobReader::open(root).await?;
    while let Some(part) = reader.next().await? {
        let range = part.range.unwrap_or_default();
        found.range.get_or_insert_with(|| range.clone()).end = range.end.clone();
        found.batches += 1;
        found.bytes = found.bytes.saturating_add(part.bytes);
        found.skipped += part.skipped.len() as u64;
    }
    found.finished_ms = root.modified(JOB_FILE).await?.unwrap_or_default().0;
    Ok(found)
}

pub(super) async fn dumps_in(
    root: &DumpRoot,
    settings: &Settings,
    allowed: Option<&Allowed>,
) -> Result<Vec<FoundDump>> {
    let describe = |id: String| async move {
        let read = async { read_job_manifest(&Root::open(root, &id, settings, allowed)?).await };
        let problem = match read.await {
            Ok(found) => return Ok(FoundDump { id, ..found }),
            Err(fault) if fault.is_transient() => return Err(fault),
            Err(fault) if fault.code == Code::NotFound => "it is still being written, or never finished".into(),
            Err(fault) => fault.message,
        };
        Ok(FoundDump { id, problem, ..FoundDump::default() })
    };
    let jobs = stream::iter(Root::jobs(root, settings, allowed).await?);
    let mut dumps: Vec<_> = jobs.map(describe).buffered(MANIFESTS_AT_ONCE).try_collect().await?;
    dumps.sort_by_cached_key(|dump| (dump.finished_ms, dump.id.clone()));
    Ok(dumps)
}

/// The dumps in a root, oldest first. It needs no cluster.
pub async fn find_dumps(root: &DumpRoot, settings: &Settings) -> Result<Vec<FoundDump>> {
    dumps_in(root, settings, None).await
}

/// A large file has a batch to itself, so its content is not read.
async fn entries_of(root: &Root, part: DumpPart) -> Result<Vec<DumpEntry>> {
    let mut batch = BatchReader::open(root, part, SampleCheck::Skip, Progress::default()).await?;
    let mut entries = Vec::new();
    while let Some(entry) = batch.next_entry().await? {
        if entries.len() == limits::BATCH_ITEMS {
            return Err(batch.damage("it has more names than a batch can"));
        }
        entries.push(entry);
        if batch.is_at_last_entry() {
            break;
        }
    }
    Ok(entries)
}

/// The first batch that reaches into `range`, with its entries.
pub(super) async fn first_part(root: &Root, range: &KeyRange) -> Result<TryRootResponse> {
    let mut response = TryRootResponse::default();
    let mut reader = JobReader::open(root).await?;
    while let Some(part) = reader.next().await? {
        if part.range.as_ref().is_some_and(|covered| covered.overlaps(range)) {
            match entries_of(root, part.clone()).await {
                Err(fault) if is_damage(&fault) => response.damage = fault.message,
                other => response.entries = other?,
            }
            response.parts.push(part);
            break;
        }
    }
    Ok(response)
}

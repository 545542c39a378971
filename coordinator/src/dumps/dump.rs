//! Cuts a dump's range into tasks, and hands out their batches.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    ops::Bound::Included,
};

use drover_catalog::{Collection, Content, File, Filter, ids::CollectionId};
use drover_proto::{
    Fault, Result, limits,
    v1::{dump_entry::Record, *},
};
use drover_text::Escaped;
use drover_values::Name;
use prost::Message;

use super::{
    BulkJob, BulkWork, Dumps, Part,
    tasks::{Attempt, add_task},
};
use crate::{
    base::{Base, Download},
    context::Answer,
    data::Data,
    files::{collection_kind_to_wire, to_spec, why_no_replica},
    scheduler::Kind,
};

/// Of a batch's names, parents and rules, which travel in one message.
const ENTRY_BYTES: usize = 4 << 20;
const PAGE_PARTS: usize = 1000;

fn files_between<'a>(base: &'a Base, range: &'a KeyRange) -> impl Iterator<Item = File> {
    base.catalog().files(Filter::All, Included(&range.begin)).take_while(|file| range.contains(file.name().as_bytes()))
}

/// The size of the files in a range. It reads them all, so it is for a snapshot.
pub fn bytes_between(base: &Base, range: &KeyRange) -> u64 {
    files_between(base, range).map(|file| file.size()).sum()
}

/// `range` up to the end of the shard that it begins in.
pub(super) fn within_shard(base: &Base, range: &KeyRange) -> KeyRange {
    let shard_end = base.catalog().shard_range(&range.begin).end.map(|end| end.to_wire());
    KeyRange::new(range.begin.clone(), shard_end.filter(|end| *end < range.end).unwrap_or_else(|| range.end.clone()))
}

/// How much of a range each agent has on its disks.
pub(super) fn held_by_agents(base: &Base, range: &KeyRange) -> HashMap<String, u64> {
    let mut held = HashMap::<&str, u64>::new();
    for file in files_between(base, range) {
        let readable = file.content().into_iter().flat_map(Content::replicas).filter(|replica| base.can_read(replica));
        let disks = readable.filter_map(|replica| base.locations.get(replica.location())).filter(|at| !at.is_s3());
        for agent in disks.map(|location| &*location.agent).collect::<BTreeSet<_>>() {
            *held.entry(agent).or_default() += file.size() + 1;
        }
    }
    held.into_iter().map(|(agent, bytes)| (agent.into(), bytes)).collect()
}

fn dump_entry(Data { base, rules }: &Data, name: &Name, record: Record, parents: &[CollectionId]) -> DumpEntry {
    let parents = parents.iter().filter_map(|id| base.catalog().collections().by_id(*id));
    let mut parents: Vec<_> = parents.map(|parent| parent.name().to_wire()).collect();
    parents.sort();
    let rules = rules.on(name).filter_map(|id| rules.get(id)).map(|rule| dump_entry::Rule {
        spec: Some(RuleSpec { name: Default::default(), lifetime_millis: 0, ..rule.spec(base.cx.now()) }),
        account: rule.account.clone(),
        expires_ms: rule.expires.unwrap_or_default().0,
        suspended: rule.suspended,
    });
    DumpEntry { record: Some(record), name: name.to_wire(), parents, rules: rules.collect() }
}

/// What has a name in a dump.
enum Named<'a> {
    File(Box<File>),
    Collection(&'a Collection),
}

impl Named<'_> {
    /// Its content, if that has any bytes.
    fn bytes_to_read(&self) -> Option<&Content> {
        match self {
            Self::File(file) => file.content().filter(|content| content.size() > 0),
            Self::Collection(_) => None,
        }
    }

    fn to_entry(&self, data: &Data) -> DumpEntry {
        match self {
            Self::File(file) => {
                let spec = FileSpec { name: Default::default(), stamp: 0, mounted_in: 0, ..to_spec(file) };
                dump_entry(data, file.name(), Record::File(spec), file.version().datasets())
            }
            Self::Collection(collection) => {
                let kind = collection_kind_to_wire(collection.kind());
                let record = Record::Collection(dump_entry::Collection { kind, closed: collection.is_closed() });
                dump_entry(data, collection.name(), record, collection.parents())
            }
        }
    }
}

/// The first names of a range: one more than a batch can have, if there are so many.
fn first_names<'a>(base: &'a Base, range: &KeyRange) -> BTreeMap<Name, Named<'a>> {
    let most = limits::BATCH_ITEMS + 1;
    let collections = base.catalog().collections().from(Included(&range.begin));
    let collections = collections.take_while(|collection| range.contains(collection.name().as_bytes())).take(most);
    let mut names: BTreeMap<_, _> = collections.map(|found| (found.name().clone(), Named::Collection(found))).collect();
    names.extend(files_between(base, range).take(most).map(|file| (file.name().clone(), Named::File(Box::new(file)))));
    names
}

/// Where an agent is to read a file from: its own disks first.
fn download_for(base: &Base, index: usize, file: &File, content: &Content, agent: &str, salt: u64) -> Result<Download> {
    let mut replicas = base.best_replicas(content, salt);
    if replicas.is_empty() {
        let why = why_no_replica(content);
        return Err(Fault::refused(format!(
            "{} has {why}; a dump with --skip-unreadable goes on without it",
            file.name()
        )));
    }
    let is_own = |id| base.locations.get(id).is_some_and(|location| location.agent == agent && !location.is_s3());
    replicas.sort_by_key(|replica| !is_own(replica.location()));
    Ok(base.download(index, file.origin(), content, &replicas))
}

/// The first names of a range, up to a batch's worth. Its part has only the names that are skipped.
fn read_batch(data: &Data, job: &BulkJob, range: &KeyRange, agent: &str, salt: u64) -> Result<NextBatchResponse> {
    let base = &data.base;
    // A location that has not been heard from yet is waited for.
    let is_beyond_reach =
        |content: &Content| content.complete_replicas().all(|replica| base.locations.is_offline(replica.location()));
    let mut batch = NextBatchResponse::default();
    let mut downloads = Vec::new();
    let mut content_bytes = 0;
    let mut entry_bytes = 0;
    for (position, (name, named)) in first_names(base, range).into_iter().enumerate() {
        let is_skipped = job.skip_unreadable && named.bytes_to_read().is_some_and(is_beyond_reach);
        if !is_skipped {
            content_bytes += named.bytes_to_read().map_or(0, Content::size);
        }
        let is_full = content_bytes > base.cx.settings.dump_batch.0 || entry_bytes > ENTRY_BYTES;
        if position == limits::BATCH_ITEMS || (position > 0 && is_full) {
            batch.cut_short = true;
            break;
        }
        if is_skipped {
            entry_bytes += name.as_bytes().len();
            batch.part.get_or_insert_default().skipped.push(name.to_wire());
            continue;
        }
        if let (Named::File(file), Some(content)) = (&named, named.bytes_to_read()) {
            downloads.push(download_for(base, batch.entries.len(), file, content, agent, salt)?);
        }
        let entry = named.to_entry(data);
        drover_proto::dump::check_fits(&entry)?;
        entry_bytes += entry.encoded_len();
        batch.entries.push(entry);
    }
    batch.sources = base.sources(downloads);
    Ok(batch)
}

impl Dumps {
    pub(super) fn next_to_dump(&mut self, base: &Base) -> Option<DumpPart> {
        let job = self.running().filter(|job| job.cursor < job.range.end)?;
        let range = within_shard(base, &KeyRange::new(job.cursor.clone(), job.range.end.clone()));
        self.update_job(|job| job.cursor = range.end.clone());
        Some(DumpPart { range: Some(range), ..DumpPart::default() })
    }

    /// Records the batch that an agent has written, and gives it the next. A repeat changes only the version. The
    /// written batch counts also if the next is refused.
    pub fn next_batch(
        &mut self,
        data: &mut Data,
        agent: &str,
        request: NextBatchRequest,
    ) -> Result<Answer<NextBatchResponse>> {
        let base = &mut data.base;
        let Attempt { task, job, work } = self.attempt(base, agent, request.order)?;
        let (false, Some(mut part)) = (work.load, work.part.clone()) else {
            return Err(Fault::invalid("the task has no batches"));
        };
        for suspects in request.suspects {
            let Some(location) = base.locations.find(&suspects.location).map(|location| location.id) else { continue };
            for name in &suspects.names {
                base.suspect_file(name, location);
            }
        }
        if let Some(written) =
            request.written.filter(|written| written.batch == part.batch && written.version == part.version)
        {
            self.record_batch(base, &mut part, written)?;
            base.tasks.set_retry(task, None);
        }

        let left = part.range.take().unwrap_or_default();
        let has_more = left.begin < left.end;
        let range = if has_more { within_shard(base, &left) } else { left.clone() };
        if range != left {
            // The shard has split since the task was cut.
            let rest = DumpPart { range: Some(KeyRange::new(range.end.clone(), left.end)), ..DumpPart::default() };
            add_task(base, Kind::Dump, Some(rest), &[agent.into()]);
        }
        let mut part = DumpPart { range: Some(range.clone()), version: 0, skipped: Vec::new(), ..part };
        let answer = if !has_more {
            Answer::Granted(NextBatchResponse::default())
        } else if !self.is_on() {
            Answer::Refused(Fault::refused("the dump mode is off"))
        } else {
            match read_batch(data, &job, &range, agent, task.0) {
                Ok(batch) => {
                    part.version = data.base.cx.new_id();
                    part.skipped = batch.part.as_ref().map(|read| read.skipped.clone()).unwrap_or_default();
                    Answer::Granted(NextBatchResponse { part: Some(part.clone()), ..batch })
                }
                Err(fault) => Answer::Refused(fault),
            }
        };
        data.base.tasks.set_work(task, &BulkWork { part: Some(part), ..work });
        Ok(answer)
    }

    /// Counts a written batch, and moves the task's `part` past it.
    fn record_batch(&mut self, base: &mut Base, part: &mut DumpPart, written: DumpPart) -> Result<()> {
        let left = part.range.get_or_insert_default();
        let done = written.range.clone().unwrap_or_default();
        if written.task != part.task || done.begin != left.begin || done.end <= done.begin || done.end > left.end {
            return Err(Fault::invalid("the batch is not the task's"));
        }
        // An agent of an earlier release does not pass them back.
        let skipped = std::mem::take(&mut part.skipped);
        for name in &skipped {
            self.skip(&mut base.cx, format_args!("{}: it had no copy to read, and is left out", Escaped(name)));
        }
        let is_dumped = |file: &File| skipped.binary_search(&file.name().to_wire()).is_err();
        self.update_job(|job| {
            for file in files_between(base, &done).filter(is_dumped) {
                job.files += u64::from(!file.is_directory());
                job.done_bytes += file.size();
            }
            job.batches += 1;
        });
        self.parts.insert(Part(DumpPart { skipped, ..written }));
        left.begin = done.end;
        part.batch += 1;
        Ok(())
    }

    pub fn list_parts(&self, base: &Base, agent: &str, request: ListPartsRequest) -> Result<ListPartsResponse> {
        self.attempt(base, agent, request.order)?;
        let mut response = ListPartsResponse::default();
        let mut bytes = 0;
        for Part(part) in self.parts.range(request.page_token..) {
            if response.parts.len() == PAGE_PARTS || bytes >= ENTRY_BYTES {
                response.next_page_token = part.range.clone().unwrap_or_default().begin;
                break;
            }
            bytes += part.encoded_len();
            response.parts.push(part.clone());
        }
        Ok(response)
    }
}

//! Cuts a dump's range into tasks, and hands out their batches.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    ops::Bound::Included,
};

use drover_catalog::{Content, File, Filter, Point, Table};
use drover_proto::{
    Fault, Result, limits,
    v1::{dump_entry::Record, *},
};
use drover_text::Escaped;
use drover_values::Name;
use prost::Message;

use super::{
    BulkJob, BulkWork, Dumps, Frozen, Part,
    freeze::names_at,
    tasks::{Attempt, add_task},
};
use crate::{
    base::{Base, Download},
    context::Answer,
    data::Data,
    files::{to_spec, why_no_replica},
    scheduler::Kind,
};

/// Of a batch's names, parents and rules, which travel in one message.
const ENTRY_BYTES: usize = 4 << 20;
const PAGE_PARTS: usize = 1000;

fn files_between<'a>(base: &'a Base, range: &'a KeyRange) -> impl Iterator<Item = File> {
    base.catalog().files(Filter::Live, Included(&range.begin)).take_while(|file| range.contains(file.name().as_bytes()))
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

/// The files of a range as of the dump's commit. The way past a file with no good copy is to put it again or to remove
/// it, so such a one is taken as it is now.
fn files_as_of<'a>(base: &'a Base, range: &'a KeyRange, point: Point) -> impl Iterator<Item = File> {
    let catalog = base.catalog();
    let entries = catalog.entries(Filter::All, Included(&range.begin));
    entries.take_while(|entry| range.contains(entry.name().as_bytes())).filter_map(move |entry| {
        let file = catalog.version_of(&entry, entry.version_at(point)?);
        if file.content().is_none_or(Content::has_good_replica) { Some(file) } else { catalog.file_of(entry) }
    })
}

/// What has a name in a dump.
struct Named {
    /// A file's has only its rules so far.
    entry: DumpEntry,
    file: Option<File>,
}

impl Named {
    /// Its content, if that has any bytes.
    fn bytes_to_read(&self) -> Option<&Content> {
        self.file.as_ref()?.content().filter(|content| content.size() > 0)
    }

    fn into_entry(self, base: &Base, point: Point) -> DumpEntry {
        let Some(file) = self.file else { return self.entry };
        let spec = FileSpec { name: Default::default(), stamp: 0, mounted_in: 0, ..to_spec(&file) };
        let parents = names_at(base.catalog(), file.version().datasets(), point);
        DumpEntry { record: Some(Record::File(spec)), name: file.name().to_wire(), parents, rules: self.entry.rules }
    }
}

/// The first names of a range: one more than a batch can have, if there are so many.
fn first_names(base: &Base, frozen: &Table<Frozen>, range: &KeyRange, point: Point) -> BTreeMap<Name, Named> {
    let most = limits::BATCH_ITEMS + 1;
    let in_range = frozen.range(Name::unchecked(&range.begin)..).take_while(|frozen| range.contains(&frozen.0.name));
    let mut names = BTreeMap::new();
    for Frozen(entry) in in_range.filter(|frozen| frozen.0.record.is_some()).take(most) {
        names.insert(Name::unchecked(&entry.name), Named { entry: entry.clone(), file: None });
    }
    for file in files_as_of(base, range, point).take(most) {
        let entry = frozen.get(file.name()).map(|frozen| frozen.0.clone()).unwrap_or_default();
        names.insert(file.name().clone(), Named { entry, file: Some(file) });
    }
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
fn read_batch(
    base: &Base,
    frozen: &Table<Frozen>,
    job: &BulkJob,
    range: &KeyRange,
    agent: &str,
    salt: u64,
) -> Result<NextBatchResponse> {
    let point = job.point()?;
    // A location that has not been heard from yet is waited for.
    let is_beyond_reach =
        |content: &Content| content.complete_replicas().all(|replica| base.locations.is_offline(replica.location()));
    let mut batch = NextBatchResponse::default();
    let mut downloads = Vec::new();
    let mut content_bytes = 0;
    let mut entry_bytes = 0;
    for (position, (name, named)) in first_names(base, frozen, range, point).into_iter().enumerate() {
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
        if let (Some(file), Some(content)) = (&named.file, named.bytes_to_read()) {
            downloads.push(download_for(base, batch.entries.len(), file, content, agent, salt)?);
        }
        let entry = named.into_entry(base, point);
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
            self.record_batch(base, job.point()?, &mut part, written)?;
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
            match read_batch(base, &self.frozen, &job, &range, agent, task.0) {
                Ok(batch) => {
                    part.version = base.cx.new_id();
                    part.skipped = batch.part.as_ref().map(|read| read.skipped.clone()).unwrap_or_default();
                    Answer::Granted(NextBatchResponse { part: Some(part.clone()), ..batch })
                }
                Err(fault) => Answer::Refused(fault),
            }
        };
        base.tasks.set_work(task, &BulkWork { part: Some(part), ..work });
        Ok(answer)
    }

    /// Counts a written batch, and moves the task's `part` past it.
    fn record_batch(&mut self, base: &mut Base, point: Point, part: &mut DumpPart, written: DumpPart) -> Result<()> {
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
            for file in files_as_of(base, &done, point).filter(is_dumped) {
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

//! Cuts a dump's range into tasks, and hands out their batches.

use std::{
    collections::{BTreeMap, HashMap},
    ops::Bound::{Excluded, Included, Unbounded},
};

use bytes::Bytes;
use drover_proto::{
    Fault, Name, Result, limits,
    v1::{dump_entry::Record, *},
};
use drover_text::Escaped;
use prost::Message;

use super::{BulkJob, BulkWork, Part};
use crate::{
    files::File,
    state::{State, ids::*},
    tasks::Work,
};

/// Of a batch's names, parents and rules, which travel in one message.
const ENTRY_BYTES: usize = 4 << 20;
const PAGE_PARTS: usize = 1000;

impl State {
    pub(super) fn files_between<'a>(&'a self, range: &'a KeyRange) -> impl Iterator<Item = (&'a Name, &'a File)> {
        self.catalogue.from(Included(&range.begin)).take_while(|(name, _)| name.as_bytes() < &range.end[..])
    }

    /// `range` up to the end of the shard that it begins in.
    pub(super) fn within_shard(&self, range: &KeyRange) -> KeyRange {
        let end = self.catalogue.next_shard(&range.begin).filter(|end| *end < &range.end[..]);
        KeyRange::new(range.begin.clone(), end.map_or(range.end.clone(), Bytes::copy_from_slice))
    }

    pub(super) fn next_to_dump(&mut self) -> Option<DumpPart> {
        let job = self.running_job().filter(|job| job.cursor < job.range.end)?;
        let range = self.within_shard(&KeyRange::new(job.cursor.clone(), job.range.end.clone()));
        self.edit_job(|job| job.cursor = range.end.clone());
        Some(DumpPart { range: Some(range), ..DumpPart::default() })
    }

    /// How much of a range each agent has on its disks.
    pub(super) fn held_by_agents(&self, range: &KeyRange) -> HashMap<String, u64> {
        let mut held = HashMap::<&str, u64>::new();
        for (_, file) in self.files_between(range) {
            let places = file.copies.iter().filter(|copy| copy.is_complete() && self.is_online(copy.location));
            let disks = places.filter_map(|copy| self.locations.get(&copy.location)).filter(|at| !at.is_s3());
            let mut agents: Vec<_> = disks.map(|at| &*at.agent).collect();
            agents.sort_unstable();
            agents.dedup();
            agents.into_iter().for_each(|agent| *held.entry(agent).or_default() += file.size + 1);
        }
        held.into_iter().map(|(agent, bytes)| (agent.into(), bytes)).collect()
    }

    /// Whether a batch that is being written may read copies which left the catalogue before `moment`, an id.
    pub fn is_dump_reading(&self, moment: u64) -> bool {
        let mut dumps = self.bulk_tasks().filter(|(task, work)| task.running && !work.load);
        dumps.any(|(_, work)| work.part.as_ref().is_some_and(|part| (1..moment).contains(&part.version)))
    }

    fn dump_entry(&self, name: &Name, record: Record, parents: &[CollectionId]) -> DumpEntry {
        let mut parents: Vec<_> =
            parents.iter().filter_map(|id| Some(self.collection_by_id(*id)?.name.to_wire())).collect();
        parents.sort();
        let rules = self.index.rules_on(name.as_bytes()).iter().filter_map(|id| self.rules.get(id));
        let rules = rules.filter(|rule| !rule.removed).cloned().map(|rule| dump_entry::Rule {
            spec: Some(RuleSpec {
                copies: rule.copies,
                expression: rule.expression,
                grouping: rule.grouping,
                weight: rule.weight,
                spread: rule.spread,
                prefer: rule.prefer,
                locked: rule.locked,
                ..RuleSpec::default()
            }),
            account: rule.account,
            expires_ms: rule.expires.unwrap_or_default().0,
            suspended: rule.suspended,
        });
        DumpEntry { record: Some(record), name: name.to_wire(), parents, rules: rules.collect() }
    }

    /// Whether a dump that may leave files out leaves out this one. It waits for a location that is not heard from yet.
    fn is_beyond_reach(&self, file: &File) -> bool {
        file.size > 0 && file.copies.iter().all(|copy| !copy.is_complete() || self.is_offline(copy.location))
    }

    /// The first names of a range, up to a batch's worth. Its part has only the names that are skipped.
    fn read_batch(&self, job: &BulkJob, range: &KeyRange, agent: &str, salt: u64) -> Result<NextBatchResponse> {
        let most = limits::BATCH_ITEMS + 1;
        let collections = self.collections.range::<[u8], _>((Included(&range.begin[..]), Excluded(&range.end[..])));
        let mut names: BTreeMap<_, _> =
            collections.take(most).map(|(name, collection)| (name, Err(collection))).collect();
        names.extend(self.files_between(range).take(most).map(|(name, file)| (name, Ok(file))));
        let (mut batch, mut items, mut content_bytes, mut entry_bytes) =
            (NextBatchResponse::default(), Vec::new(), 0, 0);
        for (index, (name, found)) in names.into_iter().enumerate() {
            let is_skipped = job.skip_unreadable && found.is_ok_and(|file| self.is_beyond_reach(file));
            content_bytes += if is_skipped { 0 } else { found.map_or(0, |file| file.size) };
            let full = content_bytes > self.settings.dump_batch.0 || entry_bytes > ENTRY_BYTES;
            if index == limits::BATCH_ITEMS || (index > 0 && full) {
                batch.cut_short = true;
                break;
            }
            if is_skipped {
                entry_bytes += name.as_bytes().len();
                batch.part.get_or_insert_default().skipped.push(name.to_wire());
                continue;
            }
            let entry = match found {
                Ok(file) => {
                    if file.size > 0 {
                        let mut copies = self.readable(file, salt);
                        let is_own = |id| self.locations.get(&id).is_some_and(|at| at.agent == agent && !at.is_s3());
                        copies.sort_by_key(|copy| !is_own(copy.location));
                        if copies.is_empty() {
                            return Err(Fault::refused(format!(
                                "{name} has {}; a dump with --skip-unreadable goes on without it",
                                file.why_no_copy()
                            )));
                        }
                        items.push((batch.entries.len(), name, file, copies));
                    }
                    let spec = FileSpec { name: Bytes::new(), stamp: 0, mounted_in: 0, ..file.to_spec(name) };
                    self.dump_entry(name, Record::File(spec), &file.parents)
                }
                Err(found) => {
                    let record = dump_entry::Collection { kind: found.kind, closed: found.closed };
                    self.dump_entry(name, Record::Collection(record), &found.parents)
                }
            };
            drover_proto::dump::check_fits(&entry)?;
            entry_bytes += entry.encoded_len();
            batch.entries.push(entry);
        }
        batch.sources = self.sources(items.into_iter());
        Ok(batch)
    }

    /// Records the batch that an agent has written, and gives it the next. A repeat changes only the version.
    pub fn next_batch(&mut self, agent: &str, request: NextBatchRequest) -> Result<NextBatchResponse> {
        let (id, job, work) = self.bulk_attempt(agent, request.order)?;
        let mut range = work.range();
        let mut part =
            work.part.clone().filter(|_| !work.load).ok_or_else(|| Fault::invalid("the task has no batches"))?;
        for suspect in request.suspects {
            let location = self.location(&suspect.location).map(|at| at.id);
            for (location, name) in
                suspect.names.iter().filter_map(|name| location.clone().ok().zip(Name::parse(name).ok()))
            {
                self.ask_to_verify(location, &name, true);
            }
        }
        if let Some(written) =
            request.written.filter(|written| (written.batch, written.version) == (part.batch, part.version))
        {
            let done = written
                .range
                .clone()
                .filter(|done| done.begin == range.begin && done.begin < done.end && done.end <= range.end);
            let done = done
                .filter(|_| written.task == part.task)
                .ok_or_else(|| Fault::invalid("the batch is not the task's"))?;
            // An agent of an earlier release does not pass them back.
            let skipped = std::mem::take(&mut part.skipped);
            for name in &skipped {
                self.omit(format_args!("{}: it had no copy to read, and is left out", Escaped(name)));
            }
            let is_dumped = |name: &Name| skipped.binary_search_by(|other| other[..].cmp(name.as_bytes())).is_err();
            let (files, bytes) = self
                .files_between(&done)
                .filter(|(name, _)| is_dumped(name))
                .fold((0, 0), |(files, bytes), (_, file)| (files + u64::from(!file.is_directory()), bytes + file.size));
            self.edit_job(|job| {
                (job.files, job.done_bytes, job.batches) = (job.files + files, job.done_bytes + bytes, job.batches + 1)
            });
            self.bulk_parts.insert(Part(DumpPart { skipped, ..written }));
            (range.begin, part.batch) = (done.end, part.batch + 1);
            self.tasks.edit(&id).into_iter().for_each(|task| task.trouble = None);
        }
        let inside = self.within_shard(&range);
        if range.begin < range.end && inside != range {
            // The shard has split since the task was cut.
            let rest = DumpPart { range: Some(KeyRange::new(inside.end.clone(), range.end)), ..DumpPart::default() };
            self.add_bulk_task(false, Some(rest), &[agent.into()]);
            range = inside;
        }
        let batch = (range.begin < range.end).then(|| match self.cluster.dumps_off {
            true => Err(Fault::refused("the dump mode is off")),
            false => self.read_batch(&job, &range, agent, id.0),
        });
        part.version = if matches!(batch, Some(Ok(_))) { self.new_id() } else { 0 };
        part.range = Some(range);
        part.skipped = match &batch {
            Some(Ok(NextBatchResponse { part: Some(read), .. })) => read.skipped.clone(),
            _ => Vec::new(),
        };
        if let Some(task) = self.tasks.edit(&id) {
            task.work = Some(Work::Bulk(BulkWork { part: Some(part.clone()), ..work }));
        }
        batch.map_or(Ok(NextBatchResponse::default()), |batch| Ok(NextBatchResponse { part: Some(part), ..batch? }))
    }

    pub fn list_parts(&mut self, agent: &str, request: ListPartsRequest) -> Result<ListPartsResponse> {
        self.bulk_attempt(agent, request.order)?;
        let mut rest = self.bulk_parts.range((Included(request.page_token), Unbounded));
        let mut parts = Vec::new();
        let mut bytes = 0;
        while parts.len() < PAGE_PARTS
            && bytes < ENTRY_BYTES
            && let Some((_, Part(part))) = rest.next()
        {
            bytes += part.encoded_len();
            parts.push(part.clone());
        }
        Ok(ListPartsResponse { parts, next_page_token: rest.next().map(|(key, _)| key.clone()).unwrap_or_default() })
    }

    pub fn finish_dump_task(&mut self, work: &BulkWork) -> Result<()> {
        if work.range().begin < work.range().end {
            return Err(Fault::invalid("the task's range is not all written"));
        }
        if work.part.is_none() {
            self.finish_job();
        }
        Ok(())
    }
}

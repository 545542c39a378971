//! The task that makes replicas. It is called `dedup`, because the agent links what its store holds already, and pulls
//! only the rest.
//!
//! Only as many are stored as an agent can take, so a rule on a million files adds a handful at a time.

use std::{
    collections::{HashMap, HashSet},
    time::Duration,
};

use bytes::Bytes;
use drover_catalog::{
    Amount, Budget, Content, Entry, Filter, Replica,
    ids::{LocationId, ReplicaId},
};
use drover_proto::{
    Result,
    units::Span,
    v1::{CopiesResult, CopyRef, CopyVerdict, DedupRequest, Order, copy_verdict, report_request::Outcome},
};

use crate::{
    base::Base,
    data::{Data, Ending, TaskKind, wrong_outcome},
    replicas::{BATCH_REPLICAS, ReplicaRef, take_batch},
    retry::sanitize,
    rules::Judge,
    scheduler::{Kind, Place, Request, Summary, Task, Work},
};

const SMALL_TASK: Amount = Amount { count: 256, bytes: 1 << 20 };
/// A small task that takes longer than this is held up by something, and the next does not wait for it.
const GATHERING_TIME: Span = Span(Duration::from_millis(100));

/// Make these replicas. Those that are no longer pending are left out when it is dispatched.
#[derive(Clone, PartialEq, prost::Message)]
struct DedupWork {
    #[prost(message, required, tag = "1")]
    location: LocationId,
    #[prost(uint64, repeated, tag = "2")]
    replicas: Vec<u64>,
    #[prost(uint64, tag = "3")]
    bytes: u64,
    /// For each replica, the name that its content is kept under.
    #[prost(bytes = "bytes", repeated, tag = "4")]
    origins: Vec<Bytes>,
}

/// The part of [`DedupWork`] that is quick to decode.
#[derive(prost::Message)]
struct ReplicaIds {
    #[prost(uint64, repeated, tag = "2")]
    replicas: Vec<u64>,
}

impl Work for DedupWork {
    fn summary(&self) -> Summary {
        Summary::new(Kind::Dedup, Place::Location(self.location)).of_size(self.replicas.len(), self.bytes)
    }
}

/// The replicas of a task that belong to one entry, and are still to be made.
struct Wanted {
    entry: Entry,
    replicas: HashSet<ReplicaId>,
}

impl Wanted {
    /// The replica of this content, if it is one of them.
    fn replica_of<'a>(&self, content: &'a Content) -> Option<&'a Replica> {
        content.replicas().iter().find(|replica| replica.is_pending() && self.replicas.contains(&replica.id()))
    }

    fn contents(&self) -> impl Iterator<Item = (&Content, &Replica)> {
        self.entry.contents().iter().filter_map(|content| Some((content, self.replica_of(content)?)))
    }
}

impl DedupWork {
    /// Each origin once, with its replicas.
    fn by_origin(&self) -> impl Iterator<Item = (&Bytes, HashSet<ReplicaId>)> {
        let mut ids = self.replicas.iter().copied().map(ReplicaId);
        self.origins.chunk_by(Bytes::eq).map(move |same| (&same[0], ids.by_ref().take(same.len()).collect()))
    }

    fn still_wanted<'a>(&'a self, base: &'a Base) -> impl Iterator<Item = Wanted> {
        self.by_origin()
            .filter_map(|(origin, replicas)| Some(Wanted { entry: base.catalog().entry(origin)?, replicas }))
    }
}

#[derive(Clone, Default)]
pub struct Copying;

/// Whether the replicas that come up now should wait for this task, and then go together. A task costs as much as many
/// small replicas, so a stream of small puts must not get one each.
fn is_gathering_behind(base: &Base, task: &Task) -> bool {
    let is_small = task.summary.items < SMALL_TASK.count && task.summary.bytes < SMALL_TASK.bytes;
    is_small && (task.created..task.created + GATHERING_TIME).contains(&base.cx.now())
}

/// Whether history has to leave a disk before so many more bytes can be copied there.
fn awaits_room(base: &mut Base, location: LocationId, bytes: u64) -> bool {
    let Some(free) = base.locations.health(location).and_then(|health| health.free_bytes) else { return false };
    let tasks = base.tasks.at(Place::Location(location), Kind::Dedup);
    let under_way: u64 = tasks.map(|task| task.summary.bytes.saturating_sub(base.tasks.done_bytes(task.id))).sum();
    let lacking = (under_way + bytes).saturating_sub(free);
    bytes > 0 && lacking > 0 && base.free_disk(location, lacking)
}

/// Fills a location's free slots with tasks.
fn plan_at(base: &mut Base, location: LocationId, budget: &mut Budget) {
    let Some(record) = base.locations.get(location).filter(|record| !record.is_lost()) else {
        return base.pending.forget(location);
    };
    let tasks = || base.tasks.at(Place::Location(location), Kind::Dedup);
    let free_slots = base.fleet.slots(&record.agent, Kind::Dedup.name()).saturating_sub(tasks().count());
    if free_slots == 0 || record.is_paused() || !base.locations.is_online(location) {
        return;
    }
    if tasks().next_back().is_some_and(|newest| is_gathering_behind(base, newest)) {
        return;
    }
    let mut in_tasks: HashSet<_> = tasks().filter_map(Task::work::<ReplicaIds>).flat_map(|ids| ids.replicas).collect();

    let mut added = 0;
    while added < free_slots
        && let Some(from) = base.pending.position(location)
    {
        if budget.is_spent() {
            return base.cx.notify();
        }
        let pick = |entry: &Entry| {
            let pending = entry.contents().iter().filter_map(|content| {
                let replica = content.replica_at(location).filter(|replica| replica.is_pending())?;
                Some(ReplicaRef::new(entry.name(), content, replica))
            });
            pending.filter(|replica| !in_tasks.contains(&replica.id)).collect()
        };
        // A batch may use a budget of its own, so that the last of a round is not cut short.
        let mut own_budget = Budget::of(2 * BATCH_REPLICAS);
        let batch = take_batch(base.catalog(), Filter::PendingAt(location), from, &mut own_budget, pick);
        budget.spend((2 * BATCH_REPLICAS - own_budget.left()).max(1));
        let bytes = batch.replicas.iter().map(|replica| replica.size).sum();
        if awaits_room(base, location, bytes) {
            return;
        }
        base.pending.advance(location, batch.next);
        if batch.replicas.is_empty() {
            continue;
        }
        let work = DedupWork {
            location,
            replicas: batch.replicas.iter().map(|replica| replica.id).collect(),
            bytes,
            origins: batch.replicas.into_iter().map(|replica| replica.origin).collect(),
        };
        in_tasks.extend(&work.replicas);
        base.tasks.add(&mut base.cx, &work);
        added += 1;
    }
}

impl TaskKind for Copying {
    fn plan(&mut self, data: &mut Data) {
        let mut budget = Budget::of(BATCH_REPLICAS);
        for location in data.base.pending.locations() {
            plan_at(&mut data.base, location, &mut budget);
        }
    }

    fn request(&self, base: &Base, task: &Task, order: Order) -> Option<Request> {
        let work: DedupWork = task.work()?;
        let salt = order.task ^ u64::from(task.attempt);
        let mut copies = Vec::new();
        let mut downloads = Vec::new();
        for wanted in work.still_wanted(base) {
            let origin = wanted.entry.name();
            for (content, replica) in wanted.contents() {
                downloads.push(base.download(copies.len(), origin, content, &base.best_replicas(content, salt)));
                let delta_base = base.delta_base(&wanted.entry, work.location, content.digest(), content.size());
                copies.push(CopyRef { base: delta_base, ..base.copy_ref(origin, content, replica) });
            }
        }
        if copies.is_empty() {
            return None;
        }
        let sources = base.sources(downloads);
        let compresses = base.locations.get(work.location)?.compresses();
        Some(Request::Dedup(DedupRequest {
            order: Some(order),
            location: work.location.0,
            copies,
            sources,
            compresses,
        }))
    }

    fn is_needless(&self, base: &Base, task: &Task) -> bool {
        task.work::<DedupWork>()
            .is_none_or(|work| work.still_wanted(base).all(|wanted| wanted.contents().next().is_none()))
    }

    fn finish(&mut self, data: &mut Data, task: &Task, outcome: Outcome) -> Result<Ending> {
        let work: DedupWork = task.work().ok_or_else(wrong_outcome)?;
        let result = match outcome {
            Outcome::Copies(result) => result,
            Outcome::Problem(problem) => {
                let kind = copy_verdict::Kind::Failed.into();
                let failed = |id: &u64| CopyVerdict { id: *id, kind, message: problem.message.clone() };
                CopiesResult { verdicts: work.replicas.iter().map(failed).collect(), ..CopiesResult::default() }
            }
            _ => return Err(wrong_outcome()),
        };
        note_outcome(&mut data.base, &work, &result);
        record_verdicts(data, &work, &result);
        Ok(Ending::Done)
    }
}

/// Notes how the task's location and its sources have done.
fn note_outcome(base: &mut Base, work: &DedupWork, result: &CopiesResult) {
    match result.verdicts.iter().find(|verdict| verdict.kind() == copy_verdict::Kind::Failed) {
        Some(verdict) => base.locations.note_failure(work.location, &sanitize(&verdict.message), base.cx.now()),
        None => base.locations.note_success(work.location),
    }
    if !result.verdicts.is_empty() {
        base.tasks.count_failure(Kind::Dedup);
    }
    if result.suspicions.is_empty() {
        return;
    }
    // The word of the agent that pulled is not enough to condemn a source. Its own agent is asked.
    let mut sources = HashMap::<ReplicaId, Vec<LocationId>>::new();
    for suspicion in &result.suspicions {
        sources
            .entry(ReplicaId(suspicion.id))
            .or_default()
            .extend(base.locations.find(&suspicion.location).map(|source| source.id));
    }
    for wanted in work.still_wanted(base).collect::<Vec<_>>() {
        for (content, replica) in wanted.contents() {
            for source in sources.get(&replica.id()).into_iter().flatten() {
                base.suspect(wanted.entry.name(), content, *source);
            }
        }
    }
}

/// Marks each replica as complete or failed, and has its rules follow.
fn record_verdicts(Data { base, rules }: &mut Data, work: &DedupWork, result: &CopiesResult) {
    let verdicts: HashMap<_, _> = result.verdicts.iter().map(|verdict| (verdict.id, verdict)).collect();
    let mut judge = Judge::default();
    let mut failures = HashMap::new();
    let mut bytes_made = 0;
    for (origin, replicas) in work.by_origin() {
        let Some(mut entry) = base.catalog().entry(origin) else { continue };
        let name = entry.name().clone();
        for content in entry.contents_mut() {
            let has_source = content.has_good_replica();
            let size = content.size();
            let is_wanted = |replica: &&mut Replica| replica.is_pending() && replicas.contains(&replica.id());
            let Some(replica) = content.replicas_mut().iter_mut().find(is_wanted) else { continue };
            let Some(verdict) = verdicts.get(&replica.id().0) else {
                replica.mark_complete(base.cx.now());
                bytes_made += size;
                continue;
            };
            // Only a catalogue that has gone back asks for an id that has been deleted. The judge gives it a new one.
            if verdict.kind() == copy_verdict::Kind::Cancelled {
                base.unlink_replicas(&name, content, |replica| replica.id().0 == verdict.id);
                continue;
            }
            let of_destination = verdict.kind() == copy_verdict::Kind::Failed;
            let reason = if has_source || of_destination { &*verdict.message } else { "the file has no good copy" };
            let failure = failures
                .entry((reason, of_destination))
                .or_insert_with(|| base.failures.add(&mut base.cx, reason, of_destination));
            replica.mark_failed(*failure);
            // The judge may make it pending again at once, which the catalogue would not see as a change.
            base.pending.note(work.location, &name);
        }
        judge.entry(rules, base, entry);
    }
    if bytes_made > 0 {
        base.note_arrival(work.location, bytes_made);
    }
}

//! The task that verifies replicas, and what its verdicts do to the catalogue.

use std::collections::{HashMap, HashSet};

use drover_catalog::{
    Budget, Content, Entry, Filter, Replica,
    ids::{FailureId, LocationId},
};
use drover_proto::{
    Fault, Result,
    v1::{CopyVerdict, Order, ScrubRequest, copy_verdict::Kind as Verdict, report_request::Outcome},
};
use drover_values::Name;

use super::{Scrubs, Tally};
use crate::{
    base::Base,
    data::{Data, Ending, TaskKind, wrong_outcome},
    replicas::{BATCH_REPLICAS, Depth, ReplicaRef, take_batch},
    retry::sanitize,
    rules::Judge,
    scheduler::{Kind, Place, Request, Summary, Task, Work},
};

const ARCHIVED: &str = "its bucket has archived it; restore it there and scrub the location, or have it sent again with \
                        `drover rule retry`";

#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
#[repr(i32)]
pub enum Purpose {
    /// A step of the location's scrub.
    Pass = 1,
    /// Replicas that were asked for singly.
    Check = 2,
    /// Such replicas that could not be checked last time. Other checks do not wait for it.
    Retry = 3,
}

impl Purpose {
    pub(super) fn group(self, location: LocationId) -> String {
        format!("scrub {} at {location}", self as i32)
    }

    pub fn has_task(self, base: &Base, location: LocationId) -> bool {
        base.tasks.in_group(&self.group(location)).next().is_some()
    }
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct ScrubWork {
    #[prost(message, required, tag = "1")]
    location: LocationId,
    #[prost(message, repeated, tag = "2")]
    replicas: Vec<ReplicaRef>,
    #[prost(bool, tag = "3")]
    deep: bool,
    #[prost(enumeration = "Purpose", tag = "6")]
    pub purpose: i32,
}

impl Work for ScrubWork {
    fn summary(&self) -> Summary {
        let summary = Summary::new(Kind::Scrub, Place::Location(self.location));
        summary.in_group(self.purpose().group(self.location)).of_size(self.replicas.len(), self.bytes())
    }
}

impl ScrubWork {
    fn bytes(&self) -> u64 {
        self.replicas.iter().map(|replica| replica.size).sum()
    }

    /// Keeps the same replicas from being asked for again meanwhile.
    fn mark_in_task(&self, base: &mut Base) {
        if self.purpose() != Purpose::Pass {
            base.verifications.mark_in_task(self.location, self.replicas.iter().map(ReplicaRef::replica));
        }
    }
}

/// A replica that was found bad is looked at again, in case its disk was only away.
fn is_scrubbable(replica: &Replica) -> bool {
    replica.is_complete() || (replica.is_damaged() && replica.is_failed())
}

fn scrub_item(entry: &Entry, content: &Content, location: LocationId) -> Option<ReplicaRef> {
    let replica = content.replica_at(location).filter(|replica| is_scrubbable(replica))?;
    Some(ReplicaRef::new(entry.name(), content, replica))
}

/// Adds the next task for the replicas that were asked for singly.
fn plan_check(base: &mut Base, location: LocationId, budget: &mut Budget) {
    let mut wanted = base.verifications.take(location);
    budget.spend(wanted.replicas.len());
    wanted.replicas.sort_by(|a, b| a.1.cmp(&b.1));
    let items = wanted.replicas.chunk_by(|a, b| a.1 == b.1).flat_map(|same| {
        let entry = base.catalog().entry_or_new(&same[0].1);
        let items = same.iter().filter_map(|(replica, _)| scrub_item(&entry, entry.content_of(*replica)?, location));
        items.collect::<Vec<_>>()
    });
    let deep = wanted.depth == Depth::Bytes;
    let work = ScrubWork { location, replicas: items.collect(), deep, purpose: Purpose::Check.into() };
    if work.replicas.is_empty() {
        base.cx.notify();
    } else {
        work.mark_in_task(base);
        base.tasks.add(&mut base.cx, &work);
    }
    if base.verifications.has_room_again(location) {
        base.sweeps.unpark();
    }
}

impl Scrubs {
    /// Finds again which replicas the tasks of an earlier leader are verifying.
    pub fn begin_term(&self, base: &mut Base) {
        for location in base.locations.ids() {
            base.verifications.set_scrubbed(location, self.running(location).is_some_and(|scrub| !scrub.passed));
            let tasks = base.tasks.at(Place::Location(location), Kind::Scrub);
            for work in tasks.filter_map(Task::work::<ScrubWork>).collect::<Vec<_>>() {
                work.mark_in_task(base);
            }
        }
    }

    /// Adds the next task of a running pass.
    fn plan_step(&mut self, base: &mut Base, location: LocationId, budget: &mut Budget) {
        let Some(scrub) = self.running(location) else { return };
        let pick = |entry: &Entry| {
            entry.contents().iter().filter_map(|content| scrub_item(entry, content, location)).collect()
        };
        let mut own_budget = Budget::of(2 * BATCH_REPLICAS);
        let batch =
            take_batch(base.catalog(), Filter::At(location), Name::unchecked(&scrub.from), &mut own_budget, pick);
        budget.spend(2 * BATCH_REPLICAS - own_budget.left());
        if batch.replicas.is_empty() {
            base.verifications.set_scrubbed(location, batch.next.is_some());
            self.table.update(&location, |scrub| match batch.next {
                Some(next) => scrub.from = next.as_bytes().into(),
                None => scrub.passed = true,
            });
            return;
        }
        let work = ScrubWork { location, replicas: batch.replicas, deep: scrub.deep, purpose: Purpose::Pass.into() };
        base.tasks.add(&mut base.cx, &work);
    }

    /// Counts a step of a pass, with the verdicts that were about replicas still in the catalogue.
    fn record_step(&mut self, work: &ScrubWork, bad: &[(Name, &CopyVerdict)]) {
        self.table.update(&work.location, |scrub| {
            for (name, verdict) in bad {
                count_verdict(&mut scrub.tally, name, verdict);
            }
            scrub.tally.copies += work.replicas.len() as u64;
            scrub.tally.bytes += work.bytes();
            if let Some(last) = work.replicas.last() {
                scrub.from = [&last.origin[..], b"\0"].concat();
            }
        });
    }
}

fn count_verdict(tally: &mut Tally, name: &Name, verdict: &CopyVerdict) {
    match verdict.kind() {
        Verdict::Missing => tally.missing += 1,
        Verdict::Archived => tally.archived += 1,
        Verdict::Failed => tally.unchecked += 1,
        _ => tally.corrupt += 1,
    }
    tally.note(|| format!("{name}: {}", verdict.message));
}

/// What a verdict, or the lack of one, does to a replica.
enum Effect {
    Nothing,
    Verified,
    Damaged,
    Archived,
}

fn effect_on(replica: &Replica, verdict: Option<Verdict>, work: &ScrubWork) -> Effect {
    let had_wrong_bytes = replica.is_damaged() && !replica.is_archived();
    match verdict {
        Some(Verdict::Failed) => Effect::Nothing,
        Some(Verdict::Archived) if replica.is_archived() => Effect::Nothing,
        Some(Verdict::Archived) => Effect::Archived,
        Some(_) if had_wrong_bytes => Effect::Nothing,
        Some(_) => Effect::Damaged,
        // Only its bytes can clear a replica whose bytes were wrong.
        None if had_wrong_bytes && !work.deep => Effect::Nothing,
        // A pass that rewrote every record would cost more than the reading.
        None if !replica.is_damaged() && work.purpose() == Purpose::Pass => Effect::Nothing,
        None => Effect::Verified,
    }
}

/// Marks bad replicas, which their rules then replace, and notes when the others were seen to be good. Returns the
/// verdicts on the replicas that are still in the catalogue.
fn record_verdicts<'a>(data: &mut Data, work: &ScrubWork, verdicts: &'a [CopyVerdict]) -> Vec<(Name, &'a CopyVerdict)> {
    let Data { base, rules } = data;
    let verdicts: HashMap<_, _> = verdicts.iter().map(|verdict| (verdict.id, verdict)).collect();
    let mut judge = Judge::default();
    let mut archive: Option<FailureId> = None;
    let mut bad = Vec::new();
    for items in work.replicas.chunk_by(|a, b| a.origin == b.origin) {
        let Some(mut entry) = base.catalog().entry(&items[0].origin) else { continue };
        let name = entry.name().clone();
        let ids: HashSet<_> = items.iter().map(ReplicaRef::replica).collect();
        let mut has_changed = false;
        let replicas = entry.contents_mut().iter_mut().filter_map(|content| content.replica_at_mut(work.location));
        for replica in replicas.filter(|replica| ids.contains(&replica.id()) && is_scrubbable(replica)) {
            let verdict = verdicts.get(&replica.id().0).copied();
            if let Some(verdict) = verdict {
                let is_unchecked = matches!(verdict.kind(), Verdict::Failed | Verdict::Archived);
                let finding = if is_unchecked { "unchecked copy" } else { "bad copy" };
                let location = base.locations.name_of(work.location);
                tracing::warn!(location, %name, "{finding}: {}", verdict.message);
                bad.push((name.clone(), verdict));
            }
            match effect_on(replica, verdict.map(CopyVerdict::kind), work) {
                Effect::Nothing => continue,
                Effect::Verified => replica.mark_complete(base.cx.now()),
                Effect::Damaged => replica.mark_damaged(base.cx.now()),
                Effect::Archived => {
                    let failure = archive.get_or_insert_with(|| base.failures.add(&mut base.cx, ARCHIVED, true));
                    replica.mark_archived(*failure, base.cx.now());
                }
            }
            has_changed = true;
        }
        if has_changed {
            judge.entry(rules, base, entry);
        }
    }
    bad
}

/// Adds a task for just the replicas that a check could not look at, so that whatever waits for them gets another try.
/// Returns false if there are none.
fn check_again(base: &mut Base, task: &Task, work: &ScrubWork, bad: &[(Name, &CopyVerdict)]) -> bool {
    let unchecked = bad.iter().map(|(_, verdict)| *verdict).filter(|verdict| verdict.kind() == Verdict::Failed);
    let unchecked: HashMap<_, _> = unchecked.map(|verdict| (verdict.id, verdict)).collect();
    let replicas: Vec<_> =
        work.replicas.iter().filter(|replica| unchecked.contains_key(&replica.id)).cloned().collect();
    let Some(first) = replicas.first() else { return false };
    let why = Fault::unavailable(format!("a copy cannot be checked: {}", unchecked[&first.id].message));
    let again = ScrubWork { replicas, purpose: Purpose::Retry.into(), ..work.clone() };
    again.mark_in_task(base);
    let id = base.tasks.add(&mut base.cx, &again);
    base.tasks.set_retry(id, task.retry.clone());
    base.tasks.fail(&base.cx, &mut base.locations, id, &why);
    true
}

impl TaskKind for Scrubs {
    fn plan(&mut self, data: &mut Data) {
        let base = &mut data.base;
        let mut budget = Budget::of(BATCH_REPLICAS);
        for location in base.locations.ids() {
            if !base.locations.is_online(location) {
                continue;
            }
            let wants_check = base.verifications.is_waiting_at(location) && !Purpose::Check.has_task(base, location);
            let is_passing = self.running(location).is_some_and(|scrub| !scrub.passed);
            let wants_step = is_passing && !Purpose::Pass.has_task(base, location);
            if (wants_check || wants_step) && budget.is_spent() {
                return base.cx.notify();
            }
            if wants_check {
                plan_check(base, location, &mut budget);
            }
            if wants_step {
                self.plan_step(base, location, &mut budget);
            }
        }
    }

    fn request(&self, base: &Base, task: &Task, order: Order) -> Option<Request> {
        let work: ScrubWork = task.work()?;
        Some(Request::Scrub(ScrubRequest {
            order: Some(order),
            location: work.location.0,
            copies: work.replicas.iter().map(ReplicaRef::to_wire).collect(),
            deep: work.deep,
            rate: if work.purpose() == Purpose::Pass { base.cx.settings.scrub_rate.0 } else { 0 },
        }))
    }

    fn finish(&mut self, data: &mut Data, task: &Task, outcome: Outcome) -> Result<Ending> {
        let work: ScrubWork = task.work().ok_or_else(wrong_outcome)?;
        let mut verdicts = match outcome {
            Outcome::Copies(result) => result.verdicts,
            Outcome::Problem(problem) => return Ok(Ending::Retry(problem.into())),
            _ => return Err(wrong_outcome()),
        };
        for verdict in &mut verdicts {
            verdict.message = sanitize(&verdict.message);
        }
        let bad = record_verdicts(data, &work, &verdicts);

        let base = &mut data.base;
        let mut is_checked_again = false;
        if work.purpose() == Purpose::Pass {
            self.record_step(&work, &bad);
        } else {
            base.verifications.mark_done(work.location, work.replicas.iter().map(ReplicaRef::replica));
            is_checked_again = check_again(base, task, &work, &bad);
        }
        if !is_checked_again && task.retry.is_some() {
            base.locations.note_success(work.location);
        }
        Ok(Ending::Done)
    }
}

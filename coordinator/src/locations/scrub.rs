//! Scrubs: a pass over a location's copies in name order, a task at a time, and then a look for what the catalogue
//! does not know. Also the checks of single copies that are suspected, or that a file is about to depend on.

use std::{
    collections::{BTreeSet, HashMap},
    ops::Bound::Excluded,
};

use drover_proto::{
    Fault, Name, Result,
    units::Time,
    v1::{copy_verdict::Kind, *},
};

use super::Location;
use crate::{
    accounts::Caller,
    files::{File, Replica},
    rules::Judge,
    state::{State, ids::*},
    tasks::{ScrubWork, Task, Work, take_batch},
};

const FINDINGS: usize = 100;
const ARCHIVED: &str = "its bucket has archived it; restore it there and scrub the location, or have it sent again with \
                        `drover rule retry`";

#[derive(Clone, PartialEq, prost::Message)]
pub struct Scrub {
    #[prost(message, required, tag = "1")]
    pub info: ScrubInfo,
    /// The last name that has been verified.
    #[prost(bytes = "vec", tag = "2")]
    pub after: Vec<u8>,
    /// Every copy has been verified, and the inventory is next.
    #[prost(bool, tag = "3")]
    pub passed: bool,
    #[prost(bool, tag = "4")]
    pub collect: bool,
    #[prost(bool, tag = "5")]
    pub deep: bool,
    /// The rebuild of the agent's database that was outstanding when it began.
    #[prost(uint64, tag = "6")]
    pub rebuild: u64,
}

impl Scrub {
    fn is_running(&self) -> bool {
        self.info.finished_ms == 0
    }

    fn note(&mut self, finding: String) {
        self.info.findings.extend((self.info.findings.len() < FINDINGS).then_some(finding));
    }
}

/// A copy that was found bad is looked at again, in case its disk was only away.
fn scrubbable(file: &File, location: LocationId) -> Option<&Replica> {
    file.copy_at(location).filter(|copy| copy.is_complete() || (copy.damaged && copy.state() == CopyState::Failed))
}

impl State {
    fn begin_scrub(&mut self, id: LocationId, deep: bool) {
        let info = ScrubInfo { started_ms: self.now.0, ..ScrubInfo::default() };
        let rebuild = self.health(&self.locations[&id]).map_or(0, |health| health.rebuild);
        if let Some(location) = self.locations.edit(&id) {
            location.scrub.take_if(|scrub| !scrub.is_running());
            location.scrub.get_or_insert(Scrub { info, rebuild, ..Scrub::default() }).deep |= deep;
        }
    }

    fn abandon_scrub(&mut self, id: LocationId) {
        let is_its_step =
            |task: &Task| matches!(&task.work, Some(Work::Scrub(work)) if work.of_pass && work.location == id);
        for task in self.tasks.keys_where(is_its_step) {
            self.remove_task(task);
        }
        if let Some(location) = self.locations.edit(&id) {
            location.scrub = None;
        }
    }

    fn scrub_mut(&mut self, id: LocationId) -> Option<&mut Scrub> {
        self.locations.edit(&id)?.scrub.as_mut()
    }

    pub fn start_scrub(&mut self, _: &Caller, request: StartScrubRequest) -> Result<StartScrubResponse> {
        let location = self.location(&request.name)?;
        if location.state() == LocationState::Lost {
            return Err(Fault::refused(format!("location {} is lost", location.name)));
        }
        let id = location.id;
        // One that has not read the copies, or is past them, would not tell the caller how they are now.
        if location.scrub.as_ref().is_some_and(|scrub| scrub.is_running() && (scrub.passed || !scrub.deep)) {
            self.abandon_scrub(id);
        }
        self.begin_scrub(id, true);
        if let Some(scrub) = self.scrub_mut(id) {
            scrub.collect |= request.collect_uncatalogued;
        }
        self.audit(format_args!("{} collect_uncatalogued={}", request.name, request.collect_uncatalogued));
        Ok(StartScrubResponse { location: Some(self.location_info(&self.locations[&id])) })
    }

    /// Reading a bucket costs money, so a scheduled scrub does that only if the settings say so.
    pub(super) fn scrub_if_due(&mut self, id: LocationId) {
        let location = &self.locations[&id];
        if !self.is_online(id) || location.scrub.as_ref().is_some_and(Scrub::is_running) {
            return;
        }
        let last = location.scrub.as_ref().map_or(location.created, |scrub| Time(scrub.info.finished_ms));
        let due = !self.settings.scrub_every.0.is_zero()
            && (last + self.settings.scrub_every <= self.now || self.is_in_the_future(last));
        let is_used_disk = location.scrub.is_none() && self.has_strange_servers(location);
        let matched = location.scrub.as_ref().map_or(0, |scrub| scrub.rebuild);
        let rebuilt = self.health(location).is_some_and(|health| ![0, matched].contains(&health.rebuild));
        if due || rebuilt || is_used_disk {
            self.begin_scrub(id, !location.is_s3() || self.settings.scrub_deep_buckets);
        }
    }

    /// Has one copy verified soon. A bucket checks what it stores, so only a `suspected` copy is read back from one.
    pub fn ask_to_verify(&mut self, location: LocationId, name: &Name, suspected: bool) {
        if let Some((name, file)) = self.catalogue.entry(name.as_bytes())
            && let Some(copy) = file.copy_at(location).filter(|copy| copy.is_complete())
        {
            self.live.queue.want_verified(location, copy.id, name, suspected || !self.locations[&location].is_s3());
            self.live.stirred = true;
        }
    }

    fn scrub_item(&self, name: &Name, file: &File, location: LocationId) -> Option<CopyRef> {
        Some(CopyRef { name: name.to_wire(), ..self.copy_ref(name, file, scrubbable(file, location)?) })
    }

    /// The next task for the copies that were asked for singly.
    pub fn next_verification(&mut self, location: LocationId) -> Option<Work> {
        let (names, deep) = self.live.queue.take_to_verify(location);
        let items =
            names.iter().filter_map(|name| self.scrub_item(name, self.catalogue.get(name.as_bytes())?, location));
        let copies: Vec<_> = items.collect();
        (!copies.is_empty()).then_some(Work::Scrub(ScrubWork {
            location,
            copies,
            deep,
            of_pass: false,
            is_retry: false,
        }))
    }

    /// The next task of a running pass, which has none now.
    pub fn next_scrub_step(&mut self, location: LocationId) -> Option<Work> {
        let scrub = self.locations[&location].scrub.as_ref().filter(|scrub| scrub.is_running() && !scrub.passed)?;
        let rest = self.catalogue.from(Excluded(&scrub.after));
        let copies =
            take_batch(rest.filter_map(|(name, file)| self.scrub_item(name, file, location)), |copy| copy.size);
        if copies.is_empty() {
            self.scrub_mut(location)?.passed = true;
            return None;
        }
        Some(Work::Scrub(ScrubWork { location, copies, deep: scrub.deep, of_pass: true, is_retry: false }))
    }

    /// Marks bad copies, which their rules then replace, and notes when the others were seen to be good.
    pub fn finish_scrub(&mut self, work: &ScrubWork, result: &CopiesResult) {
        let verdicts: HashMap<_, _> = result.verdicts.iter().map(|verdict| (verdict.id, verdict)).collect();
        let mut judge = Judge::default();
        let mut archive = None;
        for item in &work.copies {
            let Some((name, file)) = self.catalogue.entry(&item.name) else { continue };
            let Some(mut copy) = scrubbable(file, work.location).filter(|copy| copy.id.0 == item.id).cloned() else {
                continue;
            };
            let name = name.clone();
            let mut file = file.clone();
            let verdict = verdicts.get(&item.id);
            if let Some(verdict) = verdict {
                self.note_verdict(work, &name, verdict);
            }
            match verdict.map(|verdict| verdict.kind()) {
                Some(Kind::Failed) => continue,
                Some(Kind::Archived) if copy.archived => continue,
                Some(Kind::Archived) => {
                    let failure = *archive.get_or_insert_with(|| self.add_failure(ARCHIVED, true));
                    copy.set_state(CopyState::Failed);
                    copy = Replica { failure: Some(failure), damaged: true, archived: true, since: self.now, ..copy };
                }
                Some(_) if copy.damaged && !copy.archived => continue,
                Some(_) => {
                    copy.mark_pending();
                    copy = Replica { damaged: true, archived: false, since: self.now, ..copy };
                }
                // Only its bytes can clear a copy whose bytes were wrong.
                None if copy.damaged && !copy.archived && !work.deep => continue,
                // A pass that rewrote every record would cost more than the reading.
                None if !copy.damaged && work.of_pass => continue,
                None => copy.mark_complete(self.now),
            }
            if let Some(stored) = file.copy_mut(copy.id) {
                *stored = copy;
            }
            judge.file(self, &name, file);
        }
        if let Some(scrub) = self.pass_of(work) {
            scrub.info.copies += work.copies.len() as u64;
            scrub.info.bytes += work.copies.iter().map(|copy| copy.size).sum::<u64>();
            scrub.after = work.copies.last().map(|copy| copy.name.to_vec()).unwrap_or_default();
        }
    }

    /// The scrub that `work` is a step of.
    fn pass_of(&mut self, work: &ScrubWork) -> Option<&mut Scrub> {
        if work.of_pass { self.scrub_mut(work.location) } else { None }
    }

    fn note_verdict(&mut self, work: &ScrubWork, name: &Name, verdict: &CopyVerdict) {
        let finding =
            if matches!(verdict.kind(), Kind::Failed | Kind::Archived) { "unchecked copy" } else { "bad copy" };
        tracing::warn!(location = self.location_name(work.location), %name, "{finding}: {}", verdict.message);
        let Some(scrub) = self.pass_of(work) else { return };
        let counter = match verdict.kind() {
            Kind::Missing => &mut scrub.info.missing,
            Kind::Archived => &mut scrub.info.archived,
            Kind::Failed => &mut scrub.info.unchecked,
            _ => &mut scrub.info.corrupt,
        };
        *counter += 1;
        scrub.note(format!("{name}: {}", verdict.message));
    }

    /// The locations at which copies could not be checked, so that nobody knows whether they are good.
    pub fn unverifiable_locations(&self) -> BTreeSet<LocationId> {
        let has_unchecked = |at: &Location| at.scrub.as_ref().is_some_and(|scrub| scrub.info.unchecked > 0);
        let has_failed = |task: &&Task| task.trouble.as_ref().is_some_and(|trouble| trouble.attempts > 0);
        let scrubs = self.tasks.values().filter(|task| matches!(task.work, Some(Work::Scrub(_))));
        let failing = scrubs.filter(has_failed).filter_map(Task::location);
        failing.chain(self.locations.keys_where(has_unchecked)).collect()
    }

    /// The locations whose scrub waits for its inventory.
    pub fn awaiting_inventory(&self) -> Vec<LocationId> {
        let waits = |scrub: &Scrub| scrub.is_running() && scrub.passed;
        self.locations.keys_where(|at| at.scrub.as_ref().is_some_and(waits) && self.is_online(at.id))
    }

    /// Ends a scrub with what the location holds and the catalogue does not know.
    pub fn finish_inventory(&mut self, id: LocationId, unknown: InventoryResponse) {
        let now = self.now;
        let Some(scrub) = self.scrub_mut(id).filter(|scrub| scrub.is_running() && scrub.passed) else { return };
        let fate = if scrub.collect { "collected" } else { "kept" };
        scrub.info.finished_ms = now.0;
        scrub.info.uncatalogued = (unknown.copies.len() + unknown.strays.len()) as u64;
        for share in &unknown.other_servers {
            scrub.info.uncatalogued += share.objects;
            scrub.note(crate::check::describe_share(share));
        }
        unknown
            .copies
            .iter()
            .for_each(|copy| scrub.note(format!("copy {:x} is not in the catalogue, and is {fate}", copy.id)));
        unknown.strays.into_iter().for_each(|stray| scrub.note(stray));
        if scrub.collect {
            self.live.garbage.entry(id).or_default().extend(unknown.copies);
        }
    }
}

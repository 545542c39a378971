//! Scrubs: a pass over a location's copies in name order, a task at a time, and then a look for what the catalogue
//! does not know. Also the checks of single copies that are suspected, or that a file is about to depend on.

use std::ops::Bound::Excluded;

use drover_proto::{
    Fault, Name, Result,
    units::Time,
    v1::{copy_verdict::Kind, *},
};

use crate::{
    accounts::Caller,
    files::{File, Replica},
    rules::Judge,
    state::{State, ids::*},
    tasks::{ScrubWork, Work, take_batch},
};

const FINDINGS: usize = 100;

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

    fn scrub_mut(&mut self, id: LocationId) -> Option<&mut Scrub> {
        self.locations.edit(&id)?.scrub.as_mut()
    }

    pub fn start_scrub(&mut self, _: &Caller, request: StartScrubRequest) -> Result<StartScrubResponse> {
        let location = self.location(&request.name)?;
        if location.state() == LocationState::Lost {
            return Err(Fault::refused(format!("location {} is lost", location.name)));
        }
        let id = location.id;
        self.begin_scrub(id, true);
        if let Some(scrub) = self.scrub_mut(id) {
            scrub.collect |= request.collect_uncatalogued;
        }
        self.audit(format_args!("{} collect_uncatalogued={}", request.name, request.collect_uncatalogued));
        Ok(StartScrubResponse { location: Some(self.location_info(&self.locations[&id])) })
    }

    /// Reading a bucket costs money, so only a scrub that was asked for does that.
    pub(super) fn scrub_if_due(&mut self, id: LocationId) {
        let location = &self.locations[&id];
        if !self.is_online(id) || location.scrub.as_ref().is_some_and(Scrub::is_running) {
            return;
        }
        let last = location.scrub.as_ref().map_or(location.created, |scrub| Time(scrub.info.finished_ms));
        let due = !self.settings.scrub_every.0.is_zero() && last + self.settings.scrub_every <= self.now;
        let matched = location.scrub.as_ref().map_or(0, |scrub| scrub.rebuild);
        let rebuilt = self.health(location).is_some_and(|health| ![0, matched].contains(&health.rebuild));
        if due || rebuilt {
            self.begin_scrub(id, !location.is_s3());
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
        (!copies.is_empty()).then_some(Work::Scrub(ScrubWork { location, copies, deep, of_pass: false }))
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
        Some(Work::Scrub(ScrubWork { location, copies, deep: scrub.deep, of_pass: true }))
    }

    /// Marks bad copies, which their rules then replace, and notes when the others were seen to be good.
    pub fn finish_scrub(&mut self, work: &ScrubWork, result: &CopiesResult) {
        let mut judge = Judge::default();
        for item in &work.copies {
            let Some((name, file)) = self.catalogue.entry(&item.name) else { continue };
            let Some(copy) = scrubbable(file, work.location).filter(|copy| copy.id.0 == item.id) else { continue };
            let verdict = result.verdicts.iter().find(|verdict| verdict.id == item.id);
            // A pass that rewrote every record would cost more than the reading.
            let changes = match verdict {
                Some(_) => copy.is_complete(),
                None => {
                    if copy.damaged {
                        work.deep
                    } else {
                        !work.of_pass
                    }
                }
            };
            let (name, mut file) = (name.clone(), file.clone());
            if let Some(verdict) = verdict {
                tracing::warn!(location = self.location_name(work.location), %name, "bad copy: {}", verdict.message);
                if let Some(scrub) = Some(work.location).filter(|_| work.of_pass).and_then(|id| self.scrub_mut(id)) {
                    *(if verdict.kind() == Kind::Missing {
                        &mut scrub.info.missing
                    } else {
                        &mut scrub.info.corrupt
                    }) += 1;
                    scrub.note(format!("{name}: {}", verdict.message));
                }
            }
            if let Some(copy) = file.copy_mut(CopyId(item.id)).filter(|_| changes) {
                if verdict.is_some() {
                    copy.mark_pending();
                    (copy.damaged, copy.since) = (true, self.now);
                } else {
                    copy.mark_complete(self.now);
                }
                judge.file(self, &name, file);
            }
        }
        if let Some(scrub) = Some(work.location).filter(|_| work.of_pass).and_then(|id| self.scrub_mut(id)) {
            scrub.info.copies += work.copies.len() as u64;
            scrub.info.bytes += work.copies.iter().map(|copy| copy.size).sum::<u64>();
            scrub.after = work.copies.last().map(|copy| copy.name.to_vec()).unwrap_or_default();
        }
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

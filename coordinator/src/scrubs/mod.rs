//! Scrubs: a pass over a location's replicas in the order of their names, a task at a time, and then a look for what the
//! catalogue does not know. The same [`tasks`] verify single replicas on request.

mod tasks;

use std::collections::BTreeSet;

use drover_catalog::{StoredTable, Table, ids::LocationId, record};
use drover_proto::{
    Fault, Result,
    units::{Size, Time},
    v1::{CopyRef, InventoryResponse, ScrubInfo, ServerShare, StartScrubRequest},
};
use drover_text::count;
pub use tasks::{Purpose, ScrubWork};

use crate::{base::Base, locations::Location, retry::sanitize, scheduler::Kind};

const FINDINGS_KEPT: usize = 100;

/// What a scrub has found so far.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Tally {
    #[prost(int64, tag = "1")]
    started_ms: i64,
    /// 0 while it runs.
    #[prost(int64, tag = "2")]
    finished_ms: i64,
    #[prost(uint64, tag = "3")]
    copies: u64,
    #[prost(uint64, tag = "4")]
    bytes: u64,
    #[prost(uint64, tag = "5")]
    corrupt: u64,
    #[prost(uint64, tag = "6")]
    missing: u64,
    #[prost(uint64, tag = "7")]
    uncatalogued: u64,
    #[prost(string, repeated, tag = "8")]
    findings: Vec<String>,
    #[prost(uint64, tag = "10")]
    archived: u64,
    #[prost(uint64, tag = "11")]
    unchecked: u64,
}

impl Tally {
    fn note(&mut self, finding: impl FnOnce() -> String) {
        if self.findings.len() < FINDINGS_KEPT {
            self.findings.push(finding());
        }
    }
}

/// A location's running scrub, or else its last.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Scrub {
    #[prost(message, required, tag = "1")]
    tally: Tally,
    /// Everything before this name has been verified.
    #[prost(bytes = "vec", tag = "2")]
    pub from: Vec<u8>,
    /// Every replica has been verified, and the inventory is next.
    #[prost(bool, tag = "3")]
    passed: bool,
    /// What the catalogue does not know is to be deleted.
    #[prost(bool, tag = "4")]
    collect: bool,
    #[prost(bool, tag = "5")]
    deep: bool,
    /// The rebuild of the agent's database that was outstanding when it began.
    #[prost(uint64, tag = "6")]
    rebuild: u64,
    #[prost(message, required, tag = "7")]
    pub location: LocationId,
    /// The location's `unconfirmed_since` when it began.
    #[prost(message, optional, tag = "8")]
    confirms: Option<Time>,
    /// For one that only confirms, the time from which the next scheduled scrub is counted.
    #[prost(message, optional, tag = "9")]
    last_scheduled: Option<Time>,
}

record!(Scrub, "scrubs/", location: LocationId);

impl Scrub {
    fn is_running(&self) -> bool {
        self.tally.finished_ms == 0
    }

    fn awaits_inventory(&self) -> bool {
        self.is_running() && self.passed
    }

    fn info(&self) -> ScrubInfo {
        let Tally {
            started_ms,
            finished_ms,
            copies,
            bytes,
            corrupt,
            missing,
            uncatalogued,
            findings,
            archived,
            unchecked,
        } = self.tally.clone();
        let deep = self.deep;
        ScrubInfo {
            started_ms,
            finished_ms,
            copies,
            bytes,
            corrupt,
            missing,
            uncatalogued,
            findings,
            deep,
            archived,
            unchecked,
        }
    }
}

pub fn describe_share(share: &ServerShare) -> String {
    format!(
        "it holds {} of {} for another cluster, or for a location that is gone (server {}); this cluster never deletes \
         them",
        count(share.objects, "object"),
        Size(share.bytes),
        sanitize(&share.guid)
    )
}

#[derive(Clone, Default)]
pub struct Scrubs {
    table: Table<Scrub>,
}

impl Scrubs {
    pub fn table(&mut self) -> &mut dyn StoredTable {
        &mut self.table
    }

    pub fn info(&self, location: LocationId) -> Option<ScrubInfo> {
        self.table.get(&location).map(Scrub::info)
    }

    fn running(&self, location: LocationId) -> Option<&Scrub> {
        self.table.get(&location).filter(|scrub| scrub.is_running())
    }

    fn begin(&mut self, base: &mut Base, location: LocationId, deep: bool) {
        base.verifications.set_scrubbed(location, true);
        let tally = Tally { started_ms: base.cx.now().0, ..Tally::default() };
        let rebuild = base.locations.health(location).map_or(0, |health| health.rebuild);
        let confirms = base.locations.get(location).and_then(|location| location.unconfirmed_since);
        self.table.insert(Scrub { location, tally, rebuild, deep, confirms, ..Scrub::default() });
    }

    /// The time from which a location's next scheduled scrub is counted.
    fn last_time(&self, location: &Location) -> Time {
        let last = self.table.get(&location.id);
        last.map_or(location.created, |scrub| scrub.last_scheduled.unwrap_or(Time(scrub.tally.finished_ms)))
    }

    /// Has every replica at an unconfirmed location looked for, which is far quicker than reading them.
    fn confirm(&mut self, base: &mut Base, location: &Location) {
        let id = location.id;
        match self.table.get(&id).filter(|scrub| scrub.confirms == location.unconfirmed_since) {
            Some(scrub) if scrub.passed => {
                base.locations.set_unconfirmed(id, None);
                base.sweeps.unpark();
            }
            Some(_) => {}
            None => {
                let last_time = self.last_time(location);
                self.forget(base, id);
                self.begin(base, id, false);
                self.table.update(&id, |scrub| {
                    // A rebuilt database still gets a scrub of its own.
                    scrub.rebuild = 0;
                    scrub.last_scheduled = Some(last_time);
                });
            }
        }
    }

    /// Ends a location's scrub, and forgets its last.
    pub fn forget(&mut self, base: &mut Base, location: LocationId) {
        base.tasks.remove_group(&Purpose::Pass.group(location));
        self.table.remove(&location);
    }

    pub fn start(&mut self, base: &mut Base, request: &StartScrubRequest) -> Result<LocationId> {
        let location = base.locations.named(&request.name)?;
        if location.is_lost() {
            return Err(Fault::refused(format!("location {} is lost", location.name)));
        }
        let id = location.id;
        // One that has not read the replicas, or is past them, would not tell the caller how they are now.
        if self.running(id).is_none_or(|scrub| scrub.passed || !scrub.deep) {
            self.forget(base, id);
            self.begin(base, id, true);
        }
        self.table.update(&id, |scrub| scrub.collect |= request.collect_uncatalogued);
        base.cx.audit(format_args!("{} collect_uncatalogued={}", request.name, request.collect_uncatalogued));
        Ok(id)
    }

    /// Reading a bucket costs money, so a scheduled scrub does that only if the settings say so.
    pub fn start_if_due(&mut self, base: &mut Base, id: LocationId) {
        let Some(location) = base.locations.get(id).filter(|location| base.locations.is_online(location.id)) else {
            return;
        };
        if location.unconfirmed_since.is_some() {
            return self.confirm(base, &location.clone());
        }
        if self.running(id).is_some() {
            return;
        }
        if base.verifications.needs_scrub(id) {
            return self.begin(base, id, true);
        }
        let settings = &base.cx.settings;
        let last = self.table.get(&id);
        let last_time = self.last_time(location);
        let is_due = !settings.scrub_every.0.is_zero()
            && (last_time + settings.scrub_every <= base.cx.now() || base.cx.clock.is_in_the_future(last_time));
        let is_used_disk = last.is_none() && base.locations.has_strange_servers(id);
        let rebuild = base.locations.health(id).map_or(0, |health| health.rebuild);
        let is_rebuilt = rebuild != 0 && last.is_none_or(|scrub| scrub.rebuild != rebuild);
        if is_due || is_used_disk || is_rebuilt {
            let deep = !location.is_s3() || settings.scrub_deep_buckets;
            self.begin(base, id, deep);
        }
    }

    /// The locations at which replicas could not be checked, so that nobody knows whether they are good.
    pub fn unverifiable_locations(&self, base: &Base) -> BTreeSet<LocationId> {
        let failing = base.tasks.all().iter().filter(|task| task.kind() == Kind::Scrub && task.has_failed());
        let with_unchecked = self.table.keys_where(|scrub| scrub.tally.unchecked > 0);
        failing.filter_map(|task| task.location()).chain(with_unchecked).collect()
    }

    /// The locations whose scrub waits for its inventory.
    pub fn awaiting_inventory(&self, base: &Base) -> Vec<LocationId> {
        self.table.keys_where(|scrub| scrub.awaits_inventory() && base.locations.is_online(scrub.location))
    }

    /// The rebuild since which every replica at a location has been verified, or 0.
    pub fn matched_rebuild(&self, location: LocationId) -> u64 {
        self.table.get(&location).filter(|scrub| scrub.passed).map_or(0, |scrub| scrub.rebuild)
    }

    /// Queues the deletion of replicas that the catalogue does not know, if the scrub was told to.
    pub fn collect_unknown(&self, base: &mut Base, location: LocationId, unknown: &[CopyRef]) {
        if self.table.get(&location).is_some_and(|scrub| scrub.awaits_inventory() && scrub.collect) {
            for copy in unknown {
                base.garbage.add(location, copy.clone().into());
            }
        }
    }

    /// Ends a scrub with what the location holds and the catalogue does not know.
    pub fn finish_inventory(&mut self, now: Time, location: LocationId, unknown: &InventoryResponse) {
        if !self.table.get(&location).is_some_and(Scrub::awaits_inventory) {
            return;
        }
        self.table.update(&location, |Scrub { tally, collect, .. }| {
            let fate = if *collect { "collected" } else { "kept" };
            tally.finished_ms = now.0;
            tally.uncatalogued = (unknown.copies.len() + unknown.strays.len()) as u64;
            for share in &unknown.other_servers {
                tally.uncatalogued += share.objects;
                tally.note(|| describe_share(share));
            }
            for copy in unknown.copies.iter().take(FINDINGS_KEPT) {
                tally.note(|| format!("copy {:x} is not in the catalogue, and is {fate}", copy.id));
            }
            for stray in unknown.strays.iter().take(FINDINGS_KEPT) {
                tally.note(|| stray.clone());
            }
        });
    }
}

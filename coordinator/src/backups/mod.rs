//! What the leader knows of the catalogue's backups: the [`targets`] that get them, and how far each one is. Only the
//! operator's expression is stored.
//!
//! Every term begins with an examination of each location, since the metadata may have gone back to an earlier state.

mod targets;

use std::{sync::Arc, time::Duration};

use drover_catalog::{
    StoredTable, Table,
    ids::{CommitNumber, LocationId},
    record,
};
use drover_proto::{
    units::{Span, Time},
    v1::{BackupCopy, BackupInfo, Trouble},
};
use imbl::OrdMap;

use crate::{
    context::Context,
    lineage::Ancestry,
    locations::Locations,
    retry::{sanitize, trouble},
};

/// A change counts as backed up once it is at so many locations.
const WANTED_COPIES: usize = 2;
/// A location that is online and cannot be examined is waited for so many tries, which are a second apart.
const SEARCH_TRIES: u32 = 30;
/// A backup that lacks changes of this age is late.
pub const LATE: Span = Span(Duration::from_secs(60));

#[derive(Clone, PartialEq, prost::Message)]
struct Setting {
    /// Empty lets the leader choose.
    #[prost(string, tag = "1")]
    expression: String,
}

record!(Setting, "backup");

/// A backup with changes that the state lacks, and cannot take over because it has changes of its own.
pub struct Diverged {
    pub generation: String,
    /// `None` if its end is damaged, so that it may or may not have such changes.
    pub time: Option<Time>,
    pub ancestry: Ancestry,
}

/// What a location has been found to hold.
#[derive(Clone, Default)]
pub struct Found {
    /// It has files that are not part of a diverged backup.
    pub has_files: bool,
    /// Its best backup has every change before this time.
    pub as_of: Option<Time>,
    pub diverged: Vec<Arc<Diverged>>,
}

#[derive(Clone, Default)]
struct Holding {
    /// `None` until it has been examined in this term.
    found: Option<Found>,
    /// The last commit that this leader has written there.
    written: Option<CommitNumber>,
    trouble: Option<Arc<Trouble>>,
}

#[derive(Clone, Default)]
pub struct Backups {
    setting: Table<Setting>,
    targets: Arc<[LocationId]>,
    holdings: OrdMap<LocationId, Holding>,
    possible: usize,
}

impl Backups {
    pub fn table(&mut self) -> &mut dyn StoredTable {
        &mut self.setting
    }

    pub fn expression(&self) -> &str {
        self.setting.get(&()).map_or("", |setting| &setting.expression)
    }

    pub fn set_expression(&mut self, expression: String) {
        self.setting.insert(Setting { expression });
    }

    pub fn targets(&self) -> &[LocationId] {
        &self.targets
    }

    pub fn found(&self, id: LocationId) -> Option<&Found> {
        self.holdings.get(&id)?.found.as_ref()
    }

    pub fn trouble(&self, id: LocationId) -> Option<&Trouble> {
        self.holdings.get(&id)?.trouble.as_deref()
    }

    pub fn note_examined(&mut self, cx: &mut Context, id: LocationId, found: Found) {
        self.holdings.insert(id, Holding { found: Some(found), ..Holding::default() });
        cx.notify();
    }

    /// The location has every commit up to `commit`, which are all from before `as_of`.
    pub fn note_written(&mut self, cx: &mut Context, id: LocationId, commit: CommitNumber, as_of: Time) {
        let Some(Holding { found: Some(found), written, trouble }) = self.holdings.get_mut(&id) else { return };
        if written.replace(commit) != Some(commit) {
            cx.notify();
        }
        found.has_files = true;
        found.as_of = Some(as_of);
        *trouble = None;
    }

    /// The location has no backup any more. What is left of one `has_files`.
    pub fn note_gone(&mut self, id: LocationId, has_files: bool) {
        if let Some(Holding { found: Some(found), written, .. }) = self.holdings.get_mut(&id) {
            found.has_files = has_files;
            found.as_of = None;
            *written = None;
        }
    }

    pub fn note_trouble(&mut self, cx: &mut Context, id: LocationId, reason: &str) {
        let holding = self.holdings.entry(id).or_default();
        let since_ms = holding.trouble.as_ref().map_or(cx.now().0, |earlier| earlier.since_ms);
        let attempts = holding.trouble.as_ref().map_or(0, |earlier| earlier.attempts) + 1;
        holding.trouble = Some(Arc::new(Trouble { since_ms, attempts, ..trouble(sanitize(reason)) }));
        cx.notify();
    }

    /// For a location that is gone, or whose disk has moved.
    pub fn forget(&mut self, id: LocationId) {
        self.holdings.remove(&id);
    }

    pub fn diverged(&self) -> impl Iterator<Item = (LocationId, &Arc<Diverged>)> {
        let found = self.holdings.iter().filter_map(|(id, holding)| Some((*id, holding.found.as_ref()?)));
        found.flat_map(|(id, found)| found.diverged.iter().map(move |diverged| (id, diverged)))
    }

    /// Lets the diverged backups at a location be deleted like any old one.
    pub fn give_up_diverged(&mut self, id: LocationId) {
        if let Some(Holding { found: Some(found), .. }) = self.holdings.get_mut(&id) {
            found.diverged.clear();
            found.has_files = true;
        }
    }

    /// The locations that may hold a backup of which the leader does not know.
    pub fn unexamined<'a>(&'a self, locations: &'a Locations) -> impl Iterator<Item = LocationId> {
        let in_use = locations.iter().filter(|location| !location.is_lost());
        in_use.map(|location| location.id).filter(|id| self.found(*id).is_none())
    }

    /// Whether one of those is about to be examined.
    pub fn is_searching(&self, locations: &Locations) -> bool {
        let is_given_up = |id: LocationId| self.trouble(id).is_some_and(|trouble| trouble.attempts >= SEARCH_TRIES);
        self.unexamined(locations).any(|id| !locations.is_offline(id) && !is_given_up(id))
    }

    /// Whether the targets are well, and have all that the backup at another location has.
    pub fn can_do_without(&self, locations: &Locations, other: LocationId) -> bool {
        let commit = self.holdings.get(&other).and_then(|holding| holding.written).unwrap_or_default();
        let is_well = |id: &LocationId| locations.is_online(*id) && self.trouble(*id).is_none();
        self.targets.iter().all(is_well) && self.copies_of(commit) >= self.targets.len().max(1)
    }

    /// How many backups there would be if no location were offline, paused or outdated.
    pub fn possible(&self) -> usize {
        self.possible
    }

    /// How many locations must have a change. Unless the operator has chosen them, one that is away is not waited for.
    pub fn wanted(&self, locations: &Locations) -> usize {
        if self.expression().is_empty() {
            self.targets.iter().filter(|id| !locations.is_offline(**id)).count().min(WANTED_COPIES)
        } else {
            self.targets.len().clamp(1, WANTED_COPIES)
        }
    }

    /// How many of the targets have a commit.
    pub fn copies_of(&self, commit: CommitNumber) -> usize {
        let has_it = |id: &&LocationId| self.holdings.get(*id).is_some_and(|holding| holding.written >= Some(commit));
        self.targets.iter().filter(has_it).count()
    }

    /// Why a target that lacks a commit does not get it, if that is known.
    pub fn obstacle(&self, locations: &Locations, commit: CommitNumber) -> Option<Trouble> {
        if self.targets.is_empty() {
            return Some(trouble(match self.expression() {
                "" => "no location is active and has an agent of this release".into(),
                expression => format!("no active location matches {}", drover_text::quoted(expression)),
            }));
        }
        let lacks_it = |id: &&LocationId| self.holdings.get(*id).is_none_or(|holding| holding.written < Some(commit));
        self.targets.iter().filter(lacks_it).find_map(|id| {
            let own = locations.offline_trouble(*id).or_else(|| self.trouble(*id).cloned())?;
            Some(Trouble { reason: format!("location {}: {}", locations.name_of(*id), own.reason), ..own })
        })
    }

    fn age(&self, id: LocationId, last_commit: CommitNumber, now: Time) -> Option<Span> {
        let holding = self.holdings.get(&id)?;
        let as_of = holding.found.as_ref()?.as_of?;
        Some(if holding.written >= Some(last_commit) { Span::default() } else { now.since(as_of) })
    }

    pub fn info(&self, locations: &Locations, last_commit: CommitNumber, now: Time) -> BackupInfo {
        let mut copies = Vec::new();
        for location in locations.by_name() {
            let chosen = self.targets.contains(&location.id);
            let age_millis = self.age(location.id, last_commit, now).map(Span::millis);
            if chosen || age_millis.is_some() {
                let trouble = locations.offline_trouble(location.id).or_else(|| self.trouble(location.id).cloned());
                copies.push(BackupCopy { location: location.name.clone(), chosen, age_millis, trouble });
            }
        }
        let wanted = self.wanted(locations);
        let mut ages: Vec<_> = copies.iter().filter_map(|copy| copy.age_millis).collect();
        ages.sort_unstable();
        let age_millis = ages.get(wanted.saturating_sub(1)).copied();
        BackupInfo { expression: self.expression().into(), copies, wanted: wanted as u32, age_millis }
    }
}

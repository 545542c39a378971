//! Locations: their records, their room, the requests that change them, and their scrubs.

mod admin;
mod scrub;

use std::collections::BTreeMap;

use drover_proto::{Fault, Name, Result, bucket::BucketUrl, limits, units::Time, v1::*};
use drover_text::{quoted, suggestion};
pub use scrub::Scrub;

use crate::{
    accounts::Caller,
    page,
    rules::expression::{Expression, is_word_char},
    state::{State, ids::*, index::Counts, table::record},
};

#[derive(Clone, PartialEq, prost::Message)]
pub struct Location {
    #[prost(message, required, tag = "1")]
    pub id: LocationId,
    #[prost(string, tag = "2")]
    pub name: String,
    #[prost(string, tag = "3")]
    pub agent: String,
    #[prost(message, required, tag = "4")]
    pub backend: Backend,
    #[prost(btree_map = "string, string", tag = "5")]
    pub attributes: BTreeMap<String, String>,
    #[prost(uint64, tag = "6")]
    pub capacity: u64,
    #[prost(bool, tag = "7")]
    pub transient: bool,
    #[prost(uint32, optional, tag = "8")]
    pub cost: Option<u32>,
    #[prost(uint64, tag = "9")]
    pub high_mark: u64,
    #[prost(uint64, tag = "10")]
    pub low_mark: u64,
    /// It has passed its high mark, and not yet fallen below its low mark.
    #[prost(bool, tag = "11")]
    pub full: bool,
    #[prost(enumeration = "LocationState", tag = "12")]
    pub state: i32,
    /// Its server GUID in the store. It is kept here so that an agent that lost everything still knows its holders.
    #[prost(bytes = "vec", tag = "13")]
    pub guid: Vec<u8>,
    #[prost(string, tag = "14")]
    pub store_id: String,
    #[prost(message, required, tag = "15")]
    pub created: Time,
    #[prost(message, optional, tag = "16")]
    pub scrub: Option<Scrub>,
    #[prost(message, required, tag = "17")]
    pub drain_began: Time,
}
record!(Location, "locations/", id: LocationId);

/// A transient location refuses puts above the high mark, until its use is below the low one.
#[derive(Clone, Copy, Default)]
pub struct Marks {
    pub high: u64,
    pub low: u64,
}

/// What limits a location, less what uploads have reserved.
#[derive(Clone, Copy)]
pub struct Room {
    capacity: u64,
    free: u64,
}

impl Room {
    /// Copies that are still to come count against the disk's free space too.
    pub fn left(self, load: Counts) -> u64 {
        self.capacity.saturating_sub(load.bytes).min(self.free.saturating_sub(load.bytes - load.completed_bytes))
    }
}

pub fn check_attribute_key(key: &str) -> Result<()> {
    limits::at_most("bytes in an attribute's key", key.len(), limits::TEXT_BYTES)?;
    if key.is_empty() || !key.chars().all(is_word_char) {
        return Err(Fault::invalid(format!("{} is not an attribute key: use letters, digits and . _ -", quoted(key))));
    }
    Ok(())
}

impl Location {
    fn bucket(&self) -> Option<&S3Backend> {
        match &self.backend.kind {
            Some(backend::Kind::S3(bucket)) => Some(bucket),
            _ => None,
        }
    }

    /// Where a disk location's store is.
    pub fn directory(&self) -> Option<Volume> {
        let Some(backend::Kind::Disk(disk)) = &self.backend.kind else { return None };
        Some(Volume {
            agent: self.agent.clone(),
            driver: Driver::Dir.into(),
            path: disk.path.trim_end_matches('/').into(),
        })
    }

    pub fn is_s3(&self) -> bool {
        self.bucket().is_some()
    }

    pub fn read_cost(&self) -> u32 {
        self.cost.unwrap_or(if self.is_s3() { 100 } else { 0 })
    }

    pub fn url_of(&self, name: &Name, copy: CopyId) -> Option<String> {
        let url: BucketUrl = self.bucket()?.url.parse().ok()?;
        Some(format!("s3://{}/{}", url.bucket, drover_layout::bucket::key(&url, &self.guid, name.as_ref(), copy.0)))
    }

    /// The marks of a transient location. `disk_bytes` is what its disk has for it, or 0 if that is not known.
    fn marks(&self, disk_bytes: u64) -> Option<Marks> {
        let share = |bytes: u64, parts: u128, of: u128| (u128::from(bytes) * parts / of) as u64;
        let room = if self.capacity > 0 { self.capacity } else { disk_bytes };
        let high = if self.high_mark > 0 { self.high_mark } else { share(room, 9, 10) };
        let low = if self.low_mark > 0 { self.low_mark } else { share(high, 7, 9) };
        (self.transient && high > 0).then_some(Marks { high, low })
    }

    pub fn check_accepts_puts(&self) -> Result<()> {
        let state = match self.state() {
            LocationState::Paused => "paused",
            LocationState::Draining => "being drained",
            LocationState::Lost => "lost",
            _ => return Ok(()),
        };
        Err(Fault::refused(format!("location {} is {state}, and takes no puts", self.name)))
    }

    pub fn config(&self) -> LocationConfig {
        LocationConfig {
            id: self.id.0,
            name: self.name.clone(),
            backend: Some(self.backend.clone()),
            guid: self.guid.clone().into(),
        }
    }
}

impl State {
    pub fn location(&self, name: &str) -> Result<&Location> {
        self.locations.values().find(|location| location.name == name).ok_or_else(|| {
            let near = suggestion(name, self.locations.values().map(|location| &*location.name));
            Fault::not_found(format!("there is no location {}{near}", quoted(name)))
        })
    }

    /// No location for an empty name.
    pub fn optional_location(&self, name: &str) -> Result<Option<LocationId>> {
        if name.is_empty() { Ok(None) } else { Ok(Some(self.location(name)?.id)) }
    }

    pub fn location_name(&self, id: LocationId) -> &str {
        self.locations.get(&id).map_or("(removed)", |location| &location.name)
    }

    /// Whether the agent needs a file's name to find its copy.
    pub fn needs_names(&self, id: LocationId) -> bool {
        self.locations.get(&id).is_some_and(Location::is_s3)
    }

    pub fn is_draining(&self, id: LocationId) -> bool {
        self.locations.get(&id).is_some_and(|location| location.state() == LocationState::Draining)
    }

    pub fn is_transient(&self, id: LocationId) -> bool {
        self.locations.get(&id).is_some_and(|location| location.transient)
    }

    fn reserved(&self, id: LocationId) -> u64 {
        self.uploads.values().filter(|upload| upload.location == id).map(|upload| upload.bytes).sum()
    }

    /// What a location holds or has promised to, including what is yet to be deleted.
    pub fn occupied(&self, id: LocationId) -> u64 {
        self.index.load(id).bytes + self.reserved(id) + self.live.queue.garbage(id).bytes
    }

    pub fn room(&self, location: &Location) -> Room {
        let less_reserved =
            |limit: Option<u64>| limit.map_or(u64::MAX, |limit| limit.saturating_sub(self.reserved(location.id)));
        Room {
            capacity: less_reserved(Some(location.capacity).filter(|capacity| *capacity > 0)),
            free: less_reserved(self.health(location).and_then(|health| health.free_bytes)),
        }
    }

    pub fn marks(&self, location: &Location) -> Option<Marks> {
        let disk_bytes = self.health(location).and_then(|health| Some(health.free_bytes? + health.stored_bytes));
        location.marks(disk_bytes.unwrap_or(0))
    }

    /// Whether a server GUID, in hex, is that of a location in use.
    pub fn is_own_server(&self, guid: &str) -> bool {
        let guid = hex::decode(guid).unwrap_or_default();
        self.locations.values().any(|at| at.guid == guid && at.state() != LocationState::Lost)
    }

    /// Whether its store has been used by another cluster, or by a location that is gone.
    pub fn has_strange_servers(&self, location: &Location) -> bool {
        self.health(location).is_some_and(|health| !health.other_servers.iter().all(|guid| self.is_own_server(guid)))
    }

    /// Lets a full transient location take puts again once it is below its low mark.
    pub fn reopen_if_drained(&mut self, id: LocationId) {
        let location = &self.locations[&id];
        if location.full
            && self.marks(location).is_none_or(|marks| self.occupied(id) < marks.low.max(1))
            && let Some(location) = self.locations.edit(&id)
        {
            location.full = false;
        }
    }

    /// What keeps copies from reaching a location.
    pub fn obstacle(&self, id: LocationId) -> Option<Trouble> {
        let paused = self.locations.get(&id)?.state() == LocationState::Paused;
        let paused = paused.then(|| Trouble { reason: "it is paused".into(), ..Trouble::default() });
        self.offline_trouble(id).or(paused).or_else(|| self.last_failure(id).cloned())
    }

    /// What keeps a location that is being drained from becoming empty.
    fn drain_trouble(&self, id: LocationId) -> Option<Trouble> {
        let load = self.index.load(id);
        if !self.is_draining(id) || load.total() == 0 || self.is_reviewing_location(id) {
            return None;
        }
        let mut holding = self
            .index
            .tallies
            .iter()
            .filter(|(_, tally)| tally.locks.contains_key(&id))
            .map(|(rule, _)| &self.rules[rule]);
        if let Some(rule) =
            holding.find(|rule| matches!(self.rule_state(rule), RuleState::Stuck | RuleState::Suspended))
        {
            let trouble = self
                .rule_info(rule)
                .trouble
                .unwrap_or(Trouble { reason: "it is suspended".into(), ..Trouble::default() });
            return Some(Trouble {
                reason: format!("rule {} cannot move its copies: {}", rule.id, trouble.reason),
                ..trouble
            });
        }
        // Work at a location that is away or paused is no sign that the drain is getting anywhere.
        let is_working = |at: &Location| {
            self.obstacle(at.id).is_none()
                && (self.index.load(at.id).pending > 0 || self.live.queue.is_verifying_at(at.id))
        };
        let idle = !self.locations.values().any(is_working) && !self.live.sweeper.has_work(self.now);
        let reason = format!("{} of its copies have no other location that answers and has room", load.total());
        idle.then(|| Trouble { reason, ..Trouble::default() })
    }

    pub fn location_info(&self, location: &Location) -> LocationInfo {
        let (id, health) = (location.id, self.health(location));
        let Location { name, agent, backend, attributes, transient, .. } = location.clone();
        let Marks { high: high_mark_bytes, low: low_mark_bytes } = self.marks(location).unwrap_or_default();
        let (backend, capacity_bytes, read_cost) = (Some(backend), location.capacity, Some(location.read_cost()));
        let spec = LocationSpec {
            name,
            agent,
            backend,
            attributes,
            capacity_bytes,
            transient,
            read_cost,
            high_mark_bytes,
            low_mark_bytes,
        };
        let load = self.index.load(id);
        let oldest = self
            .index
            .loads
            .get(&id)
            .and_then(|load| self.catalogue.get(load.pending.values().next()?.as_bytes())?.copy_at(id));
        LocationInfo {
            spec: Some(spec),
            state: location.state,
            online: self.is_online(id),
            trouble: self.drain_trouble(id).or_else(|| self.obstacle(id)),
            used_bytes: load.completed_bytes,
            copies: load.completed,
            stored_bytes: if location.is_s3() {
                load.completed_bytes
            } else {
                health.map_or(0, |health| health.stored_bytes)
            },
            free_bytes: health.and_then(|health| health.free_bytes),
            pending_copies: load.pending,
            pending_bytes: load.bytes - load.completed_bytes,
            oldest_pending_ms: oldest.map_or(0, |copy| copy.since.0),
            failed_copies: load.failed,
            garbage_copies: self.live.queue.garbage(id).copies,
            full: location.full,
            scrub: location.scrub.as_ref().map(|scrub| ScrubInfo { deep: scrub.deep, ..scrub.info.clone() }),
            warnings: health.map(|health| health.warnings.clone()).unwrap_or_default(),
        }
    }

    pub fn get_location(&mut self, _: &Caller, request: GetLocationRequest) -> Result<GetLocationResponse> {
        Ok(GetLocationResponse { location: Some(self.location_info(self.location(&request.name)?)) })
    }

    pub fn list_locations(&mut self, _: &Caller, request: ListLocationsRequest) -> Result<ListLocationsResponse> {
        let text = if request.expression.is_empty() { "*" } else { &request.expression };
        let expression: Expression = text.parse()?;
        let matching = self.locations.values().filter(|at| expression.matches(&at.name, &at.attributes));
        let by_name: BTreeMap<_, _> = matching.map(|location| (location.name.clone(), location)).collect();
        let (locations, next_page_token) =
            page::of_table(&by_name, request.page_size, &request.page_token, |at| Some(self.location_info(at)))?;
        Ok(ListLocationsResponse { locations, next_page_token, warnings: self.expression_warnings(text) })
    }
}

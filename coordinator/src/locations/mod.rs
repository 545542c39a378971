//! The places that hold replicas: each one's record, its [`presence`], and the [`expression`]s that choose among them.

pub mod expression;
mod location;
mod presence;

use std::time::Duration;

use drover_catalog::{StoredTable, Table, ids::LocationId};
use drover_proto::{Fault, Result, units::Time};
use drover_text::{quoted, suggestion};
use expression::Expression;
use imbl::OrdMap;
pub use location::{Backend, Location, Marks, check_attribute_key};
use presence::Presence;

const WARNINGS_SHOWN: usize = 10;

#[derive(Clone, Default)]
pub struct Locations {
    table: Table<Location>,
    presence: OrdMap<LocationId, Presence>,
    /// The leader's uptime when most agents were last silent together. That is a fault of the network, so no host's
    /// absence counts while it lasts.
    last_blackout: Duration,
}

impl Locations {
    pub fn table(&mut self) -> &mut dyn StoredTable {
        &mut self.table
    }

    /// In the order of their ids.
    pub fn iter(&self) -> impl Iterator<Item = &Location> {
        self.table.iter()
    }

    pub fn ids(&self) -> Vec<LocationId> {
        self.table.keys().copied().collect()
    }

    /// In the order of their names.
    pub fn by_name(&self) -> impl Iterator<Item = &Location> {
        self.table.index().by_name.iter().filter_map(|(_, id)| self.get(*id))
    }

    pub fn of_agent<'a>(&'a self, agent: &'a str) -> impl Iterator<Item = &'a Location> {
        let from_agent = self.table.index().by_agent.range((agent.to_owned(), LocationId::FIRST)..);
        from_agent.take_while(move |(other, _)| other == agent).filter_map(|(_, id)| self.get(*id))
    }

    pub fn get(&self, id: LocationId) -> Option<&Location> {
        self.table.get(&id)
    }

    /// For an id that was looked up before the current transaction or snapshot.
    pub fn existing(&self, id: LocationId) -> Result<&Location> {
        self.get(id).ok_or_else(|| Fault::not_found("the location is gone"))
    }

    pub fn find(&self, name: &str) -> Option<&Location> {
        let (found, id) = self.table.index().by_name.get_next(&(name.to_owned(), LocationId::FIRST))?;
        if found == name { self.get(*id) } else { None }
    }

    pub fn named(&self, name: &str) -> Result<&Location> {
        self.find(name).ok_or_else(|| {
            let nearest = suggestion(name, self.iter().map(|location| &*location.name));
            Fault::not_found(format!("there is no location {}{nearest}", quoted(name)))
        })
    }

    /// No location for an empty name.
    pub fn optional(&self, name: &str) -> Result<Option<&Location>> {
        if name.is_empty() { Ok(None) } else { self.named(name).map(Some) }
    }

    pub fn name_of(&self, id: LocationId) -> &str {
        self.get(id).map_or("(removed)", |location| &location.name)
    }

    pub fn is_s3(&self, id: LocationId) -> bool {
        self.get(id).is_some_and(Location::is_s3)
    }

    pub fn is_draining(&self, id: LocationId) -> bool {
        self.get(id).is_some_and(Location::is_draining)
    }

    pub fn is_paused(&self, id: LocationId) -> bool {
        self.get(id).is_some_and(Location::is_paused)
    }

    pub fn is_transient(&self, id: LocationId) -> bool {
        self.get(id).is_some_and(|location| location.transient)
    }

    pub fn is_unconfirmed(&self, id: LocationId) -> bool {
        self.get(id).is_some_and(|location| location.unconfirmed_since.is_some() && !location.is_lost())
    }

    pub fn set_unconfirmed(&mut self, id: LocationId, since: Option<Time>) {
        self.table.update(&id, |location| location.unconfirmed_since = since);
    }

    /// Whether it is lost or removed, so that nothing will be read from it or deleted there.
    pub fn is_gone(&self, id: LocationId) -> bool {
        self.get(id).is_none_or(Location::is_lost)
    }

    pub fn read_cost(&self, id: LocationId) -> Option<u32> {
        self.get(id).map(Location::read_cost)
    }

    /// Adds a location, or replaces the one with its id.
    pub fn store(&mut self, location: Location) {
        self.table.insert(location);
    }

    pub fn set_full(&mut self, id: LocationId, full: bool) {
        self.table.update(&id, |location| location.full = full);
    }

    pub fn remove(&mut self, id: LocationId) {
        self.table.remove(&id);
        self.presence.remove(&id);
    }

    pub fn marks(&self, location: &Location) -> Option<Marks> {
        let disk_bytes = self.health(location.id).and_then(|health| Some(health.free_bytes? + health.stored_bytes));
        location.marks(disk_bytes.unwrap_or(0))
    }

    /// Whether a server GUID, in hex, is that of a location in use.
    pub fn is_own_server(&self, guid: &str) -> bool {
        let guid = hex::decode(guid).unwrap_or_default();
        self.iter().any(|location| location.guid == guid && !location.is_lost())
    }

    /// Whether its store has been used by another cluster, or by a location that is gone.
    pub fn has_strange_servers(&self, id: LocationId) -> bool {
        self.health(id).is_some_and(|health| !health.other_servers.iter().all(|guid| self.is_own_server(guid)))
    }

    /// A warning for each name or key in a valid expression that no location has.
    pub fn expression_warnings(&self, expression: &str) -> Vec<String> {
        let Ok(expression) = expression.parse::<Expression>() else { return Vec::new() };
        let known = || self.iter().flat_map(|at| at.attributes.keys().chain([&at.name])).map(String::as_str);
        let unknown = expression.keys().into_iter().filter(|key| !known().any(|word| word == *key));
        let warn = |key| format!("no location has the name or attribute {key}{}", suggestion(key, known()));
        unknown.take(WARNINGS_SHOWN).map(warn).collect()
    }
}

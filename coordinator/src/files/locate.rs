//! Says where files can be read, and issues the tickets.

use std::collections::BTreeMap;

use drover_proto::{
    Fault, Name, Result,
    v1::{grant::Direction, *},
};

use super::{File, Replica, no_such_name, parse_names};
use crate::{
    accounts::Caller,
    state::{State, ids::LocationId},
};

/// Sources offered for one file. A later attempt gets others, because bad and silent ones sort last.
const SOURCES_PER_FILE: usize = 4;

impl State {
    /// A file's good copies, best first: answering, then cheapest, then the primary. The rest of the order differs
    /// between `salt`s, to spread the load.
    pub fn readable<'a>(&self, file: &'a File, salt: u64) -> Vec<&'a Replica> {
        let mut copies: Vec<_> = file.copies.iter().filter(|copy| copy.is_complete()).collect();
        copies.sort_by_key(|copy| {
            let cost = self.locations.get(&copy.location).map(|location| location.read_cost());
            let spread = (u64::from(copy.location.0) ^ salt).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            (!self.is_online(copy.location), cost, file.primary != Some(copy.location), spread)
        });
        copies.truncate(SOURCES_PER_FILE);
        copies
    }

    /// Tickets for a batch, given each item's position and the copies to try in order.
    pub fn sources<'a>(
        &self,
        items: impl Iterator<Item = (usize, &'a Name, &'a File, Vec<&'a Replica>)>,
    ) -> Vec<Source> {
        let mut groups: BTreeMap<(usize, LocationId), (Vec<u32>, Vec<CopyRef>)> = BTreeMap::new();
        for (index, name, file, copies) in items {
            for (rank, copy) in copies.into_iter().enumerate() {
                let (indexes, refs) = groups.entry((rank, copy.location)).or_default();
                indexes.push(index as u32);
                refs.push(self.copy_ref(name, file, copy));
            }
        }
        let source = |((_, location), (indexes, copies))| {
            self.ticketed(
                location,
                indexes,
                Grant { direction: Direction::Download.into(), copies, ..Grant::default() },
            )
        };
        groups.into_iter().filter_map(source).collect()
    }

    /// Seals `grant` for the agent of `location`.
    pub fn ticketed(&self, location: LocationId, indexes: Vec<u32>, grant: Grant) -> Option<Source> {
        let location = self.locations.get(&location)?;
        let agent = self.agents.get(&location.agent)?;
        let ticket = self.seal(agent, Grant { location: location.id.0, ..grant });
        Some(Source { location: location.name.clone(), endpoint: Some(agent.endpoint()), ticket, indexes })
    }

    pub fn locate(&mut self, _: &Caller, request: LocateRequest) -> Result<LocateResponse> {
        let names = parse_names("names", &request.names)?;
        let from = self.optional_location(&request.from)?;
        let salt = rand::RngExt::random(&mut self.rng);
        let (mut response, mut items) = (LocateResponse::default(), Vec::new());
        for (index, name) in names.iter().enumerate() {
            let file = self.catalogue.get(name.as_bytes()).filter(|file| !file.is_directory());
            match file.ok_or_else(|| no_such_name(name)).and_then(|file| Ok((file, self.to_read(file, from, salt)?))) {
                Ok((file, copies)) => {
                    response.files.push(file.to_spec(name));
                    items.push((index, name, file, copies));
                }
                Err(fault) => {
                    response.files.push(FileSpec { name: name.to_wire(), ..FileSpec::default() });
                    response.problems.push(fault.at(index));
                }
            }
        }
        response.sources = self.sources(items.into_iter());
        Ok(response)
    }

    /// A location that was asked for is the only one read, unless its copy is still on its way.
    fn to_read<'a>(&self, file: &'a File, from: Option<LocationId>, salt: u64) -> Result<Vec<&'a Replica>> {
        match from.map(|location| (location, file.copy_at(location))) {
            Some((_, Some(copy))) if copy.is_complete() => Ok(vec![copy]),
            Some((location, None)) => {
                Err(Fault::not_found(format!("it has no copy at {}", self.location_name(location))))
            }
            _ if !file.has_good_copy() => Err(Fault::corrupt(format!("it has {}", file.why_no_copy()))),
            _ => Ok(self.readable(file, salt)),
        }
    }

    pub fn suspect_copies(&mut self, _: &Caller, request: SuspectCopiesRequest) -> Result<SuspectCopiesResponse> {
        let location = self.location(&request.location)?.id;
        for name in parse_names("names", &request.names)? {
            self.ask_to_verify(location, &name, true);
        }
        Ok(SuspectCopiesResponse {})
    }
}

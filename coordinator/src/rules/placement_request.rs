//! Finds more locations for one file under one rule.

use drover_catalog::{
    Budget, Catalog, Table,
    ids::{CollectionId, LocationId},
};
use rand::rngs::SmallRng;

use super::{
    Arrival,
    footprint::Footprint,
    placement::{Booked, Candidate, Policy},
    rule::Group,
};

pub struct PlacementRequest<'a> {
    pub policy: &'a Policy,
    pub group: Option<CollectionId>,
    pub footprint: &'a Footprint,
    /// Locations that have failed the file.
    pub exclude: &'a [LocationId],
    /// Files that are not in the catalogue yet, and count toward a group's choice.
    pub arrivals: &'a [Arrival],
    /// What a location has been given, and the catalogue does not show yet.
    pub booked: &'a dyn Fn(LocationId) -> Booked,
}

impl<'a> PlacementRequest<'a> {
    /// For a file that is in no group.
    pub fn alone(policy: &'a Policy, footprint: &'a Footprint) -> Self {
        Self { policy, group: None, footprint, exclude: &[], arrivals: &[], booked: &|_| Booked::default() }
    }

    /// Adds locations to `taken`: those that the group has chosen, and where they will not do, others, which the
    /// group then remembers. `budget` is for reading a group's files.
    pub fn place(
        &self,
        catalog: &Catalog,
        groups: &mut Table<Group>,
        taken: &mut Vec<LocationId>,
        budget: &mut Budget,
        rng: &mut SmallRng,
    ) {
        let Self { policy, footprint, .. } = *self;
        let has_room_for = |candidate: &Candidate, footprint: &Footprint| {
            !self.exclude.contains(&candidate.id)
                && policy.fits(catalog.totals(), candidate, footprint, (self.booked)(candidate.id))
        };
        let fits = |candidate: &Candidate| has_room_for(candidate, footprint);
        let Some(dataset) = self.group else { return policy.choose(footprint, taken, fits, rng) };

        let stored = groups.get(&(policy.rule.id, dataset));
        let chosen = stored.into_iter().flat_map(|group| &group.locations).filter_map(|id| policy.candidate(*id));
        policy.take_in_order(chosen.filter(|candidate| fits(candidate)), taken);
        let can_be_added = |candidate: &Candidate| fits(candidate) && policy.clash(candidate, taken).is_none();
        if taken.len() == policy.copies() || !policy.candidates.iter().any(can_be_added) {
            return;
        }

        let mut group = stored.cloned().unwrap_or(Group { rule: policy.rule.id, dataset, ..Group::default() });
        let mut whole = Footprint::of_group(catalog, policy.datasets(catalog), dataset, budget);
        for arrival in self.arrivals {
            whole.add_new(catalog, &arrival.digest, arrival.size);
            whole.prefer(&arrival.near);
        }
        whole.bytes = whole.bytes.max(group.expected_bytes);
        policy.choose(&whole, taken, |candidate| fits(candidate) && has_room_for(candidate, &whole), rng);
        policy.choose(&whole, taken, fits, rng);

        group.locations.retain(|id| policy.candidate(*id).is_some() && !self.exclude.contains(id));
        for id in taken {
            if !group.locations.contains(id) {
                group.locations.push(*id);
            }
        }
        groups.insert(group);
    }
}

//! Chooses the locations that get the catalogue's backups.

use std::collections::HashSet;

use drover_catalog::ids::LocationId;

use super::Backups;
use crate::{
    context::Context,
    fleet::{Contact, Fleet},
    locations::{Location, Locations, expression::Expression},
};

const MOST_TARGETS: usize = 3;
/// After so many failures in a row, another location is preferred.
const FAILURES_BEFORE_MOVING: u32 = 5;

/// The lowest is the best.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    is_offline: bool,
    is_failing: bool,
    is_new_target: bool,
    is_bucket: bool,
    is_transient: bool,
    id: LocationId,
}

/// What two locations must not share, since they would then be lost together.
#[derive(PartialEq, Eq, Hash)]
enum Fate<'a> {
    Host(&'a str),
    Store(&'a str),
    Bucket { endpoint: &'a str, name: &'a str },
}

fn fates(location: &Location) -> Vec<Fate<'_>> {
    match location.bucket() {
        Some(bucket) => {
            let name = bucket.url.trim_start_matches("s3://").split('/').next().unwrap_or_default();
            vec![Fate::Bucket { endpoint: &bucket.endpoint, name }]
        }
        None if location.store_id.is_empty() => vec![Fate::Host(&location.agent)],
        None => vec![Fate::Host(&location.agent), Fate::Store(&location.store_id)],
    }
}

/// The first of `candidates` that are independent of each other.
fn take_apart<'a>(candidates: impl Iterator<Item = &'a Location>) -> Vec<LocationId> {
    let mut taken = HashSet::new();
    let mut chosen = Vec::new();
    for location in candidates {
        let own = fates(location);
        if chosen.len() < MOST_TARGETS && !own.iter().any(|fate| taken.contains(fate)) {
            taken.extend(own);
            chosen.push(location.id);
        }
    }
    chosen
}

impl Backups {
    fn is_failing(&self, id: LocationId) -> bool {
        self.trouble(id).is_some_and(|trouble| trouble.attempts >= FAILURES_BEFORE_MOVING)
    }
    fn rank(&self, locations: &Locations, location: &Location) -> Rank {
        let id = location.id;
        Rank {
            is_offline: locations.is_offline(id),
            is_failing: self.is_failing(id),
            is_new_target: !self.targets.contains(&id),
            is_bucket: location.is_s3(),
            is_transient: location.transient,
            id,
        }
    }

    /// Requests to a bucket cost money, so without an expression one is taken only if fewer than two hosts have a disk to use.
    pub fn choose_targets(&mut self, cx: &mut Context, fleet: &Fleet, locations: &Locations) {
        let expression = self.expression().parse::<Expression>().ok();
        let is_wanted = |location: &&Location| {
            !location.is_lost()
                && !location.is_draining()
                && expression.as_ref().is_none_or(|wanted| wanted.matches(&location.name, &location.attributes))
        };
        let mut candidates: Vec<_> = locations.iter().filter(is_wanted).collect();
        self.possible = take_apart(candidates.iter().copied()).len();
        candidates.retain(|location| {
            !location.is_paused() && !fleet.contact(&location.agent).is_some_and(Contact::is_outdated)
        });
        candidates.sort_by_cached_key(|location| self.rank(locations, location));

        let on_disks = take_apart(candidates.iter().copied().filter(|location| !location.is_s3()));
        let usable = on_disks.iter().filter(|id| !locations.is_offline(**id) && !self.is_failing(**id));
        let are_disks_enough = expression.is_none() && usable.count() >= super::WANTED_COPIES;
        let mut targets = if are_disks_enough { on_disks } else { take_apart(candidates.into_iter()) };
        targets.sort_unstable();
        if *self.targets != targets {
            self.targets = targets.into();
            cx.notify();
        }
    }
}

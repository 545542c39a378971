//! How much more a location can take.

use drover_catalog::{Amount, Totals, ids::LocationId};

use super::Base;
use crate::{
    locations::Location,
    scheduler::{Kind, Place},
};

/// What limits a location, less what uploads have reserved.
#[derive(Clone, Copy)]
pub struct Room {
    location: LocationId,
    capacity: Option<u64>,
    free_on_disk: Option<u64>,
}

impl Room {
    /// Replicas that are still to come count against the disk's free space too.
    pub fn left(self, totals: &Totals) -> u64 {
        if self.capacity.is_none() && self.free_on_disk.is_none() {
            return u64::MAX;
        }
        let replicas = totals.replicas_at(self.location);
        let bytes = replicas.all().bytes;
        let under_capacity = self.capacity.map_or(u64::MAX, |capacity| capacity.saturating_sub(bytes));
        let on_disk = self.free_on_disk.map_or(u64::MAX, |free| free.saturating_sub(bytes - replicas.complete.bytes));
        under_capacity.min(on_disk)
    }
}

impl Base {
    pub fn room(&self, location: &Location) -> Room {
        let less_reserved = |limit: u64| limit.saturating_sub(self.uploads.reserved_bytes(location.id));
        Room {
            location: location.id,
            capacity: (location.capacity > 0).then(|| less_reserved(location.capacity)),
            free_on_disk: self.locations.health(location.id).and_then(|health| health.free_bytes).map(less_reserved),
        }
    }

    pub fn room_left(&self, location: &Location) -> u64 {
        self.room(location).left(self.catalog.totals())
    }

    /// Replicas that have left the catalogue and are not deleted yet.
    pub fn garbage_at(&self, id: LocationId) -> Amount {
        self.tasks.size_at(Place::Location(id), Kind::Collect)
    }

    /// What a location holds or has promised to, including what is yet to be deleted.
    pub fn occupied(&self, id: LocationId) -> u64 {
        self.catalog.totals().replicas_at(id).all().bytes + self.uploads.reserved_bytes(id) + self.garbage_at(id).bytes
    }

    /// Lets a full transient location take puts again once it is below its low mark.
    pub fn reopen_if_drained(&mut self, id: LocationId) {
        if let Some(location) = self.locations.get(id)
            && location.full
            && self.locations.marks(location).is_none_or(|marks| self.occupied(id) < marks.low.max(1))
        {
            self.locations.set_full(id, false);
        }
    }
}

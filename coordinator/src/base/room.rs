//! How much more a location can take.

use drover_catalog::{Amount, Standing, Totals, ids::LocationId};

use super::Base;
use crate::{
    locations::Location,
    scheduler::{Kind, Place},
};

/// What limits a location.
#[derive(Clone, Copy)]
pub struct Room {
    location: LocationId,
    capacity: Option<u64>,
    free_on_disk: Option<u64>,
    /// By uploads.
    reserved: u64,
}

/// A location with less room than this takes next to nothing.
pub const LEAST_ROOM: u64 = 1 << 20;

impl Room {
    /// What is left if no history gives way. Replicas that are still to come count against the disk's free space too.
    pub fn left(self, totals: &Totals) -> u64 {
        self.left_after_freeing(totals, 0)
    }

    /// What is left for anything that the history in grace gives way to.
    pub fn left_without_grace(self, totals: &Totals) -> u64 {
        self.left_after_freeing(totals, totals.history_at(self.location, Standing::Grace).all().bytes)
    }

    /// How many bytes the disk lacks for `coming` more.
    pub fn lacking_on_disk(self, totals: &Totals, coming: u64) -> u64 {
        let replicas = totals.replicas_at(self.location);
        let needed = coming + self.reserved + replicas.all().bytes - replicas.complete.bytes;
        self.free_on_disk.map_or(0, |free| needed.saturating_sub(free))
    }

    fn left_after_freeing(self, totals: &Totals, freed: u64) -> u64 {
        let replicas = totals.replicas_at(self.location);
        let left = |limit: Option<u64>, used: u64| {
            limit.map_or(u64::MAX, |limit| limit.saturating_add(freed).saturating_sub(self.reserved + used))
        };
        let bytes = replicas.all().bytes;
        left(self.capacity, bytes).min(left(self.free_on_disk, bytes - replicas.complete.bytes))
    }
}

impl Base {
    pub fn room(&self, location: &Location) -> Room {
        Room {
            location: location.id,
            capacity: (location.capacity > 0).then_some(location.capacity),
            free_on_disk: self.locations.health(location.id).and_then(|health| health.free_bytes),
            reserved: self.uploads.reserved_bytes(location.id),
        }
    }

    /// What a put can have at a location, once history has given way.
    pub fn room_left(&self, location: &Location) -> u64 {
        self.room(location).left_without_grace(self.catalog.totals())
    }

    /// How many bytes must leave the catalogue for a location to stay within its capacity and its marks, if `coming`
    /// more were promised to it.
    pub fn excess(&self, location: &Location, coming: u64) -> u64 {
        let promised = self.occupied(location.id) - self.garbage_at(location.id).bytes;
        let over = |limit: u64| (promised + coming).saturating_sub(limit);
        let over_capacity = if location.capacity > 0 { over(location.capacity) } else { 0 };
        let over_marks = match self.locations.marks(location) {
            Some(marks) if location.full => over(marks.high).max((promised + 1).saturating_sub(marks.low.max(1))),
            Some(marks) => over(marks.high),
            None => 0,
        };
        over_capacity.max(over_marks)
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

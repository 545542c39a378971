//! Whether a location has room for an upload.

use drover_catalog::{Standing, ids::LocationId};
use drover_proto::{Fault, Result, units::Size};

use crate::{
    base::Base,
    locations::{Location, Marks},
    rules::Arrival,
};

/// Has history give way to so many bytes, if that is needed and will do. Returns whether room is on its way.
fn make_room(base: &mut Base, id: LocationId, bytes: u64) -> Result<bool> {
    let location = base.locations.existing(id)?.clone();
    if base.room_left(&location) < bytes && !base.history.evictions.rounds.contains_key(&id) {
        return Ok(false);
    }
    let excess = base.excess(&location, bytes);
    if excess > base.reclaimable(id) || (excess > 0 && !base.give_way(id, excess)) {
        return Ok(false);
    }
    let lacking = base.room(&location).lacking_on_disk(base.catalog().totals(), bytes);
    // A transient location also counts the copies that are being deleted.
    let is_deleting = location.transient && base.garbage_at(id).count > 0;
    Ok(if lacking > 0 { base.free_disk(id, lacking) } else { excess > 0 || is_deleting })
}

/// Whether a disk's next report may show that history must give way to so many bytes.
fn may_need_room(base: &Base, location: &Location, bytes: u64) -> bool {
    let lacking = |bytes: u64| base.room(location).lacking_on_disk(base.catalog().totals(), bytes);
    base.reclaimable(location.id) > 0 && lacking(bytes) == 0 && lacking(bytes + base.unreported_bytes(location.id)) > 0
}

/// Refuses files that a location has no room for. Reservations count, so concurrent puts cannot overshoot. Only a
/// refused single file marks a transient location full, because a writer splits a refused batch.
pub fn admit_files(base: &mut Base, id: LocationId, files: &[&Arrival]) -> Result<()> {
    let bytes: u64 = files.iter().map(|file| file.size).sum();
    let is_room_coming = make_room(base, id, bytes)?;
    if !is_room_coming && may_need_room(base, base.locations.existing(id)?, bytes) {
        return Err(Fault::unavailable(format!(
            "location {} is nearly full, and has yet to report",
            base.locations.name_of(id)
        )));
    }
    base.reopen_if_drained(id);
    let location = base.locations.existing(id)?;
    let name = &location.name;
    let wait = || Err(Fault::unavailable(format!("location {name} is deleting history to make room")));
    let occupied = base.occupied(id);
    if let Some(Marks { high, low }) = base.locations.marks(location)
        && (location.full || occupied + bytes > high)
    {
        if is_room_coming {
            return wait();
        }
        let is_single = files.len() == 1;
        if is_single && bytes > high {
            return Err(Fault::refused(format!(
                "{} is more than the high mark of {name}, {}",
                Size(bytes),
                Size(high)
            )));
        }
        let refusal = Fault::full(format!(
            "the transient location {name} is full: it holds {} and its high mark is {}; try again when \
             replication has brought it below {}",
            Size(occupied),
            Size(high),
            Size(low)
        ));
        if is_single {
            base.locations.set_full(id, true);
        }
        return Err(refusal);
    }
    let room = base.room(location).left(base.catalog().totals());
    if room < bytes {
        if is_room_coming {
            return wait();
        }
        let kept = base.catalog().totals().history_at(id, Standing::Kept).all().bytes;
        let history = match kept {
            0 => String::new(),
            _ => format!(". {} of it is history, which `drover rm --purge --only-old` frees", Size(kept)),
        };
        return Err(Fault::full(format!(
            "location {name} is full: it has room for {}, not {}; free some space there, or use another{history}",
            Size(room),
            Size(bytes)
        )));
    }
    Ok(())
}

//! What is special about a file that is hashed while it is sent: whether it should be, and where it is passed on to.

use drover_catalog::ids::LocationId;

use crate::{base::Base, rules::Arrival, uploads::Sending};

/// A longer line would hold the upload up for too little gain. Tasks make the other replicas.
const MOST_RELAYS: usize = 3;

/// Whether the writer had better hash the file first, because it may then have to send little or none of it.
pub fn may_be_there(base: &Base, file: &Arrival) -> bool {
    let entry = base.catalog().entry(file.name.as_bytes());
    let mut hashed_uploads = base.uploads.iter().filter(|upload| upload.sending() == Sending::AfterHashing);
    file.size > 0
        && (base.catalog().holdings().may_have_size(file.size, entry.as_ref())
            || hashed_uploads.any(|upload| upload.count == 1 && upload.bytes == file.size))
}

/// An agent's limit on its bandwidth is not to slow a put down.
fn can_relay(base: &Base, location: LocationId) -> bool {
    let agent = base.locations.get(location).and_then(|location| base.fleet.agents().get(&location.agent));
    agent.is_some_and(|agent| agent.bandwidth == 0) && base.has_blocks(location)
}

/// Those of the `wanted` locations that the file can be passed on to from its landing. `can_follow` says whether a
/// location has the base that the blocks may refer to.
pub fn relays(
    base: &Base,
    file: &Arrival,
    landing: LocationId,
    wanted: &[LocationId],
    can_follow: impl Fn(LocationId) -> bool,
) -> Vec<LocationId> {
    if !can_relay(base, landing) {
        return Vec::new();
    }
    let is_ready = |id: &LocationId| {
        base.locations.get(*id).is_some_and(|location| {
            !location.is_s3()
                && location.check_accepts_puts().is_ok()
                && base.locations.is_online(*id)
                && base.room(location).left(base.catalog().totals()) >= file.size.max(1)
        })
    };
    let others = wanted.iter().copied().filter(|id| *id != landing);
    others.filter(|id| is_ready(id) && can_relay(base, *id) && can_follow(*id)).take(MOST_RELAYS).collect()
}

/// The most that a content of unknown size may come to at a location.
pub fn most_bytes(base: &Base, id: LocationId) -> u64 {
    let Some(location) = base.locations.get(id) else { return 0 };
    let staying = base.occupied(id).saturating_sub(base.reclaimable(id));
    let below_mark = base.locations.marks(location).map_or(u64::MAX, |marks| marks.high.saturating_sub(staying));
    base.room_left(location).min(below_mark)
}

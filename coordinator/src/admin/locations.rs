//! Adding, changing, losing and removing locations.

use std::ops::Bound::Excluded;

use drover_catalog::{
    File, Filter,
    ids::{LocationId, UploadId},
};
use drover_proto::{Fault, Result, check_label, v1::*};
use rand::RngExt;

use crate::{
    base::Base,
    data::Data,
    fleet::Contact,
    locations::{Backend, Location},
    page,
    scheduler::Place,
    state::State,
    status::changed_location_info,
};

const TASKS_REMOVED_AT_ONCE: usize = 1024;

/// A location that is not stored yet, and has no id or store.
pub struct NewLocation {
    pub location: Location,
    /// The agents that might serve it, best first.
    pub agents: Vec<String>,
}

fn check_is_free(state: &State, location: &Location) -> Result<()> {
    if state.base().locations.find(&location.name).is_some() {
        return Err(Fault::exists(format!("there is already a location {}", location.name)));
    }
    location.directory().map_or(Ok(()), |store| state.kinds.mirrors.check_not_mirrored_to(&store))
}

pub fn new_location(state: &mut State, spec: LocationSpec) -> Result<NewLocation> {
    check_label("location", &spec.name)?;
    let guid = uuid::Builder::from_random_bytes(state.data.base.cx.rng.random()).into_uuid();
    let base = state.base();
    let location = Location {
        name: spec.name,
        agent: spec.agent,
        backend: Backend::parse(spec.backend)?,
        attributes: spec.attributes,
        capacity: spec.capacity_bytes,
        transient: spec.transient,
        cost: spec.read_cost,
        high_mark: spec.high_mark_bytes,
        low_mark: spec.low_mark_bytes,
        compression: spec.compression,
        state: LocationState::Active.into(),
        guid: guid.as_bytes().into(),
        created: base.cx.now(),
        ..Location::default()
    };
    check_is_free(state, &location)?;
    location.check()?;
    if !location.agent.is_empty() {
        return Ok(NewLocation { agents: vec![base.fleet.agent(&location.agent)?.name.clone()], location });
    }
    if !location.is_s3() {
        return Err(Fault::invalid("say which agent has the path, with --agent"));
    }
    let mut agents = base.fleet.answering(&base.cx);
    agents.sort_by_key(|agent| base.locations.of_agent(agent).count());
    Ok(NewLocation { location, agents })
}

/// Adds a location that its agent has prepared.
pub fn insert_location(state: &mut State, location: Location) -> Result<AddLocationResponse> {
    check_is_free(state, &location)?;
    let base = &mut state.data.base;
    base.fleet.agent(&location.agent)?;
    let id = base.cx.new_location_id();
    base.cx.audit(&location.name);
    base.locations.store(Location { id, ..location });
    Ok(AddLocationResponse { location: changed_location_info(state, id), warnings: Vec::new() })
}

/// The disk's last agent must let go of it, and nothing is known of what has arrived.
fn begin_move(base: &Base, old: &Location, moved: &mut Location) -> Result<()> {
    if base.fleet.contact(&moved.agent).is_some_and(Contact::is_outdated) {
        return Err(Fault::refused(format!("agent {} runs an earlier release; upgrade it first", moved.agent)));
    }
    moved.moves += 1;
    moved.unconfirmed_since = Some(base.cx.now());
    if moved.moved_from.is_empty() {
        moved.moved_from.clone_from(&old.agent);
    }
    Ok(())
}

/// The location as a request would change it.
pub fn updated(base: &Base, request: &UpdateLocationRequest) -> Result<Location> {
    let old = base.locations.named(&request.name)?;
    if old.is_lost() {
        return Err(Fault::refused(format!("location {} is lost; remove it, and add it anew", old.name)));
    }
    let mut location = Location {
        capacity: request.capacity_bytes.unwrap_or(old.capacity),
        cost: request.read_cost.or(old.cost),
        high_mark: request.high_mark_bytes.unwrap_or(old.high_mark),
        low_mark: request.low_mark_bytes.unwrap_or(old.low_mark),
        compression: request.compression.or(old.compression),
        ..old.clone()
    };
    match LocationState::try_from(request.state) {
        Ok(LocationState::Unspecified) => {}
        Ok(LocationState::Lost) | Err(_) => {
            return Err(Fault::invalid("a location can be set active, paused or draining"));
        }
        Ok(state) => location.set_state(state),
    }
    if let Some(agent) = &request.agent {
        location.agent = base.fleet.agent(agent)?.name.clone();
    }
    if let Some(path) = request.path.clone() {
        if location.is_s3() {
            return Err(Fault::refused(format!("location {} is a bucket, and has no path", location.name)));
        }
        location.backend = Backend::of_path(path)?;
    }
    if location.directory() != old.directory() {
        begin_move(base, old, &mut location)?;
    }
    location.attributes.retain(|key, _| !request.remove_attributes.contains(key));
    location.attributes.extend(request.set_attributes.clone());
    location.check()?;
    if location.is_draining() != old.is_draining() {
        location.drain_began = base.cx.now();
    }
    Ok(location)
}

/// A change of agent or path must have been tried with the agent first.
pub fn update_location(state: &mut State, request: UpdateLocationRequest) -> Result<UpdateLocationResponse> {
    let Data { base, rules } = &mut state.data;
    let location = updated(base, &request)?;
    let id = location.id;
    let old = base.locations.existing(id)?;
    let has_moved = location.moves != old.moves;
    if has_moved && let Some(store) = location.directory() {
        state.kinds.mirrors.check_not_mirrored_to(&store)?;
    }
    if !request.dry_run && location != *old {
        let has_drain_changed = location.is_draining() != old.is_draining();
        let have_attributes_changed = location.attributes != old.attributes;
        base.cx.audit(format_args!("{} is {}", location.name, location.state().as_str_name()));
        base.locations.store(location);
        if has_moved {
            // What they have written may have been left behind.
            for upload in uploads_at(base, id) {
                base.end_upload(upload, |_| false);
            }
            base.backups.forget(id);
        }
        if has_drain_changed {
            base.sweeps.schedule_all();
        }
        if has_drain_changed || have_attributes_changed {
            rules.review_location(base, id);
        }
        base.reopen_if_drained(id);
        rules.repair_stuck_rules(base);
        state.refresh_presence(id);
    }
    Ok(UpdateLocationResponse { location: changed_location_info(state, id), warnings: Vec::new() })
}

/// A page of the files whose only replica is at a location. It may read every entry, so it is for a snapshot.
///
/// Once a lost location's replicas have left the catalogue, a file that had no other is known by having no good one.
pub fn files_lost_with(base: &Base, request: &DeclareLostRequest) -> Result<DeclareLostResponse> {
    let location = base.locations.named(&request.name)?;
    let is_elsewhere = |other: LocationId| other != location.id && !base.locations.is_gone(other);
    let is_lost = |file: &File| {
        let Some(content) = file.content() else { return false };
        let has_another = content.complete_replicas().any(|replica| is_elsewhere(replica.location()));
        !has_another && (location.is_lost() || content.replica_at(location.id).is_some())
    };
    let files = base.catalog().files(Filter::Files, Excluded(&request.page_token)).filter(is_lost);
    let page = page::take(request.page_size, files.map(|file| (file.name().to_wire(), file.name().to_wire())))?;
    Ok(DeclareLostResponse { lost_files: page.items, next_page_token: page.next_token })
}

pub fn declare_lost(state: &mut State, name: &str) -> Result<()> {
    let mut location = state.base().locations.named(name)?.clone();
    if location.is_lost() {
        return Ok(());
    }
    let id = location.id;
    location.set_state(LocationState::Lost);
    state.data.base.locations.store(location);
    abandon_work_at(state, id);
    state.refresh_presence(id);
    let Data { base, rules } = &mut state.data;
    rules.review_location(base, id);
    base.cx.audit(name);
    Ok(())
}

fn uploads_at(base: &Base, id: LocationId) -> Vec<UploadId> {
    base.uploads.iter().filter(|upload| upload.location == id).map(|upload| upload.id).collect()
}

/// Returns whether tasks are left. Those of a lost location go at the next ticks.
fn abandon_work_at(state: &mut State, id: LocationId) -> bool {
    let base = &mut state.data.base;
    for upload in uploads_at(base, id) {
        base.uploads.remove(upload);
    }
    state.kinds.scrubs.forget(base, id);
    base.verifications.forget(id);
    base.backups.forget(id);
    base.tasks.remove_at(&Place::Location(id), TASKS_REMOVED_AT_ONCE)
}

/// Returns `None` if it has to be called again, because the location has much history or many tasks to forget.
pub fn remove_location(state: &mut State, request: &RemoveLocationRequest) -> Result<Option<RemoveLocationResponse>> {
    let name = &request.name;
    let base = &mut state.data.base;
    let id = base.locations.named(name)?.id;
    if base.has_only_grace(id) && !base.locations.is_gone(id) {
        if request.dry_run {
            return Ok(Some(RemoveLocationResponse {}));
        }
        if base.give_way(id, u64::MAX) {
            return Ok(None);
        }
    }
    let location = base.locations.existing(id)?;
    let copies = base.catalog().totals().replicas_at(id).all().count;
    if location.is_lost() && copies > 0 {
        return Err(Fault::unavailable(format!("the copies of {name} are still being taken out of the catalogue")));
    }
    if copies > 0 {
        return Err(Fault::refused(format!(
            "location {name} holds {copies} copies; run `drover location drain {name} --wait` first, or \
             `drover location lost {name}` if they are gone"
        )));
    }
    let garbage = base.garbage_at(id).count;
    if garbage > 0 && base.locations.is_online(id) && !location.is_paused() {
        return Err(Fault::unavailable(format!("{garbage} old copies are still being deleted from {name}")));
    }
    if request.dry_run {
        return Ok(Some(RemoveLocationResponse {}));
    }
    if abandon_work_at(state, id) {
        return Ok(None);
    }
    let base = &mut state.data.base;
    base.locations.remove(id);
    base.accounts.remove_quotas_at(id);
    base.cx.audit(name);
    Ok(Some(RemoveLocationResponse {}))
}

//! Adding, changing, losing and removing locations.

use std::ops::Bound::Excluded;

use drover_proto::{Fault, Result, bucket::BucketUrl, check_label, limits, v1::*};
use drover_text::quoted;

use super::{Location, check_attribute_key};
use crate::{
    accounts::Caller,
    page,
    state::{State, ids::LocationId},
};

fn check_backend(backend: &Backend) -> Result<()> {
    match &backend.kind {
        Some(backend::Kind::Disk(DiskBackend { path })) => {
            limits::at_most("bytes in a path", path.len(), limits::NAME_BYTES)?;
            if !path.starts_with('/') {
                return Err(Fault::invalid(format!(
                    "the path {} is on the agent, so it must be absolute",
                    quoted(path)
                )));
            }
            Ok(())
        }
        Some(backend::Kind::S3(S3Backend { url, endpoint, region })) => {
            url.parse::<BucketUrl>()?;
            limits::at_most("bytes in an endpoint and region", endpoint.len() + region.len(), limits::TEXT_BYTES)?;
            if endpoint.contains(['@', '?']) {
                return Err(Fault::invalid("an endpoint cannot hold keys or a query; keys go in the agent's settings"));
            }
            Ok(())
        }
        None => Err(Fault::invalid("a location needs a path or an S3 URL")),
    }
}

impl Location {
    fn check(&self) -> Result<()> {
        limits::at_most("attributes", self.attributes.len(), limits::ATTRIBUTES)?;
        for (key, value) in &self.attributes {
            check_attribute_key(key)?;
            limits::at_most("bytes in an attribute's value", value.len(), limits::TEXT_BYTES)?;
        }
        match self.marks(0) {
            Some(marks) if marks.low > marks.high => Err(Fault::invalid("the low mark is above the high mark")),
            None if self.high_mark > 0 || self.low_mark > 0 => Err(Fault::invalid(
                "marks are for a transient location, and a low mark needs a high mark or a capacity",
            )),
            _ => Ok(()),
        }
    }
}

impl State {
    /// Checks a spec. Returns a location with no id or store yet, and the agents that might serve it, best first.
    pub fn new_location(&self, spec: LocationSpec) -> Result<(Location, Vec<String>)> {
        check_label("location", &spec.name)?;
        if self.location(&spec.name).is_ok() {
            return Err(Fault::exists(format!("there is already a location {}", spec.name)));
        }
        let location = Location {
            name: spec.name,
            agent: spec.agent.clone(),
            backend: spec.backend.unwrap_or_default(),
            attributes: spec.attributes,
            capacity: spec.capacity_bytes,
            transient: spec.transient,
            cost: spec.read_cost,
            high_mark: spec.high_mark_bytes,
            low_mark: spec.low_mark_bytes,
            state: LocationState::Active.into(),
            guid: uuid::Uuid::new_v4().as_bytes().into(),
            created: self.now,
            ..Location::default()
        };
        check_backend(&location.backend)?;
        location.check()?;
        location.directory().map_or(Ok(()), |store| self.check_not_mirrored_to(&store))?;
        if !spec.agent.is_empty() {
            return Ok((location, vec![self.agent(&spec.agent)?.name.clone()]));
        }
        if !location.is_s3() {
            return Err(Fault::invalid("say which agent has the path, with --agent"));
        }
        let mut agents = self.agents.keys_where(|agent| self.is_answering(&agent.name));
        agents.sort_by_key(|agent| self.locations.values().filter(|at| at.agent == *agent).count());
        Ok((location, agents))
    }

    /// Adds a location that its agent has prepared.
    pub fn insert_location(&mut self, mut location: Location) -> Result<AddLocationResponse> {
        if self.location(&location.name).is_ok() {
            return Err(Fault::exists(format!("there is already a location {}", location.name)));
        }
        self.agent(&location.agent)?;
        location.directory().map_or(Ok(()), |store| self.check_not_mirrored_to(&store))?;
        self.cluster.last_location += 1;
        location.id = LocationId(self.cluster.last_location);
        self.audit(&location.name);
        let info = self.location_info(&location);
        self.locations.insert(location);
        Ok(AddLocationResponse { location: Some(info), warnings: Vec::new() })
    }

    /// A change of agent must have been tried with that agent first.
    pub fn update_location(&mut self, _: &Caller, request: UpdateLocationRequest) -> Result<UpdateLocationResponse> {
        let old = self.location(&request.name)?.clone();
        if old.state() == LocationState::Lost {
            return Err(Fault::refused(format!("location {} is lost; remove it, and add it anew", old.name)));
        }
        let mut location = Location {
            capacity: request.capacity_bytes.unwrap_or(old.capacity),
            cost: request.read_cost.or(old.cost),
            high_mark: request.high_mark_bytes.unwrap_or(old.high_mark),
            low_mark: request.low_mark_bytes.unwrap_or(old.low_mark),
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
            // Two agents at one store under one GUID would delete each other's packs.
            if !location.is_s3() {
                return Err(Fault::refused(
                    "only a bucket can change agents; a disk moves to a new host with `drover token add --join --replace`",
                ));
            }
            location.agent = self.agent(agent)?.name.clone();
        }
        request.remove_attributes.iter().for_each(|key| drop(location.attributes.remove(key)));
        location.attributes.extend(request.set_attributes);
        location.check()?;
        let id = location.id;
        if !request.dry_run && location != old {
            self.audit(format_args!("{} is {}", location.name, location.state().as_str_name()));
            let drain_changed = (location.state() == LocationState::Draining) != self.is_draining(id);
            let reconsider = drain_changed || location.attributes != old.attributes;
            location.drain_began = if drain_changed { self.now } else { old.drain_began };
            self.locations.insert(location);
            if drain_changed {
                self.start_sweeper();
            }
            if reconsider {
                self.review_location(id);
            }
            self.reopen_if_drained(id);
            self.repair_stuck_rules();
        }
        Ok(UpdateLocationResponse { location: Some(self.location_info(&self.locations[&id])), warnings: Vec::new() })
    }

    /// Once a location's copies have left the catalogue, a file that had no other is known by having no good copy.
    pub fn declare_lost(&mut self, _: &Caller, request: DeclareLostRequest) -> Result<DeclareLostResponse> {
        let location = self.location(&request.name)?;
        let (id, was_lost) = (location.id, location.state() == LocationState::Lost);
        let elsewhere = |at: LocationId| at != id && self.locations[&at].state() != LocationState::Lost;
        let lost = self.catalogue.from(Excluded(&request.page_token)).filter(|(_, file)| {
            let others = file.copies.iter().any(|copy| copy.is_complete() && elsewhere(copy.location));
            !file.is_directory() && !others && (was_lost || file.copy_at(id).is_some())
        });
        let (lost_files, next_page_token) =
            page::take(request.page_size, lost.map(|(name, _)| (name.to_wire(), name.to_wire())))?;
        if !request.dry_run
            && !was_lost
            && let Some(location) = self.locations.edit(&id)
        {
            location.set_state(LocationState::Lost);
            location.scrub = None;
            self.abandon_work_at(id);
            self.refresh_presence(id);
            self.review_location(id);
            self.audit(&request.name);
        }
        Ok(DeclareLostResponse { lost_files, next_page_token })
    }

    fn abandon_work_at(&mut self, id: LocationId) {
        for upload in self.uploads.keys_where(|upload| upload.location == id) {
            self.end_upload(upload, |_| true);
        }
        for task in self.tasks.keys_where(|task| task.location() == Some(id)) {
            self.remove_task(task);
        }
    }

    pub fn remove_location(&mut self, _: &Caller, request: RemoveLocationRequest) -> Result<RemoveLocationResponse> {
        let location = self.location(&request.name)?;
        let (id, name) = (location.id, &request.name);
        let (copies, garbage) = (self.index.load(id).total(), self.live.queue.garbage(id).copies);
        if location.state() == LocationState::Lost && copies > 0 {
            return Err(Fault::unavailable(format!("the copies of {name} are still being taken out of the catalogue")));
        }
        if copies > 0 {
            return Err(Fault::refused(format!(
                "location {name} holds {copies} copies; run `drover location drain {name} --wait` first, or \
                 `drover location lost {name}` if they are gone"
            )));
        }
        if garbage > 0 && self.is_online(id) && location.state() != LocationState::Paused {
            return Err(Fault::unavailable(format!("{garbage} old copies are still being deleted from {name}")));
        }
        if !request.dry_run {
            self.abandon_work_at(id);
            self.locations.remove(&id);
            for account in self.accounts.keys_where(|account| account.quotas.contains_key(&id.0)) {
                self.accounts.edit(&account).map(|account| account.quotas.remove(&id.0));
            }
            self.audit(name);
        }
        Ok(RemoveLocationResponse {})
    }

    /// Looks after every location. `retry` says that it is time to try stalled drains again.
    pub fn tend_locations(&mut self, retry: bool) {
        for id in self.locations.keys_where(|_| true) {
            self.refresh_presence(id);
            self.reopen_if_drained(id);
            self.scrub_if_due(id);
            if retry && self.is_draining(id) && self.index.load(id).total() > 0 && !self.is_reviewing_location(id) {
                self.review_drain(id);
            }
        }
    }
}

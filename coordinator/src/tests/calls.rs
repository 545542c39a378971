//! The API's methods as single transactions, and what a cluster needs before them.

use drover_catalog::ids::LocationId;
use drover_proto::{
    Algorithm, Digest, Result,
    v1::{grant::Direction, *},
};
use drover_trust::TicketKey;

use super::wire;
use crate::{
    accounts::Caller,
    admin::{self, locations::NewLocation},
    backups::Found,
    context::Cluster,
    files::{self, Removal},
    locations::Location,
    rules::PlannedAhead,
    state::State,
};

/// Makes a cluster with the admins `one` and `two`.
pub fn found(state: &mut State) -> Result<()> {
    let base = &mut state.data.base;
    base.cx.set_cluster(Cluster { id: "sim".into(), ..Cluster::default() });
    for name in ["one", "two"] {
        let account = Some(AccountInfo { name: name.into(), role: Role::Admin.into() });
        base.accounts.add(&mut base.cx, AddAccountRequest { account })?;
    }
    Ok(())
}

/// Adds a disk, and an agent of the same name.
pub fn add_location(state: &mut State, name: &str, transient: bool) -> Result<()> {
    let base = &mut state.data.base;
    base.fleet.admit(&mut base.cx, name, b"key");
    let backend = Some(Backend { kind: Some(backend::Kind::Disk(DiskBackend { path: "/x".into() })) });
    let spec = LocationSpec { name: name.into(), agent: name.into(), backend, transient, ..Default::default() };
    let NewLocation { location, .. } = admin::locations::new_location(state, spec)?;
    admin::locations::insert_location(state, Location { store_id: name.into(), ..location })?;
    Ok(())
}

/// What a healthy agent says.
pub fn heartbeat_of(location: LocationId, tasks: Vec<TaskProgress>) -> HeartbeatRequest {
    HeartbeatRequest {
        address: "127.0.0.1:1".into(),
        release: drover_proto::RELEASE,
        locations: vec![LocationHealth { id: location.0, ..Default::default() }],
        tasks,
        slots: ["dedup", "collect", "scrub", "snapshot"].map(|kind| (kind.into(), 64)).into(),
        ..Default::default()
    }
}

/// The agent's locations count as having a backup that is up to date, which a real leader's workers would see to.
pub fn heartbeat(state: &mut State, agent: &str, request: HeartbeatRequest) -> Result<HeartbeatResponse> {
    let base = &mut state.data.base;
    for health in &request.locations {
        let found = Found { as_of: Some(base.cx.now()), ..Found::default() };
        base.backups.note_examined(&mut base.cx, LocationId(health.id), found);
    }
    state.heartbeat(agent, request)
}

/// Files with the same `content` have the same digest.
pub fn file_spec(name: &str, size: u64, content: &str) -> FileSpec {
    let digest = Digest::of(Algorithm::Blake3, content.as_bytes()).to_wire();
    FileSpec { name: wire(name), size, digest, ..FileSpec::default() }
}

/// What an agent gives a writer once it has the bytes of an upload.
pub fn receipt_for(state: &State, target: &Source) -> bytes::Bytes {
    let base = state.base();
    let grant = TicketKey::peek(&target.ticket).unwrap();
    let key = base.fleet.agent(&target.location).unwrap().ticket_key(&base.cx);
    key.seal(&Grant { direction: Direction::Receipt.into(), ..grant })
}

pub fn begin_put(state: &mut State, caller: &Caller, request: BeginPutRequest) -> Result<BeginPutResponse> {
    let ahead = files::plan_begin_put(&state.data, caller, &request, &mut state.base().cx.rng.clone());
    files::begin_put(&mut state.data, caller, request, &ahead)
}

pub fn add_rule(state: &mut State, caller: &Caller, request: AddRuleRequest) -> Result<AddRuleResponse> {
    let data = &mut state.data;
    let ahead = data.rules.plan_add(&data.base, caller, &request, &mut data.base.cx.rng.clone());
    data.rules.add(&mut data.base, caller, request, &ahead)
}

pub fn update_rule(state: &mut State, caller: &Caller, request: UpdateRuleRequest) -> Result<UpdateRuleResponse> {
    let data = &mut state.data;
    data.rules.update(&mut data.base, caller, request, &PlannedAhead::default())
}

pub fn remove_rule(state: &mut State, caller: &Caller, id: &str) -> Result<RemoveRuleResponse> {
    let data = &mut state.data;
    data.rules.remove(&mut data.base, caller, RemoveRuleRequest { id: id.into(), dry_run: false })
}

pub fn add_collection(state: &mut State, caller: &Caller, name: &str, kind: CollectionKind) -> Result<()> {
    files::add_collection(&mut state.data, caller, AddCollectionRequest { name: wire(name), kind: kind.into() })?;
    Ok(())
}

/// `children` are names between spaces.
pub fn attach(state: &mut State, caller: &Caller, parent: &str, children: &str) -> Result<()> {
    let children = children.split_whitespace().map(wire).collect();
    files::attach(&mut state.data, caller, AttachRequest { parent: wire(parent), children })?;
    Ok(())
}

pub fn detach(state: &mut State, caller: &Caller, parent: &str, children: &str) -> Result<()> {
    let children = children.split_whitespace().map(wire).collect();
    files::detach(&mut state.data, caller, DetachRequest { parent: wire(parent), children })?;
    Ok(())
}

/// Checks the removal of a name with all that is below it.
pub fn plan_removal(state: &State, caller: &Caller, name: &str) -> Result<Removal> {
    let request = RemoveRequest { names: vec![wire(name)], recursive: true, ..Default::default() };
    Removal::plan(&state.data, caller, &request)
}

pub fn update_location(state: &mut State, _: &Caller, request: UpdateLocationRequest) -> Result<()> {
    admin::locations::update_location(state, request)?;
    Ok(())
}

pub fn set_state(state: &mut State, location: &str, wanted: LocationState) -> Result<()> {
    let request = UpdateLocationRequest { name: location.into(), state: wanted.into(), ..Default::default() };
    admin::locations::update_location(state, request)?;
    Ok(())
}

/// For the account `one`.
pub fn set_quota(state: &mut State, location: &str, limit_bytes: Option<u64>) -> Result<()> {
    let request = SetQuotaRequest { account: "one".into(), location: location.into(), limit_bytes };
    admin::set_quota(&mut state.data, request)?;
    Ok(())
}

pub fn suspect(state: &mut State, name: &str, location: &str) -> Result<()> {
    let request = SuspectCopiesRequest { location: location.into(), names: vec![wire(name)] };
    files::suspect_copies(&mut state.data.base, request)?;
    Ok(())
}

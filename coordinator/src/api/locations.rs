//! The calls about locations that ask an agent, or take more than one step.

use std::time::Duration;

use drover_proto::{Context, Fault, Result, v1::*};

use super::session::{LONGEST_WAIT_MILLIS, Session, final_fault};
use crate::{
    admin::locations::{self as admin, NewLocation},
    leader::Leader,
    locations::Location,
    state::State,
    status::location_info,
};

const PREPARE_TIME: Duration = Duration::from_secs(60);
/// Agents asked to reach a bucket, when none was named.
const BUCKET_TRIES: usize = 3;

/// Has its agent try a location. One that has an id must have its marker there already.
async fn prepare(leader: &Leader, location: &Location) -> Result<PrepareResponse> {
    let term = leader.durable()?.base().cx.term();
    let request = PrepareRequest { term, location: Some(location.config()), existing: location.id.0 != 0 };
    let answer = leader.ask(&location.agent, PREPARE_TIME, async |mut agent| agent.prepare(request).await).await;
    answer.map_err(final_fault).about(format_args!("agent {}", location.agent))
}

pub async fn add(session: &Session, request: AddLocationRequest) -> Result<AddLocationResponse> {
    let leader = &session.leader;
    let NewLocation { mut location, agents } =
        admin::new_location(&mut leader.snapshot()?, request.spec.unwrap_or_default())?;
    let mut prepared = Err(Fault::refused("no agent answers, and a location needs one"));
    for agent in agents.into_iter().take(BUCKET_TRIES) {
        location.agent = agent;
        prepared = prepare(leader, &location).await;
        if prepared.is_ok() {
            break;
        }
    }
    let PrepareResponse { store_id, mut warnings } = prepared?;
    session.transact_once(|state| admin::insert_location(state, Location { store_id, ..location.clone() })).await?;
    leader.wake(&location.agent).await;

    let name = &location.name;
    let look = |state: &State| Ok(location_info(state, state.base().locations.named(name)?));
    let info = session.wait(LONGEST_WAIT_MILLIS, look, |info| info.online || info.trouble.is_some()).await?;
    warnings.extend(info.warnings.iter().cloned());
    warnings.sort();
    warnings.dedup();
    let state = leader.durable()?;
    let locations = &state.base().locations;
    if locations.find(name).is_some_and(|added| locations.has_strange_servers(added.id)) {
        warnings.push(format!(
            "another cluster, or a location that is gone, has used this store; what it holds there is left alone, and \
             `drover location scrub {name} --wait` says how much that is"
        ));
    }
    Ok(AddLocationResponse { location: Some(info), warnings })
}

pub async fn update(session: &Session, request: UpdateLocationRequest) -> Result<UpdateLocationResponse> {
    let leader = &session.leader;
    if request.dry_run || (request.agent.is_none() && request.path.is_none()) {
        return session.transact_once(|state| admin::update_location(state, request)).await;
    }
    let location = admin::updated(leader.snapshot()?.base(), &request)?;
    let warnings = prepare(leader, &location).await?.warnings;
    session.transact_once(|state| admin::update_location(state, request)).await?;
    if !location.moved_from.is_empty() {
        // The first heartbeat has the last agent let go, and the second says so.
        if leader.snapshot().is_ok_and(|state| state.base().fleet.is_answering(&state.base().cx, &location.moved_from))
        {
            leader.wake(&location.moved_from).await;
            leader.wake(&location.moved_from).await;
        }
        leader.change(|state| state.end_move_if_released(location.id)).await?;
    }
    leader.wake(&location.agent).await;
    let look = |state: &State| Ok(location_info(state, state.base().locations.existing(location.id)?));
    let info = session.wait(LONGEST_WAIT_MILLIS, look, |info| info.online || location.is_s3()).await?;
    Ok(UpdateLocationResponse { location: Some(info), warnings })
}

/// The files are listed from the state as it was just before the location was lost.
pub async fn declare_lost(session: &Session, request: DeclareLostRequest) -> Result<DeclareLostResponse> {
    drover_proto::limits::page_size(request.page_size)?;
    let declare = |state: &mut State| {
        let before = state.base().clone();
        if !request.dry_run {
            admin::declare_lost(state, &request.name)?;
        }
        Ok(before)
    };
    let before = session.transact(declare).await?;
    let is_dry_run = request.dry_run;
    let response = drover_net::blocking(move || admin::files_lost_with(&before, &request)).await?;
    if !is_dry_run {
        session.leader.change(|state| session.keep_reply(state, &response)).await?;
    }
    Ok(response)
}

pub async fn remove(session: &Session, request: RemoveLocationRequest) -> Result<RemoveLocationResponse> {
    let step = |state: &mut State| {
        let response = admin::remove_location(state, &request)?;
        if let Some(response) = &response
            && !request.dry_run
        {
            session.keep_reply(state, response);
        }
        Ok(response)
    };
    loop {
        if let Some(response) = session.transact(step).await? {
            return Ok(response);
        }
    }
}

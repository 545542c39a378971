//! The calls about mirrors that wait, or need an agent's answer.

use std::time::Duration;

use drover_proto::{Context, Fault, Result, v1::*};
use futures::future::join_all;

use super::session::{Session, final_fault};
use crate::{
    leader::Leader,
    mirrors::{
        Mirror,
        listings::{Listed, volume_snapshots},
    },
    state::State,
};

const SET_ASIDE_TIME: Duration = Duration::from_secs(120);

/// Lists the source and then the targets, with the holds of the job ids `holds_of`.
pub async fn list_volumes(leader: &Leader, mirror: &Mirror, holds_of: &[String]) -> Vec<Listed> {
    let list = async |volume: &Volume| Listed {
        volume: volume.clone(),
        listing: leader.list_volume(volume, holds_of.into()).await,
    };
    join_all(mirror.volumes().map(list)).await
}

pub async fn add(session: &Session, request: AddMirrorRequest) -> Result<AddMirrorResponse> {
    let mirror = Mirror::of(request.spec.unwrap_or_default());
    session.leader.durable().and_then(|state| state.kinds.mirrors.check_new(state.base(), &mirror))?;
    mirror.check_volumes(list_volumes(&session.leader, &mirror, &[]).await)?;
    let add = |state: &mut State| {
        Ok(AddMirrorResponse { mirror: Some(state.kinds.mirrors.add(&mut state.data.base, mirror)?) })
    };
    session.transact_once(add).await
}

pub async fn wait(session: &Session, request: WaitMirrorRequest) -> Result<WaitMirrorResponse> {
    let look = |state: &State| state.kinds.mirrors.look_at_run(state.base(), &request.name, request.run);
    session.wait(request.wait_millis, look, |seen| seen.over).await
}

pub async fn list_snapshots(session: &Session, request: ListSnapshotsRequest) -> Result<ListSnapshotsResponse> {
    let mirror = session.leader.durable()?.kinds.mirrors.named(&request.name)?.clone();
    let holds_of = if request.holds { mirror.job_ids() } else { Vec::new() };
    let show = |Listed { volume, listing }| volume_snapshots(volume, listing.map(|listing| listing.versions));
    Ok(ListSnapshotsResponse {
        volumes: list_volumes(&session.leader, &mirror, &holds_of).await.into_iter().map(show).collect(),
    })
}

pub async fn prune(session: &Session, request: PruneMirrorRequest) -> Result<PruneMirrorResponse> {
    let mirror = session.leader.durable()?.kinds.mirrors.live(&request.name)?.clone();
    let listed = list_volumes(&session.leader, &mirror, &[]).await;
    session.transact_once(|state| state.kinds.mirrors.prune(&mut state.data.base, &request, listed)).await
}

pub async fn resolve(session: &Session, request: ResolveMirrorRequest) -> Result<ResolveMirrorResponse> {
    let leader = &session.leader;
    let diverged = leader.durable()?.kinds.mirrors.live(&request.name)?.diverged_target(request.target.as_ref())?;
    let volume = &diverged.volume;
    let mut response = ResolveMirrorResponse { target: Some(volume.clone()), ..ResolveMirrorResponse::default() };
    if request.dry_run {
        return Ok(response);
    }
    let term = leader.durable()?.base().cx.term();
    let set_aside = SetAsideRequest { term, volume: Some(volume.clone()), job_id: diverged.job_id.clone() };
    let answer = leader.ask(&volume.agent, SET_ASIDE_TIME, async |mut agent| agent.set_aside(set_aside).await).await;
    response.set_aside = answer.map_err(final_fault).about(volume)?.place;
    let restart = |state: &mut State| {
        response.mirror = Some(state.kinds.mirrors.restart_target(&mut state.data.base, &request.name, &diverged)?);
        Ok(response)
    };
    session.transact_once(restart).await
}

pub async fn restore(session: &Session, request: RestoreMirrorRequest) -> Result<RestoreMirrorResponse> {
    let leader = &session.leader;
    let mirror = leader.durable()?.kinds.mirrors.named(&request.name)?.clone();
    let to = request.to.clone().unwrap_or_default();
    to.check()?;
    let there = leader.list_volume(&to, Vec::new()).await.map_err(final_fault)?;
    if there.occupied || !there.versions.is_empty() {
        return Err(Fault::exists(format!("{to} is not empty; a restore goes to a new place")));
    }
    let from = mirror.find_restorable(&request, &to, list_volumes(leader, &mirror, &[]).await)?;
    let add = |state: &mut State| {
        let job = state.kinds.mirrors.add_restore(&mut state.data.base, &mirror.name, from, to)?;
        Ok(RestoreMirrorResponse { mirror: Some(job) })
    };
    session.transact_once(add).await
}

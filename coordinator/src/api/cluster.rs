//! The calls about the cluster as a whole that take more than one step.

use drover_proto::{Fault, Result, v1::*};
use futures::stream::{self, BoxStream, StreamExt};
use tokio::sync::mpsc;
use tonic::Status;

use super::session::Session;
use crate::{admin, metadata::export, state::State, status, workers::look_at_coordinators};

/// Pieces of an export that wait for a slow reader.
const EXPORT_PIECES: usize = 4;

pub async fn get_status(session: &Session, _: GetStatusRequest) -> Result<GetStatusResponse> {
    let address = session.leader.surroundings.address.clone();
    session.leader.scan(move |state| Ok(status::status(state, &address))).await
}

pub async fn set_bandwidth(session: &Session, request: SetBandwidthRequest) -> Result<SetBandwidthResponse> {
    let agent = request.agent.clone();
    let response =
        session.transact_once(|State { data, .. }| data.base.fleet.set_bandwidth(&mut data.base.cx, request)).await?;
    session.leader.wake(&agent).await;
    Ok(response)
}

pub async fn add_token(
    session: &Session,
    request: AddTokenRequest,
    ca_fingerprint: [u8; 32],
) -> Result<AddTokenResponse> {
    let is_for_rejoining = session.has_new_token && request.join;
    let add = |state: &mut State| {
        let base = &mut state.data.base;
        let response = admin::add_token(base, &session.caller, request, ca_fingerprint)?;
        if is_for_rejoining && let Some(info) = &response.info {
            base.lineage.note_new_token(&info.id);
        }
        Ok(response)
    };
    // Agents that must join again cannot show their backups before they have.
    if is_for_rejoining { session.transact_unmarked(add).await } else { session.transact(add).await }
}

pub async fn accept_clock(session: &Session, request: AcceptClockRequest) -> Result<AcceptClockResponse> {
    // A transaction, so that the leader has seen the clock as it is now.
    let data = session.leader.change(|state| state.data.clone()).await?;
    let effect = drover_net::blocking(move || admin::effect_of_clock(&data)).await;
    if request.dry_run {
        return Ok(effect);
    }
    let accept = |state: &mut State| {
        admin::accept_clock(&mut state.data.base);
        Ok(effect)
    };
    session.transact_once(accept).await
}

/// Forgets a coordinator that is not running.
pub async fn remove_coordinator(
    session: &Session,
    request: RemoveCoordinatorRequest,
) -> Result<RemoveCoordinatorResponse> {
    let alone = || Fault::refused("the metadata is embedded, so there is no other coordinator");
    session.leader.surroundings.roster.as_ref().ok_or_else(alone)?.remove(&request.address).await?;
    look_at_coordinators(&session.leader).await?;
    let note = |state: &mut State| {
        state.data.base.cx.audit(&request.address);
        Ok(RemoveCoordinatorResponse {})
    };
    session.transact_once(note).await
}

/// Streams a snapshot, which costs the leader next to no memory and holds up nobody.
pub async fn export_metadata(
    session: &Session,
    _: ExportMetadataRequest,
) -> Result<BoxStream<'static, Result<ExportMetadataResponse, Status>>> {
    let take_snapshot = |state: &mut State| {
        state.data.base.cx.audit("all metadata");
        Ok(state.clone())
    };
    let mut state = session.transact_unmarked(take_snapshot).await?;
    let (sender, mut receiver) = mpsc::channel(EXPORT_PIECES);
    tokio::task::spawn_blocking(move || {
        let send = |data| {
            sender.blocking_send(ExportMetadataResponse { data }).map_err(|_| Fault::aborted("the reader has gone"))
        };
        if let Err(fault) = export::write(&mut state, send) {
            tracing::debug!("an export was not finished: {fault}");
        }
    });
    Ok(stream::poll_fn(move |cx| receiver.poll_recv(cx)).map(Ok).boxed())
}

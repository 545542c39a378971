//! Compares what a location really holds with the catalogue.

use std::{collections::HashSet, ops::Bound::Unbounded};

use drover_catalog::{Filter, ids::LocationId};
use drover_proto::{
    Result,
    v1::{InventoryRequest, InventoryResponse, worker_client::WorkerClient},
};
use tonic::transport::Channel;

use crate::{base::Base, collecting::doomed_replicas, leader::Leader, retry::sanitize};

/// A connection to the agent that serves a location.
pub fn agent_of(leader: &Leader, location: LocationId) -> Result<WorkerClient<Channel>> {
    let state = leader.durable()?;
    let base = state.base();
    leader.connect(&base.fleet.agent(&base.locations.existing(location)?.agent)?.endpoint())
}

/// Calls `each` with every part of a location's inventory.
async fn list(leader: &Leader, location: LocationId, mut each: impl FnMut(InventoryResponse)) -> Result<()> {
    let matched_rebuild = leader.durable()?.kinds.scrubs.matched_rebuild(location);
    let request = InventoryRequest { location: location.0, matched_rebuild };
    let mut parts = agent_of(leader, location)?.inventory(request).await?.into_inner();
    while let Some(part) = parts.message().await? {
        each(part);
    }
    Ok(())
}

/// Those of the ids `held` that no content, upload or pending deletion explains, in order.
fn unexplained(base: &Base, location: LocationId, mut held: Vec<u64>) -> Vec<u64> {
    held.sort_unstable();
    held.dedup();
    let mut is_known = vec![false; held.len()];
    let mut explain = |id: u64| {
        if let Ok(position) = held.binary_search(&id) {
            is_known[position] = true;
        }
    };
    for entry in base.catalog().entries(Filter::At(location), Unbounded) {
        for replica in entry.contents().iter().filter_map(|content| content.replica_at(location)) {
            explain(replica.id().0);
        }
    }
    for id in base.uploads.iter().flat_map(|upload| upload.replica_ids()).chain(doomed_replicas(base)) {
        explain(id);
    }
    held.into_iter().zip(is_known).filter(|(_, is_known)| !is_known).map(|(id, _)| id).collect()
}

/// What a location holds that the catalogue does not know.
///
/// A replica is known from before it is written until after it is deleted. So one that is held, then not known, and then
/// still held is no accident of timing.
pub async fn uncatalogued(leader: &Leader, location: LocationId) -> Result<InventoryResponse> {
    let mut held = Vec::new();
    let mut strays = HashSet::new();
    let mut unknown = InventoryResponse::default();
    let gather = |part: InventoryResponse| {
        held.extend(part.copies.iter().map(|copy| copy.id));
        strays.extend(part.strays);
        unknown.other_servers.extend(part.other_servers);
    };
    list(leader, location, gather).await?;

    let suspects = leader.scan(move |state| Ok(unexplained(state.base(), location, held))).await?;
    let state = leader.durable()?;
    unknown.other_servers.retain(|share| !state.base().locations.is_own_server(&share.guid));
    drop(state);

    if !suspects.is_empty() || !strays.is_empty() {
        let confirm = |part: InventoryResponse| {
            unknown.copies.extend(part.copies.into_iter().filter(|copy| suspects.binary_search(&copy.id).is_ok()));
            unknown
                .strays
                .extend(part.strays.iter().filter(|stray| strays.contains(*stray)).map(|stray| sanitize(stray)));
        };
        list(leader, location, confirm).await?;
    }
    Ok(unknown)
}

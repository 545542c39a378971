//! Looks at the backups that a location has from earlier terms, before anything there is written or deleted.
//!
//! Usually they are older than the state. After the metadata has been restored one may be newer, and then it replaces
//! the state. If users have changed both, it is kept for the operator.

use std::{cmp::Reverse, sync::Arc};

use drover_proto::{Code, Fault, Result};

use super::{RemoteFolder, Shared};
use crate::{
    backups::{Diverged, Found},
    context::Cluster,
    lineage::{Ancestry, Relation},
    metadata::backup::{self, Folder, Generation, Listing, Loaded, Signers},
    restoring,
    state::State,
};

async fn list(folder: &RemoteFolder) -> Result<Listing> {
    let state = folder.leader.durable()?;
    let base = state.base();
    let agent = &base.locations.existing(folder.location)?.agent;
    if base.fleet.contact(agent).is_some_and(|contact| contact.is_outdated()) {
        return Err(Fault::unimplemented("an agent of release 1 keeps no backup"));
    }
    drop(state);
    backup::list(folder).await
}

/// Ends the term in favour of a generation's state, if that is newer. Otherwise it takes over its revocations.
async fn try_to_adopt(folder: &RemoteFolder, shared: &Shared, generation: &Generation) -> Result<()> {
    let leader = &folder.leader;
    let _turn = shared.loading.acquire().await;
    let cx = leader.durable()?.base().cx.clone();
    let signers = Signers::Only(cx.cluster().map(Cluster::backup_keys).transpose()?.unwrap_or_default());
    let empty = State::empty(cx.settings);
    let Loaded { state: mut other, description, .. } = match backup::load(folder, generation, &signers, empty).await {
        Err(fault) if backup::is_damage(&fault) => {
            tracing::warn!("{} has a newer backup of the catalogue, which cannot be used: {fault}", folder.place());
            return Ok(());
        }
        loaded => loaded?,
    };
    let news =
        format!("{} has a newer catalogue, of {}, which replaces the metadata", folder.place(), description.time);
    let adopt = |state: &mut State| {
        let base = &mut state.data.base;
        match base.ancestry().relation_of(&description.ancestry) {
            Relation::Newer => {
                restoring::succeed(&mut other, base)?;
                tracing::warn!("{news}");
                leader.end_for(other, Fault::unavailable(news));
            }
            Relation::Diverged => restoring::follow_revocations(base, other.base()),
            Relation::Older => {}
        }
        Ok(())
    };
    leader.transact(adopt).await
}

pub async fn examine(folder: &RemoteFolder, shared: &Shared) -> Result<()> {
    let leader = &folder.leader;
    let Listing { file_names, mut generations, damage } = match list(folder).await {
        Err(fault) if fault.code == Code::Unimplemented => Listing::default(),
        listing => listing?,
    };
    generations.sort_by_key(|generation| Reverse(generation.description.recency()));

    let mut found = Found::default();
    for generation in generations {
        let state = leader.snapshot()?;
        let own = state.base().ancestry();
        let now = state.base().cx.now();
        drop(state);
        let description = &generation.description;
        if own.relation_of(&description.ancestry) == Relation::Older {
            let has_every_change = description.ancestry.last_change == own.last_change;
            let as_of = if has_every_change { now } else { description.time };
            found.as_of = found.as_of.max(generation.has_checkpoint.then_some(as_of));
            continue;
        }
        try_to_adopt(folder, shared, &generation).await?;
        let Generation { name, description, .. } = generation;
        found.diverged.push(Arc::new(Diverged {
            generation: name,
            time: Some(description.time),
            ancestry: description.ancestry,
        }));
    }
    // Unless the metadata has been restored, the state is taken to have whatever a damaged backup had.
    if leader.durable()?.base().lineage.is_restored() {
        for generation in damage.into_keys() {
            if found.diverged.iter().all(|kept| kept.generation != generation) {
                found.diverged.push(Arc::new(Diverged { generation, time: None, ancestry: Ancestry::default() }));
            }
        }
    }
    let is_diverged = |name: &String| found.diverged.iter().any(|kept| kept.generation == backup::generation_of(name));
    found.has_files = !file_names.iter().all(is_diverged);

    let note = |state: &mut State| {
        let base = &mut state.data.base;
        if !found.diverged.is_empty() {
            base.lineage.note_restored();
        }
        if !folder.has_moved(base) {
            base.backups.note_examined(&mut base.cx, folder.location, found);
        }
    };
    leader.change(note).await
}

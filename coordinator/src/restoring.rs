//! Makes a state that comes from an export or a backup fit to be led. Such a state may be behind what the disks hold.

use drover_catalog::transact;
use drover_proto::{Fault, Result, units::Time};

use crate::{
    accounts::TokenRecord,
    base::Base,
    context::{Cluster, Origin},
    state::State,
};

fn begin_doubt(base: &mut Base, now: Time) {
    base.lineage.begin_restoration(base.catalog().last_commit());
    for id in base.locations.ids() {
        base.locations.set_unconfirmed(id, Some(now));
    }
    // A backup has no secret. Agents get their new ticket keys with their next heartbeats.
    if let Some(cluster) = base.cx.cluster().filter(|cluster| cluster.secret.is_empty()) {
        let secret = rand::random::<[u8; 32]>().into();
        base.cx.set_cluster(Cluster { secret, origin: Origin::Confirmed.into(), ..cluster.clone() });
    }
}

/// Adds a token that has been made on a coordinator's host. No newer backup can have revoked it.
pub fn add_host_token(base: &mut Base, token: TokenRecord) -> Result<()> {
    let id = token.id.clone();
    base.accounts.adopt_token(token)?;
    base.lineage.note_new_token(&id);
    Ok(())
}

pub fn mark_restored(state: &mut State, token: Option<TokenRecord>, now: Time) -> Result<()> {
    let mark = |state: &mut State| {
        begin_doubt(&mut state.data.base, now);
        token.map_or(Ok(()), |token| add_host_token(&mut state.data.base, token))
    };
    transact(state, mark).map(drop)
}

/// Prepares the state of a newer backup to take the place of `current`. It keeps what was needed to get this far: the
/// tokens that have been made since the restore, and the agents that have joined with them.
pub fn succeed(newer: &mut State, current: &Base) -> Result<()> {
    let take_over = |state: &mut State| {
        let base = &mut state.data.base;
        if let Some((mut cluster, own)) = current.cx.cluster().cloned().zip(base.cx.cluster()) {
            cluster.earlier_backup_keys.extend(own.backup_keys()?);
            cluster.earlier_backup_keys = cluster.backup_keys()?;
            base.cx.set_cluster(cluster);
        }
        begin_doubt(base, current.cx.now());
        base.lineage.supersede(&current.ancestry());
        base.cx.pass_ids_of(&current.cx);
        for token in current.lineage.new_tokens().iter().filter_map(|id| current.accounts.token(id)) {
            if let Some(agent) = current.fleet.agents().get(&token.spent_on) {
                base.fleet.adopt(agent.clone());
            }
            if let Err(fault) = add_host_token(base, token.clone()) {
                tracing::warn!("token {} ends: {fault}", token.id);
            }
        }
        Ok::<_, Fault>(())
    };
    transact(newer, take_over).map(drop)
}

/// Takes from a backup that has diverged what is safe to take in any case: its revocations.
pub fn follow_revocations(base: &mut Base, diverged: &Base) {
    if let Some(parted) = base.ancestry().last_shared_change(&diverged.ancestry()) {
        base.accounts.follow_revocations(&diverged.accounts, parted, base.lineage.new_tokens());
    }
}

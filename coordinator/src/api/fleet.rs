//! The agents' calls that need the cluster's CA or the connection.

use std::{
    net::SocketAddr,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use drover_net::Peer;
use drover_proto::{Fault, Result, v1::*};
use drover_trust::agent_tls_name;
use tonic::Request;

use super::session::{AgentName, extension};
use crate::{home::Home, leader::Leader, metadata::log::time_of_term, settings::Settings, state::State};

/// Empty where operators bring their own certificates.
fn certify(home: &Home, settings: &Settings, agent: &str, key: &[u8]) -> Result<String> {
    let Some(authority) = &home.authority else { return Ok(String::new()) };
    authority.issue(key, vec![agent_tls_name(agent)], settings.certificate_lifetime)
}

pub async fn join(home: &Home, settings: &Settings, request: Request<JoinRequest>) -> Result<JoinResponse> {
    let leader: Arc<Leader> = extension(&request)?;
    let request = request.into_inner();
    // A key that cannot be certified undoes the transaction, and so does not cost the token.
    let join = |state: &mut State| {
        let base = &mut state.data.base;
        base.fleet.join(&mut base.cx, &mut base.accounts, &request)?;
        certify(home, settings, &request.name, &request.public_key)
    };
    let certificate = leader.transact(join).await?;
    tracing::info!(target: "audit", "Join: agent {}", request.name);
    Ok(JoinResponse { certificate, ca: home.ca.clone() })
}

pub fn renew(home: &Home, settings: &Settings, request: &Request<RenewRequest>) -> Result<RenewResponse> {
    let leader: Arc<Leader> = extension(request)?;
    let AgentName(name) = extension(request)?;
    let certificate = certify(home, settings, &name, &leader.durable()?.base().fleet.agent(&name)?.public_key)?;
    Ok(RenewResponse { certificate })
}

/// Terms follow the clock, and run ahead of it when leaders change quickly. So restored metadata may begin with a term
/// that agents take for an old one. The leader then begins another.
pub fn pass_agents_term(request: &Request<HeartbeatRequest>) -> Result<()> {
    let leader: Arc<Leader> = extension(request)?;
    let state = leader.durable()?;
    let seen = request.get_ref().term;
    let is_credible = time_of_term(seen) < state.base().cx.clock.horizon();
    if state.base().lineage.is_restored() && seen > state.base().cx.term() && is_credible {
        leader.surroundings.least_term.fetch_max(seen + 1, Relaxed);
        leader.end(Fault::unavailable("an agent has seen a later term than the restored metadata"));
    }
    Ok(())
}

/// An agent that listens on every address is reached at the one that it calls from.
pub fn complete_address(request: &mut Request<HeartbeatRequest>) -> Result<()> {
    let peer: Arc<Peer> = extension(request)?;
    let address = &mut request.get_mut().address;
    if let Ok(listening) = address.parse::<SocketAddr>()
        && listening.ip().is_unspecified()
    {
        *address = SocketAddr::new(peer.address.ip().to_canonical(), listening.port()).to_string();
    }
    Ok(())
}

//! Lets in each request that has the access which its method's `.proto` file states. Any other method is refused.
//!
//! It reads the durable snapshot, so nobody waits here for another's commit.

use std::sync::Arc;

use async_trait::async_trait;
use drover_net::{Peer, Policy, bearer};
use drover_proto::{
    Fault, REQUEST_ID, Result,
    methods::{self, Access},
    units::Time,
    v1::Role,
};
use drover_trust::{Holder, Token};
use http::request::Parts;
use tokio::sync::watch;

use super::session::{AgentName, Session};
use crate::{founding::Founding, leader::Leader, web};

/// These tell whoever brings the agents back after a restore how far that has come, and change nothing.
const LISTS_OF_HOSTS: [&str; 2] = ["ListAgents", "ListLocations"];

pub struct Gate {
    pub leader: watch::Receiver<Result<Arc<Leader>>>,
    pub founding: Arc<Founding>,
}

impl Gate {
    fn leader(&self) -> Result<Arc<Leader>> {
        self.leader.borrow().clone()
    }

    /// Takes any account's token, or its view key.
    fn admit_viewer(&self, request: &Parts) -> Result<()> {
        let in_link = request.uri.query().and_then(|query| query.split('&').find_map(|pair| pair.strip_prefix("key=")));
        let missing = || Fault::unauthenticated("this needs a key; `drover status --link` prints a link with one");
        let key = bearer(&request.headers).or(in_link).ok_or_else(missing)?;
        self.leader()?.durable()?.base().accounts.authenticate_viewer(key, Time::now())
    }

    fn admit_agent(&self, request: &mut Parts, method: &str, peer: &Peer) -> Result<()> {
        let holder = peer.certificate.as_ref().map(|certificate| (certificate, &certificate.holder));
        let Some((certificate, Holder::Agent(name))) = holder else {
            return Err(Fault::unauthenticated("the method is for agents, and needs an agent's certificate"));
        };
        self.founding.note_caller(name);
        let state = self.leader()?.durable()?;
        let fleet = &state.base().fleet;
        let agent = match fleet.renamed(name, certificate) {
            Some(renamed) if method == "Renew" => renamed,
            _ => fleet.authenticate(name, certificate)?,
        };
        request.extensions.insert(AgentName(agent.name.clone()));
        Ok(())
    }

    /// Takes an account of the role `least` or a higher one. Handlers go on to check scopes and ownership.
    fn admit_account(&self, request: &mut Parts, method: &'static str, least: Role) -> Result<()> {
        let missing = || Fault::unauthenticated("send an account's token as `authorization: Bearer TOKEN`");
        let token: Token = bearer(&request.headers).ok_or_else(missing)?.parse()?;
        let leader = self.leader()?;
        let state = leader.durable()?;
        let base = state.base();
        let has_new_token = base.lineage.new_tokens().contains(&token.id());
        let is_for_rejoining = LISTS_OF_HOSTS.contains(&method) || (has_new_token && method == "AddToken");
        if base.awaits_newer_backup() && !is_for_rejoining {
            return Err(Fault::unavailable(
                "the metadata has been restored, and the locations are being searched for a newer backup",
            ));
        }
        let caller = base.accounts.authenticate(&token, Time::now())?;
        if caller.role < least {
            let role = if least == Role::Admin { "an admin" } else { "an account that can write" };
            return Err(Fault::denied(format!("{method} is for {role}, which {} is not", caller.account)));
        }
        let caller =
            caller.with_request_id(request.uri.path(), request.headers.get(REQUEST_ID).map(|id| id.as_bytes()));
        request.extensions.insert(Session { leader, caller, method, has_new_token });
        Ok(())
    }
}

#[async_trait]
impl Policy for Gate {
    async fn admit(&self, request: &mut Parts, peer: &Peer) -> Result<()> {
        let path = request.uri.path();
        if methods::OPEN_PATHS.contains(&path) {
            return Ok(());
        }
        if web::PATHS.contains(&path) {
            self.admit_viewer(request)?;
        } else {
            let unknown = || Fault::unimplemented("a coordinator offers no such method");
            let (service, name) = path.trim_start_matches('/').split_once('/').unwrap_or_default();
            let method = methods::find(service, name).ok_or_else(unknown)?;
            match method.access {
                Access::Reader => self.admit_account(request, method.name, Role::ReadOnly)?,
                Access::User => self.admit_account(request, method.name, Role::User)?,
                Access::Admin => self.admit_account(request, method.name, Role::Admin)?,
                Access::Agent => self.admit_agent(request, method.name, peer)?,
                // The request carries its own credential.
                Access::JoinToken => {}
                Access::Coordinator | Access::Ticket => return Err(unknown()),
            }
        }
        request.extensions.insert(self.leader()?);
        Ok(())
    }
}

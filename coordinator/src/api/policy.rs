//! Who may call each method. A method that is not listed here is refused.

use std::sync::Arc;

use async_trait::async_trait;
use drover_net::{Peer, Policy, bearer};
use drover_proto::{Fault, REQUEST_ID, Result, v1::Role};
use drover_trust::{Holder, Token};
use http::request::Parts;
use tokio::sync::watch;

use super::Session;
use crate::{founding::Founding, leader::Leader};

enum Needs {
    /// It tells nothing of the cluster, and a standby answers too.
    Nothing,
    /// The request carries its own credential.
    JoinToken,
    Agent,
    /// Any account's token, or its view key.
    Viewer,
    /// An account of this role or a higher one. Handlers go on to check scopes and ownership.
    Account(Role),
}

fn needs(service: &str, method: &str) -> Option<Needs> {
    let (reader, user, admin) =
        (Needs::Account(Role::ReadOnly), Needs::Account(Role::User), Needs::Account(Role::Admin));
    Some(match (service, method) {
        ("grpc.health.v1.Health", "Check" | "Watch") => Needs::Nothing,
        (
            "grpc.reflection.v1.ServerReflection" | "grpc.reflection.v1alpha.ServerReflection",
            "ServerReflectionInfo",
        ) => Needs::Nothing,
        ("drover.v1.Fleet", "Join") => Needs::JoinToken,
        ("drover.v1.Fleet", "Renew" | "Heartbeat" | "Report" | "NextBatch" | "ListParts" | "PlanLoad") => Needs::Agent,
        ("drover.v1.Files", "Stat" | "ListFiles" | "ListCollections" | "Locate" | "SuspectCopies") => reader,
        ("drover.v1.Files", "BeginPut" | "PlanUpload" | "CommitUpload" | "Remove") => user,
        ("drover.v1.Files", "AddCollection" | "SetClosed" | "Attach" | "Detach") => user,
        ("drover.v1.Rules", "GetRule" | "ListRules" | "WaitRule" | "ListSubscriptions") => reader,
        ("drover.v1.Rules", "AddRule" | "UpdateRule" | "RetryRule" | "RemoveRule") => user,
        ("drover.v1.Rules", "AddSubscription" | "RemoveSubscription") => user,
        ("drover.v1.Locations", "GetLocation" | "ListLocations") => reader,
        ("drover.v1.Locations", "AddLocation" | "UpdateLocation" | "DeclareLost" | "StartScrub" | "RemoveLocation") => {
            admin
        }
        ("drover.v1.Accounts", "WhoAmI" | "ListTokens" | "RevokeToken" | "ListScopes" | "ListQuotas") => reader,
        ("drover.v1.Accounts", "SetScope") => user,
        (
            "drover.v1.Accounts",
            "AddAccount" | "SetRole" | "ListAccounts" | "RemoveAccount" | "AddToken" | "SetQuota",
        ) => admin,
        ("drover.v1.Cluster", "GetStatus" | "ListTasks" | "GetTask" | "ListAgents") => reader,
        ("drover.v1.Cluster", "Check" | "SetBandwidth" | "RemoveAgent" | "ExportMetadata") => admin,
        ("drover.v1.Cluster", "AcceptClock") => admin,
        ("drover.v1.Cluster", "RemoveCoordinator") => admin,
        ("drover.v1.Mirrors", "GetMirror" | "ListMirrors" | "WaitMirror") => reader,
        ("drover.v1.Mirrors", "AddMirror" | "UpdateMirror" | "RunMirror" | "ListSnapshots" | "PruneMirror") => admin,
        ("drover.v1.Mirrors", "ResolveMirror" | "RestoreMirror" | "RemoveMirror") => admin,
        ("drover.v1.Dumps", "GetBulkJob") => reader,
        ("drover.v1.Dumps", "SetDumpMode" | "StartDump" | "StartLoad" | "ClearBulkJob") => admin,
        _ => return None,
    })
}

/// The agent that a request comes from.
#[derive(Clone)]
pub struct AgentName(pub String);

pub struct Access {
    pub seat: watch::Receiver<Result<Arc<Leader>>>,
    pub founding: Arc<Founding>,
}

#[async_trait]
impl Policy for Access {
    async fn admit(&self, request: &mut Parts, peer: &Peer) -> Result<()> {
        let path = request.uri.path();
        let (service, method) = path.trim_start_matches('/').split_once('/').unwrap_or_default();
        let needs = needs(service, method).or(crate::web::PATHS.contains(&path).then_some(Needs::Viewer));
        let needs = needs.ok_or_else(|| Fault::unimplemented("a coordinator offers no such method"))?;
        let leader = || self.seat.borrow().clone();
        match needs {
            Needs::Nothing => return Ok(()),
            Needs::JoinToken => {}
            Needs::Viewer => {
                let in_link =
                    request.uri.query().and_then(|query| query.split('&').find_map(|pair| pair.strip_prefix("key=")));
                let missing =
                    || Fault::unauthenticated("this needs a key; `drover status --link` prints a link with one");
                let key = bearer(&request.headers).or(in_link).ok_or_else(missing)?;
                leader()?.peek(|state| state.authenticate_viewer(key))??;
            }
            Needs::Agent => {
                let Some((certificate, Holder::Agent(name))) = peer.certificate.as_ref().map(|c| (c, &c.holder)) else {
                    return Err(Fault::unauthenticated("the method is for agents, and needs an agent's certificate"));
                };
                self.founding.note_caller(name);
                leader()?.peek(|state| state.authenticate_agent(name, certificate))??;
                request.extensions.insert(AgentName(name.clone()));
            }
            Needs::Account(least) => {
                let missing = || Fault::unauthenticated("send an account's token as `authorization: Bearer TOKEN`");
                let token: Token = bearer(&request.headers).ok_or_else(missing)?.parse()?;
                let caller = leader()?.peek(|state| state.authenticate(&token))??;
                if caller.role < least {
                    let role = if least == Role::Admin { "an admin" } else { "an account that can write" };
                    return Err(Fault::denied(format!("{method} is for {role}, which {} is not", caller.account)));
                }
                let caller = caller.with_request_id(path, request.headers.get(REQUEST_ID).map(|id| id.as_bytes()));
                request.extensions.insert(Session { leader: leader()?, caller, method: method.into() });
            }
        }
        request.extensions.insert(leader()?);
        Ok(())
    }
}

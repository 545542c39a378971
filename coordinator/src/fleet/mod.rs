//! Agents: who they are, how they [`join`], and what they last said.
//!
//! What they say is not stored. So an idle cluster writes nothing, and a new leader starts by knowing nothing, which is
//! not the same as knowing that a host is away.

mod join;

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use drover_catalog::{StoredTable, Table, record};
use drover_proto::{Fault, Result, check_label, units::Time, v1::*};
use drover_text::{quoted, suggestion};
use drover_trust::{Certificate, TicketKey, agent_tls_name};
use imbl::OrdMap;

use crate::context::Context;

#[derive(Clone, PartialEq, prost::Message)]
pub struct Agent {
    #[prost(string, tag = "1")]
    pub name: String,
    /// New each time that a host joins under this name.
    #[prost(uint64, tag = "2")]
    id: u64,
    /// A certificate speaks for the agent only with this key, so removing the record shuts the host out.
    #[prost(bytes = "vec", tag = "3")]
    pub public_key: Vec<u8>,
    #[prost(string, tag = "4")]
    pub address: String,
    #[prost(uint64, tag = "5")]
    pub bandwidth: u64,
    /// The names that it has had since its last heartbeat. A certificate for one can be traded for one with its new name.
    #[prost(string, repeated, tag = "20")]
    former_names: Vec<String>,
}

record!(Agent, "agents/", name: String);

impl Agent {
    pub fn endpoint(&self) -> Endpoint {
        Endpoint { address: self.address.clone(), tls_name: agent_tls_name(&self.name) }
    }

    pub fn ticket_key(&self, cx: &Context) -> TicketKey {
        TicketKey::derive(cx.cluster().map_or(&[], |cluster| &cluster.secret), self.id)
    }

    /// A ticket for this agent, good from now.
    pub fn seal(&self, cx: &Context, grant: Grant) -> Bytes {
        self.ticket_key(cx).seal(&Grant { expires_ms: (cx.now() + cx.settings.ticket_lifetime).0, ..grant })
    }
}

/// An agent's last heartbeat.
pub struct Contact {
    /// The leader's uptime when it came.
    uptime: Duration,
    pub received: Time,
    pub heartbeat: HeartbeatRequest,
}

impl Contact {
    /// Whether the agent runs an earlier release than this coordinator.
    pub fn is_outdated(&self) -> bool {
        self.heartbeat.release < drover_proto::RELEASE
    }
}

#[derive(Clone, Default)]
pub struct Fleet {
    agents: Table<Agent>,
    contacts: OrdMap<String, Arc<Contact>>,
}

impl Fleet {
    pub fn table(&mut self) -> &mut dyn StoredTable {
        &mut self.agents
    }

    pub fn agents(&self) -> &Table<Agent> {
        &self.agents
    }

    pub fn agent(&self, name: &str) -> Result<&Agent> {
        self.agents.get(name).ok_or_else(|| {
            let nearest = suggestion(name, self.agents.keys().map(String::as_str));
            Fault::not_found(format!("there is no agent {}{nearest}", quoted(name)))
        })
    }

    pub fn authenticate(&self, name: &str, certificate: &Certificate) -> Result<&Agent> {
        if let Some(agent) = self.agents.get(name).filter(|agent| agent.public_key == certificate.public_key) {
            return Ok(agent);
        }
        Err(Fault::unauthenticated(match self.renamed(name, certificate) {
            Some(agent) => format!("agent {name} has been renamed; start it with --name {}", agent.name),
            None => format!(
                "agent {name} is not in the cluster: it was removed, or has not joined; give it a token with --join"
            ),
        }))
    }

    /// The agent that has this certificate for a name that it no longer has.
    pub fn renamed(&self, name: &str, certificate: &Certificate) -> Option<&Agent> {
        if self.agents.get(name).is_some_and(|agent| agent.public_key == certificate.public_key) {
            return None;
        }
        let has_had_name = |agent: &Agent| agent.former_names.iter().any(|former| former == name);
        self.agents.iter().find(|agent| agent.public_key == certificate.public_key && has_had_name(agent))
    }

    pub fn rename(&mut self, name: &str, new_name: &str) -> Result<()> {
        check_label("agent", new_name)?;
        let mut agent = self.agent(name)?.clone();
        let is_in_the_way =
            |other: &&String| other.eq_ignore_ascii_case(new_name) && (*other != name || name == new_name);
        if let Some(other) = self.agents.keys().find(is_in_the_way) {
            return Err(Fault::exists(format!("there is already an agent {other}")));
        }
        self.remove(name);
        agent.former_names.push(std::mem::replace(&mut agent.name, new_name.into()));
        self.agents.insert(agent);
        Ok(())
    }

    /// Takes an agent's record from another state.
    pub fn adopt(&mut self, agent: Agent) {
        self.agents.insert(agent);
    }

    pub fn set_bandwidth(&mut self, cx: &mut Context, request: SetBandwidthRequest) -> Result<SetBandwidthResponse> {
        self.agent(&request.agent)?;
        self.agents.update(&request.agent, |agent| agent.bandwidth = request.bandwidth);
        cx.audit(format_args!("{} to {} bytes a second", request.agent, request.bandwidth));
        Ok(SetBandwidthResponse {})
    }

    pub fn remove(&mut self, name: &str) {
        self.agents.remove(name);
        self.contacts.remove(name);
    }

    pub fn record_heartbeat(&mut self, cx: &mut Context, name: &str, heartbeat: HeartbeatRequest) {
        if !self.is_answering(cx, name) {
            cx.notify();
        }
        self.agents.update(name, |agent| {
            agent.address.clone_from(&heartbeat.address);
            agent.former_names.clear();
        });
        self.contacts.insert(name.into(), Arc::new(Contact { uptime: cx.uptime(), received: cx.now(), heartbeat }));
    }

    pub fn contact(&self, agent: &str) -> Option<&Contact> {
        self.contacts.get(agent).map(Arc::as_ref)
    }

    /// Whether it has said nothing for too long. Before its first word, the time counts from the start of the term.
    pub fn is_silent(&self, cx: &Context, agent: &str) -> bool {
        let last_word = self.contact(agent).map_or(Duration::ZERO, |contact| contact.uptime);
        cx.uptime() - last_word > cx.settings.agent_timeout.0.max(cx.settings.heartbeat.0 * 2)
    }

    pub fn is_answering(&self, cx: &Context, agent: &str) -> bool {
        self.contact(agent).is_some() && !self.is_silent(cx, agent)
    }

    pub fn answering(&self, cx: &Context) -> Vec<String> {
        self.agents.keys_where(|agent| self.is_answering(cx, &agent.name))
    }

    /// How many tasks an agent takes at once, of the kind that has this name.
    pub fn slots(&self, agent: &str, kind: &str) -> usize {
        self.contact(agent).and_then(|contact| contact.heartbeat.slots.get(kind)).map_or(0, |slots| *slots as usize)
    }
}

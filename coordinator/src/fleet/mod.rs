//! Agents: how they join, and what their heartbeats say.

mod presence;

use drover_proto::{Fault, Result, check_label, limits, v1::*};
use drover_text::{printable, quoted, suggestion};
use drover_trust::{Certificate, TicketKey, Token, agent_tls_name};
pub use presence::Fleet;

use crate::{
    accounts::Caller,
    page,
    state::{State, table::record},
    tasks::tidy,
};

/// Of one location.
const MOST_WARNINGS: usize = 8;

#[derive(Clone, PartialEq, prost::Message)]
pub struct Agent {
    #[prost(string, tag = "1")]
    pub name: String,
    /// New each time that a host joins under this name.
    #[prost(uint64, tag = "2")]
    pub id: u64,
    /// A certificate speaks for the agent only with this key, so removing the record shuts the host out.
    #[prost(bytes = "vec", tag = "3")]
    pub public_key: Vec<u8>,
    #[prost(string, tag = "4")]
    pub address: String,
    #[prost(uint64, tag = "5")]
    pub bandwidth: u64,
}
record!(Agent, "agents/", name: String);

impl Agent {
    pub fn endpoint(&self) -> Endpoint {
        Endpoint { address: self.address.clone(), tls_name: agent_tls_name(&self.name) }
    }
}

impl State {
    pub fn agent(&self, name: &str) -> Result<&Agent> {
        self.agents.get(name).ok_or_else(|| {
            Fault::not_found(format!(
                "there is no agent {}{}",
                quoted(name),
                suggestion(name, self.agents.keys().map(|name| &**name))
            ))
        })
    }

    pub fn ticket_key(&self, agent: &Agent) -> TicketKey {
        TicketKey::derive(&self.cluster.secret, agent.id)
    }

    /// A ticket for an agent, good from now.
    pub fn seal(&self, agent: &Agent, grant: Grant) -> bytes::Bytes {
        self.ticket_key(agent).seal(&Grant { expires_ms: (self.now + self.settings.ticket_lifetime).0, ..grant })
    }

    pub fn authenticate_agent(&self, name: &str, certificate: &Certificate) -> Result<()> {
        match self.agents.get(name) {
            Some(agent) if agent.public_key == certificate.public_key => Ok(()),
            _ => Err(Fault::unauthenticated(format!(
                "agent {name} is not in the cluster: it was removed, or has not joined; give it a token with --join"
            ))),
        }
    }

    /// Spends a join token on one name and key. The same request may come again, and no other.
    pub fn join(&mut self, request: &JoinRequest) -> Result<()> {
        let JoinRequest { name, public_key, .. } = request;
        let record = self.token_record(&request.token.parse::<Token>()?)?;
        if !record.join {
            return Err(Fault::denied("that is an account's token; make a join token with `drover token add --join`"));
        }
        check_label("agent", name)?;
        limits::at_most("bytes in a public key", public_key.len(), 4096)?;
        let existing = self.agents.values().find(|agent| agent.name.eq_ignore_ascii_case(name));
        let is_same = existing.is_some_and(|agent| agent.name == *name && agent.public_key == *public_key);
        if !record.spent_on.is_empty() {
            let spent =
                || Fault::unauthenticated("the join token has been used; make another with `drover token add --join`");
            return if is_same && record.spent_on == *name { Ok(()) } else { Err(spent()) };
        }
        if !record.replace_agent.is_empty() && record.replace_agent != *name {
            return Err(Fault::denied(format!("the join token is for the agent {}", record.replace_agent)));
        }
        if let Some(other) = existing.filter(|other| !is_same && (record.replace_agent != *name || other.name != *name))
        {
            return Err(Fault::exists(format!(
                "there is already an agent {0}; to take its place use a token from `drover token add --join --replace {0}`",
                other.name
            )));
        }
        let (token, old) = (record.id.clone(), existing.cloned().unwrap_or_default());
        if let Some(token) = self.tokens.edit(&token) {
            token.spent_on = name.clone();
        }
        let id = if is_same { old.id } else { self.new_id() };
        self.agents.insert(Agent { name: name.clone(), id, public_key: public_key.to_vec(), ..old });
        Ok(())
    }

    /// `request.address` must be one that others can reach.
    pub fn heartbeat(&mut self, name: &str, mut request: HeartbeatRequest) -> Result<HeartbeatResponse> {
        if request.term > self.term {
            return Err(Fault::unavailable("the agent has seen a newer leader"));
        }
        drover_net::check_address(&request.address)?;
        if self.agent(name)?.address != request.address
            && let Some(agent) = self.agents.edit(name)
        {
            agent.address = request.address.clone();
        }
        request.version = printable(&drover_text::shorten(&request.version, 64));
        for health in &mut request.locations {
            health.problem = tidy(&health.problem);
            health.warnings = health.warnings.iter().take(MOST_WARNINGS).map(|warning| tidy(warning)).collect();
        }
        let cancel = self.reconcile_tasks(name, &request);
        self.hear_from(name, request);
        let agent = &self.agents[name];
        let served = self.locations.values().filter(|at| at.agent == name && at.state() != LocationState::Lost);
        Ok(HeartbeatResponse {
            term: self.term,
            time_ms: self.now.0,
            ticket_key: self.ticket_key(agent).reveal(),
            locations: served.map(|location| location.config()).collect(),
            bandwidth: agent.bandwidth,
            cancel,
            interval_millis: self.settings.heartbeat.millis().clamp(20, 60_000) as u32,
        })
    }

    pub fn list_agents(&mut self, _: &Caller, request: ListAgentsRequest) -> Result<ListAgentsResponse> {
        let (agents, next_page_token) =
            page::of_table(&self.agents, request.page_size, &request.page_token, |agent| {
                let contact = self.live.fleet.contact(&agent.name);
                Some(AgentInfo {
                    name: agent.name.clone(),
                    address: agent.address.clone(),
                    online: self.is_answering(&agent.name),
                    last_seen_ms: contact.map_or(0, |contact| contact.heard_at.0),
                    version: contact.map(|contact| contact.said.version.clone()).unwrap_or_default(),
                    bandwidth: agent.bandwidth,
                    locations: self
                        .locations
                        .values()
                        .filter(|at| at.agent == agent.name)
                        .map(|at| at.name.clone())
                        .collect(),
                })
            })?;
        Ok(ListAgentsResponse { agents, next_page_token })
    }

    pub fn set_bandwidth(&mut self, _: &Caller, request: SetBandwidthRequest) -> Result<SetBandwidthResponse> {
        self.agent(&request.agent)?;
        if let Some(agent) = self.agents.edit(&request.agent) {
            agent.bandwidth = request.bandwidth;
        }
        self.audit(format_args!("{} to {} bytes a second", request.agent, request.bandwidth));
        Ok(SetBandwidthResponse {})
    }

    pub fn remove_agent(&mut self, _: &Caller, request: RemoveAgentRequest) -> Result<RemoveAgentResponse> {
        let name = self.agent(&request.name)?.name.clone();
        if let Some(location) = self.locations.values().find(|at| at.agent == name && at.state() != LocationState::Lost)
        {
            return Err(Fault::refused(format!(
                "agent {name} serves the location {0}; drain and remove that, or run `drover location lost {0}`",
                location.name
            )));
        }
        if !request.dry_run {
            self.agents.remove(&name);
            self.tokens.remove_where(|token| token.spent_on == name || token.replace_agent == name);
            self.live.fleet.forget_agent(&name);
            self.audit(name);
        }
        Ok(RemoveAgentResponse {})
    }
}

//! The requests that concern several modules at once: those about [`locations`], and the ones here about accounts,
//! agents and the clock.

pub mod locations;

use std::collections::BTreeMap;

use drover_catalog::ids::AccountId;
use drover_proto::{Fault, Result, v1::*};

use crate::{accounts::Caller, base::Base, data::Data, fleet::Agent, page, state::State};

pub fn remove_account(data: &mut Data, request: RemoveAccountRequest) -> Result<RemoveAccountResponse> {
    let Data { base, rules } = data;
    let name = &request.name;
    base.accounts.check_exists(name)?;
    let scope = base.accounts.scope_owned_by(name).map(|scope| format!("scope {scope}"));
    if let Some(thing) = rules.owned_by(name).or(scope) {
        return Err(Fault::refused(format!("account {name} owns {thing}; remove that or hand it over first")));
    }
    let mut accounts = base.accounts.clone();
    accounts.remove(name)?;
    if !request.dry_run {
        base.accounts = accounts;
        base.cx.audit(name);
    }
    Ok(RemoveAccountResponse {})
}

pub fn add_token(
    base: &mut Base,
    caller: &Caller,
    request: AddTokenRequest,
    ca_fingerprint: [u8; 32],
) -> Result<AddTokenResponse> {
    if request.join && !request.replace_agent.is_empty() {
        base.fleet.agent(&request.replace_agent)?;
    }
    base.accounts.add_token(&mut base.cx, caller, request, ca_fingerprint)
}

pub fn set_scope(base: &mut Base, caller: &Caller, request: SetScopeRequest) -> Result<SetScopeResponse> {
    let scope = request.name.clone();
    let keep_before = base.accounts.keep_of(&scope);
    let response = base.accounts.set_scope(&mut base.cx, caller, request)?;
    if base.accounts.keep_of(&scope) != keep_before {
        base.history.expiries.schedule_all();
    }
    Ok(response)
}

pub fn set_quota(data: &mut Data, request: SetQuotaRequest) -> Result<SetQuotaResponse> {
    let Data { base, rules } = data;
    let SetQuotaRequest { account, location, limit_bytes } = request;
    base.accounts.check_exists(&account)?;
    base.accounts.set_quota(&account, base.locations.named(&location)?.id, limit_bytes);
    rules.repair_stuck_rules(base);
    base.cx.audit(format_args!("{account} at {location} to {limit_bytes:?}"));
    Ok(SetQuotaResponse {})
}

pub fn list_quotas(base: &Base, request: ListQuotasRequest) -> Result<ListQuotasResponse> {
    let totals = base.catalog().totals();
    let mut rows = BTreeMap::new();
    for account in base.accounts.names() {
        let account_id = AccountId::of(account);
        for id in totals.usage(account_id).map(|(id, _)| id).chain(base.accounts.quota_locations(account)) {
            let row = QuotaInfo {
                account: account.clone(),
                location: base.locations.name_of(id).into(),
                limit_bytes: base.accounts.quota(account, id),
                used_bytes: totals.usage_at(account_id, id),
            };
            rows.insert(format!("{account} {}", row.location), row);
        }
    }
    let after: String = page::key_after(&request.page_token)?.unwrap_or_default();
    let page = page::take(request.page_size, rows.into_iter().filter(|(key, _)| *key > after))?;
    Ok(ListQuotasResponse { quotas: page.items, next_page_token: page.next_token })
}

pub fn list_agents(base: &Base, request: ListAgentsRequest) -> Result<ListAgentsResponse> {
    let show = |agent: &Agent| {
        let contact = base.fleet.contact(&agent.name);
        Some(AgentInfo {
            name: agent.name.clone(),
            address: agent.address.clone(),
            online: base.fleet.is_answering(&base.cx, &agent.name),
            last_seen_ms: contact.map_or(0, |contact| contact.received.0),
            version: contact.map(|contact| contact.heartbeat.version.clone()).unwrap_or_default(),
            bandwidth: agent.bandwidth,
            locations: base.locations.of_agent(&agent.name).map(|location| location.name.clone()).collect(),
            outdated: contact.is_some_and(|contact| contact.is_outdated()),
        })
    };
    let page = page::of_table(base.fleet.agents(), request.page_size, &request.page_token, show)?;
    Ok(ListAgentsResponse { agents: page.items, next_page_token: page.next_token })
}

pub fn remove_agent(base: &mut Base, request: RemoveAgentRequest) -> Result<RemoveAgentResponse> {
    let name = &request.name;
    base.fleet.agent(name)?;
    if let Some(location) = base.locations.of_agent(name).find(|location| !location.is_lost()) {
        return Err(Fault::refused(format!(
            "agent {name} serves the location {0}; drain and remove that, or run `drover location lost {0}`",
            location.name
        )));
    }
    if !request.dry_run {
        base.fleet.remove(name);
        base.accounts.revoke_join_tokens(name);
        base.cx.audit(name);
    }
    Ok(RemoveAgentResponse {})
}

pub fn rename_agent(
    state: &mut State,
    RenameAgentRequest { name, new_name }: RenameAgentRequest,
) -> Result<RenameAgentResponse> {
    if state.kinds.dumps.is_running() {
        return Err(Fault::refused("a dump or load is running; wait for it, or stop it with `drover dump clear`"));
    }
    let base = &mut state.data.base;
    base.fleet.rename(&name, &new_name)?;
    base.accounts.revoke_join_tokens(&name);
    base.tasks.take_back_all(&base.cx, &name, "its agent was renamed");
    for id in base.locations.ids() {
        let mut location = base.locations.existing(id)?.clone();
        for agent in [&mut location.agent, &mut location.moved_from].into_iter().filter(|agent| **agent == name) {
            agent.clone_from(&new_name);
        }
        base.locations.store(location);
    }
    state.kinds.mirrors.rename_agent(base, &name, &new_name);
    base.cx.audit(format_args!("{name} to {new_name}"));
    Ok(RenameAgentResponse {})
}

/// What accepting the clock would do. It may go through every rule, so it is for a snapshot.
pub fn effect_of_clock(Data { base, rules }: &Data) -> AcceptClockResponse {
    let clock = &base.cx.clock;
    AcceptClockResponse {
        time_ms: clock.now().0,
        jump_millis: clock.jump().millis(),
        expiring_rules: rules.expiring_by(clock.now()).iter().map(ToString::to_string).collect(),
    }
}

pub fn accept_clock(base: &mut Base) {
    if base.cx.clock.is_in_doubt() {
        base.trust_clock();
        base.cx.audit(base.cx.now());
    }
}

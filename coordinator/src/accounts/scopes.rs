//! Scopes: who writes in them, and with which digest.

use drover_proto::{Fault, Result, check_label, limits, v1::*};

use super::Caller;
use crate::{
    page,
    state::{State, table::record},
};

#[derive(Clone, PartialEq, prost::Message)]
pub struct Scope {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(string, tag = "2")]
    pub owner: String,
    #[prost(string, repeated, tag = "3")]
    pub writers: Vec<String>,
    #[prost(enumeration = "HashAlgorithm", tag = "4")]
    pub algorithm: i32,
}
record!(Scope, "scopes/", name: String);

impl Scope {
    fn new(name: &str, owner: &Caller) -> Self {
        Self {
            name: name.into(),
            owner: owner.account.clone(),
            writers: Vec::new(),
            algorithm: HashAlgorithm::Blake3.into(),
        }
    }

    fn info(&self) -> ScopeInfo {
        let Self { name, owner, writers, algorithm } = self.clone();
        ScopeInfo { name, owner, writers, algorithm }
    }
}

impl State {
    /// Any user may write in a scope that does not exist yet.
    pub fn check_write(&self, caller: &Caller, scope: &str) -> Result<()> {
        let is_writer = |scope: &Scope| scope.owner == caller.account || scope.writers.contains(&caller.account);
        if caller.role == Role::Admin || (caller.role == Role::User && self.scopes.get(scope).is_none_or(is_writer)) {
            return Ok(());
        }
        let account = &caller.account;
        Err(Fault::denied(format!(
            "{account} may not write in the scope {scope}; its owner can run `drover scope set {scope} --grant {account}`"
        )))
    }

    /// Makes a scope on its first use.
    pub fn claim_scope(&mut self, caller: &Caller, scope: &str) {
        if !self.scopes.contains_key(scope) {
            self.scopes.insert(Scope::new(scope, caller));
        }
    }

    pub fn algorithm_of(&self, scope: &str) -> HashAlgorithm {
        self.scopes.get(scope).map_or(HashAlgorithm::Blake3, Scope::algorithm)
    }

    pub fn set_scope(&mut self, caller: &Caller, request: SetScopeRequest) -> Result<SetScopeResponse> {
        check_label("scope", &request.name)?;
        limits::at_most("accounts", request.grant.len() + request.revoke.len(), limits::BATCH_ITEMS)?;
        let mut scope = self.scopes.get(&request.name).cloned().unwrap_or_else(|| Scope::new(&request.name, caller));
        caller.check_owns(&scope.owner, format_args!("the scope {}", scope.name))?;
        if !request.owner.is_empty() {
            scope.owner = self.account(&request.owner)?.name.clone();
        }
        if request.algorithm() != HashAlgorithm::Unspecified {
            scope.algorithm = request.algorithm;
        }
        request.grant.iter().chain(&request.revoke).try_for_each(|account| self.account(account).map(drop))?;
        scope.writers.extend(request.grant);
        scope.writers.retain(|writer| !request.revoke.contains(writer));
        scope.writers.sort();
        scope.writers.dedup();
        self.audit(format_args!("{} owner={} writers={}", scope.name, scope.owner, scope.writers.join(",")));
        let info = scope.info();
        self.scopes.insert(scope);
        Ok(SetScopeResponse { scope: Some(info) })
    }

    pub fn list_scopes(&mut self, _: &Caller, request: ListScopesRequest) -> Result<ListScopesResponse> {
        let (scopes, next_page_token) =
            page::of_table(&self.scopes, request.page_size, &request.page_token, |scope| Some(scope.info()))?;
        Ok(ListScopesResponse { scopes, next_page_token })
    }
}

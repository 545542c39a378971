//! Scopes: who writes in them, and with which digest.

use drover_catalog::record;
use drover_proto::{Algorithm, Fault, Result, check_label, limits, v1::*};

use super::{Accounts, Caller};
use crate::{context::Context, page};

#[derive(Clone, PartialEq, prost::Message)]
pub struct Scope {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(string, tag = "2")]
    owner: String,
    #[prost(string, repeated, tag = "3")]
    writers: Vec<String>,
    #[prost(enumeration = "HashAlgorithm", tag = "4")]
    algorithm: i32,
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

impl Accounts {
    pub fn has_scope(&self, scope: &str) -> bool {
        self.scopes.contains(scope)
    }

    pub fn scope_owned_by(&self, account: &str) -> Option<&str> {
        self.scopes.iter().find(|scope| scope.owner == account).map(|scope| &*scope.name)
    }

    /// Any user may write in a scope that does not exist yet.
    pub fn may_write(&self, caller: &Caller, scope: &str) -> bool {
        let is_writer = |scope: &Scope| scope.owner == caller.account || scope.writers.contains(&caller.account);
        caller.role == Role::Admin || (caller.role == Role::User && self.scopes.get(scope).is_none_or(is_writer))
    }

    pub fn check_write(&self, caller: &Caller, scope: &str) -> Result<()> {
        if self.may_write(caller, scope) {
            return Ok(());
        }
        let account = &caller.account;
        Err(Fault::denied(format!(
            "{account} may not write in the scope {scope}; its owner can run `drover scope set {scope} --grant {account}`"
        )))
    }

    /// Makes a scope on its first use.
    pub fn claim_scope(&mut self, caller: &Caller, scope: &str) {
        if !self.has_scope(scope) {
            self.scopes.insert(Scope::new(scope, caller));
        }
    }

    pub fn algorithm_of(&self, scope: &str) -> Algorithm {
        self.scopes.get(scope).map_or(Algorithm::Blake3, |scope| scope.algorithm().into())
    }

    pub fn set_algorithm(&mut self, scope: &str, algorithm: Algorithm) {
        self.scopes.update(scope, |scope| scope.set_algorithm(algorithm.into()));
    }

    pub(super) fn revoke_grants(&mut self, account: &str) {
        for scope in self.scopes.keys_where(|scope| scope.writers.iter().any(|writer| writer == account)) {
            self.scopes.update(&scope, |scope| scope.writers.retain(|writer| writer != account));
        }
    }

    pub fn set_scope(
        &mut self,
        cx: &mut Context,
        caller: &Caller,
        request: SetScopeRequest,
    ) -> Result<SetScopeResponse> {
        check_label("scope", &request.name)?;
        limits::at_most("accounts", request.grant.len() + request.revoke.len(), limits::BATCH_ITEMS)?;
        let mut scope = self.scopes.get(&request.name).cloned().unwrap_or_else(|| Scope::new(&request.name, caller));
        caller.check_owns(&scope.owner, format_args!("the scope {}", scope.name))?;
        if !request.owner.is_empty() {
            self.check_exists(&request.owner)?;
            scope.owner = request.owner.clone();
        }
        if request.algorithm() != HashAlgorithm::Unspecified {
            scope.algorithm = request.algorithm;
        }
        for account in request.grant.iter().chain(&request.revoke) {
            self.check_exists(account)?;
        }
        scope.writers.extend(request.grant);
        scope.writers.retain(|writer| !request.revoke.contains(writer));
        scope.writers.sort();
        scope.writers.dedup();

        cx.audit(format_args!("{} owner={} writers={}", scope.name, scope.owner, scope.writers.join(",")));
        let info = scope.info();
        self.scopes.insert(scope);
        Ok(SetScopeResponse { scope: Some(info) })
    }

    pub fn list_scopes(&self, request: ListScopesRequest) -> Result<ListScopesResponse> {
        let page = page::of_table(&self.scopes, request.page_size, &request.page_token, |scope| Some(scope.info()))?;
        Ok(ListScopesResponse { scopes: page.items, next_page_token: page.next_token })
    }
}

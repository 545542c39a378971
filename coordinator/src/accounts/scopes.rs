//! Scopes: who writes in them, with which digest, and for how long they keep history.

use drover_catalog::record;
use drover_proto::{
    Algorithm, Fault, Result, check_label, limits,
    units::{Span, Time},
    v1::*,
};

use super::{Accounts, Caller};
use crate::{
    context::{Clock, Context},
    page,
};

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
    /// The retention that was asked for.
    #[prost(uint64, optional, tag = "5")]
    keep_millis: Option<u64>,
    /// It is [`Time::NEVER`] until someone asks for the scope to stop being immutable.
    #[prost(message, optional, tag = "6")]
    immutable_until: Option<Time>,
}

record!(Scope, "scopes/", name: String);

impl Scope {
    fn new(name: &str, owner: &Caller) -> Self {
        Self {
            name: name.into(),
            owner: owner.account.clone(),
            algorithm: HashAlgorithm::Blake3.into(),
            ..Self::default()
        }
    }

    fn is_immutable(&self, clock: &Clock) -> bool {
        self.immutable_until.is_some_and(|until| clock.undoubted_now() < until)
    }

    fn info(&self, clock: &Clock) -> ScopeInfo {
        let Self { name, owner, writers, algorithm, keep_millis, immutable_until } = self.clone();
        let immutable = self.is_immutable(clock);
        let end = immutable_until.filter(|until| immutable && *until != Time::NEVER);
        ScopeInfo {
            name,
            owner,
            writers,
            algorithm,
            keep_millis,
            immutable,
            immutable_until_ms: end.unwrap_or_default().0,
        }
    }

    fn refusal_as_immutable(&self, what: &str) -> Fault {
        let name = &self.name;
        let way_out = match self.immutable_until {
            Some(until) if until != Time::NEVER => format!("that ends at {until}"),
            _ => format!("`drover scope set {name} --no-immutable` ends that once its retention has passed"),
        };
        Fault::refused(format!("the scope {name} is immutable, so {what}; {way_out}"))
    }

    fn set_retention(&mut self, clock: &Clock, request: &SetScopeRequest) -> Result<()> {
        if request.default_keep && request.keep_millis.is_some() {
            return Err(Fault::invalid("give either a retention or the default"));
        }
        let was_immutable = self.is_immutable(clock);
        let asked = request.keep_millis.map(|millis| Span::from_millis(millis).millis());
        let keep_millis = if request.default_keep { None } else { asked.or(self.keep_millis) };
        if was_immutable && keep_millis < self.keep_millis {
            return Err(self.refusal_as_immutable("its retention cannot be shortened"));
        }
        self.keep_millis = keep_millis;
        let keep = Span::from_millis(keep_millis.unwrap_or(0));
        match request.immutable {
            Some(true) if keep.0.is_zero() => {
                return Err(Fault::invalid("an immutable scope needs a retention; give it one with --keep"));
            }
            Some(true) => self.immutable_until = Some(Time::NEVER),
            Some(false) if self.immutable_until == Some(Time::NEVER) => self.immutable_until = Some(clock.now() + keep),
            Some(false) | None => {}
        }
        Ok(())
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

    /// The retention that a scope has asked for.
    pub fn keep_of(&self, scope: &str) -> Option<Span> {
        self.scopes.get(scope)?.keep_millis.map(Span::from_millis)
    }

    /// The longest of any scope.
    pub fn longest_keep(&self) -> Span {
        Span::from_millis(self.scopes.iter().filter_map(|scope| scope.keep_millis).max().unwrap_or(0))
    }

    /// Whether a scope is about to stop being immutable, by the clock as it was before any jump.
    pub fn is_any_becoming_mutable(&self, clock: &Clock) -> bool {
        self.scopes.iter().any(|scope| scope.immutable_until != Some(Time::NEVER) && scope.is_immutable(clock))
    }

    /// `what` says what cannot be done in an immutable scope.
    pub fn check_mutable(&self, clock: &Clock, scope: &str, what: &str) -> Result<()> {
        match self.scopes.get(scope) {
            Some(scope) if scope.is_immutable(clock) => Err(scope.refusal_as_immutable(what)),
            _ => Ok(()),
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
        scope.set_retention(&cx.clock, &request)?;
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

        let info = scope.info(&cx.clock);
        let keep = scope.keep_millis.map_or("default".into(), |millis| Span::from_millis(millis).to_string());
        let writers = scope.writers.join(",");
        cx.audit(format_args!(
            "{} owner={} writers={writers} keep={keep} immutable={}",
            scope.name, scope.owner, info.immutable
        ));
        self.scopes.insert(scope);
        Ok(SetScopeResponse { scope: Some(info) })
    }

    pub fn list_scopes(&self, clock: &Clock, request: ListScopesRequest) -> Result<ListScopesResponse> {
        let page =
            page::of_table(&self.scopes, request.page_size, &request.page_token, |scope| Some(scope.info(clock)))?;
        Ok(ListScopesResponse { scopes: page.items, next_page_token: page.next_token })
    }
}

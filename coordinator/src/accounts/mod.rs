//! Who may do what: accounts, tokens, scopes and quotas, and the answers kept for repeated requests.

mod scopes;
mod tokens;

use std::{collections::BTreeMap, fmt::Display};

use drover_proto::{
    Algorithm, Digest, Fault, Result, check_label,
    units::{Span, Time},
    v1::*,
};
use drover_text::{quoted, suggestion};
pub use scopes::Scope;
pub use tokens::TokenRecord;

use crate::{
    page,
    state::{State, ids::LocationId, table::record},
};

const REPLY_LIFETIME_MILLIS: u64 = 600_000;

#[derive(Clone, PartialEq, prost::Message)]
pub struct Account {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(enumeration = "Role", tag = "2")]
    pub role: i32,
    /// Bytes, by location id.
    #[prost(btree_map = "uint32, uint64", tag = "3")]
    pub quotas: BTreeMap<u32, u64>,
}
record!(Account, "accounts/", name: String);

/// The answer to a request that changed something, committed with the change.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Reply {
    #[prost(string, tag = "1")]
    pub request: String,
    #[prost(message, required, tag = "2")]
    pub expires: Time,
    #[prost(bytes = "vec", tag = "3")]
    pub response: Vec<u8>,
}
record!(Reply, "replies/", request: String);

/// Whom a request comes from.
#[derive(Clone, Debug)]
pub struct Caller {
    pub account: String,
    pub role: Role,
    /// Names this request among all, if the caller gave it an id.
    pub request: Option<String>,
}

impl Caller {
    pub fn with_request_id(self, method: &str, id: Option<&[u8]>) -> Self {
        let name = |id| {
            Digest::of(Algorithm::Blake3, &[self.account.as_bytes(), b"\0", method.as_bytes(), b"\0", id].concat())
        };
        Self { request: id.map(|id| hex::encode(&name(id).hash()[..16])), ..self }
    }

    pub fn check_owns(&self, owner: &str, thing: impl Display) -> Result<()> {
        if self.role == Role::Admin || self.account == owner {
            return Ok(());
        }
        Err(Fault::denied(format!("{thing} belongs to {owner}, not to {}", self.account)))
    }
}

fn checked(account: Option<AccountInfo>) -> Result<AccountInfo> {
    let account = account.unwrap_or_default();
    check_label("account", &account.name)?;
    if account.role() == Role::Unspecified { Err(Fault::invalid("an account needs a role")) } else { Ok(account) }
}

impl State {
    pub fn caller(&self, account: &str) -> Option<Caller> {
        Some(Caller { account: account.into(), role: self.accounts.get(account)?.role(), request: None })
    }

    fn account(&self, name: &str) -> Result<&Account> {
        self.accounts.get(name).ok_or_else(|| {
            Fault::not_found(format!(
                "there is no account {}{}",
                quoted(name),
                suggestion(name, self.accounts.keys().map(|name| &**name))
            ))
        })
    }

    /// The answer that this request has been given already.
    pub fn earlier_reply<R: prost::Message + Default>(&self, caller: &Caller) -> Option<R> {
        R::decode(&*self.replies.get(caller.request.as_ref()?)?.response).ok()
    }

    pub fn keep_reply(&mut self, caller: &Caller, response: &impl prost::Message) {
        if let Some(request) = caller.request.clone() {
            let expires = self.now + Span::from_millis(REPLY_LIFETIME_MILLIS);
            self.replies.insert(Reply { request, expires, response: response.encode_to_vec() });
        }
    }

    pub fn tend_accounts(&mut self) {
        self.replies.remove_where(|reply| reply.expires < self.now);
        let now = self.undoubted_now();
        self.tokens.remove_where(|token| token.is_long_expired(now));
    }

    pub fn who_am_i(&mut self, caller: &Caller, _: WhoAmIRequest) -> Result<WhoAmIResponse> {
        Ok(WhoAmIResponse { account: Some(AccountInfo { name: caller.account.clone(), role: caller.role.into() }) })
    }

    pub fn add_account(&mut self, _: &Caller, request: AddAccountRequest) -> Result<AddAccountResponse> {
        let account = checked(request.account)?;
        if self.accounts.contains_key(&account.name) {
            return Err(Fault::exists(format!("there is already an account {}", account.name)));
        }
        self.audit(format_args!("{} as {}", account.name, account.role().as_str_name()));
        self.accounts.insert(Account { name: account.name, role: account.role, ..Account::default() });
        Ok(AddAccountResponse {})
    }

    pub fn set_role(&mut self, _: &Caller, request: SetRoleRequest) -> Result<SetRoleResponse> {
        let wanted = checked(request.account)?;
        self.account(&wanted.name)?;
        self.check_keeps_an_admin(|token| token.account == wanted.name && wanted.role() != Role::Admin)?;
        if let Some(account) = self.accounts.edit(&wanted.name) {
            account.role = wanted.role;
        }
        self.audit(format_args!("{} as {}", wanted.name, wanted.role().as_str_name()));
        Ok(SetRoleResponse {})
    }

    pub fn list_accounts(&mut self, _: &Caller, request: ListAccountsRequest) -> Result<ListAccountsResponse> {
        let show = |account: &Account| Some(AccountInfo { name: account.name.clone(), role: account.role });
        let (accounts, next_page_token) = page::of_table(&self.accounts, request.page_size, &request.page_token, show)?;
        Ok(ListAccountsResponse { accounts, next_page_token })
    }

    pub fn remove_account(&mut self, _: &Caller, request: RemoveAccountRequest) -> Result<RemoveAccountResponse> {
        let name = self.account(&request.name)?.name.clone();
        let rule = self
            .rules
            .values()
            .find(|rule| rule.account == name && !rule.removed)
            .map(|rule| format!("rule {}", rule.id));
        let subscription =
            self.subscriptions.values().find(|s| s.account == name).map(|s| format!("subscription {}", s.name));
        let scope = self.scopes.values().find(|scope| scope.owner == name).map(|scope| format!("scope {}", scope.name));
        if let Some(thing) = rule.or(subscription).or(scope) {
            return Err(Fault::refused(format!("account {name} owns {thing}; remove that or hand it over first")));
        }
        self.check_keeps_an_admin(|token| token.account == name)?;
        if !request.dry_run {
            self.accounts.remove(&name);
            self.tokens.remove_where(|token| token.account == name);
            for scope in self.scopes.keys_where(|scope| scope.writers.contains(&name)) {
                self.scopes.edit(&scope).into_iter().for_each(|scope| scope.writers.retain(|writer| *writer != name));
            }
            self.audit(name);
        }
        Ok(RemoveAccountResponse {})
    }

    pub fn set_quota(&mut self, _: &Caller, request: SetQuotaRequest) -> Result<SetQuotaResponse> {
        self.account(&request.account)?;
        let location = self.location(&request.location)?.id;
        if let Some(account) = self.accounts.edit(&request.account) {
            account.quotas.remove(&location.0);
            account.quotas.extend(request.limit_bytes.map(|limit| (location.0, limit)));
        }
        self.repair_stuck_rules();
        self.audit(format_args!("{} at {} to {:?}", request.account, request.location, request.limit_bytes));
        Ok(SetQuotaResponse {})
    }

    pub fn list_quotas(&mut self, _: &Caller, request: ListQuotasRequest) -> Result<ListQuotasResponse> {
        let mut rows = BTreeMap::new();
        for account in self.accounts.values() {
            let used = self.index.usage.get(&account.name).into_iter().flat_map(|usage| usage.keys().copied());
            for id in used.chain(account.quotas.keys().map(|id| LocationId(*id))) {
                let (location, limit_bytes) = (self.location_name(id).to_owned(), account.quotas.get(&id.0).copied());
                let used_bytes = self.index.used_by(&account.name, id);
                rows.insert(
                    format!("{} {location}", account.name),
                    QuotaInfo { account: account.name.clone(), location, limit_bytes, used_bytes },
                );
            }
        }
        let (quotas, next_page_token) =
            page::of_table(&rows, request.page_size, &request.page_token, |row| Some(row.clone()))?;
        Ok(ListQuotasResponse { quotas, next_page_token })
    }
}

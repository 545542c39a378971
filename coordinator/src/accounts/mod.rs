//! Who may do what: accounts with their quotas, [`tokens`] and [`scopes`].

mod scopes;
mod tokens;

use std::{collections::BTreeMap, fmt::Display};

use drover_catalog::{Author, StoredTable, Table, ids::LocationId, record};
use drover_proto::{Algorithm, Digest, Fault, Result, check_label, v1::*};
use drover_text::{quoted, suggestion};
use scopes::Scope;
pub use tokens::{FIRST_ADMIN, TokenRecord};

use crate::{context::Context, page};

#[derive(Clone, PartialEq, prost::Message)]
struct Account {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(enumeration = "Role", tag = "2")]
    role: i32,
    /// Bytes, by location id.
    #[prost(btree_map = "uint32, uint64", tag = "3")]
    quotas: BTreeMap<u32, u64>,
}

record!(Account, "accounts/", name: String);

/// Whom a request comes from.
#[derive(Clone, Debug)]
pub struct Caller {
    pub account: String,
    pub role: Role,
    /// Names this request among all, if the caller gave it an id.
    pub request: Option<String>,
}

impl Caller {
    pub fn as_author(&self) -> Author<'_> {
        Author { account: &self.account, is_admin: self.role == Role::Admin }
    }

    pub fn with_request_id(self, method: &str, id: Option<&[u8]>) -> Self {
        let request = id.map(|id| {
            let parts = [self.account.as_bytes(), method.as_bytes(), id];
            hex::encode(&Digest::of(Algorithm::Blake3, &parts.join(&0)).hash()[..16])
        });
        Self { request, ..self }
    }

    pub fn check_owns(&self, owner: &str, thing: impl Display) -> Result<()> {
        if self.role == Role::Admin || self.account == owner {
            return Ok(());
        }
        Err(Fault::denied(format!("{thing} belongs to {owner}, not to {}", self.account)))
    }

    pub fn info(&self) -> AccountInfo {
        AccountInfo { name: self.account.clone(), role: self.role.into() }
    }
}

fn checked(account: Option<AccountInfo>) -> Result<AccountInfo> {
    let account = account.unwrap_or_default();
    check_label("account", &account.name)?;
    if account.role() == Role::Unspecified { Err(Fault::invalid("an account needs a role")) } else { Ok(account) }
}

#[derive(Clone, Default)]
pub struct Accounts {
    accounts: Table<Account>,
    tokens: Table<TokenRecord>,
    scopes: Table<Scope>,
}

impl Accounts {
    pub fn tables(&mut self) -> [&mut dyn StoredTable; 3] {
        [&mut self.accounts, &mut self.tokens, &mut self.scopes]
    }

    pub fn names(&self) -> impl Iterator<Item = &String> {
        self.accounts.keys()
    }

    /// The account as a caller with no request id.
    pub fn caller(&self, account: &str) -> Option<Caller> {
        Some(Caller { account: account.into(), role: self.accounts.get(account)?.role(), request: None })
    }

    pub fn check_exists(&self, name: &str) -> Result<()> {
        if self.accounts.contains(name) {
            return Ok(());
        }
        let nearest = suggestion(name, self.names().map(String::as_str));
        Err(Fault::not_found(format!("there is no account {}{nearest}", quoted(name))))
    }

    pub fn add(&mut self, cx: &mut Context, request: AddAccountRequest) -> Result<AddAccountResponse> {
        let account = checked(request.account)?;
        if self.accounts.contains(&account.name) {
            return Err(Fault::exists(format!("there is already an account {}", account.name)));
        }
        cx.audit(format_args!("{} as {}", account.name, account.role().as_str_name()));
        self.accounts.insert(Account { name: account.name, role: account.role, ..Account::default() });
        Ok(AddAccountResponse {})
    }

    pub fn set_role(&mut self, cx: &mut Context, request: SetRoleRequest) -> Result<SetRoleResponse> {
        let wanted = checked(request.account)?;
        self.check_exists(&wanted.name)?;
        self.accounts.update(&wanted.name, |account| account.role = wanted.role);
        self.check_has_an_admin()?;
        cx.audit(format_args!("{} as {}", wanted.name, wanted.role().as_str_name()));
        Ok(SetRoleResponse {})
    }

    pub fn list(&self, request: ListAccountsRequest) -> Result<ListAccountsResponse> {
        let show = |account: &Account| Some(AccountInfo { name: account.name.clone(), role: account.role });
        let page = page::of_table(&self.accounts, request.page_size, &request.page_token, show)?;
        Ok(ListAccountsResponse { accounts: page.items, next_page_token: page.next_token })
    }

    /// Removes an account with its tokens and grants. The caller has made sure that it owns nothing.
    pub fn remove(&mut self, name: &str) -> Result<()> {
        self.accounts.remove(name);
        self.tokens.remove_where(|token| token.account == name);
        self.revoke_grants(name);
        self.check_has_an_admin()
    }

    pub fn quota(&self, account: &str, location: LocationId) -> Option<u64> {
        self.accounts.get(account)?.quotas.get(&location.0).copied()
    }

    /// The locations at which an account has a quota.
    pub fn quota_locations(&self, account: &str) -> impl Iterator<Item = LocationId> {
        self.accounts.get(account).into_iter().flat_map(|account| account.quotas.keys().copied().map(LocationId))
    }

    /// `None` removes the quota.
    pub fn set_quota(&mut self, account: &str, location: LocationId, limit_bytes: Option<u64>) {
        self.accounts.update(account, |account| match limit_bytes {
            Some(limit) => account.quotas.insert(location.0, limit),
            None => account.quotas.remove(&location.0),
        });
    }

    pub fn remove_quotas_at(&mut self, location: LocationId) {
        for account in self.accounts.keys_where(|account| account.quotas.contains_key(&location.0)) {
            self.set_quota(&account, location, None);
        }
    }
}

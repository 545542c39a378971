//! Tokens of accounts, and tokens with which agents join.

use std::time::Duration;

use drover_catalog::{Direction, Record};
use drover_proto::{
    Fault, Result, limits,
    units::{Span, Time},
    v1::*,
};
use drover_trust::{JoinToken, Token};
use imbl::OrdSet;

use super::{Account, Accounts, Caller};
use crate::{context::Context, page};

pub const FIRST_ADMIN: &str = "admin";
const JOIN_LIFETIME_MILLIS: u64 = 3_600_000;
/// An expired token is remembered this long, so that its bearer is told why it fails.
const REMEMBERED: Span = Span(Duration::from_secs(7 * 86_400));

#[derive(Clone, PartialEq, prost::Message)]
pub struct TokenRecord {
    #[prost(string, tag = "1")]
    pub id: String,
    /// Its view key can be made from this, so a backup has the `seal` in its place.
    #[prost(bytes = "vec", tag = "2")]
    hash: Vec<u8>,
    #[prost(string, tag = "3")]
    pub account: String,
    #[prost(string, tag = "4")]
    label: String,
    #[prost(message, required, tag = "5")]
    created: Time,
    #[prost(message, optional, tag = "6")]
    expires: Option<Time>,
    #[prost(bool, tag = "7")]
    pub join: bool,
    /// The agent whose name a join token may take over.
    #[prost(string, tag = "8")]
    pub replace_agent: String,
    /// The agent that has joined with it.
    #[prost(string, tag = "9")]
    pub spent_on: String,
    /// The request that made it.
    #[prost(string, optional, tag = "10")]
    request: Option<String>,
    #[prost(bytes = "vec", tag = "11")]
    seal: Vec<u8>,
}

impl Record for TokenRecord {
    type Key = String;
    /// The tokens that expire, by when they are forgotten.
    type Index = OrdSet<(Time, String)>;
    const PREFIX: &'static str = "tokens/";

    fn key(&self) -> String {
        self.id.clone()
    }

    fn index(&self, expiring: &mut Self::Index, direction: Direction) {
        if let Some(expires) = self.expires {
            direction.mark(expiring, (expires + REMEMBERED, self.id.clone()));
        }
    }
}

impl TokenRecord {
    fn seal(&self) -> Vec<u8> {
        if self.hash.is_empty() { self.seal.clone() } else { Token::seal_of(&self.hash).into() }
    }

    /// A record that recognises the same token and view key, and gives neither away.
    pub fn sealed(self) -> Self {
        Self { seal: self.seal(), hash: Vec::new(), ..self }
    }

    /// For a token that is made on a coordinator's host.
    pub fn for_account(token: &Token, account: &str, label: &str, created: Time, lifetime: Option<Span>) -> Self {
        let expires = lifetime.map(|lifetime| created + lifetime);
        let seal = Token::seal_of(&token.hash()).into();
        Self { id: token.id(), seal, account: account.into(), label: label.into(), created, expires, ..Self::default() }
    }
    fn info(&self) -> TokenInfo {
        let Self { id, account, label, join, .. } = self.clone();
        let expires_ms = self.expires.map_or(0, |time| time.0);
        TokenInfo { id, account, label, created_ms: self.created.0, expires_ms, join }
    }
}

fn if_current(record: Option<&TokenRecord>, now: Time) -> Result<&TokenRecord> {
    let record = record.ok_or_else(|| Fault::unauthenticated("the token is revoked, or is not this cluster's"))?;
    match record.expires {
        Some(expires) if expires <= now => Err(Fault::unauthenticated(format!("the token expired at {expires}"))),
        _ => Ok(record),
    }
}

impl Accounts {
    /// Makes the account `admin`, with the token that `drover init` has made.
    pub fn add_first_admin(&mut self, token_id: &str, token_hash: &[u8], now: Time) {
        self.ensure_first_admin();
        self.tokens.insert(TokenRecord {
            id: token_id.into(),
            hash: token_hash.into(),
            account: FIRST_ADMIN.into(),
            label: "first admin".into(),
            created: now,
            ..TokenRecord::default()
        });
    }

    fn ensure_first_admin(&mut self) {
        let old = self.accounts.get(FIRST_ADMIN).cloned().unwrap_or_default();
        self.accounts.insert(Account { name: FIRST_ADMIN.into(), role: Role::Admin.into(), ..old });
    }

    pub fn token(&self, id: &str) -> Option<&TokenRecord> {
        self.tokens.get(id)
    }

    /// Adds a token that was made elsewhere. One for `admin` brings that account and its role back, if they are gone.
    pub fn adopt_token(&mut self, record: TokenRecord) -> Result<()> {
        if record.account == FIRST_ADMIN {
            self.ensure_first_admin();
        } else if !record.join {
            self.check_exists(&record.account)?;
        }
        self.tokens.insert(record);
        Ok(())
    }

    pub fn newest_token_time(&self) -> Time {
        self.tokens.iter().map(|token| token.created).max().unwrap_or_default()
    }

    /// Revokes the tokens from up to `parted` that `newer` no longer has, but for those that are `spared`.
    pub fn follow_revocations(&mut self, newer: &Self, parted: Time, spared: &[String]) {
        self.tokens.remove_where(|token| {
            token.created <= parted && newer.token(&token.id).is_none() && !spared.contains(&token.id)
        });
    }

    pub fn token_record(&self, token: &Token, now: Time) -> Result<&TokenRecord> {
        if_current(self.tokens.get(&token.id()).filter(|record| token.has_seal(&record.seal())), now)
    }

    pub fn authenticate(&self, token: &Token, now: Time) -> Result<Caller> {
        let account = &self.token_record(token, now)?.account;
        self.caller(account).ok_or_else(|| Fault::unauthenticated("a join token is only for joining"))
    }

    /// Lets in the bearer of an account's token, or of its view key.
    pub fn authenticate_viewer(&self, key: &str, now: Time) -> Result<()> {
        let Some((id, secret)) = key.split_once('.') else {
            self.authenticate(&key.parse()?, now)?;
            return Ok(());
        };
        let is_its_key = |record: &&TokenRecord| {
            !record.join && Token::is_view_secret(secret, &record.seal()) && self.accounts.contains(&record.account)
        };
        if_current(self.tokens.get(id).filter(is_its_key), now)?;
        Ok(())
    }

    /// Refuses a change that has taken away the last token with which an admin can get in for good.
    pub(super) fn check_has_an_admin(&self) -> Result<()> {
        let is_admin = |account: &str| self.caller(account).is_some_and(|caller| caller.role == Role::Admin);
        if self.tokens.iter().any(|token| token.expires.is_none() && is_admin(&token.account)) {
            return Ok(());
        }
        Err(Fault::refused(
            "that would leave no admin with a lasting token; make another first with `drover token add`",
        ))
    }

    /// The caller has made sure that the agent to replace exists.
    pub fn add_token(
        &mut self,
        cx: &mut Context,
        caller: &Caller,
        request: AddTokenRequest,
        ca_fingerprint: [u8; 32],
    ) -> Result<AddTokenResponse> {
        let AddTokenRequest { mut account, label, lifetime_millis, join, replace_agent } = request;
        limits::at_most("bytes in a label", label.len(), limits::TEXT_BYTES)?;
        if join && !account.is_empty() {
            return Err(Fault::invalid("a join token belongs to no account"));
        }
        if !join && !replace_agent.is_empty() {
            return Err(Fault::invalid("only a join token can replace an agent"));
        }
        if !join && account.is_empty() {
            account = caller.account.clone();
        } else if !join {
            self.check_exists(&account)?;
        }

        let lifetime = if lifetime_millis == 0 && join { JOIN_LIFETIME_MILLIS } else { lifetime_millis };
        let token = Token::generate();
        let record = TokenRecord {
            id: token.id(),
            hash: token.hash().into(),
            account,
            label,
            created: cx.now(),
            expires: (lifetime > 0).then(|| cx.now() + Span::from_millis(lifetime)),
            join,
            replace_agent,
            spent_on: String::new(),
            seal: Vec::new(),
            request: caller.request.clone(),
        };
        self.tokens.remove_where(|earlier| earlier.request.is_some() && earlier.request == caller.request);
        cx.audit(format_args!("token {} for {}", record.id, if join { "joining" } else { &record.account }));
        let info = Some(record.info());
        self.tokens.insert(record);
        let token = if join { JoinToken { token, ca_fingerprint }.reveal() } else { token.reveal() };
        Ok(AddTokenResponse { info, token })
    }

    pub fn spend_join_token(&mut self, token: &Token, agent: &str) {
        self.tokens.update(&token.id(), |record| record.spent_on = agent.into());
    }

    /// Revokes the join tokens that were spent on an agent, or could replace it.
    pub fn revoke_join_tokens(&mut self, agent: &str) {
        self.tokens.remove_where(|token| token.spent_on == agent || token.replace_agent == agent);
    }

    pub fn list_tokens(&self, caller: &Caller, request: ListTokensRequest) -> Result<ListTokensResponse> {
        let show = |token: &TokenRecord| {
            let is_shown = token.spent_on.is_empty() && caller.check_owns(&token.account, "").is_ok();
            is_shown.then(|| token.info())
        };
        let page = page::of_table(&self.tokens, request.page_size, &request.page_token, show)?;
        Ok(ListTokensResponse { tokens: page.items, next_page_token: page.next_token })
    }

    pub fn revoke_token(
        &mut self,
        cx: &mut Context,
        caller: &Caller,
        request: RevokeTokenRequest,
    ) -> Result<RevokeTokenResponse> {
        // Someone may paste the token itself, which must not come back in an error.
        let missing = || Fault::not_found("there is no token with that id; `drover token ls` lists them");
        let token = self.tokens.get(&request.id).ok_or_else(missing)?;
        let owner = if token.join { "the admins" } else { &token.account };
        caller.check_owns(owner, format_args!("token {}", token.id))?;

        let mut after = self.clone();
        after.tokens.remove(&request.id);
        after.check_has_an_admin()?;
        if !request.dry_run {
            *self = after;
            cx.audit(format_args!("token {}", request.id));
        }
        Ok(RevokeTokenResponse {})
    }

    /// The tokens of accounts that expire, each with the time at which it is forgotten.
    fn expiring_tokens(&self) -> impl Iterator<Item = Time> {
        let is_of_account = |id: &String| self.tokens.get(id).is_some_and(|token| !token.join);
        self.tokens.index().iter().filter(move |(_, id)| is_of_account(id)).map(|(forgotten, _)| *forgotten)
    }

    pub fn has_expiring_tokens(&self) -> bool {
        self.expiring_tokens().next().is_some()
    }

    /// Whether an account's token would be forgotten at the time `later`, and not yet at `earlier`.
    pub fn forgets_a_token_between(&self, earlier: Time, later: Time) -> bool {
        self.expiring_tokens().any(|forgotten| (earlier..later).contains(&forgotten))
    }

    pub fn forget_expired_tokens(&mut self, now: Time) {
        let expired = self.tokens.index().iter().take_while(|(forgotten, _)| *forgotten < now);
        for id in expired.map(|(_, id)| id.clone()).collect::<Vec<_>>() {
            self.tokens.remove(&id);
        }
    }
}

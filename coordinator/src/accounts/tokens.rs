//! Tokens of accounts, and tokens with which agents join.

use drover_proto::{
    Fault, Result, limits,
    units::{Span, Time},
    v1::*,
};
use drover_trust::{JoinToken, Token};

use super::Caller;
use crate::{
    page,
    state::{State, table::record},
};

const JOIN_LIFETIME_MILLIS: u64 = 3_600_000;
/// An expired token is remembered this long, so that its bearer is told why it fails.
const REMEMBER_MILLIS: u64 = 7 * 86_400_000;

#[derive(Clone, PartialEq, prost::Message)]
pub struct TokenRecord {
    #[prost(string, tag = "1")]
    pub id: String,
    #[prost(bytes = "vec", tag = "2")]
    pub hash: Vec<u8>,
    #[prost(string, tag = "3")]
    pub account: String,
    #[prost(string, tag = "4")]
    pub label: String,
    #[prost(message, required, tag = "5")]
    pub created: Time,
    #[prost(message, optional, tag = "6")]
    pub expires: Option<Time>,
    #[prost(bool, tag = "7")]
    pub join: bool,
    #[prost(string, tag = "8")]
    pub replace_agent: String,
    /// The agent that has joined with it.
    #[prost(string, tag = "9")]
    pub spent_on: String,
    /// The request that made it.
    #[prost(string, optional, tag = "10")]
    pub request: Option<String>,
}
record!(TokenRecord, "tokens/", id: String);

impl TokenRecord {
    pub fn is_long_expired(&self, now: Time) -> bool {
        self.expires.is_some_and(|expires| expires + Span::from_millis(REMEMBER_MILLIS) < now)
    }

    fn info(&self) -> TokenInfo {
        let Self { id, account, label, join, .. } = self.clone();
        TokenInfo {
            id,
            account,
            label,
            created_ms: self.created.0,
            expires_ms: self.expires.map_or(0, |at| at.0),
            join,
        }
    }
}

impl State {
    pub fn token_record(&self, token: &Token) -> Result<&TokenRecord> {
        self.if_current(self.tokens.get(&token.id()).filter(|record| token.has_hash(&record.hash)))
    }

    /// Lets in the bearer of an account's token, or of its view key.
    pub fn authenticate_viewer(&self, key: &str) -> Result<()> {
        let Some((id, secret)) = key.split_once('.') else { return self.authenticate(&key.parse()?).map(drop) };
        let is_its = |record: &&TokenRecord| !record.join && Token::is_view_secret(secret, &record.hash);
        self.if_current(self.tokens.get(id).filter(is_its).filter(|record| self.accounts.contains_key(&record.account)))
            .map(drop)
    }

    fn if_current<'a>(&self, record: Option<&'a TokenRecord>) -> Result<&'a TokenRecord> {
        let record = record.ok_or_else(|| Fault::unauthenticated("the token is revoked, or is not this cluster's"))?;
        match record.expires {
            Some(expires) if expires <= self.now => {
                Err(Fault::unauthenticated(format!("the token expired at {expires}")))
            }
            _ => Ok(record),
        }
    }

    pub fn authenticate(&self, token: &Token) -> Result<Caller> {
        self.caller(&self.token_record(token)?.account)
            .ok_or_else(|| Fault::unauthenticated("a join token is only for joining"))
    }

    /// Refuses to take away the last token with which an admin can get in for good.
    pub(super) fn check_keeps_an_admin(&self, goes: impl Fn(&TokenRecord) -> bool) -> Result<()> {
        let is_admin =
            |token: &&TokenRecord| self.caller(&token.account).is_some_and(|caller| caller.role == Role::Admin);
        if self.tokens.values().filter(is_admin).any(|token| token.expires.is_none() && !goes(token)) {
            return Ok(());
        }
        Err(Fault::refused(
            "that would leave no admin with a lasting token; make another first with `drover token add`",
        ))
    }

    pub fn add_token(
        &mut self,
        caller: &Caller,
        request: AddTokenRequest,
        ca_fingerprint: [u8; 32],
    ) -> Result<AddTokenResponse> {
        let AddTokenRequest { account, label, lifetime_millis, join, replace_agent } = request;
        limits::at_most("bytes in a label", label.len(), limits::TEXT_BYTES)?;
        let account = match (join, &*account) {
            (true, "") => String::new(),
            (true, _) => return Err(Fault::invalid("a join token belongs to no account")),
            (false, _) if !replace_agent.is_empty() => {
                return Err(Fault::invalid("only a join token can replace an agent"));
            }
            (false, "") => caller.account.clone(),
            (false, _) => self.account(&account)?.name.clone(),
        };
        if !replace_agent.is_empty() {
            self.agent(&replace_agent)?;
        }
        let lifetime = if lifetime_millis == 0 && join { JOIN_LIFETIME_MILLIS } else { lifetime_millis };
        let token = Token::generate();
        let record = TokenRecord {
            id: token.id(),
            hash: token.hash().into(),
            account,
            label,
            created: self.now,
            expires: (lifetime > 0).then(|| self.now + Span::from_millis(lifetime)),
            join,
            replace_agent,
            spent_on: String::new(),
            request: caller.request.clone(),
        };
        self.tokens.remove_where(|earlier| earlier.request.is_some() && earlier.request == caller.request);
        self.audit(format_args!("token {} for {}", record.id, if join { "joining" } else { &record.account }));
        let info = Some(record.info());
        self.tokens.insert(record);
        Ok(AddTokenResponse {
            info,
            token: if join { JoinToken { token, ca_fingerprint }.reveal() } else { token.reveal() },
        })
    }

    pub fn list_tokens(&mut self, caller: &Caller, request: ListTokensRequest) -> Result<ListTokensResponse> {
        let (tokens, next_page_token) =
            page::of_table(&self.tokens, request.page_size, &request.page_token, |token| {
                (token.spent_on.is_empty() && caller.check_owns(&token.account, "").is_ok()).then(|| token.info())
            })?;
        Ok(ListTokensResponse { tokens, next_page_token })
    }

    pub fn revoke_token(&mut self, caller: &Caller, request: RevokeTokenRequest) -> Result<RevokeTokenResponse> {
        // Someone may paste the token itself, which must not come back in an error.
        let token = self
            .tokens
            .get(&request.id)
            .ok_or_else(|| Fault::not_found("there is no token with that id; `drover token ls` lists them"))?;
        caller
            .check_owns(if token.join { "the admins" } else { &token.account }, format_args!("token {}", token.id))?;
        self.check_keeps_an_admin(|token| token.id == request.id)?;
        if !request.dry_run {
            self.tokens.remove(&request.id);
            self.audit(format_args!("token {}", request.id));
        }
        Ok(RevokeTokenResponse {})
    }
}

//! `account`, `token` and `quota`. `scopes` has `scope`.

use std::path::PathBuf;

use clap::{Subcommand, ValueEnum};
use drover_proto::{
    units::{Size, Span},
    v1::{self, *},
};
use drover_text::Escaped;
use serde_json::{Value, json};

use super::scopes::ScopeCommand;
use crate::{
    args::DryRun,
    config,
    exit::Outcome,
    output::{self, Column, optional, time},
    session::Session,
};

#[derive(Subcommand)]
pub enum Command {
    /// Who may use the cluster
    #[command(subcommand)]
    Account(AccountCommand),
    /// Credentials for accounts, and for agents that are to join
    #[command(subcommand)]
    Token(TokenCommand),
    /// Who writes under each `scope:`, and how long its history is kept
    #[command(subcommand)]
    Scope(ScopeCommand),
    /// How much an account's rules may lock at a location
    #[command(subcommand)]
    Quota(QuotaCommand),
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Role {
    /// Does everything
    Admin = v1::Role::Admin as isize,
    /// Reads everything, writes in its own scopes, and owns its rules
    User = v1::Role::User as isize,
    /// Reads everything
    #[value(alias = "readonly")]
    ReadOnly = v1::Role::ReadOnly as isize,
}

#[derive(Subcommand)]
pub enum AccountCommand {
    /// Add an account
    ///
    /// Example: drover account add backup --role user
    Add {
        name: String,
        #[arg(long, default_value = "user")]
        role: Role,
    },
    /// Change an account's role
    ///
    /// Example: drover account set backup --role read-only
    Set {
        name: String,
        #[arg(long)]
        role: Role,
    },
    /// List accounts
    ///
    /// Example: drover account ls
    Ls,
    /// Show the account that these credentials belong to
    ///
    /// Example: drover account whoami
    Whoami,
    /// Remove an account, with its tokens and quotas
    ///
    /// Example: drover account rm backup
    Rm {
        name: String,
        #[command(flatten)]
        dry_run: DryRun,
    },
}

#[derive(Subcommand)]
pub enum TokenCommand {
    /// Make a token, and print it this once
    ///
    /// Example: drover token add backup --lifetime 90d --write backup.toml
    Add {
        /// The default is your own
        #[arg(conflicts_with = "join")]
        account: Option<String>,
        /// Make a token with which one agent can join; it lasts an hour by default
        #[arg(long)]
        join: bool,
        /// Let that agent take this one's place, as after it lost its directory
        #[arg(long, value_name = "AGENT", requires = "join")]
        replace: Option<String>,
        #[arg(long, value_name = "DURATION")]
        lifetime: Option<Span>,
        /// What it is for
        #[arg(long)]
        label: Option<String>,
        /// Write a client's settings file with it, and do not print it
        #[arg(long, value_name = "FILE", conflicts_with = "join")]
        write: Option<PathBuf>,
    },
    /// List tokens, without their secrets
    ///
    /// Example: drover token ls
    Ls,
    /// End a token at once
    ///
    /// Example: drover token revoke 5be0c1d2e3f4a697
    #[command(alias = "rm")]
    Revoke {
        id: String,
        #[command(flatten)]
        dry_run: DryRun,
    },
}

#[derive(Subcommand)]
pub enum QuotaCommand {
    /// Limit an account at a location
    ///
    /// Example: drover quota set backup h1-ssd 500GB
    Set { account: String, location: String, size: Size },
    /// Lift a limit
    ///
    /// Example: drover quota rm backup h1-ssd
    Rm { account: String, location: String },
    /// List limits and use
    ///
    /// Example: drover quota ls
    Ls,
}

/// The role as `--role` spells it.
fn role_name(account: &AccountInfo) -> String {
    account.role().as_str_name().trim_start_matches("ROLE_").replace('_', "-").to_lowercase()
}

fn account_json(account: &AccountInfo) -> Value {
    json!({ "name": account.name, "role": role_name(account) })
}

fn token_json(token: &TokenInfo) -> Value {
    let TokenInfo { id, account, label, created_ms, expires_ms, join } = token;
    json!({
        "id": id,
        "account": optional(account),
        "join": join,
        "label": optional(label),
        "created": time(*created_ms),
        "expires": time(*expires_ms),
    })
}

fn quota_json(quota: &QuotaInfo) -> Value {
    json!({
        "account": quota.account,
        "location": quota.location,
        "limit_bytes": quota.limit_bytes,
        "used_bytes": quota.used_bytes,
    })
}

impl Command {
    pub async fn run(self, session: &mut Session) -> Outcome {
        match self {
            Self::Account(command) => command.run(session).await,
            Self::Token(command) => command.run(session).await,
            Self::Scope(command) => command.run(session).await,
            Self::Quota(command) => command.run(session).await,
        }
    }
}

impl AccountCommand {
    async fn run(self, session: &mut Session) -> Outcome {
        const COLUMNS: &[Column] = &[Column::text("ACCOUNT", "/name"), Column::text("ROLE", "/role")];
        let client = session.client.clone();
        let account = match self {
            Self::Add { name, role } => {
                let account = AccountInfo { name, role: role as i32 };
                client.add_account(AddAccountRequest { account: Some(account.clone()) }).await?;
                account
            }
            Self::Set { name, role } => {
                let account = AccountInfo { name, role: role as i32 };
                client.set_role(SetRoleRequest { account: Some(account.clone()) }).await?;
                account
            }
            Self::Whoami => client.who_am_i(WhoAmIRequest {}).await?.account.unwrap_or_default(),
            Self::Ls => return session.list(client.accounts(Default::default()), account_json, COLUMNS).await,
            Self::Rm { name, dry_run: DryRun { dry_run } } => {
                client.remove_account(RemoveAccountRequest { name: name.clone(), dry_run }).await?;
                return session.removed("account", &name, dry_run);
            }
        };
        let text = format!("account {} has the role {}", account.name, role_name(&account));
        session.done(account_json(&account), text)
    }
}

impl TokenCommand {
    async fn run(self, session: &mut Session) -> Outcome {
        const COLUMNS: &[Column] = &[
            Column::text("ID", "/id"),
            Column::text("ACCOUNT", "/account"),
            Column::text("JOIN", "/join"),
            Column::text("CREATED", "/created"),
            Column::text("EXPIRES", "/expires"),
            Column::text("LABEL", "/label"),
        ];
        match self {
            Self::Add { account, join, replace, lifetime, label, write } => {
                let request = AddTokenRequest {
                    account: account.unwrap_or_default(),
                    label: label.unwrap_or_default(),
                    lifetime_millis: lifetime.map_or(0, Span::millis),
                    join,
                    replace_agent: replace.unwrap_or_default(),
                };
                add_token(session, request, write).await
            }
            Self::Ls => session.list(session.client.tokens(Default::default()), token_json, COLUMNS).await,
            Self::Revoke { id, dry_run: DryRun { dry_run } } => {
                // The whole token may be given in place of its id.
                let id = id.parse::<drover_trust::Token>().map_or(id, |token| token.id());
                session.client.revoke_token(RevokeTokenRequest { id: id.clone(), dry_run }).await?;
                session.removed("token", &id, dry_run)
            }
        }
    }
}

/// Prints the new token, or writes it to a client's settings file.
async fn add_token(session: &mut Session, request: AddTokenRequest, client_file: Option<PathBuf>) -> Outcome {
    let AddTokenResponse { info, token } = session.client.add_token(request).await?;
    let info = info.unwrap_or_default();
    let Some(path) = client_file else {
        let mut value = token_json(&info);
        value["token"] = token.clone().into();
        return session.done(value, token);
    };
    let mut new_config = session.config.clone();
    new_config.token = token;
    if let Err(fault) = config::client::write(&path, &new_config) {
        output::note(format_args!("token {} is unused; revoke it", info.id));
        return Err(fault.into());
    }
    session.done(token_json(&info), format_args!("wrote token {} to {}", info.id, Escaped::path(&path)))
}

impl QuotaCommand {
    async fn run(self, session: &mut Session) -> Outcome {
        const COLUMNS: &[Column] = &[
            Column::text("ACCOUNT", "/account"),
            Column::text("LOCATION", "/location"),
            Column::bytes("USED", "/used_bytes"),
            Column::bytes("LIMIT", "/limit_bytes"),
        ];
        match self {
            Self::Set { account, location, size } => set_quota(session, &account, &location, Some(size)).await,
            Self::Rm { account, location } => set_quota(session, &account, &location, None).await,
            Self::Ls => session.list(session.client.quotas(Default::default()), quota_json, COLUMNS).await,
        }
    }
}

async fn set_quota(session: &mut Session, account: &str, location: &str, limit: Option<Size>) -> Outcome {
    let limit_bytes = limit.map(|size| size.0);
    let request = SetQuotaRequest { account: account.into(), location: location.into(), limit_bytes };
    session.client.set_quota(request).await?;
    let amount = limit.map_or("any amount".into(), |size| size.to_string());
    let text = format!("{account} may lock {amount} at {location}");
    session.done(json!({ "account": account, "location": location, "limit_bytes": limit_bytes }), text)
}

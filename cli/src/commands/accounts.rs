//! `account` and `quota`. `scopes` has `scope`.

use clap::{Subcommand, ValueEnum};
use drover_proto::{
    units::Size,
    v1::{self, *},
};

use serde_json::{Value, json};

use super::scopes::ScopeCommand;
use crate::{args::DryRun, exit::Outcome, output::Column, session::Session};

#[derive(Subcommand)]
pub enum Command {
    /// Who may use the cluster
    #[command(subcommand)]
    Account(AccountCommand),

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

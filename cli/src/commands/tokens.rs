//! `token`.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use clap::Subcommand;
use drover_client::{Client, Config};
use drover_coordinator::{Home, leave_token};
use drover_proto::{Code, Fault, units::Span, v1::*};
use drover_text::Escaped;
use drover_trust::Token;
use serde_json::{Value, json};
use tokio::time::Instant;

use crate::{
    args::{DryRun, Global},
    config::{self, client::LOCAL_COORDINATOR},
    exit::{Exit, Outcome},
    output::{self, Column, Output, optional, time},
    serve::dirs::{CoordinatorDirs, last_address},
    session::Session,
    waiting::POLL,
};

/// How long a running coordinator gets to take a token from its directory.
const TAKING_TIME: Duration = Duration::from_secs(5);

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
        /// On a coordinator's host: make it with no token, through that coordinator's directory
        #[arg(long, conflicts_with = "join")]
        dir: Option<PathBuf>,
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

impl TokenCommand {
    pub async fn run(self, global: &Global) -> Outcome {
        const COLUMNS: &[Column] = &[
            Column::text("ID", "/id"),
            Column::text("ACCOUNT", "/account"),
            Column::text("JOIN", "/join"),
            Column::text("CREATED", "/created"),
            Column::text("EXPIRES", "/expires"),
            Column::text("LABEL", "/label"),
        ];
        match self {
            Self::Add { account, join, replace, lifetime, label, write, dir } => {
                let request = AddTokenRequest {
                    account: account.unwrap_or_default(),
                    label: label.unwrap_or_default(),
                    lifetime_millis: lifetime.map_or(0, Span::millis),
                    join,
                    replace_agent: replace.unwrap_or_default(),
                };
                match dir {
                    Some(dir) => add_on_host(global, &dir, request, write).await,
                    None => add_token(&mut Session::open(global)?, request, write).await,
                }
            }
            Self::Ls => {
                let mut session = Session::open(global)?;
                session.list(session.client.tokens(Default::default()), token_json, COLUMNS).await
            }
            Self::Revoke { id, dry_run: DryRun { dry_run } } => {
                let mut session = Session::open(global)?;
                // The whole token may be given in place of its id.
                let id = id.parse::<Token>().map_or(id, |token| token.id());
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
    write_client_file(&path, &new_config, &info.id)?;
    session.done(token_json(&info), format_args!("wrote token {} to {}", info.id, Escaped::path(&path)))
}

/// Where the coordinator of a directory can be reached, as far as its files say.
fn addresses_of(dirs: &CoordinatorDirs) -> Vec<String> {
    let of_first_admin =
        config::client::read_file(&dirs.client_file).map(|config| config.coordinators).unwrap_or_default();
    if of_first_admin.is_empty() {
        return vec![last_address(&dirs.home).unwrap_or_else(|| LOCAL_COORDINATOR.into())];
    }
    of_first_admin
}

/// Returns the last failure if the token does not come to work in time.
async fn wait_until_taken(config: &Config) -> Result<(), Fault> {
    let mut config = config.clone();
    config.patience = Duration::ZERO;
    let client = Client::new(&config)?;
    let deadline = Instant::now() + TAKING_TIME;
    loop {
        match client.who_am_i(WhoAmIRequest {}).await {
            Err(_) if Instant::now() < deadline => tokio::time::sleep(POLL / 2).await,
            answer => return answer.map(drop),
        }
    }
}

/// Makes a token with no other, by the right to write in the coordinator's directory.
async fn add_on_host(global: &Global, dir: &Path, request: AddTokenRequest, client_file: Option<PathBuf>) -> Outcome {
    let dirs = CoordinatorDirs::of(dir.into());
    let home = Home::open(&dirs.home)?;
    let addresses = if global.coordinator.is_empty() { addresses_of(&dirs) } else { global.coordinator.clone() };
    let token = Token::generate();
    let config = Config::new(addresses, home.ca, token.reveal());
    let account = if request.account.is_empty() { "admin" } else { &request.account };
    let lifetime = (request.lifetime_millis > 0).then(|| Span::from_millis(request.lifetime_millis));
    leave_token(&dirs.home, &token, account, &request.label, lifetime)?;

    let outcome = wait_until_taken(&config).await;
    match &outcome {
        Err(fault) if fault.code == Code::Unauthenticated => {
            anyhow::bail!(
                "the cluster has not taken the token; is there an account {account}, and does this directory's coordinator run? ({fault})"
            );
        }
        Err(fault) => {
            output::warn(&[format!("the token works once this directory's coordinator runs; for now: {fault}")])
        }
        Ok(()) => {}
    }
    let mut value = json!({ "id": token.id(), "account": account, "active": outcome.is_ok() });
    let text = match client_file {
        Some(path) => {
            write_client_file(&path, &config, &token.id())?;
            format!("wrote token {} to {}", token.id(), Escaped::path(&path))
        }
        None => {
            value["token"] = token.reveal().into();
            token.reveal()
        }
    };
    Output::new(global.json).result(&value, text)?;
    Ok(Exit::Done)
}

fn write_client_file(path: &Path, config: &Config, token_id: &str) -> Result<(), Fault> {
    config::client::write(path, config)
        .inspect_err(|_| output::note(format_args!("token {token_id} is unused; revoke it")))
}

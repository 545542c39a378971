//! `scope`.

use clap::{Subcommand, ValueEnum};
use drover_proto::{Algorithm, Fault, units::Span, v1::*};
use serde_json::{Value, json};

use crate::{
    exit::{Exit, Outcome},
    output::{Column, time},
    session::Session,
};

#[derive(Clone, Copy, ValueEnum)]
pub enum Hash {
    Blake3 = HashAlgorithm::Blake3 as isize,
    #[value(alias = "sha-256")]
    Sha256 = HashAlgorithm::Sha256 as isize,
}

#[derive(Clone, Copy)]
pub enum Keep {
    Default,
    For(Span),
}

impl std::str::FromStr for Keep {
    type Err = Fault;

    fn from_str(text: &str) -> Result<Self, Fault> {
        Ok(if text.trim().eq_ignore_ascii_case("default") { Self::Default } else { Self::For(text.parse()?) })
    }
}

#[derive(Subcommand)]
pub enum ScopeCommand {
    /// Make a scope or change it
    ///
    /// Example: drover scope set lab --grant backup --keep 30d
    #[command(alias = "add")]
    Set {
        name: String,
        #[arg(long, value_name = "ACCOUNT")]
        owner: Option<String>,
        /// Let an account write in it
        #[arg(long, value_name = "ACCOUNT")]
        grant: Vec<String>,
        /// Undo --grant
        #[arg(long, value_name = "ACCOUNT")]
        revoke: Vec<String>,
        /// The digest of files put from now on
        #[arg(long, ignore_case = true)]
        hash: Option<Hash>,
        /// How long removed and overwritten versions stay, such as 30d; `default` is gc.grace, unless the room is needed
        #[arg(long, value_name = "DURATION")]
        keep: Option<Keep>,
        /// Let nobody, not even an admin, shorten that or purge a version
        #[arg(long)]
        immutable: bool,
        /// End --immutable, once the retention has passed from now
        #[arg(long, conflicts_with = "immutable")]
        no_immutable: bool,
    },
    /// List scopes
    ///
    /// Example: drover scope ls
    Ls,
}

fn scope_json(scope: &ScopeInfo) -> Value {
    json!({
        "name": scope.name,
        "owner": scope.owner,
        "writers": scope.writers,
        "hash": Algorithm::from(scope.algorithm()).to_string(),
        "keep_seconds": scope.keep_millis.map(|millis| millis.div_ceil(1000)),
        "immutable": scope.immutable,
        "immutable_until": time(scope.immutable_until_ms),
    })
}

impl ScopeCommand {
    pub async fn run(self, session: &mut Session) -> Outcome {
        const COLUMNS: &[Column] = &[
            Column::text("SCOPE", "/name"),
            Column::text("OWNER", "/owner"),
            Column::text("HASH", "/hash"),
            Column::seconds("KEEP", "/keep_seconds"),
            Column::text("IMMUTABLE", "/immutable"),
            Column::text("UNTIL", "/immutable_until"),
            Column::text("WRITERS", "/writers"),
        ];
        match self {
            Self::Set { name, owner, grant, revoke, hash, keep, immutable, no_immutable } => {
                if keep.is_some() || immutable {
                    session.check_keeps_history().await?;
                }
                let request = SetScopeRequest {
                    name,
                    owner: owner.unwrap_or_default(),
                    grant,
                    revoke,
                    algorithm: hash.map_or(0, |hash| hash as i32),
                    keep_millis: if let Some(Keep::For(span)) = keep { Some(span.millis()) } else { None },
                    default_keep: matches!(keep, Some(Keep::Default)),
                    immutable: (immutable || no_immutable).then_some(immutable),
                };
                let scope = scope_json(&session.client.set_scope(request).await?.scope.unwrap_or_default());
                session.out.document(&scope)?;
                session.out.table(&[scope], COLUMNS)?;
            }
            Self::Ls => session.out.list(session.client.scopes(Default::default()), scope_json, COLUMNS).await?,
        }
        Ok(Exit::Done)
    }
}

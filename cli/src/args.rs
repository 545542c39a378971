//! The arguments and the kinds of value that several commands take.

use std::{
    ffi::OsStr,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use clap::{
    Args,
    builder::{OsStringValueParser, TypedValueParser},
};
use drover_proto::{Fault, Name, Result, units::Span, v1::When};

use crate::output;

#[derive(Args, Default)]
#[command(next_help_heading = "Options of every command")]
pub struct Global {
    /// The settings file; for a client, DROVER_CONFIG or else the one that `up` or `init` wrote
    #[arg(long, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// The coordinators, as host:port between commas
    #[arg(long, global = true, value_name = "ADDR", value_delimiter = ',', env = "DROVER_COORDINATOR")]
    pub coordinator: Vec<String>,
    /// Print one JSON document
    #[arg(long, global = true)]
    pub json: bool,
    /// Give up after this long, such as 90s; until then, also wait for what is stuck
    #[arg(long, global = true, value_name = "DURATION", env = "DROVER_TIMEOUT")]
    pub timeout: Option<Span>,
    /// The command's client, once it has one.
    #[arg(skip)]
    pub client: std::sync::OnceLock<drover_client::Client>,
}

#[derive(Args, Clone, Copy)]
pub struct DryRun {
    /// Say what would be done, and do none of it
    #[arg(long)]
    pub dry_run: bool,
}

#[derive(Args, Clone, Copy)]
pub struct Quiet {
    /// Print only warnings, unless the command fails; for cron
    #[arg(short, long)]
    quiet: bool,
}

impl Quiet {
    pub fn apply(self) {
        if self.quiet {
            output::hold_lines();
        }
    }
}

/// How much of a file comes back.
#[derive(Args)]
pub struct Restoring {
    /// Also restore owners, hard links, ACLs, extended attributes, set-ID bits, pipes and devices
    #[arg(short, long)]
    pub archive: bool,
    /// Restore owners by their numbers, and not by their names
    #[arg(long, requires = "archive")]
    pub numeric_ids: bool,
    /// Restore set-ID bits, capabilities and devices also for files that this account has put; it may gain root by them
    #[arg(long, value_name = "ACCOUNT", requires = "archive")]
    pub trust: Vec<String>,
}

#[derive(Args, Clone)]
pub struct At {
    /// As it was then: a snapshot's label, a time such as '2026-03-01 14:00', or an age such as 3d
    #[arg(long, value_name = "WHEN")]
    pub at: Option<When>,
}

/// Takes a name that need not be UTF-8.
pub fn name() -> impl TypedValueParser<Value = Name> {
    OsStringValueParser::new().try_map(|text| Name::parse(OsStr::as_bytes(&text)))
}

/// `KEY=VALUE`. The error does not repeat it, since it may hold a secret.
pub fn pair(text: &str) -> Result<(String, String)> {
    let (key, value) = text.split_once('=').ok_or_else(|| Fault::invalid("write it as KEY=VALUE"))?;
    Ok((key.trim().into(), value.trim().into()))
}

/// `-` stands for stdin or stdout.
pub fn is_dash(path: &Path) -> bool {
    path.as_os_str() == "-"
}

//! The command line as a whole, and the kinds of value that several commands take.

use std::{ffi::OsStr, os::unix::ffi::OsStrExt, path::PathBuf};

use clap::{
    Args, CommandFactory, FromArgMatches, Parser, Subcommand,
    builder::{OsStringValueParser, TypedValueParser},
};
use drover_proto::{Fault, Name, Result, units::Span};

use crate::{commands, serve};

/// Keeps data where its rules say, across storage hosts and S3.
///
/// Exit codes: 0 done; 1 failed, timed out or stuck; 2 wrong usage; 3 partly done.
///
/// Example: drover put photos home:photos --copies 2 --wait
#[derive(Parser)]
#[command(name = "drover", version)]
pub struct Cli {
    #[command(flatten)]
    pub global: Global,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Args)]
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

#[derive(Subcommand)]
pub enum Command {
    #[command(flatten)]
    Client(commands::Command),
    #[command(flatten)]
    Serve(serve::Command),
}

/// Moves the `Example:` paragraph of each description to the end of its help.
fn with_examples(command: clap::Command) -> clap::Command {
    let long = command.get_long_about().map(ToString::to_string).unwrap_or_default();
    let command = match long.split_once("\n\nExample: ") {
        Some((about, example)) => command.long_about(about.to_owned()).after_help(format!("Example:\n  {example}")),
        None => command,
    };
    command.mut_subcommands(with_examples)
}

pub fn command() -> clap::Command {
    serve::with_settings_help(with_examples(Cli::command()))
}

pub fn parse() -> Cli {
    Cli::from_arg_matches(&command().get_matches()).unwrap_or_else(|error| error.exit())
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

#[cfg(test)]
mod tests {
    use super::*;

    fn check_examples(command: &clap::Command, path: &str) {
        for inner in command.get_subcommands().filter(|inner| inner.get_name() != "help") {
            check_examples(inner, &format!("{path} {}", inner.get_name()));
        }
        if !command.has_subcommands() {
            let help = command.get_after_help().unwrap_or_else(|| panic!("`{path}` has no example")).to_string();
            let example = help.lines().nth(1).unwrap().split(" > ").next().unwrap().trim();
            let parsed = Cli::try_parse_from(example.split(' ').map(|word| word.trim_matches('\'')));
            assert!(parsed.is_ok(), "{example}: {}", parsed.err().unwrap());
            assert_eq!(example.split(' ').take(path.split(' ').count()).last(), path.split(' ').next_back());
        }
    }

    #[test]
    fn every_command_has_an_example_that_parses() {
        command().debug_assert();
        check_examples(&command(), "drover");
    }
}

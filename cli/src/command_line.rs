//! The command line as a whole: its commands, its help, and which function runs each command.

use std::{io::Write, path::PathBuf, time::Duration};

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use drover_client::Client;
use drover_proto::Fault;

use crate::{
    args::Global,
    commands::{self, AgentCommand},
    completion::{self, Complete},
    config,
    exit::{Exit, Outcome},
    offline, output,
    serve::{self, CoordinatorCommand},
};

/// Keeps data where its rules say, across storage hosts and S3.
///
/// Exit codes: 0 done; 1 failed, timed out or stuck; 2 wrong usage; 3 partly done.
///
/// Example: drover put photos home:photos --copies 2 --wait
#[derive(Parser)]
#[command(name = "drover", version)]
pub struct CommandLine {
    #[command(flatten)]
    global: Global,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Client(commands::Command),
    /// Print the completions for a shell; in bash, zsh and fish they offer scopes, names and locations too
    ///
    /// Example: drover completions bash > /etc/bash_completion.d/drover
    Completions { shell: clap_complete::Shell },
    /// Complete a command line; the shells' completions run this
    ///
    /// Example: drover complete -- drover
    #[command(hide = true)]
    Complete(Complete),
    /// Write the manual pages into a directory
    ///
    /// Example: drover man /usr/local/share/man/man1
    Man { dir: PathBuf },
    /// Run a whole cluster on this machine, in the foreground
    ///
    /// Example: drover up --agents 3
    Up(serve::Up),
    /// Make a cluster's CA and its first admin's credentials
    ///
    /// Example: drover init --dir /var/lib/drover/coordinator --coordinator hub:7400
    Init(serve::Init),
    /// Rebuild a coordinator's directory and metadata from the catalogue's backups
    ///
    /// Example: drover recover --dir /var/lib/drover/coordinator --from /srv/drover
    Recover(offline::Recover),
    /// Write files under their names from the disks of locations, with no cluster
    ///
    /// Example: drover salvage /mnt/disk1/drover /mnt/disk2/drover --to rescued
    Salvage(offline::Salvage),
    /// Run a coordinator, or with a subcommand look after the cluster's coordinators
    ///
    /// Example: drover coordinator --dir /var/lib/drover/coordinator --listen 0.0.0.0:7400
    Coordinator {
        #[command(flatten)]
        options: serve::CoordinatorOptions,
        #[command(subcommand)]
        manage: Option<CoordinatorCommand>,
    },
    /// Run an agent, or with a subcommand look after the cluster's agents
    ///
    /// Example: drover agent --dir /var/lib/drover/agent --name h1 --coordinator hub:7400 --join TOKEN --allow /srv
    Agent {
        #[command(flatten)]
        options: serve::AgentOptions,
        #[command(subcommand)]
        manage: Option<AgentCommand>,
    },
}

impl CommandLine {
    pub async fn run(self) -> Outcome {
        let global = &self.global;
        match self.command {
            Command::Client(command) => return run_client_command(command, global).await,
            Command::Agent { manage: Some(command), .. } => {
                return run_client_command(commands::Command::Agent(command), global).await;
            }
            Command::Completions { shell } => std::io::stdout().write_all(&completion::script(shell, definition()))?,
            Command::Complete(complete) => complete.run(global, definition())?,
            Command::Man { dir } => {
                std::fs::create_dir_all(&dir)?;
                clap_mangen::generate_to(definition(), dir)?;
            }
            Command::Up(up) => up.run(global).await?,
            Command::Init(init) => init.run(global)?,
            Command::Recover(recover) => return recover.run(global).await,
            Command::Salvage(salvage) => return salvage.run(global).await,
            Command::Coordinator { manage: Some(command), .. } => command.run(global).await?,
            Command::Coordinator { options, manage: None } => options.run(global).await?,
            Command::Agent { options, manage: None } => options.run(global).await?,
        }
        Ok(Exit::Done)
    }
}

/// Runs a command until it ends, `--timeout` has passed, or the user interrupts it.
async fn run_client_command(command: commands::Command, global: &Global) -> Outcome {
    tokio::select! {
        outcome = command.run(global) => outcome,
        fault = timed_out(global) => Err(fault.into()),
        _ = tokio::signal::ctrl_c() => {
            output::note("interrupted; the same command goes on from here");
            Ok(Exit::Interrupted)
        }
    }
}

/// Returns a second after `--timeout`. In that second, a command that waits can notice the deadline itself, and say
/// how far it got.
async fn timed_out(global: &Global) -> Fault {
    let Some(timeout) = global.timeout else { return std::future::pending().await };
    tokio::time::sleep(timeout.0 + Duration::from_secs(1)).await;
    let failure = global.client.get().and_then(Client::recent_failure);
    let cause = failure.map(|fault| format!(", and the last failure was: {fault}")).unwrap_or_default();
    Fault::timed_out(format!("timed out after {timeout}{cause}; the same command goes on from here"))
}

pub fn parse() -> CommandLine {
    CommandLine::from_arg_matches(&definition().get_matches()).unwrap_or_else(|error| error.exit())
}

fn definition() -> clap::Command {
    with_examples(CommandLine::command()).mut_subcommands(with_settings)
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

/// If the command runs a process, adds that process's settings to its help.
fn with_settings(command: clap::Command) -> clap::Command {
    let coordinator_settings = config::describe::<drover_coordinator::Settings>;
    let agent_settings = config::describe::<drover_agent::Settings>;
    let settings = match command.get_name() {
        "up" => format!("{}{}", coordinator_settings(), agent_settings()),
        "coordinator" => coordinator_settings(),
        "agent" => agent_settings(),
        _ => return command,
    };
    let example = command.get_after_help().map(ToString::to_string).unwrap_or_default();
    command.after_long_help(format!("{example}\n\nSettings, with their defaults:\n{settings}"))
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
            let parsed = CommandLine::try_parse_from(example.split(' ').map(|word| word.trim_matches('\'')));
            assert!(parsed.is_ok(), "{example}: {}", parsed.err().unwrap());
            assert_eq!(example.split(' ').take(path.split(' ').count()).last(), path.split(' ').next_back());
        }
    }

    #[test]
    fn every_command_has_an_example_that_parses() {
        definition().debug_assert();
        check_examples(&definition(), "drover");
    }
}

//! The `drover` binary.
//!
//! `command_line` lists the commands and starts the chosen one. Those in `commands` are thin calls of the API,
//! those in `serve` run a cluster's processes, and those in `offline` need no cluster. The other modules serve them all:
//! `args` and `choosing` have the arguments that they share, `config` reads settings, `session` connects, `sources`
//! reads backups, `output` and `changes` print, `completion` serves the shells, and `exit` has the exit codes.

mod allocator;
mod args;
mod changes;
mod choosing;
mod command_line;
mod commands;
mod completion;
mod config;
mod exit;
mod offline;
mod output;
mod serve;
mod session;
mod sources;
mod status_page;
mod waiting;

use std::{process::ExitCode, time::Duration};

use command_line::CommandLine;
use exit::{Exit, Outcome};

/// Each transfer keeps a file or a socket open, and a thousand is the usual soft limit.
fn raise_open_file_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}

fn run(command_line: CommandLine) -> Outcome {
    let runtime = tokio::runtime::Runtime::new()?;
    let outcome = runtime.block_on(command_line.run());
    runtime.shutdown_timeout(Duration::from_millis(500));
    outcome
}

fn main() -> ExitCode {
    allocator::return_memory_soon();
    let command_line = command_line::parse();
    raise_open_file_limit();
    let outcome = run(command_line);
    if !matches!(outcome, Ok(Exit::Done)) {
        output::release_held_lines();
    }
    outcome.unwrap_or_else(|error| Exit::after_reporting(&error)).into()
}

//! The `drover` binary.
//!
//! `args` lists the commands. Those in `commands` are thin calls of the API, those in `serve` run a cluster's
//! processes, `config` reads settings, and `output` prints.

mod allocator;
mod args;
mod commands;
mod config;
mod output;
mod serve;
mod waiting;

use std::{io, process::ExitCode, time::Duration};

use args::{Cli, Command};
use drover_proto::Fault;
use drover_text::printable;
use tonic::Code;

/// How a command ended that had no error to report.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Done = 0,
    Failed = 1,
    Partly = 3,
}

const WRONG_USAGE: u8 = 2;
const INTERRUPTED: u8 = 130;

async fn run(cli: Cli) -> anyhow::Result<u8> {
    let Cli { global, command } = cli;
    let command = match command {
        Command::Serve(serve::Command::Agent { manage: Some(command), .. }) => commands::Command::Agent(command),
        Command::Serve(command) => return serve::run(command, &global).await.map(|()| Exit::Done as u8),
        Command::Client(command) => command,
    };
    // Loops that wait notice the deadline themselves, and say how far they got. This is for everything else.
    let deadline = async {
        let Some(timeout) = global.timeout else { return std::future::pending().await };
        tokio::time::sleep(timeout.0 + Duration::from_secs(1)).await;
        let failure = global.client.get().and_then(drover_client::Client::recent_failure);
        let cause = failure.map(|fault| format!(", and the last failure was: {fault}")).unwrap_or_default();
        Fault::timed_out(format!("timed out after {timeout}{cause}; the same command goes on from here"))
    };
    tokio::select! {
        exit = commands::run(command, &global) => Ok(exit? as u8),
        fault = deadline => Err(fault.into()),
        _ = tokio::signal::ctrl_c() => {
            output::note("interrupted; the same command goes on from here");
            Ok(INTERRUPTED)
        }
    }
}

/// Each transfer keeps a file or a socket open, and a thousand is the usual soft limit.
fn raise_open_file_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let most = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });
}

fn main() -> ExitCode {
    allocator::return_memory_soon();
    let cli = args::parse();
    raise_open_file_limit();
    let result = tokio::runtime::Runtime::new().map_err(Into::into).and_then(|runtime| {
        let result = runtime.block_on(run(cli));
        runtime.shutdown_timeout(Duration::from_millis(500));
        result
    });
    ExitCode::from(result.unwrap_or_else(|error| {
        // Whoever reads the bytes of `get NAME -` has had enough.
        if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
            return 0;
        }
        output::note(format_args!("error: {}", printable(&format!("{error:#}"))));
        match error.downcast_ref::<Fault>() {
            Some(fault) if fault.code == Code::InvalidArgument => WRONG_USAGE,
            _ => Exit::Failed as u8,
        }
    }))
}

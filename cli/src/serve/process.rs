//! What every long-running command does: it reads its settings, logs, says when it is ready, and stops on a signal.

use std::{
    io::IsTerminal,
    path::{Path, PathBuf},
};

use clap::{Args, ValueEnum};
use drover_proto::{Fault, Result};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tracing_subscriber::EnvFilter;

use crate::{
    args::Global,
    config::{self, Layers},
    output::Output,
};

#[derive(Clone, Copy, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

/// What every long-running command takes.
#[derive(Args)]
pub struct Process {
    /// Where it keeps its state
    #[arg(long)]
    pub dir: Option<PathBuf>,
    /// host:port; port 0 picks a free one
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// Change one of the settings below
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// How to log to stderr; DROVER_LOG sets the level, such as debug
    #[arg(long)]
    log_format: Option<LogFormat>,
}

/// The settings of a process that has started to log.
pub struct Started {
    /// The settings that have not been taken yet.
    pub layers: Layers,
    pub dir: Option<PathBuf>,
    pub listen: Option<String>,
}

impl Process {
    /// Reads the settings and starts logging. `file_name` is that of the settings file in the process's directory.
    pub fn start(self, global: &Global, file_name: &str) -> Result<Started> {
        let (mut layers, dir) = layers(global, self.dir, file_name, &self.set)?;
        let listen = layers.text("listen", self.listen)?;
        let format = layers.single("log_format", self.log_format, parse_log_format)?;
        let filter = layers.single("log", None, parse_log_filter)?;
        start_logging(format, filter.unwrap_or_else(|| EnvFilter::new("info,object_store=warn")));
        Ok(Started { layers, dir, listen })
    }
}

/// Reads the settings file that `--config` names, or else `file_name` in the directory if it is there. Also returns
/// the directory, which that file may set.
pub fn layers(
    global: &Global,
    dir: Option<PathBuf>,
    file_name: &str,
    set_flags: &[String],
) -> Result<(Layers, Option<PathBuf>)> {
    let dir = dir.or_else(|| config::path_in_variable("DROVER_DIR"));
    let file = global.config.clone().or_else(|| Some(dir.as_ref()?.join(file_name))).unwrap_or_default();
    let mut layers = Layers::read(&file, global.config.is_some(), set_flags)?;
    let dir = layers.path("dir", dir)?;
    Ok((layers, dir))
}

fn parse_log_format(value: &str, _base: &Path) -> Result<LogFormat> {
    LogFormat::from_str(value, true).map_err(|_| Fault::invalid("it is text or json"))
}

fn parse_log_filter(value: &str, _base: &Path) -> Result<EnvFilter> {
    EnvFilter::try_new(format!("h2=warn,hyper_util=warn,rustls=warn,tower=warn,{value}"))
        .map_err(|error| Fault::invalid(error.to_string()))
}

fn start_logging(format: Option<LogFormat>, filter: EnvFilter) {
    // A log that cannot be written, as on a full disk, must not stop the process.
    let logger =
        tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr).log_internal_errors(false);
    match format {
        Some(LogFormat::Json) => logger.json().flatten_event(true).with_span_list(false).init(),
        Some(LogFormat::Text) | None => logger.with_ansi(std::io::stderr().is_terminal()).init(),
    }
}

pub fn required<T>(value: Option<T>, flag: &str) -> Result<T> {
    value.ok_or_else(|| Fault::invalid(format!("--{flag} is needed, or `{flag}` in the settings file")))
}

/// A token that SIGTERM or SIGINT cancels.
pub fn stop_signal() -> Result<CancellationToken> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let stop = CancellationToken::new();
    let trigger = stop.clone();
    tokio::spawn(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        tracing::info!("stopping on a signal");
        trigger.cancel();
    });
    Ok(stop)
}

/// Prints a line for whoever started the process. If nobody reads it any more, the process runs all the same.
pub fn announce(line: impl std::fmt::Display) {
    let _ = Output::new(false).line(line);
}

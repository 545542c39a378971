//! Exit codes, and which error leads to which.

use std::{io, process::ExitCode};

use drover_proto::{Code, Fault};
use drover_text::printable;

use crate::output;

/// How a command ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Done = 0,
    Failed = 1,
    WrongUsage = 2,
    Partly = 3,
    Interrupted = 130,
}

/// What a command returns. With `Ok`, it has printed all that there is to say.
pub type Outcome = anyhow::Result<Exit>;

impl Exit {
    /// Prints the error that ended a command, and chooses the exit code for it.
    pub fn after_reporting(error: &anyhow::Error) -> Self {
        // Whoever reads the bytes of `get NAME -` has closed the pipe, as `head` does. That is no failure.
        if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
            return Self::Done;
        }
        output::note(format_args!("error: {}", printable(&format!("{error:#}"))));
        match error.downcast_ref::<Fault>() {
            Some(fault) if fault.code == Code::InvalidArgument => Self::WrongUsage,
            _ => Self::Failed,
        }
    }
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        Self::from(exit as u8)
    }
}

//! What a command that calls a cluster works with: its client, its output and its deadline.

use std::fmt::Display;

use drover_client::{Client, Config};
use drover_proto::{Code, Fault};
use futures::Stream;
use serde_json::{Value, json};

use crate::{
    args::Global,
    config,
    exit::{Exit, Outcome},
    output::{Column, Output},
    waiting::{Deadline, Wait},
};

pub struct Session {
    pub client: Client,
    pub config: Config,
    pub out: Output,
    pub deadline: Option<Deadline>,
}

impl Session {
    pub fn open(global: &Global) -> anyhow::Result<Self> {
        let config = config::client::load(global)?;
        let deadline = global.timeout.map(Deadline::after);
        let client = Client::new(&config)?;
        global.client.get_or_init(|| client.clone());
        Ok(Self { client, config, out: Output::new(global.json), deadline })
    }

    /// A coordinator of release 1 ignores the fields that it does not know, and so would do something else than is asked.
    pub async fn check_is_past_release_1(&self, what_it_lacks: &str) -> Result<(), Fault> {
        match self.client.list_versions(Default::default()).await {
            Err(fault) if fault.is_from_release_1() => {
                Err(Fault::refused(format!("the coordinator is of release 1, which {what_it_lacks}; upgrade it first")))
            }
            // The request names no file, so a later one calls it invalid.
            Err(fault) if fault.code != Code::InvalidArgument => Err(fault),
            _ => Ok(()),
        }
    }

    pub async fn check_keeps_history(&self) -> Result<(), Fault> {
        self.check_is_past_release_1("keeps no history").await
    }

    /// `label` stands before the progress bar.
    pub fn start_wait(&self, label: &'static str) -> Wait {
        Wait::new(label, self.deadline)
    }

    /// Ends a command by printing its result, as JSON or as a line.
    pub fn done(&mut self, value: Value, text: impl Display) -> Outcome {
        self.out.result(&value, text)?;
        Ok(Exit::Done)
    }

    /// Ends a command by printing a list.
    pub async fn list<T>(
        &mut self,
        items: impl Stream<Item = drover_proto::Result<T>>,
        to_json: impl Fn(&T) -> Value,
        columns: &[Column],
    ) -> Outcome {
        self.out.list(items, to_json, columns).await?;
        Ok(Exit::Done)
    }

    /// Ends a command by reporting the removal of one thing.
    pub fn removed(&mut self, kind: &str, name: &str, dry_run: bool) -> Outcome {
        let verb = if dry_run { "would remove" } else { "removed" };
        self.done(json!({ "removed": name, "dry_run": dry_run }), format_args!("{verb} {kind} {name}"))
    }
}

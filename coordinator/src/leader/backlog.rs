//! What is in the log and in no checkpoint yet, with the state at the log's end.

use std::sync::Arc;

use drover_catalog::Record;
use drover_proto::Result;

use super::pipeline::Batch;
use crate::{
    dumps::BulkJob,
    metadata::{
        checkpoint::{CheckpointWriter, Unsaved},
        layout::Point,
    },
    state::State,
};

#[derive(Clone)]
pub struct Backlog {
    pub state: Arc<State>,
    pub unsaved: Unsaved,
    pub point: Point,
    /// The log has a secret that the state no longer has.
    has_erased_secret: bool,
}

impl Backlog {
    /// `first` is the term's first batch. It must be added like any other.
    pub fn new(first: &Batch, unsaved: Unsaved, point: Point) -> Self {
        // The last leader may have ended a dump or load, and died before the checkpoint.
        let has_erased_secret = unsaved.has_record_under(BulkJob::PREFIX);
        Self { state: first.snapshot.state.clone(), unsaved, point, has_erased_secret }
    }

    /// Notes a batch that took `log_bytes`, and with which the log ends at `point`.
    pub fn add(&mut self, batch: &Batch, log_bytes: usize, point: Point) {
        self.unsaved.add(&batch.commit, log_bytes);
        self.state = batch.snapshot.state.clone();
        self.point = point;
        self.has_erased_secret |= batch.has_erased_secret;
    }

    /// It goes through all shards, so it is for a clone.
    pub fn is_checkpoint_due(&self) -> bool {
        self.has_erased_secret || self.unsaved.is_checkpoint_due(self.state.base().catalog())
    }

    /// Takes all of it, for a checkpoint. If that is not written whole, the term must end.
    pub fn take(&mut self) -> Self {
        let commit = self.state.base().catalog().last_commit();
        let rest = Self {
            state: self.state.clone(),
            unsaved: Unsaved::after(commit),
            point: self.point,
            has_erased_secret: false,
        };
        std::mem::replace(self, rest)
    }

    /// Writes it as a checkpoint, and frees its memory on the way.
    pub async fn save(self, writer: &mut CheckpointWriter) -> Result<()> {
        let catalog = self.state.base().catalog().clone();
        drop(self.state);
        writer.write(catalog, self.unsaved, self.point).await
    }
}

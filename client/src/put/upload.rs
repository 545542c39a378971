//! Gets the new contents of a batch to agents.
//!
//! It waits for an agent that has stopped answering, so that a large file can go on from where it was. When its
//! patience is over, it turns to another location.

use bytes::Bytes;
use drover_background::Backoff;
use drover_blocks::BlockHashes;
use drover_proto::{Code, Fault, Result, v1::*};
use futures::future::join_all;
use tokio::time::Instant;

use super::{
    job::Job,
    local::{Care, HashedFile, Refusal},
    stream::{self, Attempt, Item},
};
use crate::batches::LARGE_BYTES;

/// What the commit needs to know of a batch's uploads.
#[derive(Default)]
pub struct Uploaded {
    pub receipts: Vec<Bytes>,
    /// The tickets of the uploads that were given up, and of relays, which may have been.
    pub abandoned_tickets: Vec<Bytes>,
    pub bytes_sent: u64,
    /// The files that an agent did not store.
    pub refusals: Vec<Refusal>,
    /// Of a file whose digest was pending.
    pub hashes: Option<BlockHashes>,
    /// Such a file was not uploaded, and must be hashed first.
    pub needs_digest: bool,
}

/// If it fails, it gives up the uploads that had succeeded too.
pub async fn upload(job: &Job, files: &[HashedFile]) -> Result<Uploaded> {
    let mut uploader = Uploader {
        job,
        files,
        uploaded: Uploaded::default(),
        finished_tickets: Vec::new(),
        reached: vec![0; files.len()],
        stalled_since: None,
        avoided_locations: Vec::new(),
        last_fault: None,
    };
    if let Err(fault) = uploader.run().await {
        job.abandon([uploader.uploaded.abandoned_tickets, uploader.finished_tickets].concat()).await;
        return Err(fault);
    }
    Ok(uploader.uploaded)
}

/// An index is a position in `files`.
struct Uploader<'a> {
    job: &'a Job,
    files: &'a [HashedFile],
    uploaded: Uploaded,
    /// The tickets of the uploads that gave a receipt.
    finished_tickets: Vec<Bytes>,
    /// For each file, the furthest offset that any attempt has reached.
    reached: Vec<u64>,
    /// Since when attempts have failed without getting any further.
    stalled_since: Option<Instant>,
    avoided_locations: Vec<String>,
    /// Why the latest of those locations was given up.
    last_fault: Option<Fault>,
}

impl Uploader<'_> {
    async fn run(&mut self) -> Result<()> {
        let mut waiting = Vec::new();
        for (index, file) in self.files.iter().enumerate() {
            if file.needs_upload() {
                waiting.push(index);
            } else {
                self.job.progress.add_done(file.content.size);
            }
        }
        let mut backoff = Backoff::default();
        while !waiting.is_empty() {
            waiting = self.try_once(&waiting).await?;
            if !waiting.is_empty() {
                backoff.pause().await;
            }
        }
        Ok(())
    }

    /// Plans and uploads the files at `waiting`, and returns those to try again.
    async fn try_once(&mut self, waiting: &[usize]) -> Result<Vec<usize>> {
        let targets = self.plan(waiting).await?;
        let indexes_for = |target: &Source| -> Vec<usize> {
            target.indexes.iter().filter_map(|position| waiting.get(*position as usize).copied()).collect()
        };
        let item = |index: usize| Item {
            content: self.files[index].content.clone(),
            pipe: self.files[index].local.long_pipe().cloned(),
            reached: self.reached[index],
        };
        let uploads = targets.iter().map(|target| {
            let items = indexes_for(target).into_iter().map(item).collect();
            stream::upload(&self.job.client, target, items, &self.job.progress)
        });
        let attempts = join_all(uploads).await;

        let mut to_retry = Vec::new();
        for (target, Attempt { bytes_sent, reached, hashes, result }) in targets.iter().zip(attempts) {
            let indexes = indexes_for(target);
            self.uploaded.bytes_sent += bytes_sent;
            self.uploaded.hashes = hashes;
            for (&index, offset) in indexes.iter().zip(reached) {
                if offset > self.reached[index] {
                    self.reached[index] = offset;
                    self.stalled_since = None;
                }
            }
            match result {
                Ok(stored) => self.record_success(target, &indexes, stored),
                Err(fault) => {
                    self.record_failure(target, &indexes, fault)?;
                    to_retry.extend(indexes);
                }
            }
        }
        to_retry.sort_unstable();
        Ok(to_retry)
    }

    async fn plan(&mut self, indexes: &[usize]) -> Result<Vec<Source>> {
        let request = PlanUploadRequest {
            files: indexes.iter().map(|index| self.files[*index].spec_for_plan()).collect(),
            no_delta: self.files.iter().any(|file| file.local.care == Care::NoDelta),
            to: self.job.to.clone(),
            rule: self.job.file_rule.clone(),
            avoid: self.avoided_locations.clone(),
        };
        match self.job.client.plan_upload(request).await {
            Ok(plan) => {
                self.uploaded.needs_digest = plan.needs_digest;
                self.uploaded.abandoned_tickets.extend(plan.relay_tickets);
                Ok(plan.targets)
            }
            // Why a location was given up tells the user more than that no other is left.
            Err(fault) => Err(self.last_fault.take().unwrap_or(fault)),
        }
    }

    fn record_success(&mut self, target: &Source, indexes: &[usize], stored: upload_response::Stored) {
        self.uploaded.receipts.push(stored.receipt);
        self.uploaded.receipts.extend(stored.relay_receipts);
        self.finished_tickets.push(target.ticket.clone());
        for problem in stored.problems {
            if let Some(&index) = indexes.get(problem.index as usize) {
                self.uploaded.refusals.push(Refusal { index, why: problem.into() });
            }
        }
    }

    /// Gives the location up, unless it is worth waiting for. Fails if the put may use no other location.
    fn record_failure(&mut self, target: &Source, indexes: &[usize], fault: Fault) -> Result<()> {
        // An expired ticket is refused as unauthenticated, and the next plan brings a new one.
        let is_transient = fault.is_transient() || fault.code == Code::Unauthenticated;
        let fault = fault.about(format_args!("location {}", target.location));
        self.job.client.coordinators.outage().note(fault.clone());
        if let Some(pipe) = self.files.iter().find_map(|file| file.local.long_pipe().filter(|pipe| pipe.is_spent())) {
            self.uploaded.abandoned_tickets.push(target.ticket.clone());
            return Err(pipe.cannot_go_on(fault));
        }
        if is_transient && self.stalled_since.get_or_insert_with(Instant::now).elapsed() <= self.job.client.patience {
            return Ok(());
        }
        // An agent that went away keeps its part of a large file for the next run.
        let has_large_file = indexes.iter().any(|index| self.files[*index].content.size >= LARGE_BYTES);
        let is_resumable = is_transient && has_large_file;
        if !is_resumable {
            self.uploaded.abandoned_tickets.push(target.ticket.clone());
        }
        if !self.job.to.is_empty() {
            return Err(fault);
        }
        self.avoided_locations.push(target.location.clone());
        self.last_fault = Some(fault);
        self.stalled_since = None;
        Ok(())
    }
}

//! The one dump or load.
//!
//! [`start`] admits a [`job`], [`freeze`] fixes a dump's moment, [`tasks`] keeps it supplied with tasks, [`dump`] cuts its range and hands out the batches,
//! and [`load`] names what agents have read back.

mod dump;
mod freeze;
mod job;
mod load;
mod preview;
mod start;
mod tasks;

use std::fmt::Display;

use drover_catalog::{StoredTable, Table};
use drover_proto::{Fault, Result, v1::*};
use drover_text::{printable, quoted, shorten};
pub use dump::bytes_between;
use freeze::Freezing;
pub use job::{BulkJob, BulkWork, DumpMode};
use job::{Deferred, Frozen, Part, SkippedEntry, TASK_GROUP};
pub use preview::{PreviewPlace, preview};
pub use start::{answering_agents, with_location};

use crate::{base::Base, context::Context, retry::trouble};

const RANGES_SHOWN: usize = 100;
const SKIPPED_KEPT: usize = 1000;
/// Of what an ended job has left, so many records are removed in one transaction.
const REMOVED_AT_ONCE: usize = 4096;

#[derive(Clone, Default)]
pub struct Dumps {
    mode: Table<DumpMode>,
    /// The running job, or else the last.
    jobs: Table<BulkJob>,
    parts: Table<Part>,
    deferred: Table<Deferred>,
    skipped: Table<SkippedEntry>,
    frozen: Table<Frozen>,
    freezing: Option<Freezing>,
}

impl Dumps {
    pub fn tables(&mut self) -> [&mut dyn StoredTable; 6] {
        [&mut self.mode, &mut self.jobs, &mut self.parts, &mut self.deferred, &mut self.skipped, &mut self.frozen]
    }

    pub fn is_on(&self) -> bool {
        !self.mode.value().is_off
    }

    pub fn is_running(&self) -> bool {
        self.running().is_some()
    }

    fn running(&self) -> Option<&BulkJob> {
        self.jobs.iter().find(|job| job.finished.is_none())
    }

    fn update_job(&mut self, change: impl FnOnce(&mut BulkJob)) {
        if let Some(id) = self.running().map(|job| job.id.clone()) {
            self.jobs.update(&id, change);
        }
    }

    /// Notes something that the job has left out.
    fn skip(&mut self, cx: &mut Context, text: impl Display) {
        self.update_job(|job| job.problems += 1);
        if self.skipped.len() < SKIPPED_KEPT {
            self.skipped.insert(SkippedEntry { id: cx.new_id(), text: printable(&shorten(&text.to_string(), 1000)) });
        }
    }

    fn note_secret_is_gone(&self, cx: &mut Context) {
        if self.running().is_some_and(|job| job.root.url != job.root.shown()) {
            cx.note_erased_secret();
        }
    }

    fn finish_job(&mut self, base: &mut Base) {
        base.history.views.end_dump();
        let cx = &mut base.cx;
        self.note_secret_is_gone(cx);
        self.update_job(|job| {
            job.finished = Some(cx.now());
            job.root.url = job.root.shown();
        });
        self.remove_leftovers();
    }

    fn forget_job(&mut self, base: &mut Base) {
        self.note_secret_is_gone(&mut base.cx);
        base.tasks.remove_group(TASK_GROUP);
        base.history.views.end_dump();
        self.freezing = None;
        self.jobs.remove_where(|_| true);
        self.skipped.remove_where(|_| true);
        self.remove_leftovers();
    }

    /// Removes some of what a job that is over has left, and says whether there is more.
    pub fn remove_leftovers(&mut self) -> bool {
        if self.running().is_some() {
            return false;
        }
        self.parts.remove_first(REMOVED_AT_ONCE);
        self.deferred.remove_first(REMOVED_AT_ONCE);
        self.frozen.remove_first(REMOVED_AT_ONCE);
        !self.frozen.is_empty() || !self.parts.is_empty() || !self.deferred.is_empty()
    }

    /// The first ranges that are written.
    fn done_ranges(&self, job: &BulkJob) -> Vec<KeyRange> {
        if job.finished.is_some() && job.problems == 0 {
            return vec![job.range.clone()];
        }
        if job.finished.is_some() || job.is_load() {
            return Vec::new();
        }
        let mut done: Vec<KeyRange> = Vec::new();
        for range in self.parts.iter().filter_map(|part| part.0.range.clone()) {
            match done.last_mut() {
                Some(last) if last.end == range.begin => last.end = range.end,
                _ => done.push(range),
            }
        }
        done.truncate(RANGES_SHOWN);
        done
    }

    fn job_trouble(&self, base: &Base, job: &BulkJob) -> Option<Trouble> {
        if job.finished.is_some() {
            return None;
        }
        if !self.is_on() {
            return Some(trouble("the dump mode is off"));
        }
        if job.agents.iter().all(|agent| base.fleet.is_silent(&base.cx, agent)) {
            return Some(trouble("no agent that can use its root answers"));
        }
        let failed = base.tasks.in_group(TASK_GROUP).filter(|task| task.has_failed());
        failed.filter_map(|task| task.retry.as_ref()).min_by_key(|retry| retry.since).map(Trouble::from)
    }

    pub fn job_info(&self, base: &Base) -> Option<BulkJobInfo> {
        let job = self.jobs.iter().next()?;
        let under_way: u64 = base.tasks.in_group(TASK_GROUP).map(|task| base.tasks.done_bytes(task.id)).sum();
        Some(BulkJobInfo {
            id: job.id.clone(),
            source: job.source.clone(),
            root: job.root.shown(),
            range: Some(job.range.clone()),
            created_ms: job.created.0,
            finished_ms: job.finished.unwrap_or_default().0,
            files: job.files,
            done_bytes: (job.done_bytes + under_way).min(job.total_bytes.max(job.done_bytes)),
            total_bytes: job.total_bytes,
            batches: job.batches,
            done: self.done_ranges(job),
            trouble: self.job_trouble(base, job),
            problem_count: job.problems,
            damaged_batches: job.damaged,
            problems: self.skipped.iter().map(|skipped| skipped.text.clone()).collect(),
        })
    }

    pub fn set_mode(&mut self, cx: &mut Context, request: SetDumpModeRequest) -> SetDumpModeResponse {
        self.mode.insert(DumpMode { is_off: !request.on });
        cx.audit(if request.on { "on" } else { "off" });
        SetDumpModeResponse {}
    }

    pub fn clear_job(&mut self, base: &mut Base, request: ClearBulkJobRequest) -> Result<ClearBulkJobResponse> {
        if !self.jobs.contains(&request.id) {
            let id = quoted(&request.id);
            return Err(Fault::not_found(format!("there is no job {id}; `drover dump status` shows the last")));
        }
        self.forget_job(base);
        base.cx.audit(request.id);
        Ok(ClearBulkJobResponse {})
    }
}

/// The id of a job, or the folder of one of its tasks.
fn new_bulk_id(cx: &mut Context) -> String {
    format!("{:032x}", rand::RngExt::random::<u128>(&mut cx.rng))
}

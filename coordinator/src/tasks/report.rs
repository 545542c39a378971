//! Takes agents' reports into the catalogue.

use std::collections::{HashMap, HashSet};

use drover_proto::{
    Fault, Result,
    v1::{copy_verdict::Kind, report_request::Outcome, *},
};

use super::{DedupWork, ScrubWork, Work, tidy};
use crate::{
    files::Failure,
    rules::Judge,
    state::{self, State, ids::*},
};

impl State {
    pub fn report(&mut self, agent: &str, request: ReportRequest) -> Result<ReportResponse> {
        let id = TaskId(request.task);
        if self.tasks.get(&id).is_some_and(|task| task.agent != agent) {
            return Err(Fault::denied(format!("task {id} is not agent {agent}'s")));
        }
        let task = self.running_attempt(id, request.attempt);
        let task = task
            .ok_or_else(|| Fault::refused(format!("attempt {} at task {id} is done or superseded", request.attempt)))?;
        let outcome = request.outcome.ok_or_else(|| Fault::invalid("a report needs an outcome"))?;
        tracing::debug!(task = %id, agent, "{} reported", task.kind());
        match (task.work.clone(), outcome) {
            (Some(Work::Dedup(work)), Outcome::Copies(result)) => self.finish_dedup(&work, result),
            (Some(Work::Dedup(work)), Outcome::Problem(problem)) => {
                let failed =
                    |id: &u64| CopyVerdict { id: *id, kind: Kind::Failed.into(), message: problem.message.clone() };
                self.finish_dedup(
                    &work,
                    CopiesResult { verdicts: work.copies.iter().map(failed).collect(), ..Default::default() },
                );
            }
            (Some(Work::Scrub(work)), Outcome::Copies(mut result)) => {
                result.verdicts.iter_mut().for_each(|verdict| verdict.message = tidy(&verdict.message));
                let trouble = task.trouble.clone();
                self.finish_scrub(&work, &result);
                let unchecked = result.verdicts.iter().find(|verdict| verdict.kind() == Kind::Failed);
                if let Some(verdict) = unchecked
                    && !work.of_pass
                    && let Some(retry) = self.verify_again(id, &work, &result, trouble.clone())
                {
                    let why = Fault::unavailable(format!("a copy cannot be checked: {}", verdict.message));
                    self.requeue(retry, &why, None);
                } else if trouble.is_some() {
                    self.note_outcome(work.location, None);
                }
            }
            (Some(Work::Collect(work)), Outcome::Copies(_)) => {
                // A location that failed only to delete has recovered. One that failed to write has yet to show it.
                if task.trouble.is_some() {
                    self.note_outcome(work.location, None);
                }
            }
            (_, Outcome::Problem(problem)) => {
                self.requeue(id, &problem.into(), None);
                return Ok(ReportResponse {});
            }
            (Some(Work::Bulk(work)), Outcome::Dumped(_)) if !work.load => self.finish_dump_task(&work)?,
            (Some(Work::Bulk(work)), Outcome::Loaded(result)) if work.load => {
                if let Err(fault) = self.finish_load_task(&work, result) {
                    self.requeue(id, &fault, None);
                    return Ok(ReportResponse {});
                }
            }
            (Some(Work::Mirror(work)), outcome) => self.finish_mirror_task(work, outcome)?,
            _ => return Err(Fault::invalid("the outcome is of another kind of task")),
        }
        if let Some(task) = self.remove_task(id) {
            self.live.queue.counts.entry(task.kind()).or_default().done += 1;
        }
        Ok(ReportResponse {})
    }

    /// Replaces a verification by one of just the copies that it could not check, so that whatever waits for those
    /// gets another try.
    fn verify_again(
        &mut self,
        done: TaskId,
        work: &ScrubWork,
        result: &CopiesResult,
        trouble: Option<state::Trouble>,
    ) -> Option<TaskId> {
        let unchecked = result.verdicts.iter().filter(|verdict| verdict.kind() == Kind::Failed);
        let unchecked: HashSet<_> = unchecked.map(|verdict| verdict.id).collect();
        let is_in_catalogue = |copy: &CopyRef| {
            let stored = self.catalogue.get(&copy.name).and_then(|file| file.copy_at(work.location));
            stored.is_some_and(|stored| stored.id.0 == copy.id)
        };
        let again = work.copies.iter().filter(|copy| unchecked.contains(&copy.id) && is_in_catalogue(copy));
        let copies: Vec<_> = again.cloned().collect();
        if copies.is_empty() {
            return None;
        }
        self.remove_task(done);
        let id = self.add_task(Work::Scrub(ScrubWork { copies, is_retry: true, ..work.clone() }));
        self.tasks.edit(&id)?.trouble = trouble;
        Some(id)
    }

    /// The record goes again unless a copy refers to it by the end of this access.
    pub fn add_failure(&mut self, reason: &str, of_destination: bool) -> FailureId {
        let id = FailureId(self.new_id());
        self.failures.insert(Failure { id, reason: tidy(reason), of_destination });
        id
    }

    fn finish_dedup(&mut self, work: &DedupWork, result: CopiesResult) {
        let verdicts: HashMap<_, _> = result.verdicts.iter().map(|verdict| (verdict.id, verdict)).collect();
        let own_failure =
            result.verdicts.iter().find(|verdict| verdict.kind() == Kind::Failed).map(|verdict| tidy(&verdict.message));
        self.note_outcome(work.location, own_failure.as_deref());
        self.live.queue.counts.entry("dedup").or_default().failed += u64::from(!result.verdicts.is_empty());
        let pending: Vec<_> = self.still_pending(work).map(|(id, name, _)| (id, name.clone())).collect();
        // The word of the agent that pulled is not enough to condemn a source. Its own agent is asked.
        for suspicion in &result.suspicions {
            let name = pending.binary_search_by_key(&suspicion.id, |(id, _)| id.0).map(|at| &pending[at].1);
            if let (Ok(name), Ok(source)) = (name, self.location(&suspicion.location)) {
                self.ask_to_verify(source.id, name, true);
            }
        }
        let (mut judge, mut failures) = (Judge::default(), HashMap::new());
        for (id, name) in pending {
            let Some(mut file) = self.catalogue.get(name.as_bytes()).cloned() else { continue };
            let (size, has_source) = (file.size, file.has_good_copy());
            let Some(copy) = file.copy_mut(id) else { continue };
            match verdicts.get(&id.0) {
                None => {
                    copy.mark_complete(self.now);
                    self.live.fleet.note_throughput(self.now, size);
                }
                Some(verdict) => {
                    let of_destination = verdict.kind() == Kind::Failed;
                    let reason =
                        if has_source || of_destination { &*verdict.message } else { "the file has no good copy" };
                    let failure = *failures
                        .entry((reason, of_destination))
                        .or_insert_with(|| self.add_failure(reason, of_destination));
                    copy.set_state(CopyState::Failed);
                    (copy.failure, copy.attempts) = (Some(failure), copy.attempts.saturating_add(1));
                }
            }
            judge.file(self, &name, file);
        }
    }
}

//! The tasks of mirrors: starts a run's snapshot, and takes the results of snapshots, steps and prunings.

use std::time::Duration;

use drover_layout::volume::snapshot_name;
use drover_proto::{
    Code, Fault, Result,
    units::{Span, Time},
    v1::{report_request::Outcome, *},
};
use drover_text::count;

use super::{
    Mirror, MirrorWork, Mirrors, Operation, has_task,
    jobs::{Snapshots, check_is_upgraded},
    operation_of,
};
use crate::{
    base::Base,
    data::{Data, Ending, TaskKind, wrong_outcome},
    retry::{RetryState, sanitize},
    scheduler::{Kind, Place, Request, Task},
};

const REMEMBERED_RESTORES: usize = 100;
const PATHS_KEPT: usize = 100;
/// Whoever forces a snapshot vouches for the source as it is now, and not as it may be after its host's next start.
const FORCE_LASTS: Span = Span(Duration::from_secs(15 * 60));

pub(super) fn add_task(base: &mut Base, mirror: &str, agent: &str, run: u64, operation: Operation) {
    let work = MirrorWork { mirror: mirror.into(), agent: agent.into(), run, operation: Some(operation) };
    base.tasks.add(&mut base.cx, &work);
}

/// Adds a pruning, unless the same one is waiting.
pub(super) fn add_prune(base: &mut Base, mirror: &str, order: PruneOrder) {
    let agent = order.volume.as_ref().map(|volume| volume.agent.clone()).unwrap_or_default();
    let operation = Operation::Prune(order);
    if !base.tasks.in_group(mirror).any(|task| !task.running && operation_of(task).as_ref() == Some(&operation)) {
        add_task(base, mirror, &agent, 0, operation);
    }
}

fn sanitize_paths(lines: &[String]) -> Vec<String> {
    lines.iter().take(PATHS_KEPT).map(|line| sanitize(line)).collect()
}

impl Mirror {
    fn wants_snapshot(&self, base: &Base) -> bool {
        let was_scheduled_ahead = self.scheduled.is_some_and(|time| base.cx.clock.is_in_the_future(time));
        let is_due = self.next_run().is_some_and(|time| time <= base.cx.now() || was_scheduled_ahead);
        let is_asked_for = self.run_wanted > self.run_taken && !self.paused;
        (is_due || is_asked_for) && !has_task(base, &self.name, Kind::Snapshot)
    }

    fn start_snapshot(&mut self, base: &mut Base) {
        let now = base.cx.now();
        self.run_wanted = self.run_wanted.max(self.run_taken + 1);
        // Each snapshot has a later time in its name than the last, whatever the clock does.
        self.last_started = now.max(Time(self.last_started.0 + 1));
        self.scheduled = Some(now);
        let ready = self.targets.iter().filter(|target| target.is_ready_for_next(self.run_taken));
        let order = SnapshotOrder {
            volume: Some(self.source.clone()),
            name: snapshot_name(&self.name, self.last_started),
            job_ids: ready.map(|target| target.job_id.clone()).collect(),
            force: std::mem::take(&mut self.force),
            rehash: std::mem::take(&mut self.rehash),
            mirror: self.name.clone(),
            options: self.options.clone(),
        };
        for target in &mut self.targets {
            target.lacks_snapshot = false;
        }
        add_task(base, &self.name, &self.source.agent, self.run_wanted, Operation::Snapshot(order));
    }

    /// Divergence ends the run for a target, and with it the step, whose holds go. Anything else is planned again.
    pub(super) fn fail_step(&mut self, base: &mut Base, job_id: &str, run: u64, fault: Fault) {
        tracing::warn!(mirror = self.name, job_id, "{}", sanitize(&fault.message));
        let Some(target) = self.target_mut(job_id) else { return };
        let retry = target.retry.get_or_insert_with(|| RetryState::new(&base.cx));
        retry.back_off(&base.cx);
        let diverges = fault.code == Code::AlreadyExists;
        // Any other failure says nothing about a target that has diverged, whose data must stay protected.
        if diverges || !target.diverged {
            retry.reason = sanitize(&fault.message);
        }
        if diverges {
            target.diverged = true;
            target.run_done = target.run_done.max(run);
            retry.next_try = Time::default();
            let order =
                PruneOrder { volume: Some(self.source.clone()), end_steps: vec![job_id.into()], ..Default::default() };
            add_prune(base, &self.name, order);
        }
    }

    /// Returns whether the step has succeeded.
    fn finish_step(&mut self, base: &mut Base, job_id: &str, run: u64, result: StepResult) -> bool {
        let is_restore = self.restores;
        let Some(target) = self.target_mut(job_id) else { return false };
        target.bytes_sent = target.bytes_sent.saturating_add(result.bytes_sent);
        base.throughput.add(base.cx.now(), result.bytes_sent);
        let unwritten = result.unwritten.filter(|unwritten| unwritten.count > 0);
        let unwritten = unwritten.map(|unwritten| Unwritten { lines: sanitize_paths(&unwritten.lines), ..unwritten });

        let mut failure = result.problem.map(Fault::from);
        if is_restore && let Some(Unwritten { lines, count: paths }) = &unwritten {
            let message = format!("all is restored but for {}: {}", count(*paths, "path"), lines.join("; "));
            failure.get_or_insert(Fault::refused(message));
        }
        if let Some(fault) = failure {
            // A step that was only cut goes on with the same snapshot, so that it can resume.
            target.skips_to_newest = !fault.is_transient();
            self.fail_step(base, job_id, run, fault);
            return false;
        }
        target.unwritten = unwritten;
        target.skips_to_newest = false;
        target.settled = target.begun.clone();
        target.retry = None;
        target.diverged = false;
        true
    }
}

impl Mirrors {
    /// Forgets a job that is being removed, once every agent that still exists has released its holds.
    fn finish_removal(&mut self, base: &mut Base, name: &str) {
        let is_orphan =
            |task: &&Task| matches!(task.place(), Place::Agent(agent) if !base.fleet.agents().contains(&agent));
        for task in base.tasks.in_group(name).filter(is_orphan).map(|task| task.id).collect::<Vec<_>>() {
            base.tasks.remove(task);
        }
        if base.tasks.in_group(name).next().is_none() {
            self.mirrors.remove(name);
        }
    }

    fn finish_restore(&mut self, base: &mut Base, mirror: Mirror) {
        self.restored.update_value(|restored| {
            restored.jobs.truncate(REMEMBERED_RESTORES - 1);
            restored.jobs.insert(0, mirror.name.clone());
        });
        self.end(base, mirror, Snapshots::Keep);
    }
}

impl TaskKind for Mirrors {
    fn plan(&mut self, data: &mut Data) {
        let base = &mut data.base;
        for name in self.mirrors.keys_where(|mirror| mirror.removing) {
            self.finish_removal(base, &name);
        }
        for name in self.mirrors.keys_where(|mirror| !mirror.removing && mirror.wants_snapshot(base)) {
            self.mirrors.update(&name, |mirror| mirror.start_snapshot(base));
        }
    }

    fn request(&self, base: &Base, task: &Task, order: Order) -> Option<Request> {
        let order = Some(order);
        Some(match operation_of(task)? {
            Operation::Snapshot(mut snapshot) => {
                snapshot.force &= base.cx.now().since(task.created) <= FORCE_LASTS;
                Request::Snapshot(SnapshotRequest { order, snapshot: Some(snapshot) })
            }
            Operation::Prune(prune) => Request::Prune(PruneRequest { order, prune: Some(prune) }),
            Operation::Step(plan) => {
                let receiver = base.fleet.agents().get(&plan.target.as_ref()?.agent)?;
                let grant =
                    Grant { direction: grant::Direction::Step.into(), step: Some(plan.clone()), ..Grant::default() };
                let ticket = receiver.seal(&base.cx, grant);
                Request::Step(Box::new(StepRequest {
                    order,
                    plan: Some(plan),
                    receiver: Some(receiver.endpoint()),
                    ticket,
                }))
            }
        })
    }

    fn finish(&mut self, data: &mut Data, task: &Task, outcome: Outcome) -> Result<Ending> {
        if let Outcome::Problem(problem) = outcome {
            return Ok(Ending::Retry(problem.into()));
        }
        let work: MirrorWork = task.work().ok_or_else(wrong_outcome)?;
        let Some(mut mirror) = self.mirrors.get(&work.mirror).cloned() else { return Ok(Ending::Done) };
        let mut is_restored = false;
        match (work.operation, outcome) {
            (Some(Operation::Snapshot(order)), Outcome::Snapshot(taken)) => {
                mirror.run_taken = work.run;
                mirror.snapshot_name = order.name;
                mirror.snapshot = SnapshotResult {
                    skipped: sanitize_paths(&taken.skipped),
                    left_out: sanitize(&taken.left_out),
                    ..taken
                };
            }
            (Some(Operation::Step(plan)), Outcome::Step(result)) => {
                is_restored = mirror.finish_step(&mut data.base, &plan.job_id, work.run, result) && mirror.restores;
            }
            (Some(Operation::Prune(_)), Outcome::Pruned(_)) => {}
            _ => return Err(wrong_outcome()),
        }
        if is_restored {
            self.finish_restore(&mut data.base, mirror);
        } else {
            self.mirrors.insert(mirror);
        }
        Ok(Ending::Done)
    }

    /// An agent that was silent when the job was added may turn out to be of release 1.
    fn hold(&self, base: &Base, task: &Task) -> Option<&'static str> {
        let mirror = self.mirrors.get(&task.summary.group).filter(|mirror| mirror.options.is_some())?;
        let agent = match operation_of(task)? {
            Operation::Snapshot(_) => mirror.source.agent.clone(),
            Operation::Step(plan) => plan.target?.agent,
            Operation::Prune(_) => return None,
        };
        check_is_upgraded(base, &agent).is_err().then_some("its agent runs an earlier release; upgrade it")
    }

    fn subject(&self, _: &Base, task: &Task) -> String {
        task.summary.group.clone()
    }
}

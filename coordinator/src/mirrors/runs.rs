//! Moves jobs along: starts their snapshots, plans their steps from listings, and takes their tasks' results.

use drover_layout::volume::{is_snapshot_of, snapshot_name};
use drover_proto::{
    Fault, Result,
    v1::{report_request::Outcome, *},
};
use drover_text::count;
use tonic::Code;

use super::{
    Mirror, MirrorWork, Operation, Target, keep,
    steps::{self, Earlier, Next},
    surveys::overlapping,
};
use crate::{
    state::{self, State},
    tasks::{Work, tidy},
};

const REMEMBERED_RESTORES: usize = 100;

/// A target whose next step is to be planned, as of a run.
#[derive(Clone)]
pub struct Survey {
    pub mirror: String,
    pub job_id: String,
    pub source: Volume,
    pub target: Volume,
    run: u64,
}

fn incomplete_restore(unwritten: &Unwritten) -> Fault {
    let paths = count(unwritten.count, "path");
    Fault::refused(format!("all is restored but for {paths}: {}", unwritten.lines.join("; ")))
}

impl Target {
    /// Whether a snapshot that is taken now is the one that its next step will send. Only that one needs a hold.
    fn is_ready_for_next(&self, run_taken: u64) -> bool {
        let has_nothing_to_send = self.run_done >= run_taken && (self.settled.is_some() || self.begun.is_none());
        !self.diverged && (has_nothing_to_send || self.lacks_snapshot)
    }
}

impl State {
    /// The snapshots of one side that its keep rules let go, and that are no end of a step.
    pub(super) fn to_prune(&self, mirror: &Mirror, volume: &Volume, listing: &VolumeListing) -> Vec<Version> {
        let retention = if *volume == mirror.source { &mirror.keep } else { &mirror.keep_remote };
        let is_candidate =
            |version: &&Version| !version.bookmark && (mirror.prune_all || is_snapshot_of(&mirror.name, &version.name));
        if self.doubts_clock() && keep::goes_by_age(retention) {
            return Vec::new();
        }
        let rules = keep::parse(retention).unwrap_or_default();
        // A step that has been planned takes its holds only when it starts.
        let is_planned = |guid: u64| {
            let is_its_end = |plan: &StepPlan| plan.to == guid || plan.from == Some(guid);
            self.tasks_of(&mirror.name)
                .any(|(_, operation)| matches!(operation, Operation::Step(plan) if is_its_end(plan)))
        };
        let unkept = keep::unkept(&rules, listing.versions.iter().filter(is_candidate), self.now).into_iter();
        unkept.filter(|snapshot| snapshot.hold_count == 0 && !is_planned(snapshot.guid)).cloned().collect()
    }

    fn prune_by_rules(&mut self, mirror: &Mirror, volume: &Volume, listing: &VolumeListing) {
        self.prune_side(&mirror.name, volume, &self.to_prune(mirror, volume, listing));
    }

    fn add_operation(&mut self, mirror: &str, agent: &str, run: u64, operation: Operation) {
        self.add_task(Work::Mirror(MirrorWork {
            mirror: mirror.into(),
            agent: agent.into(),
            run,
            operation: Some(operation),
        }));
    }

    pub(super) fn add_prune(&mut self, mirror: &str, order: PruneOrder) {
        let agent = order.volume.as_ref().map(|volume| volume.agent.clone()).unwrap_or_default();
        if !self
            .tasks_of(mirror)
            .any(|(task, operation)| !task.running && matches!(operation, Operation::Prune(other) if *other == order))
        {
            self.add_operation(mirror, &agent, 0, Operation::Prune(order));
        }
    }

    pub(super) fn prune_side(&mut self, mirror: &str, volume: &Volume, doomed: &[Version]) {
        if !doomed.is_empty() {
            let destroy = doomed.iter().map(|snapshot| snapshot.guid).collect();
            self.add_prune(mirror, PruneOrder { volume: Some(volume.clone()), destroy, ..PruneOrder::default() });
        }
    }

    /// Starts the snapshots that are due, and forgets the jobs whose removal is done.
    pub fn plan_mirrors(&mut self) {
        let is_due = |mirror: &Mirror| {
            let was_ahead = mirror.scheduled.is_some_and(|time| self.is_in_the_future(time));
            mirror.next_run().is_some_and(|time| time <= self.now || was_ahead)
        };
        for name in self.mirrors.keys_where(|mirror| {
            mirror.removing || is_due(mirror) || (mirror.run_wanted > mirror.run_taken && !mirror.paused)
        }) {
            let orphans: Vec<_> = self
                .tasks_of(&name)
                .filter(|(task, _)| task.pinned_agent().is_some_and(|agent| !self.agents.contains_key(agent)))
                .map(|(task, _)| task.id)
                .collect();
            if self.mirrors[&name].removing {
                orphans.into_iter().for_each(|task| drop(self.remove_task(task)));
                if self.tasks_of(&name).next().is_none() {
                    self.mirrors.remove(&name);
                }
            } else if !self.tasks_of(&name).any(|(_, operation)| matches!(operation, Operation::Snapshot(_))) {
                let now = self.now;
                let Some(mirror) = self.mirrors.edit(&name) else { continue };
                // Each snapshot has a later time in its name than the last, whatever the clock does.
                (mirror.run_wanted, mirror.last_started.0) =
                    (mirror.run_wanted.max(mirror.run_taken + 1), now.0.max(mirror.last_started.0 + 1));
                let job_ids = mirror
                    .targets
                    .iter()
                    .filter(|target| target.is_ready_for_next(mirror.run_taken))
                    .map(|target| target.job_id.clone())
                    .collect();
                let order = SnapshotOrder {
                    volume: Some(mirror.source.clone()),
                    name: snapshot_name(&name, mirror.last_started),
                    job_ids,
                    force: std::mem::take(&mut mirror.force),
                    rehash: std::mem::take(&mut mirror.rehash),
                };
                mirror.scheduled = Some(now);
                for target in &mut mirror.targets {
                    target.lacks_snapshot = false;
                }
                let (agent, run) = (mirror.source.agent.clone(), mirror.run_wanted);
                self.add_operation(&name, &agent, run, Operation::Snapshot(order));
            }
        }
    }

    /// The targets that are behind, have no step, and are not pausing after a failure.
    pub fn surveys_due(&self) -> Vec<Survey> {
        let targets = self
            .mirrors
            .values()
            .filter(|mirror| !mirror.paused && !mirror.removing)
            .flat_map(|mirror| mirror.targets.iter().map(move |target| (mirror, target)));
        let is_due = |(mirror, target): &(&Mirror, &Target)| {
            target.run_done < mirror.run_taken
                && target.trouble.as_ref().is_none_or(|trouble| self.is_time_to_retry(trouble.next_try))
                && self.step_task(&mirror.name, &target.job_id).is_none()
        };
        let survey = |(mirror, target): (&Mirror, &Target)| Survey {
            mirror: mirror.name.clone(),
            job_id: target.job_id.clone(),
            source: mirror.source.clone(),
            target: target.volume.clone(),
            run: mirror.run_taken,
        };
        targets.filter(is_due).map(survey).collect()
    }

    /// Acts on what the two sides of a survey have listed.
    pub fn take_survey(&mut self, survey: &Survey, sender: Result<VolumeListing>, receiver: Result<VolumeListing>) {
        let Some(mirror) = self.mirrors.get(&survey.mirror).filter(|mirror| !mirror.removing).cloned() else { return };
        let obstacle = match (&sender, &receiver) {
            (Err(fault), _) | (_, Err(fault)) => Some(Fault::unavailable(&fault.message)),
            _ if mirror.restores => None,
            (Ok(sender), _) if !sender.exists => {
                Some(Fault::not_found(format!("the source {} does not exist", mirror.source)))
            }
            (Ok(sender), Ok(receiver)) if steps::overlap(sender, receiver) => {
                Some(overlapping(&survey.target, &mirror.source))
            }
            _ => None,
        };
        if let Some(fault) = obstacle {
            self.step_failed(&mirror.name, &survey.job_id, survey.run, fault);
        } else if let (Ok(sender), Ok(receiver)) = (&sender, &receiver) {
            self.plan_step(&mirror, survey, sender, receiver);
        }

        // Pruning follows a run. A target that is in trouble never ends its run, and must not let the disks fill.
        let target = self.mirrors[&mirror.name].targets.iter().find(|target| target.job_id == survey.job_id);
        let Some(target) = target.filter(|target| target.trouble.is_some()) else { return };
        let may_be_full = target.skips_to_newest && !target.diverged && target.settled.is_some();
        if let Ok(sender) = &sender {
            self.prune_by_rules(&mirror, &mirror.source, sender);
        }
        if may_be_full && let Ok(receiver) = &receiver {
            self.prune_by_rules(&mirror, &survey.target, receiver);
        }
    }

    fn plan_step(&mut self, mirror: &Mirror, survey: &Survey, sender: &VolumeListing, receiver: &VolumeListing) {
        let Some(target) = mirror.targets.iter().find(|target| target.job_id == survey.job_id) else { return };
        let [settled, begun] =
            [&target.settled, &target.begun].map(|snapshot| snapshot.as_ref().map(|snapshot| snapshot.guid));
        let own_snapshot =
            Version { name: mirror.snapshot_name.clone(), guid: mirror.snapshot.guid, ..Version::default() };
        let next = if mirror.restores {
            Next::Step { from: None, to: &own_snapshot }
        } else {
            steps::next(sender, receiver, Earlier { settled, begun, skips_to_newest: target.skips_to_newest })
        };
        let now = self.now;
        let sides = [("the source", sender), ("the target", receiver)];
        let Some(target) = self.mirrors.edit(&mirror.name).and_then(|mirror| mirror.target_mut(&survey.job_id)) else {
            return;
        };
        target.notes = sides
            .iter()
            .flat_map(|(side, listing)| listing.notes.iter().take(4).map(move |note| tidy(&format!("{side}: {note}"))))
            .collect();
        match next {
            Next::Diverged(why) => self.step_failed(&mirror.name, &survey.job_id, survey.run, Fault::exists(why)),
            Next::Step { from, to } => {
                target.begun = Some(to.clone());
                let (source, job_id) = (Some(mirror.source.clone()), survey.job_id.clone());
                let plan = StepPlan {
                    job_id,
                    source,
                    target: Some(survey.target.clone()),
                    from,
                    to: to.guid,
                    restore: mirror.restores,
                };
                self.add_operation(&mirror.name, &mirror.source.agent, survey.run, Operation::Step(plan));
            }
            Next::UpToDate
                if survey.run == mirror.run_taken
                    && !steps::snapshots(receiver).any(|snapshot| snapshot.guid == mirror.snapshot.guid) =>
            {
                // The run's snapshot was destroyed or found damaged before it got there, so the run needs another.
                target.lacks_snapshot = true;
                self.step_failed(
                    &mirror.name,
                    &survey.job_id,
                    survey.run,
                    Fault::aborted("the snapshot was lost before it was sent"),
                );
                self.mirrors
                    .edit(&mirror.name)
                    .into_iter()
                    .for_each(|mirror| mirror.run_wanted = mirror.run_wanted.max(mirror.run_taken + 1));
            }
            Next::UpToDate => {
                (target.run_done, target.last_success, target.trouble, target.diverged) =
                    (survey.run, Some(now), None, false);
                target.skips_to_newest = false;
                self.prune_by_rules(mirror, &survey.target, receiver);
                self.prune_by_rules(mirror, &mirror.source, sender);
            }
        }
    }

    /// Divergence ends the run for a target, and with it the step, whose holds go. Anything else is planned again.
    fn step_failed(&mut self, name: &str, job_id: &str, run: u64, fault: Fault) {
        tracing::warn!(mirror = name, job_id, "{}", tidy(&fault.message));
        let (now, settings) = (self.now, self.settings.clone());
        let Some(mirror) = self.mirrors.edit(name) else { return };
        let volume = Some(mirror.source.clone());
        let Some(target) = mirror.target_mut(job_id) else { return };
        let trouble = target.trouble.get_or_insert(state::Trouble { since: now, ..Default::default() });
        let diverges = fault.code == Code::AlreadyExists;
        // Any other failure says nothing about a target that has diverged, whose data must stay protected.
        if diverges || !target.diverged {
            (trouble.reason, target.diverged) = (tidy(&fault.message), diverges);
        }
        (trouble.next_try, trouble.attempts) = (now + settings.backoff(trouble.attempts), trouble.attempts + 1);
        if diverges {
            (target.run_done, trouble.next_try) = (target.run_done.max(run), Default::default());
            self.add_prune(name, PruneOrder { volume, end_steps: vec![job_id.into()], ..PruneOrder::default() });
        }
    }

    pub fn finish_mirror_task(&mut self, work: MirrorWork, outcome: Outcome) -> Result<()> {
        let Some(mirror) = self.mirrors.edit(&work.mirror) else { return Ok(()) };
        match (work.operation, outcome) {
            (Some(Operation::Snapshot(order)), Outcome::Snapshot(mut taken)) => {
                taken.skipped = taken.skipped.iter().take(100).map(|line| tidy(line)).collect();
                (mirror.run_taken, mirror.snapshot_name, mirror.snapshot) = (work.run, order.name, taken);
            }
            (Some(Operation::Step(plan)), Outcome::Step(StepResult { bytes_sent, problem, unwritten })) => {
                let restores = mirror.restores;
                let Some(target) = mirror.target_mut(&plan.job_id) else { return Ok(()) };
                target.bytes_sent = target.bytes_sent.saturating_add(bytes_sent);
                self.live.fleet.note_throughput(self.now, bytes_sent);
                let unwritten = unwritten.filter(|unwritten| unwritten.count > 0).map(|unwritten| Unwritten {
                    lines: unwritten.lines.iter().take(100).map(|line| tidy(line)).collect(),
                    ..unwritten
                });
                let incomplete_restore = if restores { unwritten.as_ref().map(incomplete_restore) } else { None };
                if let Some(fault) = problem.map(Fault::from).or(incomplete_restore) {
                    // A step that was only cut goes on with the same snapshot, so that it can resume.
                    target.skips_to_newest = !fault.is_transient();
                    self.step_failed(&work.mirror, &plan.job_id, work.run, fault);
                } else {
                    target.unwritten = unwritten;
                    target.skips_to_newest = false;
                    (target.settled, target.trouble, target.diverged) = (target.begun.clone(), None, false);
                    if restores {
                        self.cluster.restored.truncate(REMEMBERED_RESTORES - 1);
                        self.cluster.restored.insert(0, work.mirror.clone());
                        self.end_mirror(&work.mirror, false);
                    }
                }
            }
            (Some(Operation::Prune(_)), Outcome::Pruned(_)) => {}
            _ => return Err(Fault::invalid("the outcome is of another kind of task")),
        }
        Ok(())
    }
}

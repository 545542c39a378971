//! A survey lists a source and one of its targets. From that the target's next step is planned, or its run is ended and
//! both sides are pruned.

use drover_layout::volume::is_snapshot_of;
use drover_proto::{Fault, Result, v1::*};

use super::{
    Mirror, Mirrors, Operation,
    runs::{add_prune, add_task},
    step_task,
    steps::{self, Earlier, Next},
    steps_of,
};
use crate::keep;
use crate::{base::Base, retry::sanitize};

/// Of each side's listing.
const NOTES_KEPT: usize = 4;

/// A target whose next step is to be planned, as of a run.
#[derive(Clone)]
pub struct Survey {
    mirror: String,
    pub job_id: String,
    pub source: Volume,
    pub target: Volume,
    run: u64,
}

pub(super) fn overlapping(volume: &Volume, other: &Volume) -> Fault {
    Fault::invalid(format!("{volume} overlaps {other}: they are on one host, and one lies in the other"))
}

impl Mirror {
    /// The snapshots of one side that its keep rules let go, and that are no end of a step.
    pub(super) fn prunable(&self, base: &Base, volume: &Volume, listing: &VolumeListing) -> Vec<Version> {
        let retention = if *volume == self.source { &self.keep } else { &self.keep_remote };
        if base.cx.clock.is_in_doubt() && keep::goes_by_age(retention) {
            return Vec::new();
        }
        let is_own = |version: &Version| self.prune_all || is_snapshot_of(&self.name, &version.name);
        let candidates = listing.versions.iter().filter(|version| !version.bookmark && is_own(version));
        let unkept = keep::unkept(&keep::parse(retention).unwrap_or_default(), candidates, base.cx.now());
        // A step that has been planned takes its holds only when it starts.
        let planned: Vec<_> =
            steps_of(base, &self.name).flat_map(|(_, plan)| [Some(plan.to), plan.from]).flatten().collect();
        unkept
            .into_iter()
            .filter(|snapshot| snapshot.hold_count == 0 && !planned.contains(&snapshot.guid))
            .cloned()
            .collect()
    }

    pub(super) fn destroy(&self, base: &mut Base, volume: &Volume, doomed: &[Version]) {
        if !doomed.is_empty() {
            let destroy = doomed.iter().map(|snapshot| snapshot.guid).collect();
            add_prune(base, &self.name, PruneOrder { volume: Some(volume.clone()), destroy, ..PruneOrder::default() });
        }
    }

    fn prune_by_rules(&self, base: &mut Base, volume: &Volume, listing: &VolumeListing) {
        self.destroy(base, volume, &self.prunable(base, volume, listing));
    }

    /// Jobs may share a source. If either of two has options, one's snapshots may have files that the other must not
    /// send, or lack those that it must keep. Such a snapshot can only be the start of a step, as a bookmark is.
    fn as_this_job_sees(&self, source: &VolumeListing) -> VolumeListing {
        let mut seen = source.clone();
        for version in seen.versions.iter_mut().filter(|version| !is_snapshot_of(&self.name, &version.name)) {
            version.bookmark |= self.options.is_some() || version.has_options;
        }
        seen
    }

    fn plan_step(
        &mut self,
        base: &mut Base,
        survey: &Survey,
        sender: &VolumeListing,
        receiver: &VolumeListing,
    ) -> Result<()> {
        if !self.restores && !sender.exists {
            return Err(Fault::not_found(format!("the source {} does not exist", self.source)));
        }
        if !self.restores && steps::overlap(sender, receiver) {
            return Err(overlapping(&survey.target, &self.source));
        }
        let sender = &self.as_this_job_sees(sender);
        let Some(target) = self.targets.iter_mut().find(|target| target.job_id == survey.job_id) else { return Ok(()) };
        target.notes.clear();
        for (side, listing) in [("the source", sender), ("the target", receiver)] {
            target.notes.extend(listing.notes.iter().take(NOTES_KEPT).map(|note| sanitize(&format!("{side}: {note}"))));
        }

        let own_snapshot = Version { name: self.snapshot_name.clone(), guid: self.snapshot.guid, ..Version::default() };
        let earlier = Earlier {
            settled: target.settled.as_ref().map(|snapshot| snapshot.guid),
            begun: target.begun.as_ref().map(|snapshot| snapshot.guid),
            skips_to_newest: target.skips_to_newest,
        };
        let next = if self.restores {
            Next::Step { from: None, to: &own_snapshot }
        } else {
            steps::next(sender, receiver, earlier)
        };
        let has_own_snapshot = steps::snapshots(receiver).any(|snapshot| snapshot.guid == own_snapshot.guid);
        match next {
            Next::Diverged(why) => return Err(Fault::exists(why)),
            Next::Step { from, to } => {
                target.begun = Some(to.clone());
                let plan = StepPlan {
                    job_id: survey.job_id.clone(),
                    source: Some(self.source.clone()),
                    target: Some(survey.target.clone()),
                    from,
                    to: to.guid,
                    restore: self.restores,
                };
                add_task(base, &self.name, &self.source.agent, survey.run, Operation::Step(plan));
            }
            Next::UpToDate if survey.run == self.run_taken && !has_own_snapshot => {
                // The run's snapshot was destroyed or found damaged before it got there, so the run needs another.
                target.lacks_snapshot = true;
                self.run_wanted = self.run_wanted.max(self.run_taken + 1);
                return Err(Fault::aborted("the snapshot was lost before it was sent"));
            }
            Next::UpToDate => {
                target.run_done = survey.run;
                target.last_success = Some(base.cx.now());
                target.retry = None;
                target.diverged = false;
                target.skips_to_newest = false;
                self.prune_by_rules(base, &survey.target, receiver);
                self.prune_by_rules(base, &self.source, sender);
            }
        }
        Ok(())
    }

    /// Pruning follows a run. A target that is in trouble never ends its run, and must not let the disks fill.
    fn prune_if_in_trouble(
        &self,
        base: &mut Base,
        survey: &Survey,
        sender: Option<&VolumeListing>,
        receiver: Option<&VolumeListing>,
    ) {
        let target = self.targets.iter().find(|target| target.job_id == survey.job_id);
        let Some(target) = target.filter(|target| target.retry.is_some()) else { return };
        if let Some(sender) = sender {
            self.prune_by_rules(base, &self.source, sender);
        }
        let may_be_full = target.skips_to_newest && !target.diverged && target.settled.is_some();
        if may_be_full && let Some(receiver) = receiver {
            self.prune_by_rules(base, &survey.target, receiver);
        }
    }
}

impl Mirrors {
    /// The targets that are behind, have no step, and are not pausing after a failure.
    pub fn surveys_due(&self, base: &Base) -> Vec<Survey> {
        let mut surveys = Vec::new();
        for mirror in self.iter().filter(|mirror| !mirror.paused && !mirror.removing) {
            for target in mirror.targets.iter().filter(|target| target.run_done < mirror.run_taken) {
                let is_pausing = target.retry.as_ref().is_some_and(|retry| !retry.is_due(&base.cx));
                if !is_pausing && step_task(base, &mirror.name, &target.job_id).is_none() {
                    surveys.push(Survey {
                        mirror: mirror.name.clone(),
                        job_id: target.job_id.clone(),
                        source: mirror.source.clone(),
                        target: target.volume.clone(),
                        run: mirror.run_taken,
                    });
                }
            }
        }
        surveys
    }

    /// Acts on what the two sides of a survey have listed.
    pub fn take_survey(
        &mut self,
        base: &mut Base,
        survey: &Survey,
        sender: Result<VolumeListing>,
        receiver: Result<VolumeListing>,
    ) {
        let Some(mut mirror) = self.mirrors.get(&survey.mirror).filter(|mirror| !mirror.removing).cloned() else {
            return;
        };
        let planned = match (&sender, &receiver) {
            (Ok(sender), Ok(receiver)) => mirror.plan_step(base, survey, sender, receiver),
            (Err(fault), _) | (_, Err(fault)) => Err(Fault::unavailable(&fault.message)),
        };
        if let Err(fault) = planned {
            mirror.fail_step(base, &survey.job_id, survey.run, fault);
        }
        mirror.prune_if_in_trouble(base, survey, sender.as_ref().ok(), receiver.as_ref().ok());
        self.mirrors.insert(mirror);
    }
}

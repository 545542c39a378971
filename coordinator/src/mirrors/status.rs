//! What jobs look like from outside.

use drover_proto::{Result, units::Time, v1::*};

use super::{Mirror, Mirrors, has_task, mirror::Target, step_task};
use crate::{
    base::Base,
    page,
    scheduler::{Kind, Task},
};

fn trouble_of(base: &Base, task: &Task) -> Option<Trouble> {
    base.task_trouble(task, base.task_obstacle(task))
}

impl Mirror {
    /// Whether a run has ended for every target, and its pruning too.
    pub(super) fn is_run_over(&self, base: &Base, run: u64) -> bool {
        let is_pruning = has_task(base, &self.name, Kind::Prune);
        (self.removing && self.restores) || (!is_pruning && self.targets.iter().all(|target| target.run_done >= run))
    }

    /// Whether it stays, and has nothing to do.
    pub fn is_idle(&self, base: &Base) -> bool {
        !self.removing && self.is_run_over(base, self.run_wanted)
    }

    fn target_info(&self, base: &Base, target: &Target) -> TargetInfo {
        let step = step_task(base, &self.name, &target.job_id);
        let step_bytes = step.map_or(0, |task| base.tasks.done_bytes(task.id));
        let is_moving = step.is_some_and(|task| task.running) && step_bytes > 0;
        let trouble = step.and_then(|task| trouble_of(base, task)).or(target.retry.as_ref().map(Trouble::from));
        let state = if target.diverged {
            TargetState::Diverged
        } else if trouble.is_some() && !is_moving {
            TargetState::Failing
        } else if target.run_done < self.run_wanted {
            TargetState::Running
        } else if target.last_success.is_none() {
            TargetState::New
        } else {
            TargetState::Ok
        };
        let unwritten = target.unwritten.clone().unwrap_or_default();
        let newest = target.settled.as_ref();
        TargetInfo {
            volume: Some(target.volume.clone()),
            job_id: target.job_id.clone(),
            state: state.into(),
            trouble,
            last_success_ms: target.last_success.map_or(0, |time| time.0),
            snapshot: newest.map(|snapshot| snapshot.name.clone()).unwrap_or_default(),
            lag_millis: newest.map_or(0, |snapshot| base.cx.now().since(Time(snapshot.created_ms)).millis()),
            bytes_sent: target.bytes_sent,
            step_bytes,
            notes: target.notes.clone(),
            run: target.run_done,
            skipped: unwritten.lines,
            skipped_count: unwritten.count,
        }
    }

    pub fn info(&self, base: &Base) -> MirrorInfo {
        let Self { name, source, every_millis, keep, keep_remote, prune_all, paused, removing, snapshot, .. } =
            self.clone();
        let spec = MirrorSpec {
            name,
            source: Some(source),
            targets: self.targets.iter().map(|target| target.volume.clone()).collect(),
            every_millis,
            keep: Some(keep),
            keep_remote: Some(keep_remote),
            prune_all,
            options: self.options.clone(),
        };
        let trouble = base.tasks.in_group(&self.name).filter(|task| task.kind() != Kind::Step).find_map(|task| {
            let trouble = trouble_of(base, task)?;
            Some(Trouble { reason: format!("{}: {}", task.kind(), trouble.reason), ..trouble })
        });
        MirrorInfo {
            spec: Some(spec),
            targets: self.targets.iter().map(|target| self.target_info(base, target)).collect(),
            paused,
            removing,
            trouble,
            run: self.run_wanted,
            idle: self.is_run_over(base, self.run_wanted),
            next_run_ms: self.next_run().map_or(0, |time| time.max(base.cx.now()).0),
            last_snapshot: self.snapshot_name.clone(),
            skipped: snapshot.skipped,
            skipped_count: snapshot.skipped_count,
            left_out: snapshot.left_out,
            snapshot_bytes: snapshot.bytes,
            pruning: has_task(base, &self.name, Kind::Prune),
        }
    }
}

impl Mirrors {
    pub fn look_at_run(&self, base: &Base, name: &str, run: u64) -> Result<WaitMirrorResponse> {
        let restored = self.restored.value().jobs.iter().any(|job| job == name);
        let mirror = if restored { self.mirrors.get(name) } else { Some(self.named(name)?) };
        let over = mirror.is_none_or(|mirror| mirror.is_run_over(base, run));
        Ok(WaitMirrorResponse { mirror: mirror.map(|mirror| mirror.info(base)), over, restored })
    }

    pub fn list(&self, base: &Base, request: ListMirrorsRequest) -> Result<ListMirrorsResponse> {
        let page =
            page::of_table(&self.mirrors, request.page_size, &request.page_token, |mirror| Some(mirror.info(base)))?;
        Ok(ListMirrorsResponse { mirrors: page.items, next_page_token: page.next_token })
    }
}

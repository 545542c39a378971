//! Adding, changing, running and removing jobs.

use drover_proto::{Fault, Result, check_label, limits, v1::*};

use super::{Mirror, Mirrors, mirror::Target, runs::add_prune};
use crate::keep;
use crate::{base::Base, fleet::Contact, scheduler::Kind};

const MOST_TARGETS: usize = 64;
/// A snapshot's name has its time to the millisecond, and ZFS keeps its time to the second.
const LEAST_PERIOD_MILLIS: u64 = 1000;

/// Whether writing to one would change the other. One dataset may lie below another, because each is mirrored alone.
fn overlap(a: &Volume, b: &Volume) -> bool {
    a == b || (a.driver() == Driver::Dir && (a.contains(b) || b.contains(a)))
}

pub(super) fn check_is_upgraded(base: &Base, agent: &str) -> Result<()> {
    if base.fleet.contact(agent).is_some_and(Contact::is_outdated) {
        return Err(Fault::refused(format!(
            "agent {agent} runs an earlier release, which knows neither -a nor the choice of files; upgrade it first"
        )));
    }
    Ok(())
}

impl Mirror {
    fn check_schedule(&self) -> Result<()> {
        if (1..LEAST_PERIOD_MILLIS).contains(&self.every_millis) {
            return Err(Fault::invalid("a mirror cannot run more often than once a second"));
        }
        keep::parse(&self.keep)?;
        keep::parse(&self.keep_remote)?;
        Ok(())
    }

    /// An agent of release 1 would ignore the options, and mirror something else than is asked.
    fn check_options(&self, base: &Base) -> Result<()> {
        let Some(options) = &self.options else { return Ok(()) };
        if self.source.driver() != Driver::Dir {
            return Err(Fault::invalid(
                "a ZFS dataset is mirrored whole; -a and the choice of files are for directories",
            ));
        }
        let rules = options.choice.iter().flat_map(|choice| &choice.rules);
        let rule_bytes = rules.map(|rule| rule.len() + 1).sum();
        limits::at_most("bytes of include and exclude rules", rule_bytes, limits::MIRROR_RULE_BYTES)?;
        self.volumes().try_for_each(|volume| check_is_upgraded(base, &volume.agent))
    }

    fn writes_to(&self, volume: &Volume) -> bool {
        self.targets.iter().any(|target| overlap(&target.volume, volume))
    }

    /// A job that is not stored yet, and not checked.
    pub fn of(spec: MirrorSpec) -> Self {
        let MirrorSpec { name, source, targets, every_millis, keep, keep_remote, prune_all, options } = spec;
        Self {
            name,
            source: source.unwrap_or_default(),
            targets: targets.into_iter().map(|volume| Target { volume, ..Target::default() }).collect(),
            every_millis,
            keep: keep.unwrap_or_default(),
            keep_remote: keep_remote.unwrap_or_default(),
            prune_all,
            options: options.filter(DirectoryOptions::is_any_set),
            ..Self::default()
        }
    }
}

impl Mirrors {
    /// Refuses a job that could not be added.
    pub fn check_new(&self, base: &Base, mirror: &Mirror) -> Result<()> {
        let name = &mirror.name;
        check_label("mirror", name)?;
        limits::at_most("targets", mirror.targets.len(), MOST_TARGETS)?;
        if let Some(other) = self.mirrors.get(name) {
            let why = if other.removing { ", whose holds are still being released" } else { "" };
            return Err(Fault::exists(format!("there is already a mirror {name}{why}")));
        }
        if mirror.targets.is_empty() {
            return Err(Fault::invalid("a mirror needs a target"));
        }
        mirror.check_schedule()?;
        mirror.check_options(base)?;
        for (position, volume) in mirror.volumes().enumerate() {
            volume.check()?;
            base.fleet.agent(&volume.agent)?;
            if volume.driver != mirror.source.driver {
                return Err(Fault::invalid(format!("{volume} must be of the same kind as {}", mirror.source)));
            }
            if let Some(other) = mirror.volumes().take(position).find(|other| overlap(volume, other)) {
                return Err(Fault::invalid(format!("{volume} overlaps {other}")));
            }
            if position > 0 {
                self.check_target(base, volume)?;
            } else if !mirror.restores {
                // Sources may be shared. But a snapshot that is taken of a target would make it diverge.
                self.check_against_others(volume, |other| other.writes_to(volume))?;
            }
        }
        Ok(())
    }

    fn check_target(&self, base: &Base, volume: &Volume) -> Result<()> {
        self.check_against_others(volume, |other| other.volumes().any(|theirs| overlap(volume, theirs)))?;
        let mut locations = base.locations.iter();
        match locations.find(|location| location.directory().is_some_and(|store| overlap(volume, &store))) {
            Some(location) => {
                Err(Fault::refused(format!("{volume} overlaps the store of the location {}", location.name)))
            }
            None => Ok(()),
        }
    }

    fn check_against_others(&self, volume: &Volume, clashes: impl Fn(&Mirror) -> bool) -> Result<()> {
        let is_finished_restore = |other: &Mirror| other.removing && other.restores;
        match self.iter().find(|other| !is_finished_restore(other) && clashes(other)) {
            Some(other) => Err(Fault::refused(format!("{volume} overlaps a volume of the mirror {}", other.name))),
            None => Ok(()),
        }
    }

    /// Refuses a store that a mirror would write over, or set aside.
    pub fn check_not_mirrored_to(&self, store: &Volume) -> Result<()> {
        match self.iter().find(|mirror| mirror.writes_to(store)) {
            Some(mirror) => Err(Fault::refused(format!("{store} overlaps a target of the mirror {}", mirror.name))),
            None => Ok(()),
        }
    }

    pub fn add(&mut self, base: &mut Base, mut mirror: Mirror) -> Result<MirrorInfo> {
        self.check_new(base, &mirror)?;
        for target in &mut mirror.targets {
            target.job_id = format!("{}-{:x}", mirror.name, base.cx.new_id());
        }
        base.cx.audit(format_args!("{} from {}", mirror.name, mirror.source));
        Ok(self.store(base, mirror))
    }

    pub(super) fn store(&mut self, base: &Base, mirror: Mirror) -> MirrorInfo {
        let info = mirror.info(base);
        self.mirrors.insert(mirror);
        info
    }

    pub fn update(&mut self, base: &mut Base, request: UpdateMirrorRequest) -> Result<UpdateMirrorResponse> {
        let old = self.live(&request.name)?.clone();
        let mirror = Mirror {
            every_millis: request.every_millis.unwrap_or(old.every_millis),
            keep: request.keep.unwrap_or_else(|| old.keep.clone()),
            keep_remote: request.keep_remote.unwrap_or_else(|| old.keep_remote.clone()),
            prune_all: request.prune_all.unwrap_or(old.prune_all),
            paused: request.paused.unwrap_or(old.paused),
            options: request.options.or_else(|| old.options.clone()).filter(DirectoryOptions::is_any_set),
            ..old
        };
        mirror.check_schedule()?;
        mirror.check_options(base)?;
        if mirror.options != old.options {
            // It may be what the old options have refused. One with the new options takes its place.
            let snapshots = base.tasks.in_group(&mirror.name).filter(|task| task.kind() == Kind::Snapshot);
            for task in snapshots.map(|task| task.id).collect::<Vec<_>>() {
                base.tasks.remove(task);
            }
        }
        base.cx.audit(format_args!("{} paused={}", mirror.name, mirror.paused));
        Ok(UpdateMirrorResponse { mirror: Some(self.store(base, mirror)) })
    }

    pub fn run(&mut self, base: &mut Base, request: RunMirrorRequest) -> Result<RunMirrorResponse> {
        let RunMirrorRequest { name, force, rehash } = request;
        let mut mirror = self.live(&name)?.clone();
        if mirror.paused {
            return Err(Fault::refused(format!(
                "the mirror {name} is paused; `drover mirror resume {name}` lets it run"
            )));
        }
        mirror.run_wanted += 1;
        mirror.rehash |= rehash;
        mirror.force |= force;
        for target in mirror.targets.iter_mut().filter(|target| !target.diverged) {
            target.retry = None;
        }
        for (task, kind) in base.tasks.in_group(&name).map(|task| (task.id, task.kind())).collect::<Vec<_>>() {
            if force && kind == Kind::Snapshot {
                // It may be what the guards have refused. The forced one takes its place.
                base.tasks.remove(task);
            } else {
                base.tasks.set_retry(task, None);
            }
        }
        base.cx.audit(format_args!("{name}{}", if force { " by force" } else { "" }));
        Ok(RunMirrorResponse { mirror: Some(self.store(base, mirror)) })
    }

    pub fn remove(&mut self, base: &mut Base, request: RemoveMirrorRequest) -> Result<RemoveMirrorResponse> {
        let RemoveMirrorRequest { name, purge, dry_run } = request;
        let mirror = self.named(&name)?.clone();
        if !dry_run && (!mirror.removing || purge) {
            self.end(base, mirror, if purge { Snapshots::Destroy } else { Snapshots::Keep });
            base.cx.audit(format_args!("{name} purge={purge}"));
        }
        Ok(RemoveMirrorResponse {})
    }

    /// Cancels a job's tasks, and has each of its agents release its holds, now or whenever it is back.
    pub(super) fn end(&mut self, base: &mut Base, mirror: Mirror, snapshots: Snapshots) {
        base.tasks.remove_group(&mirror.name);
        for volume in mirror.volumes() {
            let order = PruneOrder {
                volume: Some(volume.clone()),
                end_jobs: mirror.job_ids(),
                purge: if snapshots == Snapshots::Destroy { mirror.name.clone() } else { String::new() },
                forget: mirror.restores && *volume != mirror.source,
                ..PruneOrder::default()
            };
            add_prune(base, &mirror.name, order);
        }
        self.mirrors.insert(Mirror { removing: true, ..mirror });
    }
}

/// What becomes of a job's own snapshots when it ends.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Snapshots {
    Keep,
    Destroy,
}

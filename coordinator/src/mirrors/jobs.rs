//! Adding, changing, running and removing jobs.

use drover_proto::{Fault, Result, check_label, limits, v1::*};

use super::{Mirror, Operation, Target, keep};
use crate::{accounts::Caller, state::State};

const MOST_TARGETS: usize = 64;
/// A snapshot's name has its time to the millisecond, and ZFS keeps its time to the second.
const LEAST_PERIOD_MILLIS: u64 = 1000;

impl Mirror {
    fn check(&self) -> Result<()> {
        if (1..LEAST_PERIOD_MILLIS).contains(&self.every_millis) {
            return Err(Fault::invalid("a mirror cannot run more often than once a second"));
        }
        keep::parse(&self.keep).and(keep::parse(&self.keep_remote)).map(drop)
    }
}

/// Whether writing to one would change the other. One dataset may lie below another, because each is mirrored alone.
fn overlap(a: &Volume, b: &Volume) -> bool {
    a == b || (a.driver() == Driver::Dir && (a.contains(b) || b.contains(a)))
}

impl State {
    /// Checks a spec, and makes a job of it that is not stored yet.
    pub fn new_mirror(&self, spec: MirrorSpec, restores: bool) -> Result<Mirror> {
        let MirrorSpec { name, source, targets, every_millis, keep, keep_remote, prune_all } = spec;
        check_label("mirror", &name)?;
        limits::at_most("targets", targets.len(), MOST_TARGETS)?;
        if let Some(other) = self.mirrors.get(&name) {
            return Err(Fault::exists(format!(
                "there is already a mirror {name}{}",
                if other.removing { ", whose holds are still being released" } else { "" }
            )));
        }
        if targets.is_empty() {
            return Err(Fault::invalid("a mirror needs a target"));
        }
        let (source, keep, keep_remote) =
            (source.unwrap_or_default(), keep.unwrap_or_default(), keep_remote.unwrap_or_default());
        let targets = targets.into_iter().map(|volume| Target { volume, ..Target::default() }).collect();
        let mirror =
            Mirror { name, source, targets, every_millis, keep, keep_remote, prune_all, restores, ..Mirror::default() };
        mirror.check()?;
        for (nth, volume) in mirror.volumes().enumerate() {
            volume.check()?;
            self.agent(&volume.agent)?;
            if volume.driver != mirror.source.driver {
                return Err(Fault::invalid(format!("{volume} must be of the same kind as {}", mirror.source)));
            }
            if let Some(other) = mirror.volumes().take(nth).find(|other| overlap(volume, other)) {
                return Err(Fault::invalid(format!("{volume} overlaps {other}")));
            }
            // Sources may be shared. A target is written to, and a snapshot taken of it would make it diverge.
            let clashes =
                |other: &&Mirror| other.volumes().skip(usize::from(nth == 0)).any(|theirs| overlap(volume, theirs));
            if let Some(other) = self
                .mirrors
                .values()
                .filter(|other| !(restores && nth == 0 || other.removing && other.restores))
                .find(clashes)
            {
                return Err(Fault::refused(format!("{volume} overlaps a volume of the mirror {}", other.name)));
            }
            let store_in = |at: &&crate::locations::Location| {
                at.directory().is_some_and(|store| nth > 0 && overlap(volume, &store))
            };
            if let Some(location) = self.locations.values().find(store_in) {
                return Err(Fault::refused(format!("{volume} overlaps the store of the location {}", location.name)));
            }
        }
        Ok(mirror)
    }

    /// Refuses a store that a mirror would write over, or set aside.
    pub fn check_not_mirrored_to(&self, store: &Volume) -> Result<()> {
        let writes_there = |mirror: &&Mirror| mirror.targets.iter().any(|target| overlap(&target.volume, store));
        self.mirrors.values().find(writes_there).map_or(Ok(()), |mirror| {
            Err(Fault::refused(format!("{store} overlaps a target of the mirror {}", mirror.name)))
        })
    }

    pub fn insert_mirror(&mut self, mut mirror: Mirror) -> MirrorInfo {
        for target in &mut mirror.targets {
            target.job_id = format!("{}-{:x}", mirror.name, self.new_id());
        }
        self.audit(format_args!("{} from {}", mirror.name, mirror.source));
        let info = self.mirror_info(&mirror);
        self.mirrors.insert(mirror);
        info
    }

    /// A job of one step, from `snapshot` of `source`.
    pub(super) fn insert_restore(
        &mut self,
        of: &str,
        source: Volume,
        snapshot: Version,
        to: Volume,
    ) -> Result<MirrorInfo> {
        let name =
            format!("{}-restore-{:x}", of[..of.len().min(32)].trim_end_matches(['-', '_', '.']), self.cluster.next_id);
        let mirror = self
            .new_mirror(MirrorSpec { name, source: Some(source), targets: vec![to], ..MirrorSpec::default() }, true)?;
        let taken = SnapshotResult { guid: snapshot.guid, ..SnapshotResult::default() };
        Ok(self.insert_mirror(Mirror {
            run_wanted: 1,
            run_taken: 1,
            snapshot_name: snapshot.name,
            snapshot: taken,
            ..mirror
        }))
    }

    pub(super) fn live_mirror(&self, name: &str) -> Result<Mirror> {
        match self.mirror(name)? {
            mirror if mirror.removing => Err(Fault::refused(format!("the mirror {name} is being removed"))),
            mirror if mirror.restores => {
                Err(Fault::refused(format!("{name} is a restore, which can only be watched or removed")))
            }
            mirror => Ok(mirror.clone()),
        }
    }

    pub fn update_mirror(&mut self, _: &Caller, request: UpdateMirrorRequest) -> Result<UpdateMirrorResponse> {
        let old = self.live_mirror(&request.name)?;
        let mirror = Mirror {
            every_millis: request.every_millis.unwrap_or(old.every_millis),
            keep: request.keep.unwrap_or_else(|| old.keep.clone()),
            keep_remote: request.keep_remote.unwrap_or_else(|| old.keep_remote.clone()),
            prune_all: request.prune_all.unwrap_or(old.prune_all),
            paused: request.paused.unwrap_or(old.paused),
            ..old
        };
        mirror.check()?;
        self.audit(format_args!("{} paused={}", mirror.name, mirror.paused));
        let info = self.mirror_info(&mirror);
        self.mirrors.insert(mirror);
        Ok(UpdateMirrorResponse { mirror: Some(info) })
    }

    pub fn run_mirror(&mut self, _: &Caller, request: RunMirrorRequest) -> Result<RunMirrorResponse> {
        let (mut mirror, name) = (self.live_mirror(&request.name)?, request.name);
        if mirror.paused {
            return Err(Fault::refused(format!(
                "the mirror {name} is paused; `drover mirror resume {name}` lets it run"
            )));
        }
        mirror.run_wanted += 1;
        mirror.rehash |= request.rehash;
        for target in &mut mirror.targets {
            target.trouble.take_if(|_| !target.diverged);
        }
        mirror.force |= request.force;
        self.mirrors.insert(mirror);
        if request.force {
            // It may be what the guards have refused. The forced one takes its place.
            let snapshots = self.tasks_of(&name).filter(|(_, operation)| matches!(operation, Operation::Snapshot(_)));
            for task in snapshots.map(|(task, _)| task.id).collect::<Vec<_>>() {
                self.remove_task(task);
            }
        }
        for task in self.tasks_of(&name).map(|(task, _)| task.id).collect::<Vec<_>>() {
            self.tasks.edit(&task).into_iter().for_each(|task| task.trouble = None);
        }
        self.audit(format_args!("{name}{}", if request.force { " by force" } else { "" }));
        Ok(RunMirrorResponse { mirror: Some(self.mirror_info(&self.mirrors[&name])) })
    }

    pub fn remove_mirror(&mut self, _: &Caller, request: RemoveMirrorRequest) -> Result<RemoveMirrorResponse> {
        let removing = self.mirror(&request.name)?.removing;
        if !request.dry_run && (!removing || request.purge) {
            self.end_mirror(&request.name, request.purge);
            self.audit(format_args!("{} purge={}", request.name, request.purge));
        }
        Ok(RemoveMirrorResponse {})
    }

    /// Cancels a job's tasks, and has each of its agents release its holds, now or whenever it is back.
    pub(super) fn end_mirror(&mut self, name: &str, purge: bool) {
        for task in self.tasks_of(name).map(|(task, _)| task.id).collect::<Vec<_>>() {
            self.remove_task(task);
        }
        let Some(mirror) = self.mirrors.edit(name) else { return };
        mirror.removing = true;
        let mirror = mirror.clone();
        let end_jobs: Vec<_> = mirror.targets.iter().map(|target| target.job_id.clone()).collect();
        for (nth, volume) in mirror.volumes().enumerate() {
            let (purge, forget) = (if purge { name.into() } else { String::new() }, mirror.restores && nth > 0);
            self.add_prune(
                name,
                PruneOrder {
                    volume: Some(volume.clone()),
                    end_jobs: end_jobs.clone(),
                    purge,
                    forget,
                    ..PruneOrder::default()
                },
            );
        }
    }
}

//! The requests that act on what the agents list of a job's volumes. The caller asks the agents.

use drover_layout::volume::Marks;
use drover_proto::{Fault, Result, v1::*};
use drover_text::quoted;

use super::{Mirror, Mirrors, steps, surveys::overlapping};
use crate::base::Base;

/// What an agent has said of one volume.
pub struct Listed {
    pub volume: Volume,
    pub listing: Result<VolumeListing>,
}

/// A snapshot that can be restored, and where it is.
pub struct Restorable {
    volume: Volume,
    snapshot: Version,
}

/// A target that has diverged.
pub struct Diverged {
    pub volume: Volume,
    pub job_id: String,
}

pub fn volume_snapshots(volume: Volume, versions: Result<Vec<Version>>) -> VolumeSnapshots {
    match versions {
        Ok(versions) => VolumeSnapshots { volume: Some(volume), versions, problem: None },
        Err(fault) => VolumeSnapshots { volume: Some(volume), versions: Vec::new(), problem: Some(fault.into()) },
    }
}

impl Mirror {
    /// Refuses a new job by what its volumes are. An agent that is away is no reason, since the first run checks again.
    pub fn check_volumes(&self, all: Vec<Listed>) -> Result<()> {
        let mut checked: Vec<(Volume, VolumeListing)> = Vec::new();
        for Listed { volume, listing } in all {
            let listing = match listing {
                Ok(listing) => listing,
                Err(fault) if fault.is_transient() => continue,
                Err(fault) => return Err(fault),
            };
            if volume == self.source && !listing.exists {
                return Err(Fault::not_found(format!("{volume} does not exist")));
            }
            if let Some((other, _)) = checked.iter().find(|(_, other)| steps::overlap(other, &listing)) {
                return Err(overlapping(&volume, other));
            }
            checked.push((volume, listing));
        }
        Ok(())
    }

    /// The one target that a request to resolve can mean.
    pub fn diverged_target(&self, named: Option<&Volume>) -> Result<Diverged> {
        let mut diverged =
            self.targets.iter().filter(|target| target.diverged && named.is_none_or(|named| *named == target.volume));
        let Some(target) = diverged.next() else {
            return Err(Fault::refused(format!(
                "no such target of {0} has diverged; `drover mirror show {0}` says how they are",
                self.name
            )));
        };
        if diverged.next().is_some() {
            return Err(Fault::invalid("several targets have diverged; name one with --to"));
        }
        Ok(Diverged { volume: target.volume.clone(), job_id: target.job_id.clone() })
    }

    /// The snapshot that a request to restore means: the newest of that name, or of all, and one on the agent of `to` first.
    pub fn find_restorable(&self, request: &RestoreMirrorRequest, to: &Volume, all: Vec<Listed>) -> Result<Restorable> {
        let mut found = Vec::new();
        let mut unlisted = String::new();
        for Listed { volume, listing } in all {
            if request.from.as_ref().is_some_and(|from| *from != volume) {
                continue;
            }
            let snapshot = match &listing {
                Ok(listing) if request.snapshot.is_empty() => steps::snapshots(listing).next_back(),
                Ok(listing) => {
                    listing.versions.iter().find(|version| !version.bookmark && version.name == request.snapshot)
                }
                Err(fault) => {
                    unlisted += &format!("; {fault}");
                    None
                }
            };
            found.extend(snapshot.cloned().map(|snapshot| Restorable { volume, snapshot }));
        }
        let rank =
            |found: &Restorable| (found.snapshot.created_ms, !found.snapshot.set_aside, found.volume.agent == to.agent);
        let missing =
            || Fault::not_found(format!("{} has no snapshot {}{unlisted}", self.name, quoted(&request.snapshot)));
        found.into_iter().max_by_key(rank).ok_or_else(missing)
    }

    /// An idle job must have left no step hold, and have one cursor and one hold for each target.
    pub fn problems_with_holds(&self, all: Vec<Listed>) -> Vec<String> {
        let mut problems = Vec::new();
        for Listed { volume, listing } in all {
            let listing = match listing {
                Ok(listing) if listing.exists => listing,
                Ok(_) => continue,
                Err(fault) => {
                    problems.push(format!("it cannot be checked: {fault}"));
                    continue;
                }
            };
            let holds = listing.versions.iter().flat_map(|version| &version.holds);
            let bookmarks = listing.versions.iter().filter(|version| version.bookmark).map(|version| &version.name);
            let marks: Vec<_> = holds.chain(bookmarks).collect();
            for target in &self.targets {
                let own: Vec<_> = marks.iter().filter(|mark| Marks::owner(mark) == Some(&target.job_id)).collect();
                for mark in own.iter().filter(|mark| mark.starts_with("drover_STEP")) {
                    problems.push(format!("{volume} still has {mark}"));
                }
                let is_its_side = volume == self.source || volume == target.volume;
                if is_its_side && target.settled.is_some() && !target.diverged && own.len() != 1 {
                    problems.push(format!("{volume} does not have exactly one hold or cursor of {}", target.job_id));
                }
            }
        }
        problems
    }
}

impl Mirrors {
    pub fn prune(
        &self,
        base: &mut Base,
        request: &PruneMirrorRequest,
        all: Vec<Listed>,
    ) -> Result<PruneMirrorResponse> {
        let mirror = self.live(&request.name)?;
        let mut volumes = Vec::new();
        for Listed { volume, listing } in all {
            // What a diverged target has may be the only copy.
            let target = mirror.targets.iter().find(|target| target.volume == volume);
            let is_protected = target.is_some_and(|target| target.diverged || target.settled.is_none());
            let doomed =
                listing.map(|listing| if is_protected { Vec::new() } else { mirror.prunable(base, &volume, &listing) });
            if !request.dry_run {
                mirror.destroy(base, &volume, doomed.as_deref().unwrap_or_default());
                base.cx.audit(&mirror.name);
            }
            volumes.push(volume_snapshots(volume, doomed));
        }
        Ok(PruneMirrorResponse { volumes })
    }

    /// Starts a run that makes a target anew, once its data has been set aside.
    pub fn restart_target(&mut self, base: &mut Base, name: &str, diverged: &Diverged) -> Result<MirrorInfo> {
        let mut mirror = self.live(name)?.clone();
        if let Some(target) = mirror.target_mut(&diverged.job_id) {
            target.diverged = false;
            target.retry = None;
            target.settled = None;
            target.begun = None;
            target.unwritten = None;
        }
        mirror.run_wanted += 1;
        base.cx.audit(format_args!("{} of {name} is set aside", diverged.volume));
        Ok(self.store(base, mirror))
    }

    /// Adds a job of one step, which copies a snapshot of the job `of`.
    pub fn add_restore(&mut self, base: &mut Base, of: &str, from: Restorable, to: Volume) -> Result<MirrorInfo> {
        let stem = of[..of.len().min(32)].trim_end_matches(['-', '_', '.']);
        let name = format!("{stem}-restore-{:x}", base.cx.next_id());
        if from.snapshot.has_options {
            super::jobs::check_is_upgraded(base, &to.agent)?;
        }
        let spec = MirrorSpec { name, source: Some(from.volume), targets: vec![to], ..MirrorSpec::default() };
        let mirror = Mirror {
            restores: true,
            run_wanted: 1,
            run_taken: 1,
            snapshot_name: from.snapshot.name,
            snapshot: SnapshotResult { guid: from.snapshot.guid, ..SnapshotResult::default() },
            ..Mirror::of(spec)
        };
        self.add(base, mirror)
    }
}

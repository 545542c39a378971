//! Everything about mirrors that needs an agent's answer.

use std::{collections::HashSet, convert::Infallible, sync::Arc, time::Duration};

use drover_proto::{Context, Fault, Result, v1::*};
use drover_text::quoted;
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::time::timeout;

use super::{Mirror, steps};
use crate::{api::Session, leader::Leader, state::State};

const ANSWER_TIME: Duration = Duration::from_secs(120);

async fn list(leader: &Leader, volume: &Volume, holds_of: Vec<String>) -> Result<VolumeListing> {
    let request = ListVolumeRequest { volume: Some(volume.clone()), holds_of };
    let listing = leader.ask(&volume.agent, ANSWER_TIME, async |mut worker| worker.list_volume(request).await).await;
    Ok(listing.about(volume)?.listing.unwrap_or_default())
}

/// Plans each target's next step as soon as it is due. Every target has its own pace.
pub async fn run(leader: &Arc<Leader>) -> Result<Infallible> {
    let (mut events, busy) = (leader.events(), Arc::new(Mutex::new(HashSet::new())));
    loop {
        events.mark_unchanged();
        let due = leader.peek(|state| {
            state
                .surveys_due()
                .into_iter()
                .filter(|survey| busy.lock().insert(survey.job_id.clone()))
                .collect::<Vec<_>>()
        })?;
        for survey in due {
            let (surveyor, busy) = (leader.clone(), busy.clone());
            leader.spawn(async move {
                let (sender, receiver) = tokio::join!(
                    list(&surveyor, &survey.source, Vec::new()),
                    list(&surveyor, &survey.target, Vec::new())
                );
                let take = |state: &mut State| {
                    state.take_survey(&survey, sender, receiver);
                    busy.lock().remove(&survey.job_id)
                };
                let _ = surveyor.change(take).await;
            });
        }
        let _ = timeout(crate::duties::TICK, events.changed()).await;
    }
}

async fn list_all(leader: &Leader, mirror: &Mirror, holds: bool) -> Vec<(Volume, Result<VolumeListing>)> {
    let job_ids: Vec<_> = mirror.targets.iter().filter(|_| holds).map(|target| target.job_id.clone()).collect();
    join_all(mirror.volumes().map(async |volume| (volume.clone(), list(leader, volume, job_ids.clone()).await))).await
}

fn shown(volume: Volume, versions: Result<Vec<Version>>) -> VolumeSnapshots {
    VolumeSnapshots {
        volume: Some(volume),
        problem: versions.as_ref().err().cloned().map(Into::into),
        versions: versions.unwrap_or_default(),
    }
}

pub(super) fn overlapping(volume: &Volume, other: &Volume) -> Fault {
    Fault::invalid(format!("{volume} overlaps {other}: they are on one host, and one lies in the other"))
}

/// An agent that is away is no reason to refuse. Its volume is checked by the first run.
pub async fn add(session: &Session, request: AddMirrorRequest) -> Result<AddMirrorResponse> {
    let spec = request.spec.unwrap_or_default();
    let mirror = session.leader.peek(|state| state.new_mirror(spec.clone(), false))??;
    let mut listed: Vec<(Volume, VolumeListing)> = Vec::new();
    for (volume, listing) in list_all(&session.leader, &mirror, false).await {
        let listing = match listing {
            Ok(listing) => listing,
            Err(fault) if fault.is_transient() => continue,
            Err(fault) => return Err(fault),
        };
        if volume == mirror.source && !listing.exists {
            return Err(Fault::not_found(format!("{volume} does not exist")));
        }
        if let Some((other, _)) = listed.iter().find(|(_, other)| steps::overlap(other, &listing)) {
            return Err(overlapping(&volume, other));
        }
        listed.push((volume, listing));
    }
    session
        .run_once(|state| {
            state.new_mirror(spec, false).map(|mirror| AddMirrorResponse { mirror: Some(state.insert_mirror(mirror)) })
        })
        .await
}

pub async fn snapshots(session: &Session, request: ListSnapshotsRequest) -> Result<ListSnapshotsResponse> {
    let mirror = session.leader.access(|state| state.mirror(&request.name).cloned()).await?;
    let listings = list_all(&session.leader, &mirror, request.holds).await.into_iter();
    Ok(ListSnapshotsResponse {
        volumes: listings.map(|(volume, listing)| shown(volume, listing.map(|listing| listing.versions))).collect(),
    })
}

pub async fn prune(session: &Session, request: PruneMirrorRequest) -> Result<PruneMirrorResponse> {
    let mirror = session.leader.access(|state| state.live_mirror(&request.name)).await?;
    let listings = list_all(&session.leader, &mirror, false).await;
    let prune = |state: &mut State| {
        let (mirror, mut volumes) = (state.live_mirror(&request.name)?, Vec::new());
        for (volume, listing) in listings {
            // What a diverged target has may be the only copy.
            let diverged = mirror
                .targets
                .iter()
                .any(|target| target.volume == volume && (target.diverged || target.settled.is_none()));
            let doomed =
                listing.map(|listing| if diverged { Vec::new() } else { state.to_prune(&mirror, &volume, &listing) });
            if !request.dry_run {
                state.prune_side(&mirror.name, &volume, doomed.as_deref().unwrap_or_default());
                state.audit(&mirror.name);
            }
            volumes.push(shown(volume, doomed));
        }
        Ok(PruneMirrorResponse { volumes })
    };
    session.run_once(prune).await
}

pub async fn resolve(session: &Session, request: ResolveMirrorRequest) -> Result<ResolveMirrorResponse> {
    let (mirror, term) = session.leader.access(|state| Ok((state.live_mirror(&request.name)?, state.term))).await?;
    let diverged = mirror
        .targets
        .iter()
        .filter(|target| target.diverged && request.target.as_ref().is_none_or(|named| *named == target.volume));
    let target = match diverged.collect::<Vec<_>>()[..] {
        [target] => target,
        [] => {
            return Err(Fault::refused(format!(
                "no such target of {} has diverged; `drover mirror show {0}` says how they are",
                mirror.name
            )));
        }
        _ => return Err(Fault::invalid("several targets have diverged; name one with --to")),
    };
    let (volume, job_id) = (Some(target.volume.clone()), target.job_id.clone());
    let mut response = ResolveMirrorResponse { target: volume.clone(), ..Default::default() };
    if request.dry_run {
        return Ok(response);
    }
    let set_aside = async |mut worker: worker_client::WorkerClient<_>| {
        worker.set_aside(SetAsideRequest { term, volume, job_id }).await
    };
    response.set_aside = session
        .leader
        .ask(&target.volume.agent, ANSWER_TIME, set_aside)
        .await
        .map_err(crate::api::final_fault)
        .about(&target.volume)?
        .place;
    let restart = |state: &mut State| {
        let mut mirror = state.live_mirror(&request.name)?;
        if let Some(target) = mirror.target_mut(&target.job_id) {
            (target.diverged, target.trouble, target.settled, target.begun) = Default::default();
            target.unwritten = None;
        }
        mirror.run_wanted += 1;
        state.audit(format_args!("{} of {} is set aside", target.volume, mirror.name));
        response.mirror = Some(state.mirror_info(&mirror));
        state.mirrors.insert(mirror);
        Ok(response)
    };
    session.run_once(restart).await
}

pub async fn restore(session: &Session, request: RestoreMirrorRequest) -> Result<RestoreMirrorResponse> {
    let (mirror, to) =
        (session.leader.access(|state| state.mirror(&request.name).cloned()).await?, request.to.unwrap_or_default());
    to.check()?;
    let there = list(&session.leader, &to, Vec::new()).await.map_err(crate::api::final_fault)?;
    if there.occupied || !there.versions.is_empty() {
        return Err(Fault::exists(format!("{to} is not empty; a restore goes to a new place")));
    }
    let (mut found, mut unlisted) = (Vec::new(), String::new());
    for (volume, listing) in list_all(&session.leader, &mirror, false).await {
        match listing {
            _ if request.from.as_ref().is_some_and(|from| *from != volume) => {}
            Ok(listing) if request.snapshot.is_empty() => {
                found.extend(steps::snapshots(&listing).next_back().map(|snapshot| (volume, snapshot.clone())))
            }
            Ok(listing) => found.extend(
                listing
                    .versions
                    .into_iter()
                    .find(|version| !version.bookmark && version.name == request.snapshot)
                    .map(|snapshot| (volume, snapshot)),
            ),
            Err(fault) => unlisted += &format!("; {fault}"),
        }
    }
    let best = found
        .into_iter()
        .max_by_key(|(volume, snapshot)| (snapshot.created_ms, !snapshot.set_aside, volume.agent == to.agent));
    let missing =
        || Fault::not_found(format!("{} has no snapshot {}{unlisted}", mirror.name, quoted(&request.snapshot)));
    let (source, snapshot) = best.ok_or_else(missing)?;
    session
        .run_once(|state| {
            Ok(RestoreMirrorResponse { mirror: Some(state.insert_restore(&mirror.name, source, snapshot, to)?) })
        })
        .await
}

/// Checks that each idle job has left no step hold, and has one cursor and one hold for each target.
pub async fn check(leader: &Leader, findings: &mut crate::check::Findings) -> Result<()> {
    let idle = |state: &State, name: &str| {
        state
            .mirrors
            .get(name)
            .filter(|mirror| !mirror.removing && state.is_run_over(mirror, mirror.run_wanted))
            .cloned()
    };
    for name in leader.peek(|state| state.mirrors.keys_where(|_| true))? {
        let Some(mirror) = leader.peek(|state| idle(state, &name))? else { continue };
        let mut problems = Vec::new();
        for (volume, listing) in list_all(leader, &mirror, true).await {
            let versions = listing.unwrap_or_else(|fault| {
                problems.push(format!("it cannot be checked: {fault}"));
                VolumeListing::default()
            });
            let marks: Vec<_> = versions
                .versions
                .iter()
                .flat_map(|version| version.holds.iter().chain(version.bookmark.then_some(&version.name)))
                .collect();
            for target in mirror.targets.iter().filter(|_| versions.exists) {
                let own = marks.iter().filter(|mark| drover_layout::volume::Marks::owner(mark) == Some(&target.job_id));
                problems.extend(
                    own.clone()
                        .filter(|mark| mark.starts_with("drover_STEP"))
                        .map(|mark| format!("{volume} still has {mark}")),
                );
                let anchored = volume == mirror.source || volume == target.volume;
                if anchored && target.settled.is_some() && !target.diverged && own.count() != 1 {
                    problems.push(format!("{volume} does not have exactly one hold or cursor of {}", target.job_id));
                }
            }
        }
        // A run that has begun meanwhile explains anything.
        if leader.peek(|state| idle(state, &name))? == Some(mirror) {
            problems.into_iter().for_each(|problem| findings.add(format!("mirror {name}: {problem}")));
        }
    }
    Ok(())
}

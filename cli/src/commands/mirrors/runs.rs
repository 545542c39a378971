//! `mirror run`, `mirror resolve` and `mirror restore`: starting a run, waiting for it, and reporting it.

use drover_proto::{
    Code, Fault,
    units::{Size, Span},
    v1::*,
};
use drover_text::printable;
use serde_json::{Value, json};

use super::view::{job_name, mirror_json, volume_text};
use crate::{
    commands::backups,
    exit::{Exit, Outcome},
    output::{self, optional},
    session::Session,
    waiting::POLL,
};

pub async fn run(session: &mut Session, request: RunMirrorRequest, wait: bool) -> Outcome {
    let started = session.client.run_mirror(request).await?.mirror.unwrap_or_default();
    report_run(session, &started, wait, None).await
}

pub async fn resolve(session: &mut Session, request: ResolveMirrorRequest, wait: bool) -> Outcome {
    let dry_run = request.dry_run;
    let resolved = session.client.resolve_mirror(request).await?;
    let target = volume_text(&resolved.target);
    if dry_run {
        let text = format!("would set {target} aside, and make it anew");
        return session.done(json!({ "target": target, "dry_run": true }), text);
    }
    let place = if resolved.set_aside.is_empty() {
        "no place, since it had nothing".into()
    } else {
        printable(&resolved.set_aside)
    };
    session.out.line(format_args!("what {target} had is now in {place}"))?;
    report_run(session, &resolved.mirror.unwrap_or_default(), wait, Some(optional(&resolved.set_aside))).await
}

pub async fn restore(session: &mut Session, request: RestoreMirrorRequest) -> Outcome {
    let to = volume_text(&request.to);
    let started = session.client.restore_mirror(request).await?.mirror.unwrap_or_default();
    let name = job_name(&started);
    // The job of a restore removes itself when it is done, so it may be gone at any moment.
    if let Err(fault) = wait_for_run(session, &started).await
        && fault.code != Code::NotFound
    {
        return Err(fault.into());
    }
    let last = match session.client.wait_mirror(WaitMirrorRequest { name: name.into(), ..Default::default() }).await {
        Err(fault) if fault.code == Code::NotFound => WaitMirrorResponse::default(),
        other => other?,
    };
    if last.restored {
        wait_for_cleanup(session, name, |_| false).await?;
        let text = format!("restored {} to {to}", started.last_snapshot);
        return session.done(json!({ "snapshot": started.last_snapshot, "to": to }), text);
    }
    let Some(mirror) = last.mirror.filter(|mirror| !mirror.removing) else {
        return Err(Fault::aborted(format!("the restore was cancelled, and {to} may have a part of it")).into());
    };
    let trouble = mirror.targets.iter().find_map(|target| target.trouble.as_ref());
    let why = trouble.map_or("it is still running", |trouble| &trouble.reason);
    let advice = format!("`drover mirror show {name}` watches it, and `drover mirror rm {name}` ends it");
    Err(Fault::refused(format!("the restore is not done: {why}; {advice}")).into())
}

/// Waits until `is_done` holds, the job is gone, or something holds it up, such as a host that is away. Returns the
/// job unless it is gone.
pub async fn wait_for_cleanup(
    session: &Session,
    name: &str,
    is_done: impl Fn(&MirrorInfo) -> bool,
) -> Result<Option<MirrorInfo>, Fault> {
    loop {
        let mirror = match session.client.get_mirror(GetMirrorRequest { name: name.into() }).await {
            Ok(response) => response.mirror.unwrap_or_default(),
            Err(fault) if fault.code == Code::NotFound => return Ok(None),
            Err(fault) => return Err(fault),
        };
        if mirror.trouble.is_some() || is_done(&mirror) {
            return Ok(Some(mirror));
        }
        tokio::time::sleep(POLL / 10).await;
    }
}

/// How a wait for a run ended.
struct Waited {
    mirror: MirrorInfo,
    /// False if the wait was given up.
    is_over: bool,
}

/// Waits for the run that `started` names, until it is over or everything that is left of it is stuck.
async fn wait_for_run(session: &Session, started: &MirrorInfo) -> Result<Waited, Fault> {
    let mut wait = session.start_wait("mirroring");
    let mut mirror = started.clone();
    let request =
        WaitMirrorRequest { name: job_name(started).into(), run: started.run, wait_millis: POLL.as_millis() as u32 };
    loop {
        let response = session.client.wait_mirror(request.clone()).await?;
        mirror = response.mirror.unwrap_or(mirror);
        if response.over {
            return Ok(Waited { mirror, is_over: true });
        }
        let unfinished: Vec<_> = mirror.targets.iter().filter(|target| target.run < started.run).collect();
        let is_failing = |target: &&TargetInfo| matches!(target.state(), TargetState::Failing | TargetState::Diverged);
        let all_are_failing = !unfinished.is_empty() && unfinished.iter().all(is_failing);
        let is_stuck = mirror.paused || mirror.trouble.is_some() || all_are_failing;
        let trouble = mirror.trouble.as_ref().or(unfinished.iter().find_map(|target| target.trouble.as_ref()));
        let reason = trouble.map(|trouble| &*trouble.reason).or(mirror.paused.then_some("it is paused"));
        let done_bytes = unfinished.iter().map(|target| target.step_bytes).sum::<u64>();
        let total_bytes = (mirror.snapshot_bytes * unfinished.len() as u64).max(done_bytes);
        if let Some(why) = wait.update(done_bytes, total_bytes, reason, is_stuck.then(Span::default)) {
            output::note(format_args!("mirror {} is {why}", request.name));
            return Ok(Waited { mirror, is_over: false });
        }
    }
}

/// Reports a run, after waiting for it if `wait` is set. `set_aside` is a further field of the JSON.
async fn report_run(session: &mut Session, started: &MirrorInfo, wait: bool, set_aside: Option<Value>) -> Outcome {
    let complete_json = |mut value: Value, bytes_sent: u64| {
        value["bytes_sent"] = bytes_sent.into();
        if let Some(set_aside) = set_aside {
            value["set_aside"] = set_aside;
        }
        value
    };
    if !wait {
        let text = format!("mirror {} is running", job_name(started));
        return session.done(complete_json(mirror_json(started), 0), text);
    }

    let Waited { mirror, is_over } = wait_for_run(session, started).await?;
    if is_over {
        backups::wait(session).await?;
    }
    let mut value = mirror_json(&mirror);
    let mut total_sent = 0;
    let mut finished_targets = 0;
    for (index, (before, after)) in started.targets.iter().zip(&mirror.targets).enumerate() {
        let sent = after.bytes_sent.saturating_sub(before.bytes_sent);
        value["targets"][index]["bytes_sent"] = sent.into();
        total_sent += sent;
        let to = volume_text(&after.volume);
        if let Some(why) = why_unfinished(after, started.run) {
            output::note(format_args!("{to} {why}"));
            continue;
        }
        finished_targets += 1;
        for line in &after.skipped {
            output::note(format_args!("skipped at {to}: {}", printable(line)));
        }
        session.out.line(format_args!("{to} has {}; {} sent", after.snapshot, Size(sent)))?;
    }
    for line in &mirror.skipped {
        output::note(format_args!("skipped {}", printable(line)));
    }
    if !mirror.left_out.is_empty() && !output::is_quiet() {
        let name = job_name(&mirror);
        output::note(format_args!(
            "left out {}; `drover mirror set {name} -a` keeps them",
            printable(&mirror.left_out)
        ));
    }
    session.out.document(&complete_json(value, total_sent))?;

    let skipped_nothing = mirror.skipped_count == 0 && mirror.targets.iter().all(|target| target.skipped_count == 0);
    if is_over && finished_targets == mirror.targets.len() && skipped_nothing {
        Ok(Exit::Done)
    } else if finished_targets > 0 {
        Ok(Exit::Partly)
    } else {
        Ok(Exit::Failed)
    }
}

/// If the target has not finished the run, the rest of a sentence about it that says why.
fn why_unfinished(target: &TargetInfo, run: u64) -> Option<String> {
    let reason = target.trouble.as_ref().map(|trouble| printable(&trouble.reason));
    match reason {
        Some(reason) if target.state() == TargetState::Diverged => {
            Some(format!("has diverged: {reason}; `drover mirror resolve` sets its data aside"))
        }
        _ if target.run < run => Some(format!("is not done: {}", reason.as_deref().unwrap_or("it is still running"))),
        _ => None,
    }
}

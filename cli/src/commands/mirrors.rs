//! `mirror`.

use clap::{Args, Subcommand};
use drover_layout::volume::Marks;
use drover_proto::{
    Code, Fault,
    units::{Size, Span, Time},
    v1::*,
};
use drover_text::{printable, word};
use futures::TryStreamExt;
use serde_json::{Value, json};

use super::{DryRun, Outcome, Session};
use crate::{
    Exit,
    output::{self, As, Column, optional, time},
    waiting::POLL,
};

#[derive(Subcommand)]
pub enum Command {
    /// Add a job; a volume is AGENT:dir:PATH or AGENT:zfs:DATASET
    ///
    /// Example: drover mirror add home --from h1:dir:/home --to h2:dir:/srv/home --every 1h --keep last_n=24
    Add {
        job: String,
        #[arg(long, value_name = "VOLUME")]
        from: Volume,
        #[arg(long, value_name = "VOLUME", required = true)]
        to: Vec<Volume>,
        #[command(flatten)]
        policy: Policy,
    },
    /// Change a job's schedule or keep rules
    ///
    /// Example: drover mirror set home --keep-remote 'grid=24x1h|30x1d'
    Set {
        job: String,
        #[command(flatten)]
        policy: Policy,
    },
    /// Take a snapshot now, and replicate it
    ///
    /// Example: drover mirror run home --wait
    Run {
        job: String,
        /// Return once every target has it, or has failed
        #[arg(long)]
        wait: bool,
        /// Take a directory as it is, although it has lost all its files or a disk that was mounted in it
        #[arg(long)]
        force: bool,
        /// Read every file of a directory, also those that look unchanged
        #[arg(long, visible_alias = "checksum")]
        rehash: bool,
    },
    /// List jobs, a row for each target
    ///
    /// Example: drover mirror ls
    Ls,
    /// Show a job, with each target's lag and last success
    ///
    /// Example: drover mirror show home
    Show { job: String },
    /// List the snapshots on every side
    ///
    /// Example: drover mirror snapshots home
    Snapshots { job: String },
    /// List Drover's holds and bookmarks, with their owners
    ///
    /// Example: drover mirror holds home
    Holds {
        /// The default is every job
        job: Option<String>,
    },
    /// Bring a kept snapshot back to a new place
    ///
    /// Example: drover mirror restore home drover_home_20261220_020000_000 --to h1:dir:/srv/restored
    Restore {
        job: String,
        /// The default is the newest
        snapshot: Option<String>,
        #[arg(long, value_name = "VOLUME")]
        to: Volume,
        /// The side to take it from; the default is any that has it
        #[arg(long, value_name = "VOLUME")]
        from: Option<Volume>,
        /// It always waits
        #[arg(long, hide = true)]
        wait: bool,
    },
    /// Set a diverged target's data aside, and make the target anew
    ///
    /// Example: drover mirror resolve home --wait
    Resolve {
        job: String,
        /// Which target, if several have diverged
        #[arg(long, value_name = "VOLUME")]
        to: Option<Volume>,
        /// Return once the target is made
        #[arg(long)]
        wait: bool,
        #[command(flatten)]
        dry_run: DryRun,
    },
    /// Apply the keep rules now, as each run does
    ///
    /// Example: drover mirror prune home --dry-run
    Prune {
        job: String,
        #[command(flatten)]
        dry_run: DryRun,
    },
    /// Start nothing new; a step in flight finishes
    ///
    /// Example: drover mirror pause home
    Pause { job: String },
    /// End a pause
    ///
    /// Example: drover mirror resume home
    Resume { job: String },
    /// Remove a job and release its holds, also on hosts that are down now; its snapshots and files stay
    ///
    /// Example: drover mirror rm home
    Rm {
        job: String,
        /// Also destroy its snapshots on every side
        #[arg(long)]
        purge: bool,
        #[command(flatten)]
        dry_run: DryRun,
    },
}

#[derive(Args)]
pub struct Policy {
    /// Run this often; 0 is only on demand
    #[arg(long, value_name = "DURATION")]
    every: Option<Span>,
    /// What the source keeps: last_n=N, regex=PATTERN, regex!=PATTERN or 'grid=1x1h(keep=all)|24x1h|14x1d'; the default is all
    #[arg(long, value_name = "RULE")]
    keep: Vec<String>,
    /// What the targets keep; the default is all
    #[arg(long, value_name = "RULE")]
    keep_remote: Vec<String>,
    /// Also prune snapshots that the job did not make
    #[arg(long, num_args = 0..=1, default_missing_value = "true", value_name = "true|false")]
    prune_all: Option<bool>,
}

impl Policy {
    fn request(self, name: String) -> UpdateMirrorRequest {
        let retention = |rules: Vec<String>| {
            (!rules.is_empty()).then(|| Retention { rules: if rules == ["all"] { Vec::new() } else { rules } })
        };
        let (keep, keep_remote) = (retention(self.keep), retention(self.keep_remote));
        UpdateMirrorRequest {
            name,
            every_millis: self.every.map(Span::millis),
            keep,
            keep_remote,
            prune_all: self.prune_all,
            paused: None,
        }
    }
}

fn shown(volume: &Option<Volume>) -> String {
    volume.as_ref().map(ToString::to_string).unwrap_or_default()
}

pub fn target_rows(mirror: &MirrorInfo) -> Vec<Value> {
    let own_state = [(mirror.removing, "REMOVING"), (mirror.paused, "PAUSED")]
        .into_iter()
        .find(|(is, _)| *is)
        .map(|(_, state)| state);
    let row = |target: &TargetInfo| {
        json!({
            "job": mirror.spec.as_ref().map(|spec| &spec.name), "to": shown(&target.volume), "job_id": target.job_id,
            "state": own_state.unwrap_or(word(target.state().as_str_name())), "snapshot": optional(&target.snapshot),
            "lag_seconds": (!target.snapshot.is_empty()).then_some(target.lag_millis / 1000), "last_success": time(target.last_success_ms),
            "total_bytes_sent": target.bytes_sent, "notes": target.notes, "trouble": output::trouble(target.trouble.as_ref()),
            "skipped": target.skipped, "skipped_count": target.skipped_count,
        })
    };
    mirror.targets.iter().map(row).collect()
}

pub fn mirror_json(mirror: &MirrorInfo) -> Value {
    let spec = mirror.spec.clone().unwrap_or_default();
    json!({
        "name": spec.name, "from": shown(&spec.source), "every_seconds": (spec.every_millis > 0).then_some(spec.every_millis / 1000),
        "keep": spec.keep.unwrap_or_default().rules, "keep_remote": spec.keep_remote.unwrap_or_default().rules, "prune_all": spec.prune_all,
        "paused": mirror.paused, "removing": mirror.removing, "idle": mirror.idle, "next_run": time(mirror.next_run_ms),
        "snapshot": optional(&mirror.last_snapshot), "skipped": mirror.skipped, "skipped_count": mirror.skipped_count,
        "trouble": output::trouble(mirror.trouble.as_ref()), "targets": target_rows(mirror),
    })
}

pub const COLUMNS: &[Column] = &[
    ("MIRROR", "/job", As::Text),
    ("STATE", "/state", As::Text),
    ("LAG", "/lag_seconds", As::Seconds),
    ("LAST SUCCESS", "/last_success", As::Text),
    ("TO", "/to", As::Text),
];

fn show(session: &mut Session, mirror: &MirrorInfo) -> Outcome {
    const FIELDS: &[Column] = &[
        ("mirror", "/name", As::Text),
        ("from", "/from", As::Text),
        ("trouble", "/trouble/reason", As::Text),
        ("every", "/every_seconds", As::Seconds),
        ("next run", "/next_run", As::Text),
        ("keep", "/keep", As::Text),
        ("keep remote", "/keep_remote", As::Text),
        ("last snapshot", "/snapshot", As::Text),
        ("files skipped", "/skipped_count", As::Text),
    ];
    session.out.record(&mirror_json(mirror), FIELDS)?;
    session.out.line("")?;
    session.out.table(&target_rows(mirror), &COLUMNS[1..])?;
    mirror.skipped.iter().try_for_each(|line| session.out.line(format_args!("skipped {}", printable(line))))?;
    for target in &mirror.targets {
        let trouble =
            target.trouble.iter().map(|trouble| format!("{} (since {})", trouble.reason, Time(trouble.since_ms)));
        trouble
            .chain(target.notes.clone())
            .chain(target.skipped.iter().map(|line| format!("not written: {line}")))
            .try_for_each(|line| session.out.line(format_args!("{}: {}", shown(&target.volume), printable(&line))))?;
    }
    Ok(Exit::Done)
}

/// Waits for the run that `started` names, until it is over or everything that is left of it is stuck.
async fn wait(session: &mut Session, started: &MirrorInfo) -> anyhow::Result<(MirrorInfo, bool)> {
    let (mut wait, mut mirror) = (session.wait("mirroring"), started.clone());
    let request = WaitMirrorRequest {
        name: started.spec.clone().unwrap_or_default().name,
        run: started.run,
        wait_millis: POLL.as_millis() as u32,
    };
    loop {
        let seen = session.client.wait_mirror(request.clone()).await?;
        mirror = seen.mirror.unwrap_or(mirror);
        let left: Vec<_> = mirror.targets.iter().filter(|target| target.run < started.run).collect();
        let trouble = mirror.trouble.as_ref().or(left.iter().find_map(|target| target.trouble.as_ref()));
        let stuck = mirror.paused
            || mirror.trouble.is_some()
            || (!left.is_empty()
                && left.iter().all(|target| matches!(target.state(), TargetState::Failing | TargetState::Diverged)));
        let done = left.iter().map(|target| target.step_bytes).sum::<u64>();
        let reason = trouble.map(|trouble| &*trouble.reason).or(mirror.paused.then_some("it is paused"));
        match (
            seen.over,
            wait.step(done, (mirror.snapshot_bytes * left.len() as u64).max(done), reason, stuck.then(Span::default)),
        ) {
            (true, _) => return Ok((mirror, true)),
            (false, Some(why)) => {
                output::note(format_args!("mirror {} is {why}", request.name));
                return Ok((mirror, false));
            }
            (false, None) => {}
        }
    }
}

/// Reports a run, after waiting for it if `waits`. `extra` are further fields of the JSON.
async fn conclude(session: &mut Session, started: Option<MirrorInfo>, waits: bool, extra: Value) -> Outcome {
    let started = started.unwrap_or_default();
    let (mirror, over) = if waits { wait(session, &started).await? } else { (started.clone(), false) };
    let (mut value, mut total, mut good) = (mirror_json(&mirror), 0, 0);
    for (nth, (before, after)) in started.targets.iter().zip(&mirror.targets).enumerate().filter(|_| waits) {
        let (sent, to) = (after.bytes_sent.saturating_sub(before.bytes_sent), shown(&after.volume));
        (value["targets"][nth]["bytes_sent"], total) = (sent.into(), total + sent);
        match &after.trouble {
            Some(trouble) if after.state() == TargetState::Diverged => {
                output::note(format_args!(
                    "{to} has diverged: {}; `drover mirror resolve` sets its data aside",
                    printable(&trouble.reason)
                ));
            }
            trouble if after.run < started.run => output::note(format_args!(
                "{to} is not done: {}",
                printable(trouble.as_ref().map_or("it is still running", |t| &t.reason))
            )),
            _ => {
                good += 1;
                for line in &after.skipped {
                    output::note(format_args!("skipped at {to}: {}", printable(line)));
                }
                session.out.line(format_args!("{to} has {}; {} sent", after.snapshot, Size(sent)))?;
            }
        }
    }
    mirror.skipped.iter().filter(|_| waits).for_each(|line| output::note(format_args!("skipped {}", printable(line))));
    value["bytes_sent"] = total.into();
    extra.as_object().into_iter().flatten().for_each(|(key, field)| value[key] = field.clone());
    session.out.document(&value)?;
    if !waits {
        session.out.line(format_args!("mirror {} is running", value["name"].as_str().unwrap_or_default()))?;
    }
    let is_whole = mirror.skipped_count == 0 && mirror.targets.iter().all(|target| target.skipped_count == 0);
    Ok(match () {
        () if !waits || (over && good == mirror.targets.len() && is_whole) => Exit::Done,
        () if good > 0 => Exit::Partly,
        () => Exit::Failed,
    })
}

/// Prints the rows that `rows` makes of each version, and names the volumes that could not be listed.
fn list_versions(
    session: &mut Session,
    volumes: &[VolumeSnapshots],
    columns: &[Column],
    rows: impl Fn(&Version) -> Vec<Value>,
) -> Outcome {
    let mut all = Vec::new();
    for (volume, version) in
        volumes.iter().flat_map(|side| side.versions.iter().map(|version| (shown(&side.volume), version)))
    {
        all.extend(rows(version).into_iter().map(|mut row| {
            (row["volume"], row["guid"]) = (volume.clone().into(), format!("{:016x}", version.guid).into());
            row
        }));
    }
    session.out.table(&all, columns)?;
    session.out.document(&all.into())?;
    let problems: Vec<_> = volumes.iter().filter_map(|side| side.problem.as_ref()).collect();
    problems.iter().for_each(|problem| output::note(format_args!("not listed: {}", printable(&problem.message))));
    Ok(if problems.is_empty() { Exit::Done } else { Exit::Partly })
}

fn list_snapshots(session: &mut Session, volumes: &[VolumeSnapshots]) -> Outcome {
    const COLUMNS: &[Column] = &[
        ("VOLUME", "/volume", As::Text),
        ("SNAPSHOT", "/name", As::Text),
        ("CREATED", "/created", As::Text),
        ("HOLDS", "/holds", As::Text),
        ("SET ASIDE", "/set_aside", As::Text),
    ];
    let row = |version: &Version| json!({ "name": version.name, "created": time(version.created_ms), "holds": version.hold_count, "set_aside": version.set_aside });
    list_versions(session, volumes, COLUMNS, |version| (!version.bookmark).then(|| row(version)).into_iter().collect())
}

async fn list_holds(session: &mut Session, job: Option<String>) -> Outcome {
    const COLUMNS: &[Column] = &[
        ("VOLUME", "/volume", As::Text),
        ("KIND", "/kind", As::Text),
        ("OWNER", "/owner", As::Text),
        ("SNAPSHOT", "/snapshot", As::Text),
        ("NAME", "/name", As::Text),
    ];
    let names = match job {
        Some(job) => vec![job],
        None => {
            session
                .client
                .mirrors(Default::default())
                .map_ok(|mirror| mirror.spec.unwrap_or_default().name)
                .try_collect()
                .await?
        }
    };
    let mut volumes: Vec<VolumeSnapshots> = Vec::new();
    for name in names {
        volumes.extend(session.client.list_snapshots(ListSnapshotsRequest { name, holds: true }).await?.volumes);
    }
    // Jobs that share a source each list it.
    let seen = std::cell::RefCell::new(std::collections::HashSet::new());
    list_versions(session, &volumes, COLUMNS, |version| {
        let marks = version
            .holds
            .iter()
            .chain(version.bookmark.then_some(&version.name))
            .filter(|mark| seen.borrow_mut().insert(((*mark).clone(), version.guid)));
        let (kind, snapshot) =
            if version.bookmark { ("bookmark", Value::Null) } else { ("hold", version.name.clone().into()) };
        marks
            .filter_map(|mark| {
                Some(json!({ "name": mark, "kind": kind, "owner": Marks::owner(mark)?, "snapshot": snapshot }))
            })
            .collect()
    })
}

/// Waits until the job has nothing left to do but what a host that is away holds up. A job that is gone is done.
async fn wait_for_chores(
    session: &mut Session,
    name: &str,
    done: impl Fn(&MirrorInfo) -> bool,
) -> Result<Option<MirrorInfo>, Fault> {
    loop {
        match session
            .client
            .get_mirror(GetMirrorRequest { name: name.into() })
            .await
            .map(|response| response.mirror.unwrap_or_default())
        {
            Ok(mirror) if mirror.trouble.is_some() || done(&mirror) => return Ok(Some(mirror)),
            Ok(_) => tokio::time::sleep(POLL / 10).await,
            Err(fault) => return if fault.code == Code::NotFound { Ok(None) } else { Err(fault) },
        }
    }
}

async fn restore(session: &mut Session, request: RestoreMirrorRequest) -> Outcome {
    let (to, started) = (shown(&request.to), session.client.restore_mirror(request).await?.mirror.unwrap_or_default());
    let name = started.spec.clone().unwrap_or_default().name;
    let is_gone = |fault: &Fault| fault.code == Code::NotFound;
    if let Err(error) = wait(session, &started).await
        && !error.downcast_ref().is_some_and(is_gone)
    {
        return Err(error);
    }
    let seen = match session.client.wait_mirror(WaitMirrorRequest { name: name.clone(), ..Default::default() }).await {
        Err(fault) if is_gone(&fault) => WaitMirrorResponse::default(),
        other => other?,
    };
    match seen.mirror.filter(|mirror| !mirror.removing) {
        _ if seen.restored => drop(wait_for_chores(session, &name, |_| false).await?),
        None => return Err(Fault::aborted(format!("the restore was cancelled, and {to} may have a part of it")).into()),
        Some(mirror) => {
            let why = mirror.targets.iter().find_map(|target| Some(target.trouble.clone()?.reason));
            return Err(Fault::refused(format!(
                "the restore is not done: {}; `drover mirror show {name}` watches it, and `drover mirror rm {name}` ends it",
                why.as_deref().unwrap_or("it is still running")
            ))
            .into());
        }
    }
    session.done(
        json!({ "snapshot": started.last_snapshot, "to": to }),
        format_args!("restored {} to {to}", started.last_snapshot),
    )
}

impl Command {
    pub async fn run(self, session: &mut Session) -> Outcome {
        let (client, paused) = (session.client.clone(), Some(matches!(self, Self::Pause { .. })));
        let (mirror, verb) = match self {
            Self::Add { job, from, to, policy } => {
                let UpdateMirrorRequest { name, every_millis, keep, keep_remote, prune_all, .. } = policy.request(job);
                let (every_millis, prune_all) = (every_millis.unwrap_or(0), prune_all.unwrap_or(false));
                let spec = Some(MirrorSpec {
                    name,
                    source: Some(from),
                    targets: to,
                    every_millis,
                    keep,
                    keep_remote,
                    prune_all,
                });
                (client.add_mirror(AddMirrorRequest { spec }).await?.mirror, "added")
            }
            Self::Set { job, policy } => (client.update_mirror(policy.request(job)).await?.mirror, "changed"),
            Self::Pause { job } | Self::Resume { job } => {
                let mirror =
                    client.update_mirror(UpdateMirrorRequest { name: job, paused, ..Default::default() }).await?.mirror;
                (mirror, if paused == Some(true) { "paused" } else { "resumed" })
            }
            Self::Run { job, wait, force, rehash } => {
                return conclude(
                    session,
                    client.run_mirror(RunMirrorRequest { name: job, force, rehash }).await?.mirror,
                    wait,
                    Value::Null,
                )
                .await;
            }
            Self::Ls => {
                let mirrors: Vec<_> = client.mirrors(Default::default()).try_collect().await?;
                session.out.document(&mirrors.iter().map(mirror_json).collect())?;
                session.out.table(&mirrors.iter().flat_map(target_rows).collect::<Vec<_>>(), COLUMNS)?;
                return Ok(Exit::Done);
            }
            Self::Show { job } => {
                return show(
                    session,
                    &client.get_mirror(GetMirrorRequest { name: job }).await?.mirror.unwrap_or_default(),
                );
            }
            Self::Snapshots { job } => {
                return list_snapshots(
                    session,
                    &client.list_snapshots(ListSnapshotsRequest { name: job, holds: false }).await?.volumes,
                );
            }
            Self::Holds { job } => return list_holds(session, job).await,
            Self::Restore { job, snapshot, to, from, .. } => {
                return restore(
                    session,
                    RestoreMirrorRequest { name: job, snapshot: snapshot.unwrap_or_default(), from, to: Some(to) },
                )
                .await;
            }
            Self::Resolve { job, to, wait, dry_run: DryRun { dry_run } } => {
                let resolved = client.resolve_mirror(ResolveMirrorRequest { name: job, target: to, dry_run }).await?;
                let (target, place) = (shown(&resolved.target), optional(&resolved.set_aside));
                if dry_run {
                    return session.done(
                        json!({ "target": target, "dry_run": true }),
                        format_args!("would set {target} aside, and make it anew"),
                    );
                }
                session.out.line(format_args!(
                    "what {target} had is now in {}",
                    place.as_str().map_or("no place, since it had nothing".into(), printable)
                ))?;
                return conclude(session, resolved.mirror, wait, json!({ "set_aside": place })).await;
            }
            Self::Prune { job, dry_run: DryRun { dry_run } } => {
                let doomed = client.prune_mirror(PruneMirrorRequest { name: job.clone(), dry_run }).await?.volumes;
                let left = wait_for_chores(session, &job, |mirror| dry_run || !mirror.pruning).await?;
                if let Some(trouble) = left.filter(|left| left.pruning && !dry_run).and_then(|left| left.trouble) {
                    return Err(Fault::refused(format!("{}; it is tried again by itself", trouble.reason)).into());
                }
                session.out.line(if dry_run { "would destroy:" } else { "destroyed:" })?;
                return list_snapshots(session, &doomed);
            }
            Self::Rm { job, purge, dry_run } => {
                client
                    .remove_mirror(RemoveMirrorRequest { name: job.clone(), purge, dry_run: dry_run.dry_run })
                    .await?;
                let left = wait_for_chores(session, &job, |_| dry_run.dry_run)
                    .await?
                    .filter(|mirror| mirror.removing)
                    .and_then(|mirror| mirror.trouble);
                left.iter().for_each(|trouble| {
                    output::warn(&[format!(
                        "{}; the job stays listed until its holds there are released",
                        trouble.reason
                    )])
                });
                return session.removed("mirror", &job, dry_run);
            }
        };
        let mirror = mirror_json(&mirror.unwrap_or_default());
        let text = format!("{verb} mirror {}", mirror["name"].as_str().unwrap_or_default());
        session.done(mirror, text)
    }
}

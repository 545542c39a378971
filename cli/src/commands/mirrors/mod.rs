//! `mirror`. `args` has its arguments, `view` shows a job, `runs` follows a run, and `snapshots` lists what
//! its volumes hold.

mod args;
mod runs;
mod snapshots;
mod view;

pub use args::Command;
use drover_proto::{Fault, v1::*};
use futures::TryStreamExt;
pub use view::{COLUMNS, mirror_json, target_rows};

use crate::{
    args::DryRun,
    exit::{Exit, Outcome},
    output,
    session::Session,
};

impl Command {
    pub async fn run(self, session: &mut Session) -> Outcome {
        match self {
            Self::Add { job, from, to, policy } => {
                let options = checked(session, policy.options(DirectoryOptions::default())?).await?;
                let spec = Some(MirrorSpec { options: Some(options), ..policy.new_spec(job, from, to) });
                let added = session.client.add_mirror(AddMirrorRequest { spec }).await?;
                report(session, "added", &added.mirror.unwrap_or_default())
            }
            Self::Set { job, policy, no_archive, all_files } => {
                let found = session.client.get_mirror(GetMirrorRequest { name: job.clone() }).await?;
                let mut old = found.mirror.and_then(|mirror| mirror.spec?.options).unwrap_or_default();
                old.archive &= !no_archive;
                old.numeric_ids &= !no_archive;
                if all_files {
                    old.choice = None;
                }
                let options = Some(checked(session, policy.options(old)?).await?);
                update(session, UpdateMirrorRequest { options, ..policy.update_request(job) }, "changed").await
            }
            Self::Pause { job } => update(session, pause_request(job, true), "paused").await,
            Self::Resume { job } => update(session, pause_request(job, false), "resumed").await,
            Self::Run { job, wait, force, rehash, quiet } => {
                quiet.apply();
                runs::run(session, RunMirrorRequest { name: job, force, rehash }, wait).await
            }
            Self::Ls => list(session).await,
            Self::Show { job } => {
                let found = session.client.get_mirror(GetMirrorRequest { name: job }).await?;
                view::show(session, &found.mirror.unwrap_or_default())
            }
            Self::Snapshots { job } => {
                let listed = session.client.list_snapshots(ListSnapshotsRequest { name: job, holds: false }).await?;
                snapshots::print_snapshots(session, &listed.volumes)
            }
            Self::Holds { job } => snapshots::list_holds(session, job).await,
            Self::Restore { job, snapshot, to, from, .. } => {
                let snapshot = snapshot.unwrap_or_default();
                runs::restore(session, RestoreMirrorRequest { name: job, snapshot, from, to: Some(to) }).await
            }
            Self::Resolve { job, to, wait, dry_run: DryRun { dry_run } } => {
                runs::resolve(session, ResolveMirrorRequest { name: job, target: to, dry_run }, wait).await
            }
            Self::Prune { job, dry_run: DryRun { dry_run } } => prune(session, &job, dry_run).await,
            Self::Rm { job, purge, dry_run: DryRun { dry_run } } => remove(session, &job, purge, dry_run).await,
        }
    }
}

async fn checked(session: &Session, options: DirectoryOptions) -> Result<DirectoryOptions, Fault> {
    if options.is_any_set() {
        session.check_is_past_release_1("mirrors neither with -a nor a choice of files").await?;
    }
    Ok(options)
}

fn pause_request(name: String, paused: bool) -> UpdateMirrorRequest {
    UpdateMirrorRequest { name, paused: Some(paused), ..Default::default() }
}

async fn update(session: &mut Session, request: UpdateMirrorRequest, verb: &str) -> Outcome {
    let updated = session.client.update_mirror(request).await?;
    report(session, verb, &updated.mirror.unwrap_or_default())
}

fn report(session: &mut Session, verb: &str, mirror: &MirrorInfo) -> Outcome {
    session.done(mirror_json(mirror), format_args!("{verb} mirror {}", view::job_name(mirror)))
}

async fn list(session: &mut Session) -> Outcome {
    let mirrors: Vec<_> = session.client.mirrors(Default::default()).try_collect().await?;
    let rows: Vec<_> = mirrors.iter().flat_map(target_rows).collect();
    session.out.document(&mirrors.iter().map(mirror_json).collect())?;
    session.out.table(&rows, COLUMNS)?;
    Ok(Exit::Done)
}

async fn prune(session: &mut Session, job: &str, dry_run: bool) -> Outcome {
    let pruned = session.client.prune_mirror(PruneMirrorRequest { name: job.into(), dry_run }).await?;
    let is_done = |mirror: &MirrorInfo| dry_run || !mirror.pruning;
    if let Some(mirror) = runs::wait_for_cleanup(session, job, is_done).await?
        && !is_done(&mirror)
        && let Some(trouble) = mirror.trouble
    {
        return Err(Fault::refused(format!("{}; it is tried again by itself", trouble.reason)).into());
    }
    session.out.line(if dry_run { "would destroy:" } else { "destroyed:" })?;
    snapshots::print_snapshots(session, &pruned.volumes)
}

async fn remove(session: &mut Session, job: &str, purge: bool, dry_run: bool) -> Outcome {
    session.client.remove_mirror(RemoveMirrorRequest { name: job.into(), purge, dry_run }).await?;
    if let Some(mirror) = runs::wait_for_cleanup(session, job, |_| dry_run).await?
        && mirror.removing
        && let Some(trouble) = mirror.trouble
    {
        output::warn(&[format!("{}; the job stays listed until its holds there are released", trouble.reason)]);
    }
    session.removed("mirror", job, dry_run)
}

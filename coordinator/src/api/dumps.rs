//! Starts a dump or a load, once agents have shown that they can use its root, and has them look into a root.

use std::time::Duration;

use drover_proto::{
    Code, Context, Fault, Result,
    dump::Place,
    v1::{try_root_request::Step, *},
};
use futures::future::join_all;
use prost::Message;

use super::session::{Session, final_fault};
use crate::{
    dumps::{BulkJob, PreviewPlace, answering_agents, bytes_between, preview, with_location},
    leader::Leader,
    state::State,
};

const TRY_TIME: Duration = Duration::from_secs(45);

async fn try_root(leader: &Leader, job: &BulkJob, agent: &str, step: Step) -> Result<TryRootResponse> {
    let request = TryRootRequest {
        root: Some(job.root.clone()),
        job: if job.is_load() { job.source.clone() } else { job.id.clone() },
        step: step.into(),
        range: Some(job.range.clone()),
    };
    let answer = leader.ask(agent, TRY_TIME, async |mut client| client.try_root(request).await).await;
    answer.about(format_args!("agent {agent}"))
}

/// Keeps the agents that can take `step`, and returns why the others cannot. It fails if none can.
async fn keep_able(leader: &Leader, job: &mut BulkJob, step: Step) -> Result<Vec<Fault>> {
    let answers = join_all(job.agents.iter().map(|agent| try_root(leader, job, agent, step))).await;
    let mut faults = Vec::new();
    for (agent, answer) in std::mem::take(&mut job.agents).into_iter().zip(answers) {
        match answer {
            Ok(_) => job.agents.push(agent),
            Err(fault) => faults.push(fault),
        }
    }
    if job.agents.is_empty() { Err(final_fault(faults.swap_remove(0))) } else { Ok(faults) }
}

fn is_in_bucket(job: &BulkJob) -> bool {
    matches!(job.root.place(), Ok(Place::Bucket(_)))
}

/// Has an agent write a mark into the job's folder, and returns which did. Only some agents may have keys for a bucket.
/// A directory must be open to all.
async fn write_mark(leader: &Leader, job: &BulkJob) -> Result<String> {
    let mut refusal = Fault::refused("the agents do not answer");
    for agent in &job.agents {
        let Err(fault) = try_root(leader, job, agent, Step::Mark).await else { return Ok(agent.clone()) };
        refusal = fault;
        if !is_in_bucket(job) || !matches!(refusal.code, Code::PermissionDenied | Code::FailedPrecondition) {
            break;
        }
    }
    Err(final_fault(refusal))
}

async fn admit(session: &Session, job: BulkJob, parts: Vec<DumpPart>) -> Result<Option<BulkJobInfo>> {
    while session.leader.change(|state| state.kinds.dumps.remove_leftovers()).await? {}
    // The answers to a dump and to a load have the same form.
    let admit =
        |state: &mut State| Ok(StartDumpResponse { job: state.kinds.dumps.admit(&mut state.data, job, parts)? });
    Ok(session.transact_once(admit).await?.job)
}

pub async fn start_dump(session: &Session, request: StartDumpRequest) -> Result<StartDumpResponse> {
    let leader = &session.leader;
    let job = leader
        .transact(|state| state.kinds.dumps.new_dump(&mut state.data.base, &session.caller.account, request))
        .await?;
    let marker = write_mark(leader, &job).await?;
    let started = start_marked(session, job.clone(), &marker).await;
    // After a passing failure the job may be in, and it needs its mark.
    if started.as_ref().is_err_and(|fault| !fault.is_transient()) {
        let _left_behind = try_root(leader, &job, &marker, Step::Unmark).await;
    }
    started
}

async fn start_marked(session: &Session, mut job: BulkJob, marker: &str) -> Result<StartDumpResponse> {
    let unable = keep_able(&session.leader, &mut job, Step::FindMark).await?;
    if let Some(fault) = unable.into_iter().next()
        && !is_in_bucket(&job)
    {
        let why = match fault.code {
            Code::NotFound => format!("what agent {marker} wrote there is missing at {fault}"),
            _ => fault.message,
        };
        return Err(Fault::refused(format!(
            "the agents do not all share the directory: {why}; mount it on every host, or dump to S3"
        )));
    }
    let range = job.range.clone();
    job.total_bytes = session.leader.scan(move |state| Ok(bytes_between(state.base(), &range))).await?;
    Ok(StartDumpResponse { job: admit(session, job, Vec::new()).await? })
}

pub async fn start_load(session: &Session, request: StartLoadRequest) -> Result<StartLoadResponse> {
    let leader = &session.leader;
    let mut job = leader
        .transact(|state| state.kinds.dumps.new_load(&mut state.data.base, &session.caller.account, request))
        .await?;
    keep_able(leader, &mut job, Step::FindDump).await?;
    let parts = try_root(leader, &job, &job.agents[0], Step::ListParts).await.map_err(final_fault)?.parts;
    if parts.is_empty() {
        return Err(Fault::refused(format!("the dump covers nothing {}", job.range)));
    }
    job.total_bytes = parts.iter().fold(0, |sum, part| sum.saturating_add(part.bytes));
    Ok(StartLoadResponse { job: admit(session, job, parts).await? })
}

/// The answer of the first of the job's agents that has a useful one. Only some may reach the root.
async fn first_answer(
    leader: &Leader,
    job: &BulkJob,
    step: Step,
    is_useful: fn(&TryRootResponse) -> bool,
) -> Result<TryRootResponse> {
    let mut outcome = Err(Fault::refused("the agents do not answer"));
    for agent in &job.agents {
        match try_root(leader, job, agent, step).await {
            Ok(answer) if is_useful(&answer) => return Ok(answer),
            answer if outcome.is_err() => outcome = answer,
            _ => {}
        }
    }
    outcome.map_err(final_fault)
}

pub async fn find_dumps(session: &Session, request: FindDumpsRequest) -> Result<FindDumpsResponse> {
    let snapshot = session.leader.snapshot()?;
    let root = with_location(snapshot.base(), request.root.unwrap_or_default())?;
    let job = BulkJob { root, agents: answering_agents(snapshot.base())?, ..BulkJob::default() };
    let answer = first_answer(&session.leader, &job, Step::ListDumps, |answer| !answer.dumps.is_empty()).await?;
    Ok(FindDumpsResponse { dumps: answer.dumps })
}

pub async fn list_load_changes(session: &Session, request: ListLoadChangesRequest) -> Result<ListLoadChangesResponse> {
    let leader = &session.leader;
    let account = session.caller.account.clone();
    let load = request.load.unwrap_or_default();
    let mut job = leader.scan(move |state| state.kinds.dumps.new_load(&mut state.data.base, &account, load)).await?;
    let is_first_page = request.page_token.is_empty();
    let place =
        PreviewPlace::decode(request.page_token).map_err(|_| Fault::invalid("the page token is not from this list"))?;
    job.range.begin = job.range.begin.max(place.begin);
    job.has_found_any = place.has_found_any;
    let TryRootResponse { parts, entries, damage, .. } =
        first_answer(leader, &job, Step::ReadFirstPart, |_| true).await?;
    let part = parts.into_iter().next();
    if part.is_none() && is_first_page {
        return Err(Fault::refused(format!("the dump covers nothing {}", job.range)));
    }
    leader.scan(move |state| Ok(preview(state.base(), &job, part, entries, &damage))).await
}

pub async fn get_job(session: &Session, request: GetBulkJobRequest) -> Result<GetBulkJobResponse> {
    let is_running = |state: &State| Ok(state.kinds.dumps.is_running());
    session.wait(request.wait_millis, is_running, |is_running| !is_running).await?;
    let look = |state: &mut State| {
        let dumps = &state.kinds.dumps;
        Ok(GetBulkJobResponse { mode_on: dumps.is_on(), job: dumps.job_info(state.base()) })
    };
    session.leader.scan(look).await
}

//! Starts a job, once agents have shown that they can use its root.

use std::time::Duration;

use drover_proto::{
    Code, Context, Fault, Result,
    bucket::BucketUrl,
    dump::{END, Place, check_id},
    v1::{backend::Kind, try_root_request::Step, *},
};
use futures::future::join_all;

use super::{BulkJob, Part};
use crate::{
    api::{Session, final_fault},
    leader::Leader,
    rules::expression::Expression,
    state::State,
};

const TRY_TIME: Duration = Duration::from_secs(45);

impl State {
    fn check_no_job(&self) -> Result<()> {
        if self.cluster.dumps_off {
            return Err(Fault::refused("the dump mode is off; `drover dump mode on` turns it on"));
        }
        self.running_job().map_or(Ok(()), |job| {
            let kind = if job.source.is_empty() { "dump" } else { "load" };
            Err(Fault::refused(format!(
                "the {kind} {0} is running; wait for it, or stop it with `drover dump clear {0}`",
                job.id
            )))
        })
    }

    /// A job that is not stored yet, with every agent that answers.
    fn new_job(&mut self, account: &str, root: Option<DumpRoot>, range: KeyRange) -> Result<BulkJob> {
        let mut root = DumpRoot { location: String::new(), ..root.unwrap_or_default() };
        range.check()?;
        if let Place::Bucket { url, endpoint, .. } = root.place()? {
            let mut buckets = self.locations.values().filter_map(|at| match at.config().backend?.kind? {
                Kind::S3(s3) => Some((&at.name, s3)),
                Kind::Disk(_) => None,
            });
            let same = |s3: &S3Backend| {
                s3.url.parse::<BucketUrl>().is_ok_and(|own| own.bucket == url.bucket)
                    && (endpoint.is_empty() || endpoint == s3.endpoint)
            };
            if let Some((name, s3)) = buckets.find(|(_, s3)| same(s3)) {
                let region = if root.region.is_empty() { s3.region } else { root.region };
                root = DumpRoot { url: root.url, endpoint: s3.endpoint, region, location: name.clone() };
            }
        }
        self.check_no_job()?;
        let agents: Vec<_> = self.agents.keys().filter(|agent| self.is_answering(agent)).cloned().collect();
        if agents.is_empty() || self.agents.keys().any(|agent| !self.is_answering(agent) && !self.is_silent(agent)) {
            let fault =
                if self.agents.keys().all(|agent| self.is_silent(agent)) { Fault::refused } else { Fault::unavailable };
            return Err(fault("the agents do not answer"));
        }
        let (id, cursor, account) = (self.new_bulk_id(), range.begin.clone(), account.into());
        Ok(BulkJob {
            id,
            root,
            range,
            agents,
            account,
            created: self.now,
            cursor,
            first_id: self.cluster.next_id,
            ..BulkJob::default()
        })
    }

    /// The check and the record are one commit, so two jobs cannot both get in.
    fn admit_job(&mut self, job: BulkJob, parts: Vec<DumpPart>) -> Result<Option<BulkJobInfo>> {
        self.check_no_job()?;
        self.forget_job();
        self.audit(format_args!("job {} {} at {}", job.id, job.range, drover_text::printable(&job.root.shown())));
        self.bulk_jobs.insert(job);
        parts.into_iter().for_each(|part| self.bulk_parts.insert(Part(part)));
        Ok(self.bulk_job_info())
    }
}

async fn try_root(leader: &Leader, job: &BulkJob, agent: &str, step: Step) -> Result<TryRootResponse> {
    let id = if job.source.is_empty() { &job.id } else { &job.source };
    let request = TryRootRequest {
        root: Some(job.root.clone()),
        job: id.clone(),
        step: step.into(),
        range: Some(job.range.clone()),
    };
    let answer = leader.ask(agent, TRY_TIME, async |mut worker| worker.try_root(request).await).await;
    answer.about(format_args!("agent {agent}"))
}

/// Keeps the agents that can take `step`, and returns why the others cannot. It fails if none can.
async fn keep_able(leader: &Leader, job: &mut BulkJob, step: Step) -> Result<Vec<Fault>> {
    let answers = join_all(job.agents.iter().map(|agent| try_root(leader, job, agent, step))).await;
    let mut able = answers.iter().map(Result::is_ok);
    job.agents.retain(|_| able.next() == Some(true));
    let mut faults: Vec<_> = answers.into_iter().filter_map(Result::err).collect();
    if job.agents.is_empty() { Err(final_fault(faults.swap_remove(0))) } else { Ok(faults) }
}

pub async fn dump(session: &Session, request: StartDumpRequest) -> Result<StartDumpResponse> {
    let (leader, range) = (&*session.leader, request.range.unwrap_or_default());
    let job = leader.access(|state| state.new_job(&session.caller.account, request.root, range)).await?;
    let job = BulkJob { range: job.range.with_whole_names(), skip_unreadable: request.skip_unreadable, ..job };
    let (mut first, mut marked) = (String::new(), Ok(()));
    let in_bucket = matches!(job.root.place()?, Place::Bucket { .. });
    // Only some agents may have keys for a bucket. A directory must be open to all.
    for agent in job.agents.iter().take(if in_bucket { usize::MAX } else { 1 }) {
        (first, marked) = (agent.clone(), try_root(leader, &job, agent, Step::Mark).await.map(drop));
        if !marked.as_ref().is_err_and(|fault| matches!(fault.code, Code::PermissionDenied | Code::FailedPrecondition))
        {
            break;
        }
    }
    marked.map_err(final_fault)?;
    let started = start_marked(session, job.clone(), &first, in_bucket).await;
    // After a passing failure the job may be in, and it needs its mark.
    if started.as_ref().is_err_and(|fault| !fault.is_transient()) {
        let _ = try_root(leader, &job, &first, Step::Unmark).await;
    }
    started
}

async fn start_marked(session: &Session, mut job: BulkJob, first: &str, in_bucket: bool) -> Result<StartDumpResponse> {
    let unable = keep_able(&session.leader, &mut job, Step::FindMark).await?;
    if let Some(fault) = unable.into_iter().next().filter(|_| !in_bucket) {
        let why = match fault.code {
            Code::NotFound => format!("what agent {first} wrote there is missing at {fault}"),
            _ => fault.message,
        };
        return Err(Fault::refused(format!(
            "the agents do not all share the directory: {why}; mount it on every host, or dump to S3"
        )));
    }
    let admit = |state: &mut State| {
        job.total_bytes = state.files_between(&job.range).map(|(_, file)| file.size).sum();
        Ok(StartDumpResponse { job: state.admit_job(job, Vec::new())? })
    };
    session.run_once(admit).await
}

pub async fn load(session: &Session, request: StartLoadRequest) -> Result<StartLoadResponse> {
    let (leader, StartLoadRequest { root, source, range, on, replace }) = (&*session.leader, request);
    check_id(&source)?;
    let (range, on) = (range.unwrap_or(KeyRange::new("", END)), if on.is_empty() { "*".into() } else { on });
    let expression: Expression = on.parse()?;
    let new_job = |state: &mut State| {
        if state.locations_outside(&expression).len() == state.locations.len() {
            return Err(Fault::refused(format!(
                "no location matches {}, so the files have nowhere to land",
                drover_text::quoted(&on)
            )));
        }
        state.new_job(&session.caller.account, root, range)
    };
    let job = leader.access(new_job).await?;
    let mut job = BulkJob { source, on, replace, ..job };
    keep_able(leader, &mut job, Step::FindDump).await?;
    let parts = try_root(leader, &job, &job.agents[0], Step::ListParts).await.map_err(final_fault)?.parts;
    if parts.is_empty() {
        return Err(Fault::refused(format!("the dump covers nothing {}", job.range)));
    }
    job.total_bytes = parts.iter().fold(0, |sum, part| sum.saturating_add(part.bytes));
    session.run_once(|state| Ok(StartLoadResponse { job: state.admit_job(job, parts)? })).await
}

//! Sees a batch through: read, plan, upload, commit, and whatever must be tried again.

use std::{fs::File, path::PathBuf, sync::Arc, time::Duration};

use bytes::Bytes;
use drover_background::Backoff;
use drover_net::blocking;
use drover_proto::{Algorithm, Digest, Fault, Name, Result, v1::*};
use drover_tree::Source as Local;
use futures::future::join_all;
use tokio::time::Instant;
use tonic::Code;

use super::{
    PutReport,
    landing::Stuck,
    stream::{self, Sent},
};
use crate::{Client, LARGE_BYTES, Progress, Skipped};

/// Times that a file is read again because it changed after it was hashed, or its upload was overtaken.
const ROUNDS: usize = 4;

pub struct Job {
    pub client: Client,
    /// What is being put.
    pub name: Name,
    pub algorithm: Algorithm,
    pub to: String,
    /// For a single file.
    pub rule: Option<RuleSpec>,
    pub dry_run: bool,
    pub wait_for_landing: Option<Duration>,
    pub progress: Progress,
}

#[derive(Clone)]
pub enum Origin {
    Path(PathBuf),
    Open(Arc<File>),
}

#[derive(Clone)]
pub struct Wanted {
    pub name: Name,
    pub origin: Origin,
    pub mounted_in: u64,
    pub kind: FileKind,
    /// The content that the name has now, which need not be sent.
    pub old: Option<Digest>,
}

impl Wanted {
    fn read(&self, algorithm: Algorithm) -> Result<Local> {
        match &self.origin {
            Origin::Path(path) => Local::read(path, self.kind, algorithm, LARGE_BYTES),
            Origin::Open(file) => Local::read_open(file, algorithm, LARGE_BYTES),
        }
    }
}

type Read = (Wanted, Local);

fn spec((wanted, local): &Read) -> FileSpec {
    let Local { size, stamp, attributes, .. } = *local;
    let (mtime_seconds, mtime_nanos) = attributes.mtime;
    let digest = if wanted.kind == FileKind::Directory { Bytes::new() } else { local.digest.to_wire() };
    FileSpec {
        name: wanted.name.to_wire(),
        kind: wanted.kind.into(),
        size,
        digest,
        mode: attributes.mode,
        mtime_seconds,
        mtime_nanos,
        stamp,
        mounted_in: wanted.mounted_in,
    }
}

fn is_new((wanted, local): &Read) -> bool {
    wanted.kind != FileKind::Directory && wanted.old != Some(local.digest)
}

/// What the uploads of some files came to.
#[derive(Default)]
struct Landed {
    receipts: Vec<Bytes>,
    /// The tickets of the uploads that gave those receipts, and of those that were given up.
    finished: Vec<Bytes>,
    abandoned: Vec<Bytes>,
    bytes_sent: u64,
    /// By position, the files that an agent did not store.
    problems: Vec<(usize, Fault)>,
}

impl Job {
    pub async fn put(self: Arc<Self>, mut wanted: Vec<Wanted>) -> Result<PutReport> {
        let mut report = PutReport::default();
        for round in 1..=ROUNDS {
            let algorithm = self.algorithm;
            let read_all = move || wanted.into_iter().map(|file| (file.read(algorithm), file)).collect::<Vec<_>>();
            let mut files = Vec::new();
            for (local, file) in blocking(read_all).await {
                match local {
                    Ok(local) => files.push((file, local)),
                    Err(why) => report.skipped.push(Skipped { name: file.name.as_bytes().into(), why }),
                }
            }
            if self.dry_run {
                report.changed = files.iter().filter(|file| is_new(file)).count() as u64;
                break;
            }
            wanted = Vec::new();
            for (file, why) in self.store(files, &mut report).await? {
                match why.code {
                    Code::Aborted | Code::DataLoss if round < ROUNDS => wanted.push(Wanted { old: None, ..file }),
                    Code::DataLoss => {
                        report.skipped.push(Skipped {
                            name: file.name.as_bytes().into(),
                            why: Fault::aborted("it keeps changing while it is read"),
                        });
                    }
                    _ => report.skipped.push(Skipped { name: file.name.as_bytes().into(), why }),
                }
            }
            if wanted.is_empty() {
                break;
            }
        }
        Ok(report)
    }

    /// Uploads and commits, and returns the files that were refused. A batch that finds no room is tried in halves,
    /// so that a nearly full location still takes what it can.
    async fn store(&self, files: Vec<Read>, report: &mut PutReport) -> Result<Vec<(Wanted, Fault)>> {
        let mut parts = vec![files];
        let mut refused = Vec::new();
        let mut stuck = Stuck::default();
        while let Some(mut files) = parts.pop().filter(|files| !files.is_empty()) {
            let mut landed = Landed::default();
            if let Err(fault) = self.land(&files, &mut landed).await {
                let abandoned = [landed.abandoned, landed.finished].concat();
                if !abandoned.is_empty() {
                    // It only frees their room sooner.
                    let _ = self
                        .client
                        .commit_upload(CommitUploadRequest { abandoned, ..CommitUploadRequest::default() })
                        .await;
                }
                match (fault.code, &files[..]) {
                    (Code::ResourceExhausted, [_, _, ..]) => {
                        parts.push(files.split_off(files.len() / 2));
                        parts.push(files);
                    }
                    (Code::ResourceExhausted, _) if self.landing_may_drain(&mut stuck).await? => {
                        self.client.coordinators.outage().note(fault);
                        parts.push(files);
                    }
                    (Code::FailedPrecondition, [(file, local)]) if self.exceeds_landing(local.size).await? => {
                        refused.push((file.clone(), fault));
                    }
                    _ => return Err(fault),
                }
                continue;
            }
            report.bytes_sent += landed.bytes_sent;
            landed.problems.sort_by_key(|(at, _)| *at);
            let stored: Vec<_> = (0..files.len())
                .filter(|at| landed.problems.binary_search_by_key(at, |(at, _)| *at).is_err())
                .collect();
            let specs = stored.iter().map(|at| (spec(&files[*at]), is_new(&files[*at]))).collect();
            let (committed, problems) = self.commit(specs, landed.receipts, landed.abandoned).await?;
            report.add(PutReport { skipped: Vec::new(), ..committed });
            let problems =
                problems.into_iter().filter_map(|problem| Some((*stored.get(problem.index as usize)?, problem.into())));
            refused.extend(landed.problems.into_iter().chain(problems).map(|(at, why)| (files[at].0.clone(), why)));
        }
        Ok(refused)
    }

    /// Commits files, each with whether its content is new.
    pub async fn commit(
        &self,
        files: Vec<(FileSpec, bool)>,
        receipts: Vec<Bytes>,
        abandoned: Vec<Bytes>,
    ) -> Result<(PutReport, Vec<ItemProblem>)> {
        let (files, mut new): (Vec<_>, Vec<_>) = files.into_iter().unzip();
        let (rule, names) = (
            self.rule.clone().filter(|_| !files.is_empty()),
            files.iter().map(|file| file.name.clone()).collect::<Vec<_>>(),
        );
        let response = self.client.commit_upload(CommitUploadRequest { files, receipts, rule, abandoned }).await?;
        let mut report =
            PutReport { rule_id: Some(response.rule_id).filter(|id| !id.is_empty()), ..PutReport::default() };
        for problem in response.refused.iter().filter(|problem| (problem.index as usize) < names.len()) {
            new[problem.index as usize] = false;
            report.skipped.push(Skipped { name: names[problem.index as usize].to_vec(), why: problem.clone().into() });
        }
        report.changed = new.iter().filter(|new| **new).count() as u64;
        Ok((report, response.refused))
    }

    /// Gets each new content to an agent. It waits for one that has stopped answering, so that a large file can go on
    /// from where it was, and then turns to another location.
    async fn land(&self, files: &[Read], landed: &mut Landed) -> Result<()> {
        let (mut waiting, unchanged): (Vec<_>, Vec<_>) = (0..files.len()).partition(|at| is_new(&files[*at]));
        self.progress.advance(unchanged.iter().map(|at| files[*at].1.size).sum());
        let (mut avoid, mut last_fault, mut backoff) = (Vec::new(), None::<Fault>, Backoff::default());
        let (mut stalled_since, mut shown) = (None, vec![0; files.len()]);
        while !waiting.is_empty() {
            let specs = waiting.iter().map(|at| spec(&files[*at])).collect();
            let request =
                PlanUploadRequest { files: specs, to: self.to.clone(), rule: self.rule.clone(), avoid: avoid.clone() };
            let targets =
                self.client.plan_upload(request).await.map_err(|fault| last_fault.take().unwrap_or(fault))?.targets;
            let positions = |target: &Source| -> Vec<usize> {
                target.indexes.iter().filter_map(|index| waiting.get(*index as usize).copied()).collect()
            };
            let uploads = targets.iter().map(|target| {
                let items = positions(target).into_iter().map(|at| (files[at].1.clone(), shown[at])).collect();
                stream::upload(&self.client, target, items, &self.progress)
            });
            let outcomes = join_all(uploads).await;
            let mut again = Vec::new();
            for (target, (Sent { bytes, reached }, outcome)) in targets.iter().zip(outcomes) {
                let positions = positions(target);
                landed.bytes_sent += bytes;
                for (at, reached) in
                    positions.iter().zip(reached).filter(|(at, reached)| *reached > shown[**at]).collect::<Vec<_>>()
                {
                    (shown[*at], stalled_since) = (reached, None);
                }
                match outcome {
                    Ok(stored) => {
                        landed.receipts.push(stored.receipt);
                        landed.finished.push(target.ticket.clone());
                        let problem = |problem: ItemProblem| {
                            Some((*positions.get(problem.index as usize)?, Fault::from(problem)))
                        };
                        landed.problems.extend(stored.problems.into_iter().filter_map(problem));
                    }
                    Err(fault) => {
                        let passing = fault.is_transient() || fault.code == Code::Unauthenticated;
                        let fault = fault.about(format_args!("location {}", target.location));
                        self.client.coordinators.outage().note(fault.clone());
                        if !passing || stalled_since.get_or_insert_with(Instant::now).elapsed() > self.client.patience {
                            // What an agent that went away has of a large file is kept for the next run.
                            let resumable = passing && positions.iter().any(|at| files[*at].1.size >= LARGE_BYTES);
                            landed.abandoned.extend((!resumable).then(|| target.ticket.clone()));
                            if !self.to.is_empty() {
                                return Err(fault);
                            }
                            avoid.push(target.location.clone());
                            (last_fault, stalled_since) = (Some(fault), None);
                        }
                        again.extend(positions);
                    }
                }
            }
            again.sort_unstable();
            waiting = again;
            if !waiting.is_empty() {
                backoff.pause().await;
            }
        }
        Ok(())
    }
}

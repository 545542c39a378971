//! Stores one batch: reads its files, uploads them, commits them, and tries again where that may help.

use std::{collections::HashSet, sync::Arc};

use drover_net::blocking;
use drover_proto::{Code, Fault, Result};

use super::{
    job::Job,
    landing::{self, LandingWait},
    local::{Care, HashedFile, LocalFile, Origin, Refusal},
    options::PutReport,
    upload::{self, Uploaded},
};
use crate::batches::{Batcher, attribute_bytes};

/// How often a file is read if it keeps changing after it is hashed, or if its upload keeps being overtaken.
const ROUNDS: usize = 4;

pub async fn put(job: Arc<Job>, mut files: Vec<LocalFile>) -> Result<PutReport> {
    let mut report = PutReport::default();
    for round in 1..=ROUNDS {
        let hashed = read_all(&job, files, &mut report).await?;
        if job.dry_run {
            for file in &hashed {
                job.note_stored(file, &mut report);
            }
            break;
        }
        files = Vec::new();
        for (file, why) in store(&job, hashed, &mut report).await? {
            if let Some(pipe) = file.long_pipe().filter(|pipe| pipe.is_spent()) {
                return Err(pipe.cannot_go_on(why));
            }
            let care = if why.code == Code::DataLoss { Care::NoDelta } else { file.care.max(Care::HashFirst) };
            match why.code {
                Code::Aborted | Code::DataLoss if round < ROUNDS => files.push(file.for_upload(care)),
                Code::DataLoss => {
                    report.skip(file.name.as_bytes(), Fault::aborted("it keeps changing while it is read"))
                }
                _ => report.skip(file.name.as_bytes(), why),
            }
        }
        if files.is_empty() {
            break;
        }
    }
    Ok(report)
}

/// A file that cannot be read is skipped.
async fn read_all(job: &Job, mut files: Vec<LocalFile>, report: &mut PutReport) -> Result<Vec<HashedFile>> {
    if let [local] = &mut files[..]
        && local.care != Care::OnePass
        && let Some(pipe) = local.long_pipe().cloned()
    {
        if job.dry_run {
            let content = pipe.hash(job.algorithm).await?;
            report.bytes += content.size - pipe.known_bytes();
            return Ok(vec![HashedFile { local: local.clone(), content }]);
        }
        let file = pipe.spool().await?;
        let more_bytes = file.metadata()?.len() - pipe.known_bytes();
        report.bytes += more_bytes;
        job.progress.add_total(more_bytes);
        local.origin = Origin::Open(file.into());
    }
    // Only a file that is planned by itself can have a pending digest, and one of a batch may have grown large.
    if files.len() > 1 {
        for local in &mut files {
            local.care = local.care.max(Care::HashFirst);
        }
    }
    let algorithm = job.algorithm;
    let read = move || files.into_iter().map(|local| (local.read(algorithm), local)).collect::<Vec<_>>();
    let mut hashed = Vec::new();
    for (result, local) in blocking(read).await {
        match result {
            Ok(content) => hashed.push(HashedFile { local, content }),
            Err(why) => report.skip(local.name.as_bytes(), why),
        }
    }
    Ok(hashed)
}

/// Cuts a batch so that each part's commit fits a message. The parts are for taking from the end.
fn split_by_attributes(files: Vec<HashedFile>) -> Vec<Vec<HashedFile>> {
    let mut batcher = Batcher::new();
    let mut parts = Vec::new();
    for file in files {
        let bytes = attribute_bytes(&file.content.attributes);
        parts.extend(batcher.push(file, bytes));
    }
    parts.extend(batcher.flush());
    parts.reverse();
    parts
}

/// Uploads and commits, and returns the files that were refused. A batch that finds no room is tried in halves, so
/// that a nearly full location still takes what it can.
async fn store(job: &Job, files: Vec<HashedFile>, report: &mut PutReport) -> Result<Vec<(LocalFile, Fault)>> {
    let mut refused = Vec::new();
    let mut parts = split_by_attributes(files);
    let mut landing_wait = LandingWait::default();
    while let Some(mut files) = parts.pop() {
        let fault = match upload::upload(job, &files).await {
            Ok(uploaded) if uploaded.needs_digest => {
                job.abandon(uploaded.abandoned_tickets).await;
                let files = files.into_iter().map(|file| LocalFile { care: Care::HashFirst, ..file.local });
                parts.extend(Some(read_all(job, files.collect(), report).await?).filter(|files| !files.is_empty()));
                continue;
            }
            Ok(uploaded) => {
                if let ([file], Some(hashes)) = (&mut files[..], &uploaded.hashes) {
                    file.content.digest = hashes.digest();
                    file.content.size = hashes.size();
                    report.bytes += file.local.long_pipe().map_or(0, |pipe| hashes.size() - pipe.known_bytes());
                }
                for Refusal { index, why } in commit(job, &files, uploaded, report).await? {
                    refused.push((files[index].local.clone(), why));
                }
                continue;
            }
            Err(fault) => fault,
        };
        match (fault.code, files.as_slice()) {
            (Code::ResourceExhausted, [_, _, ..]) => {
                parts.push(files.split_off(files.len() / 2));
                parts.push(files);
            }
            (Code::ResourceExhausted, _) if landing_wait.pause(job).await? => {
                job.client.coordinators.outage().note(fault);
                parts.push(files);
            }
            (Code::FailedPrecondition, [file]) if landing::is_too_large(job, file.content.size).await? => {
                refused.push((file.local.clone(), fault));
            }
            _ => return Err(fault),
        }
    }
    Ok(refused)
}

/// Commits the files that no agent refused. Returns those that an agent or the coordinator refused.
async fn commit(job: &Job, files: &[HashedFile], uploaded: Uploaded, report: &mut PutReport) -> Result<Vec<Refusal>> {
    let Uploaded { receipts, abandoned_tickets, bytes_sent, mut refusals, .. } = uploaded;
    refusals.sort_by_key(|refusal| refusal.index);
    let mut refused_indexes: HashSet<usize> = refusals.iter().map(|refusal| refusal.index).collect();
    let offered: Vec<usize> = (0..files.len()).filter(|index| !refused_indexes.contains(index)).collect();
    let specs = offered.iter().map(|index| files[*index].spec()).collect();
    let committed = job.commit(specs, receipts, abandoned_tickets).await?;
    for problem in committed.refused {
        if let Some(&index) = offered.get(problem.index as usize) {
            refused_indexes.insert(index);
            refusals.push(Refusal { index, why: problem.into() });
        }
    }
    let stored = offered.iter().filter(|index| !refused_indexes.contains(index));
    for index in stored {
        job.note_stored(&files[*index], report);
    }
    report.add(PutReport { bytes_sent, rule_id: committed.rule_id, ..PutReport::default() });
    Ok(refusals)
}

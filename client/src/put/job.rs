//! What all batches of one put share, and the calls that begin the put and commit its files.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use drover_proto::{Algorithm, Fault, Name, Result, v1::*};

use super::{
    links::AwaitedLinks,
    local::{Care, HashedFile},
    options::{PutOptions, PutReport},
};
use crate::{changes::ChangeLog, client::Client, progress::Progress, skipped::Skipped};

#[derive(Clone, Copy, PartialEq)]
pub enum Shape {
    SingleFile,
    Tree,
}

pub struct Job {
    pub client: Client,
    /// The name of the file or the dataset.
    pub name: Name,
    pub algorithm: Algorithm,
    /// The location to upload to, or empty for any.
    pub to: String,
    /// The rule of a single file, which is added when the file is committed. A tree gets its rule when the put begins.
    pub file_rule: Option<RuleSpec>,
    pub first_care: Care,
    pub dry_run: bool,
    pub wait_for_landing: Option<Duration>,
    pub progress: Progress,
    pub changes: ChangeLog,
    /// False with a coordinator of release 1.
    pub keeps_posix: bool,
    pub awaited_links: AwaitedLinks,
}

pub struct Committed {
    pub rule_id: Option<String>,
    /// By position, the files that the coordinator did not take.
    pub refused: Vec<ItemProblem>,
}

fn non_empty(id: String) -> Option<String> {
    if id.is_empty() { None } else { Some(id) }
}

impl Job {
    /// `report` must have the put's size already. It gets the name, the rule and the coordinator's warnings.
    pub async fn begin(
        client: &Client,
        name: &Name,
        shape: Shape,
        options: &PutOptions,
        report: &mut PutReport,
    ) -> Result<Arc<Self>> {
        let to = options.to.clone().unwrap_or_default();
        let request = BeginPutRequest {
            name: name.to_wire(),
            tree: shape == Shape::Tree,
            rule: options.rule.clone(),
            total_bytes: report.bytes,
            to: to.clone(),
            dry_run: options.dry_run,
        };
        let begun = client.begin_put(request).await?;
        if !begun.keeps_posix {
            let lack =
                "the coordinator is of release 1, which keeps no owners, hard links, ACLs or extended attributes";
            if options.archive {
                return Err(Fault::refused(format!("{lack}; upgrade it first")));
            }
            report.warnings.push(lack.into());
        }
        let algorithm = begun.algorithm().into();
        report.name = name.clone();
        report.rule_id = non_empty(begun.rule_id);
        report.warnings.extend(begun.warnings);
        Ok(Arc::new(Self {
            client: client.clone(),
            name: name.clone(),
            algorithm,
            to,
            file_rule: if shape == Shape::SingleFile { options.rule.clone() } else { None },
            first_care: if begun.takes_pending_digest && !options.dry_run { Care::OnePass } else { Care::HashFirst },
            dry_run: options.dry_run,
            wait_for_landing: options.wait_for_landing,
            progress: options.progress.clone(),
            changes: options.changes.clone(),
            keeps_posix: begun.keeps_posix,
            awaited_links: AwaitedLinks::default(),
        }))
    }

    /// Counts and names a file that has been committed, or in a dry run would be.
    pub fn note_stored(&self, file: &HashedFile, report: &mut PutReport) {
        let HashedFile { local, content } = file;
        if file.has_new_content() {
            report.changed += 1;
        } else if local.kind != FileKind::Directory && file.change().is_some() {
            report.attributes_changed += 1;
        }
        self.changes.note(|| file.change());
        if let Some(why) = content.attributes.why_incomplete() {
            report.incomplete.push(Skipped { name: local.name.as_bytes().into(), why });
        }
        if let Some(sharers) = local.sharers {
            self.awaited_links.note_stored(sharers, &local.name, content);
        }
    }

    /// `abandoned` has the tickets of uploads that were given up.
    pub async fn commit(&self, files: Vec<FileSpec>, receipts: Vec<Bytes>, abandoned: Vec<Bytes>) -> Result<Committed> {
        let rule = if files.is_empty() { None } else { self.file_rule.clone() };
        let response = self.client.commit_upload(CommitUploadRequest { files, receipts, rule, abandoned }).await?;
        Ok(Committed { rule_id: non_empty(response.rule_id), refused: response.refused })
    }

    /// Commits files again as the catalogue has listed them. Those that are refused are reported as skipped.
    pub async fn commit_without_upload(&self, files: Vec<FileSpec>) -> Result<PutReport> {
        // The catalogue keeps these. If they were sent, we might become the author of what another account has written.
        let files: Vec<_> = files.into_iter().map(|file| FileSpec { posix: None, link_group: 0, ..file }).collect();
        let names: Vec<_> = files.iter().map(|file| file.name.clone()).collect();
        let committed = self.commit(files, Vec::new(), Vec::new()).await?;
        let mut report = PutReport { rule_id: committed.rule_id, ..PutReport::default() };
        for problem in committed.refused {
            if let Some(name) = names.get(problem.index as usize) {
                report.skip(name.to_vec(), problem.into());
            }
        }
        Ok(report)
    }

    /// Gives up uploads. That only frees their room sooner, so a failure does not matter.
    pub async fn abandon(&self, tickets: Vec<Bytes>) {
        if !tickets.is_empty() {
            let request = CommitUploadRequest { abandoned: tickets, ..CommitUploadRequest::default() };
            let _ = self.client.commit_upload(request).await;
        }
    }
}

//! Gets names into a directory: goes through their members, makes the directories, and starts the batches.

use std::{collections::HashMap, path::Path};

use bytes::Bytes;
use drover_net::blocking;
use drover_proto::{Fault, Result, v1::*};
use drover_tree::{Attributes, Choice, Fidelity, Place, Restoration};

use super::{
    deletion::{Deletion, Extra, remove_all},
    directories::{Directories, Directory},
    job::{Batches, Job},
    links::Links,
    output::{Context, Found},
    part::{Member, Part, Placing},
    paths::PathSet,
    target::Target,
};
use crate::{
    client::Client,
    options::{GetOptions, GetReport},
    skipped::Skipped,
};

/// One get into a directory.
pub struct TreeGet<'a> {
    client: &'a Client,
    context: Context,
    choice: Choice,
    restoration: Restoration,
    directories: Directories,
    links: Links,
    taken_paths: PathSet,
    /// With several names: each directory at the top of the destination, and the name that it stands for.
    tops: HashMap<Vec<u8>, Bytes>,
    /// What is deleted once all else has succeeded.
    extras: Vec<Extra>,
    pub report: GetReport,
}

async fn fidelity(client: &Client, options: &GetOptions) -> Result<Fidelity> {
    let mut trusted = options.trust.clone();
    if options.archive {
        trusted.extend(client.who_am_i(WhoAmIRequest::default()).await?.account.map(|account| account.name));
    }
    Ok(Fidelity { archive: options.archive, numeric_ids: options.numeric_ids, trusted })
}

impl<'a> TreeGet<'a> {
    /// Makes the directory if it is missing.
    pub async fn begin(client: &'a Client, directory: &Path, options: &GetOptions) -> Result<Self> {
        let choice = Choice::new(&options.choice)?;
        Ok(Self {
            client,
            restoration: Restoration::new(fidelity(client, options).await?),
            context: Context::open(directory, options).await?,
            report: GetReport { warnings: choice.excludes.warnings().into(), ..GetReport::default() },
            choice,
            directories: Directories::default(),
            links: Links::default(),
            taken_paths: PathSet::default(),
            tops: HashMap::new(),
            extras: Vec::new(),
        })
    }

    /// With `delete`, all parts must come in one call.
    pub async fn get_parts(&mut self, parts: &[Part]) -> Result<()> {
        if self.context.options.delete {
            let deletion = Deletion::plan(self.client, &self.context, parts, &self.choice, &mut self.report).await?;
            self.context.cleared_paths = deletion.cleared_paths();
            self.report.add(remove_all(&self.context, deletion.in_the_way).await);
            self.extras = deletion.others;
        }
        for part in parts {
            self.get_part(part).await?;
        }
        Ok(())
    }

    async fn get_part(&mut self, part: &Part) -> Result<()> {
        let subject = &part.subject;
        if let Some(why) = subject.why_incomplete() {
            self.report.skip(&subject.name, why);
        }
        let progress = self.context.options.progress.clone();
        let takes_all = self.context.options.choice.rules.is_empty() && !self.choice.one_file_system;
        let known_total = if takes_all { subject.description.bytes } else { 0 };
        progress.add_total(known_total);

        let job = Job::new(self.client, &self.context, subject.view());
        let mut batches = Batches::new(job.clone());
        let choice = self.choice.clone();
        let mut members = part.members(self.client, &choice);
        while let Some(member) = members.next().await? {
            if known_total == 0 {
                progress.add_total(member.spec.size);
            }
            if let Some(target) = self.take(part, member).await
                && let Some(batch) = batches.add(target)
            {
                self.directories.make_new(&self.context).await;
                batches.start(batch, &mut self.report).await?;
            }
        }
        if !members.has_any && matches!(part.placing, Placing::Matches(_)) {
            self.report.skip(&subject.name, Fault::not_found("no name matches it"));
        }
        self.directories.make_new(&self.context).await;
        batches.finish(&mut self.report).await?;
        self.links.finish(&job, &self.context, &mut self.report).await
    }

    /// Returns the member if it is a file that can be got now.
    async fn take(&mut self, part: &Part, member: Member) -> Option<Target> {
        let top = part.top_of(&member);
        if let Some(top) = top.filter(|top| !top.is_empty())
            && !self.claim_top(top, &member)
        {
            return None;
        }
        let place = Place { path: &member.path, top, is_stranger: member.is_stranger };
        let attributes = self.restoration.attributes_for(&member.spec, place)?;
        if member.name.is_directory() {
            // Of two members with one path, the first gives the directory its attributes.
            if self.taken_paths.insert(&member.path) {
                self.add_directory(member, attributes).await;
            }
            return None;
        }
        let Member { name, spec, path, .. } = member;
        if !self.taken_paths.insert(&path) {
            self.report.skip(&name, Fault::exists("another member has the same path; get this one by itself"));
            return None;
        }
        self.links.add(Target::new(name, path, &spec, attributes), &spec)
    }

    /// Two directories with the same last part are not merged, since one's mode would then stand for the other's.
    /// Returns whether `top` is that of the member's own name.
    fn claim_top(&mut self, top: &[u8], member: &Member) -> bool {
        let name = &member.top_name;
        if *self.tops.entry(top.into()).or_insert_with(|| name.clone()) == *name {
            return true;
        }
        if self.report.skipped.last().is_none_or(|last| last.name != **name) {
            let why = Fault::exists("another name has the same last part; get this one by itself");
            self.report.skipped.push(Skipped { name: name.to_vec(), why });
        }
        false
    }

    async fn add_directory(&mut self, Member { name, spec, path, .. }: Member, attributes: Attributes) {
        let is_callers_own = path.is_empty() && self.context.found != Found::Missing;
        let mut directory = Directory { name, path, attributes, keeps_its_mode: is_callers_own };
        if is_callers_own && self.context.options.archive {
            directory.keeps_its_mode = false;
            // Whoever gets such a directory also gets the say over the files that are in it already.
            if self.context.found == Found::WithEntries
                && let Some(doubt) = self.restoration.doubt_about_author(&spec)
            {
                directory.keeps_its_mode = true;
                let mut context = self.context.clone();
                let wanted = directory.clone();
                if blocking(move || wanted.change_from(context.present(b"").as_ref())).await.is_some() {
                    self.restoration.distrust.insert(doubt);
                    self.report.left_out.owners += 1;
                }
            }
        }
        self.directories.add(directory);
    }

    pub async fn finish(self) -> Result<GetReport> {
        let Self { mut context, restoration, directories, extras, mut report, .. } = self;
        let should_sync = context.options.sync && !context.options.dry_run;
        // Deleting comes last, so that a file which was renamed is never missing under both names.
        if !extras.is_empty() && !report.skipped.is_empty() {
            report
                .warnings
                .push("nothing more was deleted, because a file that was skipped may be its new name".into());
        } else if !extras.is_empty() {
            if should_sync {
                sync(context.clone()).await?;
            }
            report.add(remove_all(&context, extras).await);
        }
        report.left_out += restoration.left_out;
        report.distrust = restoration.distrust.into_iter().collect();
        let finish = move || {
            directories.finish(&mut context, &mut report);
            report.left_out += context.destination().map(|destination| destination.left_out()).unwrap_or_default();
            report.skipped.sort_by(|a, b| a.name.cmp(&b.name));
            (context, report)
        };
        let (context, report) = blocking(finish).await;
        if should_sync {
            sync(context).await?;
        }
        Ok(report)
    }
}

async fn sync(mut context: Context) -> Result<()> {
    blocking(move || context.destination().map_or(Ok(()), |destination| destination.sync())).await
}

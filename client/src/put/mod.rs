//! Puts a file or a tree. [`diff`] finds what has changed, [`batch`] sees some files through to their commit, and
//! [`stream`] speaks to an agent.

mod batch;
mod diff;
mod stream;

use std::{
    ffi::OsStr,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use batch::{Job, Wanted};
use drover_net::blocking;
use drover_proto::{Context, Digest, Fault, Name, Result, limits::BATCH_ITEMS, text::Escaped, v1::*};
use drover_tree::{Excludes, kind_of, stamp_of};
use futures::TryStreamExt;
use tonic::Code;

use crate::{Batcher, Client, InFlight, Progress, Skipped};

#[derive(Clone, Default)]
#[non_exhaustive]
pub struct PutOptions {
    /// The location to land on.
    pub to: Option<String>,
    /// A rule for the name, unless it has an equal one. Its own `name` is ignored.
    pub rule: Option<RuleSpec>,
    /// Remove the dataset's files that the tree no longer has.
    pub delete: bool,
    /// Read every file, also those that look unchanged.
    pub rehash: bool,
    /// Patterns of paths to leave out. What they match is not deleted either.
    pub exclude: Vec<String>,
    /// Count what would be done, and do none of it.
    pub dry_run: bool,
    pub progress: Progress,
}

#[derive(Debug, Default)]
#[non_exhaustive]
pub struct PutReport {
    /// The name that it has. A file put to `scope:dir/` gets its own name after that.
    pub name: Name,
    /// The files and symlinks that the source has, and their size.
    pub files: u64,
    pub bytes: u64,
    /// Those that got a new version.
    pub changed: u64,
    /// What crossed the network. Content that the location had already did not.
    pub bytes_sent: u64,
    pub deleted: u64,
    pub skipped: Vec<Skipped>,
    pub rule_id: Option<String>,
    pub warnings: Vec<String>,
}

impl PutReport {
    fn add(&mut self, batch: Self) {
        self.changed += batch.changed;
        self.bytes_sent += batch.bytes_sent;
        self.skipped.extend(batch.skipped);
        self.rule_id = self.rule_id.take().or(batch.rule_id);
    }
}

impl Client {
    /// Stores the file or directory at `path` under `name`. When it returns, every file that is not in the report's
    /// `skipped` is durable in one place, and its rules are at work. Repeating it sends only what has changed.
    pub async fn put(&self, path: &Path, name: &Name, options: &PutOptions) -> Result<PutReport> {
        let given = path.to_owned();
        let look = blocking(move || given.canonicalize().and_then(|real| Ok((real.metadata()?, real))));
        let (meta, real) = look.await.about(Escaped::path(path))?;
        match kind_of(&meta) {
            Some(FileKind::Directory) => self.put_tree(real, &Name::parse_trimmed(name.as_bytes())?, options).await,
            Some(_) if name.is_directory() => {
                let inside = Name::parse(&[name.as_bytes(), path.file_name().unwrap_or_default().as_bytes()].concat())?;
                self.put_file(real, &meta, &inside, options).await
            }
            Some(_) => self.put_file(real, &meta, name, options).await,
            None => Err(Fault::invalid(format!(
                "{} is a socket, pipe or device; pipe it to `drover put -`",
                Escaped::path(path)
            ))),
        }
    }

    async fn begin(&self, name: &Name, tree: bool, report: &mut PutReport, options: &PutOptions) -> Result<Arc<Job>> {
        let (to, rule) = (options.to.clone().unwrap_or_default(), options.rule.clone());
        let request = BeginPutRequest {
            name: name.to_wire(),
            tree,
            rule: rule.clone(),
            total_bytes: report.bytes,
            to: to.clone(),
            dry_run: options.dry_run,
        };
        let begun = self.begin_put(request).await?;
        report.name = name.clone();
        let algorithm = begun.algorithm().into();
        (report.rule_id, report.warnings) = (Some(begun.rule_id).filter(|id| !id.is_empty()), begun.warnings);
        Ok(Arc::new(Job {
            client: self.clone(),
            algorithm,
            to,
            rule: rule.filter(|_| !tree),
            dry_run: options.dry_run,
            progress: options.progress.clone(),
        }))
    }

    async fn put_file(
        &self,
        path: PathBuf,
        meta: &std::fs::Metadata,
        name: &Name,
        options: &PutOptions,
    ) -> Result<PutReport> {
        let mut report = PutReport { files: 1, bytes: meta.len(), ..PutReport::default() };
        let job = self.begin(name, false, &mut report, options).await?;
        let old = match self.specs(name.to_wire()).try_next().await {
            Err(fault) if fault.code == Code::NotFound => None,
            other => other?,
        };
        options.progress.expect(meta.len());
        let digest = old.as_ref().and_then(|old| Digest::parse(&old.digest).ok());
        report.add(match old.filter(|old| old.stamp == stamp_of(meta) && !options.rehash) {
            // Only its rule may be new.
            Some(unchanged) if !options.dry_run => {
                job.commit(vec![(unchanged, false)], Vec::new(), Vec::new()).await?.0
            }
            Some(_) => PutReport::default(),
            None => job.put(vec![Wanted { name: name.clone(), path, kind: FileKind::Regular, old: digest }]).await?,
        });
        // A file that was changing is worth another try, and any other failure of the only file is the put's.
        match report.skipped.pop_if(|skipped| skipped.why.code != Code::Aborted) {
            Some(skipped) => Err(skipped.why.about(name)),
            None => Ok(report),
        }
    }

    async fn put_tree(&self, root: PathBuf, name: &Name, options: &PutOptions) -> Result<PutReport> {
        let (excludes, prefix) = (Excludes::new(&options.exclude)?, name.prefix());
        let listing = self.specs(name.to_wire());
        let (scanned, left_out) = (root.clone(), excludes.clone());
        let scan = blocking(move || drover_tree::scan(&scanned, &left_out)).await?;
        let mut report = PutReport::default();
        for entry in scan.entries.iter().filter(|entry| entry.kind != FileKind::Directory) {
            report.files += 1;
            report.bytes += entry.size;
        }
        report.skipped.extend(
            scan.skipped.iter().map(|(path, why)| Skipped { name: [&prefix[..], path].concat(), why: why.clone() }),
        );
        let diff = diff::compare(&scan, &prefix, listing, &excludes, options).await?;
        if scan.entries.len() == 1 && !diff.gone.is_empty() {
            return Err(Fault::refused(format!(
                "{} is empty, as a disk is when it is not mounted, so nothing is deleted; `drover rm -r {name}` removes it all",
                Escaped::path(&root)
            )));
        }
        let job = self.begin(name, true, &mut report, options).await?;
        options.progress.expect(diff.changed.iter().map(|(at, _)| scan.entries[*at as usize].size).sum());

        report.deleted = self.delete(&diff.in_the_way, options).await?;
        let (mut batcher, mut running) = (Batcher::new(), InFlight::new());
        let mut changed = diff.changed.into_iter().peekable();
        while let Some((at, old)) = changed.next() {
            let entry = &scan.entries[at as usize];
            let full_name = [&prefix[..], &entry.path].concat();
            // With a final slash, a path would follow a symlink that has taken a directory's place.
            let path = root.join(OsStr::from_bytes(entry.path.strip_suffix(b"/").unwrap_or(&entry.path)));
            let ready = match Name::parse(&full_name) {
                Ok(name) => batcher.push(Wanted { name, path, kind: entry.kind, old: old.map(|old| *old) }, entry.size),
                Err(why) => {
                    report.skipped.push(Skipped { name: full_name, why });
                    None
                }
            };
            for batch in ready.into_iter().chain(changed.peek().is_none().then(|| batcher.rest()).flatten()) {
                running.start(job.clone().put(batch)).await?.into_iter().for_each(|done| report.add(done));
            }
        }
        while let Some(done) = running.next().await? {
            report.add(done);
        }
        // Last, so that a file which was renamed is never without a name.
        let sockets = scan.skipped.iter().filter(|(_, why)| why.code == Code::InvalidArgument).count();
        if report.skipped.len() == sockets {
            report.deleted += self.delete(&diff.gone, options).await?;
        } else if !diff.gone.is_empty() {
            report
                .warnings
                .push("what is gone was not deleted, because a file that was skipped may be its new name".into());
        }
        report.skipped.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(report)
    }

    async fn delete(&self, names: &[bytes::Bytes], options: &PutOptions) -> Result<u64> {
        let mut deleted = 0;
        for names in names.chunks(BATCH_ITEMS) {
            let request =
                RemoveRequest { names: names.into(), recursive: false, dry_run: options.dry_run, missing_ok: true };
            deleted += self.remove(request).await?.files;
        }
        Ok(deleted)
    }
}

//! Puts a file or a tree. [`diff`] finds what has changed, [`batch`] sees some files through to their commit,
//! [`stream`] speaks to an agent, and [`landing`] waits for room.

mod batch;
mod diff;
mod landing;
mod stream;

use std::{
    ffi::OsStr,
    fs::File,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use batch::{Job, Origin, Wanted};
use diff::{Changed, Diff};
use drover_net::blocking;
use drover_proto::{Context, Digest, Fault, Name, Result, limits::BATCH_ITEMS, v1::*};
use drover_text::Escaped;
use drover_tree::{Excludes, Scan, disk_is_away, kind_of, looks_absent, stamp_of};
use futures::TryStreamExt;
use tonic::Code;

use crate::{Batcher, Client, InFlight, Progress, Skipped};

const FORCE: &str = "--force";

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
    /// Take the tree as it is, although it has lost all its files or a disk that was mounted in it.
    pub force: bool,
    /// When a transient location is full, wait for it to drain, unless nothing has moved for this long.
    pub wait_for_landing: Option<Duration>,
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
                self.put_file(Origin::Path(real), &meta, &inside, options).await
            }
            Some(_) => self.put_file(Origin::Path(real), &meta, name, options).await,
            None => Err(Fault::invalid(format!(
                "{} is a socket, pipe or device; pipe it to `drover put -`",
                Escaped::path(path)
            ))),
        }
    }

    /// Stores the content of an open regular file, which need not have a path, as [`Client::put`] does.
    pub async fn put_open_file(&self, file: File, name: &Name, options: &PutOptions) -> Result<PutReport> {
        let meta = file.metadata()?;
        self.put_file(Origin::Open(Arc::new(file)), &meta, name, options).await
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
        report.rule_id = Some(begun.rule_id).filter(|id| !id.is_empty());
        report.warnings.extend(begun.warnings);
        Ok(Arc::new(Job {
            client: self.clone(),
            name: name.clone(),
            algorithm,
            to,
            rule: rule.filter(|_| !tree),
            dry_run: options.dry_run,
            wait_for_landing: options.wait_for_landing,
            progress: options.progress.clone(),
        }))
    }

    async fn put_file(
        &self,
        origin: Origin,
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
        let wanted = Wanted { name: name.clone(), origin, kind: FileKind::Regular, old: digest, mounted_in: 0 };
        report.add(match old.filter(|old| old.stamp == stamp_of(meta) && !options.rehash) {
            Some(_) if options.dry_run => PutReport::default(),
            // Only its rule may be new, unless its copies have gone out of reach just now.
            Some(unchanged) => match job.commit(vec![(unchanged, false)], Vec::new(), Vec::new()).await?.0 {
                done if done.skipped.iter().all(|skipped| skipped.why.code != Code::Aborted) => done,
                _ => job.put(vec![wanted]).await?,
            },
            None => job.put(vec![wanted]).await?,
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
        report.warnings.extend_from_slice(excludes.warnings());
        let mark = diff::TreeMark::of(&root);
        let diff = diff::compare(&scan, mark, &prefix, listing, &excludes, options).await?;
        guard_against_absence(&root, &scan, &diff, options, &mut report)?;
        for path in &diff.absent {
            report.skipped.push(Skipped { name: [&prefix[..], path].concat(), why: disk_is_away(FORCE) });
        }

        let job = self.begin(name, true, &mut report, options).await?;
        options.progress.expect(diff.changed.iter().map(|changed| scan.entries[changed.at as usize].size).sum());

        report.deleted = self.delete(&diff.in_the_way, options).await?;
        for specs in diff.former_mount_points.chunks(BATCH_ITEMS) {
            let specs = specs.iter().map(|spec| (spec.clone(), false)).collect();
            report.add(job.commit(specs, Vec::new(), Vec::new()).await?.0);
        }

        let (mut batcher, mut running) = (Batcher::new(), InFlight::new());
        let mut changed = diff.changed.into_iter().peekable();
        while let Some(Changed { at, old }) = changed.next() {
            let entry = &scan.entries[at as usize];
            let full_name = [&prefix[..], &entry.path].concat();
            // With a final slash, a path would follow a symlink that has taken a directory's place.
            let path = root.join(OsStr::from_bytes(entry.path.strip_suffix(b"/").unwrap_or(&entry.path)));
            let ready = match Name::parse(&full_name) {
                Ok(name) => {
                    let wanted = Wanted {
                        name,
                        origin: Origin::Path(path),
                        kind: entry.kind,
                        old: old.map(|old| *old),
                        mounted_in: mark.on(entry),
                    };
                    batcher.push(wanted, entry.size)
                }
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
        if report.skipped.len() == sockets + diff.absent.len() {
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

/// Refuses a tree that looks like the mount point of a disk that is away.
fn guard_against_absence(
    root: &Path,
    scan: &Scan,
    diff: &Diff,
    options: &PutOptions,
    report: &mut PutReport,
) -> Result<()> {
    let has_lost_all = !options.force && diff.lost > scan.substance();
    if has_lost_all && options.delete {
        return Err(looks_absent(root, "is empty of the files that it had", FORCE));
    }
    if diff.absent.iter().any(Vec::is_empty) {
        return Err(looks_absent(root, "is not a mount point, and was one at the last put", FORCE));
    }
    if has_lost_all {
        report
            .warnings
            .push(format!("{} is empty of the files that it had; is its disk mounted?", Escaped::path(root)));
    }
    Ok(())
}

//! Puts a directory: scans it, compares it with its dataset, stores what has changed, and deletes what is gone.

use std::{
    collections::HashMap,
    ffi::OsStr,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use bytes::Bytes;
use drover_net::blocking;
use drover_proto::{Code, Fault, Name, Result, limits::BATCH_ITEMS, v1::*};
use drover_text::Escaped;
use drover_tree::{Choice, Entry, Scan, disk_is_away, looks_absent};

use super::{
    batch,
    diff::{self, Changed, Diff, TreeMark},
    job::{Job, Shape},
    links::{Sharers, StoredLink},
    local::{LocalFile, Origin},
    options::{PutOptions, PutReport},
};
use crate::{
    batches::{Batcher, InFlight},
    changes::{Change, ChangeKind},
    client::Client,
};

/// The flag that error messages suggest.
const FORCE: &str = "--force";

/// A directory that has been scanned.
struct Tree {
    root: PathBuf,
    /// What the names of its files begin with.
    prefix: Vec<u8>,
    scan: Scan,
    mark: TreeMark,
    /// For each group of hard links, the position in the scan of its first name.
    first_links: HashMap<u64, usize>,
}

pub async fn put(client: &Client, root: PathBuf, name: &Name, options: &PutOptions) -> Result<PutReport> {
    let rules = options.exclude.iter().map(|pattern| Bytes::from(pattern.clone())).chain(options.choice.rules.clone());
    let choice = Choice::new(&FileChoice { rules: rules.collect(), ..options.choice })?;
    // The first page is fetched during the scan.
    let listing = client.specs(name.to_wire());
    let tree = Tree::scan(root, name, choice.clone().with_special_files(options.archive)).await?;
    let mut report = tree.first_report();
    report.warnings.extend_from_slice(choice.excludes.warnings());
    let mut diff = diff::compare(&tree.scan, tree.mark, &tree.prefix, listing, options).await?;
    guard_against_absence(&tree.root, &tree.scan, &diff, options, &mut report)?;
    for path in &diff.absent {
        report.skip(tree.full_name(path), disk_is_away(FORCE));
    }
    for path in &diff.blocked {
        let why =
            "the dataset has a directory in its place, with files that are excluded; --delete-excluded removes them";
        report.skip(tree.full_name(path), Fault::exists(why));
    }
    if let Err(why) = choice.check_may_delete(diff.deletions()) {
        report.skip(name.as_bytes(), why);
        diff.gone.clear();
        diff.in_the_way.clear();
    }

    let job = Job::begin(client, name, Shape::Tree, options, &mut report).await?;
    diff.changed.retain(|changed| job.keeps_posix || !changed.only_posix_differs);
    options.progress.add_total(diff.changed.iter().map(|changed| changed.entry(&tree.scan).size).sum());
    report.deleted = delete(&job, &diff.in_the_way).await?;
    for specs in diff.former_mount_points.chunks(BATCH_ITEMS) {
        report.add(job.commit_without_upload(specs.to_vec()).await?);
    }
    tree.store(&job, diff.changed, &mut report).await?;

    // Deleting comes last, so that a file which was renamed is never without a name. Sockets, pipes, devices and absent
    // disks are skipped at every run, and none of them can be such a new name.
    let special_files = tree.scan.skipped.iter().filter(|(_, why)| why.code == Code::InvalidArgument).count();
    if report.skipped.len() == special_files + diff.absent.len() {
        report.deleted += delete(&job, &diff.gone).await?;
    } else if !diff.gone.is_empty() {
        let warning = "what is gone was not deleted, because a file that was skipped may be its new name";
        report.warnings.push(warning.into());
    }
    Ok(report.finish())
}

impl Tree {
    async fn scan(root: PathBuf, name: &Name, choice: Choice) -> Result<Self> {
        let prefix = name.prefix();
        blocking(move || {
            let scan = drover_tree::scan(&root, &choice)?;
            // In reverse, so that the first name is the one that stays.
            let linked = scan.entries.iter().enumerate().rev().filter(|(_, entry)| entry.link_group != 0);
            let first_links = linked.map(|(position, entry)| (entry.link_group, position)).collect();
            Ok(Self { mark: TreeMark::of(&root), root, prefix, scan, first_links })
        })
        .await
    }

    fn full_name(&self, path: &[u8]) -> Vec<u8> {
        [&self.prefix, path].concat()
    }

    /// A report of what the scan found and skipped.
    fn first_report(&self) -> PutReport {
        let mut report = PutReport::default();
        for entry in self.scan.entries.iter().filter(|entry| entry.kind != FileKind::Directory) {
            report.files += 1;
            report.bytes += entry.size;
        }
        for (path, why) in &self.scan.skipped {
            report.skip(self.full_name(path), why.clone());
        }
        report
    }

    async fn store(&self, job: &Arc<Job>, changes: Vec<Changed>, report: &mut PutReport) -> Result<()> {
        let link_group_of = |changed: &Changed| if job.keeps_posix { changed.entry(&self.scan).link_group } else { 0 };
        for round in job.awaited_links.plan(changes, link_group_of) {
            self.store_in_batches(job, round, report).await?;
        }
        Ok(())
    }

    /// Another hard link of an entry that the catalogue should have by now: one that this put has stored, or else the
    /// file's first name, which may be unchanged.
    fn stored_link(&self, job: &Job, entry: &Entry, sharers: Sharers) -> Option<Arc<StoredLink>> {
        if let Some(link) = job.awaited_links.stored(sharers, entry) {
            return Some(link);
        }
        let first = &self.scan.entries[*self.first_links.get(&entry.link_group)?];
        let name = Name::parse(&self.full_name(&first.path)).ok()?;
        (sharers.are_the_first() && first.path != entry.path).then(|| Arc::new(StoredLink { name, content: None }))
    }

    fn local_file(&self, job: &Job, changed: Changed, sharers: Option<Sharers>) -> Result<LocalFile> {
        let entry = changed.entry(&self.scan);
        // With a final slash, a path would follow a symlink that has taken a directory's place.
        let path = entry.path.strip_suffix(b"/").unwrap_or(&entry.path);
        let stored_mark = changed.current.as_ref().map_or(0, |current| current.mounted_in);
        Ok(LocalFile {
            name: Name::parse(&self.full_name(&entry.path))?,
            origin: Origin::Path(self.root.join(OsStr::from_bytes(path))),
            kind: entry.kind,
            current: changed.current,
            care: job.first_care,
            mounted_in: self.mark.on(&self.scan, entry, stored_mark),
            link_group: if sharers.is_some() { diff::link_group(&self.prefix, entry) } else { 0 },
            sharers,
            shares_with: sharers.and_then(|sharers| self.stored_link(job, entry, sharers)),
        })
    }

    async fn store_in_batches(
        &self,
        job: &Arc<Job>,
        changes: Vec<(Changed, Option<Sharers>)>,
        report: &mut PutReport,
    ) -> Result<()> {
        let mut batcher = Batcher::new();
        let mut running = InFlight::new();
        for (changed, sharers) in changes {
            let entry = changed.entry(&self.scan);
            let file = match self.local_file(job, changed, sharers) {
                Ok(file) => file,
                Err(why) => {
                    report.skip(self.full_name(&entry.path), why);
                    continue;
                }
            };
            let is_read = file.shares_with.as_ref().is_some_and(|link| link.content.is_some());
            if let Some(files) = batcher.push(file, if is_read { 0 } else { entry.size })
                && let Some(finished) = running.start(batch::put(job.clone(), files)).await?
            {
                report.add(finished);
            }
        }
        if let Some(files) = batcher.flush()
            && let Some(finished) = running.start(batch::put(job.clone(), files)).await?
        {
            report.add(finished);
        }
        while let Some(finished) = running.next().await? {
            report.add(finished);
        }
        Ok(())
    }
}

/// Returns the number of files that were deleted.
async fn delete(job: &Job, names: &[Bytes]) -> Result<u64> {
    let mut deleted = 0;
    for names in names.chunks(BATCH_ITEMS) {
        let request =
            RemoveRequest { names: names.into(), dry_run: job.dry_run, missing_ok: true, ..RemoveRequest::default() };
        deleted += job.client.remove(request).await?.files;
        for name in names {
            job.changes.note(|| Some(Change::new(name, ChangeKind::Removed)));
        }
    }
    Ok(deleted)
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

//! Puts a directory: scans it, compares it with its dataset, stores what has changed, and deletes what is gone.

use std::{
    ffi::OsStr,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use bytes::Bytes;
use drover_net::blocking;
use drover_proto::{Code, Name, Result, limits::BATCH_ITEMS, v1::*};
use drover_text::Escaped;
use drover_tree::{Excludes, Scan, disk_is_away, looks_absent};

use super::{
    batch,
    diff::{self, Changed, Diff, TreeMark},
    job::{Job, Shape},
    local::{LocalFile, Origin},
    options::{PutOptions, PutReport},
};
use crate::{
    batches::{Batcher, InFlight},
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
}

pub async fn put(client: &Client, root: PathBuf, name: &Name, options: &PutOptions) -> Result<PutReport> {
    let excludes = Excludes::new(&options.exclude)?;
    // The first page is fetched during the scan.
    let listing = client.specs(name.to_wire());
    let tree = Tree::scan(root, name, excludes.clone()).await?;
    let mut report = tree.first_report();
    report.warnings.extend_from_slice(excludes.warnings());
    let diff = diff::compare(&tree.scan, tree.mark, &tree.prefix, listing, &excludes, options).await?;
    guard_against_absence(&tree.root, &tree.scan, &diff, options, &mut report)?;
    for path in &diff.absent {
        report.skip(tree.full_name(path), disk_is_away(FORCE));
    }

    let job = Job::begin(client, name, Shape::Tree, options, &mut report).await?;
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
    report.skipped.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(report)
}

impl Tree {
    async fn scan(root: PathBuf, name: &Name, excludes: Excludes) -> Result<Self> {
        let prefix = name.prefix();
        blocking(move || {
            let scan = drover_tree::scan(&root, &excludes)?;
            Ok(Self { mark: TreeMark::of(&root), root, prefix, scan })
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
        let mut batcher = Batcher::new();
        let mut running = InFlight::new();
        for changed in changes {
            let entry = changed.entry(&self.scan);
            let full_name = self.full_name(&entry.path);
            let name = match Name::parse(&full_name) {
                Ok(name) => name,
                Err(why) => {
                    report.skip(full_name, why);
                    continue;
                }
            };
            // With a final slash, a path would follow a symlink that has taken a directory's place.
            let path = entry.path.strip_suffix(b"/").unwrap_or(&entry.path);
            let file = LocalFile {
                name,
                origin: Origin::Path(self.root.join(OsStr::from_bytes(path))),
                kind: entry.kind,
                current: changed.current.map(|current| *current),
                care: job.first_care,
                mounted_in: self.mark.on(entry),
            };
            if let Some(files) = batcher.push(file, entry.size)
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

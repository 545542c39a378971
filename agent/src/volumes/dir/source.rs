//! Decides whether a directory may be snapshotted, and records the snapshot. It blocks.

use std::{fs, os::unix::fs::MetadataExt, path::Path};

use drover_layout::volume::is_snapshot_of;
use drover_proto::{
    Code, Context, Fault, Result,
    units::Time,
    v1::{FileKind, SnapshotOrder, SnapshotResult, Version},
};
use drover_text::Escaped;
use drover_tree::{Choice, Scan, Substance, disk_is_away, looks_absent};

use super::{
    chunks::Chunks,
    drift,
    ledger::{History, Ledger},
    manifest::{Reader, Recording, Root},
    take::{Basis, Taken, take},
    version_of,
};
use crate::meter::Progress;

const FORCE: &str = "`drover mirror run --force`";

/// Tells a directory from another that has taken its path, and from the mount point under it.
fn lineage(root: &Path) -> Option<u64> {
    let meta = fs::metadata(root).ok().filter(fs::Metadata::is_dir)?;
    let born = meta.created().ok().and_then(|born| born.duration_since(std::time::UNIX_EPOCH).ok()).unwrap_or_default();
    Some((meta.ino().rotate_left(32) ^ born.as_nanos() as u64).max(1))
}

/// A snapshot that was taken here. The default is an empty one, for when there is none.
#[derive(Default)]
struct Earlier {
    root: Root,
    lineage: u64,
}

/// The newest snapshot that was taken here and whose lineage is `wanted`. One of another job counts only if both jobs
/// take the same files.
fn newest(ledger: &Ledger, history: &History, order: &SnapshotOrder, wanted: impl Fn(u64) -> bool) -> Result<Earlier> {
    let is_comparable = |version: &Version| {
        is_snapshot_of(&order.mirror, &version.name) || (order.options.is_none() && !version.has_options)
    };
    let mut taken = history.entries.iter().filter(|entry| !entry.version.bookmark && entry.lineage != 0);
    match taken.rfind(|entry| wanted(entry.lineage) && is_comparable(&entry.version)) {
        Some(entry) => Ok(Earlier { root: ledger.root(entry.version.guid)?, lineage: entry.lineage }),
        None => Ok(Earlier::default()),
    }
}

/// What makes the whole directory look like the mount point of a disk that is away, if anything does.
fn sign_of_absence(scan: &Scan, chunks: &Chunks, last: &Root) -> Option<&'static str> {
    if last.mount_points.iter().any(|path| path.is_empty() && scan.absent_disk(path).is_some()) {
        return Some("is not a mount point, and was one at the last snapshot");
    }
    let left = scan.substance();
    if left == Substance::Data {
        return None;
    }
    let mut nodes = Reader::new(chunks, last.pages.clone());
    loop {
        let node = match nodes.next_node() {
            Ok(node) => node?,
            Err(_) => return Some("has next to no files, and what it had cannot be told"),
        };
        let is_gone = !scan.has(&node.path) && !scan.spares(&node.path);
        if is_gone && Substance::of(&node.path, node.kind(), node.size()) > left {
            return Some("is empty of the files that it had");
        }
    }
}

/// Refuses a snapshot for which the targets would delete more files than the job allows.
fn check_deletions(scan: &Scan, choice: &Choice, chunks: &Chunks, last: &Root) -> Result<()> {
    let mut nodes = Reader::new(chunks, last.pages.clone());
    let mut gone = 0;
    while let Some(node) = nodes.next_node().about("it cannot be told how many files would be deleted")? {
        gone +=
            u64::from(node.kind() != FileKind::Directory && !scan.has(&node.path) && !scan.spares_in_place(&node.path));
    }
    choice.check_may_delete(gone)
}

/// Has the files of disks that are away kept as they were. Returns the mount points to remember.
fn keep_absent_disks(scan: &mut Scan, former: &[Vec<u8>]) -> Vec<Vec<u8>> {
    for path in former.iter().filter(|path| !path.is_empty()) {
        if let Some(top) = scan.absent_disk(path) {
            scan.leave_out(top, disk_is_away(FORCE));
        }
    }
    let entered = scan.entries.iter().filter(|entry| entry.is_mount_point && !scan.passes_over(&entry.path));
    let unseen = former.iter().filter(|path| scan.is_unknown(path) || scan.passes_over(path));
    let mut all: Vec<_> = entered.map(|entry| entry.path.to_vec()).chain(unseen.cloned()).collect();
    all.sort();
    all.dedup();
    all
}

/// A directory that Drover keeps out of every snapshot is named if it has anything in it.
fn name_reserved_directories(root: &Path, scan: &mut Scan) -> Result<()> {
    let reserved = drift::reserved_paths()?;
    for child in fs::read_dir(root)?.flatten() {
        let name = child.file_name().into_encoded_bytes();
        let is_reserved =
            child.file_type().is_ok_and(|kind| kind.is_dir()) && reserved.covers(&[&name[..], b"/"].concat());
        if is_reserved && child.path().read_dir().is_ok_and(|mut inside| inside.next().is_some()) {
            scan.leave_out(
                name,
                Fault::invalid("a directory of this name is never mirrored; move its files elsewhere"),
            );
        }
    }
    Ok(())
}

/// Takes the snapshot, unless there is one of its name. A repeat gives the same result.
pub fn snapshot(
    root: &Path,
    ledger: &Ledger,
    chunks: &Chunks,
    order: &SnapshotOrder,
    progress: &Progress,
) -> Result<SnapshotResult> {
    let history = ledger.history()?;
    if let Some(entry) =
        history.entries.iter().find(|entry| !entry.version.bookmark && entry.version.name == order.name)
    {
        let guid = entry.version.guid;
        return Ok(SnapshotResult { guid, ..ledger.root(guid)?.result.unwrap_or_default() });
    }
    let missing = || Fault::not_found(format!("{} is not a directory; is its disk mounted?", Escaped::path(root)));
    let own_lineage = lineage(root).ok_or_else(missing)?;
    let created_ms = Time::now().0;
    let options = order.options.clone().unwrap_or_default();
    let choice = Choice::after(&drift::RESERVED, &options.choice.clone().unwrap_or_default())?;
    let mut scan = drover_tree::scan(root, &choice.clone().with_special_files(options.archive))?;

    let mut previous = newest(ledger, &history, order, |lineage| lineage == own_lineage)?.root;
    let last = newest(ledger, &history, order, |_| true)?;
    let mount_points = keep_absent_disks(&mut scan, if order.force { &[] } else { &previous.mount_points });
    let absence = sign_of_absence(&scan, chunks, &last.root);
    if let Some(sign) = absence {
        if !order.force {
            return Err(looks_absent(root, sign, FORCE));
        }
        previous = last.root;
    }
    name_reserved_directories(root, &mut scan)?;
    if choice.limits_deletions() && !order.force {
        let refuse = |why| Fault::refused(format!("{why}. No snapshot is taken. If this is intended, use {FORCE}"));
        check_deletions(&scan, &choice, chunks, &previous).map_err(refuse)?;
    }

    let absent_disks: Vec<_> =
        mount_points.iter().filter(|path| !scan.has(path) && !scan.passes_over(path)).cloned().collect();
    let can_start_afresh = absent_disks.is_empty();
    let recording = Recording::from(&options);
    let basis = Basis { pages: previous.pages, rehash: order.rehash, absent_disks, recording };
    // If the last manifest is damaged, every file is read again.
    let taken = match take(root, &scan, chunks, basis, progress) {
        Err(fault) if fault.code == Code::DataLoss && can_start_afresh => {
            take(root, &scan, chunks, Basis { recording, ..Basis::default() }, progress)
        }
        other => other,
    };
    let Taken { pages, result } = match taken {
        Ok(taken) => taken,
        Err(fault) => {
            // No snapshot names the chunks that it has stored.
            let _ = ledger.update(None, |history| history.has_garbage = true);
            return Err(fault);
        }
    };
    if lineage(root) != Some(own_lineage) {
        return Err(Fault::aborted("the directory was replaced while it was being read"));
    }
    if let Some(path) = mount_points.iter().find(|path| scan.has(path) && !is_mounted(root, path)) {
        return Err(Fault::aborted(format!("{} was unmounted while it was being read", Escaped(path))));
    }

    let guid = rand::random();
    let result = SnapshotResult { guid, ..result };
    let taken = Root {
        guid,
        name: order.name.clone(),
        created_ms,
        pages,
        mount_points,
        result: Some(result.clone()),
        has_options: order.options.is_some(),
    };
    ledger.update(Some(&taken), |history| {
        // What was forced is the same directory, emptied, and its targets follow it.
        if absence.is_some() {
            for entry in history.entries.iter_mut().filter(|entry| entry.lineage == last.lineage) {
                entry.lineage = own_lineage;
            }
        }
        history.push(version_of(&taken), own_lineage);
    })?;
    Ok(result)
}

fn is_mounted(root: &Path, path: &[u8]) -> bool {
    drover_tree::Entry::at(root, path).is_ok_and(|entry| entry.is_mount_point)
}

//! Looks at what is at a file's path, and does all for it that needs no download. It blocks.

use std::{fs::File, os::unix::fs::MetadataExt};

use drover_blocks::{BlockHasher, PlainFile, block_offsets, write_block};
use drover_proto::{Code, Fault, Hasher, Result, v1::FileKind};
use drover_tree::{Attributes, Destination, Difference, Present};
use rustix::process::geteuid;

use super::{output::Context, target::Target};
use crate::{
    changes::{Change, ChangeKind},
    options::GetReport,
};

enum Verdict {
    InPlace,
    NeedsDownload,
    /// A device, which this user may not make.
    NotAllowed,
}

/// Returns the files that must be downloaded.
pub fn settle_all(context: &mut Context, targets: Vec<Target>, report: &mut GetReport) -> Result<Vec<Target>> {
    let mut to_download = Vec::new();
    for mut target in targets {
        let size = target.size;
        match settle(context, &mut target) {
            Ok(Verdict::NeedsDownload) => {
                to_download.push(target);
                continue;
            }
            Ok(Verdict::InPlace) => context.note_in_place(target, size, report),
            Ok(Verdict::NotAllowed) => report.left_out.special_files += 1,
            Err(fault) => report.skip(&target.name, context.unless_disk_is_full(&target.name, fault)?),
        }
        context.options.progress.add_done(size);
    }
    Ok(to_download)
}

fn settle(context: &mut Context, target: &mut Target) -> Result<Verdict> {
    let is_cleared = context.options.dry_run && context.cleared_paths.contains(&[&target.path[..], b"/"].concat());
    let present = if is_cleared { None } else { context.present(&target.path) };
    target.change = match &present {
        Some(present) => Change::changed(target.name.as_bytes(), differences(context, target, present)?),
        None => Some(Change::new(target.name.as_bytes(), ChangeKind::Added)),
    };
    let Some(change) = &target.change else { return Ok(Verdict::InPlace) };
    if context.options.dry_run {
        return Ok(Verdict::InPlace);
    }
    let Some(destination) = context.destination() else { return Ok(Verdict::NeedsDownload) };
    let has = |difference| change.differences.contains(&difference);
    let has_content = !has(Difference::Kind) && !has(Difference::Content);
    let original = match present {
        Some(present) if has_content && may_change_in_place(target, &present) => {
            return destination.set_attributes(&present, &target.attributes).map(|()| Verdict::InPlace);
        }
        Some(present) if has_content => Some(present),
        _ => target.copy_of.as_ref().and_then(|path| destination.present(path)),
    };
    make_locally(destination, target, original)
}

/// How what is there differs from the file. Its content is read, so an edit that kept the mtime is noticed.
fn differences(context: &Context, target: &Target, present: &Present) -> Result<Vec<Difference>> {
    let options = &context.options;
    if present.kind == FileKind::Directory {
        return Err(Fault::exists("a directory is in its place"));
    }
    if present.kind.is_special() && !options.archive && !options.delete {
        return Err(Fault::exists("a pipe, socket or device is in its place"));
    }
    if present.kind != target.kind {
        return Ok(vec![Difference::Kind]);
    }
    let attributes =
        if target.attributes.posix.is_some() { present.attributes() } else { Attributes::from(&present.meta) };
    let mut differences = attributes.differences(&target.attributes);
    if !has_content(target, present) {
        differences.push(Difference::Content);
    }
    // Two files that are not hard links of each other must not stay so. Links from outside the tree do no harm.
    let is_shared = options.archive && present.meta.nlink() > 1 && target.copy_of.is_none();
    if is_shared && !context.claimed_inodes.lock().insert((present.meta.dev(), present.meta.ino())) {
        differences.push(Difference::Links);
    }
    Ok(differences)
}

fn has_content(target: &Target, present: &Present) -> bool {
    match target.kind {
        FileKind::Symlink => present.symlink_target().is_some_and(|text| target.digest.matches(&text)),
        kind if kind.is_special() => true,
        _ if present.meta.len() != target.size => false,
        _ => {
            let Some(file) = present.file() else { return false };
            let mut hasher = Hasher::new(target.digest.algorithm());
            let hashed =
                PlainFile::new(file.into(), target.size).and_then(|file| hasher.update_from(file.into_reader()));
            hashed.is_ok() && hasher.finish() == target.digest
        }
    }
}

/// A file's other hard links must not change with it. And whoever could write to it may still have it open, so it must
/// not gain another's rights.
fn may_change_in_place(target: &Target, present: &Present) -> bool {
    let owner = present.meta.uid();
    let is_ours = owner == geteuid().as_raw();
    let keeps_its_owner = geteuid().is_root() && target.attributes.user() == Some(owner);
    present.meta.nlink() == 1 && (is_ours || keeps_its_owner) && !target.attributes.is_privileged(target.kind)
}

/// Makes a special file, or copies `original` if that turns out to have the content.
fn make_locally(destination: &mut Destination, target: &Target, original: Option<Present>) -> Result<Verdict> {
    if target.kind.is_special() {
        return match destination.special(&target.path, target.kind, &target.attributes) {
            Err(fault) if fault.code == Code::PermissionDenied && target.kind.is_device() => Ok(Verdict::NotAllowed),
            other => other.map(|()| Verdict::InPlace),
        };
    }
    let Some(original) = original.filter(|original| original.kind == target.kind) else {
        return Ok(Verdict::NeedsDownload);
    };
    if let Some(file) = original.file() {
        return copy(destination, target, file);
    }
    match original.symlink_target().filter(|text| target.digest.matches(text)) {
        Some(text) => destination.symlink(&target.path, &text, &target.attributes).map(|()| Verdict::InPlace),
        None => Ok(Verdict::NeedsDownload),
    }
}

fn copy(destination: &mut Destination, target: &Target, original: File) -> Result<Verdict> {
    let original = PlainFile::new(original.into(), target.size)?;
    let draft = destination.draft(&target.path, false)?;
    let mut hasher = BlockHasher::new(target.digest.algorithm());
    for offset in block_offsets(target.size) {
        let Ok(block) = original.block_at(offset) else { return Ok(Verdict::NeedsDownload) };
        hasher.add(&block)?;
        write_block(&draft.file, offset, &block)?;
    }
    if hasher.finish().digest() != target.digest {
        return Ok(Verdict::NeedsDownload);
    }
    draft.finish(&target.attributes).map(|()| Verdict::InPlace)
}

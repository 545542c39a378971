//! Makes a target path hold a snapshot as ordinary files, unless somebody has changed what is there. It blocks.

use std::{
    collections::{BTreeMap, HashMap},
    path::Path,
};

use drover_proto::{
    Code, Fault, Result,
    v1::{FileKind, Unwritten},
};
use drover_text::Escaped;
use drover_tree::LeftOut;

use super::{
    MOST_SKIPPED_NAMED,
    chunks::Chunks,
    drift::{self, Inspector, Known, Paths},
    ledger::{History, Ledger},
    manifest::{Node, Reader, Recording, Root},
    target::{Link, Wanted, Writer, parent_of},
};
use crate::meter::Progress;

const FILES_AT_A_TIME: usize = 4096;

/// What a target holds after a step. It is durable.
#[derive(Debug)]
pub struct Materialized {
    pub fingerprint: Vec<u8>,
    /// By path, without a final slash. What lies below one is not written either.
    failures: BTreeMap<Vec<u8>, Fault>,
    leftovers: Vec<Node>,
    mount_points: Vec<Vec<u8>>,
    ignores_modes: bool,
    left_out: LeftOut,
}

/// The first name of a file with hard links.
struct Original {
    node: Node,
    differs: bool,
}

impl Materialized {
    pub fn record(&self, guid: u64, history: &mut History) {
        history.materialized = Some(guid);
        history.half_materialized.clear();
        history.fingerprint.clone_from(&self.fingerprint);
        history.unwritten_paths = self.failures.keys().cloned().collect();
        let lines =
            self.failures.iter().take(MOST_SKIPPED_NAMED).map(|(path, why)| format!("{}: {why}", Escaped(path)));
        let mut unwritten = Unwritten { lines: lines.collect(), count: self.failures.len() as u64 };
        history.lacks_attributes = !self.left_out.is_empty();
        if history.lacks_attributes {
            let why = "the agent may not set them, or the file system does not have them";
            unwritten.lines.insert(0, format!("{}: {why}", self.left_out));
            unwritten.count += 1;
        }
        history.unwritten = Some(unwritten);
        history.leftovers.clone_from(&self.leftovers);
        history.mount_points.clone_from(&self.mount_points);
        history.ignores_modes |= self.ignores_modes;
    }

    /// The first failure that the disk caused, and not the path, so that another try may succeed.
    pub fn transient_failure(&self) -> Option<Fault> {
        let is_caused_by_path = |code| {
            matches!(code, Code::FailedPrecondition | Code::AlreadyExists | Code::PermissionDenied | Code::NotFound)
        };
        let (path, fault) = self.failures.iter().find(|(_, fault)| !is_caused_by_path(fault.code))?;
        Some(fault.clone().about(Escaped(path)))
    }
}

/// All of the snapshot's chunks must be in the store.
pub fn materialize(
    root: &Path,
    ledger: &Ledger,
    chunks: &Chunks,
    snapshot: &Root,
    progress: &Progress,
) -> Result<Materialized> {
    let history = ledger.history()?;
    let inspector = Inspector { root, history: &history, progress };
    let mut before = drift::scan_target(root)?;
    drift::check_mounted(&before, &history)?;
    let untouched = drift::fingerprint(&before) == history.fingerprint;
    let torn = if untouched { Paths::new() } else { inspector.check_unchanged(&before, ledger, chunks)? };
    ledger.update(None, |history| {
        if !history.half_materialized.contains(&snapshot.guid) {
            history.half_materialized.push(snapshot.guid);
        }
    })?;

    let mut writer = Writer::open(root, chunks, progress)?;
    let mut unfinished = writer.remove_what_is_gone(&before, Reader::new(chunks, snapshot.pages.clone()))?;

    // If the target is just as the last step left it, a directory that is alike in both snapshots needs no work.
    let is_exact = untouched && history.materialized.is_some() && history.half_materialized.is_empty();
    let mut new = Reader::new(chunks, snapshot.pages.clone());
    let mut known = Known::new(ledger, chunks, &history)?;
    let mut directories = Vec::new();
    let mut files = Vec::new();
    let mut originals = HashMap::<u64, Original>::new();
    let mut links = Vec::new();
    while let Some(node) = new.next_node()? {
        progress.add(1);
        if writer.has_failed(&node.path) {
            continue;
        }
        let is_new = !before.has(&node.path);
        let is_doubtful = torn.contains(&node.path) || history.could_not_write(&node.path);
        let differs = is_new || is_doubtful || known.at(&node.path)?.iter().any(|other| !other.is_like(&node));
        let may_lack_attributes = node.recording() != Recording::Plain && (!is_exact || history.lacks_attributes);
        if let Some(original) = originals.get(&node.link_group).filter(|original| original.node.is_like(&node)) {
            if differs || original.differs || may_lack_attributes {
                unfinished.insert(parent_of(&node.path).into());
                links.push(Link { original: original.node.path.clone(), wanted: Wanted { node, is_new }, differs });
            }
            continue;
        }
        if node.link_group != 0 {
            originals.insert(node.link_group, Original { node: node.clone(), differs });
        }
        if differs {
            unfinished.insert(parent_of(&node.path).into());
        }
        if node.kind() == FileKind::Directory {
            if is_new && let Err(why) = writer.make_directory(&node) {
                writer.fail(&node.path, why);
                continue;
            }
            if differs || !is_exact || may_lack_attributes {
                unfinished.insert(node.path.clone());
            }
            directories.push(node);
        } else if differs {
            files.push(Wanted { node, is_new });
        } else if may_lack_attributes {
            writer.mend_attributes(&node);
        }
        if files.len() == FILES_AT_A_TIME {
            writer.write_files(std::mem::take(&mut files))?;
            writer.sync_meanwhile()?;
        }
    }
    writer.write_files(files)?;
    writer.write_links(links)?;
    let leftovers = writer.leftovers(&before, Known::new(ledger, chunks, &history)?, &inspector)?;
    for node in directories.iter().rev().filter(|node| unfinished.contains(&node.path)) {
        writer.finish_directory(node);
    }

    writer.wait_for_sync()?;
    writer.destination.sync()?;
    writer.restamp_links(&before);
    let left_out = writer.left_out();
    before.amend(&writer.removed, writer.written);
    let mount_points = before.entries.iter().filter(|entry| entry.is_mount_point).map(|entry| entry.path.to_vec());
    Ok(Materialized {
        fingerprint: drift::fingerprint(&before),
        failures: writer.failures,
        leftovers,
        mount_points: mount_points.collect(),
        ignores_modes: writer.ignores_modes,
        left_out,
    })
}

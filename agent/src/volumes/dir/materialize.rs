//! Makes a target path hold a snapshot as ordinary files, unless somebody has changed what is there. A path that
//! cannot be written is noted, and the others go on. It blocks.

use std::{
    collections::BTreeMap,
    path::Path,
    thread::{self, JoinHandle},
};

use drover_blocks::{Block, write_block};
use drover_crashpoint::crash_point;
use drover_proto::{
    Code, Fault, Result,
    limits::NAME_BYTES,
    v1::{FileKind, Unwritten},
};
use drover_text::Escaped;
use drover_tree::{Destination, Entry, Scan, side_by_side};

use super::{
    MOST_SKIPPED_NAMED,
    chunks::Chunks,
    drift::{self, Inspector, Known, Paths},
    ledger::{History, Ledger, path_and_ancestors},
    manifest::{Node, Reader, Root},
};
use crate::{meter::Progress, store::OpenPack};

const FILES_AT_A_TIME: usize = 4096;
/// Into how many runs those are split for the threads.
const RUNS: usize = 32;
/// Linux refuses a longer path, so the next step could not look at what is there.
const LONGEST_PATH: usize = 4095;

/// What a target holds after a step. It is durable.
#[derive(Debug)]
pub struct Materialized {
    pub fingerprint: Vec<u8>,
    /// By path, without a final slash. What lies below one is not written either.
    failures: BTreeMap<Vec<u8>, Fault>,
    leftovers: Vec<Node>,
    mount_points: Vec<Vec<u8>>,
    ignores_modes: bool,
}

impl Materialized {
    pub fn record(&self, guid: u64, history: &mut History) {
        history.materialized = Some(guid);
        history.half_materialized.clear();
        history.fingerprint.clone_from(&self.fingerprint);
        history.unwritten_paths = self.failures.keys().cloned().collect();
        let lines =
            self.failures.iter().take(MOST_SKIPPED_NAMED).map(|(path, why)| format!("{}: {why}", Escaped(path)));
        history.unwritten = Some(Unwritten { lines: lines.collect(), count: self.failures.len() as u64 });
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

/// A node to write, and whether the target lacks its path.
struct Wanted {
    node: Node,
    is_new: bool,
}

/// One step's changes to a target.
struct Writer<'a> {
    root: &'a Path,
    chunks: &'a Chunks,
    progress: &'a Progress,
    destination: Destination,
    removed: Paths,
    /// Each as it was once written.
    written: Vec<Entry>,
    failures: BTreeMap<Vec<u8>, Fault>,
    ignores_modes: bool,
    /// The sync of what was written earlier.
    syncing: Option<JoinHandle<Result<()>>>,
}

fn without_slash(path: &[u8]) -> &[u8] {
    path.strip_suffix(b"/").unwrap_or(path)
}

/// With its final slash. The root is its own parent.
fn parent_of(path: &[u8]) -> &[u8] {
    &path[..without_slash(path).iter().rposition(|byte| *byte == b'/').map_or(0, |slash| slash + 1)]
}

impl Writer<'_> {
    fn fail(&mut self, path: &[u8], why: Fault) {
        self.failures.entry(without_slash(path).into()).or_insert(why);
    }

    fn has_failed(&self, path: &[u8]) -> bool {
        !self.failures.is_empty() && path_and_ancestors(path).any(|path| self.failures.contains_key(path))
    }

    fn check_can_add(&self, destination: &mut Destination, path: &[u8]) -> Result<()> {
        if self.root.as_os_str().len() + 1 + path.len() > LONGEST_PATH {
            return Err(Fault::refused("its path would be too long there"));
        }
        if destination.has(path) {
            return Err(Fault::exists("another file has this name there, as on a file system that ignores case"));
        }
        Ok(())
    }

    /// Returns the directories whose times have to be set again.
    fn remove_what_is_gone(&mut self, before: &Scan, mut new: Reader) -> Result<Paths> {
        let mut changed = Paths::new();
        let mut gone = Vec::new();
        for entry in &before.entries {
            let shuts_out_owner = entry.kind == FileKind::Directory && entry.mode & 0o700 != 0o700;
            if shuts_out_owner && self.destination.open_to_owner(&entry.path).is_ok() {
                changed.insert(entry.path.to_vec());
            }
            if new.seek(&entry.path)?.is_none() {
                gone.push(&entry.path);
            }
        }
        for path in gone.into_iter().rev() {
            changed.insert(parent_of(path).into());
            match self.destination.remove(path) {
                Ok(()) => {
                    self.removed.insert(path.to_vec());
                }
                Err(why) => self.fail(path, why),
            }
        }
        Ok(changed)
    }

    fn make_directory(&mut self, node: &Node) -> Result<()> {
        let mut destination = self.destination.clone();
        self.check_can_add(&mut destination, &node.path)?;
        destination.make_directory(&node.path, node.attributes().mode)?;
        self.destination = destination;
        Ok(())
    }

    fn write_file(&self, destination: &mut Destination, wanted: &Wanted, open_pack: &mut OpenPack) -> Result<Entry> {
        let node = &wanted.node;
        if wanted.is_new {
            self.check_can_add(destination, &node.path)?;
        }
        if node.kind() == FileKind::Symlink {
            let chunk = node.chunks.first().filter(|chunk| chunk.size as usize <= NAME_BYTES);
            let target = chunk.map(|chunk| self.chunks.read(chunk, open_pack)).transpose()?;
            destination.symlink(&node.path, &target.unwrap_or_default(), &node.attributes())?;
        } else {
            let draft = destination.draft(&node.path, false)?;
            let mut offset = 0;
            for chunk in &node.chunks {
                for block in Block::all_of(&self.chunks.read(chunk, open_pack)?) {
                    write_block(&draft.file, offset, &block)?;
                    offset += block.length() as u64;
                }
                self.progress.add(chunk.size.into());
            }
            draft.finish(&node.attributes())?;
        }
        crash_point("step.file_shown");
        Entry::at(self.root, &node.path)
    }

    /// A thread takes a run of neighbours, which mostly share a directory and a pack.
    fn write_files(&mut self, files: Vec<Wanted>) -> Result<()> {
        let runs: Vec<_> = files.chunks(files.len() / RUNS + 1).collect();
        let write_run = |at: usize| {
            let mut destination = self.destination.clone();
            let mut open_pack = OpenPack::default();
            let first_chunks: Vec<_> =
                runs[at].iter().filter_map(|wanted| wanted.node.chunks.first().copied()).collect();
            self.chunks.look_ahead(&first_chunks, &mut open_pack)?;
            let results = runs[at].iter().map(|wanted| self.write_file(&mut destination, wanted, &mut open_pack));
            Result::<Vec<_>>::Ok(results.collect())
        };
        let results = side_by_side(runs.len(), write_run)?;
        for (Wanted { node, .. }, result) in files.iter().zip(results.into_iter().flatten()) {
            match result {
                Ok(entry) => {
                    let has_other_mode = (u32::from(entry.mode) ^ node.attributes().mode) & 0o777 != 0;
                    self.ignores_modes |= entry.kind == FileKind::Regular && has_other_mode;
                    self.written.push(entry);
                }
                Err(why) => self.fail(&node.path, why),
            }
        }
        Ok(())
    }

    /// Has the disk work while more files are written, so that the final sync has little left to do.
    fn sync_meanwhile(&mut self) -> Result<()> {
        if self.syncing.as_ref().is_none_or(JoinHandle::is_finished) {
            self.wait_for_sync()?;
            let destination = self.destination.clone();
            self.syncing = Some(thread::Builder::new().spawn(move || destination.sync())?);
        }
        Ok(())
    }

    /// A failure is reported to one sync only, so none may be passed over.
    fn wait_for_sync(&mut self) -> Result<()> {
        let Some(syncing) = self.syncing.take() else { return Ok(()) };
        syncing.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    fn finish_directory(&mut self, node: &Node) {
        let finished = self.destination.finish_directory(&node.path, &node.attributes());
        match finished.and_then(|()| Entry::at(self.root, &node.path)) {
            Ok(entry) => self.written.push(entry),
            Err(why) => self.fail(&node.path, why),
        }
    }

    /// The older versions that stay where a path could not be replaced or removed.
    fn leftovers(&self, before: &Scan, mut known: Known, inspector: &Inspector) -> Result<Vec<Node>> {
        let mut leftovers = Vec::new();
        for entry in before.entries.iter().filter(|entry| self.failures.contains_key(without_slash(&entry.path))) {
            let nodes = known.at(&entry.path)?;
            leftovers.extend(inspector.find_on_disk(entry, &nodes).unwrap_or_default().cloned());
        }
        Ok(leftovers)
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

    let mut writer = Writer {
        root,
        chunks,
        progress,
        destination: Destination::open(root)?,
        removed: Paths::new(),
        written: Vec::new(),
        failures: BTreeMap::new(),
        ignores_modes: false,
        syncing: None,
    };
    let mut unfinished = writer.remove_what_is_gone(&before, Reader::new(chunks, snapshot.pages.clone()))?;

    // If the target is just as the last step left it, a directory that is alike in both snapshots needs no work.
    let is_exact = untouched && history.materialized.is_some() && history.half_materialized.is_empty();
    let mut new = Reader::new(chunks, snapshot.pages.clone());
    let mut known = Known::new(ledger, chunks, &history)?;
    let mut directories = Vec::new();
    let mut files = Vec::new();
    while let Some(node) = new.next_node()? {
        progress.add(1);
        if writer.has_failed(&node.path) {
            continue;
        }
        let is_new = !before.has(&node.path);
        let is_doubtful = torn.contains(&node.path) || history.could_not_write(&node.path);
        let differs = is_new || is_doubtful || known.at(&node.path)?.iter().any(|other| !other.is_like(&node));
        if differs {
            unfinished.insert(parent_of(&node.path).into());
        }
        if node.kind() == FileKind::Directory {
            if is_new && let Err(why) = writer.make_directory(&node) {
                writer.fail(&node.path, why);
                continue;
            }
            if differs || !is_exact {
                unfinished.insert(node.path.clone());
            }
            directories.push(node);
        } else if differs {
            files.push(Wanted { node, is_new });
        }
        if files.len() == FILES_AT_A_TIME {
            writer.write_files(std::mem::take(&mut files))?;
            writer.sync_meanwhile()?;
        }
    }
    writer.write_files(files)?;
    let leftovers = writer.leftovers(&before, Known::new(ledger, chunks, &history)?, &inspector)?;
    for node in directories.iter().rev().filter(|node| unfinished.contains(&node.path)) {
        writer.finish_directory(node);
    }

    writer.wait_for_sync()?;
    writer.destination.sync()?;
    before.amend(&writer.removed, writer.written);
    let mount_points = before.entries.iter().filter(|entry| entry.is_mount_point).map(|entry| entry.path.to_vec());
    Ok(Materialized {
        fingerprint: drift::fingerprint(&before),
        failures: writer.failures,
        leftovers,
        mount_points: mount_points.collect(),
        ignores_modes: writer.ignores_modes,
    })
}

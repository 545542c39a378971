//! Writes and removes the files of a target. A path that cannot be written is noted, and the others go on. It blocks.

use std::{
    collections::{BTreeMap, HashSet},
    path::Path,
    thread::{self, JoinHandle},
};

use drover_blocks::{Block, write_block};
use drover_crashpoint::crash_point;
use drover_proto::{Fault, Result, limits::NAME_BYTES, v1::FileKind};
use drover_tree::{Destination, Entry, LeftOut, Scan, directories_above, side_by_side};

use super::{
    chunks::Chunks,
    drift::{Inspector, Known, Paths},
    ledger::path_and_ancestors,
    manifest::{Node, Reader},
};
use crate::{meter::Progress, store::OpenPack};

/// Into how many runs some files are split for the threads.
const RUNS: usize = 32;
/// Linux refuses a longer path, so the next step could not look at what is there.
const LONGEST_PATH: usize = 4095;

/// A node to write, and whether the target lacks its path.
pub struct Wanted {
    pub node: Node,
    pub is_new: bool,
}

/// A further name of a file.
pub struct Link {
    pub wanted: Wanted,
    /// The path of the first name.
    pub original: Vec<u8>,
    /// What is at its path is not this file, or not as it should be.
    pub differs: bool,
}

/// One step's changes to a target.
pub struct Writer<'a> {
    root: &'a Path,
    chunks: &'a Chunks,
    progress: &'a Progress,
    pub destination: Destination,
    pub removed: Paths,
    /// Each as it was once written.
    pub written: Vec<Entry>,
    pub failures: BTreeMap<Vec<u8>, Fault>,
    pub ignores_modes: bool,
    /// The sync of what was written earlier.
    syncing: Option<JoinHandle<Result<()>>>,
    /// The names that could not be linked, and are files of their own.
    unlinked: u64,
    /// The files that have got another name, which changes their stamps.
    linked: Paths,
}

fn without_slash(path: &[u8]) -> &[u8] {
    path.strip_suffix(b"/").unwrap_or(path)
}

/// With its final slash. The root is its own parent.
pub fn parent_of(path: &[u8]) -> &[u8] {
    directories_above(path).next().unwrap_or_default()
}

impl<'a> Writer<'a> {
    pub fn open(root: &'a Path, chunks: &'a Chunks, progress: &'a Progress) -> Result<Self> {
        Ok(Self {
            root,
            chunks,
            progress,
            destination: Destination::open(root)?,
            removed: Paths::new(),
            written: Vec::new(),
            failures: BTreeMap::new(),
            ignores_modes: false,
            syncing: None,
            unlinked: 0,
            linked: Paths::new(),
        })
    }

    /// What the files that it has written could not get.
    pub fn left_out(&self) -> LeftOut {
        let mut left_out = self.destination.left_out();
        left_out.hard_links += self.unlinked;
        left_out
    }

    pub fn fail(&mut self, path: &[u8], why: Fault) {
        self.failures.entry(without_slash(path).into()).or_insert(why);
    }

    pub fn has_failed(&self, path: &[u8]) -> bool {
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
    pub fn remove_what_is_gone(&mut self, before: &Scan, mut new: Reader) -> Result<Paths> {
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

    pub fn make_directory(&mut self, node: &Node) -> Result<()> {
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
        } else if node.kind().is_special() {
            destination.special(&node.path, node.kind(), &node.attributes())?;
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
    pub fn write_files(&mut self, files: Vec<Wanted>) -> Result<()> {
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

    /// Call it once the originals are written. A name that cannot be linked becomes a file of its own.
    pub fn write_links(&mut self, links: Vec<Link>) -> Result<()> {
        let mut destination = self.destination.clone();
        let mut own_files = Vec::new();
        for Link { wanted, original, differs } in links {
            self.progress.add(1);
            let path = &wanted.node.path;
            if wanted.is_new
                && let Err(why) = self.check_can_add(&mut destination, path)
            {
                self.fail(path, why);
            } else if !self.has_failed(&original) && destination.hard_link(&original, path).is_ok() {
                self.linked.extend([original, wanted.node.path]);
            } else {
                self.unlinked += 1;
                own_files.extend(differs.then_some(wanted));
            }
        }
        self.write_files(own_files)
    }

    /// Gives a file that has the right content its attributes, if it lacks any.
    pub fn mend_attributes(&mut self, node: &Node) {
        let wanted = node.attributes().by_local_numbers();
        let Some(present) = self.destination.present(&node.path) else { return };
        if present.attributes().differences(&wanted).is_empty() {
            return;
        }
        match self.destination.set_attributes(&present, &wanted).and_then(|()| Entry::at(self.root, &node.path)) {
            Ok(entry) => self.written.push(entry),
            Err(why) => self.fail(&node.path, why),
        }
    }

    /// A change to one name of a file changes the stamps of all. This looks at those again.
    pub fn restamp_links(&mut self, before: &Scan) {
        let written = self.written.iter().map(|entry| &*entry.path);
        let touched = written.chain(self.removed.iter().chain(&self.linked).map(Vec::as_slice));
        let groups: HashSet<_> = touched.filter_map(|path| Some(before.entry(path)?.link_group)).collect();
        let old_links =
            before.entries.iter().filter(|entry| entry.link_group != 0 && groups.contains(&entry.link_group));
        let paths = old_links.map(|entry| &*entry.path).chain(self.linked.iter().map(Vec::as_slice));
        let restamped: Vec<_> = paths.filter_map(|path| Entry::at(self.root, path).ok()).collect();
        // Of two entries with one path, the first counts.
        self.written.splice(..0, restamped);
    }

    /// Has the disk work while more files are written, so that the final sync has little left to do.
    pub fn sync_meanwhile(&mut self) -> Result<()> {
        if self.syncing.as_ref().is_none_or(JoinHandle::is_finished) {
            self.wait_for_sync()?;
            let destination = self.destination.clone();
            self.syncing = Some(thread::Builder::new().spawn(move || destination.sync())?);
        }
        Ok(())
    }

    /// A failure is reported to one sync only, so none may be passed over.
    pub fn wait_for_sync(&mut self) -> Result<()> {
        let Some(syncing) = self.syncing.take() else { return Ok(()) };
        syncing.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    pub fn finish_directory(&mut self, node: &Node) {
        let finished = self.destination.finish_directory(&node.path, &node.attributes());
        match finished.and_then(|()| Entry::at(self.root, &node.path)) {
            Ok(entry) => self.written.push(entry),
            Err(why) => self.fail(&node.path, why),
        }
    }

    /// The older versions that stay where a path could not be replaced or removed.
    pub fn leftovers(&self, before: &Scan, mut known: Known, inspector: &Inspector) -> Result<Vec<Node>> {
        let mut leftovers = Vec::new();
        for entry in before.entries.iter().filter(|entry| self.failures.contains_key(without_slash(&entry.path))) {
            let nodes = known.at(&entry.path)?;
            leftovers.extend(inspector.find_on_disk(entry, &nodes).unwrap_or_default().cloned());
        }
        Ok(leftovers)
    }
}

//! Looks at a target, and tells whether anybody but the mirror has changed it. It blocks.

use std::{
    collections::BTreeSet,
    ffi::OsStr,
    fs::{self, File, Permissions},
    io::{ErrorKind, Read},
    os::unix::{ffi::OsStrExt, fs::PermissionsExt},
    path::Path,
};

use drover_proto::{
    Code, Context, Fault, Result,
    v1::{FileChoice, FileKind},
};
use drover_text::Escaped;
use drover_tree::{Attributes, Choice, Destination, Entry, Excludes, Scan};

use super::{
    chunks::Chunks,
    ledger::{History, Ledger},
    manifest::{Node, Reader},
};
use crate::{meter::Progress, volumes::diverged};

pub type Paths = BTreeSet<Vec<u8>>;

/// What a resolve has set aside inside a volume, and the filesystem's own directory, are no part of it.
pub const RESERVED: [&str; 2] = ["/.drover_diverged_*/", "/lost+found/"];

pub fn reserved_paths() -> Result<Excludes> {
    Excludes::new(&RESERVED)
}

/// A missing directory is an empty one.
pub fn scan(root: &Path) -> Result<Scan> {
    if root.try_exists().about(Escaped::path(root))? {
        drover_tree::scan(root, &Choice::after(&RESERVED, &FileChoice::default())?.with_special_files(true))
    } else {
        Ok(Scan::default())
    }
}

/// Lists all of a target. A directory whose mode, copied from the source, shuts out the agent is opened first.
pub fn scan_target(root: &Path) -> Result<Scan> {
    let shuts_out_owner = |mode: u32| mode & 0o500 != 0o500;
    if let Ok(mode) = root.metadata().map(|meta| meta.permissions().mode())
        && shuts_out_owner(mode)
    {
        let _ = fs::set_permissions(root, Permissions::from_mode(mode | 0o700));
    }
    let mut tried = Paths::new();
    loop {
        let scan = scan(root)?;
        let Some((path, why)) = scan.skipped.first() else { return Ok(scan) };
        let directories = scan.entries.iter().filter(|entry| entry.kind == FileKind::Directory);
        let mut shut = Vec::new();
        for entry in directories {
            if shuts_out_owner(entry.mode.into()) && tried.insert(entry.path.to_vec()) {
                shut.push(entry);
            }
        }
        if shut.is_empty() {
            return Err(match why.code {
                Code::PermissionDenied => diverged(format_args!("{} is there, and {why}", Escaped(path))),
                _ => Fault::unavailable(format!("{} cannot be read there: {why}", Escaped(path))),
            });
        }
        let mut destination = Destination::open(root)?;
        for entry in shut {
            // One that stays shut is not ours, and the next scan says so.
            let _ = destination.open_to_owner(&entry.path);
        }
    }
}

/// Changes whenever anything in the tree does.
pub fn fingerprint(scan: &Scan) -> Vec<u8> {
    let mut hasher = blake3::Hasher::new();
    for entry in &scan.entries {
        hasher.update(&entry.path).update(&[0]).update(&entry.stamp.to_le_bytes());
    }
    hasher.finalize().as_bytes().into()
}

/// Refuses to write to the bare mount point of a disk that the last step wrote to.
pub fn check_mounted(scan: &Scan, history: &History) -> Result<()> {
    match history.mount_points.iter().find(|path| scan.absent_disk(path).is_some()) {
        Some(path) => {
            Err(diverged(format_args!("{} is no longer a mount point there; is its disk mounted?", describe(path))))
        }
        None => Ok(()),
    }
}

fn describe(path: &[u8]) -> Escaped<'_> {
    Escaped(if path.is_empty() { b"the directory" } else { path })
}

/// Everything that the mirror may have left at a target's paths. Paths must be asked for in order.
pub struct Known<'a> {
    manifests: Vec<Reader<'a>>,
    leftovers: &'a [Node],
}

impl<'a> Known<'a> {
    pub fn new(ledger: &Ledger, chunks: &'a Chunks, history: &'a History) -> Result<Self> {
        let guids = history.materialized.iter().chain(&history.half_materialized);
        let manifests = guids.map(|guid| Ok(Reader::new(chunks, ledger.root(*guid)?.pages))).collect::<Result<_>>()?;
        Ok(Self { manifests, leftovers: &history.leftovers })
    }

    pub fn at(&mut self, path: &[u8]) -> Result<Vec<Node>> {
        let mut nodes = Vec::new();
        for manifest in &mut self.manifests {
            nodes.extend(manifest.seek(path)?);
        }
        if let Ok(at) = self.leftovers.binary_search_by(|node| node.path[..].cmp(path)) {
            nodes.push(self.leftovers[at].clone());
        }
        Ok(nodes)
    }
}

/// Compares what is on a target's disk with what the mirror wrote there.
pub struct Inspector<'a> {
    pub root: &'a Path,
    pub history: &'a History,
    pub progress: &'a Progress,
}

impl Inspector<'_> {
    fn was_cut(&self) -> bool {
        !self.history.half_materialized.is_empty()
    }

    /// True if the file has the node's modification time, which any write by somebody else would have changed.
    fn has_its_mtime(&self, node: &Node) -> bool {
        let meta = self.root.join(OsStr::from_bytes(&node.path)).symlink_metadata();
        meta.is_ok_and(|meta| Attributes::from(&meta).mtime == node.attributes().mtime)
    }

    fn has_its_mode(&self, entry: &Entry, node: &Node) -> bool {
        // Whether the file system keeps modes is known only once a step has ended there.
        let may_ignore_modes = self.history.ignores_modes || self.history.materialized.is_none();
        may_ignore_modes || (u32::from(entry.mode) ^ node.attributes().mode) & 0o777 == 0
    }

    /// Whether what is on disk is this node, by its content.
    fn is_on_disk(&self, entry: &Entry, node: &Node) -> Result<bool> {
        let path = self.root.join(OsStr::from_bytes(&entry.path));
        if entry.kind != node.kind() || entry.size != node.size() {
            return Ok(false);
        }
        match entry.kind {
            FileKind::Symlink => {
                let target = path.read_link()?;
                Ok(node.chunks.iter().all(|chunk| chunk.digest.matches(target.as_os_str().as_bytes())))
            }
            FileKind::Regular => {
                let file = match File::open(&path) {
                    // Its mode may shut out its own owner.
                    Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                        return Ok(self.has_its_mode(entry, node) && self.has_its_mtime(node));
                    }
                    opened => opened?,
                };
                let mut buffer = Vec::new();
                for chunk in &node.chunks {
                    buffer.clear();
                    self.progress.reading((&file).take(chunk.size.into())).read_to_end(&mut buffer)?;
                    if !chunk.digest.matches(&buffer) {
                        return Ok(false);
                    }
                }
                Ok(self.has_its_mode(entry, node))
            }
            _ => Ok(true),
        }
    }

    /// The one of `nodes` that is on disk.
    pub fn find_on_disk<'n>(&self, entry: &Entry, nodes: &'n [Node]) -> Result<Option<&'n Node>> {
        for node in nodes {
            if self.is_on_disk(entry, node).about(Escaped(&entry.path))? {
                return Ok(Some(node));
            }
        }
        Ok(None)
    }

    /// Fails if a path that the last whole step wrote is gone. A step that was cut since may have removed some, but it
    /// leaves a target empty only if no path was to stay.
    fn check_nothing_removed(&self, scan: &Scan, mut known: Known) -> Result<()> {
        let is_empty = scan.entries.iter().all(|entry| entry.path.is_empty());
        if self.history.materialized.is_none() || (self.was_cut() && !is_empty) {
            return Ok(());
        }
        let Some((whole, half_materialized)) = known.manifests.split_first_mut() else { return Ok(()) };
        while let Some(node) = whole.next_node()? {
            if scan.has(&node.path) || self.history.could_not_write(&node.path) {
                continue;
            }
            let mut was_to_stay = true;
            for manifest in half_materialized.iter_mut() {
                was_to_stay &= manifest.seek(&node.path)?.is_some();
            }
            if was_to_stay {
                let question = if is_empty { "; is its disk mounted?" } else { "" };
                return Err(diverged(format_args!("{} has been removed there{question}", describe(&node.path))));
            }
        }
        Ok(())
    }

    /// Fails unless everything on disk is the mirror's own. Returns the files to write again, which are those that a
    /// power cut has left with their names but not their bytes.
    pub fn check_unchanged(&self, scan: &Scan, ledger: &Ledger, chunks: &Chunks) -> Result<Paths> {
        self.check_nothing_removed(scan, Known::new(ledger, chunks, self.history)?)?;
        let mut known = Known::new(ledger, chunks, self.history)?;
        let mut torn = Paths::new();
        for entry in &scan.entries {
            self.progress.add(1);
            let nodes = known.at(&entry.path)?;
            if nodes.is_empty() {
                if entry.path.is_empty() || Destination::is_temporary(&entry.path) {
                    continue;
                }
                return Err(diverged(format_args!("{} has been added there", describe(&entry.path))));
            }
            let is_as_written = |node: &Node| entry.kind == node.kind() && self.has_its_mtime(node);
            let may_rewrite = match self.find_on_disk(entry, &nodes) {
                Ok(Some(_)) => continue,
                Ok(None) => self.was_cut() && nodes.iter().any(|node| entry.size <= node.size() && is_as_written(node)),
                // The disk cannot give it back, and nobody has written to it.
                Err(_) if nodes.iter().any(|node| entry.size == node.size() && is_as_written(node)) => true,
                Err(fault) => return Err(fault),
            };
            if !may_rewrite {
                return Err(diverged(format_args!("{} has been changed there", describe(&entry.path))));
            }
            torn.insert(entry.path.to_vec());
        }
        Ok(torn)
    }
}

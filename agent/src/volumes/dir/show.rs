//! Makes a target path hold a snapshot as ordinary files, unless somebody has changed what is there. It blocks.

use std::{
    collections::BTreeSet,
    ffi::OsStr,
    fs::{File, Metadata},
    io::{ErrorKind, Read, Write},
    os::unix::{ffi::OsStrExt, fs::MetadataExt},
    path::Path,
};

use drover_crashpoint::crash_point;
use drover_proto::{Context, Result, limits::NAME_BYTES, text::Escaped, v1::FileKind};
use drover_tree::{Attributes, Destination, Entry, Excludes, Scan, side_by_side};

use super::{
    chunks::Chunks,
    ledger::Ledger,
    manifest::{Node, Reader, Root},
};
use crate::{meter::Progress, store::OpenPack, volumes::diverged};

const FILES_AT_A_TIME: usize = 4096;

type Paths = BTreeSet<Vec<u8>>;

/// What a resolve has set aside inside a volume, and the filesystem's own directory, are no part of it.
pub fn ours() -> Result<Excludes> {
    Excludes::new(&["/.drover_diverged_*/".into(), "/lost+found/".into()])
}

/// A missing directory is an empty one.
pub fn scan(root: &Path) -> Result<Scan> {
    if root.try_exists().about(Escaped::path(root))? { drover_tree::scan(root, &ours()?) } else { Ok(Scan::default()) }
}

/// Changes whenever anything in the tree does.
pub fn fingerprint(scan: &Scan) -> Vec<u8> {
    let mut hasher = blake3::Hasher::new();
    for entry in &scan.entries {
        hasher.update(&entry.path).update(&[0]).update(&entry.stamp.to_le_bytes());
    }
    hasher.finalize().as_bytes().into()
}

/// Anybody's write would have changed it.
fn has_its_mtime(root: &Path, node: &Node) -> bool {
    let meta = root.join(OsStr::from_bytes(&node.path)).symlink_metadata();
    meta.is_ok_and(|meta| Attributes::from(&meta).mtime == node.attributes().mtime)
}

/// Whether what is on disk is this node, by its content.
fn is_on_disk(root: &Path, entry: &Entry, node: &Node, progress: &Progress) -> Result<bool> {
    let path = root.join(OsStr::from_bytes(&entry.path));
    if (entry.kind, entry.size) != (node.kind(), node.size()) {
        return Ok(false);
    }
    match entry.kind {
        FileKind::Symlink => {
            let target = path.read_link()?;
            Ok(node.chunks.iter().all(|chunk| chunk.digest.matches(target.as_os_str().as_bytes())))
        }
        FileKind::Regular => {
            let has_its_mode = |meta: Metadata| (meta.mode() ^ node.attributes().mode) & 0o777 == 0;
            let (file, mut buffer) = match File::open(&path) {
                // Its mode may shut out its own owner.
                Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                    return Ok(has_its_mode(path.symlink_metadata()?) && has_its_mtime(root, node));
                }
                opened => (opened?, Vec::new()),
            };
            for chunk in &node.chunks {
                buffer.clear();
                progress.reading((&file).take(chunk.size.into())).read_to_end(&mut buffer)?;
                if !chunk.digest.matches(&buffer) {
                    return Ok(false);
                }
            }
            Ok(has_its_mode(file.metadata()?))
        }
        _ => Ok(true),
    }
}

/// Fails unless everything on disk is from one of the `known` manifests. If the last step was `whole`, all of its
/// manifest must be there. Otherwise it returns the files that a power cut has left with their names but not their bytes.
fn check_unchanged(
    root: &Path,
    scan: &Scan,
    mut known: Vec<Reader>,
    whole: bool,
    progress: &Progress,
) -> Result<Paths> {
    let mut torn = Paths::new();
    let changed = |path: &[u8], how: &str| {
        Err(diverged(format_args!(
            "{} has been {how} there",
            Escaped(if path.is_empty() { b"the directory" } else { path })
        )))
    };
    for entry in scan.entries.iter().map(Some).chain([None]) {
        if let [only] = &mut known[..]
            && whole
            && let Some(missing) = only.next_if(|path| entry.is_none_or(|entry| *path < *entry.path))?
        {
            return changed(&missing.path, "removed");
        }
        let Some(entry) = entry else { break };
        let nodes: Vec<_> =
            known.iter_mut().filter_map(|manifest| manifest.seek(&entry.path).transpose()).collect::<Result<_>>()?;
        if nodes.is_empty() && !entry.path.is_empty() && !Destination::is_temporary(&entry.path) {
            return changed(&entry.path, "added");
        }
        let look = |node| is_on_disk(root, entry, node, progress).about(Escaped(&entry.path));
        if !nodes.is_empty() && !nodes.iter().map(look).collect::<Result<Vec<_>>>()?.contains(&true) {
            let is_torn =
                |node: &Node| entry.kind == node.kind() && entry.size <= node.size() && has_its_mtime(root, node);
            if whole || !nodes.iter().any(is_torn) {
                return changed(&entry.path, "changed");
            }
            torn.insert(entry.path.to_vec());
        }
        progress.add(1);
    }
    Ok(torn)
}

fn write(
    destination: &mut Destination,
    chunks: &Chunks,
    node: &Node,
    open_pack: &mut OpenPack,
    progress: &Progress,
) -> Result<()> {
    if node.kind() == FileKind::Symlink {
        let target = node
            .chunks
            .iter()
            .take(1)
            .filter(|chunk| chunk.size as usize <= NAME_BYTES)
            .map(|chunk| chunks.read(chunk, open_pack))
            .next();
        return destination.symlink(&node.path, &target.transpose()?.unwrap_or_default(), &node.attributes());
    }
    let mut draft = destination.draft(&node.path, false)?;
    for chunk in &node.chunks {
        draft.file.write_all(&chunks.read(chunk, open_pack)?)?;
        progress.add(chunk.size.into());
    }
    draft.finish(&node.attributes())
}

/// Returns each file as it was once written. A thread takes a run of neighbours, which mostly share a directory and a pack.
fn write_all(
    root: &Path,
    destination: &Destination,
    chunks: &Chunks,
    files: &[Node],
    progress: &Progress,
) -> Result<Vec<Entry>> {
    let runs: Vec<_> = files.chunks(files.len() / 32 + 1).collect();
    let write_run = |at: usize| {
        let (mut destination, mut open_pack) = (destination.clone(), OpenPack::default());
        let write_one = |node: &Node| {
            write(&mut destination, chunks, node, &mut open_pack, progress).about(Escaped(&node.path))?;
            crash_point("step.file_shown");
            Entry::at(root, &node.path).about(Escaped(&node.path))
        };
        runs[at].iter().map(write_one).collect::<Result<Vec<_>>>()
    };
    Ok(side_by_side(runs.len(), write_run)?.into_iter().flatten().collect())
}

/// Returns the fingerprint of the result, which is durable. All of the snapshot's chunks must be in the store.
pub fn show(root: &Path, ledger: &Ledger, chunks: &Chunks, snapshot: &Root, progress: &Progress) -> Result<Vec<u8>> {
    let (history, mut before) = (ledger.history()?, scan(root)?);
    if let Some((path, why)) = before.skipped.first() {
        return Err(diverged(format_args!("{} is there, and {why}", Escaped(path))));
    }
    let known = || -> Result<Vec<_>> {
        history
            .shown
            .iter()
            .chain(&history.half_shown)
            .map(|guid| Ok(Reader::new(chunks, ledger.root(*guid)?.pages)))
            .collect()
    };
    let untouched = fingerprint(&before) == history.fingerprint;
    let torn = match untouched {
        true => Paths::new(),
        false => check_unchanged(root, &before, known()?, history.half_shown.is_empty(), progress)?,
    };
    ledger.update(None, |history| {
        history.half_shown.extend((!history.half_shown.contains(&snapshot.guid)).then_some(snapshot.guid))
    })?;

    let (mut destination, mut new, mut gone) =
        (Destination::open(root)?, Reader::new(chunks, snapshot.pages.clone()), Paths::new());
    for entry in &before.entries {
        if entry.kind == FileKind::Directory && !rustix::process::geteuid().is_root() {
            destination.open_to_owner(&entry.path)?;
        }
        gone.extend(new.seek(&entry.path)?.is_none().then(|| entry.path.to_vec()));
    }
    gone.iter().rev().try_for_each(|path| destination.remove(path).about(Escaped(path)))?;

    let (mut new, mut known, mut directories) = (Reader::new(chunks, snapshot.pages.clone()), known()?, Vec::new());
    let (mut files, mut written) = (Vec::new(), Vec::new());
    let mut unfinished: Paths = gone.iter().map(|path| parent_of(path).to_vec()).collect();
    // If the target is just as the last step left it, a directory that is alike in both snapshots needs no work.
    let is_exact = untouched && history.shown.is_some() && history.half_shown.is_empty();
    while let Some(node) = new.next_if(|_| true)? {
        let is_there = before.has(&node.path) && !torn.contains(&node.path);
        let earlier = known.iter_mut().map(|manifest| manifest.seek(&node.path)).collect::<Result<Vec<_>>>()?;
        let differs = !is_there || earlier.iter().flatten().any(|other| !other.is_like(&node));
        unfinished.extend(differs.then(|| parent_of(&node.path).to_vec()));
        if node.kind() == FileKind::Directory {
            if !is_there {
                destination.make_directory(&node.path, node.attributes().mode).about(Escaped(&node.path))?;
            }
            let was_opened = node.attributes().mode & 0o700 != 0o700;
            unfinished.extend((differs || was_opened || !is_exact).then(|| node.path.clone()));
            directories.push(node);
        } else if differs {
            files.push(node);
        }
        if files.len() == FILES_AT_A_TIME {
            written.extend(write_all(root, &destination, chunks, &std::mem::take(&mut files), progress)?);
        }
        progress.add(1);
    }
    written.extend(write_all(root, &destination, chunks, &files, progress)?);
    for node in directories.iter().rev().filter(|node| unfinished.contains(&node.path)) {
        let finished = destination.finish_directory(&node.path, &node.attributes());
        written.push(finished.and_then(|()| Entry::at(root, &node.path)).about(Escaped(&node.path))?);
    }
    before.amend(&gone, written);
    destination.sync().map(|()| fingerprint(&before))
}

/// With its final slash. The root is its own parent.
fn parent_of(path: &[u8]) -> &[u8] {
    let bare = path.strip_suffix(b"/").unwrap_or(path);
    &path[..bare.iter().rposition(|byte| *byte == b'/').map_or(0, |slash| slash + 1)]
}

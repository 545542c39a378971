//! Finds contents in the directories of stores, with no database and whichever server has written them. It changes
//! nothing there, so the disks can be mounted read-only.

use std::{
    collections::HashMap,
    fs::File,
    io::{self, Read, Seek, SeekFrom, Take},
    path::{Path, PathBuf},
    sync::Arc,
};

use drover_proto::{Algorithm, Code, Context, Digest, Fault, Hasher, Result};
use drover_text::Escaped;

use super::{
    objects::{CONTENT, list_dir},
    packs, root,
    walk::{digest_of, is_fan_out, split_s_name},
};

/// Where some bytes begin that should be a content. They have not been verified.
#[derive(Clone)]
pub struct Candidate {
    file: Arc<Path>,
    offset: u32,
}

impl Candidate {
    pub fn path(&self) -> &Path {
        &self.file
    }

    pub fn open(&self, size: u64) -> io::Result<Take<File>> {
        let mut file = File::open(&self.file)?;
        file.seek(SeekFrom::Start(self.offset.into()))?;
        Ok(file.take(size))
    }
}

#[derive(Default)]
pub struct BareStores {
    by_digest: HashMap<Digest, Vec<Candidate>>,
    /// The objects under S-names, by their size. They are hashed once a file of that size is wanted.
    unnamed: HashMap<u64, Vec<Arc<Path>>>,
    problems: Vec<String>,
}

impl BareStores {
    /// Goes through a store. What cannot be read in it becomes one of the [`BareStores::problems`].
    pub fn add(&mut self, store: &Path) -> Result<()> {
        let first_level = std::fs::read_dir(store).and_then(|_| list_dir(store)).about(Escaped::path(store))?;
        // Its objects are worth reading whatever has become of its marker, unless that tells of a newer format.
        let mut is_store = match root::read_marker(store) {
            Err(fault) if fault.code == Code::FailedPrecondition => return Err(fault.about(Escaped::path(store))),
            marker => marker.is_ok(),
        };
        for first in first_level.iter().filter(|name| is_fan_out(name)) {
            let upper = store.join(first);
            for second in self.list(&upper).into_iter().filter(|name| is_fan_out(name)) {
                let lower = upper.join(&second);
                for name in self.list(&lower) {
                    let digest = digest_of(first, &second, &name);
                    if digest.is_some() || split_s_name(&name).is_some() {
                        is_store = true;
                        self.add_object(lower.join(name).join(CONTENT), digest);
                    }
                }
            }
        }
        if is_store { Ok(()) } else { Err(Fault::refused(format!("{} holds no store", Escaped::path(store)))) }
    }

    /// The directories and files that could not be read, a line each.
    pub fn problems(&self) -> &[String] {
        &self.problems
    }

    fn note(&mut self, path: &Path, error: &io::Error) {
        self.problems.push(format!("{} cannot be read: {error}", Escaped::path(path)));
    }

    fn list(&mut self, dir: &Path) -> Vec<String> {
        list_dir(dir).inspect_err(|error| self.note(dir, error)).unwrap_or_default()
    }

    fn add_candidate(&mut self, digest: Digest, file: &Arc<Path>, offset: u32) {
        let candidates = self.by_digest.entry(digest).or_default();
        candidates.reserve_exact(1);
        candidates.push(Candidate { file: file.clone(), offset });
    }

    fn add_object(&mut self, path: PathBuf, digest: Option<Digest>) {
        let path: Arc<Path> = path.into();
        if let Some(digest) = digest {
            self.add_candidate(digest, &path, 0);
        }
        let look = |file: File| Ok((file.metadata()?.len(), packs::read_index(&file)?));
        match File::open(&path).and_then(look) {
            Ok((size, pack)) => {
                for entry in pack.unwrap_or_default() {
                    self.add_candidate(entry.digest, &path, entry.offset);
                }
                if digest.is_none() {
                    self.unnamed.entry(size).or_default().push(path);
                }
            }
            // It was being written or deleted.
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => self.note(&path, &error),
        }
    }

    /// Where a content may be.
    pub fn candidates(&mut self, digest: &Digest, size: u64) -> Vec<Candidate> {
        for path in self.unnamed.remove(&size).unwrap_or_default() {
            for algorithm in [Algorithm::Blake3, Algorithm::Sha256] {
                let mut hasher = Hasher::new(algorithm);
                match File::open(&path).and_then(|file| hasher.update_from(file)) {
                    Ok(_) => self.add_candidate(hasher.finish(), &path, 0),
                    Err(error) => self.note(&path, &error),
                }
            }
        }
        self.by_digest.get(digest).cloned().unwrap_or_default()
    }
}

//! Finds contents in the directories of stores, with no database and whichever server has written them. It changes
//! nothing there, so the disks can be mounted read-only.

use std::{collections::HashMap, fmt::Display, fs::File, path::Path, sync::Arc};

use drover_blocks::{Base, Block, PlainFile, block_offsets, framed::FrameReader, read_at};
use drover_proto::{Algorithm, Code, Context, Digest, Fault, Hasher, Result};
use drover_text::Escaped;

use super::{
    Content,
    objects::{Form, OpenObject, list_dir},
    packs, root,
    walk::{digest_of, is_fan_out, split_s_name},
};
use crate::{cache::Cache, meter::Progress};

#[derive(Clone, Copy)]
enum Part {
    Whole(Form),
    Slice { offset: u32, length: u32 },
}

/// Where some bytes are that should be a content. They have not been verified.
#[derive(Clone)]
pub struct Candidate {
    file: Arc<Path>,
    part: Part,
}

impl Candidate {
    pub fn path(&self) -> &Path {
        &self.file
    }

    /// Its blocks, if the content has `size` bytes. A compressed one is read without its trailer, which may be damaged.
    pub fn blocks(&self, size: u64) -> Result<Box<dyn Iterator<Item = Result<Block>>>> {
        let file = File::open(&self.file)?;
        Ok(match self.part {
            Part::Whole(Form::Plain) => {
                let file = PlainFile::new(file.into(), size)?;
                Box::new(block_offsets(size).map(move |offset| Ok(file.block_at(offset)?)))
            }
            Part::Whole(Form::Framed) => {
                let mut frames = FrameReader::new(file);
                Box::new(block_offsets(size).map(move |_| Ok(frames.next_block()?.block)))
            }
            Part::Slice { offset, length } => {
                Box::new(Block::split(read_at(&file, offset.into(), length as usize)?, size)?.into_iter().map(Ok))
            }
        })
    }
}

/// An object under an S-name.
struct Unnamed {
    file: Arc<Path>,
    form: Form,
}

impl Unnamed {
    fn hash(&self, algorithm: Algorithm) -> Result<Digest> {
        let object = OpenObject { file: File::open(&self.file)?, form: self.form };
        Content::of_object(object, Cache::Keep)?.hash(Hasher::new(algorithm), &Progress::default())
    }
}

#[derive(Default)]
pub struct BareStores {
    by_digest: HashMap<Digest, Vec<Candidate>>,
    /// The objects under S-names, by their size. They are hashed once a file of that size is wanted.
    unnamed: HashMap<u64, Vec<Unnamed>>,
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
                        let dir = lower.join(name);
                        if let Err(fault) = self.add_object(&dir, digest) {
                            self.note(&dir, &fault);
                        }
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

    fn note(&mut self, path: &Path, error: &impl Display) {
        self.problems.push(format!("{} cannot be read: {error}", Escaped::path(path)));
    }

    fn list(&mut self, dir: &Path) -> Vec<String> {
        list_dir(dir).inspect_err(|error| self.note(dir, error)).unwrap_or_default()
    }

    fn add_candidate(&mut self, digest: Digest, file: &Arc<Path>, part: Part) {
        let candidates = self.by_digest.entry(digest).or_default();
        candidates.reserve_exact(1);
        candidates.push(Candidate { file: file.clone(), part });
    }

    fn add_object(&mut self, dir: &Path, digest: Option<Digest>) -> Result<()> {
        // Without a content, it was being written or deleted.
        let Some(object) = OpenObject::at(dir)? else { return Ok(()) };
        let form = object.form;
        let file: Arc<Path> = dir.join(form.file_name()).into();
        if let Some(digest) = digest {
            self.add_candidate(digest, &file, Part::Whole(form));
        }
        for entry in packs::read_index(&object.file)?.unwrap_or_default() {
            self.add_candidate(entry.digest, &file, Part::Slice { offset: entry.offset, length: entry.length });
        }
        // A compressed one whose size cannot be told was being written.
        if digest.is_none()
            && let Ok(content) = Content::of_object(object, Cache::Keep)
        {
            self.unnamed.entry(content.size()).or_default().push(Unnamed { file, form });
        }
        Ok(())
    }

    /// Where a content may be.
    pub fn candidates(&mut self, digest: &Digest, size: u64) -> Vec<Candidate> {
        for unnamed in self.unnamed.remove(&size).unwrap_or_default() {
            for algorithm in [Algorithm::Blake3, Algorithm::Sha256] {
                match unnamed.hash(algorithm) {
                    Ok(digest) => self.add_candidate(digest, &unnamed.file, Part::Whole(unnamed.form)),
                    Err(fault) => self.note(&unnamed.file, &fault),
                }
            }
        }
        self.by_digest.get(digest).cloned().unwrap_or_default()
    }
}

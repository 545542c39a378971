//! Verifies and writes the files of one batch.

use std::{
    fs::File,
    io::{Read, Seek},
    os::unix::fs::{FileExt, MetadataExt},
    sync::Arc,
};

use async_trait::async_trait;
use drover_net::{Sink, blocking};
use drover_proto::{Digest, Fault, Hasher, Name, Result, limits::NAME_BYTES, v1::*};
use drover_tree::{Attributes, Destination, Draft};
use tonic::Code;

use super::output::Output;
use crate::{batches::LARGE_BYTES, progress::Progress};

/// What the writers of one get have in common.
#[derive(Clone)]
pub struct Context {
    pub output: Output,
    /// How an error names the output.
    pub shown_dir: String,
    pub progress: Progress,
}

/// What became of a file.
pub enum Outcome {
    InPlace {
        size: u64,
    },
    /// It cannot be located or written, and another source would not change that.
    Failed(Fault),
    /// No source gave all of it.
    NotReceived,
}

enum Unfinished {
    Draft(Draft),
    Open(Arc<File>),
}

impl Unfinished {
    fn file(&self) -> &File {
        match self {
            Self::Draft(draft) => &draft.file,
            Self::Open(file) => file,
        }
    }
}

pub struct Target {
    pub name: Name,
    /// Within the destination.
    pub path: Vec<u8>,
}

/// A file that is not whole yet.
struct Part {
    unfinished: Unfinished,
    hasher: Hasher,
    length: u64,
}

/// One file of the batch.
struct Slot {
    target: Target,
    spec: FileSpec,
    digest: Digest,
    part: Option<Box<Part>>,
    /// `None` while its bytes are still wanted.
    result: Option<Result<()>>,
}

struct Files {
    context: Context,
    slots: Vec<Slot>,
}

/// It is empty while a blocking step has the files.
pub struct Writer(Option<Files>);

impl Slot {
    /// Whether the destination has this very file. Its content is read, so an edit that kept the mtime is noticed.
    fn is_in_place(&self, destination: &mut Destination) -> bool {
        if self.spec.kind() != FileKind::Regular {
            return false;
        }
        let Some(file) = destination.existing(&self.target.path) else { return false };
        let Ok(meta) = file.metadata() else { return false };
        let attributes = Attributes { owner: None, ..Attributes::from(&meta) };
        if meta.size() != self.spec.size || attributes != Attributes::from(&self.spec) {
            return false;
        }
        let mut hasher = Hasher::new(self.digest.algorithm());
        hasher.update_from(file).is_ok() && hasher.finish() == self.digest
    }

    /// With `resume` it keeps what an earlier run left, except for the last byte: a file is finished when that arrives.
    fn open(&self, output: &mut Output, resume: bool) -> Result<Box<Part>> {
        let unfinished = match output {
            Output::Tree { destination, .. } => Unfinished::Draft(destination.draft(&self.target.path, resume)?),
            Output::Open(file) => Unfinished::Open(file.clone()),
        };
        let mut hasher = Hasher::new(self.digest.algorithm());
        let mut length = 0;
        if resume {
            let mut file = unfinished.file();
            file.rewind()?;
            length = hasher.update_from(file.take(self.spec.size - 1))?;
        }
        if resume || matches!(unfinished, Unfinished::Open(_)) {
            unfinished.file().set_len(length)?;
        }
        Ok(Box::new(Part { unfinished, hasher, length }))
    }

    /// Returns false if the file is whole and fails its digest.
    fn write(&mut self, output: &mut Output, data: &[u8]) -> Result<bool> {
        let attributes = Attributes::from(&self.spec);
        if self.spec.kind() == FileKind::Symlink
            && let Output::Tree { destination, .. } = output
        {
            let is_intact = data.len() <= NAME_BYTES && self.digest.matches(data);
            if is_intact {
                self.result = Some(destination.symlink(&self.target.path, data, &attributes));
            }
            return Ok(is_intact);
        }
        let mut part = match self.part.take() {
            Some(part) => part,
            None => self.open(output, self.spec.size >= LARGE_BYTES)?,
        };
        part.hasher.update(data);
        part.unfinished.file().write_all_at(data, part.length)?;
        part.length += data.len() as u64;
        if part.length < self.spec.size {
            self.part = Some(part);
            return Ok(true);
        }
        let is_intact = part.length == self.spec.size && part.hasher.finish() == self.digest;
        if !is_intact {
            // A draft removes itself when it is dropped.
            if let Unfinished::Open(file) = part.unfinished {
                file.set_len(0)?;
            }
            return Ok(false);
        }
        match part.unfinished {
            Unfinished::Draft(draft) => draft.finish(&attributes)?,
            Unfinished::Open(file) => drover_durable::close(file.try_clone()?)?,
        }
        self.result = Some(Ok(()));
        Ok(true)
    }

    /// The file's result, if what is at its path already decides it.
    fn result_without_download(&self, output: &mut Output) -> Option<Result<()>> {
        let Output::Tree { destination, had_entries: true } = output else { return None };
        if destination.is_special(&self.target.path) {
            return Some(Err(Fault::exists("a pipe, socket or device is in its place")));
        }
        self.is_in_place(destination).then_some(Ok(()))
    }

    /// Finds out how much of the file is there already. Only the first round counts a resumed part as progress.
    fn prepare(&mut self, context: &mut Context, is_first_round: bool) {
        if let Some(result) = self.result_without_download(&mut context.output) {
            self.result = Some(result);
            context.progress.add_done(self.spec.size);
        } else if self.spec.size >= LARGE_BYTES {
            match self.open(&mut context.output, true) {
                Ok(part) => {
                    if is_first_round {
                        context.progress.add_done(part.length);
                    }
                    self.part = Some(part);
                }
                Err(fault) => self.result = Some(Err(fault)),
            }
        }
    }

    fn finish(mut self) -> (Target, Outcome) {
        let outcome = match self.result.take() {
            Some(Ok(())) => Outcome::InPlace { size: self.spec.size },
            Some(Err(fault)) => Outcome::Failed(fault),
            None => Outcome::NotReceived,
        };
        let target = Target { name: self.target.name.clone(), path: std::mem::take(&mut self.target.path) };
        (target, outcome)
    }
}

impl Drop for Slot {
    /// Keeps the start of a large file, for a later round or run to resume.
    fn drop(&mut self) {
        if let Some(part) = self.part.take()
            && part.length > 0
            && self.spec.size >= LARGE_BYTES
            && let Unfinished::Draft(draft) = part.unfinished
        {
            draft.keep();
        }
    }
}

impl Files {
    /// Returns the indexes of the files that are whole and fail their digest. A full disk ends the get.
    fn write(&mut self, pieces: Vec<Piece>) -> Result<Vec<usize>> {
        let mut corrupt = Vec::new();
        for piece in pieces {
            let index = piece.index as usize;
            let Some(slot) = self.slots.get_mut(index) else { continue };
            if slot.result.is_some() || corrupt.contains(&index) {
                continue;
            }
            self.context.progress.add_done(piece.data.len() as u64);
            match slot.write(&mut self.context.output, &piece.data) {
                Ok(true) => {}
                Ok(false) => corrupt.push(index),
                Err(fault) if fault.code == Code::ResourceExhausted => {
                    let name = &slot.target.name;
                    return Err(fault.about(format_args!("{name} does not fit in {}", self.context.shown_dir)));
                }
                Err(fault) => slot.result = Some(Err(fault)),
            }
        }
        Ok(corrupt)
    }
}

impl Writer {
    pub async fn start(
        mut context: Context,
        targets: Vec<Target>,
        located: &LocateResponse,
        is_first_round: bool,
    ) -> Result<Self> {
        let in_range = |source: &Source| source.indexes.iter().all(|index| (*index as usize) < targets.len());
        if located.files.len() != targets.len() || !located.sources.iter().all(in_range) {
            return Err(Fault::internal("the coordinator's answer does not match the request"));
        }
        let mut slots = Vec::with_capacity(targets.len());
        for (target, spec) in targets.into_iter().zip(&located.files) {
            let digest = Digest::parse(&spec.digest).unwrap_or_default();
            slots.push(Slot { target, digest, spec: spec.clone(), part: None, result: None });
        }
        for problem in &located.problems {
            if let Some(slot) = slots.get_mut(problem.index as usize) {
                slot.result = Some(Err(problem.clone().into()));
            }
        }
        Ok(blocking(move || {
            for slot in slots.iter_mut().filter(|slot| slot.result.is_none()) {
                slot.prepare(&mut context, is_first_round);
            }
            Self(Some(Files { context, slots }))
        })
        .await)
    }

    /// Returns the targets in the order in which they were given.
    pub async fn finish(self) -> Vec<(Target, Outcome)> {
        let Some(files) = self.0 else { return Vec::new() };
        blocking(move || files.slots.into_iter().map(Slot::finish).collect()).await
    }
}

#[async_trait]
impl Sink for Writer {
    fn wants(&self, index: usize) -> Option<u64> {
        let slot = self.0.as_ref()?.slots.get(index)?;
        if slot.result.is_some() {
            return None;
        }
        Some(slot.part.as_ref().map_or(0, |part| part.length))
    }

    async fn take(&mut self, pieces: Vec<Piece>) -> Result<Vec<usize>> {
        let Some(mut files) = self.0.take() else { return Ok(Vec::new()) };
        let (files, corrupt) = blocking(move || files.write(pieces).map(|corrupt| (files, corrupt))).await?;
        self.0 = Some(files);
        Ok(corrupt)
    }
}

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

use super::Job;
use crate::{LARGE_BYTES, Progress};

/// Where the files of a get go.
#[derive(Clone)]
pub enum Output {
    Tree(Destination),
    /// The content of the one file, or a symlink's target, and none of its attributes.
    Open(Arc<File>),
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

struct Slot {
    target: Target,
    spec: FileSpec,
    digest: Digest,
    part: Option<Box<Part>>,
    outcome: Option<Result<()>>,
}

struct Files {
    output: Output,
    /// How an error names the output.
    place: String,
    slots: Vec<Slot>,
    progress: Progress,
}

/// Empty while a blocking step has the files.
pub struct Writer(Option<Files>);

impl Slot {
    /// Whether the destination has this very file. Its content is read, so an edit that kept the mtime is noticed.
    fn is_in_place(&self, destination: &mut Destination) -> Option<()> {
        let file = destination.existing(&self.target.path).filter(|_| self.spec.kind() == FileKind::Regular)?;
        let (meta, mut hasher) = (file.metadata().ok()?, Hasher::new(self.digest.algorithm()));
        let described =
            (meta.size(), Attributes { owner: None, ..(&meta).into() }) == (self.spec.size, (&self.spec).into());
        (described && hasher.update_from(file).is_ok() && hasher.finish() == self.digest).then_some(())
    }

    /// Takes up what an earlier run left, but for the last byte, whose arrival is what finishes a file.
    fn open(&self, output: &mut Output, resume: bool) -> Result<Box<Part>> {
        let unfinished = match output {
            Output::Tree(destination) => Unfinished::Draft(destination.draft(&self.target.path, resume)?),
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
        if let (FileKind::Symlink, Output::Tree(destination)) = (self.spec.kind(), &mut *output) {
            let good = data.len() <= NAME_BYTES && self.digest.matches(data);
            self.outcome = good.then(|| destination.symlink(&self.target.path, data, &attributes));
            return Ok(good);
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
        let good = (part.length, part.hasher.finish()) == (self.spec.size, self.digest);
        match part.unfinished {
            Unfinished::Draft(draft) if good => draft.finish(&attributes)?,
            Unfinished::Open(file) if good => drover_durable::close(file.try_clone()?)?,
            Unfinished::Open(file) => file.set_len(0)?,
            Unfinished::Draft(_) => {}
        }
        self.outcome = good.then_some(Ok(()));
        Ok(good)
    }

    /// What becomes of the file because of what is at its path already, if anything does.
    fn outcome_in_place(&self, output: &mut Output) -> Option<Result<()>> {
        let Output::Tree(destination) = output else { return None };
        if destination.is_special(&self.target.path) {
            return Some(Err(Fault::exists("a pipe, socket or device is in its place")));
        }
        self.is_in_place(destination).map(Ok)
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        if let Some(part) = self.part.take().filter(|part| part.length > 0 && self.spec.size >= LARGE_BYTES)
            && let Unfinished::Draft(draft) = part.unfinished
        {
            draft.keep();
        }
    }
}

impl Writer {
    pub(super) async fn start(
        job: &Job,
        targets: Vec<Target>,
        located: &LocateResponse,
        first_round: bool,
    ) -> Result<Self> {
        let in_range = |source: &Source| source.indexes.iter().all(|index| (*index as usize) < targets.len());
        if located.files.len() != targets.len() || !located.sources.iter().all(in_range) {
            return Err(Fault::internal("the coordinator's answer does not match the request"));
        }
        let slot = |(target, spec): (Target, &FileSpec)| Slot {
            target,
            digest: Digest::parse(&spec.digest).unwrap_or_default(),
            spec: spec.clone(),
            part: None,
            outcome: None,
        };
        let mut slots: Vec<_> = targets.into_iter().zip(&located.files).map(slot).collect();
        for problem in &located.problems {
            slots
                .get_mut(problem.index as usize)
                .into_iter()
                .for_each(|slot| slot.outcome = Some(Err(problem.clone().into())));
        }
        let mut output = job.output.clone();
        let place = job.place.clone();
        let reuse = job.reuse;
        let progress = job.options.progress.clone();
        Ok(blocking(move || {
            for slot in slots.iter_mut().filter(|slot| slot.outcome.is_none()) {
                if reuse && let Some(outcome) = slot.outcome_in_place(&mut output) {
                    slot.outcome = Some(outcome);
                    progress.advance(slot.spec.size);
                } else if slot.spec.size >= LARGE_BYTES {
                    match slot.open(&mut output, true) {
                        Ok(part) => progress.advance(slot.part.insert(part).length * u64::from(first_round)),
                        Err(fault) => slot.outcome = Some(Err(fault)),
                    }
                }
            }
            Self(Some(Files { output, place, slots, progress }))
        })
        .await)
    }

    /// For each target its size if it is in place, its own failure, or `None` if no source gave it.
    pub async fn finish(self) -> Vec<(Target, Option<Result<u64>>)> {
        let outcome = |mut slot: Slot| {
            let target = Target { name: slot.target.name.clone(), path: std::mem::take(&mut slot.target.path) };
            (target, slot.outcome.take().map(|outcome| outcome.map(|()| slot.spec.size)))
        };
        blocking(move || self.0.into_iter().flat_map(|files| files.slots).map(outcome).collect()).await
    }
}

#[async_trait]
impl Sink for Writer {
    fn wants(&self, index: usize) -> Option<u64> {
        let slot = self.0.as_ref()?.slots.get(index).filter(|slot| slot.outcome.is_none())?;
        Some(slot.part.as_ref().map_or(0, |part| part.length))
    }

    async fn take(&mut self, pieces: Vec<Piece>) -> Result<Vec<usize>> {
        let Some(mut files) = self.0.take() else { return Ok(Vec::new()) };
        let write = move || {
            let mut bad = Vec::new();
            for Piece { index, data, .. } in pieces {
                let index = index as usize;
                let Some(slot) =
                    files.slots.get_mut(index).filter(|slot| slot.outcome.is_none() && !bad.contains(&index))
                else {
                    continue;
                };
                files.progress.advance(data.len() as u64);
                match slot.write(&mut files.output, &data) {
                    Ok(good) => bad.extend((!good).then_some(index)),
                    Err(fault) if fault.code == Code::ResourceExhausted => {
                        return Err(fault.about(format_args!("{} does not fit in {}", slot.target.name, files.place)));
                    }
                    Err(fault) => slot.outcome = Some(Err(fault)),
                }
            }
            Ok((files, bad))
        };
        let (files, bad) = blocking(write).await?;
        self.0 = Some(files);
        Ok(bad)
    }
}

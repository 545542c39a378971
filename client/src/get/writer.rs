//! Verifies and writes the files of one batch.

use std::{
    io::Read,
    os::unix::fs::{FileExt, MetadataExt},
};

use async_trait::async_trait;
use drover_net::{Sink, blocking};
use drover_proto::{Digest, Fault, Hasher, Name, Result, limits::NAME_BYTES, v1::*};
use drover_tree::{Attributes, Destination, Draft};
use tonic::Code;

use super::Job;
use crate::{LARGE_BYTES, Progress};

pub struct Target {
    pub name: Name,
    /// Within the destination.
    pub path: Vec<u8>,
}

/// A file that is not whole yet.
struct Part {
    draft: Draft,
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
    destination: Destination,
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
    fn open(&self, destination: &mut Destination, resume: bool) -> Result<Box<Part>> {
        let (draft, mut hasher) = (destination.draft(&self.target.path, resume)?, Hasher::new(self.digest.algorithm()));
        let mut length = 0;
        if resume {
            length = hasher.update_from((&draft.file).take(self.spec.size - 1))?;
            draft.file.set_len(length)?;
        }
        Ok(Box::new(Part { draft, hasher, length }))
    }

    /// Returns false if the file is whole and fails its digest.
    fn write(&mut self, destination: &mut Destination, data: &[u8]) -> Result<bool> {
        let attributes = Attributes::from(&self.spec);
        if self.spec.kind() == FileKind::Symlink {
            let good = data.len() <= NAME_BYTES && self.digest.matches(data);
            self.outcome = good.then(|| destination.symlink(&self.target.path, data, &attributes));
            return Ok(good);
        }
        let mut part = match self.part.take() {
            Some(part) => part,
            None => self.open(destination, self.spec.size >= LARGE_BYTES)?,
        };
        part.hasher.update(data);
        part.draft.file.write_all_at(data, part.length)?;
        part.length += data.len() as u64;
        if part.length < self.spec.size {
            self.part = Some(part);
            return Ok(true);
        }
        let good = (part.length, part.hasher.finish()) == (self.spec.size, self.digest);
        self.outcome = good.then(|| part.draft.finish(&attributes));
        Ok(good)
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        if let Some(part) = self.part.take().filter(|part| part.length > 0 && self.spec.size >= LARGE_BYTES) {
            part.draft.keep();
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
        let (mut destination, reuse, progress) = (job.destination.clone(), job.reuse, job.options.progress.clone());
        Ok(blocking(move || {
            for slot in slots.iter_mut().filter(|slot| slot.outcome.is_none()) {
                if reuse && slot.is_in_place(&mut destination).is_some() {
                    slot.outcome = Some(Ok(()));
                    progress.advance(slot.spec.size);
                } else if slot.spec.size >= LARGE_BYTES {
                    match slot.open(&mut destination, true) {
                        Ok(part) => progress.advance(slot.part.insert(part).length * u64::from(first_round)),
                        Err(fault) => slot.outcome = Some(Err(fault)),
                    }
                }
            }
            Self(Some(Files { destination, slots, progress }))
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
                match slot.write(&mut files.destination, &data) {
                    Ok(good) => bad.extend((!good).then_some(index)),
                    Err(fault) if fault.code == Code::ResourceExhausted => return Err(fault.about(&slot.target.name)),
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

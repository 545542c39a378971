//! Takes in the files of one batch, off the async threads.

use async_trait::async_trait;
use drover_blocks::{Block, plain_bytes};
use drover_net::{Sink, blocking};
use drover_proto::{Fault, Result, v1::*};

use super::{
    file::{IncomingFile, Outcome},
    output::{Context, Output},
    target::Target,
};

struct Files {
    context: Context,
    files: Vec<IncomingFile>,
    /// Those that have proved wrong in the current step. Nothing more of that step is theirs.
    wrong: Vec<usize>,
}

/// It is empty while a blocking step has the files.
pub struct Writer(Option<Files>);

impl Files {
    /// Has one file take so many bytes with `write`. A full disk ends the get.
    fn write(
        &mut self,
        index: usize,
        bytes: u64,
        write: impl FnOnce(&mut IncomingFile, &mut Output) -> Result<bool>,
    ) -> Result<()> {
        let Some(file) = self.files.get_mut(index) else { return Ok(()) };
        if file.result.is_some() || self.wrong.contains(&index) {
            return Ok(());
        }
        self.context.options.progress.add_done(bytes);
        match write(file, &mut self.context.output) {
            Ok(true) => {}
            Ok(false) => self.wrong.push(index),
            Err(fault) => file.result = Some(Err(self.context.unless_disk_is_full(file.name(), fault)?)),
        }
        Ok(())
    }
}

impl Writer {
    /// Only the first round counts a resumed part as progress.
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
        let mut files: Vec<_> = targets
            .into_iter()
            .zip(&located.files)
            .map(|(target, spec)| IncomingFile::new(target, spec.clone()))
            .collect();
        for problem in &located.problems {
            if let Some(file) = files.get_mut(problem.index as usize) {
                file.result = Some(Err(problem.clone().into()));
            }
        }
        Ok(blocking(move || {
            for file in files.iter_mut().filter(|file| file.result.is_none()) {
                let present = file.prepare(&mut context);
                if is_first_round || file.result.is_some() {
                    context.options.progress.add_done(present);
                }
            }
            Self(Some(Files { context, files, wrong: Vec::new() }))
        })
        .await)
    }

    /// Returns the files that have proved wrong.
    async fn step(&mut self, step: impl FnOnce(&mut Files) -> Result<()> + Send + 'static) -> Result<Vec<usize>> {
        let Some(mut files) = self.0.take() else { return Ok(Vec::new()) };
        let files = self.0.insert(blocking(move || step(&mut files).map(|()| files)).await?);
        Ok(std::mem::take(&mut files.wrong))
    }

    /// Takes a file's next blocks. Returns false if the file has proved wrong.
    pub async fn take_blocks(&mut self, index: usize, blocks: Vec<Block>) -> Result<bool> {
        let write_all = move |files: &mut Files| {
            let mut blocks = blocks.into_iter();
            blocks.try_for_each(|block| {
                files.write(index, block.length() as u64, |file, output| file.write(output, &block))
            })
        };
        Ok(self.step(write_all).await?.is_empty())
    }

    /// Returns the targets in the order in which they were given.
    pub async fn finish(self) -> Vec<(Target, Outcome)> {
        let Some(files) = self.0 else { return Vec::new() };
        blocking(move || files.files.into_iter().map(IncomingFile::finish).collect()).await
    }
}

#[async_trait]
impl Sink for Writer {
    fn wants(&self, index: usize) -> Option<u64> {
        self.0.as_ref()?.files.get(index)?.wants()
    }

    fn signature(&self, index: usize) -> Option<Signature> {
        self.0.as_ref()?.files.get(index)?.signature().cloned()
    }

    async fn take(&mut self, pieces: Vec<Piece>) -> Result<Vec<usize>> {
        self.step(move |files| {
            for piece in pieces {
                files
                    .write(piece.index as usize, plain_bytes(&piece), |file, output| file.write_piece(output, piece))?;
            }
            Ok(())
        })
        .await
    }
}

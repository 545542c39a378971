//! One file of a get, from what is at its path now until it is whole, verified and in place. It blocks.

use std::{fs::File, sync::Arc};

use drover_blocks::{
    Base, Block, BlockHasher, PlainFile, is_worth_a_delta, resume_offset, signature_of, start_write_back, write_block,
};
use drover_proto::{Digest, Fault, Name, Result, limits::NAME_BYTES, v1::*};
use drover_tree::{Attributes, Draft, stamp_of};

use super::{
    output::{Context, Output},
    target::Target,
};
use crate::batches::LARGE_BYTES;

/// A large file is handed to the disk each time that it has grown by this much.
const WRITE_BACK_STRIDE: u64 = 8 << 20;
/// The pages of a file that is larger than this leave the page cache, this far behind its end.
const MOST_CACHED_BYTES: u64 = 256 << 20;
const CACHED_TRAIL: u64 = 64 << 20;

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

/// A file that is not whole yet.
struct Part {
    unfinished: Unfinished,
    hasher: BlockHasher,
}

/// The older file at the same path, of which the new one comes as a delta.
struct OlderCopy {
    file: PlainFile,
    stamp: u64,
    signature: Signature,
}

impl OlderCopy {
    fn read(file: File, new_size: u64) -> Option<Self> {
        let meta = file.metadata().ok().filter(|meta| is_worth_a_delta(meta.len(), new_size))?;
        let mut file = PlainFile::new(file.into(), meta.len()).ok()?;
        let signature = signature_of(&mut file, || ()).ok()?;
        Some(Self { file, stamp: stamp_of(&meta), signature })
    }

    /// An extent that was shared after a change would not have the bytes that were verified.
    fn is_unchanged(&self) -> bool {
        self.file.file().metadata().is_ok_and(|meta| stamp_of(&meta) == self.stamp)
    }
}

pub struct IncomingFile {
    target: Target,
    spec: FileSpec,
    digest: Digest,
    part: Option<Box<Part>>,
    older: Option<Box<OlderCopy>>,
    /// `None` while its bytes are still wanted.
    pub result: Option<Result<()>>,
}

impl IncomingFile {
    pub fn new(mut target: Target, spec: FileSpec) -> Self {
        let digest = Digest::parse(&spec.digest).unwrap_or_default();
        // Without a view, the file may have been overwritten since it was described.
        if !spec.digest.is_empty() && digest != target.digest {
            target.attributes = Attributes::from(&spec);
        }
        Self { target, spec, digest, part: None, older: None, result: None }
    }

    pub fn name(&self) -> &Name {
        &self.target.name
    }

    /// The offset from which it is still wanted.
    pub fn wants(&self) -> Option<u64> {
        self.result.is_none().then(|| self.part.as_ref().map_or(0, |part| part.hasher.length()))
    }

    pub fn signature(&self) -> Option<&Signature> {
        self.older.as_ref().map(|older| &older.signature)
    }

    /// Looks for an older copy and for a part that was left, and returns how many bytes that part has.
    pub fn prepare(&mut self, context: &mut Context) -> u64 {
        if self.spec.kind() == FileKind::Regular {
            let older = context.present(&self.target.path).and_then(|present| present.file());
            self.older = older.and_then(|file| OlderCopy::read(file, self.spec.size)).map(Box::new);
        }
        if self.spec.size >= LARGE_BYTES {
            match self.open(&mut context.output) {
                Ok(part) => self.part = Some(part),
                Err(fault) => self.result = Some(Err(fault)),
            }
        }
        self.wants().unwrap_or_default()
    }

    /// A large file keeps the whole blocks that an earlier run has left.
    fn open(&self, output: &mut Output) -> Result<Box<Part>> {
        let resumes = self.spec.size >= LARGE_BYTES;
        let unfinished = match output {
            Output::Tree(destination) => Unfinished::Draft(destination.draft(&self.target.path, resumes)?),
            Output::Open(file) => Unfinished::Open(file.clone()),
            Output::Nowhere => return Err(Fault::internal("a dry run writes nothing")),
        };
        let file = unfinished.file();
        let mut hasher = BlockHasher::new(self.digest.algorithm());
        if resumes {
            let kept_bytes = resume_offset(self.spec.size, file.metadata()?.len());
            let kept = PlainFile::new(file.try_clone()?.into(), kept_bytes)?;
            while hasher.length() < kept_bytes {
                hasher.add(&kept.block_at(hasher.length())?)?;
            }
        }
        if resumes || matches!(unfinished, Unfinished::Open(_)) {
            file.set_len(hasher.length())?;
        }
        Ok(Box::new(Part { unfinished, hasher }))
    }

    /// Takes its next block as that has travelled. Returns false if the file has proved wrong, and starts over.
    pub fn write_piece(&mut self, output: &mut Output, piece: Piece) -> Result<bool> {
        match Block::from_piece(piece, self.older.as_mut().map(|older| &mut older.file as &mut dyn Base)) {
            Ok(block) => self.write(output, &block),
            Err(_) => self.start_over(),
        }
    }

    pub fn write(&mut self, output: &mut Output, block: &Block) -> Result<bool> {
        if self.spec.kind() == FileKind::Symlink
            && let Output::Tree(destination) = output
        {
            let is_intact = block.length() <= NAME_BYTES && self.digest.matches(block.plain());
            if is_intact {
                self.result = Some(destination.symlink(&self.target.path, block.plain(), &self.target.attributes));
            }
            return Ok(is_intact);
        }
        let mut part = match self.part.take() {
            Some(part) => part,
            None => self.open(output)?,
        };
        let offset = part.hasher.length();
        let fits = block.length() == drover_blocks::block_length(self.spec.size, offset);
        if !fits || part.hasher.add(block).is_err() {
            self.part = Some(part);
            return self.start_over();
        }
        write_block(part.unfinished.file(), offset, block)?;
        let length = part.hasher.length();
        if length < self.spec.size {
            if length.is_multiple_of(WRITE_BACK_STRIDE) {
                let trail = if self.spec.size > MOST_CACHED_BYTES { CACHED_TRAIL } else { WRITE_BACK_STRIDE };
                start_write_back(part.unfinished.file(), length.saturating_sub(trail)..length);
            }
            self.part = Some(part);
            return Ok(true);
        }
        let Part { unfinished, hasher } = *part;
        let has_steady_base = self.older.take().is_none_or(|older| older.is_unchanged());
        if hasher.finish().digest() != self.digest || !has_steady_base {
            return discard(unfinished).map(|()| false);
        }
        match unfinished {
            Unfinished::Draft(draft) => draft.finish(&self.target.attributes)?,
            Unfinished::Open(file) => drover_durable::close(file.try_clone()?)?,
        }
        self.result = Some(Ok(()));
        Ok(true)
    }

    fn start_over(&mut self) -> Result<bool> {
        self.older = None;
        self.part.take().map_or(Ok(()), |part| discard(part.unfinished)).map(|()| false)
    }

    pub fn finish(mut self) -> (Target, Outcome) {
        let outcome = match self.result.take() {
            Some(Ok(())) => Outcome::InPlace { size: self.spec.size },
            Some(Err(fault)) => Outcome::Failed(fault),
            None => Outcome::NotReceived,
        };
        (std::mem::take(&mut self.target), outcome)
    }
}

fn discard(unfinished: Unfinished) -> Result<()> {
    match unfinished {
        // A draft removes itself when it is dropped.
        Unfinished::Draft(_) => Ok(()),
        Unfinished::Open(file) => Ok(file.set_len(0)?),
    }
}

impl Drop for IncomingFile {
    /// Keeps the start of a large file, for a later round or run to resume.
    fn drop(&mut self) {
        if let Some(part) = self.part.take()
            && part.hasher.length() > 0
            && self.spec.size >= LARGE_BYTES
            && let Unfinished::Draft(draft) = part.unfinished
        {
            draft.keep();
        }
    }
}

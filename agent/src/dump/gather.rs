//! Takes in the contents of some consecutive entries of a batch, and checks their digests.

use async_trait::async_trait;
use bytes::Bytes;
use drover_blocks::Block;
use drover_net::{Sink, blocking};
use drover_proto::{
    Algorithm, Digest, Hasher, Result,
    v1::{DumpEntry, Piece, dump_entry::Record},
};

use super::tables::Tables;
use crate::meter::{Progress, Throttle};

/// Files are gathered in memory up to this much, from any sources in any order. A larger one streams through.
pub const GROUP_BYTES: u64 = 16 << 20;

pub fn content_bytes(entry: &DumpEntry) -> u64 {
    if let Some(Record::File(file)) = &entry.record { file.size } else { 0 }
}

/// How many of the first entries have contents that fit in memory together.
fn count_fitting(entries: &[DumpEntry]) -> usize {
    let mut bytes = 0;
    for (count, entry) in entries.iter().enumerate() {
        bytes += content_bytes(entry);
        if bytes > GROUP_BYTES {
            return count;
        }
    }
    entries.len()
}

/// A file's content on its way in.
struct Incoming {
    size: u64,
    digest: Digest,
    hasher: Hasher,
    received: u64,
    pieces: Vec<Bytes>,
}

impl Incoming {
    fn new(size: u64, digest: Digest) -> Self {
        Self { size, digest, hasher: Hasher::new(digest.algorithm()), received: 0, pieces: Vec::new() }
    }

    fn of(entry: &DumpEntry) -> Result<Self> {
        match &entry.record {
            Some(Record::File(file)) if file.size > 0 => Ok(Self::new(file.size, Digest::parse(&file.digest)?)),
            _ => Ok(Self::new(0, Digest::of(Algorithm::Blake3, b""))),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    /// The contents wait in memory until all are whole.
    Buffering,
    /// There is one content, and it goes straight into the tables.
    Streaming,
    /// What has gone into the tables has failed its digest, and cannot be taken back.
    Spoiled,
}

pub struct Group<'a, 'b> {
    /// The position of its first entry in the batch. Items are numbered as in the batch.
    first: usize,
    entries: &'a [DumpEntry],
    files: Vec<Incoming>,
    mode: Mode,
    tables: &'a mut Tables<'b>,
    throttle: &'a Throttle,
    progress: &'a Progress,
}

impl<'a, 'b> Group<'a, 'b> {
    /// Begins the group that starts at `batch[first]`. It has at least that entry.
    pub async fn begin(
        batch: &'a [DumpEntry],
        first: usize,
        tables: &'a mut Tables<'b>,
        throttle: &'a Throttle,
        progress: &'a Progress,
    ) -> Result<Self> {
        let fitting = count_fitting(&batch[first..]);
        let mode = if fitting == 0 { Mode::Streaming } else { Mode::Buffering };
        let entries = &batch[first..first + fitting.max(1)];
        if mode == Mode::Streaming {
            tables.add_entry(&entries[0]).await?;
        }
        let files = entries.iter().map(Incoming::of).collect::<Result<_>>()?;
        Ok(Self { first, entries, files, mode, tables, throttle, progress })
    }

    /// The position in the batch of the first entry whose content has not come whole.
    pub fn first_missing(&self) -> Option<usize> {
        self.files.iter().position(|file| file.received < file.size).map(|position| self.first + position)
    }

    /// Adds what has waited to the tables. Returns the position in the batch at which the next group starts.
    pub async fn finish(self) -> Result<usize> {
        if self.mode == Mode::Buffering {
            for (entry, file) in self.entries.iter().zip(self.files) {
                self.tables.add_entry(entry).await?;
                for (nth, piece) in file.pieces.iter().enumerate() {
                    self.tables.add_content(piece, nth + 1 == file.pieces.len()).await?;
                }
            }
        }
        Ok(self.first + self.entries.len())
    }
}

#[async_trait]
impl Sink for Group<'_, '_> {
    fn wants(&self, index: usize) -> Option<u64> {
        let file = self.files.get(index.checked_sub(self.first)?)?;
        (file.received < file.size && self.mode != Mode::Spoiled).then_some(file.received)
    }

    async fn take(&mut self, pieces: Vec<Piece>) -> Result<Vec<usize>> {
        self.throttle.pass_pieces(&pieces, self.progress).await;
        let expand = |piece: Piece| (piece.index as usize, Block::from_piece(piece, None));
        let blocks: Vec<_> = blocking(move || pieces.into_iter().map(expand).collect()).await;
        let mut bad = Vec::new();
        for (index, block) in blocks {
            if self.wants(index).is_none() || bad.contains(&index) {
                continue;
            }
            let file = &mut self.files[index - self.first];
            let data = block.as_ref().map(|block| block.plain().clone()).unwrap_or_default();
            file.hasher.update(&data);
            file.received += data.len() as u64;
            if block.is_err() || (file.received >= file.size && file.hasher.finish() != file.digest) {
                *file = Incoming::new(file.size, file.digest);
                if self.mode == Mode::Streaming {
                    self.mode = Mode::Spoiled;
                }
                bad.push(index);
            } else if self.mode == Mode::Streaming {
                self.tables.add_content(&data, file.received == file.size).await?;
            } else {
                file.pieces.push(data);
            }
        }
        Ok(bad)
    }
}

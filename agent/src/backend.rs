//! What an agent needs of a location, whether it is a disk or a bucket.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use drover_net::Sink;
use drover_proto::{
    Digest, Fault, Hasher, Result, limits,
    v1::{CopyRef, InventoryResponse, LocationHealth, Piece},
};
use futures::{StreamExt, stream::BoxStream};

use crate::{
    cache::Cache,
    meter::{Progress, Throttle},
    store::Item,
};

/// A copy, as the coordinator has described it.
#[derive(Clone)]
pub struct Replica {
    pub item: Item,
    /// Empty unless the location needs it.
    pub name: Bytes,
}

impl Replica {
    pub fn parse_all(copies: &[CopyRef]) -> Result<Vec<Self>> {
        limits::at_most("copies", copies.len(), limits::BATCH_ITEMS)?;
        let parse = |copy: &CopyRef| {
            Ok(Self {
                item: Item { id: copy.id, digest: Digest::parse(&copy.digest)?, size: copy.size },
                name: copy.name.clone(),
            })
        };
        copies.iter().map(parse).collect()
    }
}

/// A copy to read from an offset on, and the index that its pieces carry.
#[derive(Clone)]
pub struct Read {
    pub index: u32,
    pub copy: Replica,
    pub offset: u64,
}

/// Pieces of about a frame at a time. An error is the location's own, and says nothing about any copy.
pub type Frames = BoxStream<'static, Result<Vec<Piece>>>;

pub fn frame_bytes(pieces: &[Piece]) -> usize {
    pieces.iter().map(|piece| piece.data.len()).sum()
}

/// What the content that a location has for an item must hash to, if it is to be linked to.
pub struct LinkTest {
    pub index: usize,
    /// For a keyed hash, with which an uploader proves that it has the content too.
    pub key: Option<[u8; 32]>,
    pub expected: Digest,
}

impl LinkTest {
    pub fn hasher(&self) -> Hasher {
        match &self.key {
            Some(key) => Hasher::keyed(key),
            None => Hasher::new(self.expected.algorithm()),
        }
    }
}

#[async_trait]
pub trait Backend: Send + Sync {
    /// Fails if the location cannot be used now, and with ABORTED if it must be opened anew.
    async fn health(&self) -> Result<LocationHealth>;

    async fn intake(&self, copies: Vec<Replica>, cache: Cache, progress: Progress) -> Result<Box<dyn Intake>>;

    /// Streams copies in order and unverified. Each gets at least one piece. One that is missing or unreadable gets
    /// a piece with NOT_FOUND or DATA_LOSS, and one that is archived FAILED_PRECONDITION. UNAVAILABLE says that this
    /// copy could not be looked at, so that it is neither good nor bad.
    fn read(&self, reads: Vec<Read>, cache: Cache) -> Frames;

    /// For each copy, whether it is there with the right size. Its fault has one of the codes of [`Backend::read`].
    async fn check_held(&self, copies: &[Replica]) -> Result<Vec<Result<()>>>;

    /// Deletes copies, and keeps them from being made later.
    async fn remove(&self, copies: Vec<CopyRef>) -> Result<()>;

    async fn inventory(&self, matched_rebuild: u64) -> Result<BoxStream<'static, Result<InventoryResponse>>>;

    /// Does a bounded piece of housekeeping, and says whether more is waiting.
    async fn upkeep(&self) -> Result<bool>;
}

/// A batch of copies being made. Items are numbered by their position. Dropping it keeps what can be resumed.
#[async_trait]
pub trait Intake: Send {
    /// The items whose content the location seems to have.
    fn held(&self) -> Vec<usize>;

    /// Takes what the location has for each item that passes its test. Then refuses the batch if there is no room for
    /// the rest.
    async fn link(&mut self, tests: Vec<LinkTest>) -> Result<()>;

    /// The offset from which an item is still wanted.
    fn wants(&self, index: usize) -> Option<u64>;

    /// Takes each piece at its item's wanted offset. Returns the items that came whole and failed their digest.
    async fn write(&mut self, pieces: Vec<Piece>) -> Result<Vec<usize>>;

    /// For each item, whether it is verified and durable, or `None` if its bytes never came.
    async fn commit(self: Box<Self>) -> Result<Vec<Option<Result<()>>>>;
}

/// An intake behind the agent's bandwidth limit.
pub struct ThrottledIntake {
    intake: Box<dyn Intake>,
    throttle: Arc<Throttle>,
    progress: Progress,
}

impl ThrottledIntake {
    pub fn new(intake: Box<dyn Intake>, throttle: Arc<Throttle>, progress: Progress) -> Self {
        Self { intake, throttle, progress }
    }

    /// See [`Intake::commit`].
    pub async fn commit(self) -> Result<Vec<Option<Result<()>>>> {
        self.intake.commit().await
    }
}

#[async_trait]
impl Sink for ThrottledIntake {
    fn wants(&self, index: usize) -> Option<u64> {
        self.intake.wants(index)
    }

    async fn take(&mut self, pieces: Vec<Piece>) -> Result<Vec<usize>> {
        self.throttle.pass(frame_bytes(&pieces), &self.progress).await;
        self.intake.write(pieces).await
    }
}

/// For each copy, whether it is good: there with the right size, and with `deep`, read and hashed too.
pub async fn verify(
    backend: &dyn Backend,
    copies: &[Replica],
    deep: bool,
    throttle: &Throttle,
    progress: &Progress,
) -> Result<Vec<Result<()>>> {
    let mut verdicts = backend.check_held(copies).await?;
    progress.add(1);
    if deep {
        let present = (0..).zip(copies).filter(|(index, _)| verdicts[*index as usize].is_ok());
        let reads = present.map(|(index, copy)| Read { index, copy: copy.clone(), offset: 0 }).collect();
        for BadCopy { index, fault } in find_bad(backend, reads, Cache::Pass, throttle, progress).await? {
            verdicts[index as usize] = Err(fault);
        }
    }
    Ok(verdicts)
}

pub struct BadCopy {
    /// That of its [`Read`].
    pub index: u32,
    pub fault: Fault,
}

/// A copy that is being hashed as its pieces come.
struct Hashing {
    index: u32,
    item: Item,
    hasher: Hasher,
    length: u64,
}

impl Hashing {
    fn new(read: Read) -> Self {
        let item = read.copy.item;
        Self { index: read.index, item, hasher: Hasher::new(item.digest.algorithm()), length: 0 }
    }

    /// Returns the verdict, if this was the copy's last piece.
    fn take(&mut self, piece: Piece) -> Option<Result<()>> {
        if let Some(problem) = piece.problem {
            return Some(Err(problem.into()));
        }
        self.hasher.update(&piece.data);
        self.length += piece.data.len() as u64;
        if self.length < self.item.size {
            None
        } else if self.hasher.finish() == self.item.digest {
            Some(Ok(()))
        } else {
            Some(Err(Fault::corrupt("its content fails its digest")))
        }
    }
}

/// Reads and hashes whole copies.
pub async fn find_bad(
    backend: &dyn Backend,
    reads: Vec<Read>,
    cache: Cache,
    throttle: &Throttle,
    progress: &Progress,
) -> Result<Vec<BadCopy>> {
    let mut frames = backend.read(reads.clone(), cache);
    let mut waiting = reads.into_iter();
    let mut current = waiting.next().map(Hashing::new);
    let mut bad = Vec::new();
    while let Some(pieces) = frames.next().await.transpose()? {
        throttle.pass(frame_bytes(&pieces), progress).await;
        for piece in pieces {
            let Some(copy) = &mut current else { break };
            let Some(verdict) = copy.take(piece) else { continue };
            if let Err(fault) = verdict {
                bad.push(BadCopy { index: copy.index, fault });
            }
            current = waiting.next().map(Hashing::new);
        }
        tokio::task::yield_now().await;
    }
    if current.is_some() {
        return Err(Fault::unavailable("reading stopped early"));
    }
    Ok(bad)
}

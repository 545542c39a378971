//! What an agent needs of a location, whether it is a disk or a bucket.

use async_trait::async_trait;
use bytes::Bytes;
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
    async fn tidy(&self) -> Result<bool>;
}

/// A batch of copies being made. Items are numbered by their position. Dropping it keeps what can be resumed.
#[async_trait]
pub trait Intake: Send {
    /// The items whose content the location seems to have.
    fn held(&self) -> Vec<usize>;

    /// Takes what the location has for each `(index, key, digest)` if it has that digest, keyed if there is a key.
    /// Then refuses the batch if there is no room for the rest.
    async fn link(&mut self, tests: Vec<(usize, Option<[u8; 32]>, Digest)>) -> Result<()>;

    /// The offset from which an item is still wanted.
    fn wants(&self, index: usize) -> Option<u64>;

    /// Takes each piece at its item's wanted offset. Returns the items that came whole and failed their digest.
    async fn write(&mut self, pieces: Vec<Piece>) -> Result<Vec<usize>>;

    /// For each item, whether it is verified and durable, or `None` if its bytes never came.
    async fn commit(self: Box<Self>) -> Result<Vec<Option<Result<()>>>>;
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
        for (index, fault) in hash_all(backend, reads, Cache::Pass, throttle, progress).await? {
            verdicts[index as usize] = Err(fault);
        }
    }
    Ok(verdicts)
}

/// Reads whole copies, and returns the indexes of the bad ones.
pub async fn hash_all(
    backend: &dyn Backend,
    reads: Vec<Read>,
    cache: Cache,
    throttle: &Throttle,
    progress: &Progress,
) -> Result<Vec<(u32, Fault)>> {
    let mut expected = reads.iter().map(|read| (read.index, read.copy.item)).collect::<Vec<_>>().into_iter();
    let (mut frames, mut current, mut bad) = (backend.read(reads, cache), None, Vec::new());
    while let Some(pieces) = frames.next().await.transpose()? {
        throttle.pass(pieces.iter().map(|piece| piece.data.len()).sum(), progress).await;
        for piece in pieces {
            let next = || expected.next().map(|(index, item)| (index, item, Hasher::new(item.digest.algorithm()), 0));
            let Some((index, item, mut hasher, mut length)) = current.take().or_else(next) else { break };
            hasher.update(&piece.data);
            length += piece.data.len() as u64;
            match piece.problem {
                Some(problem) => bad.push((index, problem.into())),
                None if length < item.size => current = Some((index, item, hasher, length)),
                None if hasher.finish() != item.digest => {
                    bad.push((index, Fault::corrupt("its content fails its digest")))
                }
                None => {}
            }
        }
        tokio::task::yield_now().await;
    }
    if current.is_some() || expected.next().is_some() {
        return Err(Fault::unavailable("reading stopped early"));
    }
    Ok(bad)
}

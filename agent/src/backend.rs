//! What an agent needs of a location, whether it is a disk or a bucket.

use std::{collections::HashMap, sync::Arc};

use async_trait::async_trait;
use bytes::Bytes;
use drover_blocks::BlockHashes;
use drover_net::Sink;
use drover_proto::{
    Digest, Hasher, Result, limits,
    v1::{BaseRef, CopyRef, InventoryResponse, LocationHealth, Piece, Signature},
};
use futures::stream::BoxStream;

use crate::{
    cache::Cache,
    meter::{Progress, Throttle},
    store::{Item, Keeping},
};

/// A copy, as the coordinator has described it.
#[derive(Clone)]
pub struct Replica {
    pub item: Item,
    /// Empty unless the location needs it.
    pub name: Bytes,
    /// For a copy that is to be made: an earlier version at the same location.
    pub base: Option<Item>,
}

impl Replica {
    pub fn parse_all(copies: &[CopyRef]) -> Result<Vec<Self>> {
        limits::at_most("copies", copies.len(), limits::BATCH_ITEMS)?;
        let item = |id, digest, size| Result::<_>::Ok(Item { id, digest: Digest::parse(digest)?, size });
        let mut replicas = Vec::with_capacity(copies.len());
        for copy in copies {
            let base = copy.base.as_ref().map(|BaseRef { id, digest, size }| item(*id, digest, *size)).transpose()?;
            replicas.push(Self { item: item(copy.id, &copy.digest, copy.size)?, name: copy.name.clone(), base });
        }
        Ok(replicas)
    }
}

/// Some blocks of a copy to read, and the index that their pieces carry.
#[derive(Clone)]
pub struct Read {
    pub index: u32,
    pub copy: Replica,
    /// Where a block begins.
    pub offset: u64,
    /// Where a block ends.
    pub end: u64,
}

impl Read {
    /// From `offset` to the copy's end.
    pub fn rest(index: u32, copy: Replica, offset: u64) -> Self {
        Self { index, offset, end: copy.item.size, copy }
    }
}

/// Blocks as they are stored, about a frame at a time. An error is the location's own, and says nothing about any copy.
pub type Frames = BoxStream<'static, Result<Vec<Piece>>>;

/// By the item's position in its batch.
pub type Signatures = HashMap<usize, Signature>;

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

    async fn intake(&self, copies: Vec<Replica>, keeping: Keeping, progress: Progress) -> Result<Box<dyn Intake>>;

    /// Streams copies in order and unverified. Each gets at least one piece. One that is missing or unreadable gets
    /// a piece with NOT_FOUND or DATA_LOSS, and one that is archived FAILED_PRECONDITION. UNAVAILABLE says that this
    /// copy could not be looked at, so that it is neither good nor bad.
    fn read(&self, reads: Vec<Read>, cache: Cache) -> Frames;

    /// The hashes of a copy's blocks, if the location keeps a sound list of them.
    async fn block_hashes(&self, copy: &Replica) -> Result<Option<BlockHashes>>;

    /// Keeps the hashes that reading all of a copy has given. DATA_LOSS says that the copy has wrong ones in it.
    async fn keep_block_hashes(&self, copy: &Replica, hashes: BlockHashes) -> Result<()>;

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

    /// Reads the bases of the items that are still wanted.
    async fn signatures(&mut self) -> Result<Signatures>;

    /// The offset from which an item is still wanted.
    fn wants(&self, index: usize) -> Option<u64>;

    /// Takes each piece as its item's next block, or as its digest. Returns the items that have proved wrong.
    async fn write(&mut self, pieces: Vec<Piece>) -> Result<Vec<usize>>;

    /// Each item as it is now verified and durable, or why it is not, or `None` if its bytes never came.
    async fn commit(self: Box<Self>) -> Result<Vec<Option<Result<Item>>>>;
}

/// An intake behind the agent's bandwidth limit.
pub struct ThrottledIntake {
    intake: Box<dyn Intake>,
    throttle: Arc<Throttle>,
    progress: Progress,
    pub signatures: Signatures,
}

impl ThrottledIntake {
    pub fn new(intake: Box<dyn Intake>, throttle: Arc<Throttle>, progress: Progress) -> Self {
        Self { intake, throttle, progress, signatures: Signatures::new() }
    }

    /// See [`Intake::commit`].
    pub async fn commit(self) -> Result<Vec<Option<Result<Item>>>> {
        self.intake.commit().await
    }
}

#[async_trait]
impl Sink for ThrottledIntake {
    fn wants(&self, index: usize) -> Option<u64> {
        self.intake.wants(index)
    }

    fn signature(&self, index: usize) -> Option<Signature> {
        self.signatures.get(&index).cloned()
    }

    async fn take(&mut self, pieces: Vec<Piece>) -> Result<Vec<usize>> {
        self.throttle.pass_pieces(&pieces, &self.progress).await;
        let wrong = self.intake.write(pieces).await?;
        for index in &wrong {
            self.signatures.remove(index);
        }
        Ok(wrong)
    }
}

//! A dedup store as a [`Backend`]: the same operations, moved off the async threads.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use async_trait::async_trait;
use drover_blocks::{BlockHashes, plain_bytes};
use drover_net::blocking;
use drover_proto::{Fault, Result, limits::FRAME_BYTES, v1::*};
use futures::{
    StreamExt,
    stream::{self, BoxStream},
};
use parking_lot::Mutex;
use tonic::Code;

use crate::{
    backend::{Backend, Frames, Intake, LinkTest, Read, Replica, Signatures},
    cache::Cache,
    meter::Progress,
    store::{Batch, Content, Item, Keeping, OpenPack, Store, Survey},
};

const PRUNE_EVERY: Duration = Duration::from_secs(6 * 3600);
const INVENTORY_PART: usize = 50_000;
/// What a piece takes in a frame beside its data.
const PIECE_OVERHEAD: usize = 16;
/// A frame also ends when it stands for so many bytes, which its receiver has to expand.
const MOST_PLAIN_BYTES: u64 = 4 << 20;
/// The signatures of a batch travel in one message.
const MOST_SIGNATURE_BYTES: usize = 26 << 20;

pub struct Disk {
    store: Arc<Store>,
    pruned_at: Mutex<Instant>,
}

impl Disk {
    pub fn new(store: Arc<Store>) -> Self {
        Self { store, pruned_at: Mutex::new(Instant::now()) }
    }

    async fn run<T: Send + 'static>(&self, work: impl FnOnce(&Arc<Store>) -> T + Send + 'static) -> T {
        let store = self.store.clone();
        blocking(move || work(&store)).await
    }
}

#[async_trait]
impl Backend for Disk {
    async fn health(&self) -> Result<LocationHealth> {
        self.run(|store| {
            store.check_present()?;
            Ok(LocationHealth {
                free_bytes: Some(store.free_bytes()?),
                stored_bytes: store.stored_bytes(),
                rebuild: store.rebuild(),
                other_servers: store.other_servers()?,
                ..LocationHealth::default()
            })
        })
        .await
    }

    async fn intake(&self, copies: Vec<Replica>, keeping: Keeping, progress: Progress) -> Result<Box<dyn Intake>> {
        let items: Vec<_> = copies.iter().map(|copy| copy.item).collect();
        let begin = move |store: &Arc<Store>| {
            let is_shared = !store.other_servers()?.is_empty();
            let batch = if is_shared { store.begin_unpacked(&items, progress) } else { store.begin(&items, progress) };
            let mut batch = batch?.keeping(keeping);
            let mut open_pack = OpenPack::default();
            for (index, copy) in copies.iter().enumerate() {
                if let Some(base) = &copy.base {
                    batch.set_base(index, base, &mut open_pack);
                }
            }
            Result::<_>::Ok(DiskIntake(Some(batch)))
        };
        Ok(Box::new(self.run(begin).await?))
    }

    fn read(&self, reads: Vec<Read>, cache: Cache) -> Frames {
        let reader = Reader {
            store: self.store.clone(),
            reads: reads.into_iter(),
            current: None,
            open_pack: OpenPack::new(cache),
        };
        stream::try_unfold(reader, |mut reader| {
            blocking(move || {
                let frame = reader.next_frame()?;
                Ok(if frame.is_empty() { None } else { Some((frame, reader)) })
            })
        })
        .boxed()
    }

    async fn block_hashes(&self, copy: &Replica) -> Result<Option<BlockHashes>> {
        let item = copy.item;
        self.run(move |store| store.block_hashes(&item)).await
    }

    async fn keep_block_hashes(&self, copy: &Replica, hashes: BlockHashes) -> Result<()> {
        let item = copy.item;
        self.run(move |store| store.keep_block_hashes(&item, &hashes)).await
    }

    async fn check_held(&self, copies: &[Replica]) -> Result<Vec<Result<()>>> {
        let items: Vec<_> = copies.iter().map(|copy| copy.item).collect();
        let verdicts = self.run(move |store| store.check_held(&items)).await?;
        match verdicts.iter().filter_map(|verdict| verdict.as_ref().err()).find(|fault| !condemns_copy(fault)) {
            Some(fault) => Err(fault.clone()),
            None => Ok(verdicts),
        }
    }

    async fn remove(&self, copies: Vec<CopyRef>) -> Result<()> {
        let ids: Vec<_> = copies.iter().map(|copy| copy.id).collect();
        self.run(move |store| store.remove(&ids)).await
    }

    async fn inventory(&self, matched_rebuild: u64) -> Result<BoxStream<'static, Result<InventoryResponse>>> {
        let survey = move |store: &Arc<Store>| {
            store.finish_rebuild(matched_rebuild)?;
            store.survey()
        };
        let Survey { strays, other_servers } = self.run(survey).await?;
        let store = self.store.clone();
        let parts = stream::try_unfold(0, move |first| {
            let store = store.clone();
            blocking(move || inventory_part(&store, first))
        });
        let last = InventoryResponse { copies: Vec::new(), strays, other_servers };
        Ok(parts.chain(stream::iter([Ok(last)])).boxed())
    }

    async fn upkeep(&self) -> Result<bool> {
        if self.pruned_at.lock().elapsed() > PRUNE_EVERY {
            *self.pruned_at.lock() = Instant::now();
            self.run(|store| store.prune_tombstones()).await?;
        }
        self.run(|store| store.compact()).await
    }
}

/// The copies from the id `first` on that fit one message, and the id to go on from.
fn inventory_part(store: &Store, first: u64) -> Result<Option<(InventoryResponse, u64)>> {
    let ids = store.copy_ids_from(first, INVENTORY_PART)?;
    let Some(last) = ids.last().copied() else { return Ok(None) };
    let copies = ids.into_iter().map(|id| CopyRef { id, ..CopyRef::default() }).collect();
    Ok(Some((InventoryResponse { copies, ..InventoryResponse::default() }, last + 1)))
}

/// True if the copy is bad. Any other fault, such as running out of file handles, is the whole location's.
fn condemns_copy(fault: &Fault) -> bool {
    matches!(fault.code, Code::NotFound | Code::DataLoss)
}

struct Reader {
    store: Arc<Store>,
    reads: std::vec::IntoIter<Read>,
    /// What is left of the read that has been begun, and its content.
    current: Option<(Read, Content)>,
    open_pack: OpenPack,
}

impl Reader {
    /// Looks up the contents that the next frame may begin.
    fn look_ahead(&mut self) -> Result<()> {
        let mut bytes = self.current.as_ref().map_or(0, |(read, _)| read.end - read.offset);
        let mut digests = Vec::new();
        for read in self.reads.as_slice() {
            if bytes >= MOST_PLAIN_BYTES {
                break;
            }
            digests.push(read.copy.item.digest);
            bytes = bytes.saturating_add(read.end - read.offset);
        }
        self.store.look_ahead(&digests, &mut self.open_pack)
    }

    /// The read that has been begun, or else the next one, with its content.
    fn next_content(&mut self) -> Option<(Read, Result<Content>)> {
        if let Some((read, content)) = self.current.take() {
            return Some((read, Ok(content)));
        }
        let read = self.reads.next()?;
        let content = self.store.content(&read.copy.item, &mut self.open_pack);
        Some((read, content))
    }

    fn next_frame(&mut self) -> Result<Vec<Piece>> {
        self.look_ahead()?;
        let mut pieces = Vec::new();
        let mut bytes = 0;
        let mut plain = 0;
        while bytes < FRAME_BYTES
            && plain < MOST_PLAIN_BYTES
            && let Some((mut read, content)) = self.next_content()
        {
            let index = read.index;
            match content.and_then(|content| Ok((content.piece_at(read.offset)?, content))) {
                Ok((piece, content)) => {
                    bytes += piece.data.len() + PIECE_OVERHEAD;
                    plain += plain_bytes(&piece);
                    read.offset += plain_bytes(&piece);
                    self.current = (read.offset < read.end).then_some((read, content));
                    pieces.push(Piece { index, ..piece });
                }
                Err(fault) => {
                    self.store.check_present()?;
                    if !condemns_copy(&fault) {
                        return Err(fault);
                    }
                    pieces.push(Piece { index, problem: Some(fault.into()), ..Piece::default() });
                }
            }
        }
        Ok(pieces)
    }
}

/// Closing a file can block, as when it has been deleted or its mount hangs.
fn drop_off_the_runtime(value: impl Send + 'static) {
    if let Ok(runtime) = tokio::runtime::Handle::try_current() {
        runtime.spawn_blocking(|| drop(value));
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        drop_off_the_runtime((self.current.take(), std::mem::take(&mut self.open_pack)));
    }
}

/// Empty while a step is running, and after one has failed.
struct DiskIntake(Option<Batch>);

impl DiskIntake {
    fn take(&mut self) -> Result<Batch> {
        self.0.take().ok_or_else(|| Fault::internal("the batch has failed"))
    }

    async fn step<T: Send + 'static>(
        &mut self,
        step: impl FnOnce(&mut Batch) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let mut batch = self.take()?;
        // The batch comes back wrapped, so that it is dropped off the runtime if this call is cancelled.
        let (value, mut intake) = blocking(move || match step(&mut batch) {
            Ok(value) => Ok((value, Self(Some(batch)))),
            Err(fault) => {
                batch.abandon();
                Err(fault)
            }
        })
        .await?;
        self.0 = intake.0.take();
        Ok(value)
    }
}

#[async_trait]
impl Intake for DiskIntake {
    fn held(&self) -> Vec<usize> {
        self.0.as_ref().map(Batch::held).unwrap_or_default()
    }

    async fn link(&mut self, tests: Vec<LinkTest>) -> Result<()> {
        self.step(move |batch| {
            batch.link(tests.iter().map(|test| (test.index, test.hasher(), test.expected)));
            batch.check_room()
        })
        .await
    }

    async fn signatures(&mut self) -> Result<Signatures> {
        if !self.0.as_ref().is_some_and(Batch::has_bases) {
            return Ok(Signatures::new());
        }
        self.step(|batch| Ok(batch.signatures(MOST_SIGNATURE_BYTES))).await
    }

    fn wants(&self, index: usize) -> Option<u64> {
        self.0.as_ref()?.wants(index)
    }

    async fn write(&mut self, pieces: Vec<Piece>) -> Result<Vec<usize>> {
        self.step(move |batch| {
            let mut bad = Vec::new();
            for piece in pieces {
                let index = piece.index as usize;
                if !bad.contains(&index) && !batch.write_piece(piece)? {
                    bad.push(index);
                }
            }
            Ok(bad)
        })
        .await
    }

    async fn commit(mut self: Box<Self>) -> Result<Vec<Option<Result<Item>>>> {
        let batch = self.take()?;
        blocking(|| batch.commit()).await
    }
}

impl Drop for DiskIntake {
    fn drop(&mut self) {
        if let Some(batch) = self.0.take() {
            drop_off_the_runtime(batch);
        }
    }
}

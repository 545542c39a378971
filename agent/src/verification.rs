//! Reads whole copies to check them. That also gives the hashes of their blocks, which the location then keeps.

use std::collections::VecDeque;

use drover_blocks::{BLOCK_SIZE, Block, BlockHasher, BlockHashes};
use drover_net::blocking;
use drover_proto::{Code, Fault, Result, v1::Piece};
use futures::StreamExt;

use crate::{
    backend::{Backend, Read, Replica},
    cache::Cache,
    meter::{Progress, Throttle},
};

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
    if !deep {
        return Ok(verdicts);
    }
    let present: Vec<_> = (0..copies.len()).filter(|index| verdicts[*index].is_ok()).collect();
    let to_read = present.iter().map(|index| copies[*index].clone()).collect();
    for (index, hashed) in present.into_iter().zip(hash_all(backend, to_read, Cache::Pass, throttle, progress).await?) {
        verdicts[index] = match hashed {
            Ok(hashes) if hashes.size() > BLOCK_SIZE => match backend.keep_block_hashes(&copies[index], hashes).await {
                Err(fault) if fault.code == Code::DataLoss => Err(fault),
                // The content itself is good.
                _ => Ok(()),
            },
            other => other.map(drop),
        };
    }
    Ok(verdicts)
}

/// The hashes of a copy's blocks. If the location has none, they are made now and kept. The outer error is the
/// location's.
pub async fn block_hashes(backend: &dyn Backend, copy: &Replica) -> Result<Result<BlockHashes>> {
    if let Ok(Some(hashes)) = backend.block_hashes(copy).await {
        return Ok(Ok(hashes));
    }
    let cache = Cache::Keep.for_size(copy.item.size);
    let hashed =
        hash_all(backend, vec![copy.clone()], cache, &Throttle::default(), &Progress::default()).await?.remove(0);
    if let Ok(hashes) = &hashed
        && let Err(fault) = backend.keep_block_hashes(copy, hashes.clone()).await
    {
        tracing::debug!("the hashes of a content's blocks were not kept: {fault}");
    }
    Ok(hashed)
}

/// Copies that are being hashed, one after another, as their pieces come.
struct Hashing {
    waiting: VecDeque<Read>,
    hasher: Option<BlockHasher>,
    verdicts: Vec<Result<BlockHashes>>,
}

impl Hashing {
    /// It blocks.
    fn take(&mut self, piece: Piece) {
        // The rest of a copy that has been found bad is passed over.
        let Some(read) = self.waiting.front().filter(|read| read.index == piece.index) else { return };
        let item = read.copy.item;
        let mut hasher = self.hasher.take().unwrap_or_else(|| BlockHasher::new(item.digest.algorithm()));
        let added = match piece.problem {
            Some(problem) => Err(problem.into()),
            None => Block::from_piece(piece, None).and_then(|block| hasher.add(&block)),
        };
        if added.is_ok() && hasher.length() < item.size {
            self.hasher = Some(hasher);
            return;
        }
        self.waiting.pop_front();
        self.verdicts.push(added.and_then(|()| match hasher.finish() {
            hashes if hashes.digest() == item.digest => Ok(hashes),
            _ => Err(Fault::corrupt("its content fails its digest")),
        }));
    }
}

/// Reads and hashes whole copies. For each, gives the hashes of its blocks, or why it is bad.
pub async fn hash_all(
    backend: &dyn Backend,
    copies: Vec<Replica>,
    cache: Cache,
    throttle: &Throttle,
    progress: &Progress,
) -> Result<Vec<Result<BlockHashes>>> {
    let reads: Vec<_> = (0..).zip(copies).map(|(index, copy)| Read::rest(index, copy, 0)).collect();
    let mut frames = backend.read(reads.clone(), cache);
    let mut hashing = Hashing { waiting: reads.into(), hasher: None, verdicts: Vec::new() };
    while let Some(pieces) = frames.next().await.transpose()? {
        throttle.pass_pieces(&pieces, progress).await;
        hashing = blocking(move || {
            for piece in pieces {
                hashing.take(piece);
            }
            hashing
        })
        .await;
    }
    if !hashing.waiting.is_empty() {
        return Err(Fault::unavailable("reading stopped early"));
    }
    Ok(hashing.verdicts)
}

//! Sends a content that is not in memory. Its blocks are read, hashed and compressed side by side, ahead of the
//! network.

use std::{num::NonZero, sync::Arc, thread::available_parallelism, time::Duration};

use drover_blocks::{Base, Block, BlockHasher, BlockHashes, Compression, Encoder, PlainFile, block_offsets, read_at};
use drover_net::{Push, blocking};
use drover_proto::{
    Result,
    v1::{Piece, Want},
};
use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use tokio::time::timeout;

use super::pipe::Pipe;

/// An agent gives up on an uploader that sends nothing for two minutes, and a pipe may be quiet for longer.
const SIGN_OF_LIFE_EVERY: Duration = Duration::from_secs(20);
const MOST_BLOCKS_AHEAD: usize = 8;

pub enum Input {
    File(PlainFile),
    Pipe(Arc<Pipe>),
}

/// What is done to each block by itself.
#[derive(Clone, Copy)]
struct Preparation {
    hashes: bool,
    compression: Compression,
    /// The blocks before this are only hashed.
    first_wanted: u64,
}

impl Preparation {
    /// It blocks.
    fn apply(self, offset: u64, block: Block) -> Block {
        let block = if self.hashes { block.hashed_at(offset) } else { block };
        if offset >= self.first_wanted { block.compressed(self.compression) } else { block }
    }
}

impl Input {
    /// A file that cannot be probed will fail again when it is read.
    async fn compression(&self) -> Compression {
        let Self::File(file) = self else { return Compression::Always };
        let file = file.clone();
        let probe =
            move || Compression::choose(file.size(), |offset, length| Ok(read_at(file.file(), offset, length)?));
        blocking(probe).await.unwrap_or(Compression::Off)
    }

    fn blocks(self, first: u64, preparation: Preparation) -> BoxStream<'static, Result<Block>> {
        let ahead = (available_parallelism().map_or(1, NonZero::get) + 1).min(MOST_BLOCKS_AHEAD);
        match self {
            Self::File(file) => {
                let offsets = block_offsets(file.size()).skip_while(move |offset| *offset < first);
                let read = move |offset| {
                    let file = file.clone();
                    blocking(move || Ok(preparation.apply(offset, file.block_at(offset)?)))
                };
                stream::iter(offsets).map(read).buffered(ahead).boxed()
            }
            Self::Pipe(pipe) => {
                let mut end = 0;
                let prepare = move |block: Block| {
                    let offset = end;
                    end += block.length() as u64;
                    blocking(move || Ok(preparation.apply(offset, block)))
                };
                pipe.blocks().map_ok(prepare).try_buffered(ahead).boxed()
            }
        }
    }
}

/// What needs the blocks in their order.
struct InOrder {
    hasher: Option<BlockHasher>,
    encoder: Encoder,
}

impl InOrder {
    /// It blocks.
    fn add(&mut self, block: Block, is_wanted: bool) -> Result<Vec<Piece>> {
        if let Some(hasher) = &mut self.hasher {
            hasher.add(&block)?;
        }
        Ok(if is_wanted { self.encoder.add(block) } else { Vec::new() })
    }
}

/// Sends what is wanted of a content. With a `hasher` it reads all of it, and returns its hashes. `on_block` gets the
/// offset that has been reached.
///
/// If the input cannot be read to its end, the item is left unfinished, which the agent reports.
pub async fn send(
    push: &mut Push,
    input: Input,
    want: &Want,
    hasher: Option<BlockHasher>,
    mut on_block: impl FnMut(u64),
) -> Result<Option<BlockHashes>> {
    let compression = if push.should_compress() { input.compression().await } else { Compression::Off };
    let preparation = Preparation {
        hashes: hasher.is_some(),
        // Most of a delta's blocks are not sent.
        compression: if want.signature.is_some() { Compression::Off } else { compression },
        first_wanted: want.offset,
    };
    let mut offset = if hasher.is_some() { 0 } else { want.offset };
    let mut blocks = input.blocks(offset, preparation);
    let for_encoder = want.clone();
    let encoder = blocking(move || Encoder::new(for_encoder.index, compression, for_encoder.signature.as_ref())).await;
    let mut in_order = InOrder { hasher, encoder };
    loop {
        let block = match timeout(SIGN_OF_LIFE_EVERY, blocks.next()).await {
            Ok(Some(Ok(block))) => block,
            Ok(Some(Err(_))) => return Ok(None),
            Ok(None) => break,
            Err(_) => {
                push.flush().await?;
                continue;
            }
        };
        let is_wanted = offset >= want.offset;
        offset += block.length() as u64;
        let pieces;
        (pieces, in_order) = blocking(move || (in_order.add(block, is_wanted), in_order)).await;
        push.send(pieces?).await?;
        if push.quiet_for() > SIGN_OF_LIFE_EVERY {
            push.flush().await?;
        }
        on_block(offset);
    }
    let InOrder { hasher, encoder } = in_order;
    let (last_pieces, hashes) = blocking(move || (encoder.finish(), hasher.map(BlockHasher::finish))).await;
    push.send(last_pieces).await?;
    Ok(hashes)
}

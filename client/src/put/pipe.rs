//! A content that can be read only once, and whose size shows only at its end.

use std::{
    fs::{File, Permissions},
    hash::{BuildHasher, RandomState},
    os::unix::fs::PermissionsExt,
    sync::Arc,
    time::SystemTime,
};

use bytes::{BufMut, Bytes};
use drover_blocks::{BLOCK_BYTES, Block, BlockHasher, write_block};
use drover_net::blocking;
use drover_proto::{Algorithm, Context, Digest, Fault, Result, v1::FileKind};
use drover_text::Escaped;
use drover_tree::{Attributes, Body, Source};
use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::batches::LARGE_BYTES;

/// That of the stored file.
const MODE: u32 = 0o600;

type Reader = Box<dyn AsyncRead + Send + Unpin>;

pub struct Pipe {
    /// Its start, which can be sent again.
    head: Bytes,
    has_more: bool,
    rest: Mutex<Option<Reader>>,
    read_failure: Mutex<Option<Fault>>,
}

/// Fewer than `length` bytes are the last.
async fn read_up_to(reader: &mut Reader, length: usize) -> Result<Bytes> {
    let mut bytes = Vec::with_capacity(length).limit(length);
    while bytes.has_remaining_mut() && reader.read_buf(&mut bytes).await.about("cannot read the input")? > 0 {}
    Ok(bytes.into_inner().into())
}

impl Pipe {
    pub async fn open(reader: impl AsyncRead + Send + Unpin + 'static) -> Result<Arc<Self>> {
        let mut reader: Reader = Box::new(reader);
        let head = read_up_to(&mut reader, LARGE_BYTES as usize).await?;
        let has_more = head.len() as u64 == LARGE_BYTES;
        Ok(Arc::new(Self { head, has_more, rest: Mutex::new(Some(reader)), read_failure: Mutex::new(None) }))
    }

    /// How much it is known to have.
    pub fn known_bytes(&self) -> u64 {
        self.head.len() as u64
    }

    /// Whether it is too long to be kept in memory.
    pub fn has_more(&self) -> bool {
        self.has_more
    }

    /// Whether some of it has been read that cannot be read again.
    pub fn is_spent(&self) -> bool {
        self.rest.lock().is_none()
    }

    /// The error of a put that has failed with `fault` after the pipe was spent.
    pub fn cannot_go_on(&self, fault: Fault) -> Fault {
        let once_only = || Fault::refused(format!("{fault}; nothing was stored, and a pipe cannot be read again"));
        self.read_failure.lock().clone().unwrap_or_else(once_only)
    }

    /// A long one has a pending digest and no size. It blocks.
    pub fn source(&self, algorithm: Algorithm) -> Source {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Source {
            kind: FileKind::Regular,
            size: if self.has_more { 0 } else { self.known_bytes() },
            digest: if self.has_more { Digest::pending(algorithm) } else { Digest::of(algorithm, &self.head) },
            attributes: Attributes::of_own_file(MODE, (now.as_secs() as i64, now.subsec_nanos())),
            stamp: 0,
            // No other put may go on with this one's upload.
            seen_stamp: RandomState::new().hash_one(now),
            body: Body::Memory(self.head.clone()),
        }
    }

    /// The blocks of a long one.
    pub fn blocks(self: &Arc<Self>) -> BoxStream<'static, Result<Block>> {
        let head: Vec<_> = Block::all_of(&self.head).map(Ok).collect();
        let pipe = self.clone();
        let take_rest = async move { pipe.rest.lock().take().ok_or_else(|| Fault::refused("it cannot be read again")) };
        let rest = stream::once(take_rest).map_ok(|reader| stream::try_unfold(Some(reader), next_block)).try_flatten();
        let pipe = self.clone();
        stream::iter(head).chain(rest).inspect_err(move |fault| *pipe.read_failure.lock() = Some(fault.clone())).boxed()
    }

    /// Reads a long one to its end, only to know its digest and size.
    pub async fn hash(self: &Arc<Self>, algorithm: Algorithm) -> Result<Source> {
        let add = |mut hasher: BlockHasher, block| blocking(move || hasher.add(&block).map(|()| hasher));
        let hashes = self.blocks().try_fold(BlockHasher::new(algorithm), add).await?.finish();
        Ok(Source { digest: hashes.digest(), size: hashes.size(), ..self.source(algorithm) })
    }

    /// Copies a long one into a file without a name, for a process of release 1, which needs the digest first.
    pub async fn spool(self: &Arc<Self>) -> Result<File> {
        let no_room = format!("cannot keep the input in {}, which is TMPDIR", Escaped::path(&std::env::temp_dir()));
        let file = Arc::new(blocking(tempfile::tempfile).await.about(&no_room)?);
        let _ = file.set_permissions(Permissions::from_mode(MODE));
        let mut blocks = self.blocks();
        let mut offset = 0;
        while let Some(block) = blocks.try_next().await? {
            let length = block.length() as u64;
            let file = file.clone();
            blocking(move || write_block(&file, offset, &block)).await.about(&no_room)?;
            offset += length;
        }
        let finish = move || file.try_clone().and_then(drover_durable::finish_stream).and_then(|()| file.try_clone());
        blocking(finish).await.about(&no_room)
    }
}

async fn next_block(reader: Option<Reader>) -> Result<Option<(Block, Option<Reader>)>> {
    let Some(mut reader) = reader else { return Ok(None) };
    let bytes = read_up_to(&mut reader, BLOCK_BYTES).await?;
    let reader = (bytes.len() == BLOCK_BYTES).then_some(reader);
    Ok((!bytes.is_empty()).then(|| (Block::new(bytes), reader)))
}

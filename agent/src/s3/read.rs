//! Examines and reads the copies in a bucket. What is wrong with one object is that copy's fault alone.
//!
//! An object with the size of its content is plain. Any other must be [framed](drover_blocks::framed).

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use drover_blocks::{
    BLOCK_SIZE, Block, BlockHashes, block_length,
    framed::{Place, Trailer},
};
use drover_proto::{Fault, Result, v1::Piece};
use futures::{StreamExt, TryStreamExt, stream};
use tonic::Code;

use super::{
    Shared,
    bucket::{Download, Kind, REQUESTS, S3Error},
};
use crate::backend::{Frames, Read, Replica};

fn problem(index: u32, fault: Fault) -> Vec<Piece> {
    vec![Piece { index, problem: Some(fault.into()), ..Piece::default() }]
}

fn one_frame(pieces: Vec<Piece>) -> Frames {
    stream::iter([Ok(pieces)]).boxed()
}

/// Why a copy cannot be read.
enum Failure {
    Request(S3Error),
    /// What S3 has answered is no such content.
    Damage(Fault),
}

impl From<S3Error> for Failure {
    fn from(error: S3Error) -> Self {
        Self::Request(error)
    }
}

/// A read that is under way.
struct Reader {
    read: Read,
    download: Download,
    /// For a framed object: its trailer, and the places of the frames that are still to come.
    frames: Option<(Trailer, Bytes)>,
}

impl Reader {
    async fn next_piece(&mut self) -> Result<Piece, Failure> {
        let offset = self.read.offset;
        let length = block_length(self.read.copy.item.size, offset);
        let piece = match &mut self.frames {
            None => Block::new(self.download.next_bytes(length).await?).into_piece(0),
            Some((trailer, places)) => {
                let place = Place::parse(&places.split_to(Place::BYTES)).map_err(Failure::Damage)?;
                self.download.skip_to(place.offset);
                trailer.piece(offset, self.download.next_bytes(place.length as usize).await?)
            }
        };
        self.read.offset += length as u64;
        Ok(Piece { index: self.read.index, ..piece })
    }
}

impl Shared {
    /// The copy's own fault, or an error if the whole bucket is away. Only a missing or damaged object condemns the copy.
    async fn fault_of_copy(&self, failure: impl Into<Failure>) -> Result<Fault> {
        let error = match failure.into() {
            Failure::Request(error) if error.kind == Kind::Archived => return Ok(error.into()),
            Failure::Request(error) => error,
            Failure::Damage(fault) => return self.probe().await.map(|()| fault),
        };
        self.probe().await?;
        if error.kind == Kind::Denied {
            self.doubt_permissions();
        }
        let code = if error.kind == Kind::NoObject { Code::NotFound } else { Code::Unavailable };
        Ok(Fault { code, message: error.to_string() })
    }

    async fn get_bytes(&self, key: &str, range: Range<u64>) -> Result<Bytes, S3Error> {
        let length = (range.end - range.start) as usize;
        if length == 0 {
            return Ok(Bytes::new());
        }
        self.bucket.get_range(key, range).await?.next_bytes(length).await
    }

    /// The trailer of an object of `stored_bytes`, which is not the size of its content.
    async fn trailer(&self, key: &str, stored_bytes: u64, size: u64) -> Result<Trailer, Failure> {
        let footer = self.get_bytes(key, stored_bytes.saturating_sub(Trailer::FOOTER_BYTES)..stored_bytes).await?;
        match Trailer::parse(&footer, stored_bytes) {
            Ok(trailer) if trailer.size == size => Ok(trailer),
            _ => Err(Failure::Damage(Fault::corrupt(format!("its object has {stored_bytes} bytes, not {size}")))),
        }
    }

    /// Whether a copy is there, with the right size, and can be read. If it is framed, that gives its trailer. The outer
    /// error is the bucket's.
    pub(super) async fn examine(&self, copy: &Replica) -> Result<Result<Option<Trailer>>> {
        let key = self.key(copy.item.id, &copy.name)?;
        let look = async {
            let head = self.bucket.head(&key).await?;
            if let Some(class) = head.archive {
                return Err(S3Error::new(Kind::Archived, format!("it is in {class}")).into());
            }
            if head.size == copy.item.size {
                return Ok(None);
            }
            self.trailer(&key, head.size, copy.item.size).await.map(Some)
        };
        match look.await {
            Ok(trailer) => Ok(Ok(trailer)),
            Err::<_, Failure>(failure) => Ok(Err(self.fault_of_copy(failure).await?)),
        }
    }

    /// The hashes that a framed object has in it, unless they are damaged.
    pub(super) async fn hashes_in_trailer(&self, copy: &Replica, trailer: Trailer) -> Result<Option<BlockHashes>> {
        let list = self.get_bytes(&self.key(copy.item.id, &copy.name)?, trailer.hashes()).await?;
        Ok(BlockHashes::parse(copy.item.digest, copy.item.size, &list).ok())
    }

    /// The first blocks of several objects are fetched at once. If the server drops an answer that waits behind a
    /// large object, its download goes on with a new request.
    pub(super) fn read_all(self: Arc<Self>, reads: Vec<Read>) -> Frames {
        stream::iter(reads).map(move |read| self.clone().begin(read)).buffered(REQUESTS).try_flatten().boxed()
    }

    async fn begin(self: Arc<Self>, read: Read) -> Result<Frames> {
        let index = read.index;
        if read.offset > 0 && read.offset >= read.end {
            return Ok(one_frame(match self.examine(&read.copy).await? {
                Ok(_) => vec![Piece { index, ..Piece::default() }],
                Err(fault) => problem(index, fault),
            }));
        }
        let reader = match self.open(read).await? {
            Ok(reader) => reader,
            Err(fault) => return Ok(one_frame(problem(index, fault))),
        };
        let Some((first, reader)) = self.clone().next_frame(Some(reader)).await? else {
            return Ok(one_frame(Vec::new()));
        };
        let rest = stream::try_unfold(reader, move |reader| self.clone().next_frame(reader));
        Ok(one_frame(first).chain(rest).boxed())
    }

    /// It first asks for a plain object, as most are. The outer error is the bucket's.
    async fn open(&self, read: Read) -> Result<Result<Reader>> {
        let key = self.key(read.copy.item.id, &read.copy.name)?;
        let size = read.copy.item.size;
        let end = if read.end == size { u64::MAX } else { read.end };
        let doubt = match self.bucket.get_range(&key, read.offset..end).await {
            Ok(download) if download.size() == size => return Ok(Ok(Reader { read, download, frames: None })),
            Ok(download) => format!("S3 offered {} bytes of an object that has {size}", download.size()),
            Err(error) if matches!(error.kind, Kind::Denied | Kind::BadRange) => error.to_string(),
            Err(error) => return Ok(Err(self.fault_of_copy(error).await?)),
        };
        // The object may be framed, missing or of the wrong size, or only this answer may be wrong.
        Ok(match self.examine(&read.copy).await? {
            Ok(Some(trailer)) => match self.open_framed(&key, read, trailer).await {
                Ok(reader) => Ok(reader),
                Err(failure) => Err(self.fault_of_copy(failure).await?),
            },
            Ok(None) => Err(Fault::unavailable(doubt)),
            Err(fault) => Err(fault),
        })
    }

    async fn open_framed(&self, key: &str, read: Read, trailer: Trailer) -> Result<Reader, Failure> {
        let after_last = trailer.place_of(read.end.max(1).next_multiple_of(BLOCK_SIZE));
        let places = self.get_bytes(key, trailer.place_of(read.offset)..after_last).await?;
        let first = Place::parse(&places).map_err(Failure::Damage)?;
        let last = Place::parse(&places[places.len() - Place::BYTES..]).map_err(Failure::Damage)?;
        if first.offset > last.offset || last.end() >= trailer.hashes().start {
            return Err(Failure::Damage(Fault::corrupt("the list of its compressed blocks is damaged")));
        }
        // A range cannot be empty, as that of a hole would be.
        let download = self.bucket.get_range(key, first.offset..last.end() + 1).await?;
        Ok(Reader { read, download, frames: Some((trailer, places)) })
    }

    /// The next block, and the reader unless it has ended.
    async fn next_frame(self: Arc<Self>, reader: Option<Reader>) -> Result<Option<(Vec<Piece>, Option<Reader>)>> {
        let Some(mut reader) = reader else { return Ok(None) };
        Ok(Some(match reader.next_piece().await {
            Ok(piece) => (vec![piece], (reader.read.offset < reader.read.end).then_some(reader)),
            Err(failure) => (problem(reader.read.index, self.fault_of_copy(failure).await?), None),
        }))
    }
}

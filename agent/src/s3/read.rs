//! Examines and reads the copies in a bucket. What is wrong with one object is that copy's fault alone.

use std::sync::Arc;

use bytes::Bytes;
use drover_proto::{Fault, Result, v1::Piece};
use futures::{StreamExt, TryStreamExt, stream};
use tonic::Code;

use super::{
    Shared,
    bucket::{Download, Kind, REQUESTS, S3Error},
};
use crate::backend::{Frames, Read, Replica};

fn piece(index: u32, data: Bytes) -> Vec<Piece> {
    vec![Piece { index, data, problem: None }]
}

fn problem(index: u32, fault: Fault) -> Vec<Piece> {
    vec![Piece { index, problem: Some(fault.into()), ..Piece::default() }]
}

fn one_frame(pieces: Vec<Piece>) -> Frames {
    stream::iter([Ok(pieces)]).boxed()
}

impl Shared {
    /// The copy's own fault, or an error if the whole bucket is away. Only a missing object condemns the copy.
    async fn fault_of_copy(&self, error: S3Error) -> Result<Fault> {
        if error.kind == Kind::Archived {
            return Ok(error.into());
        }
        self.probe().await?;
        if error.kind == Kind::Denied {
            self.doubt_permissions();
        }
        let code = if error.kind == Kind::NoObject { Code::NotFound } else { Code::Unavailable };
        Ok(Fault { code, message: error.to_string() })
    }

    /// Whether a copy is there, with the right size, and can be read. The outer error is the bucket's.
    pub(super) async fn examine(&self, copy: &Replica) -> Result<Result<()>> {
        let head = match self.bucket.head(&self.key(copy.item.id, &copy.name)?).await {
            Ok(head) => head,
            Err(error) => return Ok(Err(self.fault_of_copy(error).await?)),
        };
        if head.size != copy.item.size {
            self.probe().await?;
            return Ok(Err(Fault::corrupt(format!("its object has {} bytes, not {}", head.size, copy.item.size))));
        }
        Ok(match head.archive {
            Some(class) => Err(S3Error::new(Kind::Archived, format!("it is in {class}")).into()),
            None => Ok(()),
        })
    }

    /// The first frames of several objects are fetched at once. If the server drops an answer that waits behind a
    /// large object, its download goes on with a new request.
    pub(super) fn read_all(self: Arc<Self>, reads: Vec<Read>) -> Frames {
        stream::iter(reads).map(move |read| self.clone().begin(read)).buffered(REQUESTS).try_flatten().boxed()
    }

    async fn begin(self: Arc<Self>, read: Read) -> Result<Frames> {
        let Read { index, copy, offset } = read;
        if offset > 0 && offset >= copy.item.size {
            return Ok(one_frame(match self.examine(&copy).await? {
                Ok(()) => piece(index, Bytes::new()),
                Err(fault) => problem(index, fault),
            }));
        }
        let mut download = match self.open(&copy, offset).await? {
            Ok(download) => download,
            Err(fault) => return Ok(one_frame(problem(index, fault))),
        };
        let first = match download.next_frame().await {
            Ok(frame) => frame.unwrap_or_default(),
            Err(error) => return Ok(one_frame(problem(index, self.fault_of_copy(error).await?))),
        };
        let rest = stream::try_unfold(Some(download), move |download| self.clone().next_frame(index, download));
        Ok(one_frame(piece(index, first)).chain(rest).boxed())
    }

    /// The outer error is the bucket's.
    async fn open(&self, copy: &Replica, offset: u64) -> Result<Result<Download>> {
        let doubt = match self.bucket.get(&self.key(copy.item.id, &copy.name)?, offset).await {
            Ok(download) if download.size() == copy.item.size => return Ok(Ok(download)),
            Ok(download) => format!("S3 offered {} bytes of an object that has {}", download.size(), copy.item.size),
            Err(error) if matches!(error.kind, Kind::Denied | Kind::BadRange) => error.to_string(),
            Err(error) => return Ok(Err(self.fault_of_copy(error).await?)),
        };
        // The object may be missing or of the wrong size, or only this answer may be wrong.
        Ok(self.examine(copy).await?.and(Err(Fault::unavailable(doubt))))
    }

    /// The next frame, and the download unless it has failed.
    async fn next_frame(
        self: Arc<Self>,
        index: u32,
        download: Option<Download>,
    ) -> Result<Option<(Vec<Piece>, Option<Download>)>> {
        let Some(mut download) = download else { return Ok(None) };
        Ok(match download.next_frame().await {
            Ok(Some(frame)) => Some((piece(index, frame), Some(download))),
            Ok(None) => None,
            Err(error) => Some((problem(index, self.fault_of_copy(error).await?), None)),
        })
    }
}

//! A bucket as a [`Backend`]: one object for each copy, under the key that `drover_proto::bucket` gives it.

pub mod bucket;
mod intake;
mod ledger;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use async_trait::async_trait;
use bucket::{Address, Bucket, fault, path};
use bytes::{Bytes, BytesMut};
use drover_net::blocking;
use drover_proto::{Fault, Name, Result, bucket::BucketUrl, limits::FRAME_BYTES, v1::*};
use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use ledger::Ledger;
use object_store::{GetOptions, GetRange, ObjectStore, ObjectStoreExt};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tonic::Code;

use crate::{
    Settings,
    backend::{Backend, Frames, Intake, Read, Replica},
    cache::Cache,
    fence::{self, Claims},
    meter::Progress,
};

/// Requests at once for one batch.
const REQUESTS: usize = 16;
/// A bucket that answered is not asked again for this long, since requests cost money.
const PROBE_EVERY: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct S3(Arc<Shared>);

struct Shared {
    bucket: Bucket,
    url: BucketUrl,
    guid: Bytes,
    ledger: Ledger,
    claims: Arc<Claims>,
    /// Kibibytes that may be waiting to be sent.
    memory: Arc<Semaphore>,
    answered: Mutex<Option<Instant>>,
}

fn connect(config: &LocationConfig, backend: &S3Backend, settings: &Settings) -> Result<(Bucket, BucketUrl)> {
    let url: BucketUrl = backend.url.parse()?;
    let address =
        Address { bucket: url.bucket.clone(), endpoint: backend.endpoint.clone(), region: backend.region.clone() };
    Ok((Bucket::connect(address, settings.s3_keys(&config.name)?, settings.limits.s3_instance_credentials)?, url))
}

/// Its presence tells the right bucket from one that only has the same name.
fn marker(url: &BucketUrl, guid: &[u8]) -> String {
    format!("{}.drover/{}", url.prefix, hex::encode(guid))
}

/// Shows that the keys can write and read the bucket, by making the location's marker.
pub async fn prepare(
    config: &LocationConfig,
    backend: &S3Backend,
    settings: &Settings,
    existing: bool,
) -> Result<String> {
    let (bucket, url) = connect(config, backend, settings)?;
    let marker = path(&marker(&url, &config.guid))?;
    if !existing {
        bucket.store.put(&marker, Bytes::new().into()).await.map_err(fault)?;
    }
    bucket.store.head(&marker).await.map_err(fault)?;
    Ok(hex::encode(&config.guid))
}

impl S3 {
    pub fn open(
        config: &LocationConfig,
        backend: &S3Backend,
        settings: &Settings,
        database: &std::path::Path,
    ) -> Result<Self> {
        let (bucket, url) = connect(config, backend, settings)?;
        let (ledger, memory) = (Ledger::open(database)?, Arc::new(Semaphore::new(intake::MEMORY_KIB as usize)));
        Ok(Self(Arc::new(Shared {
            bucket,
            url,
            guid: config.guid.clone(),
            ledger,
            claims: Arc::default(),
            memory,
            answered: Mutex::new(None),
        })))
    }
}

impl Shared {
    /// An inventory gives a key in the place of a name, after a slash, with which no name begins.
    fn key(&self, id: u64, name: &[u8]) -> Result<String> {
        match name.strip_prefix(b"/").map(String::from_utf8_lossy) {
            Some(key) if key.starts_with(&self.url.prefix) && BucketUrl::copy_of(&self.guid, &key) == Some(id) => {
                Ok(key.into())
            }
            _ => Ok(self.url.key(&self.guid, &Name::parse(name)?, id)),
        }
    }

    async fn probe(&self) -> Result<()> {
        *self.answered.lock() = None;
        self.bucket.store.head(&path(&marker(&self.url, &self.guid))?).await.map_err(|error| match fault(error) {
            fault if fault.code == Code::NotFound => {
                Fault::unavailable("the bucket is gone, or the location's marker in it is")
            }
            fault => Fault::unavailable(fault.message),
        })?;
        *self.answered.lock() = Some(Instant::now());
        Ok(())
    }

    /// Passes a fault that says that one object is missing, once the bucket is known to be there.
    async fn about_the_copy(&self, fault: Fault) -> Result<Fault> {
        if matches!(fault.code, Code::NotFound | Code::DataLoss) {
            self.probe().await.map(|()| fault)
        } else {
            Err(fault)
        }
    }

    async fn get(self: Arc<Self>, read: Read) -> Result<Frames> {
        let Read { index, copy: Replica { item, name }, offset } = read;
        let piece = move |data: Bytes| vec![Piece { index, data, problem: None }];
        let range = (offset > 0).then_some(GetRange::Offset(offset.min(item.size.saturating_sub(1))));
        let object = self
            .bucket
            .store
            .get_opts(&path(&self.key(item.id, &name)?)?, GetOptions { range, ..GetOptions::default() })
            .await;
        let object =
            match object.map_err(fault).and_then(|object| check_size(object.meta.size, item.size).map(|()| object)) {
                Ok(_) if offset >= item.size => return Ok(stream::iter([Ok(piece(Bytes::new()))]).boxed()),
                Ok(object) => object,
                Err(fault) => {
                    let problem = Some(self.about_the_copy(fault).await?.into());
                    return Ok(stream::iter([Ok(vec![Piece { index, problem, ..Piece::default() }])]).boxed());
                }
            };
        let next = move |mut body: BoxStream<'static, Result<Bytes>>| async move {
            let mut frame = BytesMut::new();
            while frame.len() < FRAME_BYTES
                && let Some(chunk) = body.try_next().await?
            {
                frame.extend_from_slice(&chunk);
            }
            Ok((!frame.is_empty()).then(|| (piece(frame.freeze()), body)))
        };
        Ok(stream::try_unfold(object.into_stream().map_err(fault).fuse().boxed(), next).boxed())
    }
}

fn check_size(actual: u64, wanted: u64) -> Result<()> {
    if actual == wanted { Ok(()) } else { Err(Fault::corrupt(format!("its object has {actual} bytes, not {wanted}"))) }
}

#[async_trait]
impl Backend for S3 {
    async fn health(&self) -> Result<LocationHealth> {
        if self.0.answered.lock().is_none_or(|answered| answered.elapsed() > PROBE_EVERY) {
            self.0.probe().await?;
        }
        Ok(LocationHealth::default())
    }

    async fn intake(&self, copies: Vec<Replica>, _: Cache, progress: Progress) -> Result<Box<dyn Intake>> {
        Ok(Box::new(intake::S3Intake::begin(self.0.clone(), copies, progress).await?))
    }

    fn read(&self, reads: Vec<Read>, _: Cache) -> Frames {
        let shared = self.0.clone();
        // An answer that waits unread behind a large object could time out, so only small ones are asked ahead.
        let ahead = if reads.iter().all(|read| read.copy.item.size <= FRAME_BYTES as u64) { REQUESTS } else { 1 };
        stream::iter(reads).map(move |read| shared.clone().get(read)).buffered(ahead).try_flatten().boxed()
    }

    async fn check_held(&self, copies: &[Replica]) -> Result<Vec<Result<()>>> {
        let check = |copy: Replica| async move {
            let meta = self.0.bucket.store.head(&path(&self.0.key(copy.item.id, &copy.name)?)?).await;
            match meta.map_err(fault).and_then(|meta| check_size(meta.size, copy.item.size)) {
                Err(fault) => self.0.about_the_copy(fault).await.map(Err),
                good => Ok(good),
            }
        };
        stream::iter(copies.to_vec()).map(check).buffered(REQUESTS).try_collect().await
    }

    async fn remove(&self, copies: Vec<CopyRef>) -> Result<()> {
        let (shared, ids) = (self.0.clone(), copies.iter().map(|copy| copy.id).collect::<Vec<_>>());
        let fence = move || {
            let claim = shared.claims.take_free(&ids);
            shared.ledger.bury(&claim.ids).map(|uploads| (claim, uploads))
        };
        let (claim, uploads) = blocking(fence).await?;
        for upload in uploads {
            self.0.abort(upload).await?;
        }
        let ours = copies.iter().filter(|copy| claim.ids.contains(&copy.id));
        let paths = ours.map(|copy| path(&self.0.key(copy.id, &copy.name)?)).collect::<Result<Vec<_>>>()?;
        let mut results = self.0.bucket.store.delete_stream(stream::iter(paths).map(Ok).boxed());
        while let Some(result) = results.next().await {
            if let Err(fault) = result.map_err(fault) {
                self.0.about_the_copy(fault).await?;
            }
        }
        if claim.ids.len() == copies.len() { Ok(()) } else { Err(fence::busy()) }
    }

    async fn inventory(&self, _: u64) -> Result<BoxStream<'static, Result<InventoryResponse>>> {
        self.0.probe().await?;
        let (shared, guid) = (self.0.clone(), self.0.guid.clone());
        let begun = blocking(move || shared.ledger.all()).await?.into_iter().map(|upload| upload.key).collect();
        let part = move |keys: Vec<String>| {
            let copy = |key: String| {
                Some(CopyRef {
                    id: BucketUrl::copy_of(&guid, &key)?,
                    name: format!("/{key}").into(),
                    ..CopyRef::default()
                })
            };
            InventoryResponse { copies: keys.into_iter().filter_map(copy).collect(), ..InventoryResponse::default() }
        };
        Ok(stream::iter([Ok(begun)]).chain(self.0.bucket.keys(&self.0.url.prefix)).map_ok(part).boxed())
    }

    async fn tidy(&self) -> Result<bool> {
        Ok(false)
    }
}

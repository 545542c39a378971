//! A bucket as a [`Backend`]: one object for each copy, under the key that `drover_layout::bucket` gives it.
//!
//! [`bucket`] is the S3 client, and [`credentials`] finds its keys. [`intake`] writes [`incoming`] copies, the large ones as
//! [`multipart`] uploads that a [`ledger`] remembers, and [`read`] reads them. [`permissions`] tries what the
//! keys may do.

pub mod bucket;
pub mod credentials;
mod http_client;
mod incoming;
mod intake;
mod ledger;
mod multipart;
mod permissions;
mod read;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use async_trait::async_trait;
use bucket::{Address, Bucket, Kind, Payload, REQUESTS};
use bytes::Bytes;
use credentials::Source;
use drover_blocks::BlockHashes;
use drover_net::blocking;
use drover_proto::{Fault, Name, Result, bucket::BucketUrl, v1::*};
use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use ledger::Ledger;
use parking_lot::Mutex;
use permissions::Gaps;
use tokio::sync::Semaphore;

use crate::{
    backend::{Backend, Frames, Intake, Read, Replica},
    cache::Cache,
    fence::{self, Claims},
    meter::Progress,
    settings::Settings,
    store::Keeping,
};

/// A bucket that answered is not asked again for this long, since requests cost money.
const PROBE_EVERY: Duration = Duration::from_secs(10);
/// Listings cost more. While a permission is missing they are tried with every probe, to see it come back.
const PERMISSIONS_EVERY: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct S3(Arc<Shared>);

/// What all work on one location shares.
struct Shared {
    bucket: Bucket,
    url: BucketUrl,
    guid: Bytes,
    ledger: Ledger,
    claims: Arc<Claims>,
    /// Kibibytes that may be waiting to be sent.
    memory: Arc<Semaphore>,
    /// For uploads of unknown size.
    unsized_slots: Arc<Semaphore>,
    answered_at: Mutex<Option<Instant>>,
    permissions: Mutex<Permissions>,
}

/// What was last found of the keys' permissions, and when.
#[derive(Clone, Default)]
struct Permissions {
    gaps: Gaps,
    tried: Option<Instant>,
}

fn connect(config: &LocationConfig, backend: &S3Backend, settings: &Settings) -> Result<(Bucket, BucketUrl)> {
    let url: BucketUrl = backend.url.parse()?;
    let address =
        Address { bucket: url.bucket.clone(), endpoint: backend.endpoint.clone(), region: backend.region.clone() };
    Ok((Bucket::connect(address, Source::choose(settings, &config.name)?, settings)?, url))
}

/// Its presence tells the right bucket from one that only has the same name.
fn marker(url: &BucketUrl, guid: &[u8]) -> String {
    format!("{}.drover/{}", url.prefix, hex::encode(guid))
}

/// Where permissions are tried. Nothing stays there.
fn trial_key(url: &BucketUrl, guid: &[u8]) -> String {
    format!("{}.trial", marker(url, guid))
}

/// Tries every permission that a location needs, and makes its marker. An `existing` location may be all that is left
/// of some files, so what its keys lack beyond reading is only a warning.
pub async fn prepare(
    config: LocationConfig,
    backend: S3Backend,
    settings: Arc<Settings>,
    existing: bool,
) -> Result<PrepareResponse> {
    let guid = config.guid.clone();
    let (bucket, url) = blocking(move || connect(&config, &backend, &settings)).await?;
    let marker = marker(&url, &guid);
    let trial = trial_key(&url, &guid);
    let mut warnings = Vec::new();
    if existing {
        bucket.head(&marker).await?;
    }
    match permissions::try_all(&bucket, &trial).await {
        Err(fault) if existing => warnings.push(fault.message),
        other => other?,
    }
    warnings.extend(Gaps::find(&bucket, &trial).await?.warnings(&bucket));
    if !existing {
        bucket.put(&marker, &Payload::text("")).await?;
        if let Err(error) = bucket.head(&marker).await {
            let _ = bucket.delete(&marker).await;
            return Err(error.into());
        }
    }
    Ok(PrepareResponse { store_id: hex::encode(&guid), warnings })
}

impl S3 {
    pub fn open(
        config: &LocationConfig,
        backend: &S3Backend,
        settings: &Settings,
        database: &std::path::Path,
    ) -> Result<Self> {
        let (bucket, url) = connect(config, backend, settings)?;
        Ok(Self(Arc::new(Shared {
            bucket,
            url,
            guid: config.guid.clone(),
            ledger: Ledger::open(database)?,
            claims: Arc::default(),
            memory: Arc::new(Semaphore::new(intake::MEMORY_KIB as usize)),
            unsized_slots: Arc::new(Semaphore::new(intake::MOST_UNSIZED)),
            answered_at: Mutex::new(None),
            permissions: Mutex::default(),
        })))
    }

    pub fn bucket(&self) -> &Bucket {
        &self.0.bucket
    }

    pub fn url(&self) -> &BucketUrl {
        &self.0.url
    }
}

impl Shared {
    /// An inventory gives a key in the place of a name, after a slash, with which no name begins.
    fn key(&self, id: u64, name: &[u8]) -> Result<String> {
        match name.strip_prefix(b"/").map(String::from_utf8_lossy) {
            Some(key)
                if key.starts_with(&self.url.prefix)
                    && drover_layout::bucket::copy_of(&self.guid, &key) == Some(id) =>
            {
                Ok(key.into())
            }
            _ => Ok(drover_layout::bucket::key(&self.url, &self.guid, Name::parse(name)?.as_ref(), id)),
        }
    }

    async fn probe(&self) -> Result<()> {
        *self.answered_at.lock() = None;
        self.bucket.head(&marker(&self.url, &self.guid)).await.map_err(|error| match error.kind {
            Kind::NoObject => Fault::unavailable("the bucket is gone, or the location's marker in it is"),
            _ => Fault::unavailable(error.to_string()),
        })?;
        *self.answered_at.lock() = Some(Instant::now());
        Ok(())
    }

    /// Has the next look at the location's health try its permissions again.
    fn doubt_permissions(&self) {
        self.permissions.lock().tried = None;
    }

    async fn warnings(&self) -> Vec<String> {
        let Permissions { mut gaps, tried } = self.permissions.lock().clone();
        let every = if gaps.is_empty() { PERMISSIONS_EVERY } else { PROBE_EVERY };
        if tried.is_none_or(|tried| tried.elapsed() > every) {
            self.permissions.lock().tried = Some(Instant::now());
            // Any other failure than a refusal says nothing about permissions, so what was found before stands.
            if let Ok(found) = Gaps::find(&self.bucket, &trial_key(&self.url, &self.guid)).await {
                self.permissions.lock().gaps = found.clone();
                gaps = found;
            }
        }
        gaps.warnings(&self.bucket)
    }
}

#[async_trait]
impl Backend for S3 {
    async fn health(&self) -> Result<LocationHealth> {
        if self.0.answered_at.lock().is_none_or(|answered_at| answered_at.elapsed() > PROBE_EVERY) {
            self.0.probe().await?;
        }
        Ok(LocationHealth { warnings: self.0.warnings().await, ..LocationHealth::default() })
    }

    async fn intake(&self, copies: Vec<Replica>, keeping: Keeping, progress: Progress) -> Result<Box<dyn Intake>> {
        Ok(Box::new(intake::S3Intake::begin(self.0.clone(), copies, keeping.compresses, progress).await?))
    }

    fn read(&self, reads: Vec<Read>, _: Cache) -> Frames {
        self.0.clone().read_all(reads)
    }

    async fn block_hashes(&self, copy: &Replica) -> Result<Option<BlockHashes>> {
        let item = copy.item;
        if let Some(hashes) = self.0.on_ledger(move |ledger| ledger.block_hashes(&item)).await? {
            return Ok(Some(hashes));
        }
        match self.0.examine(copy).await?? {
            Some(trailer) => self.0.hashes_in_trailer(copy, trailer).await,
            None => Ok(None),
        }
    }

    async fn keep_block_hashes(&self, copy: &Replica, hashes: BlockHashes) -> Result<()> {
        let item = copy.item;
        let keep = move |ledger: &Ledger| match ledger.block_hashes(&item)? {
            Some(kept) if kept == hashes => Ok(()),
            _ => ledger.save_block_hashes(item.id, &hashes),
        };
        // Damage to the ledger says nothing about the copy.
        self.0.on_ledger(keep).await.map_err(|fault| Fault::unavailable(fault.message))
    }

    async fn check_held(&self, copies: &[Replica]) -> Result<Vec<Result<()>>> {
        let check = |copy: Replica| async move { Ok(self.0.examine(&copy).await?.map(drop)) };
        stream::iter(copies.to_vec()).map(check).buffered(REQUESTS).try_collect().await
    }

    async fn remove(&self, copies: Vec<CopyRef>) -> Result<()> {
        let shared = self.0.clone();
        let ids: Vec<_> = copies.iter().map(|copy| copy.id).collect();
        let fence = move || {
            let claim = shared.claims.take_free(&ids);
            shared.ledger.add_tombstones(claim.ids()).map(|uploads| (claim, uploads))
        };
        let (claim, uploads) = blocking(fence).await?;
        let mut aborted = Ok(());
        for upload in uploads {
            aborted = aborted.and(self.0.abort(upload).await);
        }
        let ours = copies.iter().filter(|copy| claim.ids().contains(&copy.id));
        let keys = ours.map(|copy| self.0.key(copy.id, &copy.name)).collect::<Result<Vec<_>>>()?;
        self.0.bucket.delete_all(&keys).await?;
        // A gateway with no bucket behind it can answer as if every object were gone already.
        self.0.probe().await?;
        aborted?;
        if claim.ids().len() == copies.len() { Ok(()) } else { Err(fence::busy()) }
    }

    async fn inventory(&self, _: u64) -> Result<BoxStream<'static, Result<InventoryResponse>>> {
        self.0.probe().await?;
        let shared = self.0.clone();
        let uploads = blocking(move || shared.ledger.all()).await?;
        let begun = uploads.into_iter().map(|upload| upload.key).collect();
        let guid = self.0.guid.clone();
        let part = move |keys: Vec<String>| {
            let copy = |key: String| {
                Some(CopyRef {
                    id: drover_layout::bucket::copy_of(&guid, &key)?,
                    name: format!("/{key}").into(),
                    ..CopyRef::default()
                })
            };
            InventoryResponse { copies: keys.into_iter().filter_map(copy).collect(), ..InventoryResponse::default() }
        };
        let shared = self.0.clone();
        let listed = self.0.bucket.keys(&self.0.url.prefix).map_err(move |error| {
            shared.doubt_permissions();
            Fault::from(error).about("the bucket cannot be listed")
        });
        Ok(stream::iter([Ok(begun)]).chain(listed).map_ok(part).boxed())
    }

    async fn upkeep(&self) -> Result<bool> {
        Ok(false)
    }
}

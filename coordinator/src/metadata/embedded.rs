//! Metadata in a redb file. One process has it open, so leases need only live in memory.

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use async_trait::async_trait;
use bytes::Bytes;
use drover_localdb::LocalDb;
use drover_net::blocking;
use drover_proto::{Code, Fault, Result};
use drover_text::Escaped;
use redb::{ReadableTable, TableDefinition};
use tokio::{sync::Mutex, time::Instant};

use super::{Change, Fetch, Guard, LeaseId, Metadata, PAGE_KEYS, Page, Survey};

const PAIRS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("pairs");

struct Leased {
    lease: LeaseId,
    value: Bytes,
    lifetime: Duration,
    renewed: Instant,
}

pub struct Embedded {
    db: Arc<LocalDb>,
    path: PathBuf,
    /// Held through each commit, so that a guard on a leased key stays true until the commit is done.
    leased: Arc<Mutex<HashMap<Vec<u8>, Leased>>>,
}

impl Embedded {
    pub async fn open(path: &Path) -> Result<Self> {
        let file = path.to_owned();
        let db = blocking(move || {
            let db = LocalDb::open(&file)?;
            db.write(|transaction| Ok(transaction.open_table(PAIRS).map(drop)?)).map(|()| db)
        });
        let db = db.await.map_err(Fault::from).map_err(|mut fault| {
            if fault.code == Code::DataLoss {
                fault.message +=
                    "; move it away, and run `drover recover`, or restore an export with `drover meta import`";
            }
            fault
        })?;
        Ok(Self { db: Arc::new(db), path: path.into(), leased: Arc::default() })
    }

    async fn live_leases(&self) -> tokio::sync::OwnedMutexGuard<HashMap<Vec<u8>, Leased>> {
        let mut leased = self.leased.clone().lock_owned().await;
        leased.retain(|_, held| held.renewed.elapsed() < held.lifetime);
        leased
    }
}

#[async_trait]
impl Metadata for Embedded {
    async fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        if let Some(held) = self.live_leases().await.get(key) {
            return Ok(Some(held.value.clone()));
        }
        let db = self.db.clone();
        let key = key.to_vec();
        let read = move || db.read(|t| Ok(t.open_table(PAIRS)?.get(&*key)?.map(|v| Bytes::copy_from_slice(v.value()))));
        blocking(read).await.map_err(Fault::from)
    }

    async fn scan(&self, prefix: &[u8]) -> Result<Vec<(Bytes, Bytes)>> {
        let leased = self.live_leases().await;
        let db = self.db.clone();
        let prefix = prefix.to_vec();
        blocking(move || {
            db.read(|transaction| {
                let held = leased.iter().filter(|(key, _)| key.starts_with(&prefix));
                let mut pairs: Vec<_> =
                    held.map(|(key, held)| (Bytes::from(key.clone()), held.value.clone())).collect();
                for pair in transaction.open_table(PAIRS)?.range(&*prefix..)? {
                    let (key, value) = pair?;
                    if !key.value().starts_with(&prefix) {
                        break;
                    }
                    pairs.push((Bytes::copy_from_slice(key.value()), Bytes::copy_from_slice(value.value())));
                }
                pairs.sort_by(|a, b| a.0.cmp(&b.0));
                Ok(pairs)
            })
        })
        .await
        .map_err(Fault::from)
    }

    async fn page(&self, from: &[u8], to: &[u8], fetch: Fetch) -> Result<Page> {
        let db = self.db.clone();
        let range = from.to_vec()..to.to_vec();
        let read = move || {
            db.read(|transaction| {
                let mut page = Page::default();
                for pair in transaction.open_table(PAIRS)?.range(&*range.start..&*range.end)? {
                    if page.pairs.len() == PAGE_KEYS {
                        page.has_more = true;
                        break;
                    }
                    let (key, value) = pair?;
                    let value = if fetch == Fetch::Values { value.value() } else { &[] };
                    page.pairs.push((Bytes::copy_from_slice(key.value()), Bytes::copy_from_slice(value)));
                }
                Ok(page)
            })
        };
        blocking(read).await.map_err(Fault::from)
    }

    async fn commit(&self, guards: &[Guard<'_>], changes: &[Change]) -> Result<bool> {
        super::check_limits(changes)?;
        let guards: Vec<_> = guards.iter().map(|(key, value)| (key.to_vec(), value.map(<[u8]>::to_vec))).collect();
        let db = self.db.clone();
        let changes = changes.to_vec();
        let leased = self.live_leases().await;
        blocking(move || {
            db.write(|transaction| {
                let mut pairs = transaction.open_table(PAIRS)?;
                for (key, wanted) in &guards {
                    let stored = pairs.get(&**key)?;
                    let actual =
                        leased.get(key).map(|held| &*held.value).or(stored.as_ref().map(|value| value.value()));
                    if actual != wanted.as_deref() {
                        return Ok(false);
                    }
                }
                for change in &changes {
                    match &change.value {
                        Some(value) => pairs.insert(&*change.key, &**value)?,
                        None => pairs.remove(&*change.key)?,
                    };
                }
                Ok(true)
            })
        })
        .await
        .map_err(Fault::from)
    }

    async fn acquire(&self, key: &[u8], value: &[u8], lifetime: Duration) -> Result<Option<LeaseId>> {
        let mut leased = self.live_leases().await;
        if leased.contains_key(key) {
            return Ok(None);
        }
        let lease = LeaseId(rand::random());
        leased.insert(
            key.into(),
            Leased { lease, value: Bytes::copy_from_slice(value), lifetime, renewed: Instant::now() },
        );
        Ok(Some(lease))
    }

    async fn renew(&self, lease: LeaseId) -> Result<bool> {
        let mut leased = self.live_leases().await;
        let Some(held) = leased.values_mut().find(|held| held.lease == lease) else { return Ok(false) };
        held.renewed = Instant::now();
        Ok(true)
    }

    async fn release(&self, lease: LeaseId) -> Result<()> {
        self.live_leases().await.retain(|_, held| held.lease != lease);
        Ok(())
    }

    async fn wait_until_absent(&self, _: &[u8]) {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }

    /// redb keeps no history.
    async fn compact(&self) -> Result<()> {
        Ok(())
    }

    /// A file that is deleted while it is open goes on taking commits, and they all end with the process.
    async fn survey(&self) -> Survey {
        let is_gone = matches!(tokio::fs::try_exists(&self.path).await, Ok(false));
        let trouble = is_gone.then(|| {
            format!(
                "{} is gone, so the metadata ends with this coordinator; run `drover meta export` now, then stop the \
                 coordinator and run `drover meta import`",
                Escaped::path(&self.path)
            )
        });
        Survey { trouble, ..Survey::default() }
    }
}

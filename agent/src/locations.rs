//! The locations that this agent serves. Each is opened, watched and tidied by a loop of its own, so that a disk
//! which hangs holds up neither the others nor the heartbeats.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use drover_net::blocking;
use drover_proto::{Fault, Result, v1::*};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio_util::task::AbortOnDropHandle;

use crate::{Allowed, Settings, backend::Backend, disk::Disk, s3, store};

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// A location that takes longer than this to say how it is counts as away.
const LOOK_TIME: Duration = Duration::from_secs(20);
const TIDY_EVERY: Duration = Duration::from_secs(5);

/// `None` until the first look is over.
type Seen = Option<Result<(Arc<dyn Backend>, LocationHealth)>>;

struct Served {
    config: LocationConfig,
    seen: watch::Receiver<Seen>,
    _keeper: AbortOnDropHandle<()>,
}

#[derive(Clone)]
struct Opener {
    databases: PathBuf,
    settings: Arc<Settings>,
    allowed: Arc<Allowed>,
}

pub struct Locations {
    opener: Opener,
    served: Mutex<BTreeMap<u32, Served>>,
    /// Told when a location comes or goes, which the leader should hear at once.
    news: Arc<Notify>,
}

impl Opener {
    fn database(&self, config: &LocationConfig) -> PathBuf {
        self.databases.join(hex::encode(&config.guid)).join("index.redb")
    }

    /// The real directory of a disk location.
    async fn root(&self, config: &LocationConfig) -> Result<Option<PathBuf>> {
        let Some(backend::Kind::Disk(disk)) = kind(config).cloned() else { return Ok(None) };
        let allowed = self.allowed.clone();
        blocking(move || allowed.path(Path::new(&disk.path)).map(Some)).await
    }

    async fn open(&self, config: &LocationConfig, root: Option<PathBuf>) -> Result<Arc<dyn Backend>> {
        let (database, config, settings) = (self.database(config), config.clone(), self.settings.clone());
        blocking(move || {
            Ok(match (root, kind(&config)) {
                (Some(root), _) => {
                    let store = store::Store::open(&root, &config.guid, &database, settings.limits.pack_threshold.0)?;
                    Arc::new(Disk::new(store)) as Arc<dyn Backend>
                }
                (_, Some(backend::Kind::S3(bucket))) => Arc::new(s3::S3::open(&config, bucket, &settings, &database)?),
                _ => return Err(unknown_kind()),
            })
        })
        .await
    }

    async fn keep(self, config: LocationConfig, seen: watch::Sender<Seen>, news: Arc<Notify>) {
        let publish = |now: Result<(Arc<dyn Backend>, LocationHealth)>| {
            let problem = now.as_ref().err().cloned();
            if seen.send_replace(Some(now)).map(Result::err) != Some(problem.clone()) {
                problem.iter().for_each(|fault| tracing::warn!(location = config.name, "{fault}"));
                news.notify_one();
            }
        };
        let watch = async {
            let mut open: Option<(Option<PathBuf>, Arc<dyn Backend>)> = None;
            loop {
                let look = async {
                    let root = self.root(&config).await?;
                    let backend = match open.take().filter(|(opened, _)| *opened == root) {
                        Some((_, backend)) => backend,
                        None => self.open(&config, root.clone()).await?,
                    };
                    open = Some((root, backend.clone()));
                    let health = backend.health().await;
                    open.take_if(|_| health.as_ref().is_err_and(|fault| fault.code == tonic::Code::Aborted));
                    Ok((backend, health?))
                };
                let mut look = std::pin::pin!(look);
                // A call that hangs is waited for, not repeated, so that they do not pile up.
                match tokio::time::timeout(LOOK_TIME, &mut look).await {
                    Ok(now) => publish(now),
                    Err(_) => {
                        publish(Err(Fault::unavailable("it is slow to open, or does not answer")));
                        publish(look.await);
                    }
                }
                tokio::time::sleep(LOOK_EVERY).await;
            }
        };
        let tidy = async {
            loop {
                tokio::time::sleep(TIDY_EVERY).await;
                let Some(Ok((backend, _))) = seen.borrow().clone() else { continue };
                while backend
                    .tidy()
                    .await
                    .inspect_err(|fault| tracing::debug!(location = config.name, "not tidied: {fault}"))
                    == Ok(true)
                {}
            }
        };
        tokio::join!(watch, tidy);
    }
}

fn kind(config: &LocationConfig) -> Option<&backend::Kind> {
    config.backend.as_ref()?.kind.as_ref()
}

fn unknown_kind() -> Fault {
    Fault::refused("this agent does not know that kind of location; run a newer Drover")
}

impl Locations {
    pub fn new(dir: &Path, settings: Arc<Settings>, allowed: Arc<Allowed>, news: Arc<Notify>) -> Self {
        Self { opener: Opener { databases: dir.join("locations"), settings, allowed }, served: Mutex::default(), news }
    }

    /// Serves these locations and no others.
    pub fn configure(&self, configs: Vec<LocationConfig>) {
        let mut served = self.served.lock();
        for (_, gone) in served
            .extract_if(.., |_, old| !configs.iter().any(|new| new.id == old.config.id && new.guid == old.config.guid))
        {
            // If it ever comes back, as after a restore of the metadata, its database is rebuilt.
            let database = self.opener.database(&gone.config);
            tokio::task::spawn_blocking(move || database.parent().map(std::fs::remove_dir_all));
        }
        for config in configs {
            served.entry(config.id).or_insert_with(|| {
                let (sender, seen) = watch::channel(None);
                let keeper = tokio::spawn(self.opener.clone().keep(config.clone(), sender, self.news.clone()));
                Served { config, seen, _keeper: AbortOnDropHandle::new(keeper) }
            });
        }
    }

    pub fn health(&self) -> Vec<LocationHealth> {
        let served = self.served.lock();
        let health = |(id, served): (&u32, &Served)| {
            Some(match served.seen.borrow().as_ref()? {
                Ok((_, health)) => LocationHealth { id: *id, ..health.clone() },
                Err(fault) => LocationHealth { id: *id, problem: fault.message.clone(), ..LocationHealth::default() },
            })
        };
        served.iter().filter_map(health).collect()
    }

    pub async fn get(&self, id: u32) -> Result<Arc<dyn Backend>> {
        let not_served = || Fault::unavailable("this agent does not serve that location");
        let mut seen = self.served.lock().get(&id).ok_or_else(not_served)?.seen.clone();
        let seen = seen.wait_for(Option::is_some).await.ok().and_then(|seen| seen.clone()).ok_or_else(not_served)?;
        seen.map(|(backend, _)| backend).map_err(|fault| Fault::unavailable(fault.message))
    }

    /// Tries a location, and marks it as in use.
    pub async fn prepare(&self, config: LocationConfig, existing: bool) -> Result<PrepareResponse> {
        match (self.opener.root(&config).await?, kind(&config).cloned()) {
            (Some(root), _) => {
                let store_id = blocking(move || store::prepare(&root, &config.guid)).await?;
                Ok(PrepareResponse { store_id, warnings: Vec::new() })
            }
            (_, Some(backend::Kind::S3(bucket))) => {
                s3::prepare(config, bucket, self.opener.settings.clone(), existing).await
            }
            _ => Err(unknown_kind()),
        }
    }
}

//! The locations that this agent serves. Each is opened, watched and kept up by workers of its own, so that a disk
//! which hangs holds up neither the others nor the heartbeats.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    pin::pin,
    sync::Arc,
    time::Duration,
};

use drover_background::{Backoff, Next, Worker};
use drover_net::blocking;
use drover_proto::{
    Code, Fault, Result,
    v1::{LocationConfig, LocationHealth, PrepareResponse, S3Backend, backend::Kind},
};
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, watch},
    time::timeout,
};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    allow::Allowed,
    backend::Backend,
    backup::BackupFolder,
    disk::Disk,
    s3::{self, S3},
    settings::Settings,
    store::{self, Store},
};

const CHECK_EVERY: Duration = Duration::from_secs(1);
/// A location that takes longer than this to say how it is counts as away.
const CHECK_TIME: Duration = Duration::from_secs(20);
const UPKEEP_EVERY: Duration = Duration::from_secs(5);

#[derive(Clone)]
struct Opened {
    backend: Arc<dyn Backend>,
    backup: Arc<BackupFolder>,
}

#[derive(Clone)]
struct Usable {
    opened: Opened,
    health: LocationHealth,
}

#[derive(Clone)]
enum Status {
    /// The first check is not over.
    Unknown,
    Usable(Usable),
    Unusable(Fault),
}

/// What a location's configuration comes to on this host.
#[derive(Clone, PartialEq)]
enum Storage {
    /// Its real directory.
    Disk(PathBuf),
    Bucket(S3Backend),
}

#[derive(Clone)]
struct Opener {
    databases: PathBuf,
    settings: Arc<Settings>,
    allowed: Arc<Allowed>,
}

impl Opener {
    fn database_dir(&self, config: &LocationConfig) -> PathBuf {
        let guid = hex::encode(&config.guid);
        self.databases.join(if config.moves == 0 { guid } else { format!("{guid}-{}", config.moves) })
    }

    async fn resolve(&self, config: &LocationConfig) -> Result<Storage> {
        match config.backend.clone().and_then(|backend| backend.kind) {
            Some(Kind::Disk(disk)) => {
                let allowed = self.allowed.clone();
                Ok(Storage::Disk(blocking(move || allowed.path(Path::new(&disk.path))).await?))
            }
            Some(Kind::S3(bucket)) => Ok(Storage::Bucket(bucket)),
            None => Err(Fault::refused("this agent does not know that kind of location; run a newer Drover")),
        }
    }

    async fn open(&self, config: &LocationConfig, storage: Storage) -> Result<Opened> {
        let database = self.database_dir(config).join("index.redb");
        let config = config.clone();
        let settings = self.settings.clone();
        let opener = self.clone();
        blocking(move || {
            // The disk may have left this host while the agent was down.
            for moves in 0..config.moves {
                let _ = std::fs::remove_dir_all(opener.database_dir(&LocationConfig { moves, ..config.clone() }));
            }
            match storage {
                Storage::Disk(root) => {
                    let store = Store::open(&root, &config.guid, &database, settings.limits.pack_threshold.0)?;
                    Ok(Opened {
                        backend: Arc::new(Disk::new(store)),
                        backup: BackupFolder::in_store(&root, &config.guid).into(),
                    })
                }
                Storage::Bucket(bucket) => {
                    let s3 = S3::open(&config, &bucket, &settings, &database)?;
                    let backup = BackupFolder::in_bucket(s3.bucket(), s3.url(), &hex::encode(&config.guid));
                    Ok(Opened { backend: Arc::new(s3), backup: backup.into() })
                }
            }
        })
        .await
    }
}

/// One location's backend, which is opened again whenever it has to be.
struct Connection {
    opener: Opener,
    config: LocationConfig,
    open: Option<(Storage, Opened)>,
}

impl Connection {
    async fn check(&mut self) -> Result<Usable> {
        let storage = self.opener.resolve(&self.config).await?;
        // A symlink may lead elsewhere now.
        self.open.take_if(|(opened, _)| *opened != storage);
        let opened = match &self.open {
            Some((_, opened)) => opened.clone(),
            None => self.opener.open(&self.config, storage.clone()).await?,
        };
        let health = opened.backend.health().await;
        let must_reopen = health.as_ref().is_err_and(|fault| fault.code == Code::Aborted);
        self.open = if must_reopen { None } else { Some((storage, opened.clone())) };
        Ok(Usable { opened, health: health? })
    }
}

struct Publisher {
    location_name: String,
    status: watch::Sender<Status>,
    changed: Arc<Notify>,
}

impl Publisher {
    fn publish(&self, checked: Result<Usable>) {
        let status = checked.map_or_else(Status::Unusable, Status::Usable);
        match (self.status.send_replace(status.clone()), status) {
            (Status::Usable(_), Status::Usable(_)) => {}
            (Status::Unusable(before), Status::Unusable(now)) if before == now => {}
            (_, Status::Unusable(fault)) => {
                tracing::warn!(location = self.location_name, "{fault}");
                self.changed.notify_one();
            }
            _ => self.changed.notify_one(),
        }
    }
}

/// Checks a location, and publishes how it is. A check that fails is a finding, and no failure of the worker.
struct Watcher {
    connection: Connection,
    publisher: Publisher,
}

impl Worker for Watcher {
    fn activity(&self) -> String {
        format!("watching the location {}", self.publisher.location_name)
    }

    async fn work(&mut self) -> Result<Next> {
        let mut check = pin!(self.connection.check());
        // A call that hangs is waited for, not repeated, so that they do not pile up.
        let checked = match timeout(CHECK_TIME, &mut check).await {
            Ok(checked) => checked,
            Err(_) => {
                self.publisher.publish(Err(Fault::unavailable("it is slow to open, or does not answer")));
                check.await
            }
        };
        self.publisher.publish(checked);
        Ok(Next::After(CHECK_EVERY))
    }
}

/// Does a location's housekeeping while it is usable.
struct Upkeep {
    location_name: String,
    status: watch::Receiver<Status>,
}

impl Worker for Upkeep {
    fn activity(&self) -> String {
        format!("the upkeep of the location {}", self.location_name)
    }

    async fn work(&mut self) -> Result<Next> {
        let status = self.status.borrow().clone();
        if let Status::Usable(usable) = status
            && usable.opened.backend.upkeep().await?
        {
            return Ok(Next::Again);
        }
        Ok(Next::After(UPKEEP_EVERY))
    }

    fn backoff(&self) -> Backoff {
        Backoff::new(UPKEEP_EVERY, UPKEEP_EVERY)
    }
}

struct Served {
    config: LocationConfig,
    status: watch::Receiver<Status>,
    _workers: AbortOnDropHandle<Result<((), ())>>,
}

pub struct Locations {
    opener: Opener,
    served: Mutex<BTreeMap<u32, Served>>,
    changed: Arc<Notify>,
}

impl Locations {
    pub fn new(home: &Path, settings: Arc<Settings>, allowed: Arc<Allowed>) -> Self {
        let opener = Opener { databases: home.join("locations"), settings, allowed };
        Self { opener, served: Mutex::default(), changed: Arc::default() }
    }

    /// Serves these locations and no others.
    pub fn configure(&self, configs: Vec<LocationConfig>) {
        let is_wanted = |old: &LocationConfig| {
            configs.iter().any(|new| new.id == old.id && new.guid == old.guid && new.moves == old.moves)
        };
        let mut served = self.served.lock();
        for (_, gone) in served.extract_if(.., |_, served| !is_wanted(&served.config)) {
            // If it ever comes back, as after a restore of the metadata, its database is rebuilt.
            let dir = self.opener.database_dir(&gone.config);
            tokio::task::spawn_blocking(move || std::fs::remove_dir_all(dir));
        }
        for config in configs {
            served.entry(config.id).or_insert_with(|| self.serve(config));
        }
    }

    fn serve(&self, config: LocationConfig) -> Served {
        let (sender, status) = watch::channel(Status::Unknown);
        let watcher = Watcher {
            connection: Connection { opener: self.opener.clone(), config: config.clone(), open: None },
            publisher: Publisher { location_name: config.name.clone(), status: sender, changed: self.changed.clone() },
        };
        let upkeep = Upkeep { location_name: config.name.clone(), status: status.clone() };
        let workers = futures::future::try_join(drover_background::run(watcher), drover_background::run(upkeep));
        Served { config, status, _workers: AbortOnDropHandle::new(tokio::spawn(workers)) }
    }

    /// Of every location whose first check is over.
    pub fn health(&self) -> Vec<LocationHealth> {
        let health = |(&id, served): (&u32, &Served)| match &*served.status.borrow() {
            Status::Unknown => None,
            Status::Usable(usable) => Some(LocationHealth { id, ..usable.health.clone() }),
            Status::Unusable(fault) => {
                Some(LocationHealth { id, problem: fault.message.clone(), ..LocationHealth::default() })
            }
        };
        self.served.lock().iter().filter_map(health).collect()
    }

    /// Returns when a location has come or gone, which the leader should hear at once. It is for one caller.
    pub async fn health_changed(&self) {
        self.changed.notified().await;
    }

    pub async fn get(&self, id: u32) -> Result<Arc<dyn Backend>> {
        Ok(self.opened(id).await?.backend)
    }

    /// It looks at the location again first, since the empty folder of a disk that is away would pass for the truth.
    pub async fn backup_folder(&self, id: u32) -> Result<Arc<BackupFolder>> {
        let Opened { backend, backup } = self.opened(id).await?;
        backend.health().await?;
        Ok(backup)
    }

    async fn opened(&self, id: u32) -> Result<Opened> {
        let not_served = || Fault::unavailable("this agent does not serve that location");
        let mut status = self.served.lock().get(&id).ok_or_else(not_served)?.status.clone();
        let known = status.wait_for(|status| !matches!(status, Status::Unknown)).await;
        match known.as_deref() {
            Ok(Status::Usable(usable)) => Ok(usable.opened.clone()),
            Ok(Status::Unusable(fault)) => Err(Fault::unavailable(&fault.message)),
            Ok(Status::Unknown) | Err(_) => Err(not_served()),
        }
    }

    /// Tries a location, and marks it as in use.
    pub async fn prepare(&self, config: LocationConfig, existing: bool) -> Result<PrepareResponse> {
        match self.opener.resolve(&config).await? {
            Storage::Disk(root) => {
                let prepare = move || {
                    if existing {
                        store::check_has_served(&root, &config.guid)?;
                    }
                    store::prepare(&root, &config.guid)
                };
                let store_id = blocking(prepare).await?;
                Ok(PrepareResponse { store_id, warnings: Vec::new() })
            }
            Storage::Bucket(bucket) => s3::prepare(config, bucket, self.opener.settings.clone(), existing).await,
        }
    }
}

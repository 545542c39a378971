//! A redb database that keeps working on a full disk.
//!
//! Freeing space takes a write, and redb refuses all work after one failed write until it is reopened. So a ballast
//! file sits beside the database. When a write finds the disk full, the ballast is given up and the write is tried
//! again on a reopened database. The ballast comes back once there is room.

use std::{
    fs::{self, OpenOptions},
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
    sync::atomic::{AtomicBool, Ordering},
};

use drover_proto::Fault;
use parking_lot::RwLock;
use redb::{Database, ReadTransaction, ReadableDatabase, WriteTransaction};

const BALLAST_BYTES: u64 = 4 << 20;
const CACHE_BYTES: usize = 16 << 20;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0} is in use by another process")]
    InUse(PathBuf),
    #[error("the disk that holds {0} is full")]
    Full(PathBuf),
    #[error("{0} is damaged: {1}")]
    Damaged(PathBuf, String),
    #[error("{0}: {1}")]
    Other(PathBuf, String),
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        match error {
            Error::InUse(_) => Self::refused(error.to_string()),
            Error::Full(_) => Self::full(format!("{error}; free some space there")),
            Error::Damaged(..) => Self::corrupt(error.to_string()),
            Error::Other(..) => Self::internal(error.to_string()),
        }
    }
}

/// Decodes a stored protobuf message. One that cannot be decoded is damage to the database.
pub fn decode<T: prost::Message + Default>(bytes: &[u8]) -> Result<T, redb::Error> {
    T::decode(bytes).map_err(|error| redb::Error::Corrupted(error.to_string()))
}

pub struct LocalDb {
    path: PathBuf,
    database: RwLock<Option<Database>>,
    has_ballast: AtomicBool,
}

impl LocalDb {
    /// Opens or creates the database, which only its owner can read. One process has it at a time.
    pub fn open(path: &Path) -> Result<Self, Error> {
        let db = Self { path: path.into(), database: RwLock::new(None), has_ballast: AtomicBool::new(false) };
        db.attempt(|_| Ok(()))?;
        db.restore_ballast();
        Ok(db)
    }

    pub fn read<T>(&self, mut read: impl FnMut(&ReadTransaction) -> Result<T, redb::Error>) -> Result<T, Error> {
        self.attempt(|database| read(&database.begin_read()?))
    }

    /// Runs `write` in a transaction that is durable on return. It may run twice, so it must change nothing else.
    /// After an error the transaction may have been committed or not.
    pub fn write<T>(&self, mut write: impl FnMut(&WriteTransaction) -> Result<T, redb::Error>) -> Result<T, Error> {
        let result = self.attempt(|database| {
            let transaction = database.begin_write()?;
            let value = write(&transaction)?;
            transaction.commit()?;
            Ok(value)
        });
        self.restore_ballast();
        result
    }

    /// Runs `work`, and once more without the ballast if it finds the disk full.
    fn attempt<T>(&self, mut work: impl FnMut(&Database) -> Result<T, redb::Error>) -> Result<T, Error> {
        let mut result = self.with_database(&mut work);
        if matches!(result, Err(Error::Full(_))) && fs::remove_file(self.ballast()).is_ok() {
            self.has_ballast.store(false, Ordering::Relaxed);
            tracing::warn!(database = ?self.path, "the disk is full; using the space held in reserve");
            result = self.with_database(&mut work);
        }
        result
    }

    fn with_database<T>(&self, work: &mut impl FnMut(&Database) -> Result<T, redb::Error>) -> Result<T, Error> {
        loop {
            let result = self.database.read().as_ref().map(&mut *work);
            match result {
                Some(Ok(value)) => return Ok(value),
                // It is an earlier failure that stands in the way, so the work is tried on a reopened database.
                Some(Err(redb::Error::PreviousIo)) => self.close(),
                Some(Err(error @ redb::Error::Io(_))) => {
                    self.close();
                    return Err(self.classify(error));
                }
                Some(Err(error)) => return Err(self.classify(error)),
                None => self.open_if_closed()?,
            }
        }
    }

    fn close(&self) {
        *self.database.write() = None;
    }

    fn open_if_closed(&self) -> Result<(), Error> {
        let mut database = self.database.write();
        if database.is_none() {
            *database = Some(self.open_or_create().map_err(|error| self.classify(error))?);
        }
        Ok(())
    }

    fn open_or_create(&self) -> Result<Database, redb::Error> {
        let mut builder = Database::builder();
        builder.set_cache_size(CACHE_BYTES);
        if self.path.try_exists()? {
            return Ok(builder.create(&self.path)?);
        }
        // Two processes that start at once take turns, and the second finds the database in use.
        let dir = self.path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let dir = fs::File::open(dir)?;
        dir.lock()?;
        if self.path.try_exists()? {
            return Ok(builder.create(&self.path)?);
        }
        // redb cannot open a file whose making was cut short, so a new one gets its name only once it is whole.
        let unnamed = self.path.with_extension("new");
        OpenOptions::new().create(true).truncate(true).write(true).mode(0o600).open(&unnamed)?;
        let database = builder.create(&unnamed)?;
        fs::rename(&unnamed, &self.path)?;
        dir.sync_all()?;
        Ok(database)
    }

    fn classify(&self, error: redb::Error) -> Error {
        let path = self.path.clone();
        match &error {
            redb::Error::DatabaseAlreadyOpen => Error::InUse(path),
            redb::Error::Corrupted(why) => Error::Damaged(path, why.clone()),
            redb::Error::Io(cause) => match cause.kind() {
                io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Error::Full(path),
                io::ErrorKind::InvalidData => Error::Damaged(path, cause.to_string()),
                _ => Error::Other(path, cause.to_string()),
            },
            _ => Error::Other(path, error.to_string()),
        }
    }

    fn ballast(&self) -> PathBuf {
        self.path.with_extension("ballast")
    }

    /// Best effort: without its ballast the database works until the disk fills.
    fn restore_ballast(&self) {
        if self.has_ballast.load(Ordering::Relaxed) {
            return;
        }
        let path = self.ballast();
        let is_whole = fs::metadata(&path).is_ok_and(|meta| meta.len() == BALLAST_BYTES);
        let has_ballast = is_whole || (self.has_room_for_ballast() && write_ballast(&path).is_ok());
        self.has_ballast.store(has_ballast, Ordering::Relaxed);
    }

    fn has_room_for_ballast(&self) -> bool {
        rustix::fs::statvfs(&self.path).is_ok_and(|stats| stats.f_bavail * stats.f_frsize > 3 * BALLAST_BYTES)
    }
}

fn write_ballast(path: &Path) -> io::Result<()> {
    fs::File::create(path)?.write_all(&vec![0xa5; BALLAST_BYTES as usize])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_database_whose_making_was_cut_short_is_made_again() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("index.redb");
        fs::write(path.with_extension("new"), [0; 4096]).unwrap();
        let db = LocalDb::open(&path).unwrap();
        assert!(path.exists() && !path.with_extension("new").exists());
        assert!(matches!(LocalDb::open(&path), Err(Error::InUse(_))));
        drop(db);
        LocalDb::open(&path).unwrap();
    }
}

//! The folder in which a location keeps the catalogue's backup. What the files hold is the coordinator's business.
//!
//! On a disk it is `catalogue/<guid>/` in the store, and in a bucket `.drover/catalogue/<guid>/` under the prefix. The
//! GUID is the location's, so locations and clusters that share a store or a prefix keep apart.

use std::{
    collections::BTreeSet,
    fs, io,
    path::{Path, PathBuf},
    time::Duration,
};

use bytes::Bytes;
use drover_durable::sync_dir;
use drover_net::blocking;
use drover_proto::{Code, Context, Fault, Result, bucket::BucketUrl, dump::Place, limits, v1::DumpRoot};
use drover_text::{Escaped, quoted};
use futures::TryStreamExt;

use crate::{
    s3::bucket::{Bucket, Payload},
    settings::Settings,
    store::list_dir,
};

const IN_STORE: &str = "catalogue";
const IN_BUCKET: &str = ".drover/catalogue/";
const MOST_NAME_BYTES: usize = 64;
const GUID_DIGITS: usize = 32;
/// A file under a temporary name that is this old was left by a crash.
const ABANDONED_AFTER: Duration = Duration::from_secs(3600);

#[derive(Clone)]
enum Storage {
    Directory(PathBuf),
    Bucket { bucket: Bucket, url: BucketUrl },
}

#[derive(Clone)]
pub struct BackupFolder(Storage);

fn is_file_name(name: &str) -> bool {
    name.len() <= MOST_NAME_BYTES
        && name.starts_with(|first: char| first.is_ascii_hexdigit())
        && name.chars().all(|letter| letter.is_ascii_hexdigit() || letter == '-' || letter == '.')
}

fn check_name(name: &str) -> Result<()> {
    if is_file_name(name) { Ok(()) } else { Err(Fault::invalid(format!("{} is no name in a backup", quoted(name)))) }
}

fn is_guid(name: &str) -> bool {
    name.len() == GUID_DIGITS && name.bytes().all(|digit| digit.is_ascii_hexdigit())
}

/// The store itself is never made, since a missing store is a disk that is not mounted.
fn make_folder(dir: &Path) -> io::Result<()> {
    for level in dir.parent().into_iter().chain([dir]) {
        match fs::create_dir(level) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
            _ => level.parent().map_or(Ok(()), sync_dir)?,
        }
    }
    Ok(())
}

fn remove_files(dir: &Path, names: Vec<String>) -> io::Result<()> {
    let is_abandoned = |name: &String| {
        let modified = dir.join(name).metadata().and_then(|meta| meta.modified());
        name.starts_with(".tmp") && modified.is_ok_and(|time| time.elapsed().is_ok_and(|age| age > ABANDONED_AFTER))
    };
    for name in names.into_iter().chain(list_dir(dir)?.into_iter().filter(is_abandoned)) {
        match fs::remove_file(dir.join(name)) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => {}
        }
    }
    Ok(())
}

/// `path` is a store, a copy of its `catalogue`, or a copy of one folder in that.
fn find_on_disk(path: &Path) -> io::Result<Vec<PathBuf>> {
    fs::read_dir(path)?;
    let parent = if path.join(IN_STORE).is_dir() { path.join(IN_STORE) } else { path.into() };
    let mut names = list_dir(&parent)?;
    names.retain(|name| is_guid(name));
    names.sort();
    Ok(if names.is_empty() { vec![parent] } else { names.iter().map(|name| parent.join(name)).collect() })
}

impl BackupFolder {
    pub(crate) fn in_store(root: &Path, guid: &[u8]) -> Self {
        Self(Storage::Directory(root.join(IN_STORE).join(hex::encode(guid))))
    }

    pub(crate) fn in_bucket(bucket: &Bucket, location: &BucketUrl, guid_digits: &str) -> Self {
        let prefix = format!("{}{IN_BUCKET}{guid_digits}/", location.prefix);
        Self(Storage::Bucket { bucket: bucket.clone(), url: BucketUrl { bucket: location.bucket.clone(), prefix } })
    }

    /// The folders of all locations that have used a store or a bucket's prefix. It needs no running agent.
    pub async fn find(root: &DumpRoot, settings: &Settings) -> Result<Vec<Self>> {
        let (bucket, url) = match root.place()? {
            Place::Directory(path) => {
                let dirs = blocking(move || find_on_disk(&path)).await?;
                return Ok(dirs.into_iter().map(|dir| Self(Storage::Directory(dir))).collect());
            }
            Place::Bucket(place) => (Bucket::of_root(&place, &root.location, settings)?, place.url),
        };
        let prefix = format!("{}{IN_BUCKET}", url.prefix);
        let keys = bucket.keys(&prefix).try_concat().await?;
        let guids: BTreeSet<_> = keys.iter().filter_map(|key| key.strip_prefix(&prefix)?.split('/').next()).collect();
        Ok(guids.into_iter().filter(|guid| is_guid(guid)).map(|guid| Self::in_bucket(&bucket, &url, guid)).collect())
    }

    /// Its path or URL.
    pub fn place(&self) -> String {
        match &self.0 {
            Storage::Directory(dir) => Escaped::path(dir).to_string(),
            Storage::Bucket { url, .. } => format!("s3://{}/{}", url.bucket, url.prefix),
        }
    }

    pub async fn list(&self) -> Result<Vec<String>> {
        let mut names = match self.0.clone() {
            Storage::Directory(dir) => blocking(move || list_dir(&dir)).await?,
            Storage::Bucket { bucket, url } => {
                let keys = bucket.keys(&url.prefix).try_concat().await?;
                keys.iter().filter_map(|key| key.strip_prefix(&url.prefix)).map(String::from).collect()
            }
        };
        names.retain(|name| is_file_name(name));
        Ok(names)
    }

    async fn size(&self, name: &str) -> Result<u64> {
        check_name(name)?;
        match &self.0 {
            Storage::Directory(dir) => Ok(tokio::fs::metadata(dir.join(name)).await?.len()),
            Storage::Bucket { bucket, url } => Ok(bucket.head(&format!("{}{name}", url.prefix)).await?.size),
        }
    }

    pub async fn read(&self, name: &str) -> Result<Bytes> {
        check_name(name)?;
        let check_size = |size: u64| match size < limits::MESSAGE_BYTES as u64 {
            true => Ok(()),
            false => Err(Fault::corrupt("it is larger than any file of a backup")),
        };
        let read = async {
            match &self.0 {
                Storage::Directory(dir) => {
                    check_size(self.size(name).await?)?;
                    Ok::<_, Fault>(tokio::fs::read(dir.join(name)).await?.into())
                }
                Storage::Bucket { bucket, url } => {
                    let mut download = bucket.get(&format!("{}{name}", url.prefix), 0).await?;
                    check_size(download.size())?;
                    Ok(download.next_bytes(usize::MAX).await?)
                }
            }
        };
        read.await.about(name)
    }

    /// Makes a file appear whole and durable. It fails with NOT_FOUND if, and only if, the file `follows` is missing.
    pub(crate) async fn write(&self, name: &str, data: Bytes, follows: &str) -> Result<()> {
        check_name(name)?;
        if !follows.is_empty() {
            self.size(follows).await.about(follows)?;
        }
        let written = match self.0.clone() {
            Storage::Directory(dir) => {
                let path = dir.join(name);
                let is_first = follows.is_empty();
                let write = move || {
                    if is_first {
                        make_folder(&dir).about(Escaped::path(&dir))?;
                    }
                    drover_trust::files::write_private(&path, data)
                };
                blocking(write).await
            }
            Storage::Bucket { bucket, url } => {
                let payload = Payload::new(vec![data]).await;
                bucket.put(&format!("{}{name}", url.prefix), &payload).await.map_err(Fault::from)
            }
        };
        written.map_err(|fault| if fault.code == Code::NotFound { Fault::unavailable(fault.message) } else { fault })
    }

    pub(crate) async fn remove(&self, names: Vec<String>) -> Result<()> {
        names.iter().try_for_each(|name| check_name(name))?;
        match self.0.clone() {
            Storage::Directory(dir) => Ok(blocking(move || remove_files(&dir, names)).await?),
            Storage::Bucket { bucket, url } => {
                let keys: Vec<_> = names.iter().map(|name| format!("{}{name}", url.prefix)).collect();
                bucket.delete_all(&keys).await
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_name_cannot_leave_the_folder_and_a_missing_store_is_not_made() {
        let dir = tempfile::tempdir().unwrap();
        let folder = BackupFolder::in_store(dir.path(), &[7; 16]);
        for name in ["", ".", "..", "../a", "a/b", "/a", "drover-store"] {
            assert_eq!(folder.write(name, Bytes::new(), "").await.unwrap_err().code, Code::InvalidArgument);
            assert_eq!(folder.read(name).await.unwrap_err().code, Code::InvalidArgument);
        }
        assert_eq!(folder.write("a.1", "x".into(), "a.0").await.unwrap_err().code, Code::NotFound);
        folder.write("a.0", "x".into(), "").await.unwrap();
        assert_eq!(folder.list().await.unwrap(), ["a.0"]);

        let unmounted = dir.path().join("unmounted");
        let fault = BackupFolder::in_store(&unmounted, &[7; 16]).write("a.0", "x".into(), "").await.unwrap_err();
        assert_eq!(fault.code, Code::Unavailable);
        assert!(!unmounted.exists());
    }
}

//! The folder of one job, in a directory or in a bucket. Paths are relative to it.

use std::{
    fs::{self, DirBuilder, File},
    io::{self, SeekFrom},
    os::unix::fs::{DirBuilderExt, MetadataExt},
    path::{Path, PathBuf},
};

use bytes::Bytes;
use drover_durable::sync_dir;
use drover_net::blocking;
use drover_proto::{
    Context, Fault, Result,
    dump::{Place, check_id},
    limits::FRAME_BYTES,
    units::Time,
    v1::DumpRoot,
};
use drover_text::Escaped;
use futures::{FutureExt, TryStreamExt};
use tokio::{
    io::{AsyncBufRead, AsyncSeekExt, BufReader},
    task::JoinHandle,
};
use tokio_util::io::StreamReader;

use crate::{
    allow::{self, Allowed},
    cache::{Appender, Cache},
    s3::bucket::{Bucket, Download, ObjectWriter},
    settings::Settings,
};

const LEAST_PART_BYTES: u64 = 8 << 20;
/// S3 takes 10,000, and a table is a little larger than what is in it.
const MOST_PARTS: u64 = 9000;

pub type Reader = std::pin::Pin<Box<dyn AsyncBufRead + Send>>;

enum Folder {
    Directory(PathBuf),
    Bucket { bucket: Bucket, prefix: String },
}

pub struct Root {
    job: String,
    public_url: String,
    folder: Folder,
}

/// Makes a directory and those above it, durably and closed to other users.
fn make_dirs(dir: &Path) -> io::Result<()> {
    let missing = dir.ancestors().take_while(|dir| !dir.exists()).count();
    DirBuilder::new().recursive(true).mode(0o770).create(dir)?;
    dir.ancestors().skip(1).take(missing).try_for_each(sync_dir)
}

fn remove_all(path: &Path) -> io::Result<()> {
    let removed = match fs::remove_dir_all(path) {
        Err(_) if path.is_file() => fs::remove_file(path),
        other => other,
    };
    match removed {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        other => other,
    }
}

impl Root {
    /// Without `allowed`, any directory will do.
    pub fn open(root: &DumpRoot, job: &str, settings: &Settings, allowed: Option<&Allowed>) -> Result<Self> {
        check_id(job)?;
        let folder = match root.place()? {
            Place::Directory(dir) => {
                let dir = dir.join(job);
                Folder::Directory(match allowed {
                    Some(allowed) => allowed.path(&dir)?,
                    None => allow::resolve(&dir)?,
                })
            }
            Place::Bucket(place) => Folder::Bucket {
                bucket: Bucket::of_root(&place, &root.location, settings)?,
                prefix: format!("{}{job}/", place.url.prefix),
            },
        };
        Ok(Self { job: job.into(), public_url: root.shown(), folder })
    }

    /// The ids of the jobs that have folders in a root.
    pub async fn jobs(root: &DumpRoot, settings: &Settings, allowed: Option<&Allowed>) -> Result<Vec<String>> {
        let mut folders = Vec::new();
        match root.place()? {
            Place::Directory(dir) => {
                let dir = allowed.map_or_else(|| allow::resolve(&dir), |allowed| allowed.path(&dir))?;
                let mut entries = tokio::fs::read_dir(&dir).await.about(Escaped::path(&dir))?;
                while let Some(entry) = entries.next_entry().await? {
                    folders.extend(entry.file_name().into_string());
                }
            }
            Place::Bucket(place) => {
                let prefix = &place.url.prefix;
                let mut pages = Bucket::of_root(&place, &root.location, settings)?.level(prefix);
                while let Some(keys) = pages.try_next().await? {
                    let names = keys.iter().filter_map(|key| key.strip_prefix(prefix)?.strip_suffix('/'));
                    folders.extend(names.map(String::from));
                }
            }
        }
        folders.retain(|folder| check_id(folder).is_ok());
        Ok(folders)
    }

    /// When a file was written, if that is known.
    pub async fn modified(&self, path: &str) -> Result<Option<Time>> {
        Ok(match &self.folder {
            Folder::Directory(dir) => {
                let meta = tokio::fs::metadata(dir.join(path)).await?;
                Some(Time(meta.mtime().saturating_mul(1000).saturating_add(meta.mtime_nsec() / 1_000_000)))
            }
            Folder::Bucket { bucket, prefix } => bucket.head(&format!("{prefix}{path}")).await?.modified,
        })
    }

    pub fn job(&self) -> &str {
        &self.job
    }

    /// The URL without credentials.
    pub fn public_url(&self) -> &str {
        &self.public_url
    }

    pub fn is_bucket(&self) -> bool {
        matches!(self.folder, Folder::Bucket { .. })
    }

    /// How an error names a file.
    pub fn name(&self, path: &str) -> String {
        match &self.folder {
            Folder::Directory(dir) => Escaped::path(&dir.join(path)).to_string(),
            Folder::Bucket { prefix, .. } => format!("{prefix}{path}"),
        }
    }

    /// A file that is missing is NOT_FOUND, and one that leads elsewhere is DATA_LOSS.
    pub async fn size(&self, path: &str) -> Result<u64> {
        let look = async {
            match &self.folder {
                Folder::Directory(dir) => {
                    let real = tokio::fs::canonicalize(dir.join(path)).await?;
                    let meta = tokio::fs::metadata(&real).await?;
                    if !real.starts_with(dir) || !meta.is_file() {
                        return Err(Fault::corrupt("it is not a file inside the dump"));
                    }
                    Ok(meta.len())
                }
                Folder::Bucket { bucket, prefix } => Ok(bucket.head(&format!("{prefix}{path}")).await?.size),
            }
        };
        look.await.about(self.name(path))
    }

    /// Reads from `offset` on, which lies within the [`Root::size`] that the caller has asked for.
    pub async fn read(&self, path: &str, offset: u64) -> Result<Reader> {
        Ok(match &self.folder {
            Folder::Directory(dir) => {
                let mut file = tokio::fs::File::open(dir.join(path)).await?;
                file.seek(SeekFrom::Start(offset)).await?;
                Box::pin(BufReader::with_capacity(FRAME_BYTES, file))
            }
            Folder::Bucket { bucket, prefix } => {
                let download = bucket.get(&format!("{prefix}{path}"), offset).await?;
                Box::pin(StreamReader::new(futures::stream::try_unfold(download, next_frame)))
            }
        })
    }

    /// A file that appears, whole and durable, when its writer finishes.
    pub fn create(&self, path: &str, expected_bytes: u64) -> Result<Writer> {
        let output = match &self.folder {
            Folder::Directory(dir) => {
                let path = dir.join(path);
                let partial = path.with_extension(format!("{:08x}.part", rand::random::<u32>()));
                let to_create = partial.clone();
                Output::File {
                    writing: tokio::task::spawn_blocking(|| {
                        File::create_new(to_create).map(|file| Appender::new(file, 0, Cache::Pass))
                    }),
                    partial,
                    path,
                }
            }
            Folder::Bucket { bucket, prefix } => {
                let part_bytes = LEAST_PART_BYTES.max(expected_bytes / MOST_PARTS) as usize;
                Output::Object(Box::new(ObjectWriter::new(bucket.clone(), format!("{prefix}{path}"), part_bytes)))
            }
        };
        Ok(Writer { name: self.name(path), output })
    }

    pub async fn write(&self, path: &str, text: String) -> Result<()> {
        let mut writer = self.create(path, 0)?;
        writer.write(text.into()).await?;
        writer.finish().await
    }

    /// Leaves `folder` empty.
    pub async fn erase(&self, folder: &str) -> Result<()> {
        let done = match &self.folder {
            Folder::Directory(dir) => {
                let dir = dir.join(folder);
                blocking(move || remove_all(&dir).and_then(|()| make_dirs(&dir))).await.map_err(Fault::from)
            }
            Folder::Bucket { bucket, prefix } => delete(bucket, &format!("{prefix}{folder}/"), |_| true).await,
        };
        done.about(self.name(folder))
    }

    /// Removes all but the paths, of at most two parts, for which `is_kept` holds, and then the folders that are empty.
    pub async fn remove_unless(&self, is_kept: impl Fn(&str) -> bool + Send + Sync + 'static) -> Result<()> {
        let done = match &self.folder {
            Folder::Directory(dir) => {
                let dir = dir.clone();
                blocking(move || prune(&dir, "", &is_kept)).await.map_err(Fault::from)
            }
            Folder::Bucket { bucket, prefix } => {
                bucket.abort_unrecorded(prefix, |_| true).await?;
                let two_parts = |path: &str| path.splitn(3, '/').take(2).collect::<Vec<_>>().join("/");
                delete(bucket, prefix, |path| !is_kept(&two_parts(path))).await
            }
        };
        done.about(self.name(""))
    }
}

fn prune(dir: &Path, above: &str, is_kept: &dyn Fn(&str) -> bool) -> io::Result<()> {
    for entry in fs::read_dir(dir)? {
        let entry = entry?;
        let path = format!("{above}{}", entry.file_name().to_string_lossy());
        if above.is_empty() && entry.file_type()?.is_dir() {
            prune(&entry.path(), &format!("{path}/"), is_kept)?;
        } else if !is_kept(&path) {
            remove_all(&entry.path())?;
        }
    }
    // It fails, as it should, if something was kept.
    let _ = fs::remove_dir(dir);
    Ok(())
}

async fn next_frame(mut download: Download) -> io::Result<Option<(Bytes, Download)>> {
    let frame = download.next_bytes(FRAME_BYTES).await.map_err(|error| io::Error::other(error.to_string()))?;
    Ok((!frame.is_empty()).then_some((frame, download)))
}

/// An object that cannot be deleted is reported after the others have gone.
async fn delete(bucket: &Bucket, prefix: &str, is_doomed: impl Fn(&str) -> bool) -> Result<()> {
    let mut pages = bucket.keys(prefix);
    let mut result = Ok(());
    while let Some(mut keys) = pages.try_next().await? {
        keys.retain(|key| key.strip_prefix(prefix).is_some_and(&is_doomed));
        result = result.and(bucket.delete_all(&keys).await);
    }
    result
}

enum Output {
    /// One write goes on while the caller prepares the next.
    File { writing: JoinHandle<io::Result<Appender>>, partial: PathBuf, path: PathBuf },
    /// Its futures are boxed too, since they are large and every caller's would hold them.
    Object(Box<ObjectWriter>),
}

pub struct Writer {
    name: String,
    output: Output,
}

async fn finish_write(writing: &mut JoinHandle<io::Result<Appender>>) -> io::Result<Appender> {
    writing.await.map_err(io::Error::other)?
}

impl Writer {
    pub async fn write(&mut self, bytes: Bytes) -> Result<()> {
        match &mut self.output {
            Output::File { writing, .. } => {
                let mut file = finish_write(writing).await.about(&self.name)?;
                *writing = tokio::task::spawn_blocking(move || file.append(&bytes).map(|()| file));
                Ok(())
            }
            Output::Object(object) => object.write(bytes).boxed().await.about(&self.name),
        }
    }

    pub async fn finish(self) -> Result<()> {
        let done = match self.output {
            Output::File { mut writing, partial, path } => {
                let file = finish_write(&mut writing).await;
                let publish = move || {
                    file?.finish()?;
                    fs::rename(partial, &path)?;
                    path.parent().map_or(Ok(()), sync_dir)
                };
                blocking(publish).await.map_err(Fault::from)
            }
            Output::Object(object) => object.finish().boxed().await,
        };
        done.about(self.name)
    }
}

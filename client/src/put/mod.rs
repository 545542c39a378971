//! Puts a file or a tree.
//!
//! `tree` finds what has changed, with `diff`, and orders hard `links`. `batch` takes some files from reading to their
//! commit. On the way, `upload` gets their contents to agents, each through a `stream`, and `landing` waits for room.
//! `large` sends what is not in memory, such as a `pipe`. `job` has what all batches share.

mod batch;
mod diff;
mod job;
mod landing;
mod large;
mod links;
mod local;
mod options;
mod pipe;
mod stream;
mod tree;
mod upload;

use std::{
    fs::{File, Metadata},
    os::unix::{ffi::OsStrExt, fs::MetadataExt},
    path::Path,
    sync::Arc,
};

use drover_net::blocking;
use drover_proto::{Code, Context, Fault, Name, Result, short_hash, v1::*};
use drover_text::Escaped;
use drover_tree::{kind_of, stamp_of};
use futures::TryStreamExt;
use job::{Job, Shape};
use local::{Current, LocalFile, Origin};
pub use options::{PutOptions, PutReport};
use pipe::Pipe;
use tokio::io::AsyncRead;

use crate::client::Client;

/// What is known of a single file before it is read.
struct Seen {
    /// Of a pipe, what it has at least.
    size: u64,
    stamp: Option<u64>,
    kind: FileKind,
    link_group: u64,
}

impl From<&Metadata> for Seen {
    fn from(meta: &Metadata) -> Self {
        let inode = short_hash(&[&meta.dev().to_le_bytes(), &meta.ino().to_le_bytes()]);
        let link_group = if meta.nlink() > 1 { inode } else { 0 };
        Self { size: meta.len(), stamp: Some(stamp_of(meta)), kind: kind_of(meta), link_group }
    }
}

/// Storing files.
impl Client {
    /// Stores the file or directory at `path` under `name`. A directory becomes a dataset.
    ///
    /// When it returns, every file that is not in [`PutReport::skipped`] is durable in one place. The cluster then
    /// makes the further copies that rules ask for. Repeating a put sends only what has changed.
    ///
    /// It records modes, times, owners, hard links, extended attributes and ACLs. A change to those alone sends
    /// nothing.
    ///
    /// ```no_run
    /// # use std::path::Path;
    /// # use drover_client::{Client, PutOptions, v1::RuleSpec};
    /// # async fn example(client: Client) -> drover_client::Result<()> {
    /// let mut options = PutOptions::default();
    /// options.rule = Some(RuleSpec { copies: 2, ..Default::default() });
    /// let report = client.put(Path::new("photos"), &"home:photos".parse()?, &options).await?;
    /// println!("{} of {} files changed, and {} were skipped", report.changed, report.files, report.skipped.len());
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// Fails if `path` cannot be read, the account may not write in the scope, the rule cannot be met, no location has
    /// room, or no coordinator answers. The put of a single file also fails if that file does, unless it only kept
    /// changing while it was read. That case, and any failed file of a directory, goes into [`PutReport::skipped`].
    pub async fn put(&self, path: &Path, name: &Name, options: &PutOptions) -> Result<PutReport> {
        let given_path = path.to_owned();
        let resolve = move || {
            let real_path = given_path.canonicalize()?;
            std::io::Result::Ok((real_path.metadata()?, real_path))
        };
        let (meta, real_path) = blocking(resolve).await.about(Escaped::path(path))?;
        match kind_of(&meta) {
            FileKind::Directory => tree::put(self, real_path, &Name::parse_trimmed(name.as_bytes())?, options).await,
            kind if kind.is_special() && !options.archive => Err(Fault::invalid(format!(
                "{} is a socket, pipe or device; pipe it to `drover put -`",
                Escaped::path(path)
            ))),
            _ if name.is_directory() => {
                let file_name = path.file_name().unwrap_or_default();
                let full_name = Name::parse(&[name.as_bytes(), file_name.as_bytes()].concat())?;
                self.put_single_file(Origin::Path(real_path), Seen::from(&meta), &full_name, options).await
            }
            _ => self.put_single_file(Origin::Path(real_path), Seen::from(&meta), name, options).await,
        }
    }

    /// Stores the whole content of an open regular file, as [`Client::put`] does. The file need not have a path.
    ///
    /// ```no_run
    /// # use std::io::Write;
    /// # use drover_client::{Client, PutOptions};
    /// # async fn example(client: Client) -> drover_client::Result<()> {
    /// let mut file = tempfile::tempfile()?;
    /// file.write_all(b"buy milk\n")?;
    /// client.put_open_file(file, &"home:notes.txt".parse()?, &PutOptions::default()).await?;
    /// # Ok(()) }
    /// ```
    pub async fn put_open_file(&self, file: File, name: &Name, options: &PutOptions) -> Result<PutReport> {
        let meta = file.metadata()?;
        self.put_single_file(Origin::Open(Arc::new(file)), Seen::from(&meta), name, options).await
    }

    /// Stores all that `reader` gives, as a file with the mode 0600. It is hashed while it is sent, and kept nowhere on
    /// this host. So a put that breaks off after the first 8 MiB cannot be taken up again, and fails.
    ///
    /// ```no_run
    /// # use drover_client::{Client, PutOptions};
    /// # async fn example(client: Client) -> drover_client::Result<()> {
    /// client.put_reader(tokio::io::stdin(), &"home:backup.sql".parse()?, &PutOptions::default()).await?;
    /// # Ok(()) }
    /// ```
    pub async fn put_reader(
        &self,
        reader: impl AsyncRead + Send + Unpin + 'static,
        name: &Name,
        options: &PutOptions,
    ) -> Result<PutReport> {
        let pipe = Pipe::open(reader).await?;
        let seen = Seen { size: pipe.known_bytes(), stamp: None, kind: FileKind::Regular, link_group: 0 };
        self.put_single_file(Origin::Pipe(pipe), seen, name, options).await
    }

    async fn put_single_file(
        &self,
        origin: Origin,
        seen: Seen,
        name: &Name,
        options: &PutOptions,
    ) -> Result<PutReport> {
        let mut report = PutReport { files: 1, bytes: seen.size, ..PutReport::default() };
        let mut specs = self.specs(name.to_wire());
        let (job, listed) =
            tokio::join!(Job::begin(self, name, Shape::SingleFile, options, &mut report), specs.try_next());
        let job = job?;
        let old_spec = match listed {
            Err(fault) if fault.code == Code::NotFound => None,
            other => other?,
        };
        options.progress.add_total(seen.size);
        let current = old_spec.as_ref().map(|spec| Current::of(spec, options));
        let file = LocalFile {
            name: name.clone(),
            origin,
            kind: seen.kind,
            current,
            care: job.first_care,
            mounted_in: 0,
            link_group: seen.link_group,
            sharers: None,
            shares_with: None,
        };
        let is_whole = |spec: &FileSpec| spec.posix.is_some() || !job.keeps_posix;
        let unchanged_spec =
            old_spec.filter(|spec| Some(spec.stamp) == seen.stamp && !options.rehash && is_whole(spec));
        let stored = match unchanged_spec {
            Some(_) if options.dry_run => PutReport::default(),
            Some(spec) => {
                // The rule may be new, so the file is committed all the same. That is aborted if its copies have just
                // gone out of reach, and then it must be uploaded after all.
                let committed = job.commit_without_upload(vec![spec]).await?;
                let was_aborted = committed.skipped.iter().any(|skipped| skipped.why.code == Code::Aborted);
                if was_aborted { batch::put(job, vec![file]).await? } else { committed }
            }
            None => batch::put(job, vec![file]).await?,
        };
        report.add(stored);
        // A file that kept changing is only skipped, since another try may succeed. Any other failure fails the put.
        match report.skipped.pop_if(|skipped| skipped.why.code != Code::Aborted) {
            Some(skipped) => Err(skipped.why.about(name)),
            None => Ok(report.finish()),
        }
    }
}

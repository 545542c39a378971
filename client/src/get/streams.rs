//! Gets a file into a pipe, a device, or a temporary file.

use std::{fs::File, io::Seek, path::Path, sync::Arc};

use drover_net::blocking;
use drover_proto::{Context, Name, Result};
use drover_text::Escaped;
use drover_tree::Attributes;

use super::{
    job::Job,
    output::{self, Found, Output},
    target::Target,
};
use crate::{
    client::Client,
    options::{GetOptions, GetReport},
    subject::{Pinning, Subject},
};

/// Whether a path is to be written into, and not replaced: a pipe, a device, or an open descriptor such as
/// `/dev/stdout`, whatever that is open on.
pub async fn is_stream(path: &Path) -> bool {
    let path = path.to_owned();
    blocking(move || path.metadata().is_ok_and(|meta| !meta.is_dir() && (!meta.is_file() || leads_through_proc(&path))))
        .await
}

/// The path must lead somewhere, so that its symlinks have no loop.
fn leads_through_proc(path: &Path) -> bool {
    let Ok(target) = path.read_link() else { return false };
    let dir = Path::new(".").join(path.parent().unwrap_or(path));
    dir.canonicalize().is_ok_and(|dir| dir.starts_with("/proc") || leads_through_proc(&dir.join(target)))
}

/// Reading a file without giving it a path.
impl Client {
    /// Gets a file's content, or a symlink's target, into a temporary file, which is returned verified and rewound.
    /// That file has no name, so nothing stays behind however the process ends.
    ///
    /// ```no_run
    /// # use drover_client::{Client, GetOptions};
    /// # async fn example(client: Client) -> drover_client::Result<()> {
    /// let (file, _report) = client.get_to_temporary(&"home:notes.txt".parse()?, &GetOptions::default()).await?;
    /// print!("{}", std::io::read_to_string(file)?);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// Fails if `name` is not a file, no copy can be read, or the file does not fit in `TMPDIR`.
    pub async fn get_to_temporary(&self, name: &Name, options: &GetOptions) -> Result<(File, GetReport)> {
        let subject = Subject::find(self, name, options, Pinning::Never).await?;
        let spooled = self.spool(&subject, options).await;
        subject.close().await;
        spooled
    }

    async fn spool(&self, subject: &Subject, options: &GetOptions) -> Result<(File, GetReport)> {
        let spec = subject.file()?;
        let dir = std::env::temp_dir();
        let spool = blocking(tempfile::tempfile).await;
        let mut spool = spool.about(format_args!("cannot make a file in {}, which is TMPDIR", Escaped::path(&dir)))?;

        let options = GetOptions { dry_run: false, ..options.clone() };
        let context = output::Context::new(Output::Open(Arc::new(spool.try_clone()?)), Found::Missing, &dir, &options);
        let target = Target::new(Name::parse(&spec.name)?, Vec::new(), spec, Attributes::default());
        options.progress.add_total(spec.size);
        let report = Job::new(self, &context, subject.view()).get_batch(vec![target]).await?.of_single_file()?;
        spool.rewind()?;
        Ok((spool, report))
    }
}

/// A stream cannot take bytes back, so each block is verified before it is written.
pub async fn get_into_stream(client: &Client, name: &Name, path: &Path, options: &GetOptions) -> Result<GetReport> {
    let file = client.open(name, options).await?;
    let shown_path = Escaped::path(path).to_string();
    let path = path.to_owned();
    let write = async {
        if options.dry_run {
            return Ok(());
        }
        let stream =
            blocking(move || File::options().write(true).truncate(true).open(path)).await.about(&shown_path)?;
        file.write_to(.., stream, &shown_path).await
    };
    let written = write.await;
    let bytes_received = file.bytes_received();
    let report = GetReport { files: 1, changed: 1, bytes: file.size(), bytes_received, ..GetReport::default() };
    file.close().await;
    written.map(|()| report)
}

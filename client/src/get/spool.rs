//! Gets a file for a pipe or a device. Those cannot take bytes back, so none is passed on before all are verified.

use std::{
    fs::File,
    io::{self, Seek},
    path::Path,
    sync::Arc,
};

use drover_net::blocking;
use drover_proto::{Context, Fault, Name, Result};
use drover_text::Escaped;

use super::{
    job::Job,
    options::{GetOptions, GetReport},
    output::Output,
    subject::Subject,
    writer::Target,
};
use crate::client::Client;

/// Whether a path is to be written into, and not replaced: a pipe, a device, or an open descriptor such as
/// `/dev/stdout`, whatever that is open on.
pub async fn is_stream(path: &Path) -> bool {
    let path = path.to_owned();
    blocking(move || path.metadata().is_ok_and(|meta| !meta.is_file() || leads_through_proc(&path))).await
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
        let subject = Subject::find(self, name, options).await?;
        let spooled = self.spool(&subject, options).await;
        subject.close().await;
        spooled
    }

    async fn spool(&self, subject: &Subject, options: &GetOptions) -> Result<(File, GetReport)> {
        let Some(spec) = &subject.description.file else {
            return Err(Fault::invalid(format!("{} is not a file, so it cannot go to stdout or a pipe", subject.name)));
        };
        let dir = std::env::temp_dir();
        let spool = blocking(tempfile::tempfile).await;
        let mut spool = spool.about(format_args!("cannot make a file in {}, which is TMPDIR", Escaped::path(&dir)))?;

        let job = Job::new(self, Output::Open(Arc::new(spool.try_clone()?)), &dir, options, subject.view());
        let target = Target { name: Name::parse(&spec.name)?, path: Vec::new() };
        let report = job.get_single_file(target, spec.size).await?;
        spool.rewind()?;
        Ok((spool, report))
    }
}

pub async fn get_into_stream(
    client: &Client,
    subject: &Subject,
    path: &Path,
    options: &GetOptions,
) -> Result<GetReport> {
    let (mut spool, report) = client.spool(subject, options).await?;
    let stream_path = path.to_owned();
    let copy_to_stream = move || {
        let mut stream = File::options().write(true).truncate(true).open(stream_path)?;
        io::copy(&mut spool, &mut stream)?;
        drover_durable::finish_stream(stream)
    };
    blocking(copy_to_stream).await.about(Escaped::path(path))?;
    Ok(report)
}

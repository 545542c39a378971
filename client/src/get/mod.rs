//! Gets a file or a tree. `tree` goes through a listing, `job` downloads each batch, and its `writer` verifies and
//! writes each `file` into an `output`. `streams` serves pipes, devices and files without a name.

mod file;
mod job;
mod output;
mod streams;
mod tree;
mod writer;

use std::{os::unix::ffi::OsStrExt, path::Path};

use drover_proto::{Name, Result};
use file::Target;
use job::Job;
use output::OpenedDirectory;

use crate::{
    client::Client,
    options::{GetOptions, GetReport},
    subject::{Pinning, Subject},
};

/// Reading files.
impl Client {
    /// Reads the file, dataset or container `name` into `destination`.
    ///
    /// | `name` | `destination` | Result |
    /// |---|---|---|
    /// | A dataset or container | A directory, which is made if it is missing | Its files are in the directory |
    /// | A file | An existing directory, or a path with a final slash | The file is in it, under its own name |
    /// | A file | A pipe or a device | The content is written into it |
    /// | A file | Any other path | The file is at that path |
    ///
    /// Every byte is verified, and nothing is written outside `destination`. Repeating a get fetches only what is not
    /// in place, and of a file that has changed only the parts that differ. All files are as of one moment, whatever is put meanwhile.
    ///
    /// ```no_run
    /// # use std::path::Path;
    /// # use drover_client::{Client, GetOptions};
    /// # async fn example(client: Client) -> drover_client::Result<()> {
    /// let report = client.get(&"home:photos".parse()?, Path::new("restored"), &GetOptions::default()).await?;
    /// for skipped in &report.skipped {
    ///     eprintln!("{} is missing: {}", skipped.name.escape_ascii(), skipped.why);
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// Fails if the name does not exist, no coordinator answers, or the destination's disk is full. The get of a single
    /// file also fails if that file does. In a dataset or container, such a file goes into [`GetReport::skipped`].
    pub async fn get(&self, name: &Name, destination: &Path, options: &GetOptions) -> Result<GetReport> {
        if streams::is_stream(destination).await {
            return streams::get_into_stream(self, name, destination, options).await;
        }
        let subject = Subject::find(self, name, options, Pinning::NoFiles).await?;
        let report = self.get_subject(&subject, destination, options).await;
        subject.close().await;
        report
    }

    async fn get_subject(&self, subject: &Subject, destination: &Path, options: &GetOptions) -> Result<GetReport> {
        let name = &subject.name;
        let Some(file) = &subject.description.file else { return tree::get(self, subject, destination, options).await };
        let is_directory = destination.as_os_str().as_bytes().ends_with(b"/")
            || tokio::fs::metadata(destination).await.is_ok_and(|meta| meta.is_dir());
        let (dir, file_name) = match (destination.parent(), destination.file_name()) {
            (Some(parent), Some(file_name)) if !is_directory => {
                let dir = if parent.as_os_str().is_empty() { Path::new(".") } else { parent };
                (dir, file_name.as_bytes())
            }
            _ => (destination, name.path().rsplit(|byte| *byte == b'/').next().unwrap_or_default()),
        };
        let opened = OpenedDirectory::at(dir).await?;
        let job = Job::new(self, opened.output(), dir, options, subject.view());
        let target = Target { name: Name::parse(&file.name)?, path: file_name.into() };
        job.get_single_file(target, file.size).await
    }
}

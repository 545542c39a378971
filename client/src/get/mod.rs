//! Gets files and trees.
//!
//! Each name is a `part`. `tree` goes through its members, with `directories`, `links` and `deletion` for what is more
//! than a file. A `job` takes each batch of files: it has `existing` do what needs no download, and its `writer`
//! verifies and writes each other `file` into an `output`. `streams` serves pipes, devices and files without a name.

mod deletion;
mod directories;
mod existing;
mod file;
mod job;
mod links;
mod output;
mod part;
mod paths;
mod streams;
mod target;
mod tree;
mod writer;

use std::{collections::HashSet, os::unix::ffi::OsStrExt, path::Path};

use drover_proto::{Code, Fault, Name, Result, v1::*};
use drover_tree::Glob;
use part::{Part, Placing};
use tree::TreeGet;

use crate::{
    client::Client,
    members::last_part,
    options::{GetOptions, GetReport},
    subject::{Pinning, Subject},
};

/// How many names of one get have their views open at once.
const NAMES_AT_ONCE: usize = 256;

fn pinning(options: &GetOptions) -> Pinning {
    if options.archive { Pinning::Always } else { Pinning::Never }
}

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
    /// in place, and of a file that has changed only the parts that differ. All files are as of one moment, whatever is
    /// put meanwhile. Files get their modes and times, and with [`GetOptions::archive`] all else that they had.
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
        if streams::is_stream(destination).await && !(options.archive && self.is_special_file(name).await) {
            return streams::get_into_stream(self, name, destination, options).await;
        }
        let subject = Subject::find(self, name, options, pinning(options)).await?;
        let is_file = subject.description.file.is_some();
        let (directory, path) = if is_file { place_for_file(name, destination).await } else { (destination, &b""[..]) };
        let mut options = options.clone();
        if is_file {
            // As in a put, patterns choose among the files of a tree.
            options.choice.rules.clear();
        }
        let parts = [Part { subject, placing: Placing::At(path.into()) }];
        let get = async {
            let mut get = TreeGet::begin(self, directory, &options).await?;
            get.get_parts(&parts).await?;
            get.finish().await
        };
        let report = get.await;
        close(parts).await;
        if is_file { report?.of_single_file() } else { report }
    }

    /// Reads several names into `directory`, each under its own last part, as `cp` does. A name that does not exist is
    /// taken as a pattern, in which `*`, `?` and `[...]` match within one part, and `**` matches any parts.
    ///
    /// ```no_run
    /// # use std::path::Path;
    /// # use drover_client::{Client, GetOptions};
    /// # async fn example(client: Client) -> drover_client::Result<()> {
    /// let names = ["home:notes.txt".parse()?, "home:photos/*.jpg".parse()?];
    /// client.get_all(&names, Path::new("restored"), &GetOptions::default()).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// Fails if no coordinator answers, or the disk is full. A name that does not exist goes into
    /// [`GetReport::skipped`].
    pub async fn get_all(&self, names: &[Name], directory: &Path, options: &GetOptions) -> Result<GetReport> {
        let mut get = TreeGet::begin(self, directory, options).await?;
        let mut seen = HashSet::new();
        let names: Vec<_> = names.iter().filter(|name| seen.insert(name.prefix())).collect();
        for names in names.chunks(if options.delete { usize::MAX } else { NAMES_AT_ONCE }) {
            let mut parts = Vec::new();
            let get_some = async {
                for name in names {
                    match self.part_for(name, options).await {
                        Ok(part) => parts.push(part),
                        Err(fault) if fault.code == Code::NotFound => get.report.skip(name, fault),
                        Err(fault) => return Err(fault),
                    }
                }
                get.get_parts(&parts).await
            };
            let outcome = get_some.await;
            close(parts).await;
            outcome?;
        }
        get.finish().await
    }

    async fn part_for(&self, name: &Name, options: &GetOptions) -> Result<Part> {
        let missing: Fault = match Subject::find(self, name, options, pinning(options)).await {
            Ok(subject) => {
                let slash: &[u8] = if subject.description.file.is_some() { b"" } else { b"/" };
                let path = [last_part(subject.name.path()), slash].concat();
                return Ok(Part { subject, placing: Placing::At(path) });
            }
            Err(fault) if fault.code == Code::NotFound => fault,
            Err(fault) => return Err(fault),
        };
        let Ok(Some(glob)) = Glob::of_name(name.as_bytes()) else { return Err(missing) };
        Ok(Part { subject: Subject::around(self, name, &glob, options).await?, placing: Placing::Matches(glob) })
    }

    async fn is_special_file(&self, name: &Name) -> bool {
        let entry = self.stat(StatRequest { name: name.to_wire() }).await.ok().and_then(|stat| stat.entry);
        matches!(entry, Some(stat_response::Entry::File(FileInfo { spec: Some(spec), .. })) if spec.kind().is_special())
    }
}

/// The directory that a single file goes into, and its name there.
async fn place_for_file<'a>(name: &'a Name, destination: &'a Path) -> (&'a Path, &'a [u8]) {
    let is_directory = destination.as_os_str().as_bytes().ends_with(b"/")
        || tokio::fs::metadata(destination).await.is_ok_and(|meta| meta.is_dir());
    match (destination.parent(), destination.file_name()) {
        (Some(parent), Some(file_name)) if !is_directory => {
            let directory = if parent.as_os_str().is_empty() { Path::new(".") } else { parent };
            (directory, file_name.as_bytes())
        }
        _ => (destination, last_part(name.path().strip_suffix(b"/").unwrap_or(name.path()))),
    }
}

async fn close(parts: impl IntoIterator<Item = Part>) {
    for part in parts {
        part.subject.close().await;
    }
}

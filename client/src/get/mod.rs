//! Gets a file or a tree. [`writer`] verifies and writes what arrives, and [`spool`] serves pipes and devices.

mod spool;
mod writer;

use std::{collections::HashSet, os::unix::ffi::OsStrExt, path::Path, sync::Arc};

use drover_background::Backoff;
use drover_net::blocking;
use drover_proto::{Algorithm, Digest, Fault, Name, Result, v1::*};
use drover_text::Escaped;
use drover_tree::{Attributes, Destination};
use futures::TryStreamExt;
use parking_lot::Mutex;
use tokio::time::Instant;
use writer::{Output, Target, Writer};

use crate::{Batcher, Client, InFlight, Progress, Skipped};

/// Times that a file is looked up again when every source lacks it, as after it has moved.
const LOOKUPS: usize = 3;

#[derive(Clone, Default)]
#[non_exhaustive]
pub struct GetOptions {
    /// Read from this location, and from no other once it has the file.
    pub from: Option<String>,
    pub progress: Progress,
}

#[derive(Debug, Default)]
#[non_exhaustive]
pub struct GetReport {
    /// The files and symlinks that are now in place, and their size.
    pub files: u64,
    pub bytes: u64,
    /// What crossed the network. Files that were in place already did not.
    pub bytes_received: u64,
    pub skipped: Vec<Skipped>,
}

impl GetReport {
    fn add(&mut self, batch: Self) {
        self.files += batch.files;
        self.bytes += batch.bytes;
        self.bytes_received += batch.bytes_received;
        self.skipped.extend(batch.skipped);
    }

    fn skip(&mut self, name: &Name, why: Fault) {
        self.skipped.push(Skipped { name: name.as_bytes().into(), why });
    }
}

struct Job {
    client: Client,
    output: Output,
    /// How an error names the output.
    place: String,
    /// Whether the destination may hold some of the files already.
    reuse: bool,
    options: GetOptions,
    /// Since when no batch has got anything. They share it, so that dead sources are waited for only once.
    stalled_since: Mutex<Option<Instant>>,
}

/// Where a member of `root` goes: by what follows `root/` in its name, or if it was attached from elsewhere by its
/// path, under its scope if that is another.
fn path_for(root: &Name, prefix: &[u8], name: &Name) -> Vec<u8> {
    match name.as_bytes().strip_prefix(prefix) {
        Some(rest) => rest.into(),
        None if name.scope() == root.scope() => name.path().into(),
        None => [name.scope().as_bytes(), b"/", name.path()].concat(),
    }
}

impl Client {
    /// Makes `destination` the file or the tree `name`. A file goes inside it if it is a directory already.
    /// Every byte is verified, and nothing is written outside it. Repeating it fetches only what is not in place.
    /// If `destination` is a pipe or a device, the file's content is written into it.
    pub async fn get(&self, name: &Name, destination: &Path, options: &GetOptions) -> Result<GetReport> {
        let name = Name::parse_trimmed(name.as_bytes())?;
        if let Some(from) = &options.from {
            self.get_location(GetLocationRequest { name: from.clone() }).await?;
        }
        let entry = self.stat(StatRequest { name: name.to_wire() }).await?.entry;
        let Some(stat_response::Entry::File(file)) = entry else {
            return self.get_tree(&name, destination, options).await;
        };
        let into = destination.as_os_str().as_bytes().ends_with(b"/")
            || tokio::fs::metadata(destination).await.is_ok_and(|meta| meta.is_dir());
        if !into && spool::is_stream(destination).await {
            return self.get_into_stream(&name, destination, options).await;
        }
        let (dir, path) = match (destination.parent(), destination.file_name()) {
            (Some(dir), Some(file)) if !into => {
                (if dir.as_os_str().is_empty() { Path::new(".") } else { dir }, file.as_bytes())
            }
            _ => (destination, name.path().rsplit(|byte| *byte == b'/').next().unwrap_or_default()),
        };
        let opened = Opened::at(dir).await?;
        let job = self.job(Output::Tree(opened.destination), dir, opened.has_entries, options);
        job.get_one(Target { name: name.clone(), path: path.into() }, file.spec.map_or(0, |spec| spec.size)).await
    }

    fn job(&self, output: Output, dir: &Path, reuse: bool, options: &GetOptions) -> Arc<Job> {
        Arc::new(Job {
            client: self.clone(),
            output,
            place: Escaped::path(dir).to_string(),
            reuse,
            options: options.clone(),
            stalled_since: Mutex::new(None),
        })
    }

    async fn get_tree(&self, root: &Name, destination: &Path, options: &GetOptions) -> Result<GetReport> {
        let Opened { destination: tree, existed, has_entries } = Opened::at(destination).await?;
        let job = self.job(Output::Tree(tree.clone()), destination, has_entries, options);
        let prefix = root.prefix();
        // A directory that the caller had already, such as /tmp, is not ours to close or open to others.
        let keeps_its_mode = move |path: &[u8]| existed && path.is_empty();
        let known_total = match self.stat(StatRequest { name: root.to_wire() }).await?.entry {
            Some(stat_response::Entry::Collection(collection)) => collection.bytes,
            _ => 0,
        };
        options.progress.expect(known_total);
        let (mut listing, mut report) = (self.specs(root.to_wire()), GetReport::default());
        let (mut batcher, mut running) = (Batcher::new(), InFlight::new());
        let (mut directories, mut made, mut taken) =
            (Vec::<(Name, Vec<u8>, Attributes)>::new(), 0, HashSet::<[u8; 16]>::new());
        let mut listed = true;
        while listed {
            let ready = match listing.try_next().await? {
                None => {
                    listed = false;
                    batcher.rest()
                }
                Some(spec) => {
                    let name = Name::parse(&spec.name)?;
                    let path = path_for(root, &prefix, &name);
                    if name.is_directory() {
                        directories.push((name, path, (&spec).into()));
                        continue;
                    }
                    if !taken
                        .insert(Digest::of(Algorithm::Blake3, &path).hash().first_chunk().copied().unwrap_or_default())
                    {
                        report.skip(&name, Fault::exists("another member has the same path; get this one by itself"));
                        continue;
                    }
                    options.progress.expect(if known_total == 0 { spec.size } else { 0 });
                    batcher.push(Target { name, path }, spec.size)
                }
            };
            if ready.is_some() || !listed {
                // Directories come first, so that one which is private is so before its files are there.
                let mut new = directories[made..].to_vec();
                new.retain(|(_, path, _)| !keeps_its_mode(path));
                let mut writer = tree.clone();
                made = directories.len();
                blocking(move || {
                    new.iter().for_each(|(_, path, attributes)| drop(writer.make_directory(path, attributes.mode)))
                })
                .await;
            }
            if let Some(batch) = ready {
                running.start(job.clone().get(batch)).await?.into_iter().for_each(|done| report.add(done));
            }
        }
        while let Some(done) = running.next().await? {
            report.add(done);
        }
        let mut writer = tree;
        Ok(blocking(move || {
            for (name, path, attributes) in directories.iter().rev() {
                let finished = if keeps_its_mode(path) {
                    writer.set_directory_time(path, attributes)
                } else {
                    writer.finish_directory(path, attributes)
                };
                finished.unwrap_or_else(|why| report.skip(name, why));
            }
            report.skipped.sort_by(|a, b| a.name.cmp(&b.name));
            report
        })
        .await)
    }
}

/// A directory to write in, and how it was found.
struct Opened {
    destination: Destination,
    existed: bool,
    has_entries: bool,
}

impl Opened {
    async fn at(dir: &Path) -> Result<Self> {
        let dir = dir.to_owned();
        blocking(move || {
            let existed = dir.is_dir();
            let has_entries = dir.read_dir().map_or(existed, |mut inside| inside.next().is_some());
            Ok(Self { destination: Destination::open(&dir)?, existed, has_entries })
        })
        .await
    }
}

impl Job {
    /// Gets the only file of a get, whose failure is that of the get.
    async fn get_one(self: Arc<Self>, target: Target, size: u64) -> Result<GetReport> {
        self.options.progress.expect(size);
        let name = target.name.clone();
        let mut report = self.get(vec![target]).await?;
        report.skipped.pop().map_or(Ok(report), |skipped| Err(skipped.why.about(name)))
    }

    /// Pulls until every file is in place, or has failed at every source for a reason that waiting will not cure.
    async fn get(self: Arc<Self>, mut targets: Vec<Target>) -> Result<GetReport> {
        let (mut report, mut backoff, mut round) = (GetReport::default(), Backoff::default(), 0);
        while !targets.is_empty() {
            round += 1;
            let names = targets.iter().map(|target| target.name.to_wire()).collect();
            let located = self
                .client
                .locate(LocateRequest { names, from: self.options.from.clone().unwrap_or_default() })
                .await?;
            let mut writer = Writer::start(&self, targets, &located, round == 1).await?;
            let pulled = drover_net::pull(&self.client.dialer, &located.sources, &mut writer).await?;
            report.bytes_received += pulled.bytes;
            self.report_suspects(&located, &pulled).await;

            if let Some((_, location, fault)) = pulled.failures.last() {
                self.client.coordinators.outage().note(fault.clone().about(format_args!("location {location}")));
            }
            let patient = {
                let mut since = self.stalled_since.lock();
                *since = since.filter(|_| pulled.bytes == 0 || pulled.suspects().next().is_some());
                !pulled.failures.is_empty() && since.get_or_insert_with(Instant::now).elapsed() < self.client.patience
            };
            let passing: HashSet<_> = pulled
                .failures
                .iter()
                .filter(|(_, _, fault)| fault.is_transient())
                .map(|(index, _, _)| *index)
                .collect();
            let (causes, outcomes) = (pulled.causes(located.files.len()), writer.finish().await);
            targets = Vec::new();
            for (index, (target, outcome)) in outcomes.into_iter().enumerate() {
                match outcome {
                    Some(Ok(size)) => (report.files, report.bytes) = (report.files + 1, report.bytes + size),
                    Some(Err(why)) => report.skip(&target.name, why),
                    None if if passing.contains(&index) { patient } else { round < LOOKUPS } => targets.push(target),
                    None => report
                        .skip(&target.name, Fault::unavailable(format!("no copy could be read ({})", causes[index]))),
                }
            }
            if !targets.is_empty() {
                backoff.pause().await;
            }
        }
        Ok(report)
    }

    /// Has the copies that failed looked at, so that they are replaced. The get does not depend on it.
    async fn report_suspects(&self, located: &LocateResponse, pulled: &drover_net::Pulled) {
        let mut by_location = std::collections::BTreeMap::<_, Vec<_>>::new();
        pulled.suspects().for_each(|(index, location)| {
            by_location.entry(location).or_default().push(located.files[index].name.clone())
        });
        for (location, names) in by_location {
            let _ = self.client.suspect_copies(SuspectCopiesRequest { location: location.into(), names }).await;
        }
    }
}

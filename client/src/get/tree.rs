//! Gets a dataset or a container: goes through its listing, makes its directories, and starts its batches.

use std::{collections::HashSet, path::Path};

use bytes::Bytes;
use drover_net::blocking;
use drover_proto::{Algorithm, Digest, Fault, Name, Result, v1::*};
use drover_tree::{Attributes, Destination};
use futures::TryStreamExt;

use super::{file::Target, job::Job, output::OpenedDirectory};
use crate::{
    batches::{Batcher, InFlight},
    client::Client,
    options::{GetOptions, GetReport},
    subject::Subject,
};

pub async fn get(client: &Client, subject: &Subject, destination: &Path, options: &GetOptions) -> Result<GetReport> {
    let root = &subject.name;
    let OpenViewResponse { prefixes, bytes: known_total, incomplete, .. } = subject.description.clone();
    let opened = OpenedDirectory::at(destination).await?;
    let job = Job::new(client, opened.output(), destination, options, subject.view());
    options.progress.add_total(known_total);

    let mut listing = client.specs_in(root.to_wire(), subject.view());
    let mut directories = Directories::new(opened);
    let mut taken_paths = HashSet::new();
    let mut batcher = Batcher::new();
    let mut running = InFlight::new();
    let mut report = GetReport::default();
    if !incomplete.is_empty() {
        report.skip(root, Fault::not_found(format!("files that have changed since may be missing: {incomplete}")));
    }
    while let Some(spec) = listing.try_next().await? {
        let name = Name::parse(&spec.name)?;
        let path = path_for(root, &prefixes, &name);
        if name.is_directory() {
            directories.add(name, path, (&spec).into());
            continue;
        }
        if !taken_paths.insert(short_hash(&path)) {
            report.skip(&name, Fault::exists("another member has the same path; get this one by itself"));
            continue;
        }
        if known_total == 0 {
            options.progress.add_total(spec.size);
        }
        if let Some(batch) = batcher.push(Target { name, path }, spec.size) {
            directories.make_new().await;
            if let Some(finished) = running.start(job.clone().get_batch(batch)).await? {
                report.add(finished);
            }
        }
    }
    directories.make_new().await;
    if let Some(batch) = batcher.flush()
        && let Some(finished) = running.start(job.get_batch(batch)).await?
    {
        report.add(finished);
    }
    while let Some(finished) = running.next().await? {
        report.add(finished);
    }
    Ok(blocking(move || {
        directories.finish(&mut report);
        report.skipped.sort_by(|a, b| a.name.cmp(&b.name));
        report
    })
    .await)
}

/// Where a member of `root` goes within the destination. Its own files begin with one of `prefixes`.
fn path_for(root: &Name, prefixes: &[Bytes], name: &Name) -> Vec<u8> {
    match prefixes.iter().find_map(|prefix| name.as_bytes().strip_prefix(&prefix[..])) {
        Some(rest) => rest.into(),
        // A member that was attached from elsewhere keeps its whole path, and its scope too if that is another.
        None if name.scope() == root.scope() => name.path().into(),
        None => [name.scope().as_bytes(), b"/", name.path()].concat(),
    }
}

/// Stands for a path in less memory.
fn short_hash(path: &[u8]) -> [u8; 16] {
    Digest::of(Algorithm::Blake3, path).hash().first_chunk().copied().unwrap_or_default()
}

#[derive(Clone)]
struct Directory {
    name: Name,
    path: Vec<u8>,
    attributes: Attributes,
    /// True for a destination that the caller had already, such as /tmp. Its mode is not ours to change.
    keeps_its_mode: bool,
}

/// The directories that have been listed so far.
struct Directories {
    destination: Destination,
    root_existed: bool,
    listed: Vec<Directory>,
    /// How many of `listed` have been made.
    made: usize,
}

impl Directories {
    fn new(opened: OpenedDirectory) -> Self {
        Self { destination: opened.destination, root_existed: opened.existed, listed: Vec::new(), made: 0 }
    }

    fn add(&mut self, name: Name, path: Vec<u8>, attributes: Attributes) {
        let keeps_its_mode = self.root_existed && path.is_empty();
        self.listed.push(Directory { name, path, attributes, keeps_its_mode });
    }

    /// Call it before each batch, so that a private directory is private before its files are there.
    async fn make_new(&mut self) {
        let new = self.listed[self.made..].to_vec();
        self.made = self.listed.len();
        let mut destination = self.destination.clone();
        blocking(move || {
            for directory in new.iter().filter(|directory| !directory.keeps_its_mode) {
                // `finish` reports a directory that could not be made.
                let _ = destination.make_directory(&directory.path, directory.attributes.mode);
            }
        })
        .await;
    }

    /// Gives each directory its attributes, inner ones first. It blocks.
    fn finish(mut self, report: &mut GetReport) {
        for Directory { name, path, attributes, keeps_its_mode } in self.listed.iter().rev() {
            let result = if *keeps_its_mode {
                self.destination.set_directory_time(path, attributes)
            } else {
                self.destination.finish_directory(path, attributes)
            };
            if let Err(why) = result {
                report.skip(name, why);
            }
        }
    }
}

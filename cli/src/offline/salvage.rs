//! `drover salvage`.

use std::{
    collections::HashMap,
    ffi::OsString,
    io::{self, Write},
    os::unix::ffi::OsStrExt,
    path::PathBuf,
};

use clap::Args;
use drover_agent::store::{BareStores, Candidate};
use drover_blocks::{Block, write_block};
use drover_coordinator::offline::{Catalogue, ListedFile, Selected};
use drover_proto::{
    Code, Context, Digest, Fault, Hasher, Name, Result,
    units::Size,
    v1::{FileKind, FileSpec, When},
};
use drover_text::{Escaped, count, printable};
use drover_tree::{Attributes, Destination, Distrust, Fidelity, LeftOut, Place, Restoration};
use prost::bytes::Bytes;
use serde_json::{Value, json};

use crate::{
    args::{DryRun, Global, Restoring},
    changes::report_left_out,
    exit::{Exit, Outcome},
    output::{self, Output, named, time},
    serve::rebuild,
    sources::BackupChoice,
};

#[derive(Args)]
pub struct Salvage {
    /// The directories of disk locations; nothing in them is changed
    #[arg(value_name = "STORE", required = true)]
    stores: Vec<PathBuf>,
    /// Files are written to DEST/scope/path
    #[arg(long, value_name = "DEST")]
    to: PathBuf,
    /// Only this file, directory, dataset, container or scope:
    #[arg(long)]
    name: Option<OsString>,
    /// That name as it was then: a snapshot's label, a time or an age
    #[arg(long, value_name = "WHEN", requires = "name")]
    at: Option<When>,
    /// Also look here for the catalogue's backups: a copy of a store's folder `catalogue`, or a location's s3:// URL
    #[arg(long, value_name = "STORE_OR_URL")]
    from: Vec<OsString>,
    /// Take the names from this file of `meta export`, and not from a backup
    #[arg(long, value_name = "FILE", conflicts_with_all = ["from", "cluster", "backup"])]
    export: Option<PathBuf>,
    #[command(flatten)]
    choice: BackupChoice,
    #[command(flatten)]
    restoring: Restoring,
    #[command(flatten)]
    dry_run: DryRun,
}

/// Why one candidate has not given a file.
enum Miss {
    /// Another may do better.
    Source(String),
    Destination(Fault),
}

/// Copies a content, and checks it on the way.
fn copy_verified(
    candidate: &Candidate,
    spec: &FileSpec,
    digest: &Digest,
    mut write: impl FnMut(u64, &Block) -> io::Result<()>,
) -> Result<(), Miss> {
    let path = Escaped::path(candidate.path());
    let unreadable = |fault: Fault| match fault.code {
        Code::DataLoss => Miss::Source(format!("its copy in {path} is damaged")),
        _ => Miss::Source(format!("{path} cannot be read: {fault}")),
    };
    let mut hasher = Hasher::new(digest.algorithm());
    let mut offset = 0;
    for block in candidate.blocks(spec.size).map_err(unreadable)? {
        let block = block.map_err(unreadable)?;
        hasher.update(block.plain());
        write(offset, &block).map_err(|error| Miss::Destination(error.into()))?;
        offset += block.length() as u64;
    }
    if hasher.finish() == *digest { Ok(()) } else { Err(Miss::Source(format!("its copy in {path} is damaged"))) }
}

fn write_from(
    destination: &mut Destination,
    candidate: &Candidate,
    spec: &FileSpec,
    digest: &Digest,
    attributes: &Attributes,
) -> Result<(), Miss> {
    let path = path_of(&spec.name).map_err(Miss::Destination)?;
    if spec.kind() == FileKind::Symlink {
        let mut target = Vec::new();
        copy_verified(candidate, spec, digest, |_, block| target.write_all(block.plain()))?;
        return destination.symlink(&path, &target, attributes).map_err(Miss::Destination);
    }
    let draft = destination.draft(&path, false).map_err(Miss::Destination)?;
    copy_verified(candidate, spec, digest, |offset, block| write_block(&draft.file, offset, block))?;
    draft.finish(attributes).map_err(Miss::Destination)
}

fn path_of(name: &[u8]) -> Result<Vec<u8>> {
    let name = Name::parse(name)?;
    Ok([name.scope().as_bytes(), b"/", name.path()].concat())
}

#[derive(Default)]
struct Report {
    files: u64,
    bytes: u64,
    missing: Vec<Value>,
    left_out: LeftOut,
    distrust: Vec<Distrust>,
}

impl Report {
    fn add_missing(&mut self, name: &[u8], why: &Fault) {
        output::note(format_args!("missing {}: {}", Escaped(name), printable(&why.message)));
        self.missing.push(named(name, json!({ "reason": why.message })));
    }
}

struct Rescue {
    stores: BareStores,
    /// `None` in a dry run, which verifies each content and writes nothing.
    destination: Option<Destination>,
    restoration: Restoration,
    is_archive: bool,
    /// By their names.
    directories: Vec<(Bytes, Attributes)>,
    /// The path of each file with hard links that has been written, by its identity.
    originals: HashMap<u64, Vec<u8>>,
    report: Report,
}

impl Rescue {
    /// Makes a further name of a file a hard link of the first, and writes anything else.
    fn write_or_link(&mut self, file: &ListedFile<'_>, spec: &FileSpec, attributes: &Attributes) -> Result<()> {
        let Some(identity) = attributes.link_identity(spec) else { return self.write_file(file, spec, attributes) };
        let path = path_of(&spec.name)?;
        if let Some(original) = self.originals.get(&identity) {
            let link = |destination: &mut Destination| destination.hard_link(original, &path).is_ok();
            if self.is_archive && self.destination.as_mut().is_none_or(link) {
                return Ok(());
            }
            self.report.left_out.hard_links += 1;
        }
        self.write_file(file, spec, attributes)?;
        self.originals.insert(identity, path);
        Ok(())
    }

    fn write_file(&mut self, file: &ListedFile<'_>, spec: &FileSpec, attributes: &Attributes) -> Result<()> {
        if spec.kind().is_special() {
            let Some(destination) = &mut self.destination else { return Ok(()) };
            return destination.special(&path_of(&spec.name)?, spec.kind(), attributes);
        }
        let digest = Digest::parse(&spec.digest)?;
        let mut why = "none of these stores has it".into();
        for candidate in self.stores.candidates(&digest, spec.size) {
            let outcome = match &mut self.destination {
                Some(destination) => write_from(destination, &candidate, spec, &digest, attributes),
                None => copy_verified(&candidate, spec, &digest, |_, _| Ok(())),
            };
            match outcome {
                Ok(()) => return Ok(()),
                Err(Miss::Destination(fault)) => return Err(fault),
                Err(Miss::Source(reason)) => why = reason,
            }
        }
        Err(Fault::not_found(match file.places().join(", ") {
            places if places.is_empty() => format!("{why}, and the catalogue knows of no copy"),
            places => format!("{why}; the catalogue has it at {places}"),
        }))
    }

    /// Only a full disk ends it.
    fn take(&mut self, file: &ListedFile<'_>) -> Result<()> {
        let spec = file.spec();
        let place = Place { path: &path_of(&spec.name)?, top: None, is_stranger: false };
        let Some(attributes) = self.restoration.attributes_for(&spec, place) else { return Ok(()) };
        if spec.kind() == FileKind::Directory {
            if let Some(destination) = &mut self.destination {
                // `finish` reports a directory that could not be made.
                let _ = destination.make_directory(&path_of(&spec.name)?, if self.is_archive { 0 } else { spec.mode });
            }
            self.directories.push((spec.name, attributes));
            return Ok(());
        }
        match self.write_or_link(file, &spec, &attributes) {
            Ok(()) => {
                self.report.files += 1;
                self.report.bytes += spec.size;
            }
            Err(fault) if fault.code == Code::ResourceExhausted => return Err(fault.about(Escaped(&spec.name))),
            Err(fault) => self.report.add_missing(&spec.name, &fault),
        }
        Ok(())
    }

    /// Gives each directory its attributes, inner ones first, and makes all of it durable.
    fn finish(mut self) -> Result<Report> {
        output::warn(self.stores.problems());
        self.report.left_out += self.restoration.left_out;
        self.report.distrust = self.restoration.distrust.into_iter().collect();
        let Some(mut destination) = self.destination else { return Ok(self.report) };
        for (name, attributes) in self.directories.iter().rev() {
            if let Err(fault) = destination.finish_directory(&path_of(name)?, attributes) {
                self.report.add_missing(name, &fault);
            }
        }
        self.report.left_out += destination.left_out();
        destination.sync()?;
        Ok(self.report)
    }
}

impl Salvage {
    /// It blocks.
    fn write_files(&self, catalogue: &mut Catalogue, problems: &mut Vec<String>) -> Result<Report> {
        let name = self.name.as_deref().map(OsStrExt::as_bytes);
        let Selected { files, incomplete } = catalogue.select(name, self.at.as_ref())?;
        let known = problems.len();
        problems.extend(incomplete.map(|why| format!("files that have changed since may be missing: {why}")));
        let mut stores = BareStores::default();
        for store in &self.stores {
            problems.extend(stores.add(store).err().map(|fault| fault.message));
        }
        output::warn(&problems[known..]);

        let is_new = !self.to.exists();
        let mut destination = if self.dry_run.dry_run { None } else { Some(Destination::open(&self.to)?) };
        if let Some(destination) = &mut destination
            && self.restoring.archive
            && is_new
        {
            // Not every directory has a record, so set-ID files could come to lie open that were shut away.
            destination.make_directory(b"", 0)?;
        }
        let Restoring { archive, numeric_ids, ref trust } = self.restoring;
        let mut rescue = Rescue {
            stores,
            destination,
            restoration: Restoration::new(Fidelity { archive, numeric_ids, trusted: trust.clone() }),
            is_archive: archive,
            directories: Vec::new(),
            originals: HashMap::new(),
            report: Report::default(),
        };
        for file in files {
            rescue.take(&file)?;
        }
        rescue.finish()
    }

    pub async fn run(self, global: &Global) -> Outcome {
        let mut problems = Vec::new();
        let mut catalogue = match &self.export {
            Some(path) => {
                let file = std::fs::read(path).about(Escaped::path(path))?;
                Catalogue::from_export(file.into()).about(Escaped::path(path))?
            }
            None => {
                let sources =
                    self.stores.iter().map(|store| store.as_os_str()).chain(self.from.iter().map(|from| &**from));
                let chosen = self.choice.load(sources).await?;
                problems = chosen.problems;
                chosen.catalogue
            }
        };
        let mut out = Output::new(global.json);
        out.line(format_args!("found {}", rebuild::describe(&catalogue)))?;

        let Report { files, bytes, missing, left_out, distrust } =
            tokio::task::block_in_place(|| self.write_files(&mut catalogue, &mut problems))?;
        let DryRun { dry_run } = self.dry_run;
        let verb = if dry_run { "would write" } else { "wrote" };
        let text = format!(
            "{verb} {} of {} to {}; {} missing",
            count(files, "file"),
            Size(bytes),
            Escaped::path(&self.to),
            missing.len()
        );
        let exit = match (missing.len(), problems.len()) {
            (0, 0) if left_out.is_empty() || !self.restoring.archive => Exit::Done,
            (1.., _) if files == 0 => Exit::Failed,
            _ => Exit::Partly,
        };
        let value = json!({
            "cluster": catalogue.cluster_id(),
            "as_of": catalogue.origin.as_ref().map(|origin| time(origin.time.0)),
            "files": files,
            "bytes": bytes,
            "missing": missing,
            "problems": problems,
            "left_out": report_left_out(left_out, self.restoring.archive, &distrust),
            "dry_run": dry_run,
        });
        out.result(&value, text)?;
        Ok(exit)
    }
}

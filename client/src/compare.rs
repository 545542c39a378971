//! Compares a name with a local tree, with another name, or with itself at another moment.

use std::{
    collections::HashMap,
    ffi::OsStr,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use drover_net::blocking;
use drover_proto::{Context, Digest, Fault, Name, Result, short_hash, v1::*};
use drover_text::Escaped;
use drover_tree::{Attributes, Choice, Difference, Entry, Scan, Source, side_by_side};
use futures::TryStreamExt;

use crate::{
    batches::LARGE_BYTES,
    changes::{Change, ChangeKind},
    client::Client,
    members::{last_part, path_of_member},
    options::GetOptions,
    skipped::Skipped,
    subject::{Pinning, Subject},
};

/// What a name is compared with.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Side {
    /// A file or a directory on this host.
    Local(PathBuf),
    /// A name, as it is now or as it was at some moment.
    Stored(Name, Option<When>),
}

/// Options of [`Client::diff`].
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct DiffOptions {
    /// Take the first name as it was then.
    pub at: Option<When>,
    /// Which files are compared.
    pub choice: FileChoice,
    /// Read every local file, also those that look as they did when they were put.
    pub rehash: bool,
}

/// What a comparison found.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct DiffReport {
    /// What would turn the name into the other side, in the order of the names. A directory is added or removed only if
    /// it is empty.
    pub changes: Vec<Change>,
    /// What could not be compared.
    pub skipped: Vec<Skipped>,
    /// Sentences to show to the user, such as that a pattern can match nothing.
    pub warnings: Vec<String>,
}

/// A file of either side.
struct Item {
    /// From the side's root.
    path: Box<[u8]>,
    kind: FileKind,
    size: u64,
    stamp: u64,
    link_group: u64,
    /// A local file has neither of these until it is read.
    digest: Option<Digest>,
    attributes: Option<Attributes>,
}

#[derive(Default)]
struct Listing {
    /// In the order of their paths.
    items: Vec<Item>,
    /// For a local side.
    root: PathBuf,
    scan: Scan,
    is_file: bool,
}

impl Listing {
    async fn of_name(
        client: &Client,
        name: &Name,
        at: Option<When>,
        choice: &Choice,
        report: &mut DiffReport,
    ) -> Result<Self> {
        let subject = Subject::find(client, name, &GetOptions { at, ..GetOptions::default() }, Pinning::Never).await?;
        report.skipped.extend(subject.why_incomplete().map(|why| Skipped { name: name.as_bytes().into(), why }));
        let mut listing = Self { is_file: subject.description.file.is_some(), ..Self::default() };
        let list = async {
            let mut specs = subject.specs(client);
            while let Some(spec) = specs.try_next().await? {
                let member = path_of_member(&subject.name, &subject.description.prefixes, &Name::parse(&spec.name)?);
                let path = if listing.is_file { Vec::new() } else { member.path };
                if !choice.excludes.covers(&path) {
                    let FileSpec { size, stamp, link_group, .. } = spec;
                    let digest = Digest::parse(&spec.digest).ok();
                    let attributes = Some(Attributes::from(&spec).by_local_numbers());
                    listing.items.push(Item {
                        path: path.into(),
                        kind: spec.kind(),
                        size,
                        stamp,
                        link_group,
                        digest,
                        attributes,
                    });
                }
            }
            Result::<()>::Ok(())
        };
        let listed = list.await;
        subject.close().await;
        listed.map(|()| listing.sorted())
    }

    /// It blocks.
    fn of_path(path: &Path, follows_symlink: bool, choice: &Choice) -> Result<Self> {
        let root;
        let mut scan = Scan::default();
        if let (false, Some(parent), Some(name)) = (follows_symlink, path.parent(), path.file_name()) {
            root = path.to_owned();
            let entry = Entry::at(parent, name.as_bytes()).about(Escaped::path(path))?;
            scan.entries.push(Entry { path: Box::default(), ..entry });
        } else {
            root = path.canonicalize().about(Escaped::path(path))?;
            scan = drover_tree::scan(&root, choice)?;
        }
        let item = |Entry { path, kind, size, stamp, link_group, .. }| Item {
            path,
            kind,
            size,
            stamp,
            link_group,
            digest: None,
            attributes: None,
        };
        let items = std::mem::take(&mut scan.entries).into_iter().map(item).collect();
        Ok(Self { items, is_file: !root.is_dir(), root, scan }.sorted())
    }

    /// Also makes the groups of hard links comparable: each goes by its first path, and one of a single name is none.
    fn sorted(mut self) -> Self {
        self.items.sort_by(|a, b| a.path.cmp(&b.path));
        let mut groups = HashMap::<u64, Vec<usize>>::new();
        for (position, item) in self.items.iter().enumerate().filter(|(_, item)| item.link_group != 0) {
            groups.entry(item.link_group).or_default().push(position);
        }
        for positions in groups.into_values() {
            let group = if positions.len() > 1 { short_hash(&[&self.items[positions[0]].path]) } else { 0 };
            for position in positions {
                self.items[position].link_group = group;
            }
        }
        self
    }

    fn get(&self, path: &[u8]) -> Option<&Item> {
        self.items.binary_search_by(|item| (*item.path).cmp(path)).ok().map(|position| &self.items[position])
    }

    fn has_any_in(&self, directory: &[u8]) -> bool {
        let after = self.items.partition_point(|item| *item.path <= *directory);
        self.items.get(after).is_some_and(|item| item.path.starts_with(directory))
    }

    /// Those that `other` lacks. A directory counts only if neither side has anything in it.
    fn only_here<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = &'a Item> {
        let is_implied = |item: &Item| {
            item.kind == FileKind::Directory && (self.has_any_in(&item.path) || other.has_any_in(&item.path))
        };
        self.items.iter().filter(move |item| other.get(&item.path).is_none() && !is_implied(item))
    }
}

/// How `new` differs from `old`. A local file is read only if its size and its stamp do not tell. It blocks.
fn differences(old: &Item, new: &Item, root: &Path, rehash: bool) -> Result<Vec<Difference>> {
    if old.kind != new.kind {
        return Ok(vec![Difference::Kind]);
    }
    let old_attributes = old.attributes.clone().unwrap_or_default();
    let has_recorded_links = |item: &Item| item.attributes.as_ref().is_none_or(|attributes| attributes.posix.is_some());
    let mut differences = Vec::new();
    if has_recorded_links(old) && has_recorded_links(new) && old.link_group != new.link_group {
        differences.push(Difference::Links);
    }
    let mut new_digest = new.digest;
    let new_attributes = match &new.attributes {
        Some(stored) => stored.clone(),
        None if old.stamp == new.stamp && !rehash => return Ok(differences),
        None => {
            let bare_path = new.path.strip_suffix(b"/").unwrap_or(&new.path);
            let path = if bare_path.is_empty() { root.into() } else { root.join(OsStr::from_bytes(bare_path)) };
            match old.digest {
                Some(digest) if old.size == new.size => {
                    let source = Source::read(&path, new.kind, digest.algorithm(), LARGE_BYTES)?;
                    new_digest = Some(source.digest);
                    source.attributes.by_recorded_numbers()
                }
                _ => Attributes::at_path(&path, &path.symlink_metadata()?).by_recorded_numbers(),
            }
        }
    };
    if old.size == new.size && old.digest.zip(new_digest).is_some_and(|(old, new)| old.algorithm() != new.algorithm()) {
        return Err(Fault::refused("the two have digests of different kinds; get one of them, and compare with that"));
    }
    if old.size != new.size || old.digest != new_digest {
        differences.push(Difference::Content);
    }
    differences.extend(old_attributes.differences(&new_attributes));
    Ok(differences)
}

/// It blocks.
fn compare(name: &Name, old: &Listing, new: &Listing, rehash: bool, mut report: DiffReport) -> Result<DiffReport> {
    let top = if old.is_file { name.as_bytes().into() } else { name.prefix() };
    let prefix = name.prefix();
    let name_of = |path: &[u8]| if path.is_empty() { top.clone() } else { [&prefix, path].concat() };
    let removed = old.only_here(new).filter(|item| !new.scan.spares(&item.path));
    report.changes.extend(removed.map(|item| Change::new(&name_of(&item.path), ChangeKind::Removed)));
    report.changes.extend(new.only_here(old).map(|item| Change::new(&name_of(&item.path), ChangeKind::Added)));
    report.skipped.extend(new.scan.skipped.iter().map(|(path, why)| Skipped { name: name_of(path), why: why.clone() }));

    let pairs: Vec<_> = old.items.iter().filter_map(|item| Some((item, new.get(&item.path)?))).collect();
    let compare_pair = |at: usize| Result::<_>::Ok(differences(pairs[at].0, pairs[at].1, &new.root, rehash));
    for ((item, _), compared) in pairs.iter().zip(side_by_side(pairs.len(), compare_pair)?) {
        match compared {
            Ok(differences) => report.changes.extend(Change::changed(&name_of(&item.path), differences)),
            Err(why) => report.skipped.push(Skipped { name: name_of(&item.path), why }),
        }
    }
    report.changes.sort_by(|a, b| a.name.cmp(&b.name));
    report.skipped.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(report)
}

/// Comparing.
impl Client {
    /// Says how `other` differs from `name`: in contents, and in all attributes that both have recorded. No content
    /// crosses the network. A file that is compared with a local directory is looked for in that directory.
    ///
    /// ```no_run
    /// # use drover_client::{Client, DiffOptions, Side};
    /// # async fn example(client: Client) -> drover_client::Result<()> {
    /// let report = client.diff(&"home:photos".parse()?, Side::Local("photos".into()), &DiffOptions::default()).await?;
    /// for change in &report.changes {
    ///     println!("{} {}", change.kind.word(), change.name.escape_ascii());
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// Fails if either side does not exist, or no coordinator answers.
    pub async fn diff(&self, name: &Name, other: Side, options: &DiffOptions) -> Result<DiffReport> {
        let name = Name::parse_trimmed(name.as_bytes())?;
        let choice = Choice::new(&options.choice)?.with_special_files(true);
        let mut report = DiffReport { warnings: choice.excludes.warnings().into(), ..DiffReport::default() };
        let old = Listing::of_name(self, &name, options.at.clone(), &choice, &mut report).await?;
        let new = match other {
            Side::Stored(other, at) => Listing::of_name(self, &other, at, &choice, &mut report).await?,
            Side::Local(path) => {
                let own_name = old.is_file.then(|| OsStr::from_bytes(last_part(name.path())).to_owned());
                let follows = old.get(b"").is_none_or(|item| item.kind != FileKind::Symlink);
                let list = move || match own_name {
                    Some(own_name) if path.is_dir() && (follows || !path.is_symlink()) => {
                        Listing::of_path(&path.join(own_name), follows, &choice)
                    }
                    _ => Listing::of_path(&path, follows, &choice),
                };
                blocking(list).await?
            }
        };
        let rehash = options.rehash;
        blocking(move || compare(&name, &old, &new, rehash, report)).await
    }
}

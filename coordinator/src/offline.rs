//! What is done with the catalogue's backups while no cluster runs: finding them, listing their files, and rebuilding a
//! coordinator's directory.

use std::{cmp::Reverse, collections::BTreeSet, os::unix::fs::DirBuilderExt, path::Path, sync::Arc};

use bytes::Bytes;
use drover_catalog::{File, Filter};
use drover_proto::{
    Context, Fault, Result,
    units::Time,
    v1::{FileSpec, When},
};
use drover_text::{Escaped, quoted};
use drover_trust::{Certificate, Token};

use crate::{
    accounts::{FIRST_ADMIN, TokenRecord},
    files::to_spec,
    home::Home,
    lineage::Relation,
    metadata::{
        self, Place,
        backup::{self, Folder, Generation, Loaded, Signers},
        export::Export,
    },
    past::View,
    recovery, restoring,
    settings::Settings,
    state::State,
};

/// One generation at one place.
#[derive(Clone)]
pub struct FoundBackup {
    folder: Arc<dyn Folder>,
    generation: Generation,
}

impl FoundBackup {
    pub fn id(&self) -> &str {
        &self.generation.name
    }

    pub fn place(&self) -> String {
        self.folder.place()
    }

    pub fn cluster_id(&self) -> &str {
        &self.generation.description.cluster_id
    }

    /// When it was last added to.
    pub fn time(&self) -> Time {
        self.generation.description.time
    }
}

/// The backups in some folders.
#[derive(Default)]
pub struct Search {
    /// The best first.
    pub found: Vec<FoundBackup>,
    /// A line for each thing that could not be read, or that is left out.
    pub problems: Vec<String>,
}

impl Search {
    pub async fn add(&mut self, folder: Arc<dyn Folder>) {
        match backup::list(&*folder).await {
            Ok(listing) => {
                self.problems.extend(listing.damage.values().map(|line| format!("{}: {line}", folder.place())));
                let found = listing
                    .generations
                    .into_iter()
                    .map(|generation| FoundBackup { folder: folder.clone(), generation });
                self.found.extend(found);
                self.found.sort_by_key(|found| Reverse(found.generation.description.recency()));
            }
            Err(fault) => self.problems.push(format!("{}: {fault}", folder.place())),
        }
    }

    /// Keeps only the backups of one cluster, or the one with an id. It fails unless those left are all of one cluster.
    pub fn narrow(&mut self, cluster_id: Option<&str>, backup_id: Option<&str>) -> Result<()> {
        let all: BTreeSet<_> =
            self.found.iter().map(|found| format!("{} of cluster {}", found.id(), found.cluster_id())).collect();
        let all = Vec::from_iter(all).join(", ");
        self.found.retain(|found| {
            cluster_id.is_none_or(|id| id == found.cluster_id()) && backup_id.is_none_or(|id| id == found.id())
        });
        let Some(best) = self.found.first() else {
            return Err(Fault::not_found(match backup_id.or(cluster_id) {
                Some(id) if !all.is_empty() => format!("no backup there matches {}; there are {all}", quoted(id)),
                _ => "no backup of the catalogue is there; up to three locations have one, so try the others".into(),
            }));
        };
        if self.found.iter().any(|found| found.cluster_id() != best.cluster_id()) {
            return Err(Fault::refused(format!("the backups are of several clusters; choose with --cluster: {all}")));
        }
        Ok(())
    }

    /// Loads the best backup. If that is damaged, the others are tried for one that gets further.
    pub async fn load_best(&mut self) -> Result<Catalogue> {
        let mut best: Option<(Loaded<State>, &FoundBackup)> = None;
        for found in &self.found {
            let is_better = |description: &backup::Description, best: &Option<(Loaded<State>, _)>| {
                best.as_ref().is_none_or(|(best, _)| description.recency() > best.description.recency())
            };
            if !is_better(&found.generation.description, &best) {
                break;
            }
            match backup::load(&*found.folder, &found.generation, &Signers::Anyone, State::empty(Arc::default())).await
            {
                Ok(loaded) => {
                    self.problems.extend(loaded.damage.iter().map(|fault| format!("{}: {fault}", found.place())));
                    if is_better(&loaded.description, &best) {
                        best = Some((loaded, found));
                    }
                }
                Err(fault) => self.problems.push(format!("{}: {fault}", found.place())),
            }
        }
        let (Loaded { state, description, .. }, source) =
            best.ok_or_else(|| Fault::corrupt("none of the backups can be read"))?;
        let has_more = |found: &&FoundBackup| {
            let other = &found.generation.description.ancestry;
            description.ancestry.relation_of(other) != Relation::Older
                && other.last_change != description.ancestry.last_change
        };
        let left_out: Vec<_> = self.found.iter().filter(has_more).cloned().collect();
        let origin =
            Origin { backup: source.clone(), time: description.time, ca_fingerprint: description.ca_fingerprint };
        Ok(Catalogue { state, origin: Some(origin), left_out })
    }
}

/// The backup that a catalogue has been loaded from.
pub struct Origin {
    pub backup: FoundBackup,
    /// It has every change from before this time.
    pub time: Time,
    pub ca_fingerprint: Vec<u8>,
}

/// All metadata of a cluster that is not running.
pub struct Catalogue {
    state: State,
    /// `None` for an export.
    pub origin: Option<Origin>,
    /// The backups with changes that it lacks, because they are damaged or have diverged from it.
    pub left_out: Vec<FoundBackup>,
}

/// What a catalogue has.
pub struct Summary {
    pub files: u64,
    pub bytes: u64,
    pub rules: u64,
    pub locations: u64,
    pub agents: Vec<String>,
}

/// A file or a directory of a [`Catalogue`].
pub struct ListedFile<'a> {
    file: File,
    state: &'a State,
}

impl ListedFile<'_> {
    pub fn spec(&self) -> FileSpec {
        to_spec(&self.file)
    }

    /// The locations of its complete copies, each with the object's URL if it is a bucket.
    pub fn places(&self) -> Vec<String> {
        let Some(content) = self.file.content() else { return Vec::new() };
        let locations = &self.state.base().locations;
        let mut places = Vec::new();
        for replica in content.complete_replicas() {
            let url = locations
                .get(replica.location())
                .and_then(|at| at.url_of(content.bucket_name(self.file.origin()), replica.id()));
            let name = locations.name_of(replica.location());
            places.push(url.map_or_else(|| name.into(), |url| format!("{name} as {url}")));
        }
        places
    }
}

/// Some files of a [`Catalogue`], in the order of their names.
pub struct Selected<'a> {
    pub files: Box<dyn Iterator<Item = ListedFile<'a>> + 'a>,
    /// Why files of that moment may be missing.
    pub incomplete: Option<String>,
}

/// Where a coordinator is to be rebuilt.
pub struct Site<'a> {
    pub dir: &'a Path,
    pub etcd: &'a [String],
    pub settings: &'a Settings,
}

pub struct Rebuilt {
    pub ca: String,
    /// The CA is not the one that agents and clients trust.
    pub has_new_ca: bool,
    /// A new one of the account `admin`.
    pub token: Token,
}

impl Catalogue {
    pub fn from_export(file: Bytes) -> Result<Self> {
        Ok(Self { state: recovery::state_of(Export::decode(file)?)?, origin: None, left_out: Vec::new() })
    }

    pub fn cluster_id(&self) -> &str {
        self.state.base().cx.cluster().map_or("", |cluster| &cluster.id)
    }

    pub fn summary(&self) -> Summary {
        let base = self.state.base();
        let files = base.catalog().totals().files();
        Summary {
            files: files.count,
            bytes: files.bytes,
            rules: self.state.data.rules.iter().count() as u64,
            locations: base.locations.iter().count() as u64,
            agents: base.fleet.agents().keys().cloned().collect(),
        }
    }

    /// Every live file, or those of a name or scope, now or at some moment.
    pub fn select(&mut self, name: Option<&[u8]>, at: Option<&When>) -> Result<Selected<'_>> {
        self.state.data.base.cx.clock.set_for_reading(Time::now());
        let state = &self.state;
        let base = state.base();
        let listed = move |file| ListedFile { file, state };
        let Some(name) = name else {
            let files = base.catalog().files(Filter::Live, std::ops::Bound::Unbounded);
            return Ok(Selected { files: Box::new(files.map(listed)), incomplete: None });
        };
        let view = match at {
            Some(when) => View::at(base, name, when, 0)?,
            None => View::of_now(base, name, 0)?,
        };
        let files = view.selection(base).files(base.catalog(), b"");
        Ok(Selected { files: Box::new(files.map(listed)), incomplete: view.why_incomplete(base) })
    }

    /// Makes the files that the site's directory lacks, and fills its metadata. It fails with ALREADY_EXISTS, and changes
    /// nothing, if that holds a cluster.
    pub async fn rebuild(mut self, site: &Site<'_>) -> Result<Rebuilt> {
        let cluster_id = self.cluster_id().to_owned();
        Home::check_can_restore(site.dir, &cluster_id)?;
        let store = site.open_empty().await?;

        let token = Token::generate();
        let home = Home::restore(site.dir, &cluster_id, &token)?;
        // Before it is filled, so that a coordinator does not found a new cluster there after a crash.
        home.remember_metadata(&Place::of(site.etcd, site.settings));
        let record = TokenRecord::for_account(&token, FIRST_ADMIN, "recovery", Time::now(), None);
        restoring::mark_restored(&mut self.state, Some(record), Time::now())?;
        recovery::fill(store, self.state).await?;

        let fingerprint = Certificate::from_pem(&home.ca)?.fingerprint;
        let has_new_ca = self.origin.is_some_and(|origin| origin.ca_fingerprint != fingerprint);
        Ok(Rebuilt { ca: home.ca, has_new_ca, token })
    }
}

impl Site<'_> {
    async fn open_empty(&self) -> Result<Arc<dyn metadata::Metadata>> {
        std::fs::DirBuilder::new().recursive(true).mode(0o700).create(self.dir).about(Escaped::path(self.dir))?;
        let store = metadata::open(self.dir, self.etcd, self.settings).await?;
        // An etcd member that is down must not fail the first call.
        store.survey().await;
        recovery::check_holds_no_cluster(&*store).await?;
        Ok(store)
    }
}

//! What users ask of history, and a model of what it must keep.

use std::collections::BTreeMap;

use drover_catalog::{Point, ids::CommitNumber};
use drover_proto::{Digest, Result, units::Span};

use super::model::{EXPRESSIONS, FILES, Model, ModelRule, Name, kind_of, known};
use crate::{
    accounts::Caller,
    past::View,
    rules::Rule,
    state::State,
    tests::{
        disks::Disks,
        history_calls::{self as history, label},
        wire,
    },
};

#[derive(Clone, Debug)]
pub enum PastOperation {
    Move {
        from: Name,
        to: Name,
    },
    Copy {
        from: Name,
        to: Name,
    },
    Restore(Name),
    Purge(Name),
    Snapshot {
        dataset: Name,
        label: &'static str,
    },
    RemoveSnapshot {
        dataset: Name,
        label: &'static str,
    },
    Keep(Option<&'static str>),
    /// Removes every snapshot, and goes back to the default retention.
    KeepNothing,
}

#[derive(Clone, Copy, PartialEq, Debug)]
pub struct ModelFile {
    pub size: u64,
    pub digest: Digest,
}

#[derive(Clone)]
struct OldVersion {
    file: ModelFile,
    /// The last commit at which it was live.
    last_commit: CommitNumber,
    /// What [`Model::passed`] was then.
    ended: Span,
    /// The shortest that the scope has had since.
    retention: Span,
}

#[derive(Clone, Default)]
pub struct Past {
    /// Oldest first.
    versions: BTreeMap<Name, Vec<OldVersion>>,
    snapshots: BTreeMap<(Name, &'static str), BTreeMap<String, Digest>>,
}

impl Model {
    /// Gives a name another file, or none. Call it in the transaction that does so.
    pub fn set_file(&mut self, state: &State, name: Name, file: Option<ModelFile>) {
        let old = match file {
            Some(file) => self.files.insert(name, file),
            None => self.files.remove(name),
        };
        let base = state.base();
        if let Some(old) = old.filter(|old| Some(*old) != file) {
            let last_commit = base.catalog().last_commit();
            let version = OldVersion { file: old, last_commit, ended: self.passed, retention: base.retention("s") };
            self.past.versions.entry(name).or_default().push(version);
        }
    }

    pub fn apply_to_past(&mut self, state: &mut State, caller: &Caller, operation: PastOperation) -> Result<()> {
        match operation {
            PastOperation::Move { from, to } => {
                history::move_name(state, caller, from, to)?;
                self.set_file(state, to, Some(self.files[from]));
                self.set_file(state, from, None);
            }
            PastOperation::Copy { from, to } => {
                history::copy_name(state, caller, from, to)?;
                self.set_file(state, to, Some(self.files[from]));
            }
            PastOperation::Restore(name) => {
                history::undelete(state, caller, name)?;
                assert!(!self.files.contains_key(name));
                // It is the last version, unless that need not have been kept.
                let digest = state.base().catalog().file(&wire(name)).unwrap().digest().unwrap();
                let is_retained = |old: &OldVersion| self.passed.0 < old.ended.0 + old.retention.0;
                let old = self.past.versions[name].iter().rfind(|old| old.file.digest == digest || is_retained(old));
                assert_eq!(old.unwrap().file.digest, digest);
                self.set_file(state, name, Some(old.unwrap().file));
            }
            PastOperation::Purge(name) => {
                history::purge(state, caller, name, false)?;
                self.set_file(state, name, None);
                self.note_purge(name);
            }
            PastOperation::Snapshot { dataset, label } => {
                history::add_snapshot(state, caller, dataset, label)?;
                let files = self.files_under(dataset).into_iter().map(|name| (name.into(), self.files[name].digest));
                assert!(self.past.snapshots.insert((dataset, label), files.collect()).is_none());
            }
            PastOperation::RemoveSnapshot { dataset, label } => {
                let removed = history::remove_snapshot(state, caller, dataset, label);
                assert_eq!(removed.is_ok(), self.past.snapshots.remove(&(dataset, label)).is_some());
                removed?;
            }
            PastOperation::Keep(keep) => self.set_keep(state, caller, keep)?,
            PastOperation::KeepNothing => {
                for (dataset, label) in std::mem::take(&mut self.past.snapshots).into_keys() {
                    history::remove_snapshot(state, caller, dataset, label).unwrap();
                }
                self.set_keep(state, caller, None)?;
            }
        }
        self.follow_rules_and_members(state);
        Ok(())
    }

    fn set_keep(&mut self, state: &mut State, caller: &Caller, keep: Option<&str>) -> Result<()> {
        history::set_keep(state, caller, keep)?;
        for version in self.past.versions.values_mut().flatten() {
            version.retention = version.retention.min(state.base().retention("s"));
        }
        Ok(())
    }

    /// Unasked history may give way to a drain that has nowhere to take it.
    pub fn note_drains(&mut self, state: &State) {
        let base = state.base();
        if base.accounts.keep_of("s").is_none() && base.locations.iter().any(|location| location.is_draining()) {
            for version in self.past.versions.values_mut().flatten() {
                version.retention = Span::default();
            }
        }
    }

    /// Unasked history of other names may go with it, if it has the same bytes.
    fn note_purge(&mut self, name: Name) {
        let purged = self.past.versions.remove(name).unwrap_or_default();
        for version in self.past.versions.values_mut().flatten() {
            if purged.iter().any(|gone| gone.file == version.file) {
                version.retention = Span::default();
            }
        }
        for files in self.past.snapshots.values_mut() {
            files.remove(name);
        }
    }

    /// Rules and memberships follow a file. The model takes the state's word for where they have gone.
    fn follow_rules_and_members(&mut self, state: &State) {
        let catalog = state.base().catalog();

        self.edges.retain(|(_, child)| kind_of(child).is_some());
        for file in FILES.into_iter().filter_map(|name| catalog.file(&wire(name))) {
            for dataset in file.version().datasets().iter().map(|id| catalog.collections().by_id(*id).unwrap()) {
                self.edges.insert((known(dataset.name().as_bytes()), known(file.name().as_bytes())));
            }
        }
        let rule_of = |rule: &Rule| {
            let expression = EXPRESSIONS.into_iter().find(|text| *text == rule.expression).unwrap();
            (rule.id.to_string(), ModelRule { name: known(rule.name.as_bytes()), copies: rule.copies, expression })
        };
        self.rules = state.data.rules.iter().map(rule_of).collect();
    }

    /// The old versions whose time is over by no clock yet.
    fn retained(&self) -> impl Iterator<Item = (Name, &OldVersion)> {
        let all = self.past.versions.iter().flat_map(|(name, versions)| versions.iter().map(|old| (*name, old)));
        all.filter(|(_, old)| self.passed.0 < old.ended.0 + old.retention.0)
    }

    /// Every retained version is there, and so is every file of every snapshot.
    pub fn check_past(&self, state: &State) {
        let catalog = state.base().catalog();
        for (name, old) in self.retained() {
            let entry = catalog.entry(&wire(name)).unwrap_or_else(|| panic!("{name} has lost its history"));
            let version = entry.version_at(Point::Commit(old.last_commit));
            let digest = version.and_then(|version| catalog.version_of(&entry, version).digest());
            assert_eq!(digest, Some(old.file.digest), "{name} has lost a version that is retained");
        }
        for ((dataset, name), files) in &self.past.snapshots {
            let selection = history::view_at(state, dataset, &label(name)).unwrap().selection(state.base());
            let found = selection.files(catalog, b"");
            let found = found.map(|file| (String::from_utf8_lossy(file.name().path()).into(), file.digest().unwrap()));
            assert_eq!(found.collect::<BTreeMap<String, _>>(), *files, "the snapshot {name} of {dataset} has changed");
        }
    }

    /// Reads the snapshots and the live files as a get would.
    pub fn read_back(&self, state: &State, disks: &Disks) {
        for ((dataset, name), files) in &self.past.snapshots {
            let view = history::view_at(state, dataset, &label(name)).unwrap();
            assert_eq!(history::read_view(state, disks, &view).unwrap(), *files);
        }
        let live = history::read_view(state, disks, &View::of_now(state.base(), b"s:", 0).unwrap()).unwrap();
        assert!(live.into_values().eq(self.files.values().map(|file| file.digest)));
    }
}

//! Brings back what was removed, or makes a name what it was at an earlier moment.

use std::collections::BTreeMap;

use drover_catalog::{
    Catalog, Collection, Ending, Entry, File, Filter, Point, Removed, Version,
    ids::{CollectionId, CommitNumber},
};
use drover_proto::{Fault, Result};
use drover_values::Name;

use super::{
    Editor, Edits, View,
    editor::{find_version, lies_in, plan_attach, reads_the_same},
    edits::{Edit, VersionRef},
    former_names::{followed_name, former_names},
    view::Shape,
};
use crate::{
    accounts::Caller,
    base::Base,
    data::Data,
    files::{datasets_for, parse_scope},
};

/// A name as it was typed, which may be a whole scope, and what the names below it begin with.
pub(super) struct Root {
    pub name: Name,
    pub prefix: Vec<u8>,
}

impl Root {
    pub fn of(name: Name) -> Self {
        Self { prefix: name.prefix(), name }
    }

    fn parse(base: &Base, caller: &Caller, name: &[u8]) -> Result<Self> {
        let root = match parse_scope(base, name)? {
            Some(scope) => Self { prefix: scope.as_bytes().into(), name: scope },
            None => Self::of(Name::parse_trimmed(name)?),
        };
        base.accounts.check_write(caller, root.name.scope())?;
        Ok(root)
    }

    fn has(&self, name: &Name) -> bool {
        *name == self.name || name.as_bytes().starts_with(&self.prefix)
    }

    pub fn below(&self, path: &[u8]) -> Name {
        Name::unchecked(&[&self.prefix, path].concat())
    }

    /// The removed collections at and below it.
    pub fn removed<'a>(&'a self, catalog: &'a Catalog) -> impl Iterator<Item = &'a Removed> {
        let collections = catalog.collections();
        let below = collections.removed_from(&self.prefix);
        let below = below.take_while(|removed| removed.collection().name().as_bytes().starts_with(&self.prefix));
        collections.removed_named(self.name.as_bytes()).chain(below)
    }

    /// The entries at and below it that have history.
    pub fn with_history<'a>(&self, catalog: &'a Catalog) -> impl Iterator<Item = Entry> + use<'a> {
        let own = catalog.entry(self.name.as_bytes()).filter(|entry| Filter::History.matches(entry));
        own.into_iter().chain(catalog.entries_below(Filter::History, &self.prefix, b""))
    }
}

/// The part of a name after the first of `prefixes` that it begins with.
pub(super) fn path_below<'a>(prefixes: &[Vec<u8>], name: &'a Name) -> Option<&'a [u8]> {
    prefixes.iter().find_map(|prefix| name.as_bytes().strip_prefix(prefix.as_slice()))
}

/// Plans the return of the names at and below `name` that are removed. A dataset that is itself removed comes back as
/// it was then, without the files that it had lost before.
pub fn plan_undelete(data: &Data, caller: &Caller, name: &[u8], edits: &mut Edits) -> Result<()> {
    let catalog = data.base.catalog();
    let root = Root::parse(&data.base, caller, name)?;
    let mut last_removed = BTreeMap::<&Name, &Removed>::new();
    for removed in root.removed(catalog).filter(|removed| !removed.is_purged()) {
        let name = removed.collection().name();
        let is_last = last_removed.get(name).is_none_or(|other| other.moment().commit < removed.moment().commit);
        if is_last && catalog.collections().get(name.as_bytes()).is_none() {
            last_removed.insert(name, removed);
        }
    }
    let since = last_removed.get(&root.name).map(|own| own.removal_began()).unwrap_or_default();
    last_removed.retain(|_, removed| removed.removal_began() >= since);

    for removed in last_removed.values() {
        edits.push(Edit::Revive(removed.collection().id()))?;
    }
    for entry in root.with_history(catalog) {
        let is_own = *entry.name() == root.name;
        let last = if is_own && entry.live().is_none() {
            entry
                .versions()
                .last()
                .filter(|last| last.has_ended_by(Ending::Removed) || last.has_ended_by(Ending::Moved))
        } else {
            entry.removed()
        };
        if let Some(version) = last.filter(|version| version.ended().is_some_and(|ended| ended.commit >= since)) {
            let followed = followed_name(catalog, entry.name(), version).filter(|followed| root.has(followed));
            plan_return(catalog, &entry, version, followed.as_ref().unwrap_or(entry.name()), edits)?;
        }
    }
    for former in former_names(catalog, &root.name) {
        for entry in Root::of(former.name).with_history(catalog).filter(|entry| !root.has(entry.name())) {
            if let Some(version) =
                entry.removed().filter(|version| version.ended().is_some_and(|ended| ended.commit >= since))
                && let Some(to) = followed_name(catalog, entry.name(), version).filter(|followed| root.has(followed))
            {
                plan_return(catalog, &entry, version, &to, edits)?;
            }
        }
    }
    for removed in last_removed.values() {
        plan_return_of_members(catalog, removed, edits)?;
    }
    if edits.is_empty() {
        let name = &root.name;
        return Err(Fault::not_found(format!(
            "nothing that was removed at or below {name} is kept; to undo an overwrite, use `drover restore {name} --at WHEN`"
        )));
    }
    Ok(())
}

/// A removed file that follows its dataset to a new name leaves alone whatever has had that name since.
fn plan_return(catalog: &Catalog, entry: &Entry, version: &Version, to: &Name, edits: &mut Edits) -> Result<()> {
    if to != entry.name() && !catalog.entry_or_new(to).versions().is_empty() {
        return Ok(());
    }
    let version = VersionRef { name: entry.name().clone(), began: version.began().commit };
    edits.push(Edit::Restore { version, to: to.clone() })
}

/// The members whose names lie elsewhere were only detached when the dataset was removed.
fn plan_return_of_members(catalog: &Catalog, removed: &Removed, edits: &mut Edits) -> Result<()> {
    let dataset = removed.collection();
    let left_since = |entry: &Entry, began: CommitNumber| {
        let mut detached = entry.history().filter(|old| old.has_ended_by(Ending::Regrouped));
        detached.any(|old| old.datasets().contains(&dataset.id()) && old.ended().is_some_and(|end| end.commit >= began))
    };
    for entry in catalog.entries(Filter::EverIn(dataset.id()), std::ops::Bound::Unbounded) {
        if entry.live().is_some() && left_since(&entry, removed.removal_began()) {
            edits.push(Edit::Attach { file: entry.name().clone(), dataset: dataset.name().clone() })?;
        }
    }
    Ok(())
}

/// A file whose versions of that moment have been purged is not a newer one, and may be all that is left of it.
fn plan_removal(catalog: &Catalog, file: &File, point: Point, edits: &mut Edits) -> Result<()> {
    let name = file.name();
    if catalog.entry_or_new(name).purged_since().is_some_and(|since| point.has_seen(since)) {
        if file.is_directory() {
            return Ok(());
        }
        return edits.push(Edit::Skip(Fault::not_found(format!(
            "{name}: what it was then has been purged, so it stays as it is"
        ))));
    }
    edits.push(Edit::Remove { name: name.clone(), content: file.version().content() })
}

/// Gives the collections below a root the names that they had at `point`, where those lie below it too.
fn plan_return_of_names(catalog: &Catalog, root: &Root, point: Point, edits: &mut Edits) -> Result<()> {
    let from_prefix = catalog.collections().from(std::ops::Bound::Included(&root.prefix));
    for collection in from_prefix.take_while(|below| root.has(below.name())) {
        let then = collection.name_at(point);
        if then != collection.name() && root.has(then) && catalog.collections().existed_at(collection, point) {
            edits.push(Edit::BeginMove { from: collection.name().clone(), to: then.clone() })?;
            edits.push(Edit::Rename { from: collection.name().clone(), to: then.clone() })?;
        }
    }
    Ok(())
}

/// Plans the changes that make `name` what `view` shows.
pub fn plan_rollback(data: &Data, caller: &Caller, name: &[u8], view: &View, edits: &mut Edits) -> Result<()> {
    let base = &data.base;
    let catalog = base.catalog();
    let root = Root::parse(base, caller, name)?;
    let name = &root.name;
    if let Some(why) = view.why_incomplete(base) {
        return Err(Fault::refused(format!(
            "{name} cannot be made what it was: {why}; `drover get --at` reads what is left"
        )));
    }
    if view.collection(base).is_some_and(|collection| !collection.is_dataset()) {
        return Err(Fault::refused(format!("{name} is a container; restore each of its datasets with --at")));
    }
    let then = view.checked_selection(base)?;
    let prefixes = view.prefixes(base);
    let dataset_now = catalog.collections().get(name.as_bytes()).map(|dataset| dataset.id());

    // Removals come first, because a file may have become a directory since.
    if view.shape() != Shape::File {
        let was_there = |file: &File| {
            let Some(path) = file.name().as_bytes().strip_prefix(root.prefix.as_slice()) else { return false };
            prefixes.iter().any(|prefix| then.file(catalog, &[prefix, path].concat()).is_some())
        };
        let is_its_own = |file: &File| dataset_now.is_none_or(|id| file.version().datasets().contains(&id));
        let files_now = catalog.file(name.as_bytes()).into_iter().chain(catalog.files_below(&root.prefix, b""));
        for file in files_now.filter(|file| is_its_own(file) && !was_there(file)) {
            plan_removal(catalog, &file, view.point(), edits)?;
        }
        plan_return_of_names(catalog, &root, view.point(), edits)?;
    } else if dataset_now.is_none() {
        for file in catalog.files_below(&root.prefix, b"") {
            plan_removal(catalog, &file, view.point(), edits)?;
        }
    }
    for removed in root.removed(catalog) {
        if catalog.collections().existed_at(removed.collection(), view.point()) {
            edits.push(Edit::Revive(removed.collection().id()))?;
        }
    }
    for file in then.files(catalog, b"") {
        let to = match path_below(&prefixes, file.name()) {
            _ if view.shape() == Shape::File => name.clone(),
            Some(path) => root.below(path),
            None => {
                plan_attach(base, &file, name, edits)?;
                continue;
            }
        };
        let is_in_place = |now: File| {
            reads_the_same(&now, &file) && dataset_now.is_none_or(|id| now.version().datasets().contains(&id))
        };
        if !catalog.file(to.as_bytes()).is_some_and(is_in_place) {
            edits.push(Edit::Restore { version: VersionRef::of(&file), to })?;
        }
    }
    if let Some(dataset) = dataset_now
        && view.shape() == Shape::Collection
    {
        for file in catalog.files(Filter::In(dataset), std::ops::Bound::Unbounded) {
            if !lies_in(file.name(), name) && then.file(catalog, file.name().as_bytes()).is_none() {
                edits.push(Edit::Detach { file: file.name().clone(), dataset: name.clone() })?;
            }
        }
    }
    Ok(())
}

impl Editor {
    pub(super) fn restore(&mut self, data: &mut Data, version: &VersionRef, to: &Name) -> Result<()> {
        let old = find_version(&data.base, version)?;
        // Without the dataset that it lay in, it would come back without its rules.
        for id in old.version().datasets() {
            let removed = data.base.catalog().collections().removed().get(id);
            if removed.is_some_and(|removed| lies_in(to, removed.collection().name())) {
                self.revive(data, *id)?;
            }
        }
        let Data { base, rules } = data;
        // Reviving has had entries judged, which may have given the content another origin.
        let old = find_version(base, version)?;
        let current = base.catalog().file(to.as_bytes());
        let mut datasets = Vec::new();
        if current.is_none() {
            let may_rejoin = |id: &&CollectionId| {
                // It was in a dataset that has moved away only by its name.
                let has_left = |dataset: &Collection| {
                    !lies_in(to, dataset.name()) && dataset.former_names().any(|former| lies_in(to, former))
                };
                base.catalog()
                    .collections()
                    .by_id(**id)
                    .is_some_and(|dataset| self.may_change(base, dataset) && !has_left(dataset))
            };
            datasets.extend(old.version().datasets().iter().filter(may_rejoin));
        }
        for id in datasets_for(base, to, current.as_ref()) {
            if !datasets.contains(&id) {
                datasets.push(id);
            }
        }
        self.give_readable(base, &old, to, datasets.clone())?;
        if current.is_none()
            && let Some(removal) = rules.last_shelving(to)
        {
            self.report.rules += rules.unshelve(base, &self.caller, to, removal);
        }
        self.note_loss_of_rules(data, &old, to, &datasets);
        Ok(())
    }
}

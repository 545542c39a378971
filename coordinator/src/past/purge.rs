//! Forgets history at once, because a user has asked for that.

use std::collections::{BTreeMap, HashSet};

use drover_catalog::{
    Catalog, Collection, Ending, Entry, Version,
    ids::{CollectionId, CommitNumber, ContentId},
};
use drover_proto::{Context, Fault, Result, v1::RemoveRequest};
use drover_values::Name;

use super::{
    Editor, Edits,
    edits::Edit,
    former_names::{FormerName, former_names},
    moving::collections_at,
    restore::Root,
};
use crate::{
    accounts::Caller,
    base::{Base, Forgetting, no_such_name},
    data::Data,
    files::parse_names,
};

fn check_mutable(base: &Base, name: &Name) -> Result<()> {
    base.accounts.check_mutable(&base.cx.clock, name.scope(), "nothing in it can be purged")
}

/// The entries with history that a request is for.
fn entries<'a>(catalog: &'a Catalog, name: &Name, recursive: bool) -> Result<Box<dyn Iterator<Item = Entry> + 'a>> {
    if recursive {
        return Ok(Box::new(Root::of(Name::parse_trimmed(name.as_bytes())?).with_history(catalog)));
    }
    Ok(Box::new(catalog.entry(name.as_bytes()).into_iter().filter(|entry| entry.history().next().is_some())))
}

/// Those of them with an old version that was in a dataset.
fn entries_in<'a>(
    catalog: &'a Catalog,
    name: &Name,
    dataset: CollectionId,
    recursive: bool,
) -> Result<impl Iterator<Item = Entry> + use<'a>> {
    let was_in_it = move |entry: &Entry| entry.history().any(|old| old.datasets().contains(&dataset));
    Ok(entries(catalog, name, recursive)?.filter(was_in_it))
}

/// The contents of an entry's ended versions that have no good copy.
fn lost_contents(catalog: &Catalog, entry: &Entry) -> HashSet<ContentId> {
    let is_lost = |old: &&Version| catalog.version_of(entry, old).content().is_some_and(|content| content.is_lost());
    entry.history().filter(is_lost).map(Version::content).collect()
}

/// Refuses a request before any of its names is removed.
pub fn check_purge(base: &Base, caller: &Caller, request: &RemoveRequest) -> Result<()> {
    let catalog = base.catalog();
    for name in parse_names("names", &request.names)? {
        base.accounts.check_write(caller, name.scope())?;
        if let Err(immutable) = check_mutable(base, &name) {
            let mut entries = entries(catalog, &name, request.recursive)?;
            if !request.only_old || entries.all(|entry| lost_contents(catalog, &entry).is_empty()) {
                return Err(immutable);
            }
        }
        let root = Root::of(Name::parse_trimmed(name.as_bytes())?);
        let has_history_below =
            root.with_history(catalog).any(|entry| *entry.name() != root.name && *entry.name() != name);
        let is_file = catalog.entry(name.as_bytes()).is_some();
        if has_history_below && !is_file && !request.recursive {
            return Err(Fault::refused(format!("{name} has history below it; `drover rm -r --purge` frees that too")));
        }
        let mut has_former_history = false;
        for former in former_names(catalog, &name) {
            if entries_in(catalog, &former.name, former.dataset, request.recursive)?.next().is_some() {
                let has_history = format!("{name} has history under its former name {}", former.name);
                base.accounts
                    .check_write(caller, former.name.scope())
                    .and_then(|()| check_mutable(base, &former.name))
                    .about(has_history)?;
                has_former_history = true;
            }
        }
        let is_known = is_file
            || has_former_history
            || has_history_below
            || base.has_files_below(&name)
            || root.removed(catalog).any(|removed| !removed.is_purged())
            || collections_at(base, &root.name).next().is_some();
        if !is_known && !request.missing_ok {
            return Err(no_such_name(&name));
        }
    }
    Ok(())
}

/// It comes after the removal of the names, if they are to be removed.
pub fn plan_purge(base: &Base, request: &RemoveRequest, edits: &mut Edits) -> Result<()> {
    let catalog = base.catalog();
    for name in parse_names("names", &request.names)? {
        let is_immutable = check_mutable(base, &name).is_err();
        for entry in entries(catalog, &name, request.recursive)? {
            let name = entry.name().clone();
            edits.push(if is_immutable {
                Edit::PurgeLost(name)
            } else {
                Edit::Purge { name, ended_by: catalog.next_commit(), within: None }
            })?;
        }
        if is_immutable {
            continue;
        }
        for FormerName { name, dataset } in former_names(catalog, &name) {
            for entry in entries_in(catalog, &name, dataset, request.recursive)? {
                edits.push(Edit::Purge {
                    name: entry.name().clone(),
                    ended_by: catalog.next_commit(),
                    within: Some(dataset),
                })?;
            }
        }
        let root = Root::of(Name::parse_trimmed(name.as_bytes())?);
        let removed = root.removed(catalog).map(|removed| removed.collection());
        let mut collections: Vec<&Collection> =
            removed.filter(|old| request.recursive || *old.name() == name).collect();
        if request.recursive && request.only_old {
            collections.extend(collections_at(base, &root.name));
        }
        for collection in collections.into_iter().rev() {
            edits.push(Edit::PurgeCollection(collection.id()))?;
        }
    }
    Ok(())
}

impl Editor {
    pub(super) fn purge(
        &mut self,
        base: &mut Base,
        name: &Name,
        ended_by: CommitNumber,
        within: Option<CollectionId>,
    ) -> Result<()> {
        check_mutable(base, name)?;
        self.purge_where(base, name, |old| {
            old.ended().is_some_and(|ended| ended.commit <= ended_by)
                && within.is_none_or(|id| old.datasets().contains(&id))
        });
        Ok(())
    }

    pub(super) fn purge_lost(&mut self, base: &mut Base, name: &Name) -> Result<()> {
        let lost = lost_contents(base.catalog(), &base.catalog().entry_or_new(name));
        self.purge_where(base, name, |old| lost.contains(&old.content()));
        Ok(())
    }

    fn purge_where(&mut self, base: &mut Base, name: &Name, goes: impl Fn(&Version) -> bool) {
        let forgotten = base.forget_versions(name, Forgetting::Purge, |_, old| goes(old));
        let of_files = forgotten.iter().filter(|old| !old.is_directory() && !old.has_ended_by(Ending::Regrouped));
        self.purged_versions += of_files.count() as u64;

        // A name that it was moved or copied from must not keep the bytes for history that nobody has asked for.
        let mut by_origin = BTreeMap::<&Name, HashSet<ContentId>>::new();
        for old in &forgotten {
            by_origin.entry(old.link().map_or(name, |link| link.origin())).or_default().insert(old.content());
        }
        for (origin, ids) in by_origin {
            let entry = base.catalog().entry_or_new(origin);
            for content in entry.contents().iter().filter(|content| ids.contains(&content.id())) {
                let names: Vec<_> = [origin].into_iter().chain(content.linked_from()).cloned().collect();
                base.forget_if_unasked(&names, content.id());
            }
        }
    }

    pub(super) fn purge_collection(&mut self, Data { base, rules }: &mut Data, id: CollectionId) -> Result<()> {
        let Some(name) = base.catalog().collections().ever(id).map(|old| old.name().clone()) else { return Ok(()) };
        check_mutable(base, &name)?;
        let snapshots: Vec<_> = base.history.snapshots.of(id).cloned().collect();
        self.purged_snapshots += snapshots.len() as u64;
        base.remove_snapshots(&snapshots);
        base.collections_mut().mark_purged(id);
        rules.retire_idle_shelved(base, &name);
        rules.forget_removed_if_over(base, id);
        Ok(())
    }
}

//! When a dataset is moved, its files' old versions stay under their old names. This finds them by the new ones.

use drover_catalog::{Catalog, Collection, Version, ids::CollectionId};
use drover_values::Name;

use super::editor::lies_in;

/// What a name, which is a dataset's or lies below one, was before that dataset was moved.
pub struct FormerName {
    pub name: Name,
    /// Only the versions that were in it count, since the old name may have been used again.
    pub dataset: CollectionId,
}

/// What `name`, which is `from` or lies below it, is called once that is `to`.
pub fn renamed(name: &Name, from: &Name, to: &Name) -> Name {
    Name::unchecked(&[to.as_bytes(), &name.as_bytes()[from.as_bytes().len()..]].concat())
}

/// The datasets that a name is or lies below, innermost first, with those that have been removed.
pub fn datasets_around<'a>(catalog: &'a Catalog, name: &'a Name) -> impl Iterator<Item = &'a Collection> {
    let paths: Vec<_> = name.ancestors().chain([name.as_bytes()]).collect();
    let collections = paths.into_iter().rev().flat_map(|path| catalog.collections().ever_named(path));
    collections.filter(|collection| collection.is_dataset())
}

pub fn former_names(catalog: &Catalog, name: &Name) -> Vec<FormerName> {
    let mut found = Vec::new();
    for dataset in datasets_around(catalog, name) {
        for former in dataset.former_names().filter(|former| *former != dataset.name()) {
            found.push(FormerName { name: renamed(name, dataset.name(), former), dataset: dataset.id() });
        }
    }
    found
}

/// The name that an old version's file would have now, if a dataset that it lay in has been moved.
pub fn followed_name(catalog: &Catalog, name: &Name, version: &Version) -> Option<Name> {
    let datasets = version.datasets().iter().filter_map(|id| catalog.collections().ever(*id));
    datasets.filter(|dataset| !lies_in(name, dataset.name())).find_map(|dataset| {
        let former = dataset.former_names().find(|former| lies_in(name, former))?;
        Some(renamed(name, former, dataset.name()))
    })
}

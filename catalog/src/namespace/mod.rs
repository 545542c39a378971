//! Datasets and containers, and the graph that attaching makes of them. A dataset holds files, and a container holds
//! datasets and containers. One that is [`removed`] stays as history.

mod collection;
mod removed;

use std::{collections::BTreeSet, ops::Bound};

use collection::FormerName;
pub use collection::{Collection, CollectionKind};
use drover_values::Name;
pub use removed::Removed;

use crate::{
    ids::{CollectionId, CommitNumber},
    moment::Moment,
    table::{StoredTable, Table},
};

#[derive(Clone, Default)]
pub struct Collections {
    live: Table<Collection>,
    removed: Table<Removed>,
}

impl Collections {
    pub(crate) fn tables(&mut self) -> [&mut dyn StoredTable; 2] {
        [&mut self.live, &mut self.removed]
    }

    pub fn get(&self, name: &[u8]) -> Option<&Collection> {
        self.live.get(name)
    }

    pub fn by_id(&self, id: CollectionId) -> Option<&Collection> {
        let (found, name) = self.live.index().names.get_next(&(id, Name::default()))?;
        if *found == id { self.live.get(name) } else { None }
    }

    /// In the order of their names.
    pub fn from(&self, start: Bound<&[u8]>) -> impl Iterator<Item = &Collection> + use<'_> {
        self.live.range((start.map(Name::unchecked), Bound::Unbounded))
    }

    /// The collections in a container, in the order of their names.
    pub fn children(
        &self,
        container: CollectionId,
        start: Bound<&[u8]>,
    ) -> impl Iterator<Item = &Collection> + use<'_> {
        let start = match start.map(|name| (container, Name::unchecked(name))) {
            Bound::Unbounded => Bound::Included((container, Name::default())),
            bound => bound,
        };
        let children = self.live.index().children.range((start, Bound::Unbounded));
        children.take_while(move |(parent, _)| *parent == container).filter_map(|(_, name)| self.live.get(name))
    }

    pub(crate) fn child_count(&self, container: CollectionId) -> u64 {
        self.live.index().child_counts.get(&container).copied().unwrap_or(0)
    }

    /// The collections `ids` and all that contain them, each once.
    pub fn with_ancestors(&self, ids: &[CollectionId]) -> Vec<&Collection> {
        let mut seen = BTreeSet::new();
        let mut to_visit = ids.to_vec();
        let mut found = Vec::new();
        while let Some(id) = to_visit.pop() {
            if seen.insert(id)
                && let Some(collection) = self.by_id(id)
            {
                to_visit.extend(&collection.parents);
                found.push(collection);
            }
        }
        found
    }

    /// The datasets at or below the collection `name`, each once and in the order of their ids.
    pub fn datasets_under(&self, name: &Name) -> Vec<CollectionId> {
        let mut seen = BTreeSet::new();
        let mut to_visit = Vec::from_iter(self.live.get(name));
        let mut datasets = Vec::new();
        while let Some(collection) = to_visit.pop() {
            if !seen.insert(collection.id) {
                continue;
            }
            if collection.is_dataset() {
                datasets.push(collection.id);
            } else {
                to_visit.extend(self.children(collection.id, Bound::Unbounded));
            }
        }
        datasets.sort_unstable();
        datasets
    }

    pub fn add(&mut self, name: Name, id: CollectionId, kind: CollectionKind, created: Moment) {
        self.live.insert(Collection { name, id, kind: kind.into(), created, ..Collection::default() });
    }

    pub fn set_closed(&mut self, name: &[u8], closed: bool) {
        self.live.update(name, |collection| collection.closed = closed);
    }

    pub fn set_parents(&mut self, name: &Name, parents: Vec<CollectionId>) {
        self.live.update(name, |collection| collection.parents = parents);
    }

    /// Notes that a collection has left a container because that is being removed.
    pub fn add_former_parent(&mut self, name: &Name, container: CollectionId) {
        let Some(mut collection) = self.live.get(name).cloned() else { return };
        collection.former_parents.retain(|id| *id != container && self.ever(*id).is_some());
        collection.former_parents.push(container);
        self.live.insert(collection);
    }

    pub fn forget_former_parent(&mut self, name: &Name, container: CollectionId) {
        self.live.update(name, |collection| collection.former_parents.retain(|id| *id != container));
    }

    /// Notes that a collection's files are about to be moved below another name.
    pub fn begin_move(&mut self, name: &Name, to: Name) {
        self.live.update(name, |collection| collection.moving_to = Some(to));
    }

    /// No collection may have the name `to`.
    pub fn rename(&mut self, name: &Name, to: Name, moment: Moment) {
        let Some(old) = self.live.remove(name) else { return };
        let mut renamed = Collection { name: to, moving_to: None, ..Collection::clone(&old) };
        renamed.former_names.push(FormerName { name: name.clone(), until: moment });
        self.live.insert(renamed);
    }

    /// Its members must have left it. `removal_began` is the first commit of the removal that it is part of.
    pub fn remove(&mut self, name: &Name, removal_began: CommitNumber, moment: Moment) {
        if let Some(collection) = self.live.remove(name) {
            self.removed.insert(Removed::new(Collection::clone(&collection), removal_began, moment));
        }
    }
}

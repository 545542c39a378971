//! The collections that have been removed. They stay while their files' history does, so that they can be brought back.

use std::{collections::BTreeSet, ops::Bound};

use drover_values::Name;
use imbl::OrdSet;

use super::{Collection, Collections};
use crate::{
    ids::{CollectionId, CommitNumber},
    moment::{Moment, Point},
    table::{Direction, Record, Table},
};

#[derive(Clone, PartialEq, prost::Message)]
pub struct Removed {
    #[prost(message, required, tag = "1")]
    collection: Collection,
    #[prost(message, required, tag = "2")]
    removal_began: CommitNumber,
    #[prost(message, required, tag = "3")]
    moment: Moment,
    #[prost(bool, tag = "4")]
    purged: bool,
}

impl Removed {
    pub(super) fn new(collection: Collection, removal_began: CommitNumber, moment: Moment) -> Self {
        Self { collection, removal_began, moment, purged: false }
    }

    /// As it was when it was removed.
    pub fn collection(&self) -> &Collection {
        &self.collection
    }

    /// What ended from this commit on was still there when its removal began.
    pub fn removal_began(&self) -> CommitNumber {
        self.removal_began
    }

    pub fn moment(&self) -> Moment {
        self.moment
    }

    /// Whether it is kept only because something refers to it, and cannot be brought back.
    pub fn is_purged(&self) -> bool {
        self.purged
    }
}

#[derive(Clone, Default, PartialEq)]
pub struct RemovedIndex {
    names: OrdSet<(Name, CollectionId)>,
    /// A container, and a removed collection that was in it.
    children: OrdSet<(CollectionId, CollectionId)>,
}

impl Record for Removed {
    type Key = CollectionId;
    type Index = RemovedIndex;
    const PREFIX: &'static str = "removed/";

    fn key(&self) -> CollectionId {
        self.collection.id
    }

    fn index(&self, index: &mut RemovedIndex, direction: Direction) {
        direction.mark(&mut index.names, (self.collection.name.clone(), self.collection.id));
        for parent in self.collection.parents_ever() {
            direction.mark(&mut index.children, (parent, self.collection.id));
        }
    }
}

impl Collections {
    pub fn removed(&self) -> &Table<Removed> {
        &self.removed
    }

    /// A collection that is there, or has been.
    pub fn ever(&self, id: CollectionId) -> Option<&Collection> {
        self.by_id(id).or_else(|| self.removed.get(&id).map(Removed::collection))
    }

    /// The removed collections from a name on, in the order of their names and then of their ids.
    pub fn removed_from(&self, start: &[u8]) -> impl Iterator<Item = &Removed> + use<'_> {
        let names = self.removed.index().names.range((Name::unchecked(start), CollectionId::FIRST)..);
        names.filter_map(|(_, id)| self.removed.get(id))
    }

    pub fn removed_named<'a>(&'a self, name: &'a [u8]) -> impl Iterator<Item = &'a Removed> {
        self.removed_from(name).take_while(move |removed| removed.collection().name.as_bytes() == name)
    }

    /// The collection of this name, and then the removed ones.
    pub fn ever_named<'a>(&'a self, name: &'a [u8]) -> impl Iterator<Item = &'a Collection> {
        self.get(name).into_iter().chain(self.removed_named(name).map(Removed::collection))
    }

    /// Whether a collection was there at `point`.
    pub fn existed_at(&self, collection: &Collection, point: Point) -> bool {
        let was_removed = self.removed.get(&collection.id).is_some_and(|removed| point.has_seen(removed.moment()));
        point.has_seen(collection.created) && !was_removed
    }

    /// The collections that are there, and were in a container when that was removed.
    pub fn former_children(&self, container: CollectionId) -> impl Iterator<Item = CollectionId> {
        children_in(&self.live.index().former_children, container)
    }

    /// The removed collections that were in a container.
    pub fn removed_children(&self, container: CollectionId) -> impl Iterator<Item = CollectionId> {
        children_in(&self.removed.index().children, container)
    }

    /// [`Collections::with_ancestors`] of one collection, with those that have been removed.
    pub fn with_ancestors_ever(&self, id: CollectionId) -> Vec<&Collection> {
        let mut seen = BTreeSet::new();
        let mut to_visit = vec![id];
        let mut found = Vec::new();
        while let Some(id) = to_visit.pop() {
            if seen.insert(id)
                && let Some(collection) = self.ever(id)
            {
                to_visit.extend(collection.parents_ever());
                found.push(collection);
            }
        }
        found
    }

    /// [`Collections::datasets_under`] these collections, with those that have been removed.
    pub fn datasets_ever_under(&self, ids: impl IntoIterator<Item = CollectionId>) -> BTreeSet<CollectionId> {
        self.datasets_through(ids.into_iter().collect(), |_| true)
    }

    /// The datasets at or below a collection that were there at `point`. It is not kept when they were attached.
    pub fn datasets_under_at(&self, id: CollectionId, point: Point) -> BTreeSet<CollectionId> {
        self.datasets_through(vec![id], |collection| self.existed_at(collection, point))
    }

    fn datasets_through(
        &self,
        mut to_visit: Vec<CollectionId>,
        is_wanted: impl Fn(&Collection) -> bool,
    ) -> BTreeSet<CollectionId> {
        let mut seen = BTreeSet::new();
        let mut datasets = BTreeSet::new();
        while let Some(id) = to_visit.pop() {
            let Some(collection) = self.ever(id).filter(|collection| is_wanted(collection)) else { continue };
            if collection.is_dataset() {
                datasets.insert(id);
            } else if seen.insert(id) {
                to_visit.extend(self.children(id, Bound::Unbounded).map(Collection::id));
                to_visit.extend(self.former_children(id).chain(self.removed_children(id)));
            }
        }
        datasets
    }

    /// Brings a removed collection back, in no container. No collection may have its name.
    pub fn revive(&mut self, id: CollectionId) {
        let Some(removed) = self.removed.remove(&id) else { return };
        let old = removed.collection();
        let former_parents = old.parents_ever().filter(|parent| self.removed.contains(parent)).collect();
        self.live.insert(Collection { parents: Vec::new(), former_parents, ..old.clone() });
    }

    /// Keeps a removed collection from being brought back. It is forgotten once nothing refers to it.
    pub fn mark_purged(&mut self, id: CollectionId) {
        self.removed.update(&id, |removed| removed.purged = true);
    }

    pub fn forget_removed(&mut self, id: CollectionId) {
        self.removed.remove(&id);
    }
}

fn children_in(
    edges: &OrdSet<(CollectionId, CollectionId)>,
    parent: CollectionId,
) -> impl Iterator<Item = CollectionId> {
    edges.range((parent, CollectionId::FIRST)..=(parent, CollectionId::LAST)).map(|(_, child)| *child)
}

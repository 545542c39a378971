//! Datasets and containers, and the graph that attaching makes of them. A dataset holds files, and a container holds
//! datasets and containers.

use std::{collections::BTreeSet, ops::Bound};

use drover_values::Name;
use imbl::{OrdMap, OrdSet};

use crate::{
    ids::CollectionId,
    table::{Direction, Record, StoredTable, Table},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
#[repr(i32)]
pub enum CollectionKind {
    Dataset = 1,
    Container = 2,
}

impl CollectionKind {
    pub fn noun(self) -> &'static str {
        match self {
            Self::Dataset => "dataset",
            Self::Container => "container",
        }
    }
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Collection {
    #[prost(message, required, tag = "1")]
    name: Name,
    #[prost(message, required, tag = "2")]
    id: CollectionId,
    #[prost(enumeration = "CollectionKind", tag = "3")]
    kind: i32,
    #[prost(bool, tag = "4")]
    closed: bool,
    #[prost(message, repeated, tag = "5")]
    parents: Vec<CollectionId>,
}

impl Collection {
    pub fn name(&self) -> &Name {
        &self.name
    }

    pub fn id(&self) -> CollectionId {
        self.id
    }

    pub fn is_dataset(&self) -> bool {
        self.kind() == CollectionKind::Dataset
    }

    /// A closed collection refuses every change to its members.
    pub fn is_closed(&self) -> bool {
        self.closed
    }

    /// The containers that it is in.
    pub fn parents(&self) -> &[CollectionId] {
        &self.parents
    }
}

#[derive(Clone, Default, PartialEq)]
pub struct Graph {
    names: OrdSet<(CollectionId, Name)>,
    /// A container, and the name of a collection in it.
    children: OrdSet<(CollectionId, Name)>,
    child_counts: OrdMap<CollectionId, u64>,
}

impl Record for Collection {
    type Key = Name;
    type Index = Graph;
    const PREFIX: &'static str = "collections/";

    fn key(&self) -> Name {
        self.name.clone()
    }

    fn index(&self, graph: &mut Graph, direction: Direction) {
        direction.mark(&mut graph.names, (self.id, self.name.clone()));
        for parent in &self.parents {
            direction.mark(&mut graph.children, (*parent, self.name.clone()));
            direction.count(&mut graph.child_counts, *parent, 1);
        }
    }
}

#[derive(Clone, Default)]
pub struct Collections(Table<Collection>);

impl Collections {
    pub(crate) fn table(&mut self) -> &mut dyn StoredTable {
        &mut self.0
    }

    pub fn get(&self, name: &[u8]) -> Option<&Collection> {
        self.0.get(name)
    }

    pub fn by_id(&self, id: CollectionId) -> Option<&Collection> {
        let (found, name) = self.0.index().names.get_next(&(id, Name::default()))?;
        if *found == id { self.0.get(name) } else { None }
    }

    /// In the order of their names.
    pub fn from(&self, start: Bound<&[u8]>) -> impl Iterator<Item = &Collection> + use<'_> {
        self.0.range((start.map(Name::unchecked), Bound::Unbounded))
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
        let children = self.0.index().children.range((start, Bound::Unbounded));
        children.take_while(move |(parent, _)| *parent == container).filter_map(|(_, name)| self.0.get(name))
    }

    pub(crate) fn child_count(&self, container: CollectionId) -> u64 {
        self.0.index().child_counts.get(&container).copied().unwrap_or(0)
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
        let mut to_visit = Vec::from_iter(self.0.get(name));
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

    pub fn add(&mut self, name: Name, id: CollectionId, kind: CollectionKind) {
        self.0.insert(Collection { name, id, kind: kind.into(), ..Collection::default() });
    }

    pub fn set_closed(&mut self, name: &[u8], closed: bool) {
        self.0.update(name, |collection| collection.closed = closed);
    }

    pub fn set_parents(&mut self, name: &Name, parents: Vec<CollectionId>) {
        self.0.update(name, |collection| collection.parents = parents);
    }

    /// Its members must have left it.
    pub fn remove(&mut self, name: &Name) {
        self.0.remove(name);
    }
}

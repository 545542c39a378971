//! The record of a dataset or container.

use drover_values::Name;
use imbl::{OrdMap, OrdSet};

use crate::{
    ids::CollectionId,
    moment::{Moment, Point},
    table::{Direction, Record},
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
    pub(super) name: Name,
    #[prost(message, required, tag = "2")]
    pub(super) id: CollectionId,
    #[prost(enumeration = "CollectionKind", tag = "3")]
    pub(super) kind: i32,
    #[prost(bool, tag = "4")]
    pub(super) closed: bool,
    #[prost(message, repeated, tag = "5")]
    pub(super) parents: Vec<CollectionId>,
    #[prost(message, required, tag = "6")]
    pub(super) created: Moment,
    /// The containers that were removed while it was in them.
    #[prost(message, repeated, tag = "7")]
    pub(super) former_parents: Vec<CollectionId>,
    /// Oldest first.
    #[prost(message, repeated, tag = "8")]
    pub(super) former_names: Vec<FormerName>,
    /// The name that its files are being moved below. It gets that name after them.
    #[prost(message, optional, tag = "9")]
    pub(super) moving_to: Option<Name>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct FormerName {
    #[prost(message, required, tag = "1")]
    pub(super) name: Name,
    #[prost(message, required, tag = "2")]
    pub(super) until: Moment,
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

    /// Those, and the containers that were removed while it was in them.
    pub fn parents_ever(&self) -> impl Iterator<Item = CollectionId> + use<'_> {
        self.parents.iter().chain(&self.former_parents).copied()
    }

    pub fn created(&self) -> Moment {
        self.created
    }

    pub fn moving_to(&self) -> Option<&Name> {
        self.moving_to.as_ref()
    }

    /// Oldest first.
    pub fn former_names(&self) -> impl Iterator<Item = &Name> {
        self.former_names.iter().map(|former| &former.name)
    }

    pub fn name_at(&self, point: Point) -> &Name {
        let then = self.former_names.iter().find(|former| !point.has_seen(former.until));
        then.map_or(&self.name, |former| &former.name)
    }

    /// The names that its own files lay below at `point`: the one that it had, and the next, in case a move was under way.
    pub fn roots_at(&self, point: Point) -> Vec<Name> {
        let former = self.former_names.iter().filter(|former| !point.has_seen(former.until)).map(|former| &former.name);
        former.chain([&self.name]).chain(&self.moving_to).take(2).cloned().collect()
    }
}

#[derive(Clone, Default, PartialEq)]
pub struct Graph {
    pub(super) names: OrdSet<(CollectionId, Name)>,
    /// A container, and the name of a collection in it.
    pub(super) children: OrdSet<(CollectionId, Name)>,
    pub(super) child_counts: OrdMap<CollectionId, u64>,
    /// A container that was removed, and a collection that was in it then.
    pub(super) former_children: OrdSet<(CollectionId, CollectionId)>,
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
        for parent in &self.former_parents {
            direction.mark(&mut graph.former_children, (*parent, self.id));
        }
    }
}

//! Datasets and containers, and the graph that attaching makes of them.

use std::collections::{BTreeSet, HashSet};

use drover_proto::{Fault, Name, Result, v1::*};

use super::{Collection, no_such_name, parse_names};
use crate::{
    accounts::Caller,
    rules::Judge,
    state::{State, ids::CollectionId},
};

impl State {
    pub fn collection(&self, name: &Name) -> Result<&Collection> {
        self.collections.get(name).ok_or_else(|| match self.catalogue.get(name.as_bytes()) {
            Some(_) => Fault::refused(format!("{name} is a file, not a dataset or container")),
            None => no_such_name(name),
        })
    }

    pub fn collection_by_id(&self, id: CollectionId) -> Option<&Collection> {
        self.collections.get(&self.index.members.get(&id)?.name)
    }

    pub fn members(&self, id: CollectionId) -> &BTreeSet<Name> {
        static NONE: BTreeSet<Name> = BTreeSet::new();
        self.index.members.get(&id).map_or(&NONE, |members| &members.names)
    }

    /// The collections `ids` and all that contain them, each once.
    pub fn with_ancestors(&self, ids: &[CollectionId]) -> Vec<&Collection> {
        let (mut seen, mut to_visit, mut found) = (HashSet::new(), ids.to_vec(), Vec::new());
        while let Some(id) = to_visit.pop() {
            if let Some(collection) = self.collection_by_id(id).filter(|_| seen.insert(id)) {
                to_visit.extend(&collection.parents);
                found.push(collection);
            }
        }
        found
    }

    /// The datasets at or below the collection `name`, each once and in the order of their ids.
    pub fn datasets_under(&self, name: &Name) -> Vec<CollectionId> {
        let (mut seen, mut to_visit, mut found) = (HashSet::new(), vec![name], Vec::new());
        while let Some(name) = to_visit.pop() {
            match self.collections.get(name).filter(|collection| seen.insert(collection.id)) {
                Some(dataset) if dataset.is_dataset() => found.push(dataset.id),
                Some(container) => to_visit.extend(self.members(container.id)),
                None => {}
            }
        }
        found.sort();
        found
    }

    /// Refuses to change a member of a closed collection. Someone who cannot write to a collection's scope is not
    /// bound by it, or anyone could freeze other people's files by attaching them.
    pub fn check_open(&self, caller: &Caller, parents: &[CollectionId], except: &HashSet<CollectionId>) -> Result<()> {
        let parents = parents.iter().filter(|id| !except.contains(id)).filter_map(|id| self.collection_by_id(*id));
        for parent in parents.filter(|parent| parent.closed) {
            if self.check_write(caller, parent.name.scope()).is_ok() {
                return Err(closed(parent));
            }
        }
        Ok(())
    }

    /// Refuses a name that could not be a collection.
    pub fn check_collection_name(&self, name: &Name) -> Result<()> {
        if name.is_directory() {
            return Err(Fault::invalid(format!("{name}: the name of a dataset or container cannot end in a slash")));
        }
        let mut paths = name.ancestors().chain([name.as_bytes()]);
        match paths.find_map(|path| self.catalogue.entry(path)) {
            Some((file, _)) => Err(Fault::exists(format!("{file} is a file; remove it first, or choose another name"))),
            None => Ok(()),
        }
    }

    /// Makes a collection whose name has been checked. A dataset gets its subscriptions' rules.
    pub fn create_collection(&mut self, name: &Name, kind: CollectionKind) -> CollectionId {
        let id = CollectionId(self.new_id());
        self.collections.insert(Collection { name: name.clone(), id, kind: kind.into(), ..Collection::default() });
        self.index.members.entry(id).or_default().name = name.clone();
        if kind == CollectionKind::Dataset {
            self.apply_subscriptions(name);
        }
        id
    }

    pub fn add_collection(&mut self, caller: &Caller, request: AddCollectionRequest) -> Result<AddCollectionResponse> {
        let name = Name::parse(&request.name)?;
        self.check_write(caller, name.scope())?;
        if request.kind() == CollectionKind::Unspecified {
            return Err(Fault::invalid("say whether it is a dataset or a container"));
        }
        if let Some(other) = self.collections.get(&name) {
            return Err(Fault::exists(format!("there is already a {} {name}", other.noun())));
        }
        self.check_collection_name(&name)?;
        self.claim_scope(caller, name.scope());
        self.create_collection(&name, request.kind());
        self.audit(name);
        Ok(AddCollectionResponse {})
    }

    pub fn set_closed(&mut self, caller: &Caller, request: SetClosedRequest) -> Result<SetClosedResponse> {
        let name = Name::parse(&request.name)?;
        self.check_write(caller, name.scope())?;
        let collection = self.collection(&name)?;
        if request.kind != 0 && request.kind != collection.kind {
            return Err(Fault::refused(format!("{name} is a {}", collection.noun())));
        }
        if request.closed && collection.closed {
            return Err(Fault::refused(format!("{name} is closed already")));
        }
        if let Some(collection) = self.collections.edit(&name) {
            collection.closed = request.closed;
        }
        self.audit(format_args!("{name} closed={}", request.closed));
        Ok(SetClosedResponse {})
    }

    /// The parents of a file or collection.
    pub fn parents_of(&self, name: &Name) -> Result<&[CollectionId]> {
        let of_file = self.catalogue.get(name.as_bytes()).map(|file| &*file.parents);
        of_file.or_else(|| Some(&self.collections.get(name)?.parents)).ok_or_else(|| no_such_name(name))
    }

    fn open_parent(&self, caller: &Caller, name: &[u8]) -> Result<Collection> {
        let name = Name::parse(name)?;
        self.check_write(caller, name.scope())?;
        let parent = self.collection(&name)?;
        if parent.closed { Err(closed(parent)) } else { Ok(parent.clone()) }
    }

    pub fn attach(&mut self, caller: &Caller, request: AttachRequest) -> Result<AttachResponse> {
        let parent = self.open_parent(caller, &request.parent)?;
        let children = parse_names("children", &request.children)?;
        let above: HashSet<_> = self.with_ancestors(&[parent.id]).into_iter().map(|above| &above.name).collect();
        for child in &children {
            if self.parents_of(child)?.contains(&parent.id) {
                return Err(Fault::exists(format!("{child} is in {} already", parent.name)));
            }
            if self.collections.contains_key(child) == parent.is_dataset() {
                return Err(Fault::refused(format!(
                    "{child} cannot go in the {} {}: a dataset holds files, and a container holds datasets and containers",
                    parent.noun(),
                    parent.name
                )));
            }
            if above.contains(child) {
                return Err(Fault::refused(format!("{child} cannot go in {}: that would make a cycle", parent.name)));
            }
        }
        self.relink(&children, parent.id, true);
        self.audit(format_args!("{} children to {}", children.len(), parent.name));
        Ok(AttachResponse {})
    }

    pub fn detach(&mut self, caller: &Caller, request: DetachRequest) -> Result<DetachResponse> {
        let parent = self.open_parent(caller, &request.parent)?;
        let children = parse_names("children", &request.children)?;
        for child in &children {
            if !self.parents_of(child)?.contains(&parent.id) {
                return Err(Fault::not_found(format!("{child} is not in {}", parent.name)));
            }
        }
        self.check_unlocked(caller, self.rules_above(&[parent.id]))?;
        self.relink(&children, parent.id, false);
        self.audit(format_args!("{} children from {}", children.len(), parent.name));
        Ok(DetachResponse {})
    }

    /// Attaches or detaches children that have been checked, and has the rules above `parent` follow.
    pub fn relink(&mut self, children: &[Name], parent: CollectionId, attach: bool) {
        let relinked = |parents: &[CollectionId]| -> Vec<_> {
            parents.iter().copied().filter(|id| *id != parent).chain(attach.then_some(parent)).collect()
        };
        let rules = self.rules_above(&[parent]);
        // A review that has yet to reach a detached child will not find it, whichever rules it was for.
        let needs_review = !rules.is_empty() || (!attach && !self.reviews.is_empty());
        let mut files = Vec::new();
        for child in children {
            if let Some(collection) = self.collections.edit(child) {
                let parents = relinked(&collection.parents);
                let old = std::mem::replace(&mut collection.parents, parents);
                self.index.rejoin(child, &old, &collection.parents);
                if needs_review {
                    self.review_name(child, rules.clone());
                }
            } else if let Some(mut file) = self.catalogue.get(child.as_bytes()).cloned() {
                file.parents = relinked(&file.parents);
                self.store_file(child, Some(file));
                files.push(child);
            }
        }
        // Only now, so that a grouping decision sees all the new files.
        let mut judge = Judge::default();
        files.into_iter().for_each(|file| judge.by_name(self, file));
    }
}

fn closed(collection: &Collection) -> Fault {
    let (noun, name) = (collection.noun(), &collection.name);
    Fault::refused(format!("the {noun} {name} is closed; `drover {noun} open` lets it change"))
}

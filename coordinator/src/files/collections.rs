//! Making and closing datasets and containers, and attaching and detaching their members.

use std::collections::HashSet;

use drover_catalog::{Collection, CollectionKind, Ending, Entry, ids::CollectionId};
use drover_proto::{
    Fault, Result, limits,
    v1::{
        AddCollectionRequest, AddCollectionResponse, AttachRequest, AttachResponse, DetachRequest, DetachResponse,
        SetClosedRequest, SetClosedResponse,
    },
};
use drover_values::Name;

use super::{collection_kind, collection_kind_to_wire, parse_names};
use crate::{
    accounts::Caller,
    base::{Base, check_can_have_more},
    data::Data,
    rules::Judge,
};

#[derive(Clone, Copy, PartialEq)]
pub enum Membership {
    Join,
    Leave,
}

fn closed(collection: &Collection) -> Fault {
    let noun = collection.kind().noun();
    Fault::refused(format!("the {noun} {} is closed; `drover {noun} open` lets it change", collection.name()))
}

/// Refuses to change a member of a closed collection. Someone who cannot write to a collection's scope is not bound by
/// it, or anyone could freeze other people's files by attaching them.
pub fn check_open<'a>(base: &Base, caller: &Caller, parents: impl IntoIterator<Item = &'a CollectionId>) -> Result<()> {
    let mut parents = parents.into_iter().filter_map(|id| base.catalog().collections().by_id(*id));
    match parents.find(|parent| parent.is_closed() && base.accounts.may_write(caller, parent.name().scope())) {
        Some(parent) => Err(closed(parent)),
        None => Ok(()),
    }
}

/// Refuses a name that could not be a collection.
pub fn check_collection_name(base: &Base, name: &Name) -> Result<()> {
    if name.is_directory() {
        return Err(Fault::invalid(format!("{name}: the name of a dataset or container cannot end in a slash")));
    }
    match name.ancestors().chain([name.as_bytes()]).find_map(|path| base.catalog().file(path)) {
        Some(file) => Err(Fault::exists(format!("{} is a file; remove it first, or choose another name", file.name()))),
        None => Ok(()),
    }
}

/// Makes a collection whose name has been checked. A dataset gets its subscriptions' rules.
pub fn create_collection(data: &mut Data, caller: &Caller, name: &Name, kind: CollectionKind) -> CollectionId {
    let Data { base, rules } = data;
    let id = CollectionId(base.cx.new_id());
    base.accounts.claim_scope(caller, name.scope());
    let moment = base.moment();
    base.collections_mut().add(name.clone(), id, kind, moment);
    if kind == CollectionKind::Dataset {
        rules.apply_subscriptions(base, name);
    }
    id
}

pub fn add_collection(
    data: &mut Data,
    caller: &Caller,
    request: AddCollectionRequest,
) -> Result<AddCollectionResponse> {
    let name = Name::parse(&request.name)?;
    data.base.accounts.check_write(caller, name.scope())?;
    let kind =
        collection_kind(request.kind()).ok_or_else(|| Fault::invalid("say whether it is a dataset or a container"))?;
    if let Some(other) = data.base.catalog().collections().get(name.as_bytes()) {
        return Err(Fault::exists(format!("there is already a {} {name}", other.kind().noun())));
    }
    check_collection_name(&data.base, &name)?;
    create_collection(data, caller, &name, kind);
    data.base.cx.audit(name);
    Ok(AddCollectionResponse {})
}

pub fn set_closed(base: &mut Base, caller: &Caller, request: SetClosedRequest) -> Result<SetClosedResponse> {
    let name = Name::parse(&request.name)?;
    base.accounts.check_write(caller, name.scope())?;
    let collection = base.collection(&name)?;
    if request.kind != 0 && request.kind != collection_kind_to_wire(collection.kind()) {
        return Err(Fault::refused(format!("{name} is a {}", collection.kind().noun())));
    }
    if request.closed && collection.is_closed() {
        return Err(Fault::refused(format!("{name} is closed already")));
    }
    base.collections_mut().set_closed(name.as_bytes(), request.closed);
    base.cx.audit(format_args!("{name} closed={}", request.closed));
    Ok(SetClosedResponse {})
}

/// A collection whose members the caller may change.
fn open_parent(base: &Base, caller: &Caller, name: &[u8]) -> Result<Collection> {
    let name = Name::parse(name)?;
    base.accounts.check_write(caller, name.scope())?;
    let parent = base.collection(&name)?;
    if parent.is_closed() { Err(closed(parent)) } else { Ok(parent.clone()) }
}

/// Anyone may attach a file, and must not be able to use up its versions.
pub fn check_can_join(entry: &Entry) -> Result<()> {
    if entry.history().filter(|old| old.has_ended_by(Ending::Regrouped)).count() > limits::VERSIONS_IN_GRACE {
        let name = entry.name();
        return Err(Fault::refused(format!(
            "{name} has joined and left datasets too often within its scope's retention"
        )));
    }
    check_can_have_more(entry)
}

pub fn attach(data: &mut Data, caller: &Caller, request: AttachRequest) -> Result<AttachResponse> {
    let base = &data.base;
    let parent = open_parent(base, caller, &request.parent)?;
    let name = parent.name();
    let children = parse_names("children", &request.children)?;
    let collections = base.catalog().collections();
    let above: HashSet<_> = collections.with_ancestors(&[parent.id()]).into_iter().map(Collection::name).collect();
    for child in &children {
        if base.parents_of(child)?.contains(&parent.id()) {
            return Err(Fault::exists(format!("{child} is in {name} already")));
        }
        if collections.get(child.as_bytes()).is_some() == parent.is_dataset() {
            return Err(Fault::refused(format!(
                "{child} cannot go in the {} {name}: a dataset holds files, and a container holds datasets and containers",
                parent.kind().noun()
            )));
        }
        check_can_join(&base.catalog().entry_or_new(child))?;
        if above.contains(child) {
            return Err(Fault::refused(format!("{child} cannot go in {name}: that would make a cycle")));
        }
    }
    set_membership(data, &children, parent.id(), Membership::Join);
    data.base.cx.audit(format_args!("{} children to {name}", children.len()));
    Ok(AttachResponse {})
}

pub fn detach(data: &mut Data, caller: &Caller, request: DetachRequest) -> Result<DetachResponse> {
    let Data { base, rules } = data;
    let parent = open_parent(base, caller, &request.parent)?;
    let children = parse_names("children", &request.children)?;
    for child in &children {
        if !base.parents_of(child)?.contains(&parent.id()) {
            return Err(Fault::not_found(format!("{child} is not in {}", parent.name())));
        }
    }
    rules.check_unlocked(base, caller, rules.above(base.catalog(), &[parent.id()]))?;
    set_membership(data, &children, parent.id(), Membership::Leave);
    data.base.cx.audit(format_args!("{} children from {}", children.len(), parent.name()));
    Ok(DetachResponse {})
}

/// Attaches or detaches children that have been checked, and has the rules above `parent` follow.
pub fn set_membership(data: &mut Data, children: &[Name], parent: CollectionId, membership: Membership) {
    let Data { base, rules } = data;
    let changed = |parents: &[CollectionId]| {
        let mut parents = parents.to_vec();
        parents.retain(|id| *id != parent);
        if membership == Membership::Join {
            parents.push(parent);
        }
        parents
    };
    let affected_rules = rules.ever_above(base.catalog(), parent);
    // A review that has yet to reach a detached child will not find it, whichever rules it was for.
    let needs_review = !affected_rules.is_empty() || (membership == Membership::Leave && rules.has_reviews());
    let mut files = Vec::new();
    for child in children {
        if let Some(collection) = base.catalog().collections().get(child.as_bytes()) {
            let parents = changed(collection.parents());
            base.collections_mut().set_parents(child, parents);
            if needs_review {
                rules.review_name(base, child, affected_rules.clone());
            }
            continue;
        }
        base.regroup(child, |datasets| *datasets = changed(datasets));
        files.push(child);
    }
    // Only now, so that a grouping decision sees all the new files.
    let mut judge = Judge::default();
    for name in files {
        judge.name(rules, base, name.as_bytes());
    }
}

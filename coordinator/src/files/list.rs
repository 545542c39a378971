//! Lists files and collections.

use std::{
    collections::BTreeSet,
    ops::Bound::{Excluded, Included},
};

use drover_catalog::{Catalog, Collection, Content, File, Filter, Point, Replica, ReplicaState, ids::CollectionId};
use drover_proto::{
    Fault, Result, check_label,
    v1::{
        CollectionInfo, CopyInfo, CopyState, FileInfo, FileKind, FileSpec, ListCollectionsRequest,
        ListCollectionsResponse, ListFilesRequest, ListFilesResponse, StatRequest, StatResponse, stat_response,
    },
};
use drover_values::Name;

use super::{
    Files, collection_kind_to_wire,
    levels::{Levels, Listed},
    spec::to_spec_without_author,
    to_spec,
};
use crate::{
    base::{Base, no_such_name},
    data::Data,
    history::{Selection, Subject},
    page,
    rules::trigger_info,
};

/// The files of `datasets` that come after `after`, in order and each once.
fn files_in<'a>(catalog: &'a Catalog, datasets: Vec<CollectionId>, after: &[u8]) -> Files<'a> {
    if let [only] = datasets[..] {
        return Box::new(catalog.files(Filter::In(only), Excluded(after)));
    }
    let subject = Subject::Datasets(BTreeSet::from_iter(datasets).into());
    Selection { point: Point::Commit(catalog.last_commit()), subject }.files(catalog, after)
}

/// Takes a name of the form `scope:`, which stands for all of a scope. Any other gives `None`.
pub fn parse_scope(base: &Base, name: &[u8]) -> Result<Option<Name>> {
    let Some(scope) = name.strip_suffix(b":").filter(|scope| !scope.contains(&b':')) else { return Ok(None) };
    let scope = String::from_utf8_lossy(scope);
    check_label("scope", &scope)?;
    if !base.accounts.has_scope(&scope) {
        return Err(Fault::not_found(format!("there is no scope {scope}; `drover scope ls` lists them")));
    }
    Ok(Some(Name::unchecked(name)))
}

/// What the names below a name, or in a scope, begin with.
pub fn prefix_of(base: &Base, name: &[u8]) -> Result<Vec<u8>> {
    match parse_scope(base, name)? {
        Some(scope) => Ok(scope.as_bytes().into()),
        None => Ok(Name::parse_trimmed(name)?.prefix()),
    }
}

/// Gives the files that come after a name.
type FilesAfter<'a> = Box<dyn Fn(&[u8]) -> Files<'a> + 'a>;

fn files_named<'a>(base: &'a Base, name: &[u8]) -> Result<FilesAfter<'a>> {
    let catalog = base.catalog();
    let prefix = prefix_of(base, name)?;
    if parse_scope(base, name)?.is_none() {
        let name = Name::parse_trimmed(name)?;
        if let Some(file) = catalog.file(name.as_bytes()) {
            return Ok(Box::new(move |_| Box::new(std::iter::once(file.clone()))));
        }
        if catalog.collections().get(name.as_bytes()).is_some() {
            let datasets = catalog.collections().datasets_under(&name);
            return Ok(Box::new(move |after| files_in(catalog, datasets.clone(), after)));
        }
        if !base.has_files_below(&name) {
            return Err(no_such_name(&name));
        }
    }
    Ok(Box::new(move |after| Box::new(catalog.files_below(&prefix, after))))
}

/// Whether the request names a file or nothing, and no scope, collection or directory.
pub fn lists_one_at_most(base: &Base, request: &ListFilesRequest) -> bool {
    let is_plain =
        |name: Name| base.catalog().collections().get(name.as_bytes()).is_none() && !base.has_files_below(&name);
    request.view.is_empty() && !request.deleted && Name::parse_trimmed(&request.name).is_ok_and(is_plain)
}

pub fn list_files(data: &Data, request: ListFilesRequest) -> Result<ListFilesResponse> {
    let base = &data.base;
    if request.brief && base.locations.awaits_reports(&base.cx) {
        // Its caller would send every file again.
        return Err(Fault::unavailable("the leader is new, and has yet to hear from the agents"));
    }
    let is_file = Name::parse_trimmed(&request.name).is_ok_and(|name| base.catalog().has_file(name.as_bytes()));
    // A file has no levels.
    let request = ListFilesRequest { depth: if is_file { 0 } else { request.depth }, ..request };
    let files_after = files_named(base, &request.name)?;
    list_page(data, &request, vec![prefix_of(base, &request.name)?], |after| files_after(after))
}

/// A page of the files that the request wants. `files_after` gives those that come after a name, and levels are
/// counted from `prefixes`.
pub fn list_page<'a>(
    data: &'a Data,
    request: &'a ListFilesRequest,
    prefixes: Vec<Vec<u8>>,
    files_after: impl Fn(&[u8]) -> Files<'a> + 'a,
) -> Result<ListFilesResponse> {
    let base = &data.base;
    let is_wanted = move |file: &File| {
        (request.directories || request.depth > 0 || !file.is_directory())
            && (!request.failed || file.content().is_some_and(|content| lacks_a_replica(base, content)))
            && (!request.unreadable || !base.is_within_reach(file))
    };
    let wanted_after = move |after: &[u8]| -> Files<'a> { Box::new(files_after(after).filter(is_wanted)) };
    let row = |file: File| {
        let info = if request.brief { brief_info(base, request, &file) } else { file_info(data, &file) };
        (file.name().to_wire(), info)
    };
    let page = if request.depth == 0 {
        page::take(request.page_size, wanted_after(&request.page_token).map(row))?
    } else {
        let listed = Levels { prefixes, depth: request.depth }.list(&request.page_token, wanted_after);
        let rows = listed.map(|listed| match listed {
            Listed::File(file) => row(*file),
            Listed::BareDirectory(name) => {
                let spec = FileSpec { name: name.clone(), kind: FileKind::Directory.into(), ..FileSpec::default() };
                (name, FileInfo { spec: Some(spec), ..FileInfo::default() })
            }
        });
        page::take(request.page_size, rows)?
    };
    Ok(ListFilesResponse { files: page.items, next_page_token: page.next_token })
}

/// Whether a replica that is wanted has failed, or cannot be made now.
fn lacks_a_replica(base: &Base, content: &Content) -> bool {
    let is_held_up = |replica: &Replica| replica.is_failed() || why_not_made(base, replica).is_some();
    !content.unmet().is_empty() || content.replicas().iter().any(is_held_up)
}

fn why_not_made(base: &Base, replica: &Replica) -> Option<String> {
    if let Some(failure) = base.failures.of(replica) {
        return Some(failure.reason.clone());
    }
    if replica.is_complete() {
        return None;
    }
    base.locations.offline_trouble(replica.location()).map(|trouble| trouble.reason)
}

fn copy_info(base: &Base, bucket_name: &Name, replica: &Replica) -> CopyInfo {
    let state = match replica.state() {
        ReplicaState::Pending => CopyState::Pending,
        ReplicaState::Complete => CopyState::Completed,
        ReplicaState::Failed if replica.is_archived() => CopyState::Archived,
        ReplicaState::Failed => CopyState::Failed,
    };
    let mut url = None;
    if replica.is_complete() || replica.is_archived() {
        url = base.locations.get(replica.location()).and_then(|location| location.url_of(bucket_name, replica.id()));
    }
    CopyInfo {
        location: base.locations.name_of(replica.location()).into(),
        state: state.into(),
        rules: replica.rules().map(|rule| rule.to_string()).collect(),
        reason: why_not_made(base, replica).unwrap_or_default(),
        url: url.unwrap_or_default(),
        online: base.locations.is_online(replica.location()),
    }
}

fn file_info(Data { base, rules }: &Data, file: &File) -> FileInfo {
    let ended_ms = file.version().ended().unwrap_or_default().time.0;
    let mut info =
        FileInfo { spec: Some(to_spec(file)), version: file.version().content().0, ended_ms, ..FileInfo::default() };
    let Some(content) = file.content() else { return info };
    info.copies =
        content.replicas().iter().map(|replica| copy_info(base, content.bucket_name(file.origin()), replica)).collect();
    info.copies.sort_by(|a, b| a.location.cmp(&b.location));
    if let Some(primary) = content.primary().or_else(|| content.complete_replicas().next().map(Replica::location)) {
        info.primary = base.locations.name_of(primary).into();
    }
    info.triggers = content.triggers().iter().map(|trigger| trigger_info(rules, base, trigger, content)).collect();
    info.unplaced = content.unmet().iter().map(ToString::to_string).collect();
    info
}

/// Writers list without a view. To them a file with no good replica within reach shows no stamp or digest, so that one
/// who has it sends it again.
fn brief_info(base: &Base, request: &ListFilesRequest, file: &File) -> FileInfo {
    let is_for_writer = request.view.is_empty();
    let mut spec = if is_for_writer { to_spec_without_author(file) } else { to_spec(file) };
    if is_for_writer && !base.has_known_copy(file) {
        spec.stamp = 0;
        spec.digest.clear();
    }
    FileInfo { spec: Some(spec), version: file.version().content().0, ..FileInfo::default() }
}

fn collection_info(catalog: &Catalog, collection: &Collection) -> CollectionInfo {
    let files = catalog.totals().files_in(collection.id());
    CollectionInfo {
        name: collection.name().to_wire(),
        kind: collection_kind_to_wire(collection.kind()),
        closed: collection.is_closed(),
        members: if collection.is_dataset() { files.count } else { catalog.members(collection) },
        bytes: files.bytes,
    }
}

pub fn list_collections(base: &Base, request: ListCollectionsRequest) -> Result<ListCollectionsResponse> {
    let catalog = base.catalog();
    let start =
        if request.page_token < request.prefix { Included(&*request.prefix) } else { Excluded(&*request.page_token) };
    let collections: Box<dyn Iterator<Item = &Collection>> = if request.parent.is_empty() {
        Box::new(catalog.collections().from(start))
    } else {
        let parent = base.collection(&Name::parse(&request.parent)?)?;
        Box::new(catalog.collections().children(parent.id(), start))
    };
    let rows = collections
        .take_while(|collection| collection.name().as_bytes().starts_with(&request.prefix))
        .map(|collection| (collection.name().to_wire(), collection_info(catalog, collection)));
    let page = page::take(request.page_size, rows)?;
    Ok(ListCollectionsResponse { collections: page.items, next_page_token: page.next_token })
}

pub fn stat(data: &Data, request: StatRequest) -> Result<StatResponse> {
    let catalog = data.base.catalog();
    let name = Name::parse_trimmed(&request.name)?;
    let entry = if let Some(file) = catalog.file(name.as_bytes()) {
        Some(stat_response::Entry::File(file_info(data, &file)))
    } else if let Some(collection) = catalog.collections().get(name.as_bytes()) {
        Some(stat_response::Entry::Collection(collection_info(catalog, collection)))
    } else if data.base.has_files_below(&name) {
        None
    } else {
        return Err(no_such_name(&name));
    };
    Ok(StatResponse { entry })
}

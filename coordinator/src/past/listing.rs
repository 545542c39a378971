//! Lists and locates versions that may have ended.

use drover_catalog::{Ending, Entry, Filter, Version};
use drover_proto::{Fault, Result, v1::*};
use drover_values::Name;

use super::{View, view::Shape};
use crate::{
    base::Base,
    data::Data,
    files::{self, Files, prefix_of, to_spec},
    page,
};

/// The last version of the name `own`, and of each name that begins with `prefix`, if it has been removed.
fn removed_files<'a>(base: &'a Base, own: &[u8], prefix: &[u8], after: &[u8]) -> Files<'a> {
    let catalog = base.catalog();
    let own = if own > after { catalog.entry(own) } else { None };
    let entries = own.into_iter().chain(catalog.entries_below(Filter::History, prefix, after));
    Box::new(entries.filter_map(|entry| Some(catalog.version_of(&entry, entry.removed()?))))
}

/// Lists as of a view, or what has been removed, or else what there is.
pub fn list_files(data: &Data, mut request: ListFilesRequest) -> Result<ListFilesResponse> {
    let base = &data.base;
    match (request.view.is_empty(), request.deleted) {
        (true, false) => files::list_files(data, request),
        (true, true) => {
            let prefix = prefix_of(base, &request.name)?;
            let own = prefix.strip_suffix(b"/").unwrap_or_default();
            // The name itself has no levels, so it counts from its own end.
            let prefixes = vec![prefix.clone(), own.into()];
            files::list_page(data, &request, prefixes, |after| removed_files(base, own, &prefix, after))
        }
        (false, false) => {
            let view = View::parse(&request.view)?;
            if view.shape() == Shape::File {
                request.depth = 0;
            }
            let selection = view.checked_selection(base)?;
            files::list_page(data, &request, view.prefixes(base), |after| selection.files(base.catalog(), after))
        }
        (false, true) => Err(Fault::invalid("ask either for a view or for what is deleted")),
    }
}

pub fn locate(base: &Base, request: LocateRequest, salt: u64) -> Result<LocateResponse> {
    if request.view.is_empty() {
        return files::locate(base, request, salt);
    }
    let selection = View::parse(&request.view)?.checked_selection(base)?;
    files::locate_with(base, request, salt, |name| selection.file(base.catalog(), name.as_bytes()))
}

fn version_info(base: &Base, entry: &Entry, version: &Version) -> VersionInfo {
    let file = base.catalog().version_of(entry, version);
    let replicas = file.content().into_iter().flat_map(|content| content.complete_replicas());
    let mut locations: Vec<_> = replicas.map(|replica| base.locations.name_of(replica.location()).to_owned()).collect();
    locations.sort();
    let ending = match version.ending() {
        _ if version.ended().is_none() => "",
        Ending::Overwritten | Ending::Regrouped => "overwritten",
        Ending::Removed => "removed",
        Ending::Moved => "moved",
    };
    VersionInfo {
        spec: Some(to_spec(&file)),
        version: version.content().0,
        created_ms: version.written().time.0,
        ended_ms: version.ended().unwrap_or_default().time.0,
        account: version.account().into(),
        ending: ending.into(),
        expires_ms: base.expiry(entry.name(), version).unwrap_or_default().0,
        locations,
    }
}

pub fn list_versions(base: &Base, request: ListVersionsRequest) -> Result<ListVersionsResponse> {
    let name = Name::parse(&request.name)?;
    let Some(entry) = base.catalog().entry(name.as_bytes()).filter(|entry| !entry.versions().is_empty()) else {
        if base.catalog().collections().get(name.as_bytes()).is_some() || base.has_files_below(&name) {
            return Err(Fault::refused(format!(
                "{name} is not a file; `drover ls {name} --at WHEN` and `drover ls {name} --deleted` show its history"
            )));
        }
        return Err(Fault::not_found(format!("there is no file {name}, and no version of one is kept")));
    };
    let before = page::key_after::<u64>(&request.page_token)?.unwrap_or(u64::MAX);
    // To a user, a file that has joined or left a dataset is still the same version.
    let mut shown: Vec<_> = entry.versions().iter().rev().collect();
    shown.dedup_by(|older, newer| older.has_ended_by(Ending::Regrouped) && older.written() == newer.written());
    let rest = shown.into_iter().filter(|version| version.began().commit.0 < before);
    let rows = rest.map(|version| (version.began().commit.0.to_string(), version_info(base, &entry, version)));
    let page = page::take(request.page_size, rows)?;
    Ok(ListVersionsResponse { versions: page.items, next_page_token: page.next_token })
}

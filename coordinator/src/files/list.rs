//! Lists files and collections.

use std::{
    cmp::Reverse,
    collections::BinaryHeap,
    ops::Bound::{Excluded, Included, Unbounded},
};

use drover_proto::{Fault, Name, Result, check_label, v1::*};

use super::{Collection, File, Replica, no_such_name};
use crate::{
    accounts::Caller,
    page,
    state::{State, ids::CollectionId},
};

type Files<'a> = Box<dyn Iterator<Item = (&'a Name, &'a File)> + 'a>;

impl State {
    /// The files of `datasets` that come after `after`, in order and each once.
    pub fn files_in(&self, datasets: &[CollectionId], after: &[u8]) -> impl Iterator<Item = (&Name, &File)> + use<'_> {
        let range = |id: &CollectionId| self.members(*id).range::<[u8], _>((Excluded(after), Unbounded));
        let mut ranges: Vec<_> = datasets.iter().map(range).collect();
        let firsts = ranges.iter_mut().enumerate().filter_map(|(at, range)| Some(Reverse((range.next()?, at))));
        let (mut heap, mut last): (BinaryHeap<_>, _) = (firsts.collect(), None);
        self.catalogue.each(std::iter::from_fn(move || {
            loop {
                let Reverse((name, at)) = heap.pop()?;
                heap.extend(ranges[at].next().map(|next| Reverse((next, at))));
                if last.replace(name) != Some(name) {
                    return Some(name);
                }
            }
        }))
    }

    /// Whether any file's name begins with `name/`.
    pub fn has_files_below(&self, name: &Name) -> bool {
        self.catalogue.below(&name.prefix(), b"").next().is_some()
    }

    fn files_named(&self, request: &ListFilesRequest) -> Result<Files<'_>> {
        let after = &request.page_token;
        if let Some(scope) = request.name.strip_suffix(b":").filter(|scope| !scope.contains(&b':')) {
            let scope = String::from_utf8_lossy(scope);
            check_label("scope", &scope)?;
            if !self.scopes.contains_key(&*scope) {
                return Err(Fault::not_found(format!("there is no scope {scope}; `drover scope ls` lists them")));
            }
            return Ok(Box::new(self.catalogue.below(&request.name, after)));
        }
        let name = Name::parse_trimmed(&request.name)?;
        if let Some(file) = self.catalogue.entry(name.as_bytes()) {
            return Ok(Box::new(std::iter::once(file)));
        }
        if self.collections.contains_key(&name) {
            return Ok(Box::new(self.files_in(&self.datasets_under(&name), after)));
        }
        if !self.has_files_below(&name) {
            return Err(no_such_name(&name));
        }
        Ok(Box::new(self.catalogue.below(&name.prefix(), after)))
    }

    pub fn list_files(&mut self, _: &Caller, request: ListFilesRequest) -> Result<ListFilesResponse> {
        if request.brief && self.awaits_reports() {
            // Its caller would send every file again.
            return Err(Fault::unavailable("the leader is new, and has yet to hear from the agents"));
        }
        let wanted = |file: &File| {
            (request.directories || !file.is_directory())
                && (!request.failed || self.lacks_a_copy(file))
                && (!request.unreadable || !self.is_within_reach(file))
        };
        let rows = self.files_named(&request)?.filter(|(_, file)| wanted(file)).map(|(name, file)| {
            let info = if request.brief {
                brief_info(name, file, self.is_within_reach(file))
            } else {
                self.file_info(name, file)
            };
            (info.spec.as_ref().map(|spec| spec.name.clone()).unwrap_or_default(), info)
        });
        let (files, next_page_token) = page::take(request.page_size, rows)?;
        Ok(ListFilesResponse { files, next_page_token })
    }

    /// Whether a copy that is wanted has failed, or cannot be made now.
    fn lacks_a_copy(&self, file: &File) -> bool {
        let is_held_up = |copy: &Replica| copy.state() == CopyState::Failed || self.why_not_made(copy).is_some();
        !file.unmet.is_empty() || file.copies.iter().any(is_held_up)
    }

    fn why_not_made(&self, copy: &Replica) -> Option<String> {
        if let Some(failure) = copy.failure.and_then(|id| self.failures.get(&id)) {
            return Some(failure.reason.clone());
        }
        if copy.is_complete() {
            return None;
        }
        self.offline_trouble(copy.location).map(|trouble| trouble.reason)
    }

    /// The address of a copy that is an object in a bucket.
    fn url_of_copy(&self, name: &Name, copy: &Replica) -> Option<String> {
        if !copy.is_complete() && !copy.archived {
            return None;
        }
        self.locations.get(&copy.location)?.url_of(name, copy.id)
    }

    fn file_info(&self, name: &Name, file: &File) -> FileInfo {
        let copies = file.copies.iter().map(|copy| CopyInfo {
            location: self.location_name(copy.location).into(),
            state: if copy.archived && copy.state() == CopyState::Failed {
                CopyState::Archived.into()
            } else {
                copy.state
            },
            rules: copy.locks.iter().map(ToString::to_string).collect(),
            reason: self.why_not_made(copy).unwrap_or_default(),
            url: self.url_of_copy(name, copy).unwrap_or_default(),
            online: self.is_online(copy.location),
        });
        let mut copies: Vec<_> = copies.collect();
        copies.sort_by(|a, b| a.location.cmp(&b.location));
        let primary = file.primary.or_else(|| Some(file.copies.iter().find(|copy| copy.is_complete())?.location));
        let primary = primary.map(|id| self.location_name(id).into()).unwrap_or_default();
        let triggers = file.triggers.iter().map(|trigger| self.trigger_info(trigger, file)).collect();
        let unplaced = file.unmet.iter().map(ToString::to_string).collect();
        FileInfo { spec: Some(file.to_spec(name)), version: file.version, copies, primary, triggers, unplaced }
    }

    fn collection_info(&self, collection: &Collection) -> CollectionInfo {
        let members = self.index.members.get(&collection.id);
        let count = members
            .map_or(0, |members| if collection.is_dataset() { members.files } else { members.names.len() as u64 });
        let Collection { kind, closed, .. } = *collection;
        CollectionInfo {
            name: collection.name.to_wire(),
            kind,
            closed,
            members: count,
            bytes: members.map_or(0, |members| members.bytes),
        }
    }

    pub fn list_collections(&mut self, _: &Caller, request: ListCollectionsRequest) -> Result<ListCollectionsResponse> {
        let start = if request.page_token < request.prefix {
            Included(&*request.prefix)
        } else {
            Excluded(&*request.page_token)
        };
        let names: Box<dyn Iterator<Item = &Name>> = if request.parent.is_empty() {
            Box::new(self.collections.range::<[u8], _>((start, Unbounded)).map(|(name, _)| name))
        } else {
            let parent = self.collection(&Name::parse(&request.parent)?)?;
            Box::new(self.members(parent.id).range::<[u8], _>((start, Unbounded)))
        };
        let rows = names
            .take_while(|name| name.as_bytes().starts_with(&request.prefix))
            .filter_map(|name| Some((name.to_wire(), self.collection_info(self.collections.get(name)?))));
        let (collections, next_page_token) = page::take(request.page_size, rows)?;
        Ok(ListCollectionsResponse { collections, next_page_token })
    }

    pub fn stat(&mut self, _: &Caller, request: StatRequest) -> Result<StatResponse> {
        let name = Name::parse_trimmed(&request.name)?;
        let entry = match (self.catalogue.get(name.as_bytes()), self.collections.get(&name)) {
            (Some(file), _) => Some(stat_response::Entry::File(self.file_info(&name, file))),
            (_, Some(collection)) => Some(stat_response::Entry::Collection(self.collection_info(collection))),
            _ if self.has_files_below(&name) => None,
            _ => return Err(no_such_name(&name)),
        };
        Ok(StatResponse { entry })
    }
}

/// A file with no good copy within reach shows no stamp or digest, so that a writer who has it sends it again.
fn brief_info(name: &Name, file: &File, within_reach: bool) -> FileInfo {
    let mut spec = file.to_spec(name);
    if !within_reach {
        (spec.stamp, spec.digest) = Default::default();
    }
    FileInfo { spec: Some(spec), version: file.version, ..FileInfo::default() }
}

//! Says what a load would do to the files of one batch.

use bytes::Bytes;
use drover_proto::v1::{DumpEntry, DumpPart, FileSpec, ListLoadChangesResponse, LoadChange, dump_entry::Record};
use prost::Message;

use super::{
    BulkJob,
    load::{LACKED, LONE_CONTAINER, NO_SUCH_NAME, check_file, is_lone_container},
};
use crate::base::Base;

/// A page token.
#[derive(Message)]
pub struct PreviewPlace {
    /// The first key of the next batch.
    #[prost(bytes = "bytes", tag = "1")]
    pub begin: Bytes,
    #[prost(bool, tag = "2")]
    pub has_found_any: bool,
}

fn change(name: &Bytes, change: &str, why: &str, size: u64) -> LoadChange {
    LoadChange { name: name.clone(), change: change.into(), why: why.into(), size }
}

fn change_to_file(base: &Base, job: &BulkJob, spec: &FileSpec) -> Option<LoadChange> {
    let file = match check_file(base, job, spec) {
        Ok(file) => file,
        Err(fault) => return Some(change(&spec.name, "skipped", &fault.message, spec.size)),
    };
    let (what, why) = match base.catalog().file(&spec.name) {
        _ if file.name.is_directory() => return None,
        None => ("added", ""),
        Some(old) if !file.has_content_of(&old) => ("changed", "content"),
        Some(old) if !base.has_known_copy(&old) => ("changed", "no copy within reach"),
        Some(old) if job.replace && !file.has_attributes_of(&old) => ("changed", "attributes"),
        Some(_) => return None,
    };
    Some(change(&spec.name, what, why, spec.size))
}

/// The page for one batch, or with `None` the last page. `damage` says why a batch has no entries, or is empty.
pub fn preview(
    base: &Base,
    job: &BulkJob,
    part: Option<DumpPart>,
    entries: Vec<DumpEntry>,
    damage: &str,
) -> ListLoadChangesResponse {
    let is_past_the_end = part.is_none();
    let part = part.unwrap_or_default();
    let range = part.range.unwrap_or_default();
    let has_entry = entries.iter().any(|entry| job.takes(&entry.name));
    let mut changes = Vec::new();
    for entry in entries.into_iter().filter(|entry| job.takes(&entry.name)) {
        if is_lone_container(job, &entry) {
            changes.push(change(&entry.name, "skipped", LONE_CONTAINER, 0));
        } else if let Some(Record::File(spec)) = entry.record {
            changes.extend(change_to_file(base, job, &FileSpec { name: entry.name, ..spec }));
        }
    }
    changes.extend(part.skipped.iter().filter(|name| job.takes(name)).map(|name| change(name, "skipped", LACKED, 0)));
    if !damage.is_empty() {
        changes.push(change(&range.begin, "skipped", &format!("{damage}; the names {range} cannot be loaded"), 0));
    }
    let has_found_any = job.has_found_any || has_entry || !changes.is_empty();
    if !is_past_the_end && range.end < job.range.end {
        let next_page_token = PreviewPlace { begin: range.end, has_found_any }.encode_to_vec().into();
        return ListLoadChangesResponse { changes, next_page_token };
    }
    if !has_found_any && !job.only.is_empty() {
        changes.push(change(&job.only, "skipped", NO_SUCH_NAME, 0));
    }
    ListLoadChangesResponse { changes, ..ListLoadChangesResponse::default() }
}

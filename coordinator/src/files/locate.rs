//! Says where files can be read, and takes readers' word that a replica is bad.

use drover_catalog::{Content, File, Replica, ids::LocationId};
use drover_proto::{
    Fault, Result,
    v1::{FileSpec, LocateRequest, LocateResponse, SuspectCopiesRequest, SuspectCopiesResponse},
};
use drover_values::Name;

use super::{parse_names, spec::to_small_spec};
use crate::base::{Base, Download, no_such_name};

/// Why a content without a good replica has none, and the way out.
pub fn why_no_replica(content: &Content) -> &'static str {
    if content.is_lost() {
        "no good copy; put it again, or remove it"
    } else {
        "only archived copies; restore one in its bucket and scrub that location, or put the file again"
    }
}

/// `salt` spreads readers over replicas that are equally good.
pub fn locate(base: &Base, request: LocateRequest, salt: u64) -> Result<LocateResponse> {
    locate_with(base, request, salt, |name| base.catalog().file(name.as_bytes()))
}

/// The same for the versions that `find` gives.
pub fn locate_with(
    base: &Base,
    request: LocateRequest,
    salt: u64,
    find: impl Fn(&Name) -> Option<File>,
) -> Result<LocateResponse> {
    let names = parse_names("names", &request.names)?;
    let from = base.locations.optional(&request.from)?.map(|location| location.id);
    let locate_one = |index: usize, name: &Name| -> Result<(File, Download)> {
        let file = find(name).ok_or_else(|| no_such_name(name))?;
        let content = file.content().ok_or_else(|| no_such_name(name))?;
        let download = base.download(index, file.origin(), content, &replicas_to_read(base, content, from, salt)?);
        Ok((file, download))
    };

    let mut response = LocateResponse::default();
    let mut downloads = Vec::new();
    for (index, name) in names.iter().enumerate() {
        match locate_one(index, name) {
            Ok((file, download)) => {
                response.files.push(to_small_spec(&file));
                downloads.push(download);
            }
            Err(fault) => {
                response.files.push(FileSpec { name: name.to_wire(), ..FileSpec::default() });
                response.problems.push(fault.at(index));
            }
        }
    }
    response.sources = base.sources(downloads);
    Ok(response)
}

/// A location that was asked for is the only one read, unless its replica is still on its way.
fn replicas_to_read<'a>(
    base: &Base,
    content: &'a Content,
    from: Option<LocationId>,
    salt: u64,
) -> Result<Vec<&'a Replica>> {
    if let Some(location) = from {
        let missing = || Fault::not_found(format!("it has no copy at {}", base.locations.name_of(location)));
        let replica = content.replica_at(location).ok_or_else(missing)?;
        if replica.is_complete() {
            return Ok(vec![replica]);
        }
    }
    if !content.has_good_replica() {
        return Err(Fault::corrupt(format!("it has {}", why_no_replica(content))));
    }
    Ok(base.best_replicas(content, salt))
}

pub fn suspect_copies(base: &mut Base, request: SuspectCopiesRequest) -> Result<SuspectCopiesResponse> {
    let location = base.locations.named(&request.location)?.id;
    for name in parse_names("names", &request.names)? {
        base.suspect_file(name.as_bytes(), location);
    }
    Ok(SuspectCopiesResponse {})
}

//! The first half of a put: choosing where files land, and reserving the room.

use std::collections::BTreeMap;

use drover_catalog::{CollectionKind, ids::LocationId};
use drover_proto::{
    Algorithm, Digest, Fault, Result, limits,
    v1::{BeginPutRequest, BeginPutResponse, HashAlgorithm, PlanUploadRequest, PlanUploadResponse, RuleSpec},
};
use drover_values::Name;
use rand::Rng;

use super::{
    NewFile, check_collection_name, check_file_name, create_collection, datasets_for,
    share::{Share, delta_base, fingerprint, upload_for},
    streaming,
};
use crate::{
    accounts::Caller,
    base::Base,
    context::Answer,
    data::Data,
    locations::Location,
    rules::{Arrival, Judge, PlannedAhead, Rule},
    uploads::Sending,
};

/// A content of unknown size lands where there is this much room, if there is such a place.
const UNKNOWN_SIZE_GUESS: u64 = 16 << 30;

/// The part of [`begin_put`] that may take long: planning a new rule for a large dataset.
pub fn plan_begin_put(data: &Data, caller: &Caller, request: &BeginPutRequest, rng: &mut impl Rng) -> PlannedAhead {
    let Some(spec) = request.rule.clone() else { return PlannedAhead::default() };
    let rule = Rule::new(&data.base, caller, RuleSpec { name: request.name.clone(), ..spec });
    rule.map(|rule| data.rules.plan_ahead(&data.base, &rule, request.total_bytes, rng)).unwrap_or_default()
}

pub fn is_adopting(Data { base, rules }: &Data, name: &[u8]) -> bool {
    base.catalog().collections().get(name).is_some_and(|dataset| rules.is_adopting(dataset.id()))
}

/// Whether [`begin_put`] would change nothing. A single file in a scope that exists needs nothing made.
pub fn only_checks(base: &Base, request: &BeginPutRequest) -> bool {
    let has_scope = Name::parse(&request.name).is_ok_and(|name| base.accounts.has_scope(name.scope()));
    request.dry_run || (!request.tree && has_scope)
}

/// If it makes a dataset of many files that are there already, they go on joining it after this returns. A rule must see
/// them all to choose its locations, so the request then gets none, and is to be made again once they have joined.
pub fn begin_put(
    data: &mut Data,
    caller: &Caller,
    request: BeginPutRequest,
    ahead: &PlannedAhead,
) -> Result<BeginPutResponse> {
    let Data { base, rules } = data;
    let is_only_a_check = only_checks(base, &request);
    let name = Name::parse(&request.name)?;
    base.accounts.check_write(caller, name.scope())?;
    if let Some(location) = base.locations.optional(&request.to)? {
        location.check_accepts_puts()?;
    }
    let existing = base.catalog().collections().get(name.as_bytes());
    let is_new = existing.is_none();
    match existing {
        Some(other) if !request.tree || !other.is_dataset() => {
            let noun = other.kind().noun();
            return Err(Fault::exists(format!("{name} is a {noun}; remove it first, or choose another name")));
        }
        Some(_) => {}
        None if request.tree => check_collection_name(base, &name)?,
        None => check_file_name(base, &name)?,
    }

    let algorithm = HashAlgorithm::from(base.accounts.algorithm_of(name.scope()));
    let mut response = BeginPutResponse {
        algorithm: algorithm.into(),
        takes_pending_digest: true,
        keeps_posix: true,
        ..BeginPutResponse::default()
    };
    let rule =
        request.rule.map(|spec| Rule::new(base, caller, RuleSpec { name: name.to_wire(), ..spec })).transpose()?;
    if let Some(rule) = &rule {
        response.warnings = base.locations.expression_warnings(&rule.expression);
        if rules.stand_in_for(rule)?.is_none() {
            rules.check_can_be_met(base, rule, request.total_bytes, ahead)?;
        }
    }
    if is_only_a_check {
        return Ok(response);
    }

    base.accounts.claim_scope(caller, name.scope());
    base.cx.audit(&name);
    if request.tree && is_new {
        let dataset = create_collection(data, caller, &name, CollectionKind::Dataset);
        data.rules.adopt_files(&mut data.base, dataset);
    }
    if request.tree
        && !is_adopting(data, name.as_bytes())
        && let Some(rule) = rule
    {
        response.rule_id = data.rules.ensure(&mut data.base, rule, request.total_bytes, ahead).to_string();
    }
    Ok(response)
}

pub fn plan_upload(data: &mut Data, caller: &Caller, request: PlanUploadRequest) -> Result<Answer<PlanUploadResponse>> {
    plan_landing(data, caller, request, |base, arrival| {
        let Arrival { name, digest, .. } = arrival;
        let wanted = base.accounts.algorithm_of(name.scope());
        if digest.algorithm() == wanted {
            return Ok(());
        }
        Err(Fault::invalid(format!("{name}: the scope {} takes {wanted} digests", name.scope())))
    })
}

/// Plans the upload of files that each pass `admit`. A refusal for want of room may mark a location as full.
pub fn plan_landing(
    data: &mut Data,
    caller: &Caller,
    request: PlanUploadRequest,
    admit: fn(&Base, &Arrival) -> Result<()>,
) -> Result<Answer<PlanUploadResponse>> {
    let base = &data.base;
    limits::at_most("files in an upload", request.files.len(), limits::BATCH_ITEMS)?;
    let to = base.locations.optional(&request.to)?.map(|location| location.id);
    let mut arrivals = Vec::with_capacity(request.files.len());
    for file in request.files.iter().map(NewFile::parse).collect::<Result<Vec<_>>>()? {
        let NewFile { name, digest, size, stamp, .. } = file;
        let digest = digest.ok_or_else(|| Fault::invalid(format!("{name}: a directory has nothing to upload")))?;
        if digest.is_pending() && request.files.len() > 1 {
            return Err(Fault::invalid(format!("{name}: a file with a pending digest must be planned alone")));
        }
        base.accounts.check_write(caller, name.scope())?;
        let entry = base.catalog().entry(name.as_bytes());
        let mut near = entry.as_ref().map(|entry| base.places_of_delta_bases(entry)).unwrap_or_default();
        near.extend(to);
        let current = entry.and_then(|entry| base.catalog().file_of(entry));
        let datasets = datasets_for(base, &name, current.as_ref());
        let arrival = Arrival { name, datasets, digest, size, stamp, near };
        admit(base, &arrival)?;
        arrivals.push(arrival);
    }
    let rule = match (request.rule, arrivals.first()) {
        (Some(spec), Some(first)) => Some(Rule::new(base, caller, RuleSpec { name: first.name.to_wire(), ..spec })?),
        _ => None,
    };

    let can_go_on_at = |location: &&Location| {
        let is_allowed = to.map_or(!request.avoid.contains(&location.name), |to| to == location.id);
        is_allowed && location.check_accepts_puts().is_ok() && !base.locations.is_offline(location.id)
    };
    let streamed = arrivals.first().filter(|file| file.digest.is_pending());
    let sending = if streamed.is_some() { Sending::WhileHashing } else { Sending::AfterHashing };
    let earlier = base.uploads.with_fingerprint(&fingerprint(&caller.account, sending, &arrivals)).next();
    let resumed = earlier.and_then(|upload| base.locations.get(upload.location)).filter(can_go_on_at);
    let needs_digest =
        || Ok(Answer::Granted(PlanUploadResponse { needs_digest: true, ..PlanUploadResponse::default() }));
    if resumed.is_none() && streamed.is_some_and(|file| streaming::may_be_there(base, file)) {
        return needs_digest();
    }

    let fixed = resumed.map(|location| location.id).or(to);
    let mut wanted = Vec::new();
    if fixed.is_none() || streamed.is_some() {
        wanted = Judge::default().targets_for(&mut data.rules, &mut data.base, &arrivals, rule);
    }
    let base = &mut data.base;
    let landings = match fixed {
        Some(location) => vec![location; arrivals.len()],
        None => choose_landings(base, &arrivals, &wanted, &request.avoid)?,
    };
    if streamed.is_some() && !landings.iter().all(|location| base.has_blocks(*location)) {
        return needs_digest();
    }
    let mut indexes_by_location = BTreeMap::<LocationId, Vec<u32>>::new();
    for (index, location) in (0..).zip(landings) {
        indexes_by_location.entry(location).or_default().push(index);
    }

    let mut shares = Vec::new();
    for (location, indexes) in indexes_by_location {
        let files: Vec<_> = indexes.iter().map(|index| &arrivals[*index as usize]).collect();
        let bases = files.iter().map(|file| if request.no_delta { None } else { delta_base(base, file, location) });
        let bases = bases.collect();
        match upload_for(base, caller, location, sending, &files) {
            Ok(upload) => shares.push(Share { upload, indexes, files, bases }),
            Err(fault) => return Ok(Answer::Refused(fault)),
        }
    }
    let mut response = PlanUploadResponse::default();
    for share in shares {
        let mut relay = None;
        if sending == Sending::WhileHashing {
            // Each ticket names the next location, so the last is made first.
            for next in share.relays(base, caller, &wanted.concat()).into_iter().rev() {
                relay = next.open(base, relay);
                response.relay_tickets.extend(relay.as_ref().map(|relay| relay.ticket.clone()));
            }
        }
        response.targets.extend(share.open(base, relay));
    }
    Ok(Answer::Granted(response))
}

/// The order in which locations take files that no rule wants anywhere, least first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct LandingRank {
    lacks_room: bool,
    is_transient: bool,
    is_bucket: bool,
    lacks_the_contents: bool,
    lacks_a_base: bool,
    /// It depends on the top of the tree, so that a tree stays together.
    draw: Digest,
}

fn landing_rank(base: &Base, location: &Location, files: &[Arrival]) -> LandingRank {
    let holdings = base.catalog().holdings();
    let bytes_of = |is_counted: &dyn Fn(&Arrival) -> bool| -> u64 {
        files.iter().filter(|file| is_counted(file)).map(|file| file.size).sum()
    };
    let sampled = bytes_of(&|file| holdings.covers(&file.digest, file.size));
    let held = bytes_of(&|file| holdings.holders(&file.digest, file.size).any(|id| id == location.id));
    let top = files.first().map(|file| file.name.ancestors().next().unwrap_or(file.name.as_bytes()));
    let needed = if files.iter().any(Arrival::has_unknown_size) { UNKNOWN_SIZE_GUESS } else { bytes_of(&|_| true) };
    LandingRank {
        lacks_room: base.room_left(location) < needed,
        is_transient: location.transient,
        is_bucket: location.is_s3(),
        lacks_the_contents: held * 4 < sampled,
        lacks_a_base: !files.iter().any(|file| file.near.contains(&location.id)),
        draw: Digest::of(Algorithm::Blake3, &[top.unwrap_or_default(), location.name.as_bytes()].concat()),
    }
}

/// For each file: a disk that its rules want, else a transient location, else a bucket that they want, else any place
/// with room.
fn choose_landings(
    base: &Base,
    files: &[Arrival],
    wanted: &[Vec<LocationId>],
    avoid: &[String],
) -> Result<Vec<LocationId>> {
    let is_open = |location: &&Location| {
        location.check_accepts_puts().is_ok()
            && base.locations.is_online(location.id)
            && !avoid.contains(&location.name)
    };
    let mut open: Vec<_> = base.locations.iter().filter(is_open).collect();
    open.sort_by_cached_key(|location| landing_rank(base, location, files));
    let Some(best) = open.first() else {
        let message =
            "no location can take a put now; `drover location ls` shows why, and `drover location add` makes one";
        return Err(if base.locations.has_unheard() { Fault::unavailable(message) } else { Fault::refused(message) });
    };
    let landing = |wanted: &[LocationId], file: &Arrival| {
        if wanted.is_empty() {
            return best.id;
        }
        let targets = || wanted.iter().filter_map(|id| open.iter().find(|location| location.id == *id));
        let can_hold = |location: &Location| base.locations.marks(location).is_none_or(|marks| file.size <= marks.high);
        let disk = targets().find(|location| !location.is_s3());
        let transient = || open.iter().filter(|at| at.transient && can_hold(at)).min_by_key(|at| at.full);
        disk.or_else(transient).or_else(|| targets().next()).unwrap_or(best).id
    };
    Ok(wanted.iter().zip(files).map(|(wanted, file)| landing(wanted, file)).collect())
}

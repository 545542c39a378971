//! The first half of a put: choosing where files land, and reserving the room.

use std::collections::BTreeMap;

use drover_catalog::{
    CollectionKind, Standing,
    ids::{LocationId, UploadId},
};
use drover_proto::{
    Algorithm, Digest, Fault, Hasher, Result, limits,
    units::Size,
    v1::{
        BeginPutRequest, BeginPutResponse, CopyRef, Grant, HashAlgorithm, PlanUploadRequest, PlanUploadResponse,
        RuleSpec, Source, grant::Direction,
    },
};
use drover_values::Name;
use rand::Rng;

use super::{NewFile, check_collection_name, check_file_name, create_collection, datasets_for};
use crate::{
    accounts::Caller,
    base::Base,
    context::Answer,
    data::Data,
    locations::{Location, Marks},
    rules::{Arrival, Judge, PlannedAhead, Rule},
    uploads::Upload,
};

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
    let mut response = BeginPutResponse { algorithm: algorithm.into(), ..BeginPutResponse::default() };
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
    let mut arrivals = Vec::with_capacity(request.files.len());
    for NewFile { name, digest, size, .. } in request.files.iter().map(NewFile::parse).collect::<Result<Vec<_>>>()? {
        let digest = digest.ok_or_else(|| Fault::invalid(format!("{name}: a directory has nothing to upload")))?;
        base.accounts.check_write(caller, name.scope())?;
        let datasets = datasets_for(base, &name, base.catalog().file(name.as_bytes()).as_ref());
        let arrival = Arrival { name, datasets, digest, size };
        admit(base, &arrival)?;
        arrivals.push(arrival);
    }
    let rule = match (request.rule, arrivals.first()) {
        (Some(spec), Some(first)) => Some(Rule::new(base, caller, RuleSpec { name: first.name.to_wire(), ..spec })?),
        _ => None,
    };

    let to = base.locations.optional(&request.to)?.map(|location| location.id);
    let can_go_on_at = |location: &&Location| {
        let is_allowed = to.map_or(!request.avoid.contains(&location.name), |to| to == location.id);
        is_allowed && location.check_accepts_puts().is_ok() && !base.locations.is_offline(location.id)
    };
    let earlier = base.uploads.with_fingerprint(&fingerprint(&caller.account, &arrivals)).next();
    let resumed = earlier.and_then(|upload| base.locations.get(upload.location)).filter(can_go_on_at);
    let landings = match resumed.map(|location| location.id).or(to) {
        Some(location) => vec![location; arrivals.len()],
        None => choose_landings(data, &arrivals, rule, &request.avoid)?,
    };
    let mut indexes_by_location = BTreeMap::<LocationId, Vec<u32>>::new();
    for (index, location) in (0..).zip(landings) {
        indexes_by_location.entry(location).or_default().push(index);
    }

    let base = &mut data.base;
    let mut shares = Vec::new();
    for (location, indexes) in indexes_by_location {
        let files: Vec<_> = indexes.iter().map(|index| &arrivals[*index as usize]).collect();
        match upload_for(base, caller, location, &files) {
            Ok(upload) => shares.push(Share { upload, indexes, files }),
            Err(fault) => return Ok(Answer::Refused(fault)),
        }
    }
    let targets = shares.into_iter().filter_map(|share| share.open(base)).collect();
    Ok(Answer::Granted(PlanUploadResponse { targets }))
}

/// The files of a request that go to one location.
struct Share<'a> {
    upload: Upload,
    /// Their positions in the request.
    indexes: Vec<u32>,
    files: Vec<&'a Arrival>,
}

impl Share<'_> {
    /// Stores the upload, and issues its ticket.
    fn open(self, base: &mut Base) -> Option<Source> {
        let Self { upload, indexes, files } = self;
        let needs_names = base.locations.is_s3(upload.location);
        let copies = files.iter().zip(upload.replica_ids()).map(|(file, id)| CopyRef {
            id,
            digest: file.digest.to_wire(),
            size: file.size,
            name: if needs_names { file.name.to_wire() } else { Default::default() },
        });
        let grant = Grant {
            direction: Direction::Upload.into(),
            copies: copies.collect(),
            account: upload.account.clone(),
            upload: upload.id.0,
            ..Grant::default()
        };
        let target = base.ticketed(upload.location, indexes, grant);
        base.uploads.open(&base.cx, upload);
        target
    }
}

fn fingerprint<'a>(account: &str, files: impl IntoIterator<Item = &'a Arrival>) -> Vec<u8> {
    let mut hasher = Hasher::new(Algorithm::Blake3);
    hasher.update(account.as_bytes());
    for file in files {
        for part in [b"\0", file.name.as_bytes(), b"\0", file.digest.as_bytes(), &file.size.to_le_bytes()] {
            hasher.update(part);
        }
    }
    hasher.finish().hash().into()
}

/// The upload that these files had before, or a new one, not yet stored, if the location has room.
fn upload_for(base: &mut Base, caller: &Caller, location: LocationId, files: &[&Arrival]) -> Result<Upload> {
    base.locations.existing(location)?.check_accepts_puts()?;
    if let Some(why) = base.locations.why_not_online(location) {
        let message = format!("location {}: {why}", base.locations.name_of(location));
        return Err(if base.locations.is_offline(location) {
            Fault::refused(message)
        } else {
            Fault::unavailable(message)
        });
    }
    let fingerprint = fingerprint(&caller.account, files.iter().copied());
    if let Some(upload) = base.uploads.with_fingerprint(&fingerprint).find(|upload| upload.location == location) {
        return Ok(upload.clone());
    }
    admit_files(base, location, files)?;
    let count = files.len() as u64;
    let needs_names = base.locations.is_s3(location);
    Ok(Upload {
        id: UploadId(base.cx.new_ids(count + 1)),
        location,
        account: caller.account.clone(),
        count,
        bytes: files.iter().map(|file| file.size).sum(),
        fingerprint,
        names: if needs_names { files.iter().map(|file| file.name.clone()).collect() } else { Vec::new() },
    })
}

/// The order in which locations take files that no rule wants anywhere, least first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct LandingRank {
    lacks_room: bool,
    is_transient: bool,
    is_bucket: bool,
    lacks_the_contents: bool,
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
    LandingRank {
        lacks_room: base.room_left(location) < bytes_of(&|_| true),
        is_transient: location.transient,
        is_bucket: location.is_s3(),
        lacks_the_contents: held * 4 < sampled,
        draw: Digest::of(Algorithm::Blake3, &[top.unwrap_or_default(), location.name.as_bytes()].concat()),
    }
}

/// For each file: a disk that its rules want, else a transient location, else a bucket that they want, else any place
/// with room.
fn choose_landings(
    data: &mut Data,
    files: &[Arrival],
    rule: Option<Rule>,
    avoid: &[String],
) -> Result<Vec<LocationId>> {
    let Data { base, rules } = data;
    let wanted = Judge::default().targets_for(rules, base, files, rule);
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

/// Has history give way to so many bytes, if that is needed and will do. Returns whether room is on its way.
fn make_room(base: &mut Base, id: LocationId, bytes: u64) -> Result<bool> {
    let location = base.locations.existing(id)?.clone();
    if base.room_left(&location) < bytes && !base.history.evictions.rounds.contains_key(&id) {
        return Ok(false);
    }
    let excess = base.excess(&location, bytes);
    if excess > base.reclaimable(id) || (excess > 0 && !base.give_way(id, excess)) {
        return Ok(false);
    }
    let lacking = base.room(&location).lacking_on_disk(base.catalog().totals(), bytes);
    // A transient location also counts the copies that are being deleted.
    let is_deleting = location.transient && base.garbage_at(id).count > 0;
    Ok(if lacking > 0 { base.free_disk(id, lacking) } else { excess > 0 || is_deleting })
}

/// Whether a disk's next report may show that history must give way to so many bytes.
fn may_need_room(base: &Base, location: &Location, bytes: u64) -> bool {
    let lacking = |bytes: u64| base.room(location).lacking_on_disk(base.catalog().totals(), bytes);
    base.reclaimable(location.id) > 0 && lacking(bytes) == 0 && lacking(bytes + base.unreported_bytes(location.id)) > 0
}

/// Refuses files that a location has no room for. Reservations count, so concurrent puts cannot overshoot. Only a
/// refused single file marks a transient location full, because a writer splits a refused batch.
fn admit_files(base: &mut Base, id: LocationId, files: &[&Arrival]) -> Result<()> {
    let bytes: u64 = files.iter().map(|file| file.size).sum();
    let is_room_coming = make_room(base, id, bytes)?;
    if !is_room_coming && may_need_room(base, base.locations.existing(id)?, bytes) {
        return Err(Fault::unavailable(format!(
            "location {} is nearly full, and has yet to report",
            base.locations.name_of(id)
        )));
    }
    base.reopen_if_drained(id);
    let location = base.locations.existing(id)?;
    let name = &location.name;
    let wait = || Err(Fault::unavailable(format!("location {name} is deleting history to make room")));
    let occupied = base.occupied(id);
    if let Some(Marks { high, low }) = base.locations.marks(location)
        && (location.full || occupied + bytes > high)
    {
        if is_room_coming {
            return wait();
        }
        let is_single = files.len() == 1;
        if is_single && bytes > high {
            return Err(Fault::refused(format!(
                "{} is more than the high mark of {name}, {}",
                Size(bytes),
                Size(high)
            )));
        }
        let refusal = Fault::full(format!(
            "the transient location {name} is full: it holds {} and its high mark is {}; try again when \
             replication has brought it below {}",
            Size(occupied),
            Size(high),
            Size(low)
        ));
        if is_single {
            base.locations.set_full(id, true);
        }
        return Err(refusal);
    }
    let room = base.room(location).left(base.catalog().totals());
    if room < bytes {
        if is_room_coming {
            return wait();
        }
        let kept = base.catalog().totals().history_at(id, Standing::Kept).all().bytes;
        let history = match kept {
            0 => String::new(),
            _ => format!(". {} of it is history, which `drover rm --purge --only-old` frees", Size(kept)),
        };
        return Err(Fault::full(format!(
            "location {name} is full: it has room for {}, not {}; free some space there, or use another{history}",
            Size(room),
            Size(bytes)
        )));
    }
    Ok(())
}

//! The second half of a put: naming what was uploaded.

use std::collections::{BTreeSet, HashMap, HashSet};

use bytes::Bytes;
use drover_catalog::{
    Author, Content, File, Replica, Version,
    ids::{CollectionId, ContentId, LocationId, ReplicaId, UploadId},
};
use drover_proto::{
    Digest, Fault, Result, limits,
    units::Time,
    v1::{CommitUploadRequest, CommitUploadResponse, Grant, RuleSpec, grant::Direction},
};
use drover_trust::TicketKey;
use drover_values::Name;

use super::{NewFile, check_open};
use crate::{
    accounts::Caller,
    base::{Base, check_can_have_more},
    data::Data,
    rules::{Judge, PlannedAhead, Rule, leave_when_replicated},
    uploads::{Sending, Upload},
};

/// What an uploaded replica may be given to.
#[derive(PartialEq, Eq, Hash)]
struct Uploaded {
    digest: Digest,
    size: u64,
    /// The name that a bucket has it under. It is empty for a disk, where any name may take it.
    stored_as: Bytes,
}

#[derive(Clone, Copy)]
struct Landed {
    replica: ReplicaId,
    location: LocationId,
}

/// Durable replicas that wait for a name, and the uploads that they came in.
#[derive(Default)]
pub struct Receipts {
    waiting: HashMap<Uploaded, Vec<Landed>>,
    /// Those that relays have made. They all go to the file that takes one of `waiting`.
    relayed: HashMap<Uploaded, Vec<Landed>>,
    uploads: BTreeSet<UploadId>,
    taken: HashSet<u64>,
}

/// The upload that a ticket or receipt belongs to, with what it grants, if the upload is still open.
fn open_upload<'a>(
    base: &'a Base,
    caller: &Caller,
    sealed: &Bytes,
    direction: Direction,
) -> Result<Option<(&'a Upload, Grant)>> {
    let Some(upload) = base.uploads.get(UploadId(TicketKey::peek(sealed)?.upload)) else { return Ok(None) };
    let location = base.locations.get(upload.location);
    let Some(agent) = location.and_then(|location| base.fleet.agents().get(&location.agent)) else { return Ok(None) };
    // It is good for as long as its upload is open.
    let grant = agent.ticket_key(&base.cx).open(sealed, direction, Time(0));
    let grant = grant.map_err(|fault| Fault::invalid(fault.message))?;
    if upload.account != caller.account || grant.location != upload.location.0 {
        return Err(Fault::denied("the upload is another account's"));
    }
    Ok(Some((upload, grant)))
}

impl Receipts {
    /// `abandoned` are the tickets of uploads that end without a receipt.
    pub fn open(base: &Base, caller: &Caller, receipts: &[Bytes], abandoned: &[Bytes]) -> Result<Self> {
        let mut opened = Self::default();
        for receipt in receipts {
            let Some((upload, grant)) = open_upload(base, caller, receipt, Direction::Receipt)? else { continue };
            if !opened.uploads.insert(upload.id) {
                continue;
            }
            for copy in grant.copies.into_iter().rev().filter(|copy| upload.replica_ids().contains(&copy.id)) {
                let uploaded = Uploaded { digest: Digest::parse(&copy.digest)?, size: copy.size, stored_as: copy.name };
                let landed = Landed { replica: ReplicaId(copy.id), location: upload.location };
                let list = if upload.sending() == Sending::Relayed { &mut opened.relayed } else { &mut opened.waiting };
                list.entry(uploaded).or_default().push(landed);
            }
        }
        for ticket in abandoned {
            if let Some((upload, _)) = open_upload(base, caller, ticket, Direction::Upload)? {
                opened.uploads.insert(upload.id);
            }
        }
        Ok(opened)
    }

    /// The replicas for a file whose content buckets have under `bucket_name`, from the one that it has landed as.
    fn take(&mut self, bucket_name: &Name, file: &NewFile) -> Option<Vec<Landed>> {
        let digest = file.digest?;
        let mut take = |stored_as| self.waiting.get_mut(&Uploaded { digest, size: file.size, stored_as })?.pop();
        let mut landed = vec![take(Bytes::new()).or_else(|| take(bucket_name.to_wire()))?];
        landed.extend(
            self.relayed.remove(&Uploaded { digest, size: file.size, stored_as: Bytes::new() }).unwrap_or_default(),
        );
        self.taken.extend(landed.iter().map(|landed| landed.replica.0));
        Some(landed)
    }

    /// Ends the uploads. The replicas that no name has taken are collected.
    pub fn close(self, base: &mut Base) {
        for id in self.uploads {
            base.end_upload(id, |replica| self.taken.contains(&replica));
        }
    }
}

/// The datasets that a file of this name is in: those that `current` is in, and those whose names it lies below.
pub fn datasets_for(base: &Base, name: &Name, current: Option<&File>) -> Vec<CollectionId> {
    let mut datasets = current.map_or(Vec::new(), |file| file.version().datasets().into());
    for collection in name.ancestors().filter_map(|path| base.catalog().collections().get(path)) {
        if collection.is_dataset() && !datasets.contains(&collection.id()) {
            datasets.push(collection.id());
        }
    }
    datasets
}

/// Keeps names a tree: nothing lies below a file.
pub fn check_file_name(base: &Base, name: &Name) -> Result<()> {
    let catalog = base.catalog();
    if catalog.has_file(name.as_bytes()) {
        return Ok(());
    }
    let in_the_way = |other: &Name, what: &str| {
        Err(Fault::exists(format!(
            "{other} is a {what} in the catalogue; remove it first, or put the tree with --delete"
        )))
    };
    // A directory is only ever added below others that were checked, so its own entry vouches for the path.
    let parent = name.as_bytes().iter().rposition(|byte| *byte == b'/').map(|slash| &name.as_bytes()[..=slash]);
    if !parent.is_some_and(|parent| catalog.has_file(parent))
        && let Some(file) = name.ancestors().find_map(|path| catalog.file(path))
    {
        return in_the_way(file.name(), "file");
    }
    if let Some(collection) = catalog.collections().get(name.as_bytes()) {
        return in_the_way(name, collection.kind().noun());
    }
    if !name.is_directory() && base.has_files_below(name) {
        return in_the_way(name, "directory");
    }
    Ok(())
}

pub fn commit_upload(data: &mut Data, caller: &Caller, request: CommitUploadRequest) -> Result<CommitUploadResponse> {
    let Data { base, rules } = data;
    limits::at_most("files in a commit", request.files.len(), limits::BATCH_ITEMS)?;
    let mut receipts = Receipts::open(base, caller, &request.receipts, &request.abandoned)?;
    let rule = match (request.rule, &request.files[..]) {
        (None, _) => None,
        (Some(spec), [file]) => Some(Rule::new(base, caller, RuleSpec { name: file.name.clone(), ..spec })?),
        _ => return Err(Fault::invalid("a rule can be committed only with exactly one file")),
    };
    if let Some(rule) = &rule {
        rules.stand_in_for(rule)?;
    }
    let files = request.files.iter().map(NewFile::parse).collect::<Result<Vec<_>>>()?;
    for file in &files {
        base.accounts.check_write(caller, file.name.scope())?;
    }

    let mut response = CommitUploadResponse::default();
    let mut named = Vec::new();
    for (index, file) in files.into_iter().enumerate() {
        match name_file(base, caller, caller.as_author(), &file, &mut receipts) {
            Ok(()) => named.push(file.name),
            Err(fault) => response.refused.push(fault.at(index)),
        }
    }
    receipts.close(base);
    let Some(first) = named.first() else { return Ok(response) };
    if let Some(rule) = rule {
        response.rule_id = rules.ensure(base, rule, 0, &PlannedAhead::default()).to_string();
    }
    Judge::default().names(rules, base, &named);
    base.cx.audit(format_args!("{} names from {first}", named.len()));
    Ok(response)
}

/// The file whose content `file` says that it has, if it does, and they may share it.
fn file_to_share_with(base: &Base, file: &NewFile) -> Option<File> {
    if file.content_of.is_empty() {
        return None;
    }
    let other = base.catalog().file(&file.content_of)?;
    let has_room = other.content()?.linked_from().len() + 2 <= limits::HARD_LINKS_OF_CONTENT;
    let is_usable = other.name().scope() == file.name.scope() && base.has_known_copy(&other);
    (has_room && is_usable && file.has_content_of(&other)).then_some(other)
}

/// Makes `file` the live version of its name. Content that the name has already needs no upload, unless it has no
/// replica within reach. After an error nothing has changed. The caller applies the rules.
pub fn name_file(
    base: &mut Base,
    caller: &Caller,
    author: Author<'_>,
    file: &NewFile,
    receipts: &mut Receipts,
) -> Result<()> {
    check_file_name(base, &file.name)?;
    let mut entry = base.catalog().entry_or_new(&file.name);
    let current = base.catalog().file_of(entry.clone());
    let datasets = datasets_for(base, &file.name, current.as_ref());
    let mut same = current.as_ref().filter(|current| file.has_content_of(current));
    // A dataset that release 1 has closed takes the same tree again, and stays without owners.
    let only_gains_posix = |same: &File| *same.version().attributes() == file.attributes.without_posix();
    let has_same_attributes = same.is_some_and(|same| {
        file.has_attributes_of(same) || (only_gains_posix(same) && check_open(base, caller, &datasets).is_err())
    });
    if !has_same_attributes || same.is_some_and(|same| same.version().datasets() != datasets) {
        check_open(base, caller, &datasets)?;
        check_can_have_more(&entry)?;
    }
    let mut landed = None;
    let mut shared = None;
    if file.digest.is_some() && !same.is_some_and(|same| base.has_known_copy(same)) {
        landed = same.and_then(|same| receipts.take(same.content()?.bucket_name(same.origin()), file));
        if landed.is_none() {
            // A file that has been moved and lands in a bucket has another key there, so it gets a content of its own.
            same = None;
            landed = receipts.take(&file.name, file);
        }
        if landed.is_none() {
            let gone = || Fault::aborted("no open upload has its content; upload it again");
            shared = Some(file_to_share_with(base, file).ok_or_else(gone)?);
        }
    }

    let moment = base.moment();
    let attributes = file.attributes.clone();
    let mut content = same.and_then(File::content).cloned();
    let version = match (same, &shared) {
        (Some(_), _) if has_same_attributes => None,
        (Some(same), _) => Some(same.version().with_attributes(moment, &caller.account, attributes)),
        (None, Some(other)) => Some(base.version_sharing(other, &file.name, &caller.account, attributes)?),
        (None, None) => {
            let id = ContentId(base.cx.new_id());
            content = file.digest.map(|digest| Content::new(id, digest, file.size));
            Some(Version::new(moment, &caller.account, attributes, id))
        }
    };
    if let Some(mut version) = version {
        version.set_author(author);
        base.accounts.claim_scope(caller, file.name.scope());
        entry.begin_version(version);
    }
    entry.regroup(moment, datasets);
    if let Some(version) = entry.live_mut() {
        version.set_writer_notes(file.stamp, file.mounted_in);
    }
    if let Some((mut content, landed)) = content.zip(landed) {
        let origin = same.map_or(&file.name, File::origin);
        for landed in landed {
            add_landed_replica(base, origin, &mut content, landed);
        }
        if origin == entry.name() {
            entry.set_content(content);
        } else {
            let mut other = base.catalog().entry_or_new(origin);
            other.set_content(content);
            base.store(&other);
        }
    }
    base.store_versions(entry);
    Ok(())
}

fn add_landed_replica(base: &mut Base, origin: &Name, content: &mut Content, Landed { replica, location }: Landed) {
    base.unlink_replicas(origin, content, |other| other.location() == location);
    content.add_replica(Replica::uploaded(replica, location, base.cx.now()));
    if base.locations.is_transient(location) {
        content.set_triggers(vec![leave_when_replicated()]);
        content.set_primary(Some(location));
    }
    base.note_arrival(location, content.size());
}

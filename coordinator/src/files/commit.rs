//! The second half of a put: naming what was uploaded.

use std::collections::{HashMap, HashSet};

use bytes::Bytes;
use drover_proto::{
    Algorithm, Digest, Fault, Name, Result, limits,
    units::Time,
    v1::{grant::Direction, *},
};
use drover_trust::TicketKey;

use super::{File, Replica};
use crate::{
    accounts::Caller,
    rules::{Judge, Trigger},
    state::{State, ids::*},
};

/// Durable copies that wait for a name, and the uploads that they came in.
#[derive(Default)]
pub struct Receipts {
    /// By digest, size, and the name that they were stored under if any.
    copies: HashMap<(Digest, u64, Bytes), Vec<(CopyId, LocationId)>>,
    uploads: HashSet<UploadId>,
    taken: HashSet<u64>,
}

impl Receipts {
    pub fn take(&mut self, name: &Name, file: &File) -> Option<(CopyId, LocationId)> {
        let mut take = |stored_as| self.copies.get_mut(&(file.digest, file.size, stored_as))?.pop();
        take(Bytes::new()).or_else(|| take(name.to_wire())).inspect(|(id, _)| self.taken.extend([id.0]))
    }
}

impl State {
    /// The datasets that a file of this name is in: those it is in now, and those whose names it lies below.
    pub fn parents_for(&self, name: &Name) -> Vec<CollectionId> {
        let mut parents = self.catalogue.get(name.as_bytes()).map(|file| file.parents.clone()).unwrap_or_default();
        for dataset in name.ancestors().filter_map(|path| self.collections.get(path)).filter(|found| found.is_dataset())
        {
            if !parents.contains(&dataset.id) {
                parents.push(dataset.id);
            }
        }
        parents
    }

    /// Keeps names a tree: nothing lies below a file.
    pub fn check_file_name(&self, name: &Name) -> Result<()> {
        if self.catalogue.get(name.as_bytes()).is_some() {
            return Ok(());
        }
        let in_the_way = |other: &Name, what: &str| {
            Err(Fault::exists(format!(
                "{other} is a {what} in the catalogue; remove it first, or put the tree with --delete"
            )))
        };
        // A directory is only ever added below others that were checked, so its own entry vouches for the path.
        let parent = name.as_bytes().iter().rposition(|byte| *byte == b'/').map(|slash| &name.as_bytes()[..=slash]);
        if parent.is_none_or(|parent| self.catalogue.get(parent).is_none())
            && let Some((file, _)) = name.ancestors().find_map(|path| self.catalogue.entry(path))
        {
            return in_the_way(file, "file");
        }
        match self.collections.get(name) {
            Some(collection) => in_the_way(name, collection.noun()),
            None if !name.is_directory() && self.has_files_below(name) => in_the_way(name, "directory"),
            None => Ok(()),
        }
    }

    pub fn check_algorithm(&self, name: &Name, file: &File) -> Result<()> {
        let wanted = Algorithm::from(self.algorithm_of(name.scope()));
        if file.digest.algorithm() != wanted {
            return Err(Fault::invalid(format!("{name}: the scope {} takes {wanted} digests", name.scope())));
        }
        Ok(())
    }

    /// The upload that a ticket or receipt belongs to, if it is still open.
    fn open_upload(&self, caller: &Caller, sealed: &Bytes, direction: Direction) -> Result<Option<(UploadId, Grant)>> {
        let Some(upload) = self.uploads.get(&UploadId(TicketKey::peek(sealed)?.upload)) else { return Ok(None) };
        let Some(agent) = self.locations.get(&upload.location).and_then(|at| self.agents.get(&at.agent)) else {
            return Ok(None);
        };
        // It is good for as long as its upload is open.
        let grant =
            self.ticket_key(agent).open(sealed, direction, Time(0)).map_err(|fault| Fault::invalid(fault.message))?;
        if upload.account != caller.account || grant.location != upload.location.0 {
            return Err(Fault::denied("the upload is another account's"));
        }
        Ok(Some((upload.id, grant)))
    }

    /// `abandoned` are the tickets of uploads that end without a receipt.
    pub fn open_receipts(&self, caller: &Caller, receipts: &[Bytes], abandoned: &[Bytes]) -> Result<Receipts> {
        let mut opened = Receipts::default();
        for receipt in receipts {
            let Some((id, grant)) = self.open_upload(caller, receipt, Direction::Receipt)? else { continue };
            let allowed = self.uploads[&id].copy_ids();
            let first_receipt = opened.uploads.insert(id);
            for copy in grant.copies.into_iter().rev().filter(|copy| first_receipt && allowed.contains(&copy.id)) {
                let key = (Digest::parse(&copy.digest)?, copy.size, copy.name);
                opened.copies.entry(key).or_default().push((CopyId(copy.id), LocationId(grant.location)));
            }
        }
        for ticket in abandoned {
            opened.uploads.extend(self.open_upload(caller, ticket, Direction::Upload)?.map(|(id, _)| id));
        }
        Ok(opened)
    }

    /// Ends the uploads. The copies that no name has taken are collected.
    pub fn close_receipts(&mut self, Receipts { uploads, taken, .. }: Receipts) {
        uploads.into_iter().for_each(|id| self.end_upload(id, |copy| taken.contains(&copy)));
    }

    pub fn commit_upload(&mut self, caller: &Caller, request: CommitUploadRequest) -> Result<CommitUploadResponse> {
        limits::at_most("files in a commit", request.files.len(), limits::BATCH_ITEMS)?;
        let mut receipts = self.open_receipts(caller, &request.receipts, &request.abandoned)?;
        let rule = match (request.rule, &request.files[..]) {
            (None, _) => None,
            (Some(spec), [file]) => Some(self.new_rule(caller, RuleSpec { name: file.name.clone(), ..spec })?),
            _ => return Err(Fault::invalid("a rule can be committed only with exactly one file")),
        };
        rule.iter().try_for_each(|rule| self.stand_in_for(rule).map(drop))?;
        let files = request.files.iter().map(File::from_spec).collect::<Result<Vec<_>>>()?;
        files.iter().try_for_each(|(name, _)| self.check_write(caller, name.scope()))?;

        let (mut response, mut named) = (CommitUploadResponse::default(), Vec::new());
        for (index, (name, file)) in files.into_iter().enumerate() {
            match self.name_file(caller, &name, file.clone(), &mut || receipts.take(&name, &file)) {
                Ok(()) => named.push(name),
                Err(fault) => response.refused.push(fault.at(index)),
            }
        }
        self.close_receipts(receipts);
        if let Some(rule) = rule.filter(|_| !named.is_empty()) {
            response.rule_id = self.ensure_rule(rule, 0).to_string();
        }
        let mut judge = Judge::default();
        named.iter().for_each(|name| judge.by_name(self, name));
        if let Some(first) = named.first() {
            self.audit(format_args!("{} names from {first}", named.len()));
        }
        Ok(response)
    }

    /// Gives `name` this file: as a new version with the copy from `take_copy`, or if the content is the same, by
    /// changing what describes it, and adding that copy if it has no other within reach. The caller applies rules.
    pub fn name_file(
        &mut self,
        caller: &Caller,
        name: &Name,
        mut file: File,
        take_copy: &mut dyn FnMut() -> Option<(CopyId, LocationId)>,
    ) -> Result<()> {
        self.check_file_name(name)?;
        file.parents = self.parents_for(name);
        let old = self.catalogue.get(name.as_bytes());
        let same = old.filter(|old| old.has_content_of(&file)).cloned();
        let described = |file: &File| (file.kind, file.mode, file.mtime_seconds, file.mtime_nanos, file.parents.len());
        if same.as_ref().is_none_or(|old| described(old) != described(&file)) {
            self.check_open(caller, &file.parents, &HashSet::new())?;
        }
        let needs_copy = !self.is_within_reach(same.as_ref().unwrap_or(&file));
        let gone = || Fault::aborted("no open upload has its content; upload it again");
        let landed = needs_copy.then(|| take_copy().ok_or_else(gone)).transpose()?;
        match same {
            Some(File { version, copies, unmet, triggers, primary, .. }) => {
                file = File { version, copies, unmet, triggers, primary, ..file }
            }
            None => {
                file.version = self.new_id();
                self.claim_scope(caller, name.scope());
                self.delete_file(name);
            }
        }
        if let Some((id, location)) = landed {
            self.unlink_copies(name, &mut file, |copy| copy.location == location);
            file.copies.push(Replica {
                unlocked: Some(self.now),
                ..Replica::new(id, location, CopyState::Completed, self.now)
            });
            if self.is_transient(location) {
                (file.triggers, file.primary) = (vec![Trigger::leave_when_replicated()], Some(location));
            }
            self.live.fleet.note_throughput(self.now, file.size);
        }
        self.store_file(name, Some(file));
        Ok(())
    }
}

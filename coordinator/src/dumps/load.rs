//! Takes a dump's batches into the catalogue, and at the end its rules.

use std::collections::HashSet;

use drover_proto::{
    Code, Fault, Name, Result, limits,
    units::Time,
    v1::{dump_entry::Record, *},
};
use drover_text::{Escaped, printable, quoted, shorten};

use super::{BulkJob, BulkWork, Deferred, Omission};
use crate::{
    accounts::Caller,
    files::{File, Receipts},
    rules::{Judge, expression::Expression},
    state::{State, ids::*},
};

const OMISSIONS_KEPT: usize = 1000;
const DEFERRED_AT_ONCE: usize = 256;

/// A job runs as the admin who started it.
fn loader(job: &BulkJob) -> Caller {
    Caller { account: job.account.clone(), role: Role::Admin, request: None }
}

impl State {
    pub(super) fn next_to_load(&mut self) -> Option<DumpPart> {
        let first = self.bulk_parts.keys().next()?.clone();
        self.bulk_parts.remove(&first).map(|part| part.0)
    }

    pub(super) fn locations_outside(&self, expression: &Expression) -> Vec<String> {
        self.locations
            .values()
            .filter(|at| !expression.matches(&at.name, &at.attributes))
            .map(|at| at.name.clone())
            .collect()
    }

    pub(super) fn omit(&mut self, text: impl std::fmt::Display) {
        self.edit_job(|job| job.problems += 1);
        if self.omissions.len() < OMISSIONS_KEPT {
            let id = self.new_id();
            self.omissions.insert(Omission { id, text: printable(&shorten(&text.to_string(), 1000)) });
        }
    }

    /// Refuses a file that the load must leave out. A file keeps its algorithm, and an empty scope takes it on.
    fn admit_loaded(&mut self, job: &BulkJob, spec: &FileSpec) -> Result<(Name, File)> {
        let (name, file) = File::from_spec(spec)?;
        self.check_file_name(&name)?;
        if self.catalogue.get(name.as_bytes()).is_some_and(|old| !old.has_content_of(&file)) && !job.replace {
            return Err(Fault::exists("it exists with other content, and is kept; --replace replaces it"));
        }
        self.claim_scope(&loader(job), name.scope());
        if !file.is_directory() && self.check_algorithm(&name, &file).is_err() {
            let prefix = format!("{}:", name.scope());
            let empty = self.catalogue.below(prefix.as_bytes(), b"").all(|(_, file)| file.is_directory());
            if let Some(scope) = self.scopes.edit(name.scope()).filter(|_| empty) {
                scope.algorithm = HashAlgorithm::from(file.digest.algorithm()).into();
            }
        }
        Ok((name, file))
    }

    /// Plans the upload of those files whose contents the load will need.
    pub fn plan_load(&mut self, agent: &str, request: PlanLoadRequest) -> Result<PlanLoadResponse> {
        let (_, job, _) = self.bulk_attempt(agent, request.order)?;
        limits::at_most("files in a batch", request.files.len(), limits::BATCH_ITEMS)?;
        let needed = |(_, spec): &(u32, FileSpec)| {
            self.admit_loaded(&job, spec).is_ok_and(|(name, file)| {
                !self
                    .catalogue
                    .get(name.as_bytes())
                    .is_some_and(|old| old.has_content_of(&file) && self.is_within_reach(old))
            })
        };
        let (positions, files): (Vec<_>, Vec<_>) = (0..).zip(request.files).filter(needed).unzip();
        if files.is_empty() {
            return Ok(PlanLoadResponse::default());
        }
        let request =
            PlanUploadRequest { files, avoid: self.locations_outside(&job.on.parse()?), ..Default::default() };
        let mut targets = self.plan_landing(&loader(&job), request, |_, _, _| Ok(()))?.targets;
        targets.iter_mut().flat_map(|target| &mut target.indexes).for_each(|index| *index = positions[*index as usize]);
        Ok(PlanLoadResponse { targets })
    }

    /// Finds or makes a collection. A member may come before its parent's own entry, which may not be in the range.
    fn loaded_collection(&mut self, caller: &Caller, name: &[u8], kind: CollectionKind) -> Result<CollectionId> {
        let name = Name::parse(name)?;
        match self.collections.get(&name) {
            Some(found) if found.kind() == kind => Ok(found.id),
            Some(found) => Err(Fault::exists(format!("{name} is a {} here", found.noun()))),
            None if kind == CollectionKind::Unspecified => Err(Fault::invalid("its kind is unknown")),
            None => {
                self.check_collection_name(&name)?;
                self.claim_scope(caller, name.scope());
                Ok(self.create_collection(&name, kind))
            }
        }
    }

    fn load_entry(&mut self, job: &BulkJob, entry: &DumpEntry, receipts: &mut Receipts) -> Result<()> {
        let (caller, name) = (loader(job), Name::parse(&entry.name)?);
        match entry.record.clone().ok_or_else(|| Fault::invalid("its kind is unknown"))? {
            Record::File(spec) => {
                let (name, file) = self.admit_loaded(job, &FileSpec { name: entry.name.clone(), ..spec })?;
                let old = self.catalogue.get(name.as_bytes()).cloned();
                let mut parents = old.as_ref().map(|old| old.parents.clone()).unwrap_or_default();
                for parent in &entry.parents {
                    let id = self.loaded_collection(&caller, parent, CollectionKind::Dataset)?;
                    if !parents.contains(&id) {
                        self.check_open(&caller, &[id], &HashSet::new())?;
                        parents.push(id);
                    }
                }
                if job.replace || !old.is_some_and(|old| self.is_within_reach(&old)) {
                    self.name_file(&caller, &name, file.clone(), &mut || receipts.take(&name, &file))?;
                    // As at a put, it joins the datasets that it lies below. Of its own, the dump has said enough.
                    let is_older = |id: &CollectionId| id.0 < job.first_id && !parents.contains(id);
                    parents.extend(self.parents_for(&name).into_iter().filter(is_older).collect::<Vec<_>>());
                }
                let named = self.catalogue.get(name.as_bytes()).map(|file| File { parents, ..file.clone() });
                self.store_file(&name, named);
            }
            Record::Collection(collection) => {
                self.loaded_collection(&caller, &entry.name, collection.kind())?;
                for parent in &entry.parents {
                    let id = self.loaded_collection(&caller, parent, CollectionKind::Container)?;
                    if !self.parents_of(&name)?.contains(&id) {
                        self.attach(
                            &caller,
                            AttachRequest { parent: parent.clone(), children: vec![entry.name.clone()] },
                        )?;
                    }
                }
            }
        }
        Ok(())
    }

    /// Fails if an upload was overtaken. The batch is then read again, and what has a name by now is passed over.
    pub fn finish_load_task(&mut self, work: &BulkWork, result: LoadResult) -> Result<()> {
        let job = self.running_job().cloned().ok_or_else(|| Fault::refused("the job is over"))?;
        let mut receipts = self.open_receipts(&loader(&job), &result.receipts, &result.tickets)?;
        let outcomes: Vec<_> = result.entries.iter().map(|entry| self.load_entry(&job, entry, &mut receipts)).collect();
        self.close_receipts(receipts);
        let mut judge = Judge::default();
        result
            .entries
            .iter()
            .filter_map(|entry| Name::parse(&entry.name).ok())
            .for_each(|name| judge.by_name(self, &name));
        if let Some(Err(fault)) =
            outcomes.iter().find(|outcome| outcome.as_ref().is_err_and(|fault| fault.code == Code::Aborted))
        {
            return Err(fault.clone());
        }
        let mut files = 0;
        for (entry, outcome) in result.entries.into_iter().zip(outcomes) {
            if let Err(fault) = outcome {
                self.omit(format_args!("{}: {fault}", Escaped(&entry.name)));
                continue;
            }
            files += u64::from(matches!(entry.record, Some(Record::File(_))) && !entry.name.ends_with(b"/"));
            if !entry.rules.is_empty()
                || matches!(&entry.record, Some(Record::Collection(collection)) if collection.closed)
            {
                let id = self.new_id();
                self.deferred.insert(Deferred { id, entry: DumpEntry { parents: Vec::new(), ..entry } });
            }
        }
        for name in work.part.iter().flat_map(|part| &part.skipped).filter(|name| job.range.contains(name)) {
            self.omit(format_args!("{}: the dump lacks it, because it had no copy to read", Escaped(name)));
        }
        if !result.damage.is_empty() {
            self.omit(format_args!("{}; the names {} are not loaded", result.damage, work.range()));
        }
        self.edit_job(|job| {
            (job.files, job.batches) = (job.files + files, job.batches + 1);
            job.done_bytes = job.done_bytes.saturating_add(work.part.as_ref().map_or(0, |part| part.bytes));
            job.damaged += u64::from(!result.damage.is_empty());
        });
        Ok(())
    }

    /// The rule goes to its own account if there is one of that name.
    fn load_rule(&mut self, job: &BulkJob, name: &bytes::Bytes, rule: &dump_entry::Rule) -> Result<()> {
        let account = if self.accounts.contains_key(&rule.account) { &rule.account } else { &job.account };
        let caller = Caller { account: account.clone(), ..loader(job) };
        let mut spec = RuleSpec { name: name.clone(), lifetime_millis: 0, ..rule.spec.clone().unwrap_or_default() };
        if rule.expires_ms != 0 {
            if Time(rule.expires_ms) <= self.now && !spec.locked {
                return Err(Fault::refused("it has expired"));
            }
            spec.lifetime_millis = rule.expires_ms.saturating_sub(self.now.0).max(1) as u64;
        }
        // Rules of several accounts may have become one. It then lasts as long, and as firmly, as any of them.
        let wanted = self.new_rule(&caller, spec.clone())?;
        if let Some(same) = self.duplicate_of(&wanted).and_then(|id| self.rules.edit(&id)) {
            same.expires = same.expires.zip(wanted.expires).map(|(ours, theirs)| ours.max(theirs));
            same.locked |= wanted.locked;
            return Ok(());
        }
        let id =
            self.add_rule(&caller, AddRuleRequest { spec: Some(spec), dry_run: false })?.rule.unwrap_or_default().id;
        if rule.suspended {
            self.update_rule(&caller, UpdateRuleRequest { id, suspended: Some(true), ..UpdateRuleRequest::default() })?;
        }
        Ok(())
    }

    /// Does a bounded share of what waited for the files, and ends the job when nothing is left.
    pub(super) fn apply_deferred(&mut self) {
        let Some(job) = self.running_job().cloned() else { return };
        for id in self.deferred.keys().copied().take(DEFERRED_AT_ONCE).collect::<Vec<_>>() {
            let Some(Deferred { entry, .. }) = self.deferred.remove(&id) else { continue };
            for rule in &entry.rules {
                if let Err(fault) = self.load_rule(&job, &entry.name, rule) {
                    let RuleSpec { copies, expression, .. } = rule.spec.clone().unwrap_or_default();
                    let (name, on) = (Escaped(&entry.name), quoted(&expression));
                    self.omit(format_args!("{name}: the rule of {copies} on {on} is not restored: {fault}"));
                }
            }
            if let (Some(Record::Collection(dumped)), Some(collection)) =
                (entry.record, self.collections.edit(&entry.name[..]))
            {
                collection.closed |= dumped.closed;
            }
        }
        if self.deferred.is_empty() {
            self.finish_job();
        }
    }
}

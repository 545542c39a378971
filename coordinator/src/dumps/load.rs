//! Takes a dump's batches into the catalogue, and at the end its rules.

use std::ops::Bound::Included;

use bytes::Bytes;
use drover_catalog::{Author, CollectionKind, Filter, ids::CollectionId};
use drover_proto::{
    Code, Fault, Result, limits,
    units::Time,
    v1::{
        AddRuleRequest, AttachRequest, DumpEntry, DumpPart, FileSpec, LoadResult, PlanLoadRequest, PlanLoadResponse,
        PlanUploadRequest, Role, RuleSpec, UpdateRuleRequest,
        dump_entry::{self, Record},
    },
};
use drover_text::{Escaped, quoted};
use drover_values::Name;

use super::{BulkJob, BulkWork, Deferred, Dumps};
use crate::{
    accounts::Caller,
    base::Base,
    context::Answer,
    data::Data,
    files::{self, NewFile, Receipts},
    locations::expression::Expression,
    rules::{Judge, PlannedAhead, Rule},
};

const DEFERRED_AT_ONCE: usize = 256;
pub(super) const NO_SUCH_NAME: &str = "the dump has no such name";
pub(super) const LACKED: &str = "the dump lacks it, because it had no copy to read";
pub(super) const LONE_CONTAINER: &str = "it is a container, whose members have names of their own; load those too";

/// A job runs as the admin who started it.
fn loader(job: &BulkJob) -> Caller {
    Caller { account: job.account.clone(), role: Role::Admin, request: None }
}

pub(super) fn locations_outside(base: &Base, expression: &Expression) -> Vec<String> {
    let outside = base.locations.iter().filter(|location| !expression.matches(&location.name, &location.attributes));
    outside.map(|location| location.name.clone()).collect()
}

/// Refuses a file that the load must leave out.
pub(super) fn check_file(base: &Base, job: &BulkJob, spec: &FileSpec) -> Result<NewFile> {
    let file = NewFile::parse(spec)?;
    files::check_file_name(base, &file.name)?;
    if !job.replace && base.catalog().file(file.name.as_bytes()).is_some_and(|old| !file.has_content_of(&old)) {
        return Err(Fault::exists("it exists with other content, and is kept; --replace replaces it"));
    }
    Ok(file)
}

/// The same, and makes its scope. A file keeps its algorithm, and an empty scope takes it on.
fn admit_file(base: &mut Base, job: &BulkJob, spec: &FileSpec) -> Result<NewFile> {
    let file = check_file(base, job, spec)?;
    let scope = file.name.scope();
    base.accounts.claim_scope(&loader(job), scope);
    if let Some(digest) = file.digest
        && digest.algorithm() != base.accounts.algorithm_of(scope)
    {
        let first = base.catalog().entries(Filter::Files, Included(format!("{scope}:").as_bytes())).next();
        if first.is_none_or(|entry| entry.name().scope() != scope) {
            base.accounts.set_algorithm(scope, digest.algorithm());
        }
    }
    Ok(file)
}

/// Finds or makes a collection. A member may come before its parent's own entry, which may not be in the range.
fn ensure_collection(
    data: &mut Data,
    caller: &Caller,
    name: &[u8],
    kind: Option<CollectionKind>,
) -> Result<CollectionId> {
    let name = Name::parse(name)?;
    match data.base.catalog().collections().get(name.as_bytes()) {
        Some(found) if Some(found.kind()) == kind => Ok(found.id()),
        Some(found) => Err(Fault::exists(format!("{name} is a {} here", found.kind().noun()))),
        None => {
            let kind = kind.ok_or_else(|| Fault::invalid("its kind is unknown"))?;
            files::check_collection_name(&data.base, &name)?;
            Ok(files::create_collection(data, caller, &name, kind))
        }
    }
}

fn load_file(
    data: &mut Data,
    job: &BulkJob,
    spec: &FileSpec,
    parents: &[Bytes],
    receipts: &mut Receipts,
) -> Result<()> {
    let caller = loader(job);
    let file = admit_file(&mut data.base, job, spec)?;
    let old = data.base.catalog().file(file.name.as_bytes());
    let mut datasets = old.as_ref().map_or(Vec::new(), |old| old.version().datasets().into());
    for parent in parents {
        let id = ensure_collection(data, &caller, parent, Some(CollectionKind::Dataset))?;
        if !datasets.contains(&id) {
            files::check_open(&data.base, &caller, [&id])?;
            datasets.push(id);
        }
    }
    let base = &mut data.base;
    if job.replace || !old.is_some_and(|old| base.has_known_copy(&old)) {
        // An admin does not vouch for a file by loading it.
        let dumped = spec.author.clone().unwrap_or_default();
        let author = Author { account: &dumped.account, is_admin: dumped.is_admin };
        files::name_file(base, &caller, author, &file, receipts)?;
        // As at a put, it joins the datasets that it lies below. Of its own, the dump has said enough.
        for id in files::datasets_for(base, &file.name, None) {
            if id.0 < job.first_id && !datasets.contains(&id) {
                datasets.push(id);
            }
        }
    }
    base.regroup(&file.name, |own| *own = datasets);
    Ok(())
}

fn load_entry(data: &mut Data, job: &BulkJob, entry: &DumpEntry, receipts: &mut Receipts) -> Result<()> {
    let name = Name::parse(&entry.name)?;
    let caller = loader(job);
    match entry.record.clone().ok_or_else(|| Fault::invalid("its kind is unknown"))? {
        Record::File(spec) => {
            load_file(data, job, &FileSpec { name: entry.name.clone(), ..spec }, &entry.parents, receipts)
        }
        Record::Collection(collection) => {
            ensure_collection(data, &caller, &entry.name, files::collection_kind(collection.kind()))?;
            for parent in &entry.parents {
                let id = ensure_collection(data, &caller, parent, Some(CollectionKind::Container))?;
                if !data.base.parents_of(&name)?.contains(&id) {
                    files::attach(
                        data,
                        &caller,
                        AttachRequest { parent: parent.clone(), children: vec![name.to_wire()] },
                    )?;
                }
            }
            Ok(())
        }
    }
}

/// The rule goes to its own account if there is one of that name.
fn load_rule(Data { base, rules }: &mut Data, job: &BulkJob, name: &Bytes, dumped: &dump_entry::Rule) -> Result<()> {
    let account = if base.accounts.caller(&dumped.account).is_some() { &dumped.account } else { &job.account };
    let caller = Caller { account: account.clone(), ..loader(job) };
    let mut spec = RuleSpec { name: name.clone(), lifetime_millis: 0, ..dumped.spec.clone().unwrap_or_default() };
    if dumped.expires_ms != 0 {
        if Time(dumped.expires_ms) <= base.cx.now() && !spec.locked {
            return Err(Fault::refused("it has expired"));
        }
        spec.lifetime_millis = dumped.expires_ms.saturating_sub(base.cx.now().0).max(1) as u64;
    }
    // Rules of several accounts may have become one.
    if rules.merge_into_duplicate(&Rule::new(base, &caller, spec.clone())?) {
        return Ok(());
    }
    let ahead = PlannedAhead::default();
    let added = rules.add(base, &caller, AddRuleRequest { spec: Some(spec), dry_run: false }, &ahead)?;
    if dumped.suspended {
        let id = added.rule.unwrap_or_default().id;
        rules.update(base, &caller, UpdateRuleRequest { id, suspended: Some(true), ..Default::default() }, &ahead)?;
    }
    Ok(())
}

/// Whether the load is for one name, and this container has that name.
pub(super) fn is_lone_container(job: &BulkJob, entry: &DumpEntry) -> bool {
    let Some(Record::Collection(collection)) = &entry.record else { return false };
    entry.name == job.only && files::collection_kind(collection.kind()) == Some(CollectionKind::Container)
}

fn is_closed(entry: &DumpEntry) -> bool {
    matches!(&entry.record, Some(Record::Collection(collection)) if collection.closed)
}

impl Dumps {
    pub(super) fn next_to_load(&mut self) -> Option<DumpPart> {
        let first = self.parts.keys().next()?.clone();
        self.parts.remove(&first).map(|part| part.0.clone())
    }

    /// Plans the upload of those files whose contents the load will need.
    pub fn plan_load(
        &self,
        data: &mut Data,
        agent: &str,
        request: PlanLoadRequest,
    ) -> Result<Answer<PlanLoadResponse>> {
        let base = &mut data.base;
        let job = self.attempt(base, agent, request.order)?.job;
        limits::at_most("files in a batch", request.files.len(), limits::BATCH_ITEMS)?;
        let mut positions = Vec::new();
        let mut upload = PlanUploadRequest { avoid: locations_outside(base, &job.on.parse()?), ..Default::default() };
        for (position, spec) in (0..).zip(request.files) {
            if !job.takes(&spec.name) {
                continue;
            }
            let Ok(file) = admit_file(base, &job, &spec) else { continue };
            let old = base.catalog().file(file.name.as_bytes());
            if !old.is_some_and(|old| file.has_content_of(&old) && base.has_known_copy(&old)) {
                positions.push(position);
                upload.files.push(spec);
            }
        }
        if upload.files.is_empty() {
            return Ok(Answer::Granted(PlanLoadResponse::default()));
        }
        let mut targets = match files::plan_landing(data, &loader(&job), upload, |_, _| Ok(()))? {
            Answer::Granted(planned) => planned.targets,
            Answer::Refused(fault) => return Ok(Answer::Refused(fault)),
        };
        for index in targets.iter_mut().flat_map(|target| &mut target.indexes) {
            *index = positions[*index as usize];
        }
        Ok(Answer::Granted(PlanLoadResponse { targets }))
    }

    /// Fails if an upload was overtaken. The batch is then read again, and what has a name by now is passed over.
    pub(super) fn finish_load_task(&mut self, data: &mut Data, work: &BulkWork, mut result: LoadResult) -> Result<()> {
        let job = self.running().cloned().ok_or_else(|| Fault::refused("the job is over"))?;
        result.entries.retain(|entry| job.takes(&entry.name));
        let has_found_any = !result.entries.is_empty();
        let mut receipts = Receipts::open(&data.base, &loader(&job), &result.receipts, &result.tickets)?;
        let outcomes: Vec<_> =
            result.entries.iter().map(|entry| load_entry(data, &job, entry, &mut receipts)).collect();
        receipts.close(&mut data.base);
        let mut judge = Judge::default();
        for entry in &result.entries {
            judge.name(&mut data.rules, &mut data.base, &entry.name);
        }
        if let Some(overtaken) =
            outcomes.iter().filter_map(|outcome| outcome.as_ref().err()).find(|fault| fault.code == Code::Aborted)
        {
            return Err(overtaken.clone());
        }

        let cx = &mut data.base.cx;
        let mut files = 0;
        for (entry, outcome) in result.entries.into_iter().zip(outcomes) {
            if let Err(fault) = outcome {
                self.skip(cx, format_args!("{}: {fault}", Escaped(&entry.name)));
                continue;
            }
            if is_lone_container(&job, &entry) {
                self.skip(cx, format_args!("{}: {LONE_CONTAINER}", Escaped(&entry.name)));
            }
            files += u64::from(matches!(entry.record, Some(Record::File(_))) && !entry.name.ends_with(b"/"));
            if !entry.rules.is_empty() || is_closed(&entry) {
                self.deferred.insert(Deferred { id: cx.new_id(), entry: DumpEntry { parents: Vec::new(), ..entry } });
            }
        }
        for name in work.part.iter().flat_map(|part| &part.skipped).filter(|name| job.takes(name)) {
            self.skip(cx, format_args!("{}: {LACKED}", Escaped(name)));
        }
        let is_damaged = !result.damage.is_empty();
        if is_damaged {
            self.skip(cx, format_args!("{}; the names {} are not loaded", result.damage, work.range()));
        }
        self.update_job(|job| {
            job.has_found_any |= has_found_any;
            job.files += files;
            job.batches += 1;
            job.done_bytes = job.done_bytes.saturating_add(work.part.as_ref().map_or(0, |part| part.bytes));
            job.damaged += u64::from(is_damaged);
        });
        Ok(())
    }

    /// Does a bounded share of what waited for the files, and ends the job when nothing is left.
    pub(super) fn apply_deferred(&mut self, data: &mut Data) {
        let Some(job) = self.running().cloned() else { return };
        for id in self.deferred.keys().copied().take(DEFERRED_AT_ONCE).collect::<Vec<_>>() {
            let Some(deferred) = self.deferred.remove(&id) else { continue };
            let entry = &deferred.entry;
            for rule in &entry.rules {
                if let Err(fault) = load_rule(data, &job, &entry.name, rule) {
                    let RuleSpec { copies, expression, .. } = rule.spec.clone().unwrap_or_default();
                    let rule = format!("the rule of {copies} on {}", quoted(&expression));
                    self.skip(
                        &mut data.base.cx,
                        format_args!("{}: {rule} is not restored: {fault}", Escaped(&entry.name)),
                    );
                }
            }
            if is_closed(entry) {
                data.base.collections_mut().set_closed(&entry.name, true);
            }
            if !data.rules.has_budget() {
                break;
            }
        }
        if self.deferred.is_empty() {
            if !job.only.is_empty() && !job.has_found_any && job.problems == 0 {
                self.skip(&mut data.base.cx, format_args!("{}: {NO_SUCH_NAME}", Escaped(&job.only)));
            }
            self.finish_job(&mut data.base);
        }
    }
}

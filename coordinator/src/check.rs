//! `drover check`: the invariants, recomputed from the base records and from what agents really hold.

use std::{
    collections::{BTreeMap, HashSet},
    ops::Bound::Excluded,
};

use drover_proto::{Fault, Name, Result, limits::BATCH_ITEMS, units::Size, v1::*};
use drover_text::count;
use futures::future::join_all;

use crate::{
    files::File,
    leader::Leader,
    rules::Judge,
    state::{State, ids::*, index::Index},
    tasks::Work,
};

const SHOWN: usize = 1000;

#[derive(Default)]
pub struct Findings(pub CheckResponse);

impl Findings {
    pub fn add(&mut self, problem: String) {
        self.0.problem_count += 1;
        self.0.problems.extend((self.0.problems.len() < SHOWN).then_some(problem));
    }
}

impl State {
    /// Checks what concerns more than one file.
    pub fn check_records(&self, findings: &mut Findings) {
        let fresh = Index::build(self.catalogue.all(), &self.collections, &self.rules);
        if fresh != self.index {
            findings.add("the counters and indexes differ from a recomputation".into());
        }
        for rule in self.rules.values().filter(|rule| !rule.removed && self.parents_of(&rule.name).is_err()) {
            findings.add(format!("rule {} is on {}, which does not exist", rule.id, rule.name));
        }
        for rule in fresh.tallies.keys().filter(|rule| !self.rules.contains_key(rule)) {
            findings.add(format!("rule {rule} is gone and still has locks"));
        }
        for id in fresh.members.keys().filter(|id| self.collection_by_id(**id).is_none()) {
            findings.add(format!("collection {id} is gone and still has members"));
        }
        for collection in self.collections.values() {
            if self.with_ancestors(&collection.parents).iter().any(|above| above.id == collection.id) {
                findings.add(format!("{} contains itself", collection.name));
            }
        }
        for task in self.tasks.values() {
            if task.location().is_some_and(|id| !self.locations.contains_key(&id)) {
                findings.add(format!("task {} is for a location that is gone", task.id));
            }
        }
    }

    /// The copies that are queued for deletion.
    pub fn doomed(&self) -> HashSet<u64> {
        let queued = self
            .tasks
            .values()
            .filter_map(|task| if let Some(Work::Collect(work)) = &task.work { Some(&work.copies) } else { None });
        queued.flatten().map(|copy| copy.id).collect()
    }

    /// Checks one file's copies and locks. Those of a rule that is being applied are not expected to be right yet.
    pub fn check_file(
        &self,
        judge: &mut Judge,
        doomed: &HashSet<u64>,
        name: &Name,
        file: &File,
        findings: &mut Findings,
    ) {
        let mut problem = |what: String| findings.add(format!("{name}: {what}"));
        if file.is_lost() {
            problem("it has no good copy".into());
        }
        let covering = judge.covering(self, name, file);
        for (nth, copy) in file.copies.iter().enumerate() {
            let place = self.location_name(copy.location);
            if !self.locations.contains_key(&copy.location)
                || file.copies[..nth].iter().any(|c| c.location == copy.location)
            {
                problem(format!("its copy at {place} is a duplicate, or its location is gone"));
            }
            if copy.archived && (!copy.locks.is_empty() || !file.has_good_copy()) {
                problem(format!("its copy at {place} is archived, and cannot be read"));
            }
            if doomed.contains(&copy.id.0) {
                problem(format!("its copy at {place} is queued for deletion"));
            }
            for rule in copy
                .locks
                .iter()
                .filter(|rule| !covering.iter().any(|(id, _)| id == *rule) && !self.is_evaluating(**rule))
            {
                problem(format!("rule {rule} locks it at {place}, and does not apply to it"));
            }
        }
        for rule in covering.iter().map(|(id, _)| &self.rules[id]) {
            let locks = file.copies.iter().filter(|copy| copy.locks.contains(&rule.id)).count();
            let accounted = locks + file.unmet.iter().filter(|id| **id == rule.id).count();
            if accounted < rule.copies as usize && !self.is_evaluating(rule.id) {
                problem(format!("rule {} wants {} copies, and accounts for {accounted}", rule.id, rule.copies));
            }
        }
    }

    pub fn endpoint_of(&self, id: LocationId) -> Result<Endpoint> {
        let location = self.locations.get(&id).ok_or_else(|| Fault::not_found("the location is gone"))?;
        Ok(self.agent(&location.agent)?.endpoint())
    }
}

type Batch = BTreeMap<LocationId, Vec<(Name, CopyRef)>>;

pub async fn check(leader: &Leader, deep: bool) -> Result<CheckResponse> {
    let mut findings = Findings::default();
    let mut events = leader.events();
    // A new leader hears from every agent, or gives it up, within the agents' timeout.
    while leader.peek(|state| state.awaits_first_word() && state.locations.keys().any(|id| state.is_unheard(*id)))? {
        let _ = tokio::time::timeout(std::time::Duration::from_secs(1), events.changed()).await;
    }
    let (mut reachable, doomed) = leader
        .change(|state| {
            state.check_records(&mut findings);
            for location in state.locations.values().filter(|at| at.state() != LocationState::Lost) {
                if let Some(why) = state.why_offline(location.id) {
                    findings.add(format!("location {} cannot be checked: {why}", location.name));
                }
            }
            (state.locations.keys_where(|at| state.is_online(at.id)), state.doomed())
        })
        .await?;
    let mut after = Some(Name::default());
    while let Some(start) = after.take() {
        let mut batch = Batch::new();
        let gather = leader.change(|state| {
            let mut judge = Judge::default();
            for (name, file) in state
                .catalogue
                .from(Excluded(start.as_bytes()))
                .filter(|(_, file)| !file.is_directory())
                .take(BATCH_ITEMS)
            {
                state.check_file(&mut judge, &doomed, name, file, &mut findings);
                findings.0.files += 1;
                for copy in file.copies.iter().filter(|copy| copy.is_complete() && reachable.contains(&copy.location)) {
                    batch.entry(copy.location).or_default().push((name.clone(), state.copy_ref(name, file, copy)));
                }
                after = Some(name.clone());
            }
        });
        gather.await?;
        let answers = join_all(batch.iter().map(|(id, copies)| inspect(leader, *id, copies, deep))).await;
        let judge_answers = leader.change(|state| {
            for ((id, copies), answer) in batch.iter().zip(answers) {
                findings.0.copies += copies.len() as u64;
                let place = state.location_name(*id).to_owned();
                for verdict in answer.unwrap_or_else(|fault| {
                    findings.add(format!("location {place} cannot be checked: {fault}"));
                    reachable.retain(|other| other != id);
                    Vec::new()
                }) {
                    let Some((name, _)) = copies.iter().find(|(_, copy)| copy.id == verdict.id) else { continue };
                    // A copy that was removed meanwhile is rightly missing.
                    if state
                        .catalogue
                        .get(name.as_bytes())
                        .and_then(|file| file.copy_at(*id))
                        .is_some_and(|copy| copy.id.0 == verdict.id)
                    {
                        let how = match verdict.kind() {
                            copy_verdict::Kind::Archived => "is archived",
                            copy_verdict::Kind::Failed => "cannot be checked",
                            _ => "is bad",
                        };
                        findings.add(format!(
                            "{name}: its copy at {place} {how}: {}",
                            crate::tasks::tidy(&verdict.message)
                        ));
                        state.ask_to_verify(*id, name, true);
                    }
                }
            }
        });
        judge_answers.await?;
    }
    for id in reachable {
        let place = leader.peek(|state| state.location_name(id).to_owned())?;
        match uncatalogued(leader, id).await {
            Ok(InventoryResponse { copies, strays, other_servers }) => {
                for share in &other_servers {
                    findings.add(format!("location {place}: {}", describe_share(share)));
                }
                copies.iter().for_each(|copy| {
                    findings.add(format!("location {place} holds copy {:x}, which is not in the catalogue", copy.id))
                });
                strays.iter().for_each(|stray| findings.add(format!("location {place}: {stray}")));
            }
            Err(fault) => findings.add(format!("location {place} cannot be listed: {fault}")),
        }
    }
    crate::mirrors::surveys::check(leader, &mut findings).await?;
    Ok(findings.0)
}

async fn inspect(leader: &Leader, id: LocationId, copies: &[(Name, CopyRef)], deep: bool) -> Result<Vec<CopyVerdict>> {
    let request =
        InspectRequest { location: id.0, copies: copies.iter().map(|(_, copy)| copy.clone()).collect(), deep };
    Ok(leader.worker(&leader.peek(|state| state.endpoint_of(id))??)?.inspect(request).await?.into_inner().verdicts)
}

/// Calls `each` with every part of a location's inventory.
async fn inventory(leader: &Leader, id: LocationId, mut each: impl FnMut(InventoryResponse)) -> Result<()> {
    let mut worker = leader.worker(&leader.peek(|state| state.endpoint_of(id))??)?;
    let passed = |state: &State| {
        state.locations.get(&id)?.scrub.as_ref().filter(|scrub| scrub.passed).map(|scrub| scrub.rebuild)
    };
    let matched_rebuild = leader.peek(passed)?.unwrap_or(0);
    let mut parts = worker.inventory(InventoryRequest { location: id.0, matched_rebuild }).await?.into_inner();
    while let Some(part) = parts.message().await? {
        each(part);
    }
    Ok(())
}

pub fn describe_share(share: &ServerShare) -> String {
    let objects = count(share.objects, "object");
    let server = crate::tasks::tidy(&share.guid);
    format!(
        "it holds {objects} of {} for another cluster, or for a location that is gone (server {server}); this cluster \
         never deletes them",
        Size(share.bytes)
    )
}

/// What a location holds that no file, upload or pending deletion explains.
///
/// A copy is known from before it is written until after it is deleted. So one that is held, then not known, and
/// then still held is no accident of timing.
pub async fn uncatalogued(leader: &Leader, id: LocationId) -> Result<InventoryResponse> {
    let mut held = HashSet::new();
    let mut strays = HashSet::new();
    let mut other_servers = Vec::new();
    inventory(leader, id, |part| {
        held.extend(part.copies.iter().map(|copy| copy.id));
        strays.extend(part.strays);
        other_servers.extend(part.other_servers);
    })
    .await?;
    leader
        .change(|state| {
            let named = state.catalogue.all().filter_map(|(_, file)| Some(file.copy_at(id)?.id.0));
            for known in named.chain(state.uploads.values().flat_map(|upload| upload.copy_ids())).chain(state.doomed())
            {
                held.remove(&known);
            }
            other_servers.retain(|share| !state.is_own_server(&share.guid));
        })
        .await?;
    let mut unknown = InventoryResponse { other_servers, ..InventoryResponse::default() };
    if !held.is_empty() || !strays.is_empty() {
        inventory(leader, id, |part| {
            unknown.copies.extend(part.copies.into_iter().filter(|copy| held.contains(&copy.id)));
            unknown.strays.extend(
                part.strays.iter().filter(|stray| strays.contains(*stray)).map(|stray| crate::tasks::tidy(stray)),
            );
        })
        .await?;
    }
    Ok(unknown)
}

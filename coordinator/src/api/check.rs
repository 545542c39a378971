//! `drover check`: the invariants, recomputed from the records and from what agents really hold.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
    time::Duration,
};

use drover_catalog::{
    Budget, Filter,
    ids::{LocationId, ReplicaId},
};
use drover_proto::{Result, limits::BATCH_ITEMS, v1::*};
use drover_values::Name;
use futures::future::join_all;

use super::{mirrors::list_volumes, session::Session};
use crate::{
    check::{EntryCheck, Findings, check_records},
    inventory,
    leader::Leader,
    retry::sanitize,
    rules::CoverageFinder,
    scrubs::describe_share,
    state::State,
};

/// The complete replicas that some entries have at one location.
#[derive(Default)]
struct Share {
    copies: Vec<CopyRef>,
    /// The name that each one's content is kept under, by its id.
    origins: HashMap<u64, Name>,
}

/// What the records of some entries say.
#[derive(Default)]
struct Batch {
    findings: Findings,
    shares: BTreeMap<LocationId, Share>,
    next: Option<Name>,
}

fn check_entries(state: &State, check: &EntryCheck, from: &Name) -> Batch {
    let base = state.base();
    let step = base.catalog().step(Filter::All, from.as_bytes(), None, &mut Budget::of(BATCH_ITEMS));
    let mut batch = Batch { next: step.next, ..Batch::default() };
    let mut finder = CoverageFinder::default();
    for entry in &step.entries {
        check.check(&state.data, &mut finder, entry, &mut batch.findings);
        batch.findings.0.files += u64::from(Filter::Files.matches(entry));
        for content in entry.contents() {
            for replica in content.complete_replicas() {
                let share = batch.shares.entry(replica.location()).or_default();
                share.copies.push(base.copy_ref(entry.name(), content, replica));
                share.origins.insert(replica.id().0, entry.name().clone());
            }
        }
    }
    batch
}

async fn inspect(leader: &Leader, location: LocationId, share: &Share, deep: bool) -> Result<Vec<CopyVerdict>> {
    let request = InspectRequest { location: location.0, copies: share.copies.clone(), deep };
    Ok(inventory::agent_of(leader, location)?.inspect(request).await?.into_inner().verdicts)
}

/// Notes the replicas that an agent has found fault with, and has them verified.
fn take_verdicts(
    state: &mut State,
    location: LocationId,
    share: &Share,
    verdicts: &[CopyVerdict],
    findings: &mut Findings,
) {
    let base = &mut state.data.base;
    for verdict in verdicts {
        let Some(entry) = share.origins.get(&verdict.id).and_then(|name| base.catalog().entry(name.as_bytes())) else {
            continue;
        };
        // A replica that was removed meanwhile is rightly missing.
        let Some(content) = entry.content_of(ReplicaId(verdict.id)) else { continue };
        let how = match verdict.kind() {
            copy_verdict::Kind::Archived => "is archived",
            copy_verdict::Kind::Failed => "cannot be checked",
            _ => "is bad",
        };
        let place = base.locations.name_of(location);
        findings.add(format!("{}: its copy at {place} {how}: {}", entry.name(), sanitize(&verdict.message)));
        base.suspect(entry.name(), content, location);
    }
}

struct Check<'a> {
    leader: &'a Leader,
    deep: bool,
    findings: Findings,
    /// The locations that have answered so far.
    reachable: BTreeSet<LocationId>,
}

impl Check<'_> {
    fn name_of(&self, location: LocationId) -> Result<String> {
        Ok(self.leader.durable()?.base().locations.name_of(location).into())
    }

    /// A new leader hears from every agent, or gives it up, within the agents' timeout.
    async fn find_reachable(&mut self) -> Result<()> {
        let mut events = self.leader.events();
        loop {
            let state = self.leader.durable()?;
            let base = state.base();
            if base.cx.uptime() < base.cx.settings.agent_timeout.0 && base.locations.has_unheard() {
                let _ = tokio::time::timeout(Duration::from_secs(1), events.changed()).await;
                continue;
            }
            for location in base.locations.iter().filter(|location| !location.is_lost()) {
                match base.locations.why_not_online(location.id) {
                    Some(why) => self.findings.add(format!("location {} cannot be checked: {why}", location.name)),
                    None => self.reachable.extend([location.id]),
                }
            }
            return Ok(());
        }
    }

    async fn check_catalogue(&mut self) -> Result<()> {
        let begin = |state: &mut State| {
            let mut findings = Findings::default();
            check_records(state, &mut findings);
            Ok((findings, Arc::new(EntryCheck::new(state))))
        };
        let (findings, entry_check) = self.leader.scan(begin).await?;
        self.findings.absorb(findings);

        let mut next = Some(Name::default());
        while let Some(from) = next {
            let entry_check = entry_check.clone();
            let mut batch = self.leader.scan(move |state| Ok(check_entries(state, &entry_check, &from))).await?;
            self.findings.absorb(batch.findings);
            batch.shares.retain(|location, _| self.reachable.contains(location));
            self.check_replicas(&batch.shares).await?;
            next = batch.next;
        }
        Ok(())
    }

    async fn check_replicas(&mut self, shares: &BTreeMap<LocationId, Share>) -> Result<()> {
        let answers =
            join_all(shares.iter().map(|(location, share)| inspect(self.leader, *location, share, self.deep))).await;
        for ((location, share), answer) in shares.iter().zip(answers) {
            self.findings.0.copies += share.copies.len() as u64;
            match answer {
                Ok(verdicts) if verdicts.is_empty() => {}
                Ok(verdicts) => {
                    let take =
                        |state: &mut State| take_verdicts(state, *location, share, &verdicts, &mut self.findings);
                    self.leader.change(take).await?;
                }
                Err(fault) => {
                    self.findings.add(format!("location {} cannot be checked: {fault}", self.name_of(*location)?));
                    self.reachable.remove(location);
                }
            }
        }
        Ok(())
    }

    async fn check_inventory(&mut self, location: LocationId) -> Result<()> {
        let place = self.name_of(location)?;
        let unknown = match inventory::uncatalogued(self.leader, location).await {
            Ok(unknown) => unknown,
            Err(fault) => {
                self.findings.add(format!("location {place} cannot be listed: {fault}"));
                return Ok(());
            }
        };
        for share in &unknown.other_servers {
            self.findings.add(format!("location {place}: {}", describe_share(share)));
        }
        for copy in &unknown.copies {
            self.findings.add(format!("location {place} holds copy {:x}, which is not in the catalogue", copy.id));
        }
        for stray in &unknown.strays {
            self.findings.add(format!("location {place}: {stray}"));
        }
        Ok(())
    }

    async fn check_mirror(&mut self, name: &str) -> Result<()> {
        let if_idle = |state: Arc<State>| {
            state.kinds.mirrors.named(name).ok().filter(|mirror| mirror.is_idle(state.base())).cloned()
        };
        let Some(mirror) = if_idle(self.leader.durable()?) else { return Ok(()) };
        let problems = mirror.problems_with_holds(list_volumes(self.leader, &mirror, &mirror.job_ids()).await);
        // A run that has begun meanwhile explains anything.
        if if_idle(self.leader.durable()?) == Some(mirror) {
            for problem in problems {
                self.findings.add(format!("mirror {name}: {problem}"));
            }
        }
        Ok(())
    }
}

pub async fn check(session: &Session, request: CheckRequest) -> Result<CheckResponse> {
    let leader = &*session.leader;
    let mut check = Check { leader, deep: request.deep, findings: Findings::default(), reachable: BTreeSet::new() };
    check.find_reachable().await?;
    check.check_catalogue().await?;
    for location in check.reachable.clone() {
        check.check_inventory(location).await?;
    }
    let mirrors: Vec<_> = leader.durable()?.kinds.mirrors.iter().map(|mirror| mirror.name.clone()).collect();
    for name in mirrors {
        check.check_mirror(&name).await?;
    }
    Ok(check.findings.0)
}

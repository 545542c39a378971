//! Makes one content's locks and replicas what its rules want. Judging a content that is right changes nothing, so every
//! event is handled the same way: change the facts, then judge the entries that they touch.

use std::{
    cmp::Reverse,
    collections::{BTreeSet, HashMap},
    rc::Rc,
};

use drover_catalog::{
    Budget, Content, Entry, Lock, Replica,
    ids::{CollectionId, LocationId, ReplicaId, RuleId},
};
use drover_proto::{Digest, v1::Grouping};
use drover_values::Name;
use rand::{SeedableRng, rngs::SmallRng};

use super::{
    Rule, Rules,
    coverage::{Coverage, CoverageFinder, Covering},
    footprint::Footprint,
    placement::{Booked, Candidate, Policy},
    placement_request::PlacementRequest,
    plan::{PLANNED_FILES, draw_for},
    sweep::may_drop,
    unstored::Unstored,
};
use crate::base::Base;

/// An ungrouped replica that fails moves at once this many times. After that it waits for the rule's repair, so that
/// two failing locations do not pass it back and forth at full speed.
const IMMEDIATE_MOVES: u32 = 2;

/// A file that is about to be uploaded.
pub struct Arrival {
    pub name: Name,
    pub datasets: Vec<CollectionId>,
    pub digest: Digest,
    pub size: u64,
    /// The writer's. It tells one file with a pending digest from another.
    pub stamp: u64,
    /// Where it is cheapest to have: the location that it is sent to, and those that could take it as a delta.
    pub near: Vec<LocationId>,
}

impl Arrival {
    pub fn has_unknown_size(&self) -> bool {
        self.digest.is_pending() && self.size == 0
    }
}

/// Which failed replicas are due for another try.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Repairing {
    #[default]
    Nothing,
    Rule(RuleId),
    /// Those that take over from a location that is being drained.
    Drain,
}

/// It caches rules, the graph of collections and the state of locations, so it must not outlive a change to them.
pub struct Judge {
    repairing: Repairing,
    coverages: CoverageFinder,
    policies: HashMap<RuleId, Rc<Policy>>,
    /// For one copy at any location, which a file with no rule gets when its own is drained.
    anywhere: Option<Rc<Policy>>,
    /// The rules whose trouble has been noted.
    troubled: Vec<RuleId>,
    /// Where the entry that is being judged has earlier contents, of which a new one could be a delta.
    delta_bases: Vec<LocationId>,
    /// For reading the files of groups that must choose a location.
    budget: Budget,
}

impl Default for Judge {
    fn default() -> Self {
        Self::repairing(Repairing::Nothing)
    }
}

/// The names under which the contents are kept that an entry shares.
fn origins_of(entry: &Entry) -> impl Iterator<Item = Name> {
    entry.versions().iter().filter_map(|version| Some(version.link()?.origin().clone()))
}

impl Judge {
    pub(super) fn repairing(repairing: Repairing) -> Self {
        Self {
            repairing,
            coverages: CoverageFinder::default(),
            policies: HashMap::new(),
            anywhere: None,
            troubled: Vec::new(),
            delta_bases: Vec::new(),
            budget: Budget::of(PLANNED_FILES),
        }
    }

    fn policy(&mut self, base: &Base, rule: &Rule) -> Rc<Policy> {
        self.policies.entry(rule.id).or_insert_with(|| Rc::new(Policy::new(base, rule.clone()))).clone()
    }

    /// Judges the content of each of a name's versions, wherever it is kept.
    pub fn name(&mut self, rules: &mut Rules, base: &mut Base, name: &[u8]) {
        if let Some(entry) = base.catalog().entry(name) {
            self.entry(rules, base, entry);
        }
    }

    /// The same for several. A content that many of them share is judged once.
    pub fn names(&mut self, rules: &mut Rules, base: &mut Base, names: &[Name]) {
        let mut origins = BTreeSet::new();
        for name in names {
            let Some(entry) = base.catalog().entry(name.as_bytes()) else { continue };
            origins.extend(origins_of(&entry));
            self.own_contents(rules, base, entry);
        }
        self.origins(rules, base, origins);
    }

    /// The same for an entry that may differ from the stored one. It stores the result.
    pub fn entry(&mut self, rules: &mut Rules, base: &mut Base, entry: Entry) {
        let origins = origins_of(&entry).collect();
        self.own_contents(rules, base, entry);
        self.origins(rules, base, origins);
    }

    fn origins(&mut self, rules: &mut Rules, base: &mut Base, origins: BTreeSet<Name>) {
        for origin in origins {
            let entry = base.catalog().entry_or_new(&origin);
            self.own_contents(rules, base, entry);
        }
    }

    fn own_contents(&mut self, rules: &mut Rules, base: &mut Base, mut entry: Entry) {
        let name = entry.name().clone();
        let mut coverages: Vec<_> = self.coverages.of_contents(rules, base, &entry).into_iter().enumerate().collect();
        // History first, so that the quota which it gives up is there for the live version.
        coverages.sort_by_key(|(_, coverage)| Reverse(coverage.standing));
        self.delta_bases = if entry.contents().len() > 1 { base.places_of_delta_bases(&entry) } else { Vec::new() };
        let mut unstored = Unstored::default();
        for (position, coverage) in &coverages {
            let content = &mut entry.contents_mut()[*position];
            unstored.begin(content);
            self.content(rules, base, &name, content, coverage, &unstored);
            if coverages.len() > 1 {
                unstored.finish(content);
            }
        }
        base.store(&entry);
        for (position, coverage) in coverages {
            let content = &entry.contents()[position];
            if let Some(heir) = coverage.heir
                && !content.replicas().iter().any(Replica::is_pending)
            {
                base.hand_over(&name, content.id(), &heir);
            }
        }
    }

    fn content(
        &mut self,
        rules: &mut Rules,
        base: &mut Base,
        origin: &Name,
        content: &mut Content,
        coverage: &Coverage,
        unstored: &Unstored,
    ) {
        // Nothing can be deleted at a location that is lost.
        let _lost = content.take_replicas(|replica| base.locations.is_gone(replica.location()));
        content.set_use(coverage.standing, coverage.ended());
        content.clear_unmet();
        for replica in content.replicas_mut() {
            replica.unlock_where(|rule| !coverage.rules.iter().any(|covering| covering.rule == rule));
        }
        for covering in &coverage.rules {
            let Some(rule) = rules.get(covering.rule) else { continue };
            let policy = self.policy(base, rule);
            let taken = self.choose(rules, base, &policy, *covering, content, unstored);
            self.lock(&policy, Lock { in_grace: covering.in_grace, ..policy.lock }, &taken, content);
            self.note_trouble(rules, base, &policy, &taken, origin, content);
        }
        self.settle_unlocked(rules, base, origin, content);
        rules.run_triggers(base, origin, content);
    }

    /// The locations at which a rule wants the content. It gets a pending replica at each where it has none.
    fn choose(
        &mut self,
        rules: &mut Rules,
        base: &mut Base,
        policy: &Policy,
        covering: Covering,
        content: &mut Content,
        unstored: &Unstored,
    ) -> Vec<LocationId> {
        let rule = &policy.rule;
        let is_repairing = self.repairing == Repairing::Rule(rule.id);
        // History in grace must not change where a group's live files go.
        let group = if covering.in_grace { None } else { covering.group };
        let chosen =
            group.and_then(|group| rules.groups.get(&(rule.id, group))).map_or(&[][..], |group| &group.locations);
        let booked = |location| unstored.booked(content, policy.lock.account, location);
        // A lock that leaves its grace begins to count toward a quota.
        let is_within_quota = |replica: &Replica, candidate: &Candidate| {
            let was_in_grace = replica.lock_of(rule.id).is_some_and(|lock| lock.in_grace);
            let quota_left = || policy.quota_left(base.catalog().totals(), candidate, booked(candidate.id));
            covering.in_grace || !was_in_grace || content.size() <= quota_left()
        };
        let candidate_for = |replica: &Replica| {
            policy.candidate(replica.location()).filter(|candidate| is_within_quota(replica, candidate))
        };

        let mut held: Vec<_> = content.replicas().iter().filter(|replica| replica.is_locked_by(rule.id)).collect();
        held.sort_by_key(|replica| {
            let location = replica.location();
            let is_not_preferred = base.locations.name_of(location) != rule.prefer;
            let place_in_group = chosen.iter().position(|id| *id == location).unwrap_or(usize::MAX);
            (!replica.is_complete(), base.locations.is_offline(location), is_not_preferred, place_in_group)
        });
        let (moving, staying): (Vec<_>, Vec<_>) =
            held.into_iter().partition(|replica| should_move(base, rule, replica, is_repairing));
        let attempts = moving.iter().map(|replica| replica.attempts()).max().unwrap_or(0);
        let failing: Vec<_> = moving.iter().map(|replica| replica.location()).collect();

        let mut taken = Vec::new();
        let staying = staying.into_iter().filter(|replica| replica.is_complete() || !rule.suspended);
        policy.take_in_order(staying.filter_map(candidate_for), &mut taken);
        if !rule.suspended && taken.len() < policy.copies() {
            let mut footprint = Footprint::of(base.catalog(), content);
            footprint.in_grace = covering.in_grace;
            footprint.prefer(&self.delta_bases);
            let request = PlacementRequest {
                group,
                exclude: &failing,
                booked: &booked,
                ..PlacementRequest::alone(policy, &footprint)
            };
            request.place(
                base.catalog(),
                &mut rules.groups,
                &mut taken,
                &mut self.budget,
                &mut draw_for(rule, content),
            );
            // With nowhere better to go, a failed replica stays.
            policy.take_in_order(moving.into_iter().filter_map(candidate_for), &mut taken);
        }
        for location in &taken {
            if content.replica_at(*location).is_none() {
                content.add_replica(Replica::pending(ReplicaId(base.cx.new_id()), *location, base.cx.now(), attempts));
            }
        }
        taken
    }

    /// Moves a rule's locks to the locations `taken`.
    fn lock(&self, policy: &Policy, lock: Lock, taken: &[LocationId], content: &mut Content) {
        let rule = policy.rule.id;
        let missing = policy.copies() - taken.len();
        let is_met = missing == 0 && taken.iter().all(|id| content.replica_at(*id).is_some_and(Replica::is_complete));
        for replica in content.replicas_mut() {
            if !taken.contains(&replica.location()) {
                // A complete replica that the rule no longer wants stays locked until its successors are complete.
                if is_met || !replica.is_complete() {
                    replica.unlock_where(|other| other == rule);
                } else if lock.in_grace && replica.is_locked_by(rule) {
                    replica.lock(lock);
                }
                continue;
            }
            // A rule that is new to a replica does not inherit its failure.
            let is_due = self.repairing == Repairing::Rule(rule) || !replica.is_locked_by(rule);
            if is_due && replica.is_failed() && !replica.is_archived() {
                replica.mark_pending();
            }
            replica.lock(lock);
        }
        content.add_unmet(lock, missing);
    }

    fn note_trouble(
        &mut self,
        rules: &mut Rules,
        base: &Base,
        policy: &Policy,
        taken: &[LocationId],
        name: &Name,
        content: &Content,
    ) {
        if !policy.rule.suspended
            && !self.troubled.contains(&policy.rule.id)
            && let Some(reason) = trouble_with(base, policy, content, taken)
        {
            self.troubled.push(policy.rule.id);
            rules.note_trouble(&base.cx, policy.rule.id, format!("{name}: {reason}"));
        }
    }

    /// Cancels the transfers that no rule needs, starts the grace period of the replicas that none locks, and moves a
    /// content that no rule will move off a location that is being drained.
    fn settle_unlocked(&mut self, rules: &mut Rules, base: &mut Base, origin: &Name, content: &mut Content) {
        let is_draining = |replica: &Replica| base.locations.is_draining(replica.location());
        let mut lasting = content.replicas().iter().filter(|replica| replica.is_complete() || replica.is_locked());
        let is_stranded = content.has_good_replica() && lasting.all(is_draining);
        let is_rescue = |replica: &&Replica| {
            let is_under_way = replica.is_pending() && !base.locations.is_offline(replica.location());
            let is_given_up = self.repairing == Repairing::Drain && !is_under_way;
            is_stranded && !is_draining(replica) && !replica.is_archived() && !is_given_up
        };
        let rescue = content.replicas().iter().find(is_rescue).map(Replica::id);

        let mut needless = Vec::new();
        for replica in content.replicas() {
            let is_spare = !replica.is_locked() && !replica.is_complete() && Some(replica.id()) != rescue;
            if is_spare && may_drop(base, origin, content, replica) {
                needless.push(replica.id());
            }
        }
        base.unlink_replicas(origin, content, |replica| needless.contains(&replica.id()));
        if is_stranded && rescue.is_none() {
            self.start_rescue(rules, base, content);
        }
        for replica in content.replicas_mut() {
            replica.update_grace(base.cx.now());
        }
    }

    fn start_rescue(&mut self, rules: &mut Rules, base: &mut Base, content: &mut Content) {
        let mut rng = SmallRng::from_rng(&mut base.cx.rng);
        let one_copy = || Rule { copies: 1, expression: "*".into(), ..Rule::default() };
        let policy = self.anywhere.get_or_insert_with(|| Rc::new(Policy::new(base, one_copy())));
        let footprint = Footprint::of(base.catalog(), content);
        let mut taken = Vec::new();
        let request = PlacementRequest::alone(policy, &footprint);
        request.place(base.catalog(), &mut rules.groups, &mut taken, &mut self.budget, &mut rng);
        let Some(location) = taken.pop() else { return };
        match content.replica_at_mut(location) {
            Some(kept) => kept.mark_pending(),
            None => content.add_replica(Replica::pending(ReplicaId(base.cx.new_id()), location, base.cx.now(), 0)),
        }
    }

    /// For each file that is about to be uploaded, the locations that its first rule will want, or those of `extra` if
    /// it has none. A group that has not chosen yet chooses now.
    pub fn targets_for(
        &mut self,
        rules: &mut Rules,
        base: &mut Base,
        arrivals: &[Arrival],
        extra: Option<Rule>,
    ) -> Vec<Vec<LocationId>> {
        let mut rng = SmallRng::from_rng(&mut base.cx.rng);
        let extra = extra.map(|rule| Rc::new(Policy::new(base, rule)));
        let mut targets = Vec::with_capacity(arrivals.len());
        for arrival in arrivals {
            let covering = self.coverages.of_live(rules, base, &arrival.name, &arrival.datasets);
            let active = covering.iter().filter_map(|covering| Some((rules.get(covering.rule)?, covering.group)));
            let first = active.filter(|(rule, _)| !rule.suspended).min_by_key(|(rule, _)| rule.id);
            let group = first.and_then(|(_, group)| group);
            let policy = first.map(|(rule, _)| self.policy(base, rule)).or_else(|| extra.clone());

            let mut taken = Vec::new();
            if let Some(policy) = policy {
                let mut footprint = Footprint::default();
                footprint.add_new(base.catalog(), &arrival.digest, arrival.size);
                footprint.prefer(&arrival.near);
                let request = PlacementRequest { group, arrivals, ..PlacementRequest::alone(&policy, &footprint) };
                request.place(base.catalog(), &mut rules.groups, &mut taken, &mut self.budget, &mut rng);
            }
            targets.push(taken);
        }
        targets
    }
}

/// Whether a failed replica should be given up for one elsewhere.
fn should_move(base: &Base, rule: &Rule, replica: &Replica, is_repairing: bool) -> bool {
    if !base.failures.of(replica).is_some_and(|failure| failure.of_destination) {
        return false;
    }
    match rule.grouping() {
        Grouping::None => is_repairing || replica.attempts() <= IMMEDIATE_MOVES,
        _ => is_repairing && replica.attempts() as usize >= base.cx.settings.retry_in_place,
    }
}

fn trouble_with(base: &Base, policy: &Policy, content: &Content, taken: &[LocationId]) -> Option<String> {
    if taken.len() < policy.copies() {
        let footprint = Footprint::of(base.catalog(), content);
        let totals = base.catalog().totals();
        let why_not = |candidate: &_| policy.why_not(totals, candidate, &footprint, Booked::default(), taken);
        return Some(policy.shortfall(&base.locations, taken, why_not));
    }
    taken.iter().find_map(|id| {
        let replica = content.replica_at(*id)?;
        let reason = &base.failures.of(replica)?.reason;
        let how = if replica.is_archived() { "cannot be read" } else { "failed" };
        Some(format!("the copy to {} {how}: {reason}", base.locations.name_of(*id)))
    })
}

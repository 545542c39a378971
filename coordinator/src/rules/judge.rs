//! Makes one file's locks and copies what its rules want. Judging a file that is right changes nothing, so every
//! event is handled the same way: change the facts, then judge the files that they touch.

use std::{collections::HashMap, rc::Rc};

use drover_proto::{
    Name,
    v1::{CopyState, Grouping, LocationState},
};
use rand::{SeedableRng, rngs::SmallRng};

use super::{
    Group, Rule,
    placement::{Booked, Candidate, Policy, Profile},
    plan::draw_for,
};
use crate::{
    files::{File, Replica},
    state::{State, ids::*},
};

/// An ungrouped copy that fails moves at once this many times. After that it waits for the rule's repair, so that
/// two failing locations do not pass it back and forth at full speed.
const IMMEDIATE_MOVES: u32 = 2;

/// A rule that applies to a file, and the group that the file is in for it.
pub type Covering = (RuleId, Option<CollectionId>);

/// It caches rules, the graph of collections and the state of locations, so it must not outlive a change to them.
#[derive(Default)]
pub struct Judge {
    /// The rule whose failed copies are due for another try.
    pub repairing: Option<RuleId>,
    /// Whether copies that are leaving a drained location are due for another try.
    pub repairing_drain: bool,
    rules_above: HashMap<CollectionId, Rc<[RuleId]>>,
    policies: HashMap<RuleId, Rc<Policy>>,
    /// The rules whose trouble has been noted.
    troubled: Vec<RuleId>,
}

impl State {
    /// The rules on these collections and on all that contain them.
    pub fn rules_above(&self, collections: &[CollectionId]) -> Vec<RuleId> {
        let above = self.with_ancestors(collections).into_iter();
        above.flat_map(|collection| self.index.rules_on(collection.name.as_bytes())).copied().collect()
    }
}

impl Judge {
    pub fn covering(&mut self, state: &State, name: &Name, file: &File) -> Vec<Covering> {
        let mut covering: Vec<_> = state.index.rules_on(name.as_bytes()).iter().map(|rule| (*rule, None)).collect();
        for dataset in &file.parents {
            let rules = self.rules_above.entry(*dataset).or_insert_with(|| state.rules_above(&[*dataset]).into());
            covering.extend(rules.iter().map(|rule| (*rule, state.rules[rule].group_for(*dataset))));
        }
        covering.sort_by_key(|(rule, _)| *rule);
        covering.dedup_by_key(|(rule, _)| *rule);
        covering
    }

    fn policy(&mut self, state: &State, rule: RuleId) -> Rc<Policy> {
        self.policies.entry(rule).or_insert_with(|| Rc::new(Policy::new(state, state.rules[&rule].clone()))).clone()
    }

    pub fn by_name(&mut self, state: &mut State, name: &Name) {
        if let Some(file) = state.catalogue.get(name.as_bytes()).filter(|file| !file.is_directory()) {
            self.file(state, name, file.clone());
        }
    }

    /// Judges `file`, which may differ from the stored one, and stores it.
    pub fn file(&mut self, state: &mut State, name: &Name, mut file: File) {
        let covering = self.covering(state, name, &file);
        let lost =
            |copy: &Replica| state.locations.get(&copy.location).is_none_or(|at| at.state() == LocationState::Lost);
        file.copies.retain(|copy| !lost(copy));
        file.primary = file.primary.filter(|primary| file.copy_at(*primary).is_some());
        file.unmet.clear();
        for copy in &mut file.copies {
            copy.locks.retain(|rule| covering.binary_search_by_key(rule, |(rule, _)| *rule).is_ok());
        }
        for (nth, (rule, group)) in covering.into_iter().enumerate() {
            if nth > 0 {
                // The next rule must see the last one's locks in its account's usage.
                state.store_file(name, Some(file.clone()));
            }
            let policy = self.policy(state, rule);
            self.apply(state, &policy, group, name, &mut file);
        }
        self.settle_unlocked(state, name, &mut file);
        state.run_triggers(name, &mut file);
        state.store_file(name, Some(file));
    }

    fn apply(&mut self, state: &mut State, policy: &Policy, group: Option<CollectionId>, name: &Name, file: &mut File) {
        let rule = &policy.rule;
        let repairing = self.repairing == Some(rule.id);
        let chosen =
            group.and_then(|group| state.groups.get(&(rule.id, group))).map_or(&[][..], |group| &group.locations);
        let mut held: Vec<_> = file.copies.iter().filter(|copy| copy.locks.contains(&rule.id)).collect();
        held.sort_by_key(|copy| {
            let rank = chosen.iter().position(|id| *id == copy.location).unwrap_or(usize::MAX);
            (
                !copy.is_complete(),
                state.is_offline(copy.location),
                state.location_name(copy.location) != rule.prefer,
                rank,
            )
        });
        let (moving, staying): (Vec<_>, Vec<_>) =
            held.into_iter().partition(|copy| should_move(state, rule, copy, repairing));
        let attempts = moving.iter().map(|copy| copy.attempts).max().unwrap_or(0);
        let moving: Vec<_> = moving.into_iter().map(|copy| copy.location).collect();

        let mut taken = Vec::new();
        let staying = staying.into_iter().filter(|copy| copy.is_complete() || !rule.suspended);
        policy.take_in_order(staying.filter_map(|copy| policy.candidate(copy.location)), &mut taken);
        if !rule.suspended && taken.len() < rule.copies as usize {
            let profile = Profile::of(file, &state.index);
            let wish = Wish { policy, group, profile: &profile, shun: &moving, coming: &[] };
            wish.place(state, &mut taken, &mut draw_for(rule.id, file));
            // With nowhere better to go, a failed copy stays.
            policy.take_in_order(moving.iter().filter_map(|id| policy.candidate(*id)), &mut taken);
        }

        for location in &taken {
            if file.copy_at(*location).is_none() {
                let id = CopyId(state.new_id());
                file.copies.push(Replica { attempts, ..Replica::new(id, *location, CopyState::Pending, state.now) });
            }
        }
        let missing = rule.copies as usize - taken.len();
        let done = missing == 0 && taken.iter().all(|id| file.copy_at(*id).is_some_and(Replica::is_complete));
        for copy in &mut file.copies {
            let locked = copy.locks.contains(&rule.id);
            if !taken.contains(&copy.location) {
                // A complete copy that the rule no longer wants stays locked until its successors are complete.
                if locked && (done || !copy.is_complete()) {
                    copy.locks.retain(|lock| *lock != rule.id);
                }
            } else if !locked {
                copy.locks.push(rule.id);
            }
            // A rule that is new to a copy does not inherit its failure.
            let is_due = (repairing || !locked) && taken.contains(&copy.location);
            if is_due && copy.state() == CopyState::Failed && !copy.archived {
                copy.mark_pending();
            }
        }
        file.unmet.extend(std::iter::repeat_n(rule.id, missing));
        if !rule.suspended
            && !self.troubled.contains(&rule.id)
            && let Some(reason) = trouble_with(state, policy, file, &taken)
        {
            self.troubled.push(rule.id);
            state.note_trouble(rule.id, format!("{name}: {reason}"));
        }
    }

    /// Cancels the transfers that no rule needs, starts the grace period of the copies that none locks, and moves a
    /// file that no rule will move off a location that is being drained.
    fn settle_unlocked(&mut self, state: &mut State, name: &Name, file: &mut File) {
        let draining = |copy: &Replica| state.is_draining(copy.location);
        let good = file.has_good_copy();
        let stranded =
            good && file.copies.iter().filter(|copy| copy.is_complete() || !copy.locks.is_empty()).all(draining);
        let retry = self.repairing_drain;
        let is_rescue = |copy: &&Replica| {
            let under_way = copy.state() == CopyState::Pending && !state.is_offline(copy.location);
            stranded && !draining(copy) && !copy.archived && (under_way || !retry)
        };
        let rescue = file.copies.iter().find(is_rescue).map(|copy| copy.id);
        let is_spare = |copy: &&Replica| copy.locks.is_empty() && !copy.is_complete() && Some(copy.id) != rescue;
        let spare = file.copies.iter().filter(is_spare);
        let needless: Vec<_> = spare.filter(|copy| state.may_drop(name, file, copy)).map(|copy| copy.id).collect();
        state.unlink_copies(name, file, |copy| needless.contains(&copy.id));
        if stranded && rescue.is_none() {
            let anywhere = || Policy::new(state, Rule { copies: 1, expression: "*".into(), ..Rule::default() });
            let policy = self.policies.entry(RuleId(0)).or_insert_with(|| Rc::new(anywhere())).clone();
            let (profile, mut taken) = (Profile::of(file, &state.index), Vec::new());
            let mut rng = SmallRng::from_rng(&mut state.rng);
            Wish { policy: &policy, group: None, profile: &profile, shun: &[], coming: &[] }
                .place(state, &mut taken, &mut rng);
            if let Some(location) = taken.pop() {
                match file.copies.iter_mut().find(|copy| copy.location == location) {
                    Some(kept) => kept.mark_pending(),
                    None => {
                        file.copies.push(Replica::new(CopyId(state.new_id()), location, CopyState::Pending, state.now))
                    }
                }
            }
        }
        for copy in &mut file.copies {
            copy.unlocked = copy.locks.is_empty().then(|| copy.unlocked.unwrap_or(state.now));
        }
    }

    /// For files that are about to be uploaded, the locations that their first rule will want, or `extra` if they
    /// have none. A group that has not chosen yet chooses now.
    pub fn targets_for(
        &mut self,
        state: &mut State,
        files: &[(Name, File)],
        extra: Option<Rule>,
    ) -> Vec<Vec<LocationId>> {
        let extra = extra.map(|rule| Rc::new(Policy::new(state, rule)));
        let mut targets = Vec::with_capacity(files.len());
        for (name, file) in files {
            let covering = self.covering(state, name, file).into_iter().find(|(rule, _)| !state.rules[rule].suspended);
            let policy = covering.map(|(rule, _)| self.policy(state, rule)).or_else(|| extra.clone());
            let mut taken = Vec::new();
            if let Some(policy) = policy {
                let (group, profile) = (covering.and_then(|(_, group)| group), Profile::of(file, &state.index));
                let mut rng = SmallRng::from_rng(&mut state.rng);
                Wish { policy: &policy, group, profile: &profile, shun: &[], coming: files }
                    .place(state, &mut taken, &mut rng);
            }
            targets.push(taken);
        }
        targets
    }
}

/// Whether a failed copy should be given up for one elsewhere.
fn should_move(state: &State, rule: &Rule, copy: &Replica, repairing: bool) -> bool {
    let at_fault = copy.failure.and_then(|id| state.failures.get(&id)).is_some_and(|failure| failure.of_destination);
    at_fault
        && match rule.grouping() {
            Grouping::None => repairing || copy.attempts <= IMMEDIATE_MOVES,
            _ => repairing && copy.attempts as usize >= state.settings.retry_in_place,
        }
}

fn trouble_with(state: &State, policy: &Policy, file: &File, taken: &[LocationId]) -> Option<String> {
    if taken.len() < policy.rule.copies as usize {
        let profile = Profile::of(file, &state.index);
        return Some(
            policy.shortfall(state, taken, |c| policy.why_not(&state.index, c, &profile, Booked::default(), taken)),
        );
    }
    taken.iter().find_map(|id| {
        let failure = state.failures.get(&file.copy_at(*id)?.failure?)?;
        let how = if file.copy_at(*id)?.archived { "cannot be read" } else { "failed" };
        Some(format!("the copy to {} {how}: {}", state.location_name(*id), failure.reason))
    })
}

/// A file's need for more locations under one rule.
struct Wish<'a> {
    policy: &'a Policy,
    group: Option<CollectionId>,
    profile: &'a Profile,
    shun: &'a [LocationId],
    /// Files that are not in the catalogue yet, and count toward a group's choice.
    coming: &'a [(Name, File)],
}

impl Wish<'_> {
    /// Adds locations to `taken`: those that the group has chosen, and where they will not do, others, which the
    /// group then remembers.
    fn place(&self, state: &mut State, taken: &mut Vec<LocationId>, rng: &mut SmallRng) {
        let Self { policy, profile, .. } = *self;
        let rule = &policy.rule;
        let fits = |candidate: &Candidate, profile: &Profile| {
            !self.shun.contains(&candidate.id) && policy.fits(&state.index, candidate, profile, Booked::default())
        };
        let Some(dataset) = self.group else { return policy.choose(profile, taken, |c| fits(c, profile), rng) };
        let stored = state.groups.get(&(rule.id, dataset));
        let chosen = stored.into_iter().flat_map(|group| &group.locations).filter_map(|id| policy.candidate(*id));
        policy.take_in_order(chosen.filter(|candidate| fits(candidate, profile)), taken);
        let can_add = |candidate: &Candidate| fits(candidate, profile) && policy.clash(candidate, taken).is_none();
        if taken.len() == rule.copies as usize || !policy.candidates.iter().any(can_add) {
            return;
        }

        let mut group = stored.cloned().unwrap_or(Group { rule: rule.id, dataset, ..Group::default() });
        let (datasets, mut whole) =
            (policy.datasets.get_or_init(|| state.datasets_under(&rule.name)), Profile::default());
        let files = state.group_files(datasets, dataset).chain(self.coming.iter().map(|(_, file)| file));
        files.for_each(|file| whole.add(file, &state.index));
        whole.bytes = whole.bytes.max(group.expected_bytes);
        policy.choose(&whole, taken, |candidate| fits(candidate, profile) && fits(candidate, &whole), rng);
        policy.choose(&whole, taken, |candidate| fits(candidate, profile), rng);
        group.locations.retain(|id| policy.candidate(*id).is_some() && !self.shun.contains(id));
        let new: Vec<_> = taken.iter().filter(|id| !group.locations.contains(id)).copied().collect();
        group.locations.extend(new);
        state.groups.insert(group);
    }
}

//! Plans a whole rule before any of it is applied, so that it can be shown, or refused whole.

use std::collections::{BTreeMap, HashMap};

use drover_proto::{Digest, Fault, Result, v1::Placement};
use rand::{Rng, SeedableRng, rngs::SmallRng};

use super::{
    Group, Rule, WHOLE,
    placement::{Booked, Policy, Profile},
};
use crate::{
    files::File,
    state::{State, ids::*},
};

pub struct Plan {
    pub groups: Vec<Group>,
    pub placements: Vec<Placement>,
}

/// The draw for a file that is placed by itself. Planning and applying a rule both use it, so they agree.
pub(super) fn draw_for(rule: RuleId, file: &File) -> SmallRng {
    SmallRng::seed_from_u64(rule.0.rotate_left(32) ^ file.version)
}

struct Planner<'a> {
    state: &'a State,
    policy: Policy,
    booked: BTreeMap<LocationId, Booked>,
    placements: BTreeMap<LocationId, Placement>,
    /// Where the contents that have been placed by themselves are to go.
    contents: HashMap<Digest, Vec<LocationId>>,
}

impl Planner<'_> {
    /// When the rule is applied, a file is drawn to where its content has gone under another name. So it is here.
    fn place_alone(&mut self, file: &File) -> Result<()> {
        let mut profile = Profile::of(file, &self.state.index);
        for location in self.contents.get(&file.digest).into_iter().flatten() {
            profile.expect_content_at(*location);
        }
        let taken = self.place(&profile, &mut draw_for(self.policy.rule.id, file))?;
        let places = self.contents.entry(file.digest).or_default();
        places.extend(taken);
        places.sort_unstable();
        places.dedup();
        Ok(())
    }
    fn place(&mut self, profile: &Profile, rng: &mut impl Rng) -> Result<Vec<LocationId>> {
        let (policy, index) = (&self.policy, &self.state.index);
        let booked = |id| self.booked.get(&id).copied().unwrap_or_default();
        let mut taken = Vec::new();
        policy.choose(
            profile,
            &mut taken,
            |candidate| policy.fits(index, candidate, profile, booked(candidate.id)),
            rng,
        );
        let why_not = |candidate: &_| policy.why_not(index, candidate, profile, booked(candidate.id), &taken);
        if taken.len() < policy.rule.copies as usize {
            let why = policy.shortfall(self.state, &taken, why_not);
            let reasons = [vec![why], self.state.expression_warnings(&policy.rule.expression)].concat().join("; ");
            return Err(Fault::refused(format!("the rule on {} cannot be met: {reasons}", policy.rule.name)));
        }
        if self.placements.is_empty() {
            let placement = |candidate| Placement { reason: why_not(candidate), ..Placement::default() };
            self.placements.extend(policy.candidates.iter().map(|candidate| (candidate.id, placement(candidate))));
        }
        for id in &taken {
            let (booked, placement) = (self.booked.entry(*id).or_default(), self.placements.entry(*id).or_default());
            booked.locked += i128::from(profile.bytes);
            booked.arriving += profile.missing_at(*id);
            placement.files += profile.files;
            placement.bytes += profile.bytes;
            placement.bytes_to_move += profile.missing_at(*id);
            placement.reason.clear();
        }
        Ok(taken)
    }
}

impl State {
    /// The files of one of a rule's groups. A file in several of the rule's `datasets` belongs to the first that
    /// it joined.
    pub(super) fn group_files<'a>(
        &'a self,
        datasets: &'a [CollectionId],
        group: CollectionId,
    ) -> impl Iterator<Item = &'a File> {
        let own = if group == WHOLE {
            datasets
        } else {
            datasets.binary_search(&group).map_or(&[][..], |at| &datasets[at..=at])
        };
        own.iter().flat_map(move |dataset| {
            let first =
                move |file: &&File| file.parents.iter().find(|id| datasets.binary_search(id).is_ok()) == Some(dataset);
            self.catalogue
                .each(self.members(*dataset).iter())
                .map(|(_, file)| file)
                .filter(first)
                .filter(|file| !file.is_directory())
        })
    }

    /// The files of `datasets`, each once, in the order in which a review comes to them.
    fn files_as_reviewed<'a>(&'a self, datasets: &'a [CollectionId]) -> impl Iterator<Item = &'a File> {
        datasets.iter().flat_map(move |dataset| {
            let is_new = move |file: &&File| {
                let parents = file.parents.iter().filter(|id| datasets.binary_search(id).is_ok());
                !file.is_directory() && parents.min() == Some(dataset)
            };
            self.catalogue.each(self.members(*dataset).iter()).map(|(_, file)| file).filter(is_new)
        })
    }

    /// Decides where a rule's copies would go, if its name were to hold at least `expected_bytes`.
    /// A rule that exists is planned as if its locks were released.
    pub fn plan_rule(&mut self, rule: &Rule, expected_bytes: u64) -> Result<Plan> {
        let mut rng = SmallRng::from_rng(&mut self.rng);
        let policy = Policy::new(self, rule.clone());
        if let Some(fault) = &policy.bad_weight {
            return Err(fault.clone());
        }
        // A rule outlives the location that it prefers, and must stay open to change.
        if !self.rules.contains_key(&rule.id)
            && let Some(prefer) = self.optional_location(&rule.prefer)?
            && let Some((_, why)) = policy.excluded.iter().find(|(id, _)| *id == prefer)
        {
            return Err(Fault::refused(format!("the preferred location {} {why}", rule.prefer)));
        }
        let own_locks = self.index.tallies.get(&rule.id).into_iter().flat_map(|tally| &tally.locks);
        let booked = own_locks.map(|(id, counts)| (*id, Booked { locked: -i128::from(counts.bytes), arriving: 0 }));
        let mut planner = Planner {
            state: self,
            policy,
            booked: booked.collect(),
            placements: BTreeMap::new(),
            contents: HashMap::new(),
        };

        let datasets = self.datasets_under(&rule.name);
        let mut keys: Vec<_> = datasets.iter().filter_map(|dataset| rule.group_for(*dataset)).collect();
        keys.dedup();
        let mut groups = Vec::new();
        for dataset in keys.iter().copied() {
            let mut profile = Profile::default();
            self.group_files(&datasets, dataset).for_each(|file| profile.add(file, &self.index));
            profile.bytes = profile.bytes.max(expected_bytes);
            let locations = planner.place(&profile, &mut rng)?;
            // An empty group chooses when its first files come, and it is known where their contents are.
            let locations = if profile.files == 0 { Vec::new() } else { locations };
            groups.push(Group { rule: rule.id, dataset, locations, expected_bytes });
        }
        if keys.is_empty() {
            for file in self.catalogue.get(rule.name.as_bytes()).into_iter().chain(self.files_as_reviewed(&datasets)) {
                planner.place_alone(file)?;
            }
        }
        if planner.placements.is_empty() {
            let mut profile = Profile::default();
            profile.bytes = if datasets.is_empty() { expected_bytes } else { 0 };
            planner.place(&profile, &mut rng)?;
        }

        let Planner { policy, mut placements, .. } = planner;
        placements
            .extend(policy.excluded.into_iter().map(|(id, reason)| (id, Placement { reason, ..Placement::default() })));
        let named = |(id, placement)| Placement { location: self.location_name(id).into(), ..placement };
        Ok(Plan { groups, placements: placements.into_iter().map(named).collect() })
    }
}

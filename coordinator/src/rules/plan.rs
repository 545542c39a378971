//! Plans a whole rule before any of it is applied, so that it can be shown, or refused whole.
//!
//! A transaction reads only so many files for that. So a rule on more is planned ahead, on a snapshot, and the
//! transaction takes that plan.

use std::collections::{BTreeMap, HashMap};

use drover_catalog::{
    Budget, Catalog, Content, Filter,
    ids::{CollectionId, LocationId},
};
use drover_proto::{Algorithm, Digest, Fault, Result, v1::Placement};
use rand::{Rng, SeedableRng, rngs::SmallRng};

use super::{
    Rule, Rules,
    footprint::Footprint,
    placement::{Booked, Policy},
    rule::Group,
};
use crate::base::Base;

/// The files that a transaction reads for a plan.
pub(super) const PLANNED_FILES: usize = 4096;

#[derive(Clone)]
pub struct Plan {
    pub(super) seed: u64,
    pub(super) groups: Vec<Group>,
    pub(super) placements: Vec<Placement>,
}

/// The outcome of planning a rule on a snapshot, if it is large enough to need that.
#[derive(Clone, Default)]
pub struct PlannedAhead(Option<Result<Plan>>);

/// The draw for a content that is placed by itself.
pub(super) fn draw_for(rule: &Rule, content: &Content) -> SmallRng {
    SmallRng::seed_from_u64(rule.seed ^ content.id().0)
}

struct Planner<'a> {
    base: &'a Base,
    policy: &'a Policy,
    booked: BTreeMap<LocationId, Booked>,
    placements: BTreeMap<LocationId, Placement>,
    /// Where the contents that have been placed by themselves are to go.
    destinations: HashMap<Digest, Vec<LocationId>>,
}

impl Planner<'_> {
    /// Places each of the rule's files by itself, in the order in which a review comes to them.
    fn place_files(&mut self, budget: &mut Budget) -> Result<()> {
        let catalog = self.base.catalog();
        if let Some(file) = catalog.file(self.policy.rule.name.as_bytes())
            && let Some(content) = file.content()
        {
            self.place_alone(content)?;
        }
        let datasets = self.policy.datasets(catalog);
        for dataset in datasets {
            for file in catalog.files_within(Filter::In(*dataset), budget) {
                let first = file.version().datasets().iter().filter(|id| datasets.binary_search(id).is_ok()).min();
                if let Some(content) = file.content()
                    && first == Some(dataset)
                {
                    self.place_alone(content)?;
                }
            }
        }
        Ok(())
    }

    /// When the rule is applied, a file is drawn to where its bytes have gone under another name. So it is here.
    fn place_alone(&mut self, content: &Content) -> Result<()> {
        let catalog = self.base.catalog();
        let mut footprint = Footprint::of(catalog, content);
        for location in self.destinations.get(&content.digest()).into_iter().flatten() {
            footprint.expect_content_at(*location);
        }
        let taken = self.place(&footprint, &mut draw_for(&self.policy.rule, content))?;
        if catalog.holdings().covers(&content.digest(), content.size()) {
            let destinations = self.destinations.entry(content.digest()).or_default();
            destinations.extend(taken);
            destinations.sort_unstable();
            destinations.dedup();
        }
        Ok(())
    }

    fn place(&mut self, footprint: &Footprint, rng: &mut impl Rng) -> Result<Vec<LocationId>> {
        let policy = self.policy;
        let totals = self.base.catalog().totals();
        let booked = |id| self.booked.get(&id).copied().unwrap_or_default();
        let mut taken = Vec::new();
        policy.choose(footprint, &mut taken, |next| policy.fits(totals, next, footprint, booked(next.id)), rng);

        let why_not = |candidate: &_| policy.why_not(totals, candidate, footprint, booked(candidate.id), &taken);
        if taken.len() < policy.copies() {
            let mut reasons = vec![policy.shortfall(&self.base.locations, &taken, why_not)];
            reasons.extend(self.base.locations.expression_warnings(&policy.rule.expression));
            let name = &policy.rule.name;
            return Err(Fault::refused(format!("the rule on {name} cannot be met: {}", reasons.join("; "))));
        }
        if self.placements.is_empty() {
            for candidate in &policy.candidates {
                self.placements.insert(candidate.id, Placement { reason: why_not(candidate), ..Placement::default() });
            }
        }
        for id in &taken {
            let booked = self.booked.entry(*id).or_default();
            booked.locked_bytes += i128::from(footprint.bytes);
            booked.arriving_bytes += footprint.missing_at(*id);
            let placement = self.placements.entry(*id).or_default();
            placement.files += footprint.files;
            placement.bytes += footprint.bytes;
            placement.bytes_to_move += footprint.missing_at(*id);
            placement.reason.clear();
        }
        Ok(taken)
    }

    /// One for every location.
    fn into_placements(self) -> Vec<Placement> {
        let mut placements = self.placements;
        for excluded in &self.policy.excluded {
            placements.insert(excluded.id, Placement { reason: excluded.reason.clone(), ..Placement::default() });
        }
        let named = |(id, placement)| Placement { location: self.base.locations.name_of(id).into(), ..placement };
        placements.into_iter().map(named).collect()
    }
}

/// Whether a transaction would get to the end of these datasets.
fn is_quick_to_read(catalog: &Catalog, datasets: &[CollectionId]) -> bool {
    let mut budget = Budget::of(PLANNED_FILES);
    for dataset in datasets {
        catalog.files_within(Filter::In(*dataset), &mut budget).count();
    }
    !budget.is_spent()
}

/// It depends on the rule alone, so that a dry run shows the placement that the rule will get.
fn seed_of(rule: &Rule) -> u64 {
    let parts = [rule.name.as_bytes(), rule.account.as_bytes(), rule.expression.as_bytes(), &rule.copies.to_le_bytes()];
    Digest::of(Algorithm::Blake3, &parts.join(&0)).fingerprint()
}

impl Rules {
    /// Plans a rule on a snapshot, if it has more files than a transaction reads and totals alone will not do.
    pub fn plan_ahead(&self, base: &Base, rule: &Rule, expected_bytes: u64, rng: &mut impl Rng) -> PlannedAhead {
        let datasets = base.catalog().collections().datasets_under(&rule.name);

        let is_one_group = matches!(datasets[..], [only] if rule.group_for(only).is_some());
        if is_one_group || self.duplicate_of(rule).is_some() || is_quick_to_read(base.catalog(), &datasets) {
            return PlannedAhead(None);
        }
        PlannedAhead(Some(self.plan_within(base, rule, expected_bytes, Budget::of(usize::MAX), rng)))
    }

    /// Decides where a rule's copies would go, if its name were to hold at least `expected_bytes`.
    pub(super) fn plan(&self, base: &mut Base, rule: &Rule, expected_bytes: u64, ahead: &PlannedAhead) -> Result<Plan> {
        if let Some(planned) = &ahead.0 {
            return planned.clone();
        }
        let mut rng = SmallRng::from_rng(&mut base.cx.rng);
        self.plan_within(base, rule, expected_bytes, Budget::of(PLANNED_FILES), &mut rng)
    }

    /// Refuses a rule that could not be met.
    pub fn check_can_be_met(
        &self,
        base: &mut Base,
        rule: &Rule,
        expected_bytes: u64,
        ahead: &PlannedAhead,
    ) -> Result<()> {
        self.plan(base, rule, expected_bytes, ahead)?;
        Ok(())
    }

    /// A rule that exists is planned as if its locks were released.
    fn plan_within(
        &self,
        base: &Base,
        rule: &Rule,
        expected_bytes: u64,
        mut budget: Budget,
        rng: &mut impl Rng,
    ) -> Result<Plan> {
        let is_new = !self.rules.contains(&rule.id);
        let seed = if is_new { seed_of(rule) } else { rule.seed };
        let policy = Policy::new(base, Rule { seed, ..rule.clone() });
        if let Some(fault) = &policy.bad_weight {
            return Err(fault.clone());
        }
        // A rule outlives the location that it prefers, and must stay open to change.
        if is_new
            && let Some(preferred) = base.locations.optional(&rule.prefer)?
            && let Some(excluded) = policy.excluded.iter().find(|excluded| excluded.id == preferred.id)
        {
            return Err(Fault::refused(format!("the preferred location {} {}", rule.prefer, excluded.reason)));
        }

        let catalog = base.catalog();
        let mut planner = Planner {
            base,
            policy: &policy,
            booked: BTreeMap::new(),
            placements: BTreeMap::new(),
            destinations: HashMap::new(),
        };
        for (location, locks) in catalog.totals().locks(rule.id) {
            planner.booked.insert(location, Booked { locked_bytes: -i128::from(locks.all().bytes), arriving_bytes: 0 });
        }

        let datasets = policy.datasets(catalog);
        let mut group_ids: Vec<_> = datasets.iter().filter_map(|dataset| rule.group_for(*dataset)).collect();
        group_ids.dedup();
        let mut groups = Vec::new();
        for dataset in group_ids {
            let mut footprint = Footprint::of_group(catalog, datasets, dataset, &mut budget);
            footprint.bytes = footprint.bytes.max(expected_bytes);
            let mut locations = planner.place(&footprint, rng)?;
            // An empty group chooses when its first files come, and it is known where their contents are.
            if footprint.files == 0 {
                locations.clear();
            }
            groups.push(Group { rule: rule.id, dataset, locations, expected_bytes });
        }
        if groups.is_empty() {
            planner.place_files(&mut budget)?;
        }
        if planner.placements.is_empty() {
            planner.place(&Footprint::of_bytes(if datasets.is_empty() { expected_bytes } else { 0 }), rng)?;
        }
        Ok(Plan { seed, groups, placements: planner.into_placements() })
    }
}

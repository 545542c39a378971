//! Finds the rules that apply to a content: those of every version that has it, live or ended, under any name.

use std::{collections::HashMap, rc::Rc};

use drover_catalog::{
    Ending, Entry, Standing, Version,
    ids::{CollectionId, RuleId},
};
use drover_proto::units::Time;
use drover_values::Name;

use super::Rules;
use crate::base::Base;

/// A rule that applies to a content.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Covering {
    pub rule: RuleId,
    /// It applies only through history that nobody has asked for.
    pub in_grace: bool,
    /// The group that the content is in for it.
    pub(super) group: Option<CollectionId>,
}

/// What all the versions of one content come to.
#[derive(Clone)]
pub struct Coverage {
    /// In order.
    pub rules: Vec<Covering>,
    pub standing: Standing,
    latest_end: Option<Time>,
    /// Another name that should be its origin, because the present one has less use for it.
    pub(super) heir: Option<Name>,
}

impl Coverage {
    /// When the last of its versions ended, if they all have.
    pub fn ended(&self) -> Option<Time> {
        if self.standing == Standing::Live { None } else { self.latest_end }
    }
}

/// It caches rules and the graph of collections, so it must not outlive a change to them.
#[derive(Default)]
pub struct CoverageFinder {
    above: HashMap<CollectionId, Rc<[RuleId]>>,
    ever_above: HashMap<CollectionId, Rc<[RuleId]>>,
}

impl CoverageFinder {
    /// The rules on a name and on the datasets that its live version is in, or is about to be.
    pub(super) fn of_live(
        &mut self,
        rules: &Rules,
        base: &Base,
        name: &Name,
        datasets: &[CollectionId],
    ) -> Vec<Covering> {
        let mut all: Vec<_> = rules.on(name).map(|rule| Covering { rule, in_grace: false, group: None }).collect();
        for dataset in datasets {
            let above = self.above.entry(*dataset).or_insert_with(|| rules.above(base.catalog(), &[*dataset]).into());
            let above = above.iter().filter_map(|id| rules.get(*id));
            all.extend(above.map(|rule| Covering { rule: rule.id, in_grace: false, group: rule.group_for(*dataset) }));
        }
        all
    }

    fn add_version(&mut self, rules: &Rules, base: &Base, name: &Name, version: &Version, coverage: &mut Coverage) {
        let standing = base.standing(name, version);
        coverage.standing = coverage.standing.min(standing);
        let Some(ended) = version.ended() else {
            return coverage.rules.extend(self.of_live(rules, base, name, version.datasets()));
        };
        coverage.latest_end = coverage.latest_end.max(Some(ended.time));
        let in_grace = standing == Standing::Grace;
        // A file that leaves a dataset leaves its rules too, unless its history was asked for.
        if in_grace && version.has_ended_by(Ending::Regrouped) {
            return;
        }
        let mut add = |id: RuleId, dataset: Option<CollectionId>| {
            if let Some(rule) = rules.get(id).filter(|rule| rule.shelved.is_none_or(|commit| ended.commit <= commit)) {
                let group = dataset.and_then(|dataset| rule.group_for(dataset));
                coverage.rules.push(Covering { rule: id, in_grace, group });
            }
        };
        for id in rules.on(name).chain(rules.shelved_on(name)) {
            add(id, None);
        }
        for dataset in version.datasets() {
            let above =
                self.ever_above.entry(*dataset).or_insert_with(|| rules.ever_above(base.catalog(), *dataset).into());
            for id in above.iter() {
                add(*id, Some(*dataset));
            }
        }
    }

    /// One for each of the entry's contents, in their order.
    pub fn of_contents(&mut self, rules: &Rules, base: &Base, entry: &Entry) -> Vec<Coverage> {
        let mut versions: Vec<_> = entry.versions().iter().collect();
        versions.sort_by_key(|version| version.content());
        let mut coverages = Vec::with_capacity(entry.contents().len());
        for content in entry.contents() {
            let mut coverage = Coverage { rules: Vec::new(), standing: Standing::Grace, latest_end: None, heir: None };
            let first = versions.partition_point(|version| version.content() < content.id());
            // Newest first, so that the live version decides a rule's group.
            let count = versions[first..].partition_point(|version| version.content() == content.id());
            for version in versions[first..first + count].iter().rev() {
                self.add_version(rules, base, entry.name(), version, &mut coverage);
            }
            if count == 0 {
                coverage.heir = content.linked_from().first().cloned();
            }
            for other in content.linked_from().iter().filter_map(|name| base.catalog().entry(name.as_bytes())) {
                let was_live = coverage.standing == Standing::Live;
                for version in other.versions_of(content.id()) {
                    self.add_version(rules, base, other.name(), version, &mut coverage);
                }
                if !was_live && coverage.standing == Standing::Live {
                    coverage.heir = Some(other.name().clone());
                }
            }
            coverage.rules.sort_by_key(|covering| (covering.rule, covering.in_grace));
            coverage.rules.dedup_by_key(|covering| covering.rule);
            coverages.push(coverage);
        }
        coverages
    }
}

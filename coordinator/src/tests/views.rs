//! Short descriptions of a state, for tests to compare.

use std::{collections::BTreeSet, ops::Bound::Unbounded};

use drover_catalog::{Content, Filter, ids::AccountId};
use drover_proto::v1::RuleInfo;

use super::wire;
use crate::{
    check::{EntryCheck, Findings, check_records},
    rules::CoverageFinder,
    state::State,
};

#[derive(Clone, Copy)]
pub struct View<'a>(pub &'a State);

impl View<'_> {
    pub fn rule(self, id: &str) -> RuleInfo {
        self.0.data.rules.info_of(self.0.base(), id).unwrap()
    }

    /// Such as `REPLICATING 4/1/0`: a rule's state, and its locks that are OK, replicating and stuck.
    pub fn summary(self, id: &str) -> String {
        let rule = self.rule(id);
        let state = rule.state().as_str_name().trim_start_matches("RULE_STATE_");
        let locks = rule.locks.unwrap();
        format!("{state} {}/{}/{}", locks.ok, locks.replicating, locks.stuck)
    }

    /// Such as `A200 B300`, for the account `one`.
    pub fn usage(self) -> String {
        let base = self.0.base();
        let usage = base.catalog().totals().usage(AccountId::of("one"));
        usage.map(|(id, bytes)| format!("{}{bytes}", base.locations.name_of(id))).collect::<Vec<_>>().join(" ")
    }

    /// The pending replicas, such as `f3>A`.
    pub fn transfers(self) -> String {
        let base = self.0.base();
        let mut shown = BTreeSet::new();
        for location in base.locations.iter() {
            for entry in base.catalog().entries(Filter::PendingAt(location.id), Unbounded) {
                shown.insert(format!("{}>{}", String::from_utf8_lossy(entry.name().path()), location.name));
            }
        }
        Vec::from_iter(shown).join(" ")
    }

    pub fn content(self, name: &str) -> Content {
        self.0.base().catalog().file(&wire(name)).unwrap().content().unwrap().clone()
    }

    /// Where a file has complete replicas. One that no rule locks is in brackets.
    pub fn places(self, name: &str) -> String {
        let locations = &self.0.base().locations;
        let mut replicas: Vec<_> = self.content(name).complete_replicas().cloned().collect();
        replicas.sort_by_key(|replica| locations.name_of(replica.location()));
        let mut shown = Vec::new();
        for replica in replicas {
            let place = locations.name_of(replica.location());
            shown.push(if replica.is_locked() { place.into() } else { format!("({place})") });
        }
        shown.join(" ")
    }

    pub fn copy_id(self, name: &str, location: &str) -> u64 {
        let location = self.0.base().locations.named(location).unwrap().id;
        self.content(name).replica_at(location).unwrap().id().0
    }

    /// What `drover check` would find in the records.
    pub fn problems(self) -> Vec<String> {
        let mut findings = Findings::default();
        check_records(self.0, &mut findings);
        let check = EntryCheck::new(self.0);
        let mut finder = CoverageFinder::default();
        for entry in self.0.base().catalog().entries(Filter::All, Unbounded) {
            check.check(&self.0.data, &mut finder, &entry, &mut findings);
        }
        findings.0.problems
    }

    /// Whether any rule or group is stored, one that is removed included.
    pub fn has_rule_records(self) -> bool {
        let mut rules = self.0.data.rules.clone();
        rules.tables().iter().any(|table| table.export().next().is_some())
    }
}

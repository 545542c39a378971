//! The part of `drover check` that recomputes the invariants from the records. All of it runs on snapshots.

use std::{collections::HashSet, ops::Bound::Unbounded};

use drover_catalog::{Content, Entry, Logged, Replica, Standing};
use drover_proto::v1::CheckResponse;

use crate::{
    base::was_lost_by,
    collecting::doomed_replicas,
    data::Data,
    replicas::AT_ONCE,
    rules::{Coverage, CoverageFinder, has_history_from},
    state::State,
};

const SHOWN: usize = 1000;

#[derive(Default)]
pub struct Findings(pub CheckResponse);

impl Findings {
    pub fn add(&mut self, problem: String) {
        self.0.problem_count += 1;
        if self.0.problems.len() < SHOWN {
            self.0.problems.push(problem);
        }
    }

    pub fn absorb(&mut self, Self(other): Self) {
        self.0.files += other.files;
        self.0.copies += other.copies;
        self.0.problem_count += other.problem_count;
        self.0.problems.extend(other.problems);
        self.0.problems.truncate(SHOWN);
    }
}

/// Checks what concerns more than one entry.
pub fn check_records(state: &State, findings: &mut Findings) {
    let Data { base, rules } = &state.data;
    let catalog = base.catalog();
    if let Err(corrupt) = catalog.verify() {
        findings.add(format!("the counters and indexes differ from a recomputation: {corrupt}"));
    }
    for table in state.clone().tables().into_iter().filter(|table| !table.is_consistent()) {
        findings.add(format!("the index of the records {} differs from a recomputation", table.prefix()));
    }
    for rule in rules.iter().filter(|rule| base.parents_of(&rule.name).is_err()) {
        findings.add(format!("rule {} is on {}, which does not exist", rule.id, rule.name));
    }
    for rule in rules
        .shelved()
        .filter(|rule| rule.shelved.is_some_and(|removal| !has_history_from(catalog, &rule.name, removal)))
    {
        findings.add(format!("rule {} is kept for the history of {}, which has none", rule.id, rule.name));
    }
    for snapshot in
        base.history.snapshots.iter().filter(|snapshot| catalog.collections().ever(snapshot.dataset).is_none())
    {
        findings.add(format!("the snapshot {} is of a dataset that is gone", snapshot.label));
    }
    for rule in catalog.totals().rules().filter(|rule| rules.get(*rule).is_none()) {
        findings.add(format!("rule {rule} is gone and still has locks"));
    }
    let collections = catalog.collections();
    let parents = collections.from(Unbounded).flat_map(|collection| collection.parents()).copied();
    for id in catalog.totals().datasets().chain(parents).filter(|id| collections.by_id(*id).is_none()) {
        findings.add(format!("collection {id} is gone and still has members"));
    }
    for collection in collections.from(Unbounded) {
        if collections.with_ancestors(collection.parents()).iter().any(|above| above.id() == collection.id()) {
            findings.add(format!("{} contains itself", collection.name()));
        }
    }
    for task in base.tasks.all().iter() {
        if task.location().is_some_and(|id| base.locations.get(id).is_none()) {
            findings.add(format!("task {} is for a location that is gone", task.id));
        }
    }
    for failure in base.failures.ids().filter(|id| !catalog.totals().has_failure(*id)) {
        findings.add(format!("failure {failure} is kept, and no copy has it"));
    }
}

/// Checks entries one by one.
pub struct EntryCheck {
    /// The replicas that were queued for deletion when it began.
    doomed: HashSet<u64>,
}

impl EntryCheck {
    pub fn new(state: &State) -> Self {
        Self { doomed: doomed_replicas(state.base()) }
    }

    /// `finder` must be new for each snapshot.
    pub fn check(&self, data: &Data, finder: &mut CoverageFinder, entry: &Entry, findings: &mut Findings) {
        let mut problems = Vec::new();
        for version in entry.versions().iter().filter(|version| !version.is_directory()) {
            let has_content = match version.link() {
                Some(link) => {
                    let origin = data.base.catalog().entry_or_new(link.origin());
                    origin.content(link.content()).is_some_and(|content| content.linked_from().contains(entry.name()))
                }
                None => entry.content(version.content()).is_some(),
            };
            if !has_content {
                problems.push("a version of it has no content".into());
            }
        }
        for (content, coverage) in entry.contents().iter().zip(finder.of_contents(&data.rules, &data.base, entry)) {
            let mut own = Vec::new();
            if content.linked_from().is_empty() && entry.versions_of(content.id()).next().is_none() {
                own.push("it keeps a content that no version has".into());
            }
            let is_given_up = content.standing() == Standing::Grace && was_lost_by(content, content.ended());
            if content.is_lost() && !is_given_up {
                own.push("it has no good copy".into());
            }
            for replica in content.replicas() {
                self.check_replica(data, content, replica, &mut own);
            }
            if (content.standing() == Standing::Live) != (coverage.standing == Standing::Live) {
                own.push("it is counted as live and is not, or the reverse".into());
            }
            if !is_awaiting_judge(data, entry, content) {
                check_locks(data, &coverage, content, &mut own);
            }
            let version =
                content.ended().map(|ended| format!("in the version that ended at {ended}, ")).unwrap_or_default();
            problems.extend(own.into_iter().map(|problem| format!("{version}{problem}")));
        }
        for problem in problems {
            findings.add(format!("{}: {problem}", entry.name()));
        }
    }

    fn check_replica(&self, data: &Data, content: &Content, replica: &Replica, problems: &mut Vec<String>) {
        let locations = &data.base.locations;
        let place = locations.name_of(replica.location());
        if locations.get(replica.location()).is_none() || content.replica_at(replica.location()) != Some(replica) {
            problems.push(format!("its copy at {place} is a duplicate, or its location is gone"));
        }
        if replica.is_archived() && (replica.is_locked() || !content.has_good_replica()) {
            problems.push(format!("its copy at {place} is archived, and cannot be read"));
        }
        if self.doomed.contains(&replica.id().0) {
            problems.push(format!("its copy at {place} is queued for deletion"));
        }
    }
}

/// After a change to what history is kept for, the contents that history may have get their locks one by one.
fn is_awaiting_judge(data: &Data, entry: &Entry, content: &Content) -> bool {
    let may_have_history = entry.history().next().is_some() || !content.linked_from().is_empty();
    may_have_history && data.base.history.expiries.is_any_due(AT_ONCE)
}

/// The locks of a rule that is being applied are not expected to be right yet.
fn check_locks(Data { base, rules }: &Data, coverage: &Coverage, content: &Content, problems: &mut Vec<String>) {
    let covering = &coverage.rules;
    for replica in content.replicas() {
        for rule in replica.rules().filter(|rule| !covering.iter().any(|covering| covering.rule == *rule)) {
            if !rules.is_evaluating(base.catalog(), rule) {
                let place = base.locations.name_of(replica.location());
                problems.push(format!("rule {rule} locks it at {place}, and does not apply to it"));
            }
        }
    }
    for rule in covering.iter().filter_map(|covering| rules.get(covering.rule)) {
        let locks = content.replicas().iter().filter(|replica| replica.is_locked_by(rule.id)).count();
        let accounted = locks + content.all_unmet().filter(|id| *id == rule.id).count();
        if accounted < rule.copies as usize && !rules.is_evaluating(base.catalog(), rule.id) {
            problems.push(format!("rule {} wants {} copies, and accounts for {accounted}", rule.id, rule.copies));
        }
    }
}

//! What users ask for, and a model of its effect that is only sets and maps.

use std::collections::{BTreeMap, BTreeSet};

use drover_proto::{
    Digest, Fault, Result,
    units::{Span, Time},
    v1::*,
};

use super::{
    chance::{DAY, MINUTE},
    past::{ModelFile, Past, PastOperation},
};
use crate::{
    accounts::Caller,
    files,
    state::State,
    tests::{calls, spec, views::View, wire},
};

pub const LOCATIONS: [&str; 4] = ["A", "B", "C", "D"];
pub const FILES: [&str; 8] = ["f0", "f1", "f2", "f3", "f4", "f5", "f6", "f7"];
pub const DATASETS: [&str; 3] = ["d0", "d1", "d2"];
pub const CONTAINERS: [&str; 2] = ["k0", "k1"];
pub const EXPRESSIONS: [&str; 5] = ["A|B|C|D", "A|B", "B|C|D", "C|D", "A|D"];

/// Longer than a run, and shorter than the largest jump of a clock.
const RULE_LIFETIME: u64 = 30 * DAY;
/// For so long, a repeated request must not be applied again.
const REPLY_LIFETIME: u64 = 10 * MINUTE;
/// With names this long, the directories of one operation fill several shards.
const LONG_NAME_BYTES: usize = 3500;
const DIRECTORIES: usize = 100;

pub type Name = &'static str;

#[derive(Clone, Copy, Debug)]
pub struct ModelRule {
    pub name: Name,
    pub copies: u32,
    pub expression: &'static str,
}

#[derive(Clone, Debug)]
pub enum Operation {
    PlanPut {
        name: Name,
        file: FileSpec,
        to: &'static str,
    },
    CommitPut {
        name: Name,
        file: FileSpec,
        target: Source,
    },
    Attach {
        parent: Name,
        child: Name,
    },
    Detach {
        parent: Name,
        child: Name,
    },
    /// A collection is made again at once.
    Remove(Name),
    AddRule {
        rule: ModelRule,
        grouping: Grouping,
        expires: bool,
    },
    UpdateRule {
        id: String,
        copies: u32,
        expression: &'static str,
        suspended: bool,
    },
    RemoveRule(String),
    SetQuota(&'static str, Option<u64>),
    SetState(&'static str, LocationState),
    Suspect {
        name: Name,
        location: &'static str,
    },
    Scrub(&'static str),
    /// These split and merge shards.
    AddDirectories,
    RemoveDirectories,
    Past(PastOperation),
    /// Lifts every quota, pause, drain, suspension and lifetime.
    ClearTheWay,
}

#[derive(Clone, Debug)]
pub enum Answer {
    Done,
    Upload(Source),
}

#[derive(Clone, Default)]
pub struct Model {
    pub files: BTreeMap<Name, ModelFile>,
    pub past: Past,
    pub edges: BTreeSet<(Name, Name)>,
    /// By id.
    pub rules: BTreeMap<String, ModelRule>,
    /// The requests that have changed something, and when they have by the leader's clock.
    pub applied: imbl::OrdMap<u64, Time>,
    /// The most that any leader's clock has said.
    pub latest: Time,
    /// What the last leader's clock has last said.
    clock: Time,
    /// All the steps forward that the leaders' clocks have taken.
    pub passed: Span,
}

/// The name of a file or collection, as the model has it.
pub fn known(name: &[u8]) -> Name {
    FILES.into_iter().chain(DATASETS).chain(CONTAINERS).find(|known| wire(known) == name).unwrap()
}

pub fn kind_of(name: &str) -> Option<CollectionKind> {
    if DATASETS.contains(&name) {
        return Some(CollectionKind::Dataset);
    }
    CONTAINERS.contains(&name).then_some(CollectionKind::Container)
}

fn remove(state: &mut State, caller: &Caller, name: &str) -> Result<()> {
    let mut removal = calls::plan_removal(state, caller, name)?;
    while !removal.is_done() {
        removal.step(&mut state.data, caller)?;
    }
    state.data.base.cx.audit(name);
    Ok(())
}

fn commit(state: &mut State, caller: &Caller, request: CommitUploadRequest) -> Result<()> {
    let mut response = files::commit_upload(&mut state.data, caller, request)?;
    response.refused.pop().map_or(Ok(()), |problem| Err(problem.into()))
}

impl Model {
    pub fn set_clock(&mut self, clock: Time) {
        self.latest = self.latest.max(clock);
        self.passed = Span(self.passed.0 + clock.since(self.clock).0);
        self.clock = clock;
    }
    pub fn files_under(&self, name: Name) -> BTreeSet<Name> {
        let children = self.edges.iter().filter(|(parent, _)| *parent == name);
        let below = children.flat_map(|(_, child)| self.files_under(child));
        below.chain(self.files.contains_key(name).then_some(name)).collect()
    }

    /// Runs a request on the state as the API would, and follows it.
    pub fn serve(&mut self, state: &mut State, id: u64, operation: &Operation) -> Result<Answer> {
        let caller = Caller { account: "one".into(), role: Role::Admin, request: Some(id.to_string()) };
        if let Operation::PlanPut { file, to, .. } = operation {
            let request = PlanUploadRequest { files: vec![file.clone()], to: (*to).into(), ..Default::default() };
            let mut plan = files::plan_upload(&mut state.data, &caller, request)?.into_result()?;
            return Ok(Answer::Upload(plan.targets.remove(0)));
        }
        let apply = |state: &mut State| {
            self.apply(state, &caller, operation)?;
            state.data.base.cx.audit("a request");
            if let Some(first) = self.applied.insert(id, state.base().cx.now()) {
                assert!(self.latest.since(first) > Span::from_millis(REPLY_LIFETIME), "request {id} is applied twice");
            }
            Ok(())
        };
        state.once(&caller, apply)?;
        Ok(Answer::Done)
    }

    /// The model changes only if this succeeds.
    fn apply(&mut self, state: &mut State, caller: &Caller, operation: &Operation) -> Result<()> {
        match operation.clone() {
            Operation::PlanPut { .. } => unreachable!("it is not applied once"),
            Operation::CommitPut { name, file, target } => {
                let stored = ModelFile { size: file.size, digest: Digest::parse(&file.digest)? };
                let receipts = vec![calls::receipt_for(state, &target)];
                commit(state, caller, CommitUploadRequest { files: vec![file], receipts, ..Default::default() })?;
                self.set_file(state, name, Some(stored));
            }
            Operation::Attach { parent, child } => {
                calls::attach(state, caller, parent, child)?;
                assert!(self.edges.insert((parent, child)), "{child} was in {parent} already");
            }
            Operation::Detach { parent, child } => {
                let detached = calls::detach(state, caller, parent, child);
                assert_eq!(detached.is_ok(), self.edges.remove(&(parent, child)));
                detached?;
            }
            Operation::Remove(name) => self.remove(state, caller, name)?,
            Operation::AddRule { rule, grouping, expires } => {
                let lifetime_millis = if expires { RULE_LIFETIME } else { 0 };
                let plain = spec(rule.name, rule.copies, rule.expression);
                let spec = Some(RuleSpec { grouping: grouping.into(), lifetime_millis, ..plain });
                let added = calls::add_rule(state, caller, AddRuleRequest { spec, dry_run: false })?;
                self.rules.insert(added.rule.unwrap().id, rule);
            }
            Operation::UpdateRule { id, copies, expression, suspended } => {
                let request = UpdateRuleRequest {
                    id: id.clone(),
                    copies: Some(copies),
                    expression: Some(expression.into()),
                    suspended: Some(suspended),
                    ..Default::default()
                };
                calls::update_rule(state, caller, request)?;
                let rule = self.rules.get_mut(&id).unwrap();
                *rule = ModelRule { copies, expression, ..*rule };
            }
            Operation::RemoveRule(id) => {
                let removed = calls::remove_rule(state, caller, &id);
                assert_eq!(removed.is_ok(), self.rules.remove(&id).is_some());
                removed?;
            }
            Operation::SetQuota(location, limit) => calls::set_quota(state, location, limit)?,
            Operation::SetState(location, wanted) => calls::set_state(state, location, wanted)?,
            Operation::Suspect { name, location } => calls::suspect(state, name, location)?,
            Operation::Scrub(location) => {
                let request = StartScrubRequest { name: location.into(), ..Default::default() };
                state.kinds.scrubs.start(&mut state.data.base, &request)?;
            }
            Operation::AddDirectories => {
                let directory = |number: usize| {
                    let name = wire(&format!("dirs/{number:03}{}/", "x".repeat(LONG_NAME_BYTES)));
                    FileSpec { name, kind: FileKind::Directory.into(), ..FileSpec::default() }
                };
                let files = (0..DIRECTORIES).map(directory).collect();
                commit(state, caller, CommitUploadRequest { files, ..Default::default() })?;
            }
            Operation::RemoveDirectories => remove(state, caller, "dirs")?,
            Operation::Past(operation) => self.apply_to_past(state, caller, operation)?,
            Operation::ClearTheWay => self.clear_the_way(state, caller)?,
        }
        Ok(())
    }

    fn remove(&mut self, state: &mut State, caller: &Caller, name: Name) -> Result<()> {
        let removed = remove(state, caller, name);
        assert_eq!(removed.is_ok(), self.files.contains_key(name) || kind_of(name).is_some());
        removed?;
        self.set_file(state, name, None);
        self.edges.retain(|(parent, child)| *parent != name && *child != name);
        self.rules.retain(|_, rule| rule.name != name);
        kind_of(name).map_or(Ok(()), |kind| calls::add_collection(state, caller, name, kind))
    }

    fn clear_the_way(&self, state: &mut State, caller: &Caller) -> Result<(), Fault> {
        for location in LOCATIONS {
            calls::set_quota(state, location, None)?;
            calls::set_state(state, location, LocationState::Active)?;
        }
        for id in self.rules.keys().cloned() {
            let request =
                UpdateRuleRequest { id, suspended: Some(false), lifetime_millis: Some(0), ..Default::default() };
            calls::update_rule(state, caller, request)?;
        }
        Ok(())
    }

    /// Whether every rule has all its copies, where its expression says.
    pub fn are_rules_met(&self, view: View<'_>) -> bool {
        self.rules.iter().all(|(id, rule)| {
            // Names that share a content share its locks.
            let files =
                self.files_under(rule.name).into_iter().map(|file| (view.content(file).id(), self.files[file].size));
            let files: BTreeMap<_, _> = files.collect();
            let bytes: u64 = files.values().sum();
            let info = view.rule(id);
            view.summary(id) == format!("OK {}/0/0", files.len() as u32 * rule.copies)
                && info.locations.keys().all(|location| rule.expression.contains(location))
                && info.locks.unwrap().total_bytes == bytes * u64::from(rule.copies)
        })
    }
}

//! The coordinator's decisions, tested on its state with simulated agents and a clock that the test moves.

mod fleet;
mod guards;
mod model;
mod promises;
mod scenarios;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use drover_proto::{
    Algorithm, Digest, Name, Result,
    units::{Span, Time},
    v1::{copy_verdict::Kind, grant::Direction, report_request::Outcome, *},
};
use drover_settings::Configurable;
use drover_trust::TicketKey;
use rand::SeedableRng;

use crate::{
    Settings,
    accounts::{Account, Caller},
    check::Findings,
    fleet::Agent,
    rules::Judge,
    state::State,
    tasks::{Dispatch, Request},
};

/// Each location has an agent of the same name.
pub struct Sim {
    pub state: State,
    stored: BTreeMap<Bytes, Bytes>,
    now: Time,
    pub caller: Caller,
    pub silent: BTreeSet<String>,
    /// Locations at which every write fails.
    pub failing: BTreeSet<String>,
    /// The copies that really exist, and those of them that have rotted.
    pub held: BTreeSet<u64>,
    pub rotten: BTreeSet<u64>,
    /// Orders that agents have and have not carried out.
    running: Vec<(String, Dispatch)>,
}

pub fn wire(name: &str) -> Bytes {
    format!("s:{name}").into()
}

pub fn spec(name: &str, copies: u32, expression: &str) -> RuleSpec {
    RuleSpec { name: wire(name), copies, expression: expression.into(), ..RuleSpec::default() }
}

impl Sim {
    /// Every sim also has the location `src`, where files land.
    pub fn new(locations: &[&str], settings: &[(&str, &str)]) -> Self {
        let mut all = Settings::default();
        settings.iter().for_each(|(key, value)| assert!(all.set(key, value).unwrap()));
        let mut state = State::load(Vec::new(), Arc::new(all), 1).unwrap();
        state.cluster.id = "sim".into();
        for name in ["one", "two"] {
            state.accounts.insert(Account { name: name.into(), role: Role::Admin.into(), ..Account::default() });
        }
        let (caller, now) = (state.caller("one").unwrap(), state.now);
        let (stored, silent, failing, held, rotten, running) = Default::default();
        let mut sim = Self { state, stored, now, caller, silent, failing, held, rotten, running };
        ["src"].iter().chain(locations).for_each(|name| sim.add_location(name, false));
        sim.seed(0);
        sim
    }

    pub fn seed(&mut self, seed: u64) {
        self.state.rng = SeedableRng::seed_from_u64(seed);
    }

    pub fn add_location(&mut self, name: &str, transient: bool) {
        let backend = Some(Backend { kind: Some(backend::Kind::Disk(DiskBackend { path: "/x".into() })) });
        self.access(|state, _| {
            state.agents.insert(Agent { name: name.into(), ..Agent::default() });
            let (location, _) = state.new_location(LocationSpec {
                name: name.into(),
                agent: name.into(),
                backend,
                transient,
                ..Default::default()
            })?;
            state.insert_location(crate::locations::Location { agent: name.into(), store_id: name.into(), ..location })
        })
        .unwrap();
        self.heartbeats();
    }

    /// As the leader does it: run, settle, commit.
    pub fn access<T>(&mut self, work: impl FnOnce(&mut State, &Caller) -> T) -> T {
        self.state.advance(self.now, Duration::ZERO);
        let value = work(&mut self.state, &self.caller);
        self.state.settle();
        for change in self.state.take_changes() {
            match change.value {
                Some(value) => self.stored.insert(change.key, value),
                None => self.stored.remove(&change.key),
            };
        }
        value
    }

    pub fn call<T, R>(&mut self, method: fn(&mut State, &Caller, T) -> Result<R>, request: T) -> Result<R> {
        self.access(|state, caller| method(state, caller, request))
    }

    /// A new leader, which has only what was committed.
    pub fn restart(&mut self) {
        let (rng, term) = (self.state.rng.clone(), self.state.term + 1);
        self.state = State::load(self.stored.clone().into_iter().collect(), self.state.settings.clone(), term).unwrap();
        self.state.rng = rng;
        self.heartbeats();
    }

    fn heartbeats(&mut self) {
        for location in
            self.state.locations.values().filter(|at| !self.silent.contains(&at.name)).cloned().collect::<Vec<_>>()
        {
            let own = self.running.iter().filter(|(agent, _)| *agent == location.name);
            let request = HeartbeatRequest {
                address: "127.0.0.1:1".into(),
                locations: vec![LocationHealth { id: location.id.0, ..Default::default() }],
                tasks: own
                    .map(|(_, order)| TaskProgress { task: order.task.0, attempt: order.attempt, done_bytes: 0 })
                    .collect(),
                slots: ["dedup", "collect", "scrub", "snapshot"].map(|kind| (kind.into(), 64)).into(),
                ..Default::default()
            };
            let cancel = self.access(|state, _| state.heartbeat(&location.name, request)).unwrap().cancel;
            self.running.retain(|(_, order)| {
                !cancel.iter().any(|held| (held.task, held.attempt) == (order.task.0, order.attempt))
            });
        }
    }

    /// Lets time pass, with heartbeats and upkeep, and with no task done.
    pub fn wait(&mut self, span: &str) {
        let span: Span = span.parse().unwrap();
        self.now = self.now + span;
        self.state.live.uptime += span.0;
        self.heartbeats();
        self.access(|state, _| state.tend(true));
        self.judge();
    }

    pub fn judge(&mut self) {
        while self.access(|state, _| state.judge_some() | state.sweep_some()) {}
    }

    pub fn dispatch(&mut self) {
        for order in self.access(|state, _| state.schedule()) {
            self.access(|state, _| state.dispatched(order.task, order.attempt, Ok(())));
            self.running.push((self.state.tasks[&order.task].agent.clone(), order));
        }
    }

    /// Has the agents that answer carry out their orders. Returns whether there were any.
    pub fn work(&mut self) -> bool {
        self.dispatch();
        let orders: Vec<_> = self.running.extract_if(.., |(agent, _)| !self.silent.contains(agent)).collect();
        for (agent, order) in &orders {
            let outcome = Some(Outcome::Copies(self.carry_out(agent, &order.request)));
            let _superseded = self.access(|state, _| {
                state.report(agent, ReportRequest { task: order.task.0, attempt: order.attempt, outcome })
            });
        }
        self.judge();
        !orders.is_empty()
    }

    pub fn finish(&mut self) {
        self.judge();
        assert!((0..200).any(|_| !self.work()), "the work never ends");
    }

    fn carry_out(&mut self, agent: &str, request: &Request) -> CopiesResult {
        let mut result = CopiesResult::default();
        let verdict = |id, kind: Kind| CopyVerdict { id, kind: kind.into(), message: format!("{kind:?} at {agent}") };
        match request {
            Request::Dedup(request) => {
                for (index, copy) in (0..).zip(&request.copies) {
                    let mut good = self.held.contains(&copy.id) && !self.rotten.contains(&copy.id);
                    for source in request.sources.iter().filter(|source| !self.silent.contains(&source.location)) {
                        let Some(at) = source.indexes.iter().position(|other| *other == index).filter(|_| !good) else {
                            continue;
                        };
                        let from = TicketKey::peek(&source.ticket).unwrap().copies[at].id;
                        good = self.held.contains(&from) && !self.rotten.contains(&from);
                        result
                            .suspicions
                            .extend((!good).then(|| Suspicion { id: copy.id, location: source.location.clone() }));
                    }
                    match (self.failing.contains(agent), good) {
                        (true, _) => result.verdicts.push(verdict(copy.id, Kind::Failed)),
                        (_, false) => result.verdicts.push(verdict(copy.id, Kind::NoSource)),
                        _ => {
                            self.held.insert(copy.id);
                            self.rotten.remove(&copy.id);
                        }
                    }
                }
            }
            Request::Collect(request) => self.held.retain(|id| !request.copies.iter().any(|copy| copy.id == *id)),
            Request::Snapshot(_) | Request::Step(_) | Request::Prune(_) => unreachable!("the sim has no volumes"),
            Request::Dump(_) | Request::Load(_) => unreachable!("the sim has no dumps"),
            Request::Scrub(request) => {
                let bad = request
                    .copies
                    .iter()
                    .filter(|copy| !self.held.contains(&copy.id) || self.rotten.contains(&copy.id));
                result.verdicts.extend(bad.map(|copy| verdict(copy.id, Kind::Corrupt)));
            }
        }
        result
    }

    /// Puts a file of `size` bytes whose content is named `content`.
    pub fn put_as(&mut self, name: &str, size: u64, content: &str, to: &str) -> Result<()> {
        let digest = Digest::of(Algorithm::Blake3, content.as_bytes()).to_wire();
        let files = vec![FileSpec { name: wire(name), size, digest, ..FileSpec::default() }];
        let plan = self.call(
            State::plan_upload,
            PlanUploadRequest { files: files.clone(), to: to.into(), ..Default::default() },
        )?;
        let grant = TicketKey::peek(&plan.targets[0].ticket)?;
        self.held.insert(grant.copies[0].id);
        let key = self.state.ticket_key(self.state.agent(&plan.targets[0].location)?);
        let receipts = vec![key.seal(&Grant { direction: Direction::Receipt.into(), ..grant })];
        let mut committed =
            self.call(State::commit_upload, CommitUploadRequest { files, receipts, ..Default::default() })?;
        committed.refused.pop().map_or(Ok(()), |problem| Err(problem.into()))
    }

    /// Puts files of 100 bytes at `to`.
    pub fn put(&mut self, names: &str, to: &str) {
        names.split(' ').for_each(|name| self.put_as(name, 100, name, to).unwrap());
    }

    pub fn collection(&mut self, name: &str, kind: CollectionKind, children: &str) {
        self.call(State::add_collection, AddCollectionRequest { name: wire(name), kind: kind.into() }).unwrap();
        self.attach(name, children).unwrap();
    }

    pub fn dataset(&mut self, name: &str, files: &str) {
        self.collection(name, CollectionKind::Dataset, files);
    }

    pub fn attach(&mut self, parent: &str, children: &str) -> Result<()> {
        self.call(
            State::attach,
            AttachRequest { parent: wire(parent), children: children.split_whitespace().map(wire).collect() },
        )
        .map(drop)
    }

    pub fn detach(&mut self, parent: &str, children: &str) -> Result<()> {
        self.call(
            State::detach,
            DetachRequest { parent: wire(parent), children: children.split_whitespace().map(wire).collect() },
        )
        .map(drop)
    }

    pub fn remove(&mut self, name: &str) -> Result<()> {
        let request = RemoveRequest { names: vec![wire(name)], recursive: true, ..Default::default() };
        let mut removal = self.state.plan_removal(&self.caller, &request)?;
        while self.access(|state, caller| state.remove_some(caller, &mut removal))? {}
        Ok(())
    }

    pub fn add_rule(&mut self, spec: RuleSpec) -> Result<String> {
        Ok(self.call(State::add_rule, AddRuleRequest { spec: Some(spec), dry_run: false })?.rule.unwrap().id)
    }

    pub fn remove_rule(&mut self, id: &str) -> Result<()> {
        self.call(State::remove_rule, RemoveRuleRequest { id: id.into(), dry_run: false }).map(drop)
    }

    pub fn set(&mut self, location: &str, key: &str, value: &str) {
        let set_attributes = [(key.into(), value.into())].into();
        self.call(
            State::update_location,
            UpdateLocationRequest { name: location.into(), set_attributes, ..Default::default() },
        )
        .unwrap();
    }

    pub fn set_state(&mut self, location: &str, state: LocationState) -> Result<()> {
        self.call(
            State::update_location,
            UpdateLocationRequest { name: location.into(), state: state.into(), ..Default::default() },
        )
        .map(drop)
    }

    pub fn quota(&mut self, location: &str, limit_bytes: Option<u64>) {
        self.call(State::set_quota, SetQuotaRequest { account: "one".into(), location: location.into(), limit_bytes })
            .unwrap();
    }

    pub fn rule(&self, id: &str) -> RuleInfo {
        self.state.rule_info(self.state.rule(id).unwrap())
    }

    /// Such as `REPLICATING 4/1/0`: the state, and the locks that are OK, replicating and stuck.
    pub fn summary(&self, id: &str) -> String {
        let (rule, locks) = (self.rule(id), self.rule(id).locks.unwrap());
        format!(
            "{} {}/{}/{}",
            &rule.state().as_str_name()["RULE_STATE_".len()..],
            locks.ok,
            locks.replicating,
            locks.stuck
        )
    }

    /// Such as `A200 B300`.
    pub fn usage(&self) -> String {
        let usage = self.state.index.usage.get("one").into_iter().flatten();
        usage.map(|(id, bytes)| format!("{}{bytes}", self.state.location_name(*id))).collect::<Vec<_>>().join(" ")
    }

    /// Such as `f3>A`.
    pub fn transfers(&self) -> String {
        let pending =
            self.state.index.loads.iter().flat_map(|(id, load)| load.pending.values().map(move |name| (id, name)));
        let shown = pending
            .map(|(id, name)| format!("{}>{}", String::from_utf8_lossy(name.path()), self.state.location_name(*id)));
        shown.collect::<BTreeSet<_>>().into_iter().collect::<Vec<_>>().join(" ")
    }

    /// Where a file has complete copies. One that no rule locks is in brackets.
    pub fn places(&self, name: &str) -> String {
        let copies = self.state.catalogue.get(&wire(name)).unwrap().copies.iter().filter(|copy| copy.is_complete());
        let show = |at: &str, locked: bool| if locked { at.into() } else { format!("({at})") };
        let shown = copies
            .map(|copy| (self.state.location_name(copy.location), !copy.locks.is_empty()))
            .collect::<BTreeSet<_>>();
        shown.into_iter().map(|(at, locked)| show(at, locked)).collect::<Vec<String>>().join(" ")
    }

    pub fn copy_id(&self, name: &str, location: &str) -> u64 {
        self.state.catalogue.get(&wire(name)).unwrap().copy_at(self.state.location(location).unwrap().id).unwrap().id.0
    }

    /// What `drover check` would find in the records.
    pub fn problems(&self) -> Vec<String> {
        let (mut findings, mut judge, doomed) = (Findings::default(), Judge::default(), self.state.doomed());
        self.state.check_records(&mut findings);
        self.state
            .catalogue
            .all()
            .for_each(|(name, file): (&Name, _)| self.state.check_file(&mut judge, &doomed, name, file, &mut findings));
        findings.0.problems
    }
}

impl Drop for Sim {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            assert_eq!(self.problems(), [""; 0]);
        }
    }
}

//! One leader and its agents, which a test moves a step at a time.

use std::{sync::Arc, time::Duration};

use drover_catalog::{Commit, apply, transact};
use drover_proto::{
    Result,
    units::{Span, Time},
    v1::*,
};
use drover_settings::Configurable;
use rand::{RngExt, SeedableRng};

use super::{calls, disks::Disks, views::View};
use crate::{
    Settings,
    accounts::Caller,
    files,
    state::{Dispatch, State},
};

pub const START: Time = Time(1_800_000_000_000);

pub fn settings_with(changes: &[(&str, &str)]) -> Arc<Settings> {
    let mut settings = Settings::default();
    for (key, value) in changes {
        assert!(settings.set(key, value).unwrap());
    }
    Arc::new(settings)
}

pub struct Sim {
    pub state: State,
    pub caller: Caller,
    pub disks: Disks,
    /// Every commit so far.
    pub log: Vec<Commit>,
    /// Orders that agents have and have not carried out.
    running: Vec<Dispatch>,
}

impl Sim {
    /// Every sim also has the location `src`, where files land.
    pub fn new(locations: &[&str], settings: &[(&str, &str)]) -> Self {
        let mut sim = Self {
            state: State::empty(settings_with(settings)),
            caller: Caller { account: "one".into(), role: Role::Admin, request: None },
            disks: Disks::default(),
            log: Vec::new(),
            running: Vec::new(),
        };
        sim.begin_term(START, 1, 0);
        sim.transact(|state, _| calls::found(state)).unwrap();
        for name in ["src"].iter().chain(locations) {
            sim.add_location(name, false);
        }
        sim
    }

    fn begin_term(&mut self, now: Time, term: u64, seed: u64) {
        self.change(|state| {
            state.advance(now, Duration::ZERO);
            state.begin_term(term, seed);
        });
    }

    pub fn seed(&mut self, seed: u64) {
        self.state.data.base.cx.rng = SeedableRng::seed_from_u64(seed);
    }

    pub fn add_location(&mut self, name: &str, transient: bool) {
        self.transact(|state, _| calls::add_location(state, name, transient)).unwrap();
        self.heartbeats();
    }

    /// As the leader does it: run, settle, commit.
    pub fn transact<T>(&mut self, work: impl FnOnce(&mut State, &Caller) -> Result<T>) -> Result<T> {
        let work_and_settle = |state: &mut State| -> Result<T> {
            let value = work(state, &self.caller)?;
            state.settle();
            state.data.base.cx.take_signals();
            Ok(value)
        };
        let (value, commit) = transact(&mut self.state, work_and_settle)?;
        if !commit.is_empty() {
            self.log.push(commit);
        }
        Ok(value)
    }

    pub fn change<T>(&mut self, work: impl FnOnce(&mut State) -> T) -> T {
        self.transact(|state, _| Ok(work(state))).unwrap()
    }

    pub fn call<T, R>(&mut self, method: fn(&mut State, &Caller, T) -> Result<R>, request: T) -> Result<R> {
        self.transact(|state, caller| method(state, caller, request))
    }

    /// A new leader, which has only what was committed.
    pub fn restart(&mut self) {
        let mut old = self.state.base().cx.clone();
        self.state = State::empty(old.settings.clone());
        for commit in &self.log {
            apply(&mut self.state, &Commit::decode(&commit.encode()).unwrap()).unwrap();
        }
        self.begin_term(old.now(), old.term() + 1, old.rng.random());
        self.heartbeats();
    }

    fn heartbeats(&mut self) {
        for location in self.state.base().locations.iter().cloned().collect::<Vec<_>>() {
            if self.disks.silent.contains(&location.name) {
                continue;
            }
            let progress = |order: &Dispatch| TaskProgress {
                task: order.task.0,
                attempt: order.attempt,
                ..TaskProgress::default()
            };
            let tasks = self.running.iter().filter(|order| order.agent == location.name).map(progress).collect();
            let request = calls::heartbeat_of(location.id, tasks);
            let cancel = self.transact(|state, _| calls::heartbeat(state, &location.name, request)).unwrap().cancel;
            self.running.retain(|order| !cancel.contains(&progress(order)));
        }
    }

    /// Lets time pass, with heartbeats and upkeep, and with no task done.
    pub fn wait(&mut self, span: &str) {
        let span: Span = span.parse().unwrap();
        self.change(|state| state.advance(state.base().cx.now() + span, span.0));
        self.heartbeats();
        self.change(State::tick);
        self.change(State::retry_drains);
        self.judge();
    }

    pub fn judge(&mut self) {
        while self.change(State::work_on_entries) {}
    }

    pub fn dispatch(&mut self) {
        for order in self.change(State::schedule) {
            self.change(|state| state.take_answer(order.task, order.attempt, Ok(())));
            self.running.push(order);
        }
    }

    /// Has the agents that answer carry out their orders. Returns whether there were any.
    pub fn work(&mut self) -> bool {
        self.dispatch();
        let orders: Vec<_> = self.running.extract_if(.., |order| !self.disks.silent.contains(&order.agent)).collect();
        for order in &orders {
            let outcome = Some(self.disks.carry_out(&order.agent, &order.request));
            let report = ReportRequest { task: order.task.0, attempt: order.attempt, outcome };
            let _superseded = self.transact(|state, _| state.report(&order.agent, report));
        }
        self.judge();
        !orders.is_empty()
    }

    pub fn finish(&mut self) {
        self.judge();
        assert!((0..200).any(|_| !self.work()), "the work never ends");
    }

    pub fn put_files(&mut self, files: Vec<FileSpec>, to: &str) -> Result<()> {
        let request = PlanUploadRequest { files: files.clone(), to: to.into(), ..Default::default() };
        let plan =
            self.transact(|state, caller| files::plan_upload(&mut state.data, caller, request))?.into_result()?;
        assert!(plan.targets.iter().all(|target| self.disks.upload(target)));
        let receipts = plan.targets.iter().map(|target| calls::receipt_for(&self.state, target)).collect();
        let request = CommitUploadRequest { files, receipts, ..Default::default() };
        let mut committed = self.transact(|state, caller| files::commit_upload(&mut state.data, caller, request))?;
        committed.refused.pop().map_or(Ok(()), |problem| Err(problem.into()))
    }

    /// Puts a file of `size` bytes whose content is named `content`.
    pub fn put_as(&mut self, name: &str, size: u64, content: &str, to: &str) -> Result<()> {
        self.put_files(vec![calls::file_spec(name, size, content)], to)
    }

    /// Puts files of 100 bytes at `to`.
    pub fn put(&mut self, names: &str, to: &str) {
        for name in names.split(' ') {
            self.put_as(name, 100, name, to).unwrap();
        }
    }

    /// Puts so many of them in a directory.
    pub fn put_many(&mut self, directory: &str, count: usize, to: &str) {
        let names: Vec<_> = (0..count).map(|number| format!("{directory}/{number}")).collect();
        for batch in names.chunks(1000) {
            self.put_files(batch.iter().map(|name| calls::file_spec(name, 100, name)).collect(), to).unwrap();
        }
    }

    pub fn collection(&mut self, name: &str, kind: CollectionKind, children: &str) {
        self.transact(|state, caller| calls::add_collection(state, caller, name, kind)).unwrap();
        self.attach(name, children).unwrap();
    }

    pub fn dataset(&mut self, name: &str, files: &str) {
        self.collection(name, CollectionKind::Dataset, files);
    }

    pub fn attach(&mut self, parent: &str, children: &str) -> Result<()> {
        self.transact(|state, caller| calls::attach(state, caller, parent, children))
    }

    pub fn detach(&mut self, parent: &str, children: &str) -> Result<()> {
        self.transact(|state, caller| calls::detach(state, caller, parent, children))
    }

    pub fn remove(&mut self, name: &str) -> Result<()> {
        let mut removal = calls::plan_removal(&self.state, &self.caller, name)?;
        while !removal.is_done() {
            self.transact(|state, caller| removal.step(&mut state.data, caller))?;
        }
        Ok(())
    }

    pub fn add_rule(&mut self, spec: RuleSpec) -> Result<String> {
        Ok(self.call(calls::add_rule, AddRuleRequest { spec: Some(spec), dry_run: false })?.rule.unwrap().id)
    }

    pub fn remove_rule(&mut self, id: &str) -> Result<()> {
        self.call(calls::remove_rule, id)?;
        Ok(())
    }

    pub fn set(&mut self, location: &str, key: &str, value: &str) {
        let set_attributes = [(key.into(), value.into())].into();
        let request = UpdateLocationRequest { name: location.into(), set_attributes, ..Default::default() };
        self.call(calls::update_location, request).unwrap();
    }

    pub fn set_state(&mut self, location: &str, wanted: LocationState) -> Result<()> {
        self.transact(|state, _| calls::set_state(state, location, wanted))
    }

    pub fn quota(&mut self, location: &str, limit_bytes: Option<u64>) {
        self.transact(|state, _| calls::set_quota(state, location, limit_bytes)).unwrap();
    }

    pub fn view(&self) -> View<'_> {
        View(&self.state)
    }

    pub fn rule(&self, id: &str) -> RuleInfo {
        self.view().rule(id)
    }

    pub fn summary(&self, id: &str) -> String {
        self.view().summary(id)
    }

    pub fn usage(&self) -> String {
        self.view().usage()
    }

    pub fn transfers(&self) -> String {
        self.view().transfers()
    }

    pub fn places(&self, name: &str) -> String {
        self.view().places(name)
    }

    pub fn copy_id(&self, name: &str, location: &str) -> u64 {
        self.view().copy_id(name, location)
    }
}

impl Drop for Sim {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            assert_eq!(self.view().problems(), [""; 0]);
        }
    }
}

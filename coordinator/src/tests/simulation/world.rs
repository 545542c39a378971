//! Everything in one run, and the queue of events that moves it.

use std::{
    collections::{BTreeMap, BTreeSet},
    hash::{DefaultHasher, Hash, Hasher},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use drover_catalog::{ids::TaskId, transact};
use drover_proto::{Fault, units::Time, v1::RuleState};
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use super::{
    agents::Agent,
    chance::{Chance, FaultCounts, HOUR, MINUTE, SECOND},
    coordinators::{Coordinator, Job},
    faults::LARGEST_CLOCK_ERROR,
    invariants::{Truth, leftovers},
    model::{CONTAINERS, DATASETS, LOCATIONS, Operation, kind_of},
    network::{MOST_DELAY, Message},
    past::PastOperation,
    store::{Connection, Store, Write},
};
use crate::{
    Settings,
    metadata::layout::{CHECKPOINT_KEY, Checkpoint, state_key},
    state::State,
    tests::{
        calls,
        disks::Disks,
        sim::{START, settings_with},
        views::View,
    },
};

const FAULTS_LAST: u64 = 15 * MINUTE;
const SETTLING_LIMIT: u64 = HOUR;

/// Short, so that every timer runs out many times in a run.
const SETTINGS: [(&str, &str); 8] = [
    ("agent.heartbeat", "10s"),
    ("agent.timeout", "30s"),
    ("agent.replace_after", "2m"),
    ("retry.first", "5s"),
    ("retry.most", "1m"),
    ("task.stall", "2m"),
    ("gc.upload_grace", "3m"),
    ("scrub.every", "0"),
];

pub enum Event {
    Arrival(Box<Message>),
    Write(Write),
    Poll {
        node: usize,
        life: u64,
        job: Job,
    },
    Look(usize),
    Work(usize),
    LeaseEnds(Bytes),
    HeartbeatDue(String),
    ReportDue {
        agent: String,
        task: u64,
        attempt: u32,
    },
    RandomRequest,
    AskAgain(u64),
    Fault,
    /// The agent can be reached again, and its disk works.
    Recovery(&'static str),
}

#[derive(PartialEq)]
pub struct Outcome {
    pub steps: u64,
    pub acknowledged: u64,
    pub faults: FaultCounts,
    /// A hash of when each step was, and of all that the store has in the end.
    pub trace: u64,
}

pub struct World {
    pub settings: Arc<Settings>,
    pub store: Arc<Mutex<Store>>,
    pub coordinators: Vec<Coordinator>,
    pub agents: BTreeMap<String, Agent>,
    pub disks: Disks,
    pub truth: Truth,
    /// The orders whose sender waits for an answer, by term, task and attempt.
    pub open_orders: BTreeSet<(u64, TaskId, u32)>,
    /// The users' requests, by id.
    pub unanswered: BTreeMap<u64, Operation>,
    pub acknowledged: u64,
    /// The replicas that were made to rot, each with the time of its last verification.
    pub rotted: BTreeMap<u64, Time>,
    /// The judge's step. A small one leaves changes half applied for long.
    pub step_entries: usize,
    /// Whether users make enough names to split a shard, which is slow to check.
    pub has_directories: bool,
    /// By time, and then in the order in which they were made.
    events: BTreeMap<(u64, u64), Event>,
    last_id: u64,
    steps: u64,
    trace: DefaultHasher,
    is_verbose: bool,
}

/// Puts a cluster with its locations and empty collections in the store, as a checkpoint.
fn found(store: &mut Store, mut state: State) {
    let make = |state: &mut State| {
        state.advance(START, Duration::ZERO);
        state.begin_term(0, 0);
        calls::found(state)?;
        for name in LOCATIONS.into_iter().chain(["src", "landing"]) {
            calls::add_location(state, name, name == "landing")?;
        }
        let caller = state.base().accounts.caller("one").unwrap();
        for name in DATASETS.into_iter().chain(CONTAINERS) {
            calls::add_collection(state, &caller, name, kind_of(name).unwrap())?;
        }
        Ok::<_, Fault>(())
    };
    let ((), commit) = transact(&mut state, make).unwrap();
    let checkpoint = Checkpoint { commit: commit.number(), ..Checkpoint::default() };
    store.pairs.insert(CHECKPOINT_KEY.into(), prost::Message::encode_to_vec(&checkpoint).into());
    for (key, value) in commit.records() {
        store.pairs.insert(state_key(key), value.unwrap().clone());
    }
}

impl World {
    pub fn new(seed: u64) -> Self {
        let mut chance = Chance::new(seed);
        chance.fault_rate = chance.pick(&[0.03, 0.1, 0.2, 0.3]);
        let settings = settings_with(&[&SETTINGS[..], &[("gc.grace", chance.pick(&["0s", "90s"]))]].concat());
        let coordinators = (0..chance.between(2, 3)).map(|_| Coordinator::default()).collect();
        let step_entries = chance.pick(&[2, 4, 1024]);
        let has_directories = chance.one_in(16);
        let empty = State::empty(settings.clone());
        let mut store = Store::new(chance);
        found(&mut store, empty.clone());
        let store = Arc::new(Mutex::new(store));
        let truth = Truth::new(Connection { store: store.clone(), is_direct: true }, empty);
        let locations = truth.state.base().locations.iter();
        Self {
            agents: locations.map(|location| (location.name.clone(), Agent::new(location.id))).collect(),
            settings,
            store,
            coordinators,
            disks: Disks::default(),
            truth,
            open_orders: BTreeSet::new(),
            unanswered: BTreeMap::new(),
            acknowledged: 0,
            rotted: BTreeMap::new(),
            step_entries,
            has_directories,
            events: BTreeMap::new(),
            last_id: 0,
            steps: 0,
            trace: DefaultHasher::new(),
            is_verbose: std::env::var_os("DROVER_SIMULATION_TRACE").is_some(),
        }
    }

    pub fn chance(&self) -> MappedMutexGuard<'_, Chance> {
        MutexGuard::map(self.store.lock(), |store| &mut store.chance)
    }

    pub fn now(&self) -> u64 {
        self.chance().now
    }

    pub fn new_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    pub fn after(&mut self, millis: u64, event: Event) {
        let order = (self.now() + millis, self.new_id());
        self.events.insert(order, event);
    }

    /// Has `event` come again after about so long, until the faults end.
    fn again(&mut self, millis: u64, event: Event) {
        let pause = self.chance().between(1, 2 * millis);
        if self.now() + pause < FAULTS_LAST {
            self.after(pause, event);
        }
    }

    fn step(&mut self) {
        let ((time, id), event) = self.events.pop_first().unwrap();
        self.chance().now = time;
        (time, id).hash(&mut self.trace);
        self.steps += 1;
        if self.is_verbose
            && let Event::Arrival(message) = &event
        {
            println!("{time} ms, commit {}: {message:?}", self.truth.commit());
        }
        match event {
            Event::Arrival(message) => self.deliver(*message),
            Event::Write(write) => {
                let changed_keys = self.store.lock().apply(write);
                if !changed_keys.is_empty() {
                    self.truth.check_write(&changed_keys);
                }
            }
            Event::Poll { node, life, job } => self.poll_job(node, life, job),
            Event::Look(node) => self.look_around(node),
            Event::Work(node) => self.work(node),
            Event::LeaseEnds(claim) => self.end_lease(&claim),
            Event::HeartbeatDue(agent) => self.send_heartbeat(agent),
            Event::ReportDue { agent, task, attempt } => self.report(agent, task, attempt),
            Event::AskAgain(id) => self.ask(id),
            Event::RandomRequest => {
                self.make_random_request();
                self.again(5 * SECOND, Event::RandomRequest);
            }
            Event::Fault => {
                self.inject_fault();
                self.again(12 * SECOND, Event::Fault);
            }
            Event::Recovery(agent) => {
                self.disks.silent.remove(agent);
                self.disks.failing.remove(agent);
            }
        }
        self.excuse_rot();
        self.truth.check_disks(&self.disks);
    }

    fn run_for(&mut self, millis: u64) {
        let end = self.now() + millis;
        while self.now() < end {
            self.step();
        }
    }

    /// Goes on until there is a leader, and `left_to_do` finds nothing in its state.
    fn run_until_done(&mut self, left_to_do: impl Fn(&Self, &State) -> Vec<String>) {
        let limit = self.now() + SETTLING_LIMIT;
        loop {
            self.run_for(10 * SECOND);
            let left = self.leader().map_or(vec!["no leader".into()], |(_, term)| left_to_do(self, &term.newest));
            if left.is_empty() {
                return;
            }
            assert!(self.now() < limit, "it never settles: {left:#?}");
        }
    }

    fn set_clocks(&mut self, error: i64) {
        for coordinator in &mut self.coordinators {
            coordinator.clock_error = error;
        }
    }

    pub fn run(mut self) -> Outcome {
        for node in 0..self.coordinators.len() {
            self.after(0, Event::Look(node));
        }
        for agent in self.agents.keys().cloned().collect::<Vec<_>>() {
            self.after(0, Event::HeartbeatDue(agent));
        }
        self.after(0, Event::RandomRequest);
        self.after(0, Event::Fault);
        self.run_for(FAULTS_LAST);
        self.settle();
        let store = self.store.lock();
        store.pairs.hash(&mut self.trace);
        let faults = store.chance.faults.clone();
        Outcome { steps: self.steps, acknowledged: self.acknowledged, faults, trace: self.trace.finish() }
    }

    /// Ends the faults. Then every rule must come to be met, all history must read back, and
    /// once that has expired nothing may be left over.
    fn settle(&mut self) {
        self.chance().fault_rate = 0.0;
        self.set_clocks(0);
        self.disks.silent.clear();
        self.disks.failing.clear();
        let unanswered =
            |world: &Self, _: &State| world.unanswered.values().map(|request| format!("{request:?}")).collect();
        self.run_until_done(unanswered);
        self.run_for(MOST_DELAY);
        self.request(Operation::ClearTheWay);
        self.run_until_done(unanswered);
        self.run_until_done(|_, state| {
            let rules = &state.data.rules;
            let unmet = rules.iter().filter(|rule| rules.state(state.base(), rule) != RuleState::Ok);
            unmet.map(|rule| format!("{:?}", rules.info(state.base(), rule))).collect()
        });
        self.truth.model.read_back(&self.truth.state, &self.disks);
        self.request(Operation::Past(PastOperation::KeepNothing));
        self.run_until_done(unanswered);
        self.run_until_done(|world, state| {
            let rules = state.data.rules.iter().map(|rule| format!("{:?}", View(state).rule(&rule.id.to_string())));
            if world.truth.model.are_rules_met(View(state)) { Vec::new() } else { rules.collect() }
        });
        // A spare replica waits for its time, also if that was read from a clock that was ahead.
        self.set_clocks(LARGEST_CLOCK_ERROR);
        self.run_until_done(|world, state| leftovers(state, &world.disks));
    }
}

//! What must hold after every step, and at the end.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Bound::Unbounded,
    sync::Arc,
};

use bytes::Bytes;
use drover_catalog::{
    Entry, Filter, Logged,
    ids::{AccountId, LocationId},
};

use super::{
    model::{FILES, Model},
    store::{Connection, at_once},
};
use crate::{
    metadata::{
        follower::{Follower, Progress},
        layout::{HEAD_KEY, Head},
    },
    state::State,
    tests::{disks::Disks, history_calls, views::View, wire},
};

/// A state that a leader has begun to commit.
pub struct Proposal {
    pub writer: u64,
    pub state: Arc<State>,
    pub model: Model,
}

/// All that is stored of a state.
#[derive(PartialEq)]
struct Stored {
    records: Vec<(Bytes, Bytes)>,
    entries: Vec<Entry>,
}

impl Stored {
    fn of(state: &State) -> Self {
        let records = state.clone().tables().iter().flat_map(|table| table.export()).collect();
        Self { records, entries: state.base().catalog().entries(Filter::All, Unbounded).collect() }
    }
}

/// The last commit that is whole in the store, as its leader had it in memory.
pub struct Truth {
    pub state: Arc<State>,
    pub model: Model,
    stored: Stored,
    /// By writer. Each has one at a time.
    proposals: BTreeMap<u64, Proposal>,
    /// It reads every entry of the log as soon as that is there.
    follower: Follower<State>,
    direct: Connection,
    empty: State,
}

impl Truth {
    pub fn new(direct: Connection, empty: State) -> Self {
        let mut follower = at_once(Follower::load(&direct, empty.clone())).unwrap();
        let state = Arc::new(follower.state_mut().clone());
        Self {
            stored: Stored::of(&state),
            state,
            model: Model::default(),
            proposals: BTreeMap::new(),
            follower,
            direct,
            empty,
        }
    }

    pub fn commit(&self) -> u64 {
        self.state.base().catalog().last_commit().0
    }

    pub fn propose(&mut self, proposal: Proposal) {
        self.proposals.insert(proposal.writer, proposal);
    }

    pub fn check_is_same(&self, state: &State, who: &str) {
        assert!(Stored::of(state) == self.stored, "{who} has another state than was committed");
        assert_eq!(state.base().catalog().totals(), self.state.base().catalog().totals(), "{who}");
    }

    /// The log gives exactly what its leader had, and so does a load from wherever a checkpoint has got to.
    pub fn check_write(&mut self, changed_keys: &[Bytes]) {
        if !changed_keys.iter().any(|key| key == HEAD_KEY) {
            let mut loaded = at_once(Follower::load(&self.direct, self.empty.clone())).unwrap();
            return self.check_is_same(loaded.state_mut(), "a coordinator that starts now");
        }
        assert_eq!(at_once(self.follower.catch_up(&self.direct)), Ok(Progress::CaughtUp), "the log is broken");
        let followed = self.follower.state_mut().clone();
        if followed.base().catalog().last_commit().0 != self.commit() {
            let writer = at_once(Head::read(&self.direct)).unwrap().end.writer;
            let Proposal { state, model, .. } = self.proposals.remove(&writer).unwrap();
            assert!(state.base().catalog().last_commit().0 > self.commit(), "a commit has been undone");
            self.stored = Stored::of(&state);
            self.state = state;
            self.model = model;
        }
        self.check_is_same(&followed, "a standby");
    }

    /// Every complete replica exists, and every version, live or ended, has one whose bytes are good.
    pub fn check_disks(&self, disks: &Disks) {
        for entry in &self.stored.entries {
            for content in entry.contents() {
                let name = entry.name();
                assert!(
                    content.complete_replicas().all(|replica| disks.held.contains(&replica.id().0)),
                    "{name} names a replica that is gone"
                );
                assert!(
                    content.replicas().iter().any(|replica| disks.is_good(replica.id().0)),
                    "{name} has lost its last good replica"
                );
            }
        }
    }
}

fn usage(state: &State) -> BTreeMap<LocationId, u64> {
    state.base().catalog().totals().usage(AccountId::of("one")).collect()
}

/// The state has the model's files and rules, its counters are what its locks add up to, and no quota is overshot.
pub fn check_transaction(before: &State, state: &State, model: &Model) {
    let base = state.base();
    if base.catalog().last_commit() == before.base().catalog().last_commit() {
        return;
    }
    let view = View(state);
    assert_eq!(view.problems(), [""; 0]);
    assert_eq!(base.catalog().totals().files().count, model.files.len() as u64);
    model.check_past(state);
    let rule_ids: BTreeSet<_> = state.data.rules.iter().map(|rule| rule.id.to_string()).collect();
    assert!(rule_ids.iter().eq(model.rules.keys()), "a rule has vanished, or come back");

    let mut used = BTreeMap::<_, u64>::new();
    let mut locks = BTreeMap::<String, u64>::new();
    for (name, file) in &model.files {
        assert_eq!(view.content(name).digest(), file.digest);
        assert_eq!(view.content(name).size(), file.size);
    }
    for content in base.catalog().entries(Filter::All, Unbounded).flat_map(|entry| entry.contents().to_vec()) {
        for replica in content.replicas() {
            for lock in replica.locks().iter().filter(|lock| !lock.in_grace) {
                *used.entry(replica.location()).or_default() += content.size();
                *locks.entry(lock.rule.to_string()).or_default() += 1;
            }
        }
        for rule in content.unmet() {
            *locks.entry(rule.to_string()).or_default() += 1;
        }
    }
    assert_eq!(usage(state), used);
    for id in model.rules.keys() {
        let counts = view.rule(id).locks.unwrap();
        assert_eq!(counts.ok + counts.replicating + counts.stuck + counts.unknown, locks.get(id).copied().unwrap_or(0));
    }

    let used_before = usage(before);
    for (location, bytes) in used {
        let quota = base.accounts.quota("one", location).unwrap_or(u64::MAX);
        assert!(bytes <= quota.max(used_before.get(&location).copied().unwrap_or(0)), "a quota was overshot");
    }
}

/// What is left to do, or to clean up, once every rule is met.
pub fn leftovers(state: &State, disks: &Disks) -> Vec<String> {
    let base = state.base();
    let view = View(state);
    let mut leftovers = Vec::new();
    let mut named = BTreeSet::new();
    for name in FILES.into_iter().filter(|name| base.catalog().has_file(&wire(name))) {
        let places = view.places(name);
        if places.contains('(') && places.contains(' ') {
            leftovers.push(format!("{name} has spare replicas: {places}"));
        }
        named.extend(view.content(name).replicas().iter().map(|replica| replica.id().0));
    }
    leftovers.extend(
        disks.held.symmetric_difference(&named).map(|id| format!("replica {id:x} is held or named, and not both")),
    );
    leftovers.extend(base.tasks.all().iter().map(|task| format!("{task:?}")));
    leftovers.extend(base.uploads.iter().map(|upload| format!("{upload:?}")));
    leftovers.extend(history_calls::remains(state));
    leftovers.extend(base.failures.ids().map(|id| format!("failure {id}")));
    if state.data.rules.has_reviews() || state.data.rules.has_departing() {
        leftovers.push("a review, or a rule that is removed".into());
    }
    leftovers
}

//! Random sequences of changes, failures and restarts, against a model that is only sets and maps.

use std::collections::{BTreeMap, BTreeSet};

use drover_proto::v1::*;
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use super::{Sim, spec, wire};
use crate::state::State;

const LOCATIONS: [&str; 4] = ["A", "B", "C", "D"];
const FILES: [&str; 8] = ["f0", "f1", "f2", "f3", "f4", "f5", "f6", "f7"];
const DATASETS: [&str; 3] = ["d0", "d1", "d2"];
const CONTAINERS: [&str; 2] = ["k0", "k1"];
const EXPRESSIONS: [&str; 5] = ["A|B|C|D", "A|B", "B|C|D", "C|D", "A|D"];

#[derive(Default)]
struct Model {
    sizes: BTreeMap<&'static str, u64>,
    edges: BTreeSet<(&'static str, &'static str)>,
    /// By id: the name, copies and expression.
    rules: BTreeMap<String, (&'static str, u32, &'static str)>,
}

impl Model {
    fn files_under(&self, name: &'static str) -> BTreeSet<&'static str> {
        let below =
            self.edges.iter().filter(|(parent, _)| *parent == name).flat_map(|(_, child)| self.files_under(child));
        below.chain(self.sizes.contains_key(name).then_some(name)).collect()
    }

    /// Holds at every moment: the catalogue has the model's files, each with a copy that really exists, and every
    /// counter is what the locks add up to.
    fn check_always(&self, sim: &Sim) {
        assert_eq!(sim.problems(), [""; 0]);
        assert_eq!(sim.state.index.files, self.sizes.len() as u64);
        let (mut usage, mut locks) = (BTreeMap::<_, u64>::new(), BTreeMap::<String, u64>::new());
        for (name, size) in &self.sizes {
            let file = sim.state.catalogue.get(&wire(name)).unwrap();
            assert_eq!(file.size, *size);
            assert!(
                file.copies.iter().filter(|copy| copy.is_complete()).all(|copy| sim.held.contains(&copy.id.0)),
                "{name} names a deleted copy"
            );
            for (copy, rule) in file.copies.iter().flat_map(|copy| copy.locks.iter().map(move |rule| (copy, rule))) {
                *usage.entry(copy.location).or_default() += size;
                *locks.entry(rule.to_string()).or_default() += 1;
            }
            file.unmet.iter().for_each(|rule| *locks.entry(rule.to_string()).or_default() += 1);
        }
        assert_eq!(sim.state.index.usage.get("one").cloned().unwrap_or_default(), usage);
        for id in self.rules.keys() {
            let counts = sim.rule(id).locks.unwrap();
            assert_eq!(
                counts.ok + counts.replicating + counts.stuck + counts.unknown,
                locks.get(id).copied().unwrap_or(0)
            );
        }
    }

    /// Holds once the faults are over and the work is done.
    fn check_settled(&self, sim: &Sim) {
        for (id, (name, copies, expression)) in &self.rules {
            let files = self.files_under(name);
            assert_eq!(sim.summary(id), format!("OK {}/0/0", files.len() as u32 * copies), "{:?}", sim.rule(id));
            assert!(sim.rule(id).locations.keys().all(|location| expression.contains(location)));
            assert_eq!(
                sim.rule(id).locks.unwrap().total_bytes,
                files.iter().map(|file| self.sizes[file]).sum::<u64>() * u64::from(*copies)
            );
        }
        for name in self.sizes.keys() {
            let places = sim.places(name);
            assert!(!places.contains('(') || !places.contains(' '), "{name} has spare copies: {places}");
        }
        let named: BTreeSet<_> =
            sim.state.catalogue.all().flat_map(|(_, file)| &file.copies).map(|copy| copy.id.0).collect();
        assert_eq!(sim.held, named);
        assert!(sim.state.tasks.is_empty() && sim.state.reviews.is_empty() && sim.state.failures.is_empty());
        assert_eq!(sim.state.rules.len(), self.rules.len());
    }

    fn step(&mut self, sim: &mut Sim, rng: &mut StdRng) {
        let mut pick = |from: &[&'static str]| *from.choose(rng).unwrap();
        let (file, location, expression) = (pick(&FILES), pick(&LOCATIONS), pick(&EXPRESSIONS));
        let collections = [&DATASETS[..], &CONTAINERS].concat();
        let (any, landing) = (pick(&[&FILES[..], &collections].concat()), pick(&["src", "A", "landing", ""]));
        let edge = if pick(&["file", "file", "collection"]) == "file" {
            (pick(&DATASETS), file)
        } else {
            (pick(&CONTAINERS), pick(&collections))
        };
        let rule = self.rules.keys().cloned().collect::<Vec<_>>().choose(rng).cloned().unwrap_or_default();
        let (copies, size) = (rng.random_range(1..=2), rng.random_range(1..5) * 100);
        let quota = sim.state.accounts["one"].quotas.clone();
        let used_before = sim.state.index.usage.get("one").cloned().unwrap_or_default();
        match rng.random_range(0..24) {
            0..4 => self
                .sizes
                .extend(sim.put_as(file, size, &format!("{size}{copies}"), landing).is_ok().then_some((file, size))),
            4..8 => self.edges.extend(sim.attach(edge.0, edge.1).is_ok().then_some(edge)),
            8..10 => assert_eq!(sim.detach(edge.0, edge.1).is_ok(), self.edges.remove(&edge)),
            10 => {
                assert_eq!(sim.remove(any).is_ok(), self.sizes.remove(any).is_some() || collections.contains(&any));
                self.edges.retain(|(parent, child)| *parent != any && *child != any);
                self.rules.retain(|_, (name, _, _)| *name != any);
                if collections.contains(&any) {
                    sim.collection(
                        any,
                        if DATASETS.contains(&any) { CollectionKind::Dataset } else { CollectionKind::Container },
                        "",
                    );
                }
            }
            11..13 => {
                let added =
                    sim.add_rule(RuleSpec { grouping: rng.random_range(1..=3), ..spec(any, copies, expression) });
                self.rules.extend(added.ok().map(|id| (id, (any, copies, expression))));
            }
            13 => assert_eq!(sim.remove_rule(&rule).is_ok(), self.rules.remove(&rule).is_some()),
            14 => {
                let (id, suspended) = (rule.clone(), Some(rng.random_bool(0.3)));
                let request = UpdateRuleRequest {
                    id,
                    copies: Some(copies),
                    expression: Some(expression.into()),
                    suspended,
                    ..Default::default()
                };
                if sim.call(State::update_rule, request).is_ok() {
                    self.rules.entry(rule).and_modify(|rule| *rule = (rule.0, copies, expression));
                }
            }
            15 => sim.failing = sim.failing.symmetric_difference(&[location.into()].into()).cloned().collect(),
            16 => sim.silent = if rng.random() { [location.into()].into() } else { BTreeSet::new() },
            17 => return sim.quota(location, rng.random::<bool>().then_some(size * 3)),
            18 => sim
                .set_state(
                    location,
                    *[LocationState::Active, LocationState::Paused, LocationState::Draining].choose(rng).unwrap(),
                )
                .unwrap(),
            19 => sim.restart(),
            20 => sim.wait(["1s", "1m", "2h"].choose(rng).unwrap()),
            21 => sim.dispatch(),
            _ => assert!(sim.work() || sim.running.iter().all(|(agent, _)| sim.silent.contains(agent))),
        }
        for (id, used) in sim.state.index.usage.get("one").into_iter().flatten() {
            let most = quota.get(&id.0).copied().unwrap_or(u64::MAX).max(used_before.get(id).copied().unwrap_or(0));
            assert!(*used <= most, "a quota was overshot");
        }
    }
}

fn run(seed: u64) {
    let (mut rng, mut model) = (StdRng::seed_from_u64(seed), Model::default());
    let mut sim = Sim::new(&LOCATIONS, &[("gc.grace", ["0s", "90s"][seed as usize % 2]), ("scrub.every", "0")]);
    sim.seed(seed);
    sim.add_location("landing", true);
    DATASETS.iter().for_each(|name| sim.dataset(name, ""));
    CONTAINERS.iter().for_each(|name| sim.collection(name, CollectionKind::Container, ""));
    for _ in 0..150 {
        model.step(&mut sim, &mut rng);
        model.check_always(&sim);
    }
    (sim.failing, sim.silent) = Default::default();
    for location in LOCATIONS {
        sim.quota(location, None);
        sim.set_state(location, LocationState::Active).unwrap();
    }
    for id in model.rules.keys() {
        sim.call(
            State::update_rule,
            UpdateRuleRequest { id: id.clone(), suspended: Some(false), ..Default::default() },
        )
        .unwrap();
    }
    for _ in 0..4 {
        sim.wait("6m");
        sim.finish();
    }
    model.check_always(&sim);
    model.check_settled(&sim);
}

#[test]
fn locks_counters_and_usage_always_match_a_recomputation_and_every_rule_ends_ok() {
    for seed in 0..std::env::var("DROVER_MODEL_SEEDS").map_or(200, |seeds| seeds.parse().unwrap()) {
        assert!(std::panic::catch_unwind(|| run(seed)).is_ok(), "seed {seed}");
    }
}

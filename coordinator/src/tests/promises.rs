//! Only a copy that is known to be good justifies a deletion, and a rule gets what it was promised.

use drover_proto::v1::*;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::{Sim, calls, spec, wire};
use crate::{data::TaskKind, mirrors::Mirror, scheduler::Request, state::State, status::status};

fn suspect(sim: &mut Sim, name: &str, location: &str) {
    sim.transact(|state, _| calls::suspect(state, name, location)).unwrap();
}

/// `f` has a spare copy at A, which reads badly once, and a locked one at B. Returns the id of that at A.
fn with_a_bad_read_at_a(sim: &mut Sim, prepare: impl FnOnce(&mut Sim)) -> u64 {
    sim.put("f", "A");
    sim.add_rule(spec("f", 1, "B")).unwrap();
    sim.finish();
    prepare(sim);
    sim.wait("1m");
    let spare = sim.copy_id("f", "A");
    sim.disks.rotten.insert(spare);
    suspect(sim, "f", "A");
    sim.work();
    sim.disks.rotten.remove(&spare);
    sim.finish();
    spare
}

#[test]
fn a_copy_that_has_read_badly_once_is_not_collected_on_the_word_of_a_silent_host() {
    let mut sim = Sim::new(&["A", "B"], &[]);
    let spare = with_a_bad_read_at_a(&mut sim, |sim| sim.disks.silent.extend(["B".into()]));
    assert!(sim.disks.held.contains(&spare));
    assert_eq!(sim.places("f"), "(A) B");
}

#[test]
fn a_copy_that_has_read_badly_once_is_not_collected_in_favour_of_one_that_has_rotted_unseen() {
    let mut sim = Sim::new(&["A", "B"], &[]);
    with_a_bad_read_at_a(&mut sim, |sim| sim.disks.rotten.extend([sim.copy_id("f", "B")]));
    sim.wait("10m");
    sim.finish();
    assert_eq!((sim.places("f"), sim.disks.rotten.len()), ("(A) B".into(), 0));
}

#[test]
fn a_spare_copy_that_is_bad_goes_once_the_silent_host_is_back_and_its_copy_is_verified() {
    let mut sim = Sim::new(&["A", "B"], &[]);
    sim.put("f", "A");
    sim.add_rule(spec("f", 1, "B")).unwrap();
    sim.finish();
    let spare = sim.copy_id("f", "A");
    sim.disks.silent.insert("B".into());
    sim.wait("1m");
    sim.disks.rotten.insert(spare);
    suspect(&mut sim, "f", "A");
    sim.finish();
    assert!(sim.disks.held.contains(&spare));

    sim.disks.silent.clear();
    sim.wait("1s");
    sim.finish();
    assert!(!sim.disks.held.contains(&spare) && status(&sim.state, "").verdict.starts_with("SAFE"));
}

#[test]
fn a_rule_that_just_fits_its_quotas_is_applied_as_it_was_planned() {
    let mut sim = Sim::new(&["A", "B"], &[]);
    for (location, quota, weight) in [("A", 300, "1"), ("B", 100, "0")] {
        sim.quota(location, Some(quota));
        sim.set(location, "w", weight);
    }
    sim.put_as("f1", 300, "f1", "src").unwrap();
    sim.put_as("f2", 100, "f2", "src").unwrap();
    sim.dataset("D1", "f1");
    sim.dataset("D2", "f2");
    sim.collection("C", CollectionKind::Container, "D1 D2");
    let id = sim.add_rule(RuleSpec { grouping: Grouping::None.into(), weight: "w".into(), ..spec("C", 1, "A|B") });
    sim.finish();
    assert_eq!((sim.summary(&id.unwrap()), sim.usage()), ("OK 2/0/0".into(), "A300 B100".into()));
}

#[test]
fn every_rule_that_is_accepted_gets_the_placement_that_was_planned() {
    let mut accepted = 0;
    for seed in 0..300 {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut sim = Sim::new(&["A", "B", "C"], &[]);
        sim.seed(seed);
        for location in ["A", "B", "C"] {
            sim.quota(location, Some(rng.random_range(2..12) * 100));
            sim.set(location, "w", &rng.random_range(0..3).to_string());
        }
        for dataset in ["D0", "D1", "D2"] {
            sim.dataset(dataset, "");
        }
        for file in ["f0", "f1", "f2", "f3", "f4", "f5"] {
            // Some files have the same content, and some are in two datasets.
            let content = rng.random_range(0..4);
            sim.put_as(file, 100 + content * 50, &content.to_string(), "src").unwrap();
            for _ in 0..2 {
                let _in_it_already = sim.attach(&format!("D{}", rng.random_range(0..3)), file);
            }
        }
        sim.collection("all", CollectionKind::Container, "D0 D1 D2");

        let grouping = [Grouping::None, Grouping::Dataset, Grouping::All][rng.random_range(0..3)].into();
        let weight = ["", "w"][rng.random_range(0..2)].into();
        let spec = Some(RuleSpec { grouping, weight, ..spec("all", rng.random_range(1..3), "A|B|C") });
        let Ok(added) = sim.call(calls::add_rule, AddRuleRequest { spec, dry_run: false }) else { continue };
        accepted += 1;
        sim.finish();
        let chosen = added.plan.iter().filter(|place| place.bytes > 0);
        let planned: Vec<_> = chosen.map(|place| format!("{}{}", place.location, place.bytes)).collect();
        assert_eq!(sim.usage(), planned.join(" "), "seed {seed}");
        assert_eq!(sim.rule(&added.rule.unwrap().id).state(), RuleState::Ok, "seed {seed}");
    }
    assert!(accepted > 50, "{accepted}");
}

#[test]
fn a_new_rule_starts_a_new_transfer_for_a_copy_that_has_failed() {
    let mut sim = Sim::new(&["A"], &[]);
    sim.put("f", "src");
    sim.dataset("D", "f");
    sim.disks.failing.insert("A".into());
    let first = sim.add_rule(spec("f", 1, "A")).unwrap();
    sim.finish();
    assert_eq!(sim.summary(&first), "STUCK 0/0/1");
    let second = sim.add_rule(spec("D", 1, "A")).unwrap();
    assert_eq!((sim.summary(&second), sim.transfers()), ("REPLICATING 0/1/0".into(), "f>A".into()));
}

#[test]
fn a_rule_that_is_locked_between_the_steps_of_a_removal_stops_it() {
    for name in ["D", "D/f"] {
        let mut sim = Sim::new(&["A"], &[]);
        sim.dataset("D", "");
        sim.put("D/f", "src");
        let mut removal = calls::plan_removal(&sim.state, &sim.caller, "D").unwrap();
        sim.add_rule(RuleSpec { locked: true, ..spec(name, 1, "A") }).unwrap();
        let step = sim.transact(|state, caller| removal.step(&mut state.data, caller));
        assert!(step.unwrap_err().message.contains("is locked"));
        assert!(sim.state.base().catalog().has_file(&wire("D/f")));
    }
}

#[test]
fn a_forced_snapshot_that_has_waited_long_is_forced_no_more() {
    for (delay, is_forced) in [("1m", true), ("1h", false)] {
        let mut sim = Sim::new(&["A"], &[]);
        let volume = |agent: &str| Volume { agent: agent.into(), driver: Driver::Dir.into(), path: "/data".into() };
        let spec = MirrorSpec {
            name: "m".into(),
            source: Some(volume("src")),
            targets: vec![volume("A")],
            ..Default::default()
        };
        sim.transact(|state, _| state.kinds.mirrors.add(&mut state.data.base, Mirror::of(spec))).unwrap();
        let run = RunMirrorRequest { name: "m".into(), force: true, ..Default::default() };
        sim.transact(|state, _| state.kinds.mirrors.run(&mut state.data.base, run)).unwrap();
        sim.change(|state| state.kinds.mirrors.plan(&mut state.data));
        sim.wait(delay);
        let orders = sim.change(State::schedule);
        let Request::Snapshot(request) = &orders[0].request else { panic!("another order came first") };
        assert_eq!(request.snapshot.as_ref().unwrap().force, is_forced);
    }
}

#[test]
fn a_new_rule_takes_a_copy_that_is_there_before_one_that_is_on_its_way() {
    for seed in 0..20 {
        let mut sim = Sim::new(&["A", "B"], &[]);
        sim.seed(seed);
        sim.put("f", "A");
        sim.add_rule(spec("f", 1, "B")).unwrap();
        let rule = sim.add_rule(spec("f", 1, "A|B")).unwrap();
        assert_eq!(sim.summary(&rule), "OK 1/0/0");
    }
}

#[test]
fn a_dry_run_shows_the_placement_that_files_get_by_themselves() {
    let mut sim = Sim::new(&["A", "B", "C"], &[]);
    sim.dataset("D", "");
    sim.put_many("D", 200, "src");
    let spec = Some(RuleSpec { grouping: Grouping::None.into(), ..spec("D", 1, "A|B|C") });
    let [tried, added] =
        [true, false].map(|dry_run| sim.call(calls::add_rule, AddRuleRequest { spec: spec.clone(), dry_run }));
    assert_eq!(tried.unwrap().plan, added.unwrap().plan);
}

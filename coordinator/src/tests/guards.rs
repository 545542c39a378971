//! What keeps a rule's promise when later requests or events would weaken it.

use drover_proto::v1::*;

use super::{Sim, calls, spec, wire};

#[test]
fn a_put_takes_an_existing_rule_only_if_that_promises_as_much() {
    let plain = || spec("D", 1, "A");
    let locked = RuleSpec { locked: true, ..plain() };
    let brief = RuleSpec { lifetime_millis: 1000, ..plain() };
    for (old, new, refusal) in [
        (plain(), locked.clone(), "is not locked"),
        (brief.clone(), plain(), "expires"),
        (plain(), RuleSpec { spread: "rack".into(), ..plain() }, "another spread"),
        (plain(), RuleSpec { prefer: "A".into(), ..plain() }, "prefers another"),
        (locked, plain(), ""),
        (brief.clone(), brief, ""),
    ] {
        let mut sim = Sim::new(&["A"], &[]);
        sim.dataset("D", "");
        let id = sim.add_rule(old).unwrap();
        let request = BeginPutRequest { name: wire("D"), tree: true, rule: Some(new), ..Default::default() };
        match sim.call(calls::begin_put, request) {
            Ok(begun) => assert_eq!((begun.rule_id, refusal), (id, "")),
            Err(fault) => assert!(!refusal.is_empty() && fault.message.contains(refusal), "{fault}"),
        }
    }
}

#[test]
fn nothing_is_detached_from_under_a_locked_rule() {
    let mut sim = Sim::new(&["A"], &[]);
    sim.put("f", "src");
    sim.dataset("D", "f");
    sim.collection("C", CollectionKind::Container, "D");
    sim.add_rule(RuleSpec { locked: true, ..spec("C", 1, "A") }).unwrap();
    for (parent, child) in [("D", "f"), ("C", "D")] {
        assert!(sim.detach(parent, child).unwrap_err().message.contains("is locked"));
    }
}

#[test]
fn a_file_that_lands_again_stays_until_its_old_copy_has_been_verified() {
    let mut sim = Sim::new(&["A"], &[]);
    sim.add_location("landing", true);
    sim.put("f", "A");
    sim.add_rule(spec("f", 1, "A")).unwrap();
    sim.disks.rotten.insert(sim.copy_id("f", "A"));
    sim.disks.silent.insert("A".into());
    sim.wait("1m");
    sim.put("f", "landing");
    sim.disks.silent.clear();
    sim.wait("1s");
    sim.finish();
    assert_eq!((sim.places("f"), sim.disks.rotten.len()), ("A".into(), 0));
}

#[test]
fn a_rule_can_be_changed_after_the_location_that_it_prefers_has_gone() {
    let mut sim = Sim::new(&["A", "B", "C"], &[]);
    sim.put("f", "src");
    let id = sim.add_rule(RuleSpec { prefer: "A".into(), ..spec("f", 1, "A|B|C") }).unwrap();
    sim.set_state("A", LocationState::Draining).unwrap();
    sim.call(calls::update_rule, UpdateRuleRequest { id: id.clone(), copies: Some(2), ..Default::default() }).unwrap();
    sim.finish();
    assert_eq!(sim.summary(&id), "OK 2/0/0");
}

#[test]
fn a_rule_says_when_all_that_is_left_of_it_is_paused() {
    let mut sim = Sim::new(&["A", "B"], &[]);
    sim.put("f", "src");
    let id = sim.add_rule(spec("f", 2, "A|B")).unwrap();
    sim.set_state("B", LocationState::Paused).unwrap();
    assert!(!sim.rule(&id).paused);
    sim.finish();
    assert!(sim.rule(&id).paused);
}

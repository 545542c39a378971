//! Repair, collection and silence, and the ways in which they are known to go wrong.

use drover_proto::v1::{report_request::Outcome, *};
use tonic::Code;

use super::{Sim, calls, spec};
use crate::{admin, rules::STEP_ENTRIES, status::location_info};

fn with_rule(settings: &[(&str, &str)], copies: u32, on: &str) -> (Sim, String) {
    let mut sim = Sim::new(&["A", "B", "C", "D"], settings);
    sim.dataset("D", "");
    let rule = sim.add_rule(spec("D", copies, on)).unwrap();
    sim.put("D/f", "src");
    (sim, rule)
}

#[test]
fn files_that_keep_arriving_do_not_put_off_a_repair() {
    let (mut sim, rule) = with_rule(&[("retry.first", "10s")], 1, "A");
    sim.disks.failing.insert("A".into());
    sim.finish();
    let first = sim.rule(&rule).trouble.unwrap();
    for second in 1..10 {
        sim.wait("1s");
        sim.put(&format!("D/more{second}"), "src");
        sim.finish();
        let now = sim.rule(&rule).trouble.unwrap();
        assert_eq!((now.since_ms, now.next_try_ms), (first.since_ms, first.next_try_ms));
    }
    sim.disks.failing.clear();
    sim.wait("1s");
    sim.finish();
    assert_eq!(sim.summary(&rule), "OK 10/0/0");
}

#[test]
fn a_quota_that_runs_out_in_a_repair_leaves_everything_in_agreement() {
    let (mut sim, rule) = with_rule(&[], 1, "A");
    sim.quota("A", Some(100));
    sim.put("D/g D/h D/i D/j", "src");
    sim.finish();
    sim.quota("A", Some(350));
    assert_eq!([sim.summary(&rule), sim.usage(), sim.transfers()], ["REPLICATING 1/2/2", "A300", "D/g>A D/h>A"]);
    sim.finish();
    assert!(sim.view().problems().is_empty() && sim.state.base().tasks.all().is_empty());
    assert!(sim.rule(&rule).trouble.unwrap().reason.contains("A has 50 B left of the quota"));
    sim.quota("A", None);
    sim.finish();
    assert_eq!(sim.summary(&rule), "OK 5/0/0");
}

#[test]
fn the_unlocked_source_of_a_stuck_rule_is_not_collected() {
    let (mut sim, rule) = with_rule(&[("gc.grace", "0s")], 2, "A|B");
    sim.disks.failing.insert("B".into());
    for _ in 0..10 {
        sim.finish();
        sim.wait("30d");
    }
    assert_eq!(sim.places("D/f"), "A (src)");
    sim.disks.failing.clear();
    sim.finish();
    assert_eq!([sim.summary(&rule), sim.places("D/f")], ["OK 2/0/0", "A B"]);
}

#[test]
fn a_grouped_copy_moves_after_failing_in_place_and_an_ungrouped_one_at_once() {
    for (grouping, tries) in [(Grouping::None, 0), (Grouping::Dataset, 5)] {
        let mut sim = Sim::new(&["A", "B"], &[]);
        sim.put("f", "src");
        sim.dataset("D", "f");
        sim.disks.failing.insert("A".into());
        let rule =
            sim.add_rule(RuleSpec { grouping: grouping.into(), prefer: "A".into(), ..spec("D", 1, "A|B") }).unwrap();
        for _ in 0..tries {
            sim.finish();
            assert_eq!(sim.summary(&rule), "STUCK 0/0/1");
            sim.wait("1h");
        }
        sim.finish();
        assert_eq!(sim.places("f"), "B (src)");
    }
}

#[test]
fn a_rule_whose_expression_stops_matching_says_so_and_keeps_its_copies() {
    let mut sim = Sim::new(&["A", "B"], &[("gc.grace", "0s")]);
    sim.set("A", "ssd", "true");
    sim.put("f", "src");
    let rule = sim.add_rule(spec("f", 1, "ssd")).unwrap();
    sim.finish();
    sim.set("A", "ssd", "false");
    sim.wait("1d");
    assert_eq!([sim.summary(&rule), sim.places("f")], ["STUCK 1/0/1", "A"]);
    assert_eq!(sim.rule(&rule).trouble.unwrap().reason, "s:f: the expression 'ssd' matches no location");
    sim.set("B", "ssd", "true");
    sim.finish();
    assert_eq!([sim.summary(&rule), sim.places("f")], ["OK 1/0/0", "B"]);
}

#[test]
fn an_update_keeps_the_old_copies_until_the_new_ones_are_complete() {
    let (mut sim, rule) = with_rule(&[("gc.grace", "0s")], 2, "A|B");
    sim.finish();
    sim.disks.failing.insert("D".into());
    sim.call(
        calls::update_rule,
        UpdateRuleRequest { id: rule.clone(), expression: Some("C|D".into()), ..Default::default() },
    )
    .unwrap();
    sim.finish();
    assert_eq!(sim.places("D/f"), "A B C");
    sim.disks.failing.clear();
    sim.wait("1m");
    sim.finish();
    assert_eq!([sim.summary(&rule), sim.places("D/f")], ["OK 2/0/0", "C D"]);
}

#[test]
fn spread_takes_locations_that_differ() {
    let mut sim = Sim::new(&["A", "B", "C"], &[]);
    for (location, rack) in [("A", "r1"), ("B", "r1"), ("C", "r2")] {
        sim.set(location, "rack", rack);
    }
    for number in 0..20 {
        let name = format!("f{number}");
        sim.put(&name, "A");
        sim.add_rule(RuleSpec { spread: "rack".into(), ..spec(&name, 2, "*") }).unwrap();
        sim.finish();
        assert_eq!(sim.places(&name), "A C");
    }
    let fault = sim.add_rule(RuleSpec { spread: "rack".into(), ..spec("f0", 3, "*") }).unwrap_err();
    assert!(fault.message.contains("B is no different in the spread attribute"), "{fault}");
}

#[test]
fn an_unlocked_copy_waits_out_its_grace_a_new_lock_revives_it_and_the_last_never_goes() {
    let (mut sim, rule) = with_rule(&[("gc.grace", "1h")], 2, "A|B");
    sim.finish();
    sim.remove_rule(&rule).unwrap();
    sim.wait("59m");
    let revived = sim.add_rule(spec("D", 1, "B")).unwrap();
    assert_eq!([sim.summary(&revived), sim.places("D/f")], ["OK 1/0/0", "(A) B (src)"]);
    sim.wait("2m");
    sim.finish();
    assert_eq!(sim.places("D/f"), "B");
    sim.remove_rule(&revived).unwrap();
    sim.wait("1000d");
    sim.finish();
    assert_eq!((sim.places("D/f"), sim.disks.held.len()), ("(B)".into(), 1));
}

#[test]
fn a_spare_copy_is_not_dropped_in_favour_of_a_rotten_one() {
    let (mut sim, _) = with_rule(&[("gc.grace", "1h")], 1, "A");
    sim.finish();
    sim.disks.rotten.insert(sim.copy_id("D/f", "A"));
    sim.wait("2h");
    sim.finish();
    assert_eq!((sim.places("D/f"), sim.disks.rotten.len()), ("A".into(), 0));
}

#[test]
fn a_silent_host_counts_for_nothing_and_is_replaced_only_after_the_delay() {
    let (mut sim, rule) = with_rule(&[("gc.grace", "0s"), ("agent.replace_after", "1h")], 2, "A|B");
    sim.finish();
    sim.call(
        calls::update_rule,
        UpdateRuleRequest { id: rule.clone(), expression: Some("A|B|C".into()), ..Default::default() },
    )
    .unwrap();
    sim.disks.silent.insert("B".into());
    sim.wait("1m");
    sim.wait("50m");
    assert_eq!([sim.summary(&rule), sim.transfers()], ["STUCK 1/0/0", ""]);
    assert_eq!(sim.rule(&rule).trouble.unwrap().reason, "location B: its agent B does not answer");
    sim.wait("11m");
    sim.finish();
    assert_eq!([sim.summary(&rule), sim.places("D/f")], ["OK 2/0/0", "A C"]);
    sim.disks.silent.clear();
    sim.wait("1s");
    sim.finish();
    assert_eq!(sim.disks.held.len(), 2);
}

#[test]
fn an_outage_of_most_hosts_starts_no_copying_and_no_deleting() {
    let (mut sim, rule) = with_rule(&[("gc.grace", "0s")], 2, "A|B");
    sim.finish();
    sim.call(
        calls::update_rule,
        UpdateRuleRequest { id: rule.clone(), expression: Some("*".into()), ..Default::default() },
    )
    .unwrap();
    sim.disks.silent.extend(["src", "A", "B", "C", "D"].map(String::from));
    sim.wait("1m");
    sim.wait("3d");
    for back in ["C", "D", "src", "A", "B"] {
        sim.disks.silent.remove(back);
        sim.wait("1m");
        assert!(!sim.work(), "after {back} came back");
    }
    assert_eq!([sim.summary(&rule), sim.places("D/f")], ["OK 2/0/0", "A B"]);
}

#[test]
fn a_rule_is_not_ok_while_a_large_change_awaits_the_judge_even_across_a_restart() {
    let mut sim = Sim::new(&["A"], &[]);
    sim.dataset("D", "");
    sim.collection("K", CollectionKind::Container, "");
    let rule = sim.add_rule(spec("K", 1, "A")).unwrap();
    sim.put_many("D", 5000, "A");
    sim.attach("K", "D").unwrap();
    sim.restart();
    assert_eq!(sim.summary(&rule), format!("REPLICATING {STEP_ENTRIES}/0/0"));
    sim.judge();
    assert_eq!(sim.summary(&rule), "OK 5000/0/0");
}

#[test]
fn a_report_counts_only_from_its_own_agent_and_its_newest_attempt() {
    let (mut sim, rule) = with_rule(&[("task.stall", "1m")], 1, "A");
    sim.dispatch();
    let task = sim.state.base().tasks.all().keys().next().unwrap().0;
    sim.wait("2m");
    assert!(sim.rule(&rule).trouble.unwrap().reason.contains("no progress for 1m"));
    sim.wait("10s");
    sim.dispatch();
    let mut report = |agent: &str, attempt| {
        let outcome = Some(Outcome::Copies(CopiesResult::default()));
        sim.transact(|state, _| state.report(agent, ReportRequest { task, attempt, outcome }))
            .map_err(|fault| fault.code)
            .map(drop)
    };
    assert_eq!(
        [report("B", 2), report("A", 1), report("A", 2)],
        [Err(Code::PermissionDenied), Err(Code::FailedPrecondition), Ok(())]
    );
}

#[test]
fn a_transient_location_refuses_puts_from_its_high_mark_down_to_its_low_mark() {
    let mut sim = Sim::new(&["A"], &[]);
    sim.add_location("landing", true);
    let marks = UpdateLocationRequest {
        name: "landing".into(),
        high_mark_bytes: Some(450),
        low_mark_bytes: Some(250),
        ..Default::default()
    };
    sim.call(calls::update_location, marks).unwrap();
    sim.put("f1 f2 f3 f4", "landing");
    assert_eq!(sim.put_as("f5", 100, "f5", "landing").unwrap_err().code, Code::ResourceExhausted);
    for (file, open) in [("f1", false), ("f2", true)] {
        sim.add_rule(spec(file, 1, "*\\src")).unwrap();
        sim.finish();
        assert_eq!((sim.places(file), sim.put_as("f5", 100, "f5", "landing").is_ok()), ("A".into(), open));
    }
    sim.wait("1000d");
    sim.finish();
    assert_eq!(sim.places("f3"), "(landing)");
}

#[test]
fn an_idle_cluster_writes_nothing() {
    let (mut sim, _) = with_rule(&[("gc.grace", "0s")], 2, "A|B");
    sim.finish();
    let commits = sim.log.len();
    for _ in 0..100 {
        sim.wait("2h");
        assert!(!sim.work());
    }
    assert_eq!(sim.log.len(), commits);
}

#[test]
fn a_file_put_again_while_its_only_copy_is_out_of_reach_gets_a_new_copy() {
    let mut sim = Sim::new(&["A", "B"], &[]);
    sim.put("f", "A");
    sim.disks.silent.insert("A".into());
    sim.wait("1m");
    sim.put("f", "B");
    sim.transact(|state, _| admin::locations::declare_lost(state, "A")).unwrap();
    sim.finish();
    assert!(sim.places("f") == "(B)" && sim.disks.held.contains(&sim.copy_id("f", "B")));
}

#[test]
fn a_drain_verifies_the_copy_that_stays_and_goes_on_beside_unrelated_trouble() {
    let (mut sim, _) = with_rule(&[("gc.grace", "1000d")], 1, "A");
    sim.finish();
    sim.put("bare", "src");
    sim.put("other", "C");
    sim.set_state("C", LocationState::Paused).unwrap();
    sim.remove("other").unwrap();
    sim.wait("10m");
    sim.disks.rotten.insert(sim.copy_id("D/f", "A"));
    sim.disks.failing.extend(["A", "B", "C", "D"].map(String::from));
    sim.set_state("src", LocationState::Draining).unwrap();
    sim.finish();
    assert_eq!([sim.places("D/f"), sim.places("bare")], ["(src)", "(src)"]);
    assert!(location_info(&sim.state, sim.state.base().locations.named("src").unwrap()).trouble.is_some());
    sim.disks.failing.clear();
    sim.wait("10m");
    sim.finish();
    assert!(sim.places("D/f") == "A" && sim.disks.rotten.is_empty() && !sim.places("bare").contains("src"));
}

#[test]
fn a_dataset_that_is_detached_while_its_rule_is_being_removed_loses_its_locks() {
    let mut sim = Sim::new(&["A"], &[]);
    sim.dataset("D", "");
    sim.collection("K", CollectionKind::Container, "D");
    sim.put_many("D", 5000, "A");
    let rule = sim.add_rule(spec("K", 1, "A")).unwrap();
    sim.judge();
    sim.remove_rule(&rule).unwrap();
    sim.detach("K", "D").unwrap();
    sim.restart();
    sim.judge();
    assert!(sim.usage().is_empty() && !sim.view().has_rule_records());
}

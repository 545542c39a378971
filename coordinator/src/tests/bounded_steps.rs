//! Work on many files goes in steps, so that no transaction grows with the catalogue.

use std::time::Duration;

use drover_catalog::{Mutation, ids::ReplicaId};
use drover_proto::{limits::BATCH_ITEMS, v1::*};

use super::{Sim, calls, spec, wire};
use crate::{rules::STEP_ENTRIES, state::State};

const FILES: usize = 2 * BATCH_ITEMS + 100;

/// The most entries that one commit has changed, of those after the first `earlier`.
fn largest_commit(sim: &Sim, earlier: usize) -> usize {
    let is_of_entry = |mutation: &Mutation| matches!(mutation, Mutation::PutEntry(_) | Mutation::RemoveEntry(_));
    sim.log[earlier..].iter().map(|commit| commit.mutations().filter(is_of_entry).count()).max().unwrap()
}

#[test]
fn a_rule_a_drain_and_a_removal_on_many_files_each_go_in_steps() {
    let mut sim = Sim::new(&["A", "B"], &[("gc.grace", "0s")]);
    sim.dataset("D", "");
    sim.put_many("D", FILES, "A");
    let earlier = sim.log.len();

    let rule = sim.add_rule(RuleSpec { grouping: Grouping::None.into(), ..spec("D", 1, "A|B") }).unwrap();
    sim.finish();
    assert_eq!(sim.usage(), format!("A{}", FILES * 100));

    sim.set_state("A", LocationState::Draining).unwrap();
    sim.finish();
    assert_eq!([sim.summary(&rule), sim.usage()], [format!("OK {FILES}/0/0"), format!("B{}", FILES * 100)]);
    assert_eq!(sim.disks.held.len(), FILES);

    sim.remove("D").unwrap();
    sim.finish();
    assert!(sim.disks.held.is_empty() && !sim.view().has_rule_records());
    assert!(largest_commit(&sim, earlier) <= BATCH_ITEMS);
}

#[test]
fn a_rule_on_many_files_is_refused_whole_if_only_its_last_would_not_fit() {
    let mut sim = Sim::new(&["A"], &[]);
    sim.dataset("D", "");
    sim.put_many("D", FILES, "src");
    sim.quota("A", Some(FILES as u64 * 100 - 1));
    for grouping in [Grouping::None, Grouping::Dataset] {
        let fault = sim.add_rule(RuleSpec { grouping: grouping.into(), ..spec("D", 1, "A") }).unwrap_err();
        assert!(fault.message.contains("quota"), "{fault}");
    }
    assert!(!sim.view().has_rule_records());
}

#[test]
fn the_files_below_a_new_dataset_join_it_in_steps_and_its_rule_sees_them_all() {
    let mut sim = Sim::new(&["A", "B"], &[]);
    sim.put_many("D/first", 1100, "A");
    sim.put_many("D/most", 1500, "B");
    sim.put("D0", "A");
    let request =
        BeginPutRequest { name: wire("D"), tree: true, rule: Some(spec("D", 1, "A|B")), ..Default::default() };
    assert_eq!(sim.call(calls::begin_put, request.clone()).unwrap().rule_id, "");
    sim.restart();
    sim.judge();
    let rule = sim.call(calls::begin_put, request).unwrap().rule_id;
    sim.judge();
    assert_eq!(sim.summary(&rule), "REPLICATING 1500/1100/0");
}

#[test]
fn a_long_sweep_frees_space_before_it_has_had_everything_verified() {
    let mut sim = Sim::new(&["A"], &[("gc.grace", "1h")]);
    sim.dataset("D", "");
    sim.put_many("D", 3 * STEP_ENTRIES, "src");
    sim.add_rule(spec("D", 1, "A")).unwrap();
    sim.finish();
    sim.change(|state| state.advance(state.base().cx.now() + "2h".parse().unwrap(), Duration::ZERO));
    sim.restart();

    // The agent verifies what one step has asked for, and the next step drops the spare replicas of those files.
    sim.change(State::work_on_entries);
    for order in sim.change(State::schedule) {
        let outcome = Some(sim.disks.carry_out(&order.agent, &order.request));
        let report = ReportRequest { task: order.task.0, attempt: order.attempt, outcome };
        sim.transact(|state, _| state.report(&order.agent, report)).unwrap();
    }
    sim.change(State::work_on_entries);
    assert_eq!([sim.places("D/0"), sim.places("D/999")], ["A", "A (src)"]);
}

#[test]
fn a_location_with_more_suspects_than_can_be_remembered_is_scrubbed() {
    let mut sim = Sim::new(&["A", "B"], &[]);
    sim.put("f", "A");
    sim.add_rule(spec("f", 2, "A|B")).unwrap();
    sim.finish();
    let location = sim.state.base().locations.named("A").unwrap().id;
    sim.change(|state| {
        for id in 0..100_000 {
            state.data.base.verifications.suspect(location, ReplicaId(id), &Default::default());
        }
    });
    sim.disks.rotten.insert(sim.copy_id("f", "A"));
    sim.transact(|state, _| calls::suspect(state, "f", "A")).unwrap();
    sim.wait("1s");
    sim.finish();
    assert!(sim.disks.rotten.is_empty());
}

#[test]
fn a_transaction_that_fails_leaves_nothing_of_itself() {
    let mut sim = Sim::new(&["A"], &[]);
    sim.put("f", "src");
    let commits = sim.log.len();
    let both = sim.transact(|state, caller| {
        calls::add_rule(state, caller, AddRuleRequest { spec: Some(spec("f", 1, "A")), dry_run: false })?;
        calls::attach(state, caller, "nothing", "f")
    });
    assert!(both.is_err());
    assert!(!sim.work() && !sim.view().has_rule_records());
    assert_eq!((sim.transfers(), sim.log.len()), (String::new(), commits));
}

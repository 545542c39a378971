//! Sixteen scenarios whose outcomes were observed on Rucio 41.5.1. Where Drover decides otherwise, the test says so.

use drover_proto::v1::*;
use tonic::Code;

use super::{Sim, calls, spec, wire};
use crate::{collecting::doomed_replicas, files};

fn abc() -> Sim {
    Sim::new(&["A", "B", "C"], &[])
}

fn two_datasets_with(grouping: Grouping) -> (Sim, String) {
    let mut sim = abc();
    sim.put("f1 f2", "A");
    sim.put("f3 f4 f5", "B");
    sim.dataset("D1", "f1 f2 f3");
    sim.dataset("D2", "f4 f5");
    sim.collection("K", CollectionKind::Container, "D1 D2");
    let rule = sim.add_rule(RuleSpec { grouping: grouping.into(), ..spec("K", 1, "A|B|C") }).unwrap();
    (sim, rule)
}

#[test]
fn grouping_none_locks_each_file_where_it_is() {
    let (sim, rule) = two_datasets_with(Grouping::None);
    assert_eq!([sim.summary(&rule), sim.transfers(), sim.usage()], ["OK 5/0/0", "", "A200 B300"]);
}

#[test]
fn grouping_dataset_keeps_each_dataset_where_most_of_it_is() {
    let (mut sim, rule) = two_datasets_with(Grouping::Dataset);
    assert_eq!([sim.summary(&rule), sim.transfers(), sim.usage()], ["REPLICATING 4/1/0", "f3>A", "A300 B200"]);
    sim.finish();
    assert_eq!(sim.summary(&rule), "OK 5/0/0");
}

#[test]
fn grouping_all_keeps_everything_where_most_of_it_is() {
    let (sim, rule) = two_datasets_with(Grouping::All);
    assert_eq!([sim.summary(&rule), sim.transfers(), sim.usage()], ["REPLICATING 3/2/0", "f1>B f2>B", "B500"]);
}

#[test]
fn weight_zero_is_a_last_resort_a_missing_one_excludes_and_a_word_refuses() {
    let mut sim = abc();
    for (at, key, value) in [("A", "w", "0"), ("B", "w", "5"), ("A", "v", "heavy"), ("B", "v", "1")] {
        sim.set(at, key, value);
    }
    let mut add = |name: &str, copies, weight: &str, on: &str| {
        let files = format!("{name}1 {name}2");
        sim.put(&files, "src");
        sim.dataset(name, &files);
        let rule = sim.add_rule(RuleSpec {
            weight: weight.into(),
            grouping: Grouping::None.into(),
            ..spec(name, copies, on)
        })?;
        Ok::<_, drover_proto::Fault>((sim.summary(&rule), sim.rule(&rule).locations.into_keys().collect::<String>()))
    };
    assert_eq!(add("a", 1, "w", "A|B|C").unwrap(), ("REPLICATING 0/2/0".into(), "B".into()));
    assert_eq!(add("b", 2, "w", "A|B|C").unwrap(), ("REPLICATING 0/4/0".into(), "AB".into()));
    assert!(add("c", 3, "w", "A|B|C").unwrap_err().message.contains("C has no attribute w"));
    assert!(add("d", 1, "v", "A|B").unwrap_err().message.contains("v='heavy', which is not a number"));
}

/// Rucio refuses an exact fit, and a location with no quota.
#[test]
fn a_quota_must_hold_the_rule_and_none_is_no_limit() {
    let mut sim = Sim::new(&["A", "B", "C", "E"], &[]);
    sim.put("f1 f2 f3", "src");
    sim.dataset("D", "f1 f2 f3");
    for (at, limit) in [("A", 299), ("B", 300), ("C", 301)] {
        sim.quota(at, Some(limit));
    }
    assert!(
        sim.add_rule(spec("D", 1, "A"))
            .unwrap_err()
            .message
            .contains("A has 299 B left of the quota of one, and needs 300 B")
    );
    assert_eq!([sim.transfers(), sim.usage()], ["", ""]);
    for on in ["B", "E", "C"] {
        let rule = sim.add_rule(spec("D", 1, on)).unwrap();
        assert_eq!(sim.summary(&rule), "REPLICATING 0/3/0");
    }
    assert_eq!(sim.usage(), "B300 C300 E300");
}

#[test]
fn a_rule_that_cannot_be_met_is_refused_whole_with_a_reason_for_each_location() {
    let mut sim = abc();
    sim.put("f1", "src");
    sim.dataset("D", "f1");
    for (rule, code, cause) in [
        (
            spec("D", 3, "A|B"),
            Code::FailedPrecondition,
            "B will do; src does not match the expression; C does not match",
        ),
        (spec("D", 0, "A"), Code::InvalidArgument, "at least 1 copy"),
        (spec("D", 1, "A&B"), Code::FailedPrecondition, "matches no location"),
        (spec("D", 1, "scr"), Code::FailedPrecondition, "did you mean src?"),
        (spec("nothing", 1, "A"), Code::NotFound, "s:nothing"),
    ] {
        let fault = sim.add_rule(rule).unwrap_err();
        assert!(
            fault.code == code
                && (fault.message.contains(cause) || fault.message.contains(&cause.replacen('B', "A", 1))),
            "{fault}"
        );
    }
    assert!(!sim.view().has_rule_records());
    assert_eq!([sim.transfers(), sim.usage()], ["", ""]);
}

#[test]
fn a_duplicate_has_the_same_name_account_expression_and_copies() {
    let mut sim = abc();
    sim.put("f1 f2", "A");
    sim.dataset("D", "f1 f2");
    let first = sim.add_rule(spec("D", 1, "A|B")).unwrap();
    for again in [
        spec("D", 1, "A|B"),
        RuleSpec { grouping: Grouping::None.into(), lifetime_millis: 9000, ..spec("D", 1, "A|B") },
    ] {
        let fault = sim.add_rule(again).unwrap_err();
        assert!(fault.code == Code::AlreadyExists && fault.message.contains(&first));
    }
    let reordered = sim.add_rule(spec("D", 1, "B|A")).unwrap();
    let twice = sim.add_rule(spec("D", 2, "A|B")).unwrap();
    sim.caller = sim.state.base().accounts.caller("two").unwrap();
    let other = sim.add_rule(spec("D", 1, "A|B")).unwrap();
    assert_eq!(
        [&first, &reordered, &other, &twice].map(|rule| sim.summary(rule)),
        ["OK 2/0/0", "OK 2/0/0", "OK 2/0/0", "REPLICATING 2/2/0"]
    );
    assert_eq!([sim.transfers(), sim.usage()], ["f1>B f2>B", "A600 B200"]);
    assert_eq!(sim.view().content("f1").replicas()[0].rules().count(), 4);
}

#[test]
fn rules_share_transfers_and_removing_one_cancels_only_its_own() {
    let mut sim = abc();
    sim.put("f1 f2", "src");
    sim.dataset("D", "f1");
    let r1 = sim.add_rule(spec("D", 1, "A")).unwrap();
    let r2 = sim.add_rule(spec("D", 2, "A|B")).unwrap();
    assert_eq!(sim.transfers(), "f1>A f1>B");
    sim.finish();
    sim.attach("D", "f2").unwrap();
    assert_eq!(
        [sim.summary(&r1), sim.summary(&r2), sim.transfers(), sim.usage()],
        ["REPLICATING 1/1/0", "REPLICATING 2/2/0", "f2>A f2>B", "A400 B200"]
    );
    let cancelled = sim.copy_id("f2", "B");
    sim.remove_rule(&r2).unwrap();
    assert_eq!(
        [sim.summary(&r1), sim.transfers(), sim.usage(), sim.places("f1")],
        ["REPLICATING 1/1/0", "f2>A", "A200", "A (B) (src)"]
    );
    assert!(doomed_replicas(sim.state.base()).contains(&cancelled));
    sim.finish();
    assert_eq!(sim.summary(&r1), "OK 2/0/0");
    sim.remove_rule(&r1).unwrap();
    assert_eq!([sim.usage(), sim.places("f2")], ["", "(A) (src)"]);
}

/// Rucio still says OK until its judge has run.
#[test]
fn an_attached_file_joins_the_rest_of_its_dataset() {
    let mut sim = abc();
    sim.put("f1 f2", "A");
    sim.put("f3", "B");
    sim.dataset("D", "f1 f2");
    let rule = sim.add_rule(spec("D", 1, "A|B")).unwrap();
    sim.attach("D", "f3").unwrap();
    assert_eq!([sim.summary(&rule), sim.transfers()], ["REPLICATING 2/1/0", "f3>A"]);
    sim.finish();
    assert_eq!([sim.summary(&rule), sim.usage()], ["OK 3/0/0", "A300"]);
}

#[test]
fn detaching_releases_locks_and_cancels_transfers() {
    let mut sim = abc();
    sim.put("f1 f2", "A");
    sim.put("f3", "src");
    sim.dataset("D", "f1 f2 f3");
    let rule = sim.add_rule(spec("D", 1, "A")).unwrap();
    assert_eq!([sim.summary(&rule), sim.usage()], ["REPLICATING 2/1/0", "A300"]);
    sim.detach("D", "f2 f3").unwrap();
    assert_eq!([sim.summary(&rule), sim.places("f2"), sim.transfers(), sim.usage()], ["OK 1/0/0", "(A)", "", "A100"]);
}

/// Rucio refuses a dataset and a container in one call, though not in two.
#[test]
fn cycles_and_wrong_kinds_are_refused_and_many_paths_make_one_lock() {
    let mut sim = abc();
    sim.put("f1", "src");
    sim.dataset("D", "f1");
    sim.dataset("E", "");
    for (name, child) in [("K3", "D"), ("K2", "K3"), ("K1", "K2"), ("K4", "")] {
        sim.collection(name, CollectionKind::Container, child);
    }
    for (parent, child) in [("K3", "K1"), ("K3", "K2"), ("K1", "K1"), ("K1", "f1"), ("D", "E"), ("K1", "E K1")] {
        assert_eq!(sim.attach(parent, child).unwrap_err().code, Code::FailedPrecondition, "{child} into {parent}");
    }
    assert_eq!(sim.attach("D", "f1").unwrap_err().code, Code::AlreadyExists);
    assert!(sim.state.base().parents_of(&"s:E".parse().unwrap()).unwrap().is_empty());
    for (parent, child) in [("K4", "D K3"), ("K1", "K3"), ("K1", "D")] {
        sim.attach(parent, child).unwrap();
    }
    let rule = sim.add_rule(spec("K1", 1, "A")).unwrap();
    assert_eq!([sim.summary(&rule), sim.transfers()], ["REPLICATING 0/1/0", "f1>A"]);
}

/// Rucio lets a closed dataset lose members, and has monotonic datasets.
#[test]
fn a_closed_dataset_refuses_every_change_until_it_is_opened() {
    let mut sim = abc();
    sim.put("f1 f2 f3", "A");
    sim.dataset("D", "f1 f2");
    let rule = sim.add_rule(spec("D", 1, "A")).unwrap();
    let close = |sim: &mut Sim, closed| {
        let request = SetClosedRequest { name: wire("D"), closed, kind: 0 };
        sim.transact(|state, caller| files::set_closed(&mut state.data.base, caller, request)).map(drop)
    };
    close(&mut sim, true).unwrap();
    let changes = [
        sim.attach("D", "f3"),
        close(&mut sim, true),
        sim.detach("D", "f2"),
        sim.remove("f2"),
        sim.put_as("f2", 1, "new", "A"),
    ];
    assert!(changes.iter().all(|change| change.as_ref().unwrap_err().message.contains("closed")), "{changes:?}");
    close(&mut sim, false).unwrap();
    sim.attach("D", "f3").unwrap();
    assert_eq!(sim.summary(&rule), "OK 3/0/0");
}

#[test]
fn a_locked_rule_neither_expires_nor_goes() {
    let mut sim = abc();
    sim.put("f1 f2 f3", "A");
    let [r1, r2, r3] =
        [("f1", 1000, false), ("f2", 1000, true), ("f3", 3_600_000, false)].map(|(name, lifetime_millis, locked)| {
            sim.add_rule(RuleSpec { lifetime_millis, locked, ..spec(name, 1, "A") }).unwrap()
        });
    assert!(
        sim.remove_rule(&r2).unwrap_err().message.contains("locked")
            && sim.remove("f2").unwrap_err().message.contains("locked")
    );
    sim.wait("2s");
    assert_eq!([&r1, &r2, &r3].map(|rule| sim.state.data.rules.named(rule).is_ok()), [false, true, true]);
    assert_eq!([sim.places("f1"), sim.usage()], ["(A)", "A200"]);
    sim.call(calls::update_rule, UpdateRuleRequest { id: r2, locked: Some(false), ..Default::default() }).unwrap();
    sim.wait("1s");
    assert_eq!([sim.places("f2"), sim.usage()], ["(A)", "A100"]);
}

/// Rucio turns STUCK at the first failure. Drover shows the failure at once, and waits for the rest to end.
#[test]
fn a_failed_transfer_is_retried_in_place_after_a_pause() {
    let mut sim = abc();
    for (at, weight) in [("A", "1"), ("B", "0")] {
        sim.set(at, "w", weight);
    }
    sim.put("f1 f2", "src");
    sim.dataset("D", "f1");
    let rule = sim.add_rule(RuleSpec { weight: "w".into(), ..spec("D", 1, "A|B") }).unwrap();
    sim.disks.failing.insert("A".into());
    sim.work();
    sim.disks.failing.clear();
    sim.attach("D", "f2").unwrap();
    assert_eq!([sim.summary(&rule), sim.usage()], ["REPLICATING 0/1/1", "A200"]);
    assert_eq!(sim.rule(&rule).trouble.unwrap().reason, "s:f1: the copy to A failed: Failed at A");
    sim.finish();
    sim.wait("1s");
    assert_eq!(sim.summary(&rule), "STUCK 1/0/1");
    sim.wait("3h");
    assert_eq!([sim.summary(&rule), sim.transfers()], ["REPLICATING 1/1/0", "f1>A"]);
    sim.finish();
    assert_eq!((sim.summary(&rule), sim.rule(&rule).trouble), ("OK 2/0/0".into(), None));
}

#[test]
fn the_worked_example_picks_a_and_then_c_twice_as_often_as_d() {
    let mut sim = Sim::new(&["A", "B", "C", "D"], &[]);
    for (at, quota, weight) in [("A", 1300, "0.1"), ("B", 400, "10"), ("C", 4000, "100"), ("D", 3000, "50")] {
        sim.quota(at, Some(quota));
        sim.set(at, "w", weight);
    }
    for (files, at) in [("f0 f1 f2", "A"), ("f3 f4 f5 f6 f7", "B"), ("f8 f9", "src")] {
        sim.put(files, at);
    }
    sim.dataset("D", "f0 f1 f2 f3 f4 f5 f6 f7 f8 f9");
    let rule = RuleSpec { weight: "w".into(), ..spec("D", 2, "A|B|C|D") };
    let draws: Vec<String> = (0..3000)
        .map(|_| sim.call(calls::add_rule, AddRuleRequest { spec: Some(rule.clone()), dry_run: true }).unwrap().plan)
        .map(|plan| plan.into_iter().filter(|at| at.reason.is_empty()).map(|at| at.location).collect())
        .collect();
    let [with_c, with_d] = ["AC", "AD"].map(|pair| draws.iter().filter(|draw| *draw == pair).count());
    assert!(with_c + with_d == 3000 && (1900..2100).contains(&with_c), "{with_c} and {with_d}");
    let rule = sim.add_rule(rule).unwrap();
    assert_eq!(sim.summary(&rule), "REPLICATING 3/17/0");
}

/// Rucio can overshoot a quota while its totals lag.
#[test]
fn usage_is_counted_for_each_lock() {
    let mut sim = abc();
    sim.quota("A", Some(500));
    sim.put("f1 f2", "A");
    for name in ["D1", "D2", "D3"] {
        sim.dataset(name, "f1 f2");
    }
    assert_eq!(sim.usage(), "");
    let first = sim.add_rule(spec("D1", 1, "A")).unwrap();
    sim.add_rule(spec("D2", 1, "A")).unwrap();
    assert!(sim.add_rule(spec("D3", 1, "A")).unwrap_err().message.contains("quota"));
    assert_eq!(sim.usage(), "A400");
    sim.remove_rule(&first).unwrap();
    assert_eq!(sim.usage(), "A200");
}

//! A fleet that heals itself, with real processes.

use std::fs;

use drover_integration_tests::{
    Cluster,
    trees::{self, noise},
    until,
};

use crate::support::largest_content;

#[test]
fn after_rot_a_wiped_host_and_a_drain_every_rule_is_ok_and_every_file_intact() {
    let mut cluster = Cluster::of(5).etcd(1).start();
    cluster.make_tree("one", 100);
    cluster.make_tree("two", 60);
    cluster.make_tree("bare", 20);
    let rules = [("one", "a1|a2"), ("two", "a2|a3")]
        .map(|(name, on)| cluster.field(&format!("put {name} s:{name} --copies 2 --on {on} --wait"), "/rule"));
    for rule in &rules {
        cluster.ok(&format!("rule update {rule} --on * --wait"));
    }
    cluster.ok("put bare s:bare --to a3");
    cluster.write("only", "its only copy is on the host that is wiped");
    cluster.ok("put only s:only --to a2");

    trees::flip_bit(&largest_content(&cluster.store("a1")), 9);
    let scrub = cluster.json("location scrub a1 --wait");
    assert_eq!(scrub["scrub"]["copies"], 100);
    assert_eq!(scrub["scrub"]["corrupt"], 1);
    cluster.settle();

    cluster.agent("a2").kill();
    for dir in [cluster.store("a2"), cluster.path("agents/a2")] {
        fs::remove_dir_all(dir).unwrap();
    }
    assert_eq!(cluster.json("location lost a2")["lost_files"], serde_json::json!([{ "name": "s:only" }]));
    cluster.fails("location rm a3", 1, "drover location drain a3");
    cluster.ok("location drain a3 --wait");
    assert!(trees::is_empty_store(&cluster.store("a3")));
    cluster.ok("location rm a3");
    cluster.ok("location rm a2");
    cluster.ok("agent rm a2");
    cluster.settle();

    for name in ["one", "two", "bare"] {
        let places = cluster.places(&format!("s:{name}"));
        let copies = if name == "bare" { 1 } else { 2 };
        assert!(places.split(' ').all(|at| at.split(',').count() == copies), "{places}");
        cluster.assert_reads(&format!("s:{name}"), name);
    }
    cluster.fails("check", 1, "s:only: it has no good copy");
    cluster.ok("put only s:only");
}

#[test]
fn a_scheduled_scrub_heals_objects_and_packs_that_several_names_share() {
    let cluster = Cluster::of(2).set("scrub.every=1s").start();
    cluster.make_tree("tree", 20);
    for name in ["one", "two"] {
        cluster.ok(&format!("put tree s:{name} --copies 2 --wait"));
    }
    let contents = trees::contents(&cluster.store("a1"));
    let (largest, _) = &contents[0];
    fs::remove_dir_all(largest.parent().unwrap()).unwrap();
    for (path, _) in &contents[1..] {
        trees::flip_bit(path, 3);
    }
    until("the rot is found", || cluster.coordinators[0].output().contains("fails its digest"));
    until("a scrub finds nothing", || {
        let scrub = cluster.json("location show a1")["scrub"].take();
        scrub["copies"] == 40 && scrub["corrupt"] == 0 && scrub["missing"] == 0
    });
    for name in ["one", "two"] {
        cluster.assert_reads(&format!("s:{name} --from a1"), "tree");
    }
}

#[test]
fn a_silent_host_is_replaced_after_the_delay_and_cleaned_when_it_returns() {
    let mut cluster = Cluster::of(3).set("agent.replace_after=1s").start();
    cluster.make_tree("tree", 20);
    let rule = cluster.field("put tree s:tree --copies 2 --on a1|a2 --wait", "/rule");
    cluster.ok(&format!("rule update {rule} --on *"));
    cluster.agent("a2").kill();
    cluster.wait_for_places("s:tree", "a1,a3");
    cluster.agent("a2").start();
    until("its old copies are collected", || trees::is_empty_store(&cluster.store("a2")));
}

#[test]
fn a_destination_that_fails_every_write_does_not_get_its_sources_blamed() {
    let cluster = Cluster::of(2).start();
    cluster.make_tree("tree", 20);
    cluster.ok("put tree s:tree --to a1");
    // Files where the store needs its fan-out directories.
    let obstacles: Vec<_> = (0..=255).map(|byte| cluster.store("a2").join(format!("{byte:02x}"))).collect();
    for path in &obstacles {
        trees::write(path, "");
    }
    let rule = cluster.field("rule add s:tree --copies 2", "/id");
    until("it has failed again and again", || {
        cluster.json(&format!("rule show {rule}"))["trouble"]["attempts"].as_u64() > Some(2)
    });
    let trouble = cluster.json(&format!("rule show {rule}"))["trouble"].take();
    assert!(trouble["reason"].as_str().unwrap().contains("a2"), "{trouble}");
    assert!(trouble["since"].is_string(), "{trouble}");
    until("the failures are listed", || cluster.ok("ls s:tree --failed").contains("a2=Not a directory"));
    assert_eq!(cluster.places("s:tree"), "a1");
    assert!(!cluster.coordinators[0].output().contains("bad copy"));
    for path in &obstacles {
        fs::remove_file(path).unwrap();
    }
    cluster.ok(&format!("rule retry {rule}"));
    cluster.ok(&format!("rule wait {rule}"));
}

#[test]
fn a_collector_that_crashes_half_way_finishes_after_its_restart() {
    let mut cluster = Cluster::of(1).start();
    cluster.make_tree("tree", 100);
    cluster.ok("put tree s:tree");
    cluster.agent("a1").command.env("DROVER_CRASH_AT", "store.ended@5");
    cluster.agent("a1").start();
    cluster.ok("rm -r s:tree");
    assert_eq!(cluster.agent("a1").exit_code(), None);
    assert!(!trees::is_empty_store(&cluster.store("a1")));
    cluster.restart_agent("a1", "");
    until("the store is empty", || trees::is_empty_store(&cluster.store("a1")));
}

#[test]
fn a_bandwidth_limit_holds_a_transfer_back_until_it_is_lifted() {
    let cluster = Cluster::of(2).start();
    cluster.write("large", noise("large", 30 << 20));
    cluster.ok("put large s:large --to a1");
    cluster.ok("agent set a2 --bandwidth 10kB");
    let rule = cluster.field("rule add s:large --copies 2", "/id");
    until("it is under way", || cluster.json("task ls")[0]["done_bytes"].as_u64() > Some(5000));
    assert!(cluster.number("task ls", "/0/done_bytes") < 2 << 20);
    cluster.fails(&format!("rule wait {rule} --timeout 300ms"), 1, "not done after 300ms");
    cluster.ok("agent set a2 --bandwidth 0");
    cluster.ok(&format!("rule wait {rule} --timeout 60s"));
}

#[test]
fn dry_runs_subscriptions_and_suspension_work_from_the_command_line() {
    let cluster = Cluster::of(3).start();
    cluster.make_tree("tree", 10);
    cluster.ok("location set a1 --attr rack=r1");
    cluster.ok("location set a2 --attr rack=r1");
    cluster.ok("location set a3 --attr rack=r2");
    let bytes = cluster.number("put tree s:plain --to a1", "/bytes");
    let plan = cluster.json("rule add s:plain --copies 2 --spread rack --dry-run");
    assert_eq!(plan["chosen"], serde_json::json!(["a1", "a3"]));
    assert_eq!(plan["bytes_to_move"], bytes);
    assert!(plan["plan"][1]["reason"].as_str().unwrap().contains("spread"));
    assert_eq!(cluster.ok("rule ls --json"), "[]\n");

    cluster.ok("subscription add raw --match s:raw-* --copies 2 --on rack=r1");
    cluster.ok("put tree s:raw-1 --wait");
    assert_eq!(cluster.places("s:raw-1"), "a1,a2");
    assert_eq!(cluster.places("s:plain"), "a1");
    let rule = cluster.field("rule ls s:raw-1", "/0/id");
    cluster.ok(&format!("rule suspend {rule}"));
    cluster.ok("put tree/d0/f0 s:raw-1/late --to a3");
    cluster.fails(&format!("rule wait {rule}"), 1, "suspended");
    assert_eq!(cluster.places("s:raw-1/late"), "a3");
    cluster.ok(&format!("rule resume {rule}"));
    cluster.wait_for_places("s:raw-1", "a1,a2");
}

#[test]
fn two_locations_in_one_store_count_as_one_copy() {
    let cluster = Cluster::of(2).start();
    cluster.write("file", noise("file", 300_000));
    cluster.ok(&format!("location add twin --agent a2 --path {}", cluster.store("a1").display()));
    cluster.fails("put file s:file --copies 2 --on a1|twin", 1, "shares its store");
    cluster.ok("put file s:file --to a1");
    assert_eq!(cluster.number("put file s:again --to twin", "/bytes_sent"), 0);
}

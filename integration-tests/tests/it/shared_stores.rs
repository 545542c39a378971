//! One store that several agents, or several clusters, use.

use std::fs;

use drover_integration_tests::{
    Cluster,
    trees::{self, noise},
    until,
};

use crate::support::{content_bytes, largest_content};

#[test]
fn small_files_that_two_agents_get_are_stored_once() {
    let mut cluster = Cluster::of(1).start();
    cluster.add_agent("a2", "");
    let store = cluster.store("a1");
    cluster.ok(&format!("location add a2 --agent a2 --path {}", store.display()));
    for number in 0..20 {
        cluster.write(&format!("src/f{number}"), noise(&number.to_string(), 10_000));
    }
    cluster.ok("put src t:one --to a1");
    cluster.write("src/extra", noise("extra", 10_000));
    cluster.ok("put src t:two --to a2");
    assert_eq!(content_bytes(&store), 21 * 10_000);

    cluster.ok("rm -r t:one");
    cluster.settle();
    cluster.assert_reads("t:two", "src");
    cluster.ok("rm -r t:two");
    trees::wait_until_empty(&store);
}

#[test]
fn a_used_disk_reports_the_other_clusters_data_and_keeps_it() {
    let old = Cluster::of(1).start();
    old.make_tree("src", 10);
    old.ok("put src t:src");

    let mut fresh = Cluster::of(1).start();
    let ran = fresh.run(&format!("location add used --agent a1 --path {}", old.store("a1").display()));
    assert_eq!(ran.code, Some(0), "{ran:?}");
    assert!(ran.stderr.contains("another cluster"), "{ran:?}");
    until("status says so unasked", || fresh.ok("status").contains("2 items that the catalogue does not know"));
    assert!(fresh.ok("location scrub used --wait --collect-uncatalogued").contains("2 uncatalogued"));
    fresh.fails("check", 1, "for another cluster");
    fresh.checks_at_end = false;
    fresh.settle();
    old.assert_reads("t:src", "src");
}

#[test]
fn a_scrub_finishes_a_deletion_that_a_crash_on_a_network_file_system_has_left() {
    let cluster = Cluster::of(1).start();
    let store = cluster.store("a1");
    fs::write(store.join("careful-deletes"), "").unwrap();
    cluster.write("f", noise("f", 300_000));
    cluster.ok("put f t:f");
    let content = largest_content(&store);
    cluster.ok("rm t:f");
    trees::wait_until_empty(&store);
    cluster.settle();

    // As it is after `holders` has been removed, and before anything else has.
    trees::write(&content, noise("f", 300_000));
    assert!(cluster.ok("location scrub a1 --wait").contains("0 uncatalogued"));
    cluster.ok("put f t:f");
    cluster.ok("put f t:g");
    assert_eq!(trees::contents(&store), [(content, 300_000)]);
}

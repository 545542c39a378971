//! Metadata that is moved or lost, and an agent's database that is.

use std::fs;

use drover_integration_tests::{Cluster, etcd::Etcd, trees, until};

/// Imports `export` into a new etcd, and starts the coordinator on that.
fn restore(cluster: &mut Cluster) {
    cluster.coordinators[0].kill();
    let urls = cluster.etcd.insert(Etcd::start(1)).urls.clone();
    cluster.restart_coordinator(0, &urls);
    assert_eq!(cluster.coordinators[0].exit_code(), Some(1));
    let import = format!("meta import export --dir coordinator --etcd {}", urls[0]);
    cluster.ok(&import);
    cluster.fails(&import, 1, "empty");
    cluster.restart_coordinator(0, &urls);
    cluster.wait_until_online();
}

#[test]
fn an_export_moves_a_cluster_to_etcd_and_an_older_one_with_no_backup_collects_nothing_unasked() {
    let mut cluster = Cluster::of(2).start();
    for name in ["old", "new", "after"] {
        cluster.make_tree(name, 20);
    }
    cluster.ok("put old s:old --copies 2 --wait");
    cluster.settle();
    cluster.ok("meta export export");
    restore(&mut cluster);
    cluster.assert_reads("s:old", "old");
    cluster.ok("check --deep");

    cluster.ok("put new s:new --to a1");
    let held = trees::contents(&cluster.store("a1"));
    cluster.coordinators[0].kill();
    for location in ["a1", "a2"] {
        fs::remove_dir_all(cluster.store(location).join("catalogue")).unwrap();
    }
    restore(&mut cluster);
    cluster.fails("ls s:new", 1, "there is no");
    cluster.fails("check", 1, "which is not in the catalogue");
    cluster.run("location scrub a1 --wait");
    assert!(cluster.ok("status").contains("20 items that the catalogue does not know"));
    assert!(cluster.ok("location scrub a1 --collect-uncatalogued --dry-run").contains("20 uncatalogued"));
    cluster.ok("put after s:after --copies 2 --wait");
    cluster.ok("rm s:after -r");
    cluster.settle();
    assert!(held.iter().all(|(path, _)| path.exists()));
    cluster.run("location scrub a1 --wait --collect-uncatalogued");
    cluster.settle();
    cluster.assert_reads("s:old --from a1", "old");
}

#[test]
fn a_damaged_export_is_refused_whole() {
    let cluster = Cluster::of(0).start();
    cluster.ok("meta export export");
    trees::flip_bit(&cluster.path("export"), 100);
    let etcd = Etcd::start(1);
    cluster.fails(&format!("meta import export --etcd {}", etcd.urls[0]), 1, "damaged");
    assert_eq!(etcd.status("/header/revision"), 1);
}

#[test]
fn an_agent_that_lost_its_database_rebuilds_it_from_its_store_and_the_catalogue() {
    let mut cluster = Cluster::of(1).start();
    cluster.make_tree("tree", 40);
    cluster.ok("put tree s:one");
    cluster.ok("put tree s:two");
    cluster.agent("a1").kill();
    fs::remove_dir_all(cluster.path("agents/a1/locations")).unwrap();
    cluster.restart_agent("a1", "");
    cluster.wait_until_online();
    cluster.assert_reads("s:one", "tree");
    until("the rebuilt store checks", || cluster.run("check --deep").code == Some(0));
    cluster.ok("rm s:one -r");
    cluster.settle();
    cluster.assert_reads("s:two", "tree");
    cluster.ok("rm s:two -r");
    until("the store is empty", || trees::is_empty_store(&cluster.store("a1")));
}

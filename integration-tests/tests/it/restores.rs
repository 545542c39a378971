//! Metadata that has gone back to an earlier state, disks that move, and tokens from a coordinator's host.

use std::fs;

use drover_integration_tests::{
    Cluster,
    etcd::Etcd,
    process::{clean, output_of},
    trees, until,
};

use crate::support::{backup_files, rows, wait_until_safe};

/// Since its export, `s:new` has been put, `s:removed` has been removed, and the token in `revoked.toml` revoked.
fn changed_since_its_export() -> Cluster {
    let cluster = Cluster::of(2).start();
    for tree in ["old", "removed", "new"] {
        cluster.make_tree(tree, 10);
    }
    cluster.ok("put old s:old --copies 2 --wait");
    cluster.ok("put removed s:removed --copies 2 --wait");
    let token = cluster.field("token add --write revoked.toml", "/id");
    cluster.ok("meta export export");
    cluster.ok(&format!("token revoke {token}"));
    cluster.ok("rm -r s:removed");
    cluster.settle();
    cluster.ok("put new s:new --copies 2 --wait");
    cluster
}

fn import(cluster: &mut Cluster) {
    cluster.coordinators[0].kill();
    fs::remove_file(cluster.path("coordinator/metadata.redb")).unwrap();
    cluster.ok("meta import export --dir coordinator");
}

fn copy_tree(cluster: &Cluster, from: &str, to: &str) {
    output_of(clean("cp").arg("-a").arg(cluster.path(from)).arg(cluster.path(to)));
}

#[track_caller]
fn assert_is_up_to_date(cluster: &Cluster) {
    cluster.fails("status --config revoked.toml", 1, "revoked");
    cluster.assert_reads("s:new", "new");
    cluster.fails("ls s:removed", 1, "there is no");
    wait_until_safe(cluster);
    cluster.assert_reads("s:old", "old");
}

#[test]
fn what_was_put_or_revoked_since_an_export_comes_back_from_the_backups() {
    let mut cluster = changed_since_its_export();
    // Each round takes the terms further ahead of the clock.
    for _ in 0..3 {
        import(&mut cluster);
        cluster.coordinators[0].start();
        assert_is_up_to_date(&cluster);
    }
}

#[test]
fn the_same_holds_for_metadata_that_is_put_back_from_a_copy() {
    let mut cluster = Cluster::of(1).start();
    cluster.make_tree("tree", 10);
    cluster.ok("put tree s:first --wait");
    cluster.coordinators[0].kill();
    copy_tree(&cluster, "coordinator/metadata.redb", "copy");
    cluster.coordinators[0].start();
    cluster.ok("put tree s:second --wait");
    cluster.coordinators[0].kill();
    copy_tree(&cluster, "copy", "coordinator/metadata.redb");
    cluster.coordinators[0].start();
    until("the later put is back", || cluster.run("ls s:second").code == Some(0));
    wait_until_safe(&cluster);
    cluster.assert_reads("s:second", "tree");
}

#[test]
fn metadata_that_is_put_back_deletes_nothing_while_agents_are_late() {
    let mut cluster = Cluster::of(2).set("gc.grace=1h").start();
    cluster.make_tree("tree", 10);
    cluster.ok("put tree s:tree --copies 2 --wait");
    cluster.ok("rm -r s:tree");
    cluster.coordinators[0].kill();
    copy_tree(&cluster, "coordinator/metadata.redb", "copy");
    cluster.coordinators[0].start();
    cluster.ok("restore s:tree");
    cluster.ok("meta backup");
    cluster.coordinators[0].kill();
    for agent in cluster.agents.values_mut() {
        agent.kill();
    }

    // To the copy, the history is over, and its deletions wait only for the agents.
    copy_tree(&cluster, "copy", "coordinator/metadata.redb");
    cluster.coordinators[0].command.args(["--set", "gc.grace=0s"]);
    cluster.coordinators[0].start();
    until("the history has expired", || !cluster.run("ls s: --deleted").stdout.contains("tree"));
    until("both are offline", || rows(&cluster, "location ls").iter().all(|row| row["online"] == false));
    for agent in cluster.agents.values_mut() {
        agent.start();
    }
    until("the restored tree is back", || cluster.run("ls s:tree").code == Some(0));
    wait_until_safe(&cluster);
    for location in ["a1", "a2"] {
        cluster.assert_reads(&format!("s:tree --from {location}"), "tree");
    }
}

#[test]
fn a_standby_follows_the_leader_to_a_newer_backup() {
    let mut cluster = Cluster::of(1).etcd(1).coordinators(2).start();
    cluster.make_tree("tree", 10);
    cluster.ok("meta export export");
    cluster.ok("put tree s:tree --wait");
    let urls = cluster.etcd.insert(Etcd::start(1)).urls.clone();
    for coordinator in &mut cluster.coordinators {
        coordinator.kill();
    }
    cluster.ok(&format!("meta import export --etcd {}", urls[0]));
    for number in 0..2 {
        cluster.restart_coordinator(number, &urls);
    }
    cluster.assert_reads("s:tree", "tree");
    let leader = cluster.leader();
    cluster.coordinators[leader].kill();
    cluster.assert_reads("s:tree", "tree");
}

#[test]
fn with_no_backup_nothing_is_safe_until_its_copies_are_confirmed() {
    let mut cluster = changed_since_its_export();
    import(&mut cluster);
    for location in ["a1", "a2"] {
        fs::remove_dir_all(cluster.store(location).join("catalogue")).unwrap();
    }
    cluster.coordinators[0].start();
    until("the loss is found", || {
        let status = cluster.json("status");
        assert!(!status["verdict"].as_str().unwrap().starts_with("SAFE"), "{status}");
        status["files_lost"] == 10
    });
    cluster.fails("ls s:new", 1, "there is no");
    cluster.wait_for_notice("that the catalogue does not know");

    // The agents have deleted these copies, and take none under the same ids again.
    cluster.ok("put removed s:removed --wait");
    cluster.assert_reads("s:removed --from a1", "removed");
    cluster.assert_reads("s:removed --from a2", "removed");
    wait_until_safe(&cluster);
    for location in ["a1", "a2"] {
        cluster.ok(&format!("location scrub {location} --wait --collect-uncatalogued"));
    }
    cluster.settle();
}

/// Imports the export while both agents are away, and changes something before they are back.
fn diverge(cluster: &mut Cluster, change: &str) {
    for agent in cluster.agents.values_mut() {
        agent.kill();
    }
    import(cluster);
    cluster.coordinators[0].start();
    cluster.ok(change);
    assert!(cluster.notice("searched for a newer backup: a1, a2").is_some());
    for agent in cluster.agents.values_mut() {
        agent.start();
    }
}

#[test]
fn a_newer_backup_that_cannot_be_taken_over_is_kept_with_all_that_it_names() {
    let mut cluster = changed_since_its_export();
    diverge(&mut cluster, "rm -r s:old s:removed");
    let notice = cluster.wait_for_notice("--discard-newer");
    cluster.fails("status --config revoked.toml", 1, "revoked");
    cluster.wait_until_online();
    cluster.ok("put new/d0/f0 s:meanwhile --wait");
    assert!(cluster.field("status", "/verdict").starts_with("DEGRADED"));

    let salvage = notice.split('`').nth(1).unwrap().strip_prefix("drover ").unwrap();
    cluster.ok(&format!("{salvage} disks/a1 disks/a2 --to out"));
    for tree in ["old", "new"] {
        trees::assert_same(&cluster.path(tree), &cluster.path(&format!("out/s/{tree}")));
    }
    cluster.fails("recover --dir other --from disks/a1 disks/a2 --dry-run", 3, "that are left out");

    until("both are found", || {
        cluster.field("meta backup --discard-newer --dry-run", "/discarded") == r#"["a1","a2"]"#
    });
    cluster.ok("meta backup --discard-newer");
    wait_until_safe(&cluster);
    until("they are deleted", || cluster.run("recover --dir other --from disks/a1 disks/a2 --dry-run").code == Some(0));
    for location in ["a1", "a2"] {
        cluster.ok(&format!("location scrub {location} --wait --collect-uncatalogued"));
    }
    cluster.ok("rm s:meanwhile");
    trees::wait_until_empty(&cluster.store("a1"));
    cluster.settle();
}

#[test]
fn a_damaged_backup_that_may_be_newer_is_kept() {
    let mut cluster = changed_since_its_export();
    import(&mut cluster);
    let files = ["a1", "a2"].map(|location| backup_files(&cluster.store(location))).concat();
    for file in &files {
        trees::flip_bit(file, 40);
    }
    cluster.coordinators[0].start();
    cluster.wait_for_notice("a damaged backup");
    assert!(!cluster.field("status", "/verdict").starts_with("SAFE"));
    cluster.ok("meta backup");
    assert!(files.iter().all(|file| file.exists()));
    cluster.checks_at_end = false;
}

#[test]
fn a_token_that_is_made_after_an_import_is_not_taken_for_revoked() {
    let mut cluster = changed_since_its_export();
    diverge(&mut cluster, "token add --write later.toml");
    cluster.wait_for_notice("--discard-newer");
    cluster.fails("status --config revoked.toml", 1, "revoked");
    cluster.ok("account whoami --config later.toml");
    cluster.checks_at_end = false;
}

#[test]
fn a_backup_that_the_cluster_has_not_signed_is_never_taken_over() {
    let mut cluster = Cluster::of(1).start();
    cluster.ok("meta export export");
    cluster.ok("meta backup");
    // Whoever has a store can recover from it, and so make a newer backup with an admin of its own choice.
    cluster.coordinators[0].kill();
    fs::remove_file(cluster.path("coordinator/metadata.redb")).unwrap();
    copy_tree(&cluster, ".config/drover/client.toml", "real.toml");
    cluster.ok("recover --dir coordinator --from disks/a1");
    cluster.coordinators[0].start();
    cluster.ok("account add intruder --role admin");
    cluster.ok("meta backup");

    import(&mut cluster);
    copy_tree(&cluster, "real.toml", ".config/drover/client.toml");
    cluster.coordinators[0].start();
    cluster.wait_for_notice("--discard-newer");
    assert_eq!(rows(&cluster, "account ls").len(), 1);
    assert!(!backup_files(&cluster.store("a1")).is_empty());
}

#[test]
fn a_disk_moves_between_running_agents_and_back_and_a_wrong_path_is_refused() {
    let cluster = Cluster::of(2).start();
    cluster.make_tree("tree", 30);
    cluster.ok("put tree s:first --to a1");
    let set = |flags: &str, store: &str| format!("location set a1 {flags} --path {}", cluster.store(store).display());
    cluster.fails(&set("--agent a2", "a2"), 1, "the store of another location");
    cluster.fails(&set("", "nothing"), 1, "holds no store");
    cluster.fails("location set a1 --path relative", 2, "absolute");
    assert!(!cluster.store("nothing").exists());

    for (agent, name) in [("a2", "second"), ("a1", "third")] {
        assert_eq!(cluster.field(&format!("location set a1 --agent {agent}"), "/online"), "true");
        cluster.make_tree(name, 30);
        cluster.ok(&format!("put {name} s:{name} --to a1"));
        wait_until_safe(&cluster);
        cluster.ok("location scrub a1 --wait");
    }
    cluster.assert_reads("s:second", "second");

    // A copy that lacks something is found out.
    cluster.ok("rule add s:first --copies 2 --wait");
    cluster.ok("location pause a1");
    copy_tree(&cluster, "disks/a1", "disks/new");
    cluster.make_tree("late", 10);
    cluster.ok("location resume a1");
    cluster.ok("put late s:late --copies 2 --wait");
    cluster.ok(&set("", "new"));
    fs::remove_dir_all(cluster.store("a1")).unwrap();
    wait_until_safe(&cluster);
    for (name, tree) in [("first", "tree"), ("third", "third"), ("late", "late")] {
        cluster.assert_reads(&format!("s:{name} --from a1"), tree);
    }
    cluster.ok("location scrub a1 --wait");
}

#[test]
fn a_token_is_made_on_a_standbys_host_or_while_no_coordinator_runs() {
    let mut cluster = Cluster::of(0).etcd(1).coordinators(2).start();
    let standby = 1 - cluster.leader();
    for file in ["cluster", "ca.pem", "ca.key"] {
        cluster.write(&format!("standby/{file}"), fs::read(cluster.path("coordinator").join(file)).unwrap());
    }
    let url = &cluster.etcd.as_ref().unwrap().urls[0];
    let words = format!("coordinator --dir standby --listen {} --etcd {url}", cluster.addresses[standby]);
    cluster.coordinators[standby].command = cluster.command(&words);
    cluster.coordinators[standby].start();
    let add = |flags: &str| format!("token add {flags} --coordinator {}", cluster.addresses.join(","));
    let first = add("admin --dir standby --write first.toml");
    let unknown = add("nobody --dir standby");
    assert_eq!(cluster.field(&first, "/active"), "true");
    assert_eq!(cluster.field("account whoami --config first.toml", "/role"), "admin");
    cluster.fails(&unknown, 1, "is there an account nobody");
    cluster.fails("token add admin --dir nowhere", 1, "holds no cluster");

    // The account itself is gone, too.
    cluster.ok("account add other --role admin");
    cluster.ok("token add other --write other.toml");
    cluster.ok("account rm admin --config other.toml");
    for coordinator in &mut cluster.coordinators {
        coordinator.kill();
    }
    assert_eq!(
        cluster.field("token add admin --dir coordinator --write .config/drover/client.toml", "/active"),
        "false"
    );
    cluster.restart_coordinator(0, &cluster.etcd.as_ref().unwrap().urls.clone());
    until("the token works", || cluster.run("account whoami").stdout.contains("admin has the role admin"));
}

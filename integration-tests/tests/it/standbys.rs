//! Standby coordinators that could not take over.

use drover_integration_tests::{Cluster, process::output_of, until};
use rustix::process::Signal;

/// Waits until each coordinator has put itself on the roster, and returns the standbys.
fn standbys(cluster: &Cluster) -> Vec<usize> {
    until("every coordinator is on the roster", || {
        let keys = output_of(&mut cluster.etcd.as_ref().unwrap().ctl("get --prefix /drover/ --keys-only"));
        keys.matches("coordinators/known/").count() == cluster.addresses.len()
    });
    let leader = cluster.leader();
    (0..cluster.addresses.len()).filter(|number| *number != leader).collect()
}

#[test]
fn a_dead_standby_is_listed_under_every_leader_until_it_is_back_or_removed() {
    let mut cluster = Cluster::of(0).etcd(1).coordinators(3).start();
    let dead = standbys(&cluster)[0];
    let dead_address = cluster.addresses[dead].clone();
    assert_eq!(cluster.notice("coordinator"), None);
    cluster.coordinators[dead].kill();
    cluster.wait_for_notice(&format!("standby coordinator {dead_address} is down"));

    let old = cluster.leader();
    let old_address = cluster.addresses[old].clone();
    cluster.coordinators[old].kill();
    assert!(cluster.notice(&dead_address).is_some());
    cluster.wait_for_notice(&old_address);
    cluster.coordinators[old].start();
    cluster.wait_until_no_notice(&old_address);
    cluster.fails(&format!("coordinator rm {old_address}"), 1, "is running");

    let notice = cluster.notice(&dead_address).unwrap();
    cluster.ok(notice.split('`').nth(1).unwrap().strip_prefix("drover ").unwrap());
    cluster.wait_until_no_notice(&dead_address);
    cluster.fails(&format!("coordinator rm {dead_address}"), 1, "there is no coordinator");
}

#[test]
fn a_standby_that_was_stopped_is_listed_only_when_it_stays_away() {
    let mut cluster = Cluster::of(0).etcd(1).coordinators(3).start();
    let [stopped, dead] = standbys(&cluster)[..] else { panic!("there are two standbys") };
    cluster.coordinators[stopped].signal(Signal::TERM);
    assert_eq!(cluster.coordinators[stopped].exit_code(), Some(0));
    cluster.coordinators[dead].kill();
    cluster.wait_for_notice(&cluster.addresses[dead]);
    assert_eq!(cluster.notice(&cluster.addresses[stopped]), None);

    let leader = cluster.leader();
    cluster.coordinators[leader].command.arg("--set=agent.replace_after=1s");
    cluster.coordinators[leader].start();
    cluster.wait_for_notice(&format!("{} was stopped at", cluster.addresses[stopped]));
}

#[test]
fn a_standby_with_the_files_of_another_cluster_refuses_to_stand_by() {
    let cluster = Cluster::of(0).etcd(1).start();
    output_of(cluster.command("init --dir other").env("XDG_CONFIG_HOME", cluster.path("other")));
    let url = &cluster.etcd.as_ref().unwrap().urls[0];
    let mut standby = cluster.spawn(&format!("coordinator --dir other --listen 127.0.0.1:0 --etcd {url}"));
    assert_eq!(standby.exit_code(), Some(1));
    assert!(standby.output().contains("the metadata belongs to cluster"), "{}", standby.output());
}

#[test]
fn a_standby_follows_the_log_and_takes_over_without_reading_the_checkpoint() {
    let mut cluster = Cluster::of(2).etcd(1).coordinators(2).start();
    let standby = standbys(&cluster)[0];
    cluster.coordinators[standby].wait_for("following the log");
    cluster.make_tree("tree", 30);
    cluster.ok("put tree s:tree --copies 2 --wait");

    // A coordinator that had to load would find no account, agent or location.
    let etcd = cluster.etcd.as_ref().unwrap();
    assert_ne!(output_of(&mut etcd.ctl("del --prefix /drover/state/")).trim(), "0");
    cluster.coordinators[1 - standby].kill();
    assert_eq!(cluster.leader(), standby);
    cluster.assert_reads("s:tree", "tree");
}

#[test]
fn reads_are_answered_while_a_commit_waits_for_etcd() {
    let mut cluster = Cluster::of(1).etcd(1).set("leader.lease=60s").start();
    cluster.write("file", "text");
    cluster.ok("put file s:file");
    cluster.etcd.as_mut().unwrap().members[0].signal(Signal::STOP);
    let mut change = cluster.spawn("dataset add s:late");
    cluster.coordinators[0].wait_for("a commit failed and will be repeated");

    cluster.assert_reads("s:file", "file");
    assert!(cluster.ok("status").contains("SAFE"));
    assert!(!cluster.ok("dataset ls").contains("s:late"));
    cluster.etcd.as_mut().unwrap().members[0].signal(Signal::CONT);
    assert_eq!(change.exit_code(), Some(0));
    assert!(cluster.ok("dataset ls").contains("s:late"));
}

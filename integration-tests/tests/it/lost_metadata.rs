//! A coordinator that has its directory and not its metadata.

use std::fs;

use drover_integration_tests::{Cluster, cluster::Builder, etcd::Etcd, process::output_of};
use rustix::process::Signal;

/// A cluster with a file and an export, whose coordinator is stopped.
fn stopped(builder: Builder) -> Cluster {
    let mut cluster = builder.start();
    cluster.write("file", "content");
    cluster.ok("put file s:file");
    cluster.ok("meta export export");
    stop(&mut cluster);
    cluster
}

fn stop(cluster: &mut Cluster) {
    cluster.coordinators[0].signal(Signal::TERM);
    assert_eq!(cluster.coordinators[0].exit_code(), Some(0));
}

/// Starts the coordinator, and returns what it said as it refused.
#[track_caller]
fn refusal(cluster: &mut Cluster) -> String {
    cluster.coordinators[0].start();
    assert_eq!(cluster.coordinators[0].exit_code(), Some(1));
    let output = cluster.coordinators[0].output();
    assert!(output.contains("drover meta import"), "{output}");
    assert!(output.contains("drover meta new"), "{output}");
    output
}

fn remove(cluster: &Cluster, files: &[&str]) {
    for file in files {
        let _ = fs::remove_file(cluster.path("coordinator").join(file));
    }
}

#[track_caller]
fn assert_is_back(cluster: &mut Cluster) {
    cluster.coordinators[0].start();
    cluster.wait_until_online();
    cluster.assert_reads("s:file", "file");
}

#[test]
fn lost_embedded_metadata_is_refused_until_it_is_imported() {
    let mut cluster = stopped(Cluster::of(1));
    cluster.agent("a1").kill();
    remove(&cluster, &["metadata.redb", "metadata.ballast"]);
    for _ in 0..2 {
        assert!(!refusal(&mut cluster).contains("ready"));
    }
    cluster.ok("meta import export --dir coordinator");
    cluster.agent("a1").start();
    assert_is_back(&mut cluster);
}

#[test]
fn embedded_metadata_that_is_deleted_while_open_or_damaged_names_the_way_back() {
    let mut cluster = stopped(Cluster::of(1));
    assert_is_back(&mut cluster);
    remove(&cluster, &["metadata.redb"]);
    cluster.wait_for_notice("drover meta export");
    cluster.ok("meta export export");
    stop(&mut cluster);
    cluster.write("coordinator/metadata.redb", [0xff; 4096]);
    cluster.fails("coordinator --dir coordinator --listen 127.0.0.1:0", 1, "drover meta import");
    remove(&cluster, &["metadata.redb"]);
    cluster.ok("meta import export --dir coordinator");
    assert_is_back(&mut cluster);
}

#[test]
fn a_wrong_prefix_is_refused_with_the_right_one_and_nothing_is_written_there() {
    let mut cluster = stopped(Cluster::of(1).etcd(1));
    cluster.coordinators[0].command.env("DROVER_ETCD_PREFIX", "/wrong/");
    assert!(refusal(&mut cluster).contains("under '/drover/'"));
    assert_eq!(output_of(&mut cluster.etcd.as_ref().unwrap().ctl("get --prefix /wrong/")), "");
    cluster.coordinators[0].command.env_remove("DROVER_ETCD_PREFIX");
    assert_is_back(&mut cluster);
}

#[test]
fn an_etcd_that_is_emptied_under_an_idle_leader_is_not_taken_for_a_new_cluster() {
    let mut cluster = stopped(Cluster::of(1).etcd(1));
    assert_is_back(&mut cluster);
    let etcd = cluster.etcd.as_ref().unwrap();
    output_of(&mut etcd.ctl("del --prefix /drover/"));
    let import = format!("meta import export --etcd {}", etcd.urls[0]);
    assert_eq!(cluster.coordinators[0].exit_code(), Some(1));
    assert!(cluster.coordinators[0].output().contains("drover meta import"));
    cluster.ok(&import);
    assert_is_back(&mut cluster);
}

#[test]
fn the_metadata_that_a_move_to_etcd_left_behind_is_not_used() {
    let mut cluster = stopped(Cluster::of(1));
    let urls = cluster.etcd.insert(Etcd::start(1)).urls.clone();
    cluster.ok(&format!("meta import export --dir coordinator --etcd {}", urls[0]));
    cluster.coordinators[0].command.env("DROVER_ETCD_URLS", &urls[0]);
    assert_is_back(&mut cluster);
    stop(&mut cluster);
    cluster.coordinators[0].command.env_remove("DROVER_ETCD_URLS");
    assert!(refusal(&mut cluster).contains(&urls[0]));
    cluster.restart_coordinator(0, &urls);
}

#[test]
fn a_directory_with_no_record_learns_of_the_loss_from_what_is_left_of_the_database() {
    let mut cluster = stopped(Cluster::of(1));
    cluster.checks_at_end = false;
    cluster.agent("a1").kill();
    remove(&cluster, &["metadata.redb", "last-metadata"]);
    for _ in 0..2 {
        refusal(&mut cluster);
    }
}

#[test]
fn a_directory_with_no_record_learns_of_the_loss_from_an_agent_however_late() {
    let mut cluster = stopped(Cluster::of(1));
    let all_traces = ["metadata.redb", "metadata.ballast", "last-metadata"];
    remove(&cluster, &all_traces);
    assert!(refusal(&mut cluster).contains("its agent a1 has called"));

    cluster.agent("a1").kill();
    remove(&cluster, &all_traces);
    cluster.coordinators[0].start();
    assert_eq!(cluster.ok("agent ls --json"), "[]\n");
    cluster.agent("a1").command.env_remove("DROVER_JOIN");
    cluster.agent("a1").start();
    assert_eq!(cluster.coordinators[0].exit_code(), Some(1));
    cluster.agent("a1").kill();
    refusal(&mut cluster);

    cluster.ok("meta import export --dir coordinator");
    cluster.agent("a1").start();
    assert_is_back(&mut cluster);
}

#[test]
fn an_empty_cluster_can_be_founded_on_purpose_and_never_over_another() {
    let mut cluster = stopped(Cluster::of(1));
    cluster.fails("meta new --dir coordinator", 1, "already holds a cluster");
    remove(&cluster, &["metadata.redb"]);
    refusal(&mut cluster);
    cluster.ok("meta new --dir coordinator");
    cluster.coordinators[0].start();
    cluster.agent("a1").wait_for("is not in the cluster");
    cluster.agent("a1").kill();
    cluster.add_agent("a1", "");
    assert_eq!(cluster.number("status", "/agents"), 1);
}

//! Wrong clocks, and certificates that have run out.

use std::{fs, process::Command};

use drover_integration_tests::{Cluster, cluster::Ran, until};
use drover_trust::Authority;

use crate::{
    security::{certify, certify_for},
    support::FAKETIME_LIBRARY,
};

/// Shifts the clock that a command sees, such as by `-2d`.
fn shift_clock<'a>(command: &'a mut Command, shift: &str) -> &'a mut Command {
    command.env("LD_PRELOAD", FAKETIME_LIBRARY).env("FAKETIME", shift).env("FAKETIME_DONT_FAKE_MONOTONIC", "1")
}

fn restart_shifted(cluster: &mut Cluster, name: &str, shift: &str) {
    let mut command = cluster.agent_command(name, "");
    shift_clock(&mut command, shift);
    cluster.agent(name).command = command;
    cluster.agent(name).start();
}

#[test]
fn a_client_with_a_wrong_clock_is_told_so() {
    let cluster = Cluster::of(0).start();
    for (shift, cause) in [("-2d", "is not valid until"), ("+100d", "expired at")] {
        let ran = Ran::of(shift_clock(&mut cluster.command("status"), shift));
        assert_eq!(ran.code, Some(1), "{ran:?}");
        assert!(ran.stderr.contains(cause), "{ran:?}");
        assert!(ran.stderr.contains("this host's clock says"), "{ran:?}");
        assert!(!ran.stderr.contains("another cluster"), "{ran:?}");
    }
}

#[test]
fn an_agent_with_a_wrong_clock_says_so_and_so_does_status() {
    let mut cluster = Cluster::of(1).start();
    restart_shifted(&mut cluster, "a1", "+2d");
    cluster.wait_for_notice("agent a1: its clock is 2d ahead of the leader's");

    restart_shifted(&mut cluster, "a1", "-2d");
    cluster.agent("a1").wait_for("this host's clock says");
    assert!(cluster.wait_for_notice("agent a1: the leader cannot connect").contains("correct the clock"));

    restart_shifted(&mut cluster, "a1", "+100d");
    assert_eq!(cluster.agent("a1").exit_code(), Some(1));
    assert!(cluster.agent("a1").output().contains("this host's clock says"));

    cluster.restart_agent("a1", "");
    cluster.wait_until_no_notice("clock");
}

/// A cluster with no agent yet, whose certificates the operator brings.
fn with_own_certificates() -> (Cluster, Authority) {
    let (ca, key) = Authority::generate("the operator's").unwrap();
    let authority = Authority::from_pem(&ca, &key).unwrap();
    let mut cluster = Cluster::of(0).start();
    cluster.coordinators[0].kill();
    fs::remove_dir_all(cluster.path("coordinator")).unwrap();
    cluster.write("ca.pem", ca);
    cluster.ok(&format!("init --dir coordinator --ca ca.pem --coordinator {}", cluster.addresses[0]));
    certify(&authority, &cluster.path("coordinator"), "coordinator.drover");
    cluster.coordinators[0].start();
    cluster.ok("status");
    (cluster, authority)
}

#[test]
fn status_names_a_certificate_that_expires_under_an_agent_that_still_answers() {
    let (mut cluster, authority) = with_own_certificates();
    certify_for(&authority, &cluster.path("agents/a1"), "a1.agent.drover", "15s");
    cluster.add_agent("a1", "");
    assert!(cluster.wait_for_notice("its certificate expired at").starts_with("agent a1"));
    certify(&authority, &cluster.path("agents/a1"), "a1.agent.drover");
    cluster.wait_until_no_notice("certificate");
}

#[test]
fn a_coordinator_whose_certificate_runs_out_warns_and_takes_up_the_next_at_once() {
    let (mut cluster, authority) = with_own_certificates();
    cluster.coordinators[0].kill();
    // In the last two weeks of a year's certificate.
    certify_for(&authority, &cluster.path("coordinator"), "coordinator.drover", "365d");
    shift_clock(&mut cluster.coordinators[0].command, "+360d");
    cluster.coordinators[0].start();
    cluster.wait_for_notice("the leading coordinator: its certificate expires at");

    certify_for(&authority, &cluster.path("coordinator"), "coordinator.drover", "0s");
    cluster.restart_coordinator(0, &[]);
    cluster.coordinators[0].wait_for("callers refuse it");
    until("clients name the cause", || cluster.run("status").stderr.contains("its certificate expired at"));
    certify(&authority, &cluster.path("coordinator"), "coordinator.drover");
    until("it is trusted again", || cluster.run("status").code == Some(0));
}

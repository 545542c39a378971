//! A coordinator whose clock is a year ahead for one start.

use drover_integration_tests::{Cluster, process::output_of, until};

use crate::support::FAKETIME_LIBRARY;

/// Restarts the coordinator and its agent, and has commands run, with a clock that is `offset` from the real one.
struct Shifted {
    cluster: Cluster,
    variables: Vec<(&'static str, String)>,
}

impl Shifted {
    fn start() -> Self {
        // Certificates must outlast the jump, or the test would be about those.
        let cluster = Cluster::of(2).set("tls.lifetime=1000d").start();
        cluster.write("f", "content");
        cluster.ok("put f t:f --to a1");
        cluster.ok("rule add t:f --copies 2 --lifetime 30d --wait");
        Self { cluster, variables: Vec::new() }
    }

    fn shift(&mut self, offset: &str) {
        self.variables = vec![
            ("LD_PRELOAD", FAKETIME_LIBRARY.into()),
            ("FAKETIME", offset.into()),
            ("FAKETIME_DONT_FAKE_MONOTONIC", "1".into()),
        ];
        let Cluster { coordinators, agents, .. } = &mut self.cluster;
        for process in coordinators.iter_mut().chain(agents.values_mut()) {
            process.command.envs(self.variables.clone());
            process.start();
        }
        until("the agents are back", || self.ok("status").contains("2 of 2 agents online"));
    }

    fn ok(&self, words: &str) -> String {
        output_of(self.cluster.command(words).envs(self.variables.clone()))
    }
}

#[test]
fn no_rule_expires_by_a_clock_that_has_jumped_unless_an_admin_accepts_it() {
    let mut site = Shifted::start();
    site.shift("+365d");
    until("status asks", || site.ok("status").contains("`drover clock accept`"));
    assert!(site.ok("clock accept --dry-run").contains("ends 1 rule"));
    site.shift("+0");
    until("status has nothing to ask", || site.ok("status").contains("Nothing needs you"));
    assert_eq!(site.cluster.field("rule ls", "/0/state"), "OK");
    assert_eq!(site.cluster.places("t:f"), "a1,a2");

    site.shift("+365d");
    until("status asks", || site.ok("status").contains("`drover clock accept`"));
    site.ok("clock accept");
    until("the rule has expired", || site.ok("rule ls --json") == "[]\n");
    site.shift("+0");
}

#[test]
fn agents_come_back_though_they_renewed_their_certificates_under_the_wrong_clock() {
    let mut site = Shifted::start();
    let certificate = |site: &Shifted| std::fs::read(site.cluster.path("agents/a2/cert.pem")).unwrap();
    let before = certificate(&site);
    site.shift("+365d");
    until("it has renewed", || certificate(&site) != before);
    site.shift("+0");
    assert_eq!(site.cluster.ok("get t:f - --from a2"), "content");
}

#[test]
fn a_mirror_keeps_its_history_and_its_schedule_through_a_jump() {
    let mut site = Shifted::start();
    site.cluster.write("src/f", "content");
    site.cluster.add_mirror("--every 1s --keep grid=1x1d(keep=all)");
    let snapshots =
        |site: &Shifted| site.ok("mirror snapshots m").lines().filter(|line| line.starts_with("a1")).count();
    until("there is some history", || snapshots(&site) >= 2);
    let oldest = site.cluster.field("mirror snapshots m", "/0/name");

    for offset in ["+365d", "+0"] {
        site.shift(offset);
        let before = snapshots(&site);
        until("the schedule goes on", || snapshots(&site) >= before + 2);
    }
    assert_eq!(site.cluster.field("mirror snapshots m", "/0/name"), oldest);
    site.ok("mirror rm m");
}

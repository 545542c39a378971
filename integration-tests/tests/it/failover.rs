//! Leaders that die, freeze or leave, and an etcd that is idle, full or away.

use std::time::Duration;

use drover_client::Client;
use drover_integration_tests::{
    Cluster, block_on,
    etcd::Etcd,
    process::{crash_points, output_of},
    proxy::Link,
    runtime,
    trees::{self, noise},
    until,
};
use drover_proto::{
    Code,
    v1::{worker_client::WorkerClient, *},
};
use rustix::process::Signal;

use crate::support::commit_long_names;

use crate::access::{agent_channel, coordinator_identity, dialer};

#[test]
fn a_transfer_goes_on_when_the_leader_and_an_etcd_member_are_killed() {
    const SIZE: u64 = 60 << 20;
    let mut cluster = Cluster::of(2).etcd(3).coordinators(3).start();
    let proxy = cluster.proxy_agent("a1");
    cluster.write("large", noise("large", SIZE as usize));
    cluster.ok("put large s:large --to a1");
    let before = proxy.bytes();
    let leader = cluster.leader();
    let mut waiting = proxy.stall_after(SIZE * 2 / 3, || cluster.spawn("rule add s:large --copies 2 --on * --wait"));
    cluster.coordinators[leader].kill();
    cluster.etcd.as_mut().unwrap().members[0].kill();
    assert_ne!(cluster.leader(), leader);
    proxy.set(Link::Open);
    assert_eq!(waiting.exit_code(), Some(0));
    assert!(proxy.bytes() - before < SIZE * 11 / 10);
    cluster.assert_reads("s:large --from a2", "large");
    cluster.restart_agent("a1", "");
}

#[test]
fn a_leader_that_wakes_after_its_successor_can_neither_commit_nor_delete() {
    let mut cluster = Cluster::of(1).etcd(1).coordinators(2).start();
    cluster.make_tree("tree", 10);
    cluster.ok("put tree s:tree");
    let old = cluster.leader();
    let term = cluster.number("status", "/term");
    let mut config = cluster.config();
    let _runtime = runtime().enter();
    config.coordinators = vec![cluster.addresses[old].clone()];
    config.patience = Duration::ZERO;
    let client = Client::new(&config).unwrap();
    block_on(client.get_status(GetStatusRequest {})).unwrap();
    cluster.coordinators[old].signal(Signal::STOP);
    let request = RemoveRequest { names: vec!["s:tree".into()], recursive: true, ..RemoveRequest::default() };
    let removal = runtime().spawn(async move { client.remove(request).await });
    cluster.coordinators[1 - old].wait_for("leading term");
    cluster.coordinators[old].signal(Signal::CONT);
    assert!(block_on(removal).unwrap().is_err());

    cluster.assert_reads("s:tree", "tree");
    let as_coordinator = dialer(&cluster, Some(coordinator_identity(&cluster)));
    let mut worker = WorkerClient::new(agent_channel(&cluster, &as_coordinator, "a1"));
    let order = CollectRequest { order: Some(Order { term, task: 1, attempt: 1 }), location: 1, copies: Vec::new() };
    assert_eq!(block_on(worker.collect(order)).unwrap_err().code(), Code::FailedPrecondition);
}

#[test]
fn sigterm_hands_over_long_before_the_lease_would_end() {
    let mut cluster = Cluster::of(1).etcd(1).coordinators(2).set("leader.lease=1h").start();
    let old = cluster.leader();
    cluster.coordinators[old].signal(Signal::TERM);
    assert_eq!(cluster.coordinators[old].exit_code(), Some(0));
    assert_eq!(cluster.leader(), 1 - old);
    cluster.agent("a1").signal(Signal::TERM);
    assert_eq!(cluster.agent("a1").exit_code(), Some(0));
    cluster.restart_agent("a1", "");
}

#[test]
fn an_idle_cluster_writes_nothing_and_a_full_etcd_says_what_to_do() {
    let mut builder = Cluster::of(2).coordinators(2);
    builder.etcd =
        Some(Etcd::with(1, &drover_integration_tests::loopback(), "http", &["--quota-backend-bytes=2000000".into()]));
    let cluster = builder.start();
    cluster.make_tree("tree", 10);
    cluster.ok("put tree s:tree --copies 2 --wait");
    cluster.settle();
    let etcd = cluster.etcd.as_ref().unwrap();
    until("the log behind the first checkpoint is trimmed", || {
        output_of(&mut etcd.ctl("get /drover/log/0000000000000001")).is_empty()
    });
    let seen = || cluster.field("agent ls", "/0/last_seen");
    let revision = etcd.status("/header/revision");
    for _ in 0..4 {
        let before = seen();
        until("an agent is heard again", || seen() != before);
    }
    assert_eq!(etcd.status("/header/revision"), revision);

    until("etcd is full", || {
        !etcd.ctl(&format!("put junk {}", "x".repeat(100_000))).output().unwrap().status.success()
    });
    cluster.fails("put tree s:other", 1, "etcdctl alarm disarm");
    for words in
        ["del junk", &format!("compact --physical {}", etcd.status("/header/revision")), "defrag", "alarm disarm"]
    {
        output_of(&mut etcd.ctl(words));
    }
    until("it takes writes again", || cluster.run("put tree s:other").code == Some(0));
    cluster.assert_reads("s:tree", "tree");
}

#[test]
fn a_standby_whose_watch_fell_behind_compaction_takes_over() {
    let mut cluster = Cluster::of(1).etcd(1).coordinators(2).start();
    let old = cluster.leader();
    cluster.coordinators[1 - old].signal(Signal::STOP);
    cluster.make_tree("tree", 10);
    cluster.ok("put tree s:tree");
    cluster.coordinators[old].signal(Signal::TERM);
    cluster.coordinators[old].exit_code();
    let etcd = cluster.etcd.as_ref().unwrap();
    output_of(&mut etcd.ctl("put later x"));
    output_of(&mut etcd.ctl(&format!("compact --physical {}", etcd.status("/header/revision"))));
    cluster.coordinators[1 - old].signal(Signal::CONT);
    cluster.assert_reads("s:tree", "tree");
}

#[test]
fn after_an_outage_longer_than_every_lease_nothing_is_copied_or_deleted() {
    let mut cluster = Cluster::of(3).etcd(1).set("agent.replace_after=5s").start();
    cluster.make_tree("tree", 30);
    cluster.ok("put tree s:tree --copies 2 --grouping none --wait");
    cluster.settle();
    let stored = |cluster: &Cluster| {
        (cluster.json("ls s:tree"), ["a1", "a2", "a3"].map(|at| trees::contents(&cluster.store(at))))
    };
    let before = stored(&cluster);
    cluster.etcd.as_mut().unwrap().members[0].kill();
    for agent in cluster.agents.values_mut() {
        agent.signal(Signal::STOP);
    }
    cluster.fails("dataset add s:late", 1, "etcd");
    cluster.etcd.as_mut().unwrap().members[0].start();
    until("a leader is back", || cluster.run("status").code == Some(0));
    for agent in cluster.agents.values_mut() {
        agent.signal(Signal::CONT);
    }
    cluster.wait_until_online();
    cluster.settle();
    assert!(stored(&cluster) == before);
}

/// Work that passes every crash point outside the store and the mirrors. Each step is repeated until it is acknowledged.
fn pass_every_point(cluster: &Cluster, round: usize) {
    let done = |words: &str| {
        drover_integration_tests::eventually(words, || {
            let ran = cluster.run(words);
            (ran.code == Some(0)).then_some(ran)
        })
    };
    commit_long_names(cluster, &round.to_string());
    cluster.make_tree(&format!("tree{round}"), 12);
    done(&format!("put tree{round} s:tree --copies 2 --to a1 --wait"));
    done("dump start --scope s dumps");
    let dump: serde_json::Value = serde_json::from_str(&done("dump status --wait --json").stdout).unwrap();
    done("rm s:tree -r");
    done(&format!("load start dumps {}", dump["id"].as_str().unwrap()));
    done("load status --wait");
    cluster.assert_reads("s:tree", &format!("tree{round}"));
    done("rm s:tree -r");
}

/// The points of the store, of a step, of S3 and of a migration are in their own suites.
#[test]
fn a_crash_at_any_other_point_loses_and_leaks_nothing() {
    let mut cluster = Cluster::of(2).set("gc.upload_grace=3s").start();
    let elsewhere = ["store.", "step.", "s3.", "migration.", "replace."];
    let points = crash_points().into_iter().filter(|point| !elsewhere.iter().any(|own| point.starts_with(own)));
    for (round, point) in points.enumerate() {
        let of_leader = ["commit.", "dispatch.", "log.", "checkpoint."].iter().any(|prefix| point.starts_with(prefix));
        let mut victims = if of_leader {
            std::mem::take(&mut cluster.coordinators)
        } else {
            std::mem::take(&mut cluster.agents).into_values().collect()
        };
        let crash_at = if point.starts_with("commit.") { format!("{point}@{}", 5 + round) } else { point.clone() };
        for victim in &mut victims {
            victim.command.env("DROVER_CRASH_AT", &crash_at);
            victim.start();
            victim.command.env_remove("DROVER_CRASH_AT");
        }
        let crashes = std::thread::scope(|scope| {
            let work = scope.spawn(|| pass_every_point(&cluster, round));
            let mut crashes = 0;
            while !work.is_finished() {
                for victim in &mut victims {
                    if !victim.is_running() {
                        if victim.output().contains(&format!("crashing at {point}")) {
                            crashes += 1;
                        }
                        victim.start();
                    }
                }
                std::thread::sleep(Duration::from_millis(20));
            }
            crashes
        });
        assert!(crashes > 0, "{point} was not reached");
        if of_leader {
            cluster.coordinators = victims;
        } else {
            for victim in &mut victims {
                victim.start();
            }
            cluster.agents = ["a1", "a2"].map(String::from).into_iter().zip(victims).collect();
        }
        for at in ["a1", "a2"] {
            trees::wait_until_empty(&cluster.store(at));
        }
    }
    cluster.settle();
}

#[test]
fn a_short_fault_run_loses_nothing() {
    if drover_integration_tests::has_root("the fault run") {
        assert!(drover_integration_tests::faults::run(1, 20).acknowledged > 0);
    }
}

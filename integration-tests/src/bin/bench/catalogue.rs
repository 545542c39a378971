//! Ten million files with two copies each, on simulated agents, with a real leader, standby and etcd. The small puts
//! go to a real agent.

use std::{path::Path, sync::Arc};

use drover_integration_tests::{Cluster, block_on, runtime};
use drover_proto::{Algorithm, Digest, v1::*};
use futures::{StreamExt, stream};

use crate::{
    measure::{Subject, clock, number_from_environment, peak_mebibytes},
    simulated::Simulated,
    small_puts::{DATASET, SmallPuts, path_of},
};

const BATCH_FILES: usize = 4000;

/// As a put would describe a file of 200 bytes.
fn file(number: usize) -> FileSpec {
    let name = format!("{DATASET}/{}", path_of(number));
    FileSpec {
        digest: Digest::of(Algorithm::Blake3, name.as_bytes()).to_wire(),
        name: name.into(),
        size: 200,
        mode: 0o644,
        mtime_seconds: 1_700_000_000 + rand::random_range(0..100_000_000),
        mtime_nanos: rand::random_range(0..1_000_000_000),
        stamp: rand::random(),
        ..FileSpec::default()
    }
}

fn add_agent(cluster: &Cluster, name: &str) -> Arc<Simulated> {
    let agent = block_on(Simulated::start(cluster, name));
    cluster.ok(&format!("location add {name} --agent {name} --path /simulated"));
    agent
}

fn fill(cluster: &Cluster, agent: &Simulated, files: usize) {
    let client = cluster.client();
    let batch = |first: usize| agent.receive(&client, (first..files.min(first + BATCH_FILES)).map(file).collect());
    block_on(stream::iter((0..files).step_by(BATCH_FILES)).for_each_concurrent(2, batch));
}

fn print_memory(cluster: &Cluster) {
    let leader = cluster.leader();
    let [leading, standing_by] = [leader, 1 - leader].map(|number| peak_mebibytes(&cluster.coordinators[number]));
    let etcd = cluster.etcd.as_ref().unwrap().status("/dbSize") >> 20;
    println!("  peak so far: leader {leading:.0} MiB, standby {standing_by:.0} MiB, etcd's file {etcd} MiB");
}

pub fn run(_: &Path) {
    let files = number_from_environment("BENCH_FILES").unwrap_or(10_000_000);
    let mut drover = Subject::start(1, 2);
    let cluster = &drover.cluster;
    let _runtime = runtime().enter();
    let agents = ["s1", "s2"].map(|name| add_agent(cluster, name));
    cluster.ok(&format!("dataset add {DATASET}"));
    println!("{files} files are named in {:.0} s", clock(|| fill(cluster, &agents[0], files)));
    print_memory(cluster);

    let puts = SmallPuts { cluster, files };
    let beside_puts = |what: &str, words: &str| {
        let mut seconds = 0.0;
        let latencies = puts.beside(|| seconds = clock(|| cluster.ok(words)));
        println!("{what} takes {seconds:.0} s; {latencies}");
        print_memory(cluster);
    };
    beside_puts("a new rule of two copies", &format!("rule add {DATASET} --copies 2 --on s1|s2|s3 --wait"));
    println!("etcd has {:.1} bytes a file, compacted", drover.compacted_etcd_bytes() as f64 / files as f64);
    beside_puts("a check", "check");
    beside_puts("a scrub", "location scrub s1 --wait");
    beside_puts("an export", "meta export export");
    add_agent(cluster, "s3");
    beside_puts("a drain", "location drain s1 --wait");

    for _ in 0..3 {
        let leader = drover.cluster.leader();
        println!("from a killed leader to the next put: {:.1} s", drover.seconds_to_fail_over());
        let restarted = &mut drover.cluster.coordinators[leader];
        restarted.start();
        println!("  it is a warm standby again in {:.1} s", clock(|| restarted.wait_for("following the log")));
    }
}

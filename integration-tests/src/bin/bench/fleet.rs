//! Two hundred simulated agents, on a real coordinator and etcd.

use std::{path::Path, time::Duration};

use drover_integration_tests::{block_on, runtime};
use drover_proto::{Algorithm, Digest, v1::FileSpec};

use crate::{
    measure::{Subject, clock},
    simulated::Simulated,
};

const AGENTS: usize = 200;
/// Each is said to be as large as a task can be, so every copy is a task.
const FILES: usize = 20_000;
const FILE_BYTES: u64 = 64 << 20;
const IDLE: Duration = Duration::from_secs(10);

pub fn run(_: &Path) {
    let cluster = Subject::start(0, 1).cluster;
    let _runtime = runtime().enter();
    cluster.ok("dataset add s:all");
    for number in 0..AGENTS {
        let name = format!("s{number}");
        let agent = block_on(Simulated::start(&cluster, &name));
        cluster.ok(&format!("location add {name} --agent {name} --path /simulated"));
        let file = |nth: usize| {
            let name = format!("s:all/{nth:03}/{number}");
            let digest = Digest::of(Algorithm::Blake3, name.as_bytes()).to_wire();
            FileSpec { name: name.into(), size: FILE_BYTES, digest, ..FileSpec::default() }
        };
        block_on(agent.receive(&cluster.client(), (0..FILES / AGENTS).map(file).collect()));
    }
    let revision = || cluster.etcd.as_ref().unwrap().status("/header/revision");
    let seconds_before = cluster.coordinators[0].processor_seconds();
    let revision_before = revision();
    std::thread::sleep(IDLE);
    let busy = (cluster.coordinators[0].processor_seconds() - seconds_before) * 100.0 / IDLE.as_secs_f64();
    let writes = revision() - revision_before;
    println!("idle with {AGENTS} agents: {busy:.1}% of a core, {writes} writes to etcd in {} s", IDLE.as_secs());
    let seconds = clock(|| cluster.ok("rule add s:all --copies 2 --grouping none --wait"));
    println!("{FILES} tasks in {seconds:.1} s: {:.0} a second", FILES as f64 / seconds);
}

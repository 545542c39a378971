//! Links that are narrow, and links that are long.

use std::{path::Path, process::Command, time::Duration};

use drover_integration_tests::{has_root, process::run, proxy::Proxy, trees};

use crate::{
    LARGE, TREE,
    measure::{Subject, Table, rounds, synced},
    peers::{BOTH, Peer, Program},
};

/// Set for a benchmark that has started itself again in a network namespace of its own.
const IN_NAMESPACE: &str = "BENCH_IN_NAMESPACE";

pub fn is_in_namespace() -> bool {
    std::env::var_os(IN_NAMESPACE).is_some()
}

/// The kernel's limits on loopback. They hold for as long as the namespace lasts.
struct Shaper {
    classes: u32,
}

impl Shaper {
    fn start() -> Self {
        run("ip link set lo up");
        run("tc qdisc add dev lo root handle 1: htb");
        Self { classes: 0 }
    }

    /// Holds all that goes to a server to 1 Gbit/s, and all that comes from it too.
    fn limit(&mut self, address: &str) {
        let (host, port) = address.split_once(':').unwrap();
        for (host_field, port_field) in [("dst", "dport"), ("src", "sport")] {
            self.classes += 1;
            let class = format!("1:{:x}", self.classes);
            run(&format!(
                "tc class add dev lo parent 1: classid {class} htb rate 1gbit burst 1m cburst 1m quantum 65536"
            ));
            let matches = format!("match ip {host_field} {host} match ip {port_field} {port} 0xffff");
            run(&format!("tc filter add dev lo parent 1: protocol ip prio 1 u32 {matches} flowid {class}"));
        }
    }
}

/// The tree to two copies, with the link of each storage host held to 1 Gbit/s.
pub fn gigabit(data: &Path) {
    if is_in_namespace() {
        gigabit_in_namespace(data);
    } else if has_root("the links of 1 Gbit/s") {
        let mut command = Command::new("unshare");
        command.arg("--net").arg(std::env::current_exe().unwrap()).arg(data).arg("gigabit").env(IN_NAMESPACE, "1");
        assert!(command.status().unwrap().success());
    }
}

fn gigabit_in_namespace(data: &Path) {
    let tree = data.join(TREE);
    let mut shaper = Shaper::start();
    let mut table = Table::default();
    // No tree is deleted between rounds, since ext4 is slow to make files where it has just removed many.
    let mut kept = Vec::new();
    for _ in 0..rounds() {
        trees::describe(&tree);
        let drover = Subject::start(2, 1);
        for agent in ["a1", "a2"] {
            shaper.limit(&drover.cluster.agent_address(agent));
        }
        let put = format!("put {} s:tree --copies 2 --wait", tree.display());
        table.add_time("to two copies", "drover", synced(|| drover.run(&put)));
        drop(drover);
        for peer in Peer::start_all(&[Program::Rsync, Program::RsyncWithZstd]) {
            peer.addresses().for_each(|address| shaper.limit(address));
            table.add_time("to two copies", peer.name(), synced(|| peer.put(&tree, &BOTH)));
            kept.push(peer);
        }
    }
    table.print();
}

/// Both sides go through the proxies, which cost processor time of their own.
pub fn long(data: &Path) {
    let mut table = Table::default();
    for (who, millis) in [("no delay", 0), ("50 ms of round trip", 25)].repeat(rounds()) {
        let mut drover = Subject::start(2, 1);
        let delay = Duration::from_millis(millis);
        let leader = Proxy::delayed(&drover.cluster.addresses[0], delay);
        let _links = ["a1", "a2"].map(|name| {
            let link = Proxy::delayed(&drover.cluster.agent_address(name), delay);
            drover
                .cluster
                .restart_agent(name, &format!("--advertise {} --coordinator {}", link.address, leader.address));
            link
        });
        for (row, name) in [("for the tree", TREE), ("for the file", LARGE)] {
            trees::describe(&data.join(name));
            let put = format!(
                "put {} s:{name} --copies 2 --wait --coordinator {}",
                data.join(name).display(),
                leader.address
            );
            table.add_time(row, who, synced(|| drover.run(&put)));
        }
    }
    table.print();
}

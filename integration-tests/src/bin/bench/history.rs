//! Snapshots, `mv`, `cp` and `restore` of a small and a large dataset, and a recovery of its coordinator.

use std::{fs, path::Path};

use drover_integration_tests::{Cluster, web};

use crate::{
    measure::{Table, clock, rounds},
    scale::make,
};

/// The bytes of files that the agents have received so far.
fn received_bytes(cluster: &Cluster) -> u64 {
    let of_agent = |name: &String| {
        let page = web::request(&cluster.agent_address(name), "GET /metrics", "scrape");
        let value = page.lines().find_map(|line| line.strip_prefix("drover_agent_received_bytes_total "));
        value.unwrap().parse::<u64>().unwrap()
    };
    cluster.agents.keys().map(of_agent).sum()
}

fn measure(data: &Path, files: usize, who: &'static str, table: &mut Table) {
    let root = data.join(format!("files-{files}"));
    make(&root, files);
    let mut cluster = Cluster::of(2).as_shipped().set_on_agents("metrics.token=scrape").start();
    cluster.checks_at_end = false;
    cluster.ok(&format!("put {} s:many --copies 2 --wait", root.display()));
    let received = received_bytes(&cluster);
    assert!(received > 0, "the agents do not count what they receive");
    for (row, words) in [
        ("seconds for a snapshot", "snapshot add s:many first"),
        ("seconds to move", "mv s:many s:moved"),
        ("seconds to copy", "cp s:moved s:copy"),
        ("seconds to remove", "rm -r s:moved"),
        ("seconds to restore", "restore s:moved"),
    ] {
        table.add(row, who, clock(|| cluster.ok(words)));
        cluster.settle();
    }
    assert_eq!(received_bytes(&cluster), received, "bytes have moved");
    assert_eq!(cluster.number("status", "/files"), 2 * files as u64);

    cluster.ok("meta backup");
    cluster.coordinators[0].kill();
    fs::remove_file(cluster.path("coordinator/metadata.redb")).unwrap();
    table.add("seconds to recover", who, clock(|| cluster.ok("recover --dir coordinator --from disks/a1 disks/a2")));
    cluster.coordinators[0].start();
    let is_safe = || cluster.field("status", "/verdict").starts_with("SAFE");
    table.add("seconds from then until SAFE", who, clock(|| drover_integration_tests::until("it is safe", is_safe)));
}

pub fn run(data: &Path) {
    let mut table = Table::default();
    for _ in 0..rounds() {
        for (files, who) in [(100_000, "100,000 files"), (1_000, "1,000 files")] {
            measure(data, files, who, &mut table);
        }
    }
    table.print();
}

//! Snapshots, `mv`, `cp` and `restore` of a small and a large dataset, and a recovery of its coordinator.

use std::{fs, path::Path};

use drover_integration_tests::{Cluster, trees};

use crate::{
    measure::{Table, clock, rounds},
    scale::make,
};

fn measure(data: &Path, files: usize, who: &'static str, table: &mut Table) {
    let root = data.join(format!("files-{files}"));
    make(&root, files);
    let mut cluster = Cluster::of(2).as_shipped().start();
    cluster.checks_at_end = false;
    cluster.ok(&format!("put {} s:many --copies 2 --wait", root.display()));
    let stored = trees::contents(&cluster.path("disks"));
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
    assert_eq!(trees::contents(&cluster.path("disks")).len(), stored.len(), "bytes have moved");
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

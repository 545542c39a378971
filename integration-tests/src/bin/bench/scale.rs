//! A hundred thousand files, and then a million.

use std::{fs, path::Path};

use drover_integration_tests::{Cluster, block_on, trees};
use drover_proto::v1::*;

use crate::{
    measure::{Subject, Table, clock, median, number_from_environment, peak_mebibytes, rounds, synced},
    small_puts::{SmallPuts, path_of},
};

/// Distinct files of 200 bytes. They are kept for the next run, and read into the page cache.
pub fn make(root: &Path, files: usize) {
    if !root.join(path_of(files - 1)).exists() {
        for number in 0..files {
            trees::write(&root.join(path_of(number)), trees::noise(&number.to_string(), 200));
        }
    }
    for (path, _) in trees::walk(root) {
        let _directory = fs::read(path);
    }
}

fn poll(mut done: impl FnMut() -> bool) {
    while !done() {
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
}

fn wait_for_locks(cluster: &Cluster, id: &str) {
    let client = cluster.client();
    poll(|| !block_on(client.get_rule(GetRuleRequest { id: id.into() })).unwrap().rule.unwrap().evaluating);
}

fn measure(data: &Path, files: usize, who: &'static str, table: &mut Table) {
    let root = data.join(format!("files-{files}"));
    let mut drover = Subject::start(2, 2);
    make(&root, files);
    table.add_time("to put", who, synced(|| drover.run(&format!("put {} s:many", root.display()))));
    let cluster = &drover.cluster;
    let puts = SmallPuts { cluster, files };
    let mut id = String::new();
    let mut slowest = 0.0;
    let replicate =
        || slowest = puts.beside(|| id = cluster.field("rule add s:many --copies 2 --wait", "/id")).slowest();
    table.add_time("until a rule of 2 copies is OK", who, synced(replicate));
    table.add("seconds of the slowest small put meanwhile", who, slowest);
    table.add("seconds to list", who, clock(|| assert!(drover.run("ls s:many").lines().count() > files)));
    table.add_time("to dump", who, synced(|| drover.run("dump start --scope s dumps --wait")));
    table.add("bytes a file in etcd", who, drover.compacted_etcd_bytes() as f64 / files as f64);
    drover.note_memory(table, who);

    table.add("seconds from a killed leader to a put", who, drover.seconds_to_fail_over());
    let cluster = &drover.cluster;
    let client = cluster.client();
    let last = StatRequest { name: format!("s:many/{}", path_of(files - 1)).into() };
    let remove = || {
        cluster.ok(&format!("rule rm {id}"));
        poll(|| {
            let entry = block_on(client.stat(last.clone())).unwrap().entry;
            matches!(entry, Some(stat_response::Entry::File(file)) if file.copies.iter().all(|copy| copy.rules.is_empty()))
        });
    };
    table.add("seconds until a removed rule's locks are gone", who, clock(remove));
}

pub fn run(data: &Path) {
    let root = data.join("files-50000");
    let mut table = Table::default();
    for _ in 0..rounds() {
        let cluster = Subject::start(2, 1).cluster;
        make(&root, 50_000);
        cluster.ok(&format!("put {} s:many", root.display()));
        table.add(
            "seconds until a rule's locks are committed",
            "50,000 files",
            clock(|| wait_for_locks(&cluster, &cluster.field("rule add s:many --copies 2", "/id"))),
        );
        drop(cluster);
        for (files, who) in [(1_000_000, "1,000,000 files"), (100_000, "100,000 files")] {
            measure(data, files, who, &mut table);
        }
    }
    table.print();
}

/// Separate small puts into a large dataset with two copies. With a million files it takes most of an hour, since each
/// count of bytes waits for two checkpoints.
pub fn puts(data: &Path) {
    let files = number_from_environment("BENCH_FILES").unwrap_or(100_000);
    let root = data.join(format!("files-{files}"));
    make(&root, files);
    let cluster = Subject::start(2, 2).cluster;
    cluster.ok(&format!("put {} s:many", root.display()));
    let rule = cluster.field("rule add s:many --copies 2 --wait", "/id");
    let puts = SmallPuts { cluster: &cluster, files };
    let rates: Vec<_> = (0..rounds()).map(|_| puts.rate(32, &rule)).collect();
    println!("small puts a second, 32 at once: {:.0} {rates:.0?}", median(rates.clone()));
    for writers in [32, 1] {
        println!("bytes to etcd for a small put, {writers} at once: {:.0}", puts.bytes_to_etcd(writers));
    }
    println!("peak MiB of the leader: {:.0}", peak_mebibytes(&cluster.coordinators[cluster.leader()]));
}

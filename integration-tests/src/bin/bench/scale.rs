//! A hundred thousand files, and then a million.

use std::{fs, path::Path};

use drover_integration_tests::{Cluster, block_on, process::output_of, trees};
use drover_proto::v1::*;

use crate::measure::{Subject, Table, clock, rounds, synced};

fn name_of(number: usize) -> String {
    format!("{:04}/file-{number:07}.dat", number / 1000)
}

/// Distinct files of 200 bytes, a thousand to a directory. They are kept for the next run.
fn make(root: &Path, files: usize) {
    if !root.join(name_of(files - 1)).exists() {
        (0..files).for_each(|number| trees::write(&root.join(name_of(number)), trees::noise(&number.to_string(), 200)));
    }
    trees::walk(root).iter().for_each(|(path, _)| drop(fs::read(path)));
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
    let (root, mut drover) = (data.join(format!("files-{files}")), Subject::start(2, 2));
    make(&root, files);
    table.add("seconds to put", who, synced(|| drover.run(&format!("put {} s:many", root.display()))));
    let (cluster, mut id, mut slowest) = (&drover.cluster, String::new(), 0f64);
    let replicate = || {
        id = cluster.field("rule add s:many --copies 2", "/id");
        std::thread::scope(|scope| {
            let waiting = scope.spawn(|| cluster.ok(&format!("rule wait {id}")));
            for number in (0..).take_while(|_| !waiting.is_finished()) {
                cluster.write("small", number.to_string());
                slowest = slowest.max(clock(|| drop(cluster.ok("put small t:small"))));
                std::thread::sleep(std::time::Duration::from_millis(300));
            }
        });
    };
    table.add("seconds until a rule of 2 copies is OK", who, synced(replicate));
    table.add("seconds of the slowest small put meanwhile", who, slowest);
    table.add("seconds to list", who, clock(|| assert_eq!(drover.run("ls s:many").lines().count(), files + 1)));
    table.add("seconds to dump", who, synced(|| drover.run("dump start --scope s dumps --wait")));
    let etcd = cluster.etcd.as_ref().unwrap();
    output_of(&mut etcd.ctl(&format!("compact --physical {} --command-timeout=60s", etcd.status("/header/revision"))));
    output_of(&mut etcd.ctl("defrag --command-timeout=60s"));
    table.add("bytes a file in etcd", who, etcd.status("/dbSize") as f64 / files as f64);
    drover.note_memory(table, who);

    let leader = cluster.leader();
    drover.cluster.coordinators[leader].kill();
    let cluster = &drover.cluster;
    table.add(
        "seconds from a killed leader to a put",
        who,
        clock(|| drop(cluster.ok("put small t:after --timeout 60s"))),
    );
    let (client, last) = (cluster.client(), StatRequest { name: format!("s:many/{}", name_of(files - 1)).into() });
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
    let (root, mut table) = (data.join("files-50000"), Table::default());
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
        measure(data, 1_000_000, "1,000,000 files", &mut table);
        measure(data, 100_000, "100,000 files", &mut table);
    }
    table.print();
}

//! A source tree, a large file and a small one, in alternating rounds.

use std::{fs, io::Write, path::Path, time::Duration};

use drover_integration_tests::{process::run, proxy::Proxy, trees};

use crate::{
    measure::{Subject, Table, clock, rounds, synced},
    peers::Peer,
};

const TREE: &str = "linux-source-6.1";
const LARGE: &str = "big.bin";
/// In a virtual machine, memory that was freed a moment ago is much faster to fill. So nobody gets any.
const SETTLE: Duration = Duration::from_secs(4);
const BOTH: [&str; 2] = ["one", "two"];

/// Adds a line to every hundredth file. Returns the size of all files.
fn edit(tree: &Path, round: usize) -> u64 {
    let mut files: Vec<_> = trees::walk(tree).into_iter().filter(|(_, meta)| meta.is_file()).collect();
    files.sort_by(|a, b| a.0.cmp(&b.0));
    for (path, _) in files.iter().skip(round).step_by(100) {
        writeln!(fs::File::options().append(true).open(path).unwrap(), "edited").unwrap();
    }
    files.iter().map(|(_, meta)| meta.len()).sum()
}

fn bytes_sent(json: &str) -> f64 {
    serde_json::from_str::<serde_json::Value>(json).unwrap()["bytes_sent"].as_f64().unwrap()
}

pub fn tree(data: &Path) {
    let scratch = tempfile::tempdir().unwrap();
    let mut table = Table::default();
    let tree = scratch.path().join("tree");
    run(&format!("cp -a {} {}", data.join(TREE).display(), tree.display()));
    // No tree is deleted between rounds, since ext4 is slow to make files where it has just removed many.
    let mut kept = Vec::new();
    for round in 0..rounds() {
        let mut drover = Subject::start(2, 1);
        let peers = [Peer::rsync(), Peer::rclone()];
        let put = format!("put {} s:tree --copies 2 --wait --json", tree.display());
        let mut compare = |row, ours: &mut dyn FnMut() -> String, theirs: &dyn Fn(&Peer), peers: &[Peer]| {
            table.add(row, "drover", synced(ours));
            for peer in peers {
                table.add(row, peer.name, synced(|| theirs(peer)));
            }
        };
        compare("seconds to two copies", &mut || drover.run(&put), &|peer| peer.put(&tree, &BOTH), &peers);
        let disk = [drover.cluster.store("a1"), drover.cluster.path("agents/a1"), peers[0].path("one")]
            .map(|path| trees::disk_usage(&path) as f64 / 1e6);
        compare("seconds when unchanged", &mut || drover.run(&put), &|peer| peer.put(&tree, &BOTH), &peers);
        compare("seconds to read back", &mut || drover.run("get s:tree back"), &|peer| peer.get("one"), &peers);
        trees::assert_same(&tree, &drover.cluster.path("back"));
        drover.run(&format!(
            "mirror add m --from a1:dir:{} --to a2:dir:{}",
            tree.display(),
            drover.cluster.path("replica").display()
        ));
        let first_run = &mut || drover.run("mirror run m --wait");
        compare("seconds to mirror it all", first_run, &|peer| peer.put(&tree, &["three"]), &peers[..1]);

        let size = edit(&tree, round) as f64;
        let mut said = [String::new(), String::new()];
        let mut keep = |nth: usize, words: &str| std::mem::replace(&mut said[nth], drover.run(words));
        compare("seconds with 1% edited", &mut || keep(0, &put), &|peer| peer.put(&tree, &BOTH), &peers);
        compare(
            "seconds to mirror 1% edited",
            &mut || keep(1, "mirror run m --wait --json"),
            &|peer| peer.put(&tree, &["three"]),
            &peers[..1],
        );
        table.add("per cent of the bytes sent by that put", "drover", bytes_sent(&said[0]) * 100.0 / size);
        table.add("per cent of the bytes sent by that mirror", "drover", bytes_sent(&said[1]) * 100.0 / size);
        table.add("MB of disk for one copy", "drover", disk[0] + disk[1]);
        table.add("MB of disk for one copy", "a plain copy", disk[2]);
        table.add("seconds to dump", "drover", synced(|| drover.run("dump start --scope s dumps --wait")));
        let archive = peers[0].path("tree.tar");
        table.add(
            "seconds to dump",
            "tar",
            synced(|| run(&format!("tar cf {} -C {} .", archive.display(), tree.display()))),
        );
        drover.note_memory(&mut table, "drover");
        drover.cluster.agents.clear();
        drover.cluster.coordinators.clear();
        drover.cluster.etcd = None;
        fs::remove_file(archive).unwrap();
        for dir in ["dumps", "disks", "agents"] {
            fs::remove_dir_all(drover.cluster.path(dir)).unwrap();
        }
        kept.push((drover, peers));
    }
    table.print();
}

pub fn large(data: &Path) {
    let file = data.join(LARGE);
    let mut table = Table::default();
    for _ in 0..rounds() {
        std::io::copy(&mut fs::File::open(&file).unwrap(), &mut std::io::sink()).unwrap();
        let drover = Subject::start(2, 1);
        std::thread::sleep(SETTLE);
        table.add(
            "seconds to two copies",
            "drover",
            synced(|| drover.run(&format!("put {} s:large --copies 2 --wait", file.display()))),
        );
        drover.note_memory(&mut table, "drover");
        drop(drover);
        for peer in [Peer::rsync(), Peer::rclone()] {
            std::thread::sleep(SETTLE);
            table.add("seconds to two copies", peer.name, synced(|| peer.put(&file, &BOTH)));
        }
    }
    table.print();
}

pub fn small(_: &Path) {
    let cluster = Subject::start(2, 1).cluster;
    let put = |number: usize| {
        cluster.write("file", trees::noise(&number.to_string(), 4096));
        std::thread::sleep(Duration::from_millis(100));
        clock(|| cluster.ok(&format!("put file s:{number} --copies 2 --wait")))
    };
    println!("ms to two copies, median of 21: {:.0}", crate::measure::median((0..21).map(put).collect()) * 1000.0);
}

/// Both sides go through the proxies, which cost processor time of their own.
pub fn link(data: &Path) {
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
        for (row, name) in [("seconds for the tree", TREE), ("seconds for the file", LARGE)] {
            trees::describe(&data.join(name));
            let put = format!(
                "put {} s:{name} --copies 2 --wait --coordinator {}",
                data.join(name).display(),
                leader.address
            );
            table.add(row, who, synced(|| drover.run(&put)));
        }
    }
    table.print();
}

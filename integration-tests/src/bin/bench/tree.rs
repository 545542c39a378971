//! A source tree: put, read back, mirrored and dumped, in alternating rounds.

use std::{fs, io::Write, path::Path};

use drover_integration_tests::{process, trees};

use crate::{
    TREE,
    measure::{Subject, Table, drop_caches, rounds, synced},
    peers::{BOTH, Peer, Program},
};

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

fn megabytes(path: &Path) -> f64 {
    trees::disk_usage(path) as f64 / 1e6
}

struct Round<'a> {
    tree: &'a Path,
    drover: Subject,
    peers: Vec<Peer>,
}

impl Round<'_> {
    /// Times a command of Drover's, and returns what it printed.
    fn time_drover(&self, table: &mut Table, work: &str, words: &str) -> String {
        let mut printed = String::new();
        table.add_time(work, "drover", synced(|| printed = self.drover.run(words)));
        printed
    }

    fn put(&self, table: &mut Table, work: &str) -> f64 {
        let words = format!("put {} s:tree --copies 2 --wait --json", self.tree.display());
        let printed = self.time_drover(table, work, &words);
        for peer in &self.peers {
            table.add_time(work, peer.name(), synced(|| peer.put(self.tree, &BOTH)));
        }
        bytes_sent(&printed)
    }

    fn note_disk(&self, table: &mut Table) {
        let cluster = &self.drover.cluster;
        let with_index = megabytes(&cluster.store("a1")) + megabytes(&cluster.path("agents/a1"));
        table.add("MB of disk for one copy", "drover", with_index);
        for peer in &self.peers {
            table.add("MB of disk for one copy", peer.name(), megabytes(&peer.path(BOTH[0])));
        }
    }

    fn read_back(&self, table: &mut Table) {
        self.time_drover(table, "to read back", "get s:tree back");
        for peer in &self.peers {
            table.add_time("to read back", peer.name(), synced(|| peer.get()));
        }
        trees::assert_same(self.tree, &self.drover.cluster.path("back"));
    }

    fn mirror(&self, table: &mut Table, work: &str) -> f64 {
        let printed = self.time_drover(table, work, "mirror run m --wait --json");
        for peer in self.peers.iter().filter(|peer| peer.program == Program::Rsync) {
            table.add_time(work, peer.name(), synced(|| peer.put(self.tree, &["three"])));
        }
        bytes_sent(&printed)
    }

    fn dump(&self, table: &mut Table) {
        if let Err(error) = drop_caches() {
            println!("SKIPPED the dump, since the caches cannot be dropped: {error}");
            return;
        }
        self.time_drover(table, "to dump", "dump start --scope s dumps --wait");
        let archive = self.drover.cluster.path("tree.tar");
        let tar = format!("tar cf {} -C {} .", archive.display(), self.tree.display());
        drop_caches().unwrap();
        table.add_time("to dump", "tar", synced(|| process::run(&tar)));
        fs::remove_file(archive).unwrap();
        fs::remove_dir_all(self.drover.cluster.path("dumps")).unwrap();
    }

    /// Ends the processes and frees what lies in few files.
    fn stop(&mut self) {
        let cluster = &mut self.drover.cluster;
        cluster.agents.clear();
        cluster.coordinators.clear();
        cluster.etcd = None;
        for dir in ["disks", "agents"] {
            fs::remove_dir_all(cluster.path(dir)).unwrap();
        }
    }
}

pub fn run(data: &Path) {
    let scratch = tempfile::tempdir().unwrap();
    let mut table = Table::default();
    let tree = scratch.path().join("tree");
    process::run(&format!("cp -a {} {}", data.join(TREE).display(), tree.display()));
    // No tree is deleted between rounds, since ext4 is slow to make files where it has just removed many.
    let mut kept = Vec::new();
    for number in 0..rounds() {
        let peers = Peer::start_all(&[Program::Rsync, Program::Rclone, Program::Restic]);
        let mut round = Round { tree: &tree, drover: Subject::start(2, 1), peers };
        // Whoever comes first finds the tree in the page cache too.
        trees::describe(&tree);
        round.put(&mut table, "to two copies");
        round.note_disk(&mut table);
        round.put(&mut table, "when unchanged");
        round.read_back(&mut table);

        let replica = round.drover.cluster.path("replica");
        round.drover.run(&format!("mirror add m --from a1:dir:{} --to a2:dir:{}", tree.display(), replica.display()));
        round.mirror(&mut table, "to mirror it all");

        let size = edit(&tree, number) as f64;
        let put_bytes = round.put(&mut table, "with 1% edited");
        let mirrored_bytes = round.mirror(&mut table, "to mirror 1% edited");
        trees::assert_same(&tree, &replica);
        table.add("per cent of the bytes sent by that put", "drover", put_bytes * 100.0 / size);
        table.add("per cent of the bytes sent by that mirror", "drover", mirrored_bytes * 100.0 / size);

        round.dump(&mut table);
        round.drover.note_memory(&mut table, "drover");
        round.stop();
        kept.push(round);
    }
    table.print();
}

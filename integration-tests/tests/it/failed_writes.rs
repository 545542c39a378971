//! A write that the file system has lost is never acknowledged, and a change that it does not show is still seen.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    process::{Child, Stdio},
};

use drover_integration_tests::{
    Cluster,
    cluster::{Ran, binary},
    disks::Disk,
    faulty_disk::{FaultyDisk, Operation},
    has_root,
    mirror::{RUN, adding},
    process::{clean, python_tool},
    trees::{self, noise},
};
use rustix::io::Errno;

/// A failure that the file system reports only after it has accepted the write.
struct LateFailure {
    operation: Operation,
    cause: Errno,
    /// What Drover's error must say.
    words: &'static str,
}

const LATE_FAILURES: [LateFailure; 2] = [
    LateFailure { operation: Operation::Sync, cause: Errno::IO, words: "Input/output error" },
    LateFailure { operation: Operation::Close, cause: Errno::DQUOT, words: "quota exceeded" },
];
/// One that is packed, one that is not, and one that can be resumed.
const SIZES: [usize; 3] = [1000, 300_000, 9 << 20];

#[test]
fn a_store_acknowledges_no_copy_whose_sync_or_close_has_failed() {
    if !has_root("a store on a faulty disk") {
        return;
    }
    let disk = FaultyDisk::mount();
    let cluster = Cluster::of(1).start();
    cluster.ok(&format!("location add nfs --agent a1 --path {}/store", disk.path.display()));
    for LateFailure { operation, cause, words } in LATE_FAILURES {
        for size in SIZES {
            let file = format!("{operation:?}{size}");
            cluster.write(&file, noise(&file, size));
            disk.fail(operation, "content", cause);
            cluster.fails(&format!("put {file} t:{file} --to nfs"), 1, words);
            cluster.fails(&format!("ls t:{file}"), 1, "there is no");
            disk.mend();
            cluster.ok(&format!("put {file} t:{file} --to nfs"));
            cluster.assert_reads(&format!("t:{file}"), &file);
        }
    }

    cluster.make_tree("tree", 10);
    cluster.ok("put tree t:tree --to a1");
    disk.fail(Operation::Close, "content", Errno::IO);
    cluster.fails("rule add t:tree --copies 1 --on nfs --wait --timeout 3s", 1, "Input/output error");
    assert!(cluster.ok("status").starts_with("BEHIND"));
    disk.mend();
    cluster.settle();
    cluster.assert_reads("t:tree --from nfs", "tree");
}

#[test]
fn get_names_no_file_whose_sync_or_close_has_failed() {
    if !has_root("get onto a faulty disk") {
        return;
    }
    let disk = FaultyDisk::mount();
    let cluster = Cluster::of(1).start();
    let out = disk.path.join("out");
    for size in SIZES {
        cluster.write("file", noise("file", size));
        cluster.ok("put file t:file");
        for LateFailure { operation, cause, words } in LATE_FAILURES {
            disk.fail(operation, "", cause);
            cluster.fails(&format!("get t:file {}", out.display()), 1, words);
            assert_eq!(fs::read_dir(&disk.backing).unwrap().count(), 0);

            let mut shell = clean("sh");
            shell.args(["-c", r#"exec "$0" get t:file - >"$1""#]).arg(binary()).arg(&out).env("HOME", cluster.path(""));
            let ran = Ran::of(&mut shell);
            assert_eq!(ran.code, Some(1), "{ran:?}");
            assert!(ran.stderr.contains(words), "{ran:?}");
            fs::remove_file(&out).unwrap();
        }
    }
}

#[test]
fn a_mirror_a_dump_and_an_export_fail_when_their_writes_do() {
    if !has_root("mirrors and dumps on a faulty disk") {
        return;
    }
    let disk = FaultyDisk::mount();
    let cluster = Cluster::of(2).start();
    let root = disk.path.display();
    cluster.make_tree("src", 10);
    cluster.ok("put src t:src");
    cluster.ok(&adding(&cluster.path("src"), &disk.path.join("replica")));
    for LateFailure { operation, cause, words } in LATE_FAILURES {
        cluster.write("src/d0/f0", words);
        disk.fail(operation, ".drover-", cause);
        cluster.run_mirror_into(words);
        disk.mend();
        cluster.ok(RUN);
        trees::assert_same(&cluster.path("src"), &disk.backing.join("replica"));

        disk.fail(operation, "-data.", cause);
        cluster.fails(&format!("dump start --scope t {root}/dumps --wait --timeout 3s"), 1, words);
        disk.mend();
        cluster.ok(&format!("dump verify {root}/dumps {}", cluster.field("dump status --wait --timeout 80s", "/id")));

        disk.fail(operation, "", cause);
        cluster.fails(&format!("meta export {root}/export"), 1, words);
    }
}

/// A process that has a file mapped, and stores a byte at its start when it is told to.
struct Mapping(Child);

impl Mapping {
    fn of(path: &std::path::Path) -> Self {
        let program = "import mmap, sys\n\
                       with open(sys.argv[1], 'r+b') as file: memory = mmap.mmap(file.fileno(), 0)\n\
                       for line in sys.stdin: memory[0] = ord(line[0]); print(flush=True)";
        let mut python = clean(python_tool("python"));
        Self(python.args(["-c", program]).arg(path).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap())
    }

    fn store(&mut self, letter: char) {
        writeln!(self.0.stdin.as_mut().unwrap(), "{letter}").unwrap();
        BufReader::new(self.0.stdout.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        self.0.wait().unwrap();
    }
}

#[test]
fn a_second_store_to_a_mapped_page_is_seen_by_put_and_by_a_mirror() {
    if !has_root("a mapped file on a disk of its own") {
        return;
    }
    // On the stores' disk, their syncs would clean the page, and each store would then set the times.
    let disk = Disk::ext4(16);
    let source = disk.path.join("src");
    let cluster = Cluster::of(2).start();
    trees::write(&source.join("f"), "-");
    cluster.ok(&adding(&source, &cluster.path("dst")));
    let mut mapping = Mapping::of(&source.join("f"));
    for letter in ['a', 'b', 'c'] {
        mapping.store(letter);
        cluster.ok(&format!("put {} t:src", source.display()));
        cluster.ok(&format!("put {}/f t:single", source.display()));
        cluster.ok(RUN);
        let mirrored = fs::read_to_string(cluster.path("dst/f")).unwrap();
        let all = [cluster.ok("get t:src/f -"), cluster.ok("get t:single -"), mirrored];
        assert_eq!(all.concat(), letter.to_string().repeat(3));
    }
}

#[test]
fn a_mirror_reads_an_unchanged_file_again_only_when_it_is_told_to_rehash() {
    let mut cluster = Cluster::of(2).start();
    cluster.write("src/f", noise("f", 20 << 20));
    cluster.add_mirror("");
    cluster.ok(RUN);
    let mut bytes_read = |flags: &str| {
        let before = cluster.agent("a1").statistic("io", "rchar").unwrap();
        cluster.ok(&format!("{RUN} {flags}"));
        cluster.agent("a1").statistic("io", "rchar").unwrap() - before
    };
    assert!(bytes_read("") < 10 << 20);
    assert!(bytes_read("--rehash") >= 20 << 20);
}

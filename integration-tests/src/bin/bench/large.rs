//! A large file of random bytes: put, read back, and put again after an edit and after an insertion.

use std::{
    fs::{self, File},
    io::{self, Read, Write},
    os::unix::fs::FileExt,
    path::Path,
    time::Duration,
};

use drover_integration_tests::{process, trees};

use crate::{
    LARGE,
    measure::{Subject, Table, loopback_bytes, rounds, synced},
    peers::{BOTH, Peer, Program},
};

/// In a virtual machine, memory that was freed a moment ago is much faster to fill. So nobody gets any.
const SETTLE: Duration = Duration::from_secs(4);
const CHANGED_BYTES: usize = 4096;
/// Neither is at the border of a block or a page.
const EDITED_AT: u64 = 1_234_567_891;
const INSERTED_AT: u64 = 123_456_789;

fn edit(file: &Path) {
    let file = File::options().write(true).open(file).unwrap();
    file.write_all_at(&trees::noise("edit", CHANGED_BYTES), EDITED_AT).unwrap();
}

fn insert(file: &Path) {
    let mut old = File::open(file).unwrap();
    fs::remove_file(file).unwrap();
    let mut new = File::create(file).unwrap();
    io::copy(&mut Read::by_ref(&mut old).take(INSERTED_AT), &mut new).unwrap();
    new.write_all(&trees::noise("insertion", CHANGED_BYTES)).unwrap();
    io::copy(&mut old, &mut new).unwrap();
}

/// Times some work, and counts all that the processes send each other meanwhile.
fn measure<T>(table: &mut Table, work: &str, who: &'static str, run: impl FnOnce() -> T) {
    rustix::fs::sync();
    std::thread::sleep(SETTLE);
    let bytes_before = loopback_bytes();
    table.add_time(work, who, synced(run));
    table.add(&format!("  MB sent {work}"), who, (loopback_bytes() - bytes_before) as f64 / 1e6);
}

/// Takes one program through every step. It has the machine to itself, so all its copies fit the page cache.
fn go_through(table: &mut Table, data: &Path, who: &'static str, put: impl Fn(&Path), get: impl Fn()) {
    let scratch = tempfile::tempdir().unwrap();
    let file = scratch.path().join(LARGE);
    fs::copy(data.join(LARGE), &file).unwrap();
    measure(table, "to two copies", who, || put(&file));
    measure(table, "to read back", who, get);
    edit(&file);
    measure(table, "with 4 KiB edited", who, || put(&file));
    insert(&file);
    measure(table, "with 4 KiB inserted", who, || put(&file));
}

fn go_through_drover(table: &mut Table, data: &Path) {
    let drover = Subject::start(2, 1);
    let put = |file: &Path| drop(drover.run(&format!("put {} s:large --copies 2 --wait", file.display())));
    go_through(table, data, "drover", put, || drop(drover.run("get s:large back")));
    process::run(&format!("cmp {} {}", data.join(LARGE).display(), drover.cluster.path("back").display()));
    drover.note_memory(table, "drover");
}

pub fn run(data: &Path) {
    let mut table = Table::default();
    for _ in 0..rounds() {
        go_through_drover(&mut table, data);
        for peer in Peer::start_all(&[Program::Rsync, Program::Rclone, Program::Restic]) {
            go_through(&mut table, data, peer.name(), |file| peer.put(file, &BOTH), || peer.get());
        }
    }
    table.print();
}

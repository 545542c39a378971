//! One object that a store cannot give back stops nothing else.

use std::{os::unix::fs::MetadataExt, path::Path};

use drover_integration_tests::{
    Cluster,
    faulty_disk::{FaultyDisk, Operation},
    has_root,
    trees::{self, noise},
    until,
};
use rustix::io::Errno;

use crate::support::largest_content;

/// Three objects and a pack at the location `bad`, each file with a second copy at a1.
fn with_copies_on(disk: &FaultyDisk) -> Cluster {
    let cluster = Cluster::of(1).start();
    cluster.ok(&format!("location add bad --agent a1 --path {}/store", disk.path.display()));
    for (name, size) in [("a", 500_000), ("b", 400_000), ("c", 300_000), ("small", 100)] {
        cluster.write(&format!("src/{name}"), noise(name, size));
    }
    cluster.ok("put src t:src --copies 2 --wait");
    cluster
}

fn inode(path: &Path) -> Option<u64> {
    path.metadata().ok().map(|meta| meta.ino())
}

#[test]
fn a_copy_that_cannot_be_opened_is_replaced_and_the_scrub_goes_on() {
    if !has_root("a store on a faulty disk") {
        return;
    }
    let disk = FaultyDisk::mount();
    let cluster = with_copies_on(&disk);
    for (nth, cause) in [(0, Errno::IO), (3, Errno::ACCESS)] {
        let contents = trees::contents(&disk.backing);
        let (unopenable, _) = &contents[nth];
        let (rotten, _) = &contents[1];
        // Keeping it open keeps its number from being used again.
        let _pinned = std::fs::File::open(unopenable).unwrap();
        let broken = inode(unopenable);
        disk.fail_when(move |operation, path| (operation == Operation::Open && inode(path) == broken).then_some(cause));
        trees::flip_bit(rotten, 7);

        assert_eq!(cluster.number("location scrub bad --wait --timeout 30s", "/scrub/corrupt"), 2);
        cluster.settle();
        cluster.assert_reads("t:src --from bad", "src");
    }
}

#[test]
fn an_object_whose_directory_is_broken_is_stored_beside_it_and_blocks_no_other_deletion() {
    if !has_root("a store on a faulty disk") {
        return;
    }
    let disk = FaultyDisk::mount();
    let cluster = with_copies_on(&disk);
    let broken = largest_content(&disk.backing).parent().unwrap().to_owned();
    disk.fail_when(move |_, path| path.starts_with(&broken).then_some(Errno::IO));

    let scrubbed = cluster.json("location scrub bad --wait --timeout 30s");
    assert!(scrubbed["scrub"]["findings"].to_string().contains("cannot be listed"), "{scrubbed}");
    cluster.settle();
    cluster.assert_reads("t:src --from bad", "src");

    cluster.ok("rm -r t:src");
    until("all else is deleted", || trees::contents(&disk.backing).len() <= 1);
    disk.mend();
    trees::wait_until_empty(&disk.backing.join("store"));
}

#[test]
fn status_is_not_safe_while_a_scrub_cannot_get_on() {
    if !has_root("a store on a faulty disk") {
        return;
    }
    let disk = FaultyDisk::mount();
    let cluster = with_copies_on(&disk);
    // This says nothing about any copy.
    disk.fail(Operation::Open, "content", Errno::MFILE);
    cluster.ok("location scrub bad");
    until("status says so", || cluster.ok("status").starts_with("DEGRADED: copies at 1 location cannot be checked"));
    assert_eq!(cluster.places("t:src"), "a1,bad");
    disk.mend();
    until("it is safe again", || {
        let status = cluster.ok("status");
        status.starts_with("SAFE") && status.contains("Nothing needs you")
    });
}

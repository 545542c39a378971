//! Old versions, snapshots, `mv` and `cp`, with real bytes on disks and in a bucket.

use std::fs;

use drover_integration_tests::{
    Cluster,
    disks::Disk,
    has_root,
    proxy::Link,
    s3::S3,
    trees::{self, noise},
    until,
};

use crate::support::{content_bytes, largest_content, object_keys, rows};

fn with_history(agents: usize) -> Cluster {
    Cluster::of(agents).set("gc.grace=24h").start()
}

#[test]
fn a_put_of_the_wrong_folder_is_undone() {
    let cluster = with_history(2);
    cluster.make_tree("right", 25);
    cluster.write("wrong/other", "something else");
    cluster.ok("put right s:d --copies 2 --wait --snapshot good");
    cluster.ok("put wrong s:d --delete --wait");
    assert_eq!(rows(&cluster, "ls s:d").len(), 1);
    assert_eq!(rows(&cluster, "ls s:d --deleted").len(), 25);
    assert_eq!(rows(&cluster, "ls s:d --at good").len(), 25);
    cluster.assert_reads("s:d --at good", "right");
    assert_eq!(cluster.number("status", "/bytes"), 14);
    assert_eq!(cluster.number("location show a1", "/used_bytes"), 14);
    assert_eq!(cluster.number("location show a1", "/history_bytes"), cluster.number("snapshot ls s:d", "/0/bytes"));

    assert!(cluster.ok("restore s:d --at good --dry-run").contains("s:d/other"));
    assert_eq!(rows(&cluster, "ls s:d").len(), 1);
    let stored = content_bytes(&cluster.path("disks"));
    cluster.ok("restore s:d --at good");
    cluster.assert_reads("s:d", "right");
    cluster.settle();
    assert_eq!(cluster.places("s:d"), "a1,a2");
    assert_eq!(content_bytes(&cluster.path("disks")), stored);
    cluster.ok("restore s:d/other");
    assert_eq!(cluster.ok("get s:d/other -"), "something else");
}

#[test]
fn an_old_version_is_scrubbed_repaired_and_moved_and_then_leaves_nothing() {
    let cluster = Cluster::of(3).start();
    cluster.ok("scope set s --keep 1h");
    cluster.write("first", noise("first", 300_000));
    cluster.write("second", "second");
    cluster.ok("put first s:f --copies 2 --on a1|a2|a3 --to a1 --prefer a1 --wait");
    cluster.ok("put second s:f --wait");
    let versions = rows(&cluster, "versions s:f");
    assert_eq!([&versions[0]["size"], &versions[1]["size"]], [6, 300_000]);
    assert!(versions[0]["ended"].is_null() && versions[1]["account"] == "admin");
    let then = format!("s:f --at {}", versions[1]["created"].as_str().unwrap());

    trees::flip_bit(&largest_content(&cluster.store("a1")), 1000);
    assert!(cluster.run("location scrub a1 --wait").stdout.contains("1 corrupt"));
    until("it is repaired", || cluster.run("check --deep").code == Some(0) && cluster.places(&then).contains("a1"));
    cluster.assert_reads(&format!("{then} --from a1"), "first");
    cluster.ok("location drain a1 --wait");
    assert_eq!(cluster.places(&then), "a2,a3");
    cluster.ok("rm s:f");
    cluster.assert_reads(&then, "first");

    cluster.ok("scope set s --keep 1s");
    for location in ["a1", "a2", "a3"] {
        trees::wait_until_empty(&cluster.store(location));
    }
    cluster.fails("restore s:f", 1, "s:f");
    assert_eq!(cluster.number("status", "/history_bytes"), 0);
}

#[test]
fn unasked_history_gives_way_on_a_full_disk_and_asked_history_does_not() {
    if !has_root("history on a full disk") {
        return;
    }
    let disk = Disk::tmpfs(24);
    let mut cluster = with_history(0);
    cluster.add_agent("a1", "");
    cluster.ok(&format!("location add small --agent a1 --path {}/store", disk.path.display()));
    for round in 0..5 {
        cluster.write("big", noise(&round.to_string(), 8 << 20));
        cluster.ok("put big s:big");
    }
    assert!(rows(&cluster, "versions s:big").len() < 3);

    cluster.ok("rm s:big --purge");
    trees::wait_until_empty(&disk.path.join("store"));
    until("the room shows", || cluster.number("location show small", "/free_bytes") > 20 << 20);
    cluster.ok("scope set s --keep 1h");
    for round in 0..3 {
        cluster.write("big", noise(&format!("kept {round}"), 8 << 20));
        assert_eq!(cluster.run("put big s:big").code, Some(if round < 2 { 0 } else { 1 }));
    }
    assert_eq!(rows(&cluster, "versions s:big").len(), 2);
    drop(cluster);
}

#[test]
fn mv_and_cp_move_no_bytes_on_disks_or_in_a_bucket() {
    let s3 = S3::start();
    let cluster = with_history(1);
    cluster.ok(&format!("location add cloud {}", s3.flags()));
    cluster.make_tree("tree", 12);
    cluster.ok("put tree s:one --copies 2 --wait --snapshot before");
    let objects = object_keys(&s3);
    let stored = trees::contents(&cluster.store("a1"));
    let requests = s3.requests(&["PUT /"]) + s3.data_reads();

    cluster.ok("mv s:one s:two");
    cluster.ok("cp s:two t:three");
    cluster.ok("mv t:three/d0/f0 t:three/renamed");
    cluster.settle();
    assert_eq!(s3.requests(&["PUT /"]) + s3.data_reads(), requests);
    assert_eq!(trees::contents(&cluster.store("a1")), stored);
    cluster.fails("ls s:one", 1, "there is no");
    cluster.assert_reads("s:two --from cloud", "tree");
    cluster.assert_reads("s:two --at before", "tree");
    cluster.assert_reads("t:three/renamed --from cloud", "tree/d0/f0");

    cluster.ok("rm -r --purge s:one s:two");
    cluster.settle();
    assert_eq!(object_keys(&s3), objects);
    assert_eq!(cluster.places("t:three"), "a1,cloud");
    cluster.ok("check --deep");
    cluster.ok("rm -r --purge t:three");
    until("the bucket is empty", || object_keys(&s3).is_empty());
    trees::wait_until_empty(&cluster.store("a1"));
}

/// Two trees with the same names, each of several batches.
fn make_rivals(cluster: &Cluster) {
    for tree in ["old", "new"] {
        for number in 0..12 {
            cluster.write(&format!("{tree}/f{number:02}"), noise(&format!("{tree} {number}"), 9 << 20));
        }
    }
}

#[test]
fn a_get_sees_one_moment_even_with_no_history() {
    let mut cluster = Cluster::of(2).start();
    make_rivals(&cluster);
    cluster.ok("put old s:d --to a1");
    let proxy = cluster.proxy_agent("a1");
    let mut get = proxy.stall_after(1 << 20, || cluster.spawn("get s:d out"));
    fs::remove_file(cluster.path("new/f11")).unwrap();
    cluster.ok("put new s:d --to a2 --delete");
    proxy.set(Link::Open);
    assert_eq!(get.exit_code(), Some(0), "{}", get.output());
    trees::assert_same(&cluster.path("old"), &cluster.path("out"));
    trees::wait_until_empty(&cluster.store("a1"));
    drop(cluster);
}

#[test]
fn a_dump_is_of_one_moment_in_all_its_batches_and_across_leaders() {
    let mut cluster = Cluster::of(1).set("dump.batch=1MB").start();
    make_rivals(&cluster);
    cluster.ok("put old s:d --copies 1");
    cluster.ok("agent set a1 --bandwidth 10MB");
    let id = cluster.field("dump start --scope s dumps", "/id");
    until("a batch is written", || cluster.number("dump status", "/batches") > 0);
    cluster.ok("dump mode off");
    cluster.ok("agent set a1 --bandwidth 0");
    assert!(cluster.json("dump status")["finished"].is_null());
    cluster.ok("rm -r s:d");
    cluster.ok("put new s:d");
    cluster.ok("put new/f00 s:later");
    cluster.restart_coordinator(0, &[]);
    cluster.ok("dump mode on");
    cluster.ok("dump status --wait");

    cluster.ok("rm -r s:d s:later");
    trees::wait_until_empty(&cluster.store("a1"));
    cluster.ok(&format!("load start dumps {id} --wait"));
    cluster.assert_reads("s:d", "old");
    assert_eq!(rows(&cluster, "rule ls s:d").len(), 1);
    cluster.fails("ls s:later", 1, "there is no");
}

#[test]
fn snapshots_are_made_by_whole_puts_and_thinned_by_keep_rules() {
    let cluster = Cluster::of(1).start();
    for night in 1..=4 {
        cluster.write("tree/f", format!("night {night}"));
        cluster.ok(&format!("put tree s:d --snapshot n{night}"));
    }
    let _socket = std::os::unix::net::UnixListener::bind(cluster.path("tree/socket")).unwrap();
    cluster.fails("put tree s:d --snapshot n5", 3, "was not made");
    cluster.fails("put tree s:d --snapshot n4", 1, "n4");
    assert_eq!(cluster.ok("get s:d/f - --at n2"), "night 2");

    assert_eq!(cluster.field("snapshot prune s:d --keep last_n=2", "/removed"), r#"["n1","n2"]"#);
    cluster.fails("get s:d/f - --at n2", 1, "no snapshot");
    until("their versions are gone", || rows(&cluster, "versions s:d/f").len() == 2);
    assert_eq!(cluster.ok("get s:d/f - --at n3"), "night 3");
}

#[test]
fn not_even_an_admin_shortens_or_purges_an_immutable_scope() {
    let cluster = Cluster::of(1).start();
    cluster.ok("scope set s --keep 1h --immutable");
    cluster.write("tree/f", "record");
    cluster.ok("put tree s:d --snapshot audit");
    cluster.ok("rm -r s:d");
    cluster.ok("scope set s --no-immutable");
    for words in ["scope set s --keep 1m", "scope set s --keep default", "rm -r --purge s:d", "snapshot rm s:d audit"] {
        cluster.fails(words, 1, "immutable");
    }
    cluster.fails("location rm a1", 1, "holds");
    cluster.ok("scope set s --keep 2h");
    cluster.ok("restore s:d");
    cluster.assert_reads("s:d", "tree");
}

//! Status and listings say what is wrong, and a host that is not heard from counts for nothing.

use std::fs;

use drover_integration_tests::{Cluster, disks::Disk, has_root, proxy::Link, s3::S3, until};

#[test]
fn files_whose_every_host_is_down_are_counted_and_listed() {
    let mut cluster = Cluster::of(2).start();
    cluster.write("f", "content");
    cluster.ok("put f one:alone --to a2");
    cluster.ok("put f two:alone --to a2");
    cluster.ok("put f two:twice --copies 2 --wait");
    assert_eq!(cluster.field("status", "/files_unreadable"), "0");

    cluster.agent("a2").kill();
    until("they are counted", || cluster.field("status", "/files_unreadable") == "2");
    assert!(cluster.ok("status").contains("`drover ls --unreadable`"));
    let listed = cluster.json("ls --unreadable");
    let names: Vec<_> = listed.as_array().unwrap().iter().map(|row| &row["name"]).collect();
    assert_eq!(names, ["one:alone", "two:alone"]);
    cluster.restart_agent("a2", "");
}

#[test]
fn a_new_leader_has_files_sent_again_whose_host_it_has_not_heard_from() {
    let mut cluster = Cluster::of(2).set("agent.timeout=10m").start();
    cluster.make_tree("src", 5);
    cluster.ok("put src t:src --to a2");
    cluster.ok("put src/d0/f0 t:single --to a2");
    cluster.agent("a2").kill();
    cluster.restart_coordinator(0, &[]);

    cluster.ok("put src t:src");
    cluster.ok("put src/d0/f0 t:single");
    cluster.assert_reads("t:src --from a1", "src");
    cluster.assert_reads("t:single --from a1", "src/d0/f0");
    cluster.restart_agent("a2", "");
}

#[test]
fn a_location_without_room_needs_an_operator() {
    if !has_root("a small disk") {
        return;
    }
    let disk = Disk::tmpfs(8);
    let cluster = Cluster::of(1).start();
    cluster.ok(&format!("location add small --agent a1 --path {}/store", disk.path.display()));
    assert!(cluster.ok("status").contains("Nothing needs you"));
    let filler = disk.fill();
    until("it is listed", || cluster.ok("status").contains("location small is full: its disk has 0 B free"));
    fs::remove_file(filler).unwrap();
    until("it is not listed", || cluster.ok("status").contains("Nothing needs you"));

    cluster.write("f", "12345");
    cluster.ok("location set small --capacity 5B");
    cluster.ok("put f t:f --to small");
    assert!(cluster.ok("status").contains("location small is full: it holds its capacity"));
}

#[test]
fn the_files_that_wait_for_a_bucket_that_is_away_are_listed_as_failed() {
    let s3 = S3::start();
    let cluster = Cluster::of(1).start();
    cluster.ok(&format!("location add cloud {}", s3.flags()));
    s3.proxy.set(Link::Refused);
    until("it is offline", || cluster.field("location show cloud", "/online") == "false");
    cluster.make_tree("src", 3);
    cluster.ok("put src t:src --to a1 --copies 1 --on cloud");

    for words in ["ls t:src --failed", "ls --failed"] {
        let listed = cluster.json(words);
        assert_eq!(listed.as_array().unwrap().len(), 3, "{listed}");
        assert!(listed[0]["failures"]["cloud"].is_string(), "{listed}");
    }
    s3.proxy.set(Link::Open);
    cluster.settle();
    assert_eq!(cluster.ok("ls --failed --json"), "[]\n");
}

#[test]
fn a_scheduled_scrub_of_a_bucket_says_how_deep_it_went_and_can_read_everything() {
    for deep in [false, true] {
        let s3 = S3::start();
        let mut builder = Cluster::of(1).set("scrub.every=1s");
        if deep {
            builder = builder.set("scrub.deep_buckets=true");
        }
        let cluster = builder.start();
        cluster.ok(&format!("location add cloud {}", s3.flags()));
        cluster.write("f", "content");
        cluster.ok("put f t:f --to a1 --copies 2 --wait");
        until("a scrub has checked the copy", || {
            let scrub = cluster.json("location show cloud")["scrub"].take();
            scrub["copies"] == 1 && !scrub["finished"].is_null() && scrub["deep"] == deep
        });
        assert_eq!(s3.requests(&["GET /bucket/top/t/f"]) > 0, deep);
    }
}

//! Transient locations that are smaller than what is put.

use std::time::Duration;

use drover_integration_tests::{Cluster, block_on, disks::Disk, has_root, proxy::Link, trees::noise};

fn write_tree(cluster: &Cluster, files: usize, size: usize) {
    for number in 0..files {
        cluster.write(&format!("src/f{number}"), noise(&number.to_string(), size));
    }
}

fn add_landing(cluster: &Cluster, flags: &str) {
    cluster.ok(&format!("location add landing --agent a1 --transient {flags}"));
}

#[test]
fn a_put_that_waits_gets_a_tree_through_a_landing_that_is_smaller() {
    let cluster = Cluster::of(1).start();
    add_landing(&cluster, &format!("--path {} --capacity 1MB", cluster.store("landing").display()));
    write_tree(&cluster, 20, 200_000);
    cluster.ok("put src t:src --to landing --copies 1 --on a1 --wait");
    cluster.wait_for_places("t:src", "a1");
    cluster.assert_reads("t:src", "src");

    // A file that can never land stops no other.
    cluster.write("src/a", noise("a", 2_000_000));
    cluster.write("src/b", "fits");
    cluster.fails("put src t:src --to landing --wait", 3, "skipped t:src/a: 2.0 MB is more than the high mark");
    assert_eq!(cluster.ok("get t:src/b -"), "fits");

    // Without a rule nothing drains, and the wait ends.
    cluster.fails("put src t:stays --to landing --exclude a --wait --timeout 2s", 1, "is full");
}

#[test]
fn other_work_in_the_cluster_does_not_keep_a_put_waiting_for_a_landing_that_cannot_drain() {
    let mut cluster = Cluster::of(2).set("task.stall=1h").start();
    add_landing(&cluster, &format!("--path {} --capacity 1MB", cluster.store("landing").display()));
    cluster.write("other", noise("other", 4 << 20));
    cluster.ok("put other t:other --to a1");
    let proxy = cluster.proxy_agent("a2");
    proxy.set(Link::Until(proxy.bytes()));
    cluster.ok("rule add t:other --copies 2");

    write_tree(&cluster, 8, 200_000);
    let mut options = drover_client::PutOptions::default();
    options.to = Some("landing".into());
    options.wait_for_landing = Some(Duration::from_millis(500));
    let name = drover_client::Name::parse(b"t:src").unwrap();
    let refusal = block_on(cluster.client().put(&cluster.path("src"), &name, &options)).unwrap_err();
    assert!(refusal.message.contains("is full"), "{refusal}");
    let busy = cluster.json("location show a2");
    assert_eq!(busy["pending_copies"], 1, "{busy}");
    assert!(busy["trouble"].is_null(), "{busy}");
    cluster.restart_agent("a2", "");
}

#[test]
fn a_landing_without_a_capacity_takes_its_marks_from_its_disk() {
    if !has_root("a small disk") {
        return;
    }
    let disk = Disk::tmpfs(10);
    let cluster = Cluster::of(1).start();
    add_landing(&cluster, &format!("--path {}/store", disk.path.display()));
    let landing = cluster.json("location show landing");
    let share = |mark: &str| landing[mark].as_u64().unwrap() * 100 / (10 << 20);
    assert!((85..=90).contains(&share("high_mark_bytes")), "{landing}");
    assert!((65..=70).contains(&share("low_mark_bytes")), "{landing}");
    write_tree(&cluster, 12, 2_000_000);
    cluster.ok("put src t:src --to landing --copies 1 --on a1 --wait");
    cluster.assert_reads("t:src", "src");
}

#[test]
fn a_listing_shows_what_each_trigger_waits_for_and_what_it_will_do() {
    let cluster = Cluster::of(2).start();
    add_landing(&cluster, &format!("--path {}", cluster.store("landing").display()));
    cluster.write("f", "content");
    cluster.ok("put f t:f --to landing");
    assert_eq!(cluster.field("ls t:f", "/0/triggers/0/waits_for"), "a rule and its replication");

    cluster.ok("location pause a2");
    cluster.ok("rule add t:f --copies 1 --on a2");
    let expected = "waits for replication to a2, then will make a2 the primary and delete the copy at landing";
    assert!(cluster.ok("ls -l t:f").contains(expected));
    cluster.ok("location resume a2");
    cluster.wait_for_places("t:f", "a2");
    assert_eq!(cluster.field("ls t:f", "/0/triggers"), "[]");
}

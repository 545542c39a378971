//! A new version sends only what differs from the last, on every hop.

use drover_integration_tests::{
    Cluster,
    disks::Disk,
    has_root,
    proxy::Link,
    trees::{self, noise},
    until,
};

use super::{MIB, Watched, keeping_history, prose};
use crate::support::wait_until_closed;

/// An edit, an insertion, a deletion and an addition at the end.
fn change(content: &mut Vec<u8>, seed: &str) {
    let tenth = content.len() / 10;
    content[tenth..tenth + 4096].copy_from_slice(&noise(seed, 4096));
    content.splice(3 * tenth..3 * tenth, noise(seed, 1001));
    content.drain(7 * tenth..7 * tenth + 333);
    content.extend(seed.as_bytes());
}

#[test]
fn an_overwrite_sends_little_to_every_copy_and_to_an_older_local_one() {
    let watched = Watched::start(keeping_history(3));
    let cluster = &watched.cluster;
    for (name, mut content) in
        [("random", noise("a", 20 * MIB)), ("text", prose("b", 30 * MIB)), ("medium", noise("c", 6 * MIB))]
    {
        let put = format!("put file s:{name} --copies 3 --wait");
        let get = format!("get s:{name} {name}");
        cluster.write("file", &content);
        let whole_put = watched.traffic(&put);
        let whole_get = watched.traffic(&get);
        for seed in ["first", "second"] {
            change(&mut content, seed);
            cluster.write("file", &content);
            for (words, whole) in [(&put, whole_put), (&get, whole_get)] {
                let traffic = watched.traffic(words);
                assert!(traffic < whole / 20, "{words} sent {traffic} bytes, and {whole} at first");
            }
            trees::assert_same(&cluster.path("file"), &cluster.path(name));
        }
        for location in ["a1", "a2", "a3"] {
            cluster.assert_reads(&format!("s:{name} --from {location}"), "file");
        }
    }
}

#[test]
fn a_host_that_was_away_catches_up_by_a_delta() {
    let mut watched = Watched::start(keeping_history(2));
    let mut content = noise("content", 20 * MIB);
    watched.cluster.write("file", &content);
    watched.cluster.ok("put file s:file --copies 2 --wait");
    watched.cluster.agent("a2").kill();
    change(&mut content, "change");
    watched.cluster.write("file", &content);
    watched.cluster.ok("put file s:file --to a1");
    let before = watched.links[0].bytes();
    watched.cluster.agent("a2").start();
    watched.cluster.wait_for_places("s:file", "a1,a2");
    assert!(watched.links[0].bytes() - before < MIB as u64);
    watched.cluster.assert_reads("s:file --from a2", "file");
}

#[test]
fn the_files_of_a_tree_are_sent_as_deltas_too() {
    let watched = Watched::start(Cluster::of(2).as_shipped());
    let cluster = &watched.cluster;
    let write_all = |is_changed: bool| {
        for number in 0..10 {
            let mut content = noise(&number.to_string(), MIB / 2 * (number + 1));
            if is_changed {
                change(&mut content, "change");
            }
            cluster.write(&format!("tree/{number}"), content);
        }
    };
    let commands = ["put tree s:tree --copies 2 --wait", "get s:tree back"];
    write_all(false);
    let whole = commands.map(|words| watched.traffic(words));
    write_all(true);
    for (words, whole) in commands.into_iter().zip(whole) {
        let traffic = watched.traffic(words);
        assert!(traffic < whole / 20, "{words} sent {traffic} bytes, and {whole} at first");
    }
    trees::assert_same(&cluster.path("tree"), &cluster.path("back"));
}

#[test]
fn a_version_outlives_the_base_that_it_was_made_from() {
    let cluster = Cluster::of(1).start();
    let mut content = noise("content", 9 * MIB);
    cluster.write("file", &content);
    cluster.ok("put file s:file");
    let (base, _) = trees::contents(&cluster.store("a1")).remove(0);
    change(&mut content, "change");
    cluster.write("file", &content);
    assert!(cluster.number("put file s:file", "/bytes_sent") < MIB as u64);
    cluster.ok("cp s:file s:kept");
    cluster.ok("rm s:file --purge");
    until("the base is deleted", || !base.exists());
    cluster.assert_reads("s:kept", "file");
}

#[test]
fn unchanged_extents_are_shared_where_the_file_system_can() {
    if !has_root("shared extents") {
        return;
    }
    let disk = Disk::xfs(512);
    let cluster = keeping_history(1).start();
    cluster.ok(&format!("location add shared --agent a1 --path {}", disk.path.join("store").display()));
    let used_bytes = || {
        rustix::fs::syncfs(std::fs::File::open(&disk.path).unwrap()).unwrap();
        let room = rustix::fs::statvfs(&disk.path).unwrap();
        (room.f_blocks - room.f_bfree) * room.f_frsize
    };
    let halves = [noise("half", 20 * MIB), prose("half", 20 * MIB)].concat();
    for (name, mut content) in [("plain", noise("plain", 32 * MIB)), ("compressed", halves)] {
        let put = format!("put file s:{name} --to shared --on shared");
        cluster.write("file", &content);
        cluster.ok(&put);
        let before = used_bytes();
        content[5 * MIB + 17] ^= 1;
        cluster.write("file", &content);
        cluster.ok(&put);
        let added = used_bytes().saturating_sub(before);
        assert!(added < 4 * MIB as u64, "the second version of the {name} file takes {added} bytes");
        cluster.assert_reads(&format!("s:{name}"), "file");
    }
}

/// Such a file goes past the page cache.
#[test]
fn a_very_large_file_is_resumed_changed_and_read_back() {
    let mut watched = Watched::start(Cluster::of(1));
    let Watched { cluster, links } = &mut watched;
    let mut content = noise("content", 260 * MIB + 77);
    content[9 * MIB..11 * MIB + 5000].fill(0);
    cluster.write("file", &content);
    let mut put = links[0].stall_after(200 * MIB as u64, || cluster.spawn("put file s:file"));
    until("most is written", || trees::disk_usage(&cluster.store("a1")) > 180 * MIB as u64);
    cluster.agent("a1").start();
    links[0].set(Link::Refused);
    wait_until_closed(&links[0]);
    links[0].set(Link::Open);
    assert_eq!(put.exit_code(), Some(0));
    assert!(links[0].bytes() < 290 * MIB as u64);

    // The first change finds no stored signature, since that upload was resumed. The second finds one.
    let signatures =
        || trees::walk(&cluster.store("a1")).iter().filter(|(path, _)| path.ends_with("signature")).count();
    assert_eq!(signatures(), 0);
    for seed in ["first", "second"] {
        change(&mut content, seed);
        cluster.write("file", &content);
        assert!(cluster.number("put file s:file", "/bytes_sent") < MIB as u64);
        assert!(signatures() > 0);
    }
    cluster.assert_reads("s:file", "file");
    cluster.ok("rm s:file --purge");
    trees::wait_until_empty(&cluster.store("a1"));
}

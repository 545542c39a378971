//! Contents are compressed once, and stay so on the wire and on disk.

use std::{
    fs,
    path::{Path, PathBuf},
};

use drover_integration_tests::{
    Cluster,
    process::clean,
    proxy::Link,
    s3::{BUCKET, S3},
    trees::{self, noise},
    until,
};

use super::{MIB, Watched, prose};
use crate::{
    buckets::Far,
    support::{content_bytes, largest_content, object_keys, wait_until_closed},
};

fn expanded_by_the_stock_tool(path: &Path) -> Vec<u8> {
    let output = clean("zstd").args(["--decompress", "--stdout"]).arg(path).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

#[test]
fn text_is_small_on_every_hop_and_on_disk_and_zstd_expands_it() {
    let watched = Watched::start(Cluster::of(2));
    let cluster = &watched.cluster;
    let text =
        [prose("start", 9 * MIB), noise("middle", 2 * MIB), vec![0; 3 * MIB], prose("end", 10 * MIB + 5)].concat();
    cluster.write("text", &text);
    for words in ["put text s:text --to a1", "rule add s:text --copies 2 --wait", "get s:text back --from a2"] {
        let traffic = watched.traffic(words);
        assert!(traffic < text.len() / 2, "{words} sent {traffic} bytes");
    }
    trees::assert_same(&cluster.path("text"), &cluster.path("back"));
    for location in ["a1", "a2"] {
        let stored = largest_content(&cluster.store(location));
        assert!(stored.ends_with("content.zst"));
        assert!(fs::metadata(&stored).unwrap().len() < text.len() as u64 / 2);
        assert!(expanded_by_the_stock_tool(&stored) == text);
    }
}

#[test]
fn small_files_are_compressed_in_their_packs() {
    let watched = Watched::start(Cluster::of(2));
    let cluster = &watched.cluster;
    for number in 0..200 {
        cluster.write(&format!("tree/{number}"), prose(&number.to_string(), 20_000));
    }
    assert!(watched.traffic("put tree s:tree --copies 2 --wait") < 200 * 20_000);
    for location in ["a1", "a2"] {
        assert!(content_bytes(&cluster.store(location)) < 200 * 20_000 / 2);
        cluster.assert_reads(&format!("s:tree --from {location}"), "tree");
    }
}

#[test]
fn what_does_not_compress_stays_a_plain_file() {
    let cluster = Cluster::of(1).start();
    for (name, size) in [("medium", 3 * MIB), ("large", 9 * MIB)] {
        cluster.write(name, noise(name, size));
        cluster.ok(&format!("put {name} s:{name}"));
        let stored = largest_content(&cluster.store("a1"));
        assert!(stored.ends_with("content"));
        assert!(fs::read(stored).unwrap() == noise(name, size));
    }
}

#[test]
fn a_location_can_turn_it_off_and_copies_go_both_ways() {
    let cluster = Cluster::of(2).start();
    cluster.ok("location set a2 --compression off");
    assert_eq!(
        ["a1", "a2"].map(|name| cluster.field(&format!("location show {name}"), "/compression")),
        ["true", "false"]
    );
    let mut total = 0;
    for (landing, size) in [("a1", 9 * MIB), ("a2", 10 * MIB), ("a1", 2 * MIB), ("a2", 3 * MIB), ("a1", 50_000)] {
        let name = size.to_string();
        cluster.write(&format!("tree/{name}"), prose(&name, size));
        cluster.ok(&format!("put tree/{name} s:{name} --to {landing} --copies 2 --wait"));
        for location in ["a1", "a2"] {
            cluster.assert_reads(&format!("s:{name} --from {location}"), &format!("tree/{name}"));
        }
        total += size as u64;
    }
    assert!(content_bytes(&cluster.store("a1")) < total / 2);
    assert!(content_bytes(&cluster.store("a2")) >= total);
    assert!(
        fs::read(largest_content(&cluster.store("a2"))).unwrap() == fs::read(cluster.path("tree/10485760")).unwrap()
    );
}

/// Fetches the object whose key has `name` in it into the cluster's directory.
fn fetch_object(far: &Far, name: &str) -> PathBuf {
    let key = object_keys(&far.s3).into_iter().find(|key| key.contains(name)).unwrap();
    let path = far.cluster.path(&format!("{name}.object"));
    far.s3.boto(&format!("s3.download_file({BUCKET:?}, {key:?}, {path:?})"));
    path
}

#[test]
fn objects_in_a_bucket_are_plain_unless_it_is_turned_on() {
    let far = Far::start(S3::start());
    let cluster = &far.cluster;
    for name in ["plain", "packed"] {
        cluster.write(name, prose(name, 9 * MIB));
        cluster.ok(&format!("put {name} s:{name} --to a1 --copies 2 --wait"));
        cluster.ok("location set far --compression on");
    }
    assert!(fs::read(fetch_object(&far, "plain")).unwrap() == prose("plain", 9 * MIB));
    let packed = fetch_object(&far, "packed");
    assert!(fs::metadata(&packed).unwrap().len() < 4 * MIB as u64);
    assert!(expanded_by_the_stock_tool(&packed) == prose("packed", 9 * MIB));
    for name in ["plain", "packed"] {
        cluster.assert_reads(&format!("s:{name} --from far"), name);
        let range = cluster.ok(&format!("cat s:{name} --from far --range 5000000-5000099"));
        assert_eq!(range.as_bytes(), &prose(name, 9 * MIB)[5_000_000..5_000_100]);
    }
    cluster.ok("location scrub far --wait");
}

#[test]
fn a_compressed_upload_goes_on_after_the_agent_is_killed() {
    let mut watched = Watched::start(Cluster::of(1));
    watched.cluster.write("text", prose("text", 80 * MIB));
    watched.cluster.write("other", prose("other", 81 * MIB));
    let whole = watched.traffic("put other s:other") as u64;
    let Watched { cluster, links } = &mut watched;
    let link = &links[0];
    let before = link.bytes();
    let mut put = link.stall_after(whole * 3 / 4, || cluster.spawn("put text s:text"));
    until("half of it is written", || trees::disk_usage(&cluster.store("a1")) > whole * 3 / 2);
    cluster.agent("a1").start();
    link.set(Link::Refused);
    wait_until_closed(link);
    link.set(Link::Open);
    assert_eq!(put.exit_code(), Some(0));
    let sent = link.bytes() - before;
    assert!(sent < whole * 7 / 5, "{sent} bytes were sent for {whole}");
    cluster.assert_reads("s:text", "text");
}

#[test]
fn small_files_that_arrive_one_by_one_share_packs() {
    let cluster = Cluster::of(2).start();
    for number in 0..48 {
        cluster.write("file", noise(&number.to_string(), 3000));
        cluster.ok(&format!("put file s:{number} --copies 2 --wait"));
    }
    for location in ["a1", "a2"] {
        // Small packs are merged whenever there are sixteen.
        until("they share packs", || trees::contents(&cluster.store(location)).len() < 16);
    }
    cluster.assert_reads("s:47", "file");
}

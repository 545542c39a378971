//! Any range of a file can be read by itself, and is verified.

use std::fs;

use drover_client::GetOptions;
use drover_integration_tests::{
    Cluster, block_on,
    cluster::{Builder, binary},
    process::output_of,
    proxy::Link,
    release_1::Release1,
    trees::{self, noise},
    until,
};
use drover_proto::{
    Code,
    v1::{data_client::DataClient, *},
};
use futures::TryStreamExt;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::{MIB, Watched, prose, shell};
use crate::{
    access::{agent_channel, dialer},
    support::{largest_content, wait_until_closed},
};

#[test]
fn seeded_ranges_of_every_kind_of_content_read_back() {
    let cluster = Cluster::of(2).start();
    let client = cluster.client();
    let mut rng = StdRng::seed_from_u64(1);
    let mixed = [prose("a", 3 * MIB + 7), vec![0; 4 * MIB], noise("b", 13 * MIB)].concat();
    for content in [Vec::new(), prose("small", 9000), noise("one", MIB), noise("plain", 5 * MIB + 1), mixed] {
        cluster.write("file", &content);
        cluster.ok("put file s:file --copies 2 --wait");
        let file = block_on(client.open(&"s:file".parse().unwrap(), &GetOptions::default())).unwrap();
        for _ in 0..12 {
            let start = rng.random_range(0..=content.len());
            let end = start + (rng.random_range(0..20 * MIB) >> rng.random_range(0..20));
            let parts: Vec<_> = block_on(file.read(start as u64..end as u64).try_collect()).unwrap();
            assert!(parts.concat() == content[start..end.min(content.len())], "{start}..{end} of {}", content.len());
        }
        block_on(file.close());
    }
}

#[test]
fn cat_fetches_only_the_blocks_of_its_range_and_prints_no_bad_byte() {
    let watched = Watched::start(Cluster::of(1));
    let cluster = &watched.cluster;
    cluster.ok("location set a1 --compression off");
    let text = String::from_utf8(prose("text", 30 * MIB)).unwrap();
    cluster.write("text", &text);
    cluster.ok("put text s:text");
    assert!(watched.traffic("cat s:text --range 20000000-20000009") < MIB * 5 / 4);
    assert_eq!(cluster.ok("cat s:text --range 1048570-1048580"), text[1_048_570..=1_048_580]);
    assert_eq!(cluster.ok("cat s:text --range 31457270-99GiB"), text[31_457_270..]);
    cluster.fails("cat s:text --range 30MiB-", 2, "a range cannot begin at 31457280");
    cluster.fails("cat s:text --range 9-8", 2, "ends before it begins");

    let stored = largest_content(&cluster.store("a1"));
    trees::flip_bit(&stored, 20_000_000);
    assert_eq!(cluster.ok("cat s:text --range 0-9"), text[..10]);
    let ran = cluster.fails("cat s:text --range 20000100-20000109", 1, "s:text");
    assert_eq!(ran.stdout, "");
    trees::flip_bit(&stored, 20_000_000);
    cluster.run("location scrub a1 --wait");
}

#[test]
fn a_plain_grpc_caller_gets_a_range_that_the_agent_has_verified() {
    let cluster = Cluster::of(1).start();
    let content = noise("content", 5 * MIB);
    cluster.write("file", &content);
    cluster.ok("put file s:file");
    let locate = LocateRequest { names: vec!["s:file".into()], ..Default::default() };
    let ticket = block_on(cluster.client().locate(locate)).unwrap().sources.remove(0).ticket;
    let download = |offset: usize, length: usize| {
        let items = vec![Want { offset: offset as u64, length: length as u64, ..Want::default() }];
        let request = DownloadRequest { ticket: ticket.clone(), items, ..Default::default() };
        let mut data = DataClient::new(agent_channel(&cluster, &dialer(&cluster, None), "a1"));
        let frames: Vec<_> =
            block_on(async { data.download(request).await?.into_inner().try_collect().await }).unwrap();
        frames.into_iter().flat_map(|frame| frame.pieces).collect::<Vec<Piece>>()
    };
    let stored = largest_content(&cluster.store("a1"));
    trees::flip_bit(&stored, 4 * MIB as u64);
    let good: Vec<_> = download(MIB - 5, MIB + 10).into_iter().map(|piece| piece.data).collect();
    assert!(good.concat() == content[MIB - 5..2 * MIB + 5]);
    let bad = download(4 * MIB + 100, 10).remove(0);
    assert!(bad.data.is_empty());
    assert_eq!(bad.problem.unwrap().code, Code::DataLoss as i32);
    trees::flip_bit(&stored, 4 * MIB as u64);
}

#[test]
fn a_large_get_reads_from_every_copy_and_outlasts_one_of_them() {
    let watched = Watched::start(Cluster::of(2));
    let cluster = &watched.cluster;
    cluster.write("file", noise("file", 96 * MIB));
    cluster.ok("put file s:file --copies 2 --wait");
    let traffic = watched.traffic_of_each(|cluster| cluster.assert_reads("s:file", "file"));
    assert!(traffic.iter().all(|bytes| *bytes > 16 * MIB), "{traffic:?}");
    assert!(traffic.iter().sum::<usize>() < 98 * MIB, "{traffic:?}");

    let link = &watched.links[0];
    let mut get = link.stall_after(10 * MIB as u64, || cluster.spawn("get s:file back"));
    link.set(Link::Refused);
    assert_eq!(get.exit_code(), Some(0), "{}", get.output());
    link.set(Link::Open);
    trees::assert_same(&cluster.path("file"), &cluster.path("back"));
}

#[test]
fn a_large_get_that_is_killed_goes_on_from_what_it_has() {
    let watched = Watched::start(Cluster::of(1));
    let cluster = &watched.cluster;
    let link = &watched.links[0];
    cluster.write("file", noise("file", 160 * MIB));
    cluster.ok("put file s:file");
    fs::create_dir(cluster.path("out")).unwrap();
    let mut get = link.stall_after(130 * MIB as u64, || cluster.spawn("get s:file out/back"));
    until("half of it is written", || trees::disk_usage(&cluster.path("out")) > 80 * MIB as u64);
    get.kill();
    link.set(Link::Refused);
    wait_until_closed(link);
    link.set(Link::Open);
    assert!(watched.traffic("get s:file out/back") < 90 * MIB);
    trees::assert_same(&cluster.path("file"), &cluster.path("out/back"));
}

#[test]
fn contents_of_release_1_get_their_block_hashes_when_first_needed_or_scrubbed() {
    let Some(release) = Release1::find("block hashes for release 1's contents") else { return };
    let mut cluster = Builder { binary: release.drover, ..Cluster::of(1) }.start();
    for name in ["read", "scrubbed"] {
        cluster.write(name, prose(name, 5 * MIB));
        cluster.ok(&format!("put {name} s:{name}"));
    }
    cluster.binary = binary();
    cluster.restart_coordinator(0, &[]);
    cluster.restart_agent("a1", "");
    cluster.wait_until_online();
    let lists = || trees::walk(&cluster.store("a1")).iter().filter(|(path, _)| path.ends_with("blocks")).count();
    assert_eq!(lists(), 0);
    assert_eq!(
        cluster.ok("cat s:read --range 3000000-3000009").as_bytes(),
        &prose("read", 5 * MIB)[3_000_000..3_000_010]
    );
    assert_eq!(lists(), 1);
    cluster.ok("location scrub a1 --wait");
    assert_eq!(lists(), 2);

    // A list is only a help, and one that is damaged is made again.
    for (path, _) in trees::walk(&cluster.store("a1")).iter().filter(|(path, _)| path.ends_with("blocks")) {
        trees::flip_bit(path, 40);
    }
    output_of(&mut shell(&cluster, "$DROVER cat s:scrubbed | cmp - scrubbed"));
    assert_eq!(cluster.places("s:scrubbed"), "a1");
}

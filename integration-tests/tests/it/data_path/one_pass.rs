//! A file is read once and passed on while it arrives, and pipes need no temporary file.

use std::{fs, io::Write, process::Stdio};

use drover_integration_tests::{
    Cluster,
    cluster::{Builder, Ran, binary},
    process::output_of,
    proxy::Link,
    release_1::Release1,
    trees::{self, noise},
    until,
};

use super::{MIB, Watched, bytes_read_by, prose, shell};
use crate::support::{largest_content, wait_until_closed};

#[test]
fn a_new_file_is_read_once_and_a_content_that_is_held_is_not_sent() {
    let cluster = Cluster::of(1).start();
    cluster.write("file", noise("file", 40 * MIB));
    let read = bytes_read_by(&cluster, "put file s:file");
    assert!((40 * MIB..44 * MIB).contains(&read), "{read} bytes were read");
    cluster.write("again", noise("file", 40 * MIB));
    assert_eq!(cluster.number("put again s:again", "/bytes_sent"), 0);
    cluster.assert_reads("s:again", "again");
}

#[test]
fn pipes_of_any_length_need_no_temporary_file() {
    let cluster = Cluster::of(2).start();
    for size in [0, 1, MIB, 8 * MIB - 1, 8 * MIB, 8 * MIB + 1, 21 * MIB] {
        cluster.write("file", if size % 2 == 0 { noise("file", size) } else { prose("file", size) });
        let put = format!("cat file | $DROVER put - s:{size} --copies 2 --wait");
        output_of(&mut shell(&cluster, &format!("{put} && $DROVER get s:{size} - | cmp - file")));
        assert_eq!(cluster.places(&format!("s:{size}")), "a1,a2");
    }
}

#[test]
fn later_copies_fill_while_a_pipe_is_still_open() {
    let cluster = Cluster::of(3).start();
    let content = noise("content", 30 * MIB);
    let mut put = cluster.command("put - s:piped --copies 3 --wait").stdin(Stdio::piped()).spawn().unwrap();
    let mut pipe = put.stdin.take().unwrap();
    pipe.write_all(&content[..24 * MIB]).unwrap();
    for location in ["a1", "a2", "a3"] {
        until(&format!("{location} has most of it"), || trees::disk_usage(&cluster.store(location)) > 16 * MIB as u64);
    }
    cluster.fails("ls s:piped", 1, "there is no file");
    pipe.write_all(&content[24 * MIB..]).unwrap();
    drop(pipe);
    assert!(put.wait().unwrap().success());
    for location in ["a1", "a2", "a3"] {
        cluster.ok(&format!("get s:piped {location}.back --from {location}"));
        assert!(fs::read(cluster.path(&format!("{location}.back"))).unwrap() == content);
    }
}

#[test]
fn a_pipe_whose_landing_dies_stores_nothing_and_says_so() {
    let mut cluster = Cluster::of(1).start();
    let mut command = cluster.command("put - s:piped");
    let mut put = command.stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut pipe = put.stdin.take().unwrap();
    pipe.write_all(&noise("content", 20 * MIB)).unwrap();
    until("it is arriving", || trees::disk_usage(&cluster.store("a1")) > 10 * MIB as u64);
    cluster.agent("a1").start();
    drop(pipe);
    let output = put.wait_with_output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("a pipe cannot be read again"));
    cluster.fails("ls s:piped", 1, "there is no file");
}

#[test]
fn a_pipe_that_outgrows_its_location_is_refused() {
    let cluster = Cluster::of(1).start();
    cluster.ok("location set a1 --capacity 20MB");
    let landing = cluster.path("landing").display().to_string();
    cluster.ok(&format!("location add landing --agent a1 --path {landing} --transient --capacity 100MB"));
    cluster.write("waiting", noise("waiting", 70 * MIB));
    cluster.ok("put waiting s:waiting --to landing");
    for location in ["a1", "landing"] {
        let line = format!("head -c 24M /dev/urandom | $DROVER put - s:piped --to {location}");
        let ran = Ran::of(&mut shell(&cluster, &line));
        assert_eq!(ran.code, Some(1));
        assert!(ran.stderr.contains("room"), "{}", ran.stderr);
        cluster.fails("ls s:piped", 1, "there is no file");
    }
}

#[test]
fn a_next_host_that_dies_or_goes_silent_does_not_fail_the_put() {
    for fault in [Link::Refused, Link::Silent] {
        let watched = Watched::start(Cluster::of(2));
        let cluster = &watched.cluster;
        let next = &watched.links[1];
        cluster.write("file", noise("file", 40 * MIB));
        let mut put = next.stall_after(4 * MIB as u64, || cluster.spawn("put file s:file --to a1 --copies 2"));
        next.set(fault);
        assert_eq!(put.exit_code(), Some(0), "{}", put.output());
        assert_eq!(cluster.places("s:file"), "a1");
        next.set(Link::Refused);
        wait_until_closed(next);
        next.set(Link::Open);
        cluster.wait_for_places("s:file", "a1,a2");
        cluster.assert_reads("s:file --from a2", "file");
        cluster.ok("rm s:file --purge");
        trees::wait_until_empty(&cluster.store("a2"));
    }
}

#[test]
fn agents_of_release_1_still_take_and_give_everything() {
    let Some(release) = Release1::find("the data path with agents of release 1") else { return };
    let mut cluster = Builder { binary: release.drover, ..Cluster::of(2) }.start();
    cluster.binary = binary();
    cluster.restart_coordinator(0, &[]);
    cluster.restart_agent("a2", "");
    cluster.wait_until_online();
    for (landing, size) in [("a1", 9 * MIB), ("a2", 10 * MIB), ("a1", 9 * MIB + 1), ("a2", 10 * MIB + 1)] {
        let text = prose("text", size);
        cluster.write("file", &text);
        cluster.ok(&format!("put file s:{landing} --to {landing} --copies 2 --wait"));
        for location in ["a1", "a2"] {
            cluster.assert_reads(&format!("s:{landing} --from {location}"), "file");
        }
        assert_eq!(
            cluster.ok(&format!("cat s:{landing} --range 2000000-2000009")).as_bytes(),
            &text[2_000_000..2_000_010]
        );
    }
    cluster.write("file", prose("piped", 12 * MIB));
    let line = "cat file | $DROVER put - s:piped --to a1 --on a1 && $DROVER get s:piped - | cmp - file";
    output_of(shell(&cluster, line).env("TMPDIR", cluster.path("")));
}

#[test]
fn an_agent_of_release_1_goes_on_from_the_middle_of_a_block() {
    let Some(release) = Release1::find("resuming at an agent of release 1") else { return };
    let mut watched = Watched::start(Builder { binary: release.drover, ..Cluster::of(1) });
    watched.cluster.binary = binary();
    let Watched { cluster, links } = &mut watched;
    cluster.write("file", noise("file", 20 * MIB));
    let mut put = links[0].stall_after(18 * MIB as u64, || cluster.spawn("put file s:file"));
    let store = cluster.store("a1");
    until("most is written", || trees::contents(&store).first().is_some_and(|(_, size)| *size > 15 * MIB as u64));
    put.kill();
    cluster.agent("a1").kill();
    links[0].set(Link::Refused);
    wait_until_closed(&links[0]);
    links[0].set(Link::Open);
    fs::File::options().write(true).open(largest_content(&store)).unwrap().set_len(15 * MIB as u64 - 1000).unwrap();
    cluster.agent("a1").start();
    cluster.wait_until_online();
    assert_eq!(cluster.number("put file s:file", "/bytes_sent"), 5 * MIB as u64 + 1000);
    cluster.assert_reads("s:file", "file");
}

#[test]
fn a_file_that_is_open_for_writing_is_read_twice_since_its_times_may_hide_a_change() {
    let cluster = Cluster::of(1).start();
    cluster.write("file", noise("file", 10 * MIB));
    let _writer = fs::File::options().write(true).open(cluster.path("file")).unwrap();
    assert!(bytes_read_by(&cluster, "put file s:file") >= 20 * MIB);
}

#[test]
fn a_file_that_grows_large_after_the_scan_stops_no_other() {
    let watched = Watched::start(Cluster::of(1));
    let cluster = &watched.cluster;
    for number in 0..24 {
        cluster.write(&format!("tree/early{number}"), noise(&number.to_string(), 5 * MIB));
    }
    cluster.write("tree/log", "short");
    cluster.write("tree/neighbour", "short too");
    let mut put = watched.links[0].stall_after(MIB as u64, || cluster.spawn("put tree s:tree"));
    cluster.write("tree/log", prose("log", 9 * MIB));
    watched.links[0].set(Link::Open);
    assert_eq!(put.exit_code(), Some(0), "{}", put.output());
    cluster.assert_reads("s:tree/log", "tree/log");
}

//! Put a tree, get two verified copies, and read it back.

use std::{
    fs,
    io::Write,
    os::unix::fs::{PermissionsExt, symlink},
    process::Stdio,
};

use drover_integration_tests::{
    Cluster,
    cluster::{Ran, drover},
    process::Process,
    trees::{self, noise},
    until,
};

use crate::support::{largest_content, rows};

#[test]
fn both_copies_come_back_after_every_process_is_killed() {
    let mut cluster = Cluster::of(3).etcd(1).start();
    cluster.make_tree("tree", 300);
    cluster.write("tree/large", noise("large", 20 << 20));
    cluster.ok("put tree s:tree --copies 2 --wait");
    let places = cluster.places("s:tree");
    let Cluster { coordinators, agents, etcd, .. } = &mut cluster;
    let mut all: Vec<_> =
        coordinators.iter_mut().chain(agents.values_mut()).chain(&mut etcd.as_mut().unwrap().members).collect();
    for process in &mut all {
        process.kill();
    }
    for process in &mut all {
        process.start();
    }
    assert_eq!(places.split(',').count(), 2);
    for location in places.split(',') {
        cluster.assert_reads(&format!("s:tree --from {location}"), "tree");
    }
}

#[test]
fn up_is_one_command_and_comes_back_with_everything() {
    let home = tempfile::tempdir().unwrap();
    let ok = |words: &str| drover_integration_tests::process::output_of(&mut drover(home.path(), words));
    let mut up = Process::started(drover(home.path(), "up --listen 127.0.0.1:0"), home.path().join("log"));
    up.wait_for("ready");
    trees::make(&home.path().join("tree"), 30);
    ok("put tree s:tree --copies 3 --wait");
    up.start();
    up.wait_for("ready");
    ok("get s:tree out --from a3");
    trees::assert_same(&home.path().join("tree"), &home.path().join("out"));
    assert!(Ran::of(&mut drover(home.path(), "up")).stderr.contains("in use by another process"));
    assert!(ok("check --deep").contains("30 files and 90 copies"));
    up.signal(rustix::process::Signal::TERM);
    assert_eq!(up.exit_code(), Some(0));
}

#[test]
fn a_second_name_costs_no_space_and_removing_both_empties_the_stores() {
    let cluster = Cluster::of(3).start();
    cluster.make_tree("tree", 200);
    cluster.ok("put tree s:one --copies 2 --wait");
    let before = trees::disk_usage(&cluster.path("disks"));
    assert_eq!(cluster.number("put tree other:two --copies 2 --wait", "/bytes_sent"), 0);
    assert!(trees::disk_usage(&cluster.path("disks")) < before + before / 50);
    cluster.ok("rm -r s:one other:two");
    until("the stores are empty", || ["a1", "a2", "a3"].iter().all(|name| trees::is_empty_store(&cluster.store(name))));
}

#[test]
fn putting_again_sends_only_what_changed_and_delete_drops_what_is_gone() {
    let cluster = Cluster::of(2).start();
    cluster.make_tree("tree", 50);
    let rule = cluster.field("put tree s:tree --copies 2 --wait", "/rule");
    let listing = cluster.json("ls s:tree");
    let again = cluster.json("put tree s:tree --copies 2 --wait");
    assert_eq!(again["bytes_sent"], 0);
    assert_eq!(again["changed"], 0);
    assert_eq!(again["rule"], *rule);
    assert_eq!(cluster.json("ls s:tree"), listing);

    cluster.write("tree/d0/f0", "edited");
    fs::rename(cluster.path("tree/d4/f9"), cluster.path("tree/renamed")).unwrap();
    fs::remove_file(cluster.path("tree/d1/f1")).unwrap();
    cluster.write("tree/d1/f1/now a directory", "x");
    fs::remove_dir_all(cluster.path("tree/d2")).unwrap();
    cluster.write("tree/d2", "now a file");
    let plan = cluster.json("put tree s:tree --delete --dry-run");
    assert_eq!(plan["changed"], 4, "{plan}");
    assert_eq!(plan["deleted"], 12, "{plan}");
    assert_eq!(cluster.json("ls s:tree"), listing, "{plan}");
    let ran = cluster.fails("put tree s:tree", 3, "skipped s:tree/d2: s:tree/d2 is a directory");
    assert!(ran.stdout.contains("17 B sent"));
    assert_eq!(cluster.number("put tree s:tree --delete --wait", "/deleted"), 12);
    cluster.assert_reads("s:tree", "tree");

    fs::create_dir(cluster.path("unmounted")).unwrap();
    cluster.fails("put unmounted s:tree --delete", 1, "is empty");
    cluster.assert_reads("s:tree", "tree");
}

#[test]
fn excluded_paths_are_neither_put_nor_deleted() {
    let cluster = Cluster::of(1).start();
    for path in ["keep", "a.tmp", "sub/b.tmp", "sub/cache/c", "cache", "build/d", "sub/build/e"] {
        cluster.write(&format!("tree/{path}"), path);
    }
    let names = |name: &str| {
        let prefix = format!("{name}/");
        let listed = rows(&cluster, &format!("ls {name}"));
        listed.iter().map(|row| row["name"].as_str().unwrap()[prefix.len()..].to_owned()).collect::<Vec<_>>()
    };
    let excludes = "--exclude *.tmp --exclude cache/ --exclude /build";
    cluster.ok(&format!("put tree s:a {excludes}"));
    assert_eq!(names("s:a"), ["cache", "keep", "sub/build/e"]);
    cluster.ok("put tree s:b");
    cluster.ok(&format!("put tree s:b --delete {excludes}"));
    assert_eq!(names("s:b").len(), 7);
}

#[test]
fn get_falls_over_when_a_copy_is_down_or_corrupt_and_never_gives_bad_bytes() {
    let mut cluster = Cluster::of(2).start();
    cluster.make_tree("tree", 30);
    cluster.write("tree/large", noise("large", 9 << 20));
    cluster.ok("put tree s:tree --copies 2 --wait");
    cluster.ok("location set a2 --read-cost 5");
    cluster.agent("a1").kill();
    cluster.assert_reads("s:tree", "tree");
    for (path, _) in &trees::contents(&cluster.store("a1")) {
        trees::flip_bit(path, 5);
    }
    cluster.agent("a1").start();
    cluster.wait_until_online();
    cluster.assert_reads("s:tree", "tree");
    until("the read has had the bad copies replaced", || cluster.run("check --deep").code == Some(0));
    cluster.settle();

    for location in ["a1", "a2"] {
        trees::flip_bit(&largest_content(&cluster.store(location)), 5);
    }
    cluster.fails("get s:tree partly", 3, "skipped s:tree/large");
    assert!(cluster.fails("get s:tree/large -", 1, "s:tree/large").stdout.is_empty());
    assert_eq!(fs::read_dir(cluster.path("partly")).unwrap().count(), 5);
    until("the loss is known", || cluster.ok("status").contains("DATA LOST: 1 file"));
    cluster.ok("put tree s:tree --wait");
    cluster.assert_reads("s:tree", "tree");
}

#[test]
fn get_never_writes_outside_its_destination() {
    let cluster = Cluster::of(1).start();
    cluster.write("outside/victim", "untouched");
    let untouched = trees::describe(&cluster.path("outside"));
    fs::create_dir(cluster.path("links")).unwrap();
    symlink(cluster.path("outside"), cluster.path("links/door")).unwrap();
    cluster.write("evil", "overwritten");
    cluster.ok("put links s:links");
    cluster.fails("put evil s:links/door/victim", 1, "s:links/door is a file");
    cluster.fails("put evil s:links/../victim", 2, "is . or ..");
    // An attached member whose path leads through another member, which is a symlink.
    cluster.ok("put evil s:door/victim");
    cluster.ok("attach s:links s:door/victim");
    cluster.fails("get s:links first", 3, "skipped");

    cluster.write("tree/dir/victim", "overwritten");
    cluster.write("tree/file", "overwritten");
    cluster.ok("put tree s:tree");
    fs::create_dir(cluster.path("second")).unwrap();
    symlink(cluster.path("outside"), cluster.path("second/dir")).unwrap();
    symlink(cluster.path("outside/victim"), cluster.path("second/file")).unwrap();
    cluster.fails("get s:tree second", 3, "s:tree/dir/victim: a file or symlink is where a directory should be");
    assert!(!cluster.path("second/file").is_symlink());
    trees::assert_described(&untouched, &cluster.path("outside"));
}

#[test]
fn stdin_stdout_and_sha256_work() {
    let cluster = Cluster::of(1).start();
    cluster.ok("scope set lab --hash sha256");
    let mut put = cluster.command("put - lab:piped").stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
    put.stdin.take().unwrap().write_all(b"abc").unwrap();
    assert!(put.wait().unwrap().success());
    assert_eq!(cluster.ok("get lab:piped -"), "abc");
    assert_eq!(
        cluster.field("ls lab:piped", "/0/digest"),
        "sha256:ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"
    );
}

#[test]
fn bad_input_gets_its_cause_and_leaves_nothing_half_made() {
    let cluster = Cluster::of(2).start();
    cluster.make_tree("tree", 10);
    cluster.ok("location set a2 --capacity 1kB");
    for (words, code, cause) in [
        ("put missing s:x", 1, "missing: No such file"),
        ("put tree noscope", 2, "scope:path"),
        ("put tree s:x --copies 3", 1, "only 1 of the 3 locations"),
        ("put tree s:x --copies 2", 1, "a2 has room for 1.0 kB"),
        ("put tree/d0/f0 s:x --copies 1 --on a1|", 2, "expected a name"),
        ("put tree s:x --copies 1 --on a7", 1, "matches no location"),
        ("put tree s:x --to a11", 1, "did you mean a1?"),
        ("put tree/d4/f9 s:x --to a2", 1, "location a2 is full"),
        ("get s:nothing out", 1, "there is no file, dataset or container s:nothing"),
        ("rm s:nothing", 1, "s:nothing"),
        ("rule show zzz", 1, "there is no id 'zzz'"),
        ("location add a1 --agent a1 --path /tmp/x", 1, "already a location a1"),
        ("location add b --agent a1 --path relative", 2, "must be absolute"),
        ("location set a1 --capacity 10G", 2, "GB or GiB"),
        (&format!("put tree s:{}", "x".repeat(5000)), 2, "limit of 4096"),
        (&format!("location ls {}", "(".repeat(100)), 2, "limit of 32"),
    ] {
        cluster.fails(words, code, cause);
    }
    for words in ["ls", "rule ls", "location ls nowhere"] {
        assert_eq!(cluster.ok(&format!("{words} --json")), "[]\n", "{words}");
    }
    assert!(!cluster.path("out").exists());
    assert_eq!(cluster.number("status", "/files"), 0);
}

#[test]
fn long_lists_are_paged_and_end_quietly_in_a_closed_pipe() {
    let cluster = Cluster::of(1).start();
    for number in 0..5500 {
        cluster.write(&format!("tree/{number}"), "");
    }
    cluster.ok("put tree s:tree --copies 1");
    let listed = rows(&cluster, "ls s:tree");
    assert_eq!(listed.len(), 5500);
    assert!(listed.is_sorted_by_key(|row| row["name"].as_str()));
    let mut ls = cluster.command("ls s:tree").stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    drop(ls.stdout.take());
    let output = ls.wait_with_output().unwrap();
    assert!(output.status.success(), "{output:?}");
    assert!(output.stderr.is_empty(), "{output:?}");
    let closed = |words: &str| {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let mut child = cluster.command(words).stdout(writer).spawn().unwrap();
        drover_integration_tests::eventually(words, || child.try_wait().unwrap()).code()
    };
    let away = cluster.path("away");
    fs::rename(cluster.store("a1"), &away).unwrap();
    assert_eq!(closed("check"), Some(1));
    assert_eq!(closed("status --watch"), Some(0));
    fs::rename(away, cluster.store("a1")).unwrap();
    assert_eq!(cluster.number("rm -r s:tree", "/files"), 5500);
}

#[test]
fn a_renamed_file_keeps_its_old_name_until_its_new_one_is_stored() {
    let cluster = Cluster::of(1).start();
    cluster.write("tree/old", "content");
    cluster.ok("put tree s:tree");
    cluster.ok("container add s:tree/new");
    fs::rename(cluster.path("tree/old"), cluster.path("tree/new")).unwrap();
    cluster.fails("put tree s:tree --delete", 3, "what is gone was not deleted");
    assert_eq!(cluster.ok("get s:tree/old -"), "content");
}

#[test]
fn root_never_gets_a_set_id_file_from_somebody_else() {
    let cluster = Cluster::of(1).start();
    cluster.write("program", "");
    fs::set_permissions(cluster.path("program"), fs::Permissions::from_mode(0o4755)).unwrap();
    cluster.ok("put program s:program");
    cluster.ok("get s:program out");
    let mode = fs::metadata(cluster.path("out")).unwrap().permissions().mode() & 0o7777;
    assert_eq!(mode, if rustix::process::geteuid().is_root() { 0o755 } else { 0o4755 });
}

//! What goes wrong with files and disks for the users of other tools.

use std::{
    ffi::OsStr,
    fs::{self, File, Permissions},
    io::Write,
    os::unix::{
        ffi::OsStrExt,
        fs::{PermissionsExt, symlink},
        net::UnixListener,
    },
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    time::{Duration, UNIX_EPOCH},
};

use drover_integration_tests::{
    Cluster, block_on,
    cluster::drover,
    disks::Disk,
    has_root,
    process::{Process, output_of},
    trees::{self, noise},
    until,
};
use drover_proto::v1::{CommitUploadRequest, FileSpec, StatRequest, stat_response::Entry};

use crate::support::{content_bytes, rows};

#[test]
fn odd_names_come_back_exactly_and_are_shown_escaped() {
    let cluster = Cluster::of(1).start();
    let names: [&[u8]; 7] =
        [b"tab\there", b"new\nline", b"-dash", b"co:lon", b"not\xffutf8/\xfe", b"back\\slash", b"\x1b[31mred"];
    for name in names {
        trees::write(&cluster.path("tree").join(OsStr::from_bytes(name)), name);
    }
    cluster.ok("put tree s:tree");
    cluster.assert_reads("s:tree", "tree");
    let table = cluster.ok("ls s:tree");
    assert_eq!(table.lines().count(), 8);
    for escaped in [r"tab\there", r"new\nline", r"not\xffutf8/\xfe", r"back\\slash", r"\u{1b}[31mred"] {
        assert!(table.contains(escaped), "{table}");
    }
    assert_eq!(cluster.field("ls s:tree", "/5/name_hex"), hex::encode(b"s:tree/not\xffutf8/\xfe"));
    output_of(cluster.command("rm").arg(OsStr::from_bytes(b"s:tree/not\xffutf8/\xfe")));
    for line in cluster.coordinators[0].output().lines() {
        assert!(!line.contains('\x1b'), "{line:?}");
        assert!(line.starts_with("20") || line.starts_with("ready"), "{line:?}");
    }
}

#[test]
fn names_of_255_bytes_come_back() {
    let cluster = Cluster::of(1).start();
    let long = "n".repeat(255);
    cluster.write(&format!("tree/{long}/{long}"), noise("large", 9 << 20));
    symlink("target", cluster.path(&format!("tree/{}", "l".repeat(255)))).unwrap();
    cluster.ok("put tree s:tree");
    cluster.assert_reads("s:tree", "tree");
}

#[test]
fn a_file_that_keeps_growing_is_named_and_skipped() {
    let cluster = Cluster::of(1).start();
    cluster.write("tree/steady", "steady");
    cluster.write("tree/growing", noise("growing", 64 << 20));
    let done = AtomicBool::new(false);
    let ran = std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut file = File::options().append(true).open(cluster.path("tree/growing")).unwrap();
            while !done.load(SeqCst) && file.write_all(b"more").is_ok() {
                std::thread::sleep(Duration::from_micros(200));
            }
        });
        let ran = cluster.run("put tree s:tree");
        done.store(true, SeqCst);
        ran
    });
    assert_eq!(ran.code, Some(3), "{ran:?}");
    assert!(ran.stderr.contains("skipped s:tree/growing: it keeps changing"), "{ran:?}");
    assert_eq!(rows(&cluster, "ls s:tree").len(), 1);
    cluster.ok("put tree s:tree");
    cluster.assert_reads("s:tree", "tree");
}

#[test]
fn kinds_modes_and_times_come_back_and_sockets_are_named() {
    let cluster = Cluster::of(1).start();
    for (name, mode) in [("empty", 0o600), ("read-only", 0o444), ("program", 0o755), ("shut/inside", 0o640)] {
        cluster.write(&format!("tree/{name}"), if name == "empty" { "" } else { name });
        fs::set_permissions(cluster.path(&format!("tree/{name}")), Permissions::from_mode(mode)).unwrap();
    }
    fs::create_dir_all(cluster.path("tree/hollow/inner")).unwrap();
    fs::set_permissions(cluster.path("tree/shut"), Permissions::from_mode(0o550)).unwrap();
    for (target, name) in [("../nowhere", "dangling"), ("shut", "to-dir"), ("/etc/passwd", "absolute")] {
        symlink(target, cluster.path(&format!("tree/{name}"))).unwrap();
    }
    File::open(cluster.path("tree/program"))
        .unwrap()
        .set_modified(UNIX_EPOCH - Duration::new(1000, 123_456_789))
        .unwrap();
    UnixListener::bind(cluster.path("tree/socket")).unwrap();
    let mut expected = trees::describe(&cluster.path("tree"));
    expected.remove(std::path::Path::new("socket"));
    cluster.fails("put tree s:tree", 3, "skipped s:tree/socket: it is a socket, pipe or device");
    for _ in 0..2 {
        cluster.ok("get s:tree out");
        trees::assert_described(&expected, &cluster.path("out"));
    }
}

#[test]
fn an_edit_that_keeps_size_and_mtime_is_noticed() {
    let cluster = Cluster::of(1).start();
    cluster.write("tree/file", "before");
    cluster.ok("put tree s:tree");
    let mtime = fs::metadata(cluster.path("tree/file")).unwrap().modified().unwrap();
    cluster.write("tree/file", "after!");
    File::open(cluster.path("tree/file")).unwrap().set_modified(mtime).unwrap();
    assert_eq!(cluster.number("put tree s:tree", "/changed"), 1);
    cluster.assert_reads("s:tree", "tree");

    // What no timestamp shows, as after a write through a stale mapping: the catalogue has this stamp with other bytes.
    let client = cluster.client();
    let stat = StatRequest { name: "s:tree/file".into() };
    let spec = || match block_on(client.stat(stat.clone())).unwrap().entry {
        Some(Entry::File(file)) => file.spec.unwrap(),
        _ => panic!("not a file"),
    };
    let stamp = spec().stamp;
    cluster.write("other", "others");
    cluster.ok("put other s:tree/file");
    let files = vec![FileSpec { stamp, ..spec() }];
    block_on(client.commit_upload(CommitUploadRequest { files, ..Default::default() })).unwrap();
    assert_eq!(cluster.number("put tree s:tree", "/changed"), 0);
    assert_eq!(cluster.number("put tree s:tree --rehash", "/changed"), 1);
}

#[test]
fn an_unmounted_disk_is_unavailable_and_not_empty() {
    let mut cluster = Cluster::of(2).start();
    cluster.make_tree("tree", 20);
    let rule = cluster.field("put tree s:tree --copies 2 --wait", "/rule");
    fs::rename(cluster.store("a1"), cluster.path("unmounted")).unwrap();
    fs::create_dir(cluster.store("a1")).unwrap();
    for _ in 0..2 {
        until("it is seen to be away", || cluster.ok("status").contains("is the disk mounted?"));
        cluster.fails("put tree s:other --to a1", 1, "is the disk mounted?");
        cluster.fails("check", 1, "location a1 cannot be checked");
        assert_eq!(cluster.field(&format!("rule show {rule}"), "/state"), "STUCK");
        assert_eq!(cluster.places("s:tree"), "a1,a2");
        cluster.assert_reads("s:tree", "tree");
        cluster.restart_agent("a1", "");
    }
    cluster.ok("rm s:tree/d4/f9");
    fs::remove_dir(cluster.store("a1")).unwrap();
    fs::rename(cluster.path("unmounted"), cluster.store("a1")).unwrap();
    cluster.settle();
    assert_eq!(trees::contents(&cluster.store("a1")).len(), 2);
}

#[test]
fn a_full_disk_says_so_names_nothing_broken_and_can_still_be_emptied() {
    if !has_root("the full disk test") {
        return;
    }
    // The store, the agent's database and the metadata are all on the disk that fills.
    let disk = Disk::tmpfs(96);
    let home = tempfile::tempdir().unwrap();
    let command = |words: &str| {
        let mut command = drover(home.path(), words);
        command.env("DROVER_CONFIG", disk.path.join("client.toml"));
        command
    };
    let mut up = Process::started(
        command(&format!("up --agents 1 --listen 127.0.0.1:0 --dir {}", disk.path.display())),
        home.path().join("log"),
    );
    up.wait_for("ready");
    let store = disk.path.join("agents/a1/store");
    trees::make(&home.path().join("tree"), 300);
    trees::write(&home.path().join("large"), noise("large", 40 << 20));
    output_of(&mut command("put tree s:tree"));
    output_of(&mut command("agent set a1 --bandwidth 5MB"));
    let bytes_of_tree = content_bytes(&store);
    let mut put = Process::started(command("put large s:large"), home.path().join("put.log"));
    until("the write has begun", || content_bytes(&store) > bytes_of_tree + (1 << 20));
    disk.fill();
    assert_eq!(put.exit_code(), Some(1), "{}", put.output());
    assert!(put.output().contains("the disk is full"), "{}", put.output());
    assert!(!output_of(&mut command("ls s:")).contains("large"));
    assert_eq!(content_bytes(&store), bytes_of_tree);

    disk.fill();
    output_of(&mut command("check --deep"));
    output_of(&mut command("rm -r s:tree --purge"));
    until("the store is empty", || trees::is_empty_store(&store));
    output_of(&mut command("check --deep"));
}

#[test]
fn removing_one_of_two_names_with_the_same_content_leaves_the_other() {
    let cluster = Cluster::of(1).start();
    for (name, size) in [("packed", 100), ("object", 300_000)] {
        cluster.write(name, noise(name, size));
        for which in ["first", "second"] {
            cluster.ok(&format!("put {name} s:{which}"));
        }
        cluster.ok("rm s:first");
        cluster.settle();
        cluster.assert_reads("s:second", name);
    }
}

//! What `get` finds at its destination, and what `put -` and `get -` leave in TMPDIR.

use std::{
    fs::{self, File, Permissions},
    io::{Read, Write},
    os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt, symlink},
    process::Stdio,
};

use drover_integration_tests::{
    Cluster,
    cluster::Ran,
    disks::Disk,
    has_root,
    process::run,
    trees::{self, noise},
};
use rustix::process::Signal;

#[test]
fn get_writes_into_a_pipe_a_device_and_a_link_to_stdout() {
    let cluster = Cluster::of(1).start();
    cluster.write("src/f", "content");
    cluster.ok("put src t:src");
    let kind = |path: &str| cluster.path(path).symlink_metadata().unwrap().file_type();

    fs::create_dir(cluster.path("out")).unwrap();
    run(&format!("mkfifo {}", cluster.path("out/f").display()));
    let mut pipe = File::options().read(true).write(true).open(cluster.path("out/f")).unwrap();
    cluster.ok("get t:src/f out/f");
    assert!(kind("out/f").is_fifo());
    let mut read = [0; 7];
    pipe.read_exact(&mut read).unwrap();
    assert_eq!(&read, b"content");
    cluster.fails("get t:src out", 1, "a pipe, socket or device is in its place");
    assert!(kind("out/f").is_fifo());

    symlink("/proc/self/fd/1", cluster.path("stdout")).unwrap();
    assert_eq!(cluster.ok("get t:src/f stdout"), "content");
    let ran = Ran::of(cluster.command("get t:src/f stdout").stdout(File::create(cluster.path("redirected")).unwrap()));
    assert_eq!(ran.code, Some(0));
    assert_eq!(fs::read(cluster.path("redirected")).unwrap(), b"content");
    assert!(kind("stdout").is_symlink());

    if has_root("a device of its own") {
        run(&format!("mknod {} c 1 3", cluster.path("null").display()));
        cluster.ok("get t:src/f null");
        assert!(kind("null").is_char_device());
    }
}

#[test]
fn a_directory_that_exists_keeps_its_mode_and_a_new_one_gets_the_trees() {
    let cluster = Cluster::of(1).start();
    cluster.write("src/f", "content");
    fs::create_dir(cluster.path("shared")).unwrap();
    for (path, mode) in [("src", 0o700), ("shared", 0o1777)] {
        fs::set_permissions(cluster.path(path), Permissions::from_mode(mode)).unwrap();
    }
    cluster.ok("put src t:src");
    let modes = ["shared", "new"].map(|path| {
        cluster.ok(&format!("get t:src {path}"));
        cluster.path(path).metadata().unwrap().mode() & 0o7777
    });
    assert_eq!(modes, [0o1777, 0o700]);
}

#[test]
fn nothing_stays_in_tmpdir_however_a_pipe_is_interrupted() {
    let mut cluster = Cluster::of(1).start();
    let scratch = cluster.path("scratch");
    fs::create_dir(&scratch).unwrap();
    let mut put = cluster.command("put - t:f").env("TMPDIR", &scratch).stdin(Stdio::piped()).spawn().unwrap();
    // More than a pipe holds, so that some of it has been read.
    put.stdin.as_mut().unwrap().write_all(&noise("input", 1 << 20)).unwrap();
    put.kill().unwrap();
    put.wait().unwrap();
    assert_eq!(trees::walk(&scratch).len(), 1);

    cluster.write("large", noise("large", 20 << 20));
    cluster.ok("put large t:large");
    let proxy = cluster.proxy_agent("a1");
    let mut command = cluster.command("get t:large -");
    command.env("TMPDIR", &scratch);
    let log = cluster.path("get.log");
    let mut get = proxy.stall_after(10 << 20, || drover_integration_tests::process::Process::started(command, log));
    get.signal(Signal::TERM);
    get.exit_code();
    assert_eq!(trees::walk(&scratch).len(), 1);
    cluster.restart_agent("a1", "");
}

#[test]
fn an_error_about_space_names_the_directory_that_is_full() {
    if !has_root("a small disk") {
        return;
    }
    let disk = Disk::tmpfs(1);
    let full = disk.path.to_string_lossy();
    let cluster = Cluster::of(1).start();
    cluster.write("large", noise("large", 2 << 20));
    cluster.ok("put large t:large");
    cluster.fails(&format!("get t:large {full}"), 1, &full);
    // Pipes need no room there.
    for words in ["put - t:f", "get t:large -"] {
        let input = File::open(cluster.path("large")).unwrap();
        let ran = Ran::of(cluster.command(words).env("TMPDIR", &disk.path).stdin(input));
        assert_eq!(ran.code, Some(0), "{words}: {}", ran.stderr);
    }
}

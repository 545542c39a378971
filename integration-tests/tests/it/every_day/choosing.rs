//! `--include`, `--exclude`, `-x` and `--max-delete` mean the same in put, get and mirrors.

use drover_integration_tests::{
    Cluster, has_root,
    mirror::{self, RUN},
    process::run,
};

use super::{paths, with_a_tree};

/// Brings `src` to three places: by a put and a get, by a get alone, and by the mirror `m`. Returns the exit codes.
fn send_three_ways(cluster: &Cluster, flags: &str) -> [Option<i32>; 3] {
    cluster.ok("put src t:whole --delete");
    cluster.ok(&format!("mirror set m --all-files {flags}"));
    let codes = [format!("put src t:src --delete {flags}"), format!("get t:whole got --delete {flags}"), RUN.into()];
    let codes = codes.map(|words| cluster.run(&words).code);
    cluster.ok("get t:src put --delete");
    codes
}

#[track_caller]
fn assert_all_have(cluster: &Cluster, expected: &str) {
    assert_eq!(["put", "got", "dst"].map(|place| paths(cluster, place)), [expected; 3]);
}

#[test]
fn what_is_excluded_is_neither_taken_nor_deleted_unless_that_is_asked_for() {
    let cluster = with_a_tree();
    cluster.add_mirror("");
    send_three_ways(&cluster, "");
    cluster.bash("cd src; rm b.jpg d.txt; echo >new.jpg; echo >keep.jpg; echo changed >d/c.jpg");
    cluster.write("patterns", "\u{feff}# pictures\r\n+ keep.jpg\r\n\r\n*.jpg\r\n");
    assert_eq!(send_three_ways(&cluster, "--exclude-from patterns"), [Some(0); 3]);
    assert_all_have(&cluster, "a.txt b.jpg d d/c.jpg d/e d/e/f.txt empty keep.jpg link");
    assert_eq!(cluster.bash("stat -c %s {put,got,dst}/d/c.jpg"), "300\n".repeat(3));
    assert_eq!(send_three_ways(&cluster, "--exclude-from patterns --delete-excluded"), [Some(0); 3]);
    assert_all_have(&cluster, "a.txt d d/e d/e/f.txt empty keep.jpg link");

    cluster.fails("put src t:src --exclude-from missing", 1, "the patterns in missing");
    cluster.fails("put src t:src --exclude-from /dev/zero", 2, "limit");
    cluster.fails("mirror set m --exclude [a", 2, "is not a pattern");
    cluster.bash("seq -f /d/file%g 50000 | drover put src t:src --exclude-from -");
}

#[test]
fn past_max_delete_nothing_is_deleted() {
    let cluster = with_a_tree();
    cluster.add_mirror("");
    send_three_ways(&cluster, "");
    let before = paths(&cluster, "src");
    cluster.bash("cd src; rm -r d a.txt");
    cluster.ok("put src t:whole --delete");
    let refusal = "3 files would be deleted, which is more than --max-delete 2, so none is";
    cluster.fails("put src t:src --delete --max-delete 2", 3, refusal);
    cluster.fails("get t:whole got --delete --max-delete 2", 3, refusal);
    cluster.ok("mirror set m --max-delete 2");
    cluster.run_mirror_into(refusal);
    cluster.ok("get t:src put --delete");
    assert_all_have(&cluster, &before);
    assert_eq!(send_three_ways(&cluster, "--max-delete 3"), [Some(0); 3]);
    assert_all_have(&cluster, "b.jpg d.txt empty link");

    cluster.bash("rm src/link");
    cluster.ok("mirror set m --max-delete 0");
    cluster.ok(&format!("{RUN} --force"));
    assert!(!cluster.path("dst/link").is_symlink());
}

#[test]
fn with_one_file_system_a_mounted_disk_is_neither_entered_nor_deleted() {
    if !has_root("a second file system") {
        return;
    }
    struct Mounted(String);
    impl Drop for Mounted {
        fn drop(&mut self) {
            run(&format!("umount --lazy {}", self.0));
        }
    }
    let cluster = with_a_tree();
    cluster.bash("rm -r src/d src/*.* src/link; echo top >src/top; drover rm -r t:src; mount -t tmpfs none src/empty");
    let _mounted = Mounted(cluster.path("src/empty").display().to_string());
    cluster.write("src/empty/first", "1");
    cluster.add_mirror("");
    assert_eq!(send_three_ways(&cluster, "-x"), [Some(0); 3]);
    assert_all_have(&cluster, "empty top");
    send_three_ways(&cluster, "");
    cluster.bash("mv src/empty/{first,second}");
    assert_eq!(send_three_ways(&cluster, "-x"), [Some(0); 3]);
    assert_all_have(&cluster, "empty empty/first top");

    cluster.bash("mkdir only; echo top >only/top; drover put only t:only");
    cluster.ok("get t:only src --delete -x");
    assert_eq!(paths(&cluster, "src"), "empty empty/second top");
}

#[test]
fn two_mirrors_of_one_source_each_send_only_their_own_choice() {
    let cluster = with_a_tree();
    cluster.add_mirror("--exclude *.jpg");
    let whole = mirror::adding(&cluster.path("src"), &cluster.path("whole")).replace("add m", "add whole");
    cluster.ok(&whole);
    for _ in 0..2 {
        cluster.ok(RUN);
        cluster.ok("mirror run whole --wait");
    }
    assert_eq!(paths(&cluster, "dst"), "a.txt d d.txt d/e d/e/f.txt empty link");
    assert_eq!(paths(&cluster, "whole"), paths(&cluster, "src"));
    for row in crate::support::rows(&cluster, "mirror snapshots m") {
        let is_at_target = row["volume"].as_str().unwrap().ends_with("dst");
        assert!(!is_at_target || row["name"].as_str().unwrap().starts_with("drover_m_"), "{row}");
    }
}

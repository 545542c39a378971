//! `get` onto a tree that is there, and of several names.

use drover_integration_tests::trees;

use super::{paths, with_a_tree};
use crate::support::change_lines;

#[test]
fn a_get_onto_a_tree_fetches_only_what_differs_and_deletes_what_a_dry_run_has_named() {
    let cluster = with_a_tree();
    assert_eq!(cluster.number("get t:src back --dry-run", "/changed"), 6);
    assert!(!cluster.path("back").exists());
    cluster.ok("get t:src back");
    assert_eq!(cluster.number("get t:src back", "/bytes_received"), 0);
    cluster.bash(
        "cd back; printf y | dd of=a.txt conv=notrunc status=none; touch -r ../src/a.txt a.txt; touch b.jpg
        rm -r d.txt d/e; mkdir d.txt extra; touch d.txt/x d/e extra/y
        mkdir ../outside; touch ../outside/z; ln -s ../outside out",
    );
    let before = trees::describe(&cluster.path("back"));
    let planned = change_lines(&cluster.json("get t:src back --delete --dry-run")["changes"]);
    trees::assert_described(&before, &cluster.path("back"));
    let done = cluster.json("get t:src back --delete -v");
    let expected = [
        "changed t:src/a.txt content",
        "changed t:src/b.jpg mtime",
        "added t:src/d.txt",
        "removed t:src/d.txt/",
        "removed t:src/d.txt/x",
        "removed t:src/d/e",
        "added t:src/d/e/",
        "added t:src/d/e/f.txt",
        "removed t:src/extra/",
        "removed t:src/extra/y",
        "removed t:src/out",
    ];
    assert_eq!(change_lines(&done["changes"]), expected);
    assert_eq!(planned, expected);
    assert_eq!(done["deleted"], 4);
    assert!(done["bytes_received"].as_u64().unwrap() <= 10 + 5 + 40);
    trees::assert_same(&cluster.path("src"), &cluster.path("back"));
    assert_eq!(paths(&cluster, "outside"), "z");
}

#[test]
fn a_get_deletes_nothing_for_a_name_that_is_empty_or_that_it_could_not_get_whole() {
    let cluster = with_a_tree();
    cluster.write("back/precious", "data");
    cluster.ok("dataset add t:nothing");
    cluster.fails("get t:nothing back --delete", 1, "use --force");
    cluster.write("several/nothing/precious", "data");
    cluster.fails("get t:src t:nothing several --delete", 1, "would remove several/nothing/precious");
    cluster.fails("get t:missing back --delete", 1, "t:missing");
    cluster.fails("get t:missing t:src/a.txt back --delete", 3, "skipped t:missing");
    cluster.write("src/far", "far");
    let far = if cluster.places("t:src/a.txt") == "a1" { "a2" } else { "a1" };
    cluster.ok(&format!("put src/far t:src/far --to {far}"));
    let near = cluster.places("t:src/a.txt");
    cluster.fails(&format!("get t:src back --delete --from {near}"), 3, "nothing more was deleted");
    assert!(cluster.path("back/precious").exists());
    cluster.ok("get t:nothing back --delete --force");
    assert_eq!(paths(&cluster, "back"), "");
}

#[test]
fn several_names_and_patterns_go_under_their_last_parts() {
    let cluster = with_a_tree();
    cluster.write("back/mine", "stays");
    cluster.write("back/d/stale", "goes");
    cluster.ok("get t:src/a.txt t:src/d/ t:src/*.jpg back --delete");
    assert_eq!(paths(&cluster, "back"), "a.txt b.jpg d d/c.jpg d/e d/e/f.txt mine");
    cluster.ok("get t:src/**/*.txt texts");
    assert_eq!(paths(&cluster, "texts"), "a.txt d.txt f.txt");
    cluster.ok("get t:s?c whole");
    trees::assert_same(&cluster.path("src"), &cluster.path("whole/src"));
    cluster.fails("get t:src/*.png none", 1, "no name matches");
    assert_eq!(cluster.ok("cat t:src/d.txt t:src/?.txt").len(), 5 + 10 + 5);
    assert_eq!(cluster.fails("cat t:src/gone t:src/d.txt", 3, "skipped t:src/gone").stdout, "xxxxx");

    // A name that exists is never a pattern.
    cluster.ok("put src/d.txt t:src/*.jpg");
    cluster.ok("get t:src/*.jpg star");
    assert_eq!(cluster.bash("cat star"), "xxxxx");
    cluster.ok("put src/d.txt t:other/a.txt");
    cluster.fails("get t:src/a.txt t:other/a.txt clash", 3, "another member has the same path");
}

#[test]
fn a_directory_with_excluded_files_that_is_in_the_place_of_a_file_stays_whole() {
    let cluster = with_a_tree();
    cluster.bash("mkdir -p back/a.txt back/extra; touch back/a.txt/{data,x.log} back/extra/y.log");
    for flag in ["--dry-run", "-v"] {
        let ran =
            cluster.fails(&format!("get t:src back --delete --exclude *.log {flag}"), 3, "a directory is in its place");
        assert!(!ran.stdout.contains("removed"), "{ran:?}");
    }
    assert_eq!(paths(&cluster, "back/a.txt"), "data x.log");

    cluster.bash("rm -r src/d; echo now a file >src/d");
    cluster.fails("put src t:src --delete --exclude f.txt", 3, "--delete-excluded removes them");
    assert_eq!(cluster.number("du t:src/d", "/files"), 2);
    cluster.ok("put src t:src --delete-excluded --exclude f.txt");

    cluster.ok("get t:src/d single.log --exclude *.log");
    assert_eq!(cluster.bash("cat single.log"), "now a file\n");
    cluster.fails("get t:src t:src/link back --delete --exclude /keep -n", 0, "'/keep' spares nothing");
    cluster.fails("get t:src/d t:src/a.txt", 0, "t:src/a.txt is also a name");
}

#[test]
fn only_a_get_with_sync_waits_for_the_disk() {
    let cluster = with_a_tree();
    let syncs = |flags: &str| {
        cluster.bash(&format!("rm -rf back; strace -f -e trace=syncfs -o trace drover get t:src back {flags}"));
        std::fs::read_to_string(cluster.path("trace")).unwrap().matches("syncfs(").count()
    };
    assert_eq!([syncs(""), syncs("--sync")], [0, 1]);
}

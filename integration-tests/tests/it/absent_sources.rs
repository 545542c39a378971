//! A source that is away is not a source whose files were deleted.

use std::fs;

use drover_integration_tests::{
    Cluster,
    disks::Removable,
    has_root,
    mirror::{self, RUN},
    trees,
};

fn names(cluster: &Cluster, name: &str) -> String {
    let rows = cluster.json(&format!("ls {name}"));
    let names: Vec<_> = rows.as_array().unwrap().iter().map(|row| row["name"].as_str().unwrap()).collect();
    names.join(" ")
}

/// `src/note`, and `f` on a disk at `src/media/disk`.
fn tree_with_a_disk(cluster: &Cluster) -> Removable {
    let disk = Removable::at(cluster.path("src/media/disk"));
    cluster.write("src/note", "note");
    cluster.write("src/media/disk/f", "on the disk");
    disk
}

#[test]
fn put_keeps_the_files_of_a_disk_that_is_away_until_it_is_forced() {
    if !has_root("put of a tree with a disk in it") {
        return;
    }
    let cluster = Cluster::of(1).start();
    let disk = tree_with_a_disk(&cluster);
    cluster.write("src/old", "old");
    cluster.ok("put src t:src");

    disk.unmount();
    cluster.write("src/media/disk/f", "written to the bare mount point");
    fs::remove_file(cluster.path("src/old")).unwrap();
    for flags in ["--dry-run", "", "--delete", "--delete"] {
        cluster.fails(&format!("put src t:src {flags}"), 3, "t:src/media/disk: a disk was mounted there");
        assert_eq!(cluster.ok("get t:src/media/disk/f -"), "on the disk");
    }
    assert_eq!(names(&cluster, "t:src"), "t:src/media/disk/f t:src/note");

    // Some systems remove the mount point too, and the directory above it.
    fs::remove_dir_all(cluster.path("src/media")).unwrap();
    cluster.fails("put src t:src --delete", 3, "t:src/media: a disk was mounted there");
    disk.mount();
    cluster.ok("put src t:src --delete");
    cluster.assert_reads("t:src", "src");

    disk.unmount();
    cluster.ok("put src t:src --delete --force");
    cluster.ok("put src t:src --delete");
    assert_eq!(names(&cluster, "t:src"), "t:src/note");
}

#[test]
fn put_refuses_the_bare_mount_point_of_its_source() {
    if !has_root("put of a disk") {
        return;
    }
    let cluster = Cluster::of(1).start();
    let disk = Removable::at(cluster.path("src"));
    cluster.write("src/f", "on the disk");
    cluster.ok("put src t:src");
    disk.unmount();
    cluster.write("src/f", "stale");
    for flags in ["", "--delete"] {
        cluster.fails(&format!("put src t:src {flags}"), 1, "is its disk mounted?");
    }
    assert_eq!(cluster.ok("get t:src/f -"), "on the disk");
}

#[test]
fn a_tree_from_elsewhere_may_be_added_to_a_dataset_that_came_from_a_disk() {
    if !has_root("put of a disk") {
        return;
    }
    let cluster = Cluster::of(1).start();
    let _disks = [Removable::at(cluster.path("src")), tree_with_a_disk(&cluster)];
    cluster.ok("put src t:src");
    cluster.write("other/more", "more");
    cluster.fails("put other t:src --delete", 1, "is its disk mounted?");
    cluster.ok("put other t:src");
    assert_eq!(names(&cluster, "t:src"), "t:src/media/disk/f t:src/more t:src/note");
}

#[test]
fn a_source_whose_files_were_all_in_a_hidden_directory_can_lose_them_too() {
    let cluster = Cluster::of(2).start();
    cluster.write("src/.git/config", "all that there is");
    cluster.ok("put src t:src");
    cluster.add_mirror("");
    cluster.ok(RUN);
    leave_only(&cluster, ".DS_Store");
    cluster.fails("put src t:src --delete", 1, "is its disk mounted?");
    cluster.run_mirror_into("is its disk mounted?");
}

#[test]
fn a_step_that_was_cut_does_not_go_on_where_its_targets_disk_was() {
    let mut cluster = Cluster::of(2).start();
    cluster.make_tree("src", 5);
    fs::create_dir(cluster.path("usb")).unwrap();
    cluster.ok(&mirror::adding(&cluster.path("src"), &cluster.path("usb/backup")));
    cluster.ok(RUN);
    cluster.write("src/new", "new");
    cluster.agent("a2").command.env("DROVER_CRASH_AT", "step.file_shown");
    cluster.agent("a2").start();
    cluster.ok("mirror run m");
    assert_eq!(cluster.agent("a2").exit_code(), None);

    fs::rename(cluster.path("usb"), cluster.path("unplugged")).unwrap();
    cluster.agent("a2").command.env_remove("DROVER_CRASH_AT");
    for left in ["usb", "usb/backup"] {
        fs::create_dir(cluster.path(left)).unwrap();
        cluster.agent("a2").start();
        cluster.fails(RUN, 1, "is its disk mounted?");
        assert!(!cluster.path("usb/backup/new").exists());
    }
    fs::remove_dir_all(cluster.path("usb")).unwrap();
    fs::rename(cluster.path("unplugged"), cluster.path("usb")).unwrap();
    cluster.ok(RUN);
    trees::assert_same(&cluster.path("src"), &cluster.path("usb/backup"));
}

/// What may be left of a source whose disk is away.
const REMAINS: [&str; 4] = ["d0/", "lost+found/", ".DS_Store", "NOT_MOUNTED"];

/// Replaces all of `src` with one directory, one hidden file or one empty file.
fn leave_only(cluster: &Cluster, path: &str) {
    fs::remove_dir_all(cluster.path("src")).unwrap();
    if path.ends_with('/') {
        fs::create_dir_all(cluster.path("src").join(path)).unwrap();
    } else if path.starts_with('.') {
        cluster.write(&format!("src/{path}"), "x");
    } else {
        cluster.write(&format!("src/{path}"), "");
    }
}

#[test]
fn put_refuses_to_delete_for_a_source_that_has_lost_all_its_files() {
    let cluster = Cluster::of(1).start();
    cluster.make_tree("src", 5);
    cluster.ok("put src t:src");
    let before = names(&cluster, "t:src");
    for path in REMAINS {
        leave_only(&cluster, path);
        cluster.fails("put src t:src --delete", 1, "is its disk mounted?");
        assert_eq!(names(&cluster, "t:src"), before, "{path}");
    }
    assert!(cluster.run("put src t:src").stderr.contains("is its disk mounted?"));
    cluster.ok("put src t:src --delete --force");
    assert_eq!(names(&cluster, "t:src"), "t:src/NOT_MOUNTED");
}

#[test]
fn a_mirror_keeps_the_files_of_a_disk_that_is_away_until_it_is_forced() {
    if !has_root("a mirror of a tree with a disk in it") {
        return;
    }
    let cluster = Cluster::of(2).start();
    let disk = tree_with_a_disk(&cluster);
    cluster.add_mirror("--keep last_n=1 --keep-remote last_n=1");
    cluster.ok(RUN);

    disk.unmount();
    for note in ["second", "third"] {
        cluster.write("src/note", note);
        cluster.fails(RUN, 3, "a disk was mounted there");
        assert_eq!(fs::read_to_string(cluster.path("dst/note")).unwrap(), note);
        assert_eq!(fs::read_to_string(cluster.path("dst/media/disk/f")).unwrap(), "on the disk");
        fs::remove_dir_all(cluster.path("src/media")).ok();
    }
    let status = cluster.ok("status");
    assert!(status.starts_with("BEHIND"), "{status}");
    assert!(status.contains("a disk was mounted there"), "{status}");

    disk.mount();
    cluster.ok(RUN);
    trees::assert_same(&cluster.path("src"), &cluster.path("dst"));
    disk.unmount();
    cluster.ok(&format!("{RUN} --force"));
    cluster.ok(RUN);
    assert!(!cluster.path("dst/media/disk/f").exists());
}

#[test]
fn a_mirror_refuses_a_source_that_has_lost_all_its_files_and_blames_no_target() {
    let cluster = Cluster::of(2).start();
    cluster.make_tree("src", 5);
    cluster.add_mirror("--keep last_n=1 --keep-remote last_n=1");
    cluster.ok(RUN);
    let good = trees::describe(&cluster.path("dst"));
    for path in REMAINS {
        leave_only(&cluster, path);
        cluster.run_mirror_into("is its disk mounted?");
        assert!(!cluster.ok("status").contains("diverged"), "{path}");
        trees::assert_described(&good, &cluster.path("dst"));
    }
    cluster.ok(&format!("{RUN} --force"));
    trees::assert_same(&cluster.path("src"), &cluster.path("dst"));
}

#[test]
fn a_mirror_waits_for_the_disk_of_its_source_and_writes_to_no_bare_mount_point() {
    if !has_root("a mirror from one disk to another") {
        return;
    }
    let cluster = Cluster::of(2).start();
    let source = Removable::at(cluster.path("src"));
    let target = Removable::at(cluster.path("dst"));
    cluster.make_tree("src", 5);
    cluster.add_mirror("");
    cluster.ok(RUN);

    source.unmount();
    cluster.write("src/stale", "stale");
    cluster.run_mirror_into("is not a mount point");
    source.mount();
    cluster.ok(RUN);

    target.unmount();
    cluster.write("src/new", "new");
    cluster.fails(RUN, 1, "is its disk mounted?");
    assert_eq!(trees::walk(&cluster.path("dst")).len(), 1);
    target.mount();
    cluster.ok(RUN);
    trees::assert_same(&cluster.path("src"), &cluster.path("dst"));
}

#[test]
fn empty_stdin_is_stored_with_a_warning() {
    let cluster = Cluster::of(1).start();
    let ran = cluster.run("put - t:dump");
    assert_eq!(ran.code, Some(0), "{ran:?}");
    assert!(ran.stderr.contains("stdin was empty"), "{ran:?}");
}

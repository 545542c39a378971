//! No one path, snapshot or target stops a mirror, and whatever it leaves out is named.

use std::{
    fs::{self, Permissions},
    os::unix::{
        fs::{PermissionsExt, chown, symlink},
        net::UnixListener,
        process::CommandExt,
    },
};

use drover_integration_tests::{
    Cluster,
    cluster::binary,
    disks::Disk,
    has_root,
    mirror::{RUN, adding},
    process::{clean, run},
    trees::{self, noise},
    until,
    zfs::Scratch,
};

const NOBODY: u32 = 65534;

fn read(cluster: &Cluster, path: &str) -> String {
    fs::read_to_string(cluster.path(path)).unwrap()
}

fn set_mode(cluster: &Cluster, path: &str, mode: u32) {
    fs::set_permissions(cluster.path(path), Permissions::from_mode(mode)).unwrap();
}

/// Restarts an agent as a user who is not root, with a copy of the binary that this user can reach.
pub fn demote(cluster: &mut Cluster, name: &str) {
    cluster.agent(name).kill();
    set_mode(cluster, "", 0o777);
    for (path, _) in trees::walk(&cluster.path("agents")) {
        chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
    }
    let copy = cluster.path(&format!("drover-{name}"));
    run(&format!("cp {} {}", binary().display(), copy.display()));
    let as_root = cluster.agent_command(name, "");
    let mut command = clean(copy);
    command.args(as_root.get_args()).envs(as_root.get_envs().filter_map(|(key, value)| Some((key, value?))));
    command.current_dir(cluster.path("")).uid(NOBODY).gid(NOBODY);
    cluster.agent(name).command = command;
    cluster.agent(name).start();
    cluster.agent(name).wait_for("in touch with the leader");
}

fn two_agents() -> Cluster {
    let mut cluster = Cluster::of(0).start();
    cluster.add_agent("a1", "");
    cluster.add_agent("a2", "");
    cluster
}

#[test]
fn a_directory_that_shuts_out_the_agent_neither_stops_a_mirror_nor_makes_it_diverge() {
    if !has_root("agents that are not root") {
        return;
    }
    let mut cluster = two_agents();
    demote(&mut cluster, "a2");
    cluster.write("src/shut/inner/f", "1");
    cluster.add_mirror("");
    for (mode, content) in [(0o000, "2"), (0o400, "3"), (0o100, "4"), (0o755, "5")] {
        for path in ["src/shut/inner", "src/shut", "src"] {
            set_mode(&cluster, path, mode);
        }
        cluster.write("src/shut/inner/f", content);
        cluster.ok(RUN);
        trees::assert_same(&cluster.path("src"), &cluster.path("dst"));
    }

    demote(&mut cluster, "a1");
    set_mode(&cluster, "src/shut", 0o000);
    cluster.fails(RUN, 3, "skipped shut: Permission denied");
    assert_eq!(read(&cluster, "dst/shut/inner/f"), "5");
    set_mode(&cluster, "src/shut", 0o755);
    cluster.ok(RUN);
}

#[test]
fn paths_that_the_targets_file_system_refuses_are_named_and_the_others_arrive() {
    if !has_root("a mirror to exFAT") {
        return;
    }
    let disk = Disk::exfat(32);
    let cluster = two_agents();
    for path in ["a:colon", "Case/f", "case/g", "plain", "what?/f"] {
        cluster.write(&format!("src/{path}"), path);
    }
    symlink("plain", cluster.path("src/link")).unwrap();
    cluster.ok(&adding(&cluster.path("src"), &disk.path.join("dst")));
    for content in ["first", "second"] {
        cluster.write("src/plain", content);
        let ran = cluster.fails(RUN, 3, "skipped at a2");
        assert!(["a:colon:", "case:", "link:", "what?:"].iter().all(|path| ran.stderr.contains(path)), "{ran:?}");
        assert_eq!(fs::read_to_string(disk.path.join("dst/plain")).unwrap(), content);
        assert!(cluster.ok("status").starts_with("BEHIND: mirrors have skipped 4 paths"));
    }
    run(&format!("rm -r {0}/a:colon {0}/case {0}/link {0}/what?", cluster.path("src").display()));
    cluster.ok(RUN);
    assert!(cluster.ok("status").starts_with("SAFE"));
}

#[test]
fn a_path_that_is_too_long_only_at_the_target_is_named_and_the_others_arrive() {
    let cluster = two_agents();
    let part = format!("{}/", "d".repeat(199));
    cluster.write(&format!("src/{}f", part.repeat(19)), "deep");
    let target = format!("dst/{}", part.repeat(2));
    cluster.ok(&adding(&cluster.path("src"), &cluster.path(&target)));
    for content in ["first", "second"] {
        cluster.write("src/plain", content);
        cluster.fails(RUN, 3, "too long there");
        assert_eq!(read(&cluster, &format!("{target}plain")), content);
    }
}

#[test]
fn a_file_that_cannot_be_replaced_or_removed_is_named_and_caught_up_with_later() {
    if !has_root("immutable files") {
        return;
    }
    let disk = Disk::ext4(32);
    let cluster = two_agents();
    for name in ["changed", "plain", "removed"] {
        cluster.write(&format!("src/{name}"), "old");
    }
    let target = disk.path.join("dst");
    cluster.ok(&adding(&cluster.path("src"), &target));
    cluster.ok(RUN);

    run(&format!("chattr +i {0}/changed {0}/removed", target.display()));
    fs::remove_file(cluster.path("src/removed")).unwrap();
    for content in ["second", "third"] {
        for name in ["changed", "plain"] {
            cluster.write(&format!("src/{name}"), content);
        }
        cluster.fails(RUN, 3, "changed: Operation not permitted");
        assert_eq!(fs::read_to_string(target.join("plain")).unwrap(), content);
    }
    run(&format!("chattr -i {0}/changed {0}/removed", target.display()));
    cluster.ok(RUN);
    trees::assert_same(&cluster.path("src"), &target);
}

#[test]
fn a_snapshot_that_does_not_fit_blocks_neither_its_other_files_nor_later_snapshots() {
    if !has_root("small disks") {
        return;
    }
    let disk = Disk::tmpfs(8);
    let cluster = two_agents();
    cluster.write("src/small", "1");
    cluster.ok(&adding(&cluster.path("src"), &disk.path));
    cluster.ok(RUN);

    cluster.write("src/big", noise("big", 12 << 20));
    cluster.write("src/small", "2");
    cluster.run_mirror_into("the disk is full");
    assert_eq!(fs::read_to_string(disk.path.join("small")).unwrap(), "2");
    fs::remove_file(cluster.path("src/big")).unwrap();
    cluster.ok(RUN);
    trees::assert_same(&cluster.path("src"), &disk.path);
}

#[test]
fn a_snapshot_store_that_a_large_file_has_filled_recovers_once_that_file_is_gone() {
    if !has_root("small disks") {
        return;
    }
    for agent in ["a1", "a2"] {
        let disk = Disk::tmpfs(40);
        let mut cluster = two_agents();
        cluster.restart_agent(agent, &format!("--set mirror.dir={}", disk.path.display()));
        cluster.write("src/small", "1");
        cluster.add_mirror("");
        cluster.ok(RUN);
        cluster.write("src/big", noise("big", 48 << 20));
        cluster.run_mirror_into(&disk.path.to_string_lossy());
        fs::remove_file(cluster.path("src/big")).unwrap();
        cluster.write("src/medium", noise("medium", 16 << 20));
        cluster.ok(RUN);
        trees::assert_same(&cluster.path("src"), &cluster.path("dst"));
    }
}

#[test]
fn the_source_is_pruned_while_a_target_stays_down_and_the_target_then_catches_up() {
    let mut cluster = two_agents();
    cluster.write("src/large", noise("large", 4 << 20));
    cluster.add_mirror("--keep last_n=2");
    cluster.ok(RUN);
    cluster.agent("a2").kill();
    for round in 0..6 {
        cluster.write("src/f", round.to_string());
        let before = cluster.field("mirror show m", "/snapshot");
        cluster.ok("mirror run m");
        until("there is a new snapshot", || cluster.field("mirror show m", "/snapshot") != before);
    }
    until("only the newest two and the end of the next step are left", || {
        let listed = cluster.run("mirror snapshots m --json").stdout;
        serde_json::from_str::<Vec<serde_json::Value>>(&listed).unwrap().len() == 3
    });
    cluster.restart_agent("a2", "");
    assert!(cluster.number(RUN, "/bytes_sent") < 1 << 20);
    trees::assert_same(&cluster.path("src"), &cluster.path("dst"));
}

#[test]
fn a_target_inside_its_source_is_refused_however_it_is_reached() {
    let mut cluster = two_agents();
    cluster.write("src/f", "1");
    symlink("src", cluster.path("alias")).unwrap();
    let volume = |agent: &str, path: &str| format!("{agent}:dir:{}", cluster.path(path).display());
    for (from, to) in [
        (volume("a1", "src"), volume("a1", "alias/copy")),
        (volume("a1", "src"), volume("a2", "src/new/copy")),
        (volume("a1", "src"), volume("a2", "alias")),
    ] {
        cluster.fails(&format!("mirror add m --from {from} --to {to}"), 2, "overlaps");
    }

    // An agent that is away cannot be asked until the first run.
    cluster.agent("a2").kill();
    cluster.ok(&adding(&cluster.path("src"), &cluster.path("src/copy")));
    cluster.restart_agent("a2", "");
    cluster.run_mirror_into("overlaps");
    assert!(!cluster.path("src/copy").exists());
    cluster.ok("mirror rm m");
}

#[test]
fn status_names_what_a_mirror_has_skipped_also_after_its_snapshot_was_ordered_twice() {
    let mut cluster = two_agents();
    cluster.write("src/f", "1");
    cluster.write("src/lost+found/found", "2");
    let _socket = UnixListener::bind(cluster.path("src/socket")).unwrap();
    cluster.add_mirror("");
    let status = cluster.ok("status");
    assert!(status.starts_with("BEHIND"), "{status}");
    assert!(status.contains("mirror m has never run"), "{status}");

    cluster.agent("a1").command.env("DROVER_CRASH_AT", "step.snapshot_taken");
    cluster.agent("a1").start();
    cluster.agent("a1").wait_for("in touch");
    cluster.ok("mirror run m");
    assert_eq!(cluster.agent("a1").exit_code(), None);
    cluster.restart_agent("a1", "");
    until("the run is over", || cluster.field("mirror show m", "/idle") == "true");

    let status = cluster.ok("status");
    assert!(status.starts_with("BEHIND: mirrors have skipped 2 paths"), "{status}");
    assert!(status.contains("the first is lost+found"));
    assert!(cluster.ok("mirror show m").contains("skipped socket"));
}

/// A cluster with the mirror `m` from `src` to `dst` in `pool`, whose agent runs `script` as its `zfs`.
fn mirror_through(script: &str, pool: &Scratch) -> Cluster {
    run(&format!("zfs create {}/src", pool.name));
    let mut cluster = Cluster::of(0).start();
    cluster.write("zfs", script);
    fs::set_permissions(cluster.path("zfs"), Permissions::from_mode(0o755)).unwrap();
    cluster.add_agent("a1", &format!("--allow-zfs {} --set zfs.command={}", pool.name, cluster.path("zfs").display()));
    cluster.ok(&format!("mirror add m --from a1:zfs:{0}/src --to a1:zfs:{0}/dst", pool.name));
    cluster
}

/// Runs the real `zfs`. While the file `armed` is beside it, it makes a dataset just after a listing has missed it.
const ZFS_THAT_MAKES_WHAT_IT_MISSED: &str = r#"#!/bin/sh
zfs "$@" && exit
status=$?
for dataset; do :; done
case "$*" in *userrefs*) rm "$(dirname "$0")/armed" 2>/dev/null && zfs create "$dataset" ;; esac
exit $status
"#;

#[test]
fn a_dataset_that_appears_while_it_is_listed_is_no_error() {
    if !has_root("the test of a dataset that appears") {
        return;
    }
    let pool = Scratch::create();
    let cluster = mirror_through(ZFS_THAT_MAKES_WHAT_IT_MISSED, &pool);
    cluster.write("armed", "");
    cluster.ok("mirror snapshots m");
    run(&format!("zfs list {}/dst", pool.name));
}

/// Runs the real `zfs`. While the file `armed` is beside it, a send gives its whole stream, destroys the snapshot that
/// arrives, as a pruner might, and fails.
const ZFS_THAT_FAILS_AFTER_A_SEND: &str = r#"#!/bin/sh
[ "$1" = send ] && rm "$(dirname "$0")/armed" 2>/dev/null || exec zfs "$@"
zfs "$@"
exec >/dev/null 2>&1
for snapshot; do :; done
for _ in $(seq 300); do
    zfs destroy "${snapshot%/src@*}/dst@${snapshot#*@}" && touch "$(dirname "$0")/pruned" && break
    sleep 0.1
done
exit 1
"#;

#[test]
fn a_step_that_is_cut_after_its_last_byte_beside_a_pruner_does_not_leave_its_target_diverged() {
    if !has_root("the test of a step that is cut late") {
        return;
    }
    let pool = Scratch::create();
    let cluster = mirror_through(ZFS_THAT_FAILS_AFTER_A_SEND, &pool);
    cluster.ok(RUN);
    trees::write(&pool.path("src/new"), "new");
    cluster.write("armed", "");
    cluster.ok(RUN);
    assert!(cluster.path("pruned").exists());
    run(&format!("zfs mount {}/dst", pool.name));
    assert_eq!(fs::read_to_string(pool.path("dst/new")).unwrap(), "new");
}

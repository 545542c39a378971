//! Directory mirrors with and without `-a`.

use drover_integration_tests::{Cluster, has_root, mirror::RUN};

use crate::{odd_mirrors::demote, support::wait_until_safe};

const TREE: &str = "mkdir src; cd src; seq 99999 >a; ln a b; setfattr -n user.x -v y a; echo c >c; setfacl -m u:1:r c";

#[test]
fn a_plain_mirror_says_what_it_leaves_out_and_becomes_an_archive_without_sending_contents() {
    let cluster = Cluster::of(2).start();
    cluster.bash(TREE);
    cluster.add_mirror("");
    for _ in 0..2 {
        cluster.fails(
            RUN,
            0,
            "left out the extended attributes of 2 files, the ACLs of 1 file, 1 hard link; `drover mirror set m -a`",
        );
    }
    assert_eq!(cluster.bash("stat -c %h dst/a; getfattr -m - dst/*"), "1\n");
    cluster.bash("mkfifo src/pipe");
    cluster.ok("mirror set m -a");
    assert!(cluster.number(RUN, "/bytes_sent") < 5000);
    cluster.assert_rsync_finds_nothing("src", "dst");
    assert_eq!(cluster.field("mirror show m", "/left_out"), "null");
}

#[test]
fn an_attribute_that_was_changed_at_the_target_is_put_right() {
    let cluster = Cluster::of(2).start();
    cluster.bash(TREE);
    cluster.add_mirror("-a");
    cluster.ok(RUN);
    cluster.bash("cd dst; setfattr -n user.other -v z c; rm b; cp -p a b; setfattr -x user.x a");
    cluster.ok(RUN);
    cluster.assert_rsync_finds_nothing("src", "dst");
}

#[test]
fn what_a_target_cannot_take_is_said_at_every_run_until_it_can() {
    if !has_root("an agent that is not root") {
        return;
    }
    let mut cluster = Cluster::of(2).start();
    cluster.bash(&format!("{TREE}; mkdir ../dst"));
    cluster.add_mirror("-a");
    cluster.agent("a2").kill();
    cluster.bash("chown -R 65534 dst disks/a2");
    demote(&mut cluster, "a2");
    for _ in 0..2 {
        cluster.fails(RUN, 3, "the owners of 3 files: the agent may not set them");
        assert!(!cluster.field("status", "/verdict").starts_with("SAFE"));
    }
    cluster.restart_agent("a2", "");
    cluster.ok(RUN);
    cluster.assert_rsync_finds_nothing("src", "dst");
    wait_until_safe(&cluster);
}

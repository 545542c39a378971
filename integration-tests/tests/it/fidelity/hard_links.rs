//! The content of hard links moves once, and any of them can be restored.

use std::fs;

use drover_integration_tests::{Cluster, has_root, trees::noise};

use crate::support::rows;

const SIZE: u64 = 9 << 20;

fn with_four_names() -> Cluster {
    let cluster = Cluster::of(2).start();
    cluster.write("src/a", noise("linked", SIZE as usize));
    cluster.bash("cd src; mkdir sub; ln a b; ln a sub/c; ln a sub/d");
    cluster
}

#[test]
fn the_content_of_hard_links_is_sent_stored_and_received_once() {
    let cluster = with_four_names();
    let once = SIZE..SIZE * 11 / 10;
    assert!(once.contains(&cluster.number("put src t:src --copies 2 --wait", "/bytes_sent")));
    assert_eq!(cluster.number("location show a2", "/used_bytes"), SIZE);
    assert_eq!(cluster.number("du t:src", "/bytes"), SIZE);
    assert!(once.contains(&cluster.number("get -a t:src back", "/bytes_received")));
    cluster.assert_rsync_finds_nothing("src", "back");
    assert!(once.contains(&cluster.number("get t:src plain", "/bytes_received")));
    assert_eq!(cluster.bash("cmp src/a plain/sub/d; stat -c %h plain/sub/d"), "1\n");

    cluster.bash("ln src/a src/e; mv src/sub src/renamed");
    assert_eq!(cluster.number("put src t:src --delete", "/bytes_sent"), 0);
    assert_eq!(cluster.number("get -a t:src back --delete", "/bytes_received"), 0);
    cluster.assert_rsync_finds_nothing("src", "back");
}

#[test]
fn any_subset_of_a_group_is_restored_also_after_its_first_name_is_purged() {
    let cluster = with_four_names();
    cluster.ok("put src t:src --copies 2 --wait");
    cluster.ok("get -a t:src/sub directory");
    cluster.ok("get -a t:src/b t:src/sub/d names");
    cluster.ok("get -a t:src excluded --exclude /a");
    cluster.ok("rm --purge t:src/a");
    cluster.ok("get -a t:src/b alone");
    let seen = cluster.bash("stat -c %h directory/c names/b excluded/b alone; cmp src/a alone; cmp src/a names/d");
    assert_eq!(seen, "2\n2\n3\n1\n");
    cluster.wait_for_places("t:src", "a1,a2");
}

#[test]
fn a_first_name_that_cannot_be_written_does_not_stop_the_others() {
    let cluster = with_four_names();
    cluster.ok("put src t:src");
    cluster.write("back/a/in the way", "");
    cluster.fails("get -a t:src back", 3, "skipped t:src/a: a directory is in its place");
    assert_eq!(cluster.bash("cmp src/a back/sub/d; stat -c %h back/b"), "3\n");
}

#[test]
fn a_copy_of_a_dataset_is_not_linked_to_its_original_and_a_refresh_spares_links_from_outside() {
    let cluster = with_four_names();
    cluster.ok("put src t:all/one");
    cluster.ok("cp t:all/one t:all/two");
    cluster.ok("get -a t:all back");
    assert_eq!(cluster.bash("stat -c %h back/one/a back/two/a"), "4\n4\n");

    cluster.ok("mv t:all/one t:old");
    cluster.ok("put src t:all/one");
    cluster.ok("get -a t:all/one t:old both");
    assert_eq!(cluster.bash("stat -c %h both/one/a both/old/a"), "4\n4\n");

    cluster.bash("cp -al back/one yesterday; chmod 600 src/a");
    cluster.ok("put src t:all/one");
    assert_eq!(cluster.number("get -a t:all back", "/bytes_received"), 0);
    assert_eq!(cluster.bash("stat -c '%h %a' back/one/b yesterday/b"), "4 600\n4 644\n");
}

#[test]
fn a_file_with_more_names_than_can_share_a_content_comes_back_with_all_of_them() {
    let cluster = Cluster::of(1).start();
    cluster.write("src/0", noise("one file", 200_000));
    for number in 1..1100 {
        fs::hard_link(cluster.path("src/0"), cluster.path(&format!("src/{number}"))).unwrap();
    }
    assert!(cluster.number("put src t:src", "/bytes_sent") < 300_000);
    assert_eq!(rows(&cluster, "ls t:src").len(), 1100);
    assert_eq!(cluster.number("location show a1", "/used_bytes"), 1100u64.div_ceil(64) * 200_000);
    cluster.ok("get -a t:src back");
    assert_eq!(cluster.bash("stat -c %h back/1099"), "1100\n");
    cluster.ok("rm -r --purge t:src");
}

#[test]
fn a_name_on_another_file_system_becomes_a_file_of_its_own_and_that_is_said() {
    if !has_root("a second file system") {
        return;
    }
    let cluster = with_four_names();
    cluster.ok("put src t:src");
    let script = "mount -t tmpfs none back/sub; drover get -a t:src back; echo $?; cmp src/a back/sub/d";
    let ran = cluster.try_bash(&format!("mkdir -p back/sub; unshare -m sh -c '{script}'"));
    assert!(ran.code == Some(0) && ran.stdout.ends_with("3\n"), "{ran:?}");
    assert!(ran.stderr.contains("could not restore 2 hard links"), "{ran:?}");
}

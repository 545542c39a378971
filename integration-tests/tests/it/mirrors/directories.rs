//! Tests that run on mirrors of directories alone.

use std::{
    fs,
    os::unix::{
        fs::{MetadataExt, chown},
        net::UnixListener,
    },
};

use drover_integration_tests::{
    proxy::Link,
    trees::{self, noise},
    until,
};

use super::site::Site;
use crate::support::{content_bytes, largest_content, rows};

#[test]
fn an_insertion_in_a_gibibyte_sends_under_a_hundredth_of_it() {
    let site = Site::start(None);
    let mut content = noise("large", 1 << 30);
    site.write("large", &content);
    site.add("");
    site.run();
    content.splice(400_000_000..400_000_000, *b"a few bytes");
    site.write("large", content);
    assert!(site.run() < (1 << 30) / 100);
    site.assert_mirrored("dst");
}

#[test]
fn a_directory_keeps_its_owners_names_what_it_skips_and_frees_what_is_pruned() {
    let site = Site::start(None);
    let owned = chown(site.path("src/d0/f0"), Some(1234), Some(5678)).is_ok();
    site.write("large", noise("large", 20 << 20));
    site.add("--keep last_n=1 --keep-remote last_n=1");
    UnixListener::bind(site.path("src/socket")).unwrap();
    site.cluster.fails("mirror run m --wait", 3, "skipped socket: it is a socket");
    assert_eq!(fs::metadata(site.path("dst/d0/f0")).unwrap().uid() == 1234, owned);
    for name in ["socket", "large"] {
        fs::remove_file(site.path("src").join(name)).unwrap();
    }
    site.run();
    for agent in ["a1", "a2"] {
        assert!(content_bytes(&site.cluster.path(&format!("agents/{agent}/volumes"))) < 2 << 20);
    }
}

#[test]
fn rot_in_either_snapshot_store_is_never_written_out_and_heals() {
    let site = Site::start(None);
    site.write("large", noise("large", 4 << 20));
    site.add("");
    site.run();
    for agent in ["a1", "a2"] {
        let store = site.cluster.path(&format!("agents/{agent}/volumes"));
        trees::flip_bit(&largest_content(&store), 100_000);
    }
    fs::remove_dir_all(site.path("dst")).unwrap();
    site.cluster.fails("mirror run m --wait", 1, "has been removed there");
    site.cluster.ok("mirror resolve m --wait --timeout 60s");
    site.assert_mirrored("dst");
}

#[test]
fn a_cancelled_restore_and_a_held_up_pruning_fail_and_no_store_goes_in_a_target() {
    let mut site = Site::start(None);
    site.write("large", noise("large", 4 << 20));
    site.add("");
    site.run();
    site.run();
    let inside = site.path("dst/store");
    site.cluster.fails(&format!("location add in --agent a2 --path {}", inside.display()), 1, "overlaps a target");
    assert!(!inside.exists());

    let proxy = site.cluster.proxy_agent("a3");
    let words = format!("mirror restore m --to {}", site.volume("a3", "restored"));
    let mut restore = proxy.stall_after(1 << 20, || site.cluster.spawn(&words));
    let mut removal = site.cluster.spawn(&format!("mirror rm {}", site.cluster.field("mirror ls", "/1/name")));
    assert_eq!(restore.exit_code(), Some(1), "{}", restore.output());
    assert!(restore.output().contains("was cancelled"), "{}", restore.output());
    proxy.set(Link::Open);
    removal.exit_code();
    site.cluster.restart_agent("a3", "");
    until("the restore is gone", || rows(&site.cluster, "mirror ls").len() == 1);

    site.cluster.ok("mirror set m --keep-remote last_n=1");
    site.cluster.agent("a2").command.env("DROVER_CRASH_AT", "task.done");
    site.cluster.agent("a2").start();
    site.cluster.agent("a2").wait_for("in touch");
    site.cluster.fails("mirror prune m", 1, "tried again by itself");
    site.cluster.restart_agent("a2", "");
}

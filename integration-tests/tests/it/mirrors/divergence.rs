//! A target with data that its source does not have is never overwritten.

use std::fs;

use drover_integration_tests::{
    process::{clean, run},
    trees, until,
};

use super::site::Site;

pub fn a_changed_target_stops_alone_and_the_fix_keeps_its_changes(mut site: Site) {
    site.add(&format!("--to {}", site.volume("a3", "far")));
    site.run();
    if let Some(dataset) = site.dataset("dst") {
        run(&format!("zfs set readonly=off {dataset}"));
    }
    site.mounted("dst", |path| trees::write(&path.join("d0/f0"), "theirs"));
    site.write("d0/f0", "ours");
    for _ in 0..2 {
        site.cluster.fails("mirror run m --wait", 3, "dst has diverged");
    }
    assert!(site.cluster.ok("status").contains("has diverged"));
    site.assert_mirrored("far");
    site.assert_wound_down(2);
    // Another failure does not make it any less diverged.
    site.cluster.agent("a2").kill();
    let attempts = site.target()["trouble"]["attempts"].take();
    site.cluster.ok("mirror run m");
    until("the next try fails", || site.target()["trouble"]["attempts"] != attempts);
    assert_eq!(site.target()["state"], "DIVERGED");
    site.cluster.restart_agent("a2", "");
    until("the run is over", || site.cluster.json("mirror show m")["idle"] == true);
    let aside = site.cluster.field("mirror resolve m --wait", "/set_aside");
    let kept = site.mounted(aside.rsplit('/').next().unwrap(), |path| fs::read_to_string(path.join("d0/f0")).unwrap());
    assert_eq!(kept, "theirs");
    site.assert_mirrored("dst");
    site.assert_wound_down(2);
}

pub fn a_source_made_anew_or_a_target_with_data_is_never_overwritten(site: Site) {
    site.add("");
    site.run();
    let before = trees::describe(&site.path("src"));
    match site.dataset("src") {
        Some(dataset) => until("it is renamed", || {
            // zfs-fuse lets go of a dataset some time after it is unmounted, and `rename` does not wait for that.
            clean("zfs").args(["unmount", &dataset]).output().unwrap();
            clean("zfs").args(["rename", &dataset, &format!("{dataset}-old")]).output().unwrap().status.success()
        }),
        None => fs::rename(site.path("src"), site.path("src-old")).unwrap(),
    }
    site.create("src");
    site.write("new", "new");
    site.cluster.fails("mirror run m --wait", 1, "no snapshot in common");
    assert_eq!(site.mounted("dst", |path| trees::describe(&path)), before);
    site.cluster.ok("mirror resolve m --wait");
    site.assert_mirrored("dst");

    site.create("taken");
    site.cluster.ok(&format!(
        "mirror add onto --from {} --to {}",
        site.volume("a1", "src"),
        site.volume("a3", "taken")
    ));
    site.cluster.fails("mirror run onto --wait", 1, "it has data and no snapshot");
}

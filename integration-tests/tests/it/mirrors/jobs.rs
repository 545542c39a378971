//! A job's ordinary life: its steps, pruning, restores, schedule and removal.

use std::{collections::BTreeMap, fs, os::unix::fs::symlink};

use drover_integration_tests::{
    process::run,
    trees::{self, noise},
    until,
    zfs::Scratch,
};

use super::site::Site;
use crate::support::rows;

pub fn steps_are_incremental_and_reach_every_target(site: Site) {
    site.write("large", noise("large", 8 << 20));
    site.add(&format!("--to {}", site.volume("a3", "deep/er/dst")));
    assert!(site.run() > 16 << 20);
    fs::rename(site.path("src/large"), site.path("src/d0/moved")).unwrap();
    fs::remove_dir_all(site.path("src/d1")).unwrap();
    site.write("d1", "now a file");
    symlink("d0/moved", site.path("src/link")).unwrap();
    assert!(site.run() < 1 << 20);
    for name in ["dst", "deep/er/dst"] {
        site.assert_mirrored(name);
    }
    site.assert_wound_down(2);
    let target = site.target();
    assert_eq!(target["state"], "OK", "{target}");
    assert!(target["lag_seconds"].is_u64(), "{target}");
    assert!(target["last_success"].is_string(), "{target}");
    if let Some(zfs) = &site.zfs {
        let properties =
            |name: &str| run(&format!("zfs get -H -o value readonly,drover:placeholder {}/{name}", zfs.name));
        assert_eq!(properties("dst"), "on\n-\n");
        assert_eq!(properties("deep"), "off\non\n");
        assert_eq!(site.cluster.ok("mirror show m").contains("the cursor is a hold"), !Scratch::is_openzfs());
        site.cluster.ok(&format!(
            "mirror add parent --from {} --to {}",
            site.volume("a1", "src"),
            site.volume("a3", "deep/er")
        ));
        site.cluster.ok("mirror run parent --wait");
        site.assert_mirrored("deep/er/dst");
    }
}

pub fn pruning_keeps_what_the_rules_and_the_targets_need_and_any_kept_snapshot_restores(mut site: Site) {
    if let Some(dataset) = site.dataset("src") {
        run(&format!("zfs snapshot {dataset}@manual"));
    }
    let foreign = usize::from(site.zfs.is_some());
    site.add(&format!("--to {} --keep last_n=1 --keep-remote last_n=3", site.volume("a3", "far")));
    let mut states = Vec::new();
    for round in 0..4 {
        site.write("round", round.to_string());
        states.push(trees::describe(&site.path("src")));
        site.run();
    }
    assert_eq!(site.snapshots("src").len() - foreign, 1);
    assert_eq!(site.snapshots("dst").len(), 3);
    site.cluster.ok(&format!("mirror restore m {} --to {}", site.snapshots("dst")[0], site.volume("a1", "restored")));
    trees::assert_described(&states[1], &site.path("restored"));
    trees::write(&site.path("restored/writable"), "");
    site.cluster.fails(&format!("mirror restore m --to {}", site.volume("a1", "restored")), 1, "is not empty");

    let before_outage = site.snapshots("far")[2].clone();
    site.cluster.agent("a3").kill();
    for _ in 0..3 {
        let run = site.cluster.field("mirror run m", "/snapshot");
        until("the other target has the next", || site.target()["snapshot"] != *run && site.target()["state"] == "OK");
    }
    site.cluster.restart_agent("a3", "");
    until("the late target catches up", || site.cluster.json("mirror show m")["idle"] == true);
    // Its step's snapshot was held for it. The one after that fell to `last_n=1` while it was away.
    let near = site.snapshots("dst");
    assert_eq!(site.snapshots("far"), [before_outage, near[0].clone(), near[2].clone()]);

    site.cluster.ok("mirror set m --keep-remote last_n=1");
    assert_eq!(rows(&site.cluster, "mirror prune m --dry-run").len(), 4);
    assert_eq!(site.snapshots("dst").len(), 3);
    site.cluster.ok("mirror prune m");
    assert_eq!(site.snapshots("src").len() - foreign, 1);
    assert_eq!(site.snapshots("dst").len(), 1);
}

pub fn a_removed_job_releases_its_holds_also_on_a_host_that_was_down(mut site: Site) {
    site.add("");
    site.run();
    let owner = site.target()["job_id"].take();
    assert!(rows(&site.cluster, "mirror holds m").iter().all(|hold| hold["owner"] == owner));
    site.cluster.agent("a2").kill();
    site.cluster.ok("mirror run m");
    until("the step has its holds", || site.target()["state"] == "FAILING");
    site.cluster.fails("mirror rm m", 0, "stays listed");
    site.cluster.restart_agent("a2", "");
    until("the job is gone", || site.cluster.ok("mirror ls --json") == "[]\n");
    site.add("");
    assert_eq!(site.marks(), BTreeMap::new());
    assert_eq!(site.snapshots("src").len(), 2);
    assert!(rows(&site.cluster, "mirror snapshots m").iter().all(|snapshot| snapshot["holds"] == 0));
    site.run();
    site.assert_wound_down(1);
}

pub fn a_schedule_runs_by_itself_until_it_is_paused_and_bad_volumes_are_refused(site: Site) {
    site.add("--every 1s");
    until("it has run twice", || site.snapshots("dst").len() > 1);
    site.cluster.ok("mirror pause m");
    site.cluster.fails("mirror run m", 1, "is paused");
    let add = |from: &str, to: &str| format!("mirror add other --from {from} --to {to}");
    site.cluster.fails(&add(&site.volume("a1", "missing"), &site.volume("a2", "new")), 1, "does not exist");
    site.cluster.fails(
        &add(&site.volume("a1", "src"), &site.volume("a2", "dst")),
        1,
        "overlaps a volume of the mirror m",
    );
    site.cluster.fails(&add("a1:dir:/etc", "a2:dir:/srv/x"), 1, "--allow");
    site.cluster.fails(&add("a1:zfs:elsewhere/a", "a2:zfs:elsewhere/b"), 1, "--allow-zfs");
    site.cluster.fails(
        &add(&format!("a1:dir:{}", site.cluster.path("agents").display()), "a2:dir:/tmp/x"),
        1,
        "the agent's own files",
    );
    site.cluster.fails("mirror set m --keep last=3", 2, "is not a keep rule");
    site.cluster.ok("mirror rm m --purge");
    site.add("");
    assert_eq!(site.snapshots(""), [""; 0]);
}

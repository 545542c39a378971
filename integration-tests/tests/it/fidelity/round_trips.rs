//! Random trees come back so that rsync finds nothing to mend. `FIDELITY_SEEDS=0..50` tries more of them.

use std::ops::Range;

use drover_integration_tests::{Cluster, has_root, mirror, rich_trees::RichTree};

use crate::support::rows;

const ROUNDS: usize = 3;

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("FIDELITY_SEEDS") else { return 0..2 };
    let (first, end) = text.split_once("..").unwrap();
    first.parse().unwrap()..end.parse().unwrap()
}

/// Each round changes the tree, and brings every copy up to date from what the round before has left.
fn send_every_way(seed: u64) {
    let cluster = Cluster::of(2).set("gc.grace=1h").start();
    let other = Cluster::of(2).start();
    let mut tree = RichTree::new(&cluster.path("src"), seed);
    cluster.add_mirror("-a");
    cluster.bash("cp -a src first");
    let dumps = cluster.path("dumps").display().to_string();
    for round in 0..ROUNDS {
        eprintln!("seed {seed}, round {round}");
        cluster.ok(&format!("put -a src t:src --delete --force --copies 2 --wait --snapshot round{round}"));
        assert_eq!(cluster.ok("diff t:src src"), "");
        cluster.ok("get -a t:src back --delete --force");
        cluster.assert_rsync_finds_nothing("src", "back");
        assert_eq!(cluster.ok("diff t:src back"), "");
        assert_eq!(cluster.json("get -a t:src back --delete --dry-run")["changes"], serde_json::json!([]));

        cluster.ok(&format!("{} --force", mirror::RUN));
        cluster.assert_rsync_finds_nothing("src", "dst");

        let dump = cluster.field(&format!("dump start --scope t {dumps} --wait"), "/id");
        other.ok(&format!("load start {dumps} {dump} --wait"));
        other.ok(&format!("get -a t:src {}", cluster.path(&format!("loaded{round}")).display()));
        cluster.assert_rsync_finds_nothing("src", &format!("loaded{round}"));
        other.ok("rm -r t:src");
        if round + 1 < ROUNDS {
            tree.change(50);
        }
    }
    cluster.ok("salvage -a disks/a1 --to salvaged");
    cluster.assert_rsync_finds_nothing("src", "salvaged/t/src");
    cluster.ok(&format!("mirror restore m --to a1:dir:{}", cluster.path("restored").display()));
    cluster.assert_rsync_finds_nothing("src", "restored");

    cluster.ok("get -a t:src then --at round0");
    cluster.assert_rsync_finds_nothing("first", "then");
    cluster.ok("restore t:src --at round0");
    cluster.ok("mv t:src t:moved");
    cluster.ok("cp t:moved t:copied");
    cluster.ok("get -a t:copied back --delete --force");
    cluster.assert_rsync_finds_nothing("first", "back");
    assert!(rows(&cluster, "diff t:moved t:copied").is_empty());
}

#[test]
fn random_trees_come_back_whole_from_a_get_a_load_a_mirror_a_salvage_and_history() {
    if has_root("the round trips of random trees") {
        seeds().for_each(send_every_way);
    }
}

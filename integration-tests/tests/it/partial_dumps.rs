//! Dumps that lack a file, and dumps and bounds that others have written.

use std::{fs, path::PathBuf};

use drover_integration_tests::{Cluster, trees};

fn manifests(cluster: &Cluster, suffix: &str) -> Vec<PathBuf> {
    let all = trees::walk(&cluster.path("dumps")).into_iter().map(|(path, _)| path);
    all.filter(|path| path.to_string_lossy().ends_with(suffix)).collect()
}

#[test]
fn a_dump_can_leave_out_files_without_a_good_copy_and_says_so_everywhere() {
    let mut cluster = Cluster::of(2).set("dump.batch=1kB").start();
    cluster.make_tree("src", 10);
    cluster.ok("put src t:src --to a1");
    cluster.write("doomed", "doomed");
    for name in ["t:a", "t:src/d1/f1", "t:src/d1/f2", "t:z"] {
        cluster.ok(&format!("put doomed {name} --to a2"));
    }
    cluster.ok("location lost a2");

    cluster.fails("dump start --scope t dumps --wait --timeout 2s", 1, "--skip-unreadable");
    cluster.ok(&format!("dump clear {}", cluster.field("dump status", "/id")));
    cluster.fails("dump start --scope t dumps --wait --skip-unreadable", 3, "t:src/d1/f1: it had no copy to read");
    assert_eq!(cluster.number("dump status", "/problem_count"), 4);
    assert_eq!(cluster.number("dump status", "/files"), 9);
    let manifest = fs::read_to_string(&manifests(&cluster, "job-manifest.txt")[0]).unwrap();
    assert_eq!(manifest.matches("[SkippedName]: t:").count(), 4, "{manifest}");

    let dump = format!("{} {}", cluster.path("dumps").display(), cluster.field("dump status", "/id"));
    cluster.fails(&format!("dump verify {dump}"), 3, "skipped t:z");
    let other = Cluster::of(1).start();
    other.fails(&format!("load start {dump} --wait"), 3, "t:a: the dump lacks it");
    assert_eq!(other.number("status", "/files"), 9);
    other.assert_reads("t:src/d0", &cluster.path("src/d0").to_string_lossy());
    cluster.fails("check", 1, "t:a: it has no good copy");
    cluster.checks_at_end = false;
}

#[test]
fn a_dump_that_was_sampled_in_another_way_loads() {
    let cluster = Cluster::of(1).start();
    cluster.make_tree("src", 20);
    cluster.ok("put src t:src");
    let id = cluster.field("dump start --scope t dumps --wait", "/id");
    for path in manifests(&cluster, "-manifest.txt") {
        let text = fs::read_to_string(&path).unwrap();
        fs::write(path, text.replace("Factor]: 250", "Factor]: 100").replace("0.000000", "0.010000")).unwrap();
    }
    cluster.ok(&format!("dump verify dumps {id}"));
    cluster.ok("rm -r t:src");
    cluster.ok(&format!("load start dumps {id} --wait"));
    cluster.assert_reads("t:src", "src");
}

#[test]
fn the_end_of_a_batch_serves_as_a_bound_for_a_load_and_for_a_dump() {
    let cluster = Cluster::of(1).set("dump.batch=1kB").start();
    cluster.make_tree("src", 10);
    cluster.ok("put src t:src");
    let id = cluster.field("dump start --scope t dumps --wait", "/id");
    let manifest = fs::read_to_string(&manifests(&cluster, "job-manifest.txt")[0]).unwrap();
    let end = manifest.lines().nth(2).unwrap().split("[EndKey]: ").nth(1).unwrap().split(',').next().unwrap();
    assert!(end.ends_with(" 00"), "{end}");
    let bound: String = end.split(' ').map(|byte| format!("\\x{byte}")).collect();

    let first = cluster.field(&format!("dump start t: {bound} dumps --wait"), "/id");
    let second = cluster.field(&format!("dump start {bound} t; dumps --wait"), "/id");
    let as_shown = cluster.field("dump status", "/range/begin");
    for loads in [[format!("{id} --end {bound}"), format!("{id} --begin {as_shown}")], [first, second]] {
        cluster.ok("rm -r t:src");
        let files = loads.map(|load| cluster.number(&format!("load start dumps {load} --wait"), "/files"));
        assert!(files[0] > 0, "{files:?}");
        assert_eq!(files[0] + files[1], 10, "{files:?}");
        cluster.assert_reads("t:src", "src");
    }
}

#[test]
fn files_that_are_loaded_below_a_dataset_come_under_its_rule() {
    let cluster = Cluster::of(2).start();
    cluster.make_tree("src", 5);
    cluster.ok("put src t:all/run --to a1");
    let id = cluster.field("dump start --scope t dumps --wait", "/id");
    cluster.ok("rm -r t:all/run");
    cluster.ok("dataset add t:all");
    cluster.ok("rule add t:all --copies 2");
    cluster.ok(&format!("load start dumps {id} --wait"));
    cluster.settle();
    assert_eq!(cluster.places("t:all/run"), "a1,a2");
}

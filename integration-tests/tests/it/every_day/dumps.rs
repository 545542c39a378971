//! `dump ls`, `load --name` and `load --dry-run`.

use drover_integration_tests::{Cluster, s3::S3, trees::noise};
use serde_json::Value;

use super::with_a_tree;
use crate::support::{change_lines, names, rows};

fn ids_and_states(cluster: &Cluster, words: &str) -> Vec<String> {
    let line = |row: &Value| format!("{} {}", row["id"].as_str().unwrap(), row["state"].as_str().unwrap());
    rows(cluster, words).iter().map(line).collect()
}

#[test]
fn the_dumps_in_a_directory_are_listed_oldest_first_with_or_without_a_cluster() {
    let cluster = with_a_tree();
    let [first, second] = [(); 2].map(|()| cluster.field("dump start --scope t dumps --wait", "/id"));
    let unfinished = "0".repeat(32);
    cluster.bash(&format!("mkdir dumps/{unfinished} dumps/other"));
    let expected = [format!("{unfinished} UNUSABLE"), format!("{first} DONE"), format!("{second} DONE")];
    assert_eq!(ids_and_states(&cluster, "dump ls dumps"), expected);
    assert_eq!(ids_and_states(&cluster, "dump ls dumps --config /dev/null"), expected);
    assert_eq!(cluster.field("dump ls dumps", "/1/range/begin"), "t:");
    cluster.fails("dump ls nowhere", 1, "nowhere");
}

#[test]
fn the_dumps_in_a_bucket_are_listed_with_the_agents_keys() {
    let s3 = S3::signed();
    let cluster = with_a_tree();
    let root = format!("s3://bucket/dumps --endpoint {}", s3.endpoint());
    let dump = cluster.field(&format!("dump start --scope t {root} --wait"), "/id");
    assert_eq!(ids_and_states(&cluster, &format!("dump ls {root}")), [format!("{dump} DONE")]);
    assert!(cluster.field(&format!("dump ls {root}"), "/0/finished").starts_with("20"));
}

#[test]
fn a_load_takes_one_name_and_its_dry_run_names_the_files() {
    let cluster = Cluster::of(1).set("dump.batch=1MB").start();
    for path in ["d/a", "d/b", "d/c", "d.txt", "d-other/x", "e"] {
        cluster.write(&format!("src/{path}"), noise(path, if path == "d/b" { 3_000_000 } else { 700_000 }));
    }
    cluster.ok("put src t:src");
    let load = format!("load start dumps {}", cluster.field("dump start --scope t dumps --wait", "/id"));
    cluster.ok("rm t:src/d/b t:src/d.txt t:src/d-other/x");
    cluster.ok("put src/e t:src/d/c");
    let before = cluster.json("ls t:src");

    let planned = cluster.fails(&format!("{load} --name t:src/d --dry-run --json"), 3, "--replace replaces it");
    let planned: Value = serde_json::from_str(&planned.stdout).unwrap();
    assert_eq!(change_lines(&planned["changes"]), ["added t:src/d/b", "skipped t:src/d/c"]);
    let all = cluster.json(&format!("{load} --replace --dry-run"));
    assert_eq!(
        change_lines(&all["changes"]),
        ["added t:src/d-other/x", "added t:src/d.txt", "added t:src/d/b", "changed t:src/d/c"]
    );
    assert_eq!(cluster.json("ls t:src"), before);
    assert_eq!(cluster.field("load status", "/kind"), "dump");

    cluster.ok(&format!("{load} --name t:src/d --replace --wait"));
    assert_eq!(names(&cluster, "ls t:src"), "t:src/d/a t:src/d/b t:src/d/c t:src/e");
    cluster.assert_reads("t:src/d", "src/d");
    for flag in ["--wait", "--dry-run"] {
        cluster.fails(&format!("{load} --name t:src/nothing {flag}"), 3, "the dump has no such name");
    }
    cluster.ok(&format!("{load} --name t: --wait"));
    cluster.assert_reads("t:src/d-other", "src/d-other");
}

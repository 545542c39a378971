//! `--exclude` beside the real rsync.

use std::{collections::BTreeSet, path::Path};

use drover_integration_tests::{
    Cluster,
    process::{clean, output_of},
    trees,
};
use drover_tree::Excludes;
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

const FILES: [&str; 12] =
    ["x", "{x}", "a\\b", "a1", "-", "cache/f", "a/cache/f", "a/b/x", "a/b/a/x", "a/x", "b/a", "b/b.tmp"];

fn kept_by_rsync(root: &Path, patterns: &[String]) -> BTreeSet<String> {
    let mut rsync = clean("rsync");
    rsync.args(["-rn", "--out-format=%n"]).args(patterns.iter().map(|pattern| format!("--exclude={pattern}")));
    let listed = output_of(rsync.arg(root.join("")).arg(root.with_file_name("nowhere")));
    listed.lines().filter(|path| *path != "./").map(String::from).collect()
}

fn kept_by_drover(root: &Path, patterns: &[String]) -> BTreeSet<String> {
    let scan = drover_tree::scan(root, &Excludes::new(patterns).unwrap()).unwrap();
    scan.entries[1..].iter().map(|entry| String::from_utf8(entry.path.to_vec()).unwrap()).collect()
}

fn random_pattern(rng: &mut StdRng) -> String {
    const PARTS: &str = "a b x cache * ** *** ? {x} {a,b} . *.tmp a* **x [a-b] [!a] a[[:digit:]] []x] [x-] a\\b \\a*";
    let parts: Vec<_> = PARTS.split(' ').collect();
    let chosen: Vec<_> = (0..rng.random_range(1..4)).map(|_| *parts.choose(rng).unwrap()).collect();
    let start = ["", "", "", "/", "+ ", "- "].choose(rng).unwrap();
    format!("{start}{}{}", chosen.join("/"), ["", "", "/"].choose(rng).unwrap())
}

#[test]
fn patterns_leave_out_what_rsync_leaves_out() {
    let dir = tempfile::tempdir().unwrap();
    let root = dir.path().join("tree");
    for file in FILES {
        trees::write(&root.join(file), "");
    }
    let mut rng = StdRng::seed_from_u64(1);
    let chosen = ["", "./cache", "{x}", "/", "cache/", "/cache", "a/***", "**/x", "a/**/x", "a\\b"];
    let mut cases: Vec<_> = chosen.iter().map(|pattern| vec![pattern.to_string()]).collect();
    cases.push(vec!["x".into(), "!".into(), "a1".into()]);
    cases.extend((0..150).map(|_| (0..rng.random_range(1..4)).map(|_| random_pattern(&mut rng)).collect()));
    for patterns in cases {
        assert_eq!(kept_by_drover(&root, &patterns), kept_by_rsync(&root, &patterns), "{patterns:?}");
    }
}

#[test]
fn a_pattern_that_is_empty_or_cannot_match_leaves_nothing_out() {
    let cluster = Cluster::of(1).start();
    for file in FILES {
        cluster.write(&format!("src/{file}"), file);
    }
    let ran = cluster.run("put src t:src --exclude= --exclude ./cache --exclude {x,y}");
    assert_eq!(ran.code, Some(0), "{ran:?}");
    assert!(ran.stderr.contains("'./cache' matches nothing"), "{ran:?}");
    assert!(ran.stderr.contains("the braces in '{x,y}'"), "{ran:?}");
    cluster.assert_reads("t:src", "src");
}

//! `--include` and `--exclude` beside the real rsync.

use std::{collections::BTreeSet, path::Path};

use drover_integration_tests::{
    Cluster, mirror,
    process::{clean, output_of},
    trees,
};
use drover_proto::v1::FileChoice;
use drover_tree::Choice;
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
    let choice = FileChoice { rules: patterns.iter().cloned().map(Into::into).collect(), ..FileChoice::default() };
    let scan = drover_tree::scan(root, &Choice::new(&choice).unwrap()).unwrap();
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
    cases.extend((0..300).map(|_| (0..rng.random_range(1..4)).map(|_| random_pattern(&mut rng)).collect()));
    for patterns in cases {
        assert_eq!(kept_by_drover(&root, &patterns), kept_by_rsync(&root, &patterns), "{patterns:?}");
    }
}

/// Some flags that both take. A file of patterns is written for each that needs one.
fn random_flags(cluster: &Cluster, rng: &mut StdRng) -> Vec<String> {
    let mut flags = Vec::new();
    for number in 0..rng.random_range(1..6) {
        let flag = ["--include", "--exclude", "--exclude"].choose(rng).unwrap();
        match rng.random_range(0..8) {
            0 => flags.push("--include=*/".into()),
            1 => flags.push(format!("{flag}=*")),
            2 | 3 => {
                let file = format!("patterns{number}");
                cluster.write(&file, format!("# a\r\n{}\r\n\r\n; b\r\n{}", random_pattern(rng), random_pattern(rng)));
                flags.push(format!("{flag}-from={file}"));
            }
            _ => flags.push(format!("{flag}={}", random_pattern(rng))),
        }
    }
    flags
}

#[test]
fn put_get_and_mirrors_choose_what_rsync_chooses_for_random_flags() {
    let cluster = Cluster::of(2).start();
    for file in FILES {
        cluster.write(&format!("src/{file}"), file);
    }
    cluster.ok("put src t:whole");
    cluster.add_mirror("");
    let paths = |place: &str| Vec::from_iter(trees::describe(&cluster.path(place)).into_keys());
    let mut rng = StdRng::seed_from_u64(2);
    let mut outcomes = BTreeSet::new();
    for _ in 0..40 {
        let flags = random_flags(&cluster, &mut rng);
        let run = |program: &str, words: &str| output_of(cluster.program(program).args(words.split(' ')).args(&flags));
        run("rsync", "-r src/ expected --delete-excluded");
        run("drover", "put src t:chosen --delete-excluded --force");
        cluster.ok("get t:chosen put --delete --force");
        run("drover", "get t:whole got --delete-excluded --force");
        run("drover", "mirror set m --delete-excluded");
        cluster.ok(&format!("{} --force", mirror::RUN));
        for place in ["put", "got", "dst"] {
            assert_eq!(paths(place), paths("expected"), "{place}: {flags:?}");
        }
        outcomes.insert(paths("expected"));
    }
    assert!(outcomes.len() >= 10, "{}", outcomes.len());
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

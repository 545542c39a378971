//! `-v`, `--dry-run` and `-q`.

use super::with_a_tree;
use crate::support::{change_lines, names, rows};

#[test]
fn a_dry_run_names_each_file_and_why_and_the_real_put_names_the_same() {
    let cluster = with_a_tree();
    let before = cluster.json("ls t:src");
    cluster.bash(
        "cd src; echo more >>a.txt; chmod 600 b.jpg; rm d.txt link; echo now a file >link; mkdir new; touch new/n",
    );
    let expected = [
        "changed t:src/a.txt content,mtime",
        "changed t:src/b.jpg mode",
        "removed t:src/d.txt",
        "changed t:src/link kind",
        "added t:src/new/",
        "added t:src/new/n",
    ];
    assert_eq!(change_lines(&cluster.json("put src t:src --delete --dry-run")["changes"]), expected);
    let text = cluster.ok("put src t:src --delete -n");
    assert!(
        text.starts_with("changed   t:src/a.txt (content, mtime)\nchanged   t:src/b.jpg (mode)\nremoved "),
        "{text}"
    );
    assert_eq!(cluster.json("ls t:src"), before);
    assert_eq!(change_lines(&cluster.json("put src t:src --delete -v")["changes"]), expected);

    cluster.write("src/line\nbreak", "");
    assert!(cluster.ok("put -v src t:src").starts_with("added     t:src/line\\nbreak\nput "));
    assert_eq!(cluster.ok("put -v src t:src").lines().count(), 1);
    assert_eq!(
        change_lines(&cluster.json("rm -r t:src/d --dry-run")["changes"]),
        ["removed t:src/d/c.jpg", "removed t:src/d/e/f.txt"]
    );
}

#[test]
fn a_quiet_command_prints_nothing_when_it_succeeds_and_everything_when_it_does_not() {
    let cluster = with_a_tree();
    cluster.add_mirror("");
    for words in [
        "put -q src t:src --copies 2 --wait --snapshot nightly",
        "get -q t:src back",
        "mirror run m -q --wait",
        "dump start -q --scope t dumps --wait",
    ] {
        let ran = cluster.run(words);
        assert_eq!((ran.code, ran.stdout + &ran.stderr), (Some(0), String::new()), "{words}");
    }
    cluster.bash("mkfifo src/pipe");
    let ran = cluster.fails("put -q src t:src", 3, "skipped t:src/pipe");
    assert!(ran.stdout.contains("put t:src: 6 files"), "{ran:?}");
    assert_eq!(cluster.number("get -q t:src back", "/files"), 6);
}

#[test]
fn rule_add_takes_several_names_and_the_locks_of_a_file_can_be_listed() {
    let cluster = with_a_tree();
    assert_eq!(cluster.field("rule locks t:src/a.txt", "/0/rule"), "null");
    assert_eq!(names(&cluster, "rule add t:src/a.txt t:src/b.jpg --copies 2 --dry-run"), "t:src/a.txt t:src/b.jpg");
    assert!(rows(&cluster, "rule ls").is_empty());
    let ran = cluster.fails("rule add t:src/a.txt t:missing t:src/b.jpg --copies 2 --wait", 3, "skipped t:missing");
    assert_eq!(ran.stdout.matches(" is OK").count(), 2, "{ran:?}");
    let whole = cluster.field("rule add t:src --copies 1 --on a2 --wait", "/id");
    let own = rows(&cluster, "rule ls").into_iter().find(|rule| rule["name"] == "t:src/a.txt").unwrap()["id"].take();
    let locks = rows(&cluster, "rule locks t:src/a.txt");
    let has = |rule: &str, location: &str| {
        locks.iter().any(|lock| lock["rule"] == rule && lock["location"] == location && lock["state"] == "COMPLETED")
    };
    let own = own.as_str().unwrap();
    assert!(locks.len() == 3 && has(own, "a1") && has(own, "a2") && has(&whole, "a2"), "{locks:?}");
}

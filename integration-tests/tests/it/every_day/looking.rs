//! `ls --depth`, patterns, `du`, `find` and `diff`.

use drover_integration_tests::block_on;
use drover_proto::v1::ListFilesRequest;
use futures::TryStreamExt;

use super::with_a_tree;
use crate::support::{change_lines, names, rows};

#[test]
fn ls_lists_so_many_levels_now_and_at_any_moment() {
    let cluster = with_a_tree();
    let top = "t:src/a.txt t:src/b.jpg t:src/d.txt t:src/d/ t:src/empty/ t:src/link";
    assert_eq!(names(&cluster, "ls t:src --depth 1"), top);
    assert_eq!(names(&cluster, "ls t:src/d/ --depth 2"), "t:src/d/c.jpg t:src/d/e/ t:src/d/e/f.txt");
    assert_eq!(names(&cluster, "ls t:src/a.txt --depth 1"), "t:src/a.txt");
    cluster.ok("put src/a.txt t:bare/deep/down");
    assert_eq!(names(&cluster, "ls t: --depth 1"), "t:bare/ t:src/");
    assert_eq!(cluster.field("ls t:bare --depth 1", "/0/kind"), "directory");

    let request = ListFilesRequest { name: "t:src".into(), depth: 1, page_size: 1, ..Default::default() };
    let client = cluster.client();
    let paged: Vec<_> = block_on(async { client.files(request).try_collect().await }).unwrap();
    let paged: Vec<_> = paged.iter().map(|file| file.spec.as_ref().unwrap().name.escape_ascii().to_string()).collect();
    assert_eq!(paged.join(" "), top);

    cluster.ok("snapshot add t:src before");
    cluster.ok("rm -r t:src/d t:src/link");
    assert_eq!(names(&cluster, "ls t:src --depth 1 --at before"), top);
    assert_eq!(names(&cluster, "ls t:src --depth 1 --deleted"), "t:src/d/ t:src/link");
    assert_eq!(names(&cluster, "ls t:src/**/*.jpg --deleted"), "t:src/d/c.jpg");
    assert_eq!(names(&cluster, "ls t:src/*/*.jpg --at before"), "t:src/d/c.jpg");
}

#[test]
fn patterns_du_and_find_choose_and_add_up_files() {
    let cluster = with_a_tree();
    assert_eq!(names(&cluster, "ls t:src/*.txt"), "t:src/a.txt t:src/d.txt");
    assert_eq!(names(&cluster, "ls t:src/[d]"), "t:src/d/c.jpg t:src/d/e/f.txt");
    assert_eq!(names(&cluster, "ls t:s*/d --depth 1"), "t:src/d/ t:src/d/c.jpg t:src/d/e/");
    cluster.fails("ls t:src/*.png", 1, "no name matches t:src/*.png");

    let usage = |words: &str| {
        let total = cluster.json(words);
        let all = total["parts"].as_array().unwrap().iter().chain([&total]);
        all.map(|row| format!("{} {} {}", row["name"].as_str().unwrap(), row["files"], row["bytes"]))
            .collect::<Vec<_>>()
    };
    assert_eq!(usage("du t:src"), ["t:src/d/ 2 340", "t:src 6 2360"]);
    assert_eq!(usage("du t: --depth 3"), ["t:src/ 6 2360", "t:src/d/ 2 340", "t:src/d/e/ 1 40", "t: 6 2360"]);
    assert_eq!(usage("du t:src/d*"), ["t:src/d.txt 1 5", "t:src/d/ 2 340", "t:src/d* 3 345"]);
    assert_eq!(usage("du"), ["t: 6 2360", "total 6 2360"]);

    cluster.bash("touch -d 2020-01-01 src/b.jpg; drover put src t:src --snapshot then; touch -d '+1 hour' src/a.txt");
    cluster.ok("put src t:src");
    for (flags, found) in [
        ("--name *.jpg", "b.jpg d/c.jpg"),
        ("--iname F.* --name link", "d/e/f.txt link"),
        ("--size +40 --size -2kB", "d/c.jpg"),
        ("--size 40c", "d/e/f.txt"),
        ("--name *.jpg --newer 1d", "d/c.jpg"),
        ("--older 2021-01-01", "b.jpg"),
        ("--newer then", "a.txt"),
        ("--type d --name e*", "d/e/ empty/"),
        ("--type l", "link"),
        ("--user nobody-at-all", ""),
    ] {
        assert_eq!(names(&cluster, &format!("find t:src {flags}")).replace("t:src/", ""), found, "{flags}");
    }
    assert_eq!(cluster.ok("find t: --name *.jpg -0"), "t:src/b.jpg\0t:src/d/c.jpg\0");
    cluster.fails("find t:src --newer never", 1, "'never' is no time");
}

#[test]
fn diff_compares_a_name_with_a_tree_a_name_and_a_moment() {
    let cluster = with_a_tree();
    assert!(rows(&cluster, "diff t:src src").is_empty());
    assert!(rows(&cluster, "diff t:src/link src/link").is_empty());
    cluster.ok("snapshot add t:src before");
    cluster.ok("cp t:src t:old");
    cluster.bash(
        "cd src; cp -p a.txt ../time; printf y | dd of=a.txt conv=notrunc status=none; touch -r ../time a.txt
        setfattr -n user.x -v y b.jpg; rm -r d/e; rmdir empty; mkdir new; echo n >new/n; chmod 700 d",
    );
    let expected = [
        "changed t:src/a.txt content",
        "changed t:src/b.jpg xattrs",
        "changed t:src/d/ mode",
        "removed t:src/d/e/f.txt",
        "removed t:src/empty/",
        "added t:src/new/n",
    ];
    let diff = |words: &str| change_lines(&cluster.json(&format!("diff {words}")));
    assert_eq!(diff("t:src src"), expected);
    assert_eq!(diff("t:src src --exclude d/ --exclude [ben]*"), expected[..1]);
    assert_eq!(diff("t:src/a.txt src"), expected[..1]);
    cluster.ok("put src t:src --delete --snapshot after");
    for words in ["t:src --at before src", "t:src --at before", "t:src --at before t:src --other-at after"] {
        assert_eq!(diff(words), expected, "{words}");
    }
    assert_eq!(diff("t:old t:src"), expected.map(|line| line.replace("t:src", "t:old")));
    cluster.fails("diff t:src no/such/path", 1, "no/such/path");
    cluster.fails("diff t:src", 2, "give a path");
}

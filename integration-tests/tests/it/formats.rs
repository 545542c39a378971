//! What earlier releases have stored opens whole. `fixtures/README.md` says what is in each fixture.

use std::{fs, path::Path};

use drover_integration_tests::{
    cluster::drover,
    etcd::Etcd,
    process::{Process, clean, output_of, repository},
    trees,
};

#[test]
fn a_cluster_of_format_1_opens_and_all_of_it_reads() {
    // Locations and mirrors are stored with absolute paths, so it has one place to be in.
    let root = Path::new("/tmp/drover-format-1");
    let lock = fs::File::open("/tmp").unwrap();
    lock.lock().unwrap();
    let _ = fs::remove_dir_all(root);
    let archive = repository().join("integration-tests/fixtures/format-1.tar.gz");
    output_of(clean("tar").args(["-C", "/tmp", "-xpzf"]).arg(archive));
    let ok = |words: &str| output_of(drover(root, words).env("DROVER_CONFIG", "cluster/client.toml"));
    let same = |copy: &str| trees::assert_same(&root.join("tree"), &root.join(copy));
    let start = |flags: &str| {
        let mut up =
            Process::started(drover(root, &format!("up --dir cluster --listen 127.0.0.1:0 {flags}")), root.join("log"));
        up.wait_for("ready");
        up
    };

    let up = start("");
    for location in ["a1", "a2"] {
        ok(&format!("get s:tree from-{location} --from {location}"));
        same(&format!("from-{location}"));
    }
    ok("check --deep");
    assert!(ok("rule ls").contains("OK"));
    assert!(ok("ls s:all").contains("s:tree/large"));
    assert!(ok("account ls").contains("reader"));
    ok("mirror restore m --to a1:dir:/tmp/drover-format-1/restored");
    same("restored");
    let dump = fs::read_dir(root.join("dumps")).unwrap().next().unwrap().unwrap().file_name().into_string().unwrap();
    ok(&format!("dump verify dumps {dump}"));
    drop(up);

    let etcd = Etcd::start(1);
    ok(&format!("meta import export --etcd {}", etcd.urls[0]));
    let up = start(&format!("--etcd {}", etcd.urls[0]));
    ok("check --deep");
    ok("rm -r s:tree");
    ok(&format!("load start dumps {dump} --wait"));
    ok("get s:tree loaded");
    same("loaded");
    drop(up);
    fs::remove_dir_all(root).unwrap();
}

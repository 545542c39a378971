//! Release 1 stays within reach: a cluster that its binary has made opens with today's, and its clients work.

use std::fs;

use drover_integration_tests::{
    Cluster,
    cluster::{Builder, binary},
    etcd::Etcd,
    process::{build_dir, clean, output_of, python_tool, repository},
    proxy::Link,
    release_1::Release1,
    trees::{self, noise},
    until,
};
use drover_proto::units::Time;
use rustix::process::Signal;
use serde_json::Value;

use crate::support::commit_long_names;

const LARGE: u64 = 24 << 20;

/// Has release 1 begin a dump, a mirror's step, a large upload and a rule's copies, and kills it in the middle of all.
fn leave_transfers_unfinished(cluster: &mut Cluster) {
    cluster.make_tree("tree", 60);
    for number in 0..12 {
        cluster.write(&format!("tree/part{number}"), noise(&format!("part {number}"), 1 << 20));
    }
    cluster.ok("put tree s:tree --to a1 --on a1 --wait");
    cluster.make_tree("source", 20);
    let [source, target] = ["source", "target"].map(|name| cluster.path(name).display().to_string());
    cluster.ok(&format!("mirror add m --from a2:dir:{source} --to a3:dir:{target}"));
    cluster.ok("mirror run m --wait");
    let upload_link = cluster.proxy_agent("a2");
    let mirror_link = cluster.proxy_agent("a3");
    cluster.wait_until_online();

    cluster.ok("agent set a1 --bandwidth 500kB");
    cluster.ok("dump start --scope s dumps");
    until("the dump has a batch", || cluster.number("dump status", "/batches") > 0);
    cluster.ok("agent set a1 --bandwidth 10kB");

    cluster.write("source/large", noise("mirrored", LARGE as usize));
    mirror_link.stall_after(LARGE / 2, || cluster.ok("mirror run m"));

    cluster.write("large", noise("large", LARGE as usize));
    let put = upload_link.stall_after(LARGE * 3 / 4, || cluster.spawn("put large big:large --to a2"));
    until("half of the upload is written", || {
        trees::walk(&cluster.store("a2")).iter().any(|(_, file)| file.len() >= LARGE / 2)
    });

    cluster.ok("rule add s:tree --copies 2 --on a1|a3");
    until("copies are pending", || cluster.number("status", "/files_behind") > 0);
    assert_ne!(cluster.field("dump status", "/state"), "DONE");
    assert_eq!(cluster.json("mirror show m")["idle"], false);

    drop(put);
    for process in cluster.coordinators.iter_mut().chain(cluster.agents.values_mut()) {
        process.kill();
    }
    upload_link.set(Link::Refused);
    mirror_link.set(Link::Refused);
}

fn upgrade_coordinator(cluster: &mut Cluster, number: usize) {
    cluster.binary = binary();
    let etcd = cluster.etcd.as_ref().map(|etcd| etcd.urls.clone()).unwrap_or_default();
    cluster.restart_coordinator(number, &etcd);
}

fn see_the_transfers_finish(cluster: &Cluster) {
    cluster.ok("agent set a1 --bandwidth 0");
    cluster.wait_until_online();
    let sent = cluster.number("put large big:large --to a2", "/bytes_sent");
    assert!(sent <= LARGE * 2 / 3, "the upload began again, and sent {sent} bytes");
    cluster.assert_reads("big:large", "large");

    cluster.wait_for_places("s:tree", "a1,a3");
    cluster.assert_reads("s:tree --from a1", "tree");
    cluster.assert_reads("s:tree --from a3", "tree");

    until("the mirror's step is done", || {
        let mirror = cluster.json("mirror show m");
        mirror["idle"] == true && mirror["targets"][0]["snapshot"] == mirror["snapshot"]
    });
    trees::assert_same(&cluster.path("source"), &cluster.path("target"));

    until("the dump is done", || cluster.field("dump status", "/state") == "DONE");
    let dump = cluster.field("dump status", "/id");
    cluster.ok(&format!("dump verify dumps {dump}"));
    cluster.settle();
    cluster.ok("check --deep");
    cluster.ok("rm s:tree -r");
    cluster.ok(&format!("load start dumps {dump} --wait"));
    cluster.assert_reads("s:tree", "tree");
}

/// Expects every field of `old` to be in `new`.
#[track_caller]
fn assert_has_fields(old: &Value, new: &Value, path: &str) {
    match (old, new) {
        (Value::Object(old), Value::Object(new)) => {
            for (key, value) in old {
                let kept = new.get(key).unwrap_or_else(|| panic!("{path} has lost its field {key}"));
                assert_has_fields(value, kept, &format!("{path}/{key}"));
            }
        }
        (Value::Array(old), Value::Array(new)) => {
            for (old, new) in old.iter().zip(new) {
                assert_has_fields(old, new, path);
            }
        }
        (Value::Null, _) | (_, Value::Null) => {}
        _ => assert_eq!(std::mem::discriminant(old), std::mem::discriminant(new), "{path} has changed its type"),
    }
}

fn use_its_command_line(cluster: &mut Cluster, release: &Release1) {
    cluster.binary = release.drover.clone();
    cluster.assert_reads("big:large", "large");
    cluster.make_tree("later", 30);
    cluster.write("later/large", noise("later", 9 << 20));
    cluster.ok("put later s:later --copies 2 --wait");
    cluster.assert_reads("s:later", "later");
    cluster.write("source/later", "later");
    cluster.ok("mirror run m --wait");
    trees::assert_same(&cluster.path("source"), &cluster.path("target"));
    for words in ["account add one", "token add one", "location scrub a1 --wait", "rm s:tree -r", "check --deep"] {
        cluster.ok(words);
    }
    cluster.settle();

    for words in ["status", "ls s:later", "rule ls", "location ls", "agent ls", "mirror show m", "load status", "check"]
    {
        cluster.binary = release.drover.clone();
        let old = cluster.json(words);
        cluster.binary = binary();
        assert_has_fields(&old, &cluster.json(words), words);
    }
    cluster.assert_reads("s:later", "later");
}

fn run_its_examples(cluster: &Cluster, release: &Release1) {
    let stubs = cluster.path("stubs");
    fs::create_dir(&stubs).unwrap();
    output_of(clean(release.source.join("examples/python/generate")).env("PYTHON", python_tool("python")).arg(&stubs));
    let mut python = clean(python_tool("python"));
    python.env("PYTHONPATH", stubs).arg(release.source.join("examples/python/quickstart.py"));

    // This copy is built against today's client crate, so it must stay as release 1 has it.
    let copy = fs::read_to_string(repository().join("integration-tests/examples/release_1_quickstart.rs")).unwrap();
    assert_eq!(copy, fs::read_to_string(release.source.join("client/examples/quickstart.rs")).unwrap());
    let rebuilt = clean(build_dir().join("examples/release_1_quickstart"));

    for (name, mut example) in [("python", python), ("rust", clean(&release.quickstart)), ("rebuilt", rebuilt)] {
        cluster.write("file", noise(name, 5 << 20));
        example.current_dir(cluster.path("")).env("DROVER_TOKEN", cluster.config().token);
        output_of(example.args([&cluster.addresses[0], "coordinator/ca.pem", "file", &format!("s:{name}"), name]));
        assert!(fs::read(cluster.path(name)).unwrap() == fs::read(cluster.path("file")).unwrap());
        assert_eq!(cluster.places(&format!("s:{name}")).split(',').count(), 2);
    }
}

fn upgrade_and_use(builder: Builder, release: &Release1) {
    let builder = builder.set("dump.batch=1MB").set("dump.parallelism=1");
    let mut cluster = Builder { binary: release.drover.clone(), ..builder }.start();
    leave_transfers_unfinished(&mut cluster);
    upgrade_coordinator(&mut cluster, 0);
    for agent in ["a1", "a2", "a3"] {
        cluster.restart_agent(agent, "");
    }
    see_the_transfers_finish(&cluster);
    use_its_command_line(&mut cluster, release);
    run_its_examples(&cluster, release);
}

#[test]
fn an_embedded_cluster_of_release_1_finishes_its_transfers_and_serves_its_clients() {
    if let Some(release) = Release1::find("the upgrade of an embedded cluster") {
        upgrade_and_use(Cluster::of(3), &release);
    }
}

#[test]
fn a_cluster_of_release_1_on_etcd_finishes_its_transfers_and_serves_its_clients() {
    if let Some(release) = Release1::find("the upgrade of a cluster on etcd") {
        upgrade_and_use(Cluster::of(3).etcd(1), &release);
    }
}

#[test]
fn a_cluster_is_upgraded_host_by_host_and_status_names_the_agents_that_are_left() {
    let Some(release) = Release1::find("the rolling upgrade") else { return };
    let mut cluster = Builder { binary: release.drover, ..Cluster::of(2) }.etcd(1).coordinators(2).start();
    let put_and_read = |cluster: &Cluster, tree: &str| {
        cluster.make_tree(tree, 5);
        cluster.ok(&format!("put {tree} s:{tree} --copies 2 --wait"));
        for location in ["a1", "a2"] {
            cluster.assert_reads(&format!("s:first --from {location}"), "first");
        }
    };
    let old_leader = cluster.leader();
    let standby = 1 - old_leader;
    upgrade_coordinator(&mut cluster, standby);
    cluster.coordinators[standby].wait_for("it is a standby");
    put_and_read(&cluster, "first");
    assert_eq!(stored_format(&cluster), "1");

    cluster.coordinators[old_leader].signal(Signal::TERM);
    cluster.coordinators[old_leader].exit_code();
    assert_eq!(cluster.leader(), standby);
    assert_eq!(stored_format(&cluster), "2");
    upgrade_coordinator(&mut cluster, old_leader);
    cluster.wait_for_notice("an earlier release of Drover runs on 2 agents: a1, a2");
    put_and_read(&cluster, "second");

    cluster.restart_agent("a1", "");
    cluster.wait_for_notice("an earlier release of Drover runs on 1 agent: a2");
    assert_eq!(["/0/outdated", "/1/outdated"].map(|field| cluster.field("agent ls", field)), ["false", "true"]);
    put_and_read(&cluster, "third");

    cluster.restart_agent("a2", "");
    cluster.wait_until_no_notice("an earlier release");
    put_and_read(&cluster, "fourth");
}

fn stored_format(cluster: &Cluster) -> String {
    output_of(&mut cluster.etcd.as_ref().unwrap().ctl("get /drover/format --print-value-only")).trim().into()
}

/// All that a migration must keep, as users see it.
fn listings(cluster: &Cluster) -> Vec<Value> {
    cluster.wait_until_online();
    ["ls s:tree", "ls long:", "rule ls", "account ls", "dataset ls", "quota ls"].map(|words| cluster.json(words)).into()
}

fn migrate_with_a_kill_at_every_point(builder: Builder, release: &Release1) {
    let mut cluster = Builder { binary: release.drover.clone(), ..builder }.start();
    cluster.make_tree("tree", 40);
    cluster.ok("put tree s:tree --copies 2 --wait");
    cluster.ok("account add one");
    commit_long_names(&cluster, "before");
    cluster.settle();
    let before = listings(&cluster);

    // Each start goes on from what the last has left.
    cluster.binary = binary();
    let etcd = cluster.etcd.as_ref().map(|etcd| etcd.urls.clone()).unwrap_or_default();
    for point in [
        "migration.exported",
        "replace.begun",
        "checkpoint.partial",
        "replace.written",
        "checkpoint.partial@2",
        "replace.switched",
        "replace.cleaned",
    ] {
        cluster.coordinators[0].command = cluster.coordinator_command(0, &etcd);
        cluster.coordinators[0].command.env("DROVER_CRASH_AT", point);
        cluster.coordinators[0].start();
        assert_eq!(cluster.coordinators[0].exit_code(), None, "{point}: {}", cluster.coordinators[0].output());
    }
    upgrade_coordinator(&mut cluster, 0);
    cluster.binary = release.drover.clone();
    assert_eq!(listings(&cluster), before);
    cluster.assert_reads("s:tree", "tree");

    // The export is the way back. A new term follows the clock, which so many quick starts have left behind.
    let term = cluster.number("status", "/term");
    until("the clock has passed the term", || Time::now().0 as u64 / 1000 > term);
    cluster.coordinators[0].kill();
    let empty = Etcd::start(1);
    cluster.ok(&format!("meta import coordinator/metadata-format-1.export --etcd {}", empty.urls[0]));
    cluster.restart_coordinator(0, &empty.urls);
    cluster.etcd = Some(empty);
    assert_eq!(listings(&cluster), before);
}

#[test]
fn a_migration_of_embedded_metadata_survives_a_kill_at_every_point_and_leaves_an_export() {
    if let Some(release) = Release1::find("the migration of embedded metadata") {
        migrate_with_a_kill_at_every_point(Cluster::of(2), &release);
    }
}

#[test]
fn a_migration_in_etcd_survives_a_kill_at_every_point_and_leaves_an_export() {
    if let Some(release) = Release1::find("the migration in etcd") {
        migrate_with_a_kill_at_every_point(Cluster::of(2).etcd(1), &release);
    }
}

#[test]
fn release_1_refuses_metadata_that_has_been_migrated() {
    let Some(release) = Release1::find("the refusal of format 2") else { return };
    let mut cluster = Builder { binary: release.drover.clone(), ..Cluster::of(1) }.start();
    upgrade_coordinator(&mut cluster, 0);
    cluster.wait_until_online();
    cluster.binary = release.drover;
    cluster.restart_coordinator(0, &[]);
    assert_eq!(cluster.coordinators[0].exit_code(), Some(1));
    assert!(cluster.coordinators[0].output().contains("format 2"), "{}", cluster.coordinators[0].output());
    upgrade_coordinator(&mut cluster, 0);
}

#[test]
fn a_directory_of_release_1_whose_etcd_is_lost_is_refused() {
    let Some(release) = Release1::find("the loss of release 1's metadata") else { return };
    let mut cluster = Builder { binary: release.drover, ..Cluster::of(1) }.etcd(1).start();
    cluster.checks_at_end = false;
    cluster.coordinators[0].kill();
    output_of(&mut cluster.etcd.as_ref().unwrap().ctl("del --prefix /drover/"));
    upgrade_coordinator(&mut cluster, 0);
    assert_eq!(cluster.coordinators[0].exit_code(), Some(1));
    assert!(cluster.coordinators[0].output().contains("drover meta import"));
}

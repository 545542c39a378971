//! Dumps and loads.

use std::{
    collections::{BTreeMap, HashMap},
    fs,
    path::{Path, PathBuf},
};

use drover_integration_tests::{
    Cluster,
    cluster::{Ran, drover},
    process::{clean, output_of},
    proxy::Link,
    s3::{BUCKET, S3},
    trees::{self, noise},
    until,
};
use serde_json::Value;

use crate::support::{largest_content, object_keys, rows};

/// A tree of several batches, with a file that streams, an empty one, a symlink and an odd name.
fn with_tree(agents: usize, files: usize) -> Cluster {
    let cluster = Cluster::of(agents).set("dump.batch=1MB").start();
    cluster.make_tree("tree", files);
    cluster.write("tree/large", noise("large", (17 << 20) + 1));
    cluster.write("tree/exact", noise("exact", 200_000));
    cluster.write("tree/empty, [odd]\n", "");
    std::os::unix::fs::symlink("../nowhere", cluster.path("tree/link")).unwrap();
    cluster.ok(&format!("put tree s:tree --copies {} --grouping none --wait", agents.min(2)));
    cluster
}

fn files_of(cluster: &Cluster, id: &str, suffix: &str) -> Vec<PathBuf> {
    let mut found = trees::walk(&cluster.path(&format!("dumps/{id}")));
    found.sort_by_key(|(_, meta)| std::cmp::Reverse(meta.len()));
    found.into_iter().map(|(path, _)| path).filter(|path| path.to_str().unwrap().ends_with(suffix)).collect()
}

fn fields(line: &str) -> HashMap<&str, &str> {
    line[1..].split(", [").map(|field| field.split_once("]: ").unwrap()).collect()
}

/// Read without Drover: the lines tile the scope `s`, and every batch folder is listed.
#[track_caller]
fn assert_tiles(job_manifest: &str, batch_manifests: usize) {
    let lines: Vec<_> = job_manifest.lines().map(fields).collect();
    let batches = &lines[1..];
    assert_eq!(lines[0]["ManifestCount"].parse::<usize>().unwrap(), batches.len());
    assert_eq!(batch_manifests, batches.len());
    // The bounds are `s:` and `s;` in hex.
    let mut end = "73 3a";
    for batch in batches {
        assert_eq!(batch["BeginKey"], end);
        end = batch["EndKey"];
    }
    assert_eq!(end, "73 3b");
}

#[test]
fn a_dump_brings_files_collections_and_rules_into_an_empty_cluster() {
    let source = with_tree(3, 1500);
    let s3 = S3::start();
    for words in [
        "container add s:all",
        "dataset add s:picks",
        "attach s:all s:tree s:picks",
        "attach s:picks s:tree/exact",
        "detach s:tree s:tree/large",
        "dataset close s:picks",
        "rule add s:tree/exact --copies 1 --on a3 --wait",
        "scope set sha --hash sha256",
        "put tree/exact sha:file",
        "scope set sha --hash blake3",
        "put tree/exact sha:later",
    ] {
        source.ok(words);
    }
    let blobstore = format!("blobstore://id:hidden@{}/b?bucket={BUCKET}&secure_connection=0", s3.proxy.address);
    let roots = [
        source.path("dumps").display().to_string(),
        format!("s3://{BUCKET}/a --endpoint {}", s3.endpoint()),
        blobstore,
    ];
    for root in roots {
        let job = source.json(&format!("dump start a \\xff {root} --wait"));
        assert_eq!(job["state"], "DONE", "{job}");
        assert_eq!(job["files"], 1506, "{job}");
        assert!(!job.to_string().contains("hidden"), "{job}");
        let id = job["id"].as_str().unwrap();
        let target = Cluster::of(2).start();
        let ran = target.fails(
            &format!("load start {root} {id} --wait"),
            3,
            "s:tree/exact: the rule of 1 on 'a3' is not restored",
        );
        assert_eq!(target.number("load status", "/problem_count"), 1, "{ran:?}");
        target.ok("attach s:tree s:tree/large");
        target.settle();
        assert_eq!(target.places("s:all"), "a1,a2");
        target.ok("get s:tree back");
        trees::assert_same(&source.path("tree"), &target.path("back"));
        target.fails("detach s:picks s:tree/exact", 1, "is closed");
        assert_eq!(target.field("ls sha:file", "/0/digest"), source.field("ls sha:file", "/0/digest"));
    }
    let texts = s3.boto(
        "keys = [o['Key'] for o in s3.list_objects_v2(Bucket=bucket, Prefix='b/')['Contents']]\n\
         result = [s3.get_object(Bucket=bucket, Key=k)['Body'].read().decode() for k in keys if k.endswith('.txt')]",
    );
    assert!(texts.to_string().contains("[RootPath]: blobstore://127."));
    assert!(!texts.to_string().contains("hidden"));
}

#[test]
fn rocksdb_takes_the_tables_and_gives_back_every_row() {
    let cluster = with_tree(1, 60);
    let id = cluster.field("dump start --scope s dumps --wait", "/id");
    let ldb =
        |words: &[&str]| output_of(clean("ldb").arg(format!("--db={}", cluster.path("db").display())).args(words));
    for table in files_of(&cluster, &id, ".sst") {
        let mut sst_dump = clean("sst_dump");
        sst_dump.arg(format!("--file={}", table.display())).args(["--command=verify", "--verify_checksum"]);
        let output = output_of(&mut sst_dump);
        assert!(output.contains("The file is ok"), "{output}");
    }
    for table in files_of(&cluster, &id, "-data.sst") {
        ldb(&["--create_if_missing", "ingest_extern_sst", table.to_str().unwrap()]);
    }
    let scan = ldb(&["scan", "--hex"]);
    let decode = |field: &str| hex::decode(&field.trim()["0x".len()..]).unwrap();
    let mut contents = BTreeMap::<Vec<u8>, Vec<u8>>::new();
    for row in scan.lines() {
        let (key, value) = row.split_once(" : ").unwrap();
        let key = decode(key);
        let value = decode(value);
        let nul = key.iter().position(|byte| *byte == 0).unwrap();
        assert!(value.len() <= 100_000);
        let is_content_chunk = key[nul + 1] == 3;
        if is_content_chunk {
            contents.entry(key[2..nul].into()).or_default().extend(value);
        }
    }
    let manifests: Vec<_> =
        files_of(&cluster, &id, "manifest.txt").iter().map(|path| fs::read_to_string(path).unwrap()).collect();
    let (job, batches): (Vec<_>, Vec<_>) = manifests.iter().partition(|text| text.ends_with('\n'));
    assert_tiles(job[0], batches.len());
    assert!(batches.len() > 2);
    assert!(batches.iter().all(|text| fields(text).len() == 20));
    let key_count: usize = batches.iter().map(|text| fields(text)["KeyCount"].parse::<usize>().unwrap()).sum();
    assert_eq!(key_count, scan.lines().count());
    assert_eq!(contents.remove(&b"tree/link"[..]).unwrap(), b"../nowhere");
    assert_eq!(contents.len(), 62);
    for (name, content) in contents {
        assert!(fs::read(cluster.path(str::from_utf8(&name).unwrap())).unwrap() == content);
    }
}

/// The agents that have a dump task running, after a check of both limits.
fn dumping(cluster: &Cluster) -> Vec<String> {
    let tasks = cluster.json("task ls");
    let running = tasks.as_array().unwrap().iter().filter(|task| task["kind"] == "dump" && task["state"] == "RUNNING");
    let agents: Vec<_> = running.map(|task| task["agent"].as_str().unwrap().to_owned()).collect();
    assert!(agents.len() < 2 || (agents.len() == 2 && agents[0] != agents[1]), "{agents:?}");
    agents
}

fn throttle(cluster: &Cluster, rate: &str) {
    for agent in cluster.agents.keys() {
        cluster.ok(&format!("agent set {agent} --bandwidth {rate}"));
    }
}

#[test]
fn a_dump_outlives_an_agent_the_leader_and_s3_while_writes_go_on() {
    let s3 = S3::start();
    let builder = Cluster::of(3).etcd(1).coordinators(2).set_on_agents("slots.dump=1");
    let mut cluster = builder.set("dump.batch=1MB").set("dump.parallelism=2").start();
    cluster.make_tree("tree", 2500);
    cluster.ok("put tree s:tree --copies 3 --wait");
    throttle(&cluster, "1MB");
    let root = format!("s3://{BUCKET}/a --endpoint {}", s3.endpoint());
    let id = cluster.field(&format!("dump start --scope s {root}"), "/id");
    cluster.fails("dump start --scope t dumps", 1, &format!("the dump {id} is running"));
    let goes_on = |cluster: &Cluster| {
        let before = cluster.number("dump status", "/batches");
        until("more batches are written", || {
            cluster.write("extra", rand::random::<[u8; 32]>());
            cluster.ok(&format!("put extra s:tree/d{}/extra", rand::random_range(0..5)));
            !dumping(cluster).is_empty() && cluster.number("dump status", "/batches") > before
        });
    };
    until("two tasks run", || dumping(&cluster).len() == 2);
    goes_on(&cluster);
    let victim = drover_integration_tests::eventually("a task runs", || dumping(&cluster).pop());
    cluster.agent(&victim).kill();
    cluster.restart_agent(&victim, "");
    goes_on(&cluster);
    let leader = cluster.leader();
    cluster.coordinators[leader].kill();
    goes_on(&cluster);
    s3.proxy.set(Link::Refused);
    until("status says why", || dumping(&cluster).len() <= 2 && cluster.field("dump status", "/state") == "STUCK");
    assert!(!object_keys(&s3).iter().any(|key| key.ends_with("job-manifest.txt")));
    s3.proxy.set(Link::Open);
    throttle(&cluster, "0");
    until("it is done", || dumping(&cluster).len() <= 2 && cluster.field("dump status", "/state") == "DONE");

    let (keys, uploads) = s3.objects_and_uploads();
    let job = s3
        .boto(&format!("result = s3.get_object(Bucket=bucket, Key='a/{id}/job-manifest.txt')['Body'].read().decode()"));
    assert_tiles(job.as_str().unwrap(), keys.iter().filter(|key| key.ends_with("-manifest.txt")).count() - 1);
    assert_eq!(uploads, [""; 0]);
    let target = Cluster::of(3).start();
    target.ok(&format!("load start {root} {id} --wait"));
    target.ok("get s:tree back");
    let mut back = trees::describe(&target.path("back"));
    back.retain(|path, _| !path.ends_with("extra"));
    assert!(back == trees::describe(&cluster.path("tree")));
}

#[test]
fn what_a_batch_reads_is_not_collected_and_clear_stops_the_tasks() {
    let cluster = Cluster::of(1).start();
    cluster.write("first", noise("first", 40 << 20));
    cluster.write("second", noise("second", 1 << 20));
    cluster.ok("put first s:a");
    cluster.ok("put second s:b");
    let start = || {
        throttle(&cluster, "200KB");
        let id = cluster.field("dump start --scope s dumps", "/id");
        until("a batch is being read", || cluster.number("dump status", "/done_bytes") > 0);
        id
    };
    let cleared = start();
    cluster.ok(&format!("dump cancel {cleared}"));
    assert_eq!(cluster.field("dump status", "/id"), "null");
    assert_eq!(cluster.json("task ls"), Value::Array(Vec::new()));
    cluster.fails(&format!("load start dumps {cleared}"), 1, "never finished");

    // The agent has one slot, so this begins only if the cleared task has stopped.
    let id = start();
    cluster.ok("rm s:b --purge");
    until("the deletion waits", || cluster.ok("task ls").contains("a dump may be reading"));
    throttle(&cluster, "0");
    cluster.ok("dump status --wait");
    cluster.ok(&format!("load start dumps {id} --wait"));
    cluster.assert_reads("s:b", "second");
}

#[test]
fn a_dump_falls_over_to_a_good_copy_and_a_lost_file_holds_it_up_by_name() {
    let cluster = with_tree(2, 20);
    let at_a1 = trees::contents(&cluster.store("a1"));
    let smallest_at_a2 = trees::contents(&cluster.store("a2")).pop();
    for (path, _) in at_a1.into_iter().chain(smallest_at_a2).take(2) {
        trees::flip_bit(&path, 1000);
    }
    for _ in 0..4 {
        let id = cluster.field("dump start --scope s dumps --wait --timeout 60s", "/id");
        assert_eq!(cluster.number(&format!("dump verify dumps {id}"), "/files"), 24);
    }
    cluster.ok("location scrub a1 --wait");
    cluster.settle();
    cluster.write("only", noise("only", 20 << 20));
    cluster.ok("put only s:only --to a1");
    trees::flip_bit(&largest_content(&cluster.store("a1")), 0);
    cluster.ok("dump start --scope s dumps");
    until("it names the file", || cluster.ok("status").contains("s:only has no good copy"));
    cluster.ok("rm s:only");
    cluster.ok("dump status --wait --timeout 60s");
}

#[test]
fn a_load_keeps_other_content_unless_told_and_takes_a_part_of_the_range() {
    let cluster = with_tree(2, 20);
    let load = format!("load start dumps {} --wait", cluster.field("dump start --scope s dumps --wait", "/id"));
    cluster.ok(&load);
    cluster.ok("rm s:tree -r");
    cluster.ok(&format!("{load} --begin s:tree/d1 --end s:tree/d2 --on a2"));
    assert_eq!(rows(&cluster, "ls s:tree").len(), 4);
    assert_eq!(cluster.places("s:tree"), "a2");
    cluster.write("mine", "mine");
    cluster.ok("put mine s:tree/exact");
    cluster.fails(&load, 3, "s:tree/exact: it exists with other content");
    cluster.assert_reads("s:tree/exact", "mine");
    cluster.ok(&format!("{load} --replace"));
    cluster.assert_reads("s:tree", "tree");
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Damage {
    Missing,
    Cut,
    Flipped,
    /// The file is intact, but outside the dump, behind a symlink.
    Elsewhere,
}

impl Damage {
    const ALL: [Self; 4] = [Self::Missing, Self::Cut, Self::Flipped, Self::Elsewhere];

    /// Replaces the file at `path`, whose bytes are `good`.
    fn inflict(self, cluster: &Cluster, path: &Path, good: &[u8]) {
        fs::remove_file(path).unwrap();
        match self {
            Self::Missing => {}
            Self::Cut => fs::write(path, &good[..good.len() - 9]).unwrap(),
            Self::Flipped => {
                fs::write(path, good).unwrap();
                trees::flip_bit(path, good.len() as u64 * 3 / 4);
            }
            Self::Elsewhere => {
                fs::write(cluster.path("outside"), good).unwrap();
                std::os::unix::fs::symlink(cluster.path("outside"), path).unwrap();
            }
        }
    }
}

#[test]
fn a_missing_cut_or_damaged_file_is_named_and_none_of_its_batch_is_loaded() {
    let mut source = with_tree(1, 20);
    let id = source.field("dump start --scope s dumps --wait", "/id");
    source.ok("rm s:tree -r");
    let offline = tempfile::tempdir().unwrap();
    let verify = |root: PathBuf| Ran::of(&mut drover(offline.path(), &format!("dump verify {} {id}", root.display())));
    assert!(verify(source.path("dumps")).stdout.contains("is whole: 24 files"));
    let table = files_of(&source, &id, "-data.sst").remove(0);
    let sibling = |file: &str| PathBuf::from(table.to_str().unwrap().replace("data.sst", file));
    let paths = [
        table.clone(),
        sibling("manifest.txt"),
        sibling("sample.sst"),
        source.path(&format!("dumps/{id}/job-manifest.txt")),
    ];
    for path in &paths {
        for damage in Damage::ALL {
            let good = fs::read(path).unwrap();
            damage.inflict(&source, path, &good);
            let ran = verify(source.path("dumps"));
            let name = path.file_name().unwrap().to_str().unwrap();
            // A number that is changed in the job manifest shows in the batch's.
            let name = if damage == Damage::Flipped && name.starts_with("job") { "manifest.txt" } else { name };
            assert_eq!(ran.code, Some(1), "{name} {damage:?}: {ran:?}");
            assert!(ran.stderr.contains(name), "{name} {damage:?}: {ran:?}");
            if *path == table {
                source.fails(&format!("load start dumps {id} --wait"), 1, name);
                source.fails("ls s:tree/large", 1, "there is no");
            }
            let _ = fs::remove_file(path);
            fs::write(path, good).unwrap();
        }
    }
    source.restart_agent("a1", "");
    source.ok(&format!("load start dumps {id} --wait"));
    source.assert_reads("s:tree", "tree");
}

/// Restarts an agent in another working directory, so that `/proc/self/cwd` is another place for it than for the rest.
fn move_away(cluster: &mut Cluster, agent: &str) {
    let mut command = cluster.agent_command(agent, "");
    fs::create_dir(cluster.path("elsewhere")).unwrap();
    std::os::unix::fs::symlink(cluster.path("agents"), cluster.path("elsewhere/agents")).unwrap();
    command.current_dir(cluster.path("elsewhere"));
    cluster.agent(agent).command = command;
    cluster.agent(agent).start();
    cluster.agent(agent).wait_for("in touch");
}

#[test]
fn bad_ranges_and_roots_are_refused_with_the_reason() {
    let mut cluster = Cluster::of(2).start();
    for (words, cause) in [
        ("a a dumps", "is empty"),
        ("b a dumps", "is reversed"),
        ("a \\xff\\xff dumps", "system keys"),
        ("a b\\q dumps", "a backslash"),
        ("a b", "give BEGIN END ROOT"),
        ("a b ftp://host/x", "a root is"),
        ("a b blobstore://host/x", "names no bucket"),
    ] {
        cluster.fails(&format!("dump start {words}"), 2, cause);
    }
    cluster.fails("dump start a b /etc/dumps", 1, "--allow");
    cluster.fails("load start dumps ../../x", 2, "32 lower-case hex digits");
    assert_eq!(cluster.ok("dump mode"), "on\n");
    assert_eq!(cluster.ok("dump mode off"), "off\n");
    cluster.fails("dump start a b dumps", 1, "mode is off");
    cluster.ok("dump mode on");
    let id = cluster.field("dump start --scope empty dumps --wait", "/id");
    assert_eq!(files_of(&cluster, &id, ".txt").len(), 2);
    assert_eq!(files_of(&cluster, &id, ".sst").len(), 0);

    move_away(&mut cluster, "a2");
    cluster.fails("dump start a b /proc/self/cwd/unshared", 1, "do not all share the directory");
    assert_eq!(fs::read_dir(cluster.path("unshared")).unwrap().count(), 0);
}

#[test]
fn rules_of_two_accounts_that_become_one_keep_the_longer_life() {
    let cluster = with_tree(1, 5);
    cluster.ok("account add other");
    cluster.ok("token add other --write other.toml");
    cluster.ok("rule add s:tree/exact --copies 1 --lifetime 1d");
    cluster.ok("rule add s:tree/exact --copies 1 --config other.toml");
    let id = cluster.field("dump start --scope s dumps --wait", "/id");
    cluster.ok("rm -r s:tree");
    cluster.ok("account rm other");
    cluster.ok(&format!("load start dumps {id} --wait"));
    let rules = cluster.json("rule ls");
    assert_eq!(rules.as_array().unwrap().len(), 2, "{rules}");
    assert!(rules.as_array().unwrap().iter().all(|rule| rule["expires"].is_null()), "{rules}");
}

#[test]
fn an_agent_whose_mount_goes_away_writes_nothing_there_and_another_takes_over() {
    let mut cluster = Cluster::of(2).start();
    cluster.write("file", noise("file", 4 << 20));
    cluster.ok("put file s:file --to a1");
    throttle(&cluster, "100KB");
    let id = cluster.field("dump start --scope s /proc/self/cwd/dumps", "/id");
    until("a1 is at it", || dumping(&cluster) == ["a1"]);
    move_away(&mut cluster, "a1");
    throttle(&cluster, "0");
    cluster.ok("dump status --wait --timeout 60s");
    assert_eq!(cluster.number(&format!("dump verify dumps {id}"), "/files"), 1);
    assert!(!cluster.path("elsewhere/dumps").exists());
}

//! The catalogue's backups: where they go, what `--wait` promises, what they hold, and `recover` from bad ones.

use std::{fs, io::Read, os::unix::fs::MetadataExt};

use drover_integration_tests::{
    Cluster,
    cluster::{Ran, drover},
    process::{Process, output_of},
    s3::{BUCKET, S3},
    trees::{self, noise},
    until,
};
use drover_trust::Token;
use prost::Message;
use serde_json::Value;

use crate::support::{backup_files, wait_until_safe};

/// The locations that get backups, between commas.
fn chosen(cluster: &Cluster) -> String {
    let copies = cluster.json("meta backup")["copies"].as_array().unwrap().clone();
    let names = copies.iter().filter(|copy| copy["chosen"] == true).map(|copy| copy["location"].as_str().unwrap());
    names.collect::<Vec<_>>().join(",")
}

/// What `recover` would get from one place.
fn files_in(cluster: &Cluster, place: &str) -> u64 {
    cluster.number(&format!("recover --dir elsewhere --dry-run --from {place}"), "/files")
}

#[test]
fn backups_go_to_three_hosts_and_follow_the_locations() {
    let mut cluster = Cluster::of(1).start();
    cluster.ok(&format!("location add a1-more --agent a1 --path {}", cluster.store("a1-more").display()));
    assert_eq!(chosen(&cluster), "a1");
    for name in ["a2", "a3", "a4"] {
        cluster.add_agent(name, "");
        cluster.ok(&format!("location add {name} --agent {name} --path {}", cluster.store(name).display()));
    }
    cluster.make_tree("tree", 5);
    cluster.ok("put tree s:tree --to a1 --wait");
    assert_eq!(chosen(&cluster), "a1,a2,a3");
    assert!(cluster.ok("status").contains("backup of the catalogue: up to date, at a1, a2"));
    assert!(!cluster.path("elsewhere").exists());

    cluster.ok("location drain a2 --wait");
    until("the drained location has no backup", || backup_files(&cluster.store("a2")).is_empty());
    assert_eq!(chosen(&cluster), "a1,a3,a4");
    assert_eq!(files_in(&cluster, "disks/a4"), 5);

    cluster.fails("meta backup --on nowhere", 1, "no active location matches");
    cluster.fails("meta backup --on a1|", 2, "");
    cluster.ok("meta backup --on a1-more|a4");
    cluster.restart_coordinator(0, &[]);
    until("only the chosen have one", || ["a1", "a3"].iter().all(|name| backup_files(&cluster.store(name)).is_empty()));
    assert_eq!(files_in(&cluster, "disks/a1-more"), 5);

    // Unasked, and with nobody waiting.
    cluster.ok("put tree s:again --to a1");
    until("the backup has the put", || files_in(&cluster, "disks/a4") == 10);
}

#[test]
fn a_wait_returns_only_once_two_backups_have_the_change() {
    let mut cluster = Cluster::of(2).start();
    cluster.write("file", "content");
    for round in 1..=5 {
        cluster.ok(&format!("put file s:f{round} --to a1 --wait"));
        cluster.coordinators[0].kill();
        assert_eq!([files_in(&cluster, "disks/a1"), files_in(&cluster, "disks/a2")], [round, round]);
        cluster.coordinators[0].start();
    }

    // Its disk takes contents, and no backup.
    let folder = cluster.store("a2").join("catalogue");
    until("the folder is replaced", || fs::remove_dir_all(&folder).is_ok() && fs::write(&folder, "").is_ok());
    cluster.fails("put file s:late --copies 2 --wait --timeout 3s", 1, "location a2");
    cluster.wait_for_notice("location a2: the catalogue's backup fails");
    until("status is not SAFE", || cluster.field("status", "/verdict").contains("only one backup"));
    fs::remove_file(&folder).unwrap();
    cluster.ok("put file s:late --wait");
    assert_eq!(files_in(&cluster, "disks/a2"), 6);
    wait_until_safe(&cluster);

    cluster.agent("a2").kill();
    let ran = cluster.run("put file s:alone --to a1 --wait");
    assert!(ran.code == Some(0) && ran.stderr.contains("at 1 location: location a2"), "{ran:?}");
    cluster.ok("meta backup --on a1|a2");
    cluster.fails("put file s:strict --to a1 --wait --timeout 2s", 1, "location a2");
    cluster.agent("a2").start();
}

#[test]
fn a_wait_fails_if_a_recovery_has_lost_its_change() {
    let mut cluster = Cluster::of(1).start();
    cluster.write("file", "content");
    cluster.ok("put file s:first --wait");
    let folder = cluster.store("a1").join("catalogue");
    fs::create_dir(cluster.path("saved")).unwrap();
    fs::rename(&folder, cluster.path("saved/catalogue")).unwrap();
    fs::write(&folder, "").unwrap();
    let mut put = Process::started(cluster.command("put file s:second --wait --timeout 60s"), cluster.path("put.log"));
    put.wait_for("put s:second");
    cluster.wait_for_notice("the catalogue's backup fails");

    cluster.coordinators[0].kill();
    for file in [folder, cluster.path("coordinator/metadata.redb")] {
        fs::remove_file(file).unwrap();
    }
    cluster.ok("recover --dir coordinator --from saved");
    cluster.coordinators[0].start();
    assert_eq!(put.exit_code(), Some(1), "{}", put.output());
    assert!(put.output().contains("restored to before this change"), "{}", put.output());
    wait_until_safe(&cluster);
    cluster.ok("location scrub a1 --wait --collect-uncatalogued");
    cluster.settle();
}

#[test]
fn a_drained_location_keeps_the_only_backup_that_is_current() {
    let mut cluster = Cluster::of(2).start();
    cluster.write("file", "content");
    cluster.ok("put file s:first --to a1 --wait");
    cluster.agent("a1").kill();
    cluster.ok("put file s:second --to a2 --wait");
    cluster.ok("rule add s:second --copies 1");
    cluster.ok("location drain a2");
    cluster.ok("meta backup");
    assert_eq!(files_in(&cluster, "disks/a2"), 2);

    cluster.agent("a1").start();
    until("the drained location has no backup", || backup_files(&cluster.store("a2")).is_empty());
    assert_eq!(files_in(&cluster, "disks/a1"), 2);
}

#[test]
fn a_long_log_gives_way_to_a_checkpoint_in_parts() {
    let cluster = Cluster::of(1).start();
    let generation = || backup_files(&cluster.store("a1"))[0].file_stem().unwrap().to_owned();
    cluster.ok("meta backup");
    let first = generation();
    for round in 0..4 {
        crate::support::commit_long_names(&cluster, &round.to_string());
    }
    cluster.write("file", "content");
    cluster.ok("put file s:file --wait");
    until("the first generation is gone", || {
        backup_files(&cluster.store("a1")).iter().all(|path| path.file_stem().unwrap() != first)
    });
    assert!(backup_files(&cluster.store("a1")).iter().any(|path| path.extension().unwrap() == "0000"));
    cluster.ok("salvage disks/a1 --name s: --to out");
    assert_eq!(fs::read_to_string(cluster.path("out/s/file")).unwrap(), "content");
}

#[test]
fn a_bucket_has_the_backup_when_the_only_host_is_gone() {
    let s3 = S3::start();
    let mut cluster = Cluster::of(1).start();
    cluster.ok(&format!("location add cloud {}", s3.flags()));
    cluster.make_tree("tree", 10);
    cluster.ok("put tree s:tree --copies 2 --wait");
    cluster.coordinators[0].kill();
    cluster.agents.clear();
    for dir in ["coordinator", "agents", "disks"] {
        fs::remove_dir_all(cluster.path(dir)).unwrap();
    }

    let mut recover = cluster.command(&format!("recover --dir coordinator {}", s3.flags().replace("--s3", "--from")));
    recover.env("AWS_ACCESS_KEY_ID", "test-key-id").env("AWS_SECRET_ACCESS_KEY", "test-secret-key");
    assert!(output_of(&mut recover).contains("10 files"));
    cluster.coordinators[0].start();
    cluster.add_agent("new", "");
    cluster.ok("location lost a1");
    cluster.ok("location set cloud --agent new");
    cluster.ok(&format!("location add new --agent new --path {}", cluster.store("new").display()));
    wait_until_safe(&cluster);
    assert_eq!(cluster.places("s:tree"), "cloud,new");
    cluster.assert_reads("s:tree --from new", "tree");
}

#[test]
fn a_recovery_passes_over_damage_and_says_so() {
    let mut cluster = Cluster::of(2).start();
    cluster.write("file", "content");
    for number in 0..3 {
        cluster.ok(&format!("put file s:f{number} --copies 2 --wait"));
    }
    cluster.fails("recover --dir coordinator --from disks/a1", 1, "metadata.redb");
    cluster.coordinators[0].kill();
    cluster.fails("recover --dir coordinator --from disks/a1", 1, "already holds a cluster");
    cluster.ok("init --dir other");
    cluster.fails("recover --dir other --from disks/a1", 1, "belongs to cluster");
    cluster.fails("recover --dir new --from other", 1, "no backup of the catalogue");
    fs::remove_file(cluster.path("coordinator/metadata.redb")).unwrap();
    fs::copy(cluster.path("coordinator/client.toml"), cluster.path(".config/drover/client.toml")).unwrap();

    let files = backup_files(&cluster.store("a1"));
    trees::flip_bit(&files[1], 40);
    let ran = cluster.fails("recover --dir coordinator --from disks/a1 --dry-run --json", 3, "damaged");
    assert_eq!(serde_json::from_str::<Value>(&ran.stdout).unwrap()["files"], 0);
    trees::flip_bit(&files[0], 40);
    cluster.fails("recover --dir coordinator --from disks/a1", 1, "none of the backups can be read");

    let ran = cluster.fails("recover --dir coordinator --from disks/gone disks/a1 disks/a2", 3, "disks/gone");
    assert!(ran.stdout.contains("3 files") && ran.stdout.contains("reconnect by themselves"), "{ran:?}");
    cluster.coordinators[0].start();
    wait_until_safe(&cluster);
    assert_eq!(cluster.places("s:"), "a1,a2");
}

#[test]
fn up_rebuilds_its_coordinator_and_joins_its_agents_again() {
    let home = tempfile::tempdir().unwrap();
    let home = home.path();
    let up = |flags: &str| {
        Process::started(drover(home, &format!("up --dir c --listen 127.0.0.1:0 {flags}")), home.join("log"))
    };
    let run = |words: &str| Ran::of(drover(home, words).arg("--config=c/client.toml"));
    trees::make(&home.join("tree"), 20);
    let mut first = up("");
    first.wait_for("ready");
    assert_eq!(run("put tree s:tree --copies 2 --wait").code, Some(0));
    first.kill();
    fs::remove_dir_all(home.join("c/coordinator")).unwrap();

    let mut refused = up("");
    assert_eq!(refused.exit_code(), Some(1));
    assert!(refused.output().contains("--recover") && !home.join("c/coordinator").exists());
    for news in ["recovered cluster", "nothing was recovered"] {
        let mut again = up("--recover");
        again.wait_for("ready");
        assert!(again.output().contains(news), "{}", again.output());
        assert_eq!(run("get s:tree out").code, Some(0));
        trees::assert_same(&home.join("tree"), &home.join("out"));
        until("it is safe", || run("status").stdout.starts_with("SAFE"));
        assert_eq!(run("check --deep").code, Some(0));
    }
}

fn missing_names(ran: &Ran) -> Vec<String> {
    let report: Value = serde_json::from_str(&ran.stdout).unwrap();
    report["missing"].as_array().unwrap().iter().map(|row| row["name"].as_str().unwrap().into()).collect()
}

#[test]
fn salvage_verifies_each_file_and_names_those_that_it_cannot_find() {
    let mut cluster = Cluster::of(2).set("gc.grace=24h").start();
    cluster.checks_at_end = false;
    cluster.make_tree("tree", 12);
    cluster.write("tree/empty", "");
    cluster.write("tree/large", noise("large", 3 << 20));
    cluster.write("tree/odd\nname", "odd");
    std::os::unix::fs::symlink("/etc", cluster.path("tree/link")).unwrap();
    cluster.ok("scope set old --hash sha256");
    cluster.ok("put tree s:tree --copies 2 --wait --snapshot first");
    cluster.ok("put tree old:tree --to a1");

    cluster.write("elsewhere", "only on the other disk");
    cluster.ok("put elsewhere t:elsewhere --to a2");
    cluster.ok("rm s:tree/d0/f0");
    cluster.ok("meta export export");
    cluster.ok("mv old:tree old:moved");
    cluster.ok("meta backup");
    cluster.coordinators[0].kill();
    cluster.agents.clear();
    let before = trees::describe(&cluster.path("disks"));

    let ran = cluster.fails("salvage disks/a1 --to out --json", 3, "the catalogue has it at a2");
    assert_eq!(missing_names(&ran), ["t:elsewhere"]);
    trees::assert_same(&cluster.path("tree"), &cluster.path("out/old/moved"));
    assert!(!cluster.path("out/s/tree/d0/f0").exists());
    cluster.ok("salvage disks/a2 --name s:tree --at first --to then");
    trees::assert_same(&cluster.path("tree"), &cluster.path("then/s/tree"));
    cluster.ok("salvage disks/a1 --export export --name old: --to exported");
    trees::assert_same(&cluster.path("tree"), &cluster.path("exported/old/tree"));
    trees::assert_described(&before, &cluster.path("disks"));

    trees::flip_bit(&crate::support::largest_content(&cluster.store("a2")), 5);
    let damaged = "salvage disks/a2 --name s:tree/large --to damaged";
    cluster.fails(damaged, 1, "is damaged");
    assert!(!cluster.path("damaged/s/tree/large").exists());
    cluster.ok(&damaged.replace("disks/a2", "disks/a2 disks/a1"));
    cluster.fails("salvage tree --export export --to nothing --dry-run", 1, "holds no store");
    assert!(!cluster.path("nothing").exists());
}

/// Every byte of a store's backup, with its commits expanded.
fn plain_bytes(cluster: &Cluster, location: &str) -> Vec<u8> {
    const ZSTD_MAGIC: [u8; 4] = [0x28, 0xb5, 0x2f, 0xfd];
    let mut plain = Vec::new();
    for file in backup_files(&cluster.store(location)).iter().map(|path| fs::read(path).unwrap()) {
        for start in (0..file.len()).filter(|start| file[*start..].starts_with(&ZSTD_MAGIC)) {
            let _ = zstd::Decoder::new(&file[start..]).unwrap().single_frame().read_to_end(&mut plain);
        }
        plain.extend(file);
    }
    plain
}

#[derive(prost::Message)]
struct ExportedRecord {
    #[prost(string, tag = "1")]
    key: String,
    #[prost(bytes = "vec", tag = "2")]
    value: Vec<u8>,
}

/// The secret that signs tickets. It is the second field of the cluster's record.
fn cluster_secret(export: &[u8]) -> Vec<u8> {
    let mut rest = &export[export.iter().position(|byte| *byte == b'\n').unwrap() + 1..];
    let mut records = std::iter::from_fn(|| ExportedRecord::decode_length_delimited(&mut rest).ok());
    let cluster = records.find(|record| record.key.starts_with("cluster/")).unwrap();
    ExportedRecord::decode(&*cluster.value).unwrap().value
}

#[test]
fn a_backup_has_no_secret_in_its_checkpoint_or_its_log() {
    let s3 = S3::start();
    let cluster = Cluster::of(1).start();
    cluster.ok("meta backup");
    let token: Token = cluster.ok("token add --label the-later-token").trim().parse().unwrap();
    let first_token: Token = cluster.config().token.parse().unwrap();
    let server = s3.endpoint().replace("http://", "");
    cluster.ok(&format!("dump start --scope s blobstore://id:url-secret@{server}/dumps?bucket={BUCKET}&sc=0 --wait"));
    cluster.ok("meta export export");
    let secret = cluster_secret(&fs::read(cluster.path("export")).unwrap());
    assert_eq!(secret.len(), 32);

    let plain = plain_bytes(&cluster, "a1");
    let has = |bytes: &[u8]| plain.windows(bytes.len()).any(|window| window == bytes);
    assert!(has(b"first admin") && has(b"the-later-token") && has(b"blobstore://"));
    for secret in [&secret[..], &token.hash(), &first_token.hash(), b"url-secret", b"PRIVATE KEY", b"test-secret-key"] {
        assert!(!has(secret), "{}", String::from_utf8_lossy(secret));
    }
    assert!(backup_files(&cluster.store("a1")).iter().all(|path| path.metadata().unwrap().mode() & 0o777 == 0o600));
}

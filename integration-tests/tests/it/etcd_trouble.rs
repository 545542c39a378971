//! An etcd with a bad member, with users that change, or with a history that fills it.

use drover_integration_tests::{
    Cluster, cluster::Builder, etcd::Etcd, etcd_gate::EtcdGate, loopback, process::output_of, trees, until,
};
use drover_trust::Authority;

use crate::security::{certify, certify_for};

#[test]
fn a_first_member_with_an_expired_certificate_is_passed_over_and_named() {
    let dir = tempfile::tempdir().unwrap();
    let path = |name: &str| dir.path().join(name).display().to_string();
    let host = loopback();
    let (ca, key) = Authority::generate("etcd").unwrap();
    let authority = Authority::from_pem(&ca, &key).unwrap();
    trees::write(&dir.path().join("ca.pem"), ca);
    certify(&authority, &dir.path().join("good"), &host);
    certify_for(&authority, &dir.path().join("expired"), &host, "0s");
    let flags =
        |name: &str| [format!("--cert-file={}/cert.pem", path(name)), format!("--key-file={}/key.pem", path(name))];
    let mut etcd = Etcd::with(3, &host, "https", &flags("good"));
    let is_healthy = |etcd: &Etcd| {
        let mut health = etcd.ctl(&format!("--cacert={} endpoint health --command-timeout=1s", path("ca.pem")));
        health.output().unwrap().status.success()
    };
    until("etcd is healthy", || is_healthy(&etcd));
    etcd.members[0].command.args(flags("expired"));
    etcd.members[0].start();
    let first = etcd.urls[0].clone();

    let builder = Cluster::of(1).coordinators(2).set(&format!("etcd.ca={}", path("ca.pem")));
    let mut cluster = Builder { etcd: Some(etcd), ..builder }.start();
    cluster.make_tree("tree", 5);
    cluster.ok("put tree s:tree");
    assert!(cluster.wait_for_notice("certificate expired at").contains(&first));
    cluster.coordinators[0].start();
    cluster.assert_reads("s:tree", "tree");
    assert!(cluster.coordinators.iter_mut().all(|coordinator| coordinator.is_running()));

    cluster.wait_for_notice(&first);
    let member = &mut cluster.etcd.as_mut().unwrap().members[0];
    member.command.args(flags("good"));
    member.start();
    cluster.wait_until_no_notice(&first);
}

#[test]
fn a_dead_member_is_listed_and_does_not_stop_an_import() {
    let mut cluster = Cluster::of(0).etcd(3).start();
    cluster.ok("meta export export");
    let etcd = cluster.etcd.as_mut().unwrap();
    etcd.members[0].kill();
    let urls = etcd.urls.clone();
    cluster.wait_for_notice(&format!("etcd member {} cannot be used", urls[0]));
    cluster.ok(&format!("meta import export --etcd {} --set etcd.prefix=/other/", urls.join(",")));
}

/// A cluster that logs in to an etcd whose tokens are JWTs.
fn with_a_login(builder: Builder) -> Cluster {
    let key = tempfile::NamedTempFile::new().unwrap();
    trees::write(key.path(), "the key of this test's tokens");
    let tokens = format!("--auth-token=jwt,priv-key={},sign-method=HS256", key.path().display());
    let etcd = Etcd::with(1, &loopback(), "http", &[tokens, "--bcrypt-cost=4".into()]);
    for words in [
        "user add root:r",
        "user add drover:d",
        "role add drover",
        "role grant-permission drover --prefix readwrite /drover/",
        "user grant-role drover drover",
        "auth enable",
    ] {
        output_of(&mut etcd.ctl(words));
    }
    let cluster = Builder { etcd: Some(etcd), ..builder }.set("etcd.user=drover").set("etcd.password=d").start();
    cluster.write("file", "content");
    cluster.ok("put file s:file");
    cluster
}

fn as_root(cluster: &Cluster, words: &str) {
    output_of(&mut cluster.etcd.as_ref().unwrap().ctl(&format!("--user=root:r {words}")));
}

#[test]
fn a_change_to_the_users_of_etcd_costs_only_a_new_login() {
    let cluster = with_a_login(Cluster::of(1).set("leader.lease=1m"));
    let term = cluster.number("status", "/term");
    for (round, words) in ["user add other:o", "role add other", "auth disable", "auth enable"].iter().enumerate() {
        as_root(&cluster, words);
        cluster.ok(&format!("put file s:file{round}"));
    }
    assert_eq!(cluster.number("status", "/term"), term);
}

#[test]
fn a_permission_that_is_taken_away_is_named_and_waited_for() {
    let cluster = with_a_login(Cluster::of(1));
    as_root(&cluster, "user revoke-role drover drover");
    cluster.fails("dataset add s:set", 1, "permission denied");
    as_root(&cluster, "user grant-role drover drover");
    cluster.ok("put file s:other");
}

#[test]
fn status_gives_the_remedy_while_etcd_refuses_to_compact() {
    let mut cluster = Cluster::of(0).etcd(1).start();
    let gate = EtcdGate::start(&cluster.etcd.as_ref().unwrap().urls[0]);
    cluster.restart_coordinator(0, std::slice::from_ref(&gate.url));
    let notice = cluster.wait_for_notice("only etcd's root may compact");
    assert!(notice.contains("etcdctl user grant-role"), "{notice}");
    assert!(notice.contains("etcd.compact=false"), "{notice}");
    gate.allow_compaction();
    cluster.wait_until_no_notice("compact");
    cluster.ok("check --deep");
    cluster.checks_at_end = false;
}

const QUOTA: u64 = 2_000_000;

/// A cluster whose etcd is full of nothing but the history of one key.
fn cluster_with_a_full_etcd() -> Cluster {
    let etcd = Etcd::with(1, &loopback(), "http", &[format!("--quota-backend-bytes={QUOTA}")]);
    let cluster = Builder { etcd: Some(etcd), ..Cluster::of(1) }.start();
    cluster.write("file", "content");
    let overwrite = format!("put other {}", "x".repeat(100_000));
    until("etcd is full", || !cluster.etcd.as_ref().unwrap().ctl(&overwrite).output().unwrap().status.success());
    cluster
}

/// Runs every `etcdctl` command in `advice`, and then expects etcd to have room.
fn follow(cluster: &Cluster, advice: &str) {
    for words in advice.split('`').filter_map(|quoted| quoted.strip_prefix("etcdctl ")) {
        output_of(&mut cluster.etcd.as_ref().unwrap().ctl(words));
    }
    // Defragmenting alone frees a few pages, which last for a few writes.
    assert!(cluster.etcd.as_ref().unwrap().status("/dbSize") < QUOTA / 4, "the history is still there");
    cluster.ok("put file s:file");
    cluster.wait_until_no_notice("NOSPACE");
}

#[test]
fn the_advice_of_a_failed_put_frees_an_etcd_that_is_full_of_history() {
    let cluster = cluster_with_a_full_etcd();
    follow(&cluster, &cluster.fails("put file s:file", 1, "NOSPACE").stderr);
}

#[test]
fn status_says_that_etcd_is_full_before_any_write_has_failed() {
    let cluster = cluster_with_a_full_etcd();
    follow(&cluster, &cluster.wait_for_notice("NOSPACE"));
}

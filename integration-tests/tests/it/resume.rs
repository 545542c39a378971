//! A large transfer goes on from where it stopped. A proxy counts the bytes.

use drover_integration_tests::{
    Cluster,
    proxy::{Link, Proxy},
    trees::{self, noise},
    until,
};

use crate::support::wait_until_closed;

const SIZE: u64 = 60 << 20;

fn with_large_file(agents: usize) -> (Cluster, Proxy) {
    let mut cluster = Cluster::of(agents).start();
    cluster.write("large", noise("large", SIZE as usize));
    let proxy = cluster.proxy_agent("a1");
    (cluster, proxy)
}

/// Waits until most of what has passed is in a file below `dir`, and returns the proxy's count.
fn has_landed(cluster: &Cluster, proxy: &Proxy, dir: &str) -> u64 {
    until("what was sent is written", || {
        trees::walk(&cluster.path(dir)).iter().any(|(_, meta)| meta.len() >= SIZE * 3 / 4 - (2 << 20))
    });
    proxy.bytes()
}

/// What was in the proxy's and the kernel's buffers at the cut is dropped, and then the link is open again.
fn cut(proxy: &Proxy) {
    proxy.set(Link::Refused);
    wait_until_closed(proxy);
    proxy.set(Link::Open);
}

#[track_caller]
fn finish(mut cluster: Cluster, proxy: Proxy, before: u64) {
    let resent = proxy.bytes() - before;
    assert!((SIZE / 5..SIZE * 3 / 10).contains(&resent), "{resent} bytes were sent after three quarters of {SIZE}");
    cluster.restart_agent("a1", "");
    cluster.assert_reads("s:large", "large");
}

#[test]
fn a_put_goes_on_after_the_client_is_killed() {
    let (cluster, proxy) = with_large_file(1);
    let mut put = proxy.stall_after(SIZE * 3 / 4, || cluster.spawn("put large s:large"));
    let before = has_landed(&cluster, &proxy, "disks/a1");
    put.kill();
    cut(&proxy);
    cluster.fails("ls s:large", 1, "there is no file");
    assert!(cluster.number("put large s:large", "/bytes_sent") < SIZE * 3 / 10);
    finish(cluster, proxy, before);
}

#[test]
fn a_put_goes_on_by_itself_after_the_agent_is_killed() {
    let (mut cluster, proxy) = with_large_file(1);
    let mut put = proxy.stall_after(SIZE * 3 / 4, || cluster.spawn("put large s:large"));
    let before = has_landed(&cluster, &proxy, "disks/a1");
    cluster.agent("a1").start();
    cut(&proxy);
    assert_eq!(put.exit_code(), Some(0));
    finish(cluster, proxy, before);
}

#[test]
fn a_replication_goes_on_after_either_agent_is_killed() {
    for victim in ["a1", "a2"] {
        let (mut cluster, proxy) = with_large_file(2);
        cluster.ok("put large s:large --to a1");
        let mut wait = proxy.stall_after(SIZE * 3 / 4, || cluster.spawn("rule add s:large --copies 2 --wait"));
        let before = has_landed(&cluster, &proxy, "disks/a2");
        cluster.agent(victim).start();
        cut(&proxy);
        assert_eq!(wait.exit_code(), Some(0));
        finish(cluster, proxy, before);
    }
}

#[test]
fn a_get_goes_on_after_an_interrupt() {
    let (cluster, proxy) = with_large_file(1);
    cluster.ok("put large s:large");
    let mut get = proxy.stall_after(SIZE * 3 / 4, || cluster.spawn("get s:large into/large"));
    let before = has_landed(&cluster, &proxy, "into");
    get.signal(rustix::process::Signal::INT);
    assert_eq!(get.exit_code(), Some(130));
    assert!(!cluster.path("into/large").exists());
    cut(&proxy);
    cluster.ok("get s:large into/large");
    assert_eq!(trees::walk(&cluster.path("into")).len(), 2);
    assert_eq!(cluster.number("get s:large into/large", "/bytes_received"), 0);
    finish(cluster, proxy, before);
}

#[test]
fn a_timeout_names_the_failure_that_was_being_waited_out() {
    let (mut cluster, proxy) = with_large_file(1);
    cluster.write("small", "small");
    cluster.ok("put small s:small");
    // The link is silent first, so that the command's own time runs out before its patience with the agent does.
    for words in ["put large s:large --timeout 6s", "get s:small back --timeout 6s"] {
        proxy.set(Link::Silent);
        let mut command = cluster.spawn(words);
        let began = std::time::Instant::now();
        until("two seconds have passed", || began.elapsed().as_secs() >= 2);
        proxy.set(Link::Refused);
        assert_eq!(command.exit_code(), Some(1), "{}", command.output());
        assert!(command.output().contains("a1: "), "{}", command.output());
    }
    cluster.restart_agent("a1", "");
}

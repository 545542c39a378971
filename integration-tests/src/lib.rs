//! What the tests and the benchmark run Drover with: real processes, etcd, an S3 server, disks and proxies.
//!
//! Everything listens on a loopback address of its own, and ends when its value is dropped.

#![allow(clippy::unwrap_used, reason = "in a test, a failure to set things up is a panic")]

pub mod cluster;
pub mod disks;
pub mod etcd;
pub mod etcd_gate;
pub mod faults;
pub mod faulty_disk;
pub mod mirror;
pub mod process;
pub mod proxy;
pub mod release_1;
pub mod rich_trees;
pub mod s3;
pub mod s3_proxy;
pub mod shell;
pub mod stores;
pub mod trees;
pub mod web;
pub mod zfs;

use std::{
    io::Write,
    sync::LazyLock,
    time::{Duration, Instant},
};

pub use cluster::Cluster;

/// Generous, because CI has two cores. A passing test never waits this long.
pub const DEADLINE: Duration = Duration::from_secs(90);

/// Waits until `look` gives something.
#[track_caller]
pub fn eventually<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = look() {
            return value;
        }
        assert!(start.elapsed() < DEADLINE, "never happened: {what}");
        std::thread::sleep((start.elapsed() / 10).clamp(Duration::from_millis(10), Duration::from_millis(250)));
    }
}

#[track_caller]
pub fn until(what: &str, mut holds: impl FnMut() -> bool) {
    eventually(what, || holds().then_some(()));
}

/// An address in 127.0.0.0/8 that nothing else uses, so that its ports are all free and stay the same across restarts.
pub fn loopback() -> String {
    format!("127.{}.{}.{}", rand::random_range(1..255), rand::random_range(0..255), rand::random_range(1..255))
}

/// Runs async code from a test.
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    runtime().block_on(future)
}

pub fn runtime() -> &'static tokio::runtime::Runtime {
    static RUNTIME: LazyLock<tokio::runtime::Runtime> = LazyLock::new(|| tokio::runtime::Runtime::new().unwrap());
    &RUNTIME
}

/// Whether a test that needs root can run. Otherwise it says so, and in CI it fails.
pub fn has_root(test: &str) -> bool {
    let root = rustix::process::geteuid().is_root();
    if !root {
        assert!(std::env::var_os("CI").is_none(), "{test} needs root, and CI may not skip it");
        // Straight to the stream, which the test runner does not capture.
        let line = format!("SKIPPED, because it needs root: {test}\n");
        let _ = std::io::stderr().write_all(line.as_bytes());
    }
    root
}

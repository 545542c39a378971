//! Separate puts of 4 KiB into a large dataset, each under a new name in a random directory of it.

use std::{
    io::Write,
    path::Path,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    time::{Duration, Instant},
};

use drover_client::{Client, PutOptions};
use drover_coordinator::metadata::layout::Checkpoint;
use drover_integration_tests::{Cluster, block_on, trees};
use futures::future::join_all;

use crate::measure::{Subject, clock, median};

pub const DATASET: &str = "s:many";
pub const FILES_IN_A_DIRECTORY: usize = 1000;
const FILE_BYTES: usize = 4096;
const RATE_TIME: Duration = Duration::from_secs(20);

/// The path of one of the dataset's own files.
pub fn path_of(number: usize) -> String {
    format!("{:04}/file-{number:07}.dat", number / FILES_IN_A_DIRECTORY)
}

pub struct SmallPuts<'a> {
    pub cluster: &'a Cluster,
    /// How many the dataset has.
    pub files: usize,
}

/// The seconds that each of some puts took, least first.
pub struct Latencies(Vec<f64>);

impl Latencies {
    pub fn slowest(&self) -> f64 {
        self.0[self.0.len() - 1]
    }
}

impl std::fmt::Display for Latencies {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let count = self.0.len();
        let median = self.0[count / 2];
        let nearly_all = self.0[count * 99 / 100];
        write!(
            f,
            "of {count} small puts the slowest took {:.3} s, 99% {nearly_all:.3} s, half {median:.3} s",
            self.slowest()
        )
    }
}

impl SmallPuts<'_> {
    fn new_name(&self) -> String {
        format!("{DATASET}/{}.{:08x}", path_of(rand::random_range(0..self.files)), rand::random::<u32>())
    }

    async fn put_one(&self, client: &Client) {
        let name = self.new_name();
        let memory = rustix::fs::memfd_create("small", rustix::fs::MemfdFlags::CLOEXEC).unwrap();
        let mut file = std::fs::File::from(memory);
        file.write_all(&trees::noise(&name, FILE_BYTES)).unwrap();
        let report = client.put_open_file(file, &name.parse().unwrap(), &PutOptions::default()).await.unwrap();
        assert!(report.skipped.is_empty());
    }

    /// Has so many writers put files with the client crate while `watch` runs. It is given the count so far.
    fn keep_putting<T>(&self, writers: usize, watch: impl FnOnce(&AtomicU64) -> T + Send) -> T
    where
        T: Send,
    {
        let client = self.cluster.client();
        let count = AtomicU64::new(0);
        let is_over = AtomicBool::new(false);
        let write = async |_| {
            while !is_over.load(Relaxed) {
                self.put_one(&client).await;
                count.fetch_add(1, Relaxed);
            }
        };
        std::thread::scope(|scope| {
            let watching = scope.spawn(|| {
                let result = watch(&count);
                is_over.store(true, Relaxed);
                result
            });
            block_on(join_all((0..writers).map(write)));
            watching.join().unwrap()
        })
    }

    /// Puts a second. The time runs until the last of them has all its copies.
    pub fn rate(&self, writers: usize, rule: &str) -> f64 {
        let start = Instant::now();
        let count = self.keep_putting(writers, |count| {
            std::thread::sleep(RATE_TIME);
            count.load(Relaxed)
        });
        self.cluster.ok(&format!("rule wait {rule}"));
        count as f64 / start.elapsed().as_secs_f64()
    }

    /// All that etcd receives for each put, from the end of one checkpoint to the end of the next.
    pub fn bytes_to_etcd(&self, writers: usize) -> f64 {
        let etcd = self.cluster.etcd.as_ref().unwrap();
        let checkpoint = || {
            let printed = etcd.ctl("get /drover/checkpoint --print-value-only").output().unwrap().stdout;
            Checkpoint::parse(printed.strip_suffix(b"\n")).unwrap().commit
        };
        let wait_for_checkpoint = || {
            let last = checkpoint();
            while checkpoint() == last {
                std::thread::sleep(Duration::from_millis(500));
            }
        };
        let received = || etcd.metric("etcd_network_client_grpc_received_bytes_total");
        self.keep_putting(writers, |count| {
            wait_for_checkpoint();
            let bytes_before = received();
            let puts_before = count.load(Relaxed);
            wait_for_checkpoint();
            (received() - bytes_before) / (count.load(Relaxed) - puts_before) as f64
        })
    }

    /// Runs `drover put` to the first agent several times a second, for as long as `work` takes.
    pub fn beside(&self, work: impl FnOnce() + Send) -> Latencies {
        let mut seconds = Vec::new();
        std::thread::scope(|scope| {
            let working = scope.spawn(work);
            while seconds.is_empty() || !working.is_finished() {
                let name = self.new_name();
                self.cluster.write("small", trees::noise(&name, FILE_BYTES));
                seconds.push(clock(|| self.cluster.ok(&format!("put small {name} --to a1"))));
                std::thread::sleep(Duration::from_millis(300));
            }
        });
        seconds.sort_by(f64::total_cmp);
        Latencies(seconds)
    }
}

/// The time of the whole command, for one file in an idle cluster.
pub fn one_file(_: &Path) {
    let cluster = Subject::start(2, 1).cluster;
    let put = |number: usize| {
        cluster.write("file", trees::noise(&number.to_string(), 4096));
        std::thread::sleep(Duration::from_millis(100));
        clock(|| cluster.ok(&format!("put file s:{number} --copies 2 --wait")))
    };
    println!("ms to two copies, median of 21: {:.0}", median((0..21).map(put).collect()) * 1000.0);
}

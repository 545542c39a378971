//! Clocks, and the table of medians.

use std::{
    cell::Cell,
    fs, io,
    time::{Duration, Instant},
};

use drover_integration_tests::{
    Cluster,
    cluster::binary,
    process::{Process, clean, output_of},
};

/// The unit of the times in `/proc/stat`.
const TICKS_A_SECOND: f64 = 100.0;

pub fn number_from_environment(name: &str) -> Option<usize> {
    std::env::var(name).ok().map(|text| text.parse().unwrap())
}

pub fn rounds() -> usize {
    number_from_environment("BENCH_ROUNDS").unwrap_or(3)
}

pub fn peak_mebibytes(process: &Process) -> f64 {
    process.statistic("status", "VmHWM").unwrap() as f64 / 1024.0
}

/// Seconds.
pub fn clock<T>(work: impl FnOnce() -> T) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

/// What a piece of work took, in seconds.
#[derive(Clone, Copy)]
pub struct Took {
    pub wall: f64,
    /// Of the whole machine, so that the kernel's own threads count too.
    pub processor: f64,
}

/// How long all processors together have been busy since the machine started.
fn busy_seconds() -> f64 {
    let text = fs::read_to_string("/proc/stat").unwrap();
    let ticks: Vec<f64> = text.split_whitespace().skip(1).take(7).map(|word| word.parse().unwrap()).collect();
    let [user, nice, system, _idle, _waiting, interrupts, soft_interrupts] = ticks[..] else {
        panic!("/proc/stat has an unknown form");
    };
    (user + nice + system + interrupts + soft_interrupts) / TICKS_A_SECOND
}

/// From a moment with nothing unwritten to the end of a final `sync`.
pub fn synced<T>(work: impl FnOnce() -> T) -> Took {
    rustix::fs::sync();
    let busy_before = busy_seconds();
    let wall = clock(|| {
        work();
        rustix::fs::sync();
    });
    Took { wall, processor: busy_seconds() - busy_before }
}

/// Has the kernel forget all that it has read from disk. Only root may.
pub fn drop_caches() -> io::Result<()> {
    rustix::fs::sync();
    fs::write("/proc/sys/vm/drop_caches", "3")
}

/// All that has crossed loopback, between any two processes, with its headers.
pub fn loopback_bytes() -> u64 {
    let text = fs::read_to_string("/proc/net/dev").unwrap();
    let counts = text.lines().find_map(|line| line.trim_start().strip_prefix("lo:")).unwrap();
    counts.split_whitespace().next().unwrap().parse().unwrap()
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// The rounds of one piece of work by one program.
struct Figures {
    row: String,
    who: &'static str,
    values: Vec<f64>,
}

/// The first to do a row is what the others are compared with.
#[derive(Default)]
pub struct Table(Vec<Figures>);

impl Table {
    pub fn add(&mut self, row: &str, who: &'static str, value: f64) {
        match self.0.iter_mut().find(|figures| figures.row == row && figures.who == who) {
            Some(figures) => figures.values.push(value),
            None => self.0.push(Figures { row: row.into(), who, values: vec![value] }),
        }
    }

    /// Adds two rows: wall time, and processor time.
    pub fn add_time(&mut self, work: &str, who: &'static str, took: Took) {
        self.add(&format!("seconds {work}"), who, took.wall);
        self.add(&format!("  processor seconds {work}"), who, took.processor);
    }

    pub fn print(mut self) {
        while !self.0.is_empty() {
            let Figures { row, who, values } = self.0.remove(0);
            let own = median(values.clone());
            print!("{row}: {who} {own:.3} {values:.2?}");
            for Figures { who, values, .. } in self.0.extract_if(.., |other| other.row == row) {
                let other = median(values.clone());
                print!("; {who} {other:.3} {values:.2?}, ratio {:.2}", own / other);
            }
            println!();
        }
    }
}

/// A cluster as shipped, on a real etcd, that keeps track of its clients' memory.
pub struct Subject {
    pub cluster: Cluster,
    client_kibibytes: Cell<u64>,
}

impl Subject {
    pub fn start(agents: usize, coordinators: usize) -> Self {
        let mut cluster = Cluster::of(agents).as_shipped().etcd(1).coordinators(coordinators).start();
        cluster.checks_at_end = false;
        Self { cluster, client_kibibytes: Cell::new(0) }
    }

    pub fn run(&self, words: &str) -> String {
        let mut command = clean("/usr/bin/time");
        let report = self.cluster.path("peak");
        command.current_dir(self.cluster.path("")).env("HOME", self.cluster.path(""));
        let output =
            output_of(command.args(["-f", "%M", "-o"]).arg(&report).arg(binary()).args(words.split_whitespace()));
        let peak: u64 = fs::read_to_string(report).unwrap().trim().parse().unwrap();
        self.client_kibibytes.set(self.client_kibibytes.get().max(peak));
        output
    }

    pub fn note_memory(&self, table: &mut Table, who: &'static str) {
        let Cluster { coordinators, agents, .. } = &self.cluster;
        table.add("peak MiB of a coordinator", who, coordinators.iter().map(peak_mebibytes).fold(0.0, f64::max));
        table.add("peak MiB of an agent", who, agents.values().map(peak_mebibytes).fold(0.0, f64::max));
        table.add("peak MiB of the client", who, self.client_kibibytes.get() as f64 / 1024.0);
    }

    /// The size of etcd's file with no history and no free pages, and with whatever log there is.
    pub fn compacted_etcd_bytes(&self) -> u64 {
        // By then the leader has trimmed the log behind its last checkpoint.
        std::thread::sleep(Duration::from_secs(45));
        let etcd = self.cluster.etcd.as_ref().unwrap();
        let revision = etcd.status("/header/revision");
        // It fails if the leader has just compacted to the same revision.
        etcd.ctl(&format!("compact --physical {revision} --command-timeout=120s")).output().unwrap();
        output_of(&mut etcd.ctl("defrag --command-timeout=120s"));
        etcd.status("/dbSize")
    }

    /// From killing the leader until a put has succeeded.
    pub fn seconds_to_fail_over(&mut self) -> f64 {
        let leader = self.cluster.leader();
        let name = format!("t:after-{:x}", rand::random::<u32>());
        self.cluster.write("small", &name);
        clock(|| {
            self.cluster.coordinators[leader].kill();
            self.cluster.ok(&format!("put small {name} --to a1 --timeout 60s"))
        })
    }
}

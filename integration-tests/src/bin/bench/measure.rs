//! Clocks, and the table of medians.

use std::{cell::Cell, time::Instant};

use drover_integration_tests::{
    Cluster,
    cluster::binary,
    process::{Process, clean, output_of},
};

pub fn rounds() -> usize {
    std::env::var("BENCH_ROUNDS").map_or(3, |rounds| rounds.parse().unwrap())
}

/// Seconds.
pub fn clock(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

/// Seconds, from a moment with nothing unwritten to the end of a final `sync`.
pub fn synced<T>(work: impl FnOnce() -> T) -> f64 {
    rustix::fs::sync();
    clock(|| {
        work();
        rustix::fs::sync();
    })
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Figures by row and by who did the work. The first to do a row is what the others are compared with.
#[derive(Default)]
pub struct Table(Vec<(&'static str, &'static str, Vec<f64>)>);

impl Table {
    pub fn add(&mut self, row: &'static str, who: &'static str, value: f64) {
        match self.0.iter_mut().find(|cell| (cell.0, cell.1) == (row, who)) {
            Some(cell) => cell.2.push(value),
            None => self.0.push((row, who, vec![value])),
        }
    }

    pub fn print(self) {
        for (at, (row, who, values)) in
            self.0.iter().enumerate().filter(|(at, cell)| self.0[..*at].iter().all(|other| other.0 != cell.0))
        {
            let own = median(values.clone());
            print!("{row}: {who} {own:.3} {values:.2?}");
            for (_, who, values) in self.0[at + 1..].iter().filter(|other| other.0 == *row) {
                print!("; {who} {:.3} {values:.2?}, ratio {:.2}", median(values.clone()), own / median(values.clone()));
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
        let (mut command, report) = (clean("/usr/bin/time"), self.cluster.path("peak"));
        command.current_dir(self.cluster.path("")).env("HOME", self.cluster.path(""));
        let output =
            output_of(command.args(["-f", "%M", "-o"]).arg(&report).arg(binary()).args(words.split_whitespace()));
        let peak: u64 = std::fs::read_to_string(report).unwrap().trim().parse().unwrap();
        self.client_kibibytes.set(self.client_kibibytes.get().max(peak));
        output
    }

    pub fn note_memory(&self, table: &mut Table, who: &'static str) {
        let peak = |processes: Vec<&Process>| {
            processes.iter().filter_map(|process| process.statistic("status", "VmHWM")).max().unwrap()
        };
        table.add("peak MiB of a coordinator", who, peak(self.cluster.coordinators.iter().collect()) as f64 / 1024.0);
        table.add("peak MiB of an agent", who, peak(self.cluster.agents.values().collect()) as f64 / 1024.0);
        table.add("peak MiB of the client", who, self.client_kibibytes.get() as f64 / 1024.0);
    }
}

//! `fault-run FIRST_SEED SEEDS`: the long fault run. `scripts/faults` builds and starts it.

use std::{
    collections::BTreeMap,
    process::ExitCode,
    sync::atomic::{AtomicU64, Ordering::SeqCst},
};

use drover_integration_tests::faults::{self, Tally};
use parking_lot::Mutex;

const FAULTS_PER_SEED: usize = 26;
/// A run mostly waits, so several share the machine.
const AT_ONCE: usize = 3;

fn main() -> ExitCode {
    let numbers: Result<Vec<u64>, _> = std::env::args().skip(1).map(|word| word.parse()).collect();
    let Ok(&[first, seeds]) = numbers.as_deref() else {
        eprintln!("usage: fault-run FIRST_SEED SEEDS");
        return ExitCode::from(2);
    };
    let next = AtomicU64::new(first);
    let passed = Mutex::new(Vec::new());
    let work = || {
        for seed in std::iter::repeat_with(|| next.fetch_add(1, SeqCst)).take_while(|seed| *seed < first + seeds) {
            if let Ok(tally) = std::panic::catch_unwind(|| faults::run(seed, FAULTS_PER_SEED)) {
                println!("seed {seed}: {} commands acknowledged, {} not", tally.acknowledged, tally.unknown);
                passed.lock().push(tally);
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..AT_ONCE {
            scope.spawn(work);
        }
    });
    let passed = passed.into_inner();
    let sum = |part: fn(&Tally) -> usize| passed.iter().map(part).sum::<usize>();
    let faults = sum(|tally| tally.faults.values().sum());
    let acknowledged = sum(|tally| tally.acknowledged);
    let mut kinds = BTreeMap::<&str, usize>::new();
    for (kind, count) in passed.iter().flat_map(|tally| &tally.faults) {
        *kinds.entry(kind).or_default() += count;
    }
    let kinds: Vec<_> = kinds.iter().map(|(kind, count)| format!("{count} {kind}")).collect();
    println!("{}; the failing disks failed {} operations", kinds.join(", "), sum(|tally| tally.failed_operations));
    println!("{} of {seeds} seeds passed, with {faults} faults and {acknowledged} acknowledged commands", passed.len());
    if passed.len() as u64 == seeds { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

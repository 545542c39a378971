//! Spreads blocking work over a few threads.

use std::{
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    thread,
};

/// Enough to use a few processors and to wait for several disk or NFS requests at once.
const THREADS: usize = 4;

/// Runs `work` on each number below `count`. They are begun in order, and the results are in order. After a failure
/// no more are begun.
pub fn side_by_side<T: Send, E: Send>(count: usize, work: impl Fn(usize) -> Result<T, E> + Sync) -> Result<Vec<T>, E> {
    let next = AtomicUsize::new(0);
    let run_some = || {
        let mut results = Vec::new();
        loop {
            let number = next.fetch_add(1, Relaxed);
            if number >= count {
                return results;
            }
            let result = work(number);
            if result.is_err() {
                next.store(count, Relaxed);
            }
            results.push((number, result));
        }
    };
    let mut results = thread::scope(|scope| {
        // If a thread cannot be started, the others do its part.
        let threads: Vec<_> =
            (1..THREADS.min(count)).flat_map(|_| thread::Builder::new().spawn_scoped(scope, run_some)).collect();
        let mut results = run_some();
        for spawned in threads {
            results.extend(spawned.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        }
        results
    });
    results.sort_unstable_by_key(|(number, _)| *number);
    results.into_iter().map(|(_, result)| result).collect()
}
